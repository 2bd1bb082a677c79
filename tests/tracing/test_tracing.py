"""`trace` against plain Python, and across the ways in which a population can be held."""

import csv
import itertools

import h5py
import numpy as np
import pytest
from scipy import stats

import popsim
from popsim import analysis
from popsim.analysis.states import CONFIGURATIONS, STATES
from popsim.analysis.tracing import lineage_pairs, locus_times, pools
from tests import reference


def stack_times(times):
    return np.array([times.t_i, times.t_j])


@pytest.mark.parametrize(
    ("loci", "i", "j"), [(1, 0, 0), (2, 0, 1), (8, 7, 2), (9, 0, 8), (130, 64, 129)]
)
@pytest.mark.parametrize("generations", [None, 13])
def test_memory_file_and_on_demand_tracing_agree(
    loci, i, j, generations, tmp_path, set_block_bytes
):
    model = {
        "population_size": 11,
        "selfing": 0.3,
        "recombination": 0.2,
        "loci": loci,
        "seed": 1,
        "generations": generations,
    }
    sample = {"state": "q7", "samples": 300, "locus_i": i, "locus_j": j}
    memory = popsim.simulate(**model)
    in_memory_times = analysis.trace(memory, **sample)
    expected = [
        [
            reference.find_coalescence_time(memory.parents, memory.transmission, locus, x, y)
            for x, y in pairs.tolist()
        ]
        for locus, pairs in (
            (i, in_memory_times.chromosomes[:, :2]),
            (j, in_memory_times.chromosomes[:, 2:]),
        )
    ]
    popsim.simulate(**model, output=tmp_path / "p.h5")
    for threads, block_bytes in ((1, 1), (2, 900), (3, 10**6)):
        set_block_bytes(block_bytes)
        for source in (memory, tmp_path / "p.h5", popsim.on_demand(**model)):
            actual = stack_times(analysis.trace(source, **sample, threads=threads))
            np.testing.assert_array_equal(actual, np.array(expected, float))


@pytest.mark.parametrize(
    "genome",
    [
        {"recombination": 0},
        {"recombination": 0.002},
        {"sequence_length": 10**6, "recombination_rate": 1e-8, "positions": [0, 200_000]},
    ],
)
@pytest.mark.parametrize(("selfing", "generations"), [(0, None), (0.8, None), (0.3, 333)])
def test_shared_steps_give_the_times_of_the_bred_population(genome, selfing, generations):
    model = popsim.Model(population_size=300, selfing=selfing, **genome)
    assert lineage_pairs.estimate_shared_work(model, (0, 1))
    population_options = {"seed": 1, "generations": generations}
    # In the second half, the loci start on different haplotypes.
    haplotypes = [[k, k + 1, k, k + 1 + k // 250] for k in range(500)]
    actual = stack_times(
        analysis.trace(popsim.on_demand(model, **population_options), chromosomes=haplotypes)
    )
    expected = stack_times(
        analysis.trace(popsim.simulate(model, **population_options), chromosomes=haplotypes)
    )
    np.testing.assert_array_equal(actual, expected)


@pytest.mark.long
@pytest.mark.parametrize("generations", [None, 13])
@pytest.mark.parametrize(
    "sample", [{"state": "q12"}, {"state": "q11"}, {"state": "q11", "demes": "pop_0@3,pop_0"}]
)
def test_many_loci_on_demand_give_the_times_of_the_bred_population(generations, sample):
    model = popsim.Model(population_size=6, selfing=0.3, recombination=0.05, loci=130)
    assert locus_times.is_genealogy_faster(model, 16)
    population_options, sample = {"seed": 1, "generations": generations}, sample | {"samples": 16}
    actual, expected = (
        analysis.trace(
            build_population(model, **population_options),
            all_loci=True,
            complete=not generations,
            **sample,
        ).t
        for build_population in (popsim.on_demand, popsim.simulate)
    )
    np.testing.assert_array_equal(actual, expected)


def test_complete_traces_pairs_beyond_the_founders(stored):
    deep = popsim.simulate(population_size=12, selfing=0.3, recombination=0.2, seed=5)
    truncated_times = stack_times(analysis.trace(stored, state="q1"))
    complete_times = stack_times(analysis.trace(deep, state="q1"))
    assert np.isnan(truncated_times).any()
    np.testing.assert_array_equal(
        truncated_times, np.where(complete_times <= 30, complete_times, np.nan)
    )
    np.testing.assert_array_equal(
        stack_times(analysis.trace(stored, state="q1", complete=True)), complete_times
    )


@pytest.mark.long
def test_tracing_resumes_between_kernel_calls():
    population = popsim.on_demand(population_size=100_000, seed=2)
    times = analysis.trace(population, samples=1024, threads=1)
    assert times.t_i[:512].sum() > 2 * pools.STEPS_PER_CALL
    for k in (0, 300, 1023):
        assert analysis.trace(population, chromosomes=times.chromosomes[k]).t_i == times.t_i[k]


@pytest.mark.parametrize("state", STATES)
def test_samples_are_uniform_in_their_configuration(state):
    def compute_signature(chromosomes):
        return [(a == b, a // 2 == b // 2) for a, b in itertools.combinations(chromosomes, 2)]

    allowed = [
        copies
        for copies in itertools.product(range(8), repeat=4)
        if compute_signature(copies) == compute_signature(CONFIGURATIONS[state])
    ]
    population = popsim.on_demand(population_size=4, seed=3)
    drawn = analysis.trace(population, state=state, samples=20_000).chromosomes
    configurations, counts = np.unique(drawn, axis=0, return_counts=True)
    assert list(map(tuple, configurations.tolist())) == allowed
    assert stats.chisquare(counts).pvalue > 1e-4


def test_trace_reports_uncoalesced_pairs_and_the_shared_genealogy(command, stored):
    expected = analysis.trace(stored, state="q11", samples=200)
    result = command("trace pop.h5 --state q11 --samples 200 -o t.csv")
    assert "share one genealogy" in result.out
    # The mean of the coalesced pairs alone would be too low.
    assert result.out.splitlines()[3].split()[-1] == "unknown" and "--complete" in result.out
    complete = analysis.trace(stored, state="q11", samples=200, complete=True)
    assert f"{complete.t_i.mean():.6g}" in complete.summary()
    with open("t.csv") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["t_i", "t_j", "chrom_i0", "chrom_i1", "chrom_j0", "chrom_j1"]
    assert [row["t_i"] for row in rows] == [
        "" if np.isnan(t) else str(int(t)) for t in expected.t_i
    ]
    summary = command("trace pop.h5 --state q11 --samples 200 -o t.h5 --json").json
    assert summary["uncoalesced_i"] == np.isnan(expected.t_i).sum() > 0
    assert summary["mean_i"] is None
    with h5py.File("t.h5") as file:
        np.testing.assert_array_equal(file["t_j"], expected.t_j)
        np.testing.assert_array_equal(file["chrom_j1"], expected.chromosomes[:, 3])


def test_trace_reports_its_sample_and_seed(command, stored):
    assert "r = 0.2, state q11, seed 5\n" in command("trace pop.h5 --state q11").out
    output = command("trace pop.h5 --chromosomes 0 7 0 7").out
    assert "named haplotypes" in output and "independent" not in output
    original = analysis.trace(stored.model, samples=5)
    reproduced = analysis.trace(stored.model, samples=5, seed=original.population_seed)
    assert original.state == "q12" and (original.t_i == reproduced.t_i).all()


def test_a_model_and_seed_are_equivalent_to_the_file(command, stored):
    on_demand = "trace -N 12 --selfing 0.3 --recombination 1/5 --generations 30 --seed 5 --json"
    assert command(on_demand).json == command("trace pop.h5 --json").json
    other = command("trace pop.h5 --seed 6 --json").json
    assert (other["seed"], other["population_seed"]) == (6, 5)
    assert other["mean_if_coalesced_i"] != command(on_demand).json["mean_if_coalesced_i"]
