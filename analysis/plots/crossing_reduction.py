"""Ordering of each generation so that few parent-child edges cross.

This is the barycentre method. The rows are swept upward and then downward, and each individual
moves to the mean x of its relatives in the previous row. Edges on the sample's lineages have far
more weight than the others.
"""

import numpy as np

from popsim.sources.ancestors import label_families
from popsim.utils.arrays import Floats, Integers

_ROUNDS, _LINEAGE_WEIGHT = 4, 1000
# The number of starts is about _START_BUDGET / (individuals · rows), up to _MAX_STARTS.
_MAX_STARTS, _START_BUDGET = 30, 10_000
# The horizontal distance of a haplotype from the centre of its individual.
_HAPLOTYPE_OFFSET = 0.15


def reduce_crossings(
    x: Floats, rows: Integers, demes: Integers, parents: Integers, paths: list[Integers]
) -> Floats:
    """Permute the coordinates `x` within each row and deme. `paths` hold 2 · individual + slot."""
    child, slot = np.nonzero(parents >= 0)
    lineage_edges = build_lineage_edges(paths)
    edges = np.r_[lineage_edges, np.c_[2 * child + slot, 2 * parents[child, slot] + slot]]
    weights = np.where(np.arange(len(edges)) < len(lineage_edges), _LINEAGE_WEIGHT, 1)
    best_x, x = x, x.copy()
    for upwards in (True, False) * _ROUNDS:
        moving, fixed = edges.T[::-1] if upwards else edges.T
        for row in np.unique(rows)[:: 1 if upwards else -1]:
            # A small weight on x keeps individuals without relatives in that row in place.
            weighted_sums = (
                np.bincount(moving // 2, weights * _get_haplotype_x(x, fixed), len(x)) + 1e-3 * x
            )
            target_x = weighted_sums / (np.bincount(moving // 2, weights, len(x)) + 1e-3)
            for deme in np.unique(demes[rows == row]):
                members = np.flatnonzero((rows == row) & (demes == deme))
                x[members[np.argsort(target_x[members], kind="stable")]] = np.sort(x[members])
        best_x = min(
            best_x, x.copy(), key=lambda candidate: score_crossings(candidate, rows, lineage_edges)
        )
    return best_x


def compute_family_coordinates(x: Floats, rows: Integers, parents: Integers) -> Floats:
    """Return an x for each individual, at least 1 apart in a row, with sibs and mates close.

    The method finds only a local optimum, so it starts from `x` and from several random orders.
    """
    child, slot = np.nonzero(parents >= 0)
    edges = 2 * np.c_[child, parents[child, slot]]
    start_count = max(2, min(_MAX_STARTS, _START_BUDGET // (len(x) * (1 + int(rows.max())))))
    shuffles = np.random.default_rng(0).uniform(
        0, np.bincount(rows).max(), (start_count - 1, len(x))
    )
    # Unrelated families start far enough apart that they do not interleave.
    family_offsets = 4 * len(x) * label_families(parents)
    candidates = (
        _close_gaps(_run_sweeps(start + family_offsets, rows, *edges.T // 2))
        for start in (x, *shuffles)
    )
    return min(candidates, key=lambda candidate: score_crossings(candidate, rows, edges))


def _close_gaps(x: Floats) -> Floats:
    """Shrink every gap between distinct values of `x` to at most 1."""
    distinct_x, inverse = np.unique(x, return_inverse=True)
    return np.r_[0, np.diff(distinct_x).clip(max=1).cumsum()][inverse]


def _run_sweeps(x: Floats, rows: Integers, child: Integers, parent: Integers) -> Floats:
    """Run the sweeps from `x`, keeping the individuals of a row at least 1 apart."""
    from scipy.optimize import isotonic_regression

    def compute_group_means(values: Floats, groups: Integers, default: Floats) -> Floats:
        counts = np.bincount(groups, minlength=len(x))
        return np.where(counts, np.bincount(groups, values, len(x)) / counts.clip(1), default)

    for upwards in (False, True) * 2 * _ROUNDS:
        for row in np.unique(rows)[:: 1 if upwards else -1]:
            children_mean = compute_group_means(x[child], parent, x)
            parents_mean = compute_group_means(x[parent], child, children_mean)
            target_x = (
                compute_group_means(x[child], parent, parents_mean) if upwards else parents_mean
            )
            members = np.flatnonzero(rows == row)
            members, offsets = (
                members[np.lexsort((children_mean[members], target_x[members]))],
                np.arange(len(members)),
            )
            x[members] = isotonic_regression(target_x[members] - offsets).x + offsets
    return x


def build_lineage_edges(paths: list[Integers]) -> Integers:
    """Return the distinct edges of `paths`, as [edge, (child's haplotype, parent's haplotype)]."""
    return np.unique(np.concatenate([np.c_[path[:-1], path[1:]] for path in paths]), axis=0)


def score_crossings(x: Floats, rows: Integers, edges: Integers) -> tuple[int, float]:
    """Return the number of crossings among `edges`, and their total horizontal length."""
    (child_x, parent_x), row = _get_haplotype_x(x, edges).T, rows[edges[:, 0] // 2]
    is_crossing = (
        (child_x[:, None] < child_x) & (parent_x[:, None] > parent_x) & (row[:, None] == row)
    )
    return int(is_crossing.sum()), float(abs(parent_x - child_x).sum())


def _get_haplotype_x(x: Floats, haplotypes: Integers) -> Floats:
    return x[haplotypes // 2] + _HAPLOTYPE_OFFSET * (2 * (haplotypes % 2) - 1)
