"""A selective sweep through to a sample's complete genealogy, in CPU time on one thread."""

import functools
import shutil
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msprime
import tskit

import popsim
from benchmarks.genomes import measure_cpu_seconds
from benchmarks.processes import CAN_MEASURE_MEMORY, measure_job
from benchmarks.timing import (
    FEW_ROUNDS,
    IS_SMALL,
    Comparison,
    Trial,
    build_trial,
    get_child_cpu_seconds,
    run_interleaved,
    scale_size,
)

POPULATION_SIZE, BASES, RATE, COEFFICIENT, SAMPLES = scale_size(10_000, 50), 10**6, 1e-8, 0.05, 50
_SEEDS, _SLIM_SEEDS, _SIMPLIFICATION_INTERVALS = scale_size(20, 10), scale_size(4), (20, 100, 500)
_SWEEP: dict[str, Any] = {"selection": COEFFICIENT, "selected_site": BASES // 2, "since": 0}
_GENOME: dict[str, Any] = {"sequence_length": BASES, "recombination_rate": RATE}

# A lost allele is reintroduced, which avoids reloading. The last generation is the sample.
_SLIM_SCRIPT = """
initialize() {{
    initializeSLiMOptions(preventIncidentalSelfing=T, randomizeCallbacks=F);
    initializeTreeSeq(recordMutations=F, simplificationInterval={interval}, timeUnit="generations");
    initializeMutationRate(0);
    initializeMutationType("m1", 0.5, "f", {coefficient});
    initializeGenomicElementType("g1", m1, 1.0);
    initializeGenomicElement(g1, 0, {bases} - 1);
    initializeRecombinationRate({rate});
}}
1 early() {{
    sim.addSubpop("p0", {size});
    p0.setSelfingRate({selfing});
}}
1:10000000 late() {{
    if (p0.individualCount == {samples}) {{
        sim.treeSeqOutput("{output}");
        sim.simulationFinished();
    }} else if (sim.substitutions.size())
        p0.setSubpopulationSize({samples});
    else if (!sim.mutations.size())
        sample(p0.haplosomes, 1).addNewDrawnMutation(m1, integerDiv({bases}, 2));
}}
"""


def measure_slim_cpu_seconds(script: Path, seed: int) -> float:
    start = get_child_cpu_seconds()
    subprocess.run(["slim", "-s", str(seed), script], check=True, capture_output=True)
    return get_child_cpu_seconds() - start


def _measure_slim(directory: Path, selfing: float, interval: int, seed: int) -> float:
    """Return SLiM's CPU time plus msprime's recapitation, which models selfing by rescaling."""
    script, output = directory / "sweep.slim", directory / "sweep.trees"
    inbreeding = selfing / (2 - selfing)
    model = {
        "size": POPULATION_SIZE,
        "selfing": selfing,
        "coefficient": COEFFICIENT,
        "bases": BASES,
        "rate": RATE,
    }
    script.write_text(
        _SLIM_SCRIPT.format(**model, samples=SAMPLES, interval=interval, output=output)
    )
    seconds, start = measure_slim_cpu_seconds(script, seed), time.process_time()
    trees = tskit.load(output)
    msprime.sim_ancestry(
        initial_state=trees,
        demography=msprime.Demography.from_tree_sequence(
            trees, initial_size=POPULATION_SIZE / (1 + inbreeding)
        ),
        recombination_rate=RATE * (1 - inbreeding),
        random_seed=seed,
    )
    return seconds + time.process_time() - start


def _run_msprime(seed: int) -> Any:
    """Its fitnesses are 1, 1 + s/2 and 1 + s."""
    sweep = msprime.SweepGenicSelection(
        position=BASES / 2,
        start_frequency=1 / (2 * POPULATION_SIZE),
        end_frequency=1 - 1 / (2 * POPULATION_SIZE),
        s=COEFFICIENT,
        dt=1 / (40 * POPULATION_SIZE),
    )
    return msprime.sim_ancestry(
        SAMPLES,
        population_size=POPULATION_SIZE,
        model=[sweep, "hudson"],
        random_seed=seed,
        **_GENOME,
    )


def _compare_genealogies(directory: Path, selfing: float) -> Iterator[Comparison]:
    model = popsim.Model(population_size=POPULATION_SIZE, selfing=selfing, **_GENOME, **_SWEEP)
    trials = {
        "popsim": lambda: measure_cpu_seconds(
            lambda seed: popsim.genealogy(model, samples=SAMPLES, seed=seed, threads=1), _SEEDS
        )
    }
    if not selfing:
        trials["msprime"] = lambda: measure_cpu_seconds(_run_msprime, _SEEDS)
    costs, label = run_interleaved(trials, FEW_ROUNDS), f"A sweep at s = {selfing:g}"
    if shutil.which("slim"):
        best_interval = min(
            _SIMPLIFICATION_INTERVALS,
            key=lambda interval: _measure_slim(directory, selfing, interval, 1),
        )
        slim_seconds = statistics.mean(
            _measure_slim(directory, selfing, best_interval, seed)
            for seed in range(2, 2 + _SLIM_SEEDS)
        )
        yield Comparison(
            f"{label}: SLiM and recapitation / popsim",
            [slim_seconds],
            costs["popsim"],
            min_ratio=60,
            peer="SLiM",
        )
    if not selfing:
        yield Comparison(
            f"{label}: msprime's approximate sweep / popsim",
            costs["msprime"],
            costs["popsim"],
            peer="msprime",
        )


def _compare_birth_costs() -> Comparison:
    """Time the generations of one sweep, from 100 copies to about fixation."""
    generations = scale_size(400, 10)

    def build_memory_trial(**selection: Any) -> Trial:
        model = popsim.Model(population_size=POPULATION_SIZE, recombination=0.002, **selection)
        run = functools.partial(popsim.simulate, model, generations=generations, seed=1, threads=1)
        return build_trial(run, POPULATION_SIZE * generations, time.process_time)

    sweep = build_memory_trial(selection=COEFFICIENT, origin_frequency=0.005, origin=generations)
    costs = run_interleaved({"selected": sweep, "neutral": build_memory_trial()})
    label = "A birth in memory: with one selected site / neutral"
    return Comparison(label, costs["selected"], costs["neutral"], max_ratio=3)


def _measure_large_sweep(directory: Path) -> Iterator[Comparison]:
    size = 10**3 if IS_SMALL else 10**6
    options = f"population_size=n, seed=1, threads=1, **{_GENOME | _SWEEP}"
    (breeding_seconds, _), (total_seconds, peak_mb) = (
        measure_job(
            f"popsim.genealogy({options}, {sample_arguments})", min(size, 70_000), size, directory
        )
        for sample_arguments in ("individuals=[0], generations=1", f"samples={SAMPLES}")
    )
    yield Comparison("A sweep at N = 10⁶: bred / a minute", [breeding_seconds], [60], max_ratio=1)
    yield Comparison(
        "A sweep at N = 10⁶: bred and traced / bred", [total_seconds], [breeding_seconds]
    )
    yield Comparison(
        "A sweep at N = 10⁶: peak memory / 2 GB", [peak_mb], [2000], max_ratio=1, unit="MB"
    )


def benchmark_sweeps(directory: Path) -> Iterator[Comparison]:
    for selfing in (0, 0.95):
        yield from _compare_genealogies(directory, selfing)
    yield _compare_birth_costs()
    if CAN_MEASURE_MEMORY:
        yield from _measure_large_sweep(directory)
