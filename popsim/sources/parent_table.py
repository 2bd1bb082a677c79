"""`ParentTable`: a pedigree as parents with times, the layout that exact algorithms read."""

from typing import NamedTuple

import numpy as np

from popsim.engine.parentage import GAMETE
from popsim.model.pedigrees.ordering import sort_by_family
from popsim.model.pedigrees.pedigree import Pedigree, find_time_violations
from popsim.model.pedigrees.records import (
    BreedingRecords,
    count_meioses,
    fill_with_own_index,
    find_ortets,
    has_single_parent,
    resolve_clone_parents,
)
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.jit import kernel
from popsim.utils.resources import require_memory

_BYTES_PER_IMPLICIT_ROW = 200


class ParentTable(NamedTuple):
    """The origin of each haplotype. Slot s of row k is haplotype 2k + s.

    A lineage moves from it to haplotype 2·parents[k, s] + h, where the homolog h is
    `copied_homologs[k, s]`, or is drawn if that is GAMETE. A parent is strictly older than its
    child. `build_parent_table` also puts it in an earlier row.

    Implicit rows stand for individuals that have no id: the generations of a selfed line, the
    gamete that was doubled, and the zygote of twins. The meioses of a line divide the time from
    the individual to its younger parent evenly, and a gamete or zygote lies within the last of
    them: halfway, or at thirds if there are both. With no known parent, each implicit row is one
    unit older than the next, and the oldest is a founder. A clone copies its source, or if both
    have the same time, they are twins.

    A row has two gametes or two copies. Copies are of one parent's homologs 0 and 1, or both of its
    homolog 0. That parent is then selfed or a founder, and has no other child. So a random copy in
    any row is as related to others as one in a random parent, and kinship needs no matrix of
    haplotypes.
    """

    # int64 [row, slot]: the parent's row, or -1 if it is unknown.
    parents: Integers
    # int8 [row, slot]: the parent's homolog that was copied whole, or GAMETE for a meiosis.
    copied_homologs: Array
    # float64 [row]: the time before the present, in the pedigree's own unit.
    times: Floats
    # int64 [individual]: the row of each of the pedigree's individuals.
    rows: Integers
    # int64 [row]: the individual that the row is or, if the row is implicit, that it leads to.
    owners: Integers

    @property
    def is_implicit(self) -> Array:
        """bool [row]"""
        return self.rows[self.owners] != np.arange(len(self.owners))

    def select_ancestors(self, individuals: Integers) -> ParentTable:
        """Return `individuals` and their ancestors alone, with -1 in `rows` for the others.

        Parents must precede their children.
        """
        is_marked = np.zeros(len(self.parents), np.bool_)
        is_marked[self.rows[individuals]] = True
        _mark_ancestors(self.parents, is_marked)
        return self.take_rows(np.flatnonzero(is_marked))

    def take_rows(self, rows: Integers) -> ParentTable:
        """Return `rows` in that order. A parent that is not among them becomes unknown."""
        # The extra last entry maps -1 to itself.
        new_rows = np.full(len(self.parents) + 1, -1)
        new_rows[rows] = np.arange(len(rows))
        return ParentTable(
            new_rows[self.parents.take(rows, axis=0)],
            self.copied_homologs.take(rows, axis=0),
            self.times[rows],
            new_rows[self.rows],
            self.owners[rows],
        )


@kernel
def _mark_ancestors(parents: Integers, is_marked: Array) -> None:
    for row in range(len(parents) - 1, -1, -1):
        for parent in parents[row]:
            if is_marked[row] and parent >= 0:
                is_marked[parent] = True


def build_parent_table(pedigree: Pedigree) -> ParentTable:
    """Return the table of `pedigree`, with its rows in the order of `sort_by_family`."""
    parents, times = np.array(pedigree.parents, np.int64), np.array(pedigree.times, float)
    rows = np.arange(len(parents))
    table = ParentTable(parents, np.full(parents.shape, GAMETE, np.int8), times, rows, rows)
    if pedigree._records is not None:
        records = _choose_zygote_owners(pedigree._records, pedigree._id_strings)
        table = _add_implicit_rows(table, _convert_coeval_clones(records, times))
        if find_time_violations(table.parents, table.times).any():
            raise PopsimError(
                "the pedigree's times leave no room for its selfings, twins or clones"
            )
    return table.take_rows(sort_by_family(table.parents, table.times))


def _choose_zygote_owners(records: BreedingRecords, ids: list[str]) -> BreedingRecords:
    """Point each twin to the one with the smallest id, so that row order does not matter."""
    twin, owners = records.twin.copy(), dict[int, int]()
    for row in sorted(np.flatnonzero(twin >= 0).tolist(), key=ids.__getitem__):
        twin[row] = owners.setdefault(twin[row], row)
    return records._replace(twin=twin)


def _convert_coeval_clones(records: BreedingRecords, times: Floats) -> BreedingRecords:
    """Make a clone that is as old as its source a twin of it, or a clone of the same source."""
    clone_of, twin = records.clone_of.copy(), records.twin.copy()
    is_coeval = (clone_of >= 0) & (times[clone_of] <= times)
    sources = find_ortets(records._replace(clone_of=np.where(is_coeval, clone_of, -1)))[is_coeval]
    sexual_sources = sources[clone_of[sources] < 0]
    twin[sexual_sources] = fill_with_own_index(twin)[sexual_sources]
    clone_of[is_coeval], twin[is_coeval] = clone_of[sources], twin[sources]
    return records._replace(clone_of=clone_of, twin=twin)


def _add_implicit_rows(table: ParentTable, records: BreedingRecords) -> ParentTable:
    """Append the implicit rows. Those of one individual are consecutive, from the youngest up."""
    count, is_twin, is_clone = len(table.parents), records.twin >= 0, records.clone_of >= 0
    has_line = ~is_clone & (fill_with_own_index(records.twin) == table.rows)
    is_doubled, is_founder = records.doubled_haploid, table.parents.max(axis=1) < 0
    copy_counts = is_twin.astype(np.int64) + is_doubled
    meiosis_counts = count_meioses(table.parents, records)
    # With no parent to self, a founder is needed above the selfings.
    selfing_counts = np.where(is_founder, records.selfed, meiosis_counts - 1)
    row_counts = np.where(has_line, selfing_counts + copy_counts, 0)
    require_memory(
        _BYTES_PER_IMPLICIT_ROW * row_counts.sum(),
        "a row for each generation of selfing",
        "Take fewer lines.",
    )
    offsets = count + np.cumsum(row_counts) - row_counts
    owners = np.r_[table.owners, np.repeat(table.owners, row_counts)]
    # An individual has height 0 in its line, and its implicit rows have 1, 2, ….
    heights = np.r_[
        np.zeros(count, np.int64), np.arange(count, len(owners)) - offsets[owners[count:]] + 1
    ]

    line_parents = resolve_clone_parents(table.parents, records)
    is_selfed = has_single_parent(line_parents) & ((records.selfed > 0) | is_doubled)
    line_parents[is_selfed] = line_parents[is_selfed].max(axis=1, keepdims=True)
    next_rows = (offsets[owners] + heights)[:, None]
    parents = np.where((heights < row_counts[owners])[:, None], next_rows, line_parents[owners])
    parents[:count][is_twin] = offsets[records.twin[is_twin], None]

    copied_homologs = np.full(parents.shape, GAMETE, np.int8)
    copied_homologs[(has_line & is_doubled)[owners] & (heights == is_twin[owners])] = 0
    copied_homologs[:count][is_twin | is_clone] = 0, 1

    start_times = table.times.copy()
    np.maximum.at(start_times, records.twin[is_twin], table.times[is_twin])
    parent_times = np.where(line_parents < 0, np.inf, table.times[line_parents]).min(axis=1)
    intervals = np.where(is_founder, 1, (parent_times - start_times) / meiosis_counts)[owners]
    # The number of rows that lie within the last meiosis.
    inner_counts = np.where(is_founder, 0, copy_counts)[owners]
    distances = np.where(
        heights <= inner_counts, heights / (inner_counts + 1), heights - inner_counts
    )
    times = np.r_[table.times, (start_times[owners] + intervals * distances)[count:]]
    return ParentTable(parents, copied_homologs, times, table.rows, owners)
