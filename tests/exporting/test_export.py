"""Exports of a population, checked with tskit, msprime and pandas."""

import itertools
import json
from dataclasses import replace

import msprime
import numpy as np
import pandas as pd
import pytest
import tskit
from scipy import stats

import popsim
from benchmarks import peers
from popsim import analysis
from tests import examples
from tests.engine.test_engine import ARRAYS, unpack_homologs
from tests.gene_drops.test_loci import compute_dkw_p_value


@pytest.mark.parametrize(
    ("loci", "generations", "individuals"),
    [(1, None, None), (11, None, None), (3, 6, None), (3, 1, [4]), (9, 25, [8, 2, 5])],
)
def test_tskit_finds_our_time_for_every_pair(
    tmp_path, small_blocks, loci, generations, individuals
):
    population = popsim.simulate(
        population_size=10,
        selfing=0.3,
        recombination=0.1,
        loci=loci,
        seed=1,
        output=tmp_path / "p.h5",
    )
    trees = tskit.load(
        popsim.export(
            population.path,
            output=tmp_path / "p.trees",
            generations=generations,
            individuals=individuals,
        )
    )
    depth, sampled = generations or population.generations, sorted(individuals or range(10))
    assert (trees.sequence_length, trees.time_units, trees.num_samples) == (
        loci,
        "generations",
        2 * len(sampled),
    )
    assert [trees.individual(trees.node(u).individual).metadata["id"] for u in trees.samples()] == [
        f"g0i{k}" for k in sampled for _ in "ab"
    ]
    nodes = list(itertools.combinations(trees.samples(), 2))
    pairs = [[2 * sampled[u // 2] + u % 2 for u in pair] * 2 for pair in nodes]
    for locus in range(loci):
        traced, tree = (
            analysis.trace(population, chromosomes=pairs, locus_i=locus).t_i,
            trees.at(locus),
        )
        actual = [np.inf if tree.mrca(*pair) == tskit.NULL else tree.tmrca(*pair) for pair in nodes]
        assert actual == np.where(traced <= depth, traced, np.inf).tolist()
        assert tree.num_roots == 1 or {tree.time(root) for root in tree.roots} == {depth}
    simplified = trees.simplify(keep_input_roots=True)
    assert (simplified.num_nodes, simplified.num_edges) == (trees.num_nodes, trees.num_edges)
    tskit.validate_provenance(json.loads(trees.provenance(0).record))


def test_msprime_completes_uncoalesced_roots(stored, tmp_path):
    truncated = tskit.load(popsim.export(stored, output=tmp_path / "p.trees", generations=3))
    completed = msprime.sim_ancestry(initial_state=truncated, population_size=12, random_seed=1)
    assert truncated.first().num_roots > 1
    assert [tree.num_roots for tree in completed.trees()] == [1] * completed.num_trees


@pytest.mark.long
def test_msprime_drops_through_our_pedigree_follow_our_exact_distribution(tmp_path):
    population = popsim.on_demand(population_size=5, selfing=0.3, generations=20, seed=2)
    path = popsim.export(population, output=tmp_path / "p.pedigree", individuals=[3])
    times = list(
        peers.iter_fixed_pedigree_times(peers.read_fixed_pedigree(path), 0.1, 4000, seed=1)
    )
    expected = analysis.condition(population, individuals=3, recombination=0.1, drops=10**6)
    wrong = analysis.condition(population, individuals=[0, 1], drops=0)

    def truncate_to_record(exact):
        return replace(exact, times=exact.times[:20], probabilities=exact.probabilities[:20])

    first_locus_times = np.array(times)[:, 0]
    assert (
        compute_dkw_p_value(first_locus_times, truncate_to_record(expected.exact))
        > 1e-3
        > compute_dkw_p_value(first_locus_times, truncate_to_record(wrong.exact))
    )
    p_same_time = np.mean((expected.drops.t_i == expected.drops.t_j) & (expected.drops.t_i <= 20))
    assert (
        abs(np.mean(np.equal(*np.transpose(times))) - p_same_time)
        < 4 * (p_same_time * (1 - p_same_time) / 4000) ** 0.5
    )


@pytest.mark.parametrize("name", ["p.csv", "p.csv.gz"])
def test_pandas_reads_the_pedigree_and_the_transmissions(stored, tmp_path, small_blocks, name):
    table = pd.read_csv(popsim.export(stored.path, output=tmp_path / name))
    births, founders = table[table.generation < 30], table[table.generation == 30]
    assert list(table.id) == [f"g{g}i{k}" for g in range(31) for k in range(12)]
    assert list(births.parent1) == [
        f"g{g + 1}i{k}" for g in range(30) for k in stored.parents[g, :, 1]
    ]
    assert np.array_equal(
        births.filter(like="locus"), unpack_homologs(stored)[..., :2].reshape(-1, 4)
    )
    assert founders.filter(regex="parent|locus").isna().all(axis=None)


@pytest.mark.parametrize("name", ["p.csv.gz", "p.fam", "p.pedigree"])
def test_an_exported_pedigree_reads_back_with_the_same_inbreeding(stored, tmp_path, name):
    expected = analysis.condition(stored, all=True).everyone.p_coalesce
    actual = analysis.condition(popsim.export(stored, output=tmp_path / name), all=True).everyone
    assert actual.p_coalesce[:12] == pytest.approx(expected, abs=1e-12)


def test_msprime_drops_unlinked_loci_independently_in_one_call(stored, tmp_path):
    """As the benchmark runs it. Each check has a false-alarm rate of 0.001."""
    path = popsim.export(stored, output=tmp_path / "p.pedigree", individuals=[3])
    times = np.array(peers.drop_unlinked_loci(peers.read_fixed_pedigree(path, 2000), seed=1))
    expected, wrong = (
        replace(exact, times=exact.times[:30], probabilities=exact.probabilities[:30])
        for exact in (analysis.condition(stored, individuals=k, drops=0).exact for k in (3, [0, 1]))
    )
    assert len(times) == 2000
    assert compute_dkw_p_value(times, expected) > 1e-3 > compute_dkw_p_value(times, wrong)
    capped = np.nan_to_num(times, nan=31)
    assert abs(np.corrcoef(capped[1:], capped[:-1])[0, 1]) < 3.3 / 2000**0.5


@pytest.fixture
def recipes(tmp_path, monkeypatch):
    """The names that the examples of docs/export.md define."""
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(examples.read_python_code("export.md"), names)
    return names


def test_the_mutation_recipe_gives_infinite_sites(recipes, tmp_path):
    trees, mutated = recipes["trees"], recipes["mutated"]
    expected = 5e-3 * trees.segregating_sites(mode="branch", span_normalise=False)
    rows = [
        line.split("\t") for line in (tmp_path / "sample.vcf").open() if not line.startswith("#")
    ]
    assert len(rows) == mutated.num_mutations
    assert {len(row[9:]) for row in rows} == {5}
    assert {call.strip() for row in rows for call in row[9:]} >= {"0|0", "0|1", "1|1"}
    assert [(int(row[1]) - 1) // 10_000 for row in rows] == list(mutated.sites_position // 1)
    # The count is Poisson, and the false-alarm rate 0.001.
    one_site_each = msprime.sim_mutations(trees, rate=5e-3, random_seed=1)
    actual, too_few = (
        tree_sequence.segregating_sites(span_normalise=False)
        for tree_sequence in (mutated, one_site_each)
    )
    assert abs(actual - expected) < 3.3 * expected**0.5 < expected - too_few
    completed = recipes["whole"].simplify()
    traced = analysis.trace(recipes["population"], chromosomes=[0, 7, 0, 7])
    assert [completed.at(locus).tmrca(0, 7) for locus in (0, 1)] == [
        traced.t_i[0],
        traced.t_j[0],
    ]


@pytest.mark.long
def test_the_recapitation_recipe_is_right_under_strong_selfing(recipes):
    """At a false-alarm rate of about 0.001. Two generations are too few, as the page says."""
    model = {"population_size": 50, "selfing": 0.9, "recombination": 0.01}

    def compute_z_score(**record_options):
        trees = (
            recipes["recapitate"](model, seed, **record_options).first() for seed in range(1, 121)
        )
        means = [np.mean([tree.tmrca(k, k + 1) for k in range(0, 100, 2)]) for tree in trees]
        return (np.mean(means) - analysis.exact(**model).mean_i) / stats.sem(means)

    assert abs(compute_z_score()) < 3.4 < compute_z_score(generations=2)


def test_a_sample_keeps_just_its_ancestors(command, stored):
    assert command("export pop.h5 --samples 2 --generations 3 -o p.fam").status == 0
    table = pd.read_csv(
        "p.fam", sep=" ", names=["family", "id", "a", "b", "sex", "phenotype"], dtype=str
    )
    present = {name for name in table.id if name.startswith("g0i")}
    assert len(present) == 2
    assert set(table.id) == (present | set(table.a) | set(table.b)) - {"0"}
    assert table.id.iloc[-1].startswith("g3i")


@pytest.mark.parametrize("compress", [False, True])
def test_a_smaller_file_is_the_shallower_run(stored, tmp_path, compress):
    path = popsim.export(stored.path, output=tmp_path / "s.h5", generations=7, compress=compress)
    stored.path.unlink()
    expected = popsim.simulate(
        population_size=12, selfing=0.3, recombination=0.2, generations=7, seed=5
    )
    assert popsim.info(path, verify=True).generations == 7
    for name in ARRAYS:
        assert np.array_equal(getattr(popsim.load(path), name), getattr(expected, name))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o x.bed", "end its name in .trees"),
        ("-o x.vcf", "need chromosomes"),
        ("-o pop.h5 --force", "is the input"),
        ("-o x.h5 --samples 3", "takes no sample"),
        ("-o x.csv --generations 31", "from 1 to 30"),
        ("-o x.csv --individuals 12", "from 0 to 11"),
        ("-o x.csv --individuals 1 1", "only once"),
        ("-o x.csv --samples 13", "from 1 to 12"),
        ("-o x.csv --compress", ".csv.gz"),
    ],
)
def test_bad_options_are_rejected(refused, stored, options, cause):
    assert cause in refused(f"export pop.h5 {options}")
