"""The declaration of the options, and the attributes of `Model` that correspond to them."""

import dataclasses
import inspect
import re
import subprocess
import sys

import pytest

from popsim import Model
from popsim.model.options import OPTIONS, PARTS, POPULATION_OPTIONS, PopulationOptions


def test_every_option_is_a_keyword_and_a_documented_attribute():
    names = list(OPTIONS)
    assert list(inspect.signature(Model).parameters) == names
    assert [field.name for field in dataclasses.fields(Model)] == names
    assert list(vars(Model(population_size=5))) == names
    assert re.findall(r"^    (\w+): ", inspect.getdoc(Model), re.MULTILINE) == names
    assert {option.group for option in OPTIONS.values()} == set(PARTS)
    assert PopulationOptions.__annotations__.keys() == {*names, *POPULATION_OPTIONS}


def test_model_is_immutable():
    model = Model(population_size=5)
    for name in ("selfing", "unknown_attribute"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(model, name, 0.5)


def test_replace_loads_a_file(tmp_path):
    (path := tmp_path / "interference.tsv").write_text("1 5 0.1\n")
    model = Model(population_size=5, sequence_length=100, recombination_rate=0)
    assert dataclasses.replace(model, interference=path).interference == (5, 0.1)


def test_model_of_abstract_loci_imports_no_numerical_library():
    script = "import sys, popsim; popsim.Model(population_size=5); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "popsim.model.model" in modules
    assert not {"numpy", "numba", "demes"}.intersection(modules)
