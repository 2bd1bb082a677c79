import errno
import itertools
import multiprocessing
import os
import pty
import random
import resource
import shutil
import signal
import subprocess
import sys
import termios
import threading
import time
from pathlib import Path

import pytest

import popsim
from popsim import analysis
from popsim.io.storage import outputs
from tests.processes import start_popsim, wait_for_exit, wait_until

ROOT = Path(__file__).parents[2]
GENOME = "--sequence-length 1e7,1e7,1e7,1e7 --recombination-rate 1e-8"
# Each runs for many seconds unless it is stopped.
WRITERS = {
    "out.h5": "simulate -N 5000 --generations 20000 --compress --seed 1 -o out.h5 --force",
    "out.csv": "export big.h5 -o out.csv --force",
    "two.h5": f"simulate -N 5000 --mating monogamy {GENOME} --crossovers --generations 20000 "
    "--compress -o two.h5 --force",
    "out.vcf.gz": f"export -N 3000 {GENOME} --mutation-rate 1e-8 -o out.vcf.gz --force",
}
SEGMENTS = f"ibd -N 8000 --generations 30 {GENOME} --summary-sheet pairs.csv -o ibd.csv.gz --force"


@pytest.fixture
def data_directory(tmp_path):
    popsim.simulate(population_size=2000, generations=3000, seed=1, output=tmp_path / "big.h5")
    return tmp_path


@pytest.mark.long
@pytest.mark.parametrize(
    ("target", "signal_number"),
    # SIGTERM raises what SIGINT does, so one writer is enough for it.
    [
        *itertools.product(WRITERS, [signal.SIGKILL, signal.SIGINT]),
        ("out.h5", signal.SIGTERM),
        ("ibd.csv.gz", signal.SIGINT),
    ],
)
def test_a_stopped_writer_leaves_the_target_unchanged(
    refused, data_directory, target, signal_number
):
    (data_directory / target).write_text("earlier")
    process = start_popsim(WRITERS.get(target, SEGMENTS), data_directory)
    wait_until(lambda: list(data_directory.glob("*.partial")), process)
    time.sleep(random.Random(f"{target}{signal_number}").uniform(0, 0.7))
    process.send_signal(signal_number)
    status, _, err = wait_for_exit(process)
    assert (data_directory / target).read_text() == "earlier"
    temporary_paths = list(data_directory.glob("*.partial"))
    if signal_number == signal.SIGKILL:
        assert temporary_paths[0].name in refused("info", temporary_paths[0])
    else:
        assert (status, temporary_paths) == (128 + signal_number, [])
        assert err.endswith("popsim: interrupted\n")


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_in_a_callback_from_c_is_not_lost(signal_number):
    """LLVM calls back into Python whenever it has compiled a kernel."""
    program = f"""
import ctypes, signal, threading, time
from popsim import cli

# A busy machine may stall the handling of the interrupt, and let other threads run.
start = threading.Thread.start
threading.Thread.start = lambda thread: (start(thread), time.sleep(0.1))

def run(arguments):
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal({int(signal_number)}))()
    time.sleep(20)

cli.run = run
cli.main()
"""
    completed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (completed.returncode, completed.stderr) == (
        128 + signal_number,
        "popsim: interrupted\n",
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "line",
    [
        "simulate -N 2000 --seed 1 -o out.h5",
        "simulate -N 9 --seed 1 -o out.h5",
        "export big.h5 --generations 900 --compress -o out.h5",
        "export big.h5 -o out.csv.gz",
        "export big.h5 -o out.trees",
        "trace big.h5 -o out.h5",
        "simulate -N 50 --mating monogamy --sequence-length 1e8 --recombination-rate 1e-8 "
        "--crossovers -o out.h5",
        "export -N 50 --sequence-length 1e6 --recombination-rate 1e-8 --mutation-rate 1e-5 "
        "--seed 1 -o out.vcf.gz",
    ],
)
def test_a_full_disk_is_reported_and_leaves_the_target_unchanged(data_directory, line):
    target = data_directory / line.split()[-1]
    target.write_text("earlier")
    # A limit on file size makes writes fail as a full disk does, and needs no privileges.
    process = start_popsim(
        line + " --force",
        data_directory,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
    )
    status, _, err = wait_for_exit(process)
    assert status == 2
    assert err.splitlines()[-1].startswith(f"popsim: error: cannot write {target.name}: ")
    assert set(data_directory.iterdir()) == {data_directory / "big.h5", target}
    assert target.read_text() == "earlier"


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system cannot drop pages")
def test_a_failed_fadvise_does_not_affect_the_output(tmp_path, monkeypatch):
    was_called = threading.Event()

    def raise_invalid_argument(*arguments):
        was_called.set()
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "posix_fadvise", raise_invalid_argument)
    with outputs.create_output_file(tmp_path / "large", force=False) as temporary_path:
        os.truncate(temporary_path, 10**8)
        assert was_called.wait(60)
    assert (tmp_path / "large").stat().st_size == 10**8


def test_a_small_file_is_synced_once_however_slowly_it_grows(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: sizes.append(os.fstat(descriptor).st_size))
    with (
        outputs.create_output_file(tmp_path / "small", force=False) as temporary_path,
        open(temporary_path, "wb") as file,
    ):
        for _ in range(4):
            file.write(bytes(100_000))
            time.sleep(0.02)
    assert sizes == [400_000]


@pytest.mark.long
def test_a_read_only_install_and_home_directory_work(tmp_path):
    site, ignore = tmp_path / "site", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "popsim", site / "popsim", ignore=ignore)
    shutil.copytree(ROOT / "analysis", site / "popsim/analysis", ignore=ignore)
    # Even root cannot write into a directory path that is occupied by a file.
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    original_paths = set(tmp_path.rglob("*"))
    environment = {
        "PYTHONPATH": str(site),
        "HOME": str(tmp_path / "home"),
        "PATH": os.environ["PATH"],
    }
    status, _, err = wait_for_exit(
        start_popsim("simulate -N 9 --seed 1 -o p.h5", tmp_path, env=environment)
    )
    assert (status, err.count("\n")) == (0, 1)
    assert "Compiling" in err
    assert set(tmp_path.rglob("*")) == original_paths | {tmp_path / "p.h5"}


def simulate_mean_time(seed):
    return analysis.trace(popsim.simulate(population_size=30, seed=seed, threads=2)).t_i.mean()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_multiprocessing_workers_give_the_same_results(method):
    expected = [simulate_mean_time(seed) for seed in range(4)]
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert pool.map_async(simulate_mean_time, range(4)).get(timeout=120) == expected


@pytest.mark.long
def test_progress_bars_are_for_terminals_only(tmp_path):
    line = "validate -N 2000 --replicates 70000 --engine on-demand --threads 1 --seed 1"
    assert "replicates/s" not in wait_for_exit(start_popsim(line, tmp_path))[2]
    controller_fd, terminal_fd = pty.openpty()
    termios.tcsetwinsize(terminal_fd, (24, 100))
    subprocess.run(
        [sys.executable, "-m", "popsim", *line.split()],
        stdout=subprocess.DEVNULL,
        stderr=terminal_fd,
        check=True,
    )
    os.set_blocking(controller_fd, False)
    assert b"replicates/s" in os.read(controller_fd, 4096)
    os.close(controller_fd)
    os.close(terminal_fd)
