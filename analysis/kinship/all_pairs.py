"""Expectations for all pairs of individuals, propagated forward through a simulated pedigree.

Entry [a, b] of a matrix is the expectation for a random copy from a and a random copy from b. On
the diagonal the two are the same copy with probability 1/2, and then T = 0. A child's row is the
mean of its parents' rows, so a generation costs O(N²). See ploidy.py for other inheritance modes
and for clones.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from popsim.analysis.kinship.ploidy import (
    CLONED,
    SINGLE,
    breed_locus_parents,
    build_sex_array,
    get_copy_counts,
)
from popsim.analysis.kinship.tiles import TILE, store_average, transpose_sums
from popsim.engine.descent import Descent
from popsim.model.coalescence import estimate_coalescence_time
from popsim.model.demography import Location
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.model.model import ParsedModel, is_paper_model
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers, allocate_aligned_zeros
from popsim.utils.jit import inline, kernel
from popsim.utils.parsing import MAX_GENERATIONS

# The matrix entries that one kernel call computes. Progress is reported between calls.
PAIRS_PER_CALL = 100_000_000


class PairValues(NamedTuple):
    """The state of the recursion: the matrices of two consecutive generations."""

    # float64 [2, width²]. Generation g's matrix is `matrices[g % 2]`, in row-major order.
    matrices: Floats
    width: int
    # Scratch arrays for tiles.py: float64 [TILE · width] and int64 [2 · TILE].
    strip: Floats
    row_offsets: Array
    # float64 [individual]: the expectation for its two copies, or 0 if it has only one.
    within_values: Floats

    def get_present_matrix(self) -> Floats:
        size = len(self.within_values)
        return self.matrices[0].reshape(self.width, -1)[:size, :size]


def build_founder_values(size: int, founder_value: float) -> PairValues:
    """Allocate for up to `size` individuals. Two distinct copies start at `founder_value`."""
    # Rows of an odd number of cache lines do not compete for the same cache sets.
    width = TILE * (-(-size // TILE) | 1)
    matrices = allocate_aligned_zeros((2, width * width), float)
    matrices[:] = founder_value
    matrices[:, :: width + 1] /= 2
    return PairValues(
        matrices,
        width,
        allocate_aligned_zeros((TILE * width,), float),
        np.zeros(2 * TILE, np.int64),
        np.full(size, founder_value),
    )


@kernel
def advance_generation(
    values: PairValues,
    generation: int,
    parents: Array,
    birth_types: Array | None,
    parent_count: int,
    increment: float,
) -> None:
    """Compute the matrix of `generation` from that of its parents, adding `increment` for the step.

    `parents` is [2 · individual + slot], and indexes a generation of `parent_count` individuals.
    """
    matrices, width, strip, row_offsets, within_values = values
    parent_matrix = matrices[1 - generation % 2]
    matrix = matrices[generation % 2]
    size = len(parents) // 2
    for tile_start in range(0, size, TILE):
        for haplotype in range(min(2 * TILE, 2 * (size - tile_start))):
            row_offsets[haplotype] = parents[2 * tile_start + haplotype] * width
        for column in range(0, parent_count, TILE):
            transpose_sums(parent_matrix, row_offsets, column, strip)
        for b in range(size):
            store_average(
                strip, parents[2 * b], parents[2 * b + 1], increment, matrix, b * width + tile_start
            )
    for a in range(size):
        parents_value = parent_matrix[parents[2 * a] * width + parents[2 * a + 1]]
        within_values[a] = increment + parents_value
        if birth_types is not None:
            # The diagonal is half the value for the parent's two copies, which a clone inherits.
            # The multiplication by a Boolean avoids a branch.
            within_values[a] = (
                increment + 2 * parents_value
                if birth_types[a] == CLONED
                else within_values[a] * (birth_types[a] != SINGLE)
            )
        matrix[a * width + a] = within_values[a] / 2


@inline
def get_row_parents(offsets: Integers, parents: Array, row: int) -> tuple[Array, int]:
    """Return each haplotype's parent in `row` of a flat block, and the size of the next row."""
    parent_count = offsets[row + 1, -1] - offsets[row + 1, 0]
    return parents[2 * offsets[row, 0] : 2 * offsets[row, -1]], parent_count


@kernel
def _prune_non_ancestors(
    offsets: Integers, parents: Array, birth_types: Array | None, new_indices: Array
) -> None:
    """Remove the individuals with no descendant in row 0, and renumber the others in place.

    `new_indices` is scratch space for the largest generation.
    """
    for row in range(len(offsets) - 2):
        row_parents, parent_count = get_row_parents(offsets, parents, row)
        grandparents, _ = get_row_parents(offsets, parents, row + 1)
        new_indices[:parent_count] = 0
        for haplotype in range(len(row_parents)):
            new_indices[row_parents[haplotype]] = 1
        kept_count = 0
        for individual in range(parent_count):
            is_ancestor = new_indices[individual]
            grandparents[2 * kept_count], grandparents[2 * kept_count + 1] = (
                grandparents[2 * individual],
                grandparents[2 * individual + 1],
            )
            if birth_types is not None:
                birth_types[offsets[row + 1, 0] + kept_count] = birth_types[
                    offsets[row + 1, 0] + individual
                ]
            new_indices[individual] = kept_count
            kept_count += is_ancestor
        for haplotype in range(len(row_parents)):
            row_parents[haplotype] = new_indices[row_parents[haplotype]]
        offsets[row + 1, -1] = offsets[row + 1, 0] + kept_count


@kernel
def _advance_block(
    values: PairValues,
    start: int,
    offsets: Integers,
    parents: Array,
    birth_types: Array | None,
    increment: float,
) -> None:
    for row in range(len(offsets) - 2, -1, -1):
        row_parents, parent_count = get_row_parents(offsets, parents, row)
        if birth_types is None:
            advance_generation(values, start + row, row_parents, None, parent_count, increment)
        else:
            advance_generation(
                values,
                start + row,
                row_parents,
                birth_types[offsets[row, 0] :],
                parent_count,
                increment,
            )


@functools.lru_cache(maxsize=32)
def get_max_size_from(model: ParsedModel, generation: int) -> int:
    """Return the maximum total size of `generation` and of all older generations."""
    size_table = build_size_table(model.history)
    return int(size_table.sizes[size_table.find_rows(generation) :].sum(axis=1).max())


def get_deme_indices(model: ParsedModel, location: Location) -> range:
    """Return the indices of the individuals at `location` within their generation."""
    size_table = build_size_table(model.history)
    deme_offset = int(size_table.get_deme_offset(*location))
    return range(
        deme_offset, deme_offset + int(size_table.get_sizes(location.generation)[location.deme])
    )


def get_generations_per_call(size: int) -> int:
    return max(8, min(2000, PAIRS_PER_CALL // size**2))


def iter_spans_oldest_first(size: int, generations: range) -> Iterator[range]:
    """Split `generations` into one range for each kernel call, and yield the oldest first."""
    length = get_generations_per_call(size)
    return (
        range(start, min(start + length, generations.stop)) for start in generations[::length][::-1]
    )


def compute_pair_values(
    descent: Descent,
    generations: int,
    is_mean: bool,
    advance: Callable[[int], object],
    youngest: int = 0,
    mode: InheritanceMode = AUTOSOME,
) -> PairValues:
    """Run the recursion from founders in generation `generations` down to generation `youngest`.

    The values are E[min(T, D)] if `is_mean`, and otherwise P(T > D). T and the founders' depth D
    count from `youngest`. `advance` reports progress in generations.
    """
    size_table = build_size_table(descent.model.history)
    size = size_table.get_max_total_size(generations)
    values = build_founder_values(size, 0.0 if is_mean else 1.0)
    new_indices = np.empty(size, np.int64)
    copy_counts = get_copy_counts(
        mode, build_sex_array(descent.model, range(generations, generations + 1))
    )
    haploid_indices = np.flatnonzero(copy_counts < 2)
    values.within_values[haploid_indices] = values.matrices[
        generations % 2, haploid_indices * (values.width + 1)
    ] = 0
    for span in iter_spans_oldest_first(size, range(youngest, generations)):
        offsets, parents, birth_types = breed_locus_parents(mode, descent, span)
        # Blocks share their offsets, and `_prune_non_ancestors` modifies them.
        offsets = offsets.copy()
        _prune_non_ancestors(offsets, parents, birth_types, new_indices)
        _advance_block(values, span.start, offsets, parents, birth_types, 1.0 if is_mean else 0.0)
        advance(len(span))
    return values._replace(
        within_values=values.within_values[: size_table.get_total_size(youngest)]
    )


def estimate_coalescence_depth(model: ParsedModel, remaining: float, since: int = 0) -> int:
    """Estimate the t at which P(T > t) falls to `remaining`, for a pair from generation `since`.

    This is only an initial guess. Callers measure the probability that actually remains.
    """
    wait_count = 1 - math.log(remaining)
    if is_paper_model(model):
        (deme,) = model.history.demes
        return math.ceil(
            ((2 - float(deme.epochs[0].selfing)) * deme.compute_size(0) + 2) * wait_count
        )
    depth = 0.0
    for _ in range(math.ceil(4 * wait_count)):
        depth += (estimate_coalescence_time(model, since + depth) + 2) / 4
    return min(MAX_GENERATIONS, math.ceil(depth))
