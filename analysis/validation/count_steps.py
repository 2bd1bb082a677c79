"""Tests each generation's genotype counts against their distribution given the parents' counts.

A statistic sums the steps' residuals from their expected values. That sum is a martingale over all
attempts at a condition, but not over the successful attempts alone.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from popsim.analysis.theory.selection.generation import (
    MatingProbabilities,
    build_reproduction_parameters,
    divide_or_zero,
)
from popsim.analysis.validation.verdict import NO_VARIANCE, Statistic
from popsim.io.model_loading import Model
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Floats, Integers
from popsim.utils.parallel import iter_batches

_STATISTIC_NAMES = ("step_copies", "step_dominance", "step_heterozygotes", "step_spread")
# The values of λ to average over. They cover sums with a standard error from 1 to 10⁷.
_LAMBDAS = 4 * 0.5 ** np.arange(24)
_STEPS_PER_BATCH = 50_000


def sum_step_residuals(
    model: Model, generations: Integers, parents: Integers, children: Integers
) -> Floats:
    """Return the steps' summed residuals, as float64 [deme, statistic, (sum, variance)].

    `parents` and `children` are int [step, deme, copies], and `generations` has each step's
    generation of children. A step that is impossible under the model makes the sums infinite.
    """
    start = model.natural_selection.start
    boundaries = sorted({phase.start for phase in model.history.phases} | {start or 0})
    phase_indices, total = (
        np.searchsorted(boundaries, generations, side="right") - 1,
        _allocate_sums(model),
    )
    for phase_index in np.unique(phase_indices):
        parameters = build_reproduction_parameters(model, boundaries[phase_index])
        rows = np.flatnonzero(phase_indices == phase_index)
        for batch in iter_batches(len(rows), _STEPS_PER_BATCH // len(total) ** 2 + 1):
            batch_rows = rows[batch.start : batch.stop]
            probabilities = MatingProbabilities(
                parameters, parents[batch_rows]
            ).compute_genotype_probabilities()
            total += _sum_residuals(probabilities, children[batch_rows])
    if (children.sum(axis=-1) != build_size_table(model.history).get_sizes(generations)).any():
        total[..., 0] = math.inf
    return total


def _allocate_sums(model: Model) -> Floats:
    return np.zeros((len(model.history.demes), len(_STATISTIC_NAMES), 2))


def _sum_residuals(probabilities: Floats, children: Integers) -> Floats:
    """Return [deme, statistic, (sum, variance)] from two arrays of [step, deme, copies]."""
    # Only steps that the population survived are observed. Given that, children are independent.
    probabilities = divide_or_zero(probabilities, probabilities.sum(axis=-1, keepdims=True))
    size = children.sum(axis=-1)
    copies = np.array([0, 0.5, 1])
    # The bias from a wrong dominance changes sign as the allele goes from rare to common.
    dominance_scores = (1 - 2 * probabilities @ copies)[..., None] * copies
    terms = []
    for scores in (copies, dominance_scores, np.array([0, 1, 0])):
        centred = scores - (scores * probabilities).sum(axis=-1, keepdims=True)
        terms.append(
            [(centred * children).sum(axis=-1), size * (centred**2 * probabilities).sum(-1)]
        )
    terms.append(_compute_dispersion_residuals(probabilities, children, size))
    total = np.sum(terms, axis=2).transpose(2, 0, 1)
    total[((probabilities == 0) & (children > 0)).any(axis=(0, 2)), :, 0] = math.inf
    return total


def _compute_dispersion_residuals(
    probabilities: Floats, children: Integers, size: Integers
) -> list[Floats]:
    """Return [residuals, variances] for a test of the dispersion of the most variable count.

    The residual is 1/2 outside the central half of the count's binomial distribution and −1/2
    inside. A count on a quartile gets a proportional value. The variance is at most 1/4.
    """
    genotype = np.argmax(probabilities * (1 - probabilities), axis=-1)[..., None]
    probability, count = (
        np.take_along_axis(array, genotype, -1)[..., 0] for array in (probabilities, children)
    )
    upper_cdf = special.bdtr(count, size, probability)
    lower_cdf = np.where(count, special.bdtr(np.maximum(count - 1, 0), size, probability), 0)
    central_fraction = divide_or_zero(
        upper_cdf.clip(0.25, 0.75) - lower_cdf.clip(0.25, 0.75), upper_cdf - lower_cdf
    )
    has_variance = (size > 0) & (probability > 0) & (probability < 1)
    return [np.where(has_variance, 0.5 - central_fraction, 0), has_variance / 4]


def compute_martingale_p_value(total: float, variance: float) -> float:
    """Return a p-value for a martingale with increments within ±1, valid at any stopping time.

    By Bennett's inequality, exp(λ·total − (e^|λ| − 1 − |λ|)·variance) has a mean of at most 1. So
    has its average over λ, which by Markov's inequality exceeds 1/p with probability at most p.
    """
    if math.isinf(total):
        return 0.0
    log_terms = np.outer((1, -1), _LAMBDAS * total) - (np.expm1(_LAMBDAS) - _LAMBDAS) * variance
    return math.exp(min(0, math.log(log_terms.size) - special.logsumexp(log_terms)))


def build_step_statistics(model: Model, batch_sums: Iterable[Floats]) -> dict[str, Statistic]:
    """Return the step statistics from the batches' results of `sum_step_residuals`."""
    total, deme_names, statistics = sum(batch_sums, _allocate_sums(model)), model.history.names, {}
    for deme, index in itertools.product(range(len(deme_names)), range(len(_STATISTIC_NAMES))):
        excess, variance = map(float, total[deme, index])
        is_impossible = math.isinf(excess)
        if not (variance or is_impossible) and len(deme_names) > 1:
            continue
        note = "has a step that cannot happen" if is_impossible else "" if variance else NO_VARIANCE
        name = (
            f"{_STATISTIC_NAMES[index]}:{deme_names[deme]}"
            if len(deme_names) > 1
            else _STATISTIC_NAMES[index]
        )
        statistics[name] = Statistic(
            estimate=math.nan if is_impossible else excess,
            stderr=variance**0.5,
            exact=0.0,
            z=math.nan if note else excess / variance**0.5,
            p_value=math.nan
            if note == NO_VARIANCE
            else compute_martingale_p_value(excess, variance),
            note=note,
        )
    return statistics
