"""stdpopsim's DFEs and annotations, and popsim as its engine. Nothing here downloads."""

import copy
import functools
import json
import math

import attr
import msprime
import numpy as np
import pytest
import stdpopsim
from scipy import stats

import popsim.stdpopsim_engine  # noqa: F401
from popsim import Model, PopsimError

ENGINE, SMALL = stdpopsim.get_engine("popsim"), stdpopsim.PiecewiseConstantSize(20)
GENOME = {"population_size": 10, "sequence_length": 1000, "recombination_rate": 0, "dfe_rate": 1e-5}


def build_dfe(*distributions, proportions=(1,), name="mine"):
    types = [
        stdpopsim.MutationType(
            distribution_type=distribution_type, distribution_args=list(parameters)
        )
        for distribution_type, *parameters in distributions
    ]
    description = {"id": name, "description": "", "long_description": ""}
    return stdpopsim.DFE(**description, mutation_types=types, proportions=list(proportions))


def build_contig(length=10_000, **options):
    rates = {"mutation_rate": 1e-5, "recombination_rate": 1e-5}
    return stdpopsim.Contig.basic_contig(length=length, **rates | options)


@pytest.mark.parametrize(
    ("distribution", "effects"),
    [
        (("f", -0.1), "fixed:-0.1"),
        (("e", -0.1), "exponential:-0.1"),
        (("g", -0.1, 0.3), "gamma:-0.1,0.3"),
        (("n", -0.1, 0.3), "normal:-0.1,0.3"),
        (("w", 0.1, 0.3), "weibull:0.1,0.3"),
        (("u", -0.1, 1e-5), "uniform:-0.1,1e-05"),
        (("lp", -5.0, 0.3), "lognormal:-5.0,0.3"),
        (("ln", -5.0, 0.3), "negative-lognormal:-5.0,0.3"),
    ],
)
def test_every_stdpopsim_distribution_is_converted(distribution, effects):
    assert Model(**GENOME, dfe=build_dfe(distribution)) == Model(**GENOME, dfe=effects)


def test_every_catalog_dfe_is_converted():
    for catalog_dfe in stdpopsim.all_dfes():
        pairs = zip(catalog_dfe.proportions, catalog_dfe.mutation_types, strict=True)
        selected = sum(
            proportion for proportion, mutation_type in pairs if not mutation_type.is_neutral
        )
        parsed_dfe = Model(**GENOME, dfe=catalog_dfe).natural_selection.dfe
        assert parsed_dfe.mutations_per_gamete == pytest.approx(0.01 * selected)
    vaquita = stdpopsim.get_species("PhoSin").get_dfe("Gamma_R22")
    (mutation_type,) = Model(**GENOME, dfe=vaquita).natural_selection.dfe.selected_types
    assert (mutation_type.breaks, mutation_type.dominance) == (
        (-0.1, -0.01, -0.001),
        (0, 0.01, 0.1, 0.4),
    )


def test_known_errors_in_the_catalogs_dfes_are_corrected(caplog):
    def get_selected_types(catalog_dfe):
        return Model(**GENOME, dfe=catalog_dfe).natural_selection.dfe.selected_types

    human, plant = map(stdpopsim.get_species, ("HomSap", "AraTha"))
    mutation_types = get_selected_types(human.get_dfe("PosNeg_R24"))
    assert [(mutation_type.sign, mutation_type.fraction) for mutation_type in mutation_types] == [
        (-1, 0.6),
        (1, pytest.approx(5e-5)),
    ]
    assert "proportions swapped" in caplog.text
    (mutation_type,) = get_selected_types(plant.get_dfe("GammaAdditive_H18"))
    assert mutation_type.parameters == pytest.approx((-2.16e-4, 0.27))
    mutation_type, _ = get_selected_types(human.get_dfe("Mixed_K23"))
    assert (mutation_type.breaks, mutation_type.dominance) == (
        (-0.1, -0.01, -0.001),
        (0, 0.05, 0.2, 0.45),
    )
    effects = ("f", 0), ("g", -0.03, 0.16), ("e", 0.01)
    for name, proportions in (("PosNeg_R24", (0.39995, 0.6, 5e-5)), ("copy", (0.39995, 5e-5, 0.6))):
        mutation_types = get_selected_types(build_dfe(*effects, proportions=proportions, name=name))
        assert tuple(mutation_type.fraction for mutation_type in mutation_types) == proportions[1:]


def test_breaks_of_the_wrong_sign_log_a_warning(caplog):
    Model(**GENOME, dfe={"effects": "gamma:-0.01,0.2", "dominance": [0.4, 0], "breaks": [0.01]})
    assert "has the dominance 0.4, as its breaks have the other sign" in caplog.text


def test_annotation_gives_regions(tmp_path, monkeypatch, request):
    request.addfinalizer(functools.partial(stdpopsim.set_cache_dir, stdpopsim.get_cache_dir()))
    stdpopsim.set_cache_dir(tmp_path)
    annotation = attr.evolve(stdpopsim.get_species("AraTha").annotations[0])
    annotation.cache_path.mkdir(parents=True)
    monkeypatch.setattr(annotation, "is_cached", lambda: True)
    for name, text in (("1", "5 10\n20 30\n"), ("2", "7 9\n")):
        (annotation.cache_path / annotation.file_pattern.format(id=name)).write_text(text)
    genome = GENOME | {"sequence_length": "Chr1=99,Chr2=99"}
    parsed_dfe = Model(**genome, dfe="fixed:-0.1", dfe_regions=annotation).natural_selection.dfe
    assert parsed_dfe.regions == ((0, 5, 10), (0, 20, 30), (1, 7, 9))


def test_samples_and_populations_are_in_the_order_of_the_msprime_engine():
    graph = msprime.Demography()
    graph.add_population(name="old", initial_size=20, default_sampling_time=7)
    graph.add_population(name="new", initial_size=30)
    graph.add_population(name="root", initial_size=20)
    graph.add_population_split(30, derived=["old", "new"], ancestral="root")
    demographic_model = stdpopsim.DemographicModel(
        id="split", description="", long_description="", generation_time=1, model=graph
    )
    arguments = demographic_model, build_contig(), {"new": 3, "old": 2, "root": 0}
    actual, expected = (
        stdpopsim.get_engine(engine_id).simulate(*arguments, seed=1)
        for engine_id in ("popsim", "msprime")
    )

    def describe_samples(trees):
        individuals = [(*row.nodes, row.time, row.population) for row in trees.individuals()]
        return individuals, [row.metadata["name"] for row in trees.populations()]

    assert describe_samples(actual) == describe_samples(expected)
    assert [row.metadata["id"].startswith("g7") for row in actual.individuals()] == [1, 1, 0, 0, 0]
    assert actual.equals(ENGINE.simulate(*arguments, seed=1), ignore_provenance=True)
    assert ENGINE.simulate(*arguments, dry_run=True) is None


def test_neutral_and_selected_mutations_add_up():
    """Each count is Poisson, given the trees. False alarms: 4 in 10⁶."""
    rate, half, mutation_start = 2e-6, 500_000, 20
    contig = build_contig(2 * half, mutation_rate=rate, recombination_rate=1e-7)
    mixture = build_dfe(("f", 0), ("f", -1e-9), proportions=(0.25, 0.75))
    for interval in ([0, 1000], [1000, half]):
        contig.add_dfe(np.array([interval]), mixture)
    demographic_model = stdpopsim.PiecewiseConstantSize(50)
    trees = ENGINE.simulate(
        demographic_model, contig, {"pop_0": 20}, seed=1, selection_from=mutation_start
    )
    is_selected = np.array([bool(mutation.metadata) for mutation in trees.mutations()])
    is_inside = trees.sites_position[trees.mutations_site] < half
    is_recent = trees.mutations_time < mutation_start
    assert is_inside[is_selected].all() and is_recent[is_selected].all()

    def compute_expected_count(left, min_time, max_time):
        ends = np.clip([trees.edges_left, trees.edges_right], left, left + half)
        times = np.clip(
            trees.nodes_time[[trees.edges_child, trees.edges_parent]], min_time, max_time
        )
        return rate * (np.diff(ends, axis=0) * np.diff(times, axis=0)).sum()

    for mask, mean in (
        (is_selected, 0.75 * compute_expected_count(0, 0, mutation_start)),
        (~is_selected & is_inside & is_recent, 0.25 * compute_expected_count(0, 0, mutation_start)),
        (is_inside & ~is_recent, compute_expected_count(0, mutation_start, np.inf)),
        (~is_inside, compute_expected_count(half, 0, np.inf)),
    ):
        low, high = stats.poisson.interval(1 - 1e-6, mean)
        assert 0 < low <= mask.sum() <= high


def test_part_of_a_chromosome_keeps_its_coordinates_and_its_mask():
    partial_contig = stdpopsim.get_species("HomSap").get_contig(
        "chr22", left=5000, right=9000, mutation_rate=1e-4, exclusion_mask=[(6000, 7000)]
    )
    partial_contig.add_dfe(np.array([[0, 5500]]), build_dfe(("f", -0.01)))
    trees = ENGINE.simulate(SMALL, partial_contig, {"pop_0": 10}, seed=1)
    assert trees.sequence_length == partial_contig.length
    assert set(trees.sites_position // 1000) == {5, 7, 8}
    assert (trees.edges_left.min(), trees.edges_right.max()) == (5000, 9000)


def test_selfing_and_a_sweep_are_options(caplog):
    sweep = {"selection": 1, "selected_site": 50, "origin": 30, "final_frequency": 1}
    trees = ENGINE.simulate(
        SMALL, build_contig(), {"pop_0": 5}, seed=1, slim_scaling_factor=10, **sweep
    )
    variant = next(trees.variants(left=50))
    assert variant.site.position == 50 and variant.genotypes.all()
    assert "Not used: slim_scaling_factor" in caplog.text
    trees = ENGINE.simulate(SMALL, build_contig(), {"pop_0": 5}, seed=1, selfing=1)
    # A plant's two copies coalesce after 2 generations on average, and not after 2N = 40.
    assert (
        trees.diversity(
            [individual.nodes for individual in trees.individuals()], mode="branch"
        ).max()
        < 30
    )
    assert "twice" not in caplog.text


def get_recorded_parameters(trees):
    return json.loads(trees.provenance(0).record)["parameters"]


def get_breakpoints(positions, rates, engine=ENGINE):
    rate_map = msprime.RateMap(position=positions, rate=rates)
    mapped = stdpopsim.Contig(recombination_map=rate_map, mutation_rate=0)
    return list(engine.simulate(SMALL, mapped, {"pop_0": 10}, seed=1).breakpoints())


@pytest.mark.parametrize("base", [1, 50, 99])
@pytest.mark.parametrize("rate", [0.3, 0.5])
def test_a_hotspot_breaks_trees_at_the_same_base_as_in_msprime(base, rate):
    positions = sorted({0, base, base + 1, 100})
    rates = [rate if position == base else 0 for position in positions[:-1]]
    expected = get_breakpoints(positions, rates, stdpopsim.get_engine("msprime"))
    assert get_breakpoints(positions, rates) == expected == [0, base, 100]


@pytest.mark.parametrize(("rate", "expected"), [(0.3, 0.3), (0.5, 0.5), (math.log(2), 0.5)])
def test_the_rate_of_one_base_is_its_recombination_probability(rate, expected):
    rate_map = msprime.RateMap(position=[0, 50, 51, 100], rate=[0, rate, 0])
    joined = stdpopsim.Contig(recombination_map=rate_map, mutation_rate=0)
    options = get_recorded_parameters(ENGINE.simulate(SMALL, joined, {"pop_0": 1}, seed=1))
    first, *others = options["genetic_map"]
    positions = [(first, 49), (others[0], 0) if others else (first, 50)]
    model = Model(population_size=5, genetic_map=options["genetic_map"], positions=positions)
    assert model.recombination == pytest.approx([expected], abs=1e-12)


def test_joined_chromosomes_keep_the_contigs_coordinates():
    rate_map = msprime.RateMap(position=[0, 500, 501, 1000], rate=[1e-5, 0.5, 1e-5])
    joined = stdpopsim.Contig(recombination_map=rate_map, mutation_rate=2e-4)
    joined.add_dfe(np.array([[400, 600]]), build_dfe(("f", -1e-3)))
    sweep = {"selection": 1, "selected_site": 700, "origin": 30, "final_frequency": 1}
    trees = ENGINE.simulate(SMALL, joined, {"pop_0": 10}, seed=1, **sweep)
    selected = [site.position for site in trees.sites() if site.mutations[0].metadata]
    assert selected[-1] == 700 and {position // 100 for position in selected[:-1]} == {4, 5}


@pytest.mark.parametrize("sampling_time", [0, 100])
def test_substitutions_lie_above_the_root(sampling_time):
    """Nearly neutral mutations lie on a lineage at their rate. False alarms: 1 in 10⁶."""
    selected = build_contig(100_000, mutation_rate=2e-6, recombination_rate=1e-7)
    selected.add_dfe(np.array([[0, 100_000]]), build_dfe(("f", -1e-9)))
    samples = [msprime.SampleSet(2, "pop_0", time) for time in {0, sampling_time}]
    trees = ENGINE.simulate(SMALL, selected, samples, seed=1, selection_from=1000)
    lineage_count = sum(
        len([m for m in site.mutations if m.metadata and tree.is_descendant(0, m.node)])
        for tree in trees.trees()
        for site in tree.sites()
    )
    low, high = stats.poisson.interval(1 - 1e-6, 0.2 * 1000)
    assert low <= lineage_count <= high


@pytest.mark.parametrize("zero_effects", [("e", 0), ("n", 0, 0), ("u", 0, 0)])
@pytest.mark.parametrize("neutral_fraction", [0.5, 1])
def test_effects_that_are_all_zero_give_neutral_mutations(zero_effects, neutral_fraction):
    def simulate(effects):
        mixed, proportions = build_contig(), (neutral_fraction, 1 - neutral_fraction)
        mixed.add_dfe(
            np.array([[0, 10_000]]), build_dfe(effects, ("f", -0.01), proportions=proportions)
        )
        return ENGINE.simulate(SMALL, mixed, {"pop_0": 5}, seed=1)

    trees = simulate(zero_effects)
    assert any(not mutation.metadata for mutation in trees.mutations())
    assert trees.equals(simulate(("f", 0)), ignore_provenance=True)


def test_populations_have_the_metadata_of_the_msprime_engine():
    demographic_model = copy.deepcopy(SMALL)
    demographic_model.model.populations[0].extra_metadata = {"id": "pop_0", "sampling_time": 0}
    arguments = demographic_model, build_contig(), {"pop_0": 1}
    expected = stdpopsim.get_engine("msprime").simulate(*arguments).population(0).metadata
    assert ENGINE.simulate(*arguments).population(0).metadata == expected
    assert ENGINE.simulate(SMALL, *arguments[1:]).population(0).metadata["id"] == "pop_0"


def get_sizes(demographic_model, simulated_contig, **options):
    samples = {demographic_model.populations[0].name: 1}
    trees = ENGINE.simulate(demographic_model, simulated_contig, samples, seed=1, **options)
    (deme,) = get_recorded_parameters(trees)["demography"]["demes"]
    return np.array([epoch["start_size"] for epoch in deme["epochs"]])


def test_the_catalogs_effective_sizes_are_converted_to_census_sizes():
    species = stdpopsim.get_species("AraTha")
    demographic_model = species.get_demographic_model("African2Epoch_1H18")
    short = build_contig(10, mutation_rate=demographic_model.mutation_rate, recombination_rate=0)
    effective = get_sizes(demographic_model, short)
    assert get_sizes(demographic_model, short, selfing=1) == pytest.approx(2 * effective)
    assert get_sizes(demographic_model, short, selfing=1, effective_sizes=False) == pytest.approx(
        effective
    )
    constant = stdpopsim.PiecewiseConstantSize(species.population_size)
    assert get_sizes(constant, short, selfing=0.5) == pytest.approx([10_000 * 4 / 3])
    assert get_sizes(constant, build_contig(10), selfing=0.5) == [10_000]
    modified = copy.deepcopy(demographic_model)
    modified.model.populations[0].initial_size *= 2
    with pytest.raises(PopsimError, match="effective_sizes=True"):
        get_sizes(modified, short, selfing=1)
    with pytest.raises(PopsimError, match="effective_sizes=False"):
        get_sizes(demographic_model, short, family_share=0.5, family_chance=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "mating", [{"selfing": 0.9}, {"mating": "two-sexes", "male_share": 0.1}], ids=str
)
def test_effective_sizes_give_the_coalescence_time_of_the_effective_size(mating):
    """The mean of 400 times has a relative error of 5%. False alarms: 1 in 10⁴ each."""
    arguments = stdpopsim.PiecewiseConstantSize(200), build_contig(1, mutation_rate=0), {"pop_0": 2}
    times = [
        ENGINE.simulate(*arguments, seed=seed, effective_sizes=True, **mating).first().tmrca(0, 2)
        for seed in range(1, 401)
    ]
    assert np.mean(times) == pytest.approx(400, rel=0.2)


def test_a_recombination_rate_that_includes_selfing_needs_a_decision():
    species = stdpopsim.get_species("AraTha")
    meiotic = species.get_contig("4", recombination_rate=4e-8)
    assert ENGINE.simulate(SMALL, meiotic, {"pop_0": 1}, dry_run=True, selfing=0.97) is None
    meiotic.genetic_map = stdpopsim.GeneticMap(
        species=species, id="scaled", url="", sha256="", long_description="Adjusted for selfing."
    )
    generic = species.get_contig(length=1000)
    for effective in (species.get_contig("4", right=1000), generic, meiotic):
        with pytest.raises(PopsimError, match="effective_recombination=True"):
            ENGINE.simulate(SMALL, effective, {"pop_0": 1}, selfing=0.5)
    for is_effective, factor in ((True, 1.5), (False, 1)):
        trees = ENGINE.simulate(
            SMALL, generic, {"pop_0": 1}, selfing=0.5, effective_recombination=is_effective
        )
        (rate,) = get_recorded_parameters(trees)["genetic_map"]["1"]["rate"]
        assert rate / generic.recombination_map.mean_rate == pytest.approx(factor)


@pytest.mark.filterwarnings("ignore::stdpopsim.NonAutosomalWarning")
def test_an_x_contig_with_sexes_needs_its_inheritance():
    arguments = SMALL, stdpopsim.get_species("HomSap").get_contig("chrX", right=1000), {"pop_0": 20}
    assert ENGINE.simulate(*arguments, seed=1).num_samples == 40
    with pytest.raises(PopsimError, match='inheritance="X"'):
        ENGINE.simulate(*arguments, mating="two-sexes")
    assert (
        ENGINE.simulate(*arguments, seed=1, mating="two-sexes", inheritance="X").num_samples == 30
    )


def test_unsupported_features_are_rejected():
    mixed_contig = build_contig()
    mixed_contig.add_dfe(np.array([[0, 10]]), build_dfe(("f", -0.1)))
    mixed_contig.add_dfe(np.array([[20, 30]]), build_dfe(("f", -0.2), name="other"))
    for contig, options, cause in (
        (build_contig(ploidy=1), {}, "ploidy of 1"),
        (
            build_contig(gene_conversion_fraction=0.5, gene_conversion_length=9),
            {},
            "gene conversion",
        ),
        (mixed_contig, {}, r"different DFEs \(mine, other\)"),
        (
            build_contig(),
            {"extended_events": stdpopsim.selective_sweep("a", "pop_0", 9, 1)},
            "sweep",
        ),
        (build_contig(), {"selfing_rate": 0.5}, "no option selfing_rate"),
    ):
        with pytest.raises(PopsimError, match=cause):
            ENGINE.simulate(SMALL, contig, {"pop_0": 2}, **options)
