"""Skewness corrections that keep tests of averages over pedigrees at their false-alarm rate.

Student's t takes its standard error from the sample. A sample that misses rare, large values has
too low a mean and too small an error, and does not look skewed. So the skewness is estimated from
the model.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import special

from popsim.analysis.states import Sample
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.theory.moments import compute_means, compute_moments
from popsim.analysis.theory.propagation import compute_one_locus_moments
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation.significance import compute_gamma_skew
from popsim.io.model_loading import Model
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Floats

_MIN_PEDIGREES = 16
# The limit on the skewness of the mean times the critical t. At 1 the correction's slope is 0.
_MAX_CORRECTION = 0.8
# The skewness if one generation with a big family is expected.
_FAMILY_SKEW = 3
# Fitted to measured averages: the skewness from a deme's drift over one mean coalescence time, and
# the number of generations for which an event in one individual affects the averages.
_DRIFT_SKEW, _INDIVIDUAL_EVENT_GENERATIONS = 3.5, 4


def _compute_square_skewness(chain: Chain) -> float:
    """Return the skewness of (T − E[T])².

    Its tail is at least as heavy as that of its expectation given a pedigree.
    """
    central = compute_one_locus_moments(chain, 8, compute_means(chain))[::2, 0].astype(float)
    _, _, second, third, fourth = central / central[1] ** np.arange(5)
    variance = second - 1
    return compute_gamma_skew(
        (third - 3 * second + 2) / variance**1.5,
        (fourth - 4 * third + 6 * second - 3) / variance**2 - 3,
    )


@functools.lru_cache(maxsize=32)
def estimate_model_skewness(model: Model, sample: Sample, generations: int) -> float:
    """Estimate the largest skewness among one pedigree's averages.

    Each cause contributes the skewness of one trial, divided by the square root of the number of
    trials in a pedigree.
    """
    size_table, sample_chain = build_size_table(model.history), build_neutral_chain(model, sample)
    sizes = size_table.sizes[size_table.find_rows(sample.origin) :]
    # Events in single individuals, such as a rare outcrossing.
    trial_count = generations * sizes[sizes > 0].min() / _INDIVIDUAL_EVENT_GENERATIONS
    contributions = [_compute_square_skewness(sample_chain) / math.sqrt(max(1, trial_count))]
    # Events in a whole deme affect the T of two of its members. Each lasts for about E[T] times the
    # fraction of Var(T) that the pedigree explains.
    pair_chain = sample_chain
    if sample.state == "q12" and sample.sizes[0] > 1:
        pair_chain = build_neutral_chain(
            model, Sample("q11", sample.locations * 2, sample.sizes * 2)
        )
    pair_moments = compute_moments(pair_chain)
    event_duration = 1 + pair_moments.mean_i * np.nan_to_num(pair_moments.corr, nan=1)
    # Even without rare events the deme's mean drifts slowly, and its square is skewed.
    drift = _DRIFT_SKEW / math.sqrt(2 + generations / pair_moments.mean_i)
    contributions.append(
        max(
            drift,
            _compute_square_skewness(pair_chain) / math.sqrt(max(1, generations / event_duration)),
        )
    )
    if family_probability := model.mating_system.family_probability:
        contributions.append(
            _FAMILY_SKEW / math.sqrt(family_probability * (generations + pair_moments.mean_i / 4))
        )
    return math.hypot(*contributions)


def estimate_sample_skewness(values: Floats) -> float:
    """Return the absolute sample skewness of `values`, less three standard errors, or 0."""
    centred = values - values.mean()
    if not (standard_deviation := centred.std()):
        return 0.0
    return max(
        0.0,
        abs(float(np.mean((centred / standard_deviation) ** 3))) - 3 * math.sqrt(6 / len(values)),
    )


@functools.lru_cache(maxsize=32)
def compute_min_pedigree_count(skew: float, p_value: float) -> int:
    """Return the number of pedigrees that makes the corrected p-value valid down to `p_value`."""
    counts = np.ceil(np.geomspace(_MIN_PEDIGREES, 1e18, 4000))
    correction = skew / counts**0.5 * -special.stdtrit(counts - 1, p_value / 2)
    return int(counts[correction <= _MAX_CORRECTION].min(initial=counts[-1]))


def compute_corrected_p_value(t: Any, skew: float, count: int) -> Any:
    """Return twice the heavier tail probability of `t`, after a cubic that removes the skewness."""
    t, skew = abs(t), skew / math.sqrt(count)
    corrected = t - skew * t**2 / 3 + skew**2 * t**3 / 27 - skew / 6
    return np.minimum(1, 2 * special.stdtr(count - 1, -corrected))
