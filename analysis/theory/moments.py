"""Exact moments of (T_i, T_j) at finite N.

The paper's matrix is solved by first-step analysis in high-precision decimals, which is correct to
the last digit of a float. `propagation.py` solves every other chain.
"""

import functools
import itertools
import math
import operator
from dataclasses import dataclass
from decimal import Decimal
from math import comb
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import ALL_STATES, STATES, get_locus_states
from popsim.analysis.theory.high_precision import (
    DECIMAL_TOLERANCE,
    compute_expected_visits,
    convert_to_decimal,
    extract_submatrix,
    use_high_precision,
)
from popsim.analysis.theory.paper_matrices import PaperParameters, build_extended_matrix
from popsim.analysis.theory.propagation import compute_one_locus_moments, compute_two_locus_moments
from popsim.analysis.theory.timeline import Chain
from popsim.utils.arrays import Array
from popsim.utils.progress import track_subtask

Powers = tuple[int, int]
# For a chain that is solved in floats, a standardized moment below this is rounding error.
_FLOAT_TOLERANCE = Decimal("1e-17")
_TRANSIENT_STATES = ALL_STATES[:-1]


@dataclass(frozen=True, kw_only=True)
class Moments:
    """The moments of the coalescence times, in generations. `p_equal` is P(T_i = T_j)."""

    mean_i: float
    mean_j: float
    var_i: float
    var_j: float
    cov: float
    corr: float
    p_equal: float


def _list_powers(powers: Powers) -> list[Powers]:
    """Return every (c, d) with c ≤ powers[0] and d ≤ powers[1], in lexicographic order."""
    return list(itertools.product(range(powers[0] + 1), range(powers[1] + 1)))


@functools.lru_cache(maxsize=32)
def _solve_transient_states(parameters: PaperParameters) -> tuple[Array, Array, Array]:
    """Return the transient states' matrix, their expected visits, and P(T_i = T_j) from each."""
    matrix = build_extended_matrix(parameters)
    step = extract_submatrix(matrix, _TRANSIENT_STATES)
    visits = compute_expected_visits(step)
    p_simultaneous = [
        convert_to_decimal(matrix[state]["{}"]) if state in STATES else 0
        for state in _TRANSIENT_STATES
    ]
    return step, visits, visits @ np.array(p_simultaneous, dtype=object)


@functools.lru_cache(maxsize=32)
def _solve_paper_moments(
    parameters: PaperParameters, order: int
) -> tuple[dict[Powers, Array], Array]:
    """Return E[T_i^a T_j^b] for a + b ≤ order, and P(T_i = T_j), each as Decimal [state]."""
    step, visits, p_equal = _solve_transient_states(parameters)
    # T = 1 + T' while a locus is uncoalesced, and 0 afterwards.
    is_open_i, is_open_j = (
        np.array([get_locus_states(state) for state in _TRANSIENT_STATES]).T != "coal"
    )
    ones = np.full(len(step), Decimal(1))
    raw, after_step = {(0, 0): ones}, {(0, 0): ones}
    for a, b in _list_powers((order, order))[1:]:
        if a + b <= order:
            terms = (
                comb(a, c) * comb(b, d) * after_step[c, d] for c, d in _list_powers((a, b))[:-1]
            )
            is_nonzero = (is_open_i | (a == 0)) & (is_open_j | (b == 0))
            raw[a, b] = visits @ np.where(is_nonzero, sum(terms), 0)
            after_step[a, b] = step @ raw[a, b]
    return raw, p_equal


def compute_raw_moments(
    parameters: PaperParameters, state: str, order: int
) -> dict[Powers, Decimal]:
    """Return E[T_i^a T_j^b] from `state`, for each (a, b) with a + b ≤ order."""
    with use_high_precision():
        raw, _ = _solve_paper_moments(parameters, order)
    return {powers: values[_TRANSIENT_STATES.index(state)] for powers, values in raw.items()}


class _CentredMoments(NamedTuple):
    """The moments of the times about `centres`."""

    centres: tuple[float, float]
    # E[(T_i − centres[0])^a (T_j − centres[1])^b], or NaN where the chain cannot give it.
    raw: dict[Powers, Decimal]
    p_equal: float


@functools.lru_cache(maxsize=32)
def compute_means(chain: Chain) -> tuple[float, float]:
    if chain.parameters:
        exact = compute_moments(chain)
        return exact.mean_i, exact.mean_j
    mean_i, mean_j = map(float, compute_one_locus_moments(chain, 1, (0, 0))[1])
    return mean_i, mean_j


def compute_mean_and_variance(chain: Chain) -> tuple[float, float]:
    """Return E[T_i] and Var[T_i], without solving the two-locus chain."""
    means = compute_means(chain)
    return means[0], float(compute_one_locus_moments(chain, 2, means)[2, 0])


@functools.lru_cache(maxsize=32)
def _compute_centred_moments(chain: Chain, order: int) -> _CentredMoments:
    if parameters := chain.parameters:
        raw, state = compute_raw_moments(parameters, chain.sample.state, order), chain.sample.state
        with use_high_precision():
            _, p_equal_by_state = _solve_paper_moments(parameters, order)
        return _CentredMoments((0, 0), raw, float(p_equal_by_state[_TRANSIENT_STATES.index(state)]))
    with track_subtask(1 / 4):
        centres = compute_means(chain)
    with track_subtask(3 / 4):
        if chain.one_locus_reason:
            values, p_equal = np.full((order + 1, order + 1), np.nan), math.nan
            values[:, 0], values[0] = compute_one_locus_moments(chain, order, centres).T
        else:
            values, p_equal = compute_two_locus_moments(chain, order, centres)
    raw = {
        powers: Decimal(str(values[powers]))
        for powers in _list_powers((order, order))
        if sum(powers) <= order
    }
    return _CentredMoments(centres, raw, 1.0 if p_equal > 1 - 1e-14 else p_equal)


def get_rounding_tolerance(chain: Chain) -> Decimal:
    """Return the magnitude below which a standardized value is treated as 0."""
    return DECIMAL_TOLERANCE if chain.parameters else _FLOAT_TOLERANCE


def compute_standardized_moments(chain: Chain, order: int) -> dict[Powers, Decimal]:
    """Return E[X^a Y^b], where X and Y are T_i and T_j scaled to mean 0 and variance 1."""
    raw = _compute_centred_moments(chain, order).raw
    with use_high_precision():
        # These are the powers of −mean. They are accumulated because Decimal leaves 0⁰ undefined.
        shifts_i, shifts_j = (
            list(itertools.accumulate([-raw[powers]] * order, operator.mul, initial=Decimal(1)))
            for powers in ((1, 0), (0, 1))
        )
        central = {
            (a, b): sum(
                comb(a, c) * comb(b, d) * raw[c, d] * shifts_i[a - c] * shifts_j[b - d]
                for c, d in _list_powers((a, b))
            )
            for a, b in raw
        }
        sd_i, sd_j = Decimal(central[2, 0]).sqrt(), Decimal(central[0, 2]).sqrt()
        return {(a, b): value / (sd_i**a * sd_j**b) for (a, b), value in central.items()}


def compute_moments(chain: Chain) -> Moments:
    (centre_i, centre_j), raw, p_equal = _compute_centred_moments(chain, 2)
    with use_high_precision():
        var_i, var_j = raw[2, 0] - raw[1, 0] ** 2, raw[0, 2] - raw[0, 1] ** 2
        scale = (var_i * var_j).sqrt()
        cov = raw[1, 1] - raw[1, 0] * raw[0, 1]
        if not cov.is_nan() and abs(cov) <= get_rounding_tolerance(chain) * scale:
            cov = Decimal(0)
        return Moments(
            mean_i=float(raw[1, 0] + Decimal(centre_i)),
            mean_j=float(raw[0, 1] + Decimal(centre_j)),
            var_i=float(var_i),
            var_j=float(var_j),
            cov=float(cov),
            corr=float(np.clip(float(cov / scale), -1, 1)) if scale else math.nan,
            p_equal=p_equal,
        )
