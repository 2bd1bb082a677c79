"""Creation of mutation runs, by a crossover between two runs or by a mutation in one.

A new run is written at the thread's entry cursor, and exists only once `_commit_run` has advanced
the cursors past it.
"""

import numpy as np

from popsim.engine.binary_search import select_branchless
from popsim.engine.rng import ONE
from popsim.engine.selection.haplotypes import (
    ENTRY_RANGE,
    LENGTH_BITS,
    LOAD,
    NEGATIVE_EXTRA,
    POSITIVE_EXTRA,
    MutationPools,
    get_entry_range,
)
from popsim.engine.selection.run_simd import (
    OVERRUN,
    are_words_equal,
    assume_four_columns,
    copy_words,
    prefetch,
    sum_rows,
)
from popsim.engine.simd import allocate_lane_words
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import inline

# Indices into `ThreadWorkspace.cursors`. A cursor is the next free index of a pool, and is followed
# by the end of the thread's part of that pool.
RUN_CURSOR, ENTRY_CURSOR, MUTATION_CURSOR, OVERFLOW_FLAG = 0, 2, 4, 6
# LOAD, POSITIVE_EXTRA and NEGATIVE_EXTRA.
RunSums = tuple[int, int, int]


@inline
def set_run(pools: MutationPools, run_id: int, sums: RunSums, start: Word, stop: Word) -> None:
    """Write a run's row: its `sums`, and its entries from `start` up to `stop`."""
    run = assume_four_columns(pools.runs)[np.uint64(run_id)]
    run[LOAD], run[POSITIVE_EXTRA], run[NEGATIVE_EXTRA] = sums
    run[ENTRY_RANGE] = start << np.uint64(LENGTH_BITS) | stop - start


@inline
def _check_capacity(cursors: Integers, entry_count: Word) -> bool:
    """Return whether one more run fits. If not, set OVERFLOW_FLAG, and the generation is redone."""
    if cursors[RUN_CURSOR] < cursors[RUN_CURSOR + 1] and (
        cursors[ENTRY_CURSOR] + np.int64(entry_count) + OVERRUN <= cursors[ENTRY_CURSOR + 1]
    ):
        return True
    cursors[OVERFLOW_FLAG] = True
    return False


@inline
def _append_entries(pools: MutationPools, start: Word, stop: Word, end: Word) -> Word:
    """Copy the entries from `start` up to `stop` to index `end`, and return the new end."""
    copy_words(pools.entries, np.int64(start), np.int64(end), np.int64(stop - start))
    return end + stop - start


@inline
def _are_entries_equal(
    pools: MutationPools, start: Word, stop: Word, other_start: Word, other_stop: Word
) -> bool:
    count = np.int64(stop - start)
    return count == np.int64(other_stop - other_start) and are_words_equal(
        pools.entries, np.int64(start), np.int64(other_start), count
    )


@inline
def _sum_entries(pools: MutationPools, start: Word, stop: Word) -> RunSums:
    """Return the sums of the run that was just written. This overwrites entries after `stop`."""
    return sum_rows(pools.loads, pools.entries, np.int64(start), np.int64(stop))


@inline
def _commit_run(pools: MutationPools, cursors: Integers, sums: RunSums, end: Word) -> int:
    """Register the entries that were just written as a run, and return its ID."""
    run_id = cursors[RUN_CURSOR]
    set_run(pools, run_id, sums, np.uint64(cursors[ENTRY_CURSOR]), end)
    cursors[RUN_CURSOR], cursors[ENTRY_CURSOR] = run_id + 1, end
    return run_id


@inline
def _bisect_step(pools: MutationPools, low: Word, count: Word, unit: Word) -> tuple[Word, Word]:
    """Halve the range of a search for the last of `count` entries that is at or below `unit`."""
    half = count >> ONE
    return select_branchless(
        pools.units[pools.entries[low + half]] <= unit, low + half, low
    ), count - half


@inline
def _finish_bisection(pools: MutationPools, low: Word, count: Word, unit: Word) -> Word:
    """Return the first entry above `unit`, once `count` is 0 or 1."""
    return low + (count & np.uint64(pools.units[pools.entries[low]] <= unit))


@inline
def find_first_entry_above(pools: MutationPools, run_id: Word, unit: Word) -> Word:
    """Return the index in `pools.entries` of the run's first mutation above `unit`."""
    low, stop = get_entry_range(pools, run_id)
    count = stop - low
    while count > ONE:
        low, count = _bisect_step(pools, low, count, unit)
    return _finish_bisection(pools, low, count, unit)


@inline
def find_first_entries_above(
    pools: MutationPools, count: int, run_ids: Array, units: Array, results: Array
) -> None:
    """Apply `find_first_entry_above` to up to LANE_COUNT runs.

    Each step of a search waits for memory, so the searches are interleaved.
    """
    remaining = allocate_lane_words()
    max_remaining = ONE
    for lane in range(count):
        results[lane], stop = get_entry_range(pools, run_ids[lane])
        remaining[lane] = stop - results[lane]
        max_remaining = max(max_remaining, remaining[lane])
    while max_remaining > ONE:
        max_remaining -= max_remaining >> ONE
        for lane in range(count):
            results[lane], remaining[lane] = _bisect_step(
                pools, results[lane], remaining[lane], units[lane]
            )
            # The prefetch also stops LLVM from vectorizing the loop, which would be slower.
            prefetch(pools.entries, np.int64(results[lane] + (remaining[lane] >> ONE)))
    for lane in range(count):
        results[lane] = _finish_bisection(pools, results[lane], remaining[lane], units[lane])


@inline
def recombine_runs(
    pools: MutationPools,
    cursors: Integers,
    left_run: Word,
    right_run: Word,
    left_split: Word,
    right_split: Word,
) -> Word:
    """Return the run joining `left_run` below `left_split` to `right_run` from `right_split`."""
    left_start, left_stop = get_entry_range(pools, left_run)
    right_start, right_stop = get_entry_range(pools, right_run)
    if not _check_capacity(cursors, left_split - left_start + right_stop - right_split):
        return np.int64(left_run)
    new_start = np.uint64(cursors[ENTRY_CURSOR])
    runs = assume_four_columns(pools.runs)
    end = _append_entries(
        pools, right_split, right_stop, _append_entries(pools, left_start, left_split, new_start)
    )
    sums = _sum_entries(pools, new_start, end)
    # Reusing a parental ID for an equal list lets equal haplotypes be recognized by their IDs.
    if sums[LOAD] == runs[right_run, LOAD] and _are_entries_equal(
        pools, left_start, left_split, right_start, right_split
    ):
        return np.int64(right_run)
    if sums[LOAD] == runs[left_run, LOAD] and _are_entries_equal(
        pools, left_split, left_stop, right_split, right_stop
    ):
        return np.int64(left_run)
    return _commit_run(pools, cursors, sums, end)


@inline
def insert_mutation(pools: MutationPools, cursors: Integers, run_id: Word, mutation: Word) -> Word:
    """Return a new run with the mutations of `run_id` and `mutation`."""
    start, stop = get_entry_range(pools, run_id)
    new_start = np.uint64(cursors[ENTRY_CURSOR])
    if not _check_capacity(cursors, stop - start + ONE):
        return np.int64(run_id)
    split = find_first_entry_above(pools, run_id, pools.units[mutation])
    end = _append_entries(pools, start, split, new_start)
    pools.entries[end] = mutation
    end = _append_entries(pools, split, stop, end + ONE)
    return _commit_run(pools, cursors, _sum_entries(pools, new_start, end), end)
