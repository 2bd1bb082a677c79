"""Helpers for a meiosis that depends on the parent's sex.

Slot c comes from the parent of sex c. Only the lowest bit of a `sex` argument is used, so the
child's chromosome ID can be passed for it. A value that may depend on sex is a tuple with one entry
for both sexes or one for each. With one entry, the compiler removes the selection.
"""

import numpy as np

from popsim.engine.rng import ONE, ZERO
from popsim.model.inheritance import GAMETE, InheritanceMode
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import inline

_AND_MASK, _OR_MASK = range(2)


@inline
def select_by_sex(female: Word, male: Word, sex: Word) -> Word:
    """Return `female` or `male`, without a branch or a lookup so that it vectorizes."""
    return female ^ (female ^ male) & ZERO - (np.uint64(sex) & ONE)


@inline
def get_entry_by_sex(values: tuple[Array, ...], index: int, sex: Word) -> Word:
    return select_by_sex(values[0][index], values[-1][index], sex)


@inline
def get_sex_index(values: tuple[Array, ...], sex: Word) -> int:
    """Return the index of the entry for `sex` in `values`."""
    return np.int64(sex) & len(values) - 1  # type: ignore[return-value]


def build_word_masks(mode: InheritanceMode, sexes_differ: bool) -> Array:
    """Return uint64 [(AND mask, OR mask), sex], which force bits of a meiosis's random word.

    If `sexes_differ`, the lowest bit is set to the sex. If a parent transmits one homolog whole,
    the highest bit is set to that homolog, so that the copy is an ordinary meiosis with no
    crossovers.
    """
    word_masks = np.zeros((2, 2), np.uint64)
    for sex, homolog in enumerate(mode.copied_homologs):
        forced_bits = sexes_differ | (homolog != GAMETE) << 63
        word_masks[:, sex] = 2**64 - 1 - forced_bits, forced_bits & (sex | (homolog == 1) << 63)
    return word_masks


@inline
def apply_word_masks(word_masks: Array | None, word: Word, sex: Word) -> Word:
    if word_masks is None:
        return word
    and_mask = select_by_sex(word_masks[_AND_MASK, 0], word_masks[_AND_MASK, 1], sex)
    return word & and_mask | select_by_sex(word_masks[_OR_MASK, 0], word_masks[_OR_MASK, 1], sex)
