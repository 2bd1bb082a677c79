"""Every output is complete or absent if the disk fills or the process dies while writing it.

A file size limit causes both at a known byte: the write fails, or SIGXFSZ kills the writer. Neither
needs a new interpreter, so the kernels are loaded once.
"""

import contextlib
import multiprocessing
import resource
import shutil
import signal
from pathlib import Path

import pytest
import tskit

from tests.models import DATA

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

MODEL = "-N 30 --sequence-length 1e8,3e7 --recombination-rate 1e-8 --generations 6 --seed 1"
FOUNDERS = f"{MODEL} --founders founders.vcf --assign repeat --unphased random"
DFE = f"{MODEL} --dfe gamma:-0.1,0.3 --dfe-rate 1e-9 --selection-from 6"
WRITERS = [
    f"ibd {MODEL} -o out.csv.gz --summary-sheet out-pairs.csv",
    f"tracts {MODEL} -o out.csv --summary-sheet out-shares.csv",
    f"export {MODEL} -o out.trees --sample-sheet out.tsv",
    f"export {FOUNDERS} -o out.vcf --founder-sheet out.csv --sample-sheet out-samples.csv",
    f"export {FOUNDERS} -o out.vcf.gz",
    f"frequencies {FOUNDERS} -o out.csv",
    f"frequencies {FOUNDERS} -o out.sync",
    f"genetic-load {DFE} -o out.csv",
    f"diversity {MODEL} -o out.csv",
    "export inheritance.h5 --generations 5 -o out.h5",
]


@contextlib.contextmanager
def limit_file_size(size):
    original_limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, original_limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, original_limits)


def kill_at_file_size(size, command, line):
    def run():
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with limit_file_size(size):
            command(line)

    (process := multiprocessing.get_context("fork").Process(target=run)).start()
    process.join(120)
    process.kill()
    assert process.exitcode == -signal.SIGXFSZ


@pytest.mark.long
@pytest.mark.parametrize("line", WRITERS, ids=lambda line: line[:4] + line.partition(" -o")[2])
def test_an_interrupted_output_replaces_nothing(command, refused, line):
    shutil.copy(DATA / "founders.vcf", ".")
    shutil.copy(DATA / "version-3-inheritance.h5", "inheritance.h5")
    line += " --force"
    assert command(line).status == 0
    complete_contents = {path: path.read_bytes() for path in Path().glob("out*")}
    for size in (len(content) // 2 for content in complete_contents.values()):
        for path in complete_contents:
            path.write_bytes(b"earlier")
        with limit_file_size(size):
            assert refused(line).startswith("cannot write out")
        assert not list(Path().glob("*.partial"))
        kill_at_file_size(size, command, line)
        for path, content in complete_contents.items():
            allowed = [b"earlier", content] if len(content) <= size else [b"earlier"]
            assert path.read_bytes() in allowed
        for path in Path().glob("*.partial"):
            path.unlink()


def test_a_truncated_checkpoint_is_never_used(command, refused):
    line = f"export {DFE} -o out.trees --force --checkpoints"
    assert command(line, "whole").status == 0
    expected = tskit.load("out.trees").tables
    sizes = sorted(path.stat().st_size for path in Path("whole").glob("*/*.npz"))
    assert len(sizes) == 3
    for size in sizes:
        with limit_file_size(size - 1):
            assert refused(line, f"full{size}").startswith(f"cannot write full{size}")
        kill_at_file_size(size - 1, command, f"{line} killed{size}")
        for directory in f"full{size}", f"killed{size}":
            assert command(line, directory).status == 0
            assert tskit.load("out.trees").tables.equals(expected, ignore_provenance=True)
