"""Mutations and VCF, and the programs that read them."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path

import msprime
import numpy as np
import pandas as pd
import pytest
import tskit

from tests.processes import start_popsim, wait_for_exit

MODEL = "-N 40 --sequence-length one=3000,two=2000 --recombination-rate 1e-4 --seed 3"
MUTATED = f"export {MODEL} --selfing 0.5 --samples 30 --mutation-rate 3e-4"


def read_vcf(path):
    with (gzip.open if path.endswith(".gz") else open)(path, "rt") as file:
        header_line_count = next(
            index for index, line in enumerate(file) if line.startswith("#CHROM")
        )
    return pd.read_csv(path, sep="\t", skiprows=header_line_count, dtype=str)


def run_tool(line):
    if not shutil.which(line.split()[0]):
        pytest.skip(f"{line.split()[0]} is not installed")
    return subprocess.run(line.split(), capture_output=True, text=True, check=True)


def test_the_vcf_is_what_tskit_writes_from_the_mutated_trees(command):
    for output in ("s.vcf", "s.vcf.gz", "s.trees", "two.vcf --chromosome two --threads 1"):
        assert command(f"{MUTATED} -o {output}").status == 0
    assert gzip.decompress(Path("s.vcf.gz").read_bytes()) == Path("s.vcf").read_bytes()
    trees, actual = tskit.load("s.trees"), read_vcf("s.vcf")
    Path("theirs.vcf").write_text(trees.as_vcf(allow_position_zero=True))
    reference, is_second_chromosome = read_vcf("theirs.vcf"), actual["#CHROM"] == "two"
    assert list(actual.POS.astype(int) - 1 + 3000 * is_second_chromosome) == list(
        reference.POS.astype(int)
    )
    assert np.array_equal(actual.iloc[:, 3:], reference.iloc[:, 3:])
    assert actual.ALT.str.contains(",").any()
    assert list(actual.columns[9:]) == [
        individual.metadata["id"] for individual in trees.individuals()
    ]
    assert actual[is_second_chromosome].reset_index(drop=True).equals(read_vcf("two.vcf"))
    # The count is Poisson, and the false-alarm rate 0.001.
    expected = 3e-4 * trees.segregating_sites(mode="branch", span_normalise=False)
    assert abs(trees.num_mutations - expected) < 3.3 * expected**0.5


def test_bcftools_indexes_and_queries_it(command):
    command(f"{MUTATED} -o s.vcf.gz")
    assert not run_tool("bcftools index s.vcf.gz").stderr
    query, table = (
        run_tool("bcftools query -r two:500-1500 -f %POS\\n s.vcf.gz"),
        read_vcf("s.vcf.gz"),
    )
    expected = table[(table["#CHROM"] == "two") & table.POS.astype(int).between(500, 1500)]
    assert query.stdout.split() == list(expected.POS) != []


@pytest.mark.parametrize(("seed", "is_same_pedigree"), [(3, True), (4, False)])
def test_plink_finds_no_mendel_errors_but_for_new_mutations(command, seed, is_same_pedigree):
    model = "-N 30 --mating two-sexes --sequence-length 1e5,1e5 --recombination-rate 1e-5"
    for name in ("s.vcf.gz", "s.trees"):
        command(f"export {model} --seed 3 --samples 30,@1=30 --mutation-rate 2e-6 -o {name}")
    command(f"export {model} --seed {seed} --generations 1 -o s.fam")
    run_tool(
        "plink1.9 --vcf s.vcf.gz --const-fid popsim --biallelic-only strict --update-parents s.fam "
        "--update-sex s.fam 3 --set-missing-var-ids @:# --mendel"
    )
    trees = tskit.load("s.trees")
    new_positions = trees.sites_position[trees.mutations_site[trees.mutations_time < 1]].astype(int)
    errors = {line.split()[3] for line in Path("plink.mendel").read_text().splitlines()[1:]}
    assert (
        errors <= {f"{1 + x // 10**5}:{x % 10**5 + 1}" for x in new_positions}
    ) == is_same_pedigree
    assert len(Path("plink.fmendel").read_text().splitlines()) > 20


def test_sites_have_ids_of_their_own(command):
    command(f"{MUTATED} -o s.vcf")
    table = read_vcf("s.vcf")
    assert list(table.ID) == list(table["#CHROM"] + ":" + table.POS)
    command("export -N 9 --sequence-length a;b=9 --recombination-rate 0 --mutation-rate 1 -o b.vcf")
    assert read_vcf("b.vcf").ID.str.fullmatch(r"a%3Bb:\d").all()


@pytest.mark.parametrize("plink", ["plink1.9 --biallelic-only strict", "plink2 --max-alleles 2"])
def test_plink_matches_the_ids_of_a_vcf_and_a_fam(command, plink):
    Path("p.csv").write_text("id,sire,dam\nBig Al,a_1,50%\nB#2,a_1,50%\nkid,Big Al,B#2\n")
    command(f"export p.csv {MODEL} --mutation-rate 1e-4 --individuals all -o p.vcf")
    command("export p.csv -o p.fam")
    run_tool(f"{plink} --vcf p.vcf --const-fid popsim --allow-extra-chr --update-parents p.fam "
         "--make-bed --out joined")  # fmt: skip
    actual, reference = (
        {tuple(line.split()[:4]) for line in Path(name).read_text().splitlines()}
        for name in ("p.fam", "joined.fam")
    )
    assert actual == reference and len(actual) == 5


@pytest.mark.parametrize(
    "source",
    [
        "p.csv --individuals all",
        "p.csv --individuals all -N 9 --generations 2",
        "-N 9 --samples 3,@2=9 --generations 2",
    ],
)
def test_sampled_founders_have_the_same_calls_in_trees_and_vcf(command, source):
    Path("p.csv").write_text("id,sire,dam\nc,a,b\nd,c,\ne,c,f\nalone,,\n")
    line = f"export {source} --sequence-length a=300,b=200 --recombination-rate 0.01 --seed 1"
    for output in ("s.vcf", "s.trees"):
        assert command(f"{line} --mutation-rate 0.01 -o {output}").status == 0
    command(f"{line} -o bare.trees")
    trees, unmutated = tskit.load("s.trees"), tskit.load("bare.trees")
    calls = [list(map(int, "|".join(row).split("|"))) for row in read_vcf("s.vcf").values[:, 9:]]
    assert trees.genotype_matrix().tolist() == calls != []
    # The trees are otherwise as they were.
    assert any(tree.is_isolated(node) for tree in unmutated.trees() for node in unmutated.samples())
    for actual, reference in zip(trees.trees(), unmutated.trees(), strict=True):
        assert actual.num_roots == reference.num_roots
        assert actual.total_branch_length == pytest.approx(reference.total_branch_length)
        assert all(
            reference.is_isolated(actual.left_child(r))
            for r in actual.roots
            if r >= unmutated.num_nodes
        )


@pytest.mark.long
def test_the_libraries_that_make_the_mutations_are_named(command, tmp_path):
    # Only a new process has yet to load them.
    assert wait_for_exit(start_popsim(f"{MUTATED} -o s.trees", tmp_path))[0] == 0
    command(f"{MUTATED} -o s.vcf")
    libraries = json.loads(tskit.load("s.trees").provenance(0).record)["environment"]["libraries"]
    for library in (msprime, tskit):
        assert libraries[library.__name__] == {"version": library.__version__}
        assert f"{library.__name__} {library.__version__}" in Path("s.vcf").read_text()


def test_unused_positions_and_a_job_without_a_seed_get_warnings(command):
    line = "export -N 9 --sequence-length 9,9 --recombination-rate 0 --chromosome 2"
    assert "one --seed" in command(f"{line} -o a.trees").err
    assert "Not used: --positions" in command(f"{line} --seed 1 --positions 1:3 -o b.trees").err


def test_mutations_on_a_short_record_get_a_warning(command):
    assert "has not coalesced" in command(f"{MUTATED} --generations 5 -o a.vcf").err
    assert "has not coalesced" not in command(f"{MUTATED} --generations 5000 -o b.vcf").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (f"{MODEL} -o x.vcf", "needs --mutation-rate"),
        (f"{MODEL} --mutation-rate=-1 -o x.vcf", "from 0 to 1"),
        (f"{MODEL} --mutation-rate 1e-8 -o x.fam", "not for .fam"),
        (f"{MODEL} --mutation-rate 1e-8 --chromosome 3 -o x.vcf", "no chromosome 3"),
        ("-N 9 --mutation-rate 1e-8 -o x.trees", "need chromosomes"),
        (
            "-N 99 --sequence-length 1e9 --recombination-rate 0 --mutation-rate 1 -o x.vcf",
            "per base",
        ),
        ("-N 9 --sequence-length 3e9 --recombination-rate 0 --mutation-rate 0 -o x.vcf", "Split"),
        ("-N 9 --sequence-length a>b=9 --recombination-rate 0 --mutation-rate 0 -o x.vcf", "a>b"),
    ],
)
def test_bad_options_are_rejected(refused, options, cause):
    assert cause in refused(f"export {options}")
