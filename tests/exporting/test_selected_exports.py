"""Selected alleles in VCF and .trees, and the programs that read them."""

from pathlib import Path

import numpy as np
import pytest
import tskit

import popsim
from tests.exporting.test_genotypes import read_vcf, run_tool
from tests.genealogies.test_selected_genealogies import PEDIGREE, assert_has_bred_mutations
from tests.selected_models import CASES, SEED, get_selection_reference

SAMPLE = [(0, 0), (0, 1), (0, 4), (2, 3), (3, 1), (7, 2), (13, 0)]
IDS = [f"g{g}i{k}" for g, k in SAMPLE]


@pytest.fixture(autouse=True)
def change_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export_case(name, output, **options):
    popsim.export(**CASES[name].options, seed=SEED, individuals=IDS, output=output, **options)


def get_bred_calls(name, site_index):
    alleles = [get_selection_reference(name).get_alleles(g)[k] for g, k in SAMPLE]
    return [f"{one[site_index]}|{other[site_index]}" for one, other in alleles]


def format_site_id(site):
    return f"a:{site.position + 1}" if site.position < 1000 else f"b:{site.position - 999}"


@pytest.mark.long
@pytest.mark.parametrize("name", ["demes", "gaps between origins", "since", "standing"])
@pytest.mark.parametrize(
    ("rate", "generations"),
    # The highest rate puts neutral mutations on the selected bases too.
    [(0, None), (0.02, None), (1e-3, 13)],
)
def test_genotypes_are_those_that_were_bred(name, rate, generations):
    for output in ("s.vcf", "s.trees"):
        export_case(name, output, mutation_rate=rate, generations=generations)
    reference, table, trees = (
        get_selection_reference(name),
        read_vcf("s.vcf"),
        tskit.load("s.trees"),
    )
    assert_has_bred_mutations(trees, reference, SAMPLE)
    selected = table[table.INFO != "."].set_index("ID")
    assert set(selected.index) == set(map(format_site_id, reference.sites))
    assert table.ID.is_unique
    for site_index, site in enumerate(reference.sites):
        row = selected.loc[format_site_id(site)]
        assert (row.REF, row.ALT, row[IDS].tolist()) == ("A", "T", get_bred_calls(name, site_index))
        assert row.INFO.endswith(f";ORIGIN={reference.origins[site_index]}")
    assert len(table) == trees.num_sites >= (len(selected) + 20 if rate else 0)
    for variant, (_, row) in zip(trees.variants(), table.iterrows(), strict=True):
        alleles, calls = [row.REF, *row.ALT.split(",")], "|".join(row[IDS]).split("|")
        assert [alleles[int(call)] for call in calls] == variant.states().tolist()


def test_one_chromosome_is_that_part_of_the_whole():
    export_case("demes", "all.vcf", mutation_rate=1e-3)
    export_case("demes", "b.vcf", mutation_rate=1e-3, chromosome="b")
    export_case("demes", "b.trees", mutation_rate=1e-3, chromosome="b")
    genome_table = read_vcf("all.vcf")
    assert (
        genome_table[genome_table["#CHROM"] == "b"].reset_index(drop=True).equals(read_vcf("b.vcf"))
    )
    trees = tskit.load("b.trees")
    assert assert_has_bred_mutations(trees, get_selection_reference("demes"), SAMPLE, 1000) == [100]


def test_the_vcf_of_a_pedigree_has_the_genotypes_of_its_trees():
    past = popsim.Model(**CASES["selfing"].options | {"selection": 0.1, "origin_frequency": 0.5})
    pedigree, seen = popsim.read_pedigree(PEDIGREE), set()
    for seed in range(4):
        options = {"past": past, "individuals": "all", "seed": seed}
        popsim.export(pedigree, **options, mutation_rate=0, output="p.vcf", force=True)
        calls = "|".join(read_vcf("p.vcf").iloc[0, 9:]).split("|")
        assert (
            list(map(int, calls))
            == popsim.genealogy(pedigree, **options).genotype_matrix()[0].tolist()
        )
        seen.add(tuple(calls))
    assert len(seen) > 1


def test_bcftools_finds_the_sites_by_their_coefficients():
    export_case("demes", "s.vcf.gz", mutation_rate=1e-3)
    assert not run_tool("bcftools index s.vcf.gz").stderr
    query = run_tool("bcftools query -i ORIGIN>0 -f %ID;%S;%DOM;%ORIGIN[;%GT]\\n s.vcf.gz")
    assert not query.stderr
    assert "##popsim_demes=root,A,gone,B\n" in run_tool("bcftools view -h s.vcf.gz").stdout
    assert [line.split(";") for line in query.stdout.split()] == [
        ["a:701", "0.2,0.9,-0.3,-0.5", "0.5,0.1,1,0.7", "14", *get_bred_calls("demes", 0)],
        ["b:101", "0,-0.4,0,2", "0.8", "7", *get_bred_calls("demes", 1)],
    ]


@pytest.mark.parametrize(
    "plink",
    ["plink1.9 --keep-allele-order --recode A", "plink2 --export A --export-allele alt.txt"],
)
def test_plink_counts_the_bred_copies(plink):
    name = "gaps between origins"
    export_case(name, "s.vcf", mutation_rate=0)
    site_ids = list(map(format_site_id, get_selection_reference(name).sites))
    Path("alt.txt").write_text("".join(f"{site_id} T\n" for site_id in site_ids))
    run_tool(f"{plink} --vcf s.vcf --const-fid popsim --allow-extra-chr --out counted")
    table = np.genfromtxt("counted.raw", names=True, dtype=None, deletechars="")
    for site_index, site_id in enumerate(site_ids):
        assert table[f"{site_id}_T"].tolist() == [
            call.count("1") for call in get_bred_calls(name, site_index)
        ]
