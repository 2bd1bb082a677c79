"""Sex chromosomes, organelles and clones in other tools' formats, and in users' pedigrees."""

import csv
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tskit

import popsim
from popsim import PopsimError, analysis

GENOME = {
    "sequence_length": "1=3000,X=2000,Y=1000,MT=500",
    "recombination_rate": 4e-4,
    "inheritance": "names",
}
MODEL = {"population_size": 20, "mating": "two-sexes", "male_share": 0.3, **GENOME}
COPIES = {
    "1": {"F": 2, "M": 2},
    "X": {"F": 2, "M": 1},
    "Y": {"F": 0, "M": 1},
    "MT": {"F": 1, "M": 1},
}
# The father's column comes first, so that the mother is not parent 0.
FAMILY = """id,father,mother,sex
dad,,,M
mum,,,F
ann,dad,mum,F
bea,dad,mum,F
cal,dad,mum,M
dan,dad,mum,M
"""


@pytest.fixture
def family(tmp_path):
    (tmp_path / "family.csv").write_text(FAMILY)
    return tmp_path / "family.csv"


def read_calls(path):
    """[chromosome][id]: the call at each site."""
    lines = [line.split("\t") for line in path.read_text().splitlines() if line[:2] != "##"]
    calls = {}
    for name, *_ in lines[1:]:
        calls.setdefault(name, {})
    for name in calls:
        rows = [line[9:] for line in lines if line[0] == name]
        calls[name] = dict(zip(lines[0][9:], zip(*rows, strict=True), strict=True))
    return calls


def test_the_vcf_has_the_real_copies_of_the_tree_sequence(tmp_path):
    for name in ("a.vcf", "a.trees"):
        popsim.export(**MODEL, seed=1, mutation_rate=5e-4, output=tmp_path / name)
    trees, calls = tskit.load(tmp_path / "a.trees"), read_calls(tmp_path / "a.vcf")
    assert list(calls) == list(COPIES)
    for chromosome in trees.metadata["chromosomes"]:
        name, carrier_nodes = chromosome["name"], chromosome.get("samples", trees.samples())
        variants = trees.variants(left=chromosome["left"], right=chromosome["right"])
        genotypes = np.array([variant.genotypes for variant in variants])
        for individual in trees.individuals():
            nodes = [node for node in individual.nodes if node in carrier_nodes]
            assert len(nodes) == COPIES[name][individual.metadata["sex"]]
            expected = ["|".join(map(str, row)) or "." for row in genotypes[:, nodes].tolist()]
            assert list(calls[name][individual.metadata["id"]]) == expected
        assert (np.delete(genotypes, carrier_nodes, axis=1) == tskit.MISSING_DATA).all()


@pytest.mark.parametrize("name", ["X", "Y", "MT"])
def test_a_chromosome_alone_has_only_real_samples_and_the_same_diversity(name):
    genome_trees, chromosome_trees = (
        popsim.genealogy(**MODEL, seed=2, chromosome=chromosome) for chromosome in (None, name)
    )
    (entry,) = (
        chromosome
        for chromosome in genome_trees.metadata["chromosomes"]
        if chromosome["name"] == name
    )
    assert chromosome_trees.samples().tolist() == entry["samples"]
    assert all(tree.has_single_root for tree in chromosome_trees.trees())
    ploidies = [len(individual.nodes) for individual in chromosome_trees.individuals()]
    assert ploidies == [
        COPIES[name][individual.metadata["sex"]] for individual in chromosome_trees.individuals()
    ]
    interval = genome_trees.keep_intervals([(entry["left"], entry["right"])], simplify=False).trim()
    assert interval.diversity(entry["samples"], mode="branch") == pytest.approx(
        chromosome_trees.diversity(mode="branch")
    )


def test_a_sample_with_none_of_the_chromosome(tmp_path):
    with pytest.raises(PopsimError, match="nobody in the sample has"):
        popsim.genealogy(**MODEL, seed=1, individuals=[0, 1], chromosome="Y")
    popsim.export(
        **MODEL, seed=1, individuals=[0, 1], mutation_rate=1e-3, output=tmp_path / "a.vcf"
    )
    assert list(read_calls(tmp_path / "a.vcf")) == ["1", "X", "MT"]


def test_in_a_family_each_chromosome_comes_from_the_right_parent(family):
    trees = popsim.genealogy(family, **GENOME, individuals="all", seed=1)
    nodes = {individual.metadata["id"]: individual.nodes for individual in trees.individuals()}

    def get_parent_nodes(name, child):
        (entry,) = (
            chromosome for chromosome in trees.metadata["chromosomes"] if chromosome["name"] == name
        )
        positions = range(entry["left"], entry["right"], 50)
        return [
            {trees.at(position).parent(node) for position in positions} for node in nodes[child]
        ]

    (mums, mums_other), (dads, dads_y), none = nodes["mum"], nodes["dad"], {tskit.NULL}
    for child in ("ann", "bea", "cal", "dan"):
        is_son = child in ("cal", "dan")
        assert get_parent_nodes("MT", child) == [{mums}, none]
        assert get_parent_nodes("Y", child) == [none, {dads_y} if is_son else none]
        assert get_parent_nodes("X", child)[0] <= {mums, mums_other}
        assert get_parent_nodes("X", child)[1] == (none if is_son else {dads})


def test_a_sampled_founder_is_missing_only_where_it_has_no_copy(family, tmp_path):
    options = {"individuals": "all", "mutation_rate": 0.01, "seed": 1}
    trees = tskit.load(popsim.export(family, **GENOME, **options, output=tmp_path / "a.trees"))
    for entry in trees.metadata["chromosomes"]:
        for variant in trees.variants(left=entry["left"], right=entry["right"]):
            called = np.flatnonzero(variant.genotypes != tskit.MISSING_DATA)
            assert called.tolist() == entry.get("samples", list(range(12)))


def test_founders_pass_their_sex_chromosomes_into_the_past(family):
    past = MODEL | {"positions": "Y:5,MT:5", "seed": 3}
    times = analysis.trace(family, **past, individuals=["cal", "dan"])
    assert (times.state, times.t_i[0], times.t_j[0]) == ("q11", 1, 1)
    trees = popsim.genealogy(family, **MODEL, seed=3, chromosome="X")
    assert trees.num_samples == 6
    assert all(tree.has_single_root for tree in trees.trees())


@pytest.mark.parametrize(
    ("rows", "genome", "message"),
    [
        (FAMILY + "eve,dad,mum,\n", GENOME, "needs the sex of 'eve'"),
        (FAMILY + "eve,ann,ann,F\n", GENOME, "'eve' is selfed"),
        (
            "id,parent1,parent2\nkid,a,b\n",
            {"recombination": "female=0.1,male=0"},
            "which parent of 'kid' is the mother",
        ),
        ("id,father,mother,sex\nx,a,b,F\ny,b,c,F\n", GENOME, "the sex of 'b'"),
    ],
)
def test_an_individual_whose_sex_is_needed_is_named(tmp_path, rows, genome, message):
    (tmp_path / "p.csv").write_text(rows)
    with pytest.raises(PopsimError, match=message):
        popsim.genealogy(tmp_path / "p.csv", **genome, seed=1)


def test_an_unknown_sex_that_is_not_needed_is_accepted(family):
    family.write_text(FAMILY + "eve,dad,mum,\n")
    assert popsim.genealogy(family, **GENOME, individuals=["ann", "cal"], seed=1).num_samples == 4


@pytest.mark.parametrize(
    "mating", [{"selfing": 0.5, "inheritance": "maternal"}, {"mating": "two-sexes"}]
)
def test_clones_and_seed_parents_survive_a_table(tmp_path, mating):
    population = popsim.simulate(population_size=8, cloning=0.4, generations=5, seed=1, **mating)
    popsim.export(population, output=tmp_path / "p.csv", sample_sheet=tmp_path / "s.csv")
    for pedigree in (popsim.read_pedigree(tmp_path / "p.csv"), popsim.pedigree(population)):
        table = pedigree.to_dict()
        assert [
            source_id is not None for source_id in table["clone_of"][:40]
        ] == population.cloned.tolist()
        is_sexual = population.cloned == 0
        if "mother_is" in table:
            assert set(table["mother_is"][:40][is_sexual]) == {"parent0"}
        else:
            assert set(pedigree.sexes[pedigree.parents[:40][is_sexual, 0]]) == {"F"}
    with open(tmp_path / "s.csv") as file:
        assert [bool(row["clone_of"]) for row in csv.DictReader(file)] == population.cloned[
            :8
        ].tolist()
    with pytest.raises(PopsimError, match="would show clones as selfed"):
        popsim.export(population, output=tmp_path / "p.fam")


def test_a_table_has_no_homolog_for_a_chromosome_that_is_absent(tmp_path):
    popsim.export(**MODEL, positions="X:0,Y:0", generations=1, seed=1, output=tmp_path / "p.csv")
    with open(tmp_path / "p.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["generation"] == "0"]
    cells = {
        (record["sex"], record["chrom1_locus0"], record["chrom0_locus1"], record["chrom1_locus1"])
        for record in rows
    }
    assert cells == {("F", "0", "", ""), ("M", "", "", "1")}


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="PLINK 1.9 is not installed")
def test_plink_finds_the_sexes_and_no_mendel_errors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [[f"{n}{name}" for name in ("ann", "dad", "mum")] + ["2"] for n in range(4)]
    rows += [[f"{n}{name}" for name in ("cal", "dad", "mum")] + ["1"] for n in range(4)]
    rows += [
        [f"{n}{role}", "0", "0", sex]
        for n in range(4)
        for role, sex in (("dad", "1"), ("mum", "2"))
    ]
    Path("p.fam").write_text("".join(f"f {' '.join(row)} -9\n" for row in rows))
    # PLINK would report a new mutation too, but the children expect only 0.03 of those.
    genome = {"sequence_length": "1=1e6,X=1e6,Y=1e5,MT=1e5", "recombination_rate": 1e-9}
    model = MODEL | genome | {"population_size": 50_000, "individuals": "all", "seed": 1}
    popsim.export("p.fam", **model, mutation_rate=1e-9, output="a.vcf")

    def run_plink(line):
        return subprocess.run(
            ["plink1.9", *line.split()], check=True, capture_output=True, text=True
        )

    run_plink("--vcf a.vcf --const-fid f --impute-sex 0.99 0.999 --make-bed")
    fam_rows = [line.split() for line in Path("plink.fam").read_text().splitlines()]
    assert {row[1]: row[4] for row in fam_rows} == {row[0]: row[3] for row in rows}
    Path("parents.txt").write_text("".join(f"f {' '.join(row[:3])}\n" for row in rows))
    report = run_plink("--bfile plink --update-parents parents.txt --mendel --out m")
    assert ": 0 Mendel errors detected" in report.stdout
    assert "het. haploid" not in report.stdout + report.stderr
