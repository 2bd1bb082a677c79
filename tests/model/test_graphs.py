"""Graphs from other tools, graphs that are not bred forward, and the limit on YAML."""

from fractions import Fraction

import demes
import msprime
import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.model.demography import MAX_GRAPH_SIZE
from popsim.sources.ancestry import PopulationAncestry
from tests.models import MATINGS, build_deme, build_demes_graph
from tests.reference import get_random_word
from tests.reference_matings import ReferenceDemography


def write_nested_aliases(path, levels):
    """Write a valid graph whose metadata expands to over 10 ** levels nodes."""
    lines = ["time_units: generations", "demes: [{name: A, epochs: [{start_size: 50}]}]"]
    lines += ["metadata:", "  a0: &a0 x"]
    lines += [f"  a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]" for n in range(levels)]
    path.write_text("\n".join(lines))
    return path


def test_yaml_that_expands_past_the_limit_is_rejected(tmp_path):
    small = write_nested_aliases(tmp_path / "small.yaml", 2)
    assert popsim.Model(demography=small) == popsim.Model(
        demography=build_demes_graph(build_deme("A", 50))
    )
    large = write_nested_aliases(tmp_path / "large.yaml", 9)
    recursive = tmp_path / "recursive.yaml"
    recursive.write_text(small.read_text() + "\n  loop: &loop [*loop]")
    for path in (large, recursive):
        with pytest.raises(popsim.PopsimError, match="limit of 1,000,000 nodes"):
            popsim.Model(demography=path)


@pytest.mark.parametrize(
    "settings", ["", 'engine = "genealogy"\nsamples = 2\nmutation_rate = 1e-8']
)
def test_an_experiments_yaml_has_the_same_limit(settings, tmp_path):
    write_nested_aliases(tmp_path / "large.yaml", 9)
    (tmp_path / "e.toml").write_text(f'demography = "large.yaml"\n{settings}')
    with pytest.raises(popsim.PopsimError, match="limit of 1,000,000 nodes"):
        analysis.run(tmp_path / "e.toml", output=tmp_path / "results", dry_run=True)


def build_admixed_graph(integer_type, float_type):
    return build_demes_graph(
        build_deme("A", integer_type(12)),
        build_deme("B", float_type(8)),
        build_deme(
            "C",
            9,
            ancestors=["A", "B"],
            proportions=[float_type(0.1), float_type(0.9)],
            start_time=integer_type(75),
        ),
        migrations=[{"demes": ["A", "B"], "rate": float_type(0.01)}],
        time_units="years",
        generation_time=float_type(2.5),
    )


@pytest.mark.parametrize("as_graph", [False, True])
@pytest.mark.parametrize("float_type", [np.float32, np.float64])
def test_numpy_numbers_reach_files_and_provenance(float_type, as_graph, tmp_path):
    data, builtin_data = build_admixed_graph(np.int64, float_type), build_admixed_graph(int, float)
    demography = demes.Graph.fromdict(data) if as_graph else data
    stored = popsim.simulate(
        demography=demography, generations=40, seed=1, output=tmp_path / "p.h5"
    )
    info = popsim.info(stored, verify=True)
    assert info.provenance["parameters"]["demography"]["generation_time"] == 2.5
    assert stored.model.history == popsim.Model(demography=demography).history
    expected = popsim.simulate(demography=builtin_data, generations=40, seed=1)
    assert np.array_equal(stored.parents, expected.parents)


def test_graph_accepts_arrays_as_lists():
    data = build_admixed_graph(int, float)
    data["demes"][2] |= {"ancestors": np.array(["A", "B"]), "proportions": np.array([0.1, 0.9])}
    assert popsim.Model(demography=data) == popsim.Model(demography=build_admixed_graph(int, float))


def test_an_msprime_demography_has_msprimes_mean_time(tmp_path):
    demography = msprime.Demography()
    for name, size in (("A", 3000), ("B", 1000), ("old", 2000)):
        demography.add_population(name=name, initial_size=size)
    demography.set_migration_rate("A", "B", 2e-4)
    demography.add_population_split(5000, derived=["A", "B"], ancestral="old")
    for name in "AB":
        exact = analysis.exact(demography=demography, demes=name, state="q11")
        expected_mean = demography.debug().mean_coalescence_time({name: 2}, rtol=1e-4, max_iter=20)
        # Whole generations and distinct parents make a difference of the order of 1/N.
        assert exact.mean_i == pytest.approx(expected_mean, rel=1e-3)
    stored = popsim.simulate(demography=demography, generations=1, output=tmp_path / "p.h5")
    assert stored.model == popsim.Model(demography=demography.to_demes())
    demography.add_simple_bottleneck(6000, "old", 0.5)
    with pytest.raises(popsim.PopsimError, match=r"msprime\.Demography is not a valid.*Bottleneck"):
        popsim.Model(demography=demography)


def test_extinct_graph_equals_a_time_shifted_present_one():
    def build_graph_ending_at(end_time):
        first = {"start_size": 30, "end_time": end_time + 20}
        return build_demes_graph(
            build_deme("A", first, {"start_size": 8, "end_size": 15, "end_time": end_time})
        )

    ancient, sample = (
        popsim.Model(demography=build_graph_ending_at(700), recombination=0.1),
        {"demes": "A@700"},
    )
    present_result, ancient_result = (
        analysis.exact(demography=build_graph_ending_at(0), recombination=0.1),
        analysis.exact(ancient, **sample),
    )
    assert (ancient_result.mean_i, ancient_result.cov) == pytest.approx(
        (present_result.mean_i, present_result.cov), rel=1e-12
    )
    assert "N = 15 in generation 700" in str(ancient)
    # False alarms: 1 in 1,000.
    validation = analysis.validate(ancient, **sample, seed=1)
    assert validation.passed and validation.engine == "on-demand"
    with pytest.raises(popsim.PopsimError, match="where a forward run ends"):
        _ = popsim.on_demand(ancient, generations=800).parents


def test_a_graph_may_have_as_many_times_as_an_extended_pulse():
    steps = ({"start_size": 20, "end_time": time} for time in range(1301, -1, -1))
    options = {"generations": 1400, "seed": 1}
    stepped = popsim.simulate(
        demography=build_demes_graph(build_deme("A", *steps), build_deme("B", 2)), **options
    )
    constant = popsim.simulate(
        demography=build_demes_graph(build_deme("A", 20), build_deme("B", 2)), **options
    )
    assert np.array_equal(stepped.parents, constant.parents)


def build_largest_graph():
    """Return two demes of `MAX_GRAPH_SIZE` individuals in total, with a small ancestor."""
    return build_demes_graph(
        build_deme("old", {"start_size": 50, "end_time": 9}),
        build_deme("A", 1000, ancestors=["old"]),
        build_deme("B", MAX_GRAPH_SIZE - 1000, ancestors=["old"]),
        migrations=[{"demes": ["A", "B"], "rate": 0.3}],
    )


@pytest.mark.parametrize("mating", ["selfing", "two sexes", "monogamy", "two sexes, families"])
def test_births_at_the_largest_size_equal_the_reference(mating):
    population = popsim.on_demand(demography=build_largest_graph(), **MATINGS[mating], seed=3)
    reference = ReferenceDemography(population.model.demography, **MATINGS[mating])
    individuals = np.r_[0:20, MAX_GRAPH_SIZE - 40 : MAX_GRAPH_SIZE]
    for generation in range(9):
        key = get_random_word(
            get_random_word(get_random_word(get_random_word(3, 0), 0), 0), generation
        )
        expected = [
            reference.draw_parents(
                key, generation, *((1, index) if index < 1000 else (2, index - 1000))
            )
            for index in individuals.tolist()
        ]
        assert (
            PopulationAncestry(population).compute_births(generation, individuals).parents.tolist()
            == expected
        )


def test_parents_are_uniform_enough_at_the_largest_size():
    """With two parents from one word, the second is the less even, and most so if N has many 2s.

    It is the leading digit of wN mod 2⁶⁴, which takes 2⁶⁴/gcd(N, 2⁶⁴) evenly spaced values.
    """

    def compute_excess_coalescence(size):
        quotient, remainder = divmod(2**64 // (size & -size), size - 1)
        unevenness = Fraction(remainder, size - 1) * (1 - Fraction(remainder, size - 1))
        return unevenness / quotient**2

    # With fewer than twenty 2s, each parent has over 35,000 values.
    assert max(map(compute_excess_coalescence, range(2**20, MAX_GRAPH_SIZE + 1, 2**20))) < 1e-4
    assert 2**64 // (MAX_GRAPH_SIZE * (MAX_GRAPH_SIZE - 1)) >= 18
    assert 2 * MAX_GRAPH_SIZE < 2**31


def test_largest_graph_works_without_forward_simulation():
    model = popsim.Model(demography=build_largest_graph(), recombination=0.05)
    # False alarms: 1 in 1,000.
    assert analysis.validate(model, demes="B", seed=1).passed
    last_index = MAX_GRAPH_SIZE - 1
    trees = popsim.genealogy(model, individuals=[last_index], seed=1)
    assert trees.individual(0).metadata["id"] == f"g0i{last_index}"
    assert (
        trees.first().tmrca(0, 1) == analysis.trace(model, individuals=[last_index], seed=1).t_i[0]
    )
    with pytest.raises(popsim.PopsimError, match="1,000,000,000 individuals at once"):
        popsim.simulate(model)
