"""Genealogies under selection against a plain-Python run that records every edge."""

import itertools

import numpy as np
import pytest

import popsim
from popsim.genealogies import windows
from tests import reference_genealogy
from tests.engine.test_selection import birth_storage  # noqa: F401
from tests.selected_models import CASES, SEED, get_selection_reference, mark_slow_cases


def get_node_individual(trees, node):
    """Return the generation and the individual of `node`."""
    name = trees.individual(trees.node(node).individual).metadata["id"]
    return tuple(map(int, name.removeprefix("g").split("i")))


def assert_has_bred_mutations(trees, reference, sample, offset=0):
    """Assert the bred genotypes, with each mutation on a branch that spans its origin."""
    sites = [
        (site.position - offset, site_index)
        for site_index, site in enumerate(reference.sites)
        if 0 <= site.position - offset < trees.sequence_length
    ]
    variants = {
        variant.site.position: variant for variant in trees.variants(isolated_as_missing=False)
    }
    for position, site_index in sites:
        variant = variants[position]
        origin = reference.origins[site_index]
        tree = trees.at(position)
        bred_alleles = [
            reference.get_alleles(generation)[index][slot][site_index]
            for generation, index in sample
            for slot in (0, 1)
        ]
        assert variant.states().tolist() == ["AT"[allele] for allele in bred_alleles]
        for mutation in variant.site.mutations:
            assert (
                tree.time(mutation.node) <= mutation.time == origin == mutation.metadata["origin"]
            )
            assert (parent := tree.parent(mutation.node)) < 0 or tree.time(parent) > origin
    return [position for position, _ in sites]


@pytest.mark.usefixtures("birth_storage")
@pytest.mark.parametrize("name", mark_slow_cases(CASES))
def test_a_forward_run_of_every_edge_simplifies_to_the_same_trees(name, monkeypatch):
    monkeypatch.setattr(windows, "WINDOW_MORGANS", 1)
    reference, model = get_selection_reference(name), popsim.Model(**CASES[name].options)
    origin = max(reference.origins)
    # The founders are older than the origin, and then younger.
    for generations in (origin + 4, origin // 2):
        tables, nodes = reference.build_full_tables(generations)
        ancient = {1, generations // 2, min(origin, generations), generations}
        for sample in (
            [(0, index) for index in range(4)],
            [
                (0, 2),
                *(
                    (generation, index)
                    for generation in sorted(ancient - {0})
                    for index in range(4)
                ),
            ],
        ):
            ids = [f"g{generation}i{index}" for generation, index in sample]
            trees = popsim.genealogy(
                model, seed=SEED, generations=generations, individuals=ids, ancestors=True
            )
            individuals, edges = reference_genealogy.simplify_tables(tables, nodes, sample)
            assert [
                get_node_individual(trees, node) for node in range(trees.num_nodes)
            ] == individuals
            assert (
                sorted((edge.parent, edge.child, edge.left, edge.right) for edge in trees.edges())
                == edges
            )
            positions = assert_has_bred_mutations(trees, reference, sample)
            assert trees.sites_position.tolist() == sorted(positions)


@pytest.mark.usefixtures("birth_storage")
@pytest.mark.parametrize("name", ["fixed", "since", "segregating", "one copy"])
def test_one_new_copy_is_one_mutation_in_a_complete_genealogy(name):
    reference = get_selection_reference(name)
    trees = popsim.genealogy(**CASES[name].options, seed=SEED)
    all_individuals = [(0, index) for index in range(len(reference.get_alleles(0)))]
    assert_has_bred_mutations(trees, reference, all_individuals)
    assert trees.num_mutations == np.any(reference.get_alleles(0))
    assert all(tree.has_single_root for tree in trees.trees())


@pytest.mark.parametrize(("chromosome", "offset", "sites"), [("a", 0, 2), ("b", 1000, 1)])
def test_a_chromosome_alone_has_its_own_sites(chromosome, offset, sites):
    name, sample = "gaps between origins", [(0, 1), (0, 3), (2, 0), (17, 4)]
    ids = [f"g{generation}i{index}" for generation, index in sample]
    trees = popsim.genealogy(
        **CASES[name].options, seed=SEED, individuals=ids, chromosome=chromosome
    )
    assert (
        len(assert_has_bred_mutations(trees, get_selection_reference(name), sample, offset))
        == sites
    )
    assert trees.num_sites == sites


PEDIGREE = {
    "id": ["A", "B", "C", "D", "E", "F", "G", "H"],
    "mother": [None, None, None, "A", "A", "D", "F", "F"],
    "father": [None, None, None, "B", "C", "E", "F", None],
}


@pytest.mark.parametrize("origin", [2, 3, 12])
def test_a_pedigree_inherits_the_alleles_of_a_selected_ancestral_population(origin):
    """Its founders are of generation 3, and H's unknown father of generation 1."""
    options = CASES["selfing"].options | {
        "origin": origin,
        "origin_frequency": 0.5,
        "selection": 0.1,
    }
    pedigree = popsim.read_pedigree(PEDIGREE)
    ancestral_model = popsim.Model(**options)
    allele_counts = set()
    for seed in range(12):
        trees = popsim.genealogy(pedigree, past=ancestral_model, individuals="all", seed=seed)
        (variant,) = trees.variants(isolated_as_missing=False)
        pairs = variant.genotypes.reshape(-1, 2).tolist()
        individuals = trees.nodes_individual[trees.samples()[::2]]
        ids = [trees.individual(individual).metadata["id"] for individual in individuals]
        genotypes = dict(zip(ids, pairs, strict=True))
        for child, *parents in zip(*PEDIGREE.values(), strict=True):
            possible = itertools.product(*(genotypes.get(parent, (0, 1)) for parent in parents))
            assert sorted(genotypes[child]) in map(sorted, possible)
        assert set(trees.mutations_time) <= {origin}
        if origin < 3:
            assert not np.any([genotypes[founder] for founder in "ABC"])
        allele_counts.add(sum(genotypes["H"]))
    assert len(allele_counts) > 1
