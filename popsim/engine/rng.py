"""Counter-based random numbers: SplitMix64 with random access to its stream.

Stored files depend on every bit that this module produces. A change needs a new GENERATOR name.
"""

from typing import NamedTuple

import numpy as np

from popsim.utils.arrays import Word
from popsim.utils.jit import inline

GENERATOR = "splitmix64-v1"

# Numba gives a signed result for mixed operands, so the constants are unsigned too.
ZERO, ONE, TWO = np.uint64(0), np.uint64(1), np.uint64(2)
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)
_LOW_HALF = np.uint64(2**32 - 1)


@inline
def get_random_word(key: Word, index: Word) -> Word:
    """Return output `index`, counted from 0, of SplitMix64 seeded with `key`."""
    word = key + (index + ONE) * _GAMMA
    word = (word ^ (word >> 30)) * _MIX_1
    word = (word ^ (word >> 27)) * _MIX_2
    return word ^ (word >> 31)


@inline
def get_second_word(word: Word) -> Word:
    """Derive a second uniform word from `word`, at the cost of one multiplication.

    The 2⁶⁴ pairs (word, second word) form a golden-ratio lattice, in which every rectangle holds
    its expected fraction of the points to within 2⁻⁵⁵. Two decisions that each depend on the
    interval in which a word lies are therefore independent to that precision.
    """
    return word * _GAMMA


@inline
def get_third_word(word: Word) -> Word:
    """Derive a third uniform word. The XOR-shift keeps it off the lattice of the other two."""
    return (word ^ word >> 32) * _MIX_1


@inline
def skip_words(key: Word, count: Word) -> Word:
    """Return the key whose stream is that of `key` without its first `count` words, modulo 2⁶⁴."""
    return key + count * _GAMMA


@inline
def draw_index_pair(word: Word, bound: Word, next_bound: Word) -> tuple[Word, Word]:
    """Return uniform integers below two 32-bit bounds: the leading mixed-radix digits of `word`.

    The first is ⌊word · bound / 2⁶⁴⌋. The products are computed in 32-bit halves, which vectorizes.
    """
    bound, next_bound = bound & _LOW_HALF, next_bound & _LOW_HALF
    low = (word & _LOW_HALF) * bound
    high = (word >> 32) * bound + (low >> 32)
    next_high = (high & _LOW_HALF) * next_bound + (((low & _LOW_HALF) * next_bound) >> 32)
    return high >> 32, next_high >> 32


def to_threshold(probability: float) -> np.uint64:
    """Convert `probability` to units of 2⁻⁶³, in which both 0 and 1 are exact."""
    return np.uint64(int(probability * 2**63))


@inline
def is_below_threshold(word: Word, threshold: Word) -> Word:
    """Return the outcome of a Bernoulli trial with the probability `threshold`."""
    return (word >> 1) < threshold


class RngKeys(NamedTuple):
    """The keys of one population's independent streams, or arrays of keys for many populations."""

    pedigree: Word
    meiosis: Word
    sampling: Word
    drops: Word
    selection: Word


def derive_key(key: Word, index: Word) -> Word:
    """Call `get_random_word` from Python, with scalars or arrays."""
    with np.errstate(over="ignore"):
        return get_random_word(np.asarray(key, np.uint64), np.asarray(index, np.uint64))


def advance_key(key: Word, count: Word) -> Word:
    """Call `skip_words` from Python. A negative `count` rewinds the stream."""
    with np.errstate(over="ignore"):
        return skip_words(np.asarray(key, np.uint64), np.asarray(count).astype(np.uint64))


def derive_population_keys(seed: int, replicate: Word) -> RngKeys:
    root = derive_key(derive_key(seed, 0), replicate)
    return RngKeys(*(derive_key(root, stream) for stream in range(len(RngKeys._fields))))
