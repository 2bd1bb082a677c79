"""The formulas as the preprint prints them, including its errors.

Where the preprint agrees with `theory`, the audit uses that package's formula.
"""

from fractions import Fraction

from popsim.analysis.theory import limits
from popsim.analysis.theory.limits import (
    compute_concordance_probability,
    compute_lambda_2,
    compute_scenario_iv_denominator,
)
from popsim.analysis.theory.paper_matrices import (
    FractionMatrix,
    PaperParameters,
    build_two_locus_matrix,
)

Formulas = dict[str, Fraction | None]


def build_printed_matrix(parameters: PaperParameters) -> FractionMatrix:
    N, s, _ = parameters
    entries = build_two_locus_matrix(parameters)
    entries["q3"] |= {"q10": (1 - s) / (2 * N**2), "q11": (1 - s) / N**2}
    return entries


def build_total_selfing_row(parameters: PaperParameters) -> dict[str, Fraction]:
    """Return row q11 of the separate matrix for s = 1."""
    N, _, r = parameters
    return {
        "q6": r**2 * (N - 1) / N**2,
        "q10": 2 * r * (1 - r) * (N - 1) / N,
        "q11": (N - 1) * (1 - r) ** 2 / N,
        "q12": compute_concordance_probability(r) / (2 * N),
        "q0": (1 + 2 * r - 2 * r**2) / (2 * N),
    }


def _evaluate_q11_polynomial(s: Fraction, r: Fraction) -> Fraction:
    """Return the polynomial in the printed covariance and correlation of q11 in scenario (iv)."""
    R = compute_concordance_probability(r)
    # fmt: off
    return ((R - 1) * (2*r - 1)**3 * s**5 - (R + 2*r**2) * (2*R - 1) * s**4
            + (32*r**4 - 40*R*r + 8*r + 4) * s**3 + 8*r * (2*r - 1) * s**2
            - (40*R - 24) * s + 16*R)
    # fmt: on


def evaluate_theorem_1(scenario: str, s: Fraction, r: Fraction) -> Formulas:
    """Return the covariance's leading coefficient, or None where only an order is printed.

    `s` and `r` are the scenario's constants, which are σ̃ and ρ̃ where it scales them.
    """
    R = compute_concordance_probability(r)
    lam1, lam2 = compute_lambda_2(Fraction(0), r), compute_lambda_2(s, r)
    # fmt: off
    if scenario == "i":
        return {"q5": 8 / lam1, "q11": (8*r + 36) / lam1, "q12": (8*r + 36) / lam1}
    if scenario == "ii":
        return {
            "q5": 8 * (1 - s)**2 / lam2,
            "q11": (2 - s)**2 * (2*r*(1 - s) + 9) / lam2,
            "q12": 4 * (1 - s) * (4*r**2*s*(1 - s)**2 + 12*r*s*(1 - s) + 2*r*(1 - s) + 9) / lam2,
        }
    if scenario == "iii":
        return {
            "q5": None,
            "q11": 2*R / (r * (2 - r)),
            "q12": 2*R * (2*r*s - 2*r - r**2*s + r**2 + 1) / (r * (2 - r)),
        }
    return {
        "q5": 2 * s**3 * (1 - s) * (2*R - 2*s*R + s) / ((4 - s**2) * (2 - s*R)),
        "q11": (2 - s) * _evaluate_q11_polynomial(s, r) / compute_scenario_iv_denominator(s, r),
        "q12": 2 * (1 - s) * (2 - s)**2 / (2 - s*R) - 4 * (1 - s)**2,
    }
    # fmt: on


def evaluate_corollary_1(scenario: str, s: Fraction, r: Fraction) -> Formulas:
    """Return the correlation's leading coefficient, with arguments as for `evaluate_theorem_1`."""
    R = compute_concordance_probability(r)
    lam1, lam2 = compute_lambda_2(Fraction(0), r), compute_lambda_2(s, r)
    # fmt: off
    if scenario == "i":
        return {"q5": 2 / lam1, "q11": (2*r + 9) / lam1, "q12": (2*r + 9) / lam1}
    if scenario == "ii":
        return {
            "q5": 2 / lam2,
            "q11": (2*r*(1 - s) + 9) / lam2,
            "q12": (4*r**2*s*(1 - s)**2 + 12*r*s*(1 - s) + 2*r*(1 - s) + 9) / lam2,
        }
    if scenario == "iii":
        return {
            "q5": None,
            "q11": R / (2*r * (2 - r)),
            "q12": R * (2*r*s - 2*r - r**2*s + r**2 + 1) / (2*r * (2 - r)),
        }
    return {
        "q5": s**3 * (2*R - 2*s*R + s) / (2 * (4 - s**2) * (2 - s*R)),
        "q11": _evaluate_q11_polynomial(s, r) / ((2 - s) * compute_scenario_iv_denominator(s, r)),
        "q12": (2 - s)**2 / (2 * (2 - s*R)) + s - 1,
    }
    # fmt: on


def compute_printed_iv_slope(state: str, s: Fraction, r: Fraction) -> Fraction:
    return limits.compute_scenario_iv_slope(state, s, r, q10_constant=-8)


def compute_unlinked_slope(state: str, s: Fraction) -> Fraction:
    """Return the table's lim Cov/N in scenario (iv) at r = 1/2."""
    q11_slope = 4 * (2 - s) * (2 + s) / ((1 - s) * (3 + s) * (4 - s))
    q8_slope = 2 * s**2 * (1 - s) / ((4 - s) * (2 - s))
    return {
        "q5": 4 * s**3 * (1 - s) / ((4 - s) * (2 - s) * (s + 2)),
        "q6": s**2 * q11_slope,
        "q8": q8_slope,
        "q9": q8_slope,
        "q10": s * q11_slope,
        "q11": q11_slope,
    }.get(state, Fraction(0))


def compute_tajima_floors(s: Fraction) -> dict[str, Fraction]:
    """Return the limit of Var/θ², keyed by the part of the paper that prints it."""
    return {"text": (1 - s) ** 2 * s / 2, "abstract": s / 2}
