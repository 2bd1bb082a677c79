"""The paper's large-N results, with its errata applied.

A scenario holds σ̃ = N·s_N fixed in (i) and (iii), and ρ̃ = N·r_N in (i) and (ii). The arguments
`sigma` and `rho` are those constants.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from fractions import Fraction

from popsim.analysis.states import get_locus_states
from popsim.analysis.theory.inputs import build_paper_chain
from popsim.analysis.theory.moments import Moments, compute_moments
from popsim.analysis.theory.paper_matrices import PaperParameters
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

SCENARIOS = {
    "i": "s = σ̃/N and r = ρ̃/N",
    "ii": "s fixed and r = ρ̃/N",
    "iii": "s = σ̃/N and r fixed",
    "iv": "s and r fixed",
    "total-selfing": "s = 1",
    "no-recombination": "r = 0",
}
SCALED_SELFING, SCALED_RECOMBINATION = ("i", "iii"), ("i", "ii")
# A limit that is off by more than this factor is reported as outside its regime.
_MAX_ERROR_FACTOR = 2


@dataclass(frozen=True, kw_only=True)
class Limit:
    """The paper's large-N formulas, at this N.

    Attributes:
        scenario: Which of the paper's limits it is.
        cov: Cov(T_i, T_j), or NaN where the paper gives only an order.
        corr: Corr(T_i, T_j), likewise.
        note: What kind of value it is, and whether this N is far from its regime.
    """

    scenario: str
    cov: float
    corr: float
    note: str


def evaluate_lemma_1(
    parameters: PaperParameters, locus_state: str
) -> tuple[Fraction, Fraction, Fraction]:
    """Return E[T], E[T²] and Var[T], which are exact at every N."""
    N, s = parameters.size, parameters.selfing
    if locus_state == "same":
        return (
            2 * (1 - s) * N + 2,
            4 * (1 - s) * (2 - s) * N**2 + 10 * (1 - s) * N + 6,
            4 * (1 - s) * N**2 + 2 * (1 - s) * N + 2,
        )
    return (
        (2 - s) * N + 1,
        2 * (2 - s) ** 2 * N**2 + (6 - 5 * s) * N + 3,
        (2 - s) ** 2 * N**2 + (2 - 3 * s) * N + 2,
    )


def evaluate_lemma_2(s: Fraction, locus_state: str) -> tuple[Fraction, Fraction]:
    """Return the atom at 0 of the limit of T/N, and the mean of its exponential part."""
    return (s / (2 - s) if locus_state == "same" else Fraction(0)), 2 - s


def compute_effective_size_ratio(s: Fraction) -> Fraction:
    """Return N_e / N."""
    return 1 - s / 2


def compute_concordance_probability(r: Fraction) -> Fraction:
    """Return the paper's R, the probability that two gametes both recombine or neither does."""
    return (1 - r) ** 2 + r**2


def compute_lambda_2(s: Fraction, rho: Fraction) -> Fraction:
    """Return the paper's λ₂, which is λ₁ at s = 0."""
    return 8 * rho**2 * (1 - s) ** 2 + 26 * rho * (1 - s) + 9


def compute_product_of_means(state: str, s: Fraction) -> Fraction:
    """Return lim E[T_i]·E[T_j]/N². Pass s = 0 for scenarios (i) and (iii)."""
    mean_i, mean_j = (2 * (1 - s) if name == "same" else 2 - s for name in get_locus_states(state))
    return mean_i * mean_j


def compute_tight_linkage_product(state: str, s: Fraction, rho: Fraction) -> Fraction:
    """Return lim E[T_i·T_j]/N² in scenario (ii), or with s = 0 in scenario (i)."""
    lam, same, diff = compute_lambda_2(s, rho), 2 * (1 - s), 2 - s
    # fmt: off
    return {
        "q1": diff**2 * (lam + 2),
        "q2": same * diff * (lam + 2),
        "q3": same * diff * (lam + 2),
        "q4": diff**2 * lam + diff * (4 - s),
        "q5": same**2 * (lam + 2),
        "q6": diff**2 * lam - 2*rho*s**3 + 2*rho*s**2 + 5*s**2 - 4*s + 8,
        "q7": diff**2 * (lam + 3),
        "q8": same * diff * (lam + 3),
        "q9": same * diff * (lam + 3),
        "q10": diff * (diff*lam - 2*rho*s**2 + 2*rho*s + 3*s + 6),
        "q11": diff**2 * (lam - 2*rho*s + 2*rho + 9),
        "q12": same * diff * (lam - 2*rho*s + 2*rho + 9),
    }[state] / lam
    # fmt: on


def compute_loose_linkage_product(state: str, s: Fraction, r: Fraction) -> Fraction:
    """Return lim E[T_i·T_j]/N² in scenario (iv), or with s = 0 in scenario (iii)."""
    if state == "q12":
        return 2 * (1 - s) * (2 - s) ** 2 / (2 - s * compute_concordance_probability(r))
    return compute_product_of_means(state, s)


def compute_scenario_iii_slope(state: str, sigma: Fraction, r: Fraction) -> Fraction:
    """Return lim Cov/N in scenario (iii)."""
    q11_slope = 2 * compute_concordance_probability(r) / (r * (2 - r))
    return {"q11": q11_slope, "q12": q11_slope * (sigma * r * (2 - r) + (1 - r) ** 2)}.get(
        state, Fraction(0)
    )


def compute_scenario_iv_denominator(s: Fraction, r: Fraction) -> Fraction:
    R = compute_concordance_probability(r)
    return 4 * r * (1 - s) * (s * R - 2) * (r * s + r - s - 2) * (2 * r * s - s + 2)


def compute_scenario_iv_slope(
    state: str, s: Fraction, r: Fraction, q10_constant: int = 8
) -> Fraction:
    """Return lim Cov/N in scenario (iv), for any state but q12, where Cov is of order N².

    `q10_constant` lets the audit evaluate the misprint in row q10, which has −8.
    """
    R, common_factor = (
        compute_concordance_probability(r),
        (2 - s) / compute_scenario_iv_denominator(s, r),
    )
    # fmt: off
    selfing_term = (1 - s) * (2*R + s - 2*s*R) / (2 - s*R)
    leading_term = 16*r**5 - 40*r**4 + 36*r**3 - 14*r**2 + 2*r
    return {
        "q5": 2 * s**3 * selfing_term / (4 - s**2),
        "q6": common_factor * s**2 * (
            leading_term * s**3 + (16*r**4 - 40*r**3 + 24*r**2 - 2*r - 1) * s**2
            - 8*r * (2*r**2 - r - 1) * s + 8*r + 4),
        "q8": s**2 * selfing_term / (2 - s),
        "q9": s**2 * selfing_term / (2 - s),
        "q10": common_factor * s * (
            leading_term * s**4 - (16*r**3 - 24*r**2 + 10*r - 1) * s**3
            + (16*r**4 - 48*r**3 + 36*r**2 - 4*r - 2) * s**2
            + (24*r**3 - 52*r**2 + 36*r - 4) * s - 16*r**3 + 24*r**2 - 8*r + q10_constant),
        "q11": common_factor * (
            leading_term * s**5 - (16*r**4 - 24*r**3 + 16*r**2 - 6*r + 1) * s**4
            + (32*r**4 - 80*r**3 + 80*r**2 - 32*r + 4) * s**3 + 8*r * (2*r - 1) * s**2
            - (80*r**2 - 80*r + 16) * s + 32*r**2 - 32*r + 16),
    }.get(state, Fraction(0))
    # fmt: on


def _evaluate_theorem_1(scenario: str, parameters: PaperParameters, state: str) -> Limit:
    N, s, r = parameters
    limit_selfing = Fraction(0) if scenario in SCALED_SELFING else s
    if limit_selfing == 1 or r == 0:
        alternative = "total-selfing" if limit_selfing == 1 else "no-recombination"
        raise PopsimError(
            f"scenario {scenario} does not cover {SCENARIOS[alternative]}. Use {alternative}."
        )
    if scenario in SCALED_RECOMBINATION:
        cov = (
            compute_tight_linkage_product(state, limit_selfing, r * N)
            - compute_product_of_means(state, limit_selfing)
        ) * N**2
    elif scenario == "iii":
        cov = compute_scenario_iii_slope(state, s * N, r) * N
    elif state == "q12":
        cov = (
            compute_loose_linkage_product(state, s, r) - compute_product_of_means(state, s)
        ) * N**2
    else:
        cov = compute_scenario_iv_slope(state, s, r) * N
    if cov == 0:
        is_bounded = (scenario, state) == ("iii", "q5")
        order = "Cov = O(1) and Corr = O(1/N²)" if is_bounded else "Cov = o(N) and Corr = o(1/N)"
        if (scenario, state) == ("iv", "q12"):
            order = "Cov = o(N²) at s = 0, where scenario iii has the leading term"
        note = f"The paper gives only an order: {order}."
        return Limit(scenario=scenario, cov=math.nan, corr=math.nan, note=note)
    variances = (
        4 * (1 - limit_selfing) if name == "same" else (2 - limit_selfing) ** 2
        for name in get_locus_states(state)
    )
    corr = float(cov / N**2) / math.sqrt(math.prod(variances))
    return Limit(scenario=scenario, cov=float(cov), corr=corr, note="The leading term as N → ∞.")


def evaluate_theorem_2(
    scenario: str, parameters: PaperParameters
) -> dict[str, tuple[Fraction, Fraction, bool]]:
    """Return (Cov, Corr, whether they hold at every N) for each state that the paper covers."""
    N, s, r = parameters
    one = Fraction(1)
    if scenario == "total-selfing":
        denominator = 1 + 2 * r - 2 * r**2
        q5_corr = (2 * r - 1) ** 2 / ((3 * N + 1) * denominator)
        return {
            "q5": (2 * q5_corr, q5_corr, True),
            "q11": (one * N**2, one, False),
            "q12": (6 / denominator - 4, 3 / denominator - 2, True),
        }
    return {
        "q5": (8 * (1 - s) ** 2 / 9 * N**2, 2 * (1 - s) / 9, False),
        "q11": ((4 - 4 * s + s**2) * N**2 + (2 - 3 * s) * N + 2, one, True),
        "q12": ((4 - 4 * s) * N**2 + (2 - 2 * s) * N + 2, one, True),
    }


def compute_leading_term(scenario: str, parameters: PaperParameters, state: str) -> Limit:
    """Return the paper's limit in `scenario`, evaluated at the N of `parameters`."""
    if scenario not in ("total-selfing", "no-recombination"):
        return _evaluate_theorem_1(scenario, parameters, state)
    if parameters.selfing != 1 if scenario == "total-selfing" else parameters.recombination != 0:
        raise PopsimError(f"scenario {scenario} needs {SCENARIOS[scenario]}")
    formulas = evaluate_theorem_2(scenario, parameters)
    if state not in formulas:
        note = "The paper gives this scenario for q5, q11 and q12 only."
        return Limit(scenario=scenario, cov=math.nan, corr=math.nan, note=note)
    cov, corr, is_exact = formulas[state]
    note = "Exact at every N." if is_exact else "The leading term as N → ∞."
    return Limit(scenario=scenario, cov=float(cov), corr=float(corr), note=note)


def describe_misfit(limit: Limit, exact: Moments) -> str:
    """Return a message if the limit is far from the `exact` moments, and "" otherwise."""
    for name, value, exact_value in (
        ("Corr", limit.corr, exact.corr),
        ("Cov", limit.cov, exact.cov),
    ):
        low, high = sorted((exact_value / _MAX_ERROR_FACTOR, exact_value * _MAX_ERROR_FACTOR))
        if value < low or value > high or round(abs(limit.corr), 9) > 1:
            return (
                f"Scenario {limit.scenario} is far outside its regime here: it gives {name} = "
                f"{value:.4g}, and the exact value is {exact_value:.4g}."
            )
    return ""


def compute_limit(scenario: str, parameters: PaperParameters, state: str) -> Limit:
    """Return the leading term. If it is far from the exact value, add a note and warn."""
    limit = compute_leading_term(scenario, parameters, state)
    exact = compute_moments(build_paper_chain(parameters, state))
    if not (note := describe_misfit(limit, exact)):
        return limit
    errors = {}
    for name in SCENARIOS:
        with contextlib.suppress(PopsimError):
            candidate = compute_leading_term(name, parameters, state)
            if not (math.isnan(candidate.corr) or describe_misfit(candidate, exact)):
                errors[name] = abs(candidate.corr - exact.corr)
    if errors:
        note += f" Scenario {min(errors, key=errors.__getitem__)} comes closest."
    log.warning("%s", note)
    return replace(limit, note=f"{limit.note} {note}")
