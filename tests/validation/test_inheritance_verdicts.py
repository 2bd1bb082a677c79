"""The engine against the chain for each inheritance mode, at a false-alarm rate of 0.001."""

import functools
import re

import numpy as np
import pytest

from popsim import PopsimError, analysis
from tests.models import build_deme, build_demes_graph

TWO_SEXES = {"population_size": 10, "mating": "two-sexes", "male_share": 0.3, "recombination": 0.2}
HERMAPHRODITES = {"population_size": 8, "selfing": 0.3, "recombination": 0.2}
HAPLOID = TWO_SEXES | {"recombination": None, "state": "q11"}
MAPPED = TWO_SEXES | {"recombination": None, "sequence_length": 1001, "recombination_rate": 3e-4}
GENOME = {"sequence_length": "1=9,X=9,Y=9,MT=9", "inheritance": "names", "recombination_rate": 0}
HISTORY = build_demes_graph(
    build_deme("A", {"start_size": 9, "end_time": 4, "cloning_rate": 0.6}, 5),
    build_deme("B", {"start_size": 7, "cloning_rate": 0.2}),
    migrations=[{"demes": ["A", "B"], "rate": 0.15}],
)
DEMES = {"demography": HISTORY, "mating": "monogamy", "state": "q11", "demes": "A,B@2"}
FAMILIES = {"family_share": 0.6, "family_chance": 0.3}
MODELS = {
    "autosome": TWO_SEXES,
    "X": TWO_SEXES | {"inheritance": "X"},
    "Z": TWO_SEXES | {"inheritance": "Z", "state": "q7"},
    "Y": HAPLOID | {"inheritance": "Y"},
    "maternal": HAPLOID | {"inheritance": "maternal"},
    "two maps": TWO_SEXES | {"recombination": "female=0.4,male=0"},
    "two maps, selfing": HERMAPHRODITES | {"recombination": "female=0.4,male=0", "selfing": 0.7},
    "interference": MAPPED | {"interference": 8},
    "Haldane": MAPPED,
    "selfing": HERMAPHRODITES,
    "clones": HERMAPHRODITES | {"cloning": 0.5},
    "SLiM's selfing": HERMAPHRODITES | {"cloning": 0.5, "selfing": 0.6},
    "X and autosome": HAPLOID | GENOME | {"positions": "X:0,1:0", "state": "q12"},
    "Y and maternal": DEMES | GENOME | FAMILIES | {"positions": "Y:0,MT:0"},
    "X, clones": DEMES | {"inheritance": "X", "recombination": 0.2},
    "maternal, clones": DEMES | {"inheritance": "maternal"},
}


@functools.cache
def validate_on_demand(name):
    return analysis.validate(**MODELS[name], engine="on-demand", replicates=100_000, seed=1)


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_the_engine_passes(name):
    assert validate_on_demand(name).passed is True


@pytest.mark.long
@pytest.mark.parametrize("name", ["X", "two maps", "clones", "Y and maternal"])
def test_populations_bred_forward_have_the_same_times(name):
    forward = analysis.validate(**MODELS[name], engine="forward", replicates=200, seed=1)
    assert np.array_equal(
        [forward.t_i, forward.t_j],
        [validate_on_demand(name).t_i[:200], validate_on_demand(name).t_j[:200]],
    )


@pytest.mark.parametrize("name", ["two maps", "X and autosome"])
def test_the_chain_engine_passes(name):
    assert analysis.validate(**MODELS[name], engine="chain", replicates=50_000, seed=1).passed


@pytest.mark.parametrize(
    ("simulated", "claimed", "hint"),
    [
        ("X", "autosome", "--inheritance X"),
        ("autosome", "X", "--inheritance autosome"),
        ("maternal", "Y", "--inheritance (W|maternal)"),
        ("two maps", "autosome", None),
        ("autosome", "two maps", "one map for both sexes"),
        ("interference", "Haldane", None),
        ("Haldane", "interference", "no interference"),
        ("clones", "selfing", None),
        ("selfing", "clones", "no clones"),
        ("SLiM's selfing", "clones", "share of all births"),
    ],
)
def test_times_fail_under_a_neighbouring_model(simulated, claimed, hint):
    result = analysis.validate(
        **MODELS[claimed],
        times=np.c_[validate_on_demand(simulated).t_i, validate_on_demand(simulated).t_j],
    )
    assert result.passed is False
    assert hint is None or re.search(hint, " ".join(result.hints))


SWEEP = HERMAPHRODITES | {"selection": 1.5, "dominance": 0.2, "origin": 10, "final_frequency": 0.4}


@pytest.mark.long
def test_a_selected_site_with_clones_and_two_maps():
    options = SWEEP | {"cloning": 0.5, "recombination": "female=0.5,male=0"}
    result = analysis.validate(**options, replicates=2000, seed=1)
    times = np.c_[result.t_i, result.t_j]
    assert result.passed and analysis.validate(**options, times=times).passed
    for changes in ({"cloning": 0}, {"recombination": 0}):
        assert analysis.validate(**options | changes, times=times).passed is False


def test_a_selected_organelle_is_refused():
    with pytest.raises(PopsimError, match="for autosomes, and the site is maternal"):
        analysis.validate(**SWEEP | {"recombination": None}, inheritance="maternal", state="q11")
