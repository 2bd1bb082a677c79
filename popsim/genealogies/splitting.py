"""Splitting of lineages whose material contains a crossover.

A lineage is cut at one crossover at a time, and no segment is copied. The resulting lineages that
come from the same homolog of the parent collide there, and are merged like any others.
"""

import numpy as np

from popsim.engine.rng import ONE
from popsim.engine.sexes import get_entry_by_sex
from popsim.engine.simd import VECTOR_WIDTH
from popsim.genealogies.lineages import TracerState, copy_lineage
from popsim.genealogies.windows import Window, find_first_run, set_map_units
from popsim.utils.arrays import Array
from popsim.utils.jit import inline

_SPLIT_WORK = 10


@inline
def _find_segment_after(segments: Array, first: int, stop: int, position: int) -> int:
    """Return the first index in [`first`, `stop`) whose segment ends after `position`.

    The last segment must do so.
    """
    length = stop - first
    while length > 1:
        half = length >> 1
        # Multiplying by the comparison avoids an unpredictable branch.
        first += half * (segments[np.uint64(first + half - 1)].right <= position)
        length -= half
    return first


@inline
def split_queued_lineages(window: Window, state: TracerState) -> bool:
    """Split each queued lineage at its crossovers. Return False if capacity ran out first."""
    counters, lineages, segments = state.counters[0], state.lineages, state.segments
    while counters.pending_splits:
        lane = lineages.queue[counters.pending_splits - 1]
        new_lane = np.uint64(counters.lineage_count)
        gamete_word = lineages.gamete_words[lane]
        first_unit = get_entry_by_sex(lineages.first_units, lane, gamete_word)
        last_unit = get_entry_by_sex(lineages.last_units, lane, gamete_word)
        homolog, cut_position = find_first_run(window, gamete_word, first_unit, last_unit)
        lineages.chromosomes[lane] = lineages.chromosomes[lane] & ~ONE | homolog
        if not cut_position:
            counters.pending_splits -= 1
            continue
        if counters.lineage_count + VECTOR_WIDTH >= len(lineages.material):
            return False
        copy_lineage(lineages, lane, new_lane)
        left_material, right_material = lineages.material[lane], lineages.material[new_lane]
        cut_segment = _find_segment_after(
            segments, np.int64(left_material.first), np.int64(left_material.stop), cut_position
        )
        right_material.first, right_material.left = (
            cut_segment,
            max(cut_position, segments[np.uint64(cut_segment)].left),
        )
        left_material.stop = cut_segment + (segments[np.uint64(cut_segment)].left < cut_position)
        left_material.right = min(cut_position, segments[left_material.stop - ONE].right)
        set_map_units(window, left_material.right - 1, lineages.last_units, lane)
        set_map_units(window, right_material.left, lineages.first_units, new_lane)
        lineages.gamete_words[new_lane], lineages.queue[counters.pending_splits - 1] = (
            gamete_word,
            new_lane,
        )
        counters.lineage_count += 1
        counters.work += _SPLIT_WORK
    return True
