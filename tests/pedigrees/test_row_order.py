"""A seed gives the same results in a user's pedigree, whatever the order of its rows."""

import io

import numpy as np
import pytest

import popsim
from popsim import analysis
from tests.pedigrees.test_pedigree_ancestry import FARM, GENOME

HEADER, *ROWS = FARM.splitlines()
MODEL_OPTIONS = {
    "alone": {},
    "linked": {"recombination": 0.1},
    "genome": GENOME,
    "past": {"population_size": 9},
    "genome and past": GENOME | {"population_size": 9},
}


def read_rows(rows):
    return popsim.read_pedigree(io.StringIO("\n".join([HEADER, *rows])))


@pytest.fixture(scope="module")
def farms():
    return [
        read_rows(rows) for rows in (ROWS, ROWS[::-1], np.random.default_rng(1).permutation(ROWS))
    ]


def get_results_by_id(farm, result):
    copies = result.chromosomes.astype(int)
    return [result.t_i, result.t_j, farm.ids[copies // 2], copies % 2]


def assert_all_equal(results):
    for other in results[1:]:
        np.testing.assert_equal(other, results[0])


@pytest.mark.parametrize("model_options", MODEL_OPTIONS.values(), ids=MODEL_OPTIONS)
@pytest.mark.parametrize("individuals", [["Line"], ["Pure", "Graft"]])
def test_drops_ignore_row_order(farms, individuals, model_options):
    results = []
    for farm in farms:
        drops = analysis.condition(
            farm, individuals=individuals, drops=200, seed=1, **model_options
        ).drops
        results.append([*get_results_by_id(farm, drops), drops.kinships, drops.segments])
    assert len(np.unique(results[0][0])) > 2
    assert_all_equal(results)


@pytest.mark.long
@pytest.mark.parametrize("model_options", MODEL_OPTIONS.values(), ids=MODEL_OPTIONS)
@pytest.mark.parametrize("function", [analysis.trace, analysis.draw])
@pytest.mark.parametrize("individuals", [["Line", "Pure"], None])
def test_traces_and_drawings_ignore_row_order(farms, individuals, function, model_options):
    for seed in range(5):
        options = {"individuals": individuals, "seed": seed, **model_options}
        assert_all_equal([get_results_by_id(farm, function(farm, **options)) for farm in farms])


def test_drops_keep_their_meioses_with_ancestors_or_an_unrelated_row():
    options = {"individuals": "Line", "recombination": 0.1, "drops": 200, "seed": 1}
    alone, with_stranger = (
        analysis.condition(read_rows(rows), **options).drops
        for rows in (ROWS, ["Al,,,9,0,0,,", *ROWS])
    )
    assert_all_equal([[drops.t_i, drops.t_j] for drops in (alone, with_stranger)])
    completed = analysis.condition(read_rows(ROWS), **options, population_size=9).drops
    for pedigree_times, completed_times in ((alone.t_i, completed.t_i), (alone.t_j, completed.t_j)):
        is_coalesced = ~np.isnan(pedigree_times)
        assert (
            is_coalesced.any()
            and pedigree_times[is_coalesced].tolist() == completed_times[is_coalesced].tolist()
        )
