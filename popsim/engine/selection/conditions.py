"""Rejection sampling of a condition on the final frequencies, with a limit on the attempts."""

import functools
import math

import numpy as np

from popsim.engine.rng import RngKeys, derive_key
from popsim.engine.selection.attempts import Attempt
from popsim.engine.selection.feasibility import require_feasible_condition
from popsim.model.inheritance import AUTOSOME
from popsim.model.model import ParsedModel
from popsim.model.selection import SelectedSite
from popsim.model.size_table import build_size_table
from popsim.utils.errors import PopsimError
from popsim.utils.progress import track_progress

# A condition with a lower probability is refused without an attempt.
_MIN_CONDITION_PROBABILITY = 1e-7
# Sampling stops after this multiple of the expected attempts, or once the budget of births is
# spent, whichever is later.
_ATTEMPT_LIMIT_FACTOR, MIN_BIRTH_BUDGET, _SETUP_COST_IN_BIRTHS = 30, 2e9, 20_000
# Caps that multiple for a model in which the diffusion approximation is unreliable.
_MAX_UNCERTAIN_ATTEMPTS = 100_000
# A condition is refused if all the attempts together would meet it with at most this probability.
_MIN_SUCCESS_PROBABILITY = 0.01


def _estimate_hitting_probability(
    model: ParsedModel, site: SelectedSite, deme: int, target: float
) -> float:
    """Return the probability that the allele ever reaches the frequency `target`.

    This is the diffusion approximation for `deme` alone, with its size and selfing at the origin.
    """
    generation = site.origin or 0
    history = model.history
    size = history.demes[deme].compute_size(generation)
    selfing = history.get_phase(generation).selfing[deme]
    inbreeding = float(selfing / (2 - selfing))
    start = site.count_origin_copies(2 * size) / (2 * size)
    if start >= target:
        return 1.0
    _, log_heterozygote, log_homozygote = (
        math.log(max(fitness, 1e-9)) for fitness in site.compute_fitnesses(deme)
    )
    frequencies = np.r_[0, np.geomspace(1e-3 * start, target, 2000)]
    mean_log_fitness = (1 - inbreeding) * (
        2 * log_heterozygote * frequencies * (1 - frequencies) + log_homozygote * frequencies**2
    ) + inbreeding * log_homozygote * frequencies
    exponent = -2 * size / (1 + inbreeding) * mean_log_fitness
    scale = np.cumsum(np.exp(exponent - exponent.max())[1:] * np.diff(frequencies))
    return float(np.interp(start, frequencies[1:], scale) / scale[-1])


@functools.lru_cache(maxsize=16)
def estimate_attempt_count(model: ParsedModel) -> float:
    """Return a rough, low estimate of the attempts that the condition needs.

    Raise PopsimError if the estimate is reliable and the condition is too improbable.
    """
    selection = model.natural_selection
    probability = 1.0
    assert selection.condition is not None
    for site in selection.sites:
        demes = model.history.get_living_epochs(site.origin or 0)
        target = float(selection.condition[0])
        probability *= max(
            _estimate_hitting_probability(model, site, deme, target) for deme in demes
        )
    is_reliable = (
        model.history.is_constant and selection.start is None and len(selection.sites) == 1
    )
    is_reliable &= selection.inheritance_modes == [AUTOSOME] and not model.history.has_cloning
    if not is_reliable or model.mating_system.family_fraction:
        return min(
            1 / max(probability, _MIN_CONDITION_PROBABILITY),
            _MAX_UNCERTAIN_ATTEMPTS / _ATTEMPT_LIMIT_FACTOR,
        )
    if probability < _MIN_CONDITION_PROBABILITY:
        estimate = f"about {probability:.0e}" if probability > 1e-300 else "below 1e-300"
        raise PopsimError(
            f"the chance that the allele reaches a frequency of {target:g} is {estimate}, by the "
            "diffusion approximation, so trying would not end. Lower --final-frequency, or "
            "start from more copies with --origin-frequency."
        )
    return 1 / probability


def _build_extinction_error(model: ParsedModel, attempt: Attempt) -> PopsimError:
    child, hint = "a child", "Another seed may survive"
    if len(model.history.demes) > 1:
        child += f" of the deme {model.history.names[attempt.extinct_deme]}"
    if model.natural_selection.sites:
        hint += ", and --final-frequency 0 tries until one does"
    return PopsimError(
        f"the population died out: {child} in generation {attempt.generation - 1:,} could have no "
        f"parents, as too few had a fitness above 0. {hint}."
    )


def _build_unmet_condition_error(
    model: ParsedModel, attempt_count: int, max_frequency: float | None
) -> PopsimError:
    outcome, hint = "Every one lost or fixed the allele, or died out.", "Widen --final-frequency"
    if max_frequency is not None:
        outcome = f"The highest frequency that one had in the present was {max_frequency:.3g}."
        if model.natural_selection.since is None:
            hint = "Give an older --origin, or --since in its place, or widen --final-frequency"
    return PopsimError(
        f"none of {attempt_count:,} attempts met the condition, so its chance is below about "
        f"{3 / attempt_count:.0e}. {outcome} {hint}."
    )


def run_until_success(model: ParsedModel, keys: RngKeys, attempt: Attempt) -> None:
    """Run `attempt` until it meets the condition, or raise PopsimError.

    Without a condition there is one attempt, with the keys of the neutral model. With a condition,
    each attempt has a new pedigree key, because the draws of a failure are biased by having failed.
    """
    selection = model.natural_selection
    if selection.condition is None:
        with track_progress(
            max([selection.mutation_start, *(site.origin or 0 for site in selection.sites)]),
            "selected generations",
            qualifier="about" if selection.dfe else "at most",
        ) as advance_progress:
            if not attempt.run(keys.pedigree, advance_progress):
                raise _build_extinction_error(model, attempt)
        return
    size = build_size_table(model.history).get_total_size(0)
    min_attempts = _ATTEMPT_LIMIT_FACTOR * estimate_attempt_count(model)
    min_births = _SETUP_COST_IN_BIRTHS + build_size_table(model.history).count_births(
        selection.mutation_start
    )
    max_attempts = max(min_attempts, MIN_BIRTH_BUDGET / min_births)
    require_feasible_condition(
        model, max(_MIN_CONDITION_PROBABILITY, _MIN_SUCCESS_PROBABILITY / max_attempts)
    )
    births, max_frequency = 0.0, None
    with track_progress(None, "generations of attempts at the condition") as advance_progress:
        while attempt.count < min_attempts or births < MIN_BIRTH_BUDGET:
            if attempt.run(derive_key(keys.selection, attempt.count), advance_progress):
                return
            bred_generations = sum(
                len(chunk.generations)
                for chunk in attempt.chunks
                if chunk.genotype_counts is not None
            )
            births += _SETUP_COST_IN_BIRTHS + size * bred_generations
            if 0 < (min_frequency := min(attempt.frequencies)) < 1 and attempt.extinct_deme < 0:
                max_frequency = max(max_frequency or 0, min_frequency)
    raise _build_unmet_condition_error(model, attempt.count, max_frequency)
