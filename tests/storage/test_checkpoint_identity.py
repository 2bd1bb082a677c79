"""A checkpoint is used only for the population and the generations that it contains."""

import shutil

import demes
import numpy as np
import pytest

import popsim
from popsim.engine.selection.breeder import Breeder
from popsim.io.storage.checkpoints import CheckpointStore
from popsim.sources.population import get_selected_history
from tests.models import DATA

GENOME = {"sequence_length": 1e6, "recombination_rate": 1e-8, "seed": 1}
# The model of data/checkpoints-version-3, which has chunks of 2,048 and 52 generations.
VERSION_3_OPTIONS = GENOME | {
    "population_size": 4,
    "dfe": "fixed:-0.5",
    "dfe_rate": 1e-6,
    "selection_from": 2100,
}
FIRST_CHUNK, SECOND_CHUNK = range(52, 2100), range(52)


def simulate_tables(population):
    tables = popsim.genealogy(population, samples=4).dump_tables()
    tables.provenances.clear()
    assert tables.mutations.num_rows
    return tables


@pytest.fixture
def bred_chunks(monkeypatch):
    """The generations of each chunk that is bred."""
    chunk_ranges, breed = [], Breeder.breed

    def record_chunk(self, key, generations, *arguments, **options):
        chunk_ranges.append(generations)
        return breed(self, key, generations, *arguments, **options)

    monkeypatch.setattr(Breeder, "breed", record_chunk)
    return chunk_ranges


def test_a_concurrent_run_with_other_positions_does_not_change_the_result(tmp_path):
    """The second run finds no checkpoint at its start, and writes its own after the first run's."""
    options = GENOME | {"population_size": 500, "dfe": "fixed:-0.002", "dfe_rate": 2e-8}
    options["selection_from"] = 1500
    first = popsim.on_demand(**options, checkpoints=tmp_path / "first")
    expected = simulate_tables(first)
    positions = list(range(0, 1_000_000, 500))
    second = popsim.on_demand(**options, positions=positions, checkpoints=tmp_path / "second")
    get_selected_history(second).collect_load_statistics()
    shutil.copytree(tmp_path / "second", tmp_path / "first", dirs_exist_ok=True)
    assert simulate_tables(first) == expected
    assert len(list(tmp_path.glob("first/*/*.npz"))) == 3


@pytest.mark.parametrize("source_seed", [1, 2])
def test_a_file_of_another_chunk_or_population_is_refused(tmp_path, source_seed):
    for seed in {1, source_seed}:
        simulate_tables(
            popsim.on_demand(**VERSION_3_OPTIONS | {"seed": seed}, checkpoints=tmp_path)
        )
    (source,) = tmp_path.glob(f"*-seed-{source_seed}-*/*+2100-*.haplotypes.npz")
    (target,) = tmp_path.glob("*-seed-1-*/*+52-*.haplotypes.npz")
    shutil.copy(source, target)
    with pytest.raises(popsim.PopsimError, match="does not match its name") as error:
        simulate_tables(popsim.on_demand(**VERSION_3_OPTIONS, checkpoints=tmp_path))
    assert str(target) in str(error.value)
    assert source.stem in str(error.value)


def shorten_births(arrays):
    arrays["differs"] = arrays["differs"][:-1]


def shorten_summary(arrays):
    arrays["counts"] = arrays["counts"][1:]


def make_haplotypes_older(arrays):
    arrays["effects"][:, 3] -= 1


@pytest.mark.parametrize(
    ("file_suffix", "modify", "expected_chunks"),
    [
        ("+52.births", dict, []),
        ("+52.births", shorten_births, [SECOND_CHUNK]),
        ("+52.summary", shorten_summary, [SECOND_CHUNK]),
        ("+52.haplotypes", make_haplotypes_older, [SECOND_CHUNK]),
        ("+2100.haplotypes", make_haplotypes_older, [FIRST_CHUNK, SECOND_CHUNK]),
    ],
)
def test_version_3_chunks_are_used_if_verified_and_otherwise_bred(
    tmp_path, bred_chunks, file_suffix, modify, expected_chunks
):
    expected = simulate_tables(popsim.on_demand(**VERSION_3_OPTIONS))
    directory = shutil.copytree(DATA / "checkpoints-version-3", tmp_path / "checkpoints")
    (path,) = directory.glob(f"*/*{file_suffix}.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    modify(arrays)
    np.savez(path, **arrays)
    bred_chunks.clear()
    assert simulate_tables(popsim.on_demand(**VERSION_3_OPTIONS, checkpoints=directory)) == expected
    assert bred_chunks == expected_chunks


@pytest.mark.parametrize(
    ("has_pulse", "version_3_digest"), [(False, "b658ba4d3402edde"), (True, "beb90e85d6c4c5a8")]
)
def test_version_3_is_not_read_for_a_graph_with_a_pulse(tmp_path, has_pulse, version_3_digest):
    builder = demes.Builder(defaults={"epoch": {"start_size": 4}})
    builder.add_deme("A")
    builder.add_deme("B")
    builder.add_migration(demes=["A", "B"], rate=0.3)
    if has_pulse:
        builder.add_pulse(sources=["A"], dest="B", proportions=[0.03], time=5)
    options = VERSION_3_OPTIONS | {"population_size": None, "demography": builder.resolve()}
    seed = options.pop("seed")
    directory = tmp_path / f"model-{version_3_digest}-seed-{seed}-replicate-0"
    directory.mkdir()
    np.savez(directory / "chunk.npz", counts=np.zeros(1))
    arrays = CheckpointStore(popsim.Model(**options), seed, 0, tmp_path).read_version_3("chunk")
    assert (arrays is None) == has_pulse
