"""One verdict on independent pairs of times, at a stated false-alarm rate."""

import math
import operator
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from popsim.analysis.theory.distributions import (
    compute_joint_survival,
    compute_quantiles,
    compute_survival,
)
from popsim.analysis.theory.moments import Moments, Powers, compute_moments
from popsim.analysis.theory.selection.times import SelectedChain
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation.estimation import (
    Estimate,
    compute_fraction_stderr,
    estimate_moments,
)
from popsim.analysis.validation.sample_size import compute_min_replicates
from popsim.analysis.validation.significance import (
    Score,
    build_scores,
    compute_binomial_p_value,
    compute_family_p_value,
)
from popsim.model.inheritance import AUTOSOME
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import map_in_order
from popsim.utils.parsing import parse_float
from popsim.utils.results import rows_to_columns
from popsim.utils.summaries import format_number, format_table, wrap_text

FALSE_ALARM_RATE = 0.001
NO_VARIANCE = "has no variance in this model"
ONE_LOCUS_ONLY = "too many demes for an exact value"
NEUTRAL_ONLY = "not exact under selection"
# A correlation divides by the variances, so its error needs their relative errors below this.
_MAX_VARIANCE_ERROR = 0.5
_JOINT_GRID_PROBABILITIES = np.array([0.2, 0.5, 0.8])


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """One estimate against its exact value. A value that is unavailable is NaN.

    Attributes:
        estimate: The value in the sample.
        stderr: Its standard error.
        exact: The chain's value.
        z: (estimate − exact) / stderr.
        p_value: The test's p-value. Unlike `z`, it allows for skewness.
        note: Why a value is NaN, or "".
    """

    estimate: float
    stderr: float
    exact: float
    z: float
    p_value: float
    note: str


def build_partial_statistic(note: str, **known: float) -> Statistic:
    """Return a statistic whose fields are NaN, except for those in `known`."""
    values = dict.fromkeys(("estimate", "stderr", "exact", "z", "p_value"), math.nan)
    return Statistic(**values | known, note=note)


def is_untested(statistic: Statistic) -> bool:
    """Return whether `statistic` has no p-value, although it does vary under the model."""
    return math.isnan(statistic.p_value) and statistic.note != NO_VARIANCE


@dataclass(frozen=True, kw_only=True)
class Fit:
    """An observed distribution against the exact one.

    Attributes:
        distance: The largest gap between the two survival functions.
        p_value: The p-value of the fit.
    """

    distance: float
    p_value: float


class PassFailResult:
    """A result that is true only if it passed, so that `assert result` can fail."""

    passed: bool | None

    def __bool__(self) -> bool:
        return self.passed is True


@dataclass(frozen=True, kw_only=True)
class Verdict(PassFailResult):
    """`passed` is None if there are too few replicates to decide. `p_value` is family-wise."""

    passed: bool | None
    p_value: float
    false_alarm_rate: float
    replicates: int
    statistics: dict[str, Statistic]
    distributions: dict[str, Fit]


def build_statistics_columns(statistics: dict[str, Statistic]) -> dict[str, Array]:
    return rows_to_columns(
        {"statistic": name} | vars(statistic) for name, statistic in statistics.items()
    )


def format_statistics(statistics: dict[str, Statistic]) -> str:
    rows: list[tuple[str, ...]] = [("statistic", "estimate", "stderr", "exact", "z", "p", "")]
    for name, row in statistics.items():
        values = (
            format_number(row.estimate),
            format_number(row.stderr, ".3g"),
            format_number(row.exact),
        )
        rows.append(
            (
                name,
                *values,
                format_number(row.z, "+.2f"),
                format_number(row.p_value, ".2g"),
                row.note,
            )
        )
    return format_table(rows, left_aligned=(0, 6))


def format_verdict(
    passed: bool | None, p_value: float, false_alarm_rate: float, is_independent: bool = True
) -> str:
    if passed is None:
        reason = "too few replicates to tell" if is_independent else "the rows are not independent"
        return f"INCONCLUSIVE: {reason}."
    outcome = "PASSED: the times agree with" if passed else "FAILED: the times differ from"
    rate = f"false-alarm rate {false_alarm_rate:g}"
    return wrap_text(f"{outcome} the chain (family-wise p = {p_value:.2g}, {rate}).")


def parse_false_alarm_rate(false_alarm_rate: object) -> float:
    return parse_float("--false-alarm-rate", false_alarm_rate, 1e-9, 0.5)


def require_variance(chain: Chain) -> None:
    """Raise if a time is constant, as for a maternal locus where there is only one mother."""
    for locus, mode in zip("ij", chain.sample.modes, strict=True):
        if mode != AUTOSOME and not getattr(exact := compute_moments(chain), f"var_{locus}"):
            constant = getattr(exact, f"mean_{locus}")
            raise PopsimError(
                f"T_{locus} is always {constant:g} here, so it has no distribution to test"
            )


def compute_verdict(
    chain: Chain,
    t_i: Integers,
    t_j: Integers,
    false_alarm_rate: float,
    threads: int = 1,
) -> Verdict:
    """Test the moments, each locus's distribution and the joint distribution against `chain`."""
    tasks: list[Callable[[], Any]] = [
        lambda: compare_moments(chain, t_i, t_j, false_alarm_rate),
        lambda: _fit_locus(chain, "i", t_i),
        lambda: _fit_locus(chain, "j", t_j),
    ]
    if not chain.one_locus_reason:
        tasks.append(lambda: _fit_joint(chain, t_i, t_j))
    statistics, *fits = map_in_order(operator.call, tasks, threads)
    distributions = dict(zip(("t_i", "t_j", "joint"), fits, strict=False))
    return _combine_tests(statistics, distributions, false_alarm_rate, len(t_i))


def extend_verdict(
    verdict: Verdict, statistics: dict[str, Statistic], distributions: dict[str, Fit]
) -> Verdict:
    """Return `verdict` with further tests, which all share its false-alarm rate."""
    return _combine_tests(
        verdict.statistics | statistics,
        verdict.distributions | distributions,
        verdict.false_alarm_rate,
        verdict.replicates,
    )


def _combine_tests(
    statistics: dict[str, Statistic],
    distributions: dict[str, Fit],
    false_alarm_rate: float,
    replicates: int,
) -> Verdict:
    p_values = [
        statistic.p_value for statistic in statistics.values() if not math.isnan(statistic.p_value)
    ]
    p_value = compute_family_p_value(p_values + [fit.p_value for fit in distributions.values()])
    has_enough_replicates = not any(
        math.isnan(statistics[name].p_value) for name in ("var_i", "var_j")
    )
    return Verdict(
        passed=False if p_value < false_alarm_rate else True if has_enough_replicates else None,
        p_value=p_value,
        false_alarm_rate=false_alarm_rate,
        replicates=replicates,
        statistics=statistics,
        distributions=distributions,
    )


def compare_moments(
    chain: Chain, t_i: Integers, t_j: Integers, false_alarm_rate: float
) -> dict[str, Statistic]:
    """Return a `Statistic` for each field of `Moments`.

    Standard errors come from the chain, since a sample that misses rare events underestimates them.
    """
    exact, count, scores = compute_moments(chain), len(t_i), build_scores(chain)
    sample_moments = _compute_sample_moments(exact, t_i, t_j)
    min_counts = compute_min_replicates(chain, false_alarm_rate)
    values, errors, estimates = (
        asdict(exact),
        _compute_standard_errors(exact, scores, count),
        estimate_moments(t_i, t_j),
    )

    def build_statistic(name: str) -> Statistic:
        if math.isnan(values[name]):
            reason = NEUTRAL_ONLY if isinstance(chain, SelectedChain) else ONE_LOCUS_ONLY
            return build_partial_statistic(reason, estimate=estimates[name].value)
        estimate = Estimate(estimates[name].value, errors[name])
        z, p_value = estimate.compute_z(values[name]), math.nan
        note = "" if errors[name] else NO_VARIANCE
        if name == "p_equal":
            p_value = float(
                compute_binomial_p_value(np.count_nonzero(t_i == t_j), count, exact.p_equal)
            )
        elif not note and count < min_counts[name]:
            z, note = math.nan, f"too few replicates to test: needs {min_counts[name]:,}"
        elif not note:
            p_value = scores[name].compute_p_value(sample_moments, count)
        return Statistic(
            estimate=estimate.value,
            stderr=estimate.stderr,
            exact=values[name],
            z=z,
            p_value=p_value,
            note=note,
        )

    return {name: build_statistic(name) for name in estimates}


def _compute_standard_errors(
    exact: Moments, scores: dict[str, Score], count: int
) -> dict[str, float]:
    """Return each estimator's standard deviation under the chain, to first order."""
    errors = {name: score.sd / count**0.5 for name, score in scores.items()}
    if errors.get("corr") and max(errors["var_i"], errors["var_j"]) > _MAX_VARIANCE_ERROR:
        errors["corr"] = math.nan
    sd_i, sd_j = exact.var_i**0.5, exact.var_j**0.5
    units = {"mean_i": sd_i, "mean_j": sd_j, "var_i": sd_i**2, "var_j": sd_j**2, "cov": sd_i * sd_j}
    return {name: error * units.get(name, 1) for name, error in errors.items()} | {
        "p_equal": compute_fraction_stderr(exact.p_equal, count)
    }


def _compute_sample_moments(exact: Moments, t_i: Integers, t_j: Integers) -> dict[Powers, float]:
    x, y = (t_i - exact.mean_i) / exact.var_i**0.5, (t_j - exact.mean_j) / exact.var_j**0.5
    return {
        (0, 0): 1.0,
        (1, 0): np.mean(x),
        (0, 1): np.mean(y),
        (2, 0): np.mean(x * x),
        (0, 2): np.mean(y * y),
        (1, 1): np.mean(x * y),
    }


def _count_times(times: Integers) -> tuple[Integers, Integers]:
    """Return the distinct times and their counts. Small values need no sort."""
    if times.min() < 0 or times.max() > 10 * len(times):
        return np.unique(times, return_counts=True)
    counts = np.bincount(times)
    return np.flatnonzero(counts), counts[counts > 0]


def _fit_locus(chain: Chain, locus: str, times: Integers) -> Fit:
    """Test the survival curve by the Dvoretzky–Kiefer–Wolfowitz bound, and P(T = 1) exactly.

    The bound is insensitive to rare values, and T = 1 is where simulators' conventions differ.
    """
    count = len(times)
    values, counts = _count_times(times)
    survivor_counts = count - np.cumsum(counts)
    survival, previous_survival, survival_at_one = compute_survival(
        chain, locus, np.maximum([values, values - 1, 0 * values + 1], 0)
    )
    distance = float(
        max(
            abs(survivor_counts / count - survival).max(),
            abs((survivor_counts + counts) / count - previous_survival).max(),
        )
    )
    p_values = [
        2 * math.exp(-2 * count * distance**2),
        compute_binomial_p_value(np.count_nonzero(times == 1), count, 1 - survival_at_one[0]),
    ]
    return Fit(
        distance=distance, p_value=compute_family_p_value(p_values) if values[0] > 0 else 0.0
    )


def _fit_joint(chain: Chain, t_i: Integers, t_j: Integers) -> Fit:
    """Test P(T_i > a, T_j > b) by exact binomial tests, on a grid that depends only on `chain`."""
    a, b = (np.unique(compute_quantiles(chain, locus, _JOINT_GRID_PROBABILITIES)) for locus in "ij")
    exact = compute_joint_survival(chain, a[:, None], b)
    observed = np.array([[np.count_nonzero((t_i > x) & (t_j > y)) for y in b] for x in a])
    return Fit(
        distance=float(abs(observed / len(t_i) - exact).max()),
        p_value=compute_family_p_value(compute_binomial_p_value(observed, len(t_i), exact)),
    )
