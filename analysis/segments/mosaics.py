"""A sample's whole genomes as mosaics of the founders' haplotypes."""

from typing import NamedTuple, cast

import numpy as np

from popsim.genealogies.forests import compute_stable_order
from popsim.genealogies.lineages import GENEALOGY_SIZE_HINT
from popsim.genealogies.plan import GenealogyPlan
from popsim.genealogies.tracts import iter_founder_tracts
from popsim.io.storage.long_tables import convert_to_fixed_point
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.genetic_map import Chromosome
from popsim.model.inheritance import AUTOSOME
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.resources import require_memory

# Peak memory, during the sort.
_BYTES_PER_TRACT = 120
_MAX_TRACTS = 2**30


class Breakpoints(NamedTuple):
    """Every position at which a tract begins or ends, as int64 [breakpoint] in genome order.

    A chromosome's end and the next one's start are distinct breakpoints, so no tract spans both.
    """

    # The rank among the planned chromosomes.
    chromosome: Integers
    position: Integers
    # Fixed-point cM from the chromosome's start, so that sums are exact.
    cm: Integers
    # The cumulative bases and fixed-point cM of autosomes, from the genome's start.
    autosomal_position: Integers
    autosomal_cm: Integers


class Mosaics(NamedTuple):
    """Tracts as [tract] columns, sorted by haplotype and then by position."""

    # int32: 2·(index in the sample) + slot.
    haplotype: Array
    # int32: indices into `breakpoints`.
    left: Array
    right: Array
    source: Integers
    breakpoints: Breakpoints

    @property
    def autosomal_length(self) -> int:
        return int(self.breakpoints.autosomal_position[-1])

    def compute_fractions(self, bases: Array, copies: int = 1) -> Floats:
        """Return `bases` as fractions of `copies` autosomal genomes, or NaN without autosomes."""
        return bases / (copies * self.autosomal_length or np.nan)

    def relabel_sources(self, source: Integers) -> Mosaics:
        """Return the mosaics with these sources, merging adjacent tracts that then share one."""
        is_first = np.ones(len(source), bool)
        is_first[1:] = (source[1:] != source[:-1]) | (self.left[1:] != self.right[:-1])
        is_first[1:] |= self.haplotype[1:] != self.haplotype[:-1]
        left, right = self.left[is_first], self.right[np.roll(is_first, -1)]
        return Mosaics(self.haplotype[is_first], left, right, source[is_first], self.breakpoints)


def get_planned_chromosomes(plan: GenealogyPlan) -> list[Chromosome]:
    genome = cast(ChromosomalGenome, plan.sample.ancestry.model.genome)
    return [genome.chromosomes[index] for index in plan.chromosome_indices]


def _build_breakpoints(
    chromosome: Chromosome, rank: int, positions: Integers, autosomal_offsets: Integers
) -> Breakpoints:
    """Return the breakpoints at `positions`. `autosomal_offsets` has the preceding (bases, cM)."""
    knots, rates = chromosome.knots, chromosome.rates
    knot = np.minimum(knots.searchsorted(positions, "right"), len(rates)) - 1
    morgans = (
        np.r_[0, np.cumsum(np.diff(knots) * rates)][knot] + (positions - knots[knot]) * rates[knot]
    )
    cm, is_autosome = convert_to_fixed_point(100 * morgans), chromosome.inheritance_mode == AUTOSOME
    autosomal = np.array([positions, cm]) if is_autosome else np.zeros((2, len(cm)), np.int64)
    autosomal += autosomal_offsets[:, None]
    return Breakpoints(np.full(len(positions), rank), positions, cm, *autosomal)


def build_mosaics(plan: GenealogyPlan, inbred_founders: bool) -> Mosaics:
    """Trace `plan` to its founders. A source is a founder's haplotype, as 2·individual + slot.

    With `inbred_founders`, a founder's slot is always 0.
    """
    ancestry = plan.sample.ancestry
    chromosomes = get_planned_chromosomes(plan)
    chromosome_columns = []
    chromosome_breakpoints = []
    breakpoint_offset = 0
    tract_count = 0
    autosomal_offsets = np.zeros(2, np.int64)
    for rank, (chromosome, tracts) in enumerate(
        zip(chromosomes, iter_founder_tracts(plan), strict=True)
    ):
        if (tract_count := tract_count + len(tracts.left)) > _MAX_TRACTS:
            raise PopsimError(f"the sample has over {_MAX_TRACTS:,} tracts. {GENEALOGY_SIZE_HINT}")
        require_memory(
            _BYTES_PER_TRACT * tract_count, "holding the sample's tracts", GENEALOGY_SIZE_HINT
        )
        positions, left = np.unique(np.r_[tracts.left, chromosome.length], return_inverse=True)
        # A haplotype's tracts cover the chromosome, so each ends where the next begins.
        right = np.where(tracts.right == chromosome.length, len(positions) - 1, left[1:])
        columns = tracts.haplotype, breakpoint_offset + left[:-1], breakpoint_offset + right
        chromosome_columns.append((*(column.astype(np.int32) for column in columns), tracts.source))
        chromosome_breakpoints.append(
            breakpoints := _build_breakpoints(chromosome, rank, positions, autosomal_offsets)
        )
        breakpoint_offset += len(positions)
        autosomal_offsets = np.array(
            [breakpoints.autosomal_position[-1], breakpoints.autosomal_cm[-1]]
        )
    genome_columns = list(map(np.concatenate, zip(*chromosome_columns, strict=True)))
    chromosome_columns.clear()
    order = compute_stable_order(genome_columns[0])
    haplotype, left, right, source = (column[order] for column in genome_columns)
    mosaics = Mosaics(
        haplotype,
        left,
        right,
        source,
        Breakpoints(*map(np.concatenate, zip(*chromosome_breakpoints, strict=True))),
    )
    if not inbred_founders:
        return mosaics
    return mosaics.relabel_sources(
        np.where(ancestry.is_unknown_parent(source), source, source & ~1)
    )
