"""The neutral engine for one deme, compared with the reference and with exact probabilities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import popsim
from popsim import analysis
from popsim.analysis import theory
from tests import reference
from tests.models import EVERYTHING

ARRAYS = ("parents", "transmission", "founder_alleles", "heterozygosity")
RATES = st.sampled_from([0, 0.5, 1]) | st.floats(0, 1)


def unpack_homologs(population):
    return np.unpackbits(population.transmission, axis=-1, bitorder="little")


def assert_equals_reference(size, selfing, rates, seed=1, replicate=0, generations=4):
    population = popsim.simulate(
        population_size=size,
        selfing=selfing,
        recombination=rates,
        generations=generations,
        seed=seed,
        replicate=replicate,
    )
    parents, homologs, founders, heterozygosity = reference.simulate(
        size, selfing, rates, seed, replicate, generations
    )
    assert population.parents.tolist() == parents
    assert population.transmission.tolist() == np.packbits(homologs, -1, bitorder="little").tolist()
    assert population.founder_alleles.tolist() == founders
    assert population.heterozygosity.tolist() == heterozygosity


@pytest.mark.parametrize("selfing", [0, 0.3, 1])
@pytest.mark.parametrize("rate", [0, 0.1, 0.5, 1])
@pytest.mark.parametrize(("size", "loci"), [(2, 2), (75, 2), (9, 1), (5, 7), (5, 8), (5, 9)])
def test_engine_equals_reference_at_boundary_values(size, loci, selfing, rate):
    assert_equals_reference(size, selfing, [rate] * (loci - 1))


@pytest.mark.parametrize(("size", "loci"), [(3, 56), (3, 57), (3, 64), (3, 65), (3, 150), (131, 3)])
def test_engine_equals_reference_across_words_strips_and_lanes(size, loci):
    rates = np.random.default_rng(loci).choice([0, 1, 0.5, 0.25, 0.01, 0.7], loci - 1)
    assert_equals_reference(size, 0.2, rates.tolist())


@given(
    st.integers(2, 20),
    RATES,
    st.lists(RATES, max_size=4),
    st.integers(0, 2**64 - 1),
    st.integers(0, 2**63 - 1),
)
def test_engine_equals_reference_for_any_model(size, selfing, rates, seed, replicate):
    assert_equals_reference(size, selfing, rates, seed, replicate, generations=3)


@pytest.mark.parametrize(
    ("size", "loci"), [(32768, 2), (32769, 2), (65536, 2), (65537, 2), (65537, 9)]
)
def test_index_dtypes_on_both_sides_of_their_limits(size, loci, tmp_path):
    population = popsim.simulate(
        population_size=size,
        selfing=0.3,
        recombination=0.2,
        loci=loci,
        generations=3,
        seed=2,
        output=tmp_path / "p.h5",
    )
    assert population.parents.dtype == (np.uint16 if size <= 65536 else np.uint32)
    assert population.founder_alleles.dtype == (np.uint16 if size <= 32768 else np.uint32)
    homologs = unpack_homologs(population)[..., :loci]
    for individual in (0, 1, size // 2, size - 1):
        expected = reference.draw_birth(size, 0.3, [0.2] * (loci - 1), 2, 0, 1, individual)
        assert (
            population.parents[1, individual].tolist(),
            homologs[1, individual].tolist(),
        ) == expected
    alleles = np.arange(2 * size).reshape(size, 2, 1).repeat(loci, axis=2)
    for generation in (2, 1, 0):
        alleles = alleles[
            population.parents[generation][..., None], homologs[generation], np.arange(loci)
        ]
        assert np.array_equal(
            population.heterozygosity[generation], (alleles[:, 0] != alleles[:, 1]).mean(axis=0)
        )
    assert np.array_equal(population.founder_alleles, alleles)


@pytest.mark.parametrize(
    ("size", "loci", "generations"),
    [(3000, 2, 700), (3000, 70, 200), (33_000, 2, 800), (66_000, 3, 60)],
)
def test_founder_alleles_are_correct_after_renumbering(size, loci, generations):
    """These runs are long enough for the engine to renumber alleles into 16 and into 8 bits."""
    population = popsim.simulate(population_size=size, loci=loci, generations=generations, seed=1)
    locus, alleles = loci - 1, np.arange(2 * size)
    for generation in reversed(range(generations)):
        homologs = population.transmission[generation, :, :, locus // 8] >> locus % 8 & 1
        alleles = alleles.take(2 * population.parents[generation].astype(np.intp) + homologs)
        assert population.heterozygosity[generation, locus] == np.mean(
            alleles[:, 0] != alleles[:, 1]
        )
    assert np.array_equal(population.founder_alleles[..., locus], alleles)


@pytest.mark.parametrize("loci", [2, 70])
@pytest.mark.parametrize("history", [{"population_size": 5}, {"demography": EVERYTHING}])
def test_a_record_is_correct_after_its_alleles_are_fixed(history, loci, set_block_bytes):
    """The engine skips the blocks that follow fixation, so a record of one block is the control."""
    model = {**history, "loci": loci, "generations": 600, "seed": 1}
    baseline = popsim.simulate(**model)
    assert np.nanmax(baseline.heterozygosity[:100]) == 0
    set_block_bytes(2000)
    in_blocks = popsim.simulate(**model)
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(in_blocks, name), getattr(baseline, name))


@pytest.mark.parametrize("loci", [2, 20, pytest.param(200, marks=pytest.mark.long)])
def test_results_depend_on_neither_threads_nor_blocks_nor_storage(loci, set_block_bytes, tmp_path):
    model = {"population_size": 30, "selfing": 0.3, "recombination": 0.1, "loci": loci, "seed": 3}
    expected = popsim.simulate(**model, threads=1)
    for threads, block_bytes, compress in ((1, 1, False), (2, 5000, True), (5, 20_000, False)):
        set_block_bytes(block_bytes)
        for output in (None, tmp_path / f"{threads}.h5"):
            actual = popsim.simulate(**model, threads=threads, output=output, compress=compress)
            for name in ARRAYS:
                assert np.array_equal(getattr(actual, name), getattr(expected, name))
    on_demand = popsim.on_demand(**model)
    for name in reversed(ARRAYS):
        assert np.array_equal(getattr(on_demand, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("size", "selfing", "loci"), [(2, 0, 2), (2, 1, 1), (20, 0.3, 2), (200, 0.9, 70)]
)
def test_default_depth_is_the_first_at_which_all_lineages_have_coalesced(size, selfing, loci):
    model = {
        "population_size": size,
        "selfing": selfing,
        "recombination": 0.1,
        "loci": loci,
        "seed": 4,
    }
    baseline = popsim.simulate(**model)
    shallower = popsim.simulate(**model, generations=baseline.generations - 1)
    assert (baseline.founder_alleles == baseline.founder_alleles[0, 0]).all()
    assert (shallower.founder_alleles != shallower.founder_alleles[0, 0]).any()
    assert np.array_equal(shallower.parents, baseline.parents[:-1])
    assert np.array_equal(shallower.transmission, baseline.transmission[:-1])


def test_copies_share_a_founder_allele_exactly_when_they_coalesce_in_the_record():
    population = popsim.simulate(
        population_size=15, selfing=0.3, recombination=0.1, loci=9, generations=20, seed=6
    )
    x, y = np.triu_indices(30, 1)
    times = analysis.trace(
        population, chromosomes=np.c_[x, y, x, y], locus_i=1, locus_j=8, complete=True
    )
    alleles = population.founder_alleles.reshape(30, 9)
    for locus, t in ((1, times.t_i), (8, times.t_j)):
        assert np.array_equal(alleles[x, locus] == alleles[y, locus], t <= 20)
        assert 0 < np.count_nonzero(t <= 20) < len(t)


@pytest.mark.long
def test_mean_heterozygosity_follows_the_single_locus_chain():
    model = {"population_size": 10, "selfing": 0.4}
    runs = np.array(
        [
            popsim.simulate(
                **model, generations=30, seed=7, replicate=replicate, threads=1
            ).heterozygosity[:30, 0]
            for replicate in range(1500)
        ]
    )
    error = runs.std(axis=0, ddof=1) / len(runs) ** 0.5

    def compute_max_z(selfing):
        exact = theory.survival(np.arange(30, 0, -1), population_size=10, selfing=selfing)
        return abs((runs.mean(axis=0) - exact) / error).max()

    # 30 tests at 4.2 standard errors: false alarms below 1 in 1,000.
    assert compute_max_z(0.4) < 4.2 < compute_max_z(0.46)


def test_whole_births_have_the_probabilities_of_the_two_rules():
    size, s, rates = 3, 0.3, np.array([0.2, 0.35])
    population = popsim.simulate(
        population_size=size, selfing=s, recombination=rates, generations=500_000, seed=8
    )
    outcome = np.concatenate(
        [population.parents, population.transmission[..., 0]], axis=-1
    ).reshape(-1, 4)
    observed = np.bincount(np.ravel_multi_index(outcome.T, (size, size, 8, 8)))
    mating = np.where(np.eye(size), s / size, (1 - s) / (size * (size - 1)))
    switched = np.diff(np.arange(8)[:, None] >> np.arange(3) & 1) != 0
    gamete = np.where(switched, rates, 1 - rates).prod(axis=1) / 2
    expected = np.einsum("ab,c,d->abcd", mating, gamete, gamete).ravel() * len(outcome)
    assert stats.chisquare(observed, expected).pvalue > 1e-3


def test_each_interval_has_its_own_rate():
    rates = np.random.default_rng(0).uniform(0.01, 0.99, 139)
    population = popsim.simulate(population_size=100, recombination=rates, generations=200, seed=9)
    switches = np.diff(unpack_homologs(population)[..., :140].reshape(-1, 140)) != 0
    z = (switches - rates) / np.sqrt(rates * (1 - rates))
    # Each interval, and the dependence of neighbours. False alarms: 2 in 1,000.
    for scores in (z, z[:, 1:] * z[:, :-1]):
        assert stats.chi2.sf((scores.sum(axis=0) ** 2).sum() / len(z), scores.shape[1]) > 1e-3
