"""The default burn-in of a DFE, from the coalescence times before the model's oldest event.

The times are those of the structured coalescent, in which two lineages migrate independently.
They are found from E[exp(−T/horizon)], which is 1/(1 + mean/horizon) for an exponential T. That
takes one linear equation for each deme, where the means take one for each pair of demes.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from popsim.model.demography import Demography
from popsim.model.mating import Mating
from popsim.model.selection import SelectedSite
from popsim.utils.arrays import Floats
from popsim.utils.parsing import MAX_GENERATIONS

# In units of the ancestral population's size.
_MIN_BURN_IN_FACTOR = 10
# Burn-ins in units of the longest mean coalescence time. Of 5, under 1% of an exponential time lies
# above the burn-in. A minimum burn-in that spans 4 leaves under 2%, and is kept.
_BURN_IN_FACTOR, _SUFFICIENT_FACTOR = 5, 4
_INFINITE_HORIZON = 100.0 * MAX_GENERATIONS
_POINTS_PER_DOUBLING = 8


def _compute_matrix_powers(migration: Floats) -> tuple[Floats, Floats]:
    """Return a geometric grid of generations t, and `migration` to each power t."""
    times, powers, step_matrix = [1.0], [migration], migration
    for exponent in range(int(math.log2(_INFINITE_HORIZON))):
        for _ in range(_POINTS_PER_DOUBLING):
            times.append(times[-1] + 2**exponent)
            powers.append(powers[-1] @ step_matrix)
        step_matrix = step_matrix @ step_matrix
        step_matrix /= step_matrix.sum(axis=1, keepdims=True)
    return np.array(times), np.array(powers)


def _compute_laplace_transform(
    times: Floats, powers: Floats, coalescence_rates: Floats, horizon: float
) -> Floats:
    """Return E[exp(−T/horizon)] as [deme, deme], for one lineage in each of two demes.

    It is the discounted number of coalescences of two lineages that ignore them, less those
    that follow a first one. The sum over generations is a midpoint rule on `times`.
    """
    bounds = np.r_[0.5, (times[1:] + times[:-1]) / 2, np.inf] / horizon
    weights = horizon * np.exp(-bounds[:-1]) * -np.expm1(-np.diff(bounds))
    recurrences = np.tensordot(weights, powers**2, 1) * coalescence_rates
    deme_count = len(coalescence_rates)
    # [deme]: 1 − the transform for two lineages in that deme.
    complements = np.linalg.solve(np.identity(deme_count) + recurrences, np.ones(deme_count))
    weighted_powers = powers * np.outer(weights, coalescence_rates * complements)[:, None]
    return np.tensordot(weighted_powers, powers, ((0, 2), (0, 2)))


def _estimate_max_mean_time(migration: Floats, coalescence_rates: Floats) -> float:
    """Return the longest mean coalescence time among the pairs of demes that do coalesce."""
    compute_transform = functools.partial(
        _compute_laplace_transform, *_compute_matrix_powers(migration), coalescence_rates
    )
    does_coalesce = compute_transform(_INFINITE_HORIZON) > 0.9
    horizon = 64 / coalescence_rates.min()
    # Far above the mean, the shape of the distribution no longer matters.
    while (transform := compute_transform(horizon)[does_coalesce].min()) < 0.98:
        if horizon > _INFINITE_HORIZON:
            break
        horizon *= 16
    return horizon * (1 / transform - 1)


def _estimate_max_clonal_time(migration: Floats, cloning_rates: Floats) -> float:
    """Return the longest mean time back to a sexual birth, among the lineages that have one."""
    clonal_steps = cloning_rates[:, None] * migration * (1 - 1 / _INFINITE_HORIZON)
    mean_times = np.linalg.solve(np.identity(len(migration)) - clonal_steps, cloning_rates)
    return float(mean_times[mean_times < MAX_GENERATIONS].max(initial=0))


@functools.lru_cache(maxsize=16)
def estimate_ancestral_coalescence_time(history: Demography, mating: Mating) -> float:
    """Return the longest mean coalescence time of a neutral pair before the oldest event.

    The effective size of a deme is taken as that of hermaphrodites, which no sex ratio exceeds.
    """
    phase = history.phases[-1]
    demes = list(phase.sources)
    migration = np.array([[phase.sources[d].get(source, 0) for source in demes] for d in demes])
    mean_times = [
        (2 - float(phase.selfing[d])) * history.demes[d].compute_size(phase.start) for d in demes
    ]
    coalescence_rates = 1 / np.array(mean_times) + mating.family_rate
    cloning_rates = np.array([float(phase.cloning[deme]) for deme in demes])
    # The two copies of one individual pass through two clonal lines on average.
    clonal_time = 2 * _estimate_max_clonal_time(migration, cloning_rates)
    return _estimate_max_mean_time(migration, coalescence_rates) + clonal_time


def find_oldest_event(history: Demography, mating: Mating, sites: Sequence[SelectedSite]) -> int:
    """Return the generation in which the burn-in ends."""
    origins = [site.origin or 0 for site in sites]
    return max([0, *origins, *history.event_times, *mating.family_generations])


def count_ancestral_individuals(history: Demography) -> int:
    """Return N, the size of all demes before the oldest event."""
    return sum(deme.compute_size(history.phases[-1].start) for deme in history.demes)


def get_min_burn_in(history: Demography) -> int:
    return _MIN_BURN_IN_FACTOR * count_ancestral_individuals(history)


def derive_burn_in(history: Demography, mating: Mating) -> int:
    """Return the minimum burn-in if it is sufficient, and otherwise a longer one."""
    min_burn_in = get_min_burn_in(history)
    # Rounded, so that the last digits of the linear algebra do not affect the result.
    mean_time = float(f"{estimate_ancestral_coalescence_time(history, mating):.4g}")
    if _SUFFICIENT_FACTOR * mean_time <= min_burn_in:
        return min_burn_in
    return round(float(f"{_BURN_IN_FACTOR * mean_time:.2g}"))
