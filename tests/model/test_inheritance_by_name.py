"""Chromosomes named X, Y, Z, W or MT are inherited by name, unless stored results say otherwise."""

import dataclasses
import json
import shutil
from pathlib import Path

import h5py
import pytest

import popsim
from popsim import Model, PopsimError, analysis

AUTOSOMAL_X = Path(__file__).parents[1] / "data" / "x-autosome"
GENOME = "--sequence-length 1=1000,X=1000 --recombination-rate 1e-4"
TRIO = "id,parent0,parent1,sex\nm,,,F\nf,,,M\nson,m,f,M\n"
TRIO_WITHOUT_SEXES = "id,parent0,parent1\nm,,\nf,,\nson,m,f\n"


def build_model(names, mating="two-sexes", **options):
    lengths = dict.fromkeys(names.split(), 1000)
    return Model(
        population_size=6, mating=mating, sequence_length=lengths, recombination_rate=0, **options
    )


def format_modes(model):
    return " ".join(mode.name for mode in model.genome.inheritance_modes).replace("autosome", "A")


@pytest.mark.parametrize("inheritance", [None, "names"])
@pytest.mark.parametrize(
    ("names", "mating", "expected"),
    [
        ("1 X Y MT XY", "two-sexes", "A X Y maternal A"),
        ("Chr01 chrZ chromosome_W chrM", "monogamy", "A Z W maternal"),
        ("LG1 LGX X1 X2", "two-sexes", "A X X X"),
        ("I II III IV V X MtDNA", "two-sexes", "A A A A A X maternal"),
        ("I II III IV V X MtDNA", "selfing", "A A A A A A maternal"),
        ("1 Z", "selfing", "A A"),
        ("chrIX chrX chrXI chrY chrM", "two-sexes", "A A A Y maternal"),
        ("X XI", "two-sexes", "A A"),
        ("Chr1 ChrC ChrM", "selfing", "A maternal maternal"),
        ("chrB chrC L M MT", "selfing", "A A A A maternal"),
    ],
)
def test_modes_are_inferred_from_names(names, mating, inheritance, expected):
    model = build_model(names, mating, inheritance=inheritance)
    assert format_modes(model) == format_modes(dataclasses.replace(model)) == expected


@pytest.mark.parametrize(
    ("inheritance", "expected"),
    [("autosome", "A A A"), ("X=autosome", "A A maternal"), ("autosome,X=X", "A X A")],
)
def test_explicit_modes_override_names(inheritance, expected):
    model = build_model("1 X MT", inheritance=inheritance)
    assert (
        format_modes(model)
        == format_modes(dataclasses.replace(model, population_size=8))
        == expected
    )


@pytest.mark.parametrize(
    ("names", "mating", "option"),
    [
        ("1 X Y", "selfing", 'mating="two-sexes" or monogamy, or inheritance="Y=autosome"'),
        ("X Y Z", "selfing", 'inheritance="autosome"'),
        ("X1 X2 X10", "two-sexes", 'inheritance names for the first, or inheritance="autosome"'),
    ],
)
def test_unresolvable_names_raise_an_error_that_names_the_option(names, mating, option):
    with pytest.raises(PopsimError, match=option):
        build_model(names, mating)
    assert set(format_modes(build_model(names, mating, inheritance="autosome")).split()) == {"A"}


def test_a_map_with_crossovers_contradicts_a_haploid_name():
    options = {"population_size": 6, "genetic_map": {"M": {"position": [0, 100], "rate": [1e-3]}}}
    with pytest.raises(PopsimError, match=r'10 cM. Give inheritance="M=maternal" .*"M=autosome"'):
        Model(**options)
    assert format_modes(Model(**options, inheritance="M=autosome")) == "A"


@pytest.mark.parametrize(
    ("mating", "male_rate", "message"),
    [("two-sexes", 1e-4, 'inheritance="X=X" to ignore'), ("selfing", 0, 'mating="two-sexes"')],
)
def test_the_male_map_of_x_must_agree_with_the_mating_system(mating, male_rate, message):
    def build_mapped_model(male_rate):
        rates = {"female": 1e-3, "male": male_rate}
        maps = {sex: {"position": [0, 100], "rate": [rate]} for sex, rate in rates.items()}
        return Model(population_size=6, mating=mating, genetic_map={"X": maps})

    with pytest.raises(PopsimError, match=message):
        build_mapped_model(male_rate)
    assert format_modes(build_mapped_model(1e-4 - male_rate)) == ("X" if male_rate else "A")


def test_an_organelle_can_be_added_to_a_map():
    genetic_map = {"1": {"position": [0, 1000], "rate": [1e-4]}}
    model = Model(population_size=6, genetic_map=genetic_map, sequence_length="chrM=100")
    assert format_modes(model) == "A maternal"


@pytest.mark.parametrize(("name", "expected"), [("1", 12), ("X", 9), ("Y", 3), ("MT", 6)])
def test_only_real_copies_of_one_chromosome_are_samples(name, expected):
    trees = popsim.genealogy(build_model("1 X Y MT"), samples=6, chromosome=name, seed=1)
    assert trees.num_samples == expected and trees.first().num_roots == 1


def test_a_son_in_a_pedigree_has_one_x(tmp_path):
    (path := tmp_path / "trio.csv").write_text(TRIO)
    options = {"sequence_length": "1=1000,X=1000", "recombination_rate": 1e-4, "seed": 1}
    trees = popsim.genealogy(path, individuals=["son"], chromosome="X", **options)
    assert trees.num_samples == 1


@pytest.mark.parametrize(
    ("pedigree", "ancestral_options", "option"),
    [
        (TRIO_WITHOUT_SEXES, "", "--inheritance autosome"),
        ("id,mother,father\nm,,\nf,,\nson,m,f\n", "", "--inheritance autosome"),
        (TRIO, "-N 10", "--inheritance X=autosome"),
    ],
    ids=["no sexes", "no sex in the sample", "hermaphrodite past"],
)
def test_a_pedigree_without_the_needed_sexes_is_rejected(
    command, refused, tmp_path, pedigree, ancestral_options, option
):
    (tmp_path / "trio.csv").write_text(pedigree)
    arguments = (
        f"export trio.csv {GENOME} {ancestral_options} --individuals son --seed 1 -o out.trees"
    )
    assert option in refused(arguments)
    assert command(f"{arguments} {option}").status == 0


def test_a_file_without_inheritance_has_autosomes(command):
    path = AUTOSOMAL_X / "population.h5"
    assert format_modes(popsim.load(path).model) == "A A A A"
    assert command("info --verify", path).status == 0


def test_model_attribute_of_a_file_reproduces_the_modes(tmp_path):
    model = build_model("1 X", inheritance="autosome")
    popsim.simulate(model, generations=2, seed=1, output=tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert format_modes(Model(**json.loads(file.attrs["model"]))) == "A A"


@pytest.mark.long
@pytest.mark.parametrize("name", ["sweep", "prior"])
def test_an_experiment_with_an_autosomal_x_resumes_only_as_that(
    tmp_path, caplog, no_pictures, name
):
    shutil.copytree(AUTOSOMAL_X, tmp_path, dirs_exist_ok=True)
    path, output_directory = tmp_path / f"{name}.toml", tmp_path / name
    with pytest.raises(PopsimError, match='resume them with inheritance = "autosome"'):
        analysis.run(path, output=output_directory)
    path.write_text(f'inheritance = "autosome"\n{path.read_text()}')
    with caplog.at_level("INFO", "popsim"):
        analysis.run(path, output=output_directory)
    assert "Resuming" in caplog.text
