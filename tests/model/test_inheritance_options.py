"""The options of inheritance: accepted forms, errors and warnings."""

import dataclasses
import json
import pickle

import pytest

from popsim import Model
from popsim.model.model import serialize_options

TWO_SEXES = "-N 10 --mating two-sexes"
WITH_X = "--sequence-length 1=1e6,X=1e6 --recombination-rate 1e-8"
PED_SIM = "#chr\tmale_nu\tmale_p\tfemale_nu\tfemale_p\n1\t8.9\t0.06\t6.4\t0.07\nX\t100\t0\t6\t0.1\n"
GENOME = {"sequence_length": "chr1=1e6,chrX=1e6,chrM=1e4", "recombination_rate": 1e-8}


def build_model(**options):
    return Model(population_size=10, mating="two-sexes", **options)


@pytest.mark.parametrize(
    "options",
    [
        {"inheritance": "z", "recombination": 0.1, "cloning": "1/N"},
        {"recombination": "female=0.1,0.2,male=0.03"},
        GENOME,
        GENOME | {"inheritance": "autosome"},
        GENOME | {"inheritance": "chrM=autosome"},
        {"sequence_length": 16569, "inheritance": "maternal"},
        GENOME | {"inheritance": "names,chrM=paternal", "interference": "female=6,0.07,male=9"},
        GENOME | {"inheritance": {"M": "maternal"}, "recombination_rate": "female=2e-8,male=1e-8"},
    ],
)
def test_model_survives_every_serialization(options):
    model = build_model(**options)
    assert Model(**json.loads(json.dumps(serialize_options(model)))) == model
    assert pickle.loads(pickle.dumps(model)) == dataclasses.replace(model) == model


def test_options_without_effect_give_an_equal_model():
    neutral_options = {
        "recombination_rate": "female=1e-8,male=1e-8",
        "interference": 1,
        "cloning": 0,
    }
    plain = build_model(**GENOME, inheritance="autosome")
    assert build_model(**GENOME | neutral_options, inheritance="autosome") == plain


def test_common_chromosome_names_imply_their_modes():
    names = ["chrX", "Y", "XL", "MT", "Pt", "chr2", "XY"]
    model = build_model(
        sequence_length=dict.fromkeys(names, 5), recombination_rate=0, inheritance="names"
    )
    assert model.inheritance == ("chrX=X", "Y=Y", "XL=X", "MT=maternal", "Pt=maternal")


@pytest.mark.parametrize(
    "text",
    [
        PED_SIM,
        PED_SIM.partition("\n")[2].replace("\t", " "),
        PED_SIM.replace("male_nu\tmale_p\tfemale_nu\tfemale_p", "nu_0\tp_0\tnu_1\tp_1"),
        "\ufeffChr;Female p;Female nu;Male p;Male nu\r\nX;0,1;6;0;100\r\n1;0,07;6,4;0,06;8,9\r\n",
        '"","chr","male_nu","male_p","female_nu","female_p"\n"1","1",8.9,0.06,6.4,0.07\n'
        '"2","X",100,0,6,0.1\n',
    ],
    ids=["ped-sim", "no header", "numbered", "spreadsheet", "R"],
)
def test_interference_file_formats_are_read(tmp_path, text):
    (tmp_path / "nu.tsv").write_text(text, encoding="utf-8")
    model = build_model(**GENOME, inheritance="names", interference=tmp_path / "nu.tsv")
    by_sex = {"female": (6.4, 0.07), "male": (8.9, 0.06)}
    assert model.interference == {"chr1": by_sex, "chrX": (6, 0.1)}


def test_files_are_labelled_by_sex(tmp_path, command):
    (tmp_path / "a.txt").write_text("chr pos cM\n1 0 0\n1 2e7 40\n")
    (tmp_path / "b.txt").write_text("chr pos cM\n1 0 0\n1 2e7 10\n")
    result = command(f"exact {TWO_SEXES} --json --genetic-map female=a.txt male=b.txt")
    expected = command(
        f"exact {TWO_SEXES} --json --sequence-length 2e7 --recombination-rate female=2e-8,male=5e-9"
    )
    assert result.json["cov"] == pytest.approx(expected.json["cov"], rel=1e-12)
    overwrite_result = command(
        f"exact {TWO_SEXES} --genetic-map female=a.txt,male=b.txt -o b.txt --force"
    )
    assert overwrite_result.status == 2 and (tmp_path / "b.txt").read_text().startswith("chr")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-N 10 --inheritance X", "needs females and males"),
        (f"{TWO_SEXES} --inheritance U", "must be one of autosome, X, Y"),
        (f"{TWO_SEXES} --inheritance chrX=X", "--inheritance is one word"),
        (f"{TWO_SEXES} {WITH_X} --inheritance 2=X", "there is no chromosome 2"),
        (f"{TWO_SEXES} {WITH_X} --inheritance 1=Z,X=X", "either X and Y or Z and W"),
        (f"{TWO_SEXES} {WITH_X} --inheritance X=X,X=Y", "names each other chromosome once"),
        (
            f"{TWO_SEXES} --inheritance Y --state q12",
            "a male has one copy, so the state must be q11",
        ),
        (f"{TWO_SEXES} --male-share 0.8 --inheritance X --state q1", "needs 4 females"),
        (f"{TWO_SEXES} --recombination female=0.1", "needs a value for each sex"),
        ("-N 10 --interference 5", "--interference needs distances"),
        (f"-N 10 {WITH_X} --interference 0", "from 0.1 to 1000"),
        (f"-N 10 {WITH_X} --interference 5,2", "from 0 to 1"),
        (f"-N 10 {WITH_X} --interference 5,0.1,3", "NU or NU,P"),
        (f"-N 10 {WITH_X} --interference short.tsv", "no values for chromosome X"),
        (f"-N 10 {WITH_X} --interference swapped.tsv", "swapped.tsv, chromosome 1: the"),
        (f"-N 10 {WITH_X} --interference wide.tsv", "must have the columns"),
        (
            f"{TWO_SEXES} --sequence-length 1=5,Y=5 --inheritance names",
            "needs --recombination-rate",
        ),
        ("-N 10 --cloning 1", "the two copies in an individual never meet"),
        ("-N 10 --cloning 1.5", "cloning must be a probability"),
    ],
)
def test_invalid_input_raises_an_error_with_its_cause(refused, tmp_path, arguments, message):
    (tmp_path / "short.tsv").write_text("1 5 0.1\n")
    (tmp_path / "swapped.tsv").write_text("1 0.05 8\nX 0.05 8\n")
    (tmp_path / "wide.tsv").write_text("1 5 0.1 7\n")
    assert message in refused(f"exact {arguments}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inheritance": "Y", "recombination": 0.1}, "recombination for Y inheritance"),
        ({"inheritance": "X", "recombination": "female=0.1,male=0.1"}, "no pseudo-autosomal"),
        (
            {"sequence_length": 5, "recombination_rate": 0, "inheritance": "names"},
            "no chromosome has",
        ),
    ],
)
def test_unused_options_log_a_warning(caplog, options, message):
    build_model(**options)
    assert message in caplog.text


def test_fully_clonal_population_needs_explicit_generations(command, refused):
    assert command("simulate -N 5 --cloning 1 --generations 3 --seed 1 -o p.h5").status == 0
    assert "--generations" in refused("simulate -N 5 --cloning 1 --seed 1 -o q.h5")
    assert "never meet" in refused("export -N 5 --cloning 1 --seed 1 -o q.trees")
