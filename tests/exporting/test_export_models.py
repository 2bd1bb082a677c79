"""Export under demographies and sexes, and its samples."""

import io
import json
from pathlib import Path

import msprime
import numpy as np
import pandas as pd
import pytest
import tskit

import popsim
from popsim.io.storage.reader import PopulationFile
from tests.models import SPLIT, build_deme, build_demes_graph

MODEL = {"demography": SPLIT, "recombination": 0.1, "loci": 3, "seed": 4}
SEXES = {"population_size": 10, "mating": "two-sexes", "male_share": 0.3, "seed": 2}


@pytest.fixture(scope="module")
def split():
    return popsim.simulate(**MODEL, generations=60)


def test_csv_has_the_births_and_demes_of_the_forward_run(split, tmp_path):
    table = pd.read_csv(popsim.export(split, output=tmp_path / "all.csv"))
    births = table[table.generation < 60]
    for slot in (0, 1):
        parents = zip(births.generation, split.parents[:, slot], strict=True)
        assert list(births[f"parent{slot}"]) == [f"g{g + 1}i{k}" for g, k in parents]
    homologs = np.unpackbits(split.transmission, axis=-1, count=3, bitorder="little")
    assert np.array_equal(births.filter(like="locus"), homologs.reshape(-1, 6))
    assert list(table.deme) == list(np.tile(split.demes, 61).repeat(split.deme_sizes.ravel()))
    path = popsim.export(**MODEL, generations=60, samples="A=2,B@3=1", output=tmp_path / "s.csv")
    assert set(path.read_text().splitlines()) < set((tmp_path / "all.csv").read_text().splitlines())


def test_msprime_reads_the_demes_and_samples(split, tmp_path):
    path = popsim.export(split, samples={"A": 2, "B@3": 1}, output=tmp_path / "p.pedigree")
    demography = msprime.Demography.isolated_model([1] * len(split.demes))
    for deme, name in zip(demography.populations, split.demes, strict=True):
        deme.name = name
    tables = msprime.parse_pedigree(io.StringIO(path.read_text()), demography=demography)
    sample_nodes = [(split.demes[n.population], n.time) for n in tables.nodes if n.flags]
    assert sorted(sample_nodes) == [("A", 0)] * 4 + [("B", 3)] * 2


def test_demes_are_tskit_populations(split, tmp_path):
    trees = tskit.load(popsim.export(split, samples="B=1,A=2", output=tmp_path / "p.trees"))
    names = [deme.metadata["name"] for deme in trees.populations()]
    assert [names[deme] for deme in trees.nodes_population[:6]] == list("AAAABB")


def test_a_model_exports_to_format_2(split, tmp_path):
    path = popsim.export(**MODEL, generations=60, output=tmp_path / "p.h5")
    smaller = popsim.export(path, generations=5, output=tmp_path / "q.h5")
    assert popsim.info(smaller, verify=True).format_version == 2
    assert np.array_equal(popsim.load(path).parents, split.parents)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_record_of_the_default_depth_goes_deeper_from_its_seed(tmp_path, is_stored):
    model = popsim.Model(demography=SPLIT, sequence_length=1000, recombination_rate=1e-3)
    output_options = {"output": tmp_path / "p.h5", "crossovers": True} if is_stored else {}
    population = popsim.simulate(model, seed=1, **output_options)
    depth = population.generations + 9
    deeper = popsim.export(population, generations=depth, output=tmp_path / "deeper.h5")
    assert popsim.info(deeper, verify=True).verified
    expected = popsim.simulate(model, generations=depth, seed=1).parents
    assert np.array_equal(popsim.load(deeper).parents, expected)
    with PopulationFile(deeper) as file:
        assert file.header.has_crossovers == is_stored


def test_fathers_are_male_and_come_first(tmp_path):
    path = popsim.export(**SEXES, generations=4, output=tmp_path / "p.fam")
    fam = pd.read_csv(path, sep=" ", names=["id", "father", "mother", "sex"], usecols=range(1, 5))
    fam = fam.set_index("id")
    assert list(fam.sex) == ([2] * 7 + [1] * 3) * 5
    assert (set(fam.sex[fam.father[:40]]), set(fam.sex[fam.mother[:40]])) == ({1}, {2})


@pytest.mark.parametrize("name", ["p.fam", "p.csv"])
def test_a_sample_of_a_huge_population_needs_no_breeding(command, name):
    """A forward run of this size is rejected, so success shows that there was none."""
    Path("huge.json").write_text(json.dumps(build_demes_graph(build_deme("A", 10**9))))
    options = "--demography huge.json --individuals 3 g2i1 --generations 4"
    result = command(f"export {options} -o {name} --json")
    assert result.json["seed"] >= 0
    with open(name) as file:
        assert sum("g" in line[:8] for line in file) == 31 + 7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--samples C=1", "no deme 'C'"),
        ("--samples pop_0=1,2", "twice"),
        ("--samples pop_0=0,@1=0", "at least one"),
        ("--samples @31=2", "reaches generation 31"),
        ("--individuals g3i12", "generation 3 must be a whole number from 0 to 11"),
        ("--individuals Anna", "like g20i1"),
        ("-N 5", "has its own"),
    ],
)
def test_bad_samples_are_rejected(refused, stored, options, cause):
    assert cause in refused(f"export pop.h5 -o x.fam {options}")


def test_a_genome_that_cannot_change_a_pedigree_is_reported(command):
    line = "export -N 4 --selfing 0.5 --recombination 0.1 --seed 1 --force -o"
    warned = command(f"{line} a.fam --generations 2").err
    assert "Not used: --recombination" in warned and "--selfing" not in warned
    assert (
        "Not used"
        not in command(f"{line} a.fam").err + command(f"{line} a.csv --generations 2").err
    )
