"""Real simulators against the chain, each verdict at a false-alarm rate of 0.001."""

import demes
import fwdpy11
import msprime
import numpy as np
import pytest
from scipy import stats

from benchmarks import peers
from popsim import analysis
from tests.models import build_deme, build_demes_graph

pytestmark = pytest.mark.long


def test_msprime_dtwf_is_the_model_with_selfing_one_over_n():
    times = np.array(list(peers.iter_msprime_pair_times(5, 0.3, 12_000, seed=1)))
    model = {"population_size": 5, "selfing": "1/N", "recombination": 0.3, "times": times}
    assert analysis.validate(**model).passed is True
    assert "incidental selfing" in analysis.validate(**model | {"selfing": 0}).hints[0]
    assert analysis.validate(**model | {"recombination": 0.2}).passed is False


def simulate_fwdpy11_times(parameters, count, samples):
    """Return times as [sample, replicate, locus]. A sample is the demes of two chromosomes."""
    rng, times = fwdpy11.GSLrng(1), []

    def find_coalescence_time(parent, birth_times, x, y):
        while x != y:
            # fwdpy11's times run forward, so the node with the larger time is the younger.
            x, y = (parent[x], y) if birth_times[x] >= birth_times[y] else (x, parent[y])
        return parameters.simlen - birth_times[x]

    for _ in range(count):
        population = peers.run_fwdpy11(4, parameters, rng, 1000)
        edges, birth_times = (
            np.array(population.tables.edges),
            np.array(population.tables.nodes)["time"],
        )
        trees = [
            dict(
                edges[(edges["left"] <= position) & (position < edges["right"])][
                    ["child", "parent"]
                ].tolist()
            )
            for position in (0, 1)
        ]
        nodes = {individual.deme: individual.nodes for individual in population.diploid_metadata}
        times.append(
            [
                [
                    find_coalescence_time(tree, birth_times, nodes[a][0], nodes[b][1])
                    for tree in trees
                ]
                for a, b in samples
            ]
        )
    return np.swapaxes(times, 0, 1)


def simulate_fwdpy11_pairs(count, residual):
    parameters = peers.build_fwdpy11_parameters(4, 0.3, 0.2, 170, residual)
    return simulate_fwdpy11_times(parameters, count, [(0, 0)])[0]


def test_fwdpy11_agrees_only_without_residual_selfing():
    model = {"population_size": 4, "selfing": 0.3, "recombination": 0.2}
    assert (
        analysis.validate(**model, times=list(simulate_fwdpy11_pairs(4000, False))).passed is True
    )
    default = analysis.validate(**model, times=list(simulate_fwdpy11_pairs(1500, True)))
    assert "incidental selfing" in default.hints[0]


def build_split_history(a, b, **events):
    root = build_deme("root", {"start_size": 4, "end_time": 9, "selfing_rate": 0.3})
    return build_demes_graph(
        root,
        build_deme("A", *a, ancestors=["root"]),
        build_deme("B", *b, ancestors=["root"]),
        **events,
    )


def simulate_fwdpy11_history(history, count, samples):
    parameters = peers.build_fwdpy11_history(demes.Graph.fromdict(history), 0.2, 150)
    return simulate_fwdpy11_times(parameters, count, samples)


def test_fwdpy11_agrees_under_migration_growth_and_a_change_of_selfing():
    def build_history(turn=2, size=14, rate=0.25):
        return build_split_history(
            [{"start_size": 2, "end_size": size}],
            [{"start_size": 5, "end_time": turn}, {"start_size": 3, "selfing_rate": 0.8}],
            migrations=[{"source": "A", "dest": "B", "rate": rate}],
        )

    in_a, in_b, across = simulate_fwdpy11_history(build_history(), 2000, [(1, 1), (2, 2), (1, 2)])

    def run_validation(times, state, sample_demes, **changes):
        options = {"demography": build_history(**changes), "recombination": 0.2}
        return analysis.validate(**options, state=state, demes=sample_demes, times=times).passed

    for times, state, sample_demes, wrong_options in (
        (in_a, "q12", "A", {"size": 7}),
        (in_b, "q12", "B", {"turn": 1}),
        (across, "q11", "A,B", {"rate": 0.1}),
    ):
        assert run_validation(times, state, sample_demes) is True
        assert run_validation(times, state, sample_demes, **wrong_options) is False


def build_pulse_history(time, *transfers):
    pulses = [
        {"sources": [a], "dest": b, "proportions": [p], "time": time} for a, b, p in transfers
    ]
    history = build_split_history([2], [12], pulses=pulses)
    history["demes"].append(build_deme("C", 7, ancestors=["root"]))
    return history


@pytest.mark.filterwarnings("ignore:Multiple pulses")
def test_fwdpy11_has_our_order_of_pulses_but_puts_them_a_generation_back():
    transfers = [("B", "C", 0.9), ("A", "C", 0.7)]
    (times,) = simulate_fwdpy11_history(build_pulse_history(2, *transfers), 1000, [(1, 3)])
    options = {"recombination": 0.2, "state": "q11", "demes": "A,C", "times": times}
    assert (
        analysis.validate(demography=build_pulse_history(3, *transfers), **options).passed is True
    )
    for history, hint in (
        (build_pulse_history(3, *transfers[::-1]), "the order of pulses"),
        (build_pulse_history(2, *transfers), "pulses one generation back"),
    ):
        assert hint in " ".join(analysis.validate(demography=history, **options).hints)


@pytest.mark.filterwarnings("ignore:Multiple pulses")
def test_a_pulse_passes_on_what_another_has_brought_as_in_msprime_and_not_in_fwdpy11():
    history = build_pulse_history(2, ("A", "B", 0.9), ("B", "C", 0.8))
    (times,) = simulate_fwdpy11_history(history, 600, [(1, 3)])
    options = {"recombination": 0.2, "state": "q11", "demes": "A,C", "times": times}
    hints = analysis.validate(demography=history, **options).hints
    assert "pulses as in fwdpy11" in " ".join(hints)
    del history["demes"][0]["epochs"][0]["selfing_rate"]
    demography = msprime.Demography.from_demes(demes.Graph.fromdict(history))
    runs = msprime.sim_ancestry(
        {"A": 1, "C": 1}, demography=demography, model="dtwf", num_replicates=1000, random_seed=1
    )
    coalesced_count = sum(trees.first().tmrca(0, 2) == 2 for trees in runs)
    exact = 1 - analysis.theory.survival(2, demography=history, state="diff", demes="A,C")
    assert stats.binomtest(coalesced_count, 1000, exact).pvalue > 0.001
