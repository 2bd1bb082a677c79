"""Vectorised on-demand tracing of many lineage pairs, which enter and leave a pool of lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.tracing.steps import (
    BOTH_LOCI,
    CROSSOVER_ROW,
    KEY_ROW,
    STEPS_PER_CALL,
    allocate_step_scratch,
    step_to_parents,
)
from popsim.engine.descent import Descent
from popsim.engine.parentage import BirthEra, Parentage
from popsim.engine.rng import get_random_word
from popsim.engine.rules import Meiosis
from popsim.engine.simd import LANE_COUNT, VECTOR_WIDTH, pad_to_vector_width
from popsim.model.coalescence import estimate_coalescence_time
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array, allocate_aligned_zeros
from popsim.utils.jit import inline, kernel
from popsim.utils.parallel import report_progress

# The rows of a pair. `_DIVERGED` flags a pair whose loci 0 and 1 have different ancestors.
_PEDIGREE_KEY, _MEIOSIS_KEY, _X, _Y, _GENERATION, _TABLE_INDEX, _DIVERGED = range(_ROW_COUNT := 7)


class _PairPool(NamedTuple):
    """The pairs of one era. The tables and lanes are uint64 [row, pair]."""

    # All pairs, sorted by generation. Where the loci have diverged, locus 1 is in `locus_1_table`.
    table: Array
    locus_1_table: Array
    # The active pairs, and a copy with which to replay a stride at locus 1.
    lanes: Array
    replay_lanes: Array
    # int64 [3]: the active pairs, the pairs admitted so far, and the current generation.
    counters: Array


@inline
def _copy_lane(source: Array, source_lane: int, target: Array, target_lane: int) -> None:
    for row in range(_ROW_COUNT):
        target[row, target_lane] = source[row, source_lane]


@kernel
def _move_pairs(
    parentage: Parentage,
    meiosis: Meiosis,
    locus: int,
    lanes: Array,
    active_count: int,
    start: int,
    stop: int,
    scratch: Array,
) -> None:
    """Move the first `active_count` pairs from generation `start` to `stop`.

    Coalesced pairs keep moving together, but their `_GENERATION` no longer increases.
    """
    generation_keys, crossover_flags = scratch[KEY_ROW], scratch[CROSSOVER_ROW]
    # Whole vectors are faster, so the last one is padded with copies of lane 0.
    padded_count = pad_to_vector_width(active_count)
    for lane in range(active_count, padded_count):
        _copy_lane(lanes, 0, lanes, lane)
    for offset in range(0, padded_count, LANE_COUNT):
        pedigree_keys, meiosis_keys = lanes[_PEDIGREE_KEY][offset:], lanes[_MEIOSIS_KEY][offset:]
        x, y, pair_generations = lanes[_X][offset:], lanes[_Y][offset:], lanes[_GENERATION][offset:]
        width, diverged = min(LANE_COUNT, padded_count - offset), lanes[_DIVERGED][offset:]
        for lane in range(width):
            crossover_flags[lane] = 0
        for generation in range(start, stop):
            for lane in range(width):
                generation_keys[lane] = get_random_word(pedigree_keys[lane], np.uint64(generation))
                pair_generations[lane] += np.uint64(x[lane] != y[lane])
            step_to_parents(
                parentage,
                meiosis,
                generation,
                locus,
                width,
                generation_keys,
                meiosis_keys,
                x,
                scratch,
            )
            step_to_parents(
                parentage,
                meiosis,
                generation,
                locus,
                width,
                generation_keys,
                meiosis_keys,
                y,
                scratch,
            )
        for lane in range(width):
            diverged[lane] = crossover_flags[lane]


@inline
def _gather_recombined(pool: _PairPool, active_count: int) -> int:
    """Keep in `replay_lanes` only the pairs that had a crossover, and return their count."""
    count = 0
    for lane in range(active_count):
        if pool.lanes[_DIVERGED, lane]:
            _copy_lane(pool.replay_lanes, lane, pool.replay_lanes, count)
            pool.replay_lanes[_TABLE_INDEX, count] = lane
            count += 1
    return count


@inline
def _mark_diverged(pool: _PairPool, count: int) -> None:
    """Flag the replayed pairs whose locus 1 ended the stride differently from locus 0.

    Under selfing, the loci often rejoin soon after a crossover.
    """
    for replay_lane in range(count):
        lane, has_diverged = np.int64(pool.replay_lanes[_TABLE_INDEX, replay_lane]), False
        for row in range(_X, _GENERATION + 1):
            has_diverged |= pool.replay_lanes[row, replay_lane] != pool.lanes[row, lane]
        pool.lanes[_DIVERGED, lane] = has_diverged
        _copy_lane(
            pool.replay_lanes,
            replay_lane,
            pool.locus_1_table,
            np.int64(pool.lanes[_TABLE_INDEX, lane]),
        )


@kernel
def _advance_pool(
    parentage: Parentage,
    meiosis: Meiosis,
    locus: int,
    pool: _PairPool,
    max_generation: int,
    stride: int,
    step_budget: int,
    scratch: Array,
) -> int:
    """Advance for about `step_budget` steps, and return the number taken.

    A pair becomes active in its own generation. Every `stride` generations, coalesced and diverged
    pairs return to the table. With `BOTH_LOCI`, pairs that had a crossover first replay the stride
    at locus 1.
    """
    table, _, lanes, replay_lanes, counters = pool
    pair_generations = table[_GENERATION]
    step_count = 0
    active_count = counters[0]
    admitted_count = counters[1]
    generation = counters[2]
    while (active_count or admitted_count < len(pair_generations)) and step_budget > 0:
        generation = generation if active_count else np.int64(pair_generations[admitted_count])
        while (
            admitted_count < len(pair_generations)
            and np.int64(pair_generations[admitted_count]) == generation
        ):
            _copy_lane(table, admitted_count, lanes, active_count)
            active_count, admitted_count = active_count + 1, admitted_count + 1
        stride_stop = min(
            generation + stride,
            np.int64(pair_generations[admitted_count])
            if admitted_count < len(pair_generations)
            else max_generation,
        )
        for row in range(_ROW_COUNT if locus == BOTH_LOCI else 0):
            for lane in range(active_count):
                replay_lanes[row, lane] = lanes[row, lane]
        _move_pairs(
            parentage, meiosis, locus, lanes, active_count, generation, stride_stop, scratch
        )
        if locus == BOTH_LOCI:
            recombined_count = _gather_recombined(pool, active_count)
            # A literal 1 would compile the callee a second time.
            _move_pairs(
                parentage,
                meiosis,
                np.int64(1),
                replay_lanes,
                recombined_count,
                generation,
                stride_stop,
                scratch,
            )
            _mark_diverged(pool, recombined_count)
        step_count = step_count + active_count * (stride_stop - generation)
        step_budget = step_budget - stride * max(active_count, 2 * VECTOR_WIDTH)
        generation = stride_stop
        for lane in range(active_count - 1, -1, -1):
            if (
                lanes[_X, lane] == lanes[_Y, lane]
                or lanes[_DIVERGED, lane]
                or generation == max_generation
            ):
                active_count -= 1
                _copy_lane(lanes, lane, table, np.int64(lanes[_TABLE_INDEX, lane]))
                _copy_lane(lanes, active_count, lanes, lane)
    counters[0], counters[1], counters[2] = active_count, admitted_count, generation
    return step_count


def _build_pool(columns: Sequence[Array], moving: Array) -> _PairPool:
    """Return a pool of the pairs at the indices `moving` in `columns`."""
    table, locus_1_table = np.empty((2, _ROW_COUNT, len(moving)), np.uint64)
    for row, column in enumerate(columns):
        table[row] = column[moving]
    table[_TABLE_INDEX] = np.arange(len(moving))
    # Rows start on a cache line, and their length spreads them over different cache sets.
    lanes, replay_lanes = allocate_aligned_zeros((2, _ROW_COUNT, (len(moving) | 31) + 9), np.uint64)
    return _PairPool(table, locus_1_table, lanes, replay_lanes, np.zeros(3, np.int64))


def trace_pool(
    descent: Descent, locus: int, locus_pairs: Sequence[Sequence[Array]], max_generation: int
) -> None:
    """Trace pairs in place, until they coalesce or reach `max_generation`.

    `locus_pairs` holds the `LineagePairs` of `locus`. For `BOTH_LOCI` it holds those of loci 0 and
    1, and pairs move only while they are identical at both loci.
    """
    (x, y, pair_generations), generation = locus_pairs[0], 0
    while (
        len(open_generations := pair_generations[x != y])
        and (generation := max(generation, int(open_generations.min()))) < max_generation
    ):
        era = descent.get_era(generation)
        _trace_era(descent, era, locus, locus_pairs, generation := min(max_generation, era.stop))


def _trace_era(
    descent: Descent,
    era: BirthEra,
    locus: int,
    locus_pairs: Sequence[Sequence[Array]],
    max_generation: int,
) -> None:
    """Trace as `trace_pool` does, up to a `max_generation` that lies within `era`."""
    model = descent.model
    rules, keys = (era.parentage, descent.meiosis), (era.key, descent.keys.meiosis)
    x, y, pair_generations = pairs = locus_pairs[0]
    is_moving = (x != y) & (pair_generations < max_generation)
    if locus == BOTH_LOCI:
        is_moving &= np.equal(pairs, locus_pairs[1]).all(axis=0)
    moving = np.flatnonzero(is_moving)
    moving = moving[np.argsort(pair_generations[moving], kind="stable")]
    pool, scratch = _build_pool(np.broadcast_arrays(*keys, *pairs), moving), allocate_step_scratch()
    stride = 16 if estimate_coalescence_time(model) > 150 else 4
    step_count = 0
    remaining_count = len(moving)
    step_budget = STEPS_PER_CALL // (1 + max(0, locus) // 16)
    while remaining_count:
        step_count += _advance_pool(
            *rules, locus, pool, max_generation, stride, step_budget, scratch
        )
        active_count, admitted_count, generation = pool.counters.tolist()
        remaining_count = active_count + len(moving) - admitted_count
        report_progress(
            step_count
            / (
                step_count
                + remaining_count * _estimate_remaining_steps(model, generation, max_generation)
                + 1
            )
        )
    for row, column, locus_1_column in zip(
        (_X, _Y, _GENERATION), pairs, locus_pairs[-1], strict=True
    ):
        column[moving] = pool.table[row]
        if locus == BOTH_LOCI:
            locus_1_column[moving] = np.where(
                pool.table[_DIVERGED], pool.locus_1_table[row], pool.table[row]
            )


def _estimate_remaining_steps(model: ParsedModel, generation: int, max_generation: int) -> float:
    """Return one pair's expected steps, for an exponential wait cut off at `max_generation`."""
    mean_wait = estimate_coalescence_time(model, generation)
    return -mean_wait * np.expm1((generation - max_generation) / mean_wait)
