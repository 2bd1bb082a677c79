"""Topological orders and generations in a pedigree, computed without recursion.

`parents` is int64 [individual, 2] throughout, with -1 for an unknown parent. An `order` lists each
individual before its parents, as `sort_children_first` gives it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from popsim.model.pedigrees.records import BreedingRecords, count_meioses, fill_with_own_index
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.jit import kernel


@kernel
def _sort_topologically(
    parents: Integers, child_counts: Integers, order: Integers, length: int
) -> int:
    """Extend `order` from its `length` childless entries (Kahn), and return the new length."""
    index = 0
    while index < length:
        for parent in parents[order[index]]:
            if parent >= 0:
                child_counts[parent] -= 1
                if not child_counts[parent]:
                    order[length] = parent
                    length += 1
        index += 1
    return length


def sort_children_first(parents: Integers) -> Integers:
    """Return the rows, each after all its children. Cycles and their ancestors are omitted."""
    rows = np.arange(len(parents))
    if all((column < rows).all() for column in parents.T):
        return rows[::-1].copy()
    child_counts = np.bincount(parents[parents >= 0], minlength=len(parents))
    order = np.argsort(child_counts > 0, kind="stable")
    childless_count = int(np.sum(child_counts == 0))
    return order[: _sort_topologically(parents, child_counts, order, childless_count)]


def _build_adjacency(parents: Integers) -> Any:
    """Return a sparse matrix with an entry at each [child, parent]."""
    from scipy.sparse import coo_array

    children, slots = np.nonzero(parents >= 0)
    edges = (children.astype(np.int32), parents[children, slots].astype(np.int32))
    return coo_array((np.ones(len(children), bool), edges), shape=(len(parents),) * 2)


def find_cycles(parents: Integers) -> Iterator[list[int]]:
    """Yield one cycle from each strongly connected component that has any."""
    from scipy.sparse import csgraph

    components = csgraph.connected_components(_build_adjacency(parents), connection="strong")[1]
    children, slots = np.nonzero((parents >= 0) & (components[parents] == components[:, None]))
    successors = np.zeros(len(parents), np.int64)
    successors[parents[children, slots]] = children
    for row in np.sort(children[np.unique(components[children], return_index=True)[1]]).tolist():
        path_indices: dict[int, int] = {}
        while row not in path_indices:
            path_indices[row], row = len(path_indices), int(successors[row])
        yield list(path_indices)[path_indices[row] :]


@kernel
def _fill_depths(parents: Integers, order: Integers, gaps: Array, depths: Integers) -> None:
    for row in order[::-1]:
        for parent in (parents[row, 0], parents[row, 1]):
            if parent >= 0:
                depths[row] = max(depths[row], depths[parent] + gaps[row])


def compute_depths(parents: Integers) -> Integers:
    """Return the longest path from a founder to each row. Parents must precede their children."""
    depths, order = np.zeros(len(parents), np.int64), np.arange(len(parents))[::-1].copy()
    _fill_depths(parents, order, np.ones(len(depths), np.int8), depths)
    return depths


@kernel
def _fill_parent_times(
    parents: Integers, order: Integers, gaps: Array, leaf_times: Integers, times: Floats
) -> None:
    for row in order:
        # Only the childless are still at 0.
        times[row] = times[row] or leaf_times[row]
        for parent in (parents[row, 0], parents[row, 1]):
            if parent >= 0:
                times[parent] = max(times[parent], times[row] + gaps[row])


def derive_times(parents: Integers, order: Integers, gaps: Array) -> Floats:
    """Return times from the parents alone. `gaps` has the generations up to each row's parents.

    A childless individual is as far down as its longest path from a founder, and any other is one
    gap above its oldest child. So a founder who married in has about the time of the spouse.
    """
    depths = np.zeros(len(parents), np.int64)
    _fill_depths(parents, order, gaps, depths)
    times = np.zeros(len(parents))
    _fill_parent_times(parents, order, gaps, np.subtract(depths.max(), depths, out=depths), times)
    return times


def derive_generations(
    parents: Integers, order: Integers, records: BreedingRecords | None
) -> Floats:
    """Return `derive_times` with a generation for each recorded selfing, and one time for twins."""
    if records is None:
        return derive_times(parents, order, np.ones(len(parents), np.int8))
    # The first of a set of twins represents them all.
    representatives = fill_with_own_index(records.twin)
    is_later_twin = representatives != np.arange(len(representatives))
    merged = np.where((parents < 0) | is_later_twin[:, None], -1, representatives[parents])
    gaps = count_meioses(parents, records).astype(np.int8)
    times = derive_times(merged, sort_children_first(merged), gaps)[representatives]
    return times - times.min()


@kernel
def _fill_times(
    parents: Integers,
    order: Integers,
    times: Floats,
    min_times: Floats,
    heights: Floats,
    present: float,
) -> None:
    """`min_times` gets the oldest known time of a descendant, and `heights` the generations."""
    for row in order:
        is_missing = np.isnan(times[row])
        for parent in parents[row]:
            if parent >= 0:
                child_time = min_times[row] if is_missing else times[row]
                min_times[parent] = max(min_times[parent], child_time)
                if is_missing:
                    heights[parent] = max(heights[parent], heights[row] + 1)
    for row in order[::-1]:
        if np.isnan(times[row]):
            max_time = np.inf
            for parent in parents[row]:
                if parent >= 0:
                    max_time = min(max_time, times[parent])
            if min_times[row] > -np.inf:
                spacing = min(1, (max_time - min_times[row]) / (heights[row] + 1))
                times[row] = min_times[row] + heights[row] * spacing
            else:
                times[row] = max_time - 1 if max_time < np.inf else present + heights[row] - 1


def fill_missing_times(parents: Integers, order: Integers, times: Floats) -> Floats:
    """Return `times` with each NaN replaced.

    The time is one unit per generation above the oldest descendant whose time is known, or less if
    a parent is too young for that. Without such a descendant, it is one below the younger parent.
    """
    filled, known = times.copy(), times[~np.isnan(times)]
    if len(known) < len(times):
        min_times, heights = np.full(len(times), -np.inf), np.ones(len(times))
        _fill_times(parents, order, filled, min_times, heights, known.min() if len(known) else 0.0)
    return filled


def sort_by_family(parents: Integers, times: Floats) -> Integers:
    """Return the rows with parents first, family by family, each founder just before a child.

    That minimizes, roughly, the number of individuals who have a child in a later row.
    """
    from scipy.sparse import csgraph

    count, adjacency = len(parents), _build_adjacency(parents)
    children, known_parents = adjacency.coords
    families = csgraph.connected_components(adjacency, directed=False)[1]
    ranks = np.empty(count)
    ranks[np.lexsort((-times, families))] = np.arange(count)
    first_child_ranks = np.full(count, np.inf)
    np.minimum.at(first_child_ranks, known_parents, ranks[children])
    is_deferred = (parents < 0).all(axis=1) & np.isfinite(first_child_ranks)
    return np.argsort(np.where(is_deferred, first_child_ranks - 0.5, ranks), kind="stable")
