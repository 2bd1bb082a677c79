"""Hints, the chain engine and matrices beyond the paper's model, at false-alarm rates of 0.001."""

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.analysis import theory
from popsim.analysis.states import parse_sample
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.chain_simulation import simulate_chain_times
from tests.models import BOTTLENECK, MATINGS, SPLIT, build_deme, build_demes_graph, build_islands


def build_two_demes(split=6, scale=1, direction=("A", "B"), selfing=0, **graph_options):
    root = build_deme("root", {"start_size": 4 * scale, "end_time": split})
    a = build_deme("A", {"start_size": 10 * scale, "selfing_rate": selfing}, ancestors=["root"])
    b = build_deme("B", 4 * scale, ancestors=["root"])
    return build_demes_graph(
        root,
        a,
        b,
        migrations=[{"source": direction[0], "dest": direction[1], "rate": 0.2}],
        **graph_options,
    )


def simulate_times(demes="B", **options):
    model = popsim.Model(**{"demography": build_two_demes(), "recombination": 0.2} | options)
    return (
        ReplicateTracer(model, parse_sample(model, "q12", demes), 1)
        .trace_on_demand(range(20_000))
        .T
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("simulated", "claimed", "hint"),
    [
        (
            {"demography": build_two_demes(split=7)},
            build_two_demes(),
            "every event one generation further",
        ),
        ({"demography": build_two_demes(scale=2)}, build_two_demes(), "every size doubled"),
        (
            {"demography": build_two_demes(direction=("B", "A"))},
            build_two_demes(),
            "migration reversed",
        ),
        ({}, build_two_demes(time_units="years", generation_time=2), "years were not divided"),
        ({"demes": "A"}, build_two_demes(), "--demes A"),
        ({"mating": "two-sexes"}, build_two_demes(selfing=0.6), "another mating system"),
        ({"recombination": (1 - np.exp(-0.4)) / 2}, build_two_demes(), "map length"),
    ],
)
def test_a_common_mistake_under_a_history_gets_its_hint(simulated, claimed, hint):
    result = analysis.validate(
        demography=claimed, recombination=0.2, demes="B", times=simulate_times(**simulated)
    )
    assert result.passed is False and hint in result.hints[0]


def test_times_in_years_get_a_hint_and_an_unexplained_failure_none():
    options = {"demography": build_two_demes(), "demes": "B"}
    years = analysis.validate(**options, recombination=0.2, times=25 * simulate_times())
    assert "divided by 25" in years.hints[0]
    unexplained = analysis.validate(**options, recombination=0.02, times=simulate_times())
    assert (unexplained.passed, unexplained.hints) == (False, ())


@pytest.mark.parametrize(
    "options",
    [
        {"demography": BOTTLENECK},
        {"demography": SPLIT, "state": "q11", "demes": "A,B@3"},
        {"population_size": 8, "state": "q7", **MATINGS["monogamy, families"]},
    ],
)
def test_the_chain_engine_simulates_any_model(options):
    options = options | {"recombination": 0.1}
    result = analysis.validate(**options, engine="chain", replicates=50_000, seed=1)
    assert result.passed is True
    sample = parse_sample(result.model, result.state, options.get("demes"))
    subset = simulate_chain_times(
        build_neutral_chain(result.model, sample, (0, 1)), 1, range(40, 45)
    )
    assert np.array_equal(subset, [result.t_i[40:45], result.t_j[40:45]])


def test_the_chain_engine_gives_the_times_of_version_1_where_steps_tie():
    model = {"population_size": 9, "selfing": "1/N", "recombination": "3/N"}
    assert analysis.validate(**model, engine="chain", replicates=200, seed=1).t_i.sum() == 3230


@pytest.mark.parametrize(("count", "start"), [(3, "diff A,B"), (13, "q11 A,B"), (17, "q11 A,B")])
def test_matrices_multiply_through_a_history(count, start):
    options = {"demography": SPLIT, "recombination": 0.1}
    steps = [
        theory.transition_matrix(**options, state_count=count, generation=generation)
        for generation in range(12)
    ]
    states = steps[0].states
    weights = np.array(states) == start
    for step in steps:
        assert step.states == states and step.probabilities.sum(axis=1) == pytest.approx(1)
        weights, states = weights @ step.probabilities, step.next_states
    assert states[1].endswith(" old") or states[1].endswith(",old")
    final_weights = dict(zip(states, weights, strict=True))
    one_locus = theory.survival(12, demography=SPLIT, state="diff", demes="A,B")
    two_loci = theory.joint_survival(12, 12, **options, state="q11", demes="A,B")
    absorbing, expected = {
        3: ("coal", one_locus),
        13: ("q0", two_loci),
        17: ("{}", 2 * one_locus - two_loci),
    }[count]
    assert 1 - final_weights[absorbing] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("count", [3, 13, 17])
def test_a_constant_epoch_has_the_printed_matrix(count):
    options = {"recombination": 0.1, "state_count": count}
    actual = theory.transition_matrix(demography=BOTTLENECK, generation=50, **options)
    printed = theory.transition_matrix(population_size=12, **options)
    assert actual.states == actual.next_states == printed.states
    assert actual.probabilities == pytest.approx(printed.probabilities, abs=1e-15)


@pytest.mark.long
def test_past_the_limit_on_demes_there_is_a_figure_but_no_two_locus_chain(tmp_path):
    options = {"demography": build_islands(7, 4, 0.05), "demes": "d0", "seed": 1}
    assert analysis.validate(**options, engine="on-demand", output=tmp_path).passed is True
    assert (tmp_path / "validation.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(popsim.PopsimError, match="7 demes at once"):
        analysis.validate(**options, engine="chain")
    with pytest.raises(popsim.PopsimError, match="state_count=3"):
        theory.transition_matrix(demography=options["demography"])
