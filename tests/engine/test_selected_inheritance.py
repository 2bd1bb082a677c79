"""Selection on sex chromosomes and organelles, with sex-specific maps, interference and clones."""

import collections
import itertools

import demes
import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.engine.selection.load_statistics import LOAD_COLUMNS
from popsim.sources.population import get_selected_history
from tests.engine.test_inheritance import CASES, SEED, SEXES, build_case_model
from tests.engine.test_selection import birth_storage  # noqa: F401
from tests.models import build_deme, build_demes_graph
from tests.reference_inheritance import ReferenceSelectedInheritance
from tests.reference_matings import ReferenceDemography
from tests.reference_mutations import ReferenceDfe, ReferenceMutationType
from tests.reference_selection import ReferenceAllele

pytestmark = pytest.mark.long

# On an autosome with two maps, on X, on Y and on the mitochondria of "XY, clones".
SITES = {"c0:30": 30, "c1:7": 67, "c2:1": 101, "c3:2": 107}
EFFECTS = [ReferenceMutationType("uniform:-0.3,0.2", dominance=(0.1,))]
CONSTANT_GRAPH = demes.Graph.fromdict(
    build_demes_graph(build_deme("A", {"start_size": 9, "cloning_rate": 0.3}))
)


def build_population_and_reference(demography, genome, sites, dfe=None, **settings):
    alleles = list(sites.values())
    options = {
        "selection": [allele.a for allele in alleles],
        "dominance": [allele.h for allele in alleles],
        "selected_site": list(sites),
        "origin": None if "since" in settings else [allele.origin for allele in alleles],
        "origin_frequency": [allele.origin_frequency for allele in alleles],
        "final_frequency": settings.get("condition"),
        "since": settings.get("since"),
    }
    if dfe:
        options |= {
            "dfe": [component._asdict() for component in dfe.mutation_types],
            "dfe_rate": dfe.rate,
        }
        options["selection_from"] = settings["start"]
    reference = ReferenceSelectedInheritance(demography, genome, alleles, SEED, dfe=dfe, **settings)
    model = build_case_model(demography, genome)
    return popsim.on_demand(
        model, **options, generations=reference.oldest_generation, seed=SEED
    ), reference


def assert_matches_reference(population, reference):
    history = get_selected_history(population)
    generations = range(population.generations)
    assert (history.attempt_count, history.origins) == (reference.attempt_count, reference.origins)
    assert population.parents.tolist() == [
        pair for generation in generations for pair, _ in reference.get_births(generation)
    ]
    for generation in generations:
        assert history.compute_alleles(generation).tolist() == reference.get_alleles(generation)
        deme_a_genotypes = list(enumerate(reference.get_alleles(generation)))[
            : population.deme_sizes[generation, 0]
        ]
        expected = [
            np.mean(
                reference.list_existing_copies(site_index, generation, deme_a_genotypes), axis=0
            )[site_index]
            for site_index in range(len(history.origins))
        ]
        assert population.allele_frequencies[generation, 0] == pytest.approx(expected)


def test_named_sites_and_a_dfe_are_those_of_the_reference(birth_storage):  # noqa: F811
    sites = {
        name: ReferenceAllele(position, a, 0.1, origin, "0.5")
        for (name, position), a, origin in zip(
            SITES.items(), (0.5, -0.4, 1.0, 0.6), (9, 14, 20, 6), strict=True
        )
    }
    dfe = ReferenceDfe(EFFECTS, 0.01, ((0, 150),))
    population, reference = build_population_and_reference(
        *CASES["XY, clones"], sites, dfe, start=40
    )
    assert_matches_reference(population, reference)

    copies = collections.defaultdict(list)
    all_individuals = reference.get_mutations(0)
    for node, haplotype in enumerate(itertools.chain(*all_individuals)):
        for mutation in haplotype:
            copies[mutation].append(node)
    fixed = {
        mutation
        for mutation, nodes in copies.items()
        if len(nodes)
        == sum(
            len(reference.get_occupied_slots(mutation.position, 0, individual))
            for individual in range(11)
        )
    }
    assert any(100 <= mutation.position < 105 for mutation in fixed), "none has fixed on Y"
    present_row = get_selected_history(population).collect_load_statistics()[1][-1, 0]
    statistics = dict(zip(LOAD_COLUMNS, present_row, strict=False))
    assert (statistics["segregating"], statistics["fixed"]) == (
        len(copies) - len(fixed),
        len(fixed),
    )

    # The tree sequence places each mutation by tracing, and must give the same carriers.
    trees, actual = popsim.genealogy(population), collections.defaultdict(list)
    for tree in trees.trees():
        for mutation in tree.mutations():
            if mutation.metadata["selection"] not in (0.5, -0.4, 1.0, 0.6):
                actual[mutation.metadata["selection"]] += tree.samples(mutation.node)
    assert {a: sorted(carriers) for a, carriers in actual.items()} == {
        reference_mutation.a: carriers
        for reference_mutation, carriers in copies.items()
        if reference_mutation not in fixed
    }


@pytest.mark.parametrize("settings", [{"since": 3}, {}], ids=["since", "origin"])
def test_a_condition_counts_only_existing_copies(settings):
    origin = 0 if settings else 25
    genome = CASES["XY, clones"][1]
    sites = {
        name: ReferenceAllele(SITES[name], 2.0, 0.5, origin, "0.3") for name in ("c1:7", "c2:1")
    }
    population, reference = build_population_and_reference(
        ReferenceDemography(CONSTANT_GRAPH, **SEXES),
        genome,
        sites,
        condition=("1", "1"),
        **settings,
    )
    assert_matches_reference(population, reference)
    assert popsim.info(population).final_frequencies == (1, 1)
    assert "was fixed" in analysis.frequencies(population).summary()


def test_a_recessive_lethal_on_x_kills_its_male_carriers():
    lethal = {"selection": -1, "dominance": 0, "origin": 1, "origin_frequency": 0.5}
    model = {"population_size": 400, **SEXES, "cloning": 0.2, "inheritance": "X", **lethal}
    history = get_selected_history(population := popsim.on_demand(**model, generations=1, seed=1))
    copy_counts = history.compute_alleles(1).sum(axis=(1, 2))
    parents = np.unique(population.parents)
    assert set(copy_counts[240:]) == {0, 1}
    assert set(copy_counts[parents[parents >= 240]]) == {0}
    assert set(copy_counts[parents[parents < 240]]) == {0, 1}
