"""The paper's model in this checkout, and in the one that POPSIM_BENCH_OTHER names.

The jobs also run against older versions, so they may use only public names.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.first_runs import HELP_COMMAND, SMALL_RUN_COMMAND
from benchmarks.processes import (
    CHECKOUT_ROOT,
    POPSIM_COMMAND,
    build_compilation_trial,
    build_process_trial,
    measure_job,
    run_command,
)
from benchmarks.timing import FEW_ROUNDS, IS_SMALL, Comparison, Trial, run_interleaved

_BREED = "popsim.simulate(population_size=1000, generations=n, **PAPER"
_STORE = _BREED + ", output=f'{n}.h5')"
_VALIDATE = "analysis.validate(replicates=n, **PAPER, population_size="
# Only some versions leave a new file in the page cache, so it is first loaded or evicted.
_FILE_LOCATIONS = {"file cache": "all(iter(lambda: file.read(2**20), b''))"}
if hasattr(os, "posix_fadvise"):
    _FILE_LOCATIONS["disk"] = "os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)"
_EXPERIMENT = """
seed = 1
engine = "on-demand"
replicates = 2000
population_size = 100
selfing = [0.1, 0.5, 0.9]
recombination = [0.001, 0.01, 0.1]
"""
# Each job: a label, a line of Python, (n for warming up, n to time), and any untimed setup.
JOBS: tuple[tuple[Any, ...], ...] = (
    ("10⁸ births in memory, one thread", _BREED + ", threads=1)", (10, 100_000)),
    ("10⁸ births to a file", _STORE, (10, 100_000)),
    *(
        (
            f"5 × 10⁷ births verified, from the {location}",
            "popsim.info(f'{n}.h5', verify=True)",
            (10, 50_000),
            f"{_STORE}; import os; file = open(f'{{n}}.h5', 'rb'); {cache_setup}",
        )
        for location, cache_setup in _FILE_LOCATIONS.items()
    ),
    (
        "200,000 replicates on demand, N = 500",
        _VALIDATE + "500, engine='on-demand')",
        (2000, 200_000),
    ),
    ("5,000 replicates forward, N = 100", _VALIDATE + "100, engine='forward')", (1000, 5000)),
    (
        "`exact` for 50 models",
        "[analysis.exact(population_size=n + k, selfing=0.3, recombination=0.1) for k in range(n)]",
        (2, 50),
    ),
    (
        "An experiment of 9 points with 100,000 replicates",
        "analysis.run('experiment.toml', replicates=n, output=str(n))",
        (2000, 100_000),
        f"open('experiment.toml', 'w').write({_EXPERIMENT!r})",
    ),
    (
        "`export` of .trees, 5,000 generations of 1,000",
        "popsim.export(f'{n}.h5', output=f'{n}.trees')",
        (10, 5000),
        _STORE,
    ),
)


def _build_job_trial(
    directory: Path, job: str, sizes: tuple[int, int], setup: str = "pass", *, checkout: Path
) -> Trial:
    warm_up_size, size = sizes
    return lambda: measure_job(
        job, warm_up_size, 2 * warm_up_size if IS_SMALL else size, directory, checkout, setup
    )[0]


def benchmark_other_checkout(directory: Path) -> Iterator[Comparison]:
    if not (name := os.environ.get("POPSIM_BENCH_OTHER")):
        return
    other_checkout = Path(name).resolve()
    if not (other_checkout / "popsim" / "__init__.py").exists():
        raise SystemExit(f"POPSIM_BENCH_OTHER is {name}, which is no checkout of popsim.")
    version = run_command((*POPSIM_COMMAND, "--version"), directory, other_checkout).strip()
    trial_builders: dict[str, Callable[..., Trial]] = {
        "The first `simulate`, which compiles": partial(
            build_compilation_trial, SMALL_RUN_COMMAND, directory
        ),
        "`popsim --help`": partial(build_process_trial, HELP_COMMAND, directory),
        "`simulate -N 100`": partial(build_process_trial, SMALL_RUN_COMMAND, directory),
    } | {label: partial(_build_job_trial, directory, *job) for label, *job in JOBS}
    for checkout in (CHECKOUT_ROOT, other_checkout):
        run_command(SMALL_RUN_COMMAND, directory, checkout)
    for label, build_checkout_trial in trial_builders.items():
        trials = {
            "this": build_checkout_trial(checkout=CHECKOUT_ROOT),
            "other": build_checkout_trial(checkout=other_checkout),
        }
        costs = run_interleaved(trials, FEW_ROUNDS, warm_up=False)
        yield Comparison(
            f"{label}: this version / {version}", costs["this"], costs["other"], max_ratio=1.1
        )
