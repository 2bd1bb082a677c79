"""A run with --checkpoints resumes from wherever it was stopped, and gives the same population."""

import itertools
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tskit

import popsim
from popsim.engine.selection import breeder, chunks
from popsim.io.storage import checkpoints
from popsim.sources.population import get_selected_history
from tests import processes
from tests.dfe_models import CASES
from tests.selected_models import SEED


@pytest.fixture
def bred_chunks(monkeypatch):
    """Shorten the chunks, and record the generations of each chunk that is bred."""
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 0)
    monkeypatch.setattr(chunks, "MIN_CHUNK_LENGTH", 10)
    monkeypatch.setattr(breeder, "STATISTICS_SAMPLE_COUNT", 5)
    calls, breed = [], breeder.Breeder.breed

    def record_chunk(self, key, generations, *arguments, **options):
        calls.append(generations)
        return breed(self, key, generations, *arguments, **options)

    monkeypatch.setattr(breeder.Breeder, "breed", record_chunk)
    return calls


def simulate_case(name, directory, samples=3, **change):
    population = popsim.on_demand(
        **CASES[name].options | {"seed": SEED} | change, checkpoints=directory
    )
    tables = popsim.genealogy(population, samples=samples).dump_tables()
    tables.provenances.clear()
    return tables, get_selected_history(population).collect_load_statistics()[1].tobytes()


def list_checkpoints(directory):
    return sorted(directory.glob("*/*.npz"), key=lambda path: path.stat().st_mtime_ns)


@pytest.mark.long
@pytest.mark.parametrize("name", ["condition", "since"])
def test_a_run_resumes_after_any_file(name, bred_chunks, tmp_path, monkeypatch):
    expected, put, written = simulate_case(name, None), checkpoints.CheckpointStore.put, []
    with monkeypatch.context() as patch:
        patch.setattr(
            checkpoints.CheckpointStore,
            "put",
            lambda self, checkpoint_name, arrays: (
                written.append(checkpoint_name) or put(self, checkpoint_name, arrays)
            ),
        )
        assert simulate_case(name, tmp_path) == expected
    (directory,) = tmp_path.iterdir()
    for finished_count in range(len(written), max(-1, len(written) - 5), -1):
        for checkpoint_name in written[finished_count:]:
            (directory / f"{checkpoint_name}.npz").unlink()
        bred_chunks.clear()
        assert simulate_case(name, tmp_path) == expected
        assert len(bred_chunks) == len(written) // 3 - finished_count // 3


def test_a_finished_run_gives_further_samples_without_breeding(bred_chunks, tmp_path):
    expected, ancient = (
        simulate_case("selfers", None, samples) for samples in (7, {"pop_0": 2, "pop_0@14": 2})
    )
    simulate_case("selfers", tmp_path)
    bred_chunks.clear()
    assert simulate_case("selfers", tmp_path, 7) == expected
    assert not bred_chunks
    assert simulate_case("selfers", tmp_path, {"pop_0": 2, "pop_0@14": 2}) == ancient
    assert bred_chunks == [range(14, 20)]


@pytest.mark.usefixtures("bred_chunks")
@pytest.mark.parametrize(
    "change",
    [
        {"seed": 4},
        {"replicate": 1},
        {"selfing": 0.1},
        {"dfe_rate": 3e-4},
        {"dfe": "gamma:-0.1,0.3", "dominance": 0.21},
        {"dfe_regions": "a:0-999"},
        {"recombination_rate": 1e-4},
    ],
)
def test_another_population_in_the_same_directory_has_separate_checkpoints(tmp_path, change):
    first = simulate_case("outcrossers", tmp_path)
    assert (
        simulate_case("outcrossers", tmp_path, **change)
        == simulate_case("outcrossers", None, **change)
        != first
    )


CORRUPTIONS = {
    "truncated": lambda data: data[: len(data) // 2],
    "a bit in the middle": lambda data: (
        data[: (index := len(data) // 2)] + bytes([data[index] ^ 1]) + data[index + 1 :]
    ),
    "a smaller shape": lambda data: re.sub(
        rb"('shape': \()\d(\d)", rb"\1 \2", data, count=1
    ).replace(b"'descr'", b'"descr"', 1),
}


@pytest.mark.long
@pytest.mark.usefixtures("bred_chunks")
@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_corruption_is_reported_and_deleting_the_file_recovers(corruption, tmp_path):
    """The population is large enough that a reader need not reach the end of an array at once."""
    large_options = {"population_size": 200, "selection_from": 20}
    expected, error_count = simulate_case("outcrossers", tmp_path, **large_options), 0
    for path in list_checkpoints(tmp_path):
        path.write_bytes(CORRUPTIONS[corruption](original_bytes := path.read_bytes()))
        try:
            actual = simulate_case("outcrossers", tmp_path, **large_options)
        except popsim.PopsimError as error:
            Path(re.search(r"checkpoint (.*) is damaged.* Delete it", str(error))[1]).unlink()
            actual = simulate_case("outcrossers", tmp_path, **large_options)
            error_count = error_count + 1
        assert actual == expected
        path.write_bytes(original_bytes)
    # All but the haplotypes of the older chunk, which are no longer read.
    assert error_count == 5


def test_a_flipped_bit_in_a_header_or_the_index_is_detected_or_harmless(tmp_path):
    store = checkpoints.CheckpointStore(popsim.Model(**CASES["selfers"].options), 1, 0, tmp_path)
    store.put("chunk", arrays := {"a": np.arange(3), "b": np.ones(2)})
    (path,) = list_checkpoints(tmp_path)
    original_bytes, error_count = path.read_bytes(), 0
    for index, bit in itertools.product(range(len(original_bytes)), (1, 128)):
        path.write_bytes(
            original_bytes[:index]
            + bytes([original_bytes[index] ^ bit])
            + original_bytes[index + 1 :]
        )
        try:
            np.testing.assert_equal(store.get("chunk"), arrays)
        except popsim.PopsimError:
            error_count += 1
    assert error_count > len(original_bytes)


@pytest.mark.long
def test_a_killed_run_keeps_its_finished_files_and_resumes_to_the_same_result(tmp_path, command):
    command_line = (
        "export -N 100 --sequence-length 1e6 --recombination-rate 1e-8 --dfe fixed:-0.02 "
        "--dfe-rate 5e-8 --selection-from 7000 --seed 1 --samples 5 --checkpoints"
    )
    process = processes.start_popsim(f"{command_line} kept -o killed.trees", tmp_path)
    processes.wait_until(lambda: list(tmp_path.glob("kept/*/*.summary.npz")), process)
    process.kill()
    processes.wait_for_exit(process)
    modification_times = {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("kept/*/*.summary.npz")
    }
    assert command(f"{command_line} kept -o again.trees").status == 0
    assert command(f"{command_line} fresh -o whole.trees").status == 0
    assert modification_times == {path: path.stat().st_mtime_ns for path in modification_times}
    resumed, uninterrupted = (tskit.load(f"{name}.trees").tables for name in ("again", "whole"))
    assert resumed.equals(uninterrupted, ignore_provenance=True)


def test_memory_does_not_grow_with_the_generations(monkeypatch):
    """With the limits on what stays in memory lowered to the size of this population."""
    for name, value in ("CHUNK_BYTES", 0), ("CACHE_BYTES", 0), ("MIN_CHUNK_LENGTH", 250):
        monkeypatch.setattr(chunks, name, value)
    monkeypatch.setattr(checkpoints, "MAX_MEMORY_BYTES", 0)
    monkeypatch.setattr(breeder, "STATISTICS_SAMPLE_COUNT", 1)

    def measure_peak_bytes(generations):
        options = CASES["outcrossers"].options | {"population_size": 1000, "dfe_rate": 2e-6}
        options |= {"recombination_rate": 1e-5}
        tracemalloc.start()
        try:
            popsim.genealogy(**options | {"selection_from": generations}, samples=2, seed=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The first run loads kernels, and by 1,500 generations the tracer's capacity is constant.
    _, short, long = map(measure_peak_bytes, (10, 1500, 3500))
    extra_parent_bytes = 4 * 1000 * 2000
    assert long - short < extra_parent_bytes / 4
