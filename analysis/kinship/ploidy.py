"""Pedigrees in the form that the recursions need for non-autosomal loci and for clones.

The recursions follow a random copy in each individual, which is a random copy in a random parent.
This remains true of an individual with one copy, if the donor of that copy is recorded as both
parents. It is also true of a clone. So only two lineages within one individual need a special rule.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.breeding import breed_block
from popsim.engine.descent import Descent
from popsim.model.copies import split_sizes_by_sex
from popsim.model.inheritance import AUTOSOME, MALE, InheritanceMode
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.sources.parent_table import ParentTable
from popsim.utils.arrays import Array, Integers
from popsim.utils.parallel import report_progress

# Birth types: an individual has two gametes, its parent's two copies, or a single copy. SINGLE is
# also used as a value of `ParentTable.copied_homologs`. An individual with no copy counts as
# SINGLE, and no real copy descends from it.
SEXUAL, CLONED, SINGLE = range(3)


def get_copy_counts(mode: InheritanceMode, sexes: Array) -> Array:
    """Return int8 [individual]: the number of copies that each has, given its entry in `sexes`."""
    return np.array([len(slots) for slots in mode.slots], np.int8)[sexes]


def _substitute_donors(parents: Array, is_single: Array, mode: InheritanceMode) -> Array:
    """Return `parents`, with the donor in both slots for the individuals that have one copy."""
    (donor_slot,) = {slots[0] for slots in mode.slots if len(slots) == 1}
    return np.where(is_single[:, None], parents[:, donor_slot, None], parents)


def build_locus_table(mode: InheritanceMode, table: ParentTable, sexes: Array) -> ParentTable:
    """Adapt `table`, which has the mothers in slot 0, to a locus with inheritance `mode`.

    `sexes` is indexed by `table.owners`.
    """
    if mode == AUTOSOME:
        return table
    is_single = get_copy_counts(mode, sexes[table.owners]) < 2
    return table._replace(
        parents=_substitute_donors(table.parents, is_single, mode),
        copied_homologs=np.where(is_single[:, None], np.int8(SINGLE), table.copied_homologs),
    )


def build_sex_array(model: ParsedModel, generations: range) -> Array:
    """Return uint8 [birth]: the sexes in `generations`, in the order of a `BirthBlock`."""
    counts = split_sizes_by_sex(
        model, build_size_table(model.history).get_sizes(np.array(generations))
    )
    return (np.arange(counts.size, dtype=np.uint8) & MALE).repeat(counts.ravel())


class LocusParents(NamedTuple):
    """The parents in a `BirthBlock`, flattened and adapted to one locus."""

    # As `BirthBlock.offsets`.
    offsets: Integers
    # [2 · birth + slot]
    parents: Array
    # uint8 [birth], including the generation of the oldest parents. None if all are SEXUAL.
    birth_types: Array | None

    def split_generations(self) -> list[Array]:
        """Return each generation's `parents`, youngest first."""
        return np.split(self.parents, 2 * self.offsets[1:-1, 0])


def breed_locus_parents(
    mode: InheritanceMode, descent: Descent, generations: range
) -> LocusParents:
    report_progress()
    block = breed_block(descent, generations, with_meioses=False)
    if mode == AUTOSOME and block.clone_flags is None:
        return LocusParents(*block.get_flat_arrays()[:2], None)
    parents, birth_types = block.parents, np.full(block.offsets[-1, -1], SEXUAL, np.uint8)
    if block.clone_flags is not None:
        birth_types[: len(parents)] = block.clone_flags * CLONED
    if mode != AUTOSOME:
        sexes = build_sex_array(descent.model, range(generations.start, generations.stop + 1))
        birth_types[is_single := get_copy_counts(mode, sexes) < 2] = SINGLE
        parents = _substitute_donors(parents, is_single[: len(parents)], mode)
    return LocusParents(block.offsets, parents.reshape(-1), birth_types)
