"""Small genealogies of 10 individuals against msprime's Hudson model, in CPU time on one thread."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import demes
import msprime
import numpy as np

import popsim
from benchmarks.timing import (
    FEW_ROUNDS,
    Comparison,
    Trial,
    build_trial,
    run_interleaved,
    scale_size,
)

SAMPLES, RATE, LARGE_SIZE = 10, 1e-8, scale_size(50_000, 50)
# More than popsim's caches hold, so that every round misses them.
_MODEL_COUNT = scale_size(100, 5)
# Bases, the replicates in a trial, and the target.
_SMALL_SAMPLE_JOBS = ((10**4, 20, 1 / 3), (10**5, 10, 1 / 3), (10**6, 3, 1))


def _draw_two_epoch_graph(rng: np.random.Generator) -> demes.Graph:
    (old_size, new_size), change_time = (
        rng.integers(500, 5001, 2).tolist(),
        int(rng.integers(100, 2001)),
    )
    builder = demes.Builder()
    builder.add_deme(
        "A", epochs=[{"start_size": old_size, "end_time": change_time}, {"start_size": new_size}]
    )
    return builder.resolve()


def _compare_new_models() -> Comparison:
    rng = np.random.default_rng(1)
    graphs = list(enumerate((_draw_two_epoch_graph(rng) for _ in range(_MODEL_COUNT)), 1))
    genome: dict[str, Any] = {"sequence_length": 10**5, "recombination_rate": RATE}

    def run_popsim() -> None:
        for seed, graph in graphs:
            popsim.genealogy(demography=graph, samples=SAMPLES, **genome, seed=seed, threads=1)

    def run_hudson() -> None:
        for seed, graph in graphs:
            history = msprime.Demography.from_demes(graph)
            msprime.sim_ancestry({"A": SAMPLES}, demography=history, **genome, random_seed=seed)

    runs = {"popsim": run_popsim, "hudson": run_hudson}
    costs = run_interleaved(
        {name: build_trial(run, _MODEL_COUNT, time.process_time) for name, run in runs.items()}
    )
    label = "100 kb, a new two-epoch graph each time, N up to 5,000: msprime Hudson / popsim"
    return Comparison(label, costs["hudson"], costs["popsim"], min_ratio=1, peer="msprime")


def _compare_replicates(bases: int, count: int, min_ratio: float) -> Comparison:
    model: dict[str, Any] = {"population_size": LARGE_SIZE, "sequence_length": bases}
    model |= {"recombination_rate": RATE, "samples": SAMPLES}
    runs = {
        "popsim": lambda: list(popsim.genealogy(**model, replicates=count, seed=1, threads=1)),
        "hudson": lambda: list(msprime.sim_ancestry(**model, num_replicates=count, random_seed=1)),
    }
    trials = {name: build_trial(run, count, time.process_time) for name, run in runs.items()}
    costs = run_interleaved(trials, FEW_ROUNDS)
    label = f"Replicates of {bases / 1000:,g} kb at N = {LARGE_SIZE:,}: msprime Hudson / popsim"
    return Comparison(label, costs["hudson"], costs["popsim"], min_ratio=min_ratio, peer="msprime")


def _compare_thread_counts() -> Comparison:
    model = popsim.Model(
        population_size=LARGE_SIZE // 5, sequence_length=10**6, recombination_rate=RATE
    )

    def build_thread_trial(threads: int) -> Trial:
        options: dict[str, Any] = {
            "samples": SAMPLES,
            "replicates": 20,
            "seed": 1,
            "threads": threads,
        }
        return build_trial(lambda: list(popsim.genealogy(model, **options)), 20)

    costs = run_interleaved(
        {"one": build_thread_trial(1), "two": build_thread_trial(2)}, FEW_ROUNDS
    )
    label = f"Replicates of 1,000 kb at N = {LARGE_SIZE // 5:,}, by the clock: one thread / two"
    return Comparison(label, costs["one"], costs["two"], min_ratio=1.5)


def benchmark_small_genealogies(directory: Path) -> Iterator[Comparison]:
    # Once a large block has been freed, glibc reuses memory, which makes msprime twice as fast.
    np.ones(30_000_000, np.uint8)
    yield _compare_new_models()
    for job in _SMALL_SAMPLE_JOBS:
        yield _compare_replicates(*job)
    yield _compare_thread_counts()
