"""Tracing of a sample's ancestral material through one window, until it has all coalesced."""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from popsim.engine.births import get_gamete_word
from popsim.engine.parentage import BirthEra, BirthLanes, apply_copies, find_births
from popsim.engine.rng import get_random_word
from popsim.engine.simd import for_each_lane, list_flagged_lanes, pad_to_vector_width
from popsim.genealogies import pruning
from popsim.genealogies.fast_forward import MIN_STRIDE, can_fast_forward, fast_forward_lineages
from popsim.genealogies.forests import Forest
from popsim.genealogies.lineages import (
    LineageArrays,
    TracerState,
    build_empty_state,
    reserve_capacity,
)
from popsim.genealogies.merging import add_root_nodes, merge_queued_lineages, queue_collisions
from popsim.genealogies.splitting import split_queued_lineages
from popsim.genealogies.windows import Window, choose_homologs, set_map_units
from popsim.model.demography import FOREVER
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import inline, kernel
from popsim.utils.parallel import map_in_order, report_progress
from popsim.utils.progress import track_progress

# Up to this count, stepping lineages individually is faster than a padded vector.
_MAX_UNPADDED_LINEAGES = 4
# The fixed cost of a generation, in the units of the `work` counter.
_GENERATION_WORK = 24
# Limits on the generations between two prunings. A small population coalesces long before it
# reaches the work limit of `pruning.BUFFER_POLICY`.
_PRUNING_TIME_FRACTION, _MIN_PRUNING_INTERVAL = 1 / 4, 200
# With few lineages, this many generations cost as much as two prunings.
_BREAK_EVEN_INTERVAL = 5000
_WORK_PER_CALL = 10_000_000


# Yields the first generation of each era before requesting that era, and returns the forest.
WindowTracer = Generator[int, None, Forest]


class TracingTask(NamedTuple):
    """The inputs that all windows of one chromosome share."""

    # Returns the era that contains a generation.
    get_era: Callable[[int], BirthEra]
    meiosis_key: Word
    # NODE_DTYPE [sample node], youngest first.
    sample_nodes: Array
    # The generation at which tracing stops, or None to trace until coalescence.
    founder_generation: int | None
    # The number of generations in which about two thirds of the work is done.
    time_scale: float
    # Whether fully coalesced material is traced on to the founders instead of being pruned.
    to_founders: bool = False
    # bool [sample node]: whether the node carries this chromosome. None means that all do.
    carried_mask: Array | None = None


@inline
def _set_key(lane: int, key: Word, keys: Array) -> None:
    keys[lane] = key


@inline
def _set_gamete_word(lane: int, meiosis_key: Word, lineages: LineageArrays) -> None:
    chromosome = lineages.chromosomes[lane]
    lineages.gamete_words[lane] = get_gamete_word(
        lineages.generation_keys[lane], meiosis_key, chromosome
    )


@inline
def _step_lineages(
    era: BirthEra,
    meiosis_key: Word,
    window: Window,
    generation: int,
    lineage_count: int,
    lineages: LineageArrays,
) -> None:
    """Move `lineage_count` lineages to their parents, and flag those that a crossover may split."""
    lanes = BirthLanes(
        lineages.chromosomes, lineages.generation_keys, lineages.parents, lineages.copied
    )
    for_each_lane(
        _set_key, lineage_count, (get_random_word(era.key, np.uint64(generation)), lanes.keys)
    )
    find_births(era.parentage, generation, lineage_count, lanes)
    for_each_lane(_set_gamete_word, lineage_count, (meiosis_key, lineages))
    choose_homologs(window, lineage_count, lineages)
    apply_copies(era.parentage, generation, lineage_count, lanes, lineages.crossover_flags)


@kernel
def _advance_lineages(
    era: BirthEra,
    meiosis_key: Word,
    window: Window,
    state: TracerState,
    stop: int,
    max_work: int,
    trajectory: Array | None,
) -> bool:
    """Trace until generation `stop`, before its merges, or until the work reaches `max_work`.

    Returns False if capacity ran out within a generation; the next call resumes there. With a
    `trajectory` buffer, generations without events are fast-forwarded.
    """
    counters, lineages, width, may_fast_forward = state.counters[0], state.lineages, 0, True
    while True:
        if not split_queued_lineages(window, state):
            return False
        if counters.generation == stop:
            return True
        if counters.needs_collision_check:
            counters.needs_collision_check, counters.pending_merges = False, queue_collisions(state)
        had_no_collision = not counters.pending_merges
        if counters.pending_merges and not merge_queued_lineages(state):
            return False
        if counters.work >= max_work:
            return True
        lineage_count = counters.lineage_count
        if trajectory is not None:
            if may_fast_forward and counters.stride >= MIN_STRIDE:
                start_generation, width = counters.generation, 0
                may_fast_forward = fast_forward_lineages(
                    era, meiosis_key, window, state, stop, trajectory
                )
                skipped_count = counters.generation - start_generation
                counters.work += (lineage_count + _GENERATION_WORK) * skipped_count // 2
                continue
            if counters.stride < MIN_STRIDE:
                counters.stride = counters.stride + 1 if had_no_collision else 0
            may_fast_forward = True
        # Padding lanes must hold valid chromosomes of this generation. Those that were stepped in
        # the previous iteration already do.
        previous_width = width
        width = (
            lineage_count
            if lineage_count <= _MAX_UNPADDED_LINEAGES
            else pad_to_vector_width(lineage_count)
        )
        for padding_lane in range(max(lineage_count, previous_width), width):
            lineages.chromosomes[np.uint64(padding_lane)] = lineages.chromosomes[0]
        _step_lineages(era, meiosis_key, window, counters.generation, width, lineages)
        counters.pending_splits = list_flagged_lanes(
            lineages.crossover_flags, lineage_count, lineages.queue
        )
        counters.needs_collision_check = True
        counters.generation += 1
        counters.work += lineage_count + _GENERATION_WORK


@kernel
def _update_map_units(window: Window, state: TracerState) -> None:
    """Recompute every lineage's `first_units` and `last_units` from its material."""
    lineages = state.lineages
    for lane in range(state.counters[0].lineage_count):
        set_map_units(window, lineages.material[lane].left, lineages.first_units, lane)
        set_map_units(window, lineages.material[lane].right - 1, lineages.last_units, lane)


def _add_sample_lineages(state: TracerState, nodes: Integers, length: int) -> TracerState:
    """Add a lineage for each of the sample `nodes`, with the whole window as its material."""
    lineage_count, counters = len(nodes), state.counters[0]
    state = reserve_capacity(state, lineages=lineage_count, segments=lineage_count)
    lanes, segment_rows = (
        slice(counters[name], counters[name] + lineage_count)
        for name in ("lineage_count", "segment_count")
    )
    material, segments = state.lineages.material[lanes], state.segments[segment_rows]
    for records in (material, segments):
        records["left"], records["right"], records["node"] = 0, length, nodes
    material["first"] = np.arange(segment_rows.start, segment_rows.stop)
    material["stop"] = material["first"] + 1
    state.lineages.chromosomes[lanes] = state.nodes["chromosome"][nodes]
    counters["lineage_count"], counters["segment_count"] = lanes.stop, segment_rows.stop
    counters["needs_collision_check"] = True
    return state


def _advance_in_batches(
    task: TracingTask, window: Window, state: TracerState, stop: int, max_work: float
) -> Generator[int, None, TracerState]:
    """Run `_advance_lineages` in interruptible batches, growing the arrays when they are full."""
    counters = state.counters[0]
    _update_map_units(window, state)
    while True:
        generation = counters["generation"]
        report_progress(
            max(
                -math.expm1(-generation / task.time_scale),
                generation / (task.founder_generation or FOREVER),
            )
        )
        era = task.get_era(int(generation))
        batch_work = int(min(max_work, counters["work"] + _WORK_PER_CALL))
        trajectory = state.trajectory if can_fast_forward(era, window) else None
        if not _advance_lineages(
            era, task.meiosis_key, window, state, min(stop, era.stop), batch_work, trajectory
        ):
            required_capacity = counters["required_capacity"]
            if counters["segment_count"] + required_capacity > len(state.segments):
                state = pruning.compact_segments(state)
            state = reserve_capacity(
                state, lineages=1, segments=required_capacity, edges=required_capacity, nodes=1
            )
            continue
        if counters["generation"] == era.stop:
            yield era.stop
        if counters["generation"] == stop or counters["work"] >= max_work:
            return state


def start_window_tracer(task: TracingTask, window: Window) -> WindowTracer:
    """Return a generator that traces the samples of `task` through `window`."""
    sample_nodes, founder_generation = task.sample_nodes, task.founder_generation or FOREVER
    carried_mask = (
        np.ones(len(sample_nodes), bool) if task.carried_mask is None else task.carried_mask
    )
    policy = pruning.BUFFER_POLICY
    reduce_segments = pruning.compact_segments if task.to_founders else pruning.prune_segments
    state = reserve_capacity(
        build_empty_state(window.map_count),
        lineages=len(sample_nodes),
        segments=max(policy.initial_capacity, 2 * len(sample_nodes)),
        edges=max(policy.initial_capacity, 4 * len(sample_nodes)),
        nodes=max(policy.initial_capacity, 2 * len(sample_nodes)),
    )
    counters = state.counters[0]
    state.nodes[: len(sample_nodes)], counters["node_count"] = sample_nodes, len(sample_nodes)
    sample_generations, offsets = (
        column.tolist() for column in np.unique(sample_nodes["generation"], return_index=True)
    )
    counters["generation"] = sample_generations[0]
    # Nothing is pruned until the oldest sample is added, as any material may coalesce with it.
    for first, stop, next_generation in zip(
        offsets,
        [*offsets[1:], len(sample_nodes)],
        [*sample_generations[1:], sample_generations[-1]],
        strict=True,
    ):
        state = _add_sample_lineages(
            state, first + np.flatnonzero(carried_mask[first:stop]), window.length
        )
        state = yield from _advance_in_batches(task, window, state, next_generation, math.inf)
    scaled_interval = _PRUNING_TIME_FRACTION * task.time_scale
    pruning_interval = int(
        max(_MIN_PRUNING_INTERVAL, scaled_interval, min(2 * scaled_interval, _BREAK_EVEN_INTERVAL))
    )
    while counters["lineage_count"] and counters["generation"] < founder_generation:
        work_budget = max(
            policy.work_per_segment * counters["segment_count"],
            policy.min_work,
            policy.work_fraction * counters["work"],
        )
        stop = counters["generation"] + pruning_interval
        state = yield from _advance_in_batches(
            task, window, state, min(stop, founder_generation), counters["work"] + int(work_budget)
        )
        state = reduce_segments(state)
    if counters["lineage_count"]:
        state = reduce_segments(
            (yield from _advance_in_batches(task, window, state, FOREVER, max_work=0))
        )
        state = reserve_capacity(
            state, edges=counters["segment_count"], nodes=counters["lineage_count"]
        )
        add_root_nodes(state)
    edges, nodes = state.edges[: counters["edge_count"]], state.nodes[: counters["node_count"]]
    return Forest(
        window.length,
        *(edges[name].copy() for name in ("left", "right", "parent", "child")),
        *(nodes[name].astype(np.int64) for name in ("generation", "chromosome")),
    )


def finish_window_tracer(tracer: WindowTracer) -> Forest:
    """Run `tracer` to completion, and return its forest."""
    while True:
        try:
            next(tracer)
        except StopIteration as stop_iteration:
            return stop_iteration.value


def trace_window(task: TracingTask, window: Window) -> Forest:
    """Return the forest of the samples of `task` in `window`."""
    return finish_window_tracer(start_window_tracer(task, window))


def _wrap_finished_forest(forest: Forest) -> WindowTracer:
    """Return a tracer that finishes immediately with `forest`."""
    yield from ()
    return forest


def trace_in_lockstep(tracers: list[WindowTracer], stop: int, threads: int) -> list[WindowTracer]:
    """Advance all `tracers` to generation `stop` era by era, so that each era is bred only once."""

    def advance_one_era(tracer: WindowTracer) -> tuple[WindowTracer, int]:
        try:
            return tracer, next(tracer)
        except StopIteration as stop_iteration:
            return _wrap_finished_forest(stop_iteration.value), stop

    generation = 0
    with track_progress(stop, "selected generations, to trace") as advance:
        while generation < stop:
            tracers, era_stops = map(
                list, zip(*map_in_order(advance_one_era, tracers, threads), strict=True)
            )
            advance(min(era_stops) - generation)
            generation = min(era_stops)
    return tracers
