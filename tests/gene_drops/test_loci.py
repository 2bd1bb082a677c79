"""Gene drops at single loci. Checks at 4 standard errors have a false-alarm rate of 6e-5."""

import numpy as np
import pytest
from scipy import stats

import popsim
from popsim import analysis
from popsim.analysis.states import STATES
from tests.models import SPLIT


def compute_dkw_p_value(sampled, exact):
    """Return the p-value of `sampled` times under the `exact` distribution, by the DKW bound."""
    empirical_cdf = np.searchsorted(np.sort(sampled), exact.times, side="right") / len(sampled)
    return 2 * np.exp(
        -2 * len(sampled) * abs(empirical_cdf - np.cumsum(exact.probabilities)).max() ** 2
    )


@pytest.mark.parametrize(
    "sample",
    [
        {"individuals": 3},
        {"individuals": [3, 7]},
        {"state": "q12"},
        {"state": "q3"},
        {"state": "q8", "individuals": [5, 1]},
    ],
)
def test_drops_follow_the_exact_distribution(stored, sample):
    result = analysis.condition(stored, **sample, drops=100_000)
    exact, drops = result.exact, result.drops
    assert compute_dkw_p_value(drops.t_i, exact) > 1e-4
    assert abs(drops.mean - exact.mean) < 4 * drops.mean_stderr
    assert abs(drops.p_coalesce - exact.p_coalesce) < 4 * drops.p_coalesce_stderr
    assert exact.probabilities.sum() + exact.remaining == pytest.approx(1, abs=1e-12)
    assert exact.remaining < 1e-9
    assert "older generations" in result.notes[-1]


def test_drops_do_not_fit_another_pedigree(stored):
    other = popsim.on_demand(population_size=12, selfing=0.3, seed=6)
    drops = analysis.condition(other, individuals=[3, 7], drops=100_000).drops
    assert (
        compute_dkw_p_value(drops.t_i, analysis.condition(stored, individuals=[3, 7]).exact) < 1e-9
    )


def test_lineages_in_one_gamete_share_its_meiosis(stored):
    linked = analysis.condition(stored, individuals=[0, 1], recombination=0).drops
    assert np.array_equal(linked.t_i, linked.t_j)
    # Given the pedigree and the chromosomes, unlinked loci are independent.
    unlinked = analysis.condition(stored, individuals=0, recombination=0.5, drops=100_000).drops
    assert abs(unlinked.corr) < 4 * unlinked.corr_stderr
    assert analysis.condition(stored, individuals=0, loci=1).drops.t_j is None


@pytest.mark.long
@pytest.mark.parametrize("state", STATES)
def test_drops_averaged_over_pedigrees_follow_the_chain(state):
    model = {"population_size": 4, "selfing": 0.3}
    statistics = []
    for replicate in range(150):
        population = popsim.on_demand(**model, generations=1, seed=2, replicate=replicate)
        drops = analysis.condition(
            population, state=state, recombination=0.1, drops=500, exact=False, threads=1
        ).drops
        statistics.append([np.mean(drops.t_i == drops.t_j), drops.t_j.mean()])
    exact = analysis.exact(**model, recombination=0.1, state=state)
    assert (
        abs(np.mean(statistics, axis=0) - [exact.p_equal, exact.mean_j]) < 4 * stats.sem(statistics)
    ).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("state", "demes"), [(None, "B"), (None, "A,B"), ("q11", "B@2,A"), ("q5", "A@3,B")]
)
def test_drops_in_random_members_of_demes_follow_the_exact_distribution(state, demes):
    result = analysis.condition(demography=SPLIT, state=state, demes=demes, drops=50_000, seed=2)
    assert compute_dkw_p_value(result.drops.t_i, result.exact) > 1e-4
