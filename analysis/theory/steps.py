"""Enumerates a generation's rules over the reachable states, and stores them as sparse arrays."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from popsim.analysis.theory.outcomes import Factor, State, list_loci, select_loci
from popsim.analysis.theory.probabilities import GenerationParameters
from popsim.analysis.theory.rules import BackwardRules
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.parallel import iter_batches, report_progress

# Maps (outcome, product of factors) to the product's constant coefficient.
Terms = dict[tuple[Any, tuple[Factor, ...]], float]
_MAX_TERMS_PER_BATCH = 1_000_000


class _Stage(NamedTuple):
    """A sparse matrix in compressed-column form, whose entries are constants times products."""

    rows: Integers  # int64 [term]
    column_offsets: Integers  # int64 [column]: the index of the column's first term
    constants: Floats  # float64 [term]
    products: Integers  # int64 [term]: the index of the term's product of factors


class Step:
    """One generation, as a product of sparse stages from the states `rows` to `columns`."""

    def __init__(self, stages: list[Callable[[Any], Terms]], rows: Any, columns: Any) -> None:
        self._stages: list[_Stage] = []
        products: dict[tuple[Factor, ...], int] = {(): 0}
        for stage in stages:
            is_last = stage is stages[-1]
            column_indices = {
                state: index for index, state in enumerate(columns if is_last else ())
            }
            # `np.add.reduceat` needs a term in every column, so each gets a zero term.
            terms = [(index, 0, 0, 0.0) for index in column_indices.values()]
            terms += [
                (
                    column_indices.setdefault(outcome, len(column_indices)),
                    row,
                    products.setdefault(factors, len(products)),
                    constant,
                )
                for row, state in enumerate(rows)
                for (outcome, factors), constant in stage(state).items()
            ]
            column, row, product, constant = map(np.array, zip(*sorted(terms), strict=True))
            offsets = np.searchsorted(column, range(len(column_indices)))
            self._stages.append(_Stage(row, offsets, constant, product))
            rows = list(column_indices)
        self._products = list(products)

    def tabulate_products(self, parameters: GenerationParameters) -> Array:
        """Return the value of each product of factors, as [generation, product]."""
        evaluate_factor = functools.cache(lambda factor: factor[0](parameters, *factor[1:]))
        ones = parameters.to_real(np.ones_like(parameters.parent_counts[0]))
        return np.array(
            [math.prod(map(evaluate_factor, factors), start=ones) for factors in self._products]
        ).T

    def propagate_weights(self, product_values: Array, weights: Array) -> Array:
        """Return `weights` [..., state] one generation back.

        `product_values` is one row of the result of `tabulate_products`.
        """
        flat_weights, results = weights.reshape(-1, weights.shape[-1]), []
        max_term_count = max(len(stage.rows) for stage in self._stages)
        for batch in iter_batches(
            len(flat_weights), max(1, _MAX_TERMS_PER_BATCH // max_term_count)
        ):
            current = flat_weights[batch.start : batch.stop].T
            for rows, column_offsets, constants, products in self._stages:
                terms = current[rows] * (constants * product_values[products])[:, None]
                current = np.add.reduceat(terms, column_offsets)
            results.append(current.T)
        return np.concatenate(results).reshape(*weights.shape[:-1], -1)


class GenerationSteps(NamedTuple):
    """One generation of the two-locus chain and of the one-locus chain.

    Both tuples of states begin with those that `build_steps` was given. The locus of a one-locus
    state is labelled by `LocusInheritance.get_locus_label`.
    """

    two_locus_states: tuple[State, ...]
    one_locus_states: tuple[State, ...]
    next_two_locus_states: tuple[State, ...]
    next_one_locus_states: tuple[State, ...]
    # Its columns are the next two-locus states, the next one-locus states of locus i, those of
    # locus j, and coalescence of both.
    two_locus_step: Step | None
    # Its columns are the next one-locus states, and coalescence.
    one_locus_step: Step

    def count_states(self, has_two_loci: bool) -> tuple[int, int]:
        """Return the number of uncoalesced states before the step and after it."""
        if has_two_loci:
            return len(self.two_locus_states), len(self.next_two_locus_states)
        return len(self.one_locus_states), len(self.next_one_locus_states)


@functools.lru_cache(maxsize=2**16)
def _sort_factors(factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
    """Put `factors` in a canonical order, so that equal products compare equal."""
    return tuple(sorted(factors, key=repr))


def _cache_rule_terms(rule: Callable[[Any], Any]) -> Callable[[Any], Terms]:
    """Return a cached function from a state to the summed terms of `rule`."""

    @functools.cache
    def sum_terms(state: Any) -> Terms:
        report_progress()
        totals: Terms = defaultdict(float)
        for outcome, constant, factors in rule(state):
            totals[outcome, _sort_factors(factors)] += constant
        return totals

    return sum_terms


def _list_outcomes(stages: list[Callable[[Any], Terms]], states: Iterable[Any]) -> list[Any]:
    for stage in stages:
        states = {outcome: None for state in states for outcome, _ in stage(state)}
    return list(states)


def _find_reachable_states(
    stages: list[Callable[[Any], Terms]],
    states: Sequence[State],
    locus_count: int,
    is_repeated: bool,
) -> tuple[tuple[State, ...], list[State]]:
    """Return the states that a step starts from, and those that it leads to.

    If `is_repeated`, it also starts from every reachable state with `locus_count` loci.
    """
    visited, targets = dict.fromkeys(states), _list_outcomes(stages, states)
    frontier = targets
    while is_repeated:
        frontier = [
            state
            for state in frontier
            if state not in visited and len(list_loci(state)) == locus_count
        ]
        if not frontier:
            break
        visited |= dict.fromkeys(frontier)
        frontier = _list_outcomes(stages, frontier)
        targets += frontier
    return tuple(visited), list(dict.fromkeys(targets))


@functools.lru_cache(maxsize=64)
def build_steps(
    rules: BackwardRules,
    two_locus_states: tuple[State, ...],
    one_locus_states: tuple[State, ...],
    is_repeated: bool,
) -> GenerationSteps:
    """Enumerate `rules` from the given states. `is_repeated` makes steps that can be iterated."""
    stages = list(map(_cache_rule_terms, rules.list_stages()))
    two_locus_states, two_locus_targets = _find_reachable_states(
        stages, two_locus_states, 2, is_repeated
    )
    # A locus has the same marginal chain with or without the other, so these states also cover a
    # two-locus state in which one locus coalesces.
    one_locus_states, one_locus_targets = _find_reachable_states(
        stages, one_locus_states, 1, is_repeated
    )
    next_two_locus_states = (
        two_locus_states
        if is_repeated
        else tuple(state for state in two_locus_targets if list_loci(state) == "ij")
    )
    next_one_locus_states = (
        one_locus_states if is_repeated else tuple(filter(None, one_locus_targets))
    )
    # A state of the other locus's inheritance mode is unreachable, so it gets a dummy column.
    only_i, only_j = (
        [
            select_loci(state, {rules.inheritance.get_locus_label(locus): locus}) or object()
            for state in next_one_locus_states
        ]
        for locus in "ij"
    )
    return GenerationSteps(
        two_locus_states,
        one_locus_states,
        next_two_locus_states,
        next_one_locus_states,
        Step(stages, two_locus_states, (*next_two_locus_states, *only_i, *only_j, ()))
        if two_locus_states
        else None,
        Step(stages, one_locus_states, (*next_one_locus_states, ())),
    )
