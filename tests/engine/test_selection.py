"""Births under selection, compared with the plain-Python reference and with their distribution."""

import collections
import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import popsim
from popsim.engine.selection import chunks
from popsim.sources.population import get_selected_history
from tests.models import MATINGS, build_deme, build_demes_graph
from tests.reference_selection import ExtinctionError, ReferenceAllele
from tests.selected_models import (
    CASES,
    SEED,
    SelectionCase,
    get_selection_reference,
    mark_slow_cases,
)

ARRAYS = (
    "parents",
    "transmission",
    "founder_alleles",
    "heterozygosity",
    "allele_frequencies",
    "selected_alleles",
)


def assert_matches_reference(population, reference):
    generations = range(population.generations)
    history = get_selected_history(population)
    births = [birth for generation in generations for birth in reference.get_births(generation)]
    assert (popsim.info(population).attempts, history.origins) == (
        reference.attempt_count,
        reference.origins,
    )
    assert population.parents.tolist() == [parents for parents, _ in births]
    first_locus = [[reference.get_homolog(word, 0) for word in gametes] for _, gametes in births]
    assert (population.transmission[..., 0] & 1).tolist() == first_locus
    frequencies = list(map(reference.compute_frequencies, range(population.generations + 1)))
    np.testing.assert_array_equal(population.allele_frequencies, frequencies)
    assert population.selected_alleles.tolist() == reference.get_alleles(0)
    for generation in generations:
        assert history.compute_alleles(generation).tolist() == reference.get_alleles(generation)


@pytest.fixture(params=["cached", "replayed"])
def birth_storage(request, monkeypatch):
    """Keep all selected births in memory, or only one short chunk, so that others are replayed."""
    if request.param == "replayed":
        for name, value in ("CACHE_BYTES", 0), ("CHUNK_BYTES", 0), ("MIN_CHUNK_LENGTH", 3):
            monkeypatch.setattr(chunks, name, value)
    return request.param


@pytest.mark.parametrize("name", mark_slow_cases(CASES))
def test_births_and_alleles_are_those_of_the_reference(birth_storage, name):
    reference = get_selection_reference(name)
    generations = max(reference.origins) + 2
    population = popsim.simulate(**CASES[name].options, generations=generations, seed=SEED)
    assert_matches_reference(population, reference)


def test_the_cases_cover_every_sampling_path():
    assert all(get_selection_reference(name).event_counts["retries"] for name in CASES)
    assert get_selection_reference("vast coefficients").event_counts["inversions"]
    assert all(
        get_selection_reference(name).attempt_count > 1 for name in ("fixed", "segregating", "lost")
    )
    # Nothing segregates just before the second origin.
    assert get_selection_reference("gaps between origins").compute_frequencies(20) == [[0, 1, 0]]


@pytest.mark.parametrize("mating", mark_slow_cases(MATINGS))
def test_a_population_dies_out_exactly_when_the_reference_does(mating):
    case = SelectionCase((5, 0), [ReferenceAllele(5, -1.0, 0.3, 4, "0.8")], mating)
    outcomes = set()
    model = popsim.Model(**case.options)
    for replicate in range(30):
        population = popsim.on_demand(model, generations=4, seed=SEED, replicate=replicate)
        try:
            reference = case.build_reference(SEED, replicate)
        except ExtinctionError:
            outcomes.add("died")
            with pytest.raises(popsim.PopsimError, match="died out"):
                _ = population.parents
        else:
            outcomes.add("lived")
            assert_matches_reference(population, reference)
    assert outcomes == {"died", "lived"}


def test_a_condition_retries_after_an_extinction():
    case = SelectionCase(
        (5, 0), [ReferenceAllele(5, -1.0, 0.3, 4, "0.8")], "monogamy", condition=("0", "1")
    )
    references = [case.build_reference(SEED, replicate) for replicate in range(10)]
    assert any(candidate.event_counts["extinctions"] for candidate in references)
    for replicate, reference in enumerate(references):
        call = {"generations": 4, "seed": SEED, "replicate": replicate}
        assert_matches_reference(popsim.simulate(**case.options, **call), reference)


@pytest.mark.parametrize(
    "name", mark_slow_cases(["selfing", "eleven sites", "demes, monogamy, families"])
)
def test_coefficients_of_zero_give_the_neutral_births(name):
    case = CASES[name]
    call = {"generations": 20, "seed": 8}
    neutral = popsim.simulate(**case.neutral_options, **call)
    zero = popsim.simulate(**case.options | {"selection": 0}, **call)
    selected = popsim.simulate(**case.options, **call)
    for array in ARRAYS[:4]:
        np.testing.assert_array_equal(getattr(zero, array).ravel(), getattr(neutral, array).ravel())
    assert not np.array_equal(selected.parents, zero.parents)
    assert np.array_equal(selected.transmission, zero.transmission)


@pytest.mark.parametrize(
    "name", mark_slow_cases(["gaps between origins", "since", "demes, two sexes, families"])
)
def test_every_source_gives_the_same_population(birth_storage, small_blocks, tmp_path, name):
    call = CASES[name].options | {"seed": SEED}
    in_memory = popsim.simulate(**call, threads=1)
    stored = popsim.simulate(**call, threads=3, output=tmp_path / "p.h5")
    unpickled = pickle.loads(pickle.dumps(popsim.on_demand(**call)))
    assert get_selected_history(in_memory).is_replayed == (birth_storage == "replayed")
    trees = popsim.genealogy(in_memory, threads=1).tables
    for other in (stored, popsim.on_demand(**call), unpickled):
        assert popsim.genealogy(other, threads=3).tables.equals(trees, ignore_provenance=True)
        assert other.generations == in_memory.generations
        for array in ARRAYS:
            np.testing.assert_array_equal(getattr(other, array), getattr(in_memory, array))


@pytest.mark.long
def test_large_generations_have_the_references_births():
    """They fill several batches of lanes, and their parent indices need 32 bits."""
    history = build_demes_graph(build_deme("A", {"start_size": 70_000, "end_time": 5}, 700))
    case = SelectionCase(
        popsim.Model(demography=history).demography, [ReferenceAllele(1, 1.0, 0.3, 2, "0.5")]
    )
    case = case._replace(mating="families")
    population = popsim.simulate(**case.options, generations=2, seed=SEED)
    assert_matches_reference(population, case.build_reference())


def compute_pair_probabilities(fitness, mating, selfing):
    """Return {(parent 0, parent 1): probability} for the members of one deme."""
    members = range(len(fitness))
    total = sum(fitness)
    if mating == "selfing":
        return {
            (i, j): fitness[i] / total * probability
            for i, j in itertools.product(members, members)
            for probability in [
                selfing if i == j else (1 - selfing) * fitness[j] / (total - fitness[i])
            ]
        }
    sexes = members[: len(fitness) // 2], members[len(fitness) // 2 :]
    pairs = zip(*sexes, strict=False) if mating == "monogamy" else itertools.product(*sexes)
    weights = {(i, j): fitness[i] * fitness[j] for i, j in pairs}
    return {pair: weight / sum(weights.values()) for pair, weight in weights.items()}


def compute_fitnesses(population, sites, source_deme):
    copies = get_selected_history(population).compute_alleles(1).sum(axis=1).tolist()
    return [
        np.prod(
            [
                site.get_fitness(copy_count, source_deme)
                for site, copy_count in zip(sites, genotype, strict=True)
            ]
        )
        for genotype in copies
    ]


def compute_p_value(counts, expected):
    """Return Pearson's p-value with rare outcomes pooled, or 0 after an impossible outcome."""
    if any(not expected.get(outcome) for outcome in counts):
        return 0
    cells = collections.defaultdict(lambda: np.zeros(2))
    for outcome, mean in expected.items():
        cells[outcome if mean >= 10 else None] += counts[outcome], mean
    return stats.chisquare(*np.transpose([cell for cell in cells.values() if cell[1]])).pvalue


SITES_BY_REGIME = {
    "moderate": [
        ReferenceAllele(0, [1.5, -0.6, 0], 0.2, 1, "0.5"),
        ReferenceAllele(9, [-0.5, 2, 0], 0.9, 1, "0.4"),
    ],
    "lethal": [ReferenceAllele(0, -1.0, 0.4, 1, "0.3"), ReferenceAllele(9, 1.0, 0.5, 1, "0.5")],
    # One hermaphrodite is so fit that its mate is nearly always found by inversion.
    "vast": [ReferenceAllele(0, 1000.0, 1.0, 1, "1/26"), ReferenceAllele(9, 3.0, 0.3, 1, "0.5")],
}


@pytest.mark.parametrize("mating", ["selfing", "two-sexes", "monogamy"])
@pytest.mark.parametrize("regime", SITES_BY_REGIME)
def test_parents_are_drawn_in_proportion_to_fitness(regime, mating):
    """Many children of two tiny demes. The false-alarm rate is 0.0001 for each case."""
    child_count = 60_000
    selfing = 0.3 if mating == "selfing" else 0
    sites = SITES_BY_REGIME[regime]
    history = build_demes_graph(
        build_deme("A", {"start_size": 6, "end_time": 1}),
        build_deme("B", {"start_size": 7, "end_time": 1}),
        build_deme(
            "C",
            {"start_size": child_count, "selfing_rate": selfing},
            ancestors=["A", "B"],
            proportions=[0.3, 0.7],
            start_time=1,
        ),
    )
    options = SelectionCase(popsim.Model(demography=history).demography, sites).options
    sexes = {"mating": mating} if mating != "selfing" else {}
    population = popsim.simulate(**options, **sexes, generations=1, seed=1)
    counts = collections.Counter(map(tuple, population.parents.tolist()))

    def compute_expected_counts(sites):
        return {
            (first + i, first + j): child_count * fraction * probability
            for source_deme, (first, stop, fraction) in enumerate([(0, 6, 0.3), (6, 13, 0.7)])
            for fitness in [compute_fitnesses(population, sites, source_deme)[first:stop]]
            for (i, j), probability in compute_pair_probabilities(fitness, mating, selfing).items()
        }

    assert compute_p_value(counts, compute_expected_counts(sites)) > 1e-4
    assert (
        compute_p_value(counts, compute_expected_counts([site._replace(h=0.05) for site in sites]))
        < 1e-4
    )


@pytest.mark.long
def test_a_big_familys_parents_are_drawn_in_proportion_to_fitness():
    """By their genotypes, in populations that are one family. The false-alarm rate is 0.001."""
    site = ReferenceAllele(0, 3.0, 0.1, 1, "0.5")
    family = {"family_share": 1, "family_generations": [0]}
    model = popsim.Model(**SelectionCase((4, 0.5), [site]).options, **family)
    counts, selected, neutral = (collections.Counter() for _ in range(3))
    for replicate in range(200):
        population = popsim.on_demand(model, generations=1, seed=1, replicate=replicate)
        ((i, j),) = set(map(tuple, population.parents.tolist()))
        fitness = compute_fitnesses(population, [site], 0)
        counts[fitness[i], fitness[j]] += 1
        for expected, weights in (selected, fitness), (neutral, [1] * 4):
            for (i, j), probability in compute_pair_probabilities(weights, "selfing", 0).items():
                expected[fitness[i], fitness[j]] += probability
    assert compute_p_value(counts, selected) > 1e-3 > compute_p_value(counts, neutral)
