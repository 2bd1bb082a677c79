"""What the two kinds of a user's pedigree share as sources.

The rows of the pedigree's `ParentTable` are sorted into levels, from the youngest up. A level is a
step, and a row's index is its number.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from popsim.engine.parentage import (
    TABLE_ID_BASE,
    UNKNOWN_PARENT_STEP,
    BirthEra,
    PedigreeLinks,
    TableParentage,
)
from popsim.engine.rng import advance_key
from popsim.model.demography import Location
from popsim.model.pedigrees.ordering import derive_times
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.model.pedigrees.sexes import infer_mother_slots
from popsim.sources.ancestry import Ancestry
from popsim.sources.births import BirthBatch
from popsim.sources.id_hashing import hash_ids
from popsim.sources.maternity import order_mothers_first, require_parent_sexes
from popsim.sources.parent_table import ParentTable, build_parent_table
from popsim.sources.pedigree_times import has_generation_times
from popsim.sources.population import Population
from popsim.utils.arrays import Array, Floats, Integers


class PedigreeFounders(NamedTuple):
    """The founders of a pedigree, followed by the unknown parents of rows with one known parent."""

    # int64 [founder]: the rows that have no known parent.
    founder_rows: Integers
    # int64 [unknown parent]: the child's row, and the child's slot that this parent fills.
    child_rows: Integers
    child_slots: Integers
    # U1 [founder or unknown parent]: "F", "M" or "".
    sexes: Array


def _build_row_ids(pedigree: Pedigree, table: ParentTable) -> list[str]:
    """Return each row's id. The implicit rows above an individual append ~1, ~2, … to its id."""
    ids, separator = np.array(pedigree._id_strings, object)[table.owners], "~"
    implicit_rows = np.flatnonzero(table.is_implicit)
    order = np.lexsort((table.times[implicit_rows], table.owners[implicit_rows]))
    implicit_rows = implicit_rows[order]
    owners = table.owners[implicit_rows]
    while len(implicit_rows) and any(separator in name for name in pedigree._id_strings):
        separator += "~"
    heights = np.arange(len(implicit_rows)) - np.searchsorted(owners, owners) + 1
    ids[implicit_rows] += np.array([f"{separator}{height}" for height in heights.tolist()], object)
    return ids.tolist()


def _build_row_sexes(pedigree: Pedigree, table: ParentTable) -> Array:
    """Return U1 [row]. Of the implicit rows, only the zygote of twins has a sex: theirs."""
    if pedigree.sexes is None:
        return np.zeros(len(table.owners), "U1")
    is_inbred_line = np.zeros(len(pedigree.ids), bool)
    if (records := pedigree._records) is not None:
        is_inbred_line = records.doubled_haploid | (records.selfed > 0)
    has_no_sex = table.is_implicit & is_inbred_line[table.owners]
    return np.where(has_no_sex, "", pedigree.sexes[table.owners]).astype("U1")


class PedigreeAncestry(Ancestry):
    """A user's pedigree. `population` supplies the genome and the random keys.

    Attributes:
        pedigree: The pedigree, with its mothers first if the genome distinguishes the parents.
        table: Its rows, by ascending level, so that children precede their parents.
        row_steps, row_numbers: int64 [row]: the address of each row's individual.
        entry_locations: Where lineages enter the ancestral population, if there is one.
    """

    has_chronological_steps = False

    def __init__(self, pedigree: Pedigree, population: Population) -> None:
        super().__init__(population)
        if self.model.genome.sexes_differ:
            pedigree = order_mothers_first(pedigree)
        self.pedigree, self.path = pedigree, pedigree.path
        self.has_generation_times = has_generation_times(pedigree)

        table = build_parent_table(pedigree)
        row_count = len(table.times)
        children_first = row_count - 1 - np.arange(row_count)
        levels = derive_times(table.parents, children_first, np.ones(row_count, int))
        order = np.lexsort((table.owners, levels))
        self.table = table = table.take_rows(order)
        self.row_steps, self.row_numbers = levels[order].astype(np.int64), np.arange(row_count)
        self.pedigree_steps = int(self.row_steps[-1]) + 1
        self.entry_locations: set[Location] = set()

        self.user_ids = ids = _build_row_ids(pedigree, table)
        self._keys = hash_ids(ids)
        self._times = table.times - min(0, pedigree.times.min())
        self._parent_steps = np.where(table.parents < 0, -1, self.row_steps[table.parents])
        self._parent_numbers = table.parents
        self._demes = np.zeros(row_count, np.int64)
        self._sexes = _build_row_sexes(pedigree, table)
        self._mother_slots = pedigree._mother_slots[table.owners]
        self.has_user_sexes = pedigree.sexes is not None
        self.has_user_mothers = bool((self._mother_slots >= 0).any())

    @property
    def name(self) -> str:
        return self.path.name if self.path else f"a pedigree of {self.individual_count:,}"

    @property
    def time_span(self) -> float:
        return float(np.ptp(self._times))

    def compute_founder_step(self) -> int:
        return self.pedigree_steps

    def get_entry_locations(self, steps: Integers, numbers: Integers) -> set[Location]:
        return self.entry_locations

    @property
    def individual_count(self) -> int:
        return len(self.table.rows)

    def locate_individuals(self, indices: Integers) -> Integers:
        rows = self.table.rows[indices]
        return np.stack([self.row_steps[rows], self.row_numbers[rows]], axis=-1)

    def find_row(self, name: object) -> int:
        """Return the index in `pedigree` of the individual `name`."""
        return self.pedigree._find_row(name)

    def find_individual(self, name: object) -> tuple[int, int]:
        step, number = self.locate_individuals(np.array(self.find_row(name))).tolist()
        return step, number

    def find_childless(self) -> Integers:
        """Return the indices in `pedigree` of the individuals with no children.

        They are sorted by id, with 9 before 10, so that a sample does not depend on row order.
        """
        indices = np.flatnonzero(~np.isin(self.table.rows, self.table.parents)).tolist()
        ids = self.pedigree._id_strings
        return np.array(sorted(indices, key=lambda index: (len(ids[index]), ids[index])))

    def find_founders(self) -> PedigreeFounders:
        is_unknown = self.table.parents < 0
        is_founder = is_unknown.all(axis=1)
        founder_rows = np.flatnonzero(is_founder)
        child_rows, child_slots = np.nonzero(is_unknown & ~is_founder[:, None])
        mother_slots = self._mother_slots[child_rows]
        parent_sexes = np.select([mother_slots == child_slots, mother_slots >= 0], ["F", "M"], "")
        sexes = np.r_[self._sexes[founder_rows], parent_sexes]
        return PedigreeFounders(founder_rows, child_rows, child_slots, sexes)

    def get_user_ids(self, indices: Integers) -> Array:
        rows, inverse = np.unique(self.table.rows[indices], return_inverse=True)
        return np.array([self.user_ids[row] for row in rows], object)[inverse]

    def get_ids(self, steps: Integers, numbers: Integers) -> list[str]:
        return [self.user_ids[row] for row in numbers.tolist()]

    def get_times(self, steps: Integers, numbers: Integers) -> Floats:
        return self._times[numbers]

    def get_demes(self, steps: Integers, numbers: Integers) -> Integers:
        return self._demes[numbers]

    def get_deme_labels(self, steps: Integers, numbers: Integers) -> Array:
        """The pedigree's own deme column is used, unless the model has several demes."""
        if self.pedigree.demes is None or len(self.deme_names) > 1:
            return super().get_deme_labels(steps, numbers)
        indices = list(map(self.find_row, self.get_ids(steps, numbers)))
        return self.pedigree.demes[indices].astype(object)

    def get_sexes(self, steps: Integers, numbers: Integers) -> Array:
        return self._sexes[numbers]

    def require_sexes(self, steps: Integers, numbers: Integers) -> None:
        if self.model.genome.sexes_differ:
            individuals = self.table.owners[numbers[steps < self.pedigree_steps]]
            ancestors = self.table.select_ancestors(individuals)
            require_parent_sexes(self.pedigree, ancestors, self.model.genome.inheritance_modes)

    def has_copies(self) -> bool:
        return bool((self.table.copied_homologs >= 0).any())

    def compute_births(self, step: int, numbers: Integers) -> BirthBatch:
        columns = self._parent_steps, self._parent_numbers, self.table.copied_homologs, self._keys
        return BirthBatch(step, numbers, *(column[numbers] for column in columns))

    def get_mother_slots(self, births: BirthBatch) -> Array:
        mother_slots = self._mother_slots[births.individuals]
        if not self.model.mating_system.has_sexes:
            return mother_slots
        # Where the pedigree does not say, an unknown parent has its sex from the population.
        sexes = self.get_sexes(births.parent_steps.ravel(), births.parents.ravel())
        sexes[births.parent_steps.ravel() < 0] = ""
        inferred = infer_mother_slots(np.arange(len(sexes)).reshape(-1, 2), sexes)
        return np.where(mother_slots < 0, inferred, mother_slots)

    def pack_haplotypes(self, steps: Any, haplotypes: Integers) -> Integers:
        return TABLE_ID_BASE + haplotypes

    def unpack_haplotypes(self, steps: Any, packed: Integers) -> Integers:
        return packed - TABLE_ID_BASE

    def get_arrival_steps(self, steps: Integers, packed: Integers) -> Integers:
        is_row = packed >= TABLE_ID_BASE
        rows = np.where(is_row, packed - TABLE_ID_BASE, 0) // 2
        return np.where(is_row, self.row_steps[rows], steps)

    def get_era(self, step: int) -> BirthEra:
        parentage, key, stop = self.descent.get_era(max(0, step - self.pedigree_steps))
        assert not isinstance(parentage, TableParentage)
        table = TableParentage(self.links, parentage, self.pedigree_steps, self._table_stop_step)
        return BirthEra(table, advance_key(key, -self.pedigree_steps), stop + self.pedigree_steps)

    @functools.cached_property
    def _table_stop_step(self) -> int:
        return int(self.links.parent_steps.max())

    @functools.cached_property
    def links(self) -> PedigreeLinks:
        """The parent of each haplotype, in the form that kernels take."""
        steps = self._parent_steps.ravel()
        parents = self.pack_haplotypes(steps, 2 * self._parent_numbers.ravel()).view(np.uint64) >> 1
        return PedigreeLinks(
            np.where(steps < 0, UNKNOWN_PARENT_STEP, steps),
            parents,
            self.table.copied_homologs.ravel(),
            self._keys,
        )
