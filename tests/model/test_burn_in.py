"""The default burn-in of a DFE against exact coalescence times, and --dfe-burn-in."""

import dataclasses

import demes
import numpy as np
import pytest

from popsim import Model, PopsimError, analysis
from tests.models import build_deme, build_demes_graph

DFE = {"sequence_length": 10**6, "recombination_rate": 1e-8, "dfe": "fixed:-0.05", "dfe_rate": 1e-7}


def build_graph(sizes, rates):
    """`rates[dest][source]` is the migration rate."""
    builder = demes.Builder()
    for index, size in enumerate(sizes):
        builder.add_deme(f"d{index}", epochs=[{"start_size": size}])
    for dest, source in np.argwhere(rates):
        if dest != source:
            builder.add_migration(source=f"d{source}", dest=f"d{dest}", rate=rates[dest][source])
    return builder.resolve()


def build_islands(deme_count, size, rate):
    return build_graph([size] * deme_count, np.full((deme_count, deme_count), rate).tolist())


def get_mutation_start(**options):
    return Model(**DFE | options).natural_selection.mutation_start


ISOLATED = build_islands(2, 50, 1e-4)


def test_nearly_isolated_demes_get_five_times_the_mean_time_between_them():
    assert get_mutation_start(demography=ISOLATED) == 5 * (200 + 5000)


@pytest.mark.parametrize("seed", range(5))
def test_the_burn_in_follows_the_exact_mean_times_under_asymmetric_migration(seed):
    rng = np.random.default_rng(seed)
    sizes, rates = rng.integers(5, 500, 6), 10 ** rng.uniform(-8, -5, (6, 6))
    rates = np.where(rng.random((6, 6)) < 0.3, rates, 0) + 1e-6 * np.roll(np.identity(6), 1, 1)
    migration = rates + np.diag(1 - rates.sum(axis=1))
    steps = np.kron(migration, migration) * (1 - np.diag(0.5 / sizes).ravel())
    mean_times = np.linalg.solve(np.identity(36) - steps, np.ones(36))
    burn_in = get_mutation_start(demography=build_graph(sizes.tolist(), rates.tolist()))
    # It is rounded to two digits.
    assert burn_in == pytest.approx(5 * mean_times.max(), rel=0.055)


def test_a_hundred_demes_in_a_ring_follow_the_stepping_stone_formula():
    ring = 1e-3 * sum(np.roll(np.identity(100), shift, 1) for shift in (1, -1))
    expected_mean = 2 * 100 * 20 + 50 * 50 / (4 * 1e-3)
    burn_in = get_mutation_start(demography=build_graph([20] * 100, ring.tolist()))
    assert burn_in == pytest.approx(5 * expected_mean, rel=0.03)


def test_the_burn_in_precedes_the_oldest_event_and_follows_the_demes_of_that_time():
    options = ISOLATED.asdict_simplified()
    options["migrations"][0]["end_time"] = 700
    assert get_mutation_start(demography=demes.Graph.fromdict(options)) == 700 + 26_000
    options["migrations"][0] |= {"start_time": 700, "end_time": 0}
    # Demes that never coalesce each need only their own time.
    assert get_mutation_start(demography=demes.Graph.fromdict(options)) == 700 + 1000


def test_rare_sex_lengthens_the_burn_in():
    expected_mean = analysis.exact(population_size=50, cloning=0.999, state="q12").mean_i
    burn_in = get_mutation_start(population_size=50, cloning=0.999)
    assert burn_in == pytest.approx(5 * expected_mean, rel=0.055)


@pytest.mark.parametrize(
    "options",
    [
        {"population_size": 100},
        {"population_size": 100, "selfing": 0.99},
        {"population_size": 100, "cloning": 0.9},
        {"population_size": 100, "cloning": 1},
        {"population_size": 100, "mating": "two-sexes", "male_share": 0.1},
        {"demography": build_islands(2, 50, 0.02)},
    ],
)
def test_a_sufficient_burn_in_of_10n_is_kept_and_not_recorded(options):
    assert get_mutation_start(**options) == 1000
    assert Model(**DFE | options).dfe_burn_in is None
    assert Model(**DFE | options, dfe_burn_in="10N") == Model(**DFE | options)


@pytest.mark.parametrize(("raw_value", "expected"), [(None, 26_000), ("10N", 1000), (70, 70)])
def test_any_other_burn_in_is_recorded_in_the_model(raw_value, expected):
    model = Model(**DFE, demography=ISOLATED, dfe_burn_in=raw_value)
    assert model.dfe_burn_in == model.natural_selection.mutation_start == expected
    assert dataclasses.replace(model) == model


@pytest.mark.parametrize(
    "options",
    [
        {"population_size": 100, "dfe": "fixed:0.02", "dominance": 5},
        {"population_size": 100, "dfe": "gamma:-0.01,0.3", "dominance": -0.5},
        {"demography": build_islands(2, 50, 1e-12)},
    ],
)
def test_model_without_a_default_burn_in_needs_an_explicit_one(options):
    with pytest.raises(PopsimError, match="Give dfe_burn_in or selection_from"):
        Model(**DFE | options)
    model = Model(**DFE | options, dfe_burn_in="10N")
    assert dataclasses.replace(model).natural_selection.mutation_start == 1000


def test_overdominance_that_is_weaker_than_drift_has_the_default():
    assert get_mutation_start(population_size=100, dfe="fixed:0.001", dominance=2) == 1000


@pytest.mark.parametrize("raw_value", [0, "0N", "xN", "-3N", 2.5])
def test_invalid_burn_in_is_rejected(raw_value):
    with pytest.raises(PopsimError, match="dfe_burn_in"):
        Model(**DFE, population_size=100, dfe_burn_in=raw_value)


def test_burn_in_with_few_load_samples_is_checked_by_its_length(caplog):
    demography = build_demes_graph(build_deme("A", {"start_size": 5, "end_time": 3000}, 6))
    options = DFE | {"demography": demography, "dfe_rate": 1e-9, "seed": 1}
    analysis.genetic_load(**options)
    assert not caplog.text
    analysis.genetic_load(**options, dfe_burn_in=5)
    assert "Give a longer dfe_burn_in" in caplog.text


@pytest.mark.long
def test_b_in_nearly_isolated_demes_is_that_of_a_long_burn_in():
    """B is 0.16 with --selection-from 30000, and 0.56 after 10N. False alarms: about 1e-4."""
    options = DFE | {"demography": ISOLATED, "samples": "d0=5,d1=5", "windows": 1}
    result = analysis.diversity(**options, replicates=30, seed=1)
    assert result.b[0] == pytest.approx(0.16, abs=0.1)
