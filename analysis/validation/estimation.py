"""Estimates and standard errors from independent pairs of times."""

from typing import NamedTuple

import numpy as np

from popsim.utils.arrays import Array, Floats


class Estimate(NamedTuple):
    value: float
    stderr: float

    def compute_z(self, exact: float) -> float:
        """Return the distance from `exact` in standard errors, or NaN if there is no error."""
        return (self.value - exact) / self.stderr if self.stderr > 0 else np.nan


def estimate_mean(values: Array) -> Estimate:
    count = len(values)
    sd = float(np.std(values, ddof=1)) if count > 1 else np.nan
    return Estimate(float(np.mean(values)), sd / count**0.5)


def compute_fraction_stderr(probability: float, trials: int) -> float:
    """Return the true standard error of an observed fraction, even if it has no successes."""
    return (max(0.0, probability * (1 - probability)) / trials) ** 0.5


def estimate_covariance(x: Floats, y: Floats) -> Estimate:
    """Estimate from the centred `x` and `y`. The error uses the sample's fourth moments."""
    return estimate_mean(x * y * (len(x) / (len(x) - 1) if len(x) > 1 else np.nan))


def estimate_correlation(x: Floats, y: Floats) -> Estimate:
    """Estimate from the centred `x` and `y`.

    The error comes from the delta method, since normal theory would make it too small.
    """
    sd_x, sd_y = np.std(x), np.std(y)
    if not (sd_x and sd_y):
        return Estimate(np.nan, np.nan)
    if np.array_equal(x, y):
        return Estimate(1.0, 0.0)
    x, y = x / sd_x, y / sd_y
    corr = float(np.mean(x * y))
    return Estimate(corr, estimate_mean(x * y - corr * (x * x + y * y) / 2).stderr)


def estimate_moments(t_i: Array, t_j: Array) -> dict[str, Estimate]:
    """Return an estimate of each field of `Moments`."""
    x, y = t_i - np.mean(t_i), t_j - np.mean(t_j)
    return {
        "mean_i": estimate_mean(t_i),
        "mean_j": estimate_mean(t_j),
        "var_i": estimate_covariance(x, x),
        "var_j": estimate_covariance(y, y),
        "cov": estimate_covariance(x, y),
        "corr": estimate_correlation(x, y),
        "p_equal": estimate_mean(t_i == t_j),
    }
