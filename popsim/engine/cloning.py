"""Cloning (rule 3): a child draws its parents as usual, and may then be a clone of one of them.

It is a clone of parent 0 or, with sexes, of the parent of its own sex. Each slot of a clone is a
copy of the same slot of that parent. Who is a clone depends only on the seed, and not on selection.
"""

import functools
from typing import NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.engine.births import DEME_SHIFT, MEMBER_MASK
from popsim.engine.hemizygosity import FemaleCounts, build_female_counts, find_female_count_row
from popsim.engine.rng import (
    ONE,
    ZERO,
    get_random_word,
    get_third_word,
    is_below_threshold,
    to_threshold,
)
from popsim.engine.simd import for_each_lane
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import inline, kernel


class CloningRule(NamedTuple):
    """The cloning rates of a model.

    Attributes:
        phase_starts: int64 [phase], the youngest generation of each phase of the history.
        thresholds: uint64 [phase, deme], the probability that a child is a clone.
        female_counts: The number of females, from which a child's sex follows.
    """

    phase_starts: Array
    thresholds: Array
    female_counts: FemaleCounts


@functools.lru_cache(maxsize=16)
def build_cloning_rule(model: ParsedModel) -> CloningRule | None:
    """Return the rule of `model`, or None if it has no cloning."""
    if not (history := model.history).has_cloning:
        return None
    demes = range(len(history.demes))
    thresholds = [
        [to_threshold(float(phase.cloning.get(deme, 0))) for deme in demes]
        for phase in history.phases
    ]
    starts = np.array([phase.start for phase in history.phases])
    return CloningRule(starts, np.array(thresholds), build_female_counts(model))


@inline
def _get_generation_rows(cloning: CloningRule, generation: int) -> tuple[Array, Array]:
    """Return each deme's cloning threshold and each deme's female count in `generation`."""
    thresholds = cloning.thresholds[find_floor_index(cloning.phase_starts, generation)]
    return thresholds, cloning.female_counts.counts[
        find_female_count_row(cloning.female_counts, generation)
    ]


@inline
def _is_clone_word(threshold: Word, mating_word: Word) -> Word:
    return is_below_threshold(get_third_word(mating_word), threshold)


@inline
def is_clone(cloning: CloningRule, pedigree_key: Word, generation: int, child: Word) -> Word:
    threshold = _get_generation_rows(cloning, generation)[0][child >> DEME_SHIFT]
    return _is_clone_word(
        threshold, get_random_word(get_random_word(pedigree_key, np.uint64(generation)), child)
    )


@inline
def get_deme_cloning(cloning: CloningRule | None, generation: int, deme: Word) -> tuple[Word, int]:
    """Return a deme's cloning threshold and female count. Without cloning they are constants."""
    if cloning is None:
        return ZERO, 0
    thresholds, female_counts = _get_generation_rows(cloning, generation)
    return thresholds[deme], female_counts[deme]


@inline
def resolve_clone(
    deme_cloning: tuple[Word, int], mating_word: Word, chromosome: Word
) -> tuple[Word, Word]:
    """Return 1 if the owner of `chromosome` is a clone, and the chromosome whose parent to use.

    For a clone, that is the slot that its cloned parent fills. Otherwise it is `chromosome` itself.
    """
    is_copy = np.uint64(_is_clone_word(deme_cloning[0], mating_word))
    is_male = np.uint64(np.int64(chromosome >> ONE & MEMBER_MASK) >= deme_cloning[1])
    return is_copy, chromosome ^ (chromosome ^ is_male) & is_copy


@inline
def _mark_lane(
    lane: int, rows: tuple[Array, Array], deme_mask: Word, lanes: tuple[Array, ...]
) -> None:
    chromosomes, keys, words, copied_homologs = lanes
    chromosome = chromosomes[lane]
    deme = chromosome >> DEME_SHIFT + 1 & deme_mask
    word = words[lane] = get_random_word(keys[lane], chromosome >> ONE)
    is_copy, chromosomes[lane] = resolve_clone((rows[0][deme], rows[1][deme]), word, chromosome)
    # GAMETE has all its bits set.
    copied_homologs[lane] = chromosome & ONE | is_copy - ONE


@inline
def mark_clones(
    cloning: CloningRule | None, generation: int, count: int, lanes: tuple[Array, ...]
) -> None:
    """Set `copied_homologs` in the `BirthLanes`, and apply `resolve_clone` to their chromosomes.

    Each child's mating word is left in `lanes.parents`, so that it need not be drawn again. For a
    single deme the deme mask is the constant 0, which compiles to a loop without lookups.
    """
    if cloning is None:
        return
    rows = _get_generation_rows(cloning, generation)
    if len(rows[0]) == 1:
        for_each_lane(_mark_lane, count, (rows, ZERO, lanes))
    else:
        for_each_lane(_mark_lane, count, (rows, MEMBER_MASK, lanes))


@inline
def _flag_member(
    member: int, threshold: Word, generation_key: Word, deme: Word, flags: Array
) -> None:
    flags[member] = _is_clone_word(
        threshold, get_random_word(generation_key, deme << DEME_SHIFT | np.uint64(member))
    )


@kernel
def make_clones(
    cloning: CloningRule,
    pedigree_key: Word,
    start: int,
    offsets: Integers,
    parents: Array,
    clone_flags: Array,
) -> None:
    """Set a flat block's `clone_flags`, and give each clone its single parent in both slots."""
    for row in range(len(offsets) - 1):
        generation_key = get_random_word(pedigree_key, np.uint64(start + row))
        thresholds, female_counts = _get_generation_rows(cloning, start + row)
        for deme in range(offsets.shape[1] - 1):
            first = offsets[row, deme]
            stop = offsets[row, deme + 1]
            flags = clone_flags[first - offsets[0, 0] : stop - offsets[0, 0]]
            deme_parents = parents[2 * first : 2 * stop]
            for_each_lane(
                _flag_member, len(flags), (thresholds[deme], generation_key, np.uint64(deme), flags)
            )
            for member in range(len(flags)):
                parent_0 = deme_parents[2 * member]
                parent_1 = deme_parents[2 * member + 1]
                parent = parent_1 if member >= female_counts[deme] else parent_0
                deme_parents[2 * member] = parent if flags[member] else parent_0
                deme_parents[2 * member + 1] = parent if flags[member] else parent_1
