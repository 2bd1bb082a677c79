"""The two rules of a birth: mating (rule 1) and meiosis (rule 2).

A birth is a pure function of the keys, the generation and the individual ID. For a child of
generation g, `generation_key` is `get_random_word(keys.pedigree, g)`, and the child's mating word
is `get_random_word(generation_key, child)`.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.rng import (
    ONE,
    draw_index_pair,
    get_random_word,
    get_second_word,
    is_below_threshold,
)
from popsim.engine.rules import MONOGAMY, SELFING
from popsim.utils.arrays import Word
from popsim.utils.jit import inline

# An individual ID has the deme in its high 32 bits and the member index in its low 32 bits.
DEME_SHIFT = 32
MEMBER_MASK = np.uint64(2**DEME_SHIFT - 1)


class MatingParameters(NamedTuple):
    """How the children of one deme draw their parents in one generation.

    Attributes:
        system: SELFING, TWO_SEXES or MONOGAMY.
        deme: The deme of the parents.
        first_pool_size: The number of candidates for parent 0: all members, or the females.
        second_pool_size: The number of candidates for parent 1: all other members, or the males.
        selfing_threshold: A child is selfed if the second word of its mating word is below this.
        resident_threshold: A child's parents are in its own deme if that word is below this.
    """

    system: int
    deme: Word
    first_pool_size: Word
    second_pool_size: Word
    selfing_threshold: Word
    resident_threshold: Word


@inline
def draw_parents(mating: MatingParameters, mating_word: Word) -> tuple[Word, Word]:
    """Rule 1: return the member indices of a child's two parents.

    They are two distinct members, a female and a male, or a couple, each drawn uniformly. A selfed
    child has the same parent twice. A deme lists its females first.
    """
    first, second = draw_index_pair(mating_word, mating.first_pool_size, mating.second_pool_size)
    if mating.system == SELFING:
        second += np.uint64(second >= first)
    else:
        second = mating.first_pool_size + (first if mating.system == MONOGAMY else second)
    return first, (
        first
        if is_below_threshold(get_second_word(mating_word), mating.selfing_threshold)
        else second
    )


@inline
def get_gamete_words(generation_key: Word, meiosis_key: Word, child: Word) -> tuple[Word, Word]:
    """Return the random words of the two meioses that produced `child`, by slot."""
    word = get_random_word(generation_key + meiosis_key, child)
    return word, get_second_word(word)


@inline
def get_gamete_word(generation_key: Word, meiosis_key: Word, chromosome: Word) -> Word:
    """Return the random word of the meiosis that produced `chromosome`."""
    word_0, word_1 = get_gamete_words(generation_key, meiosis_key, chromosome >> 1)
    return word_1 if chromosome & ONE else word_0


@inline
def draw_first_two_homologs(recombination_threshold: Word, gamete_word: Word) -> Word:
    """Rule 2: start on either homolog, and switch with the recombination probability r.

    Bit l of the result is the homolog of locus l. `transmission` applies the rule to further loci.
    """
    first = gamete_word >> 63
    # The borrow flips the top bit exactly when the other 63 bits are below the threshold.
    second = (gamete_word - recombination_threshold) >> 63
    return first | (second << 1)
