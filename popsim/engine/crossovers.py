"""The crossovers of a gamete on one chromosome: the single interface of kernels to meiosis.

A chromosome has 2⁶³ map units, which `linkage` converts to and from positions. The random word from
`get_chromosome_word`, called `word` here, gives the homolog on which the gamete starts. A
`CrossoverModel` turns the same word into crossovers, in no particular order. A map unit is on the
starting homolog if an even number of crossovers lie below it.

`fold_crossovers` is the scalar interface. `visit_crossovers` is the vectorized one, and
`has_excess_crossovers` identifies the few gametes for which it is incomplete.
"""

import decimal
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popsim.engine.chiasmata import (
    NO_CROSSOVER,
    ChiasmaModel,
    build_chiasma_model,
    fold_interfering_crossovers,
    may_have_chiasma,
    select_chiasma_model,
    visit_interfering_crossovers,
)
from popsim.engine.rng import ONE, get_random_word, get_second_word
from popsim.engine.sexes import apply_word_masks, build_word_masks, get_entry_by_sex
from popsim.engine.simd import allocate_lane_words, for_each_lane, list_flagged_lanes
from popsim.model.genetic_map import NO_INTERFERENCE, Chromosome
from popsim.model.inheritance import FEMALE, MALE
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import Function, by_type, inline

MAP_UNIT_COUNT = 2**63
_COUNT_MASK = np.uint64(2**63 - 1)
# The maximum fraction of gametes with more crossovers than the vectorized loop visits.
_MAX_EXCESS_FRACTION = 0.025


class PoissonCrossovers(NamedTuple):
    """Crossovers without interference, alike in both sexes. A word's low 63 bits give the count.

    Attributes:
        count_thresholds: uint64 [n], the probability of at most n crossovers. The last is 1.
        vectorized_count: How many crossovers of a gamete `visit_crossovers` visits.
    """

    count_thresholds: Array
    vectorized_count: int


class SexSpecificCrossovers(NamedTuple):
    """Every other crossover model. The lowest bit of a word is the parent's sex.

    Each sex has Poisson crossovers on its own map, and may also have interfering ones, or may
    transmit one homolog whole.

    Attributes:
        count_thresholds: As in `PoissonCrossovers`, for each sex.
        vectorized_count: As in `PoissonCrossovers`, the larger of the two sexes' values.
        word_masks: The result of `build_word_masks`.
        chiasma_model: The interfering crossovers, or None if there are none.
    """

    count_thresholds: tuple[Array, Array]
    vectorized_count: int
    word_masks: Array
    chiasma_model: ChiasmaModel | None


CrossoverModel = PoissonCrossovers | SexSpecificCrossovers


@functools.lru_cache(maxsize=64)
def build_poisson_crossovers(morgans: float) -> PoissonCrossovers:
    # Decimal arithmetic rounds the exponential identically on every processor.
    with decimal.localcontext(decimal.Context(prec=60)):
        total = term = decimal.Decimal(-morgans).exp()
        thresholds = []
        while (threshold := int(total * 2**63)) < 2**63 - 1:
            thresholds.append(threshold)
            term *= decimal.Decimal(morgans) / len(thresholds)
            total += term
    count_thresholds = np.array([*thresholds, 2**63], np.uint64)
    return PoissonCrossovers(
        count_thresholds, int(np.argmax(count_thresholds >= (1 - _MAX_EXCESS_FRACTION) * 2**63))
    )


def _build_noninterfering_crossovers(chromosome: Chromosome, sex: int) -> PoissonCrossovers:
    interference = chromosome.interference[sex]
    fraction = 1 if interference == NO_INTERFERENCE else interference.escape_fraction
    return build_poisson_crossovers(chromosome.get_sex_map(sex).compute_morgans() * fraction)


def build_crossover_models(chromosomes: Sequence[Chromosome]) -> CrossoverModel:
    """Return one model whose arrays have a leading axis for `chromosomes`.

    `select_crossover_model` extracts the model of one chromosome from it.
    """
    is_plain = all(chromosome.is_plain for chromosome in chromosomes)
    sexes = (FEMALE,) if is_plain else (FEMALE, MALE)
    models_by_sex = [
        [_build_noninterfering_crossovers(chromosome, sex) for chromosome in chromosomes]
        for sex in sexes
    ]
    max_length = max(len(model.count_thresholds) for models in models_by_sex for model in models)
    count_thresholds = np.full((len(sexes), len(chromosomes), max_length), 2**63, np.uint64)
    for rows, models in zip(count_thresholds, models_by_sex, strict=True):
        for row, model in zip(rows, models, strict=True):
            row[: len(model.count_thresholds)] = model.count_thresholds
    vectorized_count: Any = np.max(
        [[model.vectorized_count for model in models] for models in models_by_sex], axis=0
    )
    if is_plain:
        return PoissonCrossovers(count_thresholds[0], vectorized_count)
    word_masks = np.array(
        [
            build_word_masks(chromosome.inheritance_mode, chromosome.sexes_differ)
            for chromosome in chromosomes
        ]
    )
    return SexSpecificCrossovers(
        (count_thresholds[0], count_thresholds[1]),
        vectorized_count,
        word_masks,
        build_chiasma_model(chromosomes),
    )


@by_type
def select_crossover_model(
    crossover_models: PoissonCrossovers, chromosome_index: int
) -> CrossoverModel:
    return PoissonCrossovers(
        crossover_models.count_thresholds[chromosome_index],
        crossover_models.vectorized_count[chromosome_index],  # type: ignore[index]
    )


@select_crossover_model.register
def _select_sex_specific_model(
    crossover_models: SexSpecificCrossovers, chromosome_index: int
) -> CrossoverModel:
    (female, male), vectorized_count, word_masks, chiasma_model = crossover_models
    selected_model = select_chiasma_model(chiasma_model, chromosome_index)
    return SexSpecificCrossovers(
        (female[chromosome_index], male[chromosome_index]),
        vectorized_count[chromosome_index],  # type: ignore[index]
        word_masks[chromosome_index],
        selected_model,
    )


@by_type
def get_chromosome_word(
    crossover_model: PoissonCrossovers, gamete_word: Word, chromosome_index: Word, sex: Word
) -> Word:
    """Return the random word of one chromosome of a gamete, given `births.get_gamete_word`."""
    return get_random_word(gamete_word, np.uint64(chromosome_index))


@get_chromosome_word.register
def _get_sex_specific_word(
    crossover_model: SexSpecificCrossovers, gamete_word: Word, chromosome_index: Word, sex: Word
) -> Word:
    return apply_word_masks(
        crossover_model.word_masks, get_random_word(gamete_word, np.uint64(chromosome_index)), sex
    )


@by_type
def _get_chiasma_model(crossover_model: PoissonCrossovers) -> ChiasmaModel | None:
    return None


@_get_chiasma_model.register
def _get_sex_specific_chiasma_model(crossover_model: SexSpecificCrossovers) -> ChiasmaModel | None:
    return crossover_model.chiasma_model


@inline
def get_start_homolog(word: Word) -> Word:
    return word >> 63


@by_type
def _has_crossover(crossover_model: PoissonCrossovers, word: Word, crossover_index: int) -> Word:
    return (word & _COUNT_MASK) >= crossover_model.count_thresholds[np.uint64(crossover_index)]


@_has_crossover.register
def _has_sex_specific_crossover(
    crossover_model: SexSpecificCrossovers, word: Word, crossover_index: int
) -> Word:
    return (word & _COUNT_MASK) >= get_entry_by_sex(
        crossover_model.count_thresholds, np.uint64(crossover_index), word
    )


@inline
def _draw_crossover_unit(word: Word, crossover_index: int) -> Word:
    """Return the uniform map unit of a Poisson crossover. One random word serves two crossovers."""
    pair_word = get_random_word(word, np.uint64(crossover_index >> 1))
    return (get_second_word(pair_word) if crossover_index & 1 else pair_word) >> ONE


@inline
def fold_crossovers(
    crossover_model: CrossoverModel, word: Word, step: Function, state: Any, arguments: Any
) -> Any:
    """Set `state = step(state, unit, *arguments)` for each crossover, and return `state`."""
    crossover_index = 0
    while _has_crossover(crossover_model, word, crossover_index):
        state = step(state, _draw_crossover_unit(word, crossover_index), *arguments)
        crossover_index += 1
    return fold_interfering_crossovers(
        _get_chiasma_model(crossover_model), word, step, state, arguments
    )


@inline
def _visit_crossover_pair(
    lane: int,
    crossover_model: CrossoverModel,
    pair_index: int,
    has_two: bool,
    words: Array,
    visit: Function,
    arguments: Any,
) -> None:
    word = words[lane]
    crossover_index = 2 * pair_index
    first = (
        _draw_crossover_unit(word, crossover_index)
        if _has_crossover(crossover_model, word, crossover_index)
        else NO_CROSSOVER
    )
    second = (
        _draw_crossover_unit(word, crossover_index + 1)
        if has_two and _has_crossover(crossover_model, word, crossover_index + 1)
        else NO_CROSSOVER
    )
    visit(lane, first, second, *arguments)


@inline
def visit_crossovers(
    crossover_model: CrossoverModel, count: int, words: Array, visit: Function, arguments: Any
) -> None:
    """Call `visit(lane, unit, unit, *arguments)` for `count` gametes, two crossovers at a time.

    Either unit may be NO_CROSSOVER. A gamete for which `has_excess_crossovers` holds has more
    crossovers than are visited, and needs `fold_crossovers`.
    """
    visit_crossovers_below(crossover_model, count, words, None, visit, arguments)


@inline
def visit_crossovers_below(
    crossover_model: CrossoverModel,
    count: int,
    words: Array,
    limits: Array | None,
    visit: Function,
    arguments: Any,
) -> None:
    """Like `visit_crossovers`, but may skip the units at or above `limits[lane]`.

    `visit` may lower a lane's limit.
    """
    for pair_index in range(crossover_model.vectorized_count // 2):
        for_each_lane(
            _visit_crossover_pair,
            count,
            (crossover_model, pair_index, True, words, visit, arguments),
        )
    if crossover_model.vectorized_count % 2:
        for_each_lane(
            _visit_crossover_pair,
            count,
            (
                crossover_model,
                crossover_model.vectorized_count // 2,
                False,
                words,
                visit,
                arguments,
            ),
        )
    visit_interfering_crossovers(
        _get_chiasma_model(crossover_model), count, words, limits, visit, arguments
    )


@inline
def has_excess_crossovers(crossover_model: CrossoverModel, word: Word) -> Word:
    """Return whether the gamete has more Poisson crossovers than `visit_crossovers` visits."""
    return _has_crossover(crossover_model, word, crossover_model.vectorized_count)


@inline
def may_have_crossover(crossover_model: CrossoverModel, word: Word) -> bool:
    """Return False only if the gamete has no crossover."""
    return _has_crossover(crossover_model, word, 0) | may_have_chiasma(
        _get_chiasma_model(crossover_model), word
    )


def compute_max_crossovers(
    chromosomes: Sequence[Chromosome], crossover_models: CrossoverModel
) -> int:
    """Return a count that a gamete exceeds on one chromosome with a probability below 2⁻⁶³."""
    sex_maps = (
        (chromosome.interference[sex], chromosome.get_sex_map(sex).compute_morgans())
        for chromosome in chromosomes
        for sex in (FEMALE, MALE)
    )
    # n gaps fit within the map exactly as often as a Poisson count of this mean exceeds nν.
    means = (
        (interference.shape, 2 * interference.shape * morgans)
        for interference, morgans in sex_maps
        if interference != NO_INTERFERENCE
    )
    max_interfering = max(
        (2 + (mean + 10 * mean**0.5 + 45) / shape for shape, mean in means), default=0
    )
    return np.shape(crossover_models.count_thresholds)[-1] + int(max_interfering)


@inline
def list_excess_lanes(
    crossover_model: CrossoverModel, count: int, words: Array, lanes: Array
) -> int:
    """Write to `lanes` the gametes with excess crossovers, and return their count.

    `count` is at most LANE_COUNT.
    """
    flags = allocate_lane_words().view(np.uint8)
    for lane in range(count):
        flags[lane] = has_excess_crossovers(crossover_model, words[lane])
    return list_flagged_lanes(flags, count, lanes)


@inline
def update_homolog_interval(
    interval: tuple[Word, Word], unit: Word, start_unit: Word
) -> tuple[Word, Word]:
    """Update a result of `find_homolog_interval` with one more crossover, at `unit`."""
    homolog, end = interval
    return homolog ^ np.uint64(unit < start_unit), min(
        end, NO_CROSSOVER if unit < start_unit else unit
    )


@inline
def find_homolog_interval(
    crossover_model: CrossoverModel, word: Word, start_unit: Word
) -> tuple[Word, Word]:
    """Return the homolog at `start_unit`, and the first crossover from there or NO_CROSSOVER."""
    return fold_crossovers(
        crossover_model,
        word,
        update_homolog_interval,
        (get_start_homolog(word), NO_CROSSOVER),
        (start_unit,),
    )
