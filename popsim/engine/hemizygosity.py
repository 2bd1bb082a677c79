"""Which individuals are female and which slots are empty, for breeding under selection.

A hemizygous site has the fitness of the homozygote. So before fitness is computed, each empty slot
is filled with the individual's one existing copy, or with no allele if it has none.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.model.copies import build_slot_mask, split_sizes_by_sex
from popsim.model.inheritance import FEMALE, InheritanceMode
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import inline


class FemaleCounts(NamedTuple):
    """The number of females through time.

    Attributes:
        starts: int64 [row], the generation from which a row applies, up to the next row's.
        counts: int64 [row, deme].
    """

    starts: Integers
    counts: Integers


@functools.lru_cache(maxsize=16)
def build_female_counts(model: ParsedModel) -> FemaleCounts:
    """Return the female counts of `model`. Without sexes, every individual counts as female."""
    size_table = build_size_table(model.history)
    return FemaleCounts(
        size_table.starts, split_sizes_by_sex(model, size_table.sizes)[..., FEMALE].copy()
    )


class Hemizygosity(NamedTuple):
    """The slots that each sex has, at selected sites or on chromosomes with a DFE.

    Attributes:
        female_counts: The number of females, who come first in their deme.
        is_occupied: bool [site or chromosome, sex, slot], whether the slot holds a copy.
    """

    female_counts: FemaleCounts
    is_occupied: Array


def build_hemizygosity(model: ParsedModel, modes: Sequence[InheritanceMode]) -> Hemizygosity | None:
    """Return None if no slot is empty under any of the inheritance `modes`."""
    occupancy = np.array([build_slot_mask(mode).reshape(2, 2) for mode in modes], bool)
    return None if occupancy.all() else Hemizygosity(build_female_counts(model), occupancy)


@inline
def find_female_count_row(female_counts: FemaleCounts, generation: int) -> int:
    return find_floor_index(female_counts.starts, generation)


@inline
def get_sex_group_bounds(
    hemizygosity: Hemizygosity, generation: int, deme_offsets: Integers, group: int
) -> tuple[int, int]:
    """Return the start and stop, within `generation`, of the individuals in `group`.

    `group` is 2·deme + sex, and `deme_offsets` is the generation's row of `BirthBlock.offsets`.
    """
    deme = group >> 1
    female_counts = hemizygosity.female_counts
    first = deme_offsets[deme] - deme_offsets[0]
    stop = deme_offsets[deme + 1] - deme_offsets[0]
    first_male = (
        first + female_counts.counts[find_female_count_row(female_counts, generation), deme]
    )
    return (first_male, stop) if group & 1 else (first, first_male)
