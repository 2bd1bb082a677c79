"""An experiment's output directory: resuming, editing the experiment, and locking."""

import errno
import json
import random
import shutil
import signal
import time
from pathlib import Path

import filelock
import h5py
import numpy as np
import pandas as pd
import pytest

from popsim import analysis
from tests.experiments.files import LONG_GRID, SMALL_GRID, read_outputs
from tests.processes import start_popsim, wait_for_exit, wait_until

# Written by version 1.0, which gave its point 2 a z of 546.
VERSION_1_0_DIRECTORY = Path(__file__).parents[1] / "data/experiment-1.0"


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_a_changed_file_is_never_mixed_with_old_results(refused, command, small_file, tmp_path):
    command("run small.toml -o out")
    (tmp_path / "out/notes.txt").write_text("mine")
    previous_outputs = read_outputs(tmp_path / "out")
    resolved = tmp_path / "out/resolved.toml"
    for path in (small_file, resolved):
        path.write_text(SMALL_GRID.replace('[0.1, "3/N"]', "0.7"))
        assert "another experiment" in refused("run -o out", path)
    assert read_outputs(tmp_path / "out") == previous_outputs
    assert command("run small.toml -o out --force").status == 0
    assert len(read_outputs(tmp_path / "out")[2]) == 3
    assert (tmp_path / "out/notes.txt").read_text() == "mine"


def get_modification_times(directory):
    return {path.name: path.stat().st_mtime_ns for path in directory.glob("times/*.h5")}


@pytest.mark.long
@pytest.mark.parametrize("option", ["", "--force"])
def test_a_changed_figure_is_redrawn_from_the_stored_times(command, small_file, tmp_path, option):
    small_file.write_text("replicates = 500\npopulation_size = 10\nselfing = [0.1, 0.5]\n")
    command("run small.toml -o out")
    before, figure_bytes = (
        get_modification_times(tmp_path / "out"),
        (tmp_path / "out/figure.png").read_bytes(),
    )
    small_file.write_text(
        small_file.read_text() + 'title = "New"\ny = "cov"\nx = "state"\ny_scale = "log"'
    )
    # The seed is random, so only errors are ruled out here, and not a failed verdict.
    assert command(f"run small.toml -o out {option}").status != 2
    assert get_modification_times(tmp_path / "out") == before
    assert set(pd.read_csv("out/results.csv").statistic) == {"cov"}
    assert (tmp_path / "out/figure.png").read_bytes() != figure_bytes


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_adding_and_removing_points_keeps_the_others(small_file, tmp_path):
    out, model = tmp_path / "out", "seed = 1\nreplicates = 500\npopulation_size = 10\n"
    small_file.write_text(model + "selfing = [0.1, 0.3]")
    analysis.run(small_file, output=out)
    before = get_modification_times(out)
    small_file.write_text(model + "selfing = [0.7, 0.3]")
    edited, fresh = (
        analysis.run(small_file, output=directory) for directory in (out, tmp_path / "fresh")
    )
    assert list(edited.table["point"]) == [3, 2]
    assert before.items() < get_modification_times(out).items()
    assert edited.p_value == fresh.p_value
    for name in ("estimate", "p_value", "seed"):
        assert np.array_equal(edited.table[name], fresh.table[name])
    analysis.run(small_file, output=out, force=True)
    assert sorted(get_modification_times(out)) == ["point-00002.h5", "point-00003.h5"]


@pytest.mark.long
def test_a_version_1_0_directory_resumes_and_gets_new_verdicts(command, tmp_path):
    out = shutil.copytree(VERSION_1_0_DIRECTORY, tmp_path / "out")
    with h5py.File(out / "times/point-00002.h5") as file:
        assert round(json.loads(file.attrs["verdict"])["statistics"]["corr"]["z"]) == 546
    before = get_modification_times(out)
    result = command("run out/resolved.toml -o out")
    assert "Resuming: 2 of 3" in result.err
    assert before.items() < get_modification_times(out).items()
    assert "2 of the points had too few replicates to test what is plotted" in result.out
    table = pd.read_csv(out / "results.csv")
    assert list(table.estimate) == pytest.approx([0.99920485014, 0.99996723451, 0.69634547056])
    assert list(table.tested) == [False, False, True]
    assert table.z[:2].isna().all() and table.note[1].startswith("too few replicates")
    assert (abs(table.estimate - table.exact) < table.stderr).all()


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("stored_ranges", [[(0, 2000)], [(0, 700), (500, 900), (1500, 2000)]])
def test_stored_batches_of_any_size_are_completed_and_merged(stored_ranges, small_file, tmp_path):
    """Another version may have split the point differently, or been killed before the merge."""
    output = analysis.run(small_file).output
    expected = read_outputs(output)
    with h5py.File(point_path := output / "times/point-00002.h5") as point_file:
        for start, stop in stored_ranges:
            with h5py.File(output / f".progress/batch-2-{start}-{stop}.h5", "w") as batch_file:
                batch_file.update({name: data[start:stop] for name, data in point_file.items()})
                batch_file.attrs.update(forward_checked=0 if start else 3, forward_agreed=1)
    point_path.unlink()
    analysis.run(small_file)
    assert read_outputs(output) == expected
    assert not list(output.glob(".progress/batch*"))


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_a_marker_left_by_another_node_is_named(command, refused, small_file, monkeypatch):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    marker = Path("out/.progress/lock")
    marker.parent.mkdir(parents=True)
    marker.write_text("4321\nanother-node\n")
    message = refused("run small.toml -o out")
    assert str(marker) in message and "delete it" in message
    marker.unlink()
    assert command("run small.toml -o out").status == 0


def test_a_mount_that_refuses_locks_is_explained(refused, small_file, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    assert "local disk" in refused("run small.toml")


@pytest.fixture(scope="module")
def uninterrupted_outputs(tmp_path_factory):
    directory = tmp_path_factory.mktemp("unbroken")
    (directory / "long.toml").write_text(LONG_GRID)
    analysis.run(directory / "long.toml", output=directory / "out")
    return read_outputs(directory / "out")


@pytest.mark.long
def test_a_run_resumes_after_kills_and_locks_out_other_runs(
    refused, uninterrupted_outputs, tmp_path
):
    (tmp_path / "long.toml").write_text(LONG_GRID)
    rng, out = random.Random(1), tmp_path / "out"

    def list_stored_files():
        return {*out.glob("times/*.h5"), *out.glob(".progress/*.h5")}

    for signal_number in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        before, process = (
            list_stored_files(),
            start_popsim("run long.toml -o out --threads 1", tmp_path),
        )
        wait_until(lambda before=before: list_stored_files() - before, process)
        assert "in use by another run" in refused("run long.toml -o out")
        time.sleep(rng.uniform(0, 0.2))
        process.send_signal(signal_number)
        assert wait_for_exit(process)[0] in (-9, 130)
    finished = {path: path.stat().st_mtime_ns for path in out.glob("times/*.h5")}
    assert finished
    assert wait_for_exit(start_popsim("run long.toml -o out", tmp_path))[0] == 0
    assert read_outputs(out) == uninterrupted_outputs
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert not list(out.rglob("*.partial"))
