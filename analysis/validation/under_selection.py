"""Tests replicates with one selected site: their genotype counts, and the times given those."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from popsim.analysis.states import require_coalescence
from popsim.analysis.theory.inputs import build_chain
from popsim.analysis.theory.selection.conditional import ConditionalTimes, condition_on_counts
from popsim.analysis.theory.selection.generation import find_chain_obstacle
from popsim.analysis.theory.selection.times import (
    SelectedChain,
    build_selected_chain,
    mix_distributions,
)
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.count_steps import build_step_statistics, sum_step_residuals
from popsim.analysis.validation.diagnostics import iter_time_unit_causes
from popsim.analysis.validation.screening import CandidateCause
from popsim.analysis.validation.significance import compute_family_p_value
from popsim.analysis.validation.verdict import (
    Fit,
    Verdict,
    build_partial_statistic,
    compute_verdict,
    extend_verdict,
)
from popsim.engine.descent import Descent
from popsim.io.model_loading import Model, resolve_model
from popsim.utils.arrays import Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, map_batches

# Batches do not depend on the thread count, so neither does the order of any sum.
_MAX_BATCH_SIZE, _MAX_COUNTS_PER_BATCH = 500, 2_000_000
_VARIABLE_ORIGIN_BATCH_SIZE = 200


class _BatchResult(NamedTuple):
    times: Integers  # int64 [locus, replicate]
    conditional_times: list[ConditionalTimes]  # one for each locus
    steps: Floats  # from `sum_step_residuals`
    # Whether every replicate began and ended as the model says.
    has_valid_endpoints: bool


class SelectionVerdict(NamedTuple):
    verdict: Verdict
    # Its distributions are the means of the replicates' conditional distributions.
    chain: SelectedChain
    times: Integers


def _has_valid_endpoints(model: Model, counts: Integers) -> bool:
    """Return whether `counts` [generation, deme, copies] start and end as `model` requires."""
    selection, by_deme, sizes = model.natural_selection, counts @ (0, 1, 2), counts.sum(axis=-1)
    (site,), copies = selection.sites, by_deme.sum(axis=1)
    origin_demes = slice(None) if site.deme is None else site.deme
    allowed = selection.get_allowed_copy_counts(2 * int(sizes[0].sum()))
    age = site.origin if selection.since is None else selection.since
    threshold_generation = np.flatnonzero(copies >= allowed.start).max(initial=-1)
    return (
        copies[-1]
        == by_deme[-1, origin_demes].sum()
        == site.count_origin_copies(2 * int(sizes[-1, origin_demes].sum()))
        and int(copies[0]) in allowed
        and age == (len(counts) - 1 if selection.since is None else threshold_generation)
    )


def _simulate_batch(
    model: Model, replicates: ReplicateTracer, replicate_indices: range
) -> _BatchResult:
    counts: list[Integers] = []
    transitions: list[tuple[Integers, Integers, Integers]] = []

    def record_counts(descent: Descent) -> None:
        assert descent.selected_history
        generations = range(descent.selected_history.origins[0] + 1)
        counts.append(descent.selected_history.count_genotypes(generations)[:, :, 0])
        for (
            child_generations,
            attempt_counts,
        ) in descent.selected_history.iter_attempt_genotype_counts():
            transitions.append(
                (child_generations, attempt_counts[1:, :, 0], attempt_counts[:-1, :, 0])
            )

    times = replicates.trace_on_demand(replicate_indices, record_counts)
    steps = (
        sum_step_residuals(model, *map(np.concatenate, zip(*transitions, strict=True)))
        if transitions
        else np.zeros(1)
    )
    conditional_times = condition_on_counts(
        model, replicates.sample, replicates.loci, counts, times
    )
    return _BatchResult(
        times,
        conditional_times,
        steps,
        all(_has_valid_endpoints(model, trajectory) for trajectory in counts),
    )


def _fit_conditional_times(tail_probabilities: Floats, uniform_draws: Floats) -> Fit:
    """Test the times by their randomized probability integral transform.

    P(T > t), plus a random fraction of P(T = t), is uniform under each replicate's conditional
    distribution. The largest gap is tested by the Dvoretzky–Kiefer–Wolfowitz bound. The sum of the
    logarithms is exactly gamma, and detects times that are slightly too long or too short.
    """
    inclusive_tail, exclusive_tail = tail_probabilities
    uniform, count = (
        np.sort(exclusive_tail + uniform_draws * (inclusive_tail - exclusive_tail)),
        len(uniform_draws),
    )
    distance = float(abs(uniform - (np.arange(count) + 0.5) / count).max() + 0.5 / count)
    if (inclusive_tail <= 0).any():
        return Fit(distance=distance, p_value=0.0)
    lower_tail = special.gammainc(count, total := -np.log(uniform).sum())
    p_values = (
        2 * math.exp(-2 * count * distance**2),
        2 * min(lower_tail, special.gammaincc(count, total)),
    )
    return Fit(distance=distance, p_value=compute_family_p_value(p_values))


def require_testable(replicates: ReplicateTracer) -> None:
    if reason := find_chain_obstacle(replicates.model, replicates.sample):
        raise PopsimError(f"there is nothing to validate against, as {reason}")
    require_coalescence(replicates.model, replicates.sample)


def validate_selected_replicates(
    model: Model,
    replicates: ReplicateTracer,
    count: int,
    false_alarm_rate: float,
    threads: int,
    forward_times: Integers | None = None,
) -> SelectionVerdict:
    """Simulate `count` replicates on demand, and test them against `model`.

    `forward_times`, if given, must equal the times that are computed on demand.
    """
    origin = model.natural_selection.sites[0].origin
    max_size = _MAX_COUNTS_PER_BATCH // (origin * len(model.history.demes)) if origin else 0
    batch_size = min(_MAX_BATCH_SIZE, max(1, max_size)) if origin else _VARIABLE_ORIGIN_BATCH_SIZE
    batches = map_batches(
        lambda replicate_indices: _simulate_batch(model, replicates, replicate_indices),
        iter_batches(count, batch_size),
        threads,
        count,
        "replicates",
    )
    times = np.concatenate([batch.times for batch in batches], axis=1)
    if forward_times is not None and not np.array_equal(times, forward_times):
        raise AssertionError("the times on demand differ from those of populations bred forward")
    fractions = [batch.times.shape[1] / count for batch in batches]
    distributions, fits, rng = [], {}, np.random.default_rng(replicates.seed)
    for locus_index, locus in enumerate("ij"):
        batch_distributions, tail_probabilities = zip(
            *(batch.conditional_times[locus_index] for batch in batches), strict=True
        )
        distributions.append(mix_distributions(list(batch_distributions), fractions))
        fit = _fit_conditional_times(
            np.concatenate(tail_probabilities, axis=1), 1 - rng.random(count)
        )
        fits[f"t_{locus} given counts"] = fit
    steps = build_step_statistics(model, (batch.steps for batch in batches))
    if not all(batch.has_valid_endpoints for batch in batches):
        note = "a replicate's origin or present is not the model's"
        steps["ends"] = build_partial_statistic(p_value=0.0, note=note)
    chain = build_selected_chain(model, replicates.sample, replicates.loci, distributions)
    verdict = compute_verdict(chain, times[0], times[1], false_alarm_rate, threads)
    return SelectionVerdict(extend_verdict(verdict, steps, fits), chain, times)


def _iter_scale_causes(
    model: Model, chain: Chain, loci: tuple[int, int]
) -> Iterator[CandidateCause]:
    yield from iter_time_unit_causes(chain, 1)
    names, (site,) = model.history.names, model.natural_selection.sites
    for factor, adjective in ((2, "doubled"), (1 / 2, "halved")) if any(site.coefficients) else ():
        scaled = {
            name: factor * coefficient
            for name, coefficient in zip(names, site.coefficients, strict=True)
        }
        hint = (
            f"the coefficient {adjective}: the times fit that. Here the fitnesses are 1, 1 + ha "
            "and 1 + a, as in SLiM, and in fwdpy11 at scaling=1."
        )
        with contextlib.suppress(PopsimError):
            yield CandidateCause(
                hint, build_chain(resolve_model(model, {"selection": scaled}), chain.sample, loci)
            )


def diagnose_selected_times(
    model: Model,
    chain: Chain,
    loci: tuple[int, int],
    t_i: Integers,
    t_j: Integers,
    false_alarm_rate: float,
) -> tuple[str, ...]:
    """Return the hint of the first candidate cause under which the times would pass, if any."""
    for hint, candidate_chain, shift, _ in _iter_scale_causes(model, chain, loci):
        if compute_verdict(candidate_chain, t_i + shift, t_j + shift, false_alarm_rate).passed:
            return (hint,)
    return ()
