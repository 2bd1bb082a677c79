"""Rejection of a condition on an allele's frequency that no attempt could plausibly meet.

Both checks use upper bounds, so a condition that passes them may still be too improbable.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from popsim.model.copies import count_real_copies, split_sizes_by_sex
from popsim.model.demography import Phase
from popsim.model.inheritance import AUTOSOME
from popsim.model.mating import MONOGAMY
from popsim.model.model import ParsedModel
from popsim.model.selection import SelectedSite
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError

# The bound on the rate of change takes about 30 µs a generation, and is skipped for older alleles.
_MAX_BOUNDED_GENERATIONS = 50_000
_REFINEMENT_COUNT = 3


class _DominatingProcess(NamedTuple):
    """A haploid Wright–Fisher process whose moment generating function bounds an allele's.

    Its frequency is the mean over the demes, each weighted by its contribution to the present.
    """

    initial_frequency: float
    # [generation of children], from the present back: the number of independent draws, and the
    # factor by which selection multiplies the allele's odds at most.
    draw_counts: list[float]
    odds_factors: list[float]


def _describe_allele(site: SelectedSite) -> str:
    return f"the allele at {site.display_name}"


def _build_source_matrix(model: ParsedModel, phase: Phase) -> Floats:
    """Return float64 [child's deme, parents' deme], the probability of each source."""
    matrix = np.zeros((len(model.history.demes),) * 2)
    for deme, sources in phase.sources.items():
        matrix[deme, list(sources)] = list(sources.values())
    return matrix


def _count_copies(model: ParsedModel, site: SelectedSite, generation: int) -> Integers:
    """Return int64 [deme], the number of copies of `site` with either allele."""
    return count_real_copies(
        model, [site.inheritance_mode], build_size_table(model.history).get_sizes(generation)
    )[:, 0]


def _list_origin_demes(model: ParsedModel, site: SelectedSite) -> list[list[int]]:
    """Return each set of demes in which the allele may start."""
    if site.deme is not None:
        return [[site.deme]]
    sizes = build_size_table(model.history).get_sizes(site.origin or 0)
    if site.carriers:
        carrier_indices = np.flatnonzero(np.array(list(site.carriers)) == "1") // 2
        return [np.unique(sizes.cumsum().searchsorted(carrier_indices, "right")).tolist()]
    living_demes = np.flatnonzero(sizes).tolist()
    return [[deme] for deme in living_demes] if site.origin_frequency is None else [living_demes]


def _find_descent_matrix(model: ParsedModel, site: SelectedSite) -> Array:
    """Return bool [present deme, deme at the origin], whether one can descend from the other."""
    descent = np.identity(len(model.history.demes), bool)
    if site.origin is None:
        # Under --since the present's rules hold for any number of generations.
        step = descent | (_build_source_matrix(model, model.history.phases[0]) > 0)
        return np.linalg.matrix_power(step, len(step))
    for phase in model.history.phases:
        if (length := min(phase.stop, site.origin) - phase.start) > 0:
            step = _build_source_matrix(model, phase) > 0
            descent = descent @ np.linalg.matrix_power(step, length)
    return descent


def _require_reachable_demes(model: ParsedModel, site: SelectedSite) -> None:
    """Refuse if the demes that the allele can enter are too small a part of the present."""
    copy_counts = _count_copies(model, site, 0)
    descent = _find_descent_matrix(model, site)
    is_reachable = max(
        (descent[:, demes].any(axis=1) for demes in _list_origin_demes(model, site)),
        key=lambda mask: copy_counts[mask].sum(),
    )
    max_copies = int(copy_counts[is_reachable].sum())
    total_copies = int(copy_counts.sum())
    if max_copies >= model.natural_selection.get_allowed_copy_counts(total_copies).start:
        return
    if not max_copies:
        raise PopsimError(
            f"{_describe_allele(site)} cannot reach the present: no deme of the present descends "
            "from the deme of its origin. Change --origin, or add migration to the graph."
        )
    names = [model.history.names[deme] for deme in np.flatnonzero(is_reachable & (copy_counts > 0))]
    raise PopsimError(
        f"{_describe_allele(site)} cannot leave {', '.join(names)}, as no migration or split "
        "carries it to another deme. --final-frequency is over all demes, so its maximum is "
        f"{_round_down(max_copies / total_copies)}. Lower it, or change --origin."
    )


def _round_down(frequency: float) -> str:
    """Round down to three significant digits, so that the value shown is itself allowed."""
    scale = 10 ** (2 - math.floor(math.log10(frequency)))
    return f"{math.floor(round(frequency * scale, 9)) / scale:g}"


def _has_independent_gametes(model: ParsedModel) -> bool:
    """Return whether a child's two gametes are independent, so that Hardy–Weinberg holds."""
    return not (model.mating_system.has_sexes or model.history.has_cloning) and all(
        len(phase.selfing) == 1 and not any(phase.selfing.values())
        for phase in model.history.phases
    )


def _tabulate_fitnesses(model: ParsedModel, site: SelectedSite) -> Floats:
    """Return float64 [deme, copies], with a floor that keeps ratios finite."""
    return np.maximum(
        [site.compute_fitnesses(deme) for deme in range(len(model.history.demes))], 1e-30
    )


def _bound_odds_factor(fitnesses: Floats, is_hardy_weinberg: bool) -> float:
    """Bound the ratio of the alleles' marginal fitnesses. `fitnesses` is [deme, copies]."""
    without, heterozygous, homozygous = fitnesses.T
    if is_hardy_weinberg:
        ratios = np.maximum(heterozygous / without, homozygous / heterozygous)
    else:
        ratios = np.maximum(heterozygous, homozygous) / np.minimum(without, heterozygous)
    return max(1.0, float(ratios.max()))


def _bound_background_factor(
    model: ParsedModel, site: SelectedSite, is_hardy_weinberg: bool
) -> float:
    """Bound what an allele gains in a generation from the other selected sites of its carriers."""
    selection = model.natural_selection
    factor = 1.0
    for other_site in (other for other in selection.sites if other != site):
        fitnesses = _tabulate_fitnesses(model, other_site)
        factor *= float((fitnesses.max(axis=1) / fitnesses.min(axis=1)).max())
    # Under a deleterious DFE, a haploid genome's mean fitness is at least e^−U of the best one's.
    mutation_count = selection.dfe.mutations_per_gamete if selection.dfe else 0
    return factor * math.exp(mutation_count if is_hardy_weinberg else 2 * mutation_count)


def _build_dominating_process(
    model: ParsedModel, site: SelectedSite, is_derived: bool
) -> _DominatingProcess:
    """Return the process for the selected allele if `is_derived`, or else for the ancestral one."""
    history = model.history
    selection = model.natural_selection
    origin = site.origin or 0
    is_hardy_weinberg = site.inheritance_mode == AUTOSOME and _has_independent_gametes(model)
    fitnesses = _tabulate_fitnesses(model, site)
    odds_factor = _bound_odds_factor(
        fitnesses if is_derived else fitnesses[:, ::-1], is_hardy_weinberg
    )
    odds_factor *= _bound_background_factor(model, site, is_hardy_weinberg)
    # A couple is chosen by the fitnesses of both mates.
    if model.mating_system.system == MONOGAMY:
        odds_factor *= odds_factor
    sizes = build_size_table(model.history).get_sizes(np.arange(origin + 1))
    if model.mating_system.has_sexes:
        sizes = split_sizes_by_sex(model, sizes).min(axis=-1)
    # [generation, deme]: its contribution to the present.
    weights = np.empty(sizes.shape)
    weights[0] = _count_copies(model, site, 0) / _count_copies(model, site, 0).sum()
    for phase in history.phases:
        source_matrix = _build_source_matrix(model, phase)
        for generation in range(phase.start, min(phase.stop, origin)):
            weights[generation + 1] = weights[generation] @ source_matrix
    individual_weights = weights / np.maximum(sizes, 1)
    origin_copies = _count_copies(model, site, origin)
    pool_copies = origin_copies.sum() if site.deme is None else origin_copies[site.deme]
    copy_count = site.count_origin_copies(int(pool_copies))
    copy_weights = individual_weights[origin] / (2 if site.inheritance_mode == AUTOSOME else 1)
    if not is_derived:
        copy_count = int(origin_copies.sum()) - copy_count
    elif site.deme is not None:
        copy_weights = copy_weights[site.deme]
    onset = origin if selection.start is None else min(origin, selection.start)
    return _DominatingProcess(
        min(1.0, float(copy_count * copy_weights.max())),
        ((2 if is_hardy_weinberg else 1) / individual_weights[:origin].max(axis=1)).tolist(),
        [odds_factor] * onset + [1.0] * (origin - onset),
    )


def _bound_frequency(process: _DominatingProcess, target: float, probability: float) -> float:
    """Return a frequency above which the process ends with at most this `probability`.

    This is Chernoff's bound, for a grid of exponents θ. One generation's cumulant generating
    function is concave in the parents' frequency, so any tangent to it bounds it by a linear
    function, whose slope is the θ of the generation before. The tangents are taken along the
    most probable path to `target`, which affects only how tight the bound is.
    """
    final_thetas = thetas = np.geomspace(1, 30 * process.draw_counts[0], 400)
    odds = np.full_like(thetas, target / max(1 - target, 1 / process.draw_counts[0]))
    intercepts = np.zeros_like(thetas)
    with np.errstate(all="ignore"):
        for draw_count, factor in zip(process.draw_counts, process.odds_factors, strict=True):
            tilted_factor = factor * np.exp(thetas / draw_count)
            odds = odds / tilted_factor
            frequency = odds / (1 + odds)
            ratio = (tilted_factor - factor) / (1 + (factor - 1) * frequency)
            thetas = draw_count * ratio / (1 + (tilted_factor - 1) * frequency)
            intercepts += draw_count * np.log1p(ratio * frequency) - thetas * frequency
        log_moments = intercepts + thetas * process.initial_frequency
        bounds = (log_moments - math.log(probability)) / final_thetas
    return float(bounds[np.isfinite(bounds)].min(initial=1))


def _find_max_frequency(process: _DominatingProcess, target: float, probability: float) -> float:
    """Return a bound as `_bound_frequency` does, and refine it if it is below `target`."""
    growth = math.exp(min(700, math.fsum(map(math.log, process.odds_factors))))
    start = process.initial_frequency
    if start * growth >= target * (start * growth + 1 - start):
        return 1.0
    bound = _bound_frequency(process, target, probability)
    for _ in range(_REFINEMENT_COUNT if bound < target else 0):
        bound = min(bound, _bound_frequency(process, bound, probability))
    return bound


def _require_enough_time(model: ParsedModel, site: SelectedSite, min_probability: float) -> None:
    """Refuse if selection and drift are too slow to bring the allele to its final frequency."""
    selection = model.natural_selection
    assert selection.condition
    min_frequency, max_frequency = map(float, selection.condition)
    if site.origin_frequency == 1 and site.deme is None and max_frequency < 1:
        raise PopsimError(
            f"{_describe_allele(site)} is fixed at its origin, so it cannot fall to "
            f"{max_frequency:g}. Lower --origin-frequency, or widen --final-frequency."
        )
    # A big family, or a beneficial mutation of the DFE, can raise a frequency at any speed.
    has_jumps = model.mating_system.family_fraction or (
        selection.dfe and selection.dfe.has_beneficial_mutations
    )
    if has_jumps or site.origin is None or site.origin > _MAX_BOUNDED_GENERATIONS:
        return
    for is_derived, target in ((True, min_frequency), (False, 1 - max_frequency)):
        process = _build_dominating_process(model, site, is_derived)
        bound = _find_max_frequency(process, target, min_probability)
        if bound >= target:
            continue
        change, limit = (
            (f"rise to {min_frequency:g}", f"below {bound:.3g}")
            if is_derived
            else (f"fall to {max_frequency:g}", f"above {1 - bound:.3g}")
        )
        raise PopsimError(
            f"{_describe_allele(site)} has too little time to {change} from its --origin in "
            f"generation {site.origin:,}: it stays {limit}, except with a probability under "
            f"{min_probability:.0e}. Give an older --origin, or --since in its place, or widen "
            "--final-frequency."
        )


@functools.lru_cache(maxsize=16)
def require_feasible_condition(model: ParsedModel, min_probability: float) -> None:
    """Refuse a condition whose probability is provably below `min_probability`."""
    for site in model.natural_selection.sites:
        _require_reachable_demes(model, site)
        _require_enough_time(model, site, min_probability)
