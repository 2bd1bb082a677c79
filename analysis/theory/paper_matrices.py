"""The paper's transition matrices in exact fractions, with its errata applied."""

from fractions import Fraction
from typing import NamedTuple

from popsim.analysis.states import ALL_STATES, COALESCED, STATES, get_locus_states

FractionMatrix = dict[str, dict[str, Fraction]]
# For each state with one locus left uncoalesced: that locus, its one-locus state ("same" or
# "diff"), and the two-locus states in which it has the same one-locus state.
_HALF_COALESCED_STATES = {
    next_state: (
        locus,
        locus_state,
        [q for q in STATES if get_locus_states(q)[locus] == locus_state],
    )
    for next_state, locus_states in COALESCED.items()
    for locus, locus_state in enumerate(locus_states)
    if locus_state != "coal"
}


class PaperParameters(NamedTuple):
    """The paper's N, s and r."""

    size: int
    selfing: Fraction
    recombination: Fraction = Fraction(1, 2)


def build_single_locus_matrix(parameters: PaperParameters) -> FractionMatrix:
    """Return the paper's Λ_N."""
    N, s = Fraction(parameters.size), parameters.selfing
    return {
        "coal": {"coal": Fraction(1), "same": Fraction(0), "diff": Fraction(0)},
        "same": {"coal": s / 2, "same": s / 2, "diff": 1 - s},
        "diff": {"coal": 1 / (2 * N), "same": 1 / (2 * N), "diff": 1 - 1 / N},
    }


def build_two_locus_matrix(parameters: PaperParameters) -> FractionMatrix:
    """Return the paper's Π_N, whose absorbing state q0 is coalescence at either locus."""
    N, s, r = Fraction(parameters.size), parameters.selfing, parameters.recombination
    o, k = 1 - s, 1 - r  # The probabilities of outcrossing and of no recombination.
    N1, N2, N3 = N - 1, N - 2, N - 3
    R = k**2 + r**2
    # fmt: off
    # Each row is a common denominator, then the numerators for q1 … q6 and q7 … q12, q0.
    rows: dict[str, tuple[Fraction | int, ...]] = {
        "q1": (N**3,
               N1*N2*N3, N1*N2/2, N1*N2/2, 2*N1*N2, N1/4, N1/2,
               2*N1*N2, N1, N1, N1, N1/2, Fraction(1, 4), N**2 - N/4),
        "q2": (N**2,
               o*N2*N3, s*N1*N2/2, o*N2/2, 2*o*N2, s*N1/4, o/2,
               2*o*N2, s*N1, o, o, o/2, s/4, s*N**2/2 + (2 - s)*N/4),
        "q3": (N**2,
               o*N2*N3, o*N2/2, s*N1*N2/2, 2*o*N2, s*N1/4, o/2,
               2*o*N2, o, s*N1, o, o/2, s/4, s*N**2/2 + (2 - s)*N/4),
        "q4": (N**2,
               o*N2*N3, o*N2/2, o*N2/2, (s*N1 + 3*o)*N2/2, o/4, (s*N1 + o)/4,
               (s*N1 + 3*o)*N2/2, (s*N1 + o)/2, (s*N1 + o)/2, (s*N1 + o)/2, (s*N1 + o)/4, s/4,
               N - Fraction(1, 4)),
        "q5": (N,
               o**2*N2*N3/N1, s*o*N2/2, s*o*N2/2, 2*o**2*N2/N1, s**2*N1/4, o**2/N1/2,
               2*o**2*N2/N1, s*o, s*o, o**2/N1, o**2/N1/2, s**2/4, (s - s**2/4)*N),
        "q6": (N,
               o**2*N2*N3/N1, o**2*N2/N1/2, o**2*N2/N1/2, s*o*N2 + o**2*N2/N1, o**2/N1/4,
               (s**2*N1 + o**2/N1)/4,
               s*o*N2 + o**2*N2/N1, s*o, s*o, (s**2*N1 + o**2/N1)/2, (s**2*N1 + o**2/N1)/4,
               s**2/4, 1 - s**2/4 - o**2/N1/4),
        "q7": (N**2,
               0, 0, 0, r*N1*N2, 0, r*N1/2,
               k*N1*N2, N1/2, N1/2, N1/2, k*N1/2, Fraction(1, 4), N - Fraction(1, 4)),
        "q8": (N,
               0, 0, 0, r*o*N2, 0, r*o/2,
               k*o*N2, s*N1/2, o/2, o/2, k*o/2, s/4, s*N/2 + (2 - s)/4),
        "q9": (N,
               0, 0, 0, r*o*N2, 0, r*o/2,
               k*o*N2, o/2, s*N1/2, o/2, k*o/2, s/4, s*N/2 + (2 - s)/4),
        "q10": (N,
                0, 0, 0, r*o*N2, 0, r*s*N1/2,
                k*o*N2, o/2, o/2, s*N1/2, k*s*N1/2, s/4, (4 - s)/4),
        "q11": (N,
                0, 0, 0, 0, 0, r**2*N1,
                0, 0, 0, 2*r*k*N1, k**2*N1, R/2, (2 - R)/2),
        "q12": (1,
                0, 0, 0, 0, 0, r**2*o,
                0, 0, 0, 2*r*k*o, k**2*o, R*s/2, (2 - R)*s/2),
        "q0": (1,
               0, 0, 0, 0, 0, 0,
               0, 0, 0, 0, 0, 0, 1),
    }
    # fmt: on
    return {
        state: {
            next_state: Fraction(numerator, denominator)
            for next_state, numerator in zip(rows, numerators, strict=True)
        }
        for state, (denominator, *numerators) in rows.items()
    }


def build_extended_matrix(parameters: PaperParameters) -> FractionMatrix:
    """Return the paper's Π*_N, which splits q0 so that the uncoalesced locus can be followed.

    Each locus alone follows Λ_N, which determines how the probability of q0 is divided.
    """
    one_locus, two_loci = build_single_locus_matrix(parameters), build_two_locus_matrix(parameters)
    matrix = {}
    for state in ALL_STATES:
        row = dict(two_loci.get(state, two_loci["q0"]))
        remainder = row.pop("q0")
        for next_state, (locus, locus_state, two_locus_states) in _HALF_COALESCED_STATES.items():
            both_uncoalesced = sum(row[q] for q in two_locus_states if row[q])
            row[next_state] = (
                one_locus[get_locus_states(state)[locus]][locus_state] - both_uncoalesced
            )
            remainder -= row[next_state]
        matrix[state] = row | {"{}": remainder}
    return matrix
