"""Rule 1 under selection: parents are chosen in proportion to their fitness, by rejection sampling.

A pool is the set of candidates for one parent: a deme, one sex of it, or its couples. A child
starts with its neutral parents. It accepts each with the probability w/w_max, where w_max is the
highest fitness in the pool, and otherwise draws other candidates. Equal fitnesses therefore give
the neutral births.

With a DFE, only bounds on the loads are computed at first. `load_bounds` supplies the exact load
for the few draws that fall between the bounds. Without a DFE it is None, and that code is not
compiled.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.births import DEME_SHIFT, MatingParameters
from popsim.engine.mating import (
    NO_PARENT,
    GenerationMatings,
    assign_family_parents,
    get_mating_parameters,
)
from popsim.engine.portable_math import exp
from popsim.engine.rng import ONE, TWO, ZERO, draw_index_pair, get_random_word, get_second_word
from popsim.engine.rules import MONOGAMY, SELFING
from popsim.engine.selection.haplotypes import LoadBounds, get_load_excess, get_load_slack
from popsim.engine.selection.loads import LOAD_SCALE, MIN_LETHAL_LOAD
from popsim.engine.simd import for_each_lane, list_flagged_lanes
from popsim.utils.arrays import Array, Integers, Word, allocate_aligned_zeros
from popsim.utils.jit import inline, kernel

_EXTRA_TRIAL_COUNT, _WEAK_SELECTION_BYTE = 64, 240
# Most acceptance draws are decided by their top byte, so eight chromosomes share one random word
# for those bytes. Those words start at this index of the stream.
_TOP_BYTE_STREAM_OFFSET = np.uint64(2**62)


class FitnessWorkspace(NamedTuple):
    """The loads of one generation of parents, and scratch memory for choosing among them.

    Attributes:
        loads: int64 [individual], a lower bound if there is a DFE. `normalize_loads` makes each
            relative to the minimum of its pool.
        acceptance_bytes: uint8 [individual]. A draw whose top byte is below this accepts that
            parent.
        draw_bytes: uint8 [chromosome], the top byte of its first acceptance draw.
        flags: uint8 [chromosome], scratch for `list_flagged_lanes`.
        indices: uint32 [chromosome], likewise.
    """

    loads: Integers
    acceptance_bytes: Array
    draw_bytes: Array
    flags: Array
    indices: Array


def allocate_fitness_workspace(size: int) -> FitnessWorkspace:
    draw_bytes, flags = (allocate_aligned_zeros((2 * size + 64,), np.uint8) for _ in range(2))
    return FitnessWorkspace(
        np.empty(size, np.int64),
        np.empty(size, np.uint8),
        draw_bytes,
        flags,
        np.empty(2 * size, np.uint32),
    )


@inline
def find_min_load(loads: Integers, load_bounds: LoadBounds | None, first: int, stop: int) -> int:
    """Return the lowest exact load from `first` up to `stop`, capped at MIN_LETHAL_LOAD."""
    min_load = MIN_LETHAL_LOAD
    pool_loads = loads[first:stop]
    for index in range(len(pool_loads)):
        min_load = min(min_load, pool_loads[index] + get_load_slack(load_bounds, first + index))
    if load_bounds is not None:
        for index in range(len(pool_loads)):
            if pool_loads[index] < min_load:
                min_load = min(
                    min_load, pool_loads[index] + get_load_excess(load_bounds, first + index)
                )
    return min_load


@inline
def _normalize_pool(
    fitness: FitnessWorkspace, load_bounds: LoadBounds | None, first: int, stop: int
) -> bool:
    loads = fitness.loads[first:stop]
    acceptance_bytes = fitness.acceptance_bytes[first:stop]
    loads_differ = 0
    min_load = find_min_load(fitness.loads, load_bounds, first, stop)
    min_load = min_load if min_load < MIN_LETHAL_LOAD else 0
    for index in range(len(loads)):
        loads[index] -= min_load
        max_load = loads[index] + get_load_slack(load_bounds, first + index)
        # 1 − x is a lower bound on the fitness e⁻ˣ.
        acceptance_bytes[index] = max(0, LOAD_SCALE - 1 - max_load) >> 24
        loads_differ = loads_differ | max_load
    return loads_differ != 0


@inline
def _merge_couple_loads(
    loads: Integers, load_bounds: LoadBounds | None, first: int, first_male: int, stop: int
) -> None:
    """Add each male's load to that of his mate, and set his exact load to 0."""
    for male in range(first_male, stop):
        if male - first_male < first_male - first:
            loads[first + male - first_male] += loads[male] + get_load_excess(load_bounds, male)
        loads[male] = -get_load_excess(load_bounds, male)


@inline
def normalize_loads(
    matings: MatingParameters | GenerationMatings,
    parent_offsets: Integers,
    fitness: FitnessWorkspace,
    load_bounds: LoadBounds | None,
) -> bool:
    """Subtract from each load the minimum of its pool, and set `fitness.acceptance_bytes`.

    Return False if the members of every pool are viable and equally fit, so that the neutral
    parents need no correction.
    """
    loads_differ = False
    for deme in range(len(parent_offsets) - 1):
        first = parent_offsets[deme] - parent_offsets[0]
        stop = parent_offsets[deme + 1] - parent_offsets[0]
        mating = get_mating_parameters(matings, np.uint64(deme))
        first_male = first + np.int64(mating.first_pool_size)
        if mating.system == MONOGAMY:
            _merge_couple_loads(fitness.loads, load_bounds, first, first_male, stop)
        loads_differ |= _normalize_pool(fitness, load_bounds, first, first_male) | _normalize_pool(
            fitness, load_bounds, first_male, stop
        )
    return loads_differ


@inline
def _to_uniform_draw(random_word: Word) -> float:
    return np.int64(random_word >> 11) * 2.0**-53


@inline
def _is_below_fitness(random_word: Word, load: int) -> bool:
    """Return whether the draw is below the fitness e⁻ˣ. Two polynomial bounds usually decide."""
    x = load / LOAD_SCALE
    uniform_draw = _to_uniform_draw(random_word)
    return uniform_draw < 1 - x or (uniform_draw < 1 - x + x * x / 2 and uniform_draw < exp(-x))


@inline
def _is_accepted(
    random_word: Word, loads: Integers, load_bounds: LoadBounds | None, individual: int
) -> bool:
    min_load = loads[np.uint64(individual)]
    if load_bounds is None:
        return _is_below_fitness(random_word, min_load)
    if _is_below_fitness(random_word, min_load + get_load_slack(load_bounds, individual)):
        return True
    return _is_below_fitness(random_word, min_load) and _is_below_fitness(
        random_word, min_load + get_load_excess(load_bounds, individual)
    )


@kernel
def _draw_by_cumulative_weight(
    loads: Integers,
    load_bounds: LoadBounds | None,
    pool_bounds: tuple[int, int],
    excluded: int,
    random_word: Word,
) -> int:
    """Draw from the same distribution by inversion, for when rejection sampling keeps failing."""
    min_load = MIN_LETHAL_LOAD
    total_weight = 0.0
    chosen = NO_PARENT
    for individual in range(pool_bounds[0], pool_bounds[1]):
        min_load = (
            min_load
            if individual == excluded
            else min(min_load, loads[individual] + get_load_excess(load_bounds, individual))
        )
    # The first pass sums the weights, and the second subtracts them from the draw. Multiplying by
    # `is_choosing` avoids a branch.
    for is_choosing in (False, True):
        remaining_weight = total_weight * _to_uniform_draw(random_word)
        for individual in range(pool_bounds[0], pool_bounds[1]):
            load = loads[individual] + get_load_excess(load_bounds, individual)
            if individual != excluded and load < MIN_LETHAL_LOAD and remaining_weight >= 0:
                weight = exp((min_load - load) / LOAD_SCALE)
                chosen = individual
                remaining_weight = remaining_weight - weight * is_choosing
                total_weight += weight
    return chosen


@inline
def _draw_top_byte(key: Word, chromosome: Word) -> Word:
    """Return a word with only the top byte of the first acceptance draw for `chromosome`."""
    return (
        get_random_word(key, _TOP_BYTE_STREAM_OFFSET + (chromosome >> 3))
        >> (chromosome << 3 & np.uint64(63))
        << 56
    )


@inline
def _sample_parent(
    context: _SamplingContext,
    pool_bounds: tuple[int, int],
    excluded: int,
    candidate: Word,
    chromosome: Word,
) -> int:
    """Return the parent of `chromosome`, never `excluded`, trying `candidate` first."""
    word = get_random_word(context.key, chromosome)
    pool_size = pool_bounds[1] - pool_bounds[0]
    random_word = _draw_top_byte(context.key, chromosome) | word >> 8
    for trial_index in range(pool_size + _EXTRA_TRIAL_COUNT):
        if candidate != excluded and _is_accepted(
            random_word, context.loads, context.load_bounds, candidate
        ):
            return candidate
        trial_word = get_random_word(word, np.uint64(trial_index))
        candidate = pool_bounds[0] + np.int64(
            draw_index_pair(trial_word, np.uint64(pool_size), ZERO)[0]
        )
        random_word = get_second_word(trial_word)
    return _draw_by_cumulative_weight(
        context.loads, context.load_bounds, pool_bounds, excluded, random_word
    )


class _SamplingContext(NamedTuple):
    """The inputs of `_sample_parent` that a generation's children share.

    Parents are indexed within their generation.
    """

    matings: MatingParameters | GenerationMatings
    key: Word
    parent_offsets: Integers
    loads: Integers
    load_bounds: LoadBounds | None


@inline
def _find_pool_bounds(context: _SamplingContext, parent: int) -> tuple[int, int, int, int]:
    """Return the mating system and, for the deme of `parent`, its start, first male and stop."""
    parent_offsets = context.parent_offsets
    source = 0
    while parent_offsets[source + 1] - parent_offsets[0] <= parent:
        source += 1
    mating = get_mating_parameters(context.matings, np.uint64(source))
    start = parent_offsets[source] - parent_offsets[0]
    return (
        mating.system,
        start,
        start + np.int64(mating.first_pool_size),
        parent_offsets[source + 1] - parent_offsets[0],
    )


@inline
def _sample_first_parent(
    child: Word, first: int, second: int, context: _SamplingContext
) -> tuple[int, int]:
    """Return parent 0 or NO_PARENT, and the first candidate for parent 1."""
    system, start, first_male, _ = _find_pool_bounds(context, first)
    chosen = _sample_parent(context, (start, first_male), np.int64(NO_PARENT), first, child << 1)
    if first == second or system == MONOGAMY:
        return chosen, second - first + chosen
    # Swapping the two keeps the second candidate uniform among all but the first parent.
    return chosen, first if second == chosen else second


@inline
def _sample_second_parent(child: Word, first: int, second: int, context: _SamplingContext) -> int:
    system, start, first_male, stop = _find_pool_bounds(context, first)
    if first == second or system == MONOGAMY:
        return second
    pool_bounds = (start if system == SELFING else first_male), stop
    return _sample_parent(context, pool_bounds, first, second, child << 1 | ONE)


@inline
def _sample_parent_pair(
    child: Word, first: int, second: int, context: _SamplingContext
) -> tuple[int, int]:
    first, second = _sample_first_parent(child, first, second, context)
    second = (
        NO_PARENT if first == NO_PARENT else _sample_second_parent(child, first, second, context)
    )
    return NO_PARENT if second == NO_PARENT else first, second


@inline
def _fill_draw_bytes(index: int, key: Word, first: Word, words: Array) -> None:
    words[index] = get_random_word(key, first + np.uint64(index))


@inline
def _list_undecided_children(
    fitness: FitnessWorkspace, deme_parents: Array, slot: int, min_acceptance_byte: Word
) -> int:
    """Write to `fitness.indices` the children whose top byte does not accept the parent of `slot`.

    Return their count.
    """
    draw_bytes = fitness.draw_bytes[slot:]
    slot_parents = deme_parents[slot:]
    acceptance_bytes = fitness.acceptance_bytes
    flags = fitness.flags
    # Under weak selection, a few false positives cost less than a lookup for every parent.
    if min_acceptance_byte >= _WEAK_SELECTION_BYTE:
        for child in range(len(deme_parents) // 2):
            flags[child] = draw_bytes[2 * child] >= min_acceptance_byte
    else:
        for child in range(len(deme_parents) // 2):
            flags[child] = (
                draw_bytes[np.uint64(2 * child)]
                >= acceptance_bytes[slot_parents[np.uint64(2 * child)]]
            )
    return list_flagged_lanes(flags, len(deme_parents) // 2, fitness.indices)


@kernel
def choose_fit_parents(
    matings: MatingParameters | GenerationMatings,
    generation_key: Word,
    selection_key: Word,
    offsets: Integers,
    parents: Array,
    fitness: FitnessWorkspace,
    load_bounds: LoadBounds | None,
) -> int:
    """Correct the neutral `parents` of the children in `offsets[0]` for their fitness.

    `offsets[1]` describes the parents. Return the deme of a child without a viable parent, or -1.
    """
    deme_offsets = offsets[0]
    context = _SamplingContext(
        matings, generation_key + selection_key, offsets[1], fitness.loads, load_bounds
    )
    min_acceptance_byte = np.uint8(255)
    for index in range(offsets[1, -1] - offsets[1, 0]):
        min_acceptance_byte = min(min_acceptance_byte, fitness.acceptance_bytes[index])
    for deme in range(len(deme_offsets) - 1):
        deme_parents = parents[2 * deme_offsets[deme] : 2 * deme_offsets[deme + 1]]
        first_id = np.uint64(deme << DEME_SHIFT)
        words = fitness.draw_bytes[: len(fitness.draw_bytes) // 8 * 8].view(np.uint64)
        for_each_lane(
            _fill_draw_bytes,
            (len(deme_parents) + 7) // 8,
            (context.key, _TOP_BYTE_STREAM_OFFSET + (first_id >> 2), words),
        )
        for index in fitness.indices[
            : _list_undecided_children(fitness, deme_parents, 0, min_acceptance_byte)
        ]:
            pair = deme_parents[TWO * index :]
            first, second = _sample_first_parent(
                first_id + index, np.int64(pair[0]), np.int64(pair[1]), context
            )
            if first == NO_PARENT:
                return deme
            pair[0], pair[1] = first, second
        for index in fitness.indices[
            : _list_undecided_children(fitness, deme_parents, 1, min_acceptance_byte)
        ]:
            pair = deme_parents[TWO * index :]
            second = _sample_second_parent(
                first_id + index, np.int64(pair[0]), np.int64(pair[1]), context
            )
            if second == NO_PARENT:
                return deme
            pair[1] = second
        if not assign_family_parents(
            matings,
            generation_key,
            np.uint64(deme),
            offsets[1],
            deme_parents,
            _sample_parent_pair,
            (context,),
        ):
            return deme
    return -1
