"""Moments of (T_i, T_j) under a time-varying chain, propagated back from the present.

A long interval is crossed by repeated squaring, in leaps of 1, 2, 4, … generations, so its cost is
logarithmic. Every probability is a sum of positive terms, and times are measured from a centre near
their mean. That avoids cancellation, however large the demes or old a split.

Arrays have the floating-point type `Chain.dtype`. Axes a and b are powers of T_i and T_j.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.theory.timeline import Chain, ChainInterval, is_short_interval, pad_weights
from popsim.utils.arrays import Array
from popsim.utils.parallel import report_progress

# Propagation stops once the probability of an uncoalesced locus is below this.
_MIN_UNCOALESCED_PROBABILITY = 1e-60


class OneLocusMoments(NamedTuple):
    """The result at one locus after some generations, for each initial distribution."""

    uncoalesced: Array  # [..., state]: the probability of the state
    coalesced: Array  # [a, ...]: E[T^a; the locus has coalesced]


class TwoLocusMoments(NamedTuple):
    """The result at two loci after some generations, for each initial distribution."""

    uncoalesced: Array  # [initial, state]: the probability of the two-locus state
    only_i: Array  # [b, initial, state of i]: E[T_j^b; only locus i is uncoalesced]
    only_j: Array  # [a, initial, state of j]: E[T_i^a; only locus j is uncoalesced]
    coalesced: Array  # [a, b, initial]: E[T_i^a T_j^b; both have coalesced]
    p_equal: Array  # [initial]: the probability that both coalesced in the same generation


class SingleStep(NamedTuple):
    """One generation of an interval, with the interface of `Leap`. Times count from its start."""

    interval: ChainInterval
    power_count: int
    length: int = 1

    def propagate_one_locus(self, weights: Array) -> OneLocusMoments:
        next_weights = self.interval.step_one_locus(weights)
        coalesced = next_weights[None, ..., -1].repeat(self.power_count, 0)
        return OneLocusMoments(next_weights[..., :-1], coalesced)

    def propagate_two_loci(self, weights: Array) -> TwoLocusMoments:
        next_weights = self.interval.step_two_loci(weights)
        two_locus_count = len(self.interval.steps.next_two_locus_states)
        one_locus_count = len(self.interval.steps.next_one_locus_states)
        by_power = next_weights[None, :, two_locus_count:].repeat(self.power_count, 0)
        return TwoLocusMoments(
            uncoalesced=next_weights[:, :two_locus_count],
            only_i=by_power[..., :one_locus_count],
            only_j=by_power[..., one_locus_count:-1],
            coalesced=by_power[None, ..., -1].repeat(self.power_count, 0),
            p_equal=next_weights[:, -1],
        )


class Leap(NamedTuple):
    """A power of one generation's transition: the result of `length` steps from every state."""

    length: int
    one_locus: OneLocusMoments
    two_loci: TwoLocusMoments | None

    def propagate_one_locus(self, weights: Array) -> OneLocusMoments:
        coalesced = np.moveaxis(weights @ self.one_locus.coalesced.T, -1, 0)
        return OneLocusMoments(weights @ self.one_locus.uncoalesced, coalesced)

    def propagate_two_loci(self, weights: Array) -> TwoLocusMoments:
        assert self.two_loci is not None
        uncoalesced, only_i, only_j, coalesced, p_equal = self.two_loci
        return TwoLocusMoments(
            weights @ uncoalesced,
            weights @ only_i,
            weights @ only_j,
            coalesced @ weights.T,
            weights @ p_equal,
        )

    def double_length(self) -> Leap:
        """Return the square of this leap.

        Rows are rescaled to sum to 1, since rounding errors would otherwise double each time.
        """
        report_progress()
        power_count, dtype = len(self.one_locus.coalesced), self.one_locus.uncoalesced.dtype
        shift = _build_shift_matrix(self.length, power_count, dtype)
        uncoalesced, coalesced = _compose_one_locus(self.one_locus, self, shift)
        total = _replace_zeros(uncoalesced.sum(axis=1) + coalesced[0])
        one_locus = OneLocusMoments(uncoalesced / total[:, None], coalesced / total)
        if self.two_loci is None:
            return Leap(2 * self.length, one_locus, None)
        squared = _compose_two_loci(self.two_loci, self, shift, shift)
        total = _replace_zeros(_sum_uncoalesced(squared) + squared.coalesced[0, 0])
        uncoalesced, only_i, only_j = (array / total[:, None] for array in squared[:3])
        two_loci = TwoLocusMoments(
            uncoalesced, only_i, only_j, squared.coalesced / total, squared.p_equal / total
        )
        return Leap(2 * self.length, one_locus, two_loci)


Propagator = SingleStep | Leap


def _replace_zeros(total: Array) -> Array:
    """Avoid 0/0 in the empty row of a state with more individuals than its deme holds."""
    return np.where(total > 0, total, 1)


def _sum_uncoalesced(moments: TwoLocusMoments) -> Array:
    """Return the probability that at least one locus is uncoalesced, as [initial]."""
    return moments.uncoalesced.sum(axis=1) + (moments.only_i[0] + moments.only_j[0]).sum(axis=1)


@functools.cache
def _tabulate_binomials(power_count: int) -> tuple[Array, Array]:
    """Return C(a, m) and the exponent a − m of a binomial expansion, each as int64 [a, m]."""
    a, m = np.indices((power_count, power_count))
    return np.vectorize(math.comb)(a, m), np.maximum(a - m, 0)


def _build_shift_matrix(offset: float, power_count: int, dtype: np.dtype) -> Array:
    """Return the matrix that maps the moments of T to those of T + offset."""
    binomials, exponents = _tabulate_binomials(power_count)
    return binomials * (dtype.type(offset) ** np.arange(power_count))[exponents]


def _shift_moments(shift: Array, moments: Array) -> Array:
    """Apply the matrix `shift` along the first axis of `moments`."""
    return (shift @ moments.reshape(len(shift), -1)).reshape(moments.shape)


def _compose_one_locus(
    previous: OneLocusMoments, propagator: Propagator, shift: Array
) -> OneLocusMoments:
    """Continue `previous` through `propagator`, whose times `shift` converts to its own."""
    uncoalesced, coalesced = propagator.propagate_one_locus(previous.uncoalesced)
    return OneLocusMoments(uncoalesced, previous.coalesced + _shift_moments(shift, coalesced))


def _compose_two_loci(
    previous: TwoLocusMoments, propagator: Propagator, shift_i: Array, shift_j: Array
) -> TwoLocusMoments:
    """Continue `previous` through `propagator`, with a shift matrix for each locus's times."""
    from_both = propagator.propagate_two_loci(previous.uncoalesced)
    from_one = propagator.propagate_one_locus(np.stack([previous.only_i, previous.only_j]))
    # Locus i coalesces within the propagator, or else it did so earlier and locus j does now.
    i_coalesces = from_one.coalesced[:, 0] + shift_j @ from_both.coalesced
    only_j_coalesces = _shift_moments(shift_j, from_one.coalesced[:, 1]).swapaxes(0, 1)
    return TwoLocusMoments(
        from_both.uncoalesced,
        from_one.uncoalesced[0] + _shift_moments(shift_j, from_both.only_i),
        from_one.uncoalesced[1] + _shift_moments(shift_i, from_both.only_j),
        previous.coalesced + _shift_moments(shift_i, i_coalesces) + only_j_coalesces,
        previous.p_equal + from_both.p_equal,
    )


def iter_leaps(
    interval: ChainInterval, power_count: int, has_two_loci: bool, dtype: type
) -> Iterator[Leap]:
    """Yield leaps of 1, 2, 4, … generations of `interval`, without end."""
    step, steps, two_loci = SingleStep(interval, power_count), interval.steps, None
    if has_two_loci:
        two_loci = step.propagate_two_loci(np.identity(len(steps.two_locus_states), dtype))
    one_locus = step.propagate_one_locus(np.identity(len(steps.one_locus_states), dtype))
    leap = Leap(1, one_locus, two_loci)
    while True:
        yield leap
        leap = leap.double_length()


def _iter_propagators(
    chain: Chain, power_count: int, has_two_loci: bool
) -> Iterator[tuple[int, ChainInterval, Propagator]]:
    """Yield (start time, interval, propagator) for consecutive propagators that cover all time."""
    for interval in chain.iter_intervals():
        time, remaining = interval.start, interval.length
        state_count, _ = interval.steps.count_states(has_two_loci)
        if is_short_interval(interval, state_count):
            step = SingleStep(interval, power_count)
            yield from ((time + offset, interval, step) for offset in range(remaining))
            continue
        # Short leaps come first, each once or twice so that they add up to the interval. The caller
        # can then stop when everything has coalesced, before a leap is far longer than the times.
        for leap in iter_leaps(interval, power_count, has_two_loci, chain.dtype):
            for _ in range(2 - remaining // leap.length % 2):
                yield time, interval, leap
                time, remaining = time + leap.length, remaining - leap.length
            if not remaining:
                break


def propagate_one_locus_moments(
    chain: Chain, weights: Array, order: int, centres: Sequence[float]
) -> Array:
    """Return [a, row]: E[(T − centres[row])^a], summed with `weights` [row, initial state]."""
    dtype, power_count = np.dtype(chain.dtype), order + 1
    weights, total = weights.astype(dtype), np.zeros((power_count, len(weights)), dtype)
    for time, interval, propagator in _iter_propagators(chain, power_count, has_two_loci=False):
        weights = pad_weights(weights, len(interval.steps.one_locus_states))
        weights, coalesced = propagator.propagate_one_locus(weights)
        shifts = {
            centre: _build_shift_matrix(time - centre, power_count, dtype)
            for centre in set(centres)
        }
        for row, centre in enumerate(centres):
            total[:, row] += shifts[centre] @ coalesced[:, row]
        if weights.sum() < _MIN_UNCOALESCED_PROBABILITY:
            break
    return total


@functools.singledispatch
def compute_one_locus_moments(chain: Chain, order: int, centres: tuple[float, float]) -> Array:
    """Return E[(T − centres[locus])^a] for a ≤ order, as `chain.dtype` [a, locus]."""
    weights = np.array([chain.build_initial_weights(locus) for locus in "ij"])
    total = propagate_one_locus_moments(chain, weights, order, centres)
    return total / total[0]


def compute_two_locus_moments(
    chain: Chain, order: int, centres: tuple[float, float]
) -> tuple[Array, float]:
    """Return E[(T_i − centres[0])^a (T_j − centres[1])^b] as [a, b], and P(T_i = T_j)."""
    dtype, power_count = np.dtype(chain.dtype), order + 1
    empty = np.zeros((power_count, 1, 0), dtype)
    coalesced = np.zeros((power_count, power_count, 1), dtype)
    moments = TwoLocusMoments(np.ones((1, 1), dtype), empty, empty, coalesced, np.zeros(1, dtype))
    for time, interval, propagator in _iter_propagators(chain, power_count, has_two_loci=True):
        one_locus_count = len(interval.steps.one_locus_states)
        moments = moments._replace(
            uncoalesced=pad_weights(moments.uncoalesced, len(interval.steps.two_locus_states)),
            only_i=pad_weights(moments.only_i, one_locus_count),
            only_j=pad_weights(moments.only_j, one_locus_count),
        )
        shifts = (_build_shift_matrix(time - centre, power_count, dtype) for centre in centres)
        moments = _compose_two_loci(moments, propagator, *shifts)
        if _sum_uncoalesced(moments)[0] < _MIN_UNCOALESCED_PROBABILITY:
            break
    total = moments.coalesced[0, 0, 0]
    return moments.coalesced[..., 0] / total, float(moments.p_equal[0] / total)
