"""Exact answers on sex chromosomes and organelles, with two maps and with clones.

Each comparison with drops fails by chance at most once in 100,000.
"""

import functools
import itertools
import math
import random
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.analysis.states import CONFIGURATIONS
from tests import reference_inheritance as reference
from tests.engine.test_inheritance import SEXES, build_two_deme_graph
from tests.gene_drops.test_loci import compute_dkw_p_value
from tests.reference_matings import ReferenceDemography

MODES = ("autosome", "X", "Y", "Z", "W", "maternal", "paternal")
# Twelve relatives, of whom 8 and 9 are identical twins.
FAMILY = {
    "id": list(range(1, 13)),
    "father": [0, 0, 1, 1, 0, 0, 3, 6, 6, 8, 8, 8],
    "mother": [0, 0, 2, 2, 0, 0, 5, 4, 4, 7, 7, 10],
    "sex": list("MFMFFMFMMFMF"),
    "mz_twin": [None] * 7 + [9, 8] + [None] * 3,
}
# 32 times what kinship(…, chrtype = "X") gives for them in kinship2 1.9.6.2.
KINSHIP2 = """
    32  0  0 16  0  0  0 16 16  8  0 12
     0 16 16  8  0  0  8  8  8  8  8  8
     0 16 32  8  0  0 16  8  8 12 16 10
    16  8  8 16  0  0  4 16 16 10  4 13
     0  0  0  0 16  0  8  0  0  4  8  2
     0  0  0  0  0 32  0  0  0  0  0  0
     0  8 16  4  8  0 16  4  4 10 16  7
    16  8  8 16  0  0  4 32 32 18  4 25
    16  8  8 16  0  0  4 32 32 18  4 25
     8  8 12 10  4  0 10 18 18 18 10 18
     0  8 16  4  8  0 16  4  4 10 32  7
    12  8 10 13  2  0  7 25 25 18  7 25
"""
NUCLEAR = {
    "id": ["Ann", "Bea", "Carl", "Dan"],
    "mother": ["Mum"] * 4,
    "father": ["Dad"] * 4,
    "sex": list("FFMM"),
}


class Individual(NamedTuple):
    time: int
    is_male: bool
    parents: tuple = (None, None)
    is_clone: bool = False


class BruteForce:
    """Enumerates every path of the copies that exist, each of which is (id, slot)."""

    def __init__(self, people):
        self.people, self.times = people, functools.cache(self._compute_times)

    def list_copies(self, mode, name):
        return [
            (name, slot) for slot in reference.list_occupied_slots(mode, self.people[name].is_male)
        ]

    def sources(self, mode, copy):
        individual = self.people[copy[0]]
        if (parent := individual.parents[copy[1]]) is None:
            return []
        return [(parent, copy[1])] if individual.is_clone else self.list_copies(mode, parent)

    def get_time(self, copy):
        return self.people[copy[0]].time

    def _compute_times(self, mode, x, y):
        """Return the probability of coalescing at each time."""
        if x == y:
            return Counter({self.get_time(x): 1})
        (x, y), probabilities = sorted((x, y), key=self.get_time), Counter()
        for source in (sources := self.sources(mode, x)):
            probabilities.update(
                {t: p / len(sources) for t, p in self.times(mode, source, y).items()}
            )
        return probabilities

    def compute_distribution(self, mode, *names):
        """Return the distribution of T, or None if the individuals lack the copies."""
        copies, probabilities = [self.list_copies(mode, name) for name in names], Counter()
        pairs = list(
            itertools.product(*copies) if names[1:] else itertools.combinations(copies[0], 2)
        )
        start = min(self.people[name].time for name in names)
        for pair in pairs:
            probabilities.update(
                {t - start: p / len(pairs) for t, p in self.times(mode, *pair).items()}
            )
        return probabilities if pairs else None

    def compute_p_both(self, modes, rates, state, names):
        @functools.cache
        def compute_probability(lineages):
            uncoalesced = [index for index in range(4) if lineages[index] != lineages[index ^ 1]]
            if not uncoalesced:
                return 1
            moved = min((lineages[index] for index in uncoalesced), key=self.get_time)
            moving, total = [index for index in uncoalesced if lineages[index] == moved], 0
            choices = [list(enumerate(self.sources(modes[index // 2], moved))) for index in moving]
            outcomes = list(itertools.product(*choices))
            for outcome in outcomes:
                probability = 1 / len(outcomes)
                rate = rates[moved[1]]
                next_lineages = list(lineages)
                if len(outcomes) == 4:
                    probability = (rate if outcome[0][0] != outcome[1][0] else 1 - rate) / 2
                for index, (_, source) in zip(moving, outcome, strict=True):
                    next_lineages[index] = source
                total += probability * compute_probability(tuple(next_lineages))
            return total

        def get_copy(locus, index, swaps):
            copies = self.list_copies(modes[locus], names[index // 2])
            return copies[(index + swaps[index // 2]) % len(copies)]

        return np.mean(
            [
                compute_probability(
                    tuple(
                        get_copy(n // 2, index, swaps)
                        for n, index in enumerate(CONFIGURATIONS[state])
                    )
                )
                for swaps in itertools.product((0, 1), repeat=len(names))
            ]
        )


@functools.cache
def build_herd(size=40, founders=5):
    """Overlapping generations, with clones and unknown parents."""
    rng, people = random.Random(size), {}
    for k in range(size):
        is_male, parents, is_clone = k % 2 == 1, (None, None), k > founders and k % 7 == 0
        if k >= founders:
            recent = list(people)[-10:]
            pools = ([x for x in recent if people[x].is_male == sex] for sex in (False, True))
            parents = tuple(rng.choice(pool) if rng.random() > 0.08 else None for pool in pools)
        parents = (f"a{k - 2}",) * 2 if is_clone else parents
        people[f"a{k}"] = Individual(size - k, is_male, parents, is_clone)
    rows = people.values()
    table = {
        "id": list(people),
        # The order of the parents must not matter.
        "sire": [None if x.is_clone else x.parents[1] for x in rows],
        "dam": [None if x.is_clone else x.parents[0] for x in rows],
        "sex": ["FM"[x.is_male] for x in rows],
        "time": [x.time for x in rows],
        "clone_of": [x.parents[0] if x.is_clone else None for x in rows],
    }
    return popsim.read_pedigree(table), BruteForce(people)


@functools.cache
def build_population(has_sexes, generations):
    mating = SEXES if has_sexes else {}
    demography = ReferenceDemography(
        build_two_deme_graph(0.4, selfing=0 if has_sexes else 0.3), **mating
    )
    people = {}
    for g in range(generations + 1):
        births = zip(
            reference.draw_births(demography, 3, g),
            reference.list_male_flags(demography, g),
            strict=True,
        )
        for k, ((parents, _, is_clone), is_male) in enumerate(births):
            parent_ids = tuple(f"g{g + 1}i{x}" if g < generations else None for x in parents)
            people[f"g{g}i{k}"] = Individual(g, is_male, parent_ids, is_clone)
    source = popsim.on_demand(
        demography=demography.graph, **mating, generations=generations, seed=3
    )
    return source, BruteForce(people)


def summarize_distribution(distribution):
    if distribution is None:
        return math.nan, math.nan
    total = sum(distribution.values())
    return total, sum(t * p for t, p in distribution.items()) / total if total else math.nan


def compute_expected_values(brute_force, mode, names):
    """Return [(probability, mean), individual] and [(probability, mean), a, b]."""
    within_values = [
        summarize_distribution(brute_force.compute_distribution(mode, a)) for a in names
    ]
    pairs = [
        [summarize_distribution(brute_force.compute_distribution(mode, a, b)) for b in names]
        for a in names
    ]
    return np.transpose(within_values), np.moveaxis(pairs, -1, 0)


def approximate(values, **tolerance):
    return pytest.approx(values, nan_ok=True, **{"abs": 1e-11} | tolerance)


def list_samples(brute_force, mode, names):
    candidates = [*itertools.combinations(names, 1), *itertools.combinations(names, 2)]
    return [
        (list(individuals), distribution)
        for individuals in candidates
        if (distribution := brute_force.compute_distribution(mode, *individuals)) is not None
    ]


def test_kinship_on_x_in_a_family():
    family = popsim.read_pedigree(NUCLEAR)
    for pair, kinship in {
        "Ann Bea": 3 / 8,
        "Carl Dan": 1 / 2,
        "Ann Dan": 1 / 4,
        "Dad Dan": 0,
    }.items():
        result = analysis.condition(family, individuals=pair.split(), inheritance="X", seed=1)
        assert result.exact.p_coalesce == kinship
        assert abs(result.drops.p_coalesce - kinship) <= 4.5 * result.drops.p_coalesce_stderr
        assert "X inheritance" in " ".join(result.notes)


def test_kinship_on_x_is_that_of_kinship2():
    result = analysis.condition(popsim.read_pedigree(FAMILY), inheritance="X", all=True)
    kinship, nan = np.array(KINSHIP2.split(), float).reshape(12, 12) / 32, math.nan
    assert result.everyone.pair_p_coalesce == approximate(kinship)
    assert result.everyone.p_coalesce == approximate(
        [nan, 0, nan, 0, 0, nan, 0, nan, nan, 1 / 8, nan, 9 / 16]
    )
    assert "6 with two copies, 2 inbred. The mean inbreeding coefficient is 0.114583" in str(result)
    assert "not defined for a male" in " ".join(result.notes)


@pytest.mark.parametrize("mode", MODES)
def test_a_pedigree_against_brute_force(mode):
    pedigree, brute_force = build_herd()
    within_values, pairs = compute_expected_values(brute_force, mode, pedigree.ids)
    # With no memory for the tabular method, Colleau's gives the inbreeding.
    for limit in (None, 1e-6):
        if limit is None or not np.isnan(within_values).all():
            actual = analysis.condition(pedigree, inheritance=mode, all=True, memory_limit=limit)
            assert np.array([actual.everyone.p_coalesce, actual.everyone.mean]) == approximate(
                within_values
            )
    actual = analysis.condition(pedigree, inheritance=mode, all=True).everyone
    assert np.array([actual.pair_p_coalesce, actual.pair_mean]) == approximate(pairs)
    chosen_subset = [39, 35, 36, 28, 17]
    actual = analysis.condition(
        pedigree, inheritance=mode, all=True, individuals=pedigree.ids[chosen_subset]
    )
    assert actual.everyone.pair_p_coalesce == approximate(
        pairs[0][np.ix_(chosen_subset, chosen_subset)]
    )
    for individuals, distribution in list_samples(brute_force, mode, pedigree.ids[chosen_subset]):
        exact = analysis.condition(
            pedigree, individuals=individuals, inheritance=mode, drops=0
        ).exact
        assert dict(zip(exact.times, exact.probabilities, strict=True)) == approximate(
            dict(distribution)
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("has_sexes", "mode"),
    [*((True, mode) for mode in MODES), *((False, x) for x in ("autosome", *MODES[-2:]))],
)
def test_a_population_with_clones_against_brute_force(has_sexes, mode):
    (source, brute_force) = build_population(has_sexes, 12)
    requested = {"inheritance": mode, "tolerance": 1e-13}
    present = [f"g0i{k}" for k in range(11)]
    chosen_subset = ["g0i0", "g0i6", "g0i10", "g2i1", "g3i4"]
    for names, chosen in ((present, None), (chosen_subset, chosen_subset)):
        within_values, pairs = compute_expected_values(brute_force, mode, names)
        actual = analysis.condition(source, all=True, individuals=chosen, **requested).everyone
        assert (actual.p_coalesce, actual.pair_p_coalesce) == (
            approximate(within_values[0]),
            approximate(pairs[0]),
        )
    for individuals, distribution in list_samples(brute_force, mode, chosen_subset):
        exact = analysis.condition(source, individuals=individuals, drops=0, **requested).exact
        within = exact.times <= 12 - min(brute_force.people[name].time for name in individuals)
        assert exact.probabilities[within] == approximate(
            [distribution[t] for t in exact.times[within]]
        )
        assert exact.probabilities.sum() + exact.remaining == approximate(1)
        # Two recursions that run in opposite directions.
        mean = (actual.pair_mean if individuals[1:] else actual.mean)[
            *map(chosen_subset.index, individuals)
        ]
        assert exact.mean == approximate(mean, rel=1e-9)
    limited_result = analysis.condition(
        source, all=True, individuals=chosen_subset, inheritance=mode, memory_limit=5e-3
    )
    assert limited_result.mean_is_conditional
    assert np.array(
        [limited_result.everyone.pair_p_coalesce, limited_result.everyone.pair_mean]
    ) == approximate(pairs)


@pytest.mark.long
@pytest.mark.parametrize(
    ("mode", "demes"), [("X", "A"), ("X", "A,B@2"), ("Y", "A,A"), ("Y", "A,A@1")]
)
def test_drawn_individuals_are_of_the_sex_that_the_locus_calls_for(mode, demes):
    source, brute_force = build_population(True, 12)
    demography, pools = ReferenceDemography(build_two_deme_graph(0.4), **SEXES), []
    for deme, _, g in (entry.partition("@") for entry in demes.split(",")):
        sizes, index = demography.get_sizes(int(g or 0)), "AB".index(deme)
        names = (f"g{g or 0}i{k}" for k in range(sum(sizes[:index]), sum(sizes[: index + 1])))
        pools.append([x for x in names if brute_force.people[x].is_male == (mode == "Y")])
    distributions = [
        brute_force.compute_distribution(mode, *individuals)
        for individuals in itertools.product(*pools)
        if len({*individuals}) == len(individuals)
    ]
    result = analysis.condition(source, demes=demes, inheritance=mode, seed=1)
    assert result.exact.p_coalesce == approximate(
        np.mean([sum(distribution.values()) for distribution in distributions])
    )
    assert compute_dkw_p_value(result.drops.t_i, result.exact) > 1e-5


def build_chromosome_options(*modes):
    return {
        "sequence_length": [100, 100],
        "recombination_rate": 0.01,
        "inheritance": dict(zip("12", modes, strict=True)),
        "positions": "1:0,2:0",
    }


TWO_LOCI = [
    (("autosome",) * 2, (0.3, 0.05), {"recombination": "female=0.3,male=0.05"}),
    (("X", "X"), (0.2, 0), {"inheritance": "X", "recombination": 0.2}),
    (("Z", "Z"), (0, 0.2), {"inheritance": "Z", "recombination": 0.2}),
    (("maternal",) * 2, (0, 0), {"inheritance": "maternal", "loci": 2}),
    (("autosome", "X"), (0.5, 0.5), build_chromosome_options("autosome", "X")),
    (("maternal", "X"), (0.5, 0.5), build_chromosome_options("maternal", "X")),
    (
        ("autosome",) * 2,
        # The map function at ν = 5, for 0.5 and 0.1 Morgans.
        (0.412266, 0.099931),
        {"sequence_length": 101, "recombination_rate": "female=5e-3,male=1e-3", "interference": 5},
    ),
]


@pytest.mark.long
@pytest.mark.parametrize(("modes", "rates", "options"), TWO_LOCI)
def test_both_loci_against_brute_force(modes, rates, options):
    (pedigree, brute_force), positive_count = build_herd(16), 0
    for state, *individuals in map(
        str.split, ("q12 a14", "q12 a15", "q11 a12 a15", "q11 a13 a14", "q8 a12 a14")
    ):
        copies = min(
            len(brute_force.list_copies(mode, name)) for mode in modes for name in individuals
        )
        if copies >= (1 if state == "q11" else 2):
            requested = {"individuals": individuals, "state": state, "seed": 1, **options}
            result = analysis.condition(pedigree, **requested)
            expected_p_both = brute_force.compute_p_both(modes, rates, state, individuals)
            assert result.exact.p_both == approximate(
                expected_p_both, abs=1e-6 if "interference" in options else 1e-12
            )
            assert (
                abs(result.drops.p_both - expected_p_both)
                <= 4.5 * (expected_p_both * (1 - expected_p_both) / 10_000) ** 0.5
            )
            positive_count += expected_p_both > 0
    assert positive_count


@pytest.mark.long
@pytest.mark.parametrize(("modes", "rates", "options"), TWO_LOCI[:2])
def test_both_loci_in_a_population_with_clones(modes, rates, options):
    source, brute_force = build_population(True, 4)
    result = analysis.condition(source, individuals=[0, 1], seed=1, **options)
    expected_p_both = brute_force.compute_p_both(modes, rates, "q11", ["g0i0", "g0i1"])
    assert result.exact.p_both == approximate(expected_p_both) != 0
    assert (
        abs(result.drops.p_both - expected_p_both)
        <= 4.5 * (expected_p_both * (1 - expected_p_both) / 10_000) ** 0.5
    )
    assert compute_dkw_p_value(result.drops.t_i, result.exact) > 1e-5


def test_a_model_s_own_inheritance_and_rates_are_the_default(caplog):
    options = {"population_size": 6, "mating": "two-sexes", "generations": 4, "seed": 2}
    default_population = popsim.on_demand(**options)
    for model_options in ({"inheritance": "X", "recombination": 0.1}, TWO_LOCI[0][2]):
        actual, expected_result = (
            analysis.condition(source, individuals=[0, 1], drops=0, **extra_options).exact
            for source, extra_options in (
                (popsim.on_demand(**options, **model_options), {}),
                (default_population, model_options),
            )
        )
        assert (actual.mean, actual.p_both) == (expected_result.mean, expected_result.p_both)
    analysis.condition(**options, inheritance="X", all=True)
    assert not caplog.records


@pytest.mark.parametrize(
    ("changes", "requested", "message"),
    [
        ({}, {"individuals": "Dan"}, "inbreeding of Dan is not defined .* a male has one copy"),
        ({}, {"individuals": "Ann", "inheritance": "maternal"}, "nobody has two copies"),
        ({}, {"individuals": ["Ann", "Dan"], "inheritance": "Y"}, "a female has none"),
        ({}, {"all": True, "pairs": False, "inheritance": "Y"}, "there is no inbreeding"),
        ({}, {"all": True, "inheritance": "chrX=X"}, "one word"),
        ({}, {"individuals": "Ann", "population_size": 9}, "needs females and males"),
        ({"sex": ["F", "", "M", "M"]}, {"all": True}, "the sex of 'Bea'"),
        ({"sex": ["F", "", "M", "M"]}, {"individuals": "Bea"}, "the sex of 'Bea'"),
        ({"father": ["Mum"] * 4}, {"individuals": "Ann"}, "'Ann' is selfed"),
    ],
)
def test_undefined_requests_are_refused(changes, requested, message):
    with pytest.raises(popsim.PopsimError, match=message):
        analysis.condition(
            popsim.read_pedigree(NUCLEAR | changes), **{"inheritance": "X"} | requested
        )


def test_without_sex_only_a_haploid_locus_is_certain_to_coalesce():
    options = {"population_size": 8, "cloning": 1, "generations": 5, "seed": 1}
    source = popsim.on_demand(**options, inheritance="maternal")
    with pytest.raises(popsim.PopsimError, match="never meet"):
        analysis.condition(source, all=True, inheritance="autosome")
    result = analysis.condition(popsim.on_demand(**options), all=True, inheritance="maternal")
    assert np.isfinite(result.everyone.pair_mean).all()


def test_two_rates_need_to_know_the_mother():
    unsexed = popsim.read_pedigree({"id": ["c"], "parent0": ["a"], "parent1": ["b"]})
    with pytest.raises(popsim.PopsimError, match="which parent of 'c' is the mother"):
        analysis.condition(unsexed, individuals="c", **TWO_LOCI[0][2])
