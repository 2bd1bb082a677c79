import csv
from fractions import Fraction as F
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popsim import analysis
from popsim.analysis import theory
from popsim.analysis.states import STATES, get_locus_states
from popsim.analysis.theory.moments import compute_raw_moments
from popsim.analysis.theory.paper_matrices import (
    PaperParameters,
    build_extended_matrix,
    build_two_locus_matrix,
)
from tests import enumeration

with open(Path(__file__).parents[1] / "data" / "exact_values.csv") as file:
    KNOWN_VALUES = list(csv.DictReader(file))
RATES = st.fractions(0, 1, max_denominator=1000)


@pytest.mark.parametrize(
    ("size", "s", "r"),
    [
        (2, F(1, 3), F(1, 7)),
        (3, F(1), F(1)),
        pytest.param(4, F(0), F(0), marks=pytest.mark.long),
        pytest.param(5, F(3, 11), F(2, 13), marks=pytest.mark.long),
    ],
)
def test_matrix_equals_an_enumeration_of_the_two_rules(size, s, r):
    expected = enumeration.enumerate_matrix(size, s, r)
    assert build_extended_matrix(PaperParameters(size, s, r)) == expected
    for state in STATES:
        absorbed = 1 - sum(expected[state][next_state] for next_state in STATES)
        assert build_two_locus_matrix(PaperParameters(size, s, r))[state]["q0"] == absorbed


@pytest.mark.parametrize("row", KNOWN_VALUES, ids=lambda row: f"{row['N']}-{row['state']}")
def test_exact_matches_known_values_to_twelve_digits(row):
    result = analysis.exact(
        population_size=row["N"],
        selfing=row["selfing"],
        recombination=row["recombination"],
        state=row["state"],
    )
    for name in list(row)[4:]:
        assert getattr(result, name) == pytest.approx(float(row[name]), rel=1e-12, abs=0)


@given(st.integers(4, 10**8), RATES, RATES, st.sampled_from(STATES))
def test_any_chain_is_stochastic_and_obeys_lemma_1(size, s, r, state):
    for row in build_extended_matrix(PaperParameters(size, s, r)).values():
        assert sum(row.values()) == 1
        assert min(row.values()) >= 0
    result = analysis.exact(population_size=size, selfing=s, recombination=r, state=state)
    for locus, name in zip("ij", get_locus_states(state), strict=True):
        mean, square, variance = theory.single_locus_moments(
            population_size=size, selfing=s, state=name
        )
        assert (getattr(result, f"mean_{locus}"), getattr(result, f"var_{locus}")) == (
            mean,
            variance,
        )
        assert square == pytest.approx(variance + mean**2)
    assert -1 <= result.corr <= 1
    assert 0 <= result.p_equal <= 1


def test_degenerate_values_are_exact():
    linked = analysis.exact(population_size=10**8, selfing=0.3, recombination=0)
    assert (linked.corr, linked.p_equal, linked.cov) == (1, 1, linked.var_i)
    assert analysis.exact(population_size=2, selfing=1, recombination="1/2").cov == 0


@pytest.mark.parametrize("state", ["q2", "q6", "q9", "q12"])
def test_joint_survival_sums_to_the_moments(state):
    t = np.arange(400)
    table = theory.joint_survival(
        t[:, None], t, population_size=3, selfing=0.3, recombination=0.2, state=state
    )
    raw = compute_raw_moments(PaperParameters(3, F(3, 10), F(1, 5)), state, 8)
    for a, b in ((1, 0), (0, 1), (1, 1), (3, 1), (2, 6)):
        weights_i, weights_j = ((t + 1.0) ** k - t**k if k else 1.0 * (t == 0) for k in (a, b))
        assert weights_i @ table @ weights_j == pytest.approx(float(raw[a, b]), rel=1e-11)


def test_survival_equals_powers_of_the_three_state_matrix():
    model = {"population_size": 2, "selfing": 1}
    matrix = theory.transition_matrix(**model, state_count=3)
    assert matrix.states == ("coal", "same", "diff")
    for t in range(12):
        power = np.linalg.matrix_power(matrix.probabilities, t)
        assert theory.survival(t, **model, state="diff") == pytest.approx(1 - power[2, 0])


def test_distant_loci_recombine_by_an_odd_number_of_crossovers():
    distant = analysis.exact(population_size=9, recombination=[0.3, 0.1, 0.2], locus_i=3, locus_j=1)
    assert distant == analysis.exact(population_size=9, recombination=0.26)
