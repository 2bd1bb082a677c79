"""Removal of fully coalesced material, and of segments that no lineage references.

Fully coalesced material lies on one lineage only, so it produces no more edges. Carrying it until
the next pruning is cheaper than counting the lineages at every position.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.genealogies.lineages import SEGMENT_DTYPE, TracerState, append_segment, copy_lineage
from popsim.utils.arrays import Array
from popsim.utils.jit import kernel


class BufferPolicy(NamedTuple):
    """When the tracer prunes, and how much capacity it allocates. Results do not depend on it."""

    # The work between two prunings is the largest of these three terms. It amortises a pruning,
    # and is small relative to the total.
    work_per_segment: int = 150
    min_work: int = 400_000
    work_fraction: float = 1 / 32
    # The minimum initial capacity of the segment, edge and node arrays.
    initial_capacity: int = 10_000
    # Free segments after pruning, as a multiple of the live ones. More would outgrow the CPU cache.
    spare_factor: int = 3
    min_segment_capacity: int = 2**16


# Tests replace this, so that small samples prune often and run out of capacity.
BUFFER_POLICY = BufferPolicy()
_WHOLE_WINDOW = np.array([0], np.int32), np.array([2**31 - 1], np.int32)


@kernel
def _list_endpoints(state: TracerState, lefts: Array, rights: Array) -> int:
    """Write the clipped endpoints of all live segments, and return their count."""
    count = 0
    for material in state.lineages.material[: state.counters[0].lineage_count]:
        for segment in state.segments[material.first : material.stop]:
            lefts[count] = max(segment.left, material.left)
            rights[count] = min(segment.right, material.right)
            count += 1
    return count


@kernel
def _find_overlaps(lefts: Array, rights: Array) -> int:
    """Find the intervals that two or more segments cover, and return their count.

    `lefts` and `rights` hold the segments' endpoints, each sorted, and receive the result.
    """
    count = 0
    for index in range(len(lefts) - 1):
        left, right = lefts[index + 1], rights[index]
        if left < right:
            if count == 0 or rights[count - 1] < left:
                lefts[count] = left
                count += 1
            rights[count - 1] = right
    return count


@kernel
def _copy_intersection(state: TracerState, lefts: Array, rights: Array, segments: Array) -> None:
    """Copy the material within the intervals to `segments`, and drop lineages that have none."""
    counters, lineages, kept_count, stop = state.counters[0], state.lineages, 0, 0
    for lane in range(counters.lineage_count if len(lefts) else 0):
        material, first, interval = lineages.material[lane], stop, 0
        for segment in state.segments[material.first : material.stop]:
            left, right = max(segment.left, material.left), min(segment.right, material.right)
            if rights[interval] <= left:
                interval = find_floor_index(lefts, left)
            while lefts[interval] < right:
                if left < rights[interval]:
                    overlap = max(left, lefts[interval]), min(right, rights[interval])
                    stop = append_segment(
                        segments, first, stop, overlap[0], overlap[1], segment.node
                    )
                if right <= rights[interval] or interval == len(lefts) - 1:
                    break
                interval += 1
        if stop > first:
            material.first, material.stop = first, stop
            material.left, material.right = segments[first].left, segments[stop - 1].right
            copy_lineage(lineages, lane, kept_count)
            kept_count += 1
    counters.lineage_count, counters.segment_count = kept_count, stop


def _restrict_material(
    state: TracerState, lefts: Array, rights: Array, live_count: int
) -> TracerState:
    """Return `state` with a new segment array, holding only the material within the intervals."""
    capacity = (1 + BUFFER_POLICY.spare_factor) * live_count + len(lefts)
    segments = np.empty(max(BUFFER_POLICY.min_segment_capacity, capacity), SEGMENT_DTYPE)
    _copy_intersection(state, lefts, rights, segments)
    return state._replace(segments=segments)


def compact_segments(state: TracerState) -> TracerState:
    """Free unreferenced segments. Lineage indices are kept, so this is safe within a generation."""
    material = state.lineages.material[: state.counters[0]["lineage_count"]]
    return _restrict_material(
        state, *_WHOLE_WINDOW, int((material["stop"] - material["first"]).sum())
    )


def prune_segments(state: TracerState) -> TracerState:
    """Drop fully coalesced material. This invalidates `first_units` and `last_units`."""
    # Only a lineage's first segment can be shared with another lineage.
    max_count = state.counters[0]["segment_count"] + state.counters[0]["lineage_count"]
    lefts, rights = endpoints = np.empty((2, max_count), np.int32)
    live_count = _list_endpoints(state, lefts, rights)
    endpoints[:, :live_count].sort()
    count = _find_overlaps(lefts[:live_count], rights[:live_count])
    return _restrict_material(state, lefts[:count], rights[:count], live_count)
