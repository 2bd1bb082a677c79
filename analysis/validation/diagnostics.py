"""Finds the common mistakes and conventions that explain why another simulator's times fail."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from popsim.analysis.states import STATES, build_sample, count_individuals
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation import history_variants as variants
from popsim.analysis.validation.inheritance_diagnostics import iter_inheritance_causes
from popsim.analysis.validation.screening import CandidateCause, ChainScreen
from popsim.analysis.validation.verdict import compute_verdict
from popsim.io.model_loading import Model
from popsim.model.demography import Demography, Location
from popsim.model.mating import MATING_SYSTEMS, Mating
from popsim.utils.arrays import Integers
from popsim.utils.errors import PopsimError

_MAX_ALTERNATIVE_SAMPLES = 12
# Among independent pairs, the longest time is almost never tied more often than this.
_MAX_RANDOM_TIES = 5
NOT_INDEPENDENT = (
    "the rows of trace or condition are not independent. One pedigree is one replicate, however "
    "many rows it gives, so there is no verdict. Leave out --times to test independent "
    "populations. If each row does come from its own population, give only t_i and t_j."
)
_SHARED_ROOT = (
    "many rows have the very same longest time. Either they are samples from one population, as "
    "trace gives, and so not independent, or the simulation was cut off at that time."
)


def has_shared_root(t_i: Integers, t_j: Integers) -> bool:
    """Return whether the longest time is tied, as it is for pairs that span one tree's root."""
    return any((times == times.max()).sum() > _MAX_RANDOM_TIES for times in (t_i, t_j))


def iter_time_unit_causes(chain: Chain, unit: float) -> Iterator[CandidateCause]:
    """Yield the causes that shift the times by one generation, or scale them by `unit`."""
    convention = "Two copies from the same parental haplotype have T = 1."
    yield CandidateCause(f"times off by one: they fit with 1 added. {convention}", chain, 1)
    yield CandidateCause(f"times off by one: they fit with 1 taken away. {convention}", chain, -1)
    if unit != 1:
        hint = f"years for generations: the times fit when divided by {unit:g}. Give generations."
        yield CandidateCause(hint, chain, unit=unit)


def _iter_selfing_variants(chain: Chain) -> Iterator[tuple[str, Demography]]:
    history = chain.history
    incidental = variants.apply_selfing_rule(history, variants.compute_incidental_selfing)
    rate = f" = {float(incidental.phases[0].selfing[0]):.6g}" if history.is_constant else ""
    explanation = (
        "Here an outcrossed child has two distinct parents. In SLiM set "
        "preventIncidentalSelfing=T, and in fwdpy11 allow_residual_selfing=False."
    )
    yield f"incidental selfing: the times fit s + (1 − s)/N{rate}. {explanation}", incidental
    if history.pulses:
        yield (
            "fwdpy11's defaults: the times fit incidental selfing together with each pulse one "
            f"generation further back. {explanation}",
            variants.shift_pulses_back(incidental),
        )
    if any(any(phase.selfing.values()) for phase in history.phases):
        yield (
            "selfing left out: the times fit s = 1/N, which msprime's discrete-time model always "
            "has.",
            variants.apply_selfing_rule(
                variants.remove_selfing(history), variants.compute_incidental_selfing
            ),
        )
    yield (
        "the source deme's selfing: the times fit migrants that are selfed at the rate of their "
        "parents' deme, as in SLiM. Here a child has the rate of its own deme.",
        variants.apply_selfing_rule(history, variants.compute_source_selfing),
    )


def _iter_size_variants(history: Demography) -> Iterator[tuple[str, Demography]]:
    for factor, adjective in ((Fraction(1, 2), "halved"), (Fraction(2), "doubled")):
        scaled = variants.scale_sizes(history, float(factor))
        fit = (
            f"N = {scaled.demes[0].compute_size(0):,}"
            if history.is_constant
            else f"every size {adjective}"
        )
        hint = (
            f"N against 2N: the times fit {fit}. Here N counts diploid individuals, and times are "
            "in generations."
        )
        yield hint, scaled
        if history.is_constant:
            # A selfing rate that was given as 1/N changes with N.
            ratio = Fraction(history.demes[0].compute_size(0), scaled.demes[0].compute_size(0))
            yield hint, variants.map_selfing(scaled, ratio.__mul__)


def _iter_event_variants(
    history: Demography, generation_time: float
) -> Iterator[tuple[str, Demography]]:
    yield (
        "pulses one generation back: the times fit each pulse at t + 1, where fwdpy11 puts it. "
        "Here a pulse at time t gives the children of generation t − 1 parents of generation t.",
        variants.shift_pulses_back(history),
    )
    if len({pulse.time for pulse in history.pulses}) < len(history.pulses):
        yield (
            "the order of pulses: the times fit those of one time in reverse. Here they happen "
            "in the file's order, forward in time.",
            variants.reverse_pulses(history),
        )
    if any(
        first.time == second.time and first.dest in second.sources
        for first, second in itertools.combinations(history.pulses, 2)
    ):
        yield (
            "pulses as in fwdpy11: the times fit them one generation further back, with none "
            "passing on what another of its time has brought. Here they act one after another.",
            variants.unchain_pulses(variants.shift_pulses_back(history)),
        )
    if history.is_constant:
        return
    for shift, direction in ((1, "further back"), (-1, "later")):
        if -shift not in history.event_times:
            yield (
                f"events off by one: the times fit every event one generation {direction}. Here "
                "the present is generation 0, and an epoch covers g when start > g ≥ end.",
                variants.map_event_times(history, shift.__add__),
            )
    yield (
        "migration reversed: the times fit source and dest exchanged. In Demes, migrants go from "
        "source to dest forward in time, and in msprime's own calls lineages do so backwards.",
        variants.reverse_migrations(history),
    )
    if generation_time > 1:
        yield (
            "years for generations: the times fit events whose years were not divided by the "
            f"generation time of {generation_time:g}.",
            variants.map_event_times(history, lambda time: round(time * generation_time)),
        )


def _iter_recombination_causes(chain: Chain) -> Iterator[CandidateCause]:
    for formula, crossovers in (("1 − e^(−d)", 1), ("(1 − e^(−2d))/2", 2)):
        lengths = chain.sex_specific_rates or (chain.recombination,)
        rates = tuple(
            Fraction(-math.expm1(-crossovers * length) / crossovers) for length in lengths
        )
        rates_text = " and ".join(f"{float(rate):.6g}" for rate in rates)
        mean = sum(rates, Fraction(0)) / len(rates)
        yield CandidateCause(
            f"a map length d taken for a probability: the times fit r = {formula} = {rates_text}. "
            "Here r is the probability that the two loci come from different homologues.",
            replace(
                chain, recombination=mean, sex_specific_rates=chain.sex_specific_rates and rates
            ),
        )


def _iter_sampling_causes(
    model: Model, chain: Chain, loci: tuple[int, int]
) -> Iterator[CandidateCause]:
    state, locations = chain.sample[:2]
    for name in {"q11", "q12"} - {state} if state in STATES[-2:] else ():
        with contextlib.suppress(PopsimError):
            sample = build_sample(model, name, locations[:1] * count_individuals(name), loci)
            hint = f"another sample: the times fit state {name}."
            yield CandidateCause(hint, replace(chain, sample=sample))
    # Try the reversed order, all individuals from one location, and two demes exchanged.
    candidates = [locations[::-1], *((location,) * len(locations) for location in locations)]
    for (sampled_deme, sample_generation), other_deme in itertools.product(
        locations, range(len(chain.history.demes))
    ):
        if other_deme in chain.history.get_living_epochs(sample_generation):
            candidates.append(
                tuple(
                    Location(
                        {sampled_deme: other_deme, other_deme: sampled_deme}.get(deme, deme),
                        generation,
                    )
                    for deme, generation in locations
                )
            )
    alternatives = [candidate for candidate in dict.fromkeys(candidates) if candidate != locations]
    for candidate in alternatives[:_MAX_ALTERNATIVE_SAMPLES]:
        with contextlib.suppress(PopsimError):
            sample = build_sample(model, state, candidate, loci)
            yield CandidateCause(
                f"the sample's demes: the times fit --demes {sample.format_demes(model)}. Other "
                "programs may number the demes in another order.",
                replace(chain, sample=sample),
            )


def _iter_mating_causes(chain: Chain) -> Iterator[CandidateCause]:
    mating, history = chain.mating, variants.remove_selfing(chain.history)
    for system in MATING_SYSTEMS:
        variant = mating._replace(system=system, male_fraction=Mating().male_fraction)
        if variant != mating and (variant.has_sexes or not chain.sample.sexes):
            detail = "and equal numbers of the sexes" if variant.has_sexes else "at a rate of 0"
            yield CandidateCause(
                f"another mating system: the times fit --mating {system} {detail}.",
                replace(chain, history=history, mating=variant),
            )
    if mating.has_sexes and not chain.sample.sexes:
        yield CandidateCause(
            "another mating system: the times fit hermaphrodites with s = 1/N, as in msprime's "
            "discrete-time model, and by default in SLiM and fwdpy11.",
            replace(
                chain,
                history=variants.apply_selfing_rule(history, variants.compute_incidental_selfing),
                mating=mating._replace(
                    system=Mating().system, male_fraction=Mating().male_fraction
                ),
            ),
        )
    yield CandidateCause(
        "no big families: the times fit the model without them.",
        replace(chain, mating=Mating(mating.system, mating.male_fraction)),
    )


def _iter_causes(
    model: Model, chain: Chain, loci: tuple[int, int], common_factor: int
) -> Iterator[CandidateCause]:
    generation_time = getattr(model.demography, "generation_time", None) or 1
    yield from iter_time_unit_causes(chain, common_factor if common_factor > 1 else generation_time)
    for hint, history in itertools.chain(
        () if chain.mating.has_sexes else _iter_selfing_variants(chain),
        _iter_size_variants(chain.history),
        _iter_event_variants(chain.history, generation_time),
    ):
        yield CandidateCause(hint, replace(chain, history=history))
    yield from _iter_recombination_causes(chain)
    yield from iter_inheritance_causes(model, chain, loci)
    yield from _iter_sampling_causes(model, chain, loci)
    yield from _iter_mating_causes(chain)


def diagnose_times(
    model: Model,
    chain: Chain,
    loci: tuple[int, int],
    t_i: Integers,
    t_j: Integers,
    false_alarm_rate: float,
) -> tuple[str, ...]:
    """Return a hint for each cause under which the rejected times would pass, best fit first.

    If there is none, a tie for the longest time gives a hint of its own.
    """
    p_values: dict[str, float] = {}
    observed = np.array([t_i, t_j])
    screen = ChainScreen(observed, false_alarm_rate)
    common_factor = int(np.gcd.reduce(observed, axis=None))
    for hint, candidate_chain, shift, unit in _iter_causes(model, chain, loci, common_factor):
        if (shift, unit) == (0, 1):
            times, is_plausible = observed, screen.is_better_fit(candidate_chain, chain)
        else:
            times = np.rint(observed / unit).astype(np.int64) + shift
            is_plausible = int(times.min()) > 0 and ChainScreen(
                times, false_alarm_rate
            ).is_compatible(candidate_chain)
        if is_plausible:
            verdict = compute_verdict(candidate_chain, times[0], times[1], false_alarm_rate)
            if verdict.passed is not False:
                p_values[hint] = verdict.p_value
    if not p_values and has_shared_root(t_i, t_j):
        return (_SHARED_ROOT,)
    return tuple(sorted(p_values, key=p_values.__getitem__, reverse=True))
