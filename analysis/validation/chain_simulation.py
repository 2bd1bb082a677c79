"""The paper's Algorithm 1, for any model. It samples the chain, so it is no independent check."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import ALL_STATES, get_locus_states
from popsim.analysis.theory.moments import compute_means
from popsim.analysis.theory.paper_matrices import PaperParameters, build_extended_matrix
from popsim.analysis.theory.timeline import Chain, ChainInterval
from popsim.engine.rng import (
    ONE,
    derive_key,
    derive_population_keys,
    get_random_word,
    is_below_threshold,
)
from popsim.model.demography import FOREVER
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.jit import kernel
from popsim.utils.parallel import iter_batches, report_progress

_STEPS_PER_BATCH = 20_000_000


class _TransitionTable(NamedTuple):
    """The transitions for times start ≤ t < stop. In the last state both loci have coalesced."""

    start: int
    stop: int
    row_indices: Integers  # int64 [state]
    # int64 [row, rank]: the likeliest next state comes first, so most steps take one comparison.
    next_states: Integers
    thresholds: Array  # uint64 [row, rank]: the cumulative probability times 2**63
    is_uncoalesced: Array  # bool [state, locus]


@kernel
def _run_chain(table: _TransitionTable, keys: Array, states: Array, times: Array) -> None:
    """Advance `states` [trial] through `table`, and add the elapsed `times` [trial, locus]."""
    start, stop, row_indices, next_states, thresholds, is_uncoalesced = table
    for trial in range(len(keys)):
        state, step, t_i, t_j = states[trial], np.uint64(start), 0, 0
        while state != len(row_indices) - 1 and step < np.uint64(stop):
            t_i += is_uncoalesced[state, 0]
            t_j += is_uncoalesced[state, 1]
            random_word, row, rank = get_random_word(keys[trial], step), row_indices[state], 0
            while not is_below_threshold(random_word, thresholds[row, rank]):
                rank += 1
            state, step = next_states[row, rank], step + ONE
        states[trial] = state
        times[trial, 0] += t_i
        times[trial, 1] += t_j


def _build_paper_table(parameters: PaperParameters) -> _TransitionTable:
    """Return the table of the paper's matrix, with thresholds from exact fractions."""
    rows = [list(row.values()) for row in build_extended_matrix(parameters).values()]
    order = [sorted(range(len(row)), key=row.__getitem__, reverse=True) for row in rows]
    thresholds = [
        [int(total * 2**63) for total in itertools.accumulate(row[column] for column in ranked)]
        for row, ranked in zip(rows, order, strict=True)
    ]
    is_uncoalesced = np.array([get_locus_states(name) for name in ALL_STATES]) != "coal"
    return _TransitionTable(
        0,
        FOREVER,
        np.arange(len(rows)),
        np.array(order),
        np.array(thresholds, np.uint64),
        is_uncoalesced,
    )


def _compute_transition_rows(interval: ChainInterval, width: int, states: Integers) -> Floats:
    """Return the rows `states` of the interval's transition matrix, as float64 [row, next state].

    States are numbered in three blocks of `width`: both loci uncoalesced, only i, and only j. The
    absorbing state comes last.
    """
    steps = interval.steps
    two_locus_columns = np.arange(len(steps.next_two_locus_states))
    one_locus_columns = np.arange(len(steps.next_one_locus_states))
    only_i, only_j, absorbing = width + one_locus_columns, 2 * width + one_locus_columns, 3 * width
    rows = np.zeros((len(states), absorbing + 1))
    for block, (step, block_states, columns) in enumerate(
        [
            (
                interval.step_two_loci,
                steps.two_locus_states,
                np.r_[two_locus_columns, only_i, only_j, absorbing],
            ),
            (interval.step_one_locus, steps.one_locus_states, np.r_[only_i, absorbing]),
            (interval.step_one_locus, steps.one_locus_states, np.r_[only_j, absorbing]),
        ]
    ):
        block_rows = np.flatnonzero(
            (states // width == block) & (states % width < len(block_states))
        )
        if len(block_rows):
            indicators = states[block_rows, None] % width == np.arange(len(block_states))
            rows[np.ix_(block_rows, columns)] = step(indicators.astype(float))
    return rows


def _iter_interval_tables(chain: Chain, states: Integers) -> Iterator[_TransitionTable]:
    """Yield a table for each interval.

    The caller updates `states` between tables, so an interval of one generation needs only the rows
    of the occupied states.
    """
    width = max(len(era_states) for era in chain.eras for era_states in era.steps[:4])
    block = np.arange(3 * width + 1) // width
    is_uncoalesced = np.column_stack([np.isin(block, (0, 1)), np.isin(block, (0, 2))])
    for interval in chain.iter_intervals():
        if not (is_occupied := np.bincount(states, minlength=len(block))[:-1] > 0).any():
            return
        is_possible = np.arange(3 * width) < width + len(interval.steps.one_locus_states)
        is_possible[2 * width :] = is_possible[width : 2 * width]
        required_states = np.flatnonzero(is_occupied if interval.length == 1 else is_possible)
        rows = _compute_transition_rows(interval, width, required_states)
        order = np.argsort(-rows, kind="stable")[:, : np.count_nonzero(rows, axis=1).max()]
        totals = np.take_along_axis(rows, order, 1).cumsum(axis=1)
        cumulative = np.divide(totals, totals[:, -1:], out=np.ones_like(totals), where=totals > 0)
        yield _TransitionTable(
            interval.start,
            interval.start + interval.length,
            required_states.searchsorted(np.arange(len(block))),
            np.ascontiguousarray(order),
            np.ascontiguousarray(cumulative * 2.0**63, np.uint64),
            is_uncoalesced,
        )


def simulate_chain_times(chain: Chain, seed: int, replicate_indices: range) -> Integers:
    """Return the times of `replicate_indices`, as int64 [locus, replicate]."""
    keys = derive_key(
        derive_population_keys(seed, 0).drops,
        np.arange(replicate_indices.start, replicate_indices.stop),
    )
    states, times = np.zeros(len(keys), np.int64), np.zeros((len(keys), 2), np.int64)
    if chain.parameters:
        states[:] = ALL_STATES.index(chain.sample.state)
    mean_time = max(compute_means(chain))
    for table in (
        [_build_paper_table(chain.parameters)]
        if chain.parameters
        else _iter_interval_tables(chain, states)
    ):
        batch_size = compute_chain_batch_size(min(mean_time, table.stop - table.start))
        for batch in iter_batches(len(keys), batch_size):
            trials = slice(batch.start, batch.stop)
            _run_chain(table, keys[trials], states[trials], times[trials])
            report_progress()
    return np.ascontiguousarray(times.T)


def require_two_locus_chain(chain: Chain) -> None:
    if chain.one_locus_reason:
        raise PopsimError(f"the chain engine needs two loci, and {chain.one_locus_reason}")


def compute_chain_batch_size(steps: float) -> int:
    return max(1, int(_STEPS_PER_BATCH / (1.5 * steps + 20)))
