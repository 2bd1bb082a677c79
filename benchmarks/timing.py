"""Timing of competing programs, and the ratio of two timings."""

import os
import resource
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

SELFING, RECOMBINATION = 0.3, 0.002
# Selects tiny sizes, only to check that every benchmark runs. The figures are then meaningless.
IS_SMALL = bool(os.environ.get("POPSIM_BENCH_SMALL"))
ROUNDS, FEW_ROUNDS = (1, 1) if IS_SMALL else (5, 3)

# Runs a program once, and returns its cost for one unit of work.
Trial = Callable[[], float]


def scale_size(size: int, divisor: int = 100) -> int:
    """Return `size`, divided by `divisor` if `IS_SMALL`."""
    return max(1, size // divisor) if IS_SMALL else size


def get_child_cpu_seconds() -> float:
    """Return the CPU time of all child processes that have exited."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def build_trial(
    function: Callable[[], object],
    unit_count: float = 1,
    clock: Callable[[], float] = time.perf_counter,
) -> Trial:
    """Return a trial that times `function`, which does `unit_count` units of work."""

    def run_trial() -> float:
        start = clock()
        # The result is held, so that freeing it is not timed.
        result = function()
        seconds = clock() - start
        del result
        return seconds / unit_count

    return run_trial


def run_interleaved(
    trials: dict[str, Trial], rounds: int = ROUNDS, warm_up: bool = True
) -> dict[str, list[float]]:
    """Return each trial's costs. Trials alternate, so a change in machine speed affects all alike.

    No trial runs twice in a row, since the second run would reuse the first one's memory. With
    `warm_up`, an additional first round loads libraries and kernels, and is discarded.
    """

    def run_round() -> dict[str, float]:
        return {name: trial() for name, trial in trials.items()}

    if warm_up:
        run_round()
    results = [run_round() for _ in range(rounds)]
    return {name: [result[name] for result in results] for name in trials}


def select_fastest(trials: list[Trial]) -> Trial:
    """Return the trial with the lowest cost in two runs, such as a peer's best setting."""
    return min(trials, key=lambda trial: min(trial(), trial()))


def format_figure(value: float) -> str:
    """Return `value` with at least three significant digits."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


@dataclass(frozen=True)
class Comparison:
    """The ratio of the medians of two lists of costs, with an optional target."""

    label: str
    numerators: list[float]
    denominators: list[float]
    min_ratio: float | None = None
    max_ratio: float | None = None
    unit: str = "s"
    # The program that `numerators` measures, if it is not popsim.
    peer: str = ""

    @property
    def ratio(self) -> float:
        return statistics.median(self.numerators) / statistics.median(self.denominators)

    def format_row(self) -> str:
        """Return a row of a Markdown table."""
        costs = map(self._format_costs, (self.numerators, self.denominators))
        return f"| {' | '.join([self.label, *costs, format_figure(self.ratio)])} |"

    def format_target(self) -> str:
        if self.min_ratio is not None:
            target, is_reached = f"target ≥ {self.min_ratio:,g}", self.ratio >= self.min_ratio
        elif self.max_ratio is not None:
            target, is_reached = f"target ≤ {self.max_ratio:,g}", self.ratio <= self.max_ratio
        else:
            return ""
        return target if is_reached else f"{target}, MISSED"

    def _format_costs(self, costs: list[float]) -> str:
        median, unit, scale = statistics.median(costs), self.unit, 1.0
        for prefix in ("m", "µ", "n") if self.unit == "s" else ():
            if median * scale < 1:
                unit, scale = f"{prefix}s", scale * 1000
        middle, low, high = (format_figure(x * scale) for x in (median, min(costs), max(costs)))
        return f"{middle} {unit} ({'one run' if len(costs) == 1 else f'{low}–{high}'})"
