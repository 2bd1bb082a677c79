"""Whether two lineages must coalesce, and approximately when.

This serves input checks and estimates of cost. No simulated result depends on it.
"""

import functools
from collections.abc import Iterable

import numpy as np

from popsim.model.demography import FOREVER, Demography, Location, Phase
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_GENERATIONS
from popsim.utils.progress import format_duration, log

_GENERATION_GRID = np.geomspace(1, MAX_GENERATIONS, 400).astype(np.int64)
# An event with a lower rate would take longer than any run.
_MIN_EFFECTIVE_RATE = 10 / MAX_GENERATIONS
# With only two lineages left, as while they wait for a rare migration.
_SEARCH_SECONDS_PER_GENERATION = 1e-7
_LONG_SEARCH_SECONDS = 10


def _build_migration_matrix(demography: Demography, phase: Phase) -> Floats:
    """Return float64 [deme, source]: a lineage's transition probabilities for one generation."""
    matrix = np.zeros((len(demography.demes),) * 2)
    for deme, sources in phase.sources.items():
        matrix[deme, list(sources)] = list(sources.values())
    return matrix


def _find_reachable_demes(demography: Demography, location: Location, generation: int) -> Array:
    """Return bool [deme]: where a lineage from `location` can be in `generation`."""
    is_reachable = np.arange(len(demography.demes)) == location.deme
    for phase in demography.phases:
        if (duration := min(phase.stop, generation) - max(phase.start, location.generation)) > 0:
            can_move = _build_migration_matrix(demography, phase) > 0
            is_reachable = is_reachable @ np.linalg.matrix_power(can_move, duration)
    return is_reachable


def _find_reachable_pairs(pairs: Array, can_move: Array) -> Array:
    """Return bool [deme, deme]: where two lineages that start as one of `pairs` can be at once."""
    while ((expanded := pairs | can_move.T @ pairs @ can_move) != pairs).any():
        pairs = expanded
    return pairs


def _find_isolated_demes(
    demography: Demography,
    first_locations: Iterable[Location],
    second_locations: Iterable[Location],
) -> list[str]:
    """Return two demes that a lineage from each set can reach and never coalesce from, or []."""
    oldest_phase = demography.phases[-1]
    location_sets = set(first_locations), set(second_locations)
    generation = max(
        oldest_phase.start, *(location.generation for location in set.union(*location_sets))
    )
    first_demes, second_demes = (
        np.any(
            [_find_reachable_demes(demography, location, generation) for location in locations],
            axis=0,
        )
        for locations in location_sets
    )
    can_move = _build_migration_matrix(demography, oldest_phase) > _MIN_EFFECTIVE_RATE
    can_coalesce = _find_reachable_pairs(np.identity(len(can_move), bool), can_move.T)
    is_reachable = _find_reachable_pairs(np.outer(first_demes, second_demes), can_move)
    isolated_pairs = np.argwhere(is_reachable & ~can_coalesce)
    return [demography.names[deme] for deme in isolated_pairs[:1].flat]


def _has_clonal_trap(model: ParsedModel) -> bool:
    """Return whether lineages can be confined to demes with effectively no sexual reproduction."""
    oldest_phase = model.history.phases[-1]
    living_demes = list(oldest_phase.cloning)
    is_sexual = np.zeros(len(model.history.demes), bool)
    is_sexual[living_demes] = [
        1 - rate > _MIN_EFFECTIVE_RATE for rate in oldest_phase.cloning.values()
    ]
    if is_sexual[living_demes].all():
        return False
    # A haploid chromosome still coalesces, unless both sexes carry it and clone separately.
    if all(
        mode.is_haploid and (mode.is_sex_linked or not model.mating_system.has_sexes)
        for mode in model.genome.inheritance_modes
    ):
        return False
    can_move = _build_migration_matrix(model.history, oldest_phase) > 0
    can_reach = np.linalg.matrix_power(np.identity(len(can_move), bool) | can_move, len(can_move))
    return not (can_reach @ is_sexual)[living_demes].all()


def require_common_ancestor(
    model: ParsedModel,
    first_locations: Iterable[Location],
    second_locations: Iterable[Location],
    hint: str,
) -> None:
    """Raise a `PopsimError` unless any two lineages, one from each set, are certain to coalesce."""
    # A caller that asks about the whole present passes no location if every deme is extinct.
    if not (first_locations := list(first_locations)):
        model.history.require_living(0)
    if _has_clonal_trap(model):
        raise PopsimError(
            "at a cloning rate of 1 in the distant past, the two copies in an individual never "
            f"meet. Give a rate below 1. {hint}"
        )
    if len(model.history.demes) > 1 and (
        names := _find_isolated_demes(model.history, first_locations, second_locations)
    ):
        raise PopsimError(
            f"lineages that reach the demes {' and '.join(names)} can never meet: those have no "
            f"common ancestor, and migration does not bring them together. {hint}"
        )


def _list_present_locations(model: ParsedModel) -> list[Location]:
    return [Location(deme, 0) for deme in model.history.get_living_epochs(0)]


def can_present_coalesce(model: ParsedModel) -> bool:
    """Return whether the whole present population is certain to coalesce."""
    locations = _list_present_locations(model)
    return bool(locations) and not (
        _has_clonal_trap(model) or _find_isolated_demes(model.history, locations, locations)
    )


def require_present_coalescence(model: ParsedModel) -> None:
    hint = "Give --generations to place the founders."
    if not (locations := _list_present_locations(model)):
        raise PopsimError(
            "no deme of the graph lives in generation 0, so there is no present whose common "
            f"ancestors could set the depth. {hint}"
        )
    require_common_ancestor(model, locations, locations, hint)


def _advance_occupancy(
    demography: Demography, phase: Phase, occupancy: Floats, durations: Integers
) -> Floats:
    """Return float64 [duration, lineage, deme]: `occupancy` after each number of generations."""
    occupancies = np.repeat(occupancy[None], len(durations), axis=0)
    if any(list(sources) != [deme] for deme, sources in phase.sources.items()):
        matrix = _build_migration_matrix(demography, phase)
        for bit in range(int(durations.max()).bit_length()):
            rows = np.flatnonzero(durations >> bit & 1)
            occupancies[rows], matrix = np.dot(occupancies[rows], matrix), matrix @ matrix
    return occupancies


def _estimate_coalescence_rates(model: ParsedModel, phase: Phase, generations: Integers) -> Floats:
    """Return float64 [generation, deme]: the rate for two lineages that are both in the deme."""
    sizes = build_size_table(model.history).get_sizes(generations)
    # The effective size relative to an autosome's, for the chromosome where it is largest.
    size_factor = (
        max(len(mode.recombining_sexes) + 2 for mode in model.genome.inheritance_modes) / 4
    )
    rates = np.zeros(sizes.shape)
    for deme, selfing in phase.selfing.items():
        # Two copies in one clone cannot coalesce until its most recent sexual birth.
        cloning = float(phase.cloning[deme]) if size_factor > 0.5 else 0
        clonal_time = min(MAX_GENERATIONS, cloning / max(1 - cloning, 1e-12))
        mean_times = size_factor * (2 - float(selfing)) * sizes[:, deme] + clonal_time
        rates[:, deme] = 1 / np.maximum(1, mean_times) + model.mating_system.family_rate
    return rates


def _estimate_migration_wait(demography: Demography, occupancy: Floats) -> float:
    """Estimate how long migration takes to bring two lineages into one deme, in the oldest phase.

    `occupancy[lineage, deme]` is their distribution at its start. The estimate is half the longest
    mean hitting time of the deme that they reach soonest, or 0 if they reach no common deme.
    """
    oldest_phase = demography.phases[-1]
    living_demes = list(oldest_phase.sources)
    if len(living_demes) == 1:
        return 0
    rates = _build_migration_matrix(demography, oldest_phase)[np.ix_(living_demes, living_demes)]
    np.fill_diagonal(rates, 0)
    # The small absorption rate bounds the hitting time of an unreachable deme.
    laplacian = np.diag(rates.sum(axis=1) + 1 / MAX_GENERATIONS) - rates
    occupancy, waits = occupancy[:, living_demes], []
    for target in range(len(living_demes)):
        others = np.arange(len(living_demes)) != target
        times = np.linalg.solve(laplacian[np.ix_(others, others)], np.ones(others.sum()))
        if (times[occupancy[:, others].any(axis=0)] < MAX_GENERATIONS / 2).all():
            waits.append(float((occupancy[:, others] @ times).max()) / 2)
    return min(waits, default=0)


@functools.lru_cache(maxsize=16)
def _tabulate_waits(model: ParsedModel, locations: frozenset[Location]) -> tuple[Floats, Floats]:
    """Return a grid of generations, and the mean remaining time of an uncoalesced pair at each.

    The two lineages are assumed to migrate independently. That overstates their probability of
    sharing a deme when migration is rare, so in the oldest phase the migration wait bounds the rate
    of coalescence.
    """
    demography, rates_by_phase = model.history, []
    start_demes = list(demography.get_living_epochs(demography.youngest_generation))
    is_sampled = np.isin(start_demes, [location.deme for location in locations])
    if not locations or any(location.deme not in start_demes for location in locations):
        is_sampled[:] = True
    grid = _GENERATION_GRID[: 1 if demography.is_constant else None]
    grid = np.union1d(grid, [FOREVER, *(phase.start for phase in demography.phases)])
    grid = grid[grid >= demography.youngest_generation]
    occupancy = np.identity(len(demography.demes))[start_demes]
    for phase in demography.phases:
        start, stop = grid.searchsorted([phase.start, phase.stop])
        if start < stop:
            durations = np.minimum(grid[start + 1 : stop + 1] - phase.start, MAX_GENERATIONS)
            occupancies = _advance_occupancy(demography, phase, occupancy, durations)
            # Each lineage is paired with lineage 0.
            deme_rates = _estimate_coalescence_rates(model, phase, grid[start:stop])
            rates = (occupancies * (occupancies[:, 0] * deme_rates)[:, None]).sum(axis=2)
            if phase.stop == FOREVER:
                migration_wait = _estimate_migration_wait(demography, occupancy[is_sampled])
                rates = np.minimum(rates, 1 / migration_wait) if migration_wait else rates
            rates_by_phase.append(rates)
            occupancy = occupancies[-1]
    hazards = np.maximum(np.concatenate(rates_by_phase), 1 / MAX_GENERATIONS)
    probabilities = -np.expm1(-hazards * np.diff(grid)[:, None])
    # Each iteration doubles the number of grid intervals that a wait includes.
    waits, survivals, stride = probabilities / hazards, 1 - probabilities, 1
    while stride < len(waits):
        waits[:-stride] += survivals[:-stride] * waits[stride:]
        survivals[:-stride] *= survivals[stride:]
        stride *= 2
    # A permanently isolated deme is excluded.
    can_coalesce = hazards[-1] > 1 / MAX_GENERATIONS
    return grid[:-1].astype(float), np.max(waits, axis=1, where=can_coalesce, initial=1)


def estimate_coalescence_time(
    model: ParsedModel, generation: float = 0, locations: Iterable[Location] = ()
) -> float:
    """Estimate the mean remaining time of two lineages that have not coalesced by `generation`.

    They start from `locations`, or by default from any demes of the present.
    """
    return float(np.interp(generation, *_tabulate_waits(model, frozenset(locations))))


def estimate_depth(model: ParsedModel) -> int:
    """Estimate the depth at which the present coalesces, as twice the mean time of a pair."""
    return min(MAX_GENERATIONS, round(2 * estimate_coalescence_time(model)))


def report_search_time(model: ParsedModel) -> None:
    """Warn before a long search for the depth at which the present coalesces."""
    require_present_coalescence(model)
    depth = estimate_depth(model)
    if (seconds := depth * _SEARCH_SECONDS_PER_GENERATION) > _LONG_SEARCH_SECONDS:
        log.warning(
            "The present coalesces after roughly %s generations, and the search for that depth "
            "will take very roughly %s. --generations avoids it.",
            f"{float(f'{depth:.1g}'):,.0f}",
            format_duration(seconds),
        )
