"""The duration of whole processes, including their startup."""

import errno
import functools
import mmap
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.processes import (
    POPSIM_COMMAND,
    build_compilation_trial,
    build_process_trial,
    run_command,
)
from benchmarks.slim import SIMPLIFICATION_INTERVALS, build_slim_trial
from benchmarks.timing import (
    FEW_ROUNDS,
    IS_SMALL,
    RECOMBINATION,
    SELFING,
    Comparison,
    Trial,
    build_trial,
    run_interleaved,
    scale_size,
    select_fastest,
)
from popsim.io.storage.outputs import create_output_file

HELP_COMMAND = (*POPSIM_COMMAND, "--help")
SMALL_RUN_COMMAND = (
    *POPSIM_COMMAND,
    "simulate",
    "-N",
    "100",
    "--seed",
    "1",
    "-o",
    "small.h5",
    "--force",
)
_SMALL_VCF_COMMAND = (
    *POPSIM_COMMAND,
    *("export", "-N", "100", "--mating", "two-sexes", "--samples", "10", "--seed", "1"),
    *("--sequence-length", "1e6", "--recombination-rate", "1e-8", "--mutation-rate", "1e-8"),
    *("-o", "small.vcf", "--force"),
)
POPULATION_SIZE, GENERATIONS, PEER_GENERATIONS = 1000, scale_size(10**6), scale_size(4000)
# A virtual machine's host reclaims idle memory within this time, and is slow to return it.
_IDLE_SECONDS = 0 if IS_SMALL else 4
_BLOCK_BYTES = 2**22


def _write_random_bytes(path: Path, size: int, flags: int = 0) -> None:
    """Write about `size` bytes, in whole blocks from page-aligned memory, as O_DIRECT requires."""
    with mmap.mmap(-1, _BLOCK_BYTES) as block:
        block.write(os.urandom(_BLOCK_BYTES))
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | flags), "wb", buffering=0) as file:
            for _ in range(-(-size // _BLOCK_BYTES)):
                file.write(block)
            os.fsync(file.fileno())


def _write_dropping_pages(path: Path, size: int) -> None:
    with create_output_file(path, force=True) as partial:
        _write_random_bytes(partial, size)


def _write_directly(path: Path, size: int) -> None:
    try:
        _write_random_bytes(path, size, getattr(os, "O_DIRECT", 0))
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        _write_random_bytes(path, size)


def delete_before_trial(path: Path, trial: Trial, idle_seconds: float = 0) -> Trial:
    """Return `trial`, preceded by an untimed deletion of `path` and a pause of `idle_seconds`."""

    def run_trial() -> float:
        path.unlink(missing_ok=True)
        time.sleep(idle_seconds)
        return trial()

    return run_trial


def build_plain_write_trial(path: Path, size: int, births: int) -> Trial:
    """Return the fastest of three writes: cached, cached with synced pages dropped, and direct."""
    probe_size = min(size, 300_000_000)
    writers_by_trial = {
        delete_before_trial(path, build_trial(functools.partial(write, path, probe_size))): write
        for write in (_write_random_bytes, _write_dropping_pages, _write_directly)
    }
    fastest_write = writers_by_trial[select_fastest(list(writers_by_trial))]
    return build_trial(lambda: fastest_write(path, size), births)


def benchmark_first_run(directory: Path) -> Iterator[Comparison]:
    """Compare a large `popsim simulate` with SLiM and a plain write, each on an idle machine."""
    path, births = directory / "large.h5", POPULATION_SIZE * GENERATIONS
    model = (
        f"-N {POPULATION_SIZE} --selfing {SELFING} --recombination {RECOMBINATION} --seed 1".split()
    )

    def run_simulation(generations: int) -> None:
        command = "simulate", *model, "--generations", str(generations), "-o", path.name
        run_command((*POPSIM_COMMAND, *command), directory)

    run_simulation(GENERATIONS // 100)
    plain_write_trial = build_plain_write_trial(path, 100 * path.stat().st_size, births)
    trials = {
        "popsim": build_trial(lambda: run_simulation(GENERATIONS), births),
        "plain": plain_write_trial,
    }
    trials = {
        name: delete_before_trial(path, trial, _IDLE_SECONDS) for name, trial in trials.items()
    }
    if shutil.which("slim"):
        probes = {
            build_slim_trial(directory, POPULATION_SIZE, PEER_GENERATIONS // 4, n): n
            for n in SIMPLIFICATION_INTERVALS
        }
        trials["SLiM"] = build_slim_trial(
            directory, POPULATION_SIZE, PEER_GENERATIONS, probes[select_fastest(list(probes))]
        )
    costs = run_interleaved(trials, FEW_ROUNDS, warm_up=False)
    prefix = f"A birth of {births:,}, N = {POPULATION_SIZE:,}:"
    if "SLiM" in costs:
        label = f"{prefix} SLiM with tree sequences / `popsim simulate`"
        yield Comparison(label, costs["SLiM"], costs["popsim"], min_ratio=100, peer="SLiM")
    label = f"{prefix} `popsim simulate` / the best plain write and sync"
    yield Comparison(label, costs["popsim"], costs["plain"], max_ratio=1)


def benchmark_startup(directory: Path) -> Iterator[Comparison]:
    commands = {
        "help": HELP_COMMAND,
        "numpy": (sys.executable, "-c", "import numpy"),
        "small": SMALL_RUN_COMMAND,
        "vcf": _SMALL_VCF_COMMAND,
        "numba": (sys.executable, "-c", "import numba, h5py"),
    }
    costs = run_interleaved(
        {name: build_process_trial(command, directory) for name, command in commands.items()}
    )
    yield Comparison("`popsim --help` / `import numpy`", costs["help"], costs["numpy"], max_ratio=2)
    yield Comparison(
        "`simulate -N 100` / `import numba, h5py`", costs["small"], costs["numba"], max_ratio=2
    )
    for name, label in (("small", "`simulate`"), ("vcf", "`export` of a VCF, with two sexes")):
        first_costs = [
            build_compilation_trial(commands[name], directory)() for _ in range(FEW_ROUNDS)
        ]
        yield Comparison(
            f"The first {label}, which compiles / later ones", first_costs, costs[name]
        )
