"""Selection on a variant of real founders."""

import re
from pathlib import Path

import numpy as np
import pytest

import popsim
from popsim import analysis
from tests.real_founders.files import VcfContents, breed_forward, write_panel, write_vcf

MODEL = "-N 12 --generations 6 --sequence-length 1=1000,2=600 --recombination-rate 2e-3 --seed 3"
GENOME = {"sequence_length": "1=1000,2=600", "recombination_rate": 2e-3}
POSITIONS = [(contig, position) for contig in "12" for position in (1, 100, 101, 600)]


@pytest.fixture(autouse=True)
def alleles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_panel(
        "in.vcf", panel_alleles := np.random.default_rng(2).integers(2, size=(8, 15, 2)), POSITIONS
    )
    return panel_alleles


def test_the_selected_alleles_match_the_variants_and_are_stored(command, refused, alleles):
    line = f"export {MODEL} --founders in.vcf --selection 0.8,2 --selected-variant 1:100,v6=A -o"
    assert "Selection is on A at 2:101" in command(line, "out.vcf").err
    assert command(line, "pop.h5").status == 0
    out, population = VcfContents("out.vcf"), popsim.load("pop.h5")
    assert population.model.selected_site == ("1:99", "2:100")
    selected = np.stack([out.alleles[1], 1 - out.alleles[6]], axis=2)
    np.testing.assert_array_equal(population.selected_alleles, selected)

    loci = [f"{contig}:{position - 1}" for contig, position in POSITIONS]
    rebred_population = popsim.simulate(population.model, positions=loci, generations=6, seed=3)
    founders = alleles[:, [int(sample[1:]) for sample in out.assigned.values()]]
    np.testing.assert_array_equal(out.alleles, breed_forward(rebred_population, founders)[0])
    path = analysis.frequencies("pop.h5", founders="in.vcf").frequency[::-1, 0, 1]
    np.testing.assert_allclose(path, population.allele_frequencies[:, 0, 0])

    assert command("info pop.h5 --verify").status == 0
    assert command("export pop.h5 --founders in.vcf -o file.vcf").status == 0
    assert VcfContents("file.vcf").rows == out.rows
    assert "bred from other alleles at 1:100" in refused(
        "export pop.h5 --founders in.vcf --inbred-founders -o x.vcf"
    )


def test_linked_variants_hitchhike_with_a_selected_line():
    """With a = 1, p goes from 1/4 to (1/4)·2/(1 + 1/4) = 0.4. The false-alarm rate is 6e-5."""
    rows = ["1 100 rs1 A T 1 0 0 0", "1 101 . A T 0 1 1 1"]
    write_vcf("in.vcf", "abcd", rows)
    result = analysis.frequencies(
        population_size=4000,
        generations=1,
        founders="in.vcf",
        inbred_founders=True,
        assign="repeat",
        selection=1,
        selected_variant="rs1",
        seed=1,
        **GENOME,
    )
    before, after = result.frequency[:, 0]
    assert before.tolist() == [0.25, 0.75] and after.sum() == pytest.approx(1)
    assert abs(after[0] - 0.4) < 4 * np.sqrt(0.4 * 0.6 / 8000)


@pytest.mark.parametrize(
    ("extra_options", "cause"),
    [
        ("--selected-variant 1:5", "needs a model with a coefficient"),
        ("--selection 1 --selected-variant 1:7", "has no variant 1:7"),
        ("--selection 1 --selected-variant 1:5", "has the alleles A, C, G. Name one"),
        ("--selection 1 --selected-variant 1:6", "in several records"),
        ("--selection 1 --selected-variant 1:5=G", "none of the founders has the allele G"),
        ("--selection 1 --selected-variant a --origin 3", "leave out --origin"),
        ("--selection 1 --selected-site 1:4", "give --selected-variant"),
        ("--selection 1 --selected-site 1:4 --origin 6 --origin-alleles 01", "origin's 24 chrom"),
    ],
)
def test_invalid_selected_variants_are_refused(refused, extra_options, cause):
    write_vcf("in.vcf", "x", ["1 5 . A C,G 0|1", "1 6 a A T 0|1", "1 6 b A AT 1|0"])
    assert cause in refused(
        f"export {MODEL} --founders in.vcf --assign repeat {extra_options} -o out.vcf"
    )


SELECTED = f"export {MODEL} --founders in.vcf --assign repeat --selection 1 --force -o out.vcf"


@pytest.mark.parametrize(
    ("rows", "name", "expected"),
    [
        (
            ["1 70 1:61 A C 0|1", "1 79 1:70 G T 0|1"],
            "1:70",
            {"POS:1:79": "T at 1:79", "POS:1:70": "C at 1:70", "ID:1:70": "T at 1:79"},
        ),
        (["1 5 rs1 A C 0|1", "2 9 rs1 G T 0|1"], "rs1", {"POS:2:9": "T at 2:9"}),
    ],
)
def test_a_name_of_two_positions_is_refused(command, refused, rows, name, expected):
    write_vcf("in.vcf", "x", rows)
    assert f"or {next(iter(expected))}." in refused(f"{SELECTED} --selected-variant {name}")
    for choice, description in expected.items():
        assert (
            f"Selection is on {description}" in command(SELECTED, "--selected-variant", choice).err
        )


def test_a_variant_is_reported_at_one_position(command):
    write_vcf("in.vcf", "x", ["1 70 rs1 A C 0|1"])
    options = "--founders in.vcf --assign repeat --selection 1 --selected-variant rs1"
    result = command(f"frequencies {MODEL} {options}")
    assert re.findall(r"\b1:\d+", result.err + result.out) == ["1:70", "1:70"]


def test_an_id_that_spells_a_position_without_a_record_is_found(command):
    write_vcf("in.vcf", "x", ["1 70 1:61 A C 0|1", "1 79 1:79 G T 0|1"])
    assert "C at 1:70" in command(SELECTED, "--selected-variant", "1:61").err
    assert "T at 1:79" in command(SELECTED, "--selected-variant", "1:79").err


def test_a_selected_variant_needs_every_founders_call(command, refused):
    write_vcf("in.vcf", "xyz", ["1 5 rs1 A C 0|1 ./. 0|0"])
    assert "in 1 of the founders' samples (y)" in refused(f"{SELECTED} --selected-variant rs1")
    Path("called.txt").write_text("x\nz\n")
    result = command(f"{SELECTED} --selected-variant rs1 --founder-samples called.txt")
    assert "at 0.25 in the founders" in result.err


def test_the_exact_chain_refuses_explicit_carriers(refused):
    line = "exact -N 2 --selection 0.1 --origin 3 --origin-alleles 0011"
    assert "the model says who has it" in refused(line)


def test_a_new_mutation_is_written_among_the_founders_sites(command):
    new = "--selection 1 --selected-site 1:50,1:900,2:0 --origin 4 --origin-frequency 0.3"
    command(f"export {MODEL} {new} --founders in.vcf -o out.vcf")
    command(f"export {MODEL} {new} --mutation-rate 0 -o alone.vcf")
    out = VcfContents("out.vcf")
    assert [int(row[1]) for row in out.rows] == [1, 51, 100, 101, 600, 901, 1, 1, 100, 101, 600]
    assert [out.rows[at][3:] for at in (1, 5, 7)] == [
        row[3:] for row in VcfContents("alone.vcf").rows
    ]
