"""Meiosis on chromosomes, compared with the reference and the exact chain."""

import pickle
from itertools import pairwise

import h5py
import numpy as np
import pytest

import popsim
from popsim import Model, analysis
from popsim.engine import crossovers, linkage
from popsim.model.genetic_map import Chromosome, build_uniform_chromosome
from popsim.model.model import serialize_options
from popsim.utils.jit import inline, kernel
from tests import reference_chromosomes as reference

MAPPED = Chromosome(
    "m", np.array([0, 5, 12, 20, 21, 40, 50]), np.array([0, 0.05, 0, 0.4, 0.02, 0.0])
)
SHORT = build_uniform_chromosome("s", 30, 0.05)
# Unsorted, with repeats, and crossing the boundary of a word of 64 loci.
POSITIONS = [(0, 20), (1, 29), *((0, x) for x in range(50)), *((1, x) for x in range(30)), (0, 20)]


def build_model(positions, maps=(MAPPED, SHORT), **options):
    return Model(
        genetic_map={chromosome.name: chromosome.as_dict() for chromosome in maps},
        positions=[
            (maps[chromosome_index].name, position) for chromosome_index, position in positions
        ],
        inheritance="autosome",
        **(options or {"population_size": 5, "selfing": 0.3}),
    )


def unpack_homologs(population):
    bits = np.unpackbits(population.transmission, axis=-1, bitorder="little")
    return bits[..., : population.model.loci]


def to_reference_map(chromosome):
    return chromosome.knots.tolist(), chromosome.rates.tolist()


@inline
def record_position(count, unit, linkage_map, positions_out):
    positions_out[count] = linkage.unit_to_position(linkage_map, unit, 0)
    return count + 1


@kernel
def draw_crossovers(linkage_map, chromosome_index, gamete_word, position, positions_out):
    word = crossovers.get_chromosome_word(
        linkage_map.crossover_model, gamete_word, chromosome_index, 0
    )
    count = crossovers.fold_crossovers(
        linkage_map.crossover_model, word, record_position, 0, (linkage_map, positions_out)
    )
    homolog, _ = crossovers.find_homolog_interval(
        linkage_map.crossover_model, word, linkage.position_to_unit(linkage_map, position, 0)
    )
    return crossovers.get_start_homolog(word), count, homolog


def test_crossovers_are_those_of_the_reference():
    rng = np.random.default_rng(1)
    positions_out = np.empty(200, np.int64)
    shapes = [(10**10, 2e-10), (3, 0.5), (1, 0.1), (100, 0), (1000, 0.03)]
    for chromosome_index, chromosome in enumerate(
        [MAPPED, *(build_uniform_chromosome("u", *shape) for shape in shapes)]
    ):
        for gamete in rng.integers(2**64, size=100, dtype=np.uint64):
            position = int(rng.integers(chromosome.length))
            start, count, homolog = draw_crossovers(
                linkage.build_linkage_map(chromosome),
                chromosome_index,
                gamete,
                position,
                positions_out,
            )
            actual = sorted(x for x in positions_out[:count].tolist() if x < chromosome.length)
            assert (start, actual) == reference.draw_meiosis(
                to_reference_map(chromosome), chromosome_index, int(gamete)
            )
            assert homolog == (start + sum(x <= position for x in actual)) % 2


@pytest.mark.parametrize("positions", [POSITIONS, POSITIONS[:2], POSITIONS[:1]])
def test_the_forward_run_equals_the_reference(positions):
    population = popsim.simulate(build_model(positions), generations=4, seed=3, replicate=2)
    words = [reference.get_gamete_word(3, 2, *birth) for birth in np.ndindex(4, 5, 2)]
    expected = [
        reference.draw_position_homologs(
            [to_reference_map(MAPPED), to_reference_map(SHORT)], positions, word
        )
        for word in words
    ]
    assert unpack_homologs(population).reshape(40, -1).tolist() == expected
    abstract = popsim.simulate(population_size=5, selfing=0.3, generations=4, seed=3, replicate=2)
    assert np.array_equal(population.parents, abstract.parents.reshape(-1, 2))


def test_a_chromosome_is_the_same_alone_or_among_others():
    alone = popsim.simulate(build_model(POSITIONS[2:52], [MAPPED]), generations=9, seed=1)
    with_others = popsim.simulate(build_model(POSITIONS), generations=9, seed=1)
    assert np.array_equal(unpack_homologs(alone), unpack_homologs(with_others)[..., 2:52])


def test_neighbouring_bases_recombine_by_haldanes_function():
    """Each of 82 intervals must be within 4.5 standard errors: a false-alarm rate of 0.0006."""
    model = build_model(POSITIONS, population_size=1000)
    homologs = unpack_homologs(popsim.simulate(model, generations=100, seed=1)).reshape(
        -1, model.loci
    )
    rates = np.array(model.genome.rates, float)
    assert rates[[0, 2, 22]] == pytest.approx([0.5, 0, (1 - np.exp(-0.8)) / 2], rel=1e-14)
    error = np.sqrt(rates * (1 - rates) / len(homologs))
    assert (abs((np.diff(homologs) != 0).mean(axis=0) - rates) <= 4.5 * error).all()


def test_memory_file_and_on_demand_give_the_same_times(tmp_path, small_blocks):
    model = build_model(POSITIONS)
    memory = popsim.simulate(model, seed=8, threads=1)
    stored = popsim.simulate(model, seed=8, threads=3, output=tmp_path / "p.h5")
    assert (
        stored.model
        == model
        == Model(**serialize_options(model))
        == pickle.loads(pickle.dumps(model))
    )
    assert np.array_equal(memory.founder_alleles, stored.founder_alleles)
    info = popsim.info(stored, verify=True)
    assert (info.format_version, info.coalesced_loci) == (2, model.loci)
    shallower = popsim.info(model, seed=8, generations=memory.generations - 1)
    assert shallower.coalesced_loci < model.loci
    sample = {"state": "q11", "samples": 3, "seed": 8}
    times = [
        analysis.trace(source, all_loci=True, **sample).t for source in (memory, stored, model)
    ]
    assert np.array_equal(times[0], times[1]) and np.array_equal(times[0], times[2])
    two_loci = analysis.trace(stored, locus_i=70, locus_j=9, **sample)
    assert np.array_equal([two_loci.t_i, two_loci.t_j], times[0].T[[70, 9]])


def trace_with_h5py(file, position, first_chromosome, second_chromosome):
    """Return the coalescence time at `position`, with the chromosomes concatenated."""
    chromosome_starts = file.attrs["chromosome_starts"]
    offsets = file["crossover_offsets"][:]
    chromosome_index = chromosome_starts.searchsorted(position, "right") - 1
    parents = file["parents"][:]
    crossovers = file["crossovers"][:]
    start_homologs = file["start_sides"][:]
    for generation, first in enumerate(file["offsets"][:-1].tolist()):
        parental_chromosomes = []
        for gamete in (2 * first + first_chromosome, 2 * first + second_chromosome):
            gamete_crossovers = crossovers[offsets[gamete] : offsets[gamete + 1]]
            homolog = (
                start_homologs[*divmod(gamete, 2), chromosome_index]
                + (
                    (gamete_crossovers > chromosome_starts[chromosome_index])
                    & (gamete_crossovers <= position)
                ).sum()
            )
            parental_chromosomes.append(2 * int(parents[divmod(gamete, 2)]) + int(homolog) % 2)
        first_chromosome, second_chromosome = parental_chromosomes
        if first_chromosome == second_chromosome:
            return generation + 1
    return np.nan


def test_stored_crossovers_trace_any_base(tmp_path, small_blocks):
    path = tmp_path / "p.h5"
    two_locus_model = build_model(POSITIONS[:2])
    popsim.simulate(two_locus_model, generations=25, seed=4, crossovers=True, output=path)
    expected = analysis.trace(
        build_model(POSITIONS), generations=25, seed=4, chromosomes=[0, 7, 0, 7], all_loci=True
    )
    with h5py.File(path) as file:
        actual = [
            trace_with_h5py(file, 50 * chromosome_index + position, 0, 7)
            for chromosome_index, position in POSITIONS
        ]
        assert popsim.info(path, verify=True).crossovers == len(file["crossovers"])
    assert np.array_equal(actual, expected.t[0], equal_nan=True) and len(set(actual)) > 3


def test_stored_crossovers_are_the_references_in_every_deme(tmp_path, small_blocks):
    model = build_model(POSITIONS[:2], demography="tests/data/split.yaml")
    population = popsim.simulate(
        model, generations=2, seed=4, crossovers=True, compress=True, output=tmp_path / "p.h5"
    )
    with h5py.File(population.path) as file:
        actual = [file["crossovers"][a:b].tolist() for a, b in pairwise(file["crossover_offsets"])]
    expected = []
    for (generation, deme), size in np.ndenumerate(population.deme_sizes[:-1]):
        for member, slot in np.ndindex(size, 2):
            word = reference.get_gamete_word(4, 0, generation, (deme << 32) + member, slot)
            first, second = (
                reference.draw_meiosis(to_reference_map(chromosome), n, word)[1]
                for n, chromosome in enumerate((MAPPED, SHORT))
            )
            expected.append(first + [50 + x for x in second])
    assert actual == expected


@pytest.mark.parametrize(
    "name", ["crossovers", "crossover_offsets", "start_sides", "map_rates", "map_starts"]
)
def test_verify_finds_a_changed_value(name, tmp_path):
    path = tmp_path / "p.h5"
    popsim.simulate(build_model(POSITIONS), generations=5, seed=4, crossovers=True, output=path)
    with h5py.File(path, "r+") as file:
        file[name][2] += 1
    with pytest.raises(popsim.PopsimError, match="altered or damaged"):
        popsim.info(path, verify=True)


def test_a_released_file_with_a_map_and_crossovers_verifies():
    info = popsim.info("tests/data/chromosomes.h5", verify=True)
    assert info.model == build_model(POSITIONS[:2]) and info.crossovers


def test_a_genome_without_crossovers_stores_none(command):
    line = "simulate -N 4 --sequence-length 9 --recombination-rate 0 --crossovers -o p.h5"
    assert command(line).status == 0
    assert command("info p.h5 --verify --json").json["crossovers"] == 0


@pytest.mark.parametrize("pair", [(2, 3), (7, 8), (12, 22), (22, 23), (3, 51), (0, 1), (55, 70)])
def test_times_agree_with_the_chain(pair):
    """The false-alarm rate is 0.0001 for each."""
    model = build_model([POSITIONS[locus] for locus in pair])
    settings = {"seed": 1, "replicates": 20_000, "false_alarm_rate": 1e-4}
    assert analysis.validate(model, engine="on-demand", **settings).passed


@pytest.mark.long
def test_forward_replicates_match_on_demand_and_fail_at_another_distance(command):
    line = "validate -N 5 --selfing 0.3 --sequence-length 1e8 --recombination-rate 1e-8 --seed 1"
    forward = command(f"{line} --positions 5,2e7 --json -o bred")
    on_demand = command(f"{line} --positions 5,2e7 --json --engine on-demand")
    assert forward.status == 0 and forward.json["statistics"] == on_demand.json["statistics"]
    assert command(f"{line} --positions 5,4e7 --times bred/times.h5").status == 1


def test_all_loci_are_written_with_their_positions(command, tmp_path):
    line = (
        "trace -N 9 --sequence-length X=100,Y=50 --recombination-rate 0.01 --seed 1 --samples 2 "
        "--positions X:0,X:60,chrY:3 --all-loci --inheritance autosome"
    )
    t = command(f"{line} --json -o t.csv").json["t"]
    header, *rows = (tmp_path / "t.csv").read_text().splitlines()
    assert header == "sample,locus,chromosome,position,t,chrom_0,chrom_1" and len(rows) == 6
    assert rows[-1].startswith(f'1,2,"Y",3,{t[1][2]:.0f},')
    result = command(line)
    assert "Y:3" in result.out and not result.err


def test_a_wheat_genome_is_within_the_limits():
    model = Model(population_size=5, sequence_length=[10**9] * 21, recombination_rate=2e-9)
    assert str(model).endswith("21 chromosomes, 21,000,000,000 bases and 4,200 cM")


GENOME = "--sequence-length 1e6,2e6 --recombination-rate 1e-8"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            f"{GENOME} --positions 1:0,1:1000000",
            "chromosome 1 must be a whole number from 0 to 999",
        ),
        (f"{GENOME} --positions 3:5", "no chromosome 3. The genome has 1, 2"),
        (f"{GENOME} --positions 5,9", "needs its chromosome"),
        (f"{GENOME} --positions 1:20,000", "without them"),
        (f"{GENOME} --recombination 0.1", "--recombination is for loci without positions"),
        (f"{GENOME} --loci 5", "leave out --loci"),
        (f"{GENOME},0,0", "one for each of the 2"),
        (f"{GENOME} --all-loci --state q1", "must be q12"),
        (f"{GENOME} --all-loci --chromosomes 0 1 2 3", "name them twice"),
        (f"{GENOME} --all-loci --locus-j 1", "not both"),
        ("--sequence-length 1e6 --recombination-rate 1.5", "in cM/Mb, it should be 1.5e-08"),
        ("--sequence-length 1,000,000 --recombination-rate 0", "one length or several"),
        ("--sequence-length 2e10 --recombination-rate 0", "to 10,000,000,000"),
        ("--sequence-length A=5,A=6 --recombination-rate 0", "A twice"),
        ("--sequence-length 1e6", "needs --recombination-rate"),
    ],
)
def test_bad_input_is_named(options, cause, refused):
    assert cause in refused(f"trace -N 5 {options}")


def test_crossovers_need_chromosomes(refused):
    assert "needs chromosomes" in refused("simulate -N 5 --crossovers -o p.h5")


def test_a_rate_in_centimorgans_per_base_gives_a_warning(command):
    result = command("exact -N 5 --sequence-length 1e8 --recombination-rate 1e-6")
    assert "100 Morgans long" in result.err and "should be 1e-08" in result.err
