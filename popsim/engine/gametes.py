"""The position of every crossover in every gamete of a record."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from popsim.engine import blocks
from popsim.engine.births import DEME_SHIFT, get_gamete_word
from popsim.engine.blocks import compute_birth_offsets, iter_block_ranges
from popsim.engine.cloning import CloningRule, build_cloning_rule, is_clone
from popsim.engine.crossovers import fold_crossovers, get_chromosome_word, get_start_homolog
from popsim.engine.descent import Descent
from popsim.engine.linkage import LinkageMap, build_linkage_map, position_to_unit, unit_to_position
from popsim.engine.rng import get_random_word
from popsim.model.genetic_map import Chromosome, compute_chromosome_offsets
from popsim.model.inheritance import FEMALE, GAMETE, MALE
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import inline, kernel
from popsim.utils.parallel import iter_batches, map_in_order


class GameteCrossovers(NamedTuple):
    """The crossovers of consecutive births. Gamete 2·birth + slot fills that slot.

    Attributes:
        start_homologs: uint8 [gamete, chromosome], the homolog at the chromosome's first base.
        end_offsets: int64 [gamete], where the gamete's crossovers end in `positions`.
        positions: int64 [crossover], ascending within a gamete, with the chromosomes concatenated.
    """

    start_homologs: Array
    end_offsets: Integers
    positions: Integers


@kernel
def _fill_gamete_words(
    pedigree_key: Word, meiosis_key: Word, generations: Array, individuals: Array, words: Array
) -> None:
    for index in range(len(words)):
        generation_key = get_random_word(pedigree_key, np.uint64(generations[index // 2]))
        words[index] = get_gamete_word(
            generation_key, meiosis_key, np.uint64(2 * individuals[index // 2] + index % 2)
        )


@kernel
def _mark_clone_gametes(
    cloning: CloningRule,
    pedigree_key: Word,
    generations: Array,
    individuals: Array,
    copied_homologs: Array,
) -> None:
    for index in range(len(individuals)):
        if is_clone(cloning, pedigree_key, generations[index], np.uint64(individuals[index])):
            copied_homologs[2 * index], copied_homologs[2 * index + 1] = 0, 1


@inline
def _count_crossover(count: int, crossover: Word, last_unit: Word) -> int:
    return count + (crossover < last_unit)


@kernel
def _count_crossovers(
    linkage_map: LinkageMap,
    chromosome_index: int,
    gamete_words: Array,
    copied_homologs: Array,
    start_homologs: Array,
    counts: Array,
) -> None:
    """Set one chromosome's column of `start_homologs`, and add its crossovers to `counts`."""
    last_units = (
        position_to_unit(linkage_map, linkage_map.knot_positions[-1] - 1, FEMALE),
        position_to_unit(linkage_map, linkage_map.knot_positions[-1] - 1, MALE),
    )
    for index in range(len(gamete_words)):
        word = get_chromosome_word(
            linkage_map.crossover_model, gamete_words[index], chromosome_index, index
        )
        last_unit = last_units[index & 1]
        start_homologs[index, chromosome_index] = (
            get_start_homolog(word) if copied_homologs[index] == GAMETE else copied_homologs[index]
        )
        if copied_homologs[index] == GAMETE:
            counts[index] = fold_crossovers(
                linkage_map.crossover_model, word, _count_crossover, counts[index], (last_unit,)
            )


@inline
def _insert_crossover(
    end: int,
    crossover: Word,
    linkage_map: LinkageMap,
    sex: int,
    chromosome_start: int,
    first: int,
    positions: Array,
) -> int:
    """Insert a crossover into the sorted `positions[first:end]`, and return the new `end`."""
    position = unit_to_position(linkage_map, crossover, sex)
    index = end
    if position == linkage_map.knot_positions[-1]:
        return end
    while index > first and positions[index - 1] > chromosome_start + position:
        positions[index] = positions[index - 1]
        index -= 1
    positions[index] = chromosome_start + position
    return end + 1


@kernel
def _write_crossovers(
    linkage_map: LinkageMap,
    chromosome_index: int,
    chromosome_start: int,
    gamete_words: Array,
    copied_homologs: Array,
    end_offsets: Array,
    positions: Array,
) -> None:
    """Append one chromosome's crossovers to each gamete's list, and advance `end_offsets`."""
    for index in range(len(gamete_words)):
        word = get_chromosome_word(
            linkage_map.crossover_model, gamete_words[index], chromosome_index, index
        )
        first = end_offsets[index]
        if copied_homologs[index] == GAMETE:
            end_offsets[index] = fold_crossovers(
                linkage_map.crossover_model,
                word,
                _insert_crossover,
                first,
                (linkage_map, index, chromosome_start, first, positions),
            )


def iter_gamete_crossovers(
    descent: Descent, chromosomes: Sequence[Chromosome], generations: int, threads: int
) -> Iterator[GameteCrossovers]:
    """Yield the crossovers of the last `generations` in batches, in the order of the births."""
    model = descent.model
    linkage_maps = list(map(build_linkage_map, chromosomes))
    chromosome_starts = compute_chromosome_offsets(chromosomes)
    batch_size = 1 + int(
        blocks.BLOCK_BYTES
        / sum(48 + 16 * chromosome.compute_morgans() for chromosome in chromosomes)
    )

    def iter_tasks() -> Iterator[tuple[Word, int, Integers, range]]:
        for block in iter_block_ranges(model, generations):
            for rows, era in descent.iter_eras(block):
                offsets = compute_birth_offsets(model, rows)
                for births in iter_batches(int(offsets[-1, 0]), batch_size):
                    yield era.key, rows.start, offsets[:-1, :-1], births

    def compute_batch(batch: tuple[Word, int, Integers, range]) -> GameteCrossovers:
        pedigree_key, start, offsets, births = batch
        birth_indices = np.arange(births.start, births.stop)
        words = np.empty(2 * len(births), np.uint64)
        row, deme = np.divmod(
            offsets.ravel().searchsorted(birth_indices, "right") - 1, offsets.shape[1]
        )
        individuals = (deme << DEME_SHIFT) + birth_indices - offsets[row, deme]
        _fill_gamete_words(pedigree_key, descent.keys.meiosis, start + row, individuals, words)
        copied_homologs = np.full(len(words), GAMETE)
        if cloning := build_cloning_rule(model):
            _mark_clone_gametes(cloning, pedigree_key, start + row, individuals, copied_homologs)
        start_homologs = np.empty((len(words), len(linkage_maps)), np.uint8)
        counts = np.zeros(len(words), np.int64)
        for chromosome_index, linkage_map in enumerate(linkage_maps):
            _count_crossovers(
                linkage_map, chromosome_index, words, copied_homologs, start_homologs, counts
            )
        end_offsets = counts.cumsum() - counts
        positions = np.empty(counts.sum(), np.int64)
        for chromosome_index, linkage_map in enumerate(linkage_maps):
            _write_crossovers(
                linkage_map,
                chromosome_index,
                chromosome_starts[chromosome_index],
                words,
                copied_homologs,
                end_offsets,
                positions,
            )
        return GameteCrossovers(start_homologs, end_offsets, positions)

    return map_in_order(compute_batch, iter_tasks(), threads)
