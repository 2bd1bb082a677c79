"""`validate` with a selected site. Each verdict has a false-alarm rate of 0.001."""

from pathlib import Path

import numpy as np
import pytest

from popsim import Model, PopsimError, analysis
from popsim.analysis.states import parse_sample
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.count_steps import compute_martingale_p_value
from popsim.analysis.validation.under_selection import validate_selected_replicates

SPLIT = Path(__file__).parent.parent / "data" / "split.yaml"
SWEEP = {"population_size": 200, "selfing": 0.3, "selection": 0.2, "dominance": 0.3, "since": 0}
SMALL = {"population_size": 12, "selfing": 0.3, "recombination": 0.05, "selection": 1.0}


def validate_against(simulated, claimed, count=60):
    model = Model(**simulated)
    replicates = ReplicateTracer(model, parse_sample(model, "q11"), 1)
    return validate_selected_replicates(
        Model(**simulated | claimed), replicates, count, 0.001, 1
    ).verdict


@pytest.mark.long
@pytest.mark.parametrize(
    ("claimed", "row"),
    [
        ({"selection": 0.4}, "step_copies"),
        ({"selection": 0.1}, "step_copies"),
        ({"dominance": 0.6}, "step_dominance"),
        ({"selfing": 0.35}, "step_heterozygotes"),
        ({"since": 1}, "ends"),
        ({"origin_frequency": 0.01}, "ends"),
    ],
)
def test_another_models_counts_fail(claimed, row):
    verdict = validate_against(SWEEP, claimed)
    assert verdict.passed is False
    assert verdict.statistics[row].p_value < 1e-5


def test_another_distance_from_the_site_fails_by_the_times_alone():
    verdict = validate_against(SWEEP | {"recombination": 0.002}, {"recombination": 0.05}, 100)
    assert verdict.distributions["t_j given counts"].p_value < 1e-5
    assert verdict.distributions["t_i given counts"].p_value > 0.001


@pytest.mark.long
def test_a_condition_does_not_bias_the_steps():
    """The successful attempts of a neutral allele all rise, as if it were selected."""
    verdict = validate_against({"population_size": 10, "selection": 0, "since": 0}, {}, 200)
    assert verdict.passed is True
    assert abs(verdict.statistics["step_copies"].z) < 4


@pytest.mark.long
def test_demes_and_an_ancient_sample(tmp_path):
    result = analysis.validate(
        demography=SPLIT,
        selection="A=0.8,B=-0.4,old=0.3",
        dominance=0.2,
        origin=14,
        origin_frequency=0.3,
        selection_from=12,
        recombination=0.1,
        state="q11",
        demes="A,B@3",
        replicates=600,
        seed=1,
        output=tmp_path / "out",
    )
    assert result.passed
    assert {"step_copies:A", "step_spread:old"} < set(result.to_dict()["statistic"])
    assert "own genotype counts" in str(result)
    assert (tmp_path / "out" / "validation.png").stat().st_size


def test_engines_and_threads_give_one_verdict():
    options = SMALL | {"origin": 8, "replicates": 20, "seed": 1}
    on_demand = analysis.validate(**options, threads=1)
    forward = analysis.validate(**options, engine="forward", threads=2)
    np.testing.assert_equal(on_demand.to_dict(), forward.to_dict())


@pytest.mark.long
def test_given_times_against_the_sum_over_counts():
    options = SMALL | {"since": 2, "final_frequency": "0.7,0.99", "state": "q11"}
    simulated = analysis.validate(**options, replicates=1000, seed=1)
    times = np.c_[simulated.t_i, simulated.t_j]
    external = analysis.validate(**options, times=times)
    assert simulated.passed
    assert external.passed
    assert external.statistics["mean_j"].exact == pytest.approx(analysis.exact(**options).mean_j)
    late = analysis.validate(**options, times=times + 1)
    assert late.passed is False
    assert "off by one" in late.hints[0]


def test_a_hint_names_a_doubled_coefficient():
    options = SMALL | {"population_size": 20, "since": 0, "state": "q11"}
    t = np.arange(2000)
    rng = np.random.default_rng(1)
    curves = (
        analysis.theory.survival(t, **options | {"state": "diff"}, locus=locus) for locus in (0, 1)
    )
    times = np.transpose([np.searchsorted(-curve, -rng.random(3000)) for curve in curves])
    result = analysis.validate(**options | {"selection": 0.5}, times=times)
    assert result.passed is False
    assert "coefficient doubled" in result.hints[0]


def test_the_martingale_p_value_is_valid_under_optional_stopping():
    """4,000 skewed walks are each tested at their largest |z|. At most 5% may have p < 0.05."""
    steps = (np.random.default_rng(1).random((4000, 500)) < 0.02) - 0.02
    sums, variances = steps.cumsum(axis=1), 0.02 * 0.98 * np.arange(1, 501)
    worst = np.argmax(abs(sums) / variances**0.5, axis=1)
    p_values = [
        compute_martingale_p_value(walk[index], variances[index])
        for walk, index in zip(sums, worst, strict=True)
    ]
    assert np.mean(np.less(p_values, 0.05)) <= 0.05


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"engine": "chain"}, "for neutral models"),
        ({"selected_site": "0,1"}, "one selected site"),
        ({"selfing": None, "mating": "monogamy"}, "hermaphrodites"),
        ({"population_size": 500, "times": np.ones((200, 2), int)}, "limit is N = 120"),
    ],
)
def test_unsupported_options_are_rejected(options, reason):
    with pytest.raises(PopsimError, match=reason):
        analysis.validate(**SMALL | {"origin": 5} | options)
