"""Generation of every birth in a range of generations.

These loops process whole generations in order, which is faster than `find_births` for each
chromosome.
"""

import threading
from collections.abc import Callable

import numpy as np

from popsim.engine.births import DEME_SHIFT, get_gamete_words
from popsim.engine.blocks import BirthBlock, allocate_block
from popsim.engine.cloning import build_cloning_rule, make_clones
from popsim.engine.descent import Descent
from popsim.engine.mating import draw_block_parents
from popsim.engine.parentage import BirthEra, StoredParentage
from popsim.engine.rng import ONE, ZERO, get_random_word
from popsim.engine.rules import IntervalMeiosis, Meiosis
from popsim.engine.simd import LANE_COUNT, for_each_lane, store_pair
from popsim.engine.transmission import GameteLanes, set_gametes, transmit_loci, transmit_two_loci
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import inline, kernel


@inline
def _segregate_member(
    member: int,
    deme: int,
    meiosis: Meiosis,
    locus_mask: Word,
    generation_key: Word,
    meiosis_key: Word,
    transmission: Array,
) -> None:
    word_0, word_1 = get_gamete_words(
        generation_key, meiosis_key, np.uint64((deme << DEME_SHIFT) + member)
    )
    store_pair(
        transmission,
        member,
        transmit_two_loci(meiosis, word_0, ZERO) & locus_mask,
        transmit_two_loci(meiosis, word_1, ONE) & locus_mask,
    )


@kernel
def segregate_two_loci(
    meiosis: Meiosis,
    pedigree_key: Word,
    meiosis_key: Word,
    start: int,
    offsets: Array,
    transmission: Array,
) -> None:
    """Write a flat block's `transmission` for a genome of one or two loci."""
    locus_mask = np.uint64((1 << meiosis.locus_count) - 1)
    for row in range(len(offsets) - 1):
        generation_key = get_random_word(pedigree_key, np.uint64(start + row))
        for deme in range(offsets.shape[1] - 1):
            deme_transmission = transmission[2 * offsets[row, deme] : 2 * offsets[row, deme + 1]]
            for_each_lane(
                _segregate_member,
                len(deme_transmission) // 2,
                (deme, meiosis, locus_mask, generation_key, meiosis_key, deme_transmission),
            )


@kernel
def _segregate_many_loci(
    meiosis: Meiosis,
    pedigree_key: Word,
    meiosis_key: Word,
    start: int,
    offsets: Array,
    transmission: Array,
    scratch: Array,
    staged: Array,
) -> None:
    """Write a flat block's `transmission` for any genome.

    `scratch` is uint64 [4, LANE_COUNT], and `staged` is uint64 [LANE_COUNT, word of 64 loci].
    """
    gametes = GameteLanes(scratch[0], scratch[1])
    bits = scratch[2]
    scratch_words = scratch[3]
    gamete_bytes = (meiosis.locus_count + 7) // 8
    for row in range(len(offsets) - 1):
        generation_key = get_random_word(pedigree_key, np.uint64(start + row))
        for deme in range(offsets.shape[1] - 1):
            low = 2 * offsets[row, deme]
            high = 2 * offsets[row, deme + 1]
            for first in range(low, high, LANE_COUNT):
                count = min(LANE_COUNT, high - first)
                chromosome = (2 * deme << DEME_SHIFT) + first - low
                set_gametes(count, generation_key, meiosis_key, chromosome, gametes)
                for word_index in range(staged.shape[1]):
                    transmit_loci(meiosis, word_index, count, gametes, bits, scratch_words)
                    for lane in range(count):
                        staged[lane, word_index] = bits[lane]
                for lane in range(count):
                    source = staged[lane].view(np.uint8)
                    target = transmission[(first + lane) * gamete_bytes :]
                    for byte in range(gamete_bytes):
                        target[byte] = source[byte]


@kernel
def _set_clone_transmission(clone_flags: Array, clone_pattern: Array, transmission: Array) -> None:
    for birth in range(len(clone_flags)):
        for byte in range(len(clone_pattern)):
            old_byte = transmission[birth, byte]
            # Multiplying by the flag avoids a branch.
            transmission[birth, byte] = (
                old_byte ^ (old_byte ^ clone_pattern[byte]) * clone_flags[birth]
            )


def _fill_parents(block: BirthBlock, era: BirthEra) -> None:
    offsets, parents, _ = block.get_flat_arrays()
    if isinstance(stored := era.parentage, StoredParentage):
        first = 2 * stored.offsets[block.start - stored.start, 0]
        parents[:] = stored.parents[first : first + len(parents)]
    else:
        draw_block_parents(era.parentage.matings, era.key, block.start, offsets, parents)  # type: ignore[union-attr]


def _fill_transmission(block: BirthBlock, meiosis: Meiosis, keys: tuple[Word, Word]) -> None:
    offsets, _, transmission = block.get_flat_arrays()
    # Loci with positions take the general path, as crossovers are vectorized across gametes.
    if meiosis.locus_count <= 2 and isinstance(meiosis, IntervalMeiosis):
        segregate_two_loci(meiosis, *keys, block.start, offsets, transmission)
    else:
        scratch = np.empty((4, LANE_COUNT), np.uint64)
        staged = np.empty((LANE_COUNT, -(-meiosis.locus_count // 64)), np.uint64)
        _segregate_many_loci(meiosis, *keys, block.start, offsets, transmission, scratch, staged)


def _apply_cloning(block: BirthBlock, descent: Descent, pedigree_key: Word) -> None:
    offsets, parents, _ = block.get_flat_arrays()
    make_clones(
        build_cloning_rule(descent.model),
        pedigree_key,
        block.start,
        offsets,
        parents,
        block.clone_flags,
    )
    is_locus = np.arange(8 * block.transmission.shape[-1]) < descent.model.genome.locus_count
    clone_pattern = np.packbits([np.zeros_like(is_locus), is_locus], axis=1, bitorder="little")
    _set_clone_transmission(
        block.clone_flags, clone_pattern.ravel(), block.transmission.reshape(len(block.parents), -1)
    )


def breed_into_block(block: BirthBlock, descent: Descent, with_meioses: bool = True) -> BirthBlock:
    """Fill `block` with the births of its generations, and return it."""
    for generations, era in descent.iter_eras(block.generations):
        _fill_parents(era_block := block.slice_generations(generations), era)
        if with_meioses:
            _fill_transmission(era_block, descent.meiosis, (era.key, descent.keys.meiosis))
        if era_block.clone_flags is not None:
            _apply_cloning(era_block, descent, era.key)
    return block


def breed_block(descent: Descent, generations: range, with_meioses: bool = True) -> BirthBlock:
    """Return the births of `generations`. Unless `with_meioses`, `transmission` is not set."""
    return breed_into_block(allocate_block(descent.model, generations), descent, with_meioses)


def make_buffered_breeder(descent: Descent) -> Callable[[range], BirthBlock]:
    """Return a version of `breed_block` in which a thread's next block overwrites its last.

    Allocating every block can cost more in page faults than the births themselves.
    """
    thread_state = threading.local()

    def breed_buffered(generations: range) -> BirthBlock:
        largest = getattr(thread_state, "largest", None)
        block = allocate_block(descent.model, generations, largest)
        if largest is None or len(block.parents) > len(largest.parents):
            thread_state.largest = block
        return breed_into_block(block, descent)

    return breed_buffered
