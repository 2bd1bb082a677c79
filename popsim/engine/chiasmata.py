"""Crossover interference: chiasmata as a stationary renewal process with gamma gaps of shape ν.

The first chiasma lies a uniform fraction of the way into a gap of shape ν + 1, which is the
distribution of the gap that covers the chromosome's start. Each chiasma has a random word. Its
lowest bit decides whether the gamete has a crossover there, and its high half gives the next gap.

In this module a `map_fraction` is a location as a fraction of the chromosome's genetic length, and
`word` is the result of `get_chromosome_word`, whose lowest bit is the parent's sex.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popsim.engine.gamma import (
    TABLE_LENGTH,
    build_quantile_table,
    draw_gamma_variate,
    fraction_to_word,
    word_to_fraction,
)
from popsim.engine.rng import ONE, ZERO, get_random_word, get_second_word
from popsim.engine.sexes import select_by_sex
from popsim.engine.simd import LANE_COUNT, allocate_lane_words, for_each_lane, list_flagged_lanes
from popsim.model.genetic_map import NO_INTERFERENCE, Chromosome
from popsim.model.inheritance import FEMALE, MALE
from popsim.utils.arrays import Array, Floats, Word
from popsim.utils.jit import Function, inline

# The sentinel for an absent crossover. It is greater than every map unit.
NO_CROSSOVER = np.uint64(2**64 - 1)
# Where chiasmata start in a chromosome's random stream, clear of the Poisson crossovers.
_STREAM_OFFSET = np.uint64(2**32)
# The rows of `ChiasmaModel.parameters`.
_SCALE, _END, _TABLE_OFFSET, _MAX_START_WORD = range(4)
# Words below this give the shortest 1/64 of gaps.
_SHORT_GAP_WORD = np.uint64(2**58)
# The offset of the table for later gaps from the table for the first gap.
_GAP_TABLE = np.uint64(TABLE_LENGTH)


class ChiasmaModel(NamedTuple):
    """The interference parameters of one or more chromosomes.

    Attributes:
        parameters: uint64 [chromosome, row, sex]. Row _SCALE holds the bits of the float that
            scales a variate to a map fraction, and row _END those of the map fraction at which to
            stop. _TABLE_OFFSET locates the first gap's table in `quantile_tables`. If the word for
            the first chiasma's uniform fraction exceeds _MAX_START_WORD, only a short gap puts it
            on the chromosome.
        quantile_tables: float64, the tables for shapes ν + 1 and ν, for each distinct ν.
    """

    parameters: Array
    quantile_tables: Floats


def build_chiasma_model(chromosomes: Sequence[Chromosome]) -> ChiasmaModel | None:
    """Return the model of `chromosomes`, or None if they have no interference."""
    parameters = np.zeros((len(chromosomes), 4, 2), np.uint64)
    shape_indices = dict[float, int]()
    for rows, chromosome in zip(parameters, chromosomes, strict=True):
        for sex in (FEMALE, MALE):
            shape, escape_fraction = interference = chromosome.interference[sex]
            if interference != NO_INTERFERENCE and (
                morgans := chromosome.get_sex_map(sex).compute_morgans()
            ):
                rows.view(float)[:_TABLE_OFFSET, sex] = (
                    1 / (2 * shape * (1 - escape_fraction) * morgans),
                    1,
                )
                rows[_TABLE_OFFSET, sex] = (
                    2 * TABLE_LENGTH * shape_indices.setdefault(shape, len(shape_indices))
                )
                min_gap = (
                    0.99
                    * draw_gamma_variate(build_quantile_table(shape + 1), ZERO, _SHORT_GAP_WORD)
                    * rows.view(float)[_SCALE, sex]
                )
                rows[_MAX_START_WORD, sex] = min(2**64 - 1, int(2**64 / min_gap))
    if not shape_indices:
        return None
    return ChiasmaModel(
        parameters,
        np.concatenate(
            [
                build_quantile_table(gap_shape + increment)
                for gap_shape in shape_indices
                for increment in (1, 0)
            ]
        ),
    )


@inline
def select_chiasma_model(
    chiasma_model: ChiasmaModel | None, chromosome_index: int
) -> ChiasmaModel | None:
    """Return a view that starts at `chromosome_index`. The functions below use its first entry."""
    if chiasma_model is None:
        return chiasma_model
    return ChiasmaModel(chiasma_model.parameters[chromosome_index:], chiasma_model.quantile_tables)


def truncate_chiasma_model(chiasma_model: ChiasmaModel, units: Sequence[int]) -> ChiasmaModel:
    """Return a copy that skips the chiasmata beyond `units`, which has a map unit for each sex."""
    parameters = chiasma_model.parameters.copy()
    ends = parameters.view(float)[0, _END]
    ends[:] = np.minimum(ends, [unit / 2**63 + 2.0**-50 for unit in units])
    return chiasma_model._replace(parameters=parameters)


@inline
def _get_word_parameter(chiasma_model: ChiasmaModel, row: int, word: Word) -> Word:
    return select_by_sex(
        chiasma_model.parameters[0, row, 0], chiasma_model.parameters[0, row, 1], word
    )


@inline
def _get_float_parameter(chiasma_model: ChiasmaModel, row: int, word: Word) -> float:
    return np.uint64(_get_word_parameter(chiasma_model, row, word)).view(np.float64)


@inline
def _draw_gap(chiasma_model: ChiasmaModel, word: Word, table: Word, random_word: Word) -> float:
    start = _get_word_parameter(chiasma_model, _TABLE_OFFSET, word)
    scale = _get_float_parameter(chiasma_model, _SCALE, word)
    return draw_gamma_variate(chiasma_model.quantile_tables, start + table, random_word) * scale


@inline
def _draw_first_chiasma(chiasma_model: ChiasmaModel, word: Word) -> float:
    random_word = get_random_word(word, _STREAM_OFFSET - ONE)
    return word_to_fraction(get_second_word(random_word)) * _draw_gap(
        chiasma_model, word, np.uint64(0), random_word
    )


@inline
def _is_before_end(chiasma_model: ChiasmaModel, word: Word, map_fraction: float) -> bool:
    # Map units are computed from 1 + map_fraction, so the comparison must round in the same way.
    return map_fraction + 1.0 < _get_float_parameter(chiasma_model, _END, word) + 1.0


@inline
def _advance_chiasma(
    chiasma_model: ChiasmaModel, word: Word, chiasma_index: int, map_fraction: float
) -> tuple[Word, float]:
    """Return a chiasma's crossover unit or NO_CROSSOVER, and the next chiasma's map fraction."""
    random_word = get_random_word(word, _STREAM_OFFSET + np.uint64(chiasma_index))
    unit = fraction_to_word(map_fraction) >> ONE | (random_word & ONE) - ONE
    return unit, map_fraction + _draw_gap(chiasma_model, word, _GAP_TABLE, random_word)


@inline
def may_have_chiasma(chiasma_model: ChiasmaModel | None, word: Word) -> bool:
    """Return False only if there is no chiasma, without a slow vectorized table lookup."""
    if chiasma_model is None:
        return False
    random_word = get_random_word(word, _STREAM_OFFSET - ONE)
    return (random_word < _SHORT_GAP_WORD) | (
        get_second_word(random_word) <= _get_word_parameter(chiasma_model, _MAX_START_WORD, word)
    )


@inline
def fold_interfering_crossovers(
    chiasma_model: ChiasmaModel | None, word: Word, step: Function, state: Any, arguments: Any
) -> Any:
    """Apply `fold_crossovers` to the interfering crossovers alone."""
    if chiasma_model is None:
        return state
    chiasma_index = 0
    map_fraction = _draw_first_chiasma(chiasma_model, word)
    while _is_before_end(chiasma_model, word, map_fraction):
        unit, map_fraction = _advance_chiasma(chiasma_model, word, chiasma_index, map_fraction)
        chiasma_index += 1
        if unit != NO_CROSSOVER:
            state = step(state, unit, *arguments)
    return state


@inline
def _is_below_limit(limits: Array | None, lane: Word, map_fraction: float) -> bool:
    if limits is None:
        return True
    return fraction_to_word(map_fraction) >> ONE < limits[lane]


@inline
def _start_lane(
    lane: int,
    first: int,
    chiasma_model: ChiasmaModel,
    words: Array,
    limits: Array | None,
    flags: Array,
    map_fractions: Floats,
) -> None:
    index = np.uint64(first + lane)
    map_fraction = map_fractions[lane] = _draw_first_chiasma(chiasma_model, words[index])
    flags[lane] = _is_before_end(chiasma_model, words[index], map_fraction) & _is_below_limit(
        limits, index, map_fraction
    )


@inline
def visit_interfering_crossovers(
    chiasma_model: ChiasmaModel | None,
    count: int,
    words: Array,
    limits: Array | None,
    visit: Function,
    arguments: Any,
) -> None:
    """Apply `visit_crossovers_below` to the interfering crossovers alone.

    Each round advances every active gamete by one chiasma, so no branch depends on one gamete.
    """
    if chiasma_model is None:
        return
    map_fractions = allocate_lane_words().view(np.float64)
    flags = allocate_lane_words().view(np.uint8)
    lanes = allocate_lane_words()
    for first in range(0, count, LANE_COUNT):
        batch_words = words[first:]
        batch_size = min(LANE_COUNT, count - first)
        chiasma_index = 0
        for_each_lane(
            _start_lane, batch_size, (first, chiasma_model, words, limits, flags, map_fractions)
        )
        active_count = list_flagged_lanes(flags, batch_size, lanes)
        while active_count:
            kept_count = np.uint64(0)
            for lane in lanes[:active_count]:
                unit, map_fraction = _advance_chiasma(
                    chiasma_model, batch_words[lane], chiasma_index, map_fractions[lane]
                )
                visit(np.uint64(first) + lane, unit, NO_CROSSOVER, *arguments)
                map_fractions[lane], lanes[kept_count] = map_fraction, lane
                is_needed = _is_below_limit(limits, np.uint64(first) + lane, map_fraction)
                kept_count += np.uint64(
                    _is_before_end(chiasma_model, batch_words[lane], map_fraction) & is_needed
                )
            active_count = np.int64(kept_count)
            chiasma_index += 1
