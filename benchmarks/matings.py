"""The cost of a birth under each mating system, against that in the paper's model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import popsim
from benchmarks.timing import (
    RECOMBINATION,
    SELFING,
    Comparison,
    Trial,
    build_trial,
    run_interleaved,
    scale_size,
)
from popsim.analysis.states import parse_sample
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.simulated_times import TimesSimulator
from popsim.model.coalescence import estimate_coalescence_time

BIRTHS = scale_size(50_000_000)
_FAMILIES = {"selfing": SELFING, "family_share": 0.5}
MATINGS: dict[str, dict[str, Any]] = {
    "the paper's model": {"selfing": SELFING},
    "two sexes": {"mating": "two-sexes"},
    "monogamy": {"mating": "monogamy"},
    "ψ = 0.5 with chance 1/N": _FAMILIES | {"family_chance": "1/N"},
    "ψ = 0.5 with chance 0.1": _FAMILIES | {"family_chance": 0.1},
}


def _build_forward_trial(model: popsim.Model, births: int) -> Trial:
    assert model.population_size
    depth = births // model.population_size
    return build_trial(
        lambda: popsim.simulate(model, generations=depth, seed=1, threads=1),
        depth * model.population_size,
    )


def _build_on_demand_trial(model: popsim.Model, births: int) -> Trial:
    """A replicate visits two births a generation at each locus."""
    simulator = TimesSimulator(
        "on-demand", ReplicateTracer(model, parse_sample(model, "q11", None), 1)
    )
    count = max(1, int(births / (4 * estimate_coalescence_time(model))))
    return build_trial(
        lambda: simulator.simulate_times(count, 1),
        2 * int(simulator.simulate_times(count, 1).sum()),
    )


def benchmark_mating(
    directory: Path, size: int = 10_000, births: int = BIRTHS
) -> Iterator[Comparison]:
    """Each forward run has about `births` births, and each on-demand run three times as many."""
    models = {
        name: popsim.Model(population_size=size, recombination=RECOMBINATION, **options)
        for name, options in MATINGS.items()
    }
    for mode, build_mode_trial, birth_count in (
        ("forward", _build_forward_trial, births),
        ("on demand", _build_on_demand_trial, 3 * births),
    ):
        costs = run_interleaved(
            {name: build_mode_trial(model, birth_count) for name, model in models.items()}
        )
        baseline_name, *other_names = costs
        for name in other_names:
            label = f"A birth, {mode}, one thread, N = {size:,}: {name} / {baseline_name}"
            yield Comparison(label, costs[name], costs[baseline_name], max_ratio=1.5)
