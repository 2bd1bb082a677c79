"""The counter-based random number generator."""

import numpy as np
from scipy import stats

from popsim.engine.rng import derive_key, derive_population_keys, get_second_word


def test_splitmix64_gives_its_published_outputs():
    assert derive_key(1234567, np.arange(3)).tolist() == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]
    assert derive_key(0, 0) == 0xE220A8397B1DCDAF


def test_the_second_word_lattice_has_the_documented_discrepancy():
    # A rectangle's count is off by at most about twice the sum of the partial quotients.
    numerator = 2**64
    denominator = int(get_second_word(np.uint64(1)))
    quotient_sum = 0
    while denominator:
        quotient_sum += numerator // denominator
        numerator, denominator = denominator, numerator % denominator
    assert 2 * (quotient_sum + 1) / 2**64 < 2**-55


def test_nearby_seeds_replicates_and_generations_are_unrelated():
    keys = np.array([derive_population_keys(seed, np.arange(32)) for seed in range(32)])
    words = derive_key(keys[..., None], np.arange(32))
    assert len(np.unique(words)) == words.size
    for axis in range(words.ndim):
        # Adjacent words differ in half of their bits. The false-alarm rate is 0.0004.
        moved_words = np.moveaxis(words, axis, 0)
        flips = np.bitwise_count(moved_words[:-1] ^ moved_words[1:])
        assert stats.binomtest(int(flips.sum()), 64 * flips.size).pvalue > 1e-4
