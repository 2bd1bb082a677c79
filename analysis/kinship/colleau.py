"""Kinship by Colleau's (2002) indirect method, with a weight on each common ancestor.

The kinship matrix is T·D·Tᵀ, where T[k, a] is the probability that a lineage from k reaches a,
and the diagonal D is what each individual adds beyond its parents. So one column takes a pass up
and a pass down. As Sargolzaei, Iwaisaki and Colleau (2005) showed, a sire's column gives the
inbreeding of all his offspring, and the passes need only his own ancestors and his mates'. Here
`LANES` sires share their passes, as they share most of those ancestors.
"""

from typing import NamedTuple

import numpy as np

from popsim.analysis.kinship.ploidy import SINGLE
from popsim.analysis.kinship.tabular import get_copied_within_value
from popsim.sources.parent_table import GAMETE
from popsim.utils.arrays import Array, Floats, Integers, allocate_aligned_zeros
from popsim.utils.jit import inline, kernel

LANES = 16


class ColleauWorkspace(NamedTuple):
    """A `ParentTable` with two weights for each row, and the arrays of the two passes."""

    # int32 [row, slot] and int8 [row, slot], as in the `ParentTable`.
    parents: Array
    copied_homologs: Array
    # float64 [row, 2]
    weights: Floats
    # float64 [row, weight]: E[the weight of the ancestor in which the row's two copies coalesce].
    within_values: Floats
    # float64 [row, weight]: D, the variance of Mendelian sampling.
    mendelian: Floats
    # int32 [entry]: the rows that the current passes visit, parents first. Entry 0 stands for an
    # unknown parent.
    visited_rows: Array
    # int32 [row]: the entry of each visited row, and 0 for the others.
    entries: Array
    # int32 [entry, slot]: the entries of each entry's parents.
    parent_entries: Array
    # float64 [entry, weight · LANES + lane]
    columns: Floats


def build_workspace(parents: Integers, copied_homologs: Array, weights: Floats) -> ColleauWorkspace:
    entry_count = len(parents) + 1
    visited_rows, entries = np.zeros((2, entry_count), np.int32)
    within_values, mendelian = np.zeros((2, *weights.shape))
    parent_entries = np.zeros((entry_count, 2), np.int32)
    columns = allocate_aligned_zeros((entry_count, 2 * LANES), float)
    return ColleauWorkspace(
        parents.astype(np.int32),
        copied_homologs,
        weights,
        within_values,
        mendelian,
        visited_rows,
        entries,
        parent_entries,
        columns,
    )


def fill_columns(
    workspace: ColleauWorkspace, sires: Integers, mates: Integers
) -> tuple[Floats, Integers, int]:
    """Compute the kinship column of each of up to `LANES` sires.

    Return the columns as [entry, weight, lane], the entries of `mates`, and the number of rows
    visited. The next call overwrites the columns.
    """
    sire_entry_count = _append_ancestors(workspace, sires, 0)
    length = _append_ancestors(workspace, mates, sire_entry_count)
    workspace.visited_rows[1 : sire_entry_count + 1].sort()
    workspace.visited_rows[sire_entry_count + 1 : length + 1].sort()
    _run_passes(workspace, sires, sire_entry_count, length)
    entries = workspace.entries[mates]
    workspace.entries[workspace.visited_rows[: length + 1]] = 0
    return workspace.columns.reshape(-1, 2, LANES), entries, length


@inline
def _append_if_new(workspace: ColleauWorkspace, row: int, length: int) -> int:
    if row < 0 or workspace.entries[row]:
        return length
    workspace.visited_rows[length + 1], workspace.entries[row] = row, 1
    return length + 1


@kernel
def _append_ancestors(workspace: ColleauWorkspace, rows: Integers, length: int) -> int:
    """Append `rows` and their ancestors to the first `length` entries, and return the new length.

    The search is breadth first, so that the processor can fetch several parents at once.
    """
    searched_count = length
    for row in rows:
        length = _append_if_new(workspace, row, length)
    while searched_count < length:
        searched_count += 1
        for slot in range(2):
            length = _append_if_new(
                workspace, workspace.parents[workspace.visited_rows[searched_count], slot], length
            )
    return length


@kernel
def _run_passes(
    workspace: ColleauWorkspace, sires: Integers, sire_entry_count: int, length: int
) -> None:
    """Run both passes. The first `sire_entry_count` entries are the sires and their ancestors."""
    columns, parent_entries = workspace.columns, workspace.parent_entries
    for entry in range(1, length + 1):
        k = workspace.visited_rows[entry]
        workspace.entries[k] = entry
        for slot in range(2):
            parent_entries[entry, slot] = workspace.entries[workspace.parents[k, slot]]
    for entry in range(sire_entry_count + 1):
        for column in range(2 * LANES):
            columns[entry, column] = 0.0
    for lane in range(len(sires)):
        columns[workspace.entries[sires[lane]], lane] = 1.0
    for entry in range(sire_entry_count, 0, -1):
        row, k = columns[entry], workspace.visited_rows[entry]
        for parent in parent_entries[entry]:
            if parent:
                for lane in range(LANES):
                    columns[parent, lane] += row[lane] / 2
        first_weight, second_weight = workspace.mendelian[k, 0], workspace.mendelian[k, 1]
        for lane in range(LANES):
            row[LANES + lane], row[lane] = row[lane] * second_weight, row[lane] * first_weight
    for entry in range(1, length + 1):
        row = columns[entry]
        first_parent = columns[parent_entries[entry, 0]]
        second_parent = columns[parent_entries[entry, 1]]
        if entry <= sire_entry_count:
            for column in range(len(row)):
                row[column] += (first_parent[column] + second_parent[column]) / 2
        else:
            for column in range(len(row)):
                row[column] = (first_parent[column] + second_parent[column]) / 2


@kernel
def compute_mendelian_variances(workspace: ColleauWorkspace, rows: Integers) -> None:
    """Set D for `rows`, whose parents' values must be final.

    This also sets `within_values` for the rows that are not formed from two gametes.
    """
    parents, copied_homologs, weights, within_values, mendelian = workspace[:5]
    for k in rows:
        for weight_index in range(2):
            if copied_homologs[k, 0] == GAMETE:
                variance = weights[k, weight_index] / 2
                for parent in parents[k]:
                    if parent >= 0:
                        variance -= (
                            weights[parent, weight_index] + within_values[parent, weight_index]
                        ) / 8
            elif copied_homologs[k, 0] == SINGLE:
                donor, variance = parents[k, 0], weights[k, weight_index]
                within_values[k, weight_index] = variance
                if donor >= 0:
                    variance -= (
                        weights[donor, weight_index] + within_values[donor, weight_index]
                    ) / 2
            else:
                weight = weights[parents[k, 0], weight_index]
                parent_within = within_values[parents[k, 0], weight_index]
                within_values[k, weight_index] = get_copied_within_value(
                    copied_homologs[k], weight, parent_within
                )
                variance = (
                    weights[k, weight_index]
                    - weight
                    + within_values[k, weight_index]
                    - parent_within
                ) / 2
            mendelian[k, weight_index] = variance
