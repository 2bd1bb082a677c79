"""The tabular method: the kinship recursion in a pedigree with overlapping generations.

`parents` and `copied_homologs` are those of a `ParentTable`, so parents come first. An individual
has a matrix row only until its last child is processed, so the size of the matrix depends on the
pedigree's width and not on its depth.
"""

from typing import NamedTuple

import numpy as np

from popsim.analysis.kinship.ploidy import SINGLE
from popsim.sources.parent_table import GAMETE
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.jit import inline, kernel


class MatrixRows(NamedTuple):
    """The assignment of individuals to the rows of a `width` by `width` matrix."""

    # int64 [individual + 1]. Those who need no row have row 0, which stays zero.
    indices: Integers
    width: int


@kernel
def _allocate_rows(
    parents: Integers, last_use: Integers, row_indices: Integers, free_rows: Integers
) -> int:
    width, free_count = 1, 0
    for k in range(len(parents)):
        if last_use[k] > k:
            if free_count:
                free_count -= 1
                row_indices[k] = free_rows[free_count]
            else:
                row_indices[k] = width
                width += 1
        for slot in range(2):
            parent = parents[k, slot]
            if parent >= 0 and last_use[parent] == k and not (slot and parent == parents[k, 0]):
                free_rows[free_count] = row_indices[parent]
                free_count += 1
    return width


def assign_matrix_rows(parents: Integers, retained: Array | None = None) -> MatrixRows:
    """Give each individual a row until its last child, or until the end if it is in `retained`."""
    count = len(parents)
    # The extra element is for the index -1 of an unknown parent.
    last_use, row_indices = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    np.maximum.at(last_use, parents.ravel(), np.arange(count).repeat(2))
    if retained is not None:
        last_use[retained] = count
    return MatrixRows(
        row_indices, _allocate_rows(parents, last_use, row_indices, np.empty(count, np.int64))
    )


@inline
def get_copied_within_value(
    copied_homologs: Array, parent_weight: float, parent_within: float
) -> float:
    """A doubled haploid's copies coalesce in its parent, and a clone's where its parent's do."""
    return parent_weight if copied_homologs[0] == copied_homologs[1] else parent_within


@kernel
def propagate_forward(
    parents: Integers,
    copied_homologs: Array,
    row_indices: Integers,
    weights: Floats,
    matrix: Floats,
    within_values: Floats,
    start: int,
    stop: int,
) -> None:
    """Run the recursion for the individuals from `start` to `stop`.

    Each gets in `within_values` E[the weight of the ancestor in which its two copies coalesce]. A
    SINGLE copy is sampled twice, and so coalesces in the individual itself.
    """
    for k in range(start, stop):
        row_index = row_indices[k]
        first_parent_row = matrix[row_indices[parents[k, 0]]]
        second_parent_row = matrix[row_indices[parents[k, 1]]]
        within_values[k] = first_parent_row[row_indices[parents[k, 1]]]
        if copied_homologs[k, 0] == SINGLE:
            within_values[k] = weights[k]
        elif copied_homologs[k, 0] != GAMETE:
            within_values[k] = get_copied_within_value(
                copied_homologs[k], weights[parents[k, 0]], within_values[parents[k, 0]]
            )
        if row_index:
            row = matrix[row_index]
            for column in range(len(row)):
                row[column] = (first_parent_row[column] + second_parent_row[column]) / 2
            for column in range(len(row)):
                matrix[column, row_index] = row[column]
            row[row_index] = (weights[k] + within_values[k]) / 2


@kernel
def propagate_backward(
    parents: Integers,
    copied_homologs: Array,
    row_indices: Integers,
    matrix: Floats,
    distinct: Floats,
    coalesced: Floats,
    start: int,
    stop: int,
) -> None:
    """Move a pair's probabilities to the parents of the individuals from `stop` - 1 to `start`.

    `matrix` holds those of random copies in two individuals, and `distinct[k]` that of the two
    copies in individual k. The probability of coalescing in k is added to `coalesced[k]`.
    """
    for k in range(stop - 1, start - 1, -1):
        row_index = row_indices[k]
        first_parent_index = row_indices[parents[k, 0]]
        second_parent_index = row_indices[parents[k, 1]]
        row = matrix[row_index]
        coalesced[k] += row[row_index] / 2
        distinct_probability, row[row_index] = distinct[k] + row[row_index] / 2, 0.0
        if copied_homologs[k, 0] == SINGLE:
            coalesced[k] += distinct_probability
        elif copied_homologs[k, 0] != GAMETE:
            (coalesced if copied_homologs[k, 0] == copied_homologs[k, 1] else distinct)[
                parents[k, 0]
            ] += distinct_probability
        elif first_parent_index and second_parent_index:
            matrix[first_parent_index, second_parent_index] += distinct_probability / 2
            matrix[second_parent_index, first_parent_index] += distinct_probability / 2
        for column in range(1, len(row)):
            if row[column]:
                half = row[column] / 2
                row[column] = matrix[column, row_index] = 0.0
                for parent in (first_parent_index, second_parent_index):
                    if parent:
                        matrix[parent, column] += half
                        matrix[column, parent] += half
