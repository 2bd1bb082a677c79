"""The representation of mutations from a DFE, and the loads that they cause.

The regions under selection are divided into segments. For each segment a haplotype has the ID of a
mutation run: an immutable list of mutations in map order, which many haplotypes share. Most of a
gamete is therefore made by copying IDs. Only a mutation, or a crossover between two different runs,
creates a run.

An individual's load is the sum of the heterozygous loads of all its copies, plus an extra load for
each homozygous mutation. Each run stores sums that bound the extra loads, so the homozygous
mutations of few individuals have to be found.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from popsim.engine.crossovers import CrossoverModel, build_crossover_models, compute_max_crossovers
from popsim.engine.hemizygosity import Hemizygosity, build_hemizygosity, get_sex_group_bounds
from popsim.engine.linkage import LinkageMapSet, build_linkage_map_set
from popsim.engine.rng import ONE
from popsim.engine.selection.new_mutations import build_mutation_model, rank_to_unit
from popsim.engine.selection.run_simd import OVERRUN, assume_four_columns, prefetch
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers, Word
from popsim.utils.jit import inline, kernel

# The first columns of `MutationPools.runs` and `MutationPools.loads`: the heterozygous load, and
# the magnitudes of the positive and of the negative extra load.
LOAD, POSITIVE_EXTRA, NEGATIVE_EXTRA = range(3)
# The last column of `MutationPools.runs`: the run's first entry << LENGTH_BITS | its length.
ENTRY_RANGE, LENGTH_BITS = 3, 24
# The last column of `MutationPools.loads`: the signed extra load of a homozygote.
EXTRA = 3
# The columns of `MutationPools.effects`. TIME counts generations from the start of mutation.
RANK, COEFFICIENT, DOMINANCE, TIME = range(4)
_NOT_COMPUTED = -1
# The run of a chromosome that an individual lacks entirely, such as a female's Y.
ABSENT_RUN = 1
# Runs are prefetched this many individuals in advance.
_PREFETCH_DISTANCE = 24
# A shorter run is no faster to process.
_MIN_RUN_LENGTH = 8
# A lower bound on the number of segments, which affects the speed and never the result.
MIN_SEGMENT_COUNT = 1


class SegmentLayout(NamedTuple):
    """The division of the regions into segments. `MutationTargets` defines ranks and units.

    Attributes:
        ranks: int64 [segment], the rank of its first base.
        units: uint64 [segment], the map unit of its first base.
        chromosome_indices: int64 [chromosome with regions], its index in the genome.
        offsets: int64 [chromosome with regions + 1], its first segment.
        crossover_models: The result of `build_crossover_models` for those chromosomes.
        max_crossovers: A bound on a gamete's crossovers on one of them.
        linkage_maps: Their maps if positions serve as units, and otherwise None.
        hemizygosity: Their empty slots, or None if there are none.
    """

    ranks: Integers
    units: Array
    chromosome_indices: Integers
    offsets: Integers
    crossover_models: CrossoverModel
    max_crossovers: int
    linkage_maps: LinkageMapSet | None
    hemizygosity: Hemizygosity | None


class MutationPools(NamedTuple):
    """The runs and mutations that haplotypes refer to. Run 0 and ABSENT_RUN are empty.

    Attributes:
        runs: int64 [run, 4], the sums LOAD, POSITIVE_EXTRA and NEGATIVE_EXTRA, and ENTRY_RANGE.
        entries: uint32 [entry], the concatenated mutation IDs of the runs.
        units: uint64 [mutation], its map unit.
        loads: int64 [mutation, 4]: LOAD, POSITIVE_EXTRA, NEGATIVE_EXTRA and EXTRA.
        effects: float64 [mutation, 4]: RANK, COEFFICIENT, DOMINANCE and TIME.
    """

    runs: Integers
    entries: Array
    units: Array
    loads: Integers
    effects: Floats


class LoadBounds(NamedTuple):
    """The state for computing a generation's exact loads lazily from their lower bounds.

    Attributes:
        run_ids: uint32 [segment, haplotype].
        pools: The runs and mutations.
        slack: int64 [individual], the upper bound on its load minus the lower bound.
        excess: int64 [individual], its exact load minus the lower bound, or _NOT_COMPUTED.
        mutation_marks: uint32 [mutation], the last run in which it was seen, or 0. This is the only
            array that threads do not share.
    """

    run_ids: Array
    pools: MutationPools
    slack: Integers
    excess: Integers
    mutation_marks: Array


def estimate_mutations_per_haplotype(model: ParsedModel) -> float:
    """Estimate a haplotype's segregating mutations, assuming that a third are nearly neutral."""
    selection = model.natural_selection
    assert selection.dfe
    mean_size = (
        build_size_table(model.history).count_births(selection.mutation_start)
        / selection.mutation_start
    )
    return 1.5 * min(mean_size, selection.mutation_start) * selection.dfe.mutations_per_gamete


def _choose_segment_count(model: ParsedModel, chromosome_indices: Integers) -> int:
    """Balance the cost of each segment to every gamete against that of copying longer runs."""
    mutation_count, chromosomes = estimate_mutations_per_haplotype(model), model.genome.chromosomes  # type: ignore[union-attr]
    selfing = min(min(phase.selfing.values()) for phase in model.history.phases)
    # A crossover matters only where the two copies are not identical by descent.
    effective_crossovers = sum(
        chromosomes[index].compute_morgans() for index in chromosome_indices
    ) * (1 - selfing / (2 - selfing))
    new_runs = effective_crossovers + model.natural_selection.dfe.mutations_per_gamete  # type: ignore[union-attr]
    return int(min(math.sqrt(mutation_count * new_runs), mutation_count / _MIN_RUN_LENGTH))


@functools.lru_cache(maxsize=16)
def build_segment_layout(model: ParsedModel) -> SegmentLayout:
    targets = build_mutation_model(model).targets
    chromosome_indices, first_intervals = np.unique(targets.chromosome_indices, return_index=True)
    boundary_ranks = np.r_[targets.ranks[first_intervals], targets.ranks[-1]]
    segment_count = max(
        MIN_SEGMENT_COUNT, len(chromosome_indices), _choose_segment_count(model, chromosome_indices)
    )
    segment_counts = 1 + np.diff(
        (
            boundary_ranks * ((segment_count - len(chromosome_indices)) / boundary_ranks[-1]) + 0.5
        ).astype(int)
    )
    ranks_by_chromosome = (
        np.linspace(*bounds, endpoint=False, dtype=np.int64)
        for bounds in zip(boundary_ranks, boundary_ranks[1:], segment_counts, strict=False)
    )
    ranks = np.concatenate(list(ranks_by_chromosome))
    offsets = np.r_[0, segment_counts.cumsum()]
    units = np.array([rank_to_unit(targets, rank) for rank in ranks], np.uint64)
    chromosomes = [model.genome.chromosomes[index] for index in chromosome_indices]  # type: ignore[union-attr]
    crossover_models = build_crossover_models(chromosomes)
    hemizygosity = build_hemizygosity(
        model, [chromosome.inheritance_mode for chromosome in chromosomes]
    )
    linkage_maps = (
        None
        if all(chromosome.is_plain for chromosome in chromosomes)
        else build_linkage_map_set(chromosomes)
    )
    return SegmentLayout(
        ranks,
        units,
        chromosome_indices,
        offsets,
        crossover_models,
        compute_max_crossovers(chromosomes, crossover_models),
        linkage_maps,
        hemizygosity,
    )


@inline
def fill_empty_haplotypes(
    hemizygosity: Hemizygosity | None,
    generation: int,
    deme_offsets: Integers,
    segment_offsets: Integers,
    run_ids: Array,
    individual_bounds: tuple[int, int],
) -> None:
    """Fill each empty slot with the individual's other copy, or both with ABSENT_RUN.

    This covers the individuals within `individual_bounds`. `segment_offsets` is
    `SegmentLayout.offsets`.
    """
    if hemizygosity is None:
        return
    for group in range(2 * len(deme_offsets) - 2):
        first, stop = get_sex_group_bounds(hemizygosity, generation, deme_offsets, group)
        for chromosome in range(len(segment_offsets) - 1):
            has_slot_0 = hemizygosity.is_occupied[chromosome, group & 1, 0]
            has_slot_1 = hemizygosity.is_occupied[chromosome, group & 1, 1]
            if has_slot_0 & has_slot_1:
                continue
            for segment in range(segment_offsets[chromosome], segment_offsets[chromosome + 1]):
                segment_runs = run_ids[segment]
                for individual in range(
                    max(first, individual_bounds[0]), min(stop, individual_bounds[1])
                ):
                    segment_runs[2 * individual] = segment_runs[2 * individual + 1] = (
                        segment_runs[2 * individual + has_slot_1]
                        if has_slot_0 | has_slot_1
                        else ABSENT_RUN
                    )


@inline
def get_entry_range(pools: MutationPools, run_id: int) -> tuple[Word, Word]:
    """Return the start and stop of a run's mutations in `pools.entries`."""
    packed = np.uint64(assume_four_columns(pools.runs)[run_id, ENTRY_RANGE])
    start = packed >> np.uint64(LENGTH_BITS)
    return start, start + (packed & np.uint64(2**LENGTH_BITS - 1))


@inline
def prefetch_run(pools: MutationPools, run_id: Word) -> None:
    """Prefetch three cache lines of a run and its overrun, which is all of a typical run."""
    start, stop = get_entry_range(pools, run_id)
    prefetch(pools.entries, np.int64(start))
    prefetch(pools.entries, np.int64(start + stop + np.uint64(OVERRUN)) >> 1)
    prefetch(pools.entries, np.int64(stop) + OVERRUN - 1)


@kernel
def compute_load_bounds(load_bounds: LoadBounds, first: int, stop: int, loads: Integers) -> None:
    """Write the lower bounds to `loads[first:stop]`, set their slack, and reset their excess.

    If both haplotypes have the same run, all its mutations are homozygous. Two different runs share
    at most the smaller of their extra loads.
    """
    runs = assume_four_columns(load_bounds.pools.runs)
    lower_bounds = loads[first:stop]
    slack = load_bounds.slack[first:stop]
    lower_bounds[:], slack[:], load_bounds.excess[first:stop] = 0, 0, _NOT_COMPUTED
    for segment in range(len(load_bounds.run_ids)):
        segment_runs = load_bounds.run_ids[segment][2 * first :]
        for index in range(len(lower_bounds)):
            prefetch_index = np.uint64(2 * min(index + _PREFETCH_DISTANCE, len(lower_bounds) - 1))
            prefetch(runs, 4 * np.int64(segment_runs[prefetch_index]))
            prefetch(runs, 4 * np.int64(segment_runs[prefetch_index + ONE]))
            run_0 = segment_runs[2 * index]
            run_1 = segment_runs[2 * index + 1]
            positive_extra = min(runs[run_0, POSITIVE_EXTRA], runs[run_1, POSITIVE_EXTRA])
            negative_extra = min(runs[run_0, NEGATIVE_EXTRA], runs[run_1, NEGATIVE_EXTRA])
            # Multiplying by the comparisons avoids branches.
            lower_bounds[index] += (
                runs[run_0, LOAD]
                + runs[run_1, LOAD]
                + positive_extra * (run_0 == run_1)
                - negative_extra
            )
            slack[index] += (positive_extra + negative_extra) * (run_0 != run_1)


@kernel
def _compute_excess(load_bounds: LoadBounds, individual: int) -> int:
    run_ids, pools, _, _, mutation_marks = load_bounds
    entries, excess = pools.entries, 0
    for segment in range(len(run_ids)):
        prefetch_run(pools, run_ids[segment, 2 * individual])
        prefetch_run(pools, run_ids[segment, 2 * individual + 1])
    for segment in range(len(run_ids)):
        run_0 = run_ids[segment, 2 * individual]
        run_1 = run_ids[segment, 2 * individual + 1]
        if run_0 != run_1 and run_1:
            excess += min(pools.runs[run_0, NEGATIVE_EXTRA], pools.runs[run_1, NEGATIVE_EXTRA])
            range_0, range_1 = get_entry_range(pools, run_0), get_entry_range(pools, run_1)
            for entry_index in range(range_1[0], range_1[1]):
                mutation_marks[entries[entry_index]] = run_1
            for entry_index in range(range_0[0], range_0[1]):
                # Multiplying by the comparison avoids a branch.
                excess += assume_four_columns(pools.loads)[entries[entry_index], EXTRA] * (
                    mutation_marks[entries[entry_index]] == run_1
                )
    return excess


@inline
def get_load_excess(load_bounds: LoadBounds | None, individual: int) -> int:
    """Return an individual's exact load minus its lower bound, computing it on first use.

    Threads that race write the same value.
    """
    if load_bounds is None:
        return 0
    if load_bounds.excess[np.uint64(individual)] == _NOT_COMPUTED:
        load_bounds.excess[np.uint64(individual)] = (
            _compute_excess(load_bounds, individual)
            if load_bounds.slack[np.uint64(individual)]
            else 0
        )
    return load_bounds.excess[np.uint64(individual)]


@inline
def get_load_slack(load_bounds: LoadBounds | None, individual: int) -> int:
    """Return the excess of an individual if it is known, and otherwise the upper bound on it."""
    if load_bounds is None:
        return 0
    excess = load_bounds.excess[np.uint64(individual)]
    return load_bounds.slack[np.uint64(individual)] if excess == _NOT_COMPUTED else excess


@kernel
def compute_exact_loads(load_bounds: LoadBounds, loads: Integers) -> None:
    compute_load_bounds(load_bounds, 0, len(loads), loads)
    for individual in range(len(loads)):
        loads[individual] += get_load_excess(load_bounds, individual)
