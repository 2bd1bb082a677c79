"""The parents of a child: their source deme, and their member indices in it.

Nearly every child has parents in its own deme, which vectorized loops draw by rule 1. Those loops
mark the migrants, and `draw_source_and_parents` then handles them one by one. The parents of a big
family are those of a virtual child of the deme, FAMILY_MEMBER_INDEX, which is never selfed.
"""

from typing import Any, NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.engine.births import DEME_SHIFT, MEMBER_MASK, MatingParameters, draw_parents
from popsim.engine.families import (
    FAMILY_MEMBER_INDEX,
    GenerationFamilies,
    get_generation_families,
    has_big_family,
    list_family_members,
)
from popsim.engine.rng import ONE, ZERO, get_random_word, get_second_word, is_below_threshold
from popsim.engine.rules import (
    CERTAIN_THRESHOLD,
    SELFING,
    Matings,
    StructuredMatings,
    UniformMatings,
)
from popsim.engine.simd import LANE_COUNT, allocate_lane_words, for_each_lane, store_pair
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import Function, by_type, inline, kernel

_MIGRANT_MARK = np.uint64(2**64 - 1)
_SCAN_WIDTH = 64
# The parent index that is returned if no candidate has a positive fitness.
NO_PARENT = -1


class GenerationMatings(NamedTuple):
    """One generation's rows of `StructuredMatings`, which documents the fields.

    `pool_sizes` is the row of the parents' generation.
    """

    system: int
    sole_deme: int
    pool_sizes: Array
    resident_thresholds: Array
    selfing_thresholds: Array
    source_offsets: Array
    sources: Array
    families: GenerationFamilies | None


@by_type
def get_generation_matings(
    matings: UniformMatings, generation: int
) -> MatingParameters | GenerationMatings:
    """Return the mating parameters for the children of `generation`."""
    return MatingParameters(
        SELFING,
        ZERO,
        matings.size,
        matings.size - ONE,
        matings.selfing_threshold,
        CERTAIN_THRESHOLD,
    )


@get_generation_matings.register
def _get_structured_generation(matings: StructuredMatings, generation: int) -> GenerationMatings:
    phase = find_floor_index(matings.phase_starts, generation)
    row = find_floor_index(matings.size_starts, generation)
    parent_sizes_differ = (
        row + 1 < len(matings.size_starts) and matings.size_starts[row + 1] == generation + 1
    )
    return GenerationMatings(
        matings.system,
        int(matings.sole_demes[phase]),
        matings.pool_sizes[row + parent_sizes_differ],
        matings.resident_thresholds[phase],
        matings.selfing_thresholds[phase],
        matings.source_offsets[phase],
        matings.sources,
        get_generation_families(matings.families, matings.sizes[row], generation),
    )


@by_type
def get_mating_parameters(matings: MatingParameters, deme: Word) -> MatingParameters:
    """Return the parameters of `deme`, given the result of `get_generation_matings`."""
    return matings


@get_mating_parameters.register
def _get_deme_parameters(matings: GenerationMatings, deme: Word) -> MatingParameters:
    first_pool_size = matings.pool_sizes[deme] >> DEME_SHIFT
    second_pool_size = matings.pool_sizes[deme] & MEMBER_MASK
    return MatingParameters(
        matings.system,
        deme,
        first_pool_size,
        second_pool_size,
        matings.selfing_thresholds[deme],
        matings.resident_thresholds[deme],
    )


@inline
def _disable_family_selfing(mating: MatingParameters, child: Word) -> MatingParameters:
    system, deme, first_pool_size, second_pool_size, selfing_threshold, resident_threshold = mating
    selfing_threshold = ZERO if child & MEMBER_MASK == FAMILY_MEMBER_INDEX else selfing_threshold
    return MatingParameters(
        system, deme, first_pool_size, second_pool_size, selfing_threshold, resident_threshold
    )


@kernel
def draw_source_and_parents(
    matings: GenerationMatings, generation_key: Word, child: Word
) -> tuple[Word, Word, Word]:
    """Return the source deme of `child`, and the member indices of its two parents there."""
    deme = child >> DEME_SHIFT
    word = get_random_word(generation_key, child)
    row = matings.source_offsets[deme]
    while not is_below_threshold(get_second_word(word), matings.sources[row, 0]):
        row += 1
    selfing_threshold, source = matings.sources[row, 1], matings.sources[row, 2]
    pool_sizes = matings.pool_sizes[source]
    mating = MatingParameters(
        matings.system,
        source,
        pool_sizes >> DEME_SHIFT,
        pool_sizes & MEMBER_MASK,
        selfing_threshold,
        CERTAIN_THRESHOLD,
    )
    first, second = draw_parents(_disable_family_selfing(mating, child), word)
    return source, first, second


@inline
def _find_next_migrant(parents: Array, start: int, stop: int) -> int:
    """Return the first index from `start` at which `parents` has all bits set, or else `stop`."""
    mark = parents.dtype.type(_MIGRANT_MARK)
    while start < stop and parents[start] != mark:
        start += 1
        while start % _SCAN_WIDTH == 0 and start + _SCAN_WIDTH <= stop:
            window = parents[start:]
            has_mark = False
            for index in range(_SCAN_WIDTH):
                has_mark |= window[index] == mark
            if has_mark:
                break
            start += _SCAN_WIDTH
    return start


@inline
def _draw_member_parents(
    member: int, mating: MatingParameters, generation_key: Word, offset: Word, deme_parents: Array
) -> None:
    word = get_random_word(generation_key, (mating.deme << DEME_SHIFT) + np.uint64(member))
    first, second = draw_parents(mating, word)
    if not is_below_threshold(get_second_word(word), mating.resident_threshold):
        first = _MIGRANT_MARK - offset
    store_pair(deme_parents, member, first + offset, second + offset)


@inline
def _keep_neutral_parents(child: Word, first: int, second: int) -> tuple[int, int]:
    return first, second


@inline
def _assign_parents_if_family(
    families: GenerationFamilies | None,
    matings: GenerationMatings,
    generation_key: Word,
    deme: Word,
    parent_offsets: Array,
    deme_parents: Array,
    select_parents: Function,
    arguments: Any,
) -> bool:
    if families is None or not has_big_family(families.threshold, generation_key, deme):
        return True
    child = deme << DEME_SHIFT | FAMILY_MEMBER_INDEX
    source, first_member, second_member = draw_source_and_parents(matings, generation_key, child)
    offset = parent_offsets[source] - parent_offsets[0]
    first, second = select_parents(
        child, offset + np.int64(first_member), offset + np.int64(second_member), *arguments
    )
    keys, chromosomes, lanes = allocate_lane_words(), allocate_lane_words(), allocate_lane_words()
    for start in range(0, len(deme_parents) // 2, LANE_COUNT):
        for lane in range(LANE_COUNT):
            keys[lane] = generation_key
            chromosomes[lane] = (deme << DEME_SHIFT | np.uint64(start + lane)) << 1
        count = min(LANE_COUNT, len(deme_parents) // 2 - start)
        for index in range(list_family_members(families, count, keys, chromosomes, lanes)):
            if first == NO_PARENT:
                return False
            store_pair(
                deme_parents, start + np.int64(lanes[index]), np.uint64(first), np.uint64(second)
            )
    return True


@by_type
def assign_family_parents(
    matings: GenerationMatings,
    generation_key: Word,
    deme: Word,
    parent_offsets: Array,
    deme_parents: Array,
    select_parents: Function,
    arguments: Any,
) -> bool:
    """If `deme` has a big family, write its one pair of parents for all its members.

    The pair is `select_parents(child, first, second, *arguments)`, where `first` and `second` are
    the neutral parents. Return False if that gives NO_PARENT.
    """
    return _assign_parents_if_family(
        matings.families,
        matings,
        generation_key,
        deme,
        parent_offsets,
        deme_parents,
        select_parents,
        arguments,
    )


@assign_family_parents.register
def _assign_no_family(
    matings: MatingParameters,
    generation_key: Word,
    deme: Word,
    parent_offsets: Array,
    deme_parents: Array,
    select_parents: Function,
    arguments: Any,
) -> bool:
    return True


@by_type
def _fix_migrants_and_family(
    matings: MatingParameters,
    generation_key: Word,
    mating: MatingParameters,
    parent_offsets: Array,
    deme_parents: Array,
) -> None:
    """Overwrite the parents of migrants and of a big family. `UniformMatings` has neither."""
    return


@_fix_migrants_and_family.register
def _fix_structured_migrants_and_family(
    matings: GenerationMatings,
    generation_key: Word,
    mating: MatingParameters,
    parent_offsets: Array,
    deme_parents: Array,
) -> None:
    index = (
        _find_next_migrant(deme_parents, 0, len(deme_parents))
        if mating.resident_threshold < CERTAIN_THRESHOLD
        else len(deme_parents)
    )
    while index < len(deme_parents):
        member = index // 2
        source, first, second = draw_source_and_parents(
            matings, generation_key, mating.deme << DEME_SHIFT | np.uint64(member)
        )
        offset = np.uint64(parent_offsets[source] - parent_offsets[0])
        store_pair(deme_parents, member, first + offset, second + offset)
        index = _find_next_migrant(deme_parents, 2 * member + 2, len(deme_parents))
    assign_family_parents(
        matings,
        generation_key,
        mating.deme,
        parent_offsets,
        deme_parents,
        _keep_neutral_parents,
        (),
    )


@kernel
def draw_block_parents(
    matings: Matings, pedigree_key: Word, start: int, offsets: Array, parents: Array
) -> None:
    """Write the neutral `parents` of a flat block, as indices within their generation."""
    for row in range(len(offsets) - 1):
        generation_key = get_random_word(pedigree_key, np.uint64(start + row))
        generation_matings = get_generation_matings(matings, start + row)
        deme_offsets = offsets[row]
        parent_offsets = offsets[row + 1]
        for deme in range(len(deme_offsets) - 1):
            mating = get_mating_parameters(generation_matings, np.uint64(deme))
            offset = np.uint64(parent_offsets[mating.deme] - parent_offsets[0])
            deme_parents = parents[2 * deme_offsets[deme] : 2 * deme_offsets[deme + 1]]
            for_each_lane(
                _draw_member_parents,
                len(deme_parents) // 2,
                (mating, generation_key, offset, deme_parents),
            )
            _fix_migrants_and_family(
                generation_matings, generation_key, mating, parent_offsets, deme_parents
            )


@inline
def _find_lane_parent(
    lane: int,
    matings: MatingParameters | GenerationMatings,
    has_families: bool,
    has_words: bool,
    keys: Array,
    chromosomes: Array,
    parents: Array,
) -> None:
    chromosome = chromosomes[lane]
    mating = get_mating_parameters(matings, chromosome >> DEME_SHIFT + 1)
    if has_families:
        mating = _disable_family_selfing(mating, chromosome >> 1)
    word = parents[lane] if has_words else get_random_word(keys[lane], chromosome >> 1)
    first, second = draw_parents(mating, word)
    parent = mating.deme << DEME_SHIFT | (second if chromosome & ONE else first)
    parents[lane] = (
        parent
        if is_below_threshold(get_second_word(word), mating.resident_threshold)
        else _MIGRANT_MARK
    )


@inline
def _find_parents_in_demes(
    matings: GenerationMatings,
    has_families: bool,
    has_words: bool,
    count: int,
    keys: Array,
    chromosomes: Array,
    parents: Array,
) -> None:
    if matings.sole_deme < 0:
        for_each_lane(
            _find_lane_parent, count, (matings, has_families, has_words, keys, chromosomes, parents)
        )
    else:
        mating = get_mating_parameters(matings, np.uint64(matings.sole_deme))
        for_each_lane(
            _find_lane_parent, count, (mating, has_families, has_words, keys, chromosomes, parents)
        )
        if mating.resident_threshold == CERTAIN_THRESHOLD:
            return
    lane = _find_next_migrant(parents, 0, count)
    while lane < count:
        source, first, second = draw_source_and_parents(matings, keys[lane], chromosomes[lane] >> 1)
        parents[lane] = source << DEME_SHIFT | (second if chromosomes[lane] & ONE else first)
        lane = _find_next_migrant(parents, lane + 1, count)


@kernel
def _find_parents_with_family(
    matings: GenerationMatings,
    member_lanes: Array,
    count: int,
    keys: Array,
    chromosomes: Array,
    parents: Array,
) -> None:
    effective_chromosomes = allocate_lane_words()
    for lane in range(count):
        effective_chromosomes[lane] = chromosomes[lane]
    for lane in member_lanes:
        effective_chromosomes[lane] |= FAMILY_MEMBER_INDEX << 1
    _find_parents_in_demes(matings, True, False, count, keys, effective_chromosomes, parents)


@by_type
def find_parents(
    matings: MatingParameters,
    has_words: bool,
    count: int,
    keys: Array,
    chromosomes: Array,
    parents: Array,
) -> None:
    """Write to `parents` the individual ID of the parent of each of `count` chromosomes.

    The chromosomes are of one generation, and `keys` has the generation key of each. If
    `has_words`, `parents` holds the children's mating words on entry.
    """
    for_each_lane(_find_lane_parent, count, (matings, False, has_words, keys, chromosomes, parents))


@find_parents.register
def _find_structured_parents(
    matings: GenerationMatings,
    has_words: bool,
    count: int,
    keys: Array,
    chromosomes: Array,
    parents: Array,
) -> None:
    _find_parents_by_family_rule(
        matings.families, matings, has_words, count, keys, chromosomes, parents
    )


@inline
def _find_parents_by_family_rule(
    families: GenerationFamilies | None,
    matings: GenerationMatings,
    has_words: bool,
    count: int,
    keys: Array,
    chromosomes: Array,
    parents: Array,
) -> None:
    if families is None:
        _find_parents_in_demes(matings, False, has_words, count, keys, chromosomes, parents)
        return
    lanes = allocate_lane_words()
    for start in range(0, count, LANE_COUNT):
        batch = min(LANE_COUNT, count - start), keys[start:], chromosomes[start:]
        member_count = list_family_members(families, *batch, lanes) if families.threshold else 0
        if member_count:
            _find_parents_with_family(matings, lanes[:member_count], *batch, parents[start:])
        else:
            _find_parents_in_demes(matings, False, has_words, *batch, parents[start:])
