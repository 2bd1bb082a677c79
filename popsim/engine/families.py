"""Big families: whether a deme has one in a generation, and which children belong to it.

The family is the first ⌊ψn⌋ children in a random permutation of the deme. The permutation is a
Feistel network on a square grid that covers the deme, repeated until the result lies within the
deme (cycle walking). A child's rank can therefore be computed without the others. The rounds form a
long dependency chain, so many children go through each round together.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from popsim.engine.binary_search import find_floor_index
from popsim.engine.births import DEME_SHIFT, MEMBER_MASK
from popsim.engine.rng import ONE, TWO, ZERO, get_random_word, is_below_threshold
from popsim.engine.rules import CERTAIN_THRESHOLD, BigFamilyRule
from popsim.engine.simd import (
    allocate_lane_words,
    for_each_lane,
    list_flagged_lanes,
    pad_to_vector_width,
)
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import inline, kernel

# Member indices that no child has, at which a deme draws the family's parents, whether the family
# occurs, and the key of the permutation.
FAMILY_MEMBER_INDEX, _OCCURRENCE_INDEX, _PERMUTATION_INDEX = (
    np.uint64(2**DEME_SHIFT - distance) for distance in (1, 2, 3)
)
_MIN_GRID_WIDTH, _PRECISION_BITS = np.uint64(8), 60


class GenerationFamilies(NamedTuple):
    """The `BigFamilyRule` as it applies to one generation.

    Attributes:
        sizes: uint64 [deme], the number of children.
        fraction: ψ, as a numerator and a denominator.
        threshold: The probability that a deme has a big family in this generation.
    """

    sizes: Array
    fraction: tuple[Word, Word]
    threshold: Word


class _PermutationLanes(NamedTuple):
    """The state of the Feistel network for one child in each lane. Every array is uint64 [lane]."""

    keys: Array
    grid_widths: Array
    round_counts: Array
    rows: Array
    columns: Array


@inline
def get_generation_families(
    rule: BigFamilyRule | None, sizes: Array, generation: int
) -> GenerationFamilies | None:
    if rule is None:
        return None
    is_explicit = rule.generations[find_floor_index(rule.generations, generation)] == generation
    return GenerationFamilies(
        sizes, rule.fraction, CERTAIN_THRESHOLD if is_explicit else rule.threshold
    )


@inline
def has_big_family(threshold: Word, generation_key: Word, deme: Word) -> Word:
    """Return whether `deme` has a big family in the generation of `generation_key`.

    Deme 0 uses the key itself, which is a random word. That saves a draw for every lineage.
    """
    random_word = (
        get_random_word(generation_key, deme << DEME_SHIFT | _OCCURRENCE_INDEX)
        if deme
        else generation_key
    )
    return is_below_threshold(random_word, threshold)


@inline
def _list_big_family_lanes(
    threshold: Word, deme_mask: Word, count: int, keys: Array, chromosomes: Array, lanes: Array
) -> int:
    """Write to `lanes` the lanes whose deme has a big family, and return their count."""
    flags = allocate_lane_words().view(np.uint8)
    for index in range(count):
        flags[index] = has_big_family(
            threshold, keys[index], chromosomes[index] >> DEME_SHIFT + 1 & deme_mask
        )
    return list_flagged_lanes(flags, count, lanes)


@inline
def _start_permutation(
    index: int,
    permutations: _PermutationLanes,
    sizes: Array,
    deme_mask: Word,
    keys: Array,
    lanes: Array,
    ranks: Array,
) -> None:
    """Choose a lane's grid, key and number of rounds.

    Two members stay correlated through a round with probability 1/grid_width, and the rounds reduce
    that to 2⁻⁶⁰. Vectors divide only as floats, which is exact for numbers this small.
    """
    deme = ranks[index] >> DEME_SHIFT & deme_mask
    member = ranks[index] & MEMBER_MASK
    grid_width = max(_MIN_GRID_WIDTH, np.uint64(np.ceil(np.sqrt(np.float64(sizes[deme])))))
    row = np.uint64(member / grid_width)
    permutations.keys[index] = get_random_word(
        keys[lanes[index]], deme << DEME_SHIFT | _PERMUTATION_INDEX
    )
    permutations.round_counts[index] = TWO + np.uint64(
        np.ceil(_PRECISION_BITS / (63 - leading_zeros(grid_width)))
    )
    permutations.grid_widths[index] = grid_width
    permutations.rows[index] = row
    permutations.columns[index] = member - row * grid_width


@inline
def _apply_feistel_round(
    index: int, permutations: _PermutationLanes, deme_mask: Word, round_index: Word
) -> None:
    """Apply one round. A slightly non-uniform shift only slows the mixing, so 32 bits suffice."""
    grid_width = permutations.grid_widths[index] & MEMBER_MASK
    row = permutations.rows[index]
    column = permutations.columns[index]
    shifted_row = row + (
        (get_random_word(permutations.keys[index] + (column << 32), round_index) >> 32) * grid_width
        >> 32
    )
    if not deme_mask or round_index < permutations.round_counts[index]:
        # In unsigned arithmetic, the minimum is the remainder modulo grid_width.
        row = column
        column = min(shifted_row, shifted_row - grid_width)
    permutations.rows[index], permutations.columns[index] = row, column


@inline
def _permute_ranks(
    sizes: Array, deme_mask: Word, count: int, keys: Array, lanes: Array, ranks: Array
) -> None:
    """Permute each of `ranks`, which have the form of individual IDs, within its deme's grid."""
    permutations = _PermutationLanes(
        allocate_lane_words(),
        allocate_lane_words(),
        allocate_lane_words(),
        allocate_lane_words(),
        allocate_lane_words(),
    )
    padded_count = pad_to_vector_width(count)
    max_rounds = ZERO
    # The last vector is padded with copies of the first lane.
    for index in range(count, padded_count):
        lanes[index], ranks[index] = lanes[0], ranks[0]
    for_each_lane(
        _start_permutation, padded_count, (permutations, sizes, deme_mask, keys, lanes, ranks)
    )
    for index in range(padded_count):
        max_rounds = max(max_rounds, permutations.round_counts[index])
    for round_index in range(max_rounds):
        for_each_lane(
            _apply_feistel_round, padded_count, (permutations, deme_mask, np.uint64(round_index))
        )
    for index in range(padded_count):
        rank = (
            permutations.rows[index] * permutations.grid_widths[index] + permutations.columns[index]
        )
        ranks[index] = ranks[index] & ~MEMBER_MASK | rank


@inline
def _list_members(
    families: GenerationFamilies,
    deme_mask: Word,
    count: int,
    keys: Array,
    chromosomes: Array,
    member_lanes: Array,
) -> int:
    lanes = allocate_lane_words()
    ranks = allocate_lane_words()
    numerator, denominator = families.fraction
    member_count = 0
    pending_count = _list_big_family_lanes(
        families.threshold, deme_mask, count, keys, chromosomes, lanes
    )
    for index in range(pending_count):
        ranks[index] = chromosomes[lanes[index]] >> 1
    while pending_count:
        _permute_ranks(families.sizes, deme_mask, pending_count, keys, lanes, ranks)
        permuted_count = pending_count
        pending_count = 0
        for index in range(permuted_count):
            rank = ranks[index] & MEMBER_MASK
            size = families.sizes[ranks[index] >> DEME_SHIFT & deme_mask]
            # A lane is appended to both lists, and kept in at most one. That avoids an
            # unpredictable branch.
            member_lanes[member_count], lanes[pending_count], ranks[pending_count] = (
                lanes[index],
                lanes[index],
                ranks[index],
            )
            member_count += (rank + ONE) * denominator <= size * numerator
            pending_count += rank >= size
    return member_count


@kernel
def list_family_members(
    families: GenerationFamilies, count: int, keys: Array, chromosomes: Array, lanes: Array
) -> int:
    """Write to `lanes` the lanes whose individual is in a big family, and return their count.

    `chromosomes` has up to LANE_COUNT chromosome IDs of one generation, and `keys` their generation
    keys. For a single deme the deme mask is the constant 0, which compiles to a loop without
    lookups.
    """
    if len(families.sizes) == 1:
        return _list_members(families, ZERO, count, keys, chromosomes, lanes)
    return _list_members(families, MEMBER_MASK, count, keys, chromosomes, lanes)
