"""Times in options, beside a graph that is not in generations."""

import json

import h5py
import pytest

import popsim
from popsim import analysis
from popsim.model.model import get_identity_options
from tests.models import DATA, build_deme, build_demes_graph

IN_YEARS = build_demes_graph(build_deme("A", 10), time_units="years", generation_time=25)
IN_GENERATIONS = build_demes_graph(build_deme("A", 10))


@pytest.mark.parametrize(
    "arguments",
    [
        "exact --demes A@50{} --ld 0.1",
        "exact --demes @50{},A@0 --state q11",
        "trace --demes A@50{}",
        "validate --demes A@50{} --engine chain --replicates 10",
        "export --samples A@50{}=2,A=1 -o x.trees --force",
        "export --samples @50{}=2 -o x.trees --force",
        "exact --selection 0.1 --origin 50{}",
        "exact --selection 0.1 --origin A@50{}",
        "exact --selection 0.1 --since 50{}",
        "exact --selection 0.1 --origin 60g --selection-from 50{}",
    ],
)
def test_a_time_needs_a_unit_and_the_suggested_units_work(command, tmp_path, arguments):
    (tmp_path / "g.yaml").write_text(json.dumps(IN_YEARS))
    result = command(f"{arguments.format('')} --demography g.yaml")
    assert result.status == 2
    assert "Write 50years for 2 generations, or 50g for 1,250 years." in result.err
    for unit in ("years", "g"):
        assert command(f"{arguments.format(unit)} --demography g.yaml").status == 0


@pytest.mark.parametrize(
    "time", ["40g", "40gen", "40 generations", "1000y", "1e3years", "1012 Years", "987.5y"]
)
def test_a_time_is_rounded_to_the_nearest_generation(time):
    assert popsim.Model(demography=IN_YEARS).history.parse_location(f"A@{time}") == (0, 40)


def test_a_graph_in_generations_needs_no_unit_and_takes_no_other():
    history = popsim.Model(demography=IN_GENERATIONS).history
    assert history.parse_location("A@1e2") == history.parse_location("A@100g") == (0, 100)
    with pytest.raises(popsim.PopsimError, match=r"the unit 'y', and .* are in generations$"):
        history.parse_location("A@100y")
    assert history == popsim.Model(demography=IN_YEARS).history


def test_a_result_names_its_sample_with_the_unit():
    result = analysis.validate(demography=IN_YEARS, demes="A@50y", engine="chain", replicates=10)
    assert result.demes == "A@2g"


def test_attributes_reproduce_the_model_and_its_identity_has_no_unit():
    options = {"selection": 0.1, "selected_site": [0, 1]}
    model = popsim.Model(
        demography=IN_YEARS, **options, origin="A@500y,250y", selection_from="100y"
    )
    assert (model.origin, model.selection_from) == (("A@20g", "10g"), "4g")
    assert popsim.Model(**vars(model)) == model
    identity = get_identity_options(model)
    assert (identity["origin"], identity["selection_from"]) == (("A@20", "10"), 4)


def test_a_file_without_units_opens_and_a_new_file_has_them(tmp_path):
    population = popsim.load(DATA / "times-without-units.h5")
    expected = popsim.Model(demography=IN_YEARS, selection=0.5, origin="A@5g", selection_from="3g")
    assert population.model == expected and popsim.info(population.path, verify=True).verified
    popsim.simulate(expected, generations=6, seed=1, output=tmp_path / "p.h5")
    with h5py.File(tmp_path / "p.h5") as file:
        assert popsim.Model(**json.loads(file.attrs["model"])) == expected


def test_an_experiment_needs_the_unit_too(command, tmp_path):
    (tmp_path / "g.yaml").write_text(json.dumps(IN_YEARS))
    for time, status in (("5", 2), ("5g", 0)):
        (tmp_path / "e.toml").write_text(
            f'demography = "g.yaml"\ndemes = "A@{time}"\nreplicates = 200'
        )
        assert command("run e.toml --dry-run").status == status
