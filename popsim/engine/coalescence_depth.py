"""The number of generations within which the whole present population coalesces at every locus.

Births are computed on demand, and only for the chromosomes that carry ancestral material.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.births import DEME_SHIFT, get_gamete_word
from popsim.engine.descent import Descent
from popsim.engine.parentage import BirthEra, BirthLanes, find_births, has_copies
from popsim.engine.rng import ONE, TWO, ZERO, get_random_word
from popsim.engine.rules import Meiosis
from popsim.engine.simd import LANE_COUNT
from popsim.engine.transmission import GameteLanes, transmit_loci
from popsim.model.coalescence import require_present_coalescence
from popsim.model.copies import build_locus_slot_mask, build_slot_codes
from popsim.model.inheritance import GAMETE
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import inline, kernel
from popsim.utils.parallel import report_progress, run_interruptibly
from popsim.utils.progress import track_progress
from popsim.utils.resources import require_memory

# The work in one kernel call, in words of material. Ctrl-C is handled between calls.
_WORDS_PER_CALL = 5_000_000


class DepthSearch(NamedTuple):
    """The working arrays of the search. A word is a bit set of 64 loci.

    Attributes:
        carriers: uint64 [generation % 2, carrier], the chromosome IDs with ancestral material.
        material: uint64 [generation % 2, carrier, word], the loci at which a carrier is ancestral.
        carrier_indices: int32 [dense chromosome index], its index among the parents, or -1.
        uncoalesced: uint64 [word], the loci that still have several ancestors.
        scratch: uint64 [7, LANE_COUNT].
        present_chromosomes: uint64 [chromosome], the carriers of generation 0: all its chromosomes.
        present_slot_types: [chromosome], 2·sex + slot for each of those.
        occupied_loci: uint64 [2·sex + slot, word], the loci that such a slot has.
        deme_shifts: uint64 [deme], added to a chromosome ID to give its dense index.
    """

    carriers: Array
    material: Array
    carrier_indices: Array
    uncoalesced: Array
    scratch: Array
    present_chromosomes: Array
    present_slot_types: Array
    occupied_loci: Array
    deme_shifts: Array


def allocate_depth_search(model: ParsedModel) -> DepthSearch:
    require_present_coalescence(model)
    sizes = build_size_table(model.history).sizes
    max_counts = 2 * sizes.max(axis=0)
    word_count = -(-model.genome.locus_count // 64)
    chromosome_count = int(max_counts.sum())
    first_ids = 2 * np.arange(len(max_counts)) << DEME_SHIFT
    require_memory(
        chromosome_count * (29 + 16 * word_count),
        "finding the depth at which the whole population coalesces",
        "Give the number of generations instead.",
    )
    is_occupied = np.zeros((4, 64 * word_count), bool)
    is_occupied[:, : model.genome.locus_count] = build_locus_slot_mask(model)
    return DepthSearch(
        np.empty((2, chromosome_count), np.uint64),
        np.empty((2, chromosome_count, word_count), np.uint64),
        np.full(chromosome_count, -1, np.int32),
        np.empty(word_count, np.uint64),
        np.empty((7, LANE_COUNT), np.uint64),
        np.concatenate(list(map(np.arange, first_ids, first_ids + 2 * sizes[0], strict=True))).view(
            np.uint64
        ),
        build_slot_codes(model, 0).ravel(),
        np.packbits(is_occupied, axis=1, bitorder="little").view("<u8"),
        (max_counts.cumsum() - max_counts - first_ids).astype(np.uint64),
    )


@inline
def _get_dense_index(deme_shifts: Array, chromosome: Word) -> Word:
    return chromosome + deme_shifts[chromosome >> DEME_SHIFT + 1]


@kernel
def advance_depth_search(
    era: BirthEra,
    meiosis: Meiosis,
    meiosis_key: Word,
    search: DepthSearch,
    generation: int,
    carrier_count: int,
    word_budget: int,
) -> tuple[int, int]:
    """Continue the search from `generation`, and return the new generation and carrier count.

    It stops at the end of `era`, or once `word_budget` words of material are processed. The count
    is 0 once every locus has coalesced. Generation 0 starts a new search.
    """
    (
        carriers,
        material,
        carrier_indices,
        uncoalesced,
        scratch,
        present_chromosomes,
        present_slot_types,
        occupied_loci,
        deme_shifts,
    ) = search
    gametes = GameteLanes(scratch[0], scratch[1])
    bits = scratch[2]
    scratch_words = scratch[3]
    parents = scratch[4]
    keys = scratch[5]
    copied_homologs = scratch[6].view(np.int64)
    word_count = len(uncoalesced)
    if generation == 0:
        carrier_count = len(present_chromosomes)
    while carrier_count and word_budget > 0 and generation < era.stop:
        generation_key = get_random_word(era.key, np.uint64(generation))
        buffer_index = generation & 1
        parent_count = 0
        current_carriers = carriers[buffer_index] if generation else present_chromosomes
        for first in range(0, carrier_count, LANE_COUNT):
            lane_count = min(LANE_COUNT, carrier_count - first)
            batch_carriers = current_carriers[first:]
            lane_chromosomes = gametes.chromosomes
            for lane in range(lane_count):
                keys[lane], lane_chromosomes[lane] = generation_key, batch_carriers[lane]
                gametes.words[lane] = get_gamete_word(
                    generation_key, meiosis_key, batch_carriers[lane]
                )
            find_births(
                era.parentage,
                generation,
                lane_count,
                BirthLanes(lane_chromosomes, keys, parents, copied_homologs),
            )
            for word_index in range(word_count):
                transmit_loci(meiosis, word_index, lane_count, gametes, bits, scratch_words)
                for lane in range(lane_count):
                    if has_copies(era.parentage, generation) and copied_homologs[lane] != GAMETE:
                        bits[lane] = ZERO - np.uint64(copied_homologs[lane])
                    if generation:
                        remaining_loci = (
                            material[buffer_index, first + lane, word_index]
                            & uncoalesced[word_index]
                        )
                    else:
                        remaining_loci = occupied_loci[present_slot_types[first + lane], word_index]
                    while remaining_loci:
                        homolog = np.uint64(remaining_loci & bits[lane] != ZERO)
                        inherited_loci = remaining_loci & (bits[lane] ^ (homolog - ONE))
                        remaining_loci ^= inherited_loci
                        parent_chromosome = TWO * parents[lane] + homolog
                        dense_index = _get_dense_index(deme_shifts, parent_chromosome)
                        if carrier_indices[dense_index] < 0:
                            carrier_indices[dense_index] = parent_count
                            carriers[1 - buffer_index, parent_count] = parent_chromosome
                            for cleared_index in range(word_count):
                                material[1 - buffer_index, parent_count, cleared_index] = ZERO
                            parent_count += 1
                        material[1 - buffer_index, carrier_indices[dense_index], word_index] |= (
                            inherited_loci
                        )
        for carrier_index in range(parent_count):
            carrier_indices[
                _get_dense_index(deme_shifts, carriers[1 - buffer_index, carrier_index])
            ] = -1
        carrier_count = 0
        for word_index in range(word_count):
            seen_once = seen_twice = ZERO
            for carrier_index in range(parent_count):
                seen_twice |= seen_once & material[1 - buffer_index, carrier_index, word_index]
                seen_once |= material[1 - buffer_index, carrier_index, word_index]
            uncoalesced[word_index] = seen_twice
            if seen_twice:
                carrier_count = parent_count
        generation += 1
        word_budget -= parent_count * word_count
    return generation, carrier_count


def find_coalescence_depth(descent: Descent) -> int:
    def run_search() -> int:
        search = allocate_depth_search(descent.model)
        generation, carrier_count = 0, 1
        while carrier_count:
            report_progress()
            start = generation
            rules = descent.get_era(start), descent.meiosis, descent.keys.meiosis
            generation, carrier_count = advance_depth_search(
                *rules, search, start, carrier_count, _WORDS_PER_CALL
            )
            advance_progress(generation - start)
        return generation

    with track_progress(
        None, "generations", hint="--generations spares this search."
    ) as advance_progress:
        return run_interruptibly(run_search)
