"""Coalescence times summed over all genotype counts of one deme.

Going back in time, `weights[counts, locus, state]` is the probability, given those counts, that the
condition will be met and that the sample's lineages are in that state. There are 13 states: ten
unordered pairs of classes in two individuals, and three genotypes of one individual.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import Sample, get_locus_states, require_coalescence
from popsim.analysis.theory.selection.counts import (
    LOST,
    NEGLIGIBLE_PROBABILITY,
    CountDistribution,
    CountTransition,
    Fixation,
    enumerate_genotype_counts,
    find_summation_obstacle,
    flush_to_zero,
    require_not_too_old,
)
from popsim.analysis.theory.selection.generation import (
    CLASS_GENOTYPES,
    LineagePair,
    SwitchRates,
    compute_rates_to_site,
    find_chain_obstacle,
    sample_two_lineages,
)
from popsim.analysis.theory.selection.times import (
    NeutralTail,
    SelectedChain,
    TimeDistribution,
    build_selected_chain,
    iter_neutral_chains,
)
from popsim.io.model_loading import Model
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, report_progress
from popsim.utils.progress import track_subtask

_CLASS_PAIRS = list(itertools.combinations_with_replacement(range(4), 2))
_STATE_COUNT = len(_CLASS_PAIRS) + 3
# The indicators of the entries of `LineagePair` that make up each state, as [state, ...].
_APART = np.array(
    [
        [[(min(a, b), max(a, b)) == pair for b in range(4)] for a in range(4)]
        for pair in _CLASS_PAIRS
    ]
    + [np.zeros((4, 4))] * 3,
    float,
)
_TOGETHER = np.r_[np.zeros((len(_CLASS_PAIRS), 4)), np.arange(3)[:, None] == CLASS_GENOTYPES][
    :, None
]
_UNIT_LINEAGES = LineagePair(
    *(
        indicator / np.maximum(indicator.sum(axis=(1, 2), keepdims=True), 1)
        for indicator in (_APART, _TOGETHER)
    )
)
# [state, state]: maps a state to its counterpart without the allele, as holds before its origin.
_ALLELE_REMOVAL = np.identity(_STATE_COUNT)[[0] * len(_CLASS_PAIRS) + [len(_CLASS_PAIRS)] * 3]
_LOCI_PER_BATCH = 16


class Solution(NamedTuple):
    """The chain of two loci near a selected site, and the values that describe its allele."""

    chain: SelectedChain
    p_condition: float
    mean_frequency: float
    fixation: Fixation | None


def find_exact_obstacle(model: Model, sample: Sample) -> str:
    """Return why `model` has no exact values for `sample`, or "" if it has them."""
    reason = find_chain_obstacle(model, sample) or find_summation_obstacle(model)
    if any(location.generation for location in sample.locations):
        return reason or "the sum over genotype counts is for samples of the present"
    return reason


def build_count_distribution(model: Model, sample: Sample) -> CountDistribution:
    if reason := find_exact_obstacle(model, sample):
        raise PopsimError(f"there is no exact value, as {reason}")
    require_coalescence(model, sample)
    return CountDistribution(model)


def _lump_states(lineages: LineagePair) -> Floats:
    """Return the probability of each of the 13 states, as [..., state]."""
    axes = ([-2, -1], [1, 2])
    apart = np.tensordot(lineages.apart, _APART, axes)
    return apart + np.tensordot(lineages.together, _TOGETHER, axes)


def _build_state_steps(transition: CountTransition, rates: Sequence[SwitchRates]) -> Floats:
    """Return float64 [parents' counts, locus, state, next state], with coalescence last."""
    counts = enumerate_genotype_counts(transition.parent_count)
    parents, steps = transition.build_mating_probabilities(counts[:, None]), []
    for locus_rates in rates:
        lineages, coalesced = parents.step_two_lineages(_UNIT_LINEAGES, locus_rates)
        steps.append(np.concatenate([_lump_states(lineages), coalesced[..., None]], axis=-1))
    return np.stack(steps, axis=1)


def compute_time_distributions(
    model: Model, count_distribution: CountDistribution, loci: Sequence[tuple[str, SwitchRates]]
) -> list[TimeDistribution]:
    """Return the distribution of T at each of `loci`.

    A locus is its sampling state, "same" or "diff", and its recombination rates with the site.
    """
    distinct, distributions = list(dict.fromkeys(loci)), []
    for batch in iter_batches(len(distinct), _LOCI_PER_BATCH):
        with track_subtask(len(batch) / len(distinct)):
            distributions += _compute_batch_distributions(
                model, count_distribution, distinct[batch.start : batch.stop]
            )
    return [distributions[distinct.index(locus)] for locus in loci]


def _compute_batch_distributions(
    model: Model, count_distribution: CountDistribution, loci: Sequence[tuple[str, SwitchRates]]
) -> list[TimeDistribution]:
    states, rates = zip(*loci, strict=True)
    get_steps = functools.lru_cache(maxsize=1)(
        lambda transition: _build_state_steps(transition, rates)
    )
    present_counts, pmf = (
        enumerate_genotype_counts(count_distribution.size)[:, None],
        [np.zeros(len(loci))],
    )
    starts = [
        _lump_states(sample_two_lineages(present_counts, (0, 0), state == "same"))
        for state in states
    ]
    weights = np.stack(starts, axis=1) * count_distribution.condition_weights[:, None, None]

    def step_back(
        transition: CountTransition, rows: slice | Integers, probabilities: Floats
    ) -> Floats:
        """Return the weights of the parents' counts `rows`, and append P(coalescence) to `pmf`."""
        matrix = count_distribution.get_matrix(transition)
        children = matrix[rows] @ weights.reshape(len(weights), -1)
        children = children.reshape(-1, len(loci), 1, _STATE_COUNT)
        stepped = (children @ get_steps(transition)[rows])[:, :, 0]
        pmf.append(probabilities @ stepped[..., -1])
        parent_weights = np.zeros((len(matrix), len(loci), _STATE_COUNT))
        parent_weights[rows] = stepped[..., :-1]
        return flush_to_zero(parent_weights)

    for generation, parents in enumerate(count_distribution.generations[1:]):
        report_progress(generation / len(count_distribution.generations))
        weights = step_back(count_distribution.build_transition(generation), *parents)
    if model.natural_selection.since is None:
        before_origin = np.tensordot(count_distribution.at_origin, weights, 1) @ _ALLELE_REMOVAL
    else:
        # Each earlier generation may be the origin. From there, lineages follow the chain in which
        # the allele is lost.
        weights[: count_distribution.below_threshold.stop], transition = (
            0,
            count_distribution.build_transition(0),
        )
        before_origin = np.tensordot(count_distribution.at_origin, weights, 1) @ _ALLELE_REMOVAL
        while True:
            report_progress()
            require_not_too_old(len(pmf))
            weights = step_back(
                transition,
                count_distribution.below_threshold,
                count_distribution.expected_visits[count_distribution.below_threshold],
            )
            neutral = (before_origin[:, None] @ get_steps(transition)[LOST])[:, 0]
            pmf[-1] += neutral[:, -1]
            before_origin = (
                neutral[:, :-1]
                + np.tensordot(count_distribution.at_origin, weights, 1) @ _ALLELE_REMOVAL
            )
            if (
                np.tensordot(count_distribution.expected_visits, weights, 1).sum()
                < NEGLIGIBLE_PROBABILITY
            ):
                break
    tail_start = len(pmf) - 1
    is_living = build_size_table(model.history).get_sizes(tail_start) > 0
    apart, together = (
        before_origin[:, 0, None, None] * np.diag(is_living),
        before_origin[:, len(_CLASS_PAIRS), None] * is_living,
    )
    tails = list(iter_neutral_chains(model, tail_start, apart, together))
    return [
        TimeDistribution(
            locus_pmf,
            {NeutralTail(chain, tail_start): float(weights[index]) for chain, weights in tails},
        )
        for index, locus_pmf in enumerate(np.transpose(pmf))
    ]


@functools.lru_cache(maxsize=4096)
def solve_selected_site(
    model: Model, sample: Sample, loci: tuple[int, int], with_fixation: bool = False
) -> Solution:
    with track_subtask(1 / 4):
        count_distribution = build_count_distribution(model, sample)
    rates = (compute_rates_to_site(model, locus) for locus in loci)
    with track_subtask(3 / 4):
        sampled_loci = list(zip(get_locus_states(sample.state), rates, strict=True))
        distributions = compute_time_distributions(model, count_distribution, sampled_loci)
    chain = build_selected_chain(model, sample, loci, distributions)
    fixation = count_distribution.compute_fixation() if with_fixation else None
    return Solution(
        chain, count_distribution.p_condition, count_distribution.mean_frequency, fixation
    )
