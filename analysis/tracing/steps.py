"""One generation of tracing at one locus, vectorised over lineages."""

import numpy as np

from popsim.engine.births import get_gamete_word
from popsim.engine.parentage import BirthLanes, Parentage, apply_copies, find_births
from popsim.engine.rng import ONE, TWO
from popsim.engine.rules import IntervalMeiosis, Meiosis, PositionMeiosis
from popsim.engine.simd import LANE_COUNT, for_each_lane
from popsim.engine.transmission import (
    GameteLanes,
    transmit_loci,
    transmit_positions,
    transmit_two_loci,
)
from popsim.utils.arrays import Array, allocate_aligned_zeros
from popsim.utils.jit import by_type, inline, kernel

# The lineage steps in one kernel call. Progress and Ctrl-C are handled between calls.
STEPS_PER_CALL = 20_000_000
# A value for `locus`: step at locus 0, and flag in `CROSSOVER_ROW` where locus 1 would differ.
BOTH_LOCI = -1
# Rows of the scratch array. Row 0 holds the parents, and rows 1 to 3 are temporaries.
KEY_ROW, _COPIED_ROW, CROSSOVER_ROW = 4, 5, 6


def allocate_step_scratch() -> Array:
    """Return the uint64 [row, lane] scratch array for `step_to_parents`."""
    return allocate_aligned_zeros((CROSSOVER_ROW + 1, LANE_COUNT), np.uint64)


@inline
def _step_first_two_loci(
    lane: int,
    meiosis: IntervalMeiosis,
    locus: int,
    generation_keys: Array,
    meiosis_keys: Array,
    chromosomes: Array,
    parents: Array,
) -> None:
    """Move `lane` to its parental chromosome at `locus`, which is 0 or 1."""
    gamete_word = get_gamete_word(generation_keys[lane], meiosis_keys[lane], chromosomes[lane])
    homolog = (transmit_two_loci(meiosis, gamete_word, chromosomes[lane]) >> np.uint64(locus)) & ONE
    chromosomes[lane] = TWO * parents[lane] + homolog


@inline
def _step_both_loci(
    lane: int,
    meiosis: IntervalMeiosis,
    generation_keys: Array,
    meiosis_keys: Array,
    chromosomes: Array,
    parents: Array,
    crossover_flags: Array,
) -> None:
    """Move `lane` at locus 0, and flag it if locus 1 comes from the other homolog."""
    gamete_word = get_gamete_word(generation_keys[lane], meiosis_keys[lane], chromosomes[lane])
    homologs = transmit_two_loci(meiosis, gamete_word, chromosomes[lane])
    chromosomes[lane] = TWO * parents[lane] + (homologs & ONE)
    crossover_flags[lane] |= (homologs & ONE) ^ (homologs >> ONE)


@inline
def _build_gamete_lanes(
    lane_count: int,
    generation_keys: Array,
    meiosis_keys: Array,
    chromosomes: Array,
    gamete_words: Array,
) -> GameteLanes:
    for lane in range(lane_count):
        gamete_words[lane] = get_gamete_word(
            generation_keys[lane], meiosis_keys[lane], chromosomes[lane]
        )
    return GameteLanes(gamete_words, chromosomes)


@by_type
def step_to_homologs(
    meiosis: IntervalMeiosis,
    locus: int,
    lane_count: int,
    generation_keys: Array,
    meiosis_keys: Array,
    chromosomes: Array,
    scratch: Array,
) -> None:
    """Move each lineage to the transmitted homolog of its parent, which is in `scratch[0]`."""
    parents, homolog_bits, tie_scratch = scratch[0], scratch[2], scratch[3]
    lanes = generation_keys, meiosis_keys, chromosomes, parents
    if locus == BOTH_LOCI:
        for_each_lane(_step_both_loci, lane_count, (meiosis, *lanes, scratch[CROSSOVER_ROW]))
        return
    if locus < 2:
        for_each_lane(_step_first_two_loci, lane_count, (meiosis, locus, *lanes))
        return
    gametes = _build_gamete_lanes(
        lane_count, generation_keys, meiosis_keys, chromosomes, scratch[1]
    )
    for word_index in range(locus // 64 + 1):
        transmit_loci(meiosis, word_index, lane_count, gametes, homolog_bits, tie_scratch)
    for lane in range(lane_count):
        chromosomes[lane] = TWO * parents[lane] + (
            (homolog_bits[lane] >> np.uint64(locus % 64)) & ONE
        )


@step_to_homologs.register
def _step_at_position(
    meiosis: PositionMeiosis,
    locus: int,
    lane_count: int,
    generation_keys: Array,
    meiosis_keys: Array,
    chromosomes: Array,
    scratch: Array,
) -> None:
    parents, homologs = scratch[0], scratch[2]
    gametes = _build_gamete_lanes(
        lane_count, generation_keys, meiosis_keys, chromosomes, scratch[1]
    )
    first_locus, stop_locus = (0, 2) if locus == BOTH_LOCI else (locus, locus + 1)
    transmit_positions(meiosis, first_locus, stop_locus, lane_count, gametes, homologs, scratch[3])
    for lane in range(lane_count):
        chromosomes[lane] = TWO * parents[lane] + (homologs[lane] & ONE)
    for lane in range(lane_count if locus == BOTH_LOCI else 0):
        scratch[CROSSOVER_ROW, lane] |= (homologs[lane] & ONE) ^ (homologs[lane] >> ONE)


@kernel
def step_to_parents(
    parentage: Parentage,
    meiosis: Meiosis,
    generation: int,
    locus: int,
    lane_count: int,
    generation_keys: Array,
    meiosis_keys: Array,
    chromosomes: Array,
    scratch: Array,
) -> None:
    """Move `lane_count` lineages to their parental chromosomes, computing only those births."""
    lanes = BirthLanes(
        chromosomes, generation_keys, scratch[0], scratch[_COPIED_ROW].view(np.int64)
    )
    find_births(parentage, generation, lane_count, lanes)
    step_to_homologs(
        meiosis, locus, lane_count, generation_keys, meiosis_keys, chromosomes, scratch
    )
    apply_copies(parentage, generation, lane_count, lanes, scratch[1])
