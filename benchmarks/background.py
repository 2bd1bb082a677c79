"""Background selection at N = 5,000, through to the genealogy of 100 individuals.

A peer would take up to an hour for all 10N generations, and every program's cost grows as mutations
accumulate. So popsim and the peers breed the same first generations, starting without mutations.
"""

import functools
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import demes
import fwdpy11

import popsim
from benchmarks.histories import build_out_of_africa
from benchmarks.processes import CAN_MEASURE_MEMORY, measure_job
from benchmarks.sweeps import measure_slim_cpu_seconds
from benchmarks.timing import FEW_ROUNDS, IS_SMALL, Comparison, build_trial, scale_size

POPULATION_SIZE, SAMPLES, RECOMBINATION_RATE, DFE_MEAN, DFE_SHAPE = (
    scale_size(5000, 25),
    100,
    1e-8,
    -0.013,
    0.186,
)
_PROBE_GENERATIONS, _SCALING_GENERATIONS = scale_size(300, 10), scale_size(3000)
_SIMPLIFICATION_INTERVALS = (50, 300)


class Workload(NamedTuple):
    name: str
    selfing: float
    chromosome_count: int
    chromosome_length: int
    # Per haploid genome and generation.
    genome_mutation_rate: float
    dominance: float
    min_ratio: float
    # The generations that are compared, which take a peer one or two minutes.
    generations: int

    @property
    def mutation_rate(self) -> float:
        return self.genome_mutation_rate / (self.chromosome_count * self.chromosome_length)

    def build_options(self, **overrides: Any) -> dict[str, Any]:
        genome = {
            "sequence_length": [self.chromosome_length] * self.chromosome_count,
            "recombination_rate": RECOMBINATION_RATE,
        }
        dfe = {
            "dfe": f"gamma:{DFE_MEAN},{DFE_SHAPE}",
            "dfe_rate": self.mutation_rate,
            "dominance": self.dominance,
        }
        return (
            {
                "population_size": POPULATION_SIZE,
                "selfing": self.selfing,
                "samples": SAMPLES,
                "seed": 1,
            }
            | genome
            | dfe
            | overrides
        )


_, _, OUTCROSSER = WORKLOADS = (
    Workload("region", 0, 1, 10**7, 0.0035, 0.5, 30, scale_size(15_000)),
    Workload("selfer", 0.97, 5, 10**8, 0.1, 0.25, 25, scale_size(3000)),
    Workload("outcrosser", 0, 1, 10**8, 0.02, 0.25, 15, scale_size(5000)),
)

# The chromosomes are concatenated, with free recombination at each boundary.
_SLIM_SCRIPT = """
initialize() {{
    initializeSLiMOptions(preventIncidentalSelfing=T, randomizeCallbacks=F);
    initializeTreeSeq(simplificationInterval={interval});
    initializeMutationRate({workload.mutation_rate});
    initializeMutationType("m1", {workload.dominance}, "g", {mean}, {shape});
    initializeGenomicElementType("g1", m1, 1.0);
    initializeGenomicElement(g1, 0, {last});
    initializeRecombinationRate(c{rates}, c{ends});
}}
1 early() {{
    sim.addSubpop("p0", {size});
    p0.setSelfingRate({workload.selfing});
}}
{generations} late() {{ sim.simulationFinished(); }}
"""


def _measure_slim(directory: Path, workload: Workload, interval: int, generations: int) -> float:
    ends = [
        workload.chromosome_length * n + offset
        for n in range(1, workload.chromosome_count + 1)
        for offset in (-1, 0)
    ][:-1]
    rates = ([RECOMBINATION_RATE, 0.5] * workload.chromosome_count)[:-1]
    vectors = {
        name: f"({', '.join(map(str, values))})"
        for name, values in (("ends", ends), ("rates", rates))
    }
    script, model = (
        directory / "background.slim",
        {"size": POPULATION_SIZE, "mean": DFE_MEAN, "shape": DFE_SHAPE, "last": ends[-1]},
    )
    script.write_text(
        _SLIM_SCRIPT.format(
            workload=workload, interval=interval, generations=generations, **vectors, **model
        )
    )
    return measure_slim_cpu_seconds(script, 1)


def _measure_fwdpy11(workload: Workload, interval: int, generations: int) -> float:
    graph, length = demes.Builder(), workload.chromosome_count * workload.chromosome_length
    graph.add_deme(
        "all", epochs=[{"start_size": POPULATION_SIZE, "selfing_rate": workload.selfing}]
    )
    joins = [
        fwdpy11.BinomialPoint(position, 0.5, discrete=True)
        for position in range(workload.chromosome_length, length, workload.chromosome_length)
    ]
    parameters = fwdpy11.ModelParams(
        sregions=[
            fwdpy11.GammaS(
                0, length, 1, mean=DFE_MEAN, shape_parameter=DFE_SHAPE, h=workload.dominance
            )
        ],
        recregions=[
            fwdpy11.PoissonInterval(0, length, RECOMBINATION_RATE * length, discrete=True),
            *joins,
        ],
        rates=(0, workload.genome_mutation_rate, None),
        gvalue=fwdpy11.Multiplicative(1.0),
        demography=fwdpy11.ForwardDemesGraph.from_demes(
            graph.resolve(), generations, burnin_is_exact=True
        ),
        simlen=generations,
        prune_selected=True,
    )
    population, start = fwdpy11.DiploidPopulation(POPULATION_SIZE, length), time.process_time()
    fwdpy11.evolvets(
        fwdpy11.GSLrng(1), population, parameters, interval, suppress_table_indexing=True
    )
    return time.process_time() - start


def _find_fastest_peer(directory: Path, workload: Workload) -> tuple[str, float]:
    """Return the name of the fastest peer, and its seconds per birth."""
    peers: dict[str, Callable[..., float]] = {"fwdpy11": _measure_fwdpy11}
    if shutil.which("slim"):
        peers["SLiM"] = functools.partial(_measure_slim, directory)
    probe_seconds = {
        (name, interval): measure(workload, interval, _PROBE_GENERATIONS)
        for name, measure in peers.items()
        for interval in _SIMPLIFICATION_INTERVALS
    }
    # A peer that is close in the probe may be the fastest in the full run.
    intervals = {
        name: min(_SIMPLIFICATION_INTERVALS, key=lambda interval: probe_seconds[name, interval])
        for name in peers
    }
    finalists = [
        interval
        for interval in intervals.items()
        if probe_seconds[interval] < 1.3 * min(probe_seconds.values())
    ]
    seconds, name = min(
        (peers[name](workload, interval, workload.generations), name)
        for name, interval in finalists
    )
    return name, seconds / (POPULATION_SIZE * workload.generations)


def _measure_popsim(
    workload: Workload, threads: int, generation_count: int, **options: Any
) -> float:
    """Return popsim's wall-clock seconds per birth."""
    options = workload.build_options(selection_from=generation_count, threads=threads, **options)
    return build_trial(lambda: popsim.genealogy(**options), POPULATION_SIZE * generation_count)()


def benchmark_background_selection(directory: Path) -> Iterator[Comparison]:
    """popsim's trees, like the peer's, end at the first generation that was bred."""
    _measure_popsim(OUTCROSSER, 1, 10)
    for workload in WORKLOADS:
        peer, peer_cost = _find_fastest_peer(directory, workload)
        popsim_costs = [
            _measure_popsim(workload, 1, workload.generations, generations=workload.generations)
            for _ in range(FEW_ROUNDS)
        ]
        label = f"A birth in the first {workload.generations:,} generations, {workload.name}"
        label += f": {peer} / popsim"
        yield Comparison(label, [peer_cost], popsim_costs, min_ratio=workload.min_ratio, peer=peer)


def benchmark_background_threads(_: Path) -> Iterator[Comparison]:
    """Times whole runs, since the 100 serial load statistics would dominate a short one."""
    _measure_popsim(OUTCROSSER, 1, 10)
    for workload in WORKLOADS:
        one_thread_costs, two_thread_costs = (
            [_measure_popsim(workload, threads, 10 * POPULATION_SIZE)] for threads in (1, 2)
        )
        yield Comparison(
            f"A birth in all 10N generations, {workload.name}: one thread / two",
            one_thread_costs,
            two_thread_costs,
            min_ratio=1.6,
        )


def benchmark_background_scaling(directory: Path) -> Iterator[Comparison]:
    """Times only the breeding of the first generations."""

    def measure_breeding(**overrides: Any) -> list[float]:
        options = OUTCROSSER.build_options(samples=1, generations=1, threads=1, **overrides)
        return measure_job(
            f"popsim.genealogy(selection_from=n, **{options})", 2, _SCALING_GENERATIONS, directory
        )

    baseline = measure_breeding()
    for description, overrides in (
        ("individuals", {"population_size": 10 * POPULATION_SIZE}),
        ("mutation rate", {"dfe_rate": 10 * OUTCROSSER.mutation_rate}),
    ):
        larger = measure_breeding(**overrides)
        label = f"{_SCALING_GENERATIONS:,} generations, outcrosser"
        label += f": ten times the {description} / as it is"
        yield Comparison(f"{label}, time", larger[:1], baseline[:1])
        if CAN_MEASURE_MEMORY:
            yield Comparison(f"{label}, peak memory", larger[1:], baseline[1:], unit="MB")


def benchmark_human_chromosome(directory: Path) -> Iterator[Comparison]:
    """The chromosome resembles chromosome 22, with 2% under selection in exons of 200 bases."""
    bases = 51_000_000
    model = popsim.Model(
        demography=build_out_of_africa(),
        sequence_length=bases,
        recombination_rate=1.44e-8,
        dfe=f"gamma:{DFE_MEAN},{DFE_SHAPE}",
        dfe_rate=0.7 * 1.29e-8,
        dfe_regions=[("1", start, start + 200) for start in range(0, bases, 10_000)],
        selection_from="10g" if IS_SMALL else None,
    )
    seconds = build_trial(lambda: popsim.genealogy(model, samples=SAMPLES, seed=1))()
    yield Comparison(
        "Out of Africa, unscaled, on all threads / three minutes", [seconds], [180], max_ratio=1
    )
