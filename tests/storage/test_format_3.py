"""Files of populations under selection, or with other inheritance than an autosome's."""

import json
import shutil

import h5py
import numpy as np
import pytest

import popsim
from tests.engine.test_selection import ARRAYS, assert_matches_reference
from tests.models import DATA
from tests.reference_matings import LegacyReferenceDemography
from tests.selected_models import CASES, SEED, get_selection_reference, mark_slow_cases

SELECTION_FILE, INHERITANCE_FILE = DATA / "version-3.h5", DATA / "version-3-inheritance.h5"


@pytest.fixture
def file_copy(tmp_path):
    return shutil.copy(SELECTION_FILE, tmp_path / "pop.h5")


def test_a_version_3_file_loads_completely():
    population = popsim.load(SELECTION_FILE)
    case = CASES["demes"]._replace(condition=("0.1", "0.9"))
    legacy_graph = case.graph.asdict() | {"metadata": {"popsim_source_rule": 1}}
    assert population.model == popsim.Model(**case.options | {"demography": legacy_graph})
    assert_matches_reference(
        population, reference := case.build_reference(2026, 1, LegacyReferenceDemography)
    )
    assert popsim.info(SELECTION_FILE, verify=True).format_version == 3
    with h5py.File(SELECTION_FILE) as file:
        assert file.attrs["attempts"] == reference.attempt_count > 1
        assert file.attrs["origins"].tolist() == [14, 7]


@pytest.mark.parametrize("name", mark_slow_cases(CASES))
def test_every_model_survives_the_round_trip(tmp_path, name):
    options = CASES[name].options | {"seed": SEED, "output": tmp_path / "p.h5"}
    # The founders are younger than most origins.
    population = popsim.simulate(**options, generations=6, compress=True)
    assert population.model == popsim.Model(**CASES[name].options)
    assert_matches_reference(population, get_selection_reference(name))
    assert popsim.info(population.path, verify=True).verified


@pytest.mark.parametrize(
    ("name", "index", "value"),
    [
        ("allele_frequencies", (3, 1, 0), 0.123),
        ("allele_frequencies", (0, 0, 0), 0),
        ("allele_frequencies", (16, 0, 1), 0.5),
        ("selected_alleles", (2, 1, 1), 2),
        ("parents", (5, 0), 60_000),
    ],
)
def test_an_altered_dataset_is_found(refused, file_copy, name, index, value):
    with h5py.File(file_copy, "r+") as file:
        file[name][index] = value
    assert f"/{name}{list(index)} is not what its seed and model give" in refused(
        "info pop.h5 --verify"
    )


@pytest.mark.parametrize("name", ["allele_frequencies", "selected_alleles"])
def test_a_damaged_or_missing_dataset_is_found(refused, file_copy, name):
    with h5py.File(file_copy) as file:
        position = file[name].id.get_chunk_info(0).byte_offset
    data = bytearray(file_copy.read_bytes())
    data[position] ^= 1
    file_copy.write_bytes(data)
    assert f"/{name}, which fails its checksum" in refused("info pop.h5 --verify")
    with pytest.raises(popsim.PopsimError, match="checksum"):
        getattr(popsim.load(file_copy), name)
    with h5py.File(file_copy, "r+") as file:
        del file[name]
    assert f"/{name} is missing" in refused("info pop.h5")


@pytest.mark.parametrize("name", ["attempts", "origins"])
@pytest.mark.parametrize("value", [None, 999, [14, 8], "many"])
def test_an_altered_attribute_is_found(refused, file_copy, name, value):
    with h5py.File(file_copy, "r+") as file:
        del file.attrs[name]
        if value is not None:
            file.attrs[name] = value
    assert f"its attribute {name}" in refused("info pop.h5 --verify")


def test_an_altered_coefficient_or_version_is_found(refused, file_copy):
    with h5py.File(file_copy, "r+") as file:
        assert "A=0.9" in file.attrs["model"]
        file.attrs["model"] = file.attrs["model"].replace("A=0.9", "A=0.1")
    assert "altered" in refused("info pop.h5 --verify")
    with h5py.File(file_copy, "r+") as file:
        file.attrs["format_version"] = 2
    assert "not one of format version 2" in refused("info pop.h5")


@pytest.mark.parametrize("generations", [3, 16])
def test_an_export_holds_the_most_recent_generations(tmp_path, generations):
    original = popsim.load(SELECTION_FILE)
    exported = popsim.load(
        popsim.export(SELECTION_FILE, generations=generations, output=tmp_path / "p.h5")
    )
    assert popsim.info(exported.path, verify=True).attempts == popsim.info(SELECTION_FILE).attempts
    assert exported.generations == generations
    for name in {*ARRAYS} - {"founder_alleles", "heterozygosity"}:
        exported_rows = getattr(exported, name)
        np.testing.assert_array_equal(exported_rows, getattr(original, name)[: len(exported_rows)])


@pytest.mark.parametrize("name", ["demes", "since", "gaps between origins"])
def test_the_stored_crossovers_trace_each_allele_to_its_origin(tmp_path, name):
    reference, path = get_selection_reference(name), tmp_path / "p.h5"
    popsim.simulate(**CASES[name].options, seed=SEED, crossovers=True, output=path)
    assert popsim.info(path, verify=True).crossovers
    with h5py.File(path) as file:
        data, origins = {name: dataset[:] for name, dataset in file.items()}, file.attrs["origins"]
    for (k, c, j), allele in np.ndenumerate(data["selected_alleles"]):
        position = reference.sites[j].position
        n = position // 1000
        for offset in data["offsets"][: origins[j]]:
            start, stop = data["crossover_offsets"][2 * (offset + k) + c :][:2]
            crossover_count = sum(1000 * n < x <= position for x in data["crossovers"][start:stop])
            homolog = (data["start_sides"][offset + k, c, n] + crossover_count) % 2
            k, c = int(data["parents"][offset + k, c]), int(homolog)
        assert allele == reference.get_alleles(origins[j])[k][c][j]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("cloned", lambda old: old[::-1], "/cloned["),
        ("cloned", lambda old: old[1:], "its attributes call for"),
        ("cloned", None, "/cloned is missing"),
        ("map_rates", lambda old: old[:, ::-1], "its genetic map is not the one"),
        ("map_rates", lambda old: old[:, 0], "its genetic map is not the one"),
        ("map_rates", lambda old: old[:, [0, 1, 1]], "altered"),
        ("map_rates", lambda old: old[1:], "altered"),
        ("map_rates", lambda old: -old, "altered"),
        ("map_rates", None, "/map_rates is missing"),
    ],
)
def test_altered_clones_and_maps_are_found(refused, tmp_path, name, change, cause):
    with h5py.File(shutil.copy(INHERITANCE_FILE, tmp_path / "pop.h5"), "r+") as file:
        old = file.pop(name)[:]
        if change:
            file[name] = change(old)
    assert cause in refused("info pop.h5 --verify")
    assert cause in refused("export pop.h5 --individuals all -o out.csv")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "value"),
    [("interference", None), ("interference", "nu.tsv"), ("inheritance", None), ("cloning", 0.9)],
)
def test_an_altered_rule_of_inheritance_is_found(refused, tmp_path, name, value):
    with h5py.File(shutil.copy(INHERITANCE_FILE, tmp_path / "pop.h5"), "r+") as file:
        file.attrs["model"] = json.dumps(json.loads(file.attrs["model"]) | {name: value})
    assert "altered" in refused("info pop.h5 --verify")
