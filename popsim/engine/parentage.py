"""`find_births`, the single interface of kernels to a pedigree: which parent gave a chromosome?

The answer is computed from the seed, read from stored births, or looked up in a user's pedigree
table. Kernels count steps into the past, which in a population are generations. To them a
chromosome is an opaque ID, 2·individual + slot.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.births import DEME_SHIFT, MEMBER_MASK
from popsim.engine.cloning import CloningRule, mark_clones
from popsim.engine.mating import find_parents, get_generation_matings
from popsim.engine.rng import ONE, TWO, skip_words
from popsim.engine.rules import Matings
from popsim.engine.simd import LANE_COUNT, allocate_lane_words, for_each_lane
from popsim.model.inheritance import GAMETE
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import by_type, inline

# The chromosome IDs of a pedigree table start here. Those of a population are lower.
TABLE_ID_BASE = 2**62
# The value of `PedigreeLinks.parent_steps` for an unknown parent.
UNKNOWN_PARENT_STEP = 2**63 - 1
_TABLE_ID_BASE = np.uint64(TABLE_ID_BASE)
_CHROMOSOME_MASK = TWO * MEMBER_MASK + ONE


class SeededParentage(NamedTuple):
    """Neutral births, which are computed from the seed on demand."""

    matings: Matings
    cloning: CloningRule | None


class StoredParentage(NamedTuple):
    """Births that were bred under selection.

    `start`, `offsets` and the one-dimensional `parents` are as in `BirthBlock`.
    """

    start: int
    offsets: Integers
    parents: Array
    cloning: CloningRule | None


class PedigreeLinks(NamedTuple):
    """A user's pedigree. Its chromosomes are indexed by their ID minus TABLE_ID_BASE.

    Attributes:
        parent_steps: int64 [chromosome], the step of its parent, or UNKNOWN_PARENT_STEP.
        parents: [chromosome], the individual ID of its parent.
        copied_homologs: [chromosome], as in `BirthLanes`.
        keys: uint64 [individual], the key that takes the role of the generation key.
    """

    parent_steps: Integers
    parents: Array
    copied_homologs: Array
    keys: Array


class TableParentage(NamedTuple):
    """A user's pedigree, whose founders may descend from a population.

    A lineage stays on its chromosome, as a copy of itself, until the step before its parent's. All
    lineages that reach a chromosome therefore reach it in the same step.

    Attributes:
        links: The pedigree.
        ancestral_population: The births above the pedigree's founders.
        population_start_step: The step that is generation 0 of that population.
        table_stop_step: From this step on, every lineage is in that population.
    """

    links: PedigreeLinks
    ancestral_population: SeededParentage | StoredParentage
    population_start_step: int
    table_stop_step: int


Parentage = SeededParentage | StoredParentage | TableParentage


class BirthEra(NamedTuple):
    """A range of steps whose births all come from one `Parentage`.

    Attributes:
        parentage: The source of the births.
        key: The pedigree key. The generation key of step g is `get_random_word(key, g)`.
        stop: The first step beyond the era.
    """

    parentage: Parentage
    key: Word
    stop: int


class BirthLanes(NamedTuple):
    """The inputs and outputs of `find_births`, with one chromosome of the same step in each lane.

    Attributes:
        chromosomes: uint64, input. One that is copied whole may be changed to the other slot.
        keys: uint64, the generation key on entry. On return, the chromosome's meiosis is
            `get_gamete_word(key, meiosis_key, chromosome)`.
        parents: uint64, output: the individual ID of the parent.
        copied_homologs: int64, output only if the step `has_copies`: the homolog that was copied
            whole, or GAMETE for a meiosis.
    """

    chromosomes: Array
    keys: Array
    parents: Array
    copied_homologs: Array


@by_type
def find_births(parentage: SeededParentage, step: int, count: int, lanes: BirthLanes) -> None:
    """Find the parents of the first `count` of `lanes`, which are chromosomes of `step`."""
    matings = get_generation_matings(parentage.matings, step)
    mark_clones(parentage.cloning, step, count, lanes)
    has_words = parentage.cloning is not None
    find_parents(matings, has_words, count, lanes.keys, lanes.chromosomes, lanes.parents)


@find_births.register
def _read_births(parentage: StoredParentage, step: int, count: int, lanes: BirthLanes) -> None:
    mark_clones(parentage.cloning, step, count, lanes)
    row = step - parentage.start
    deme_offsets = parentage.offsets[row]
    parent_offsets = parentage.offsets[row + 1]
    for lane in range(count):
        deme = lanes.chromosomes[lane] >> DEME_SHIFT + 1
        index_in_deme = lanes.chromosomes[lane] & _CHROMOSOME_MASK
        birth = (
            parent_offsets[0] + parentage.parents[np.uint64(2 * deme_offsets[deme]) + index_in_deme]
        )
        source = 0
        while parent_offsets[source + 1] <= birth:
            source += 1
        lanes.parents[lane] = (source << DEME_SHIFT) + birth - parent_offsets[source]


@inline
def _find_population_births(
    parentage: TableParentage, step: int, count: int, lanes: BirthLanes
) -> None:
    """Find the births of the lanes that are in the ancestral population and not in the table."""
    chromosomes, keys, parents, copied_homologs = lanes
    ids = allocate_lane_words()
    population_lane = -1
    for lane in range(count):
        copied_homologs[lane], population_lane = (
            GAMETE,
            lane if chromosomes[lane] < _TABLE_ID_BASE else population_lane,
        )
    for first in range(0, count if population_lane >= 0 else 0, LANE_COUNT):
        # The vectorized loop processes every lane, so lanes in the table get the ID of one in the
        # population. Their results are overwritten later.
        batch_chromosomes = chromosomes[first:]
        batch_size = min(LANE_COUNT, count - first)
        for lane in range(batch_size):
            ids[lane] = (
                batch_chromosomes[lane]
                if batch_chromosomes[lane] < _TABLE_ID_BASE
                else chromosomes[population_lane]
            )
        batch_lanes = BirthLanes(ids, keys[first:], parents[first:], copied_homologs[first:])
        find_births(
            parentage.ancestral_population,
            step - parentage.population_start_step,
            batch_size,
            batch_lanes,
        )


@find_births.register
def _look_up_births(parentage: TableParentage, step: int, count: int, lanes: BirthLanes) -> None:
    if step >= parentage.table_stop_step:
        find_births(
            parentage.ancestral_population, step - parentage.population_start_step, count, lanes
        )
        return
    _find_population_births(parentage, step, count, lanes)
    chromosomes, keys, parents, copied_homologs = lanes
    links = parentage.links
    for lane in range(count):
        chromosome = chromosomes[lane]
        if chromosome >= _TABLE_ID_BASE:
            index = chromosome - _TABLE_ID_BASE
            if links.parent_steps[index] > step + 1:
                parents[lane], copied_homologs[lane] = chromosome >> ONE, chromosome & ONE
            else:
                parents[lane], copied_homologs[lane] = (
                    links.parents[index],
                    links.copied_homologs[index],
                )
                keys[lane] = get_table_key(links, chromosome)


@inline
def get_table_key(links: PedigreeLinks, chromosome: Word) -> Word:
    """Return a generation key with which an individual's meioses do not depend on its ID."""
    return skip_words(links.keys[(chromosome - _TABLE_ID_BASE) >> ONE], ~(chromosome >> ONE) + ONE)


@by_type
def has_copies(parentage: SeededParentage, step: int) -> bool:
    """Return whether any chromosome of `step` may be copied whole, without a meiosis."""
    return parentage.cloning is not None


@has_copies.register
def _stored_has_copies(parentage: StoredParentage, step: int) -> bool:
    return parentage.cloning is not None


@has_copies.register
def _table_has_copies(parentage: TableParentage, step: int) -> bool:
    return step < parentage.table_stop_step or has_copies(parentage.ancestral_population, step)


@inline
def _apply_lane_copy(lane: int, crossover_flags: Array, lanes: BirthLanes) -> None:
    homolog = np.uint64(lanes.copied_homologs[lane])
    # All bits are set for GAMETE, and none otherwise.
    meiosis_mask = np.uint64(lanes.copied_homologs[lane] >> 63)
    lanes.chromosomes[lane] = (
        lanes.chromosomes[lane] & meiosis_mask | TWO * lanes.parents[lane] + homolog & ~meiosis_mask
    )
    crossover_flags[lane] &= meiosis_mask


@inline
def apply_copies(
    parentage: Parentage, step: int, count: int, lanes: BirthLanes, crossover_flags: Array
) -> None:
    """Correct the lanes that are copies, after every lane has been stepped through a meiosis."""
    if has_copies(parentage, step):
        for_each_lane(_apply_lane_copy, count, (crossover_flags, lanes))
