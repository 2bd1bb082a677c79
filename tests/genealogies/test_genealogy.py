"""`genealogy` against plain Python, the forward run, and itself."""

import json

import demes
import h5py
import msprime
import numpy as np
import pytest
import tskit

import popsim
from popsim import analysis
from popsim.genealogies import forests, pruning, windows
from tests import reference_genealogy as reference
from tests.models import MATINGS, SPLIT, build_deme, build_demes_graph
from tests.reference_matings import ReferenceDemography

GENOME = {"sequence_length": "a=1000,b=7,c=300", "recombination_rate": [1.2e-3, 0.1, 0]}
CHROMOSOMES = [([0, 1000], [1.2e-3]), ([0, 7], [0.1]), ([0, 300], [0.0])]
PIECEWISE_MAP = ([0, 200, 201, 600, 1000], [2e-3, 0.4, 0, 1e-3])
# The map has 0.4 Morgans in one base, which would otherwise be rejected as a join of chromosomes.
MAP = {
    "genetic_map": msprime.RateMap(position=PIECEWISE_MAP[0], rate=PIECEWISE_MAP[1]),
    "map_allow": "joins",
}
RATES = [0.3, 0, 1, *[0.02] * 67]
PAPER_MODEL = {"population_size": 7, "selfing": 0.5}


def build_constant_graph(size, selfing=0):
    return demes.Graph.fromdict(
        build_demes_graph(build_deme("pop_0", {"start_size": size, "selfing_rate": selfing}))
    )


@pytest.fixture(params=["default buffers", "minimal buffers"])
def buffer_policy(request, monkeypatch):
    """With minimal buffers, the tracer prunes in every generation and often runs out of capacity.

    With the defaults, that needs samples far too large for the plain-Python reference.
    """
    if request.param == "minimal buffers":
        policy = pruning.BufferPolicy(
            work_per_segment=0,
            min_work=1,
            work_fraction=0,
            initial_capacity=1,
            spare_factor=0,
            min_segment_capacity=0,
        )
        monkeypatch.setattr(pruning, "BUFFER_POLICY", policy)
        monkeypatch.setattr(windows, "WINDOW_MORGANS", 1)


@pytest.mark.parametrize(
    ("model", "demography", "genome", "generations"),
    [
        (
            PAPER_MODEL | GENOME,
            ReferenceDemography(build_constant_graph(7, 0.5)),
            reference.build_chromosome_genome(CHROMOSOMES),
            25,
        ),
        pytest.param(
            PAPER_MODEL | {"recombination": RATES},
            ReferenceDemography(build_constant_graph(7, 0.5)),
            reference.build_locus_genome(RATES),
            25,
            marks=pytest.mark.long,
        ),
        (
            {"demography": SPLIT, **MATINGS["families"], **GENOME},
            ReferenceDemography(SPLIT, **MATINGS["families"]),
            reference.build_chromosome_genome(CHROMOSOMES),
            14,
        ),
        (
            {"population_size": 6, **MATINGS["monogamy"], **MAP},
            ReferenceDemography(build_constant_graph(6), **MATINGS["monogamy"]),
            reference.build_chromosome_genome([PIECEWISE_MAP]),
            12,
        ),
    ],
    ids=["chromosomes", "loci", "demes and families", "monogamy and a map"],
)
def test_a_forward_run_of_every_edge_simplifies_to_the_same_trees(
    buffer_policy, model, demography, genome, generations
):
    tables, nodes = reference.record_all_edges(demography, genome, 3, generations)
    for sample in (
        [(0, index) for index in range(6)],
        [(0, 4)],
        [(0, 0), (0, 1), (0, 5), *((3, index) for index in range(6)), (generations, 2)],
        [(2, 1), (11, 3)],
    ):
        ids = [f"g{generation}i{index}" for generation, index in sample]
        trees = popsim.genealogy(
            **model, seed=3, generations=generations, individuals=ids, ancestors=True
        )
        expected_individuals, expected_edges = reference.simplify_tables(tables, nodes, sample)
        node_ids = [trees.individual(node.individual).metadata["id"] for node in trees.nodes()]
        assert node_ids == [f"g{generation}i{index}" for generation, index in expected_individuals]
        assert (
            sorted((edge.parent, edge.child, edge.left, edge.right) for edge in trees.edges())
            == expected_edges
        )
        assert list(trees.samples()) == list(range(2 * len(sample)))
        resorted = trees.dump_tables()
        resorted.sort()
        resorted.build_index()
        assert resorted.edges == trees.tables.edges
        for name, order in resorted.indexes.asdict().items():
            assert np.array_equal(order, getattr(trees.tables.indexes, name))


def test_the_tree_at_each_locus_has_the_times_of_the_forward_bred_file(tmp_path):
    positions = {"a:0": 0, "a:517": 517, "a:999": 999, "b:3": 1003, "c:299": 1306}
    path = tmp_path / "p.h5"
    population = popsim.simulate(
        demography=SPLIT, **GENOME, positions=list(positions), seed=2, output=path
    )
    trees, pairs = popsim.genealogy(path), [(0, 1), (2, 27), (20, 25), (5, 8)]
    for locus, position in enumerate(positions.values()):
        times = analysis.trace(path, chromosomes=[pair * 2 for pair in pairs], locus_i=locus).t_i
        assert [trees.at(position).tmrca(*pair) for pair in pairs] == times.tolist()
    # The file ends where its loci have coalesced, but the rest of the genome is traced further.
    assert trees.max_time > population.generations
    assert all(tree.has_single_root for tree in trees.trees())
    on_demand = popsim.genealogy(population.model, seed=2)
    assert trees.tables.equals(on_demand.tables, ignore_provenance=True)


def test_an_altered_file_is_rejected(stored, tmp_path):
    with h5py.File(stored.path, "r+") as file:
        file["parents"][2, 3, 0] = (file["parents"][2, 3, 0] + 1) % 12
    with pytest.raises(popsim.PopsimError, match="altered"):
        popsim.genealogy(stored.path, samples=3)
    with pytest.raises(popsim.PopsimError, match="altered"):
        popsim.export(stored.path, samples=3, output=tmp_path / "p.fam")


def test_trees_are_independent_of_threads_windows_and_other_chromosomes(monkeypatch):
    options = {"population_size": 300, "selfing": 0.6, **GENOME, "samples": 150, "seed": 8}
    whole_genome = popsim.genealogy(**options, threads=1)
    monkeypatch.setattr(windows, "WINDOW_MORGANS", 5)
    assert whole_genome.tables.equals(
        popsim.genealogy(**options, threads=3).tables, ignore_provenance=True
    )
    for chromosome in whole_genome.metadata["chromosomes"]:
        single_chromosome = popsim.genealogy(**options, chromosome=chromosome["name"])
        sliced = whole_genome.keep_intervals([[chromosome["left"], chromosome["right"]]]).trim()
        for trees in (single_chromosome, sliced):
            assert trees.sequence_length == chromosome["right"] - chromosome["left"]
        single_tables, sliced_tables = (
            trees.simplify().tables for trees in (single_chromosome, sliced)
        )
        assert single_tables.edges == sliced_tables.edges
        assert np.array_equal(single_tables.nodes.time, sliced_tables.nodes.time)


def test_individuals_demes_and_provenance():
    trees = popsim.genealogy(demography=SPLIT, **GENOME, samples={"B": 1, "old@12": 2}, seed=1)
    assert [population.metadata["name"] for population in trees.populations()] == ["old", "A", "B"]
    assert list(trees.individuals_population) == [2, 0, 0]
    assert list(trees.individuals_time) == [0, 12, 12]
    record = json.loads(trees.provenance(0).record)
    tskit.validate_provenance(record)
    assert record["parameters"]["samples"] == {"B": 1, "old@12": 2}


def test_msprime_recapitates_a_truncated_genealogy():
    trees = popsim.genealogy(
        population_size=10**8, **GENOME, individuals=[5, 9], generations=5, seed=1
    )
    assert {tree.time(root) for tree in trees.trees() for root in tree.roots} == {5}
    recapitated = msprime.sim_ancestry(initial_state=trees, population_size=10, random_seed=1)
    assert all(tree.has_single_root for tree in recapitated.trees())


def test_positions_beyond_int32_are_exact():
    lengths = [10**9] * 20 + [5 * 10**9]
    options = {
        "population_size": 5,
        "sequence_length": lengths,
        "recombination_rate": 1e-10,
        "seed": 1,
    }
    trees, last_chromosome = popsim.genealogy(**options), popsim.genealogy(**options, chromosome=21)
    breakpoints = trees.breakpoints(as_array=True) - 20 * 10**9
    assert list(breakpoints[breakpoints > 0]) == list(
        last_chromosome.breakpoints(as_array=True)[1:]
    )
    assert last_chromosome.num_trees > 5


@pytest.mark.parametrize("max_key", [50, 2**62])
def test_stable_order_is_lexsort(max_key):
    keys = np.random.default_rng(1).integers(max_key - 50, max_key, (3, 1000))
    assert np.array_equal(forests.compute_stable_order(*keys), np.lexsort(keys))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population_size": 9, **GENOME, "chromosome": "d"}, "no chromosome d"),
        ({"population_size": 9, **GENOME, "chromosome": "a,a"}, "only once"),
        ({"population_size": 9, "chromosome": 1}, "only loci"),
        ({"demography": build_demes_graph(build_deme("A", 5), build_deme("B", 5))}, "never meet"),
        (
            {
                "population_size": 1e8,
                "sequence_length": 1e9,
                "recombination_rate": 1e-8,
                "individuals": range(9),
            },
            "tskit holds",
        ),
    ],
)
def test_invalid_input_is_rejected(options, message):
    with pytest.raises(popsim.PopsimError, match=message):
        popsim.genealogy(**options, seed=1)
