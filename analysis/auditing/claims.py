"""The paper's results, each with the values that decide whether it holds."""

import math
from collections.abc import Iterator
from fractions import Fraction as F
from typing import NamedTuple

import numpy as np

from popsim.analysis.auditing import printed
from popsim.analysis.auditing.measurements import (
    AuditSimulator,
    Measurement,
    find_state_indices,
    measure_fraction,
    measure_mean,
)
from popsim.analysis.pedigree_effects.tajima import simulate_mean_differences
from popsim.analysis.states import STATES
from popsim.analysis.theory import distributions, limits, paper_matrices, tajima
from popsim.analysis.theory.inputs import build_paper_chain
from popsim.analysis.theory.moments import Moments, compute_moments
from popsim.analysis.theory.paper_matrices import PaperParameters

# Generic parameter values, at which no term of a formula vanishes.
S, R, SIGMA, RHO = F(2, 5), F(3, 10), F(3, 2), F(7, 10)
HALF = F(1, 2)
# Individuals are simulated at a size where correlations are large enough to measure, and limits are
# checked at a size where the next term is negligible.
SMALL_SIZE, HUGE_SIZE = 6, 10**16
PAPER_SIZE = 200
_SAMPLING_STATES = {"same": "q12", "diff": "q11"}


class Evidence(NamedTuple):
    """`printed` is None for a result that the paper does not print. `formula` is popsim's."""

    name: str
    printed: F | float | None
    formula: F | float
    exact: F | float
    measured: Measurement


def _compute_exact(parameters: PaperParameters, state: str) -> Moments:
    return compute_moments(build_paper_chain(parameters, state))


def _get_constants(scenario: str) -> tuple[F, F]:
    """Return the scenario's constants: s or σ̃, and r or ρ̃."""
    return (
        SIGMA if scenario in limits.SCALED_SELFING else S,
        RHO if scenario in limits.SCALED_RECOMBINATION else R,
    )


def _build_parameters(size: int, scenario: str) -> PaperParameters:
    s, r = _get_constants(scenario)
    return PaperParameters(
        size,
        s / size if scenario in limits.SCALED_SELFING else s,
        r / size if scenario in limits.SCALED_RECOMBINATION else r,
    )


def iter_matrix_evidence(simulator: AuditSimulator) -> Iterator[Evidence]:
    small = PaperParameters(SMALL_SIZE, S, R)
    rows = [("Π", small, state, printed.build_printed_matrix(small)[state]) for state in STATES]
    selfed = small._replace(selfing=F(1))
    rows.append(("Π at s = 1", selfed, "q11", printed.build_total_selfing_row(selfed)))
    for label, parameters, state, row in rows:
        exact = paper_matrices.build_two_locus_matrix(parameters)[state]
        next_indices = find_state_indices(simulator.trace_one_generation(parameters, state))
        for next_state, value in row.items():
            measured = measure_fraction(
                SMALL_SIZE, next_indices == list(exact).index(next_state), float(exact[next_state])
            )
            yield Evidence(
                f"{label}, {state}→{next_state}",
                value,
                exact[next_state],
                exact[next_state],
                measured,
            )
    for start, state in _SAMPLING_STATES.items():
        x, y, _, _ = simulator.trace_one_generation(small, state)
        outcomes = {"coal": x == y, "same": x ^ y == 1, "diff": x ^ y > 1}
        for next_state, value in paper_matrices.build_single_locus_matrix(small)[start].items():
            yield Evidence(
                f"Λ, {start}→{next_state}",
                value,
                value,
                value,
                measure_fraction(SMALL_SIZE, outcomes[next_state], float(value)),
            )


def _compute_survival(parameters: PaperParameters, start: str, generations: int) -> float:
    return float(
        distributions.compute_survival(
            build_paper_chain(parameters, _SAMPLING_STATES[start]), "i", np.array(generations)
        )
    )


def iter_one_locus_evidence(simulator: AuditSimulator) -> Iterator[Evidence]:
    small, huge = _build_parameters(SMALL_SIZE, "iv"), _build_parameters(HUGE_SIZE, "iv")
    for start, state in _SAMPLING_STATES.items():
        mean, square, variance = limits.evaluate_lemma_1(small, start)
        measured = simulator.measure_moments(small, state)
        exact_square = measured["var_i"].expected + measured["mean_i"].expected ** 2
        for name, value, measurement in (
            ("E[T]", mean, measured["mean_i"]),
            (
                "E[T²]",
                square,
                measure_mean(
                    SMALL_SIZE, simulator.simulate_times(small, state)[0] ** 2.0, exact_square
                ),
            ),
            ("Var[T]", variance, measured["var_i"]),
        ):
            yield Evidence(
                f"Lemma 1, {start}, {name}", value, value, measurement.expected, measurement
            )
        for scenario, s, label in (("iv", S, "s fixed"), ("iii", F(0), "s = σ̃/N")):
            atom, scale = limits.evaluate_lemma_2(s, start)
            tail, parameters = (
                (1 - atom) * math.exp(-1 / scale),
                _build_parameters(SMALL_SIZE, scenario),
            )
            measurement = measure_fraction(
                SMALL_SIZE,
                simulator.simulate_times(parameters, state)[0] > SMALL_SIZE,
                _compute_survival(parameters, start, SMALL_SIZE),
            )
            exact = _compute_survival(_build_parameters(HUGE_SIZE, scenario), start, HUGE_SIZE)
            yield Evidence(f"Lemma 2, {start}, {label}, P(T > N)", tail, tail, exact, measurement)
    atom, short_time = limits.evaluate_lemma_2(S, "same")[0], math.isqrt(SMALL_SIZE)
    t_i, t_j = simulator.simulate_times(small, "q12")
    measurement = measure_fraction(
        SMALL_SIZE, t_i <= short_time, 1 - _compute_survival(small, "same", short_time)
    )
    yield Evidence(
        "Lemma 2, the atom at 0, P(T ≤ √N)",
        atom,
        atom,
        1 - _compute_survival(huge, "same", math.isqrt(HUGE_SIZE)),
        measurement,
    )
    joint_survival = float(
        distributions.compute_joint_survival(
            build_paper_chain(small, "q12"), np.array(3), np.array(9)
        )
    )
    yield Evidence(
        "Joint survival, q12, P(T_i > 3, T_j > 9)",
        None,
        joint_survival,
        joint_survival,
        measure_fraction(SMALL_SIZE, (t_i > 3) & (t_j > 9), joint_survival),
    )
    size_ratio, measurement = (
        limits.compute_effective_size_ratio(S),
        simulator.measure_moments(small, "q11")["mean_i"].scale_by(0.5 / SMALL_SIZE),
    )
    yield Evidence(
        "Effective size, E[T]/2N",
        size_ratio,
        size_ratio,
        _compute_exact(huge, "q11").mean_i / (2 * HUGE_SIZE),
        measurement,
    )


def _compare_scaled(
    simulator: AuditSimulator,
    small: PaperParameters,
    huge: PaperParameters,
    state: str,
    statistic: str,
    power: int,
) -> tuple[float, Measurement]:
    """Return `statistic` / N^power from the chain at `huge`, and measured at `small`."""
    exact = getattr(_compute_exact(huge, state), statistic) / float(huge.size) ** power
    return exact, simulator.measure_moments(small, state)[statistic].scale_by(
        float(small.size) ** -power
    )


def _format_label(statistic: str, power: int) -> str:
    return statistic.capitalize() + {2: "/N²", 1: "/N", 0: "", -1: "·N"}[power]


def _compute_scaled_limit(
    scenario: str, parameters: PaperParameters, state: str, statistic: str, power: int
) -> float:
    """Return popsim's limit of `statistic` / N^power, or 0 where only an order is known."""
    value = getattr(limits.compute_leading_term(scenario, parameters, state), statistic)
    return 0.0 if math.isnan(value) else value / float(parameters.size) ** power


def _get_cov_power(scenario: str, state: str) -> int:
    """Return the power of N in the covariance's leading term."""
    return 2 if scenario in limits.SCALED_RECOMBINATION or (scenario, state) == ("iv", "q12") else 1


def iter_theorem_1_evidence(simulator: AuditSimulator) -> Iterator[Evidence]:
    for scenario in ("i", "ii", "iii", "iv"):
        small, huge = (
            _build_parameters(SMALL_SIZE, scenario),
            _build_parameters(HUGE_SIZE, scenario),
        )
        for source, statistic, shift, formulas in (
            ("Theorem 1", "cov", 0, printed.evaluate_theorem_1),
            ("Corollary 1", "corr", 2, printed.evaluate_corollary_1),
        ):
            for state, value in formulas(scenario, *_get_constants(scenario)).items():
                name, power = (
                    f"{source} ({scenario}), {state}",
                    _get_cov_power(scenario, state) - shift,
                )
                exact, measurement = _compare_scaled(
                    simulator, small, huge, state, statistic, power
                )
                if value is None:
                    # Only an order is printed, so the chain's growth with N is checked.
                    at_tenth_size = getattr(
                        _compute_exact(_build_parameters(HUGE_SIZE // 10, scenario), state),
                        statistic,
                    )
                    order = math.log10(
                        getattr(_compute_exact(huge, state), statistic) / at_tenth_size
                    )
                    measurement = simulator.measure_moments(small, state)[statistic]
                    yield Evidence(
                        f"{name}, order in N of {statistic.capitalize()}",
                        -shift,
                        -shift,
                        order,
                        measurement,
                    )
                else:
                    formula = _compute_scaled_limit(scenario, huge, state, statistic, power)
                    yield Evidence(
                        f"{name}, {_format_label(statistic, power)}",
                        value,
                        formula,
                        exact,
                        measurement,
                    )


def iter_appendix_evidence(simulator: AuditSimulator) -> Iterator[Evidence]:
    for scenario in ("i", "ii", "iii", "iv"):
        small, huge, (s, r) = (
            _build_parameters(SMALL_SIZE, scenario),
            _build_parameters(HUGE_SIZE, scenario),
            _get_constants(scenario),
        )
        limit_selfing = F(0) if scenario in limits.SCALED_SELFING else s
        is_tightly_linked = scenario in limits.SCALED_RECOMBINATION
        for state in STATES:
            name, (t_i, t_j) = (
                f"Table ({scenario}), {state}",
                simulator.simulate_times(small, state) / SMALL_SIZE,
            )
            exact_huge, exact_small = _compute_exact(huge, state), _compute_exact(small, state)
            huge_product, small_product = (
                exact_huge.mean_i * exact_huge.mean_j / HUGE_SIZE**2,
                exact_small.mean_i * exact_small.mean_j / SMALL_SIZE**2,
            )
            # Times from different populations are independent.
            independent_products = t_i[: len(t_i) // 2] * t_j[len(t_i) - len(t_i) // 2 :]
            value = limits.compute_product_of_means(state, limit_selfing)
            yield Evidence(
                f"{name}, E[T_i]·E[T_j]/N²",
                value,
                value,
                huge_product,
                measure_mean(SMALL_SIZE, independent_products, small_product),
            )
            value = (
                limits.compute_tight_linkage_product
                if is_tightly_linked
                else limits.compute_loose_linkage_product
            )(state, limit_selfing, r)
            measurement = measure_mean(
                SMALL_SIZE, t_i * t_j, small_product + exact_small.cov / SMALL_SIZE**2
            )
            yield Evidence(
                f"{name}, E[T_i·T_j]/N²",
                value,
                value,
                huge_product + exact_huge.cov / HUGE_SIZE**2,
                measurement,
            )
            if _get_cov_power(scenario, state) == 1:
                slope = (
                    limits.compute_scenario_iii_slope
                    if scenario == "iii"
                    else printed.compute_printed_iv_slope
                )
                formula = _compute_scaled_limit(scenario, huge, state, "cov", 1)
                yield Evidence(
                    f"{name}, Cov/N",
                    slope(state, s, r),
                    formula,
                    *_compare_scaled(simulator, small, huge, state, "cov", 1),
                )
    small, huge = PaperParameters(SMALL_SIZE, S, HALF), PaperParameters(HUGE_SIZE, S, HALF)
    for state in STATES[:-1]:
        values = (
            printed.compute_unlinked_slope(state, S),
            _compute_scaled_limit("iv", huge, state, "cov", 1),
        )
        yield Evidence(
            f"Table (iv) at r = 1/2, {state}, Cov/N",
            *values,
            *_compare_scaled(simulator, small, huge, state, "cov", 1),
        )


def iter_theorem_2_evidence(simulator: AuditSimulator) -> Iterator[Evidence]:
    for scenario, s, r in (("total-selfing", F(1), R), ("no-recombination", S, F(0))):
        small = PaperParameters(SMALL_SIZE, s, r)
        for state, (_, _, is_exact) in limits.evaluate_theorem_2(scenario, small).items():
            large = small if is_exact else small._replace(size=HUGE_SIZE)
            for source, statistic, power in (
                ("Theorem 2", "cov", 0 if is_exact else 2),
                ("Corollary 2", "corr", 0),
            ):
                label = _format_label(statistic, power)
                name = f"{source}, {limits.SCENARIOS[scenario]}, {state}, {label}"
                value = _compute_scaled_limit(scenario, large, state, statistic, power)
                yield Evidence(
                    name,
                    value,
                    value,
                    *_compare_scaled(simulator, small, large, state, statistic, power),
                )


def iter_tajima_evidence(simulator: AuditSimulator) -> Iterator[Evidence]:
    """Yield the evidence at θ = 1, where the variance over infinitely many loci is Cov/4N²."""
    for label, small_rate, huge_rate, corr, floor in (
        (
            "(ii), ρ̃ → ∞",
            F(9, 10),
            F(1, math.isqrt(HUGE_SIZE)),
            S / 2,
            tajima.compute_high_recombination_floor(S),
        ),
        ("(iv), r → 1", F(1), F(1), S / 2, tajima.compute_high_recombination_floor(S)),
        ("(iv), r = 1/2", HALF, HALF, S / (4 - S), tajima.compute_unlinked_floor(S)),
    ):
        small, huge = (
            PaperParameters(SMALL_SIZE, S, small_rate),
            PaperParameters(HUGE_SIZE, S, huge_rate),
        )
        is_printed = huge_rate != HALF
        yield Evidence(
            f"Correlation floor {label}, q12",
            corr if is_printed else None,
            corr,
            *_compare_scaled(simulator, small, huge, "q12", "corr", 0),
        )
        exact, measurement = _compare_scaled(simulator, small, huge, "q12", "cov", 2)
        forms = printed.compute_tajima_floors(S) if is_printed else {"unlinked": None}
        for section, value in forms.items():
            yield Evidence(
                f"Tajima's variance limit {label}, {section}",
                value,
                floor,
                exact / 4,
                measurement.scale_by(1 / 4),
            )
    rare_selfing, huge = (
        PaperParameters(SMALL_SIZE, SIGMA / SMALL_SIZE),
        PaperParameters(HUGE_SIZE, SIGMA / HUGE_SIZE),
    )
    value, (exact, measurement) = (
        (3 * SIGMA + 1) / 12,
        _compare_scaled(simulator, rare_selfing, huge, "q12", "cov", 1),
    )
    yield Evidence(
        "Tajima's variance·N (iii), r = 1/2", value, value, exact / 4, measurement.scale_by(1 / 4)
    )
    small, loci = PaperParameters(SMALL_SIZE, S), np.array([1, 2, 20])
    averages = simulate_mean_differences(
        simulator.build_replicates(small, "q12", "mutations"),
        1,
        loci,
        simulator.replicate_count // 2,
        simulator.threads,
    )
    one, two, twenty = (averages - _compute_exact(small, "q12").mean_i / (2 * SMALL_SIZE)).T
    # The variance over infinitely many loci is the covariance of two loci. `two` is their mean, so
    # 2 * two - one is the second locus.
    for locus_count, values in ((1, one**2), (20, twenty**2), (math.inf, one * (2 * two - one))):
        exact = tajima.compute_tajima_variance(build_paper_chain(small, "q12"), 1, locus_count)
        floor_form = (
            _compute_exact(small, "q12").cov / (4 * SMALL_SIZE**2)
            if locus_count == math.inf
            else None
        )
        yield Evidence(
            f"Tajima's variance with mutations, n = {locus_count}",
            floor_form,
            exact,
            exact,
            measure_mean(SMALL_SIZE, values, exact),
        )


def iter_pedigree_evidence(simulator: AuditSimulator) -> Iterator[Evidence]:
    """Yield correlations of order 1/N at the paper's N, which sampled times cannot resolve."""
    for name, state, sigma, value in (
        ("1/(12N)", "q12", F(0), F(1, 12)),
        ("(3σ̃ + 1)/(12N)", "q12", SIGMA, (3 * SIGMA + 1) / 12),
        ("1/(3N)", "q11", F(0), F(1, 3)),
    ):
        exact = (
            _compute_exact(PaperParameters(HUGE_SIZE, sigma / HUGE_SIZE), state).corr * HUGE_SIZE
        )
        measurement = simulator.measure_pedigree_correlation(
            PaperParameters(PAPER_SIZE, sigma / PAPER_SIZE), state
        )
        yield Evidence(
            f"Unlinked loci, {state}, Corr·N for {name}",
            value,
            value,
            exact,
            measurement.scale_by(PAPER_SIZE),
        )


CLAIM_GROUPS = {
    "Matrices": iter_matrix_evidence,
    "One locus": iter_one_locus_evidence,
    "Theorem 1": iter_theorem_1_evidence,
    "Appendix tables": iter_appendix_evidence,
    "Theorem 2": iter_theorem_2_evidence,
    "Tajima": iter_tajima_evidence,
    "Pedigree": iter_pedigree_evidence,
}
