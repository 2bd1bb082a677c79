import json
import tempfile
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import popsim
from popsim.engine.blocks import BLOCK_BYTES
from popsim.io.storage import hdf5_chunks
from tests.engine.test_engine import ARRAYS, RATES
from tests.models import DATA, MATINGS, build_deme, build_demes_graph
from tests.reference_matings import ReferenceDemography


def test_plain_h5py_reads_the_documented_layout(stored):
    with h5py.File(stored.path) as file:
        attributes = dict(file.attrs)
        assert json.loads(attributes.pop("provenance"))["parameters"]["seed"] == 5
        assert attributes.pop("recombination").tolist() == [0.2]
        assert attributes == {
            "format": "popsim",
            "format_version": 1,
            "population_size": 12,
            "selfing": 0.3,
            "num_loci": 2,
            "seed": 5,
            "replicate": 0,
            "generator": "splitmix64-v1",
        }
        assert {name: data.shape for name, data in file.items()} == {
            "parents": (30, 12, 2),
            "transmission": (30, 12, 2, 1),
            "founder_alleles": (12, 2, 2),
            "heterozygosity": (31, 2),
        }
        for data in file.values():
            assert data.fletcher32
            assert data.attrs["description"]
            assert all(axis.label for axis in data.dims)


@pytest.mark.long
@given(
    st.integers(2, 40),
    RATES,
    st.lists(RATES, max_size=12),
    st.integers(1, 30),
    st.integers(0, 2**64 - 1),
    st.booleans(),
)
@example(2, 0.5, [0.01] * 9999, 2, 2**64 - 1, False)
def test_any_population_survives_the_round_trip(size, selfing, rates, generations, seed, compress):
    model = {
        "population_size": size,
        "selfing": selfing,
        "recombination": rates,
        "generations": generations,
        "seed": seed,
    }
    expected = popsim.simulate(**model)
    with tempfile.TemporaryDirectory() as directory:
        actual = popsim.simulate(**model, output=Path(directory, "p.h5"), compress=compress)
        assert (actual.model, actual.seed, actual.generations) == (
            expected.model,
            seed,
            generations,
        )
        assert popsim.info(actual.path, verify=True).verified
        for name in ARRAYS:
            assert np.array_equal(getattr(actual, name), getattr(expected, name))


@given(arrays(np.uint16, st.integers(1, 1500), elements=st.sampled_from([0, 1, 255, 65534, 65535])))
@example(np.zeros(3, np.uint16))
@example(np.full(1000, 65535, np.uint16))
def test_our_checksum_is_the_one_that_hdf5_writes(words):
    encoded = np.empty(len(words) + 2, np.uint16)
    hdf5_chunks.copy_with_checksum(words, encoded)
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        dataset = file.create_dataset("words", data=words, chunks=words.shape, fletcher32=True)
        assert dataset.id.read_direct_chunk((0,))[1] == encoded.tobytes()


def test_a_generation_may_span_several_chunks(tmp_path):
    model = {"population_size": 1_000_001, "generations": 2, "seed": 1}
    stored = popsim.simulate(**model, output=tmp_path / "p.h5")
    with h5py.File(stored.path) as file:
        assert 1_000_001 % file["parents"].chunks[1] > 0
        assert np.array_equal(file["parents"], popsim.simulate(**model).parents)
    assert popsim.info(stored.path, verify=True).verified


def test_a_chunk_may_span_two_blocks_of_generations(tmp_path):
    model = {
        "demography": build_demes_graph(
            build_deme("A", {"start_size": 900}), build_deme("B", {"start_size": 101})
        )
    }
    model |= {"generations": 2500, "seed": 1}
    stored = popsim.simulate(**model, output=tmp_path / "p.h5", threads=3)
    expected = popsim.simulate(**model)
    with h5py.File(stored.path) as file:
        assert file["parents"].nbytes > BLOCK_BYTES and file["parents"].id.get_num_chunks() > 2
        for name in ARRAYS:
            assert np.array_equal(file[name], getattr(expected, name))
    assert popsim.info(stored.path, verify=True).verified


def test_a_very_large_chunk_is_written_whole():
    values = np.arange(3_000_000, dtype=np.uint32)
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        dataset = file.create_dataset("x", values.shape, "u4", chunks=values.shape, fletcher32=True)
        write_buffer = hdf5_chunks.ChunkWriteBuffer(threading.Lock())
        hdf5_chunks.ChunkedDataset(dataset).write(0, values, write_buffer)
        write_buffer.flush()
        assert np.array_equal(dataset, values)


@pytest.mark.parametrize("name", ARRAYS)
def test_a_flipped_byte_in_any_dataset_is_found(refused, stored, name):
    with h5py.File(stored.path) as file:
        byte_offset = file[name].id.get_chunk_info(0).byte_offset + 5
    data = bytearray(stored.path.read_bytes())
    data[byte_offset] ^= 1
    stored.path.write_bytes(data)
    assert f"/{name}, which fails its checksum" in refused("info pop.h5 --verify")
    if name in ("parents", "transmission"):
        assert "checksum" in refused("trace pop.h5")


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["version-2.h5", "chromosomes.h5", "version-3.h5", "version-3-inheritance.h5"]
)
def test_a_flipped_byte_or_a_cut_in_formats_2_and_3_is_found(refused, tmp_path, name):
    original_bytes, path = (DATA / name).read_bytes(), tmp_path / "pop.h5"
    chunk_offsets = []
    with h5py.File(DATA / name) as file:
        file.visititems(
            lambda _, item: (
                chunk_offsets.append(item.id.get_chunk_info(0).byte_offset)
                if isinstance(item, h5py.Dataset)
                else None
            )
        )
    assert len(chunk_offsets) >= 6
    for byte_offset in chunk_offsets:
        path.write_bytes(
            original_bytes[:byte_offset]
            + bytes([original_bytes[byte_offset] ^ 1])
            + original_bytes[byte_offset + 1 :]
        )
        assert "damaged" in refused("info pop.h5 --verify")
    path.write_bytes(original_bytes[: len(original_bytes) // 2])
    assert "cut off" in refused("info pop.h5")


@pytest.mark.long
@given(
    st.lists(st.integers(2, 9), min_size=4, max_size=4),
    st.floats(0, 0.5),
    st.sampled_from(list(MATINGS)),
    st.integers(1, 12),
    st.booleans(),
)
def test_any_history_survives_the_round_trip(sizes, rate, mating, generations, compress):
    old_size, start_size, end_size, other_size = sizes
    history = build_demes_graph(
        build_deme("old", {"start_size": old_size, "end_time": 6}),
        build_deme("A", {"start_size": start_size, "end_size": end_size}, ancestors=["old"]),
        build_deme("B", other_size, ancestors=["old"]),
        migrations=[{"demes": ["A", "B"], "rate": rate}],
    )
    model = popsim.Model(demography=history, **MATINGS[mating])
    run_options = {"generations": generations, "seed": sum(sizes)}
    with tempfile.TemporaryDirectory() as directory:
        stored = popsim.simulate(
            model, **run_options, output=f"{directory}/p.h5", compress=compress
        )
        assert popsim.info(stored, verify=True).model == model
        expected = ReferenceDemography(model.demography, **MATINGS[mating])
        parents, *_ = expected.simulate([0.5], sum(sizes), 0, generations)
        assert stored.parents.tolist() == parents


def build_parent_setter(value):
    return lambda file: file["parents"].__setitem__((3, 4, 1), value(file["parents"][3, 4, 1]))


def build_attribute_setter(name, value):
    return lambda file: file.attrs.__setitem__(name, value)


@pytest.mark.parametrize(
    ("alter", "cause"),
    [
        (
            build_parent_setter(lambda old: 60_000),
            "/parents[3, 4, 1] is not what its seed and model give",
        ),
        (build_parent_setter(lambda old: (old + 1) % 12), "/parents[3, 4, 1]"),
        (build_attribute_setter("selfing", 0.5), "altered"),
        (build_attribute_setter("selfing", np.nan), "selfing must be a probability"),
        (build_attribute_setter("seed", "five"), "seed must be a whole number"),
        (build_attribute_setter("population_size", 13), "its attributes call for"),
        (build_attribute_setter("num_loci", 9), "its attributes call for"),
        (build_attribute_setter("generator", "other"), "generator 'other' is unknown"),
        (build_attribute_setter("format_version", 5), "Upgrade popsim"),
        (build_attribute_setter("format", "loom"), "not a popsim population file"),
        (lambda file: file.attrs.__delitem__("seed"), "attribute seed is missing"),
        (lambda file: file.__delitem__("transmission"), "/transmission is missing"),
    ],
)
def test_an_altered_file_is_refused(refused, stored, alter, cause):
    with h5py.File(stored.path, "r+") as file:
        alter(file)
    assert cause in refused("trace pop.h5")
    assert cause in refused("info pop.h5 --verify")


@pytest.mark.parametrize("name", ["founder_alleles", "heterozygosity"])
def test_verify_finds_altered_results(refused, stored, name):
    with h5py.File(stored.path, "r+") as file:
        file[name][2] = 23
    assert f"/{name}[2, 0" in refused("info pop.h5 --verify")


def test_missing_foreign_and_cut_off_files_are_refused(refused, stored, tmp_path):
    (tmp_path / "text.h5").write_text("t_i,t_j\n")
    (tmp_path / "cut.h5").write_bytes(stored.path.read_bytes()[:-100])
    for name, cause in {
        "none.h5": "No such file",
        "text.h5": "not HDF5",
        "cut.h5": "cut off",
        ".": "directory",
    }.items():
        assert cause in refused(f"info {name}")
        assert cause in refused(f"trace {name}")


def test_a_file_that_the_user_has_open_can_be_read(stored):
    with h5py.File(stored.path):
        assert popsim.info(stored.path).generations == 30


def test_a_file_that_was_replaced_after_loading_is_noticed(stored):
    popsim.simulate(population_size=5, seed=1, output=stored.path, force=True)
    with pytest.raises(popsim.PopsimError, match="another population"):
        popsim.analysis.trace(stored)
