import math
from fractions import Fraction as F

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.analysis import theory
from popsim.analysis.states import STATES
from popsim.analysis.theory.inputs import build_paper_chain
from popsim.analysis.theory.limits import compute_limit
from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.paper_matrices import PaperParameters
from popsim.utils.parsing import parse_probability

SCENARIOS = {"i": ("7/N", "2/N"), "ii": (0.7, "2/N"), "iii": ("7/N", 0.15), "iv": (0.7, 0.15)}
ORDER_ONLY = {"iii": STATES[:10], "iv": ("q1", "q2", "q3", "q4", "q7")}


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("state", STATES)
def test_each_limit_is_what_the_chain_tends_to(scenario, state):
    size = 10**16
    parameters = PaperParameters(
        size, *(parse_probability("rate", rate, size) for rate in SCENARIOS[scenario])
    )
    exact, result = (
        compute_moments(build_paper_chain(parameters, state)),
        compute_limit(scenario, parameters, state),
    )
    if state in ORDER_ONLY.get(scenario, ()):
        assert math.isnan(result.cov)
        assert "only an order" in result.note
        assert abs(exact.cov) / size < 1e-12
    else:
        assert (result.cov, result.corr) == pytest.approx((exact.cov, exact.corr), rel=1e-12, abs=0)


@pytest.mark.parametrize("state", ["q5", "q11", "q12"])
@pytest.mark.parametrize(
    ("scenario", "selfing", "recombination"),
    [("total-selfing", 1, 0.15), ("no-recombination", 0.7, 0)],
)
def test_total_selfing_and_no_recombination(scenario, selfing, recombination, state):
    model = {
        "selfing": selfing,
        "recombination": recombination,
        "state": state,
        "scenario": scenario,
    }
    result, tolerance = analysis.exact(population_size=2, **model), 1e-14
    if "Exact" not in result.limit.note:
        result, tolerance = analysis.exact(population_size=10**8, **model), 1e-6
    assert (result.limit.cov, result.limit.corr) == pytest.approx(
        (result.cov, result.corr), rel=tolerance
    )


def test_a_limit_far_outside_its_regime_warns(command):
    line = "exact -N 100 --selfing 0.95 --recombination 1e-5 --state q11 --json --scenario"
    far = command(f"{line} iv")
    assert far.json["limit"]["corr"] == pytest.approx(5000, rel=0.01)
    for text in (far.err, far.json["limit"]["note"]):
        assert "far outside its regime" in text and "Scenario ii comes closest" in text
    near = command(f"{line} ii")
    assert (near.err, near.json["limit"]["note"]) == ("", "The leading term as N → ∞.")
    # This limit is far too low, although it is a possible correlation.
    low = command("exact -N 50 --selfing 0.5 --recombination 1e-4 --scenario iv")
    assert "far outside its regime" in low.err


def test_exact_shows_the_signed_error_of_a_limit(command, refused):
    line = "exact -N 100 --selfing 0.95 --recombination 5/N --state q12 --scenario ii"
    result = command(line + " --json").json
    assert result["limit"]["corr_error"] == pytest.approx(result["limit"]["corr"] - result["corr"])
    assert result["limit"]["corr_error"] > 0
    assert "overestimates" in command(line).out
    assert "only an order" in command("exact -N 100 --state q5 --scenario iii").out
    assert "Use total-selfing" in refused("exact -N 100 --selfing 1 --scenario iv")
    assert "needs r = 0" in refused("exact -N 100 --scenario no-recombination")


@pytest.mark.parametrize("state", ["same", "diff"])
def test_lemma_2_is_the_limit_of_the_exact_distribution(state):
    time, size = np.array([1e-6, 0.5, 3]), 10**8
    exact = theory.survival(time * size, population_size=size, selfing=0.6, state=state)
    assert theory.limit_survival(time, selfing=0.6, state=state) == pytest.approx(exact, rel=1e-6)
    assert 1 - theory.limit_survival(0, selfing=0.6) == pytest.approx(0.6 / 1.4)
    assert theory.effective_size(population_size=100, selfing=0.6) == 70
    with pytest.raises(popsim.PopsimError, match="generations"):
        theory.survival(-1, population_size=9)


def test_matrices_have_labelled_states():
    model = {"population_size": 10, "selfing": 0.3, "recombination": 0.2}
    short, long = (theory.transition_matrix(**model, state_count=states) for states in (13, 17))
    assert short.states == (*STATES, "q0")
    assert long.states[12:] == ("{1,1}", "{(1,1)}", "{2,2}", "{(2,2)}", "{}")
    assert short.probabilities[2, 9] == float(F(7, 10) / 100)
    assert long.probabilities[:12, 12:].sum(axis=1) == pytest.approx(short.probabilities[:12, 12])


def test_tajimas_variance_has_a_floor_under_selfing():
    floor = theory.tajima_variance(population_size=10**8, selfing=0.5, theta=3)
    assert floor == pytest.approx(9 * 0.5 * 0.5 / 3.5, rel=1e-6)
    assert theory.tajima_variance(population_size=10**8, theta=3, loci=1) == pytest.approx(
        3 + 9, rel=1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("state", ["q11", "q12"])
def test_tajimas_simulation_agrees_with_the_exact_variance(command, tmp_path, state):
    result = command(
        f"tajima -N 8 --selfing 0.5 --theta 2 --loci 60 --replicates 40000 --state {state} "
        "--seed 1 -o t.png --json"
    ).json
    assert result["loci"] == [1, 2, 5, 10, 20, 50, 60]
    estimate, stderr, exact = (np.array(result[name]) for name in ("estimate", "stderr", "exact"))
    # 7 tests at 4 standard errors: false alarms below 1 in 1,000.
    assert abs((estimate - exact) / stderr).max() < 4
    assert estimate[-1] - 10 * stderr[-1] > exact[0] / 60
    assert (tmp_path / "t.png").stat().st_size > 10_000
