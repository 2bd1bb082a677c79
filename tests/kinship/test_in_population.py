"""Exact answers in simulated pedigrees. Sampled figures must lie within 4 standard errors."""

import collections
import itertools

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.analysis.kinship import in_population
from tests.gene_drops.test_loci import compute_dkw_p_value
from tests.models import EVERYTHING, MATINGS, build_islands


def test_both_methods_equal_the_kinship_recursion_on_the_stored_parents(stored):
    kinship = np.eye(12) / 2
    for first, second in stored.parents[::-1].transpose(0, 2, 1):
        inbreeding, rows = kinship[first, second], kinship[first] + kinship[second]
        kinship = (rows[:, first] + rows[:, second]) / 4
        np.fill_diagonal(kinship, (1 + inbreeding) / 2)
    all_values = analysis.condition(stored, all=True).everyone
    assert all_values.pair_p_coalesce == pytest.approx(kinship, abs=1e-14)
    assert all_values.p_coalesce == pytest.approx(inbreeding, abs=1e-14)
    for a, b in ((0, 11), (4, 5)):
        single, pair = (
            analysis.condition(stored, individuals=individuals, drops=0).exact
            for individuals in (a, [a, b])
        )
        assert (single.p_coalesce, pair.p_coalesce) == pytest.approx(
            (inbreeding[a], kinship[a, b]), abs=1e-13
        )
        assert (single.mean, pair.mean) == pytest.approx(
            (all_values.mean[a], all_values.pair_mean[a, b]), rel=1e-8
        )


def test_means_go_as_deep_as_the_tolerance_needs(monkeypatch):
    # The initial guess nearly always suffices, so make it too small. With rare migrants, the depth
    # that is needed differs widely between pedigrees.
    monkeypatch.setattr(in_population, "estimate_coalescence_depth", lambda *arguments: 1)
    depths = set()
    for seed in range(6):
        population = popsim.on_demand(
            demography=build_islands(2, 3, 0.005), generations=5, seed=seed
        )
        (note, *_) = analysis.condition(population, all=True, tolerance=0.4).notes
        depths.add(depth := int(note.split()[3].replace(",", "")))
        exact = analysis.condition(population, individuals=[0, 5], drops=0).exact
        assert exact.probabilities[:depth].sum() >= 0.6
    assert len(depths) > 1


def test_total_selfing_halves_the_survival_each_generation():
    population = popsim.on_demand(population_size=9, selfing=1, generations=3, seed=1)
    exact = analysis.condition(population, individuals=4, drops=0).exact
    assert exact.probabilities.tolist() == (0.5**exact.times).tolist()
    assert (exact.p_coalesce, exact.mean) == pytest.approx((7 / 8, 2))


def compute_reference_probabilities(population, first, second):
    """Return P(T = 1), P(T = 2), … in the record, for a copy of each (generation, individual)."""
    pairs = list(itertools.product(*([(g, 2 * k), (g, 2 * k + 1)] for g, k in (first, second))))
    pairs = [(x, y) for x, y in pairs if x != y]
    weights, probabilities = dict.fromkeys(pairs, 1 / len(pairs)), []
    for generation in range(min(first[0], second[0]), population.generations):
        parents = population.parents[population.offsets[generation] :].ravel().tolist()
        next_weights = collections.Counter()
        for pair, weight in weights.items():
            steps = [
                [
                    (g + 1, 2 * parents[index] + homolog) if g == generation else (g, index)
                    for homolog in (0, 1)
                ]
                for g, index in pair
            ]
            for next_pair in itertools.product(*steps):
                next_weights[next_pair] += weight / 4
        probabilities.append(sum(weight for (x, y), weight in next_weights.items() if x == y))
        weights = {(x, y): weight for (x, y), weight in next_weights.items() if x != y}
    return probabilities


@pytest.mark.long
@pytest.mark.parametrize("mating", MATINGS)
def test_exact_answers_equal_plain_python_on_a_file_and_drops_follow_them(mating, tmp_path):
    population = popsim.simulate(
        demography=EVERYTHING, **MATINGS[mating], generations=9, seed=1, output=tmp_path / "p.h5"
    )
    all_values = analysis.condition(population.path, all=True).everyone
    for pair in [(0, 9)], [(0, 2), (0, 17)], [(4, 3), (1, 12)], [(5, 1)], [(6, 0), (6, 20)]:
        names = [f"g{generation}i{individual}" for generation, individual in pair]
        result = analysis.condition(population.path, individuals=names, drops=4000, threads=1)
        expected = compute_reference_probabilities(population, pair[0], pair[-1])
        assert result.exact.probabilities[: len(expected)] == pytest.approx(expected, abs=1e-14)
        assert result.exact.p_coalesce == pytest.approx(sum(expected))
        assert compute_dkw_p_value(result.drops.t_i, result.exact) > 1e-5
        assert abs(result.drops.p_coalesce - sum(expected)) <= 4 * result.drops.p_coalesce_stderr
        if pair[0][0] == 0:
            index = tuple(individual for _, individual in pair)
            means = all_values.mean if len(index) == 1 else all_values.pair_mean
            p_coalesce = all_values.p_coalesce if len(index) == 1 else all_values.pair_p_coalesce
            assert (means[index], p_coalesce[index]) == pytest.approx(
                (result.exact.mean, sum(expected))
            )
