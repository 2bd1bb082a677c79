"""Trials that run in a subprocess, with this checkout of popsim or another."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import RECOMBINATION, SELFING, Trial, build_trial

CHECKOUT_ROOT = Path(__file__).resolve().parents[1]
POPSIM_COMMAND = (sys.executable, "-m", "popsim")
# ru_maxrss would include the benchmark's own memory, which a child inherits until it starts.
CAN_MEASURE_MEMORY = os.path.exists("/proc/self/status")

_JOB_SCRIPT = """
import time
import popsim
from popsim import analysis

PAPER = dict(selfing={selfing}, recombination={recombination}, seed=1)

def job(n):
    {job}

for n in {warm_up_size}, {size}:
    {setup}
    start = time.perf_counter()
    job(n)
print(time.perf_counter() - start)
"""
_PRINT_PEAK_MEMORY = """
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) * 1024 / 1e6)
"""


def run_command(
    command: tuple[str, ...],
    directory: Path,
    checkout: Path = CHECKOUT_ROOT,
    **environment_overrides: str,
) -> str:
    # An installed popsim has its bytecode, so a checkout may write its own.
    environment = (
        os.environ
        | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
        | environment_overrides
    )
    completed = subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True
    )
    if completed.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{completed.stderr}")
    return completed.stdout


def build_process_trial(
    command: tuple[str, ...], directory: Path, checkout: Path = CHECKOUT_ROOT
) -> Trial:
    return build_trial(lambda: run_command(command, directory, checkout))


def build_compilation_trial(
    command: tuple[str, ...], directory: Path, checkout: Path = CHECKOUT_ROOT
) -> Trial:
    """Return a trial that runs `command` with an empty kernel cache."""

    def run_trial() -> float:
        with tempfile.TemporaryDirectory(dir=directory) as temporary_directory:
            return build_trial(
                lambda: run_command(
                    command, directory, checkout, NUMBA_CACHE_DIR=temporary_directory
                )
            )()

    return run_trial


def measure_job(
    job: str,
    warm_up_size: int,
    size: int,
    directory: Path,
    checkout: Path = CHECKOUT_ROOT,
    setup: str = "pass",
) -> list[float]:
    """Return the seconds of the Python line `job` with n = `size`, and on Linux its peak MB.

    A first call with n = `warm_up_size` loads the kernels. The line `setup` is not timed.
    """
    model = {"selfing": SELFING, "recombination": RECOMBINATION}
    program = _JOB_SCRIPT.format(
        **model, job=job, setup=setup, warm_up_size=warm_up_size, size=size
    )
    if CAN_MEASURE_MEMORY:
        program += _PRINT_PEAK_MEMORY
    with tempfile.TemporaryDirectory(dir=directory) as temporary_directory:
        command = sys.executable, "-c", program
        return list(map(float, run_command(command, Path(temporary_directory), checkout).split()))
