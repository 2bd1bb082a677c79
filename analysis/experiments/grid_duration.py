"""The duration of a grid experiment, extrapolated from short timings on this machine."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from popsim.analysis.experiments.grid_point import GridPoint
from popsim.analysis.experiments.grid_setting import try_build_chain
from popsim.analysis.states import parse_sample
from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.selection.marginal import find_exact_obstacle
from popsim.io.model_loading import Model
from popsim.utils.parallel import run_interruptibly

# The cost of testing a point and writing its file.
_SECONDS_PER_POINT, _SECONDS_PER_REPLICATE = 0.06, 4e-7
# Outside the paper's model, a verdict costs about this many times the chain's moments.
_SOLUTIONS_PER_VERDICT = 8
_PROBE_NANOSECONDS = 5e7


def estimate_duration(points: Sequence[GridPoint], threads: int) -> float:
    """Return the seconds that simulating and testing `points` would take on `threads`."""
    simulation_seconds = _estimate_simulation_seconds(points)
    verdict_seconds = sum(
        _SECONDS_PER_POINT + _SECONDS_PER_REPLICATE * point.replicate_count for point in points
    )
    verdict_seconds += _estimate_neutral_chain_seconds(points)
    verdict_seconds += _estimate_selected_chain_seconds(points)
    return max(verdict_seconds, (simulation_seconds + verdict_seconds) / threads)


def _measure_seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    run_interruptibly(function)
    return time.perf_counter() - start


def _estimate_simulation_seconds(points: Sequence[GridPoint]) -> float:
    """Calibrate `replicate_cost` on a small population, with the first point's engine and state."""
    model = Model(population_size=100)
    probe = replace(
        points[0],
        model=model,
        sample=parse_sample(model, points[0].sample.state),
        generations=None if points[0].generations is None else 1000,
    )
    # Replicate 0 is skipped, because its batch includes the check against the forward engine.
    indices = range(1, 2 + int(_PROBE_NANOSECONDS / probe.replicate_cost))
    run_interruptibly(lambda: probe.compute_batch(indices[:1]))
    seconds = _measure_seconds(lambda: probe.compute_batch(indices))
    total_cost = sum(point.replicate_cost * point.replicate_count for point in points)
    return seconds * total_cost / (len(indices) * probe.replicate_cost)


def _estimate_neutral_chain_seconds(points: Sequence[GridPoint]) -> float:
    """Extrapolate from the middle one of the neutral chains other than the paper's."""
    chains = [point.simulator.chain for point in points if not point.model.natural_selection]
    if not (chains := [chain for chain in chains if not chain.parameters]):
        return 0
    chain = chains[len(chains) // 2]
    # The states are enumerated once for many points, so that step is not timed.
    run_interruptibly(lambda: chain.eras)
    return _measure_seconds(lambda: compute_moments(chain)) * _SOLUTIONS_PER_VERDICT * len(chains)


def _estimate_selected_chain_seconds(points: Sequence[GridPoint]) -> float:
    """Extrapolate from the middle one of the points with selection that have exact values."""
    points = [
        point
        for point in points
        if point.model.natural_selection and not find_exact_obstacle(point.model, point.sample)
    ]
    if not points:
        return 0
    point = points[len(points) // 2]
    return _measure_seconds(lambda: try_build_chain(point.model, point.sample)) * len(points)
