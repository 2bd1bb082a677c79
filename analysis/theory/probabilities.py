"""The probability factors that `rules.py` refers to.

Each function returns an array over the generations of its `GenerationParameters`, or a scalar where
it does not depend on sizes. `steps.py` multiplies factors in the alphabetical order of these
functions' names, so a rename that changes that order can change a result's last bit.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from popsim.analysis.theory.outcomes import EITHER_SEX
from popsim.model.demography import Phase
from popsim.model.inheritance import FEMALE, MALE
from popsim.model.mating import Mating
from popsim.utils.arrays import Integers


class GenerationParameters(NamedTuple):
    """The sizes and rates of several generations that differ only in their sizes."""

    phase: Phase
    mating: Mating
    family_probability: Fraction
    # The recombination probability, by the sex in which the meiosis happens.
    recombination: dict[int, Fraction]
    # int64 [deme, generation]: the deme sizes of the children and of their parents.
    child_counts: Integers
    parent_counts: Integers
    # Converts a fraction, a float or an integer array to the chain's floating-point type.
    to_real: Callable[[Any], Any]

    def count_permutations(self, size: Any, length: int) -> Any:
        """Return the falling factorial size · (size − 1) · …, with `length` terms."""
        return math.prod(self.to_real(np.maximum(size - index, 0)) for index in range(length))

    def count_members(self, size: Any, sex: int) -> Any:
        """Return the number of individuals of `sex` in a deme of `size`."""
        females = self.mating.count_females(size)
        return {EITHER_SEX: size, FEMALE: females, MALE: size - females}[sex]


def _divide_counts(numerator: Any, denominator: Any) -> Any:
    """Divide, treating a denominator of 0 as 1.

    That arises only in a state with more individuals than its deme has, which is never reached.
    """
    return numerator / np.maximum(denominator, 1)


def compute_selfing_probability(parameters: GenerationParameters, deme: int) -> Any:
    return parameters.to_real(parameters.phase.selfing[deme])


def compute_outcrossing_probability(parameters: GenerationParameters, deme: int) -> Any:
    return parameters.to_real(1 - parameters.phase.selfing[deme])


def compute_cloning_probability(parameters: GenerationParameters, deme: int) -> Any:
    return parameters.to_real(parameters.phase.cloning[deme])


def compute_sexual_birth_probability(parameters: GenerationParameters, deme: int) -> Any:
    return parameters.to_real(1 - parameters.phase.cloning[deme])


def compute_member_sexes_probability(
    parameters: GenerationParameters, deme: int, among_parents: bool, females: int, males: int
) -> Any:
    """Return the probability of one pattern of `females` and `males` among distinct members."""
    size = (parameters.parent_counts if among_parents else parameters.child_counts)[deme]
    count_permutations = parameters.count_permutations
    female_count = count_permutations(parameters.count_members(size, FEMALE), females)
    male_count = count_permutations(parameters.count_members(size, MALE), males)
    return _divide_counts(female_count * male_count, count_permutations(size, females + males))


def compute_in_family_probability(
    parameters: GenerationParameters, deme: int, member_count: int, child_count: int
) -> Any:
    """Return the probability that the deme's big family has one given subset of the children.

    The subset has `member_count` of the `child_count` children that carry sampled copies.
    """
    size, count_permutations = parameters.child_counts[deme], parameters.count_permutations
    family_size = parameters.mating.compute_family_size(size)
    inside = count_permutations(family_size, member_count)
    outside = count_permutations(size - family_size, child_count - member_count)
    given_family = _divide_counts(inside * outside, count_permutations(size, child_count))
    probability = parameters.to_real(parameters.family_probability) * given_family
    if member_count:
        return probability
    return probability + parameters.to_real(1 - parameters.family_probability)


def compute_gene_flow_probability(parameters: GenerationParameters, deme: int, source: int) -> Any:
    """Return the probability that a child in `deme` has its parents in `source`."""
    sources = parameters.phase.sources[deme]
    return parameters.to_real(sources[source]) / sum(map(parameters.to_real, sources.values()))


def compute_hermaphrodite_parents_probability(
    parameters: GenerationParameters,
    deme: int,
    distinct_count: int,
    sibship_count: int,
    draw_count: int,
) -> Any:
    """Return the probability that the draws give `distinct_count` parents in one given pattern.

    An outcrossed sibship draws its second parent among all individuals but its first.
    """
    size = parameters.parent_counts[deme]
    first_draws = parameters.to_real(size) ** sibship_count
    second_draws = parameters.to_real(size - 1) ** (draw_count - sibship_count)
    favorable = parameters.count_permutations(size, distinct_count)
    return _divide_counts(favorable, first_draws * second_draws)


def compute_distinct_parents_probability(
    parameters: GenerationParameters, deme: int, pool: str, distinct_count: int, draw_count: int
) -> Any:
    """Return the probability that independent draws give `distinct_count` in one given pattern.

    `pool` is "females", "males" or "couples".
    """
    sex = MALE if pool == "males" else FEMALE
    size = parameters.count_members(parameters.parent_counts[deme], sex)
    favorable = parameters.count_permutations(size, distinct_count)
    return _divide_counts(favorable, parameters.to_real(size) ** draw_count)


def compute_switch_probability(parameters: GenerationParameters, is_switch: bool, sex: int) -> Any:
    """Return the probability that a gamete does, or does not, switch homologs between the loci."""
    rate = parameters.recombination[sex]
    return parameters.to_real(rate if is_switch else 1 - rate)


def compute_sample_overlap_probability(
    parameters: GenerationParameters,
    deme: int,
    sex: int,
    ancestor_count: int,
    new_count: int,
    shared_count: int,
) -> Any:
    """Return the probability of one given matching of new samples with ancestors, all of `sex`.

    Of the `new_count` samples, `shared_count` are given ones of the younger samples'
    `ancestor_count` ancestors, and the others are not ancestors.
    """
    size = parameters.count_members(parameters.parent_counts[deme], sex)
    favorable = parameters.count_permutations(size - ancestor_count, new_count - shared_count)
    return _divide_counts(favorable, parameters.count_permutations(size, new_count))
