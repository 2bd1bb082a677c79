"""Estimates of long work, with a fake clock."""

import contextlib
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.analysis.kinship import all_pairs
from popsim.analysis.tracing import pools
from popsim.utils import progress
from popsim.utils.parallel import iter_batches, map_batches, report_progress
from popsim.utils.progress import track_progress, track_subtask


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    return now


def test_first_task_logs_one_accurate_estimate(clock, caplog):
    def run_task(batch):
        clock[0] += 0 if batch.start else 30  # Setting up.
        with track_subtask(1 / 2):
            for second in range(50):
                clock[0] += 1
                report_progress((second + 1) / 50)
        assert len(caplog.messages) == 1
        with track_subtask(1 / 2), track_progress(50, "steps") as advance:
            for _ in range(50):
                clock[0] += 1
                advance(1)

    map_batches(run_task, iter_batches(6, 1), 1, 6, "pedigrees", hint="Ask for fewer.")
    # It is logged after 7 of the 600 seconds.
    assert caplog.messages == ["The 6 pedigrees will take about 9.9 minutes more. Ask for fewer."]


def test_short_work_logs_nothing_despite_compilation(clock, caplog):
    with track_progress(40, "steps") as advance:
        for step in range(40):
            if step == 1:
                clock[0] += 60
                progress.reset_time_estimate()
            clock[0] += 0.1
            advance(1)
    assert not caplog.messages


@pytest.mark.parametrize(
    "run_task",
    [
        lambda: analysis.trace(popsim.on_demand(population_size=3000, seed=1), threads=1),
        lambda: analysis.tajima(population_size=3000, loci=20, replicates=50, seed=1, threads=1),
        lambda: analysis.partition(population_size=20, replicates=2, seed=1, threads=1),
        lambda: analysis.curves(population_size=50, selfing=0, replicates=1, seed=1, threads=1),
    ],
    ids=["trace", "tajima", "partition", "curves"],
)
def test_long_tasks_advance_the_bar_in_small_steps(run_task, monkeypatch):
    # With kernel calls of their real length, a task of many calls would take seconds.
    monkeypatch.setattr(all_pairs, "PAIRS_PER_CALL", 1)
    monkeypatch.setattr(pools, "STEPS_PER_CALL", 20_000)
    steps = []
    bar = SimpleNamespace(update=steps.append, clear=lambda: None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.tqdm", lambda **options: contextlib.nullcontext(bar))
    run_task()
    assert np.max(steps) < 0.1 * np.sum(steps)


@pytest.mark.parametrize(
    ("options", "engine"),
    [({}, "forward"), ({"loci": 3}, "on-demand"), ({"demes": "@2"}, "on-demand")],
)
def test_validation_of_many_tiny_populations_chooses_a_fast_engine(options, engine, caplog):
    result = analysis.validate(population_size=4, replicates=20_000, seed=1, threads=8, **options)
    assert result.engine == engine
    assert ("Working on demand" in caplog.text) == (engine == "on-demand")
