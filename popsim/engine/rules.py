"""A model's mating and meiosis in the integer form that kernels take.

Probabilities are thresholds. A tuple that is by sex has one entry if the sexes are alike.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from popsim.engine.crossovers import CrossoverModel, build_crossover_models
from popsim.engine.linkage import build_linkage_map, position_to_unit
from popsim.engine.rng import to_threshold
from popsim.engine.sexes import build_word_masks
from popsim.model.chromosomes import ChromosomalGenome, GenomicPosition
from popsim.model.demography import Phase
from popsim.model.genome import LocusGenome
from popsim.model.inheritance import FEMALE, MALE
from popsim.model.mating import MATING_SYSTEMS, Mating
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array

SELFING, TWO_SEXES, MONOGAMY = range(len(MATING_SYSTEMS))
CERTAIN_THRESHOLD = to_threshold(1)


class BigFamilyRule(NamedTuple):
    """When big families occur, and their size.

    Attributes:
        fraction: ψ, the family's fraction of its deme, as a numerator and a denominator.
        threshold: The probability of a big family in a deme and generation.
        generations: int64, the sentinel -1 and then the generations in which one is certain.
    """

    fraction: tuple[np.uint64, np.uint64]
    threshold: np.uint64
    generations: Array


class UniformMatings(NamedTuple):
    """One deme of constant size with selfing. Kernels compiled for it need no table lookups."""

    size: np.uint64
    selfing_threshold: np.uint64


class StructuredMatings(NamedTuple):
    """Every other demography and mating system.

    A child's source is decided by comparing the second word of its mating word with thresholds.

    Attributes:
        system: SELFING, TWO_SEXES or MONOGAMY.
        size_starts: int64 [row], the generation from which a row of sizes applies.
        sizes: uint64 [row, deme].
        pool_sizes: uint64 [row, deme], the numbers of candidates for parent 0 and parent 1, in the
            high and the low 32 bits.
        phase_starts: int64 [phase], the generation from which a phase's rates apply.
        sole_demes: int64 [phase], the only deme that exists, or -1 if there are several.
        resident_thresholds: uint64 [phase, deme], below which the parents are in the child's deme.
        selfing_thresholds: uint64 [phase, deme], below which such a child is also selfed.
        source_offsets: int64 [phase, deme], the deme's first row in `sources`.
        sources: uint64 [row, 3]: a source's cumulative threshold, its selfing threshold, and its
            deme.
        families: None if there are no big families. Their code is then not compiled, which halves
            the time of a first run.
    """

    system: int
    size_starts: Array
    sizes: Array
    pool_sizes: Array
    phase_starts: Array
    sole_demes: Array
    resident_thresholds: Array
    selfing_thresholds: Array
    source_offsets: Array
    sources: Array
    families: BigFamilyRule | None


class IntervalMeiosis(NamedTuple):
    """Meiosis for loci without positions, with a recombination rate for each interval between two.

    Attributes:
        locus_count: The number of loci.
        first_thresholds: By sex, the rate between loci 0 and 1.
        digit_planes: By sex, uint64 [word of 64 loci, digit]: one binary digit of each later rate.
            Bit b is for the interval that ends at the word's locus b. Digit 0 is the integer part.
        remainder_planes: Likewise, whether the rate has a 1 anywhere after that digit.
        word_masks: The result of `build_word_masks`, or None if the sexes are alike.
    """

    locus_count: int
    first_thresholds: tuple[np.uint64, ...]
    digit_planes: tuple[Array, ...]
    remainder_planes: tuple[Array, ...]
    word_masks: Array | None


class PositionMeiosis(NamedTuple):
    """Meiosis for loci that are positions on chromosomes.

    Attributes:
        locus_count: The number of loci.
        chromosome_indices: int64 [locus].
        units: By sex, uint64 [locus]: the map unit on that chromosome.
        crossover_models: The result of `build_crossover_models` for the whole genome.
    """

    locus_count: int
    chromosome_indices: Array
    units: tuple[Array, ...]
    crossover_models: CrossoverModel


Matings = UniformMatings | StructuredMatings
Meiosis = IntervalMeiosis | PositionMeiosis


def _compute_selfing_threshold(phase: Phase, deme: int, has_sexes: bool) -> np.uint64:
    """Return the selfing rate, or 1 if all are clones, so that selection needs no second parent."""
    only_clones = phase.cloning.get(deme) == 1 and not has_sexes
    return CERTAIN_THRESHOLD if only_clones else to_threshold(float(phase.selfing.get(deme, 0)))


def _iter_source_rows(phase: Phase, deme: int, has_sexes: bool) -> Iterator[tuple[int, int, int]]:
    """Yield a deme's rows of `StructuredMatings.sources`, starting with the deme itself.

    Each source has an interval of thresholds, and the lowest part of each interval is selfed.
    """
    probabilities = {deme: 0.0} | phase.sources.get(deme, {deme: 1.0})
    ends = [
        int(to_threshold(min(1, total))) for total in itertools.accumulate(probabilities.values())
    ]
    ends[-1] = int(CERTAIN_THRESHOLD)
    selfing = int(_compute_selfing_threshold(phase, deme, has_sexes))
    for source, (start, end) in zip(probabilities, itertools.pairwise([0, *ends]), strict=True):
        yield end, start + ((end - start) * selfing >> 63), source


def _build_big_family_rule(mating: Mating) -> BigFamilyRule:
    numerator, denominator = map(np.uint64, mating.family_fraction.as_integer_ratio())
    threshold = to_threshold(float(mating.family_probability))
    return BigFamilyRule(
        (numerator, denominator), threshold, np.array([-1, *mating.family_generations])
    )


def _build_structured_matings(model: ParsedModel) -> StructuredMatings:
    history = model.history
    mating = model.mating_system
    size_table = build_size_table(model.history)
    system = MATING_SYSTEMS.index(mating.system)
    sizes = size_table.sizes
    demes = range(len(history.demes))
    first_pool_sizes = sizes if system == SELFING else mating.count_females(sizes)
    second_pool_sizes = np.maximum(sizes - 1, 0) if system == SELFING else sizes - first_pool_sizes
    source_rows = [
        list(_iter_source_rows(phase, deme, mating.has_sexes))
        for phase in history.phases
        for deme in demes
    ]
    sources = np.array(list(itertools.chain(*source_rows)), np.uint64)
    source_offsets = np.cumsum([0, *map(len, source_rows[:-1])]).reshape(-1, len(demes))
    return StructuredMatings(
        system,
        size_table.starts,
        sizes.view(np.uint64),
        (first_pool_sizes << 32 | second_pool_sizes).view(np.uint64),
        np.array([phase.start for phase in history.phases]),
        np.array(
            [min(phase.sources) if len(phase.sources) == 1 else -1 for phase in history.phases]
        ),
        sources[source_offsets, 0],
        sources[source_offsets, 1],
        source_offsets,
        sources,
        _build_big_family_rule(mating) if mating.family_fraction else None,
    )


def _build_digit_planes(rates: Sequence[float]) -> tuple[Array, Array]:
    thresholds = np.zeros(-(-(len(rates) + 1) // 64) * 64, np.uint64)
    thresholds[2 : len(rates) + 1] = [to_threshold(rate) for rate in rates[1:]]
    bit_indices = np.arange(64, dtype=np.uint64)
    shifted = thresholds.reshape(-1, 1, 64) << bit_indices[:, None]
    digit_planes = np.bitwise_or.reduce((shifted >> 63) << bit_indices, axis=2)
    remainder_planes = np.bitwise_or.reduce(
        ((shifted << 1) != 0).astype(np.uint64) << bit_indices, axis=2
    )
    return digit_planes, remainder_planes


def build_position_meiosis(
    genome: ChromosomalGenome, positions: Sequence[GenomicPosition]
) -> PositionMeiosis:
    linkage_maps = list(map(build_linkage_map, genome.chromosomes))
    sexes = (FEMALE,) if genome.is_plain else (FEMALE, MALE)
    chromosome_indices = np.array([position.chromosome_index for position in positions], np.int64)
    units = tuple(
        np.array(
            [
                position_to_unit(linkage_maps[chromosome_index], base_position, sex)
                for chromosome_index, base_position in positions
            ],
            np.uint64,
        )
        for sex in sexes
    )
    return PositionMeiosis(
        len(positions), chromosome_indices, units, build_crossover_models(genome.chromosomes)
    )


def build_interval_meiosis(genome: LocusGenome) -> IntervalMeiosis:
    sexes = (FEMALE, MALE) if genome.sexes_differ else (FEMALE,)
    rates = [list(map(float, genome.get_sex_rates(sex))) for sex in sexes]
    first_thresholds = tuple(to_threshold(sex_rates[0] if sex_rates else 0) for sex_rates in rates)
    digit_planes, remainder_planes = zip(*map(_build_digit_planes, rates), strict=True)
    word_masks = build_word_masks(genome.inheritance_mode, False) if genome.sexes_differ else None
    return IntervalMeiosis(
        genome.locus_count, first_thresholds, digit_planes, remainder_planes, word_masks
    )


@functools.lru_cache(maxsize=16)
def build_meiosis(model: ParsedModel) -> Meiosis:
    genome = model.genome
    if isinstance(genome, LocusGenome):
        return build_interval_meiosis(genome)
    return build_position_meiosis(genome, genome.positions)


@functools.lru_cache(maxsize=16)
def build_matings(model: ParsedModel) -> Matings:
    history = model.history
    if not history.is_constant or model.mating_system != Mating():
        return _build_structured_matings(model)
    return UniformMatings(
        np.uint64(history.demes[0].compute_size(0)),
        _compute_selfing_threshold(history.phases[0], 0, False),
    )
