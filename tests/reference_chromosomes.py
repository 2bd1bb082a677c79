"""Meiosis on chromosomes in plain Python, written from the manual. It shares no code with popsim.

A chromosome is (knots, rates): the bounds of its intervals, and the Morgans per base of each.
"""

import bisect
import functools
import math
from fractions import Fraction
from itertools import accumulate, pairwise

from tests.reference import MODULUS, get_random_word, get_second_word


def get_gamete_word(seed, replicate, generation, individual, slot):
    """Return the random word of a meiosis. Member k of deme d is the `individual` d·2³² + k."""
    root = get_random_word(get_random_word(seed, 0), replicate)
    word = get_random_word(
        (get_random_word(get_random_word(root, 0), generation) + get_random_word(root, 1))
        % MODULUS,
        individual,
    )
    return get_second_word(word) if slot else word


@functools.cache
def _compute_poisson_thresholds(mean):
    terms = [2**200]
    while terms[-1]:
        terms.append(int(terms[-1] * Fraction(mean) / len(terms)))
    total = sum(terms)
    return [partial_sum * 2**63 // total for partial_sum in accumulate(terms)]


def draw_poisson(mean, uniform_draw):
    """Return the first count whose cumulative probability, in units of 2⁻⁶³, exceeds the draw."""
    return bisect.bisect(_compute_poisson_thresholds(mean), uniform_draw)


def _list_intervals(chromosome):
    return list(zip(pairwise(chromosome[0]), chromosome[1], strict=True))


def sum_morgans(chromosome):
    return math.fsum((right - left) * rate for (left, right), rate in _list_intervals(chromosome))


def draw_poisson_units(word, morgans):
    return [
        (get_second_word(get_random_word(word, n // 2)) if n % 2 else get_random_word(word, n // 2))
        // 2
        for n in range(draw_poisson(morgans, word % 2**63))
    ]


def units_to_positions(chromosome, units):
    """Return, sorted, each position x with a crossover between bases x − 1 and x."""
    morgans = sum_morgans(chromosome)
    crossovers = []
    for unit in units:
        for (left, right), rate in _list_intervals(chromosome):
            slope = int(rate / morgans * 2**63)
            if 0 <= unit < slope * (right - left):
                crossovers.append(left + unit // slope + 1)
            unit -= slope * (right - left)
    return sorted(x for x in crossovers if x < chromosome[0][-1])


def draw_meiosis(chromosome, chromosome_index, gamete_word):
    """Return the starting homolog, and the positions of the crossovers."""
    word = get_random_word(gamete_word, chromosome_index)
    return word >> 63, units_to_positions(
        chromosome, draw_poisson_units(word, sum_morgans(chromosome))
    )


def draw_position_homologs(chromosomes, positions, gamete_word):
    """Return the parent's homolog at each (chromosome index, position) of `positions`."""
    meioses = [
        draw_meiosis(chromosome, chromosome_index, gamete_word)
        for chromosome_index, chromosome in enumerate(chromosomes)
    ]
    return [
        (meioses[index][0] + sum(x <= position for x in meioses[index][1])) % 2
        for index, position in positions
    ]
