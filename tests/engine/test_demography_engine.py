"""The engine under Demes graphs and each mating system, with false-alarm rates of 0.001."""

import h5py
import numpy as np
import pytest
from scipy import stats

import popsim
from popsim import analysis
from tests.models import BOTTLENECK, EVERYTHING, MATINGS, SPLIT, build_deme, build_demes_graph
from tests.reference_matings import ReferenceDemography

ARRAYS = ("parents", "transmission", "founder_alleles", "heterozygosity", "deme_sizes", "offsets")
DEMOGRAPHIES = {"bottleneck": (BOTTLENECK, {}), "split": (SPLIT, {})} | {
    name: (EVERYTHING, mating) for name, mating in MATINGS.items()
}


@pytest.mark.parametrize("rates", [[0.2], pytest.param([0.3] * 10, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", DEMOGRAPHIES)
def test_the_engine_equals_the_reference(name, rates):
    history, mating = DEMOGRAPHIES[name]
    population = popsim.simulate(
        demography=history, **mating, recombination=rates, generations=19, seed=3, replicate=2
    )
    parents, homologs, alleles, heterozygosity = ReferenceDemography(history, **mating).simulate(
        rates, 3, 2, 19
    )
    assert population.parents.tolist() == parents
    assert population.transmission.tolist() == np.packbits(homologs, -1, bitorder="little").tolist()
    assert population.founder_alleles.tolist() == alleles
    np.testing.assert_array_equal(population.heterozygosity, heterozygosity)


def test_large_demes_equal_the_reference_where_indices_need_32_bits():
    history = build_demes_graph(
        build_deme("A", 65_000),
        build_deme("B", 900),
        migrations=[{"demes": ["A", "B"], "rate": 0.01}],
    )
    population = popsim.simulate(demography=history, selfing=0.2, generations=1, seed=1)
    demography = ReferenceDemography(popsim.Model(demography=history).demography)
    demography.get_selfing_rate = lambda deme, generation: 0.2
    demography.get_sizes = lambda generation: [65_000, 900]
    assert population.parents.tolist() == [
        parents for parents, _ in demography.iter_births([], 1, 0, 0)
    ]


def test_a_constant_graph_is_the_papers_model(tmp_path):
    one_deme = build_demes_graph(build_deme("A", {"start_size": 12, "selfing_rate": 0.3}))
    stored = popsim.simulate(demography=one_deme, seed=5, output=tmp_path / "p.h5")
    constant_model = popsim.simulate(population_size=12, selfing=0.3, seed=5)
    assert popsim.info(stored, verify=True).format_version == 1
    assert np.array_equal(stored.parents, constant_model.parents)
    assert np.array_equal(analysis.trace(stored, demes="A").t_i, analysis.trace(constant_model).t_i)


@pytest.mark.long
@pytest.mark.parametrize("loci", [2, 70])
def test_memory_file_and_on_demand_are_identical(loci, set_block_bytes, tmp_path):
    model = {"demography": EVERYTHING, **MATINGS["families"], "loci": loci, "seed": 3}
    expected = popsim.simulate(**model, recombination=0.1, threads=1)
    sources = [popsim.on_demand(**model, recombination=0.1)]
    for threads, size, compress in ((1, 1, False), (2, 900, True), (5, 5000, False)):
        set_block_bytes(size)
        settings = {"threads": threads, "output": tmp_path / f"{threads}.h5", "compress": compress}
        sources.append(popsim.simulate(**model, recombination=0.1, **settings))
        assert popsim.info(sources[-1], verify=True).format_version == 4
    for source in sources:
        for state, demes in (("q4", "A,B,B"), ("q11", "gone@5,B@1"), ("q12", "A@7")):
            sample = {"state": state, "demes": demes, "locus_j": loci - 1, "complete": True}
            actual_times, expected_times = (
                analysis.trace(population, **sample) for population in (source, expected)
            )
            for name in ("t_i", "t_j", "chromosomes"):
                assert np.array_equal(getattr(actual_times, name), getattr(expected_times, name))
        for name in ARRAYS:
            np.testing.assert_array_equal(getattr(source, name), getattr(expected, name))


@pytest.mark.long
def test_plain_h5py_gives_the_traced_times(tmp_path):
    population = popsim.simulate(demography=SPLIT, seed=1, output=tmp_path / "p.h5")
    times = analysis.trace(population, state="q11", demes="A,B@2", samples=20, complete=True)
    with h5py.File(population.path) as file:
        offsets, parents, bits = (file[name][:] for name in ("offsets", "parents", "transmission"))
        assert file["deme_sizes"][[0, 10]].tolist() == [[0, 10, 4], [8, 0, 0]]
        assert np.array_equal(offsets, population.offsets)
        assert list(file.attrs["demes"]) == ["old", "A", "B"]

    def find_parental_chromosome(generation, chromosome):
        birth = offsets[generation] + chromosome // 2
        slot = chromosome % 2
        return 2 * int(parents[birth, slot]) + (int(bits[birth, slot, 0]) & 1)

    for (x, y, _, _), time in zip(times.chromosomes, times.t_i, strict=True):
        x = find_parental_chromosome(1, find_parental_chromosome(0, x))
        generation = 2
        while x != y:
            x = find_parental_chromosome(generation, x)
            y = find_parental_chromosome(generation, y)
            generation += 1
        assert generation == time


def test_the_default_depth_is_the_first_at_which_all_demes_have_coalesced():
    model = {"demography": EVERYTHING, "recombination": 0.1, "loci": 5, "seed": 4}
    coalesced = popsim.simulate(**model)
    shallower = popsim.simulate(**model, generations=coalesced.generations - 1)
    assert (coalesced.founder_alleles == coalesced.founder_alleles[0, 0]).all()
    assert (shallower.founder_alleles != shallower.founder_alleles[0, 0]).any()


def test_counted_ancestry_and_selfing_match_the_graph_in_each_generation():
    data = SPLIT.asdict()
    for epoch in (epoch for deme_data in data["demes"] for epoch in deme_data["epochs"]):
        epoch["start_size"] = epoch["end_size"] = 5000 * epoch["start_size"]
    population = popsim.simulate(demography=data, generations=12, seed=1)
    old, a, b = range(3)
    sources = {
        (generation, deme_index): {deme_index: 1}
        for generation in range(9)
        for deme_index in (a, b)
    }
    sources |= {(generation, a): {a: 0.95, b: 0.05} for generation in range(4)}
    sources |= {(generation, b): {a: 0.15, b: 0.85} for generation in range(4)}
    sources |= {(6, a): {a: 0.7, b: 0.3}, (9, a): {old: 1}, (9, b): {old: 1}}
    sources |= {(10, old): {old: 1}, (11, old): {old: 1}}
    ends = population.deme_sizes.cumsum(axis=1)
    p_values = []
    for (generation, deme_index), fractions in sources.items():
        stop = population.offsets[generation] + ends[generation, deme_index]
        parents = population.parents[stop - population.deme_sizes[generation, deme_index] : stop]
        source_demes = np.searchsorted(ends[generation + 1], parents, side="right")
        assert (source_demes[:, 0] == source_demes[:, 1]).all()
        assert set(source_demes[:, 0]) == set(fractions)
        for source, fraction in fractions.items():
            chosen = parents[source_demes[:, 0] == source]
            selfed = int((chosen[:, 0] == chosen[:, 1]).sum())
            p_values.append(stats.binomtest(len(chosen), len(parents), fraction).pvalue)
            p_values.append(
                stats.binomtest(selfed, len(chosen), (0.1, 0.2, 0.9)[deme_index]).pvalue
            )
    assert min(p_values) * len(p_values) > 1e-3


@pytest.mark.long
@pytest.mark.parametrize(
    ("state", "demes"), [("q12", "B"), ("q1", "A,B,B,B"), ("q4", "A,gone@4,A@7"), ("q6", "B@2,B")]
)
@pytest.mark.parametrize("mating", MATINGS)
def test_individuals_follow_the_chain(mating, state, demes):
    selfing = {} if "mating" in MATINGS[mating] else {"selfing": 0.4}
    model = popsim.Model(demography=EVERYTHING, recombination=0.15, **MATINGS[mating], **selfing)
    sample = {"state": state, "demes": demes, "seed": 1, "false_alarm_rate": 1e-4}
    result = analysis.validate(model, **sample, replicates=60_000, engine="on-demand")
    assert result.passed is True
    forward = analysis.validate(model, **sample, replicates=20)
    assert np.array_equal([forward.t_i, forward.t_j], [result.t_i[:20], result.t_j[:20]])


@pytest.mark.long
@pytest.mark.parametrize("shift", [-1, 1])
@pytest.mark.parametrize("event", ["split", "pulse", "migration"])
def test_the_verdict_rejects_an_event_that_is_one_generation_off(event, shift):
    data = SPLIT.asdict_simplified()
    if event == "split":
        data["demes"][0]["epochs"][0]["end_time"] += shift
    for entry in {"pulse": data["pulses"], "migration": data["migrations"]}.get(event, ()):
        entry["time" if event == "pulse" else "start_time"] += shift
    sample = {"recombination": 0.1, "state": "q11", "demes": "A,B"}
    shifted = analysis.validate(
        demography=data, **sample, replicates=200_000, engine="on-demand", seed=1
    )
    assert shifted.passed is True
    times = np.c_[shifted.t_i, shifted.t_j]
    assert analysis.validate(demography=SPLIT, **sample, times=times).passed is False
