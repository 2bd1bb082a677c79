"""The source deme of a child's parents, and stored results of the earlier source rule."""

import json
import shutil

import demes
import h5py
import numpy as np
import pytest

import popsim
from popsim import analysis
from tests.models import DATA, SPLIT, build_deme, build_demes_graph
from tests.reference_matings import ReferenceDemography

pytestmark = pytest.mark.filterwarnings("ignore:Multiple pulses")


def build_migration(source, dest, rate):
    return {"source": source, "dest": dest, "rate": rate}


def build_pulse(source, dest, proportion, time=5):
    return {"sources": [source], "dest": dest, "proportions": [proportion], "time": time}


def build_graph(*events, **new_deme):
    """The demes A, B and C, of which C has the fields `new_deme`."""
    return build_demes_graph(
        build_deme("A", 9),
        build_deme("B", 9),
        build_deme("C", 9, **new_deme),
        migrations=[event for event in events if "rate" in event],
        pulses=[event for event in events if "time" in event],
    )


FROM_A = {"ancestors": ["A"], "start_time": 5}
# Each graph, with the probabilities of A, B and C as the source of a child of C in generation 4.
CASES = {
    "a pulse precedes migration": (
        build_graph(build_migration("B", "C", 0.3), build_pulse("A", "C", 0.03)),
        [0.03, 0.291, 0.679],
    ),
    "a pulse does not redirect another deme's migrants": (
        build_graph(build_migration("B", "C", 0.2), build_pulse("A", "B", 0.5)),
        [0, 0.2, 0.8],
    ),
    "migration does not redirect a pulse": (
        build_graph(build_migration("A", "B", 0.2), build_pulse("B", "C", 0.5)),
        [0, 0.5, 0.5],
    ),
    "the specification's example": (
        build_graph(build_pulse("A", "C", 0.25), build_pulse("B", "C", 0.2)),
        [0.2, 0.2, 0.6],
    ),
    "the specification's example in reverse": (
        build_graph(build_pulse("B", "C", 0.2), build_pulse("A", "C", 0.25)),
        [0.25, 0.15, 0.6],
    ),
    "a pulse passes on an earlier one": (
        build_graph(build_pulse("A", "B", 0.5), build_pulse("B", "C", 0.4)),
        [0.2, 0.2, 0.6],
    ),
    "a pulse does not pass on a later one": (
        build_graph(build_pulse("B", "C", 0.4), build_pulse("A", "B", 0.5)),
        [0, 0.4, 0.6],
    ),
    "a lineage that pulses return to its deme does not migrate": (
        build_graph(
            build_migration("A", "C", 0.5), build_pulse("C", "B", 0.5), build_pulse("B", "C", 0.4)
        ),
        [0.3, 0.2, 0.5],
    ),
    "migration into an ancestor": (
        build_graph(build_migration("B", "A", 0.2), **FROM_A),
        [1, 0, 0],
    ),
    "a pulse into an ancestor": (build_graph(build_pulse("B", "A", 0.2), **FROM_A), [1, 0, 0]),
    "a pulse and migration into a new deme": (
        build_graph(build_migration("B", "C", 0.2), build_pulse("B", "C", 0.5), **FROM_A),
        [0.4, 0.6, 0],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_sources_follow_the_specification(case, caplog):
    data, expected = CASES[case]
    model = popsim.Model(demography=data)
    sources = model.history.compute_sources(4)[2]
    assert [sources.get(index, 0) for index in range(3)] == pytest.approx(expected)
    assert ReferenceDemography(model.demography).compute_source_probabilities(
        2, 4
    ) == pytest.approx(expected)
    assert not caplog.messages


def test_sources_equal_the_reference_in_random_graphs():
    rng = np.random.default_rng(1)
    for _ in range(100):
        pairs = [(a, b) for a in "ABC" for b in "ABC" if a != b]
        is_new = rng.random() < 0.5
        migrations = [build_migration(*pair, rng.random() / 2) for pair in pairs]
        pulses = [build_pulse(*pairs[index], rng.random()) for index in rng.integers(6, size=3)]
        events = [event for event in migrations if rng.random() < 0.5]
        events += [pulse for pulse in pulses if not (is_new and pulse["sources"] == ["C"])]
        new_deme = FROM_A | {"ancestors": ["A", "B"], "proportions": [0.3, 0.7]} if is_new else {}
        model = popsim.Model(demography=build_graph(*events, **new_deme))
        for index, sources in model.history.compute_sources(4).items():
            expected = ReferenceDemography(model.demography).compute_source_probabilities(index, 4)
            assert [sources.get(source, 0) for source in range(3)] == pytest.approx(expected)


@pytest.mark.parametrize(("time", "expected"), [(5.2, {0: 0.8, 1: 0.2}), (4.8, {0: 1})])
def test_rounding_keeps_the_order_of_a_pulse_and_a_demes_start(time, expected):
    model = popsim.Model(demography=build_graph(build_pulse("B", "A", 0.2, time), **FROM_A))
    assert model.history.compute_sources(4)[2] == pytest.approx(expected)


def test_the_metadata_has_the_rule_only_where_the_rules_differ():
    legacy = {"metadata": {"popsim_source_rule": 1}}
    assert popsim.Model(demography=SPLIT.asdict() | legacy) == popsim.Model(demography=SPLIT)
    assert popsim.Model(demography=SPLIT).demography.metadata == {}
    data, _ = CASES["a pulse precedes migration"]
    old, new = popsim.Model(demography=data | legacy), popsim.Model(demography=data)
    assert old != new and new.demography.metadata == {"popsim_source_rule": 2}
    assert old.history.compute_sources(4)[2] == pytest.approx({0: 0.021, 1: 0.3, 2: 0.679})
    assert "source rule 1" in str(old) and "source rule" not in str(new)
    with pytest.raises(popsim.PopsimError, match=r"popsim_source_rule .* must be 1 or 2, not 3"):
        popsim.Model(demography=data | {"metadata": {"popsim_source_rule": 3}})


# Both files hold 6 generations of source-rules.yaml with seed 2026. The rules differ in generation
# 2, which is stored, and in generation 9, which is beyond the founders.
LEGACY_FILE, CURRENT_FILE = DATA / "source-rule-1.h5", DATA / "version-4.h5"
GRAPH = DATA / "source-rules.yaml"


def test_a_version_4_file_equals_the_reference():
    population = popsim.load(CURRENT_FILE)
    assert population.model == popsim.Model(demography=GRAPH, recombination=0.2)
    parents, _, alleles, _ = ReferenceDemography(demes.load(GRAPH)).simulate([0.2], 2026, 0, 6)
    assert population.parents.tolist() == parents
    assert population.founder_alleles.tolist() == alleles
    assert popsim.info(CURRENT_FILE, verify=True).format_version == 4


def test_a_legacy_file_keeps_its_population_beyond_its_founders(tmp_path):
    expected = json.loads((DATA / "source-rule-1.json").read_text())
    population = popsim.load(LEGACY_FILE)
    with h5py.File(LEGACY_FILE) as file:
        assert np.array_equal(population.parents, file["parents"])
    assert not np.array_equal(population.parents, popsim.load(CURRENT_FILE).parents)
    sample = {"state": "q11", "demes": "B,C"}
    assert analysis.exact(population.model, **sample).mean_i == expected["mean_i"]
    copy = tmp_path / "copy.h5"
    popsim.export(LEGACY_FILE, output=copy)
    for path in (LEGACY_FILE, copy):
        assert popsim.info(path, verify=True).format_version == 2
        times = analysis.trace(path, **sample, samples=30, complete=True)
        assert times.t_i.tolist() == expected["t_i"]


@pytest.mark.long
def test_checkpoints_of_the_two_rules_are_separate(tmp_path):
    options = {"sequence_length": 1e6, "recombination_rate": 1e-8, "selection_from": 12}
    options |= {"dfe": "fixed:-0.1", "dfe_rate": 1e-7, "seed": 1, "checkpoints": tmp_path}
    for demography in (popsim.load(LEGACY_FILE).model.demography, GRAPH):
        popsim.simulate(demography=demography, generations=12, **options)
    assert len(list(tmp_path.glob("model-*"))) == 2


@pytest.fixture
def experiments(tmp_path):
    """Each NAME.toml, with its graph and the output directory NAME of a run under source rule 1."""
    directory = shutil.copytree(DATA / "source-rule-1-experiments", tmp_path / "experiments")
    for path in (GRAPH, DATA / "split.yaml"):
        shutil.copy(path, directory)
    return directory


@pytest.mark.parametrize("name", ["grid", "priors"])
def test_a_stored_experiment_that_the_rule_affects_is_not_resumed(name, experiments):
    with pytest.raises(popsim.PopsimError, match="holds results of another experiment"):
        analysis.run(experiments / f"{name}.toml", output=experiments / name)


def test_a_stored_experiment_that_the_rule_does_not_affect_is_resumed(experiments, caplog):
    with caplog.at_level("INFO", "popsim"):
        analysis.run(experiments / "unaffected.toml", output=experiments / "unaffected")
    assert "Resuming: 1 of 1 replicates are finished." in caplog.messages
