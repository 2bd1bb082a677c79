"""Coalescence times conditional on each replicate's genotype counts, for any N and any demes."""

from typing import NamedTuple

import numpy as np

from popsim.analysis.states import Sample, get_locus_states
from popsim.analysis.theory.distributions import compute_survival
from popsim.analysis.theory.selection.generation import (
    LineagePair,
    MatingProbabilities,
    SwitchRates,
    assign_individuals,
    build_reproduction_parameters,
    compute_rates_to_site,
    sample_one_lineage,
    sample_two_lineages,
)
from popsim.analysis.theory.selection.times import (
    NeutralTail,
    TimeDistribution,
    iter_neutral_chains,
)
from popsim.io.model_loading import Model
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Floats, Integers
from popsim.utils.parallel import report_progress


class ConditionalTimes(NamedTuple):
    """One locus's coalescence time, conditional on the genotype counts of each replicate."""

    # The mean of the replicates' conditional distributions.
    distribution: TimeDistribution
    # float64 [2, replicate]: P(T ≥ t) and P(T > t) at the replicate's observed time t.
    tail_probabilities: Floats


def _remove_allele(classes: Floats) -> Floats:
    """Move each deme's probability in `classes` [..., 4·deme + class] to its class aa."""
    by_deme = classes.reshape(*classes.shape[:-1], classes.shape[-1] // 4, 4).sum(
        axis=-1, keepdims=True
    )
    return (by_deme * (1, 0, 0, 0)).reshape(classes.shape)


def _reset_classes(lineages: LineagePair, replicate_indices: Integers) -> None:
    """Reset the classes of the replicates `replicate_indices`, at the allele's origin.

    The allele is placed at random, so the classes carry no information about older generations.
    """
    apart, together = lineages
    apart[replicate_indices] = _remove_allele(
        _remove_allele(apart[replicate_indices]).swapaxes(-1, -2)
    )
    together[replicate_indices] = _remove_allele(together[replicate_indices])


def condition_on_counts(
    model: Model, sample: Sample, loci: tuple[int, int], counts: list[Integers], times: Integers
) -> list[ConditionalTimes]:
    """Return the conditional distribution of each of `loci`, evaluated at the observed `times`.

    `counts` has an int [generation, deme, copies] array for each replicate, from the present to the
    allele's origin. `times` is int64 [locus, replicate].
    """
    origins = np.array([len(trajectory) - 1 for trajectory in counts])
    last_generation = max(
        int(origins.max()), *(location.generation for location in sample.locations)
    )
    count_table = np.zeros((last_generation + 1, len(counts), *counts[0].shape[1:]))
    count_table[..., 0] = build_size_table(model.history).get_sizes(np.arange(last_generation + 1))[
        :, None
    ]
    for replicate, trajectory in enumerate(counts):
        count_table[: len(trajectory), replicate] = trajectory
    return [
        _condition_locus(
            model,
            sample,
            locus_index,
            compute_rates_to_site(model, locus),
            count_table,
            origins,
            times[locus_index],
        )
        for locus_index, locus in enumerate(loci)
    ]


def _build_initial_lineages(
    model: Model,
    sample: Sample,
    locus_index: int,
    rates: SwitchRates,
    count_table: Floats,
    origins: Integers,
) -> tuple[int, LineagePair, Floats]:
    """Return the older copy's generation, the lineages then, and P(coalesced) as [replicate]."""
    younger, older = sorted(
        sample.copy_locations[2 * locus_index : 2 * locus_index + 2],
        key=lambda location: location.generation,
    )
    counts = count_table[older.generation]
    if younger.generation == older.generation:
        is_same_individual = get_locus_states(sample.state)[locus_index] == "same"
        return (
            older.generation,
            sample_two_lineages(counts, (younger.deme, older.deme), is_same_individual),
            np.zeros(len(counts)),
        )
    lineage = sample_one_lineage(count_table[younger.generation], younger.deme)[:, None]
    for generation in range(younger.generation, older.generation):
        report_progress()
        lineage[origins == generation] = _remove_allele(lineage[origins == generation])
        parameters = build_reproduction_parameters(model, generation)
        parents = MatingProbabilities(parameters, count_table[generation + 1])
        lineage = lineage @ parents.build_lineage_matrix(rates)
    independent = sample_one_lineage(counts, older.deme)[..., None] * lineage
    return older.generation, *assign_individuals(independent, counts)


def _condition_locus(
    model: Model,
    sample: Sample,
    locus_index: int,
    rates: SwitchRates,
    count_table: Floats,
    origins: Integers,
    times: Integers,
) -> ConditionalTimes:
    """Step one locus back through `count_table`, float64 [generation, replicate, deme, copies]."""
    first_generation, lineages, initially_coalesced = _build_initial_lineages(
        model, sample, locus_index, rates, count_table, origins
    )
    last_generation, pmf = len(count_table) - 1, np.zeros(count_table.shape[:2])
    pmf[first_generation] = initially_coalesced
    for generation in range(first_generation, last_generation):
        report_progress()
        if (replicate_indices := np.flatnonzero(origins == generation)).size:
            _reset_classes(lineages, replicate_indices)
        parameters = build_reproduction_parameters(model, generation)
        parents = MatingProbabilities(parameters, count_table[generation + 1])
        lineages, pmf[generation + 1] = parents.step_two_lineages(lineages, rates)
    bounds, tail_start = np.array([times - 1, times]), last_generation - sample.origin
    pmf = pmf[sample.origin :]
    survival = np.r_[np.cumsum(pmf[::-1], axis=0)[::-1], np.zeros((1, len(times)))]
    tail_probabilities, tails = (
        survival[np.clip(bounds + 1, 0, len(pmf)), np.arange(len(times))],
        {},
    )
    for chain, weights in iter_neutral_chains(model, last_generation, *lineages.sum_over_classes()):
        tail_probabilities += weights * compute_survival(
            chain, "i", np.maximum(bounds - tail_start, 0)
        )
        tails[NeutralTail(chain, tail_start)] = float(weights.mean())
    return ConditionalTimes(TimeDistribution(pmf.mean(axis=1), tails), tail_probabilities)
