"""A user's pedigree under a genome for which it matters which parent is the mother."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from popsim.model.inheritance import (
    AUTOSOME,
    FEMALE,
    GAMETE,
    INHERITANCE_MODES,
    MALE,
    InheritanceMode,
)
from popsim.model.inheritance_options import AUTOSOME_HINT
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.sources.parent_table import ParentTable
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError


def order_mothers_first(pedigree: Pedigree) -> Pedigree:
    """Return `pedigree` with each known mother as parent 0, as in a population."""
    mother_slots = pedigree._mother_slots
    parents = np.where(mother_slots[:, None] == 1, pedigree.parents[:, ::-1], pedigree.parents)
    return dataclasses.replace(
        pedigree, parents=parents, _explicit_mother_slots=np.minimum(mother_slots, 0)
    )


def require_parent_sexes(
    pedigree: Pedigree, table: ParentTable, modes: Sequence[InheritanceMode]
) -> None:
    """Raise unless every row of `table` has parents that can transmit chromosomes of `modes`.

    `pedigree` must come from `order_mothers_first`, and `table` holds some of its rows.
    """
    parents, owners = table.parents, table.owners
    is_sexual = table.copied_homologs[:, 0] == GAMETE
    is_doubled = table.copied_homologs[:, 1] == 0

    def reject_rows(rows: Array, template: str) -> None:
        """Name the smallest id, so that the error does not depend on the order of the file."""
        if ids := sorted({pedigree._id_strings[owner] for owner in owners[rows]}):
            others = f" That holds for {len(ids) - 1:,} more." if len(ids) > 1 else ""
            hint = "" if set(modes) == {AUTOSOME} else f" {AUTOSOME_HINT}"
            raise PopsimError(template.format(repr(ids[0])) + others + hint)

    reject_rows(
        is_sexual & (parents[:, 0] != parents[:, 1]) & (pedigree._mother_slots[owners] < 0),
        "the sexes pass this genome on differently, and the pedigree does not say which parent of "
        "{} is the mother. Add a sex column, or name the parents' columns mother and father.",
    )
    if INHERITANCE_MODES["paternal"] in modes:
        reject_rows(
            is_doubled, "{} is a doubled haploid, which has no father for paternal inheritance."
        )
    if not (sex_linked := [mode for mode in modes if mode.is_sex_linked]):
        return
    prefix = f"{sex_linked[0]} inheritance needs "
    is_selfed = is_sexual & (parents[:, 0] == parents[:, 1]) & (parents[:, 0] >= 0)
    reject_rows(
        is_selfed | is_doubled,
        prefix + "two parents, and {} is selfed, a doubled haploid or an inbred founder.",
    )
    sexes = np.full(len(owners), "") if pedigree.sexes is None else pedigree.sexes[owners]
    for slot, sex, role, adjective in (
        (FEMALE, "F", "mother", "female"),
        (MALE, "M", "father", "male"),
    ):
        parent_rows = parents[is_sexual & (parents[:, slot] >= 0), slot]
        reject_rows(
            parent_rows[sexes[parent_rows] != sex],
            prefix + f"the sex of {{}}, who is a {role} and not known to be {adjective}.",
        )
    differs_from_source = ~is_sexual & (sexes != "") & (sexes != sexes[parents[:, 0]])
    reject_rows(differs_from_source, prefix + "twins and clones to be of one sex, and {} differs.")
