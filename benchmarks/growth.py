"""Time and peak memory for ten times a usual job. Each run is a process of its own."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.processes import CAN_MEASURE_MEMORY, measure_job
from benchmarks.timing import IS_SMALL, Comparison

_ROUNDS = 1 if IS_SMALL else 2
_RING_SETUP = (
    "import demes; ring = demes.Builder(defaults=dict(epoch=dict(start_size=200))); "
    "[ring.add_deme(f'd{k}') for k in range(n)]; "
    "[ring.add_migration(source=f'd{k}', dest=f'd{(k + 1) % n}', rate=0.01) for k in range(n)]; "
    "graph = ring.resolve()"
)
_GENOME = "population_size=10_000, recombination_rate=1e-8, seed=1"
# Each job: a label, a line of Python, n for warming up and the usual n, and any untimed setup.
JOBS = (
    (
        "N = 10,000 to a file and traced, {} generations",
        "analysis.trace(popsim.simulate(population_size=10_000, generations=n, output=f'{n}.h5', "
        "**PAPER), state='q1')",
        (1, 2000),
    ),
    (
        "`trace` on demand, N = 10,000, {} samples",
        "analysis.trace(population_size=10_000, samples=n, **PAPER)",
        (1, 1000),
    ),
    (
        "`trace --all-loci` on demand, N = 10,000, {} loci",
        "analysis.trace(population_size=10_000, loci=n, recombination=1e-5, all_loci=True, seed=1)",
        (65, 100),
    ),
    (
        "`genealogy` of 5 Mb, {} individuals",
        f"popsim.genealogy({_GENOME}, sequence_length=5_000_000, samples=n)",
        (1, 500),
    ),
    (
        "`genealogy` of 500 individuals, {} chromosomes of 2 Mb",
        f"popsim.genealogy({_GENOME}, sequence_length=[2_000_000] * n, samples=500)",
        (1, 5),
    ),
    (
        "10,000 generations to a file, a ring of {} demes of 200",
        "popsim.simulate(demography=graph, generations=10_000, seed=1, output=f'{n}.h5')",
        (2, 10),
        _RING_SETUP,
    ),
)


def _compare_sizes(
    directory: Path, label: str, job: str, sizes: tuple[int, int], setup: str = "pass"
) -> Iterator[Comparison]:
    warm_up_size, base_size = sizes
    base_size = warm_up_size + 1 if IS_SMALL else base_size
    runs = [
        [
            measure_job(job, warm_up_size, size, directory, setup=setup)
            for size in (10 * base_size, base_size)
        ]
        for _ in range(_ROUNDS)
    ]
    label = label.format(f"{10 * base_size:,} / {base_size:,}")
    metrics = [("time", "s"), ("peak memory", "MB")] if CAN_MEASURE_MEMORY else [("time", "s")]
    for metric_index, (metric, unit) in enumerate(metrics):
        large_costs, base_costs = (
            [large[metric_index] for large, _ in runs],
            [small[metric_index] for _, small in runs],
        )
        yield Comparison(f"{label}: {metric}", large_costs, base_costs, max_ratio=10, unit=unit)


def benchmark_tenfold_jobs(directory: Path) -> Iterator[Comparison]:
    for job in JOBS:
        yield from _compare_sizes(directory, *job)
