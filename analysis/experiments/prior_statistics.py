"""tskit's statistics of one genealogy, for each group of the sample and each window.

Only occupied slots count, so a male has one X, and a female has no Y.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from popsim.genealogies.plan import GenealogyPlan
from popsim.sources.sampling import Samples, find_sample_groups
from popsim.utils.arrays import Array, Floats
from popsim.utils.errors import PopsimError

_GROUP_STATISTICS = ("segregating_sites", "diversity", "heterozygosity", "tajimas_d")
_PAIR_STATISTICS = ("divergence", "fst")
SPECTRA = ("afs", "folded_afs")
# It is a function of fst, so batches store only fst, and either name gives both columns.
_HUDSON_FST = "hudson_fst"
STATISTICS = (*_GROUP_STATISTICS, *_PAIR_STATISTICS, _HUDSON_FST, *SPECTRA)
MAX_COLUMNS = 100_000


class StatisticSpec(NamedTuple):
    """One statistic of one group or pair of groups, on one chromosome."""

    statistic: str
    # The names of the groups and the chromosome, as they appear in a column's name.
    suffix: str
    # The index among the plan's chromosomes.
    chromosome_index: int
    # For each group, int64 [individual, slot]: the sample nodes, with -1 for an empty slot.
    nodes: tuple[Array, ...]
    window_count: int

    @property
    def bin_count(self) -> int:
        """The values in each window. A spectrum has one for each allele count from 1 up."""
        copy_count = int((self.nodes[0] >= 0).sum())
        return {"afs": copy_count - 1, "folded_afs": copy_count // 2}.get(self.statistic, 1)

    def iter_column_names(self) -> Iterator[str]:
        for window, index in itertools.product(range(self.window_count), range(self.bin_count)):
            stem = f"{self.statistic}_{index + 1}" if self.statistic in SPECTRA else self.statistic
            window_suffix = f".w{window + 1}" if self.window_count > 1 else ""
            yield stem + self.suffix + window_suffix


def build_statistic_specs(
    plan: GenealogyPlan, samples: Samples, statistics: Sequence[str] | None, window_count: int
) -> list[StatisticSpec]:
    """Expand `statistics` over groups and chromosomes. None selects all but the spectra."""
    groups = find_sample_groups(plan.sample, samples)
    requested = list(dict.fromkeys("fst" if x == _HUDSON_FST else x for x in statistics or ()))
    if window_count > (min_length := min(plan.chromosome_lengths.values())):
        raise PopsimError(
            f"a chromosome of {min_length:,} bases cannot have {window_count:,} windows"
        )
    if len(groups) < 2 and (pairwise := [x for x in requested if x in _PAIR_STATISTICS]):
        raise PopsimError(f'{pairwise[0]} needs two groups, such as samples = "A=10,B=10"')
    modes = plan.sample.ancestry.model.genome.inheritance_modes
    is_sex_linked = any(modes[index].is_sex_linked for index in plan.chromosome_indices)
    if is_sex_linked and (spectra := [x for x in requested if x in SPECTRA]):
        raise PopsimError(
            f"{spectra[0]} needs the same number of copies in every replicate, and a sample's "
            "sexes are random. Leave out the sex chromosomes, by naming the others as chromosome."
        )
    chromosome_count = len(plan.chromosome_indices)
    nodes = np.where(plan.carried_mask, np.arange(plan.haplotype_count), -1)
    nodes = nodes.reshape(chromosome_count, -1, 2)

    def format_suffix(group_names: tuple[str, ...], chromosome_name: str) -> str:
        labels = list(group_names) if len(groups) > 1 else []
        if chromosome_count > 1:
            labels.append(chromosome_name)
        return "".join(f".{label}" for label in labels)

    return [
        StatisticSpec(
            statistic,
            format_suffix(group_names, chromosome_name),
            index,
            tuple(nodes[index, groups[name]] for name in group_names),
            window_count,
        )
        for statistic in requested or (*_GROUP_STATISTICS, *_PAIR_STATISTICS)
        for group_names in itertools.combinations(groups, 2 if statistic in _PAIR_STATISTICS else 1)
        for index, chromosome_name in enumerate(plan.chromosome_lengths)
    ]


def list_column_names(specs: Sequence[StatisticSpec]) -> list[str]:
    if (count := sum(spec.window_count * spec.bin_count for spec in specs)) > MAX_COLUMNS:
        raise PopsimError(
            f"the table would have {count:,} columns, and the limit is {MAX_COLUMNS:,}"
        )
    return [name for spec in specs for name in spec.iter_column_names()]


def name_hudson_columns(columns: Iterable[str]) -> dict[str, str]:
    """Map the name of each hudson_fst column to that of its fst column among `columns`."""
    return {f"hudson_{name}": name for name in columns if name.partition(".")[0] == "fst"}


def compute_hudson_columns(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """Hudson's F_ST is 1 − w/2d, for a divergence d and a sum w of the two diversities.

    tskit's is F = (2d − w)/(2d + w), so Hudson's equals 2F/(1 + F).
    """
    return {
        name: 2 * columns[fst_name] / (1 + columns[fst_name])
        for name, fst_name in name_hudson_columns(columns).items()
    }


def _compute_windows(trees: Any, spec: StatisticSpec, breakpoints: Floats) -> Floats:
    """Return float64 [window] or [window, bin] for the whole genome, or NaN with too few copies."""
    statistic = spec.statistic
    if statistic == "heterozygosity":
        sample_sets = [pair for pair in spec.nodes[0] if pair.min() >= 0]
    else:
        sample_sets = [nodes[nodes >= 0] for nodes in spec.nodes]
    min_set_size = 1 if statistic == "divergence" else 2
    if not sample_sets or min(map(len, sample_sets)) < min_set_size:
        return np.full((len(breakpoints) - 1, spec.bin_count), np.nan)
    if statistic in SPECTRA:
        spectrum = trees.allele_frequency_spectrum(
            sample_sets, breakpoints, polarised=statistic == "afs", span_normalise=False
        )
        return spectrum[:, 1 : 1 + spec.bin_count]
    if statistic == "segregating_sites":
        return trees.segregating_sites(sample_sets, breakpoints, span_normalise=False)
    if statistic in _PAIR_STATISTICS:
        method = trees.Fst if statistic == "fst" else trees.divergence
        return method(sample_sets, windows=breakpoints)
    method = trees.Tajimas_D if statistic == "tajimas_d" else trees.diversity
    return method(sample_sets, breakpoints).mean(axis=1)


def compute_statistics(trees: Any, plan: GenealogyPlan, specs: Sequence[StatisticSpec]) -> Floats:
    """Return a value for each of `list_column_names`. Windows are equal to within one base."""
    window_count, chunks, cache = specs[0].window_count, [], {}
    extents = zip(plan.chromosome_offsets.values(), plan.chromosome_lengths.values(), strict=True)
    window_starts = [
        offset + length * window // window_count
        for offset, length in extents
        for window in range(window_count)
    ]
    breakpoints = np.array([*window_starts, trees.sequence_length], float)
    for spec in specs:
        # One pass serves all the chromosomes that have the same sample nodes.
        if (key := (spec.statistic, *(nodes.tobytes() for nodes in spec.nodes))) not in cache:
            with np.errstate(divide="ignore", invalid="ignore"):
                cache[key] = _compute_windows(trees, spec, breakpoints)
        chunks.append(cache[key][window_count * spec.chromosome_index :][:window_count].ravel())
    values = np.concatenate(chunks)
    return np.where(np.isfinite(values), values, np.nan)
