"""The cost of a birth."""

import functools
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fwdpy11

import popsim
from benchmarks import peers
from benchmarks.first_runs import build_plain_write_trial, delete_before_trial
from benchmarks.slim import SIMPLIFICATION_INTERVALS, build_slim_trial
from benchmarks.timing import (
    FEW_ROUNDS,
    RECOMBINATION,
    SELFING,
    Comparison,
    Trial,
    build_trial,
    run_interleaved,
    scale_size,
    select_fastest,
)
from popsim.model.size_table import build_size_table
from popsim.sources.population import breed_in_memory

BIRTHS, PEER_BIRTHS = scale_size(100_000_000), scale_size(2_000_000)


def _build_forward_trial(size: int, births: int = BIRTHS, **options: Any) -> Trial:
    model: dict[str, Any] = {
        "selfing": SELFING,
        "recombination": RECOMBINATION,
        "threads": 1,
    } | options
    return build_trial(
        lambda: popsim.simulate(population_size=size, generations=births // size, seed=1, **model),
        births,
    )


def build_unrecorded_trial(model: popsim.Model, generations: int) -> Trial:
    """Time the run that computes an on-demand population's heterozygosity, on one thread."""

    def breed_population() -> None:
        population = popsim.on_demand(model, generations=generations, seed=1)
        breed_in_memory(population, threads=1, with_births=False)

    return build_trial(breed_population, build_size_table(model.history).count_births(generations))


def _build_fwdpy11_trial(size: int, simplify_every: int) -> Trial:
    parameters = peers.build_fwdpy11_parameters(size, SELFING, RECOMBINATION, PEER_BIRTHS // size)
    return build_trial(
        functools.partial(peers.run_fwdpy11, size, parameters, fwdpy11.GSLrng(1), simplify_every),
        PEER_BIRTHS,
    )


def benchmark_against_peers(directory: Path) -> Iterator[Comparison]:
    for size in (1000, 10_000):
        path = directory / "population.h5"
        file_trial = delete_before_trial(path, _build_forward_trial(size, output=path, threads=2))
        file_trial()
        trials = {
            "memory": _build_forward_trial(size),
            "bare": build_unrecorded_trial(
                popsim.Model(population_size=size, selfing=SELFING, recombination=RECOMBINATION),
                BIRTHS // size,
            ),
            "file": file_trial,
            "plain": delete_before_trial(
                path, build_plain_write_trial(path, path.stat().st_size, BIRTHS)
            ),
            "fwdpy11": select_fastest(
                [_build_fwdpy11_trial(size, interval) for interval in SIMPLIFICATION_INTERVALS]
            ),
        }
        if shutil.which("slim"):
            trials["bare SLiM"] = build_slim_trial(directory, size, 3 * PEER_BIRTHS // size, None)
            trials["SLiM"] = select_fastest(
                [
                    build_slim_trial(directory, size, PEER_BIRTHS // size, interval)
                    for interval in SIMPLIFICATION_INTERVALS
                ]
            )
        costs, prefix = run_interleaved(trials), f"A birth, N = {size:,}:"
        if "SLiM" in costs:
            yield Comparison(
                f"{prefix} SLiM / popsim, both recording nothing, one thread",
                costs["bare SLiM"],
                costs["bare"],
                peer="SLiM",
            )
            yield Comparison(
                f"{prefix} SLiM recording nothing / in memory, one thread",
                costs["bare SLiM"],
                costs["memory"],
                min_ratio=25,
                peer="SLiM",
            )
            yield Comparison(
                f"{prefix} SLiM with tree sequences / to a file",
                costs["SLiM"],
                costs["file"],
                min_ratio=100,
                peer="SLiM",
            )
        yield Comparison(
            f"{prefix} fwdpy11 / in memory, one thread",
            costs["fwdpy11"],
            costs["memory"],
            min_ratio=100,
            peer="fwdpy11",
        )
        yield Comparison(
            f"{prefix} fwdpy11 / to a file",
            costs["fwdpy11"],
            costs["file"],
            min_ratio=100,
            peer="fwdpy11",
        )
        yield Comparison(
            f"{prefix} to a file / the best plain write and sync",
            costs["file"],
            costs["plain"],
            max_ratio=2,
        )


def benchmark_scaling(directory: Path) -> Iterator[Comparison]:
    costs = run_interleaved(
        {
            "small": _build_forward_trial(10_000),
            "large": _build_forward_trial(1_000_000),
            "deeper": _build_forward_trial(1_000_000, 4 * BIRTHS),
            "two": _build_forward_trial(1000),
            "linked": _build_forward_trial(1000, BIRTHS // 50, loci=1000),
            "unlinked": _build_forward_trial(1000, BIRTHS // 50, loci=1000, recombination=0.5),
        },
        FEW_ROUNDS,
    )
    for name, generations in (("large", 100), ("deeper", 400)):
        yield Comparison(
            f"A birth: N = 1,000,000 over {generations} generations / N = 10,000",
            costs[name],
            costs["small"],
            max_ratio=3,
        )
    for linkage in ("linked", "unlinked"):
        yield Comparison(
            f"A birth, N = 1,000: 1,000 {linkage} loci / 2 loci",
            costs[linkage],
            costs["two"],
            max_ratio=500,
        )
