"""The number of replicates that a moment's test needs in order to keep its false-alarm rate."""

import functools
import math

import numpy as np

from popsim.analysis.theory.distributions import (
    compute_joint_survival,
    compute_quantiles,
    compute_survival,
)
from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation.significance import Score, build_scores, compute_critical_z
from popsim.utils.arrays import Floats

MIN_REPLICATES = 100
# Down to a false-alarm rate of e^-7, about 0.001, the gamma approximation to a sample mean is
# good enough once that mean's skewness is at most 1.
_SAFE_LOG_RATE = -7
# A verdict has up to ten tests, so each gets this fraction of the false-alarm rate.
_RATE_FRACTION = 0.1
_CANDIDATE_COUNTS = np.ceil(np.geomspace(1, 1e16, 400))
_EDGE_COUNT = 160
# A difference of survival probabilities below this fraction of them is rounding error.
_ROUNDING_TOLERANCE = 1e-13


@functools.lru_cache(maxsize=32)
def compute_min_replicates(chain: Chain, false_alarm_rate: float) -> dict[str, int]:
    """Return the minimum replicate count for each moment whose estimator has any variance."""
    cells = _discretize_joint_distribution(chain)
    return {
        name: max(
            MIN_REPLICATES,
            _count_for_shape(score, false_alarm_rate),
            _count_for_outliers(score, false_alarm_rate, *cells),
        )
        for name, score in build_scores(chain).items()
        if score.sd
    }


def _compute_log_rate_ratio(false_alarm_rate: float) -> float:
    return max(1, math.log(false_alarm_rate) / _SAFE_LOG_RATE)


def _count_for_shape(score: Score, false_alarm_rate: float) -> int:
    """Return the replicates needed for the gamma approximation to hold at `false_alarm_rate`.

    The square of a time has a tail like exp(-√x), which is eventually heavier than any gamma tail.
    The replicate count that keeps this negligible grows as the cube of log(false_alarm_rate).
    """
    return math.ceil(score.skew**2 * _compute_log_rate_ratio(false_alarm_rate) ** 3)


def _count_for_outliers(
    score: Score, false_alarm_rate: float, x: Floats, y: Floats, probabilities: Floats
) -> int:
    """Return the replicates needed for one extreme pair to be unlikely to fail the test alone.

    This covers events too rare to show in the skewness, such as outcrossing at s = 0.999999. The
    last three arguments come from `_discretize_joint_distribution`.
    """
    terms = [float(weight) * x**a * y**b for (a, b), weight in score.polynomial.items()]
    magnitudes = np.abs(np.sum(terms, axis=0))
    order = np.argsort(-magnitudes)
    tail_probabilities = np.append(0, np.cumsum(probabilities[order]))
    # The other pairs may add a standard error of their own, and at a low rate several.
    z = compute_critical_z(
        _RATE_FRACTION * false_alarm_rate, score.skew / _CANDIDATE_COUNTS**0.5
    ) - _compute_log_rate_ratio(false_alarm_rate)
    alarm_rates = (
        _CANDIDATE_COUNTS
        * tail_probabilities[
            np.searchsorted(-magnitudes[order], -z * score.sd * _CANDIDATE_COUNTS**0.5)
        ]
    )
    return int(
        _CANDIDATE_COUNTS[1:][alarm_rates[:-1] > _RATE_FRACTION * false_alarm_rate].max(initial=1)
    )


def _discretize_joint_distribution(chain: Chain) -> tuple[Floats, Floats, Floats]:
    """Return the standardized T_i and T_j and the probability of a coarse grid's cells.

    Each is float64 [cell].
    """
    ranges = np.array(
        [compute_quantiles(chain, locus, np.array([_ROUNDING_TOLERANCE, 1.0])) for locus in "ij"]
    )
    # Lineages from demes that split long ago cannot coalesce before the split.
    min_time, exact = max(0, ranges.min() - 2), compute_moments(chain)
    offsets = np.unique(
        np.geomspace(1, 2 * (ranges.max() - min_time), _EDGE_COUNT).astype(np.int64)
    )
    edges = min_time + np.append(0, offsets)
    midpoints = (edges[:-1] + 1 + edges[1:]) / 2
    if chain.one_locus_reason:
        # Covariance and correlation are not tested then, so the loci can be taken as independent.
        survival = np.outer(*(compute_survival(chain, locus, edges) for locus in "ij"))
    else:
        survival = compute_joint_survival(chain, edges[:, None], edges)
    probabilities = np.diff(np.diff(survival, axis=0))
    i, j = np.nonzero(probabilities > _ROUNDING_TOLERANCE * survival[:-1, :-1])
    # Two times on either side of an edge may be nearly equal, and not a whole cell apart.
    t_i, t_j = midpoints[i], midpoints[np.where(abs(i - j) == 1, i, j)]
    x, y = (t_i - exact.mean_i) / exact.var_i**0.5, (t_j - exact.mean_j) / exact.var_j**0.5
    return x, y, probabilities[i, j]
