"""Temporary files are removed by an interrupted command, or by the run after a killed one."""

import gc
import multiprocessing
import os
import re
import signal
import subprocess
import sys

import pytest

from popsim.io.storage.outputs import create_output_file
from popsim.io.storage.temporary import create_temporary_directory
from tests.processes import wait_for_exit

# A command whose worker thread is in the middle of an output, and has a temporary directory.
WRITER_PROGRAM = """
import threading
from popsim import cli
from popsim.io.storage.outputs import create_output_file
from popsim.io.storage.temporary import create_temporary_directory
from popsim.utils.parallel import run_interruptibly

def write_forever():
    (create_temporary_directory("checkpoints", owner=cli) / "chunk.npz").touch()
    with create_output_file("out.txt", force=True):
        print("started", flush=True)
        threading.Event().wait(120)

cli.run = lambda arguments: run_interruptibly(write_forever)
cli.main()
"""
# A model with a DFE is set up, which breeds nothing yet, and an output is written.
LATER_PROGRAM = """
import popsim
from popsim.sources.population import get_descent
from popsim.io.storage.outputs import create_output_file

genome = {"sequence_length": 1000, "recombination_rate": 0}
get_descent(popsim.on_demand(population_size=4, dfe="fixed:-0.1", dfe_rate=1e-6, seed=1, **genome))
with create_output_file("later.txt", force=True):
    pass
"""


@pytest.fixture
def start_program(tmp_path):
    """Start Python in `tmp_path`, with `tmp_path / "tmp"` as TMPDIR."""
    (tmp_path / "tmp").mkdir()
    environment, processes = os.environ | {"TMPDIR": str(tmp_path / "tmp")}, []

    def start_process(program):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        arguments = [sys.executable, "-c", program]
        processes.append(subprocess.Popen(arguments, cwd=tmp_path, env=environment, **pipes))
        return processes[-1]

    yield start_process
    for process in processes:
        with process:
            process.kill()


def list_temporary_paths(directory):
    return set(directory.rglob("*.partial"))


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_removes_the_files_of_worker_threads(start_program, tmp_path, signal_number):
    process = start_program(WRITER_PROGRAM)
    assert process.stdout.readline() == "started\n"
    assert len(list_temporary_paths(tmp_path)) == 2
    process.send_signal(signal_number)
    assert wait_for_exit(process) == (128 + signal_number, "", "popsim: interrupted\n")
    assert list(tmp_path.rglob("*")) == [tmp_path / "tmp"]


@pytest.mark.long
def test_a_later_run_removes_only_the_paths_of_a_killed_run(start_program, tmp_path):
    live = start_program(WRITER_PROGRAM)
    assert live.stdout.readline() == "started\n"
    live_paths = list_temporary_paths(tmp_path)
    killed = start_program(WRITER_PROGRAM)
    assert killed.stdout.readline() == "started\n"
    killed.kill()
    wait_for_exit(killed)
    orphaned_paths = list_temporary_paths(tmp_path) - live_paths
    assert len(live_paths) == len(orphaned_paths) == 2
    (orphan,) = (path for path in orphaned_paths if path.is_file())
    other_host_name = re.sub(r"popsim-\w+", "popsim-00000000", orphan.name)
    other_paths = {tmp_path / name for name in (other_host_name, "out.txt.0123abcd.partial")}
    user_file = tmp_path / "data/notes.txt"
    user_file.parent.mkdir()
    for path in (*other_paths, user_file):
        path.touch()
    (tmp_path / f"link-{orphan.name}").symlink_to(user_file.parent)
    assert wait_for_exit(start_program(LATER_PROGRAM))[0] == 0
    assert list_temporary_paths(tmp_path) == live_paths | other_paths
    assert user_file.exists()


class Owner:
    pass


def test_a_temporary_directory_lasts_as_long_as_its_owner():
    owner = Owner()
    directory = create_temporary_directory("test", owner)
    (directory / "file").touch()
    assert directory.stat().st_mode & 0o077 == 0
    del owner
    gc.collect()
    assert not directory.exists()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_leaves_the_directory_of_its_parent():
    owners = [Owner()]
    directory = create_temporary_directory("test", owners[0])
    child = multiprocessing.get_context("fork").Process(target=owners.clear)
    child.start()
    child.join(60)
    assert (child.exitcode, directory.exists()) == (0, True)


def test_a_long_name_of_four_byte_characters_can_be_written(tmp_path):
    target = tmp_path / ("\N{DNA DOUBLE HELIX}" * 63)
    with create_output_file(target, force=False) as temporary_path:
        temporary_path.write_text("content")
    assert target.read_text() == "content"
