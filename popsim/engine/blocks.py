"""`BirthBlock`, the births of consecutive generations, and the division of a record into blocks."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popsim.engine.rng import ONE, TWO
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import inline

# Large enough to amortize Python's overhead, and small enough to stay in the CPU cache. It affects
# no result. Read it as `blocks.BLOCK_BYTES`, so that tests can lower it.
BLOCK_BYTES = 6_000_000


class BirthBlock(NamedTuple):
    """The births of consecutive generations, youngest first.

    Attributes:
        start: The youngest generation.
        offsets: int64 [generation + 1, deme + 1]. Deme d of generation `start + row` has the births
            from `offsets[row, d]` up to `offsets[row, d + 1]`. The last row describes the oldest
            parents, whose own births are not in the block.
        parents: uint16 or uint32 [birth, slot], the parent's index within its generation.
        transmission: uint8 [birth, slot, byte]. Bit l, little-endian, is the homolog of locus l.
        clone_flags: uint8 [birth], 1 for a clone. None in a model without cloning.
    """

    start: int
    offsets: Integers
    parents: Array
    transmission: Array
    clone_flags: Array | None = None

    @property
    def generations(self) -> range:
        return range(self.start, self.start + len(self.offsets) - 1)

    def get_flat_arrays(self) -> tuple[Integers, Array, Array]:
        """Return `offsets` and flat views of `parents` and `transmission`, for kernels."""
        return self.offsets, self.parents.reshape(-1), self.transmission.reshape(-1)

    def slice_generations(self, generations: range) -> BirthBlock:
        """Return a view of `generations`, which must lie within the block."""
        if generations == self.generations:
            return self
        offsets = self.offsets[generations.start - self.start : generations.stop - self.start + 1]
        births = slice(offsets[0, 0], offsets[-1, 0])
        return self.reuse_rows(generations.start, offsets - offsets[0, 0], births)

    def reuse_rows(self, start: int, offsets: Integers, births: slice) -> BirthBlock:
        """Return a block with a new `start` and `offsets`, in the rows `births` of this one."""
        clone_flags = None if self.clone_flags is None else self.clone_flags[births]
        return BirthBlock(
            start, offsets, self.parents[births], self.transmission[births], clone_flags
        )


@inline
def get_generation_births(
    offsets: Array, parents: Array, transmission: Array, row: int
) -> tuple[Array, Array]:
    """Return the parts of a flat block's `parents` and `transmission` for generation `row`."""
    first = 2 * offsets[row, 0]
    stop = 2 * offsets[row + 1, 0]
    stride = len(transmission) // len(parents)
    return parents[first:stop], transmission[first * stride : stop * stride]


@inline
def read_parental_chromosome(
    parents: Array, transmission: Array, locus: int, chromosome: Word
) -> Word:
    """Return the parent's chromosome that gave `locus` to `chromosome`.

    The arrays are from `get_generation_births`, and chromosomes are numbered within a generation.
    """
    stride = np.uint64(len(transmission) // len(parents))
    homolog = transmission[chromosome * stride + np.uint64(locus >> 3)] >> (locus & 7)
    return TWO * parents[chromosome] + (np.uint64(homolog) & ONE)


def get_index_dtype(count: int) -> np.dtype:
    """Return uint16 if it can index `count` items, and otherwise uint32."""
    return np.dtype(np.uint16 if count <= 2**16 else np.uint32)


@functools.lru_cache(maxsize=16)
def get_max_generation_size(model: ParsedModel) -> int:
    return build_size_table(model.history).get_max_total_size()


def get_gamete_bytes(model: ParsedModel) -> int:
    return -(-model.genome.locus_count // 8)


def get_generation_bytes(model: ParsedModel, size: int) -> int:
    """Return the bytes of parents, transmissions and heterozygosity for `size` individuals."""
    index_bytes = get_index_dtype(get_max_generation_size(model)).itemsize
    heterozygosity_bytes = 8 * model.genome.locus_count * len(model.history.demes)
    return 2 * size * (index_bytes + get_gamete_bytes(model)) + heterozygosity_bytes


def get_block_length(model: ParsedModel, size: int) -> int:
    """Return how many generations of `size` individuals fit in BLOCK_BYTES, and at least 1."""
    return max(1, BLOCK_BYTES // get_generation_bytes(model, size))


def iter_block_ranges(model: ParsedModel, generations: int) -> Iterator[range]:
    """Divide the last `generations` into ranges of about BLOCK_BYTES each, youngest first."""
    size_table = build_size_table(model.history)
    start = 0
    totals = size_table.totals
    while start < generations:
        row = size_table.find_rows(start)
        last_row = size_table.find_rows(start + get_block_length(model, int(totals[row])) - 1)
        stop = min(
            generations, start + get_block_length(model, int(totals[row : last_row + 1].max()))
        )
        yield range(start, stop)
        start = stop


def _accumulate_offsets(sizes: Integers) -> Integers:
    ends = sizes.cumsum().reshape(sizes.shape)
    return np.column_stack([ends - sizes, ends[:, -1]])


@functools.lru_cache(maxsize=4)
def _compute_constant_offsets(sizes: tuple[int, ...], row_count: int) -> Integers:
    return _accumulate_offsets(np.tile(sizes, (row_count, 1)))


def compute_birth_offsets(model: ParsedModel, generations: range) -> Integers:
    """Return `BirthBlock.offsets` for `generations`. The array may be shared: do not modify it."""
    size_table = build_size_table(model.history)
    row, last_row = size_table.find_rows([generations.start, generations.stop])
    if row == last_row:
        return _compute_constant_offsets(
            tuple(size_table.sizes[row].tolist()), len(generations) + 1
        )
    return _accumulate_offsets(
        size_table.get_sizes(np.arange(generations.start, generations.stop + 1))
    )


def allocate_block(
    model: ParsedModel, generations: range, reusable_block: BirthBlock | None = None
) -> BirthBlock:
    """Return an uninitialized block, in the memory of `reusable_block` if that is large enough."""
    offsets = compute_birth_offsets(model, generations)
    birth_count = offsets[-1, 0]
    if reusable_block and len(reusable_block.parents) >= birth_count:
        return reusable_block.reuse_rows(generations.start, offsets, slice(birth_count))
    return BirthBlock(
        generations.start,
        offsets,
        np.empty((birth_count, 2), get_index_dtype(get_max_generation_size(model))),
        np.empty((birth_count, 2, get_gamete_bytes(model)), np.uint8),
        np.empty(birth_count, np.uint8) if model.history.has_cloning else None,
    )
