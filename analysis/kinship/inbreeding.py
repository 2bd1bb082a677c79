"""Inbreeding and kinship throughout a user's pedigree, with mean coalescence times.

Each value is a pair of expectations of a weight on the ancestor in which two copies coalesce, with
0 if they do not. The weight 1 gives the probability of coalescence, and the ancestor's time gives
the mean.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from popsim.analysis.kinship import tabular
from popsim.analysis.kinship.colleau import (
    LANES,
    build_workspace,
    compute_mendelian_variances,
    fill_columns,
)
from popsim.model.pedigrees.ordering import compute_depths
from popsim.sources.parent_table import GAMETE, ParentTable
from popsim.utils.arrays import Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, map_batches, report_progress, run_interruptibly
from popsim.utils.resources import MemoryLimit

# Work is measured in matrix entries. Visiting an ancestor costs about `WORK_PER_VISIT`, and
# starting a pair of passes costs as much as `_STARTUP_VISITS` visits.
WORK_PER_VISIT, _STARTUP_VISITS, MAX_WORK = 20, 300, 1e11
WORK_PER_CALL = 20_000_000
_BATCHES_SAMPLED = 12


def run_batches(
    process_batch: Callable[[range], object], batches: Iterable[range], total: int
) -> None:
    """Run `batches` in order on a worker thread, so that the main thread can handle Ctrl-C."""
    map_batches(process_batch, batches, 1, total, "individuals")


class _Matings(NamedTuple):
    """The rows with two known parents, sorted by the depth of their sire and then by sire.

    The sire is the parent with more offspring. Batch b starts at mating `offsets[b]`, and has the
    matings of up to `LANES` sires of one depth. The other arrays are int64 [mating].
    """

    children: Integers
    sires: Integers
    mates: Integers
    lanes: Integers
    offsets: Integers


def _group_matings(table: ParentTable, depth: Integers) -> _Matings:
    is_sexual = table.copied_homologs[:, 0] == GAMETE
    first, second = table.parents.T
    children = np.flatnonzero((first >= 0) & (second >= 0) & is_sexual)
    first, second, row_count = first[children], second[children], len(depth)
    child_counts = np.bincount(np.r_[first, second], minlength=row_count)
    sires = np.where(child_counts[first] >= child_counts[second], first, second)
    order = np.argsort(depth[sires] * row_count + sires)
    children, sires, mates = children[order], sires[order], (first + second - sires)[order]
    is_new_sire = np.diff(sires, prepend=-1) != 0
    sire_ranks = np.cumsum(is_new_sire) - 1
    is_new_depth = np.diff(depth[sires], prepend=-1) != 0
    lanes = (sire_ranks - np.maximum.accumulate(sire_ranks * is_new_depth)) % LANES
    offsets = np.append(np.flatnonzero(is_new_sire & (lanes == 0)), len(children))
    return _Matings(children, sires, mates, lanes, offsets)


class KinshipSolver:
    """Computes the inbreeding of all rows on construction, by Colleau's or the tabular method.

    It takes the method with the lower estimated work.
    """

    def __init__(self, table: ParentTable, limit: MemoryLimit) -> None:
        self._table, self._size = table, len(table.parents)
        weights = np.c_[np.ones(self._size), table.times]
        self._workspace = build_workspace(table.parents, table.copied_homologs, weights)
        self._depth = compute_depths(table.parents)
        self._matings = run_interruptibly(lambda: _group_matings(table, self._depth))
        batch_count = len(self._matings.offsets) - 1
        sampled_batches = np.unique(
            np.linspace(0, batch_count - 1, min(batch_count, _BATCHES_SAMPLED)).astype(int)
        )
        visit_count = run_interruptibly(lambda: sum(map(self._solve_batch, sampled_batches)))
        mean_visits = visit_count / max(1, len(sampled_batches))
        batch_work = WORK_PER_VISIT * (mean_visits + _STARTUP_VISITS)
        colleau_work = batch_work * batch_count
        matrix_rows = tabular.assign_matrix_rows(table.parents)
        excess = limit.describe_excess(8 * matrix_rows.width**2)
        tabular_work = (
            np.inf if excess else 2 * matrix_rows.width * np.count_nonzero(matrix_rows.indices)
        )
        if min(colleau_work, tabular_work) > MAX_WORK:
            raise PopsimError(
                "this pedigree is both too deep and too wide for everyone's exact values: "
                f"{len(np.unique(self._matings.sires)):,} sires have up to {self._size:,} "
                f"ancestors, and {matrix_rows.width:,} are parents at one time. Use "
                "--individuals, or fewer generations."
                + (f" The tabular method {excess}" if excess else "")
            )
        if tabular_work < colleau_work:
            self._workspace.within_values[:] = np.transpose(
                [self._run_tabular(matrix_rows, weight_column) for weight_column in weights.T]
            )
            compute_mendelian_variances(self._workspace, np.arange(self._size))
        else:
            self._run_colleau(max(1, int(WORK_PER_CALL / batch_work)))

    def get_inbreeding(self, rows: Integers) -> tuple[Floats, Floats]:
        """Return P(coalescence) and E[T | coalescence] for the two copies in each of `rows`."""
        probabilities, weighted_times = self._workspace.within_values.take(rows, axis=0).T
        return probabilities.copy(), _compute_conditional_mean(
            weighted_times, probabilities, self._table.times[rows]
        )

    def compute_pairs(self, rows: Integers) -> tuple[Floats, Floats]:
        """Return the values of `get_inbreeding` for random copies from two rows, as [row, row]."""
        pair_values, times = np.empty((2, len(rows), len(rows))), self._table.times[rows]

        def fill_batch(batch: range) -> None:
            batch_rows, rows_so_far = slice(batch.start, batch.stop), slice(batch.stop)
            columns, entries, _ = fill_columns(self._workspace, rows[batch_rows], rows[rows_so_far])
            values = columns[entries, :, : len(batch)]
            # Keep the matrix exactly symmetric, despite rounding.
            diagonal_block = values[batch_rows].transpose(1, 0, 2)
            diagonal_block[:] = (diagonal_block + diagonal_block.transpose(0, 2, 1)) / 2
            pair_values[:, rows_so_far, batch_rows] = values.transpose(1, 0, 2)
            pair_values[:, batch_rows, rows_so_far] = values.transpose(1, 2, 0)

        run_batches(fill_batch, iter_batches(len(rows), LANES), len(rows))
        return pair_values[0], _compute_conditional_mean(
            pair_values[1], pair_values[0], np.minimum.outer(times, times)
        )

    def _solve_batch(self, batch: int) -> int:
        """Set the inbreeding of the children in `batch`, and return the number of rows visited."""
        mating_slice = slice(*self._matings.offsets[batch : batch + 2])
        children, sires, mates, lanes = (array[mating_slice] for array in self._matings[:4])
        lane_sires = np.empty(lanes[-1] + 1, np.int64)
        lane_sires[lanes] = sires
        columns, entries, visit_count = fill_columns(self._workspace, lane_sires, mates)
        self._workspace.within_values[children] = columns[entries, :, lanes]
        return visit_count

    def _run_colleau(self, batches_per_call: int) -> None:
        """Solve the batches in order of depth.

        A sire's column needs D for him and for his ancestors, whose own sires have a smaller depth.
        """
        offsets, rows_by_depth = self._matings.offsets, np.argsort(self._depth, kind="stable")
        sire_depths = self._depth[self._matings.sires[offsets[:-1]]]
        depth_offsets = np.r_[
            0, np.searchsorted(self._depth[rows_by_depth], sire_depths, side="right")
        ]

        def solve_batches(batches: range) -> None:
            for batch in batches:
                report_progress()
                compute_mendelian_variances(
                    self._workspace, rows_by_depth[depth_offsets[batch] : depth_offsets[batch + 1]]
                )
                self._solve_batch(batch)

        batch_count = len(sire_depths)
        map_batches(
            solve_batches,
            iter_batches(batch_count, batches_per_call),
            1,
            batch_count,
            "groups of sires",
        )
        compute_mendelian_variances(self._workspace, rows_by_depth[depth_offsets[-1] :])

    def _run_tabular(self, matrix_rows: tabular.MatrixRows, weights: Floats) -> Floats:
        within_values = np.empty(self._size)
        matrix = np.zeros((matrix_rows.width, matrix_rows.width))
        propagate = functools.partial(
            tabular.propagate_forward,
            *self._table[:2],
            matrix_rows.indices,
            weights.copy(),
            matrix,
            within_values,
        )
        batches = iter_batches(self._size, max(1, WORK_PER_CALL // matrix_rows.width))
        run_batches(lambda batch: propagate(batch.start, batch.stop), batches, self._size)
        return within_values


def _compute_conditional_mean(
    weighted_times: Floats, probabilities: Floats, sample_times: Floats
) -> Floats:
    """Return E[T | coalescence], given `weighted_times` = E[the ancestor's time; coalescence]."""
    mean = np.divide(
        weighted_times,
        probabilities,
        out=np.full_like(weighted_times, np.nan),
        where=probabilities > 0,
    )
    mean -= sample_times
    return np.maximum(mean, 0, out=mean)
