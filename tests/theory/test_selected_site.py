"""The exact chain for one selected site."""

import csv
import math
import shlex
from pathlib import Path

import demes
import numpy as np
import pytest

from popsim import Model, PopsimError, analysis
from popsim.analysis import theory
from tests.enumeration import enumerate_selected_means

with (Path(__file__).parent.parent / "data" / "exact_selection.csv").open() as file:
    ROWS = list(csv.DictReader(file))
SWEEP = {"population_size": 8, "selfing": 0.4, "selection": 1.5, "dominance": 0.2, "origin": 10}


def build_single_deme(*epochs):
    builder = demes.Builder()
    builder.add_deme("A", epochs=list(epochs))
    return builder.resolve()


@pytest.mark.parametrize("row", ROWS, ids=range(len(ROWS)))
def test_known_values(row):
    arguments = shlex.split(row["options"].replace("-N", "--population-size"))
    names = (flag[2:].replace("-", "_") for flag in arguments[::2])
    result = vars(analysis.exact(**dict(zip(names, arguments[1::2], strict=True))))
    for name in row.keys() - {"options"}:
        assert result[name] == pytest.approx(float(row[name]), rel=1e-9)
    assert np.isnan([result["cov"], result["corr"], result["p_equal"]]).all()
    assert "one locus" in result["note"]


@pytest.mark.parametrize(
    ("selfing", "probability"), [(0, 0.05312876), (0.5, 0.06841955), (0.95, 0.08234436)]
)
def test_fixation_probability(selfing, probability):
    result = analysis.exact(
        population_size=50, selfing=selfing, selection=0.1, dominance=0.2, origin=2
    )
    assert result.p_fixation == pytest.approx(probability, abs=5e-9)


def test_time_of_fixation():
    """One selfer stays heterozygous for a geometric time of mean 2, and fixes half the time."""
    single = analysis.exact(
        demography=build_single_deme({"start_size": 1}), selfing=1, selection=0.3, origin=3
    )
    assert (single.p_fixation, single.mean_fixation_time) == pytest.approx((0.5, 2))
    # The first needs the linear solve, and the second is lost or fixed long before the present.
    solved, stepped, since = (
        analysis.exact(**SWEEP | timing)
        for timing in ({}, {"origin": 2000}, {"origin": None, "since": 4})
    )
    for other in (stepped, since):
        assert other.p_fixation == pytest.approx(solved.p_fixation, rel=1e-11)
        assert other.mean_fixation_time == pytest.approx(solved.mean_fixation_time, rel=1e-11)
    assert since.p_condition == pytest.approx(solved.p_fixation, rel=1e-11)


@pytest.mark.parametrize("state", ["q11", "q12", "q8"])
def test_an_allele_that_is_never_selected_leaves_the_neutral_times(state):
    history = build_single_deme(
        {"start_size": 500, "end_time": 12},
        {"start_size": 4, "end_size": 9, "end_time": 3, "selfing_rate": 0.7},
        {"start_size": 6, "selfing_rate": 0.2},
    )
    options = {"demography": history, "recombination": 0.1, "state": state}
    neutral = analysis.exact(**options)
    result = analysis.exact(
        **options, selection=2, selection_from=0, origin=9, origin_frequency=0.5
    )
    for name in ("mean_i", "mean_j", "var_i", "var_j"):
        assert getattr(result, name) == pytest.approx(getattr(neutral, name), rel=1e-11)
    assert (result.p_condition, result.mean_frequency) == pytest.approx((1, 0.5))


def test_values_are_conditional_on_survival():
    """Two heterozygotes for a lethal have two children, of whom both must be fit to outcross."""
    options = {"selection": -1, "dominance": 0, "origin_frequency": 0.25}
    assert analysis.exact(population_size=2, origin=2, **options).p_condition == 1
    # One heterozygote gives two with probability 1/4, and those give two fit children with 9/16.
    result = analysis.exact(population_size=2, origin=3, **options)
    assert result.p_condition == pytest.approx(1 - 7 / 16 / 4)


def test_loci_anywhere_and_the_curve_agree():
    rates = [0, (1 - math.exp(-0.4)) / 2, 0.5]
    curve = theory.mean_time_near_site(rates, **SWEEP)
    on_chromosomes = Model(
        **SWEEP,
        sequence_length="A=1000,B=10",
        recombination_rate=1e-3,
        positions="A:300,B:5,A:500",
        selected_site="A:500",
    )
    result = analysis.exact(on_chromosomes, state="q11")
    assert (result.mean_i, result.mean_j) == pytest.approx(curve[1:], rel=1e-12)
    at_site = theory.single_locus_moments(on_chromosomes, state="diff", locus=2)
    assert at_site.mean == pytest.approx(11.709155575, rel=1e-9) == curve[0]
    between = analysis.exact(
        **SWEEP, recombination=rates[1:], selected_site=1, locus_j=2, state="q11"
    )
    assert (between.mean_i, between.mean_j) == pytest.approx(curve[1:], rel=1e-12)


@pytest.mark.parametrize("timing", [{}, {"origin": None, "since": 2, "final_frequency": 0.6}])
def test_the_distribution_has_the_moments(timing):
    model, t = Model(**SWEEP | timing, recombination=0.1), np.arange(1000)
    survival, result = theory.survival(t, model, locus=1), analysis.exact(model)
    assert survival[0] == pytest.approx(1)
    assert survival.sum() == pytest.approx(result.mean_j, rel=1e-11)
    assert survival @ (2 * t + 1) - survival.sum() ** 2 == pytest.approx(result.var_j, rel=1e-10)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"population_size": 121}, "limit is N = 120"),
        ({"origin": 20_001}, "up to 20,000 generations"),
        ({"selected_site": "0,1"}, "one selected site"),
        ({"selfing": None, "mating": "two-sexes"}, "hermaphrodites"),
        ({"family_share": 0.5, "family_chance": 0.1}, "big families"),
        ({"demes": "pop_0@3"}, "samples of the present"),
        ({"ld": 0.1}, "ld is for neutral"),
        ({"scenario": "iv"}, "scenario is for neutral"),
        ({"origin": 1, "selection": -1, "dominance": 1, "final_frequency": 1}, "is 0"),
    ],
)
def test_unsupported_models_are_rejected(options, reason):
    with pytest.raises(PopsimError, match=reason):
        analysis.exact(**SWEEP | options)


@pytest.mark.parametrize(
    "function",
    [
        theory.transition_matrix,
        theory.effective_size,
        theory.tajima_variance,
        lambda model: theory.joint_survival(1, 1, model),
        lambda model: theory.limit_survival(1, model),
        lambda model: theory.sigma_d_squared(0.1, model),
    ],
)
@pytest.mark.parametrize("mating", ["selfing", "two-sexes"])
def test_neutral_formulas_reject_selection(function, mating):
    with pytest.raises(PopsimError, match="for neutral models"):
        function(Model(**SWEEP | {"selfing": None, "mating": mating}))


def test_clones_and_two_maps_agree_with_every_birth_of_three_individuals():
    hermaphrodites = {"population_size": 3, "selfing": 0.4, "cloning": 0.3}
    sweep = {
        "selection": 4,
        "dominance": 0.25,
        "origin": 3,
        "recombination": "female=0.4,male=0.05",
    }
    neutral, result = (
        [
            analysis.exact(**hermaphrodites, **extra_options, state=state).mean_j
            for state in ("q12", "q11")
        ]
        for extra_options in ({}, sweep)
    )
    expected = enumerate_selected_means(3, 0.4, 0.3, (0.4, 0.05), (1, 2, 5), 3, neutral)
    assert result == pytest.approx(expected, rel=1e-11)
