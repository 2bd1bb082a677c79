"""The genome is reported as unused by a pedigree only if it cannot change that pedigree."""

from pathlib import Path

import pytest

import popsim
from popsim import analysis
from tests.real_founders.files import write_vcf

MODEL = {"population_size": 6, "generations": 8, "seed": 1}
GENOME = {"sequence_length": 1e6, "recombination_rate": 1e-8}
DFE = {"dfe": "fixed:-0.2", "dfe_rate": 1e-6, "selection_from": 8}
SITE = {"selection": 0.5, "origin": 8, "origin_frequency": 0.5}


def export_fam(**options):
    return popsim.export(**options, output="out.fam", force=True).read_text()


def condition_one_locus(**options):
    return analysis.condition(**options, all=True)


def list_unused_options(caplog):
    messages = (message for message in caplog.messages if message.startswith("Not used: "))
    return {message.split()[2].removesuffix(",") for message in messages}


@pytest.fixture(autouse=True)
def change_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("function", [export_fam, popsim.pedigree, condition_one_locus])
@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({}, {"sequence_length", "recombination_rate", "positions"}),
        (DFE, {"positions"}),
        (SITE | {"selected_site": 500}, {"positions"}),
    ],
)
def test_only_positions_are_unused_under_selection(function, selection, expected, caplog):
    function(**MODEL, **GENOME, **selection, positions=[5, 50])
    assert list_unused_options(caplog) == expected


@pytest.mark.parametrize(("selection", "is_changed"), [({}, False), (DFE, True)])
def test_the_genome_changes_a_fam_file_only_under_selection(selection, is_changed):
    options = MODEL | GENOME | selection
    original = export_fam(**options)
    assert (export_fam(**options | {"sequence_length": 2e6}) != original) == is_changed
    assert export_fam(**options, positions=[5, 50]) == original


def test_a_selected_variant_of_the_founders_uses_the_genome(caplog):
    write_vcf("in.vcf", "abcd", ["1 100 rs1 A T 1 0 0 0"])
    founders = {"founders": "in.vcf", "inbred_founders": True, "assign": "repeat"}
    export_fam(**MODEL, **GENOME, **founders, selection=0.5, selected_variant="rs1")
    assert Path("out.fam").read_text()
    assert not list_unused_options(caplog)
