"""Real founders on chromosomes of which some individuals have fewer than two copies."""

from pathlib import Path

import numpy as np
import pytest

import popsim
from popsim import analysis
from tests.real_founders.files import VcfContents, breed_forward, write_vcf

pytestmark = pytest.mark.long

KINDS = {"X": "X", "Y": "Y", "M": "maternal"}
GENOME = "--sequence-length X=99,Y=9,M=9 --recombination-rate 0.01 --inheritance X=X,Y=Y,M=maternal"
FAMILY = f"export family.csv {GENOME} --founders in.vcf --individuals all --seed 1 --force -o o.vcf"


@pytest.fixture(autouse=True)
def family(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("family.csv").write_text(
        "id,father,mother,sex\ndad,,,M\nmum,,,F\nson,dad,mum,M\ngirl,dad,mum,F\n"
    )


def test_calls_in_a_family(command):
    rows = ["X 1 . A C 1 0/0", "X 2 . A C 1/1 0|0", "X 3 . A C 0/1 1/1", "Y 1 . A C 1 ./."]
    write_vcf("in.vcf", ["dad", "mum"], [*rows, "Y 2 . A C 0/0 0/1", "M 1 . A C 0 1/1"])
    messages = command(FAMILY).err
    assert "1 heterozygous calls of founders that have one" in messages
    assert "calls are missing" not in messages
    out = VcfContents("o.vcf")
    assert out.get_calls("dad") == ["1", "1", ".", "1", "0", "0"]
    assert out.get_calls("son") == ["0", "0", "1", "1", "0", "1"]
    assert out.get_calls("girl") == ["0|1", "0|1", ".|.", ".", ".", "1"]


def test_a_sample_of_the_wrong_sex_is_refused(refused):
    write_vcf("in.vcf", ["mum", "dad"], ["X 1 . A C 1 0/0"])
    assert "the call of mum at X:1 is haploid" in refused(FAMILY)
    assert "a table with the columns sample and sex" in refused(FAMILY, "--assign", "random")


def test_a_population_has_the_alleles_that_its_births_transmit():
    """Samples 0 to 2 are female. Each real chromosome has an allele of its own."""
    positions = {"X": (1, 40, 99), "Y": (5,), "M": (5,)}
    female, male = {"X": "{}|{}", "Y": ".", "M": "{}"}, {"X": "{0}", "Y": "{1}", "M": "{0}"}
    alts = ",".join("C" * n for n in range(1, 12))
    sites = [(c, p) for c in positions for p in positions[c]]
    rows = [
        f"{name} {position} . A {alts} "
        + " ".join((female if k < 3 else male)[name].format(2 * k, 2 * k + 1) for k in range(6))
        for name, position in sites
    ]
    write_vcf("in.vcf", "012345", rows)
    Path("sexes.txt").write_text("0 F\n1 F\n2 F\n3 M\n4 M\n5 M\n")
    model = {"population_size": 6, "mating": "two-sexes", "generations": 3, "seed": 1}
    model |= {"sequence_length": "X=99,Y=9,M=9", "recombination_rate": 0.01, "inheritance": KINDS}
    founder_options = {"founders": "in.vcf", "founder_samples": "sexes.txt"}
    out = VcfContents(popsim.export(output="o.vcf", **founder_options, **model))
    founders = [[[2 * int(k), 2 * int(k) + 1] for k in out.assigned.values()]] * len(sites)
    population = popsim.simulate(positions=[f"{c}:{p - 1}" for c, p in sites], **model)
    bred = breed_forward(population, np.array(founders))[0].tolist()
    frequencies = analysis.frequencies(
        at_generations=0, **founder_options, **model
    ).frequency.reshape(len(sites), 11)
    for (name, _), row, alleles, fractions in zip(sites, out.rows, bred, frequencies, strict=True):
        calls = [(female if k < 3 else male)[name].format(*alleles[k]) for k in range(6)]
        assert row[9:] == calls
        copies = [int(allele) for call in calls for allele in call.split("|") if allele != "."]
        np.testing.assert_allclose(fractions, np.bincount(copies, minlength=12)[1:] / len(copies))


def test_only_real_copies_have_a_selected_variant(command):
    write_vcf("in.vcf", "fm", ["X 1 . A C 0|1 1"])
    Path("sexes.txt").write_text("f F\nm M\n")
    line = f"export -N 2 --mating two-sexes --generations 1 {GENOME} --founders in.vcf -o p.h5"
    result = command(
        line, *["--founder-samples", "sexes.txt", "--selection", "1", "--selected-variant", "X:1"]
    )
    assert "at 0.6667 in the founders" in result.err
    assert popsim.load("p.h5").model.origin_alleles == ("0110",)
