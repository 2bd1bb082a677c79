"""Sex chromosomes, organelles, sex-specific maps, interference and clones, for every source."""

import itertools
import math

import demes
import h5py
import numpy as np
import pytest
import tskit
from scipy import stats

import popsim
from popsim import analysis
from popsim.engine import gamma
from tests import reference_inheritance as reference
from tests.models import build_deme, build_demes_graph
from tests.reference_inheritance import ReferenceChromosome, ReferenceLoci
from tests.reference_matings import ReferenceDemography
from tests.selected_models import mark_slow_cases

GENERATIONS, SEED = 14, 3
FEMALE_MAP, MALE_MAP = ([0, 20, 21, 60], [0.03, 0.3, 0.01]), ([0, 20, 21, 60], [0.0, 0.1, 0.02])
UNIFORM_MAP, ZERO_MAP = ([0, 40], [0.04]), ([0, 5], [0.0])
INTERFERENCE_BY_SEX = ((7.0, 0.1), (2.5, 0.0))


def build_two_deme_graph(cloning, selfing=0):
    epochs = [
        {"start_size": 5, "end_time": 6, "cloning_rate": cloning, "selfing_rate": selfing},
        {"start_size": 4, "end_size": 7, "cloning_rate": cloning / 2},
    ]
    migrations = [{"demes": ["A", "B"], "rate": 0.2}]
    return demes.Graph.fromdict(
        build_demes_graph(build_deme("A", *epochs), build_deme("B", 4), migrations=migrations)
    )


def build_genome_options(genome):
    if isinstance(genome[0], ReferenceLoci):
        female, male = genome[0].rates
        return {"inheritance": genome[0].mode, "recombination": {"female": female, "male": male}}
    chromosomes_by_name = {f"c{index}": chromosome for index, chromosome in enumerate(genome)}
    sexes = ("female", "male")
    return {
        "genetic_map": {
            name: {
                sex: {"position": knots, "rate": rates}
                for sex, (knots, rates) in zip(sexes, chromosome.maps, strict=True)
            }
            for name, chromosome in chromosomes_by_name.items()
        },
        "inheritance": {name: chromosome.mode for name, chromosome in chromosomes_by_name.items()},
        "interference": {
            key: dict(zip(sexes, entry.interference, strict=True))
            for key, entry in chromosomes_by_name.items()
        },
        "positions": [
            f"{name}:{position}"
            for name, entry in chromosomes_by_name.items()
            for position in list_locus_positions(entry)
        ],
    }


def list_locus_positions(chromosome):
    """Return all positions of a long chromosome, and two of a short one, for the other loop."""
    is_long = isinstance(chromosome, ReferenceLoci) or chromosome.length > 50
    return range(chromosome.length) if is_long else [1, chromosome.length - 1]


SEXES = {"mating": "two-sexes", "male_share": 0.4}
FAMILIES = {"family_share": 0.6, "family_chance": 0.4}
CASES = {
    "XY, clones": (
        ReferenceDemography(build_two_deme_graph(0.4), **SEXES),
        [
            ReferenceChromosome("autosome", (FEMALE_MAP, MALE_MAP), INTERFERENCE_BY_SEX),
            ReferenceChromosome("X", (UNIFORM_MAP, UNIFORM_MAP), INTERFERENCE_BY_SEX),
            ReferenceChromosome("Y", (ZERO_MAP, ZERO_MAP)),
            ReferenceChromosome("maternal", (ZERO_MAP, ZERO_MAP)),
            ReferenceChromosome("autosome", (UNIFORM_MAP, UNIFORM_MAP)),
        ],
    ),
    "ZW, monogamy": (
        ReferenceDemography(build_two_deme_graph(0.2), mating="monogamy"),
        [
            ReferenceChromosome("Z", (FEMALE_MAP, MALE_MAP), INTERFERENCE_BY_SEX),
            ReferenceChromosome("W", (ZERO_MAP, ZERO_MAP)),
            ReferenceChromosome("autosome", (UNIFORM_MAP, UNIFORM_MAP), ((4.0, 0.2), (4.0, 0.2))),
        ],
    ),
    "plant": (
        ReferenceDemography(build_two_deme_graph(0.5, selfing=0.5)),
        [
            ReferenceChromosome(
                "autosome",
                (UNIFORM_MAP, ([0, 40], [0.01])),
                (reference.NO_INTERFERENCE, (3.0, 0.3)),
            ),
            ReferenceChromosome("maternal", (ZERO_MAP, ZERO_MAP)),
            ReferenceChromosome("paternal", (ZERO_MAP, ZERO_MAP)),
        ],
    ),
    "loci by sex": (
        ReferenceDemography(build_two_deme_graph(0.4), **SEXES),
        [ReferenceLoci("autosome", ([0.3, 0.5] * 34, [0.05, 1] * 34))],
    ),
    "two loci on X, big families": (
        ReferenceDemography(build_two_deme_graph(0.4), **SEXES, **FAMILIES),
        [ReferenceLoci("X", ([0.3], [0]))],
    ),
}


def build_case_model(demography, genome):
    mating = {"mating": demography.mating} | (SEXES if demography.mating == "two-sexes" else {})
    mating |= FAMILIES if demography.family_share else {}
    return popsim.Model(demography=demography.graph, **mating, **build_genome_options(genome))


@pytest.fixture(scope="module", params=CASES)
def case(request):
    demography, genome = CASES[request.param]
    record = [
        reference.draw_births(demography, SEED, generation) for generation in range(GENERATIONS)
    ]
    lineages = [
        reference.trace_lineages(demography, chromosome, index, record)
        for index, chromosome in enumerate(genome)
    ]
    return build_case_model(demography, genome), genome, record, lineages


def list_loci(genome):
    return [
        (chromosome_index, position)
        for chromosome_index, chromosome in enumerate(genome)
        for position in list_locus_positions(chromosome)
    ]


@pytest.mark.parametrize("case", mark_slow_cases(CASES, "loci by sex|ZW|XY|plant"), indirect=True)
def test_the_forward_run_equals_the_reference(case, small_blocks, tmp_path):
    model, genome, record, lineages = case
    settings = {"seed": SEED, "generations": GENERATIONS}
    stored = popsim.simulate(model, **settings, output=tmp_path / "p.h5", threads=2)
    in_memory = popsim.simulate(model, **settings)
    assert popsim.load(stored.path).model == model
    assert popsim.info(stored, verify=True).format_version == 3
    for population in (stored, in_memory):
        assert population.parents.tolist() == [
            parents for births in record for parents, *_ in births
        ]
        assert population.cloned.tolist() == [
            is_clone for births in record for *_, is_clone in births
        ]
        alleles = population.founder_alleles
        expected = np.full_like(alleles, np.iinfo(alleles.dtype).max)
        for locus, (chromosome_index, position) in enumerate(list_loci(genome)):
            for copy, position_lineages in lineages[chromosome_index].items():
                expected[(*copy, locus)] = np.dot(position_lineages[position][-1], (2, 1))
        assert np.array_equal(alleles, expected)
        deme_a_alleles = alleles[: population.deme_sizes[0, 0]]
        is_diploid = (deme_a_alleles < np.iinfo(alleles.dtype).max).all(axis=1)
        with np.errstate(invalid="ignore"):
            heterozygosity = (is_diploid & (deme_a_alleles[:, 0] != deme_a_alleles[:, 1])).sum(
                axis=0
            ) / is_diploid.sum(axis=0)
        assert np.array_equal(population.heterozygosity[0, 0], heterozygosity, equal_nan=True)


@pytest.mark.long
def test_the_genealogy_has_the_times_of_the_reference_at_every_base(case):
    model, genome, _, lineages = case
    trees = popsim.genealogy(model, seed=SEED, generations=GENERATIONS)
    start = 0
    for chromosome, copy_lineages in zip(genome, lineages, strict=True):
        for position in range(chromosome.length):
            tree = trees.at(start + position)
            with_parents = {node for node in range(22) if tree.parent(node) != tskit.NULL}
            assert with_parents == {2 * individual + slot for individual, slot in copy_lineages}
            for x, y in itertools.combinations(copy_lineages, 2):
                node = tree.mrca(2 * x[0] + x[1], 2 * y[0] + y[1])
                time = math.nan if node == tskit.NULL else tree.time(node)
                expected = reference.find_coalescence_generation(
                    copy_lineages[x][position], copy_lineages[y][position]
                )
                assert np.array_equal(time, expected, equal_nan=True)
        start += chromosome.length


@pytest.mark.long
@pytest.mark.parametrize("create_population", [popsim.on_demand, popsim.simulate])
def test_traced_times_are_those_of_the_reference(case, create_population):
    model, genome, _, lineages = case
    population = create_population(model, seed=SEED, generations=GENERATIONS)
    loci = list_loci(genome)
    for locus in {0, 1, len(loci) // 2, *range(max(0, len(loci) - 8), len(loci))}:
        chromosome_index, position = loci[locus]
        copy_lineages = {
            2 * individual + slot: position_lineages[position]
            for (individual, slot), position_lineages in lineages[chromosome_index].items()
        }
        pairs = list(itertools.combinations(copy_lineages, 2))
        times = analysis.trace(
            population, chromosomes=[x * 2 for x in pairs], locus_i=locus, locus_j=locus
        )
        expected = [
            reference.find_coalescence_generation(copy_lineages[x], copy_lineages[y])
            for x, y in pairs
        ]
        assert np.array_equal(times.t_i, expected, equal_nan=True)


@pytest.mark.long
def test_the_default_depth_is_where_the_existing_copies_coalesce(case):
    model, genome, *_ = case
    population = popsim.on_demand(model, seed=SEED)
    for depth in (population.generations, population.generations - 1):
        coalesced_count = popsim.info(model, seed=SEED, generations=depth).coalesced_loci
        assert (coalesced_count == len(list_loci(genome))) == (depth == population.generations)


@pytest.mark.long
def test_stored_crossovers_give_the_stored_homologs(tmp_path):
    demography, genome = CASES["XY, clones"]
    settings = {"seed": 1, "generations": 5, "crossovers": True, "output": tmp_path / "p.h5"}
    popsim.simulate(build_case_model(demography, genome), **settings)
    with h5py.File(tmp_path / "p.h5") as file:
        starts, positions = file.attrs["chromosome_starts"], file.attrs["positions"]
        homologs = np.unpackbits(
            file["transmission"], axis=2, count=len(positions), bitorder="little"
        )
        crossovers = np.split(file["crossovers"][:], file["crossover_offsets"][1:-1])
        start_homologs = file["start_sides"][:].reshape(len(crossovers), -1)
    chromosome_indices = starts.searchsorted(positions, "right") - 1
    for gamete_crossovers, start, expected in zip(
        crossovers, start_homologs, homologs.reshape(len(crossovers), -1), strict=True
    ):
        crossover_counts = gamete_crossovers.searchsorted(
            positions, "right"
        ) - gamete_crossovers.searchsorted(starts[chromosome_indices], "right")
        assert np.array_equal((start[chromosome_indices] + crossover_counts) % 2, expected)


def test_an_autosome_is_the_same_beside_sex_chromosomes():
    options = {
        "population_size": 12,
        **SEXES,
        "recombination_rate": 1e-3,
        "seed": 4,
        "chromosome": 1,
    }
    alone = popsim.genealogy(**options, sequence_length="1=2000")
    with_sex_chromosomes = popsim.genealogy(
        **options, sequence_length="1=2000,X=500,Y=9", inheritance="names"
    )
    assert alone.tables.edges == with_sex_chromosomes.tables.edges


@pytest.mark.parametrize("shape", [0.1, 0.7, 2.0, 8.949, 100, 1001])
def test_the_table_has_the_quantiles_of_the_gamma_distribution(shape):
    rng = np.random.default_rng(1)
    tails = np.r_[0, 2**31 - 1, (2 ** rng.uniform(0, 31, 300)).astype(np.int64)]
    table = gamma.build_quantile_table(shape)
    for is_upper, tail in ((0, stats.gamma.cdf), (1, stats.gamma.sf)):
        words = (tails.astype(np.uint64) + np.uint64(is_upper << 31)) << np.uint64(32)
        actual = [gamma.draw_gamma_variate(table, np.uint64(0), word) for word in words]
        # The absolute error in probability, and the error relative to the tail.
        error = abs(tail(actual, shape) - (expected := (tails + 0.5) / 2**32))
        assert error.max() < 1e-5 / min(shape, 1) ** 2 / 10
        assert (error / expected).max() < 1e-4


@pytest.mark.long
def test_gametes_recombine_by_the_map_function():
    """Six z-scores must be within 4.4: a false-alarm rate of 1 in 15,000."""
    distances, meioses = [0.1, 0.5, 1], 400_000
    population = popsim.simulate(
        population_size=meioses // 4,
        generations=4,
        sequence_length=2e8,
        recombination_rate="female=1e-8,male=5e-9",
        interference="female=5,male=9,0.2",
        positions=[5e7, *(5e7 + 1e8 * distance for distance in distances)],
        seed=1,
    )
    homologs = np.unpackbits(population.transmission, axis=2, count=4, bitorder="little")
    actual = (homologs[..., 1:] != homologs[..., :1]).mean(axis=0)
    genome = population.model.genome
    exact = np.array(
        [[float(genome.compute_recombination((0, j), sex)) for j in (1, 2, 3)] for sex in (0, 1)]
    )
    assert exact[0] == pytest.approx([0.099931, 0.412266, 0.495710], abs=5e-7)
    errors = np.sqrt(exact * (1 - exact) / meioses)
    assert (abs(actual - exact) < 4.4 * errors).all()
    haldane = -np.expm1(-np.outer([2, 1], distances)) / 2
    assert (abs(actual - haldane) > 4.4 * errors).any(axis=1).all()
