"""The sampled part of what `condition` returns."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from popsim.analysis.tracing.results import build_time_columns
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.results import Result, private_field


class TypicalDrop(NamedTuple):
    """The whole-genome drop that the plot shows."""

    drop_index: int
    # The number of haplotype pairs: four between two individuals, and one within an individual.
    pair_count: int
    # The lengths of the chromosomes that the individuals carry, by name.
    lengths: dict[str, int]
    # The names of the chromosomes that shared fractions refer to.
    counted_chromosomes: list[str]
    # As `Drops.segments`, but for every pair of sets, with the column `pair` instead of `drop`.
    segments: dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Drops(Result):
    """Gene drops: new meioses through the same pedigree.

    Attributes:
        count: The number of drops.
        mean: The mean of T at locus i. See the result's `mean_is_conditional`.
        mean_stderr: Its standard error.
        p_coalesce: The fraction of drops in which locus i is identical by descent.
        p_coalesce_stderr: Its standard error.
        p_both: The fraction in which both loci are.
        corr: Corr(T_i, T_j). It is NaN unless every pair coalesced and T varies, and the result's
            `notes` then say why.
        corr_stderr: Its standard error.
        t_i: Each drop's T at locus i, with NaN for a pair that did not coalesce.
        t_j: The same at locus j, or None with one locus.
        chromosomes: `[k]` holds drop k's sampled copies, each as 2·individual + c.
        kinship_mean: With chromosomes, the mean of `kinships`; otherwise NaN.
        kinship_sd: Their standard deviation.
        kinships: With chromosomes, each drop's realised kinship; otherwise None. That is the
            fraction of bases that are identical by descent, averaged over all four pairs of
            haplotypes. For one individual it is the realised inbreeding, as `shares` is. Both are
            of the autosomes alone or, in a genome with none, of X or Z.
        share_mean: With chromosomes, the mean of `shares`; otherwise NaN.
        share_sd: Their standard deviation. For two individuals it includes the choice of pair.
        shares: With chromosomes, each drop's identical fraction for one pair of haplotypes: a
            random one from each of two individuals, or both of one. Otherwise None.
        segments: With chromosomes, a row for each identical segment of that one pair, in the
            columns drop, chromosome, left, right, time and ancestor; otherwise None. They are on
            every chromosome that both have, and someone's only copy of one serves in both.
    """

    count: int
    mean: float
    mean_stderr: float
    p_coalesce: float
    p_coalesce_stderr: float
    p_both: float
    corr: float
    corr_stderr: float
    t_i: Floats = field(repr=False)
    t_j: Floats | None = field(repr=False)
    chromosomes: Integers = field(repr=False)
    kinship_mean: float = math.nan
    kinship_sd: float = math.nan
    kinships: Floats | None = field(default=None, repr=False)
    share_mean: float = math.nan
    share_sd: float = math.nan
    shares: Floats | None = field(default=None, repr=False)
    segments: dict[str, Array] | None = field(default=None, repr=False)
    _typical_drop: TypicalDrop | None = private_field()
    # The inheritance mode that shared fractions refer to, or None if the genome has only autosomes.
    _counted_mode: InheritanceMode | None = private_field()

    def to_dict(self) -> dict[str, Array]:
        """A row for each drop, with its times and copies. With chromosomes, the `segments`."""
        return dict(self.segments or build_time_columns(self.t_i, self.t_j, self.chromosomes))

    def _describe_kinships(self) -> str:
        """Return a label for `kinships`."""
        assert self._typical_drop
        label = "realised kinship" if self._typical_drop.pair_count > 1 else "realised inbreeding"
        return (
            label if self._counted_mode is None else f"{label} of {self._describe_counted_genome()}"
        )

    def _describe_counted_genome(self) -> str:
        """Return a label for the chromosomes that shared fractions refer to."""
        if (mode := self._counted_mode) is None or mode == AUTOSOME:
            return "the autosomes" if mode else "the genome"
        return mode.name if mode.is_sex_linked else f"the {mode} genome"
