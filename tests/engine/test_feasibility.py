"""Infeasible conditions are rejected before any attempt, and feasible ones are not."""

import demes
import numpy as np
import pytest

import popsim
from popsim import Model, PopsimError, analysis
from popsim.engine.selection.feasibility import require_feasible_condition
from popsim.sources.population import get_selected_history
from tests.models import build_islands

SPLIT = demes.loads("""
time_units: generations
demes:
  - {name: root, epochs: [{start_size: 50, end_time: 100}]}
  - {name: hill, ancestors: [root], epochs: [{start_size: 50}]}
  - {name: dale, ancestors: [root], epochs: [{start_size: 150}]}
  - {name: extinct, ancestors: [root], epochs: [{start_size: 10, end_time: 20}]}
""")
ONE_WAY = demes.loads("""
time_units: generations
demes:
  - {name: source, epochs: [{start_size: 20}]}
  - {name: sink, epochs: [{start_size: 20}]}
migrations: [{source: source, dest: sink, rate: 0.1}]
""")
DFE = {"sequence_length": 10**6, "recombination_rate": 1e-8, "selected_site": "1:5"}
DFE |= {"dfe": "fixed:-0.05", "dfe_rate": 1e-7}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"demography": SPLIT, "origin": "hill@80"}, "cannot leave hill, .* maximum is 0.25"),
        ({"demography": SPLIT, "origin": 80}, "cannot leave dale, .* maximum is 0.75"),
        ({"demography": SPLIT, "origin": "extinct@80"}, "cannot reach the present"),
        ({"demography": ONE_WAY, "origin": "sink", "since": 0}, "sink, .* maximum is 0.5"),
        ({"population_size": 1000, "origin": 10}, "too little time to rise to 0.8 .* below 0.123"),
        (
            {
                "population_size": 50,
                "origin": 9,
                "origin_frequency": 1,
                "final_frequency": (0, 0.5),
            },
            "fixed at its origin",
        ),
        ({"population_size": 1000, "origin": 10, **DFE}, "too little time to rise to 0.8"),
        (
            {"population_size": 1000, "origin": 5, "origin_frequency": 0.9}
            | {"final_frequency": (0, 0.2)},
            "too little time to fall to 0.2 .* above 0.8",
        ),
    ],
)
def test_an_infeasible_condition_is_refused_with_its_cause(options, cause):
    with pytest.raises(PopsimError, match=cause):
        analysis.frequencies(**{"selection": 0.4, "final_frequency": 0.8} | options, seed=1)


@pytest.mark.parametrize(
    "options",
    [
        {"demography": SPLIT, "origin": "hill@80", "final_frequency": 0.25},
        {"demography": SPLIT, "origin": 110, "final_frequency": 1},
        {"demography": SPLIT, "origin": 80, "origin_frequency": 0.2, "final_frequency": 1},
        {"demography": ONE_WAY, "origin": "source", "since": 0},
    ],
)
def test_a_frequency_within_the_reachable_demes_is_met(options):
    assert get_selected_history(popsim.on_demand(selection=0.4, **options, seed=1)).attempt_count


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"population_size": 60},
        {"population_size": 60, "selection": 3, "dominance": 0, "origin_frequency": 0.05},
        {"population_size": 60, "selection": -0.2, "origin_frequency": 0.5},
        {"population_size": 60, "selfing": 0.95},
        {"population_size": 60, "cloning": 0.9, "dominance": 1},
        {"population_size": 60, "mating": "two-sexes", "male_share": 0.1},
        {"population_size": 60, "mating": "monogamy"},
        {"demography": demes.Graph.fromdict(build_islands(3, 20, 0.05))},
        {"population_size": 60, **DFE, "selection_from": 60},
    ],
)
def test_no_frequency_that_replicates_reach_is_refused(options):
    """20 of 1,000 replicates reach it, so its probability exceeds 0.005 (false-alarm rate 3e-7)."""
    options = {"selection": 0.2, "origin": 8} | options
    model, frequencies = Model(**options), []
    for replicate in range(1000):
        history = get_selected_history(popsim.on_demand(model, seed=1, replicate=replicate))
        frequencies.append(history.compute_frequencies(range(1)).mean())
    low_quantile, high_quantile = np.sort(frequencies)[[19, -20]].round(6)
    for condition in (high_quantile, 1), (0, low_quantile):
        limits = np.clip(np.add(condition, (-1e-6, 1e-6)), 0, 1).tolist()
        require_feasible_condition(Model(**options, final_frequency=limits), 0.005)
    with pytest.raises(PopsimError, match="too little time"):
        require_feasible_condition(Model(**options | {"origin": 2}, final_frequency=1), 0.005)
