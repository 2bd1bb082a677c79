"""The genealogy of 500 individuals along a chromosome, in CPU time on one thread.

Peers that take more than a few seconds run once. SLiM is the slowest, and runs in a process of its
own while msprime does 100 Mb.
"""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msprime

import popsim
from benchmarks.processes import CAN_MEASURE_MEMORY
from benchmarks.timing import FEW_ROUNDS, Comparison, run_interleaved, scale_size

POPULATION_SIZE, SAMPLES, RATE = scale_size(10_000, 50), scale_size(500, 50), 1e-8
SELFER_SIZE, SELFER_RATE, SELFER_BASES = scale_size(5000, 50), 0.95, 10**7
# Bases, the seeds in a trial, and the targets against the discrete-time model and against Hudson's.
_SHORT_JOBS = ((10**6, 10, 400, 1), (10**7, 1, 100, 2))
_LONG_BASES = 10**8
_SIMPLIFICATION_INTERVALS, _PROBED_GENERATIONS = (100, 500, 2000), 2001

SeededRun = Callable[[int], object]

_SLIM_SCRIPT = """
initialize() {{
    initializeSLiMOptions(preventIncidentalSelfing=T, randomizeCallbacks=F);
    initializeTreeSeq(recordMutations=F, simplificationInterval={interval}, checkCoalescence=T);
    initializeMutationRate(0);
    initializeMutationType("m1", 0.5, "f", 0.0);
    initializeGenomicElementType("g1", m1, 1.0);
    initializeGenomicElement(g1, 0, {bases} - 1);
    initializeRecombinationRate({rate});
}}
1 early() {{
    sim.addSubpop("p1", {size});
    p1.setSelfingRate({selfing});
    defineConstant("START", clock("cpu"));
}}
1:{last_generation} late() {{
    if (sim.treeSeqCoalesced() | community.tick == {last_generation}) {{
        catn(clock("cpu") - START);
        sim.simulationFinished();
    }}
}}
"""
# Each program loads only its own libraries. A short first run loads popsim's kernels.
_SUBPROCESS_SCRIPT = """
import time
import {library}

def time_call(bases):
    start = time.process_time()
    {call}
    return time.process_time() - start

def get_peak_mb():
    line = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e6

time_call({warm_up_bases})
loaded = get_peak_mb()
print(time_call({bases}), get_peak_mb(), get_peak_mb() - loaded)
"""
_SHARED_ARGUMENTS = f"sequence_length=bases, recombination_rate={RATE}, samples={SAMPLES}"
_CALLS = {
    "popsim": f"popsim.genealogy(population_size={POPULATION_SIZE}, selfing='1/N', "
    f"{_SHARED_ARGUMENTS}, seed=1, threads=1)",
    "msprime": f"bases and msprime.sim_ancestry(population_size={POPULATION_SIZE}, "
    f"{_SHARED_ARGUMENTS}, model='dtwf', random_seed=1)",
}


def _build_popsim_run(
    bases: int, size: int = POPULATION_SIZE, selfing: float = 1 / POPULATION_SIZE
) -> SeededRun:
    model = popsim.Model(
        population_size=size, selfing=selfing, sequence_length=bases, recombination_rate=RATE
    )
    return lambda seed: popsim.genealogy(model, samples=SAMPLES, seed=seed, threads=1)


def _build_msprime_run(bases: int, model: str) -> SeededRun:
    return lambda seed: msprime.sim_ancestry(
        SAMPLES,
        population_size=POPULATION_SIZE,
        sequence_length=bases,
        recombination_rate=RATE,
        model=model,
        random_seed=seed,
    )


def measure_cpu_seconds(run: SeededRun, seed_count: int = 1) -> float:
    start = time.process_time()
    for seed in range(1, seed_count + 1):
        run(seed)
    return (time.process_time() - start) / seed_count


def _measure_in_subprocess(library: str, bases: int) -> list[float]:
    """Return the seconds, the subprocess's peak memory in MB, and the MB that the run added."""
    warm_up_bases = 1000 if library == "popsim" else 0
    program = _SUBPROCESS_SCRIPT.format(
        library=library, call=_CALLS[library], warm_up_bases=warm_up_bases, bases=bases
    )
    return list(map(float, subprocess.check_output([sys.executable, "-c", program]).split()))


def _measure_slim(directory: Path, interval: int, last_generation: int) -> float:
    """Return SLiM's CPU time until the population has coalesced, excluding any sampling."""
    script = directory / "genome.slim"
    model = {"size": SELFER_SIZE, "selfing": SELFER_RATE, "bases": SELFER_BASES, "rate": RATE}
    script.write_text(
        _SLIM_SCRIPT.format(**model, interval=interval, last_generation=last_generation)
    )
    return float(subprocess.check_output(["slim", "-s", "1", script]).split()[-1])


def _format_label(bases: int, peer: str) -> str:
    return f"Genealogy of {bases / 1e6:g} Mb: msprime {peer} / popsim"


def _compare_short_genome(
    bases: int, seed_count: int, min_dtwf_ratio: int, min_hudson_ratio: int
) -> Iterator[Comparison]:
    popsim_run, hudson = _build_popsim_run(bases), _build_msprime_run(bases, "hudson")
    costs = run_interleaved(
        {
            "popsim": lambda: measure_cpu_seconds(popsim_run, seed_count),
            "hudson": lambda: measure_cpu_seconds(hudson, seed_count),
        }
    )
    dtwf = measure_cpu_seconds(_build_msprime_run(bases, "dtwf"))
    yield Comparison(
        _format_label(bases, "DTWF"),
        [dtwf],
        costs["popsim"],
        min_ratio=min_dtwf_ratio,
        peer="msprime",
    )
    yield Comparison(
        _format_label(bases, "Hudson"),
        costs["hudson"],
        costs["popsim"],
        min_ratio=min_hudson_ratio,
        peer="msprime",
    )


def _compare_long_genome(popsim_measurements: list[list[float]]) -> Iterator[Comparison]:
    dtwf = _measure_in_subprocess("msprime", _LONG_BASES)
    (seconds, peak_mb, added_mb), label = (
        map(list, zip(*popsim_measurements, strict=True)),
        _format_label(_LONG_BASES, "DTWF"),
    )
    yield Comparison(label, dtwf[:1], seconds, min_ratio=40, peer="msprime")
    yield Comparison(f"{label}, memory of the process", dtwf[1:2], peak_mb, min_ratio=1, unit="MB")
    yield Comparison(
        f"{label}, memory without the libraries", dtwf[2:], added_mb, min_ratio=1, unit="MB"
    )
    hudson = measure_cpu_seconds(_build_msprime_run(_LONG_BASES, "hudson"))
    yield Comparison(
        _format_label(_LONG_BASES, "Hudson"), [hudson], seconds, min_ratio=10, peer="msprime"
    )


def _compare_with_slim(directory: Path, popsim_costs: list[float]) -> Comparison:
    best_interval = min(
        _SIMPLIFICATION_INTERVALS,
        key=lambda interval: _measure_slim(directory, interval, _PROBED_GENERATIONS),
    )
    label = (
        f"Genealogy at s = {SELFER_RATE}: SLiM until coalesced, simplifying every {best_interval}"
    )
    return Comparison(
        f"{label} / popsim",
        [_measure_slim(directory, best_interval, 10**8)],
        popsim_costs,
        min_ratio=5000,
        peer="SLiM",
    )


def benchmark_genealogies(directory: Path) -> Iterator[Comparison]:
    for job in _SHORT_JOBS:
        yield from _compare_short_genome(*job)
    selfer = _build_popsim_run(SELFER_BASES, SELFER_SIZE, SELFER_RATE)
    costs = run_interleaved({"selfer": lambda: measure_cpu_seconds(selfer, 10)})
    long_measurements = [
        _measure_in_subprocess("popsim", _LONG_BASES)
        for _ in range(FEW_ROUNDS if CAN_MEASURE_MEMORY else 0)
    ]
    with ThreadPoolExecutor(1) as executor:
        slim = shutil.which("slim") and executor.submit(
            _compare_with_slim, directory, costs["selfer"]
        )
        if long_measurements:
            yield from _compare_long_genome(long_measurements)
        if slim:
            yield slim.result()
