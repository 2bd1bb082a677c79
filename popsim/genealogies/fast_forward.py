"""Fast-forwarding: several generations in one loop, where nearly all of them have no event.

On a short chromosome in a single deme, one loop takes a lineage through its birth and meiosis, and
collisions (two lineages on one chromosome) are only checked at the end of a stride of generations.
Two lineages that collided during the stride are still on one chromosome at its end, unless a
crossover fell between their material. In that case they do not overlap, so the collision had no
effect. Where they do overlap, the recorded trajectory gives the generation of the collision.
"""

from typing import Any

import numpy as np

from popsim.engine import crossovers
from popsim.engine.births import DEME_SHIFT, MatingParameters, draw_parents, get_gamete_word
from popsim.engine.cloning import get_deme_cloning, resolve_clone
from popsim.engine.mating import GenerationMatings, get_generation_matings, get_mating_parameters
from popsim.engine.parentage import BirthEra, SeededParentage
from popsim.engine.rng import ONE, TWO, ZERO, get_random_word
from popsim.engine.rules import CERTAIN_THRESHOLD
from popsim.engine.sexes import get_entry_by_sex
from popsim.engine.simd import for_each_lane, list_flagged_lanes
from popsim.genealogies.lineages import LineageArrays, TracerState
from popsim.genealogies.merging import queue_collisions
from popsim.genealogies.windows import BaseWindow, Window
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import by_type, inline

# A shorter stride is no faster than single steps.
MIN_STRIDE = 3
_MAX_STRIDE = 200


def can_fast_forward(era: BirthEra, window: Window) -> bool:
    """Return whether births are seeded, have no big families, and rarely involve a crossover."""
    if not (
        isinstance(parentage := era.parentage, SeededParentage) and isinstance(window, BaseWindow)
    ):
        return False
    return window.has_rare_crossovers and getattr(parentage.matings, "families", None) is None


@by_type
def _get_sole_deme_mating(matings: MatingParameters) -> tuple[bool, MatingParameters]:
    """Return whether there is one deme without immigration, and if so its mating parameters."""
    return True, matings


@_get_sole_deme_mating.register
def _get_sole_deme_mating_structured(matings: GenerationMatings) -> tuple[bool, MatingParameters]:
    mating = get_mating_parameters(matings, np.uint64(max(matings.sole_deme, 0)))
    return matings.sole_deme >= 0 and mating.resident_threshold == CERTAIN_THRESHOLD, mating


@inline
def _step_lane(
    lane: int,
    mating: MatingParameters,
    cloning: tuple[Word, int],
    keys: tuple[Word, Word],
    window: BaseWindow,
    current_row: Array,
    parent_row: Array,
    lineages: LineageArrays,
) -> None:
    """Write the parental chromosome of `lane` to `parent_row`, assuming no crossover.

    Sets the lane's crossover flag if its gamete may have one. `keys` holds the generation key and
    the meiosis key.
    """
    chromosome, crossover_model = current_row[lane], window.linkage.crossover_model
    mating_word = get_random_word(keys[0], chromosome >> ONE)
    first_parent, second_parent = draw_parents(mating, mating_word)
    is_copy, source_chromosome = resolve_clone(cloning, mating_word, chromosome)
    parent = mating.deme << DEME_SHIFT | (
        second_parent if source_chromosome & ONE else first_parent
    )
    gamete_word = get_gamete_word(keys[0], keys[1], chromosome)
    chromosome_word = crossovers.get_chromosome_word(
        crossover_model, gamete_word, window.chromosome, chromosome
    )
    parent_row[lane] = TWO * parent + (
        chromosome & ONE if is_copy else crossovers.get_start_homolog(chromosome_word)
    )
    lineages.gamete_words[lane] = chromosome_word
    lineages.crossover_flags[lane] = crossovers.may_have_crossover(
        crossover_model, chromosome_word
    ) & (not is_copy)


@inline
def _resolve_crossovers(
    window: BaseWindow, lineage_count: int, parent_row: Array, lineages: LineageArrays
) -> bool:
    """Correct the homologs of flagged lineages. Return False if a crossover splits a lineage."""
    for queue_index in range(
        list_flagged_lanes(lineages.crossover_flags, lineage_count, lineages.queue)
    ):
        lane = lineages.queue[queue_index]
        chromosome_word = lineages.gamete_words[lane]
        first_unit = get_entry_by_sex(lineages.first_units, lane, chromosome_word)
        last_unit = get_entry_by_sex(lineages.last_units, lane, chromosome_word)
        homolog, next_crossover = crossovers.find_homolog_interval(
            window.linkage.crossover_model, chromosome_word, first_unit
        )
        if next_crossover < last_unit:
            return False
        parent_row[lane] = parent_row[lane] & ~ONE | homolog
    return True


@inline
def _find_collision_row(
    state: TracerState, trajectory: Array, width: int, row: int, lane_a: Any, lane_b: Any
) -> int:
    """Return the row in which two lineages collided, or `row` if their material is disjoint."""
    material_a, material_b = state.lineages.material[lane_a], state.lineages.material[lane_b]
    if material_a.left < material_b.right and material_b.left < material_a.right:
        while trajectory[(row - 1) * width + lane_a] == trajectory[(row - 1) * width + lane_b]:
            row -= 1
    return row


@inline
def _restore_chromosomes(
    trajectory: Array, offset: int, lineage_count: int, chromosomes: Array
) -> None:
    """Set the lineages' chromosomes from the trajectory row that begins at `offset`."""
    for lane in range(lineage_count):
        chromosomes[lane] = trajectory[np.uint64(offset + lane)]


@inline
def _commit_stride(state: TracerState, trajectory: Array, width: int, last_row: int) -> int:
    """Move the lineages to `last_row` or to their first relevant collision, and return that row."""
    counters, lineages, row = state.counters[0], state.lineages, last_row
    _restore_chromosomes(trajectory, last_row * width, counters.lineage_count, lineages.chromosomes)
    collision_count, queue, partners = queue_collisions(state), lineages.queue, lineages.partners
    for queue_index in range(collision_count):
        row = _find_collision_row(
            state, trajectory, width, row, queue[queue_index], partners[queue_index]
        )
        for earlier_index in range(queue_index):
            if partners[earlier_index] == partners[queue_index]:
                row = _find_collision_row(
                    state, trajectory, width, row, queue[queue_index], queue[earlier_index]
                )
    if row < last_row:
        _restore_chromosomes(trajectory, row * width, counters.lineage_count, lineages.chromosomes)
    counters.needs_collision_check = collision_count > 0
    return row


@inline
def fast_forward_lineages(
    era: BirthEra,
    meiosis_key: Word,
    window: BaseWindow,
    state: TracerState,
    stop: int,
    trajectory: Array,
) -> bool:
    """Move lineages, which must be on distinct chromosomes, back by up to one stride.

    Returns False if the generation that they reach needs a regular step.
    """
    counters, lineages = state.counters[0], state.lineages
    lineage_count, start = counters.lineage_count, counters.generation
    # Padding lanes may hold any value, as they are not used as indices.
    width = max(1, lineage_count) if lineage_count <= 2 else (lineage_count + 3) & -4
    planned_steps = min(counters.stride, stop - start, len(trajectory) // width - 1)
    completed_steps = 0
    if planned_steps < 1:
        return False
    for lane in range(lineage_count):
        trajectory[lane] = lineages.chromosomes[lane]
    while completed_steps < planned_steps:
        matings = get_generation_matings(era.parentage.matings, start + completed_steps)  # type: ignore[union-attr]
        is_sole_deme, mating = _get_sole_deme_mating(matings)
        if not is_sole_deme:
            break
        keys = get_random_word(era.key, np.uint64(start + completed_steps)), meiosis_key
        current_row = trajectory[completed_steps * width :]
        parent_row = trajectory[(completed_steps + 1) * width :]
        cloning = get_deme_cloning(era.parentage.cloning, start + completed_steps, mating.deme)  # type: ignore[union-attr]
        if mating.selfing_threshold:
            for_each_lane(
                _step_lane,
                width,
                (mating, cloning, keys, window, current_row, parent_row, lineages),
            )
        else:
            # A constant threshold of zero compiles the selfing draw out of the loop.
            outbred_mating = MatingParameters(
                mating[0], mating[1], mating[2], mating[3], ZERO, CERTAIN_THRESHOLD
            )
            for_each_lane(
                _step_lane,
                width,
                (outbred_mating, cloning, keys, window, current_row, parent_row, lineages),
            )
        if not _resolve_crossovers(window, lineage_count, parent_row, lineages):
            break
        completed_steps += 1
    committed_steps = (
        _commit_stride(state, trajectory, width, completed_steps) if completed_steps else 0
    )
    counters.generation += committed_steps
    if committed_steps < completed_steps:
        # The stride converges near the square root of the generations between coalescences, which
        # minimises wasted steps.
        counters.stride = counters.stride * 3 // 4
    else:
        counters.stride = (
            min(counters.stride + 1, _MAX_STRIDE) if completed_steps > 1 else counters.stride - 2
        )
    return committed_steps < completed_steps or completed_steps == planned_steps
