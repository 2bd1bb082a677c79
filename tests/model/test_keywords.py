"""The error for an unknown keyword suggests the intended one."""

import inspect
import pickle

import pytest

import popsim
from popsim import analysis

FUNCTIONS = [
    value
    for package in (popsim, analysis, analysis.theory)
    for name in package.__all__
    if inspect.isfunction(value := getattr(package, name))
]


@pytest.mark.parametrize(
    ("function", "unknown_keyword", "hint"),
    [
        (popsim.Model, "Ne", "'population_size'"),
        (popsim.Model, "length", "'sequence_length'"),
        (popsim.Model, "rate", "'recombination_rate'"),
        (popsim.Model, "model", "'mating' chooses"),
        (popsim.export, "rate", "'mutation_rate'"),
        (popsim.simulate, "random_seed", "'seed'"),
        (popsim.simulate, "num_replicates", "replicate=0, 1, 2"),
        (popsim.genealogy, "ploidy", "always diploid"),
        (popsim.genealogy, "model", "'mating' chooses"),
        (popsim.load, "path", "'source'"),
        (analysis.validate, "num_replicates", "'replicates'"),
        (analysis.trace, "generatoins", "'generations'"),
        (analysis.exact, "random_seed", "The keywords are model, locus_i"),
        (analysis.theory.effective_size, "Ne", "'population_size'"),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_keyword_of_another_program_gets_a_hint(function, unknown_keyword, hint):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{unknown_keyword}'.*{hint}"):
        function(**{unknown_keyword: 1})


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_misspelled_keyword_gets_a_suggestion(function):
    for name in inspect.signature(function).parameters.keys() - {"options"}:
        # A single letter is too short to tell a misspelling from another word.
        if len(name) == 1:
            continue
        with pytest.raises(TypeError, match=f"^{function.__name__}.*Did you mean '{name}'"):
            function(**{name + name[-1]: 1})
    assert pickle.loads(pickle.dumps(function)) is function
