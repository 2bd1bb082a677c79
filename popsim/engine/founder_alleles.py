"""Propagation of founder alleles from the founders to the present.

Each founder chromosome has a unique allele. Propagation uses only the recorded parents and
transmissions, so the result is an independent check of those against the backward tracers.
"""

from typing import Any

import numpy as np

from popsim.engine.allele_simd import inherit_alleles
from popsim.engine.blocks import (
    BirthBlock,
    get_gamete_bytes,
    get_index_dtype,
    get_max_generation_size,
)
from popsim.model.copies import (
    build_generation_slot_mask,
    build_locus_slot_mask,
    has_empty_slots,
    split_sizes_by_sex,
)
from popsim.model.inheritance import FEMALE
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, allocate_aligned_zeros
from popsim.utils.jit import kernel
from popsim.utils.parallel import iter_batches

# A sample of this many chromosomes nearly always shows that a locus is not fixed.
_FIXATION_SAMPLE_SIZE = 256


@kernel
def propagate_alleles(
    offsets: Array,
    parents: Array,
    transmission: Array,
    start: int,
    first_locus: int,
    alleles: Array,
    heterozygosity: Floats,
    heterozygote_counts: Array,
    lanes: tuple[int, ...],
) -> None:
    """Propagate `len(lanes)` loci through a flat block, and write their `heterozygosity`.

    `alleles` is double-buffered: generation g is written to `alleles[g % 2]`. `heterozygote_counts`
    is zeroed scratch memory.
    """
    width = len(lanes)
    stride = len(transmission) // len(parents)
    for row in range(len(offsets) - 2, -1, -1):
        buffer_index = (start + row) & 1
        for deme in range(offsets.shape[1] - 1):
            low = 2 * offsets[row, deme]
            high = 2 * offsets[row, deme + 1]
            child_alleles = alleles[buffer_index][(low - 2 * offsets[row, 0]) * width :]
            bits = transmission[low * stride + first_locus // 8 :]
            inherit_alleles(
                alleles[1 - buffer_index],
                child_alleles,
                parents[low:high],
                bits,
                stride,
                heterozygote_counts,
                lanes,
            )
            for lane in range(min(width, heterozygosity.shape[2] - first_locus)):
                fraction = heterozygote_counts[lane] / ((high - low) // 2) if low < high else np.nan
                heterozygosity[row, deme, first_locus + lane] = fraction
                heterozygote_counts[lane] = 0


def _plan_strips(model: ParsedModel) -> tuple[int, list[int]]:
    """Return the width and the first loci of the strips, each of which fits in the CPU cache."""
    width = 2 if model.genome.locus_count <= 2 else 8 if get_gamete_bytes(model) < 8 else 64
    # The last strip may overlap the previous one, so that it does not read past a gamete's end.
    last = max(0, 8 * get_gamete_bytes(model) - max(8, width))
    return width, [min(first, last) for first in range(0, model.genome.locus_count, width)]


def get_founder_allele_dtype(model: ParsedModel) -> np.dtype:
    """Return the dtype of founder alleles. If slots can be empty, its maximum marks those."""
    return get_index_dtype(2 * get_max_generation_size(model) + has_empty_slots(model))


def estimate_allele_bytes(model: ParsedModel) -> int:
    """Estimate the memory for two generations, the result, and the renumbering of one strip."""
    width, first_loci = _plan_strips(model)
    chromosome_count = 2 * get_max_generation_size(model)
    return (
        chromosome_count
        * get_index_dtype(chromosome_count).itemsize
        * (2 * width * (len(first_loci) + 1) + model.genome.locus_count)
    )


class _AlleleStrip:
    """The alleles at a few adjacent loci, in the narrowest dtype that distinguishes them.

    Drift soon leaves few founder alleles, and a narrow dtype keeps a large population in the CPU
    cache. Once every locus is fixed, births change nothing and propagation stops.
    """

    def __init__(self, model: ParsedModel, width: int, generations: int) -> None:
        self._size_table = build_size_table(model.history)
        max_size = get_max_generation_size(model)
        self.alleles = allocate_aligned_zeros(
            (2, 2 * max_size * width), get_index_dtype(2 * max_size)
        )
        founders = self.alleles[generations % 2].reshape(-1, width)
        size = self._size_table.get_total_size(generations)
        # Filled in batches, because np.arange holds the GIL and would delay Ctrl-C.
        for batch in iter_batches(2 * size, 1 << 20):
            founders[batch.start : batch.stop] = np.arange(batch.start, batch.stop)[:, None]
        # [locus, allele]: the founder chromosome of each allele, once alleles are renumbered.
        self._founder_ids: Array | None = None
        self._founder_count = size
        self._width = width
        self._founder_generation = generations
        self._last_narrowing_age = 0
        self.is_fixed = False

    def _get_alleles(self, generation: int) -> Array:
        chromosome_count = 2 * self._size_table.get_total_size(generation)
        return self.alleles[generation % 2].reshape(-1, self._width)[:chromosome_count]

    def get_founder_ids(self, generation: int) -> Array:
        """Return [chromosome, locus], the founder chromosome that each allele descends from."""
        alleles = self._get_alleles(generation)
        if self._founder_ids is None:
            return alleles
        return np.column_stack(
            [
                founder_ids[column]
                for founder_ids, column in zip(self._founder_ids, alleles.T, strict=True)
            ]
        )

    def detect_fixation(self, generation: int) -> None:
        alleles = self._get_alleles(generation)
        sample = alleles[:: 1 + len(alleles) // _FIXATION_SAMPLE_SIZE]
        if all(np.array_equal(rows[1:], rows[:-1]) for rows in (sample, alleles)):
            self.alleles.reshape(-1, self._width)[:], self.is_fixed = alleles[0].copy(), True

    def narrow_dtype(self, generation: int) -> None:
        """Renumber the alleles into a dtype of half the width, if few enough remain."""
        bits = 4 * self.alleles.itemsize
        age = self._founder_generation - generation
        # About 4N/t alleles remain after t generations. A check costs as much as a few generations.
        if (
            bits < 8
            or not generation
            or age < max(4 * self._founder_count >> bits, 1.3 * self._last_narrowing_age, 30)
        ):
            return
        self._last_narrowing_age = age
        old_alleles = self.get_founder_ids(generation)
        is_present = np.zeros((self._width, 2 * self._founder_count), np.bool_)
        for flags, column in zip(is_present, old_alleles.T, strict=True):
            flags[column] = True
        if is_present.sum(axis=1).max() > 1 << bits:
            return
        self._founder_ids = np.zeros((self._width, 1 << bits), old_alleles.dtype)
        self.alleles = allocate_aligned_zeros(self.alleles.shape, f"uint{bits}")
        new_alleles = np.empty(2 * self._founder_count, self.alleles.dtype)
        for lane, founder_ids in enumerate(map(np.flatnonzero, is_present)):
            self._founder_ids[lane, : len(founder_ids)] = founder_ids
            new_alleles[founder_ids] = np.arange(len(founder_ids))
            self.alleles[generation % 2, lane : old_alleles.size : self._width] = new_alleles[
                old_alleles[:, lane]
            ]


class FounderAlleles:
    """The founder alleles of the generation reached so far. Blocks must be passed oldest first."""

    def __init__(self, model: ParsedModel, generations: int) -> None:
        self._model = model
        # bool [sex, locus]: whether there are two copies. None if there always are.
        self._is_diploid: Any = None
        if has_empty_slots(model):
            self._is_diploid = build_locus_slot_mask(model).reshape(2, 2, -1).all(axis=1)
        self._width, self._first_loci = _plan_strips(model)
        self._strips = [_AlleleStrip(model, self._width, generations) for _ in self._first_loci]

    @property
    def strip_count(self) -> int:
        return len(self._first_loci)

    def compute_founder_heterozygosity(self, generation: int) -> Floats:
        """Return float64 [deme, locus]: 1, or NaN where no founder has two copies."""
        is_alive = build_size_table(self._model.history).get_sizes(generation)[:, None] > 0
        has_diploids = True if self._is_diploid is None else self._is_diploid.any(axis=0)
        return np.where(is_alive & has_diploids, 1, np.nan)

    def propagate(self, block: BirthBlock, strips: range, heterozygosity: Floats) -> None:
        """Propagate `strips` through `block`, and write their columns of `heterozygosity`."""
        if self._is_diploid is None:
            self._propagate_strips(block, strips, heterozygosity)
            return
        # Each sex is treated as a deme, so that only individuals with two copies are counted.
        sizes = split_sizes_by_sex(self._model, np.diff(block.offsets))
        offsets = block.offsets.repeat(2, axis=1)
        offsets[:, 1:-1:2] += sizes[..., FEMALE]
        sex_heterozygosity = np.empty(
            (len(sizes) - 1, 2 * sizes.shape[1], self._model.genome.locus_count)
        )
        self._propagate_strips(
            block._replace(offsets=offsets[:, :-1].copy()), strips, sex_heterozygosity
        )
        loci = slice(self._first_loci[strips[0]], self._first_loci[strips[-1]] + self._width)
        diploid_counts = sizes[:-1, ..., None] * self._is_diploid[:, loci]
        heterozygote_counts = (
            np.nan_to_num(sex_heterozygosity[..., loci]).reshape(diploid_counts.shape)
            * diploid_counts
        )
        with np.errstate(invalid="ignore"):
            fractions = np.rint(heterozygote_counts).sum(axis=2) / diploid_counts.sum(axis=2)
        heterozygosity[: len(fractions), :, loci] = fractions

    def _propagate_strips(self, block: BirthBlock, strips: range, heterozygosity: Floats) -> None:
        arrays = block.get_flat_arrays()
        heterozygote_counts = np.zeros(self._width, np.uint32)
        lanes = (0,) * self._width
        for strip_index in strips:
            first, strip = self._first_loci[strip_index], self._strips[strip_index]
            if strip.is_fixed:
                fixed_heterozygosity = np.where(np.diff(block.offsets[:-1]), 0, np.nan)[..., None]
                heterozygosity[: len(fixed_heterozygosity), :, first : first + self._width] = (
                    fixed_heterozygosity
                )
                continue
            propagate_alleles(
                *arrays,
                block.start,
                first,
                strip.alleles,
                heterozygosity,
                heterozygote_counts,
                lanes,
            )
            strip.narrow_dtype(block.start)
            strip.detect_fixation(block.start)

    def build_present_alleles(self) -> Array:
        """Return the founder alleles of generation 0 as [individual, slot, locus]."""
        size = build_size_table(self._model.history).get_total_size(0)
        locus_count = self._model.genome.locus_count
        result = np.empty((2 * size, locus_count), get_founder_allele_dtype(self._model))
        for first, strip in zip(self._first_loci, self._strips, strict=True):
            result[:, first : first + self._width] = strip.get_founder_ids(0)[
                :, : locus_count - first
            ]
        if self._is_diploid is not None:
            is_occupied = build_generation_slot_mask(self._model, 0).reshape(-1, locus_count)
            result[~is_occupied] = np.iinfo(result.dtype).max
        return result.reshape(size, 2, locus_count)
