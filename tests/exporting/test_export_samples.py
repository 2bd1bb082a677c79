"""The sample of an export, and its sample sheet."""

import gzip
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import popsim
from tests.exporting.test_genotypes import read_vcf
from tests.pedigrees.test_pedigree_ancestry import FARM, TWO_DEMES

GENOME = "--sequence-length 500 --recombination-rate 1e-3 --mutation-rate 1e-3 --seed 1"
FAMILY = "id,sire,dam,deme\nBig Al,a,b,north\nd,a,b,north\n=k,Big Al,d,south\n"


@pytest.fixture(autouse=True)
def write_inputs(command):
    Path("family.csv").write_text(FAMILY)
    Path("two.json").write_text(json.dumps(TWO_DEMES))


def read_table(name):
    return pd.read_csv(name, sep="," if ".csv" in name else "\t", dtype=str, keep_default_na=False)


def get_sample_ids(trees):
    return {trees.individual(trees.node(u).individual).metadata["id"] for u in trees.samples()}


@pytest.mark.parametrize("sheet", ["s.csv", "s.csv.gz", "s.tsv"])
def test_the_sheet_agrees_with_the_vcf_and_the_pedigree(command, sheet):
    line = "export --demography two.json --mating two-sexes --samples X=4,Y=2,X@2=3,Y@5=2"
    line += " --generations 5"
    result = command(f"{line} {GENOME} -o s.vcf --sample-sheet {sheet} --json")
    assert result.json["sample_sheet"] == sheet
    command(f"{line} --seed 1 -o all.csv")
    sheet_table, pedigree_table = (
        read_table(sheet).set_index("id"),
        read_table("all.csv").set_index("id"),
    )
    assert list(sheet_table.index) == list(read_vcf("s.vcf").columns[9:])
    assert list(sheet_table.deme) == list("XXXXYYXXXYY")
    common_columns = ["deme", "generation", "sex", "parent0", "parent1"]
    assert sheet_table[common_columns].equals(pedigree_table.loc[sheet_table.index, common_columns])
    assert list(sheet_table.mother) == list(sheet_table.parent0) and list(
        sheet_table.father
    ) == list(sheet_table.parent1)
    assert set(pedigree_table.sex[sheet_table.mother[:9]]) == {"F"}


def test_the_sheet_escapes_ids_as_its_export_does(command):
    line = f"export family.csv --individuals all {GENOME}"
    assert command(f"{line} -o s.vcf --sample-sheet s.tsv").err.count("escaped") == 1
    sheet_table = read_table("s.tsv")
    assert list(sheet_table.id) == list(read_vcf("s.vcf").columns[9:])
    assert list(sheet_table.iloc[0][["id", "deme", "parent0"]]) == ["=k", "south", "Big%20Al"]
    assert "apostrophe" in command(f"{line} -o s.trees --sample-sheet s.csv").err
    assert list(read_table("s.csv").iloc[0][["id", "parent0"]]) == ["'=k", "Big Al"]


def test_twins_and_clones_have_the_parents_of_their_genomes(command):
    Path("farm.csv").write_text(FARM)
    command("export farm.csv --individuals all -o s.trees --sample-sheet s.csv")
    parents = {row.id: (row.parent0, row.parent1) for row in read_table("s.csv").itertuples()}
    assert parents.keys() == set(read_table("farm.csv").id)
    assert parents["Gus"] == parents["Hal"] == ("Eve", "Fay")
    assert parents["Graft"] == parents["Ivy"] == ("Gus", "Kit")
    assert (parents["Fay"], parents["Kit"]) == (("Dan", ""), ("", ""))
    assert parents["Pure"][0] == parents["Pure"][1] != ""


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("family.csv -o x.csv --sample-sheet x.csv", "Give two names"),
        ("family.csv -o x.fam --sample-sheet family.csv --force", "is the input"),
        ("-N 9 --individuals ids.txt -o x.fam --sample-sheet ids.txt --force", "is the input"),
        ("-N 9 --individuals ids.txt -o ids.txt --force", "is the input"),
        ("-N 9 -o x.fam --sample-sheet family.csv", "exists"),
        ("-N 9 -o x.fam --sample-sheet x.xlsx", "end its name in .csv"),
        ("-N 9 -o x.h5 --sample-sheet x.csv", "not for .h5"),
        ("-N 9 --individuals ids.txt -o x.fam", "g0i1 is named twice"),
        ("family.csv --samples 1,1 -o x.fam", "is one number"),
    ],
)
def test_a_bad_call_writes_nothing(refused, options, cause):
    Path("ids.txt").write_text("1\ng0i1\n")
    assert cause in refused(f"export {options}")
    assert not list(Path().glob("x.*"))


def test_individuals_may_be_all_or_a_file():
    Path("ids.txt").write_text('id\n"Big Al"\r\nb\n\n')
    for individuals, expected in [
        ("all", {"a", "b", "Big Al", "d", "=k"}),
        ("ids.txt", {"Big Al", "b"}),
        (Path("ids.txt"), {"Big Al", "b"}),
    ]:
        assert (
            get_sample_ids(popsim.genealogy("family.csv", individuals=individuals, seed=1))
            == expected
        )
    Path("ids.txt").write_text("2\ng3i1\n")
    for individuals, expected in [
        ("all", {"g0i0", "g0i1", "g0i2"}),
        ("ids.txt", {"g0i2", "g3i1"}),
        ("2,g3i1", {"g0i2", "g3i1"}),
    ]:
        assert (
            get_sample_ids(popsim.genealogy(population_size=3, individuals=individuals)) == expected
        )


def test_an_individual_who_is_called_all_is_taken_alone(caplog):
    Path("p.csv").write_text("id,sire,dam\nall,a,b\n")
    assert get_sample_ids(popsim.genealogy("p.csv", individuals="all", seed=1)) == {"all"}
    assert "'all' is an id" in caplog.text


@pytest.mark.parametrize(
    ("options", "is_warned"),
    [
        (f"family.csv {GENOME} -o a.vcf", True),
        ("family.csv -o a.trees", True),
        ("family.csv -o a.fam --sample-sheet a.tsv", True),
        ("family.csv -o a.fam", False),
        ("family.csv --individuals d -o a.trees", False),
        ("-N 9 -o a.trees", False),
    ],
)
def test_a_default_that_omits_parents_gets_a_warning(command, options, is_warned):
    result = command(f"export {options}")
    assert (result.status, "1 of the pedigree's 5" in result.err) == (0, is_warned)


def test_genealogy_warns_of_omitted_parents(caplog):
    popsim.genealogy("family.csv", seed=1)
    assert 'individuals="all"' in caplog.text


@pytest.mark.parametrize("samples", [" X=3 Y=2", "=X=3 Y=2", " X=3, Y=2"])
def test_samples_may_be_separated_by_spaces(command, samples):
    command("simulate --demography two.json --generations 2 --seed 1 -o pop.h5")
    command(f"export --samples{samples} pop.h5 -o a.fam --sample-sheet a.csv")
    assert list(read_table("a.csv").deme) == list("XXXYY")
    assert popsim.genealogy("pop.h5", samples="X=3 Y=2").num_samples == 10


@pytest.mark.parametrize(
    ("line", "samples"),
    [
        ("export --demography two.json -o a.trees", "3,2"),
        ("export --demography two.json -o a.trees", "3 2"),
        ("export -N 30 -o a.trees", "25,25"),
        ("trace --demography two.json", "X=25 Y=25"),
        ("trace --demography two.json", "X=25"),
        ("trace -N 30", "25,25"),
    ],
)
def test_the_hint_on_samples_works(command, refused, line, samples):
    message = refused(f"{line} --samples {samples}")
    hint = re.findall(r"--samples [X\d][\w=,]*\w?(?: --state \w+ --demes [\w,]+)?", message)[-1]
    assert command(f"{line} {hint.rstrip(',')}").status == 0


@pytest.mark.parametrize(
    "line", ["info", "trace", "condition --all", "draw -o a.png", "export -o a.fam"]
)
def test_a_vcf_is_no_source(refused, line):
    text = b"##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\n1\t5\t.\tA\n"
    for name, content in (("s.vcf", text), ("renamed", gzip.compress(text))):
        Path(name).write_bytes(content)
        assert "holds genotypes" in refused(line, name)
        with pytest.raises(popsim.PopsimError, match="holds genotypes"):
            popsim.genealogy(name)
