"""Exact distributions of coalescence times at finite N."""

import functools

import numpy as np

from popsim.analysis.theory.propagation import iter_leaps
from popsim.analysis.theory.timeline import Chain, ChainInterval, is_short_interval, pad_weights
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.parsing import MAX_GENERATIONS


def _propagate_weights(
    chain: Chain,
    has_two_loci: bool,
    weights: Floats,
    start_times: Integers,
    row_indices: Integers,
    end_times: Integers,
) -> Floats:
    """Propagate each `weights[row_indices[k]]` back to `end_times[k]`, as float64 [k, state].

    `weights` is [row, state], and a row holds at `start_times[row]`. The states at a time are those
    of the era that contains it.
    """
    width = max(era.steps.count_states(has_two_loci)[0] for era in chain.eras)
    weights, result = pad_weights(weights.astype(float), width), np.zeros((len(row_indices), width))
    order, max_time = np.argsort(end_times, kind="stable"), int(end_times.max(initial=0))
    sorted_times = end_times[order]
    for interval in chain.iter_intervals():
        start, stop = interval.start, min(interval.start + interval.length, max_time + 1)
        # Requests that end in this interval are propagated together with the rows that outlast it.
        ending = order[slice(*sorted_times.searchsorted([start, stop]))]
        continuing = np.flatnonzero((start_times < stop) & (stop <= max_time))
        rows = np.concatenate([row_indices[ending], continuing])
        stops = np.concatenate([end_times[ending], np.full(len(continuing), stop)])
        step_counts, active = stops - np.maximum(start_times[rows], start), weights[rows]
        _propagate_in_interval(chain, interval, has_two_loci, active, step_counts)
        result[ending], weights[continuing] = active[: len(ending)], active[len(ending) :]
        if stop > max_time:
            break
    return result


def _propagate_in_interval(
    chain: Chain,
    interval: ChainInterval,
    has_two_loci: bool,
    weights: Floats,
    step_counts: Integers,
) -> None:
    """Propagate each `weights[row]` back by `step_counts[row]` generations, in place."""
    state_count, next_count = interval.steps.count_states(has_two_loci)
    max_step_count = int(step_counts.max(initial=0))
    if is_short_interval(interval, state_count):
        step = interval.step_two_loci if has_two_loci else interval.step_one_locus
        for step_index in range(max_step_count):
            mask = step_counts > step_index
            next_weights = step(weights[mask, :state_count])
            weights[mask] = 0
            weights[mask, :next_count] = next_weights[:, :next_count]
        return
    leaps = iter_leaps(interval, 1, has_two_loci, chain.dtype)
    for bit, leap in zip(range(max_step_count.bit_length()), leaps, strict=False):
        matrix = (leap.two_loci or leap.one_locus).uncoalesced
        mask = step_counts >> bit & 1 == 1
        weights[mask, :state_count] = weights[mask, :state_count] @ matrix.astype(float)


def _propagate_from_sample(
    chain: Chain, has_two_loci: bool, initial_weights: Array, times: Integers
) -> Floats:
    """Return the weights at each of `times`, as float64 [time, state]."""
    start_times, row_indices = np.zeros(1, np.int64), np.zeros(len(times), np.int64)
    weights = initial_weights[None]
    return _propagate_weights(chain, has_two_loci, weights, start_times, row_indices, times)


@functools.singledispatch
def compute_survival(chain: Chain, locus: str, generations: Integers) -> Floats:
    """Return P(T > t) at `locus` "i" or "j", for each t in `generations`."""
    times, inverse = np.unique(generations, return_inverse=True)
    weights = _propagate_from_sample(chain, False, chain.build_initial_weights(locus), times)
    return weights.sum(axis=1)[inverse.reshape(np.shape(generations))]


def compute_joint_survival(chain: Chain, a: Integers, b: Integers) -> Floats:
    """Return P(T_i > a, T_j > b), where `a` and `b` broadcast together.

    The two-locus chain runs to the earlier time, and one locus's chain from there to the later.
    """
    a, b = np.broadcast_arrays(a, b)
    earlier, inverse = np.unique(np.minimum(a, b).ravel(), return_inverse=True)
    joint_weights = _propagate_from_sample(chain, True, np.ones(1), earlier)
    width = max(len(era.steps.one_locus_states) for era in chain.eras)
    marginals = np.zeros((2, len(earlier), width))
    for start, stop, steps in chain.eras:
        rows = slice(*(earlier + chain.sample.origin).searchsorted([start, stop]))
        if rows.start == rows.stop:
            continue
        state_indices = {state: index for index, state in enumerate(steps.one_locus_states)}
        for index, state in enumerate(steps.two_locus_states):
            for locus, marginal in zip("ij", marginals, strict=True):
                column = state_indices[chain.inheritance.marginalize_state(state, locus)]
                marginal[rows, column] += joint_weights[rows, index]
    row_indices = np.where((b > a).ravel(), inverse + len(earlier), inverse)
    start_times, end_times = np.tile(earlier, 2), np.maximum(a, b).ravel()
    weights = marginals.reshape(-1, width)
    weights = _propagate_weights(chain, False, weights, start_times, row_indices, end_times)
    return weights.sum(axis=1).reshape(a.shape)[()]


@functools.lru_cache(maxsize=16)
def _tabulate_cdf(chain: Chain, locus: str) -> tuple[Integers, Floats]:
    """Return a grid of times t, and P(T ≤ t) on it."""
    # Lineages may be isolated for long and then coalesce quickly, so the grid restarts in each era.
    offsets = np.geomspace(1, MAX_GENERATIONS, 1200).astype(np.int64)
    if chain.parameters:
        offsets = np.geomspace(1, 60 * chain.parameters.size, 400).astype(np.int64)
    era_grids = [
        era.start - chain.sample.origin + offsets[offsets <= era.stop - era.start]
        for era in chain.eras
    ]
    grid = np.unique(np.concatenate(era_grids))
    return grid, 1 - compute_survival(chain, locus, grid)


def compute_quantiles(chain: Chain, locus: str, probabilities: Floats) -> Integers:
    """Return the quantiles of T at `probabilities`, rounded up to a geometric grid."""
    grid, cdf = _tabulate_cdf(chain, "i" if chain.has_equal_marginals else locus)
    return grid[np.minimum(np.searchsorted(cdf, probabilities), len(grid) - 1)]
