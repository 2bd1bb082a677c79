"""A real Dask scheduler and two worker processes, on loopback only."""

import contextlib
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import distributed
import pytest

import popsim
from popsim import analysis
from popsim.analysis.experiments import cluster
from popsim.analysis.experiments.api import read_experiment
from popsim.analysis.experiments.runner import BatchTask
from tests.experiments.files import LONG_GRID, SMALL_GRID, read_outputs, write_split_experiment
from tests.experiments.test_inheritance_axes import FILE_AXES, TWO_SEXES, write_input_files
from tests.experiments.test_priors import SELFING_PRIORS
from tests.experiments.test_selection_axes import SELECTION_GRID
from tests.processes import wait_until

pytestmark = pytest.mark.long


@pytest.fixture
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=0, **options) as local_cluster,
        distributed.Client(local_cluster, set_as_default=False) as local_client,
    ):
        yield local_client


@contextlib.contextmanager
def start_worker(client, directory, version=None):
    """Run a worker process in its own `directory`, so that it shares no files with the run."""
    directory.mkdir()
    version_patch = f"import popsim; popsim.__version__ = {version!r}; " if version else ""
    program = version_patch + "from distributed.cli.dask_worker import main; main()"
    options = [
        "--host",
        "127.0.0.1",
        "--nthreads",
        "1",
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    process = subprocess.Popen(
        [sys.executable, "-c", program, client.scheduler.address, *options],
        cwd=directory,
        stderr=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.mark.usefixtures("no_pictures")
def test_results_equal_the_local_run_though_a_worker_is_killed(client, command, tmp_path):
    for name, text in (("long", LONG_GRID), ("small", SMALL_GRID)):
        (tmp_path / f"{name}.toml").write_text(text)
        analysis.run(tmp_path / f"{name}.toml", output=tmp_path / f"local-{name}")
    analysis.run(write_split_experiment(tmp_path), output=tmp_path / "local-graph")
    (tmp_path / "selected.toml").write_text(SELECTION_GRID)
    analysis.run(tmp_path / "selected.toml", output=tmp_path / "local-selected")
    write_input_files(tmp_path)
    (tmp_path / "sexes.toml").write_text(TWO_SEXES + FILE_AXES)
    analysis.run(tmp_path / "sexes.toml", output=tmp_path / "local-sexes")
    for name in ("graphs/split.yaml", "f.map", "m.map", "nu.tsv"):
        (tmp_path / name).unlink()
    with (
        start_worker(client, tmp_path / "a") as killed_worker,
        start_worker(client, tmp_path / "b"),
        ThreadPoolExecutor(1) as pool,
    ):
        client.wait_for_workers(2, timeout=120)
        assert (
            command("run small.toml -o by-address --scheduler", client.scheduler.address).status
            == 0
        )
        analysis.run(tmp_path / "local-graph/resolved.toml", output="graph", scheduler=client)
        assert read_outputs(tmp_path / "graph") == read_outputs(tmp_path / "local-graph")
        analysis.run(tmp_path / "selected.toml", output="selected", scheduler=client)
        assert read_outputs(tmp_path / "selected") == read_outputs(tmp_path / "local-selected")
        analysis.run(tmp_path / "local-sexes/resolved.toml", output="sexes", scheduler=client)
        assert read_outputs(tmp_path / "sexes") == read_outputs(tmp_path / "local-sexes")
        (priors_path := tmp_path / "priors.toml").write_text(SELFING_PRIORS)
        remote = analysis.run(priors_path, output="drawn", scheduler=client).to_frame()
        assert remote.equals(analysis.run(priors_path, output="local-drawn").to_frame())
        future = pool.submit(
            analysis.run, tmp_path / "long.toml", output=tmp_path / "by-client", scheduler=client
        )
        wait_until(
            lambda: (
                list(tmp_path.glob("by-client/.progress/*.h5"))
                and all(client.processing().values())
            )
        )
        killed_worker.kill()
        assert not future.done()
        assert future.result(timeout=120).passed is True
    assert read_outputs(tmp_path / "by-address") == read_outputs(tmp_path / "local-small")
    assert read_outputs(tmp_path / "by-client") == read_outputs(tmp_path / "local-long")
    assert not list((tmp_path / "b").rglob("*.h5"))


def test_a_worker_with_another_version_is_named(client, refused, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL_GRID)
    with start_worker(client, tmp_path / "old", version="0.0.1"):
        client.wait_for_workers(1, timeout=120)
        assert "0.0.1 on the worker tcp://127.0.0.1" in refused(
            "run small.toml --scheduler", client.scheduler.address
        )
        # A worker that joins after a run's first check is detected by its first batch.
        point = read_experiment(tmp_path / "small.toml").points[0]
        with pytest.raises(popsim.PopsimError, match="joined later"):
            next(cluster.iter_results(client, [BatchTask(point, range(10))]))


@pytest.mark.usefixtures("no_pictures")
def test_a_run_warns_of_an_unresponsive_worker_and_of_no_workers(
    client, tmp_path, monkeypatch, caplog
):
    (tmp_path / "small.toml").write_text(SMALL_GRID)
    monkeypatch.setattr(cluster, "WORKER_TIMEOUT", 0.5)
    with ThreadPoolExecutor(1) as pool:
        with start_worker(client, tmp_path / "a") as stopped_worker:
            client.wait_for_workers(1, timeout=120)
            (address,) = client.nthreads()
            stopped_worker.send_signal(signal.SIGSTOP)
            future = pool.submit(analysis.run, tmp_path / "small.toml", scheduler=client)
            wait_until(lambda: f"{address} does not answer" in caplog.text)
            assert "no workers" not in caplog.text
        wait_until(lambda: "has no workers" in caplog.text)
        with start_worker(client, tmp_path / "b"):
            assert future.result(timeout=120).passed is True
    assert caplog.text.count("has no workers") == 1


def test_an_error_on_a_worker_is_reported(client, refused, tmp_path):
    def break_points():
        from popsim.analysis.experiments.grid_point import GridPoint

        def raise_disk_error(self, indices):
            raise OSError("the scratch disk is full")

        GridPoint.compute_batch = raise_disk_error

    (tmp_path / "small.toml").write_text(SMALL_GRID)
    with start_worker(client, tmp_path / "a"):
        client.wait_for_workers(1, timeout=120)
        client.run(break_points)
        message = refused("run small.toml --scheduler", client.scheduler.address)
    assert "a worker failed with OSError: the scratch disk is full" in message


def test_an_unreachable_scheduler_gets_a_message(refused, tmp_path, monkeypatch):
    (tmp_path / "small.toml").write_text(SMALL_GRID)
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 0.5)
    with socket.socket() as unlistening_socket:
        unlistening_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unlistening_socket.getsockname()[1]}"
        assert f"cannot reach a Dask scheduler at {address}" in refused(
            f"run small.toml --scheduler {address}"
        )
    assert not (tmp_path / "out").exists()
