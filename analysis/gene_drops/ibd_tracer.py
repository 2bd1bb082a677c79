"""The intervals of a chromosome in which two copies are identical by descent, over many drops.

A lane holds one interval of one drop, and the two chromosomes that its lineages have reached. The
lanes form a stack. Each step moves the younger lineage in a batch of lanes at the top, and a
crossover pushes the remainder of an interval as a new lane. A lane finishes when its lineages
coalesce, or have no founder in common.

This is the only gene drop with its own loop. The single-locus tracers cannot split a lineage at a
crossover. The genealogy tracer can, but handles one set of meioses at a time, whereas the speed
here comes from filling vectors with many drops.
"""

from typing import NamedTuple

import numpy as np

from popsim.analysis.gene_drops import intervals
from popsim.analysis.gene_drops.intervals import DROP, LOW, RESULT_ROW_COUNT, IndexedLinkage, X, Y
from popsim.engine import crossovers
from popsim.engine.births import get_gamete_word
from popsim.engine.crossovers import NO_CROSSOVER, CrossoverModel, update_homolog_interval
from popsim.engine.linkage import LinkageMap
from popsim.engine.rng import ONE, ZERO
from popsim.engine.simd import (
    VECTOR_WIDTH,
    count_trailing_zeros,
    for_each_lane,
    pad_to_vector_width,
)
from popsim.sources.ancestors import AncestorTable
from popsim.utils.arrays import Array, Integers, Word, allocate_aligned_zeros
from popsim.utils.jit import inline, kernel
from popsim.utils.parallel import report_progress

_BATCH_LANES, _STEPS_PER_CALL = 256, 20_000
_COPY_BIT = np.uint64(2**63)
# The rows of a batch's scratch array. _HOMOLOG is the homolog at the interval's _FIRST_UNIT, and
# _CROSSOVER is the next crossover from there, if it lies below the last unit.
_WORD, _FIRST_UNIT, _HOMOLOG, _CROSSOVER, _CHILD, _LANE_LIST = range(6)
# The bits of a lane's flag: the work that the vector loops leave to scalar code.
_SPLIT_BIT, _COALESCED_BIT, _FINISHED_BIT = range(3)
# These gather the lowest bit of each of a word's eight bytes into its top byte.
_LOW_BIT_MASK, _BIT_GATHER_MULTIPLIER = np.uint64(0x0101010101010101), np.uint64(0x0102040810204080)


class PackedAncestors(NamedTuple):
    """An `AncestorTable` packed so that a vector step reads one word per chromosome.

    An extra individual at the end represents every unknown parent.
    """

    # uint64 [individual]: the RNG key of its birth.
    keys: Array
    # uint64 [chromosome]: the parent's chromosome 0 or, with _COPY_BIT set, the copied chromosome.
    parent_chromosomes: Array
    # uint64 [chromosome]: a bit for each founder haplotype that it may descend from and that both
    # lineages can reach. Beyond 64 founder haplotypes, bits are shared.
    founder_masks: Array

    def get_null_pair(self) -> Array:
        """Return two chromosomes that never coalesce."""
        return np.arange(
            len(self.parent_chromosomes) - 2, len(self.parent_chromosomes), dtype=np.uint64
        )


@kernel
def _mark_founders(parent_chromosomes: Array, reachability: Array, founder_masks: Array) -> None:
    """Fill `founder_masks`. Bits 0 and 1 of `reachability` mark what each lineage can reach."""
    null_chromosome, bit_index = len(parent_chromosomes) - 2, ZERO
    for chromosome in range(null_chromosome):
        parent = parent_chromosomes[chromosome] & ~(_COPY_BIT | ONE)
        reachability[parent] |= reachability[chromosome]
        reachability[parent + ONE] |= reachability[chromosome]
    shared_founder_count = 0
    for chromosome in range(null_chromosome):
        shared_founder_count += (
            reachability[chromosome] == 3
            and parent_chromosomes[chromosome] & ~(_COPY_BIT | ONE) == null_chromosome
        )
    for chromosome in range(null_chromosome - 1, -1, -1):
        parent = parent_chromosomes[chromosome] & ~(_COPY_BIT | ONE)
        if parent != null_chromosome:
            founder_masks[chromosome] = founder_masks[parent] | founder_masks[parent + ONE]
        elif reachability[chromosome] == 3:
            # An individual's two chromosomes are always reached together, so they share a bit
            # first.
            bit_index += np.uint64(
                shared_founder_count <= 64 or chromosome % 2 or not founder_masks[chromosome + 1]
            )
            founder_masks[chromosome] = ONE << (bit_index & np.uint64(63))


def pack_ancestors(table: AncestorTable, starts: Array) -> PackedAncestors:
    """Pack `table` for drops whose two copies start at the chromosomes `starts[:, drop]`."""
    parents, copied = np.append(table.parents, [-1, -1]), np.append(table.copied_homologs, [0, 0])
    parent_chromosomes = 2 * np.where(parents < 0, len(table.keys), parents).astype(np.uint64)
    parent_chromosomes |= np.where(copied < 0, ZERO, _COPY_BIT | (copied > 0))
    founder_masks = np.zeros(len(parent_chromosomes), np.uint64)
    reachability = np.zeros(len(parent_chromosomes), np.uint8)
    reachability[starts.min(axis=0)] |= 1
    reachability[starts.max(axis=0)] |= 2
    _mark_founders(parent_chromosomes, reachability, founder_masks)
    return PackedAncestors(np.append(table.keys, ZERO), parent_chromosomes, founder_masks)


class _LaneWorkspace(NamedTuple):
    """The stack of lanes, and the scratch and flags of the batch at its top."""

    # uint64 [row, lane], with the rows of intervals.py.
    lanes: Array
    # uint64 [row, lane in batch], and uint8 [lane in batch].
    scratch: Array
    flags: Array


@inline
def _start_meiosis(
    lane: int,
    offset: int,
    ancestors: PackedAncestors,
    crossover_model: CrossoverModel,
    chromosome_index: Word,
    meiosis_keys: Array,
    workspace: _LaneWorkspace,
) -> None:
    """Pick the younger lineage of `lane`, and set up the meiosis that produced it."""
    lanes, scratch, index = workspace.lanes, workspace.scratch, np.uint64(offset + lane)
    x, y = min(lanes[X, index], lanes[Y, index]), max(lanes[X, index], lanes[Y, index])
    gamete_word = get_gamete_word(
        ancestors.keys[x >> ONE], meiosis_keys[lanes[DROP, index]], x & ONE
    )
    word = scratch[_WORD, lane] = crossovers.get_chromosome_word(
        crossover_model, gamete_word, chromosome_index, x
    )
    scratch[_HOMOLOG, lane], scratch[_CROSSOVER, lane] = (
        crossovers.get_start_homolog(word),
        NO_CROSSOVER,
    )
    scratch[_CHILD, lane], lanes[Y, index] = x, y
    if not intervals.can_cut_in_place(crossover_model):
        scratch[_FIRST_UNIT, lane] = intervals.get_first_unit(crossover_model, lanes, index, x)
        scratch[_CROSSOVER, lane] = intervals.get_last_unit(crossover_model, lanes, index, x)


@inline
def _apply_crossovers(
    lane: int, crossover_a: Word, crossover_b: Word, first_units: Array, scratch: Array
) -> None:
    """Update the homolog and the next crossover of `lane` with two more crossovers."""
    homolog_interval = update_homolog_interval(
        (scratch[_HOMOLOG, lane], scratch[_CROSSOVER, lane]), crossover_a, first_units[lane]
    )
    scratch[_HOMOLOG, lane], scratch[_CROSSOVER, lane] = update_homolog_interval(
        homolog_interval, crossover_b, first_units[lane]
    )


@inline
def _move_to_parent(
    lane: int,
    offset: int,
    ancestors: PackedAncestors,
    crossover_model: CrossoverModel,
    workspace: _LaneWorkspace,
) -> None:
    """Move the younger lineage of `lane` to its parental chromosome, and set the lane's flags."""
    lanes, scratch, index = workspace.lanes, workspace.scratch, np.uint64(offset + lane)
    child, y, low = scratch[_CHILD, lane], lanes[Y, index], lanes[LOW, index]
    parent_chromosome = ancestors.parent_chromosomes[child]
    cut_unit = scratch[_CROSSOVER, lane] + ONE
    x = (
        parent_chromosome ^ _COPY_BIT
        if parent_chromosome >= _COPY_BIT
        else parent_chromosome + scratch[_HOMOLOG, lane]
    )
    is_unrelated = ancestors.founder_masks[x] & ancestors.founder_masks[y] == ZERO
    is_cut = (parent_chromosome < _COPY_BIT) & (
        scratch[_CROSSOVER, lane] < intervals.get_last_unit(crossover_model, lanes, index, child)
    )
    # If the interval before the crossover can no longer coalesce, the remainder reuses the lane.
    reuses_lane = is_unrelated & is_cut & intervals.can_cut_in_place(crossover_model)
    lanes[X, index] = child if reuses_lane else x
    lanes[LOW, index] = cut_unit if reuses_lane else low
    is_split, is_coalesced = is_cut & ~reuses_lane, x == y
    workspace.flags[lane] = (
        is_split << _SPLIT_BIT
        | is_coalesced << _COALESCED_BIT
        | (is_coalesced | is_unrelated & ~reuses_lane) << _FINISHED_BIT
    )


@inline
def _list_flagged_lanes(workspace: _LaneWorkspace, bit: int, width: int) -> int:
    """List the batch's lanes whose flag has `bit` set, in order, and return their count."""
    flag_words, lane_list, count = workspace.flags.view(np.uint64), workspace.scratch[_LANE_LIST], 0
    for offset in range(0, width, 64):
        bits = ZERO
        for index in range(8):
            low_bits = flag_words[np.uint64(offset // 8 + index)] >> np.uint64(bit) & _LOW_BIT_MASK
            bits |= low_bits * _BIT_GATHER_MULTIPLIER >> np.uint64(56) << np.uint64(8 * index)
        bits &= ~ZERO >> np.uint64(max(0, offset + 64 - width))
        while bits:
            lane_list[np.uint64(count)] = offset + count_trailing_zeros(bits)
            count, bits = count + 1, bits & bits - ONE
    return count


@inline
def _find_crossovers(
    crossover_model: CrossoverModel, offset: int, width: int, scratch: Array, lanes: Array
) -> None:
    """Fill the `_HOMOLOG` and `_CROSSOVER` rows of `scratch` for the batch."""
    first_units = (
        lanes[LOW, offset:] if intervals.can_cut_in_place(crossover_model) else scratch[_FIRST_UNIT]
    )
    words = scratch[_WORD]
    crossovers.visit_crossovers_below(
        crossover_model,
        pad_to_vector_width(width),
        words,
        scratch[_CROSSOVER],
        _apply_crossovers,
        (first_units, scratch),
    )
    for lane in scratch[
        _LANE_LIST,
        : crossovers.list_excess_lanes(crossover_model, width, words, scratch[_LANE_LIST]),
    ]:
        homolog_interval = crossovers.find_homolog_interval(
            crossover_model, words[lane], first_units[lane]
        )
        scratch[_HOMOLOG, lane], scratch[_CROSSOVER, lane] = homolog_interval


@kernel
def _advance_drops(
    ancestors: PackedAncestors,
    indexed_linkage: IndexedLinkage,
    chromosome_index: Word,
    meiosis_keys: Array,
    starts: Array,
    workspace: _LaneWorkspace,
    results: Array,
    counters: Integers,
) -> None:
    """Run up to `_STEPS_PER_CALL` steps, stopping early if `lanes` or `results` is nearly full.

    `counters` holds the number of started drops, of lanes and of results, and is updated.
    """
    started_count, lane_count, result_count = counters
    lanes = workspace.lanes
    scratch = workspace.scratch
    crossover_model = indexed_linkage.linkage.crossover_model
    for _ in range(_STEPS_PER_CALL):
        while lane_count < _BATCH_LANES and started_count < len(meiosis_keys):
            lanes[X, lane_count], lanes[Y, lane_count] = (
                starts[0, started_count],
                starts[1, started_count],
            )
            lanes[DROP, lane_count] = started_count
            intervals.set_whole_chromosome(
                crossover_model, indexed_linkage.linkage, lanes, lane_count
            )
            started_count, lane_count = started_count + 1, lane_count + 1
        if (
            not lane_count
            or lane_count + _BATCH_LANES > lanes.shape[1]
            or result_count + _BATCH_LANES > results.shape[1]
        ):
            break
        # Whole, aligned vectors are fastest. Lanes above the stack's top also move, and are
        # ignored.
        offset = max(0, lane_count - _BATCH_LANES + VECTOR_WIDTH - 1) & -VECTOR_WIDTH
        width = lane_count - offset
        for_each_lane(
            _start_meiosis,
            pad_to_vector_width(width),
            (offset, ancestors, crossover_model, chromosome_index, meiosis_keys, workspace),
        )
        _find_crossovers(crossover_model, offset, width, scratch, lanes)
        for_each_lane(
            _move_to_parent,
            pad_to_vector_width(width),
            (offset, ancestors, crossover_model, workspace),
        )
        for lane in scratch[_LANE_LIST, : _list_flagged_lanes(workspace, _SPLIT_BIT, width)]:
            index = np.uint64(offset) + lane
            new_index = np.uint64(lane_count)
            lane_count = lane_count + 1
            child = scratch[_CHILD, lane]
            lanes[X, new_index], lanes[Y, new_index], lanes[DROP, new_index] = (
                child,
                lanes[Y, index],
                lanes[DROP, index],
            )
            intervals.cut_interval(
                crossover_model,
                indexed_linkage,
                lanes,
                (index, new_index),
                scratch[_CROSSOVER, lane],
                child,
            )
        for lane in scratch[_LANE_LIST, : _list_flagged_lanes(workspace, _COALESCED_BIT, width)]:
            for row in range(RESULT_ROW_COUNT):
                results[row, np.uint64(result_count)] = lanes[row, np.uint64(offset) + lane]
            result_count += 1
        for lane in scratch[_LANE_LIST, : _list_flagged_lanes(workspace, _FINISHED_BIT, width)][
            ::-1
        ]:
            lane_count -= 1
            for row in range(intervals.get_row_count(crossover_model)):
                lanes[row, np.uint64(offset) + lane] = lanes[row, np.uint64(lane_count)]
    counters[0], counters[1], counters[2] = started_count, lane_count, result_count


def _grow_columns(table: Array, used_count: int) -> Array:
    """Return `table`, with doubled capacity if one more batch would not fit."""
    if used_count + _BATCH_LANES <= table.shape[1]:
        return table
    grown_table = allocate_aligned_zeros((len(table), 2 * table.shape[1]), np.uint64)
    grown_table[:, :used_count] = table[:, :used_count]
    return grown_table


def trace_coalesced_intervals(
    ancestors: PackedAncestors,
    linkage: LinkageMap,
    chromosome_index: int,
    meiosis_keys: Array,
    starts: Array,
) -> Array:
    """Return the coalesced lanes as uint64 [row, result], unordered. `starts` is [copy, drop]."""
    # Rows that lie a power of two apart would compete for the same cache sets.
    lanes = allocate_aligned_zeros(
        (intervals.get_row_count(linkage.crossover_model), 8 * _BATCH_LANES + 40), np.uint64
    )
    scratch = allocate_aligned_zeros((_LANE_LIST + 1, _BATCH_LANES + 40), np.uint64)
    results = np.empty((RESULT_ROW_COUNT, 8 * len(meiosis_keys) + _BATCH_LANES), np.uint64)
    flags, counters = np.zeros(_BATCH_LANES, np.uint8), np.zeros(3, np.int64)
    indexed_linkage = intervals.build_indexed_linkage(linkage, len(meiosis_keys))
    while counters[0] < len(meiosis_keys) or counters[1]:
        report_progress()
        lanes, results = _grow_columns(lanes, counters[1]), _grow_columns(results, counters[2])
        workspace = _LaneWorkspace(lanes, scratch, flags)
        _advance_drops(
            ancestors,
            indexed_linkage,
            np.uint64(chromosome_index),
            meiosis_keys,
            starts,
            workspace,
            results,
            counters,
        )
    return results[:, : counters[2]].copy()
