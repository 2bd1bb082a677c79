"""Which slots hold a real copy of each locus, where some chromosomes are not autosomes.

A slot code is 2·sex + slot. See `popsim.model.inheritance` for slots.
"""

from collections.abc import Sequence

import numpy as np

from popsim.model.inheritance import AUTOSOME, FEMALE, MALE, InheritanceMode
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Integers


def build_slot_mask(mode: InheritanceMode) -> Array:
    """Return bool [slot code]: whether the slot holds a real copy."""
    return np.array([slot in mode.slots[sex] for sex in (FEMALE, MALE) for slot in (0, 1)])


def build_locus_slot_mask(model: ParsedModel) -> Array:
    """Return bool [slot code, locus]: whether the slot holds a real copy."""
    modes = list(map(model.genome.get_inheritance_mode, range(model.genome.locus_count)))
    masks = {mode: build_slot_mask(mode) for mode in set(modes)}
    return np.column_stack([masks[mode] for mode in modes])


def has_empty_slots(model: ParsedModel) -> bool:
    return set(model.genome.inheritance_modes) != {AUTOSOME}


def build_generation_slot_mask(model: ParsedModel, generation: int) -> Array:
    """Return bool [individual, slot, locus]: whether the slot holds a real copy."""
    return build_locus_slot_mask(model)[build_slot_codes(model, generation)]


def split_sizes_by_sex(model: ParsedModel, sizes: Integers) -> Integers:
    """Split `sizes[..., deme]` into [..., deme, sex]. Hermaphrodites count as females."""
    mating = model.mating_system
    female_counts = mating.count_females(sizes) if mating.has_sexes else sizes
    return np.stack([female_counts, sizes - female_counts], axis=-1)


def count_real_copies(
    model: ParsedModel, modes: Sequence[InheritanceMode], sizes: Integers
) -> Integers:
    """Return int64 [..., deme, mode]: the number of real copies in demes of `sizes[..., deme]`."""
    ploidies = np.array([[len(slots) for slots in mode.slots] for mode in modes], np.int64)
    return split_sizes_by_sex(model, sizes) @ ploidies.reshape(-1, 2).T


def build_slot_codes(model: ParsedModel, generation: int) -> Array:
    """Return the slot codes of `generation` as uint8 [individual, slot]."""
    counts = split_sizes_by_sex(model, build_size_table(model.history).get_sizes(generation))
    codes_by_sex = np.arange(4, dtype=np.uint8).reshape(2, 2)
    return np.tile(codes_by_sex, (len(counts), 1)).repeat(counts.ravel(), axis=0)
