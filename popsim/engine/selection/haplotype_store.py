"""Memory management for haplotypes: allocation of the pools, and their garbage collection.

Mutation runs and mutations are only ever appended, each thread within its own part of the pools.
When a thread overflows, the pools are compacted or enlarged, and the generation is bred again.
"""

import math
from typing import NamedTuple

import numpy as np

from popsim.engine.rng import ONE, ZERO
from popsim.engine.selection.haplotype_meiosis import ThreadWorkspace, allocate_gamete_batch
from popsim.engine.selection.haplotypes import (
    ABSENT_RUN,
    LOAD,
    NEGATIVE_EXTRA,
    POSITIVE_EXTRA,
    RANK,
    LoadBounds,
    MutationPools,
    build_segment_layout,
    estimate_mutations_per_haplotype,
    get_entry_range,
)
from popsim.engine.selection.loads import MIN_LETHAL_LOAD
from popsim.engine.selection.mutation_runs import (
    MUTATION_CURSOR,
    OVERFLOW_FLAG,
    RUN_CURSOR,
    set_run,
)
from popsim.engine.selection.new_mutations import build_mutation_model
from popsim.engine.selection.run_simd import OVERRUN, copy_words
from popsim.engine.simd import list_flagged_lanes
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers, Word, allocate_aligned_zeros
from popsim.utils.jit import kernel
from popsim.utils.resources import require_memory

MEMORY_HINT = "Lower --dfe-rate, or take fewer --dfe-regions or a smaller population."
# Capacity for new runs. With more, collection is rarer, but the pools outgrow the CPU cache.
_SPARE_RUNS_PER_HAPLOTYPE = 16


class HaplotypeSnapshot(NamedTuple):
    """A compact copy of one generation's haplotypes, from which breeding can resume.

    Attributes:
        run_ids: uint32 [chromosome of the generation, segment], the run in each segment.
        runs, entries, units, loads, effects: As in `MutationPools`, without lost or fixed
            mutations.
        fixed: float64 [mutation, 4], the `effects` of the fixed mutations, in order of detection.
    """

    run_ids: Array
    runs: Integers
    entries: Array
    units: Array
    loads: Integers
    effects: Floats
    fixed: Floats


def build_empty_snapshot(model: ParsedModel, size: int) -> HaplotypeSnapshot:
    """Return the haplotypes of `size` individuals without mutations."""
    run_ids = np.broadcast_to(np.uint32(0), (2 * size, len(build_segment_layout(model).ranks)))
    effects = np.empty((0, 4))
    empty_pools = np.empty(0, np.uint32), np.empty(0, np.uint64), np.empty((0, 4), np.int64)
    return HaplotypeSnapshot(
        run_ids, np.zeros((1 + ABSENT_RUN, 4), np.int64), *empty_pools, effects, effects
    )


@kernel
def _compact_runs(
    run_ids: Array,
    haplotype_count: int,
    pools: MutationPools,
    flags: Array,
    live_runs: Array,
    new_ids: Array,
) -> tuple[Word, Word]:
    """Move the runs in use to the front of the pools, in order, and update `run_ids`.

    Return the numbers of runs and of entries that remain. `flags`, which must be zeroed,
    `live_runs` and `new_ids` are scratch arrays with an element for each run.
    """
    runs = pools.runs
    entries = pools.entries
    end = ZERO
    flags[0] = flags[ABSENT_RUN] = True
    for segment in range(len(run_ids)):
        for run_id in run_ids[segment][:haplotype_count]:
            flags[run_id] = True
    live_count = list_flagged_lanes(flags, len(new_ids), live_runs)
    for new_id in range(live_count):
        start, stop = get_entry_range(pools, live_runs[new_id])
        if start - end >= OVERRUN:
            copy_words(entries, np.int64(start), np.int64(end), np.int64(stop - start))
        else:
            for entry_index in range(stop - start):
                entries[end + entry_index] = entries[start + entry_index]
        old_run = runs[live_runs[new_id]]
        set_run(
            pools,
            new_id,
            (old_run[LOAD], old_run[POSITIVE_EXTRA], old_run[NEGATIVE_EXTRA]),
            end,
            end + stop - start,
        )
        new_ids[live_runs[new_id]], end = new_id, end + stop - start
    for segment in range(len(run_ids)):
        segment_runs = run_ids[segment]
        for index in range(haplotype_count):
            segment_runs[index] = new_ids[segment_runs[index]]
    return live_count, np.int64(end)


@kernel
def _count_mutation_copies(
    run_ids: Array,
    haplotype_count: int,
    pools: MutationPools,
    run_counts: Array,
    copy_counts: Array,
) -> None:
    for segment in range(len(run_ids)):
        for run_id in run_ids[segment][:haplotype_count]:
            run_counts[run_id] += 1
    for run_id in range(len(run_counts)):
        start, stop = get_entry_range(pools, run_id)
        for entry_index in range(start, stop):
            copy_counts[pools.entries[entry_index]] += run_counts[run_id]


@kernel
def _renumber_mutations(pools: MutationPools, run_count: int, new_ids: Array) -> Word:
    """Replace each entry by `new_ids[entry]`, or remove it if that is -1. Return their count."""
    entries, end = pools.entries, ZERO
    for run_id in range(run_count):
        start, stop = get_entry_range(pools, run_id)
        new_start = end
        run = pools.runs[run_id]
        for entry_index in range(start, stop):
            if new_ids[entries[entry_index]] >= 0:
                entries[end], end = new_ids[entries[entry_index]], end + ONE
            else:
                for column in (LOAD, POSITIVE_EXTRA, NEGATIVE_EXTRA):
                    run[column] -= pools.loads[entries[entry_index], column]
        set_run(
            pools, run_id, (run[LOAD], run[POSITIVE_EXTRA], run[NEGATIVE_EXTRA]), new_start, end
        )
    return np.int64(end)


class HaplotypeStore:
    """The haplotypes of two generations, and pools that `threads` threads can append to.

    Attributes:
        run_ids: uint32 [buffer, segment, haplotype]. Parents and children alternate between the two
            buffers. A method's `size` is the number of individuals in buffer `buffer_index`.
    """

    def __init__(self, model: ParsedModel, threads: int) -> None:
        self.segments = build_segment_layout(model)
        self.mutation_model = build_mutation_model(model)
        self._max_size = build_size_table(model.history).get_max_total_size()
        self._segment_count = len(self.segments.ranks)
        self._mutations_per_gamete = model.natural_selection.dfe.mutations_per_gamete  # type: ignore[union-attr]
        mutation_count = estimate_mutations_per_haplotype(model)
        estimated_bytes = (
            2
            * self._max_size
            * (
                16 * self._segment_count
                + (_SPARE_RUNS_PER_HAPLOTYPE + 4) * (32 + 4 * mutation_count / self._segment_count)
            )
        )
        require_memory(
            estimated_bytes,
            f"carrying the mutations of {self._max_size:,} individuals",
            MEMORY_HINT,
        )
        self.run_ids = allocate_aligned_zeros(
            (2, self._segment_count, 2 * self._max_size), np.uint32
        )
        self._slack, self._excess = np.empty((2, self._max_size), np.int64)
        self._cursors = allocate_aligned_zeros((threads, 16), np.int64)
        self._spare_runs = _SPARE_RUNS_PER_HAPLOTYPE
        # The numbers of runs, entries and mutations in use at the last compaction.
        self._used_counts: tuple[int, ...] = ()
        self._batches = [
            allocate_gamete_batch(self.segments, self._max_size) for _ in range(threads)
        ]

    def _get_run_ids(self, buffer_index: int, size: int) -> Array:
        return self.run_ids[buffer_index, :, : 2 * size].T

    def load_snapshot(self, snapshot: HaplotypeSnapshot, buffer_index: int) -> None:
        run_ids, *pools, self._fixed = snapshot
        self._get_run_ids(buffer_index, len(run_ids) // 2)[:] = run_ids
        self._pools = MutationPools(*(array.copy() for array in pools))
        self._reserve_capacity(
            len(run_ids), len(snapshot.runs), len(snapshot.entries), len(snapshot.units)
        )

    def take_snapshot(self, buffer_index: int, size: int) -> HaplotypeSnapshot:
        self.collect_garbage(buffer_index, size)
        lengths = (*self._used_counts, self.segregating_count, self.segregating_count)
        pools = (array[:length].copy() for array, length in zip(self._pools, lengths, strict=True))
        return HaplotypeSnapshot._make(
            (self._get_run_ids(buffer_index, size).copy(), *pools, self._fixed)
        )

    @property
    def segregating_count(self) -> int:
        """The count at the last `collect_garbage`, as is `fixed_count`."""
        return self._used_counts[2]

    @property
    def fixed_count(self) -> int:
        return len(self._fixed)

    @property
    def is_full(self) -> bool:
        return bool(self._cursors[:, OVERFLOW_FLAG].any())

    def double_capacity(self) -> None:
        """Double the spare capacity of later allocations, after one generation did not fit."""
        self._spare_runs *= 2

    def reclaim_capacity(self, buffer_index: int, size: int) -> None:
        """Free capacity after an overflow.

        Mutations are slower to collect than runs, so they are collected only when their pool runs
        low.
        """
        mutation_cursors = self._cursors[:, MUTATION_CURSOR : MUTATION_CURSOR + 2].copy()
        if (
            3 * np.diff(mutation_cursors).min() * len(mutation_cursors)
            < mutation_cursors[-1, 1] - self.segregating_count
        ):
            self.collect_garbage(buffer_index, size)
        else:
            self._reserve_capacity(2 * size, *self._drop_unused_runs(buffer_index, size))

    def _drop_unused_runs(self, buffer_index: int, size: int) -> tuple[int, int]:
        """Remove the runs that no haplotype has, and return the counts of runs and entries."""
        run_capacity = self._cursors[-1, RUN_CURSOR + 1]
        scratch = np.zeros(run_capacity + 64, np.uint8), *np.empty((2, run_capacity), np.uint32)
        return _compact_runs(self.run_ids[buffer_index], 2 * size, self._pools, *scratch)

    def collect_garbage(self, buffer_index: int, size: int) -> float:
        """Remove lost and fixed mutations, and return the mean number that a haplotype retains."""
        haplotype_count = 2 * size
        pools = self._pools
        run_count, _ = self._drop_unused_runs(buffer_index, size)
        run_counts = np.zeros(run_count, np.uint32)
        copy_counts = np.zeros(len(pools.units), np.uint32)
        _count_mutation_copies(
            self.run_ids[buffer_index], haplotype_count, pools, run_counts, copy_counts
        )
        present = np.flatnonzero(copy_counts)
        # A fixed lethal mutation is retained, so that no individual can be a parent. The load of a
        # homozygote is 2·LOAD + EXTRA.
        is_fixed = (
            copy_counts[present]
            == self._count_possible_copies(buffer_index, haplotype_count, present)
        ) & (pools.loads[present] @ (2, 0, 0, 1) < MIN_LETHAL_LOAD)
        fixed = present[is_fixed]
        segregating = present[~is_fixed]
        new_ids = np.full(len(copy_counts), -1, np.int32)
        self._fixed = np.concatenate([self._fixed, pools.effects[fixed]])
        new_ids[segregating] = np.arange(len(segregating))
        entry_count = _renumber_mutations(pools, run_count, new_ids)
        for column in (pools.units, pools.loads, pools.effects):
            column[: len(segregating)] = column[segregating]
        self._reserve_capacity(haplotype_count, run_count, entry_count, len(segregating))
        return float(copy_counts[segregating].sum() / haplotype_count)

    def _count_possible_copies(
        self, buffer_index: int, haplotype_count: int, mutations: Integers
    ) -> Integers | int:
        """Return, for each of `mutations`, how many haplotypes have its chromosome."""
        if self.segments.hemizygosity is None:
            return haplotype_count
        occupied_counts = np.count_nonzero(
            self.run_ids[buffer_index, :, :haplotype_count] != ABSENT_RUN, axis=1
        )
        ranks = self._pools.effects[mutations, RANK]
        return occupied_counts[self.segments.ranks.searchsorted(ranks, "right") - 1]

    def _reserve_capacity(self, haplotype_count: int, *used_counts: int) -> None:
        """Reserve capacity beyond `used_counts`, and divide it evenly among the threads.

        `used_counts` are the numbers of runs, entries and, optionally, mutations.
        """
        self._used_counts = (*used_counts, *self._used_counts[len(used_counts) :])
        thread_count = len(self._cursors)
        run_count, entry_count, _ = self._used_counts
        spare_runs = max(run_count, haplotype_count * self._spare_runs, 1000 * thread_count)
        spare_counts = (
            spare_runs,
            spare_runs * (2 + entry_count // run_count),
            int(spare_runs * min(1, 8 * self._mutations_per_gamete)) + 1000 * thread_count,
        )
        for pool_index, (first, spare_count) in enumerate(
            zip(used_counts, spare_counts, strict=False)
        ):
            ends = first + spare_count * np.arange(thread_count + 1) // thread_count
            self._cursors[:, 2 * pool_index], self._cursors[:, 2 * pool_index + 1] = (
                ends[:-1],
                ends[1:],
            )
        self._cursors[:, OVERFLOW_FLAG] = 0
        lengths = self._cursors[-1, 1:OVERFLOW_FLAG:2].tolist()
        required_lengths = zip(self._pools, (*lengths, lengths[2], lengths[2]), strict=True)
        self._pools = MutationPools(
            *(_grow_array(array, length + OVERRUN) for array, length in required_lengths)
        )
        self._mutation_marks = np.zeros((thread_count, len(self._pools.units) + 16), np.uint32)

    def get_workspace(self, thread_index: int) -> ThreadWorkspace:
        return ThreadWorkspace(
            self.segments,
            self.mutation_model,
            self._pools,
            self._cursors[thread_index],
            self._batches[thread_index],
        )

    def get_load_bounds(self, buffer_index: int, thread_index: int = 0) -> LoadBounds:
        bound_arrays = self._slack, self._excess, self._mutation_marks[thread_index]
        return LoadBounds(self.run_ids[buffer_index], self._pools, *bound_arrays)


def _grow_array(array: Array, min_length: int) -> Array:
    if len(array) >= min_length:
        return array
    shape = (min_length + min_length // 4, *array.shape[1:])
    require_memory(math.prod(shape) * array.itemsize, "storing further mutations", MEMORY_HINT)
    larger = allocate_aligned_zeros(shape, array.dtype)
    larger[: len(array)] = array
    return larger
