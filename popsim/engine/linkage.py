"""A chromosome's genetic map, which converts between positions and integer map units.

With u = `position_to_unit`, positions a ≤ b are separated by the crossovers in [u(a), u(b)), and
the interval [a, b) is broken by those in [u(a), u(b − 1)). Each sex's map has its own units.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.engine.crossovers import (
    MAP_UNIT_COUNT,
    CrossoverModel,
    build_crossover_models,
    select_crossover_model,
)
from popsim.engine.sexes import get_sex_index
from popsim.model.genetic_map import Chromosome
from popsim.model.inheritance import FEMALE, MALE
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import inline


class LinkageMap(NamedTuple):
    """The piecewise linear map of one chromosome. A knot is a position where the rate changes.

    Attributes:
        crossover_model: The distribution of the chromosome's crossovers.
        knot_positions: int64 [knot], from 0 to the chromosome's length.
        knot_units: uint64 [knot] for each sex, or one array for `PoissonCrossovers`.
        slopes: Likewise, the map units per base from each knot to the next.
    """

    crossover_model: CrossoverModel
    knot_positions: Array
    knot_units: tuple[Array, ...]
    slopes: tuple[Array, ...]


class LinkageMapSet(NamedTuple):
    """The concatenated arrays of several chromosomes' `LinkageMap`, always for both sexes.

    Chromosome n has the knots from `offsets[n]` up to `offsets[n + 1]`.
    """

    offsets: Array
    knot_positions: Array
    knot_units: tuple[Array, Array]
    slopes: tuple[Array, Array]


@inline
def select_linkage_map(
    map_set: LinkageMapSet, crossover_model: CrossoverModel, chromosome_index: int
) -> LinkageMap:
    knots = slice(map_set.offsets[chromosome_index], map_set.offsets[chromosome_index + 1])
    units, slopes = map_set[2:]
    return LinkageMap(
        crossover_model,
        map_set.knot_positions[knots],
        (units[0][knots], units[1][knots]),
        (slopes[0][knots], slopes[1][knots]),
    )


@inline
def interpolate_unit(linkage_map: LinkageMap, knot: int, position: int, sex: Word) -> Word:
    """Return the map unit of `position`, which lies between `knot` and the next, inclusive."""
    sex_index = get_sex_index(linkage_map.knot_units, sex)
    units, slopes = linkage_map.knot_units[sex_index], linkage_map.slopes[sex_index]
    return units[knot] + np.uint64(position - linkage_map.knot_positions[knot]) * slopes[knot]


@inline
def position_to_unit(linkage_map: LinkageMap, position: int, sex: Word) -> Word:
    return interpolate_unit(
        linkage_map, find_floor_index(linkage_map.knot_positions, position), position, sex
    )


@inline
def store_units(
    linkage_map: LinkageMap, position: int, units_by_sex: tuple[Array, ...], index: int
) -> None:
    """Write the map unit of `position` on each sex's map to `units_by_sex[sex][index]`."""
    knot = find_floor_index(linkage_map.knot_positions, position)
    for sex in range(len(units_by_sex)):
        units_by_sex[sex][index] = interpolate_unit(linkage_map, knot, position, sex)


@inline
def unit_to_position(linkage_map: LinkageMap, unit: Word, sex: Word) -> Word:
    """Return the position x such that a crossover at `unit` falls between bases x − 1 and x.

    That is the first position with a higher unit. A crossover beyond the last base has no effect,
    and gives the chromosome's length.
    """
    knot = find_floor_index(
        linkage_map.knot_units[get_sex_index(linkage_map.knot_units, sex)], unit
    )
    return interpolate_position(linkage_map, knot, unit, sex)


@inline
def interpolate_position(linkage_map: LinkageMap, knot: int, unit: Word, sex: Word) -> Word:
    """Return `unit_to_position`, given the last `knot` at or below `unit`."""
    sex_index = get_sex_index(linkage_map.knot_units, sex)
    units, slopes = linkage_map.knot_units[sex_index], linkage_map.slopes[sex_index]
    if knot == len(units) - 1:
        return linkage_map.knot_positions[knot]
    return linkage_map.knot_positions[knot] + np.int64((unit - units[knot]) // slopes[knot]) + 1


def _compute_units_and_slopes(chromosome: Chromosome) -> tuple[Array, Array]:
    slopes = np.append(
        chromosome.rates / (chromosome.compute_morgans() or 1) * float(MAP_UNIT_COUNT), 0
    ).astype(np.uint64)
    widths = np.diff(chromosome.knots).astype(np.uint64)
    return np.append(np.uint64(0), np.cumsum(widths * slopes[:-1])), slopes


@functools.lru_cache(maxsize=64)
def build_linkage_map(chromosome: Chromosome) -> LinkageMap:
    sex_maps = (
        [chromosome] * 2
        if chromosome.sex_rates is None
        else map(chromosome.get_sex_map, (FEMALE, MALE))
    )
    units, slopes = zip(
        *map(_compute_units_and_slopes, [chromosome] if chromosome.is_plain else sex_maps),
        strict=True,
    )
    return LinkageMap(
        select_crossover_model(build_crossover_models([chromosome]), 0),
        chromosome.knots.copy(),
        units,
        slopes,
    )


def build_linkage_map_set(chromosomes: Sequence[Chromosome]) -> LinkageMapSet:
    _, positions, *columns = zip(*map(build_linkage_map, chromosomes), strict=True)
    units, slopes = (
        (
            np.concatenate([by_sex[0] for by_sex in column]),
            np.concatenate([by_sex[-1] for by_sex in column]),
        )
        for column in columns
    )
    return LinkageMapSet(
        np.cumsum([0, *map(len, positions)]), np.concatenate(positions), units, slopes
    )
