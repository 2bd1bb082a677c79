"""Construction of a generation's haplotypes from its parents': recombination, then mutation.

The loops process one segment at a time for many gametes, because one segment's runs fit in the CPU
cache. `parent_runs` and `child_runs` are uint32 [segment, haplotype] arrays of run IDs, or one
segment's row of those.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine import crossovers
from popsim.engine.binary_search import find_floor_index
from popsim.engine.births import DEME_SHIFT, get_gamete_word
from popsim.engine.crossovers import (
    CrossoverModel,
    get_chromosome_word,
    get_start_homolog,
    select_crossover_model,
)
from popsim.engine.linkage import LinkageMapSet, select_linkage_map, unit_to_position
from popsim.engine.rng import ONE, TWO, ZERO, get_random_word
from popsim.engine.selection.haplotypes import (
    COEFFICIENT,
    DOMINANCE,
    EXTRA,
    LOAD,
    NEGATIVE_EXTRA,
    POSITIVE_EXTRA,
    RANK,
    TIME,
    MutationPools,
    SegmentLayout,
    prefetch_run,
)
from popsim.engine.selection.loads import fitness_to_load
from popsim.engine.selection.mutation_runs import (
    MUTATION_CURSOR,
    OVERFLOW_FLAG,
    find_first_entries_above,
    find_first_entry_above,
    insert_mutation,
    recombine_runs,
)
from popsim.engine.selection.new_mutations import (
    MutationModel,
    draw_effect,
    draw_rank,
    rank_to_unit,
)
from popsim.engine.selection.run_simd import prefetch
from popsim.engine.simd import LANE_COUNT, allocate_lane_words, for_each_lane, list_flagged_lanes
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import inline, kernel

# Limits a batch's worst-case number of crossovers on one chromosome. Far fewer occur.
MAX_BATCH_CROSSOVERS = 2**21
# The runs of this many crossovers are prefetched together.
_PREFETCH_BATCH_SIZE = 64
# Where the chromosomes' mutation words start in a generation's selection stream.
_MUTATION_STREAM_OFFSET = np.uint64(2**61)


class GameteBatch(NamedTuple):
    """Scratch memory for a batch of gametes. The parity of a gamete's index is its parent's sex.

    Attributes:
        is_heterozygous: uint8 [chromosome, parent], whether the parent's homologs differ. Under
            selfing most do not, and their crossovers are skipped.
        gamete_words: uint64 [gamete], the result of `get_gamete_word`.
        source_haplotypes: uint32 [gamete], the parental haplotype that is currently being copied.
        flags: uint8 [gamete], scratch for `list_flagged_lanes`.
        indices: uint32 [gamete], likewise.
        crossover_units: uint64 [crossover on the current chromosome].
        crossover_gametes: uint32 [crossover].
        crossover_segments: uint32 [crossover], counted within the chromosome.
        order: uint32 [crossover], the permutation that sorts by segment, gamete and unit.
        segment_ends: uint64 [segment], where the segment's crossovers end in `order`.
    """

    is_heterozygous: Array
    gamete_words: Array
    source_haplotypes: Array
    flags: Array
    indices: Array
    crossover_units: Array
    crossover_gametes: Array
    crossover_segments: Array
    order: Array
    segment_ends: Array


def allocate_gamete_batch(segments: SegmentLayout, size: int) -> GameteBatch:
    max_crossovers = segments.max_crossovers
    gamete_count = 2 * max(1, min(size, MAX_BATCH_CROSSOVERS // (2 * max_crossovers)))
    gametes, segment_indices, order = np.empty((3, gamete_count * max_crossovers), np.uint32)
    return GameteBatch(
        np.empty((len(segments.chromosome_indices), size), np.uint8),
        np.empty(gamete_count, np.uint64),
        np.empty(gamete_count, np.uint32),
        np.zeros(gamete_count + 64, np.uint8),
        np.empty(gamete_count, np.uint32),
        np.empty(gamete_count * max_crossovers, np.uint64),
        gametes,
        segment_indices,
        order,
        np.empty(len(segments.ranks) + 1, np.uint64),
    )


class ThreadWorkspace(NamedTuple):
    """What one thread needs to make haplotypes.

    Attributes:
        segments: The division of the genome, shared by all threads.
        mutation_model: The distribution of new mutations, also shared.
        pools: Also shared. A thread appends only within the bounds in its `cursors`.
        cursors: int64, this thread's append positions and overflow flag; see `mutation_runs`.
        batch: This thread's scratch memory.
    """

    segments: SegmentLayout
    mutation_model: MutationModel
    pools: MutationPools
    cursors: Integers
    batch: GameteBatch


@inline
def _flag_heterozygous_parents(
    workspace: ThreadWorkspace, parent_runs: Array, parents: Array
) -> None:
    offsets = workspace.segments.offsets
    last_parent = parents.dtype.type(0)
    for index in range(len(parents)):
        last_parent = max(last_parent, parents[index])
    for chromosome in range(len(offsets) - 1):
        is_heterozygous = workspace.batch.is_heterozygous[chromosome, : np.int64(last_parent) + 1]
        is_heterozygous[:] = False
        for segment in range(offsets[chromosome], offsets[chromosome + 1]):
            run_ids = parent_runs[segment]
            for parent in range(len(is_heterozygous)):
                is_heterozygous[parent] |= run_ids[2 * parent] != run_ids[2 * parent + 1]


@inline
def _start_meiosis(
    lane: int,
    crossover_model: CrossoverModel,
    chromosome_index: int,
    parents: Array,
    batch: GameteBatch,
    flags: Array,
) -> None:
    word = get_chromosome_word(
        crossover_model, batch.gamete_words[lane], chromosome_index, np.uint64(lane)
    )
    batch.source_haplotypes[lane] = TWO * parents[lane] + get_start_homolog(word)
    flags[lane] = crossovers.may_have_crossover(crossover_model, word)


@inline
def _record_crossover(count: Word, unit: Word, batch: GameteBatch, gamete: Word) -> Word:
    batch.crossover_units[count], batch.crossover_gametes[count] = unit, gamete
    return count + ONE


@inline
def _bypass_clone_meioses(
    clone_flags: Array | None, first: int, parents: Array, batch: GameteBatch
) -> None:
    if clone_flags is None:
        return
    for lane in range(len(parents)):
        if clone_flags[first + lane >> 1]:
            batch.source_haplotypes[lane] = TWO * parents[lane] + np.uint64(lane & 1)
            batch.flags[lane] = False


@inline
def _convert_units_to_positions(
    linkage_maps: LinkageMapSet | None,
    crossover_model: CrossoverModel,
    chromosome: int,
    batch: GameteBatch,
    count: int,
) -> None:
    """Replace each crossover's unit on its own sex's map by the last position before it."""
    if linkage_maps is None:
        return
    linkage_map = select_linkage_map(linkage_maps, crossover_model, chromosome)
    for index in range(count):
        batch.crossover_units[index] = (
            unit_to_position(
                linkage_map, batch.crossover_units[index], batch.crossover_gametes[index]
            )
            - 1
        )


@inline
def _draw_meioses(
    workspace: ThreadWorkspace,
    chromosome: int,
    parents: Array,
    clone_flags: Array | None,
    first: int,
) -> Word:
    """Set each gamete's starting haplotype, and record the crossovers of heterozygous parents.

    Return their count. `chromosome` is counted among the chromosomes that have segments.
    """
    batch = workspace.batch
    crossover_model = select_crossover_model(workspace.segments.crossover_models, chromosome)
    chromosome_index = workspace.segments.chromosome_indices[chromosome]
    is_heterozygous = batch.is_heterozygous[chromosome]
    for_each_lane(
        _start_meiosis,
        len(parents),
        (crossover_model, chromosome_index, parents, batch, batch.flags),
    )
    _bypass_clone_meioses(clone_flags, first, parents, batch)
    indices = batch.indices
    recombinant_count = ZERO
    crossover_count = ZERO
    for gamete in indices[: list_flagged_lanes(batch.flags, len(parents), indices)]:
        indices[recombinant_count], recombinant_count = (
            gamete,
            recombinant_count + is_heterozygous[parents[gamete]],
        )
    for gamete in indices[:recombinant_count]:
        word = get_chromosome_word(
            crossover_model, batch.gamete_words[gamete], chromosome_index, np.uint64(gamete)
        )
        crossover_count = crossovers.fold_crossovers(
            crossover_model, word, _record_crossover, crossover_count, (batch, gamete)
        )
    _convert_units_to_positions(
        workspace.segments.linkage_maps,
        crossover_model,
        chromosome,
        batch,
        np.int64(crossover_count),
    )
    return np.int64(crossover_count)


@inline
def _sort_crossovers(batch: GameteBatch, count: int, segment_units: Array) -> None:
    """Set `batch.order` and `batch.segment_ends`, by a counting sort on the segments."""
    units = batch.crossover_units
    gametes = batch.crossover_gametes
    order = batch.order
    ends = batch.segment_ends
    ends[: len(segment_units) + 1] = 0
    for crossover in range(count):
        batch.crossover_segments[crossover] = find_floor_index(segment_units, units[crossover])
        ends[batch.crossover_segments[crossover] + ONE] += ONE
    for segment in range(len(segment_units)):
        ends[segment + 1] += ends[segment]
    for crossover in range(count):
        order[ends[batch.crossover_segments[crossover]]] = crossover
        ends[batch.crossover_segments[crossover]] += ONE
    # An insertion sort orders one gamete's crossovers within a segment. Two of those are rare.
    for crossover in range(1, count):
        index = np.uint64(crossover)
        current = order[crossover]
        while (
            index
            and gametes[order[index - ONE]] == gametes[current]
            and units[order[index - ONE]] > units[current]
        ):
            order[index], order[index - ONE], index = order[index - ONE], current, index - ONE


@kernel
def _apply_crossovers(
    pools: MutationPools,
    cursors: Integers,
    batch: GameteBatch,
    crossover_indices: Array,
    parent_runs: Array,
    child_runs: Array,
) -> None:
    """Apply the crossovers `crossover_indices`, all in one segment, to `child_runs`."""
    gametes = allocate_lane_words()
    right_runs = allocate_lane_words()
    units = allocate_lane_words()
    count = ZERO
    for crossover in crossover_indices:
        gamete = batch.crossover_gametes[crossover]
        source = np.uint64(batch.source_haplotypes[gamete])
        left_run, right_run, batch.source_haplotypes[gamete] = (
            parent_runs[source],
            parent_runs[source ^ ONE],
            source ^ ONE,
        )
        prefetch(pools.runs, 4 * np.int64(left_run))
        prefetch(pools.runs, 4 * np.int64(right_run))
        gametes[count], right_runs[count], units[count] = (
            gamete,
            right_run,
            batch.crossover_units[crossover],
        )
        count += np.uint64(left_run != right_run)
    left_runs = allocate_lane_words()
    left_splits = allocate_lane_words()
    right_splits = allocate_lane_words()
    for index in range(count):
        left_runs[index] = child_runs[gametes[index]]
        prefetch_run(pools, left_runs[index])
        prefetch_run(pools, right_runs[index])
    find_first_entries_above(pools, count, left_runs, units, left_splits)
    find_first_entries_above(pools, count, right_runs, units, right_splits)
    for index in range(count):
        left_run = child_runs[gametes[index]]
        # An earlier crossover in this batch has changed the gamete's run.
        if left_run != left_runs[index]:
            left_splits[index] = find_first_entry_above(pools, left_run, units[index])
        child_runs[gametes[index]] = recombine_runs(
            pools, cursors, left_run, right_runs[index], left_splits[index], right_splits[index]
        )


@inline
def _copy_run_id(lane: int, parent_runs: Array, sources: Array, child_runs: Array) -> None:
    child_runs[lane] = parent_runs[sources[lane]]


@inline
def _inherit_chromosome(
    workspace: ThreadWorkspace,
    chromosome: int,
    parents: Array,
    clone_flags: Array | None,
    parent_runs: Array,
    child_runs: Array,
    first: int,
) -> None:
    """Make one chromosome of the batch's gametes, which are the haplotypes from `first` on."""
    batch, start = workspace.batch, np.int64(0)
    low = workspace.segments.offsets[chromosome]
    high = workspace.segments.offsets[chromosome + 1]
    crossover_count = _draw_meioses(workspace, chromosome, parents, clone_flags, first)
    _sort_crossovers(batch, crossover_count, workspace.segments.units[low:high])
    for segment in range(low, high):
        parent_row = parent_runs[segment]
        child_row = child_runs[segment][first:]
        end = np.int64(batch.segment_ends[segment - low])
        for_each_lane(_copy_run_id, len(parents), (parent_row, batch.source_haplotypes, child_row))
        for index in range(start, end, _PREFETCH_BATCH_SIZE):
            crossover_indices = batch.order[index : min(index + _PREFETCH_BATCH_SIZE, end)]
            _apply_crossovers(
                workspace.pools, workspace.cursors, batch, crossover_indices, parent_row, child_row
            )
        start = end


@inline
def _add_mutation(
    mutation_index: int,
    _: Word,
    workspace: ThreadWorkspace,
    word: Word,
    time: int,
    child_runs: Array,
    haplotype: int,
) -> int:
    """Add one new mutation to `haplotype`, and return the next `mutation_index`.

    This is a step for `fold_crossovers`, which draws the Poisson number of mutations.
    """
    pools = workspace.pools
    cursors = workspace.cursors
    mutation_id = workspace.cursors[MUTATION_CURSOR]
    if mutation_id == cursors[MUTATION_CURSOR + 1]:
        cursors[OVERFLOW_FLAG] = True
        return mutation_index + 1
    word = get_random_word(word, np.uint64(mutation_index))
    rank = draw_rank(workspace.mutation_model.targets, word)
    run_ids = child_runs[find_floor_index(workspace.segments.ranks, rank)]
    prefetch_run(pools, run_ids[haplotype])
    coefficient, dominance = draw_effect(workspace.mutation_model, word)
    load = fitness_to_load(1 + dominance * coefficient)
    effects = pools.effects[mutation_id]
    cursors[MUTATION_CURSOR] = mutation_id + 1
    pools.units[mutation_id] = rank_to_unit(workspace.mutation_model.targets, rank)
    loads = pools.loads[mutation_id]
    extra = fitness_to_load(1 + coefficient) - 2 * load
    loads[LOAD] = load
    loads[POSITIVE_EXTRA] = max(0, extra)
    loads[NEGATIVE_EXTRA] = max(0, -extra)
    loads[EXTRA] = extra
    effects[RANK], effects[TIME] = rank, time
    effects[COEFFICIENT], effects[DOMINANCE] = coefficient, dominance
    run_ids[haplotype] = insert_mutation(pools, cursors, run_ids[haplotype], np.uint64(mutation_id))
    return mutation_index + 1


@inline
def _set_gamete_word(lane: int, key: Word, meiosis_key: Word, first: Word, words: Array) -> None:
    words[lane] = get_gamete_word(key, meiosis_key, first + np.uint64(lane))


@inline
def _set_mutation_word(lane: int, key: Word, first: Word, words: Array) -> None:
    words[lane] = get_random_word(key, _MUTATION_STREAM_OFFSET + first + np.uint64(lane))


@inline
def _add_mutations(
    workspace: ThreadWorkspace,
    key: Word,
    time: int,
    first_chromosome: Word,
    child_runs: Array,
    first: int,
    count: int,
) -> None:
    """Mutate `count` haplotypes from index `first`, whose chromosome ID is `first_chromosome`."""
    # Mutations are a Poisson process, so the crossovers' functions count and enumerate them. The
    # distribution's vectorized count is 0, so the lanes with an excess are those with any mutation.
    count_distribution = workspace.mutation_model.count_distribution
    words = allocate_lane_words()
    indices = allocate_lane_words()
    for start in range(0, count, LANE_COUNT):
        batch_size = min(LANE_COUNT, count - start)
        for_each_lane(
            _set_mutation_word, batch_size, (key, first_chromosome + np.uint64(start), words)
        )
        for lane in indices[
            : crossovers.list_excess_lanes(count_distribution, batch_size, words, indices)
        ]:
            arguments = workspace, words[lane], time, child_runs, first + start + np.int64(lane)
            crossovers.fold_crossovers(count_distribution, words[lane], _add_mutation, 0, arguments)


@kernel
def make_haplotypes(
    workspace: ThreadWorkspace,
    keys: tuple[Word, Word, Word],
    time: int,
    deme_offsets: Integers,
    parents: Array,
    clone_flags: Array | None,
    parent_runs: Array,
    child_runs: Array,
    child_bounds: tuple[int, int],
) -> None:
    """Write `child_runs` for the children from `child_bounds[0]` up to `child_bounds[1]`.

    Children are indexed within their generation, whose row of the offsets is `deme_offsets`. `keys`
    are the generation, meiosis and selection keys, and `time` is recorded in new mutations.
    """
    generation_key, meiosis_key, selection_key = keys
    words = workspace.batch.gamete_words
    parents = parents[2 * deme_offsets[0] :]
    _flag_heterozygous_parents(
        workspace, parent_runs, parents[2 * child_bounds[0] : 2 * child_bounds[1]]
    )
    for deme in range(len(deme_offsets) - 1):
        deme_start = deme_offsets[deme] - deme_offsets[0]
        stop = 2 * min(child_bounds[1], deme_offsets[deme + 1] - deme_offsets[0])
        for first in range(2 * max(child_bounds[0], deme_start), stop, len(words)):
            count = min(len(words), stop - first)
            first_chromosome = np.uint64((2 * deme << DEME_SHIFT) + first - 2 * deme_start)
            for_each_lane(
                _set_gamete_word, count, (generation_key, meiosis_key, first_chromosome, words)
            )
            for chromosome in range(len(workspace.segments.chromosome_indices)):
                _inherit_chromosome(
                    workspace,
                    chromosome,
                    parents[first : first + count],
                    clone_flags,
                    parent_runs,
                    child_runs,
                    first,
                )
            _add_mutations(
                workspace,
                generation_key + selection_key,
                time,
                first_chromosome,
                child_runs,
                first,
                count,
            )
