"""The chromosome interval that a lane of ibd_tracer.py holds, and how a crossover cuts it.

With one genetic map, an interval is the map units [LOW, HIGH), which are converted to bases only at
the end. With sex-specific maps, a crossover is transferred to the other map through its position.
LOW and HIGH are then positions, and additional rows hold the units of the first and the last base
on each map.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.engine.crossovers import MAP_UNIT_COUNT, PoissonCrossovers, SexSpecificCrossovers
from popsim.engine.linkage import (
    LinkageMap,
    interpolate_position,
    interpolate_unit,
    unit_to_position,
)
from popsim.engine.rng import ONE, ZERO
from popsim.engine.sexes import get_sex_index, select_by_sex
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import by_type, inline

# The rows of a lane: its two chromosomes, its interval and its drop. Results have only these rows.
X, Y, LOW, HIGH, DROP = range(RESULT_ROW_COUNT := 5)
# With sex-specific maps, each of these has two rows, indexed by sex.
_FIRST_UNIT, _LAST_UNIT = RESULT_ROW_COUNT, RESULT_ROW_COUNT + 2
_END_UNIT = np.uint64(MAP_UNIT_COUNT)


class IndexedLinkage(NamedTuple):
    """A linkage map with a lookup table from a unit's top bits to its knots.

    Crossovers are uniform in map units, so those bits leave few knots to search.
    """

    linkage: LinkageMap
    # uint32 [sex, unit >> shift]: the last knot at or below the bucket's first unit.
    knot_index: Array
    shift: Word


def build_indexed_linkage(linkage: LinkageMap, drop_count: int) -> IndexedLinkage:
    """Index `linkage`, with a table no larger than `drop_count` lookups amortise."""
    is_sex_specific = isinstance(linkage.crossover_model, SexSpecificCrossovers)
    index_bits = min(len(linkage.knot_positions), drop_count).bit_length() if is_sex_specific else 0
    bucket_starts = np.arange(2**index_bits + 1, dtype=np.uint64) << (
        shift := np.uint64(63 - index_bits)
    )
    knots = [units.searchsorted(bucket_starts, "right") - 1 for units in linkage.knot_units]
    return IndexedLinkage(linkage, np.array(knots, np.uint32), shift)


@inline
def _find_knot(indexed_linkage: IndexedLinkage, unit: Word, sex: Word) -> int:
    """Return the index of the last knot at or below `unit` on the map of `sex`."""
    sex_index = get_sex_index(indexed_linkage.linkage.knot_units, sex)
    bucket = unit >> indexed_linkage.shift
    low = np.int64(indexed_linkage.knot_index[sex_index, bucket])
    high = np.int64(indexed_linkage.knot_index[sex_index, bucket + ONE])
    return low + find_floor_index(
        indexed_linkage.linkage.knot_units[sex_index][low : high + 1], unit
    )


@by_type
def get_row_count(crossover_model: PoissonCrossovers) -> int:
    """Return the number of rows in a lane."""
    return RESULT_ROW_COUNT


@get_row_count.register
def _get_row_count_by_sex(crossover_model: SexSpecificCrossovers) -> int:
    return _LAST_UNIT + 2


@by_type
def set_whole_chromosome(
    crossover_model: PoissonCrossovers, linkage: LinkageMap, lanes: Array, lane: int
) -> None:
    """Set the interval of `lane` to the whole chromosome."""
    lanes[LOW, lane], lanes[HIGH, lane] = ZERO, _END_UNIT


@set_whole_chromosome.register
def _set_whole_chromosome_by_sex(
    crossover_model: SexSpecificCrossovers, linkage: LinkageMap, lanes: Array, lane: int
) -> None:
    length = linkage.knot_positions[-1]
    lanes[LOW, lane], lanes[HIGH, lane] = ZERO, length
    for sex in range(2):
        lanes[_FIRST_UNIT + sex, lane] = ZERO
        lanes[_LAST_UNIT + sex, lane] = interpolate_unit(
            linkage, len(linkage.knot_positions) - 2, length - 1, sex
        )


@by_type
def can_cut_in_place(crossover_model: PoissonCrossovers) -> bool:
    """Return whether a vector loop can drop the start of an interval by setting LOW to a unit."""
    return True


@can_cut_in_place.register
def _can_cut_in_place_by_sex(crossover_model: SexSpecificCrossovers) -> bool:
    return False


@by_type
def get_first_unit(crossover_model: PoissonCrossovers, lanes: Array, lane: Word, sex: Word) -> Word:
    """Return the interval's first unit on the map of `sex`."""
    return lanes[LOW, lane]


@get_first_unit.register
def _get_first_unit_by_sex(
    crossover_model: SexSpecificCrossovers, lanes: Array, lane: Word, sex: Word
) -> Word:
    return select_by_sex(lanes[_FIRST_UNIT, lane], lanes[_FIRST_UNIT + 1, lane], sex)


@by_type
def get_last_unit(crossover_model: PoissonCrossovers, lanes: Array, lane: Word, sex: Word) -> Word:
    """Return the interval's last unit on the map of `sex`. Only a crossover below it cuts."""
    return lanes[HIGH, lane] - ONE


@get_last_unit.register
def _get_last_unit_by_sex(
    crossover_model: SexSpecificCrossovers, lanes: Array, lane: Word, sex: Word
) -> Word:
    return select_by_sex(lanes[_LAST_UNIT, lane], lanes[_LAST_UNIT + 1, lane], sex)


@by_type
def cut_interval(
    crossover_model: PoissonCrossovers,
    indexed_linkage: IndexedLinkage,
    lanes: Array,
    lane_pair: Word,
    unit: Word,
    sex: Word,
) -> None:
    """Move the interval beyond a crossover at `unit` from the first lane to the second."""
    lane, new_lane = lane_pair
    lanes[HIGH, new_lane] = lanes[HIGH, lane]
    lanes[LOW, new_lane] = lanes[HIGH, lane] = unit + ONE


@cut_interval.register
def _cut_interval_by_sex(
    crossover_model: SexSpecificCrossovers,
    indexed_linkage: IndexedLinkage,
    lanes: Array,
    lane_pair: Word,
    unit: Word,
    sex: Word,
) -> None:
    lane, new_lane = lane_pair
    linkage = indexed_linkage.linkage
    knot = _find_knot(indexed_linkage, unit, sex)
    position = interpolate_position(linkage, knot, unit, sex)
    lanes[HIGH, new_lane] = lanes[HIGH, lane]
    lanes[LOW, new_lane] = lanes[HIGH, lane] = position
    for map_index in range(2):
        lanes[_LAST_UNIT + map_index, new_lane] = lanes[_LAST_UNIT + map_index, lane]
        lanes[_FIRST_UNIT + map_index, new_lane] = interpolate_unit(
            linkage, knot, position, map_index
        )
        lanes[_LAST_UNIT + map_index, lane] = interpolate_unit(
            linkage, knot, position - 1, map_index
        )


@by_type
def convert_to_bases(
    crossover_model: PoissonCrossovers, linkage: LinkageMap, low: Word, high: Word
) -> tuple[int, int]:
    """Return the positions (left, right) of an interval with these LOW and HIGH values."""
    left = unit_to_position(linkage, low - ONE, 0) if low else 0
    right = (
        unit_to_position(linkage, high - ONE, 0) if high < _END_UNIT else linkage.knot_positions[-1]
    )
    return left, right


@convert_to_bases.register
def _convert_to_bases_by_sex(
    crossover_model: SexSpecificCrossovers, linkage: LinkageMap, low: Word, high: Word
) -> tuple[int, int]:
    return np.int64(low), np.int64(high)  # type: ignore[return-value]
