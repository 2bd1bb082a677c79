"""The sex of each individual, and which parent is the mother. Each can imply the other.

`sexes` is U1 [individual], with "F", "M" or "". `mother_slots` is int8 [individual], and says which
of the two parents is the mother: 0, 1, or -1 if that is unknown. It is kept beside the sexes, since
a plant of no sex may be the seed parent of one child and the pollen parent of another.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from popsim.model.inheritance import InheritanceMode
from popsim.model.inheritance_options import AUTOSOME_HINT
from popsim.model.pedigrees.records import (
    BreedingRecords,
    fill_with_own_index,
    find_ortets,
    has_single_parent,
)
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError

# The cells of a `mother_is` column, indexed by the mother's slot.
MOTHER_IS_VALUES = np.array(["parent0", "parent1", ""], object)
# Each iteration propagates a sex from one mate to the next. Real chains of mates are far shorter.
_MAX_ITERATIONS = 50


class SexAssignment(NamedTuple):
    sexes: Array
    mother_slots: Array


def require_known_sexes(mode: InheritanceMode, sexes: Array, get_id: Callable[[int], str]) -> None:
    """Raise if any of a sample's `sexes` is unknown. `get_id` takes an index into them."""
    if len(unknown := np.flatnonzero(sexes == "")):
        others = (
            f", nor that of {len(unknown) - 1:,} more in the sample" if len(unknown) > 1 else ""
        )
        raise PopsimError(
            f"{mode} inheritance needs the sex of {get_id(int(unknown[0]))!r}, which the pedigree "
            f"does not give{others}. Add a sex column. {AUTOSOME_HINT}"
        )


def infer_mother_slots(parents: Integers, sexes: Array) -> Array:
    """Return the slots that follow from one parent's sex, unless the other has the same."""
    # 1 for a female and -1 for a male. Row -1 selects the appended 0.
    scores = np.append((sexes == "F").astype(np.int8) - (sexes == "M"), np.int8(0))
    differences = scores[parents[:, 0]] - scores[parents[:, 1]]
    return np.select([differences > 0, differences < 0], [0, 1], -1).astype(np.int8)


def find_parent_roles(parents: Integers, mother_slots: Array) -> tuple[Array, Array]:
    """Return two masks of the individuals: those that are a mother, and those that are a father."""
    # The extra last entry absorbs the unknown parents.
    is_mother, is_father = np.zeros((2, len(parents) + 1), bool)
    for slot in (0, 1):
        is_mother[parents[mother_slots == slot, slot]] = True
        is_father[parents[mother_slots == 1 - slot, slot]] = True
    return is_mother[:-1], is_father[:-1]


def _infer_sexes_from_roles(
    parents: Integers, sexes: Array, mother_slots: Array, records: BreedingRecords | None
) -> Array:
    """Return `sexes`, filled in for those who are only ever a mother, or only ever a father."""
    is_mother, is_father = find_parent_roles(parents, mother_slots)
    is_female, is_male = is_mother | (sexes == "F"), is_father | (sexes == "M")
    is_selfed = parents[:, 0] == parents[:, 1]
    if records is not None:
        is_selfed |= has_single_parent(parents) & (records.selfed > 0)
    selfing_parents = parents[is_selfed].max(axis=1)
    selfing_parents = selfing_parents[selfing_parents >= 0]
    is_female[selfing_parents] = is_male[selfing_parents] = True
    if records is not None:
        # Twins and clones have one sex.
        genets = fill_with_own_index(records.twin)[find_ortets(records)]
        is_female, is_male = (np.isin(genets, genets[mask]) for mask in (is_female, is_male))
    conditions = [sexes != "", is_female & ~is_male, is_male & ~is_female]
    return np.select(conditions, [sexes, "F", "M"], "")


def infer_sexes(
    parents: Integers, explicit: SexAssignment, records: BreedingRecords | None
) -> SexAssignment:
    """Return `explicit` with all that it implies. A female and a male are mother and father."""
    sexes, mother_slots = explicit
    has_sex = np.append(sexes != "", False)
    inferred = infer_mother_slots(parents, sexes)
    is_certain = has_sex[parents[:, 0]] & has_sex[parents[:, 1]] & (inferred >= 0)
    mother_slots = np.where(is_certain | (mother_slots < 0), inferred, mother_slots)
    mother_slots[(parents[:, 0] < 0) & (parents[:, 1] < 0)] = -1
    for _ in range(_MAX_ITERATIONS):
        sexes = _infer_sexes_from_roles(parents, explicit.sexes, mother_slots, records)
        previous_slots = mother_slots
        mother_slots = np.where(mother_slots < 0, infer_mother_slots(parents, sexes), mother_slots)
        if (mother_slots == previous_slots).all():
            break
    return SexAssignment(sexes, mother_slots)
