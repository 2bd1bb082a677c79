"""`curves`, `partition` and `tajima`. Sampled figures must lie within 4 standard errors."""

import collections

import numpy as np
import pytest
from scipy import stats

import popsim
from popsim import analysis
from popsim.analysis import theory
from popsim.analysis.pedigree_effects import skewness
from popsim.analysis.pedigree_effects.averages import compute_pedigree_averages
from popsim.analysis.pedigree_effects.big_families import find_big_families
from popsim.analysis.pedigree_effects.partition import build_partition
from popsim.analysis.states import parse_sample
from popsim.sources.population import get_descent
from tests import partition_alarms
from tests.models import BOTTLENECK, MATINGS, SPLIT, build_deme, build_demes_graph, build_islands

GROWING = build_demes_graph(
    build_deme("A", {"start_size": 9, "end_time": 4}, {"start_size": 4, "end_size": 7})
)


SAMPLES = [
    *(({"population_size": 6, **mating}, "q11", None) for mating in MATINGS.values()),
    ({"population_size": 6, **MATINGS["two sexes"]}, "q11", "@0,@2"),
    ({"demography": build_islands(2, 3, 0.2)}, "q11", "d0,d1"),
    ({"demography": GROWING, **MATINGS["monogamy"]}, "q12", None),
    ({"demography": BOTTLENECK}, "q12", "A@2"),
    ({"demography": SPLIT}, "q11", "B@3,A"),
]


@pytest.mark.long
@pytest.mark.parametrize(("options", "state", "demes"), SAMPLES)
def test_averages_over_pedigrees_follow_the_chain(options, state, demes):
    sample = {"state": state, "demes": demes, "seed": 3, "threads": 1}
    model = popsim.Model(**options)
    curves = analysis.curves(model, **sample, replicates=200)
    conditional, exact = curves.conditional[0, :, [3, 9]], curves.exact[0, [3, 9]]
    assert (abs(conditional.mean(axis=1) - exact) < 4 * stats.sem(conditional, axis=1)).all()
    pilot = analysis.partition(model, **sample, replicates=2)
    partition = analysis.partition(model, **sample, replicates=32 if pilot.generations > 1 else 600)
    assert all(abs(statistic.z) < 4 for statistic in partition.statistics.values())
    assert partition.passed is (True if pilot.generations > 1 else None)
    tajima = analysis.tajima(model, **sample, loci=10, replicates=10_000)
    assert (abs(tajima.estimate - tajima.exact) < 4 * tajima.stderr).all()


@pytest.mark.long
def test_partition_distinguishes_a_big_family_from_one_that_is_a_generation_off():
    true_model, wrong_model = (
        popsim.Model(population_size=6, family_share=0.5, family_generations=g) for g in (1, 2)
    )
    result = analysis.partition(true_model, seed=1, threads=1)
    assert (result.passed, result.generations) == (True, 1)
    assert (
        build_partition(wrong_model, parse_sample(wrong_model), 1, 1, result.averages, 1e-3).passed
        is False
    )


def test_partition_distinguishes_two_sexes_from_monogamy():
    sexes, couples = (popsim.Model(population_size=10, mating=m) for m in ("two-sexes", "monogamy"))
    sample = parse_sample(sexes)
    averages = np.array([compute_pedigree_averages(sexes, sample, 1, m, 4000) for m in range(32)])
    verdicts = [
        build_partition(m, sample, 1, 4000, averages, 1e-3).passed for m in (sexes, couples)
    ]
    assert verdicts == [True, False]


@pytest.mark.long
def test_partition_keeps_to_its_false_alarm_rate_where_a_plain_t_test_does_not():
    model = popsim.Model(population_size=10, selfing=0.95)
    sample = parse_sample(model)
    skew = skewness.estimate_model_skewness(model, sample, 1000)
    count = skewness.compute_min_pedigree_count(skew, 1e-3 / 5)
    pool = partition_alarms.simulate_pool(model, sample, 1000, 1500)
    t = partition_alarms.simulate_max_t(pool, count, 40_000)
    corrected, uncorrected = (
        partition_alarms.compute_rate_ratio(t, assumed_skew, count, 1e-3)
        for assumed_skew in (skew, 0)
    )
    assert corrected < 1 < uncorrected


def test_partition_needs_more_for_rare_events_and_low_rates():
    def run_partition(**options):
        return analysis.partition(population_size=10, seed=1, threads=1, **options)

    assert run_partition(selfing=0.95).passed is True
    for options in (
        {"selfing": 0.95, "false_alarm_rate": 1e-9},
        {"selfing": 0.999},
        {"family_share": 1, "family_chance": 1e-5},
    ):
        result = run_partition(**options)
        assert result.passed is None
        assert "to test, needs" in result.statistics["corr"].note


def test_the_marked_generations_are_those_with_a_big_family():
    population = popsim.simulate(
        population_size=30, family_share=0.5, family_chance=0.3, generations=40, seed=1
    )
    families = [
        max(collections.Counter(map(tuple, parents)).values()) >= 15
        for parents in population.parents.reshape(40, 30, 2).tolist()
    ]
    marked = find_big_families(get_descent(population), range(40))
    assert marked[:, 0].tolist() == families
    assert 0 < sum(families) < 40


@pytest.mark.long
@pytest.mark.parametrize(("state", "start"), [("q12", "same"), ("q11", "diff")])
def test_curves_average_to_the_chain_and_diverge_under_selfing(state, start):
    result = analysis.curves(
        population_size=10, selfing=[0.1, 0.9], state=state, replicates=1000, seed=3
    )
    for rate, curves in zip(result.selfing, result.conditional[:, :, [5, 20]], strict=True):
        exact = theory.survival([5, 20], population_size=10, selfing=rate, state=start)
        assert (abs(curves.mean(axis=0) - exact) < 4 * stats.sem(curves)).all()
    low, high = result.conditional[:, :, 5].std(axis=1)
    assert high > 1.5 * low


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "selfing", "state"),
    [
        (30, 0, "q12"),
        (30, 0, "q11"),
        (2, 0.5, "q11"),
        (13, 0.9, "q12"),
        (5, 1, "q12"),
        (5, 1, "q11"),
    ],
)
def test_the_variance_between_pedigrees_is_the_covariance_of_unlinked_loci(size, selfing, state):
    result = analysis.partition(
        population_size=size, selfing=selfing, state=state, generations=10_000, seed=4
    )
    assert result.passed is True
    between, within, total = (result.statistics[name] for name in ("between", "within", "total"))
    assert between.stderr < 0.02 * between.exact + 1e-6
    assert between.estimate + within.estimate == pytest.approx(total.estimate)


@pytest.mark.long
def test_partition_errors_are_calibrated():
    z = [
        analysis.partition(population_size=8, selfing=0.2, generations=400, seed=seed)
        .statistics["corr"]
        .z
        for seed in range(200)
    ]
    assert stats.kstest(z, stats.t(31).cdf).pvalue > 1e-3
    assert analysis.partition(population_size=8, replicates=3, seed=1).passed is None


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{"mating": "two-sexes", "male_share": 0.3, "inheritance": "X"}, {"cloning": 0.8}]
)
def test_tajima_and_curves_follow_x_and_clones_and_partition_refuses(options):
    """False alarms: about 1e-3 for each model."""
    result = analysis.tajima(population_size=10, **options, loci=20, replicates=20_000, seed=1)
    assert (abs(result.to_dict()["z"]) < 3.7).all()
    mating_options = {name: value for name, value in options.items() if name.startswith("ma")}
    autosomal_variance = analysis.theory.tajima_variance(
        population_size=10, **mating_options, loci=20
    )
    assert abs(result.estimate[-1] - autosomal_variance) > 5 * result.stderr[-1]
    curves = analysis.curves(popsim.Model(population_size=10, **options), replicates=300, seed=1)
    conditional = curves.conditional[0][:, [4, 20]]
    errors = conditional.std(axis=0) / np.sqrt(len(conditional))
    assert (abs(conditional.mean(axis=0) - curves.exact[0, [4, 20]]) < 4 * errors).all()
    with pytest.raises(popsim.PopsimError, match="come from a meiosis"):
        analysis.partition(population_size=10, **options)
