"""The cost of a genealogy under each rule of inheritance, against that of a plain autosome."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import popsim
from benchmarks.genomes import RATE, measure_cpu_seconds
from benchmarks.timing import FEW_ROUNDS, Comparison, run_interleaved, scale_size

SAMPLES = scale_size(100, 10)
# Bases, N, and the seeds in a trial.
_JOBS = ((10**6, scale_size(10_000), 10), (10**8, scale_size(2000), 1))
# Extra options, and the maximum ratio. The two maps have the plain one as their mean.
_RULES: dict[str, tuple[dict[str, Any], float]] = {
    "plain": ({}, 1),
    "X": ({"inheritance": "X"}, 1.3),
    "two maps": ({"recombination_rate": {"female": 1.25 * RATE, "male": 0.75 * RATE}}, 1.3),
    "cloning at 0.1": ({"cloning": 0.1}, 1.3),
    "interference at ν = 7 and p = 0.07": ({"interference": (7, 0.07)}, 3),
}


def _measure_genealogy(model: popsim.Model, seed_count: int) -> float:
    return measure_cpu_seconds(
        lambda seed: popsim.genealogy(model, samples=SAMPLES, seed=seed, threads=1), seed_count
    )


def benchmark_inheritance(directory: Path) -> Iterator[Comparison]:
    for bases, size, seed_count in _JOBS:
        base_options: dict[str, Any] = {
            "population_size": size,
            "sequence_length": bases,
            "recombination_rate": RATE,
        }
        models = {
            name: popsim.Model(**base_options | extra_options, mating="two-sexes")
            for name, (extra_options, _) in _RULES.items()
        }
        trials: Any = {
            name: functools.partial(_measure_genealogy, model, seed_count)
            for name, model in models.items()
        }
        costs = run_interleaved(trials, FEW_ROUNDS)
        for name, (_, max_ratio) in list(_RULES.items())[1:]:
            label = f"Genealogy of {bases / 1e6:g} Mb, N = {size:,}: {name} / plain"
            yield Comparison(label, costs[name], costs["plain"], max_ratio=max_ratio)
