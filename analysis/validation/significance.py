"""P-values that are valid for heavy-tailed times, from the chain's own higher moments."""

import functools
import math
from collections import defaultdict
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from popsim.analysis.theory.high_precision import use_high_precision
from popsim.analysis.theory.moments import (
    Powers,
    compute_standardized_moments,
    get_rounding_tolerance,
)
from popsim.analysis.theory.timeline import Chain
from popsim.utils.arrays import Array, Floats

Polynomial = dict[Powers, Decimal]


class Score(NamedTuple):
    """A polynomial in the standardized times, whose mean is 0 if the chain is correct."""

    polynomial: Polynomial
    sd: float
    # The skewness of a gamma variable with at least the score's skewness and kurtosis.
    skew: float

    def compute_p_value(self, sample_moments: dict[Powers, float], count: int) -> float:
        mean = sum(
            float(weight) * sample_moments[powers] for powers, weight in self.polynomial.items()
        )
        return compute_skewed_p_value(mean / self.sd * count**0.5, self.skew / count**0.5)


def _multiply_polynomials(left: Polynomial, right: Polynomial) -> Polynomial:
    result: Polynomial = defaultdict(Decimal)
    for (a, b), first in left.items():
        for (c, d), second in right.items():
            result[a + c, b + d] += first * second
    return result


def _build_score(
    polynomial: Polynomial, standardized: dict[Powers, Decimal], min_variance: Decimal
) -> Score:
    square = _multiply_polynomials(polynomial, polynomial)
    second, third, fourth = (
        sum((weight * standardized[powers] for powers, weight in power.items()), Decimal(0))
        for power in (
            square,
            _multiply_polynomials(square, polynomial),
            _multiply_polynomials(square, square),
        )
    )
    if second < min_variance:
        return Score(polynomial, 0.0, 0.0)
    sd = second.sqrt()
    return Score(
        polynomial, float(sd), compute_gamma_skew(float(third / sd**3), float(fourth / sd**4 - 3))
    )


@functools.lru_cache(maxsize=32)
def build_scores(chain: Chain) -> dict[str, Score]:
    """Return the first-order term of each moment's estimator around its exact value."""
    standardized, one = compute_standardized_moments(chain, 8), Decimal(1)
    with use_high_precision():
        corr = standardized[1, 1]
        polynomials = {
            "mean_i": {(1, 0): one},
            "mean_j": {(0, 1): one},
            "var_i": {(2, 0): one, (0, 0): -one},
            "var_j": {(0, 2): one, (0, 0): -one},
            "cov": {(1, 1): one, (0, 0): -corr},
            "corr": {(1, 1): one, (2, 0): -corr / 2, (0, 2): -corr / 2},
        }
        if chain.one_locus_reason:
            del polynomials["cov"], polynomials["corr"]
        min_variance = get_rounding_tolerance(chain).sqrt()
        return {
            name: _build_score(polynomial, standardized, min_variance)
            for name, polynomial in polynomials.items()
        }


def compute_gamma_skew(skewness: float, excess_kurtosis: float) -> float:
    """Return the skewness of a gamma variable with at least this skewness and kurtosis."""
    return max(abs(skewness), math.sqrt(max(0.0, excess_kurtosis) / 1.5))


def _compute_gamma_shape(skew: Any) -> Any:
    return 4 / np.maximum(skew, 1e-3) ** 2


def compute_skewed_p_value(z: float, skew: float) -> float:
    """Return twice the heavy tail of a standardized gamma variable beyond |z|."""
    shape = _compute_gamma_shape(skew)
    return min(1.0, 2 * float(special.gammaincc(shape, shape + abs(z) * shape**0.5)))


def compute_critical_z(p_value: float, skew: Floats) -> Floats:
    """Return the inverse of `compute_skewed_p_value`."""
    shape = _compute_gamma_shape(skew)
    return (special.gammainccinv(shape, p_value / 2) - shape) / shape**0.5


def compute_binomial_p_value(successes: Any, trials: int, probability: Any) -> Array:
    """Return twice the smaller exact binomial tail."""
    probability = np.clip(probability, 0, 1)
    failures = trials - successes
    lower_tail = np.where(
        failures, special.betaincc(successes + 1, np.maximum(failures, 1), probability), 1
    )
    upper_tail = np.where(
        successes, special.betainc(np.maximum(successes, 1), failures + 1, probability), 1
    )
    return np.minimum(1, 2 * np.minimum(lower_tail, upper_tail))


def compute_family_p_value(p_values: Any) -> float:
    """Return Bonferroni's bound, which holds under any dependence among the tests."""
    return min(1.0, float(np.size(p_values) * np.min(p_values)))
