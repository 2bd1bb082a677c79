"""Merging of lineages that reach the same chromosome, with coalescence where they overlap."""

from typing import Any

import numpy as np

from popsim.engine.rng import ONE, ZERO
from popsim.genealogies.lineages import TracerState, append_segment, copy_lineage
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import inline, kernel

_END_POSITION = 2**31 - 1
_STAMP_LIMIT = 2**32
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@inline
def _hash_chromosome(chromosome: Word) -> Word:
    """Individual indices are already uniform, so the hash only mixes in the deme's bits."""
    return chromosome ^ chromosome >> 26


@inline
def _insert_until_occupied(
    chromosomes: Array, buckets: Array, stamp: Word, lane: Word, lineage_count: Word
) -> Word:
    """Insert lineages from `lane` on, and return the first whose bucket is already occupied."""
    mask = np.uint64(len(buckets) - 1)
    while lane < lineage_count:
        bucket = _hash_chromosome(chromosomes[lane]) & mask
        if buckets[bucket] >= np.uint32(stamp):
            break
        buckets[bucket] = stamp + lane
        lane += ONE
    return lane


@inline
def queue_collisions(state: TracerState) -> int:
    """Queue each lineage whose chromosome an earlier lineage occupies, and return their count.

    The earlier lineage is recorded in `partners`.
    """
    counters, lineages, buckets = state.counters[0], state.lineages, state.buckets
    if counters.stamp == 0 or counters.stamp + counters.lineage_count >= _STAMP_LIMIT:
        counters.stamp = 1
        for bucket in range(len(buckets)):
            buckets[bucket] = 0
    stamp = np.uint64(counters.stamp)
    lineage_count = np.uint64(counters.lineage_count)
    chromosomes = lineages.chromosomes
    lane, collision_count, mask = ZERO, 0, np.uint64(len(buckets) - 1)
    while True:
        lane = _insert_until_occupied(chromosomes, buckets, stamp, lane, lineage_count)
        if lane == lineage_count:
            break
        probe = _hash_chromosome(chromosomes[lane]) & mask
        probe_step = chromosomes[lane] * _HASH_MULTIPLIER >> 32 | ONE
        # Double hashing, because a small deme fills a contiguous range of buckets.
        while buckets[probe] >= stamp and chromosomes[buckets[probe] - stamp] != chromosomes[lane]:
            probe = (probe + probe_step) & mask
        if buckets[probe] < stamp:
            buckets[probe] = stamp + lane
        else:
            lineages.queue[collision_count], lineages.partners[collision_count] = (
                lane,
                buckets[probe] - stamp,
            )
            collision_count += 1
        lane += ONE
    counters.stamp += counters.lineage_count
    return collision_count


@inline
def _get_or_add_node(state: TracerState, chromosome: Word, latest_node: int) -> int:
    """Return `latest_node` if it is in the current generation, or else a new node."""
    counters = state.counters[0]
    if state.nodes[latest_node].generation == counters.generation:
        return latest_node
    node = state.nodes[counters.node_count]
    node.generation, node.chromosome = counters.generation, chromosome
    counters.node_count += 1
    return counters.node_count - 1


@inline
def _add_edge(state: TracerState, left: int, right: int, parent: int, child: int) -> None:
    if parent != child:
        edge = state.edges[state.counters[0].edge_count]
        edge.left, edge.right, edge.parent, edge.child = left, right, parent, child
        state.counters[0].edge_count += 1


@inline
def _try_rejoin(state: TracerState, left_material: Any, right_material: Any, result: Any) -> bool:
    """Undo a split in place if the two materials are contiguous, and return whether they were.

    Under selfing, this is the common case.
    """
    if left_material.stop == right_material.first:
        segments = state.segments
        is_contiguous = left_material.right == segments[left_material.stop - ONE].right
        is_contiguous &= (
            right_material.left == segments[right_material.first].left
            and left_material.right <= right_material.left
        )
    else:
        is_contiguous = (
            left_material.stop == right_material.first + 1
            and left_material.right == right_material.left
        )
    if is_contiguous:
        result.first, result.stop = left_material.first, right_material.stop
        result.left, result.right = left_material.left, right_material.right
    return is_contiguous


@inline
def _get_clipped_segment(
    state: TracerState, material: Any, segment_index: int
) -> tuple[int, int, int]:
    """Return (left, right, node) clipped to `material`, or a sentinel after its last segment."""
    if segment_index == material.stop:
        return _END_POSITION, _END_POSITION, 0
    segment = state.segments[np.uint64(segment_index)]
    return max(segment.left, material.left), min(segment.right, material.right), segment.node


@inline
def _copy_segments(
    state: TracerState, material: Any, segment_index: int, limit: int, stop: int
) -> tuple[int, int]:
    """Copy the consecutive segments from `segment_index` that end by `limit` to index `stop`.

    Returns the advanced `segment_index` and `stop`.
    """
    segments, limit, material_stop = state.segments, min(limit, material.right), material.stop
    while segment_index < material_stop and segments[np.uint64(segment_index)].right <= limit:
        segments[np.uint64(stop)] = segments[np.uint64(segment_index)]
        segment_index, stop = segment_index + 1, stop + 1
    return segment_index, stop


@inline
def _merge_material(state: TracerState, chromosome: Word, a: Any, b: Any) -> None:
    """Replace material `a` by its union with `b`, as a new run, adding edges where they overlap."""
    segments, first = state.segments, state.counters[0].segment_count
    a_index, b_index, stop, node = np.int64(a.first), np.int64(b.first), first, -1
    a_left, a_right, a_node = _get_clipped_segment(state, a, a_index)
    b_left, b_right, b_node = _get_clipped_segment(state, b, b_index)
    while min(a_left, b_left) < _END_POSITION:
        if a_right <= b_left:
            stop = append_segment(segments, first, stop, a_left, a_right, a_node)
            a_index, stop = _copy_segments(state, a, a_index + 1, b_left, stop)
            a_left, a_right, a_node = _get_clipped_segment(state, a, a_index)
        elif b_right <= a_left:
            stop = append_segment(segments, first, stop, b_left, b_right, b_node)
            b_index, stop = _copy_segments(state, b, b_index + 1, a_left, stop)
            b_left, b_right, b_node = _get_clipped_segment(state, b, b_index)
        else:
            left, right = max(a_left, b_left), min(a_right, b_right)
            if a_left != b_left:
                leading_node = a_node if a_left < b_left else b_node
                stop = append_segment(
                    segments, first, stop, min(a_left, b_left), left, leading_node
                )
            if node < 0:
                node = a.node = _get_or_add_node(state, chromosome, a.node)
            _add_edge(state, left, right, node, a_node)
            _add_edge(state, left, right, node, b_node)
            stop = append_segment(segments, first, stop, left, right, node)
            a_left = b_left = right
            if a_right == right:
                a_index += 1
                a_left, a_right, a_node = _get_clipped_segment(state, a, a_index)
            if b_right == right:
                b_index += 1
                b_left, b_right, b_node = _get_clipped_segment(state, b, b_index)
    a.first, a.stop, a.left, a.right = first, stop, min(a.left, b.left), max(a.right, b.right)
    state.counters[0].segment_count = stop


@kernel
def merge_queued_lineages(state: TracerState) -> bool:
    """Merge each queued lineage into its partner. Return False if capacity ran out first.

    The last lineage fills each vacated index. That moves no queued lineage, because the queue is
    processed from its end.
    """
    counters, lineages = state.counters[0], state.lineages
    while counters.pending_merges:
        lane = lineages.queue[counters.pending_merges - 1]
        partner = lineages.partners[counters.pending_merges - 1]
        a, b = lineages.material[partner], lineages.material[lane]
        counters.required_capacity = 2 * np.int64(a.stop - a.first + b.stop - b.first)
        free_capacity = min(
            len(state.segments) - counters.segment_count, len(state.edges) - counters.edge_count
        )
        if free_capacity < counters.required_capacity or counters.node_count == len(state.nodes):
            return False
        # A node that `b` has in this generation must be reused by later merges into `a`.
        if state.nodes[b.node].generation == counters.generation:
            a.node = b.node
        left_material, right_material = (a, b) if a.left < b.left else (b, a)
        if not _try_rejoin(state, left_material, right_material, a):
            _merge_material(state, lineages.chromosomes[partner], a, b)
        for first_units in lineages.first_units:
            first_units[partner] = min(first_units[partner], first_units[lane])
        for last_units in lineages.last_units:
            last_units[partner] = max(last_units[partner], last_units[lane])
        counters.lineage_count -= 1
        copy_lineage(lineages, np.uint64(counters.lineage_count), lane)
        counters.pending_merges -= 1
        counters.work += counters.required_capacity
    return True


@kernel
def add_root_nodes(state: TracerState) -> None:
    """Give every lineage a node in this generation, from which another simulator can continue."""
    for lane in range(state.counters[0].lineage_count):
        material = state.lineages.material[lane]
        root = _get_or_add_node(state, state.lineages.chromosomes[lane], material.node)
        for segment_index in range(np.int64(material.first), np.int64(material.stop)):
            left, right, node = _get_clipped_segment(state, material, segment_index)
            _add_edge(state, left, right, root, node)
