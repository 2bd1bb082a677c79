"""The parents and meioses of chosen individuals, computed from a population's random keys."""

from typing import NamedTuple

import numpy as np

from popsim.engine.descent import Descent
from popsim.engine.numbering import to_deme_numbering, to_generation_numbering
from popsim.engine.parentage import GAMETE, BirthLanes, Parentage, find_births
from popsim.engine.rng import advance_key, derive_key
from popsim.engine.rules import Meiosis
from popsim.engine.simd import LANE_COUNT
from popsim.engine.transmission import GameteLanes, set_gametes_by_keys, transmit_loci
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import kernel


class BirthBatch(NamedTuple):
    """The births of some individuals of one step."""

    step: int
    # int64 [individual]: their numbers within the step.
    individuals: Integers
    # int64 [individual, slot]: the step and the number of the parent, or -1 if it is unknown.
    parent_steps: Integers
    parents: Integers
    # int8 [individual, slot]: the parent's homolog that was copied whole, or -1 for a meiosis.
    copied_homologs: Array
    # uint64 [individual]: the meiosis of a slot is `get_gamete_word(key, meiosis_key, slot)`.
    keys: Array


@kernel
def _find_parents(parentage: Parentage, generation: int, lanes: BirthLanes) -> None:
    find_births(parentage, generation, len(lanes.keys), lanes)


@kernel
def _draw_homologs(
    meiosis: Meiosis, meiosis_key: Word, keys: Array, homologs: Array, scratch: Array
) -> None:
    """Fill `homologs`, uint64 [gamete, locus // 64], for the two gametes of each of `keys`."""
    gametes, bits, ties = GameteLanes(scratch[0], scratch[1]), scratch[2], scratch[3]
    for start in range(0, len(homologs), LANE_COUNT):
        count = min(LANE_COUNT, len(homologs) - start)
        set_gametes_by_keys(count, keys[start >> 1 :], meiosis_key, gametes)
        for word_index in range(homologs.shape[1]):
            transmit_loci(meiosis, word_index, count, gametes, bits, ties)
            for lane in range(count):
                homologs[start + lane, word_index] = bits[lane]


def compute_births(descent: Descent, generation: int, numbers: Integers) -> BirthBatch:
    """Return the births of the individuals `numbers` of a population's `generation`."""
    model, era = descent.model, descent.get_era(generation)
    haplotypes = (2 * numbers[:, None] + np.arange(2)).ravel()
    packed = to_deme_numbering(model, haplotypes, generation).astype(np.uint64)
    keys = np.full(len(haplotypes), derive_key(era.key, generation))
    packed_parents, copied = np.empty_like(haplotypes), np.full(len(haplotypes), GAMETE)
    lanes = BirthLanes(packed, keys, packed_parents.view(np.uint64), copied)
    _find_parents(era.parentage, generation, lanes)
    parents = to_generation_numbering(model, 2 * packed_parents, generation + 1).reshape(-1, 2) // 2
    return BirthBatch(
        generation,
        numbers,
        parent_steps=np.full_like(parents, generation + 1),
        parents=parents,
        copied_homologs=copied.astype(np.int8).reshape(-1, 2),
        # Fold each child's number into its meiosis key.
        keys=advance_key(keys, packed >> 1)[::2],
    )


def compute_transmission(descent: Descent, births: BirthBatch) -> Array:
    """Return uint8 [individual, slot, locus // 8]. Bit `locus % 8` is the parent's homolog."""
    word_count = -(-descent.model.genome.locus_count // 64)
    homologs = np.empty((births.parents.size, word_count), np.uint64)
    scratch = np.empty((4, LANE_COUNT), np.uint64)
    _draw_homologs(descent.meiosis, descent.keys.meiosis, births.keys, homologs, scratch)
    for homolog, bits in enumerate((0, 2**64 - 1)):
        homologs[births.copied_homologs.ravel() == homolog] = bits
    return homologs.view(np.uint8).reshape(len(births.keys), 2, -1)
