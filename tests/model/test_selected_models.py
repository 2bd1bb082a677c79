"""The options of selection: errors and serialization."""

import dataclasses
import json
import pickle

import pytest

import popsim
from popsim import Model
from popsim.engine.selection import attempts, conditions
from popsim.model.model import serialize_options
from tests.models import DATA, build_islands
from tests.selected_models import CASES

WITHOUT_ORIGIN = "-N 20 --selection 0.1"
WITH_ORIGIN = f"{WITHOUT_ORIGIN} --origin 10"
GENOME = f"{WITH_ORIGIN} --sequence-length a=1000,b=300 --recombination-rate 1e-4"
DEMES = "--demography split.yaml --selection"


@pytest.mark.parametrize("name", CASES)
def test_model_survives_every_serialization(name):
    model = Model(**CASES[name].options)
    copies = [
        pickle.loads(pickle.dumps(model)),
        dataclasses.replace(model),
        Model(**json.loads(json.dumps(serialize_options(model)))),
        eval(repr(model).replace("…", "model.demography")),
    ]
    for copy in copies:
        assert (copy, copy.natural_selection) == (model, model.natural_selection)
    assert dataclasses.replace(model, dominance=0.123) != model


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (
            f"{GENOME} --selected-site a:1000",
            "on chromosome a must be a whole number from 0 to 999",
        ),
        (f"{GENOME} --selected-site c:1", "no chromosome c"),
        (f"{GENOME} --selected-site 5", "needs its chromosome"),
        (f"{GENOME} --selected-site a:5,a:5", "names a site twice"),
        (GENOME, "say where selection acts"),
        (
            f"{WITH_ORIGIN} --selected-site 2",
            "is a locus, which must be a whole number from 0 to 1",
        ),
        (f"{DEMES} 0.1 --origin A@100", "A, which is not alive in generation 100"),
        (f"{DEMES} 0.1 --origin old@2", "old, which is not alive in generation 2"),
        (f"{DEMES} 0.1 --origin a@2", "Did you mean A?"),
        (f"{DEMES} A=1,A=2 --origin 2", "names a deme twice"),
        (f"{DEMES} C=1 --origin 2", "names the deme 'C'"),
        (f"{DEMES} 0.5 --since 40", "needs a history that is constant"),
        (WITHOUT_ORIGIN, "say when the allele arose"),
        (f"{WITHOUT_ORIGIN} --origin 0", "origin must be a whole number from 1"),
        ("-N 20 --origin 10", "--origin needs a coefficient"),
        ("-N 20 --origin 10 --selection nan", "selection must be a number"),
        ("-N 20 --origin 10 --selection 0.1,0.2", "--selection has 2 values"),
        (f"{WITH_ORIGIN} --since 3", "--since takes the place of an origin"),
        (f"{WITHOUT_ORIGIN} --since 3 --selection-from 2", "which --since leaves open"),
        (f"{WITHOUT_ORIGIN} --since 3 --final-frequency 0", "MIN cannot be 0"),
        (f"{WITH_ORIGIN} --origin-frequency 0.001", "rounds to none of the 40 chromosomes"),
        (f"{WITH_ORIGIN} --final-frequency 0.6,0.2", "MIN ≤ MAX"),
        (f"{WITH_ORIGIN} --final-frequency 0.51,0.52", "its chance is 0"),
        ("-N 50 --selection -0.5 --origin 100 --final-frequency 1", "by the diffusion"),
        ("-N 50 --selection -1 --dominance 0 --since 0", "below 1e-300"),
        (
            "-N 9 --selection -1 --origin 5 --origin-frequency 1",
            "generation 4 could have no parents",
        ),
    ],
)
def test_invalid_input_raises_one_error_and_writes_no_file(
    refused, tmp_path, arguments, expected_message
):
    (tmp_path / "split.yaml").write_text((DATA / "split.yaml").read_text())
    assert expected_message in refused(f"simulate {arguments} --seed 1 -o p.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["split.yaml"]


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ("--origin 12 --final-frequency 1", "Give an older --origin"),
        ("--origin 500 --final-frequency 0.4,0.6", "lost or fixed the allele"),
    ],
)
def test_failed_attempts_report_a_bound_on_the_probability(
    refused, monkeypatch, options, expected_message
):
    monkeypatch.setattr(conditions, "MIN_BIRTH_BUDGET", 1e6)
    message = refused(f"simulate -N 50 --selection 1 {options} --seed 1 -o p.h5")
    assert "attempts met the condition, so its chance is below about" in message
    assert expected_message in message


@pytest.mark.parametrize(
    "options",
    [
        {"population_size": 50, "selection": 0.01, "dominance": 200},
        {"demography": build_islands(2, 50, 0.01), "selection": "d0=0.6,d1=-0.6"},
    ],
    ids=["balancing selection", "local adaptation"],
)
def test_since_stops_if_the_allele_never_fixes(monkeypatch, options):
    monkeypatch.setattr(attempts, "MIN_TIMEOUT", 0)
    with pytest.raises(popsim.PopsimError, match="waits for the allele to reach a frequency of 1"):
        popsim.simulate(**options, since=0, generations=5, seed=1)


def test_standing_variation_under_since_is_referred_to_an_origin(refused):
    message = refused("frequencies -N 50 --selection 0.1 --since 0 --selection-from 20")
    assert "For standing variation, give --origin and --final-frequency" in message
    assert "--origin-frequency" not in message
