"""`AncestorTable`: the births of chosen individuals of any source, linked by row index."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from popsim.sources.births import BirthBatch
from popsim.sources.parent_table import ParentTable
from popsim.utils.arrays import Array, Integers


class AncestorTable(NamedTuple):
    """Rows by ascending step and number, so that children precede their parents."""

    # int64 [row]: each individual's address in its `Ancestry`.
    steps: Integers
    numbers: Integers
    # int64 [row, slot]: the parent's row, or -1 if it is not in the table.
    parents: Integers
    # As in `BirthBatch`.
    copied_homologs: Array
    keys: Array

    def find_rows(self, steps: Integers, numbers: Integers) -> Integers:
        """Return the row of each individual, or -1 if it is not in the table."""
        distinct_steps, stride = np.unique(self.steps), max(self.numbers.max(), numbers.max()) + 1
        sort_keys = distinct_steps.searchsorted(self.steps) * stride + self.numbers
        rows = sort_keys.searchsorted(distinct_steps.searchsorted(steps) * stride + numbers)
        rows = rows.clip(0, len(sort_keys) - 1)
        return np.where((self.steps[rows] == steps) & (self.numbers[rows] == numbers), rows, -1)

    def to_parent_table(self, steps: Integers, numbers: Integers) -> ParentTable:
        """Return a population's rows with parents first, and these individuals as `rows`."""
        reversed_rows = np.arange(len(self.steps))[::-1]
        times, sampled_rows = self.steps.astype(float), self.find_rows(steps, numbers)
        table = ParentTable(self.parents, self.copied_homologs, times, sampled_rows, reversed_rows)
        return table.take_rows(reversed_rows)


def build_ancestor_table(batches: Iterable[BirthBatch]) -> AncestorTable:
    """Join `batches`, which must be in ascending order of step and number."""
    columns = [(np.full(len(births.keys), births.step), *births[1:]) for births in batches]
    steps, numbers, parent_steps, parents, copied_homologs, keys = map(
        np.concatenate, zip(*columns, strict=True)
    )
    table = AncestorTable(steps, numbers, parents, copied_homologs, keys)
    return table._replace(parents=table.find_rows(parent_steps, parents))


def label_families(parents: Integers) -> Integers:
    """Return each row's connected component in the graph of parents and children."""
    from scipy.sparse import coo_array, csgraph

    children, slots = np.nonzero(parents >= 0)
    edges = np.ones(len(children)), (children, parents[children, slots])
    return csgraph.connected_components(coo_array(edges, (len(parents),) * 2), directed=False)[1]
