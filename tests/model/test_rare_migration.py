"""Estimates of a job's length where migration is rare."""

import pytest

import popsim
from popsim import analysis
from popsim.model.coalescence import estimate_coalescence_time, report_search_time
from tests.models import build_deme, build_demes_graph, build_islands

STEPPING_STONE = build_demes_graph(
    *(build_deme(f"d{index}", 50) for index in range(6)),
    migrations=[{"demes": [f"d{index}", f"d{index + 1}"], "rate": 1e-6} for index in range(5)],
)
ONE_WAY = build_demes_graph(
    build_deme("d0", 50),
    build_deme("d1", 50),
    migrations=[{"source": "d0", "dest": "d1", "rate": 1e-7}],
)


@pytest.mark.parametrize(
    "demography",
    [
        build_islands(2, 50, 1e-2),
        build_islands(2, 50, 1e-10),
        build_islands(5, 50, 1e-6),
        STEPPING_STONE,
        ONE_WAY,
    ],
)
def test_the_estimated_wait_is_within_a_factor_of_three_of_the_exact_mean(demography):
    model = popsim.Model(demography=demography)
    farthest_demes = ["d0", model.history.names[-1]]
    exact_mean = analysis.exact(model, state="q11", demes=farthest_demes).mean_i
    assert 1 / 3 < estimate_coalescence_time(model) / exact_mean < 3


def test_a_long_depth_search_is_announced_before_it_starts(caplog):
    report_search_time(popsim.Model(demography=build_islands(2, 50, 1e-4)))
    assert not caplog.messages
    report_search_time(popsim.Model(demography=build_islands(2, 50, 1e-10)))
    (message,) = caplog.messages
    assert "10,000,000,000 generations" in message and "minutes. generations" in message


def test_population_that_rare_migration_makes_too_large_is_rejected():
    with pytest.raises(popsim.PopsimError, match="memory"):
        popsim.simulate(demography=build_islands(2, 500, 1e-10), seed=1)


def test_a_genealogy_is_sized_by_the_sampled_demes():
    options = {"sequence_length": 1e8, "recombination_rate": 1e-8, "seed": 1}
    model = {"demography": build_islands(2, 20, 1e-10), **options}
    assert popsim.genealogy(**model, samples={"d0": 2}).max_root_time < 10_000
    with pytest.raises(popsim.PopsimError, match="this genealogy"):
        popsim.genealogy(**model, samples={"d0": 2, "d1": 2})
