"""The state of the genealogy tracer within one window of the genome, and its memory.

A lineage is one chromosome of an ancestor. Its ancestral material, the intervals that the sample
inherits from it, is a sorted run of segments. Each segment records the most recent genealogy node
that its interval passed through. Positions are relative to the window's start.
"""

from typing import Any, NamedTuple

import numpy as np

from popsim.engine.simd import VECTOR_WIDTH
from popsim.utils.arrays import Array, allocate_aligned_zeros
from popsim.utils.jit import inline
from popsim.utils.resources import require_memory

SEGMENT_DTYPE = np.dtype([(name, np.int32) for name in ("left", "right", "node")])
EDGE_DTYPE = np.dtype([(name, np.int32) for name in ("left", "right", "parent", "child")])
NODE_DTYPE = np.dtype([("generation", np.int64), ("chromosome", np.uint64)])
# A lineage's material is `segments[first:stop]`, clipped to [`left`, `right`), so two lineages can
# share the segment that a crossover cut. `node` is the lineage's latest node, which may belong to
# an earlier generation.
MATERIAL_DTYPE = np.dtype(
    [("first", np.uint32), ("stop", np.uint32)]
    + [(name, np.int32) for name in ("left", "right", "node")]
)
COUNTER_DTYPE = np.dtype(
    [
        (name, np.int64)
        for name in (
            "generation",
            # The number of entries in use in each array.
            *("lineage_count", "segment_count", "edge_count", "node_count"),
            # The work that remains in this generation, in the order in which it is done.
            *("pending_splits", "needs_collision_check", "pending_merges"),
            # The free segments and edges that the next merge needs.
            "required_capacity",
            # Entries of `buckets` below this value belong to earlier generations, and count as
            # empty.
            "stamp",
            # The cost so far. One unit is about one lineage moved back by one generation.
            "work",
            # The number of generations to fast-forward between two collision checks.
            "stride",
        )
    ]
)

_BUCKETS_PER_LINEAGE, _TRAJECTORY_LENGTH = 16, 4096
GENEALOGY_SIZE_HINT = "Take fewer --samples, one --chromosome at a time, or fewer --generations."


class LineageArrays(NamedTuple):
    """Arrays indexed by lineage. Those after `last_units` are scratch for one generation."""

    # uint64: the packed chromosome that the lineage occupies, 2·individual + slot.
    chromosomes: Array
    # MATERIAL_DTYPE.
    material: Array
    # uint64, one array per genetic map: the map units of the material's first and last position.
    first_units: tuple[Array, ...]
    last_units: tuple[Array, ...]
    # uint64, uint64 and int64: the columns of `BirthLanes`.
    generation_keys: Array
    parents: Array
    copied: Array
    # uint64: the random word that determines the meiosis.
    gamete_words: Array
    # uint8: whether a crossover may lie within the material.
    crossover_flags: Array
    # uint32: the lineages to split or merge, and the earlier lineage that each merges into.
    queue: Array
    partners: Array


class TracerState(NamedTuple):
    """All mutable arrays of one window's tracer. Their lengths are capacities."""

    # COUNTER_DTYPE [1].
    counters: Array
    lineages: LineageArrays
    # uint32: a hash table from chromosome to `stamp` + lineage index.
    buckets: Array
    # SEGMENT_DTYPE, EDGE_DTYPE and NODE_DTYPE.
    segments: Array
    edges: Array
    nodes: Array
    # uint64 [generation, lineage], flattened: the chromosomes visited during a fast-forward stride.
    trajectory: Array


def build_empty_state(map_count: int) -> TracerState:
    """Return a state with zero capacity, for a window with `map_count` genetic maps."""
    word_dtype, index_dtype = np.uint64, np.uint32
    first_units, last_units = (
        tuple(np.empty(0, word_dtype) for _ in range(map_count)) for _ in range(2)
    )
    scratch_dtypes: list[Any] = [
        word_dtype,
        word_dtype,
        np.int64,
        word_dtype,
        np.uint8,
        index_dtype,
        index_dtype,
    ]
    scratch = (np.empty(0, dtype) for dtype in scratch_dtypes)
    lineages = LineageArrays(
        np.empty(0, word_dtype), np.empty(0, MATERIAL_DTYPE), first_units, last_units, *scratch
    )
    table_dtypes: list[Any] = [index_dtype, SEGMENT_DTYPE, EDGE_DTYPE, NODE_DTYPE]
    buckets, segments, edges, nodes = (np.empty(0, dtype) for dtype in table_dtypes)
    trajectory = allocate_aligned_zeros((_TRAJECTORY_LENGTH,), word_dtype)
    return TracerState(
        np.zeros(1, COUNTER_DTYPE), lineages, buckets, segments, edges, nodes, trajectory
    )


def _grow_array(array: Any, min_length: int) -> Any:
    """Return `array`, or a copy with at least `min_length` entries. Tuples are grown per item."""
    if isinstance(array, tuple):
        return tuple(_grow_array(column, min_length) for column in array)
    if len(array) >= min_length:
        return array
    length = max(64, 1 << int(min_length - 1).bit_length())
    require_memory(length * array.itemsize, "continuing this genealogy", GENEALOGY_SIZE_HINT)
    # Vector loops read unstructured columns beyond the entries in use, so those are zeroed.
    grown_array = (np.empty if array.dtype.names else allocate_aligned_zeros)(
        (length,), array.dtype
    )
    grown_array[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown_array


def reserve_capacity(
    state: TracerState, *, lineages: int = 0, segments: int = 0, edges: int = 0, nodes: int = 0
) -> TracerState:
    """Return `state` with capacity for the given number of additional entries in each array."""
    counters = state.counters[0]
    if (min_length := counters["lineage_count"] + lineages + VECTOR_WIDTH) > len(
        state.lineages.material
    ):
        columns = LineageArrays(*(_grow_array(column, min_length) for column in state.lineages))
        buckets = np.zeros(_BUCKETS_PER_LINEAGE * len(columns.material), np.uint32)
        state = state._replace(lineages=columns, buckets=buckets)
    return state._replace(
        segments=_grow_array(state.segments, counters["segment_count"] + segments),
        edges=_grow_array(state.edges, counters["edge_count"] + edges),
        nodes=_grow_array(state.nodes, counters["node_count"] + nodes),
    )


@inline
def copy_lineage(lineages: LineageArrays, source: int, target: int) -> None:
    """Overwrite the lineage at index `target` with the one at index `source`."""
    lineages.chromosomes[target] = lineages.chromosomes[source]
    lineages.material[target] = lineages.material[source]
    for first_units in lineages.first_units:
        first_units[target] = first_units[source]
    for last_units in lineages.last_units:
        last_units[target] = last_units[source]


@inline
def append_segment(segments: Array, first: int, stop: int, left: int, right: int, node: int) -> int:
    """Append a segment to the run `segments[first:stop]`, and return the run's new stop.

    A segment that continues the previous one with the same `node` extends it instead.
    """
    last_segment = segments[np.uint64(max(first, stop - 1))]
    if stop > first and last_segment.right == left and last_segment.node == node:
        last_segment.right = right
        return stop
    new_segment = segments[np.uint64(stop)]
    new_segment.left, new_segment.right, new_segment.node = left, right, node
    return stop + 1
