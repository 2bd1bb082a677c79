"""The options of a DFE: errors, warnings and serialization."""

import dataclasses
import json
import pickle

import pytest

import popsim
from popsim import Model
from popsim.model.model import serialize_options
from tests.dfe_models import CASES

GENOME = "-N 20 --sequence-length a=1000,b=300 --recombination-rate 1e-4"
WITHOUT_EFFECTS, WITHOUT_RATE = f"{GENOME} --dfe-rate 1e-4 --dfe", f"{GENOME} --dfe fixed:-0.1"
COMPLETE = f"{WITHOUT_RATE} --dfe-rate 1e-4"


def get_selection_fields(model):
    fields = model.natural_selection._asdict()
    return fields | {
        "dfe": (fields["dfe"].mutation_types, fields["dfe"].rate, fields["dfe"].regions)
    }


@pytest.mark.parametrize("name", ["selfers", "regions", "named sites", "since"])
def test_model_survives_every_serialization(name):
    model = Model(**CASES[name].options)
    copies = [
        pickle.loads(pickle.dumps(model)),
        dataclasses.replace(model),
        Model(**json.loads(json.dumps(serialize_options(model)))),
    ]
    for copy in copies:
        assert (copy, get_selection_fields(copy)) == (model, get_selection_fields(model))


def test_dominance_applies_to_mutation_types_without_their_own(caplog):
    options = {"population_size": 9, "sequence_length": 100, "recombination_rate": 0}
    options |= {"dfe": "fixed:-0.1", "dfe_rate": 1e-3}
    model, expected = Model(**options), Model(**options, dominance=0.1)
    assert popsim.on_demand(model, dominance=0.1).model == expected != model
    assert not caplog.text
    assert Model(**options | {"dfe": model.dfe}, dominance=0.1) == model
    assert "Not used: dominance" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (WITHOUT_RATE, "--dfe needs a --dfe-rate"),
        (f"{GENOME} --dfe-rate 1e-8", "--dfe-rate needs a DFE"),
        (f"{GENOME} --dfe-regions a:0-5", "--dfe-regions needs a DFE"),
        ("-N 20 --dfe fixed:-0.1 --dfe-rate 1e-8", "--dfe needs chromosomes"),
        (f"{WITHOUT_EFFECTS} gama:-0.1,2", "gamma"),
        (f"{WITHOUT_EFFECTS} gamma:-0.1", "write that DFE as gamma:MEAN,SHAPE"),
        (f"{WITHOUT_EFFECTS} fixed", "write that DFE as fixed:COEFFICIENT"),
        (f"{WITHOUT_EFFECTS} gamma:-0.1,0", "the shape of the DFE gamma"),
        (f"{WITHOUT_EFFECTS} normal:0,-1", "the sd of the DFE normal"),
        (f"{WITHOUT_EFFECTS} fixed:nan", "the coefficient of the DFE fixed"),
        (f"{WITHOUT_RATE} --dfe-rate 2", "--dfe-rate, per base and generation"),
        (f"{WITHOUT_RATE} --dfe-rate 0.5", "650 new selected mutations"),
        (f"{COMPLETE} --dominance x", "dominance must be a number"),
        (f"{COMPLETE} --dominance 0.1,0.2", "Give the DFE its own"),
        (f"{COMPLETE} --dfe-regions c:0-5", "no chromosome c"),
        (f"{COMPLETE} --dfe-regions 0-5", "needs its chromosome"),
        (f"{COMPLETE} --dfe-regions a:5-5", "the end of the region from 5"),
        (f"{COMPLETE} --dfe-regions b:0-301", "they run to 301 on chromosome b of 300 bases"),
        (f"{COMPLETE} --selection-from 0", "no mutation of the DFE would ever arise"),
        (f"{COMPLETE} --final-frequency 1", "--final-frequency needs a coefficient"),
        (f"{WITHOUT_EFFECTS} fixed:-1 --dominance 1 --dfe-rate 0.01", "the population died out"),
        (
            f"{COMPLETE} -N 10000000 --dfe-rate 0.05 --selection-from 30",
            "the mutations of 10,000,000 individuals needs",
        ),
        (f"{COMPLETE} -N 1000000 --selection-from 1000000000", "--checkpoints on a larger disk"),
    ],
)
def test_invalid_input_raises_one_error_and_writes_no_file(refused, tmp_path, arguments, message):
    assert message in refused(f"export {arguments} --samples 2 --seed 1 -o p.trees")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([], "the number of kinds"),
        (["fixed:-0.1", "fixed:0"], "needs its effects and its share"),
        ([{"effects": "fixed:-0.1", "share": 0.5}], "must add up to 1"),
        ({"effects": "fixed:-0.1", "h": 0.1}, "and not 'h'"),
        ({"effects": "fixed:-1", "dominance": [0, 1, 2], "breaks": [1, 0]}, "rising breaks"),
    ],
)
def test_invalid_mixture_is_rejected(entries, message):
    with pytest.raises(popsim.PopsimError, match=message):
        Model(**CASES["selfers"].options | {"dfe": entries})


def test_checkpoints_need_a_seed_a_directory_and_a_dfe(refused, command, tmp_path):
    (tmp_path / "file").touch()
    arguments = "--samples 2 -o p.trees --checkpoints"
    assert "needs a --seed" in refused(f"export {COMPLETE} {arguments} kept")
    assert "is a file" in refused(f"export {COMPLETE} --seed 1 {arguments} file")
    assert "cannot keep checkpoints" in refused(f"export {COMPLETE} --seed 1 {arguments} file/kept")
    assert "only a model with a --dfe" in command(f"export {GENOME} --seed 1 {arguments} kept").err


EQUILIBRIUM_WARNING, NEUTRAL_WARNING = "load had not settled", "lies in the neutral past"
GAMMA_MODEL = {"population_size": 100, "sequence_length": 10**6, "recombination_rate": 1e-6}
GAMMA_MODEL |= {"dfe": "gamma:-0.03,0.3", "dominance": 0.25, "dfe_rate": 1e-7}


@pytest.mark.long
def test_short_burn_ins_warn_and_default_ones_rarely_do(caplog):
    """The load is judged from one noisy series, so a few seeds in a hundred are misjudged."""
    for start, equilibrium_counts, neutral_count in (None, (0, 1, 2), 0), (20, (4, 5, 6), 6):
        caplog.clear()
        for seed in range(6):
            popsim.genealogy(**GAMMA_MODEL, selection_from=start, samples=10, seed=seed)
        assert caplog.text.count(EQUILIBRIUM_WARNING) in equilibrium_counts
        assert caplog.text.count(NEUTRAL_WARNING) == neutral_count
