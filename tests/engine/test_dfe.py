"""Mutations from a DFE, compared with the plain-Python reference and with their distributions."""

import collections
import itertools
import math

import numpy as np
import pytest
import tskit
from scipy import stats

import popsim
from popsim import analysis
from popsim.engine.selection import chunks, haplotype_meiosis, haplotype_store, haplotypes
from popsim.engine.selection.haplotypes import build_segment_layout
from popsim.engine.selection.sampled_mutations import collect_sampled_mutations
from popsim.io.storage import checkpoints
from popsim.sources.population import get_selected_history
from tests import background_selection, reference_genealogy
from tests.dfe_models import CASES, DELETERIOUS, MIXTURE, WHOLE_GENOME, get_dfe_reference
from tests.exporting.test_genotypes import read_vcf
from tests.genealogies.test_selected_genealogies import get_node_individual
from tests.reference_mutations import ReferenceDfe, ReferenceMutationType, sum_mutation_loads
from tests.reference_selection import ExtinctionError
from tests.selected_models import GENOME, SEED, SelectionCase


def configure_storage(storage, monkeypatch):
    """Unless `storage` is "cached", use short chunks and keep only one of them in memory."""
    if storage != "cached":
        monkeypatch.setattr(chunks, "CHUNK_BYTES", 0)
        monkeypatch.setattr(chunks, "MIN_CHUNK_LENGTH", 7)
        monkeypatch.setattr(chunks, "CACHE_BYTES", 0)
    if storage == "replayed":
        monkeypatch.setattr(checkpoints.CheckpointStore, "has", lambda *_: False)


def list_expected_mutations(reference, sample):
    """Return sorted (position, origin, a, h, carriers), omitting the oldest generation's fixed."""
    oldest = itertools.chain(*reference.get_mutations(max(generation for generation, _ in sample)))
    fixed = set.intersection(*map(set, oldest))
    carriers = collections.defaultdict(list)
    for node, haplotype in enumerate(
        chromosome
        for generation, individual in sample
        for chromosome in reference.get_mutations(generation)[individual]
    ):
        for mutation in set(haplotype) - fixed:
            carriers[mutation].append(node)
    return sorted(
        (position, origin + reference.generation_shift, a, h, nodes)
        for (position, origin, a, h, _), nodes in carriers.items()
    )


def list_actual_mutations(population, sample):
    *columns, carriers = collect_sampled_mutations(
        get_selected_history(population), *np.transpose(sample)
    )
    return sorted(zip(*columns, map(np.ndarray.tolist, carriers), strict=True))


def assert_births_match(population, reference):
    births = [
        birth
        for generation in range(population.generations)
        for birth in reference.get_births(generation)
    ]
    assert population.parents.tolist() == [parents for parents, _ in births]
    assert get_selected_history(population).attempt_count == reference.attempt_count


def assert_mutations_match(trees, reference, sample):
    """Each mutation must lie above exactly its carriers, at the time of its origin."""
    expected = list_expected_mutations(reference, sample)
    carriers = collections.defaultdict(list)
    named_sites = {
        (site.position, reference.origins[site_index])
        for site_index, site in enumerate(reference.sites)
    }
    for site_index, site in enumerate(reference.sites):
        if any(
            alleles := [
                chromosome[site_index]
                for generation, individual in sample
                for chromosome in reference.get_alleles(generation)[individual]
            ]
        ):
            expected.append(
                (site.position, reference.origins[site_index], np.flatnonzero(alleles).tolist())
            )
    for tree in trees.trees():
        for mutation in tree.mutations():
            key = trees.sites_position[mutation.site], mutation.time
            if key not in named_sites:
                key += mutation.metadata["selection"], mutation.metadata["dominance"]
            carriers[key, mutation.derived_state] += tree.samples(mutation.node)
    actual = [(*key, sorted(nodes)) for (key, _), nodes in carriers.items()]
    assert sorted(actual, key=_get_sort_key) == sorted(expected, key=_get_sort_key)


def _get_sort_key(mutation):
    return mutation[:-1], mutation[-1]


SLOW_CASE_SUFFIXES = ("demes", "families", "monogamy", "named sites", "two sexes")
STORAGE_CASES = [
    *((name, "cached") for name in CASES),
    *itertools.product(
        ["named sites", "an older allele", "condition", "since"], ["checkpointed", "replayed"]
    ),
]


@pytest.mark.parametrize(
    ("name", "storage"),
    [
        pytest.param(
            name, storage, marks=pytest.mark.long if name.endswith(SLOW_CASE_SUFFIXES) else ()
        )
        for name, storage in STORAGE_CASES
    ],
)
def test_births_trees_and_mutations_are_those_of_the_reference(name, storage, monkeypatch):
    configure_storage(storage, monkeypatch)
    reference = get_dfe_reference(name)
    oldest_generation = reference.oldest_generation
    population = popsim.on_demand(
        **CASES[name].options, generations=oldest_generation + 2, seed=SEED
    )
    assert_births_match(population, reference)
    assert get_selected_history(population).is_replayed == (storage != "cached")
    tables, nodes = reference.build_full_tables(oldest_generation + 2)
    for generations in (
        [0],
        [0, 1, oldest_generation // 4, oldest_generation // 2],
        [2, oldest_generation - 1, oldest_generation, oldest_generation + 1],
    ):
        sample = [
            (generation, individual)
            for generation in sorted({*generations})
            for individual in range(3)
        ]
        ids = [f"g{generation}i{individual}" for generation, individual in sample]
        trees = popsim.genealogy(population, individuals=ids, ancestors=True)
        owners, edges = reference_genealogy.simplify_tables(tables, nodes, sample)
        assert [get_node_individual(trees, node) for node in range(trees.num_nodes)] == owners
        assert (
            sorted((edge.parent, edge.child, edge.left, edge.right) for edge in trees.edges())
            == edges
        )
        assert_mutations_match(trees, reference, sample)


def test_the_cases_cover_their_code_paths(monkeypatch):
    assert all(get_dfe_reference(name).event_counts["retries"] for name in CASES)
    assert get_dfe_reference("condition").attempt_count > 1
    assert (
        min(len(haplotype) for haplotype in get_dfe_reference("many fix").get_mutations(0)[0]) > 30
    )
    haplotypes = [
        haplotype
        for generation in range(25)
        for haplotype in itertools.chain(
            *get_dfe_reference("three bases").get_mutations(generation)
        )
    ]
    assert any(
        len({mutation[:4] for mutation in haplotype}) < len(haplotype) for haplotype in haplotypes
    )
    calls = []
    double_capacity = haplotype_store.HaplotypeStore.double_capacity
    monkeypatch.setattr(
        haplotype_store.HaplotypeStore,
        "double_capacity",
        lambda store: calls.append(double_capacity(store)),
    )
    assert get_selected_history(
        popsim.on_demand(**CASES["crowded"].options, seed=SEED)
    ).attempt_count
    assert calls


@pytest.mark.parametrize(
    ("name", "start", "segment_count"),
    [
        ("regions", 14, 200),
        ("map", 14, 7),
        pytest.param("demes", 23, 12, marks=pytest.mark.long),
        ("crowded", 2, 50),
    ],
)
def test_results_do_not_depend_on_segments_or_batches(name, start, segment_count, monkeypatch):
    """Far larger populations have these. The layout is cached, so the models must be unique."""
    monkeypatch.setattr(haplotypes, "MIN_SEGMENT_COUNT", segment_count)
    monkeypatch.setattr(haplotype_meiosis, "MAX_BATCH_CROSSOVERS", 200)
    case = CASES[name]._replace(start=start)
    sample = [(0, individual) for individual in range(8)]
    population = popsim.on_demand(**case.options, generations=start, seed=1)
    reference = case.build_reference(1)
    assert len(build_segment_layout(population.model).ranks) == segment_count
    assert_births_match(population, reference)
    assert list_actual_mutations(population, sample) == list_expected_mutations(reference, sample)


def test_two_ancient_samples_differ_by_what_fixed_between_them():
    reference = get_dfe_reference("many fix")
    population = popsim.on_demand(**CASES["many fix"].options, seed=SEED)
    for young, old in (0, 31), (5, 100), (40, 77), (101, 200), (150, 250):
        sample = [(young, 0), (old, 1)]
        assert list_actual_mutations(population, sample) == list_expected_mutations(
            reference, sample
        )


@pytest.mark.parametrize("storage", ["cached", "checkpointed"])
def test_equal_recurrent_mutations_keep_their_identity_between_generations(storage, monkeypatch):
    configure_storage(storage, monkeypatch)
    reference = get_dfe_reference("three bases")
    population = popsim.on_demand(**CASES["three bases"].options, seed=SEED)
    for generations in ([0], [0, 1, 2], [0, 9, 20], [3, 24]):
        sample = list(itertools.product(generations, range(6)))
        expected = list_expected_mutations(reference, sample)
        assert len({mutation[:4] for mutation in expected}) < len(expected)
        assert list_actual_mutations(population, sample) == expected


def test_vcf_trees_and_load_statistics_agree_on_recurrent_mutations(tmp_path):
    model = {"population_size": 1000, "sequence_length": 1, "recombination_rate": 0, "seed": 1}
    model |= {"dfe": "fixed:-1", "dominance": 0, "dfe_rate": 1e-3, "selection_from": 300}
    for name in ("all.vcf", "all.trees"):
        popsim.export(**model, generations=300, mutation_rate=0, output=tmp_path / name)
    assert analysis.genetic_load(**model).segregating[0] == 23
    assert read_vcf(str(tmp_path / "all.vcf")).ID.nunique() == 23
    assert tskit.load(tmp_path / "all.trees").num_mutations == 23


@pytest.mark.parametrize(
    "name", ["selfers", pytest.param("demes", marks=pytest.mark.long), "many fix"]
)
def test_load_statistics_match_the_reference(name):
    reference = get_dfe_reference(name)
    history = get_selected_history(popsim.on_demand(**CASES[name].options, seed=SEED))
    for generation, row in zip(*history.collect_load_statistics(), strict=True):
        all_individuals = reference.get_mutations(generation)
        sizes = reference.demography.get_sizes(generation)
        copies = collections.Counter(
            mutation for pair in all_individuals for haplotype in pair for mutation in haplotype
        )
        fixed = [
            mutation for mutation, count in copies.items() if count == 2 * len(all_individuals)
        ]
        loads = np.array([sum_mutation_loads(*pair) for pair in all_individuals])
        fitnesses = np.exp((sum_mutation_loads(fixed, fixed) - loads) / 2**32)
        mean_carried = copies.total() / (2 * len(all_individuals)) - len(fixed)
        for deme_fitnesses, actual in zip(np.split(fitnesses, np.cumsum(sizes)), row, strict=False):
            expected = (
                [deme_fitnesses.mean(), mean_carried, len(copies) - len(fixed), len(fixed)]
                if len(deme_fitnesses)
                else math.nan
            )
            np.testing.assert_allclose(actual[[0, 2, 3, 4]], expected, atol=1e-12)
    assert generation == 0


@pytest.mark.parametrize(
    ("history", "dominance", "rate", "replicates"),
    # In the second, a lethal allele can fix: its heterozygotes are the fittest.
    [((4, 0), 1.0, 1e-4, 12), ((2, 1), -50.0, 2e-5, 40)],
)
def test_a_population_dies_out_exactly_when_the_reference_does(
    history, dominance, rate, replicates
):
    lethal = ReferenceDfe(
        [ReferenceMutationType("fixed:-1", dominance=(dominance,))], rate, WHOLE_GENOME
    )
    case = SelectionCase(history, [], start=12, dfe=lethal)
    model = popsim.Model(**case.options)
    outcomes = set()
    for replicate in range(replicates):
        population = popsim.on_demand(model, generations=12, seed=SEED, replicate=replicate)
        try:
            reference = case.build_reference(SEED, replicate)
        except ExtinctionError:
            outcomes.add("died")
            with pytest.raises(popsim.PopsimError, match=r"died out: a child in generation \d+ "):
                _ = population.parents
        else:
            outcomes.add("lived")
            assert_births_match(population, reference)
    assert outcomes == {"died", "lived"}


@pytest.mark.long
@pytest.mark.parametrize(
    "change", [{"dfe": "fixed:0"}, {"dfe": "normal:0,0"}, {"dfe": "gamma:0,2"}, {"dfe_rate": 0}]
)
def test_coefficients_of_zero_give_the_neutral_births(change):
    case = CASES["demes"]
    call = {"generations": 26, "seed": 8}
    neutral = popsim.simulate(**case.neutral_options, **call)
    zero = popsim.simulate(**case.options | change, **call)
    for array in ("parents", "transmission", "founder_alleles"):
        np.testing.assert_array_equal(getattr(zero, array), getattr(neutral, array))
    assert not np.array_equal(popsim.simulate(**case.options, **call).parents, neutral.parents)


@pytest.mark.parametrize(
    "options",
    [
        SelectionCase((3001, 0.3), [], start=6, dfe=MIXTURE).options,
        pytest.param(
            SelectionCase((3001, 0), [], "monogamy, families", start=6, dfe=DELETERIOUS).options,
            marks=pytest.mark.long,
        ),
        CASES["crowded"].options | {"population_size": 3001, "dfe_rate": 2e-3},
        CASES["an older allele"].options | {"population_size": 3001},
        CASES["three bases"].options | {"population_size": 3001, "selection_from": 6},
    ],
)
def test_results_do_not_depend_on_threads(options):
    """A generation of this size is divided among three threads."""
    one_thread, three_threads = (
        popsim.simulate(**options, generations=9, seed=1, threads=thread_count)
        for thread_count in (1, 3)
    )
    np.testing.assert_array_equal(one_thread.parents, three_threads.parents)
    np.testing.assert_array_equal(
        *(
            get_selected_history(population).collect_load_statistics()[1]
            for population in (one_thread, three_threads)
        )
    )
    sample = [
        (generation, individual) for generation in (0, 1) for individual in range(0, 3001, 300)
    ]
    serial, threaded = (
        collect_sampled_mutations(get_selected_history(population), *np.transpose(sample))
        for population in (one_thread, three_threads)
    )
    np.testing.assert_equal(tuple(serial), tuple(threaded))


def sample_new_mutations(size, **options):
    """Return the mutations of a population after one generation of mutation."""
    population = popsim.on_demand(
        population_size=size, **GENOME, **options, selection_from=1, seed=1
    )
    return collect_sampled_mutations(
        get_selected_history(population), np.zeros(size, int), np.arange(size)
    )


@pytest.mark.parametrize(
    ("effects", "sign", "distribution"),
    [
        ("exponential:-0.03", -1, stats.expon(scale=0.03)),
        ("gamma:-0.013,0.186", -1, stats.gamma(0.186, scale=0.013 / 0.186)),
        ("gamma:0.02,1", 1, stats.gamma(1, scale=0.02)),
        ("gamma:-0.1,7", -1, stats.gamma(7, scale=0.1 / 7)),
        ("normal:-0.01,0.05", 1, stats.norm(-0.01, 0.05)),
        ("uniform:-0.2,0.1", 1, stats.uniform(-0.2, 0.3)),
        ("weibull:-0.02,0.6", -1, stats.weibull_min(0.6, scale=0.02)),
        ("lognormal:-5,1.5", 1, stats.lognorm(1.5, scale=math.exp(-5))),
        ("negative-lognormal:-4,0.5", -1, stats.lognorm(0.5, scale=math.exp(-4))),
    ],
)
def test_coefficients_have_scipys_distributions(effects, sign, distribution):
    """Each case has 10,000 mutations and a false-alarm rate of 0.0001."""
    actual = sign * sample_new_mutations(500, dfe=effects, dfe_rate=10 / 1300).coefficients
    assert (
        stats.kstest(actual, distribution.cdf).pvalue
        > 1e-4
        > stats.kstest(1.5 * actual, distribution.cdf).pvalue
    )


def test_counts_positions_and_mutation_types_have_their_distributions():
    """The false-alarm rate is 0.0003."""
    fractions = {"uniform:-0.2,-0.1": 0.15, "fixed:0": 0.25, "uniform:0.1,0.2": 0.6}
    mutation_types = [
        {"effects": effects, "share": fraction} for effects, fraction in fractions.items()
    ]
    mutations = sample_new_mutations(
        4000, dfe=mutation_types, dfe_rate=0.1, dfe_regions=["a:990-1000", "b:5-15"]
    )
    counts = np.bincount(np.concatenate(mutations.carriers), minlength=8000).clip(max=6)
    probabilities = np.diff([0, *stats.poisson(1.5).cdf(range(6)), 1])
    assert stats.chisquare(np.bincount(counts), 8000 * probabilities).pvalue > 1e-4
    positions, position_counts = np.unique(mutations.positions, return_counts=True)
    assert positions.tolist() == [*range(990, 1000), *range(1005, 1015)]
    assert stats.chisquare(position_counts).pvalue > 1e-4
    assert (
        stats.binomtest((mutations.coefficients < 0).sum(), len(mutations.positions), 0.2).pvalue
        > 1e-4
    )


def test_the_load_and_inbreeding_depression_are_those_of_mutation_selection_balance():
    """The false-alarm rate is 0.002. The prediction for half the selfing rate is rejected."""
    actual = background_selection.simulate_balance(0.02, -0.3, 0.25, 0.5, 1000, 2000)
    for selfing, should_match in (0.5, True), (0.25, False):
        expected = background_selection.predict_balance(0.02, -0.3, 0.25, selfing)
        assert (abs(actual[:, 0] - expected) < 5 * actual[:, 1]).all() == should_match


@pytest.mark.long
def test_the_vcf_has_a_record_for_each_mutation(tmp_path):
    name = "named sites"
    sample = [(0, 0), (0, 3), (4, 1), (9, 2)]
    case = CASES[name]
    reference = get_dfe_reference(name)
    path = str(tmp_path / "s.vcf")
    ids = [f"g{generation}i{individual}" for generation, individual in sample]
    popsim.export(**case.options, seed=SEED, individuals=ids, mutation_rate=1e-3, output=path)
    table, actual = read_vcf(path), []
    assert table.ID.is_unique
    assert (table.INFO == ".").any()
    # The named sites have a coefficient for each deme.
    for _, row in table[(table.INFO != ".") & ~table.INFO.str.contains(",")].iterrows():
        a, h, origin = (float(field.split("=")[1]) for field in row.INFO.split(";"))
        calls = np.array("|".join(row[ids]).split("|"), int)
        position = int(row.POS) - 1 + 1000 * (row["#CHROM"] == "b")
        actual.append((position, origin, a, h, np.flatnonzero(calls).tolist()))
    assert sorted(actual) == list_expected_mutations(reference, sample) != []
