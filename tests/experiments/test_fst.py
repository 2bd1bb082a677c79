"""Hudson's F_ST in an experiment of genealogies."""

import shutil
from pathlib import Path

import pandas
import pytest

import popsim
from popsim import analysis
from tests.exporting.test_genotypes import run_tool
from tests.models import DATA

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture(autouse=True)
def copy_experiment(tmp_path, monkeypatch):
    """Its directory `out` was written by version 1.2.0, which had no hudson_fst."""
    monkeypatch.chdir(shutil.copytree(DATA / "experiment-fst", tmp_path / "experiment"))


def test_hudson_fst_equals_that_of_plink2_on_the_same_vcf():
    table = analysis.run("experiment.toml", output="new").to_frame()
    popsim.export(
        demography="graph.yaml",
        samples="A=12,B=8",
        sequence_length=100_000,
        recombination_rate=1e-6,
        mutation_rate=1e-5,
        seed=3,
        output="sample.vcf",
        sample_sheet="sample.tsv",
    )
    demes = pandas.read_csv("sample.tsv", sep="\t")[["id", "deme"]]
    demes.to_csv("demes.tsv", sep="\t", index=False, header=["#IID", "deme"])
    run_tool("plink2 --vcf sample.vcf --pheno demes.tsv --fst deme --threads 1 --memory 640")
    expected = pandas.read_csv("plink2.fst.summary", sep="\t").HUDSON_FST[0]
    assert table["hudson_fst.A.B"][0] == pytest.approx(expected, rel=1e-5)


def test_an_experiment_without_hudson_fst_resumes_and_gains_the_column():
    stored = pandas.read_csv("out/results.csv")
    result = analysis.run("experiment.toml", output="out", replicates=3)
    table = pandas.read_csv("out/results.csv")
    pandas.testing.assert_frame_equal(table[stored.columns][:2], stored)
    assert result.statistics[-2:] == ("fst.A.B", "hudson_fst.A.B")
    expected = 1 - (table["diversity.A"] + table["diversity.B"]) / (2 * table["divergence.A.B"])
    assert table["hudson_fst.A.B"].tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize("statistics", ['"fst"', '"hudson_fst"', '["hudson_fst", "fst"]'])
def test_either_name_gives_both_columns(statistics):
    path = Path("experiment.toml")
    path.write_text(f"{path.read_text()}statistics = {statistics}\n")
    assert analysis.run(path, output="new").statistics == ("fst.A.B", "hudson_fst.A.B")
