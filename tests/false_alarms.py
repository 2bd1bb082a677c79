"""Computes, rather than samples, the probability that a correct model fails, down to 1e-9.

The exact distribution of a moment's score is put on a fine lattice and convolved by Fourier
transform. `python -m tests.false_alarms` prints the figures of docs/validation.md.
"""

import functools
import itertools
from fractions import Fraction

import numpy as np
from scipy import fft, optimize

from popsim.analysis.theory.distributions import compute_joint_survival, compute_survival
from popsim.analysis.theory.inputs import build_paper_chain
from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.paper_matrices import PaperParameters
from popsim.analysis.validation.sample_size import compute_min_replicates
from popsim.analysis.validation.significance import build_scores, compute_skewed_p_value

# P(T_i = T_j) and the three distributions, whose tests are exact or bounds.
EXACT_TEST_COUNT = 4
STEPS_PER_SD = 8


def build_decimal_chain(size, selfing, recombination, state):
    rates = (Fraction(str(rate)) for rate in (selfing, recombination))
    return build_paper_chain(PaperParameters(size, *rates), state)


@functools.lru_cache(maxsize=1)
def compute_standardized_distribution(chain):
    """Return the standardized times and their probabilities, out to a tail of about e^-45."""
    exact = compute_moments(chain)
    times = np.arange(int(45 * (2 - chain.parameters.selfing) * chain.parameters.size) + 45)
    if chain.parameters.recombination == 0:
        t_i = t_j = times[1:]
        probabilities = -np.diff(compute_survival(chain, "i", times))
    else:
        t_i, t_j = times[1:, None], times[1:]
        probabilities = np.diff(
            np.diff(compute_joint_survival(chain, times[:, None], times), axis=0)
        )
    return (
        (t_i - exact.mean_i) / exact.var_i**0.5,
        (t_j - exact.mean_j) / exact.var_j**0.5,
        probabilities,
    )


def compute_alarm_probability(chain, score, count, threshold):
    """Return P(p-value < threshold). The lattice adds a little variance, so it errs high."""
    x, y, probabilities = compute_standardized_distribution(chain)
    z = optimize.brentq(
        lambda z: compute_skewed_p_value(z, score.skew / count**0.5) - threshold, 0, 1e3
    )
    edge = z * count**0.5 * STEPS_PER_SD
    values = sum(float(weight) * x**a * y**b for (a, b), weight in score.polynomial.items())
    steps = np.clip(values / score.sd * STEPS_PER_SD, -2 * edge, 2 * edge).ravel()
    size = fft.next_fast_len(int(7 * edge), real=True)
    floors, remainders = np.divmod(steps, 1)
    lattice = sum(
        np.bincount((floors.astype(int) + offset) % size, probabilities.ravel() * fraction, size)
        for offset, fraction in ((0, 1 - remainders), (1, remainders))
    ).astype(np.longdouble)
    total = fft.irfft(fft.rfft(lattice / lattice.sum()) ** count, size)
    return float(total[int(edge) + 1 : size - int(edge)].sum())


def compute_rate_ratio(chain, count, rate):
    """Return an upper bound on the verdict's false-alarm probability, divided by `rate`."""
    tests = build_scores(chain)
    min_counts = compute_min_replicates(chain, rate)
    performed = [score for name, score in tests.items() if score.sd and count >= min_counts[name]]
    threshold = rate / (len(performed) + EXACT_TEST_COUNT)
    probabilities = [
        compute_alarm_probability(chain, score, count, threshold) for score in performed
    ]
    return (sum(probabilities) + EXACT_TEST_COUNT * threshold) / rate


def compute_worst_rate_ratio(chain, rate, max_count=3_000_000):
    """Return the largest ratio, at each test's minimum replicate count and three times that."""
    min_counts = compute_min_replicates(chain, rate)
    counts = {
        count * factor
        for count in min_counts.values()
        for factor in (1, 3)
        if count * factor <= max_count
    }
    return max((compute_rate_ratio(chain, count, rate) for count in counts), default=np.nan)


if __name__ == "__main__":
    RATES = (1e-3, 1e-4, 1e-6, 1e-9)
    SELFING = (0, 0.5, 0.95, 0.9999, 0.999999, 1)
    models = [*itertools.product([1000], SELFING, [0])]
    models += itertools.product([2, 8], SELFING, [0.002, 0.5])
    for model, state in itertools.product(models, ("q11", "q12")):
        ratios = [compute_worst_rate_ratio(build_decimal_chain(*model, state), r) for r in RATES]
        print(*model, state, *(f"{ratio:.2f}" for ratio in ratios), flush=True)
