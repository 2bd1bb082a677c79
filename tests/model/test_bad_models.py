import contextlib
import json
import pickle
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popsim
from popsim import analysis
from tests.models import DATA, EVERYTHING, SPLIT, build_deme, build_demes_graph, build_islands

ISOLATED = build_demes_graph(build_deme("A", 5), build_deme("B", 5))
SWAPPING = ISOLATED | {"migrations": [{"demes": ["A", "B"], "rate": 1}]}
GROWTH_EPOCH = {"start_size": 10, "end_size": 20, "end_time": 0}


def build_graph_with_epochs(*epochs, time=9):
    return build_demes_graph(build_deme("A", {"start_size": 5, "end_time": time}, *epochs))


@pytest.mark.long
@pytest.mark.parametrize(
    ("demography", "arguments", "message"),
    [
        ({"demes": []}, "exact", "not a valid Demes model: toplevel: required field 'time_units'"),
        ({"time_units": "generations"}, "exact", "the field demes is missing"),
        (
            ISOLATED | {"pulses": [{"sources": ["A"], "dest": "B", "proportions": [2], "time": 3}]},
            "exact",
            "invalid pulse: must have 0 <= proportions <= 1",
        ),
        (
            build_graph_with_epochs({"cloning_rate": 0.1}),
            "exact --cloning 0.2",
            "has cloning rates of its own",
        ),
        (build_graph_with_epochs(1), "exact", "the deme A in generation 1 is too small to mate"),
        (build_graph_with_epochs(0.2), "exact", "has a size of 0.2"),
        (
            build_graph_with_epochs({"end_time": 8.7}, 4),
            "exact",
            "from 9 to 8.7 generations ago, which rounds to no",
        ),
        (
            build_graph_with_epochs(),
            "exact",
            "no deme of the graph lives in generation 0.*such as A@9",
        ),
        (
            build_graph_with_epochs(),
            "trace --demes @8",
            "no deme of the graph lives in generation 8",
        ),
        (
            build_graph_with_epochs(),
            "trace --chromosomes 0 1 0 1",
            "no deme of the graph lives in generation 0",
        ),
        (
            build_graph_with_epochs(),
            "condition --all --generations 50",
            "no deme of the graph lives in gen",
        ),
        (build_graph_with_epochs(), "condition --demes A@9", "no present.*Give --generations"),
        (
            build_graph_with_epochs(),
            "simulate --generations 20 -o x.h5",
            "where a forward run ends",
        ),
        (build_graph_with_epochs(4, time=1e13), "exact", "the limit is 1,000,000,000,000"),
        (
            build_graph_with_epochs(GROWTH_EPOCH, time=1e8),
            "exact",
            "grow or shrink during 100,000,000 generations",
        ),
        (
            build_demes_graph(build_deme("A", 6e8), build_deme("B", 6e8)),
            "exact",
            "1,200,000,000 individuals at once",
        ),
        (build_graph_with_epochs(1e9 + 1), "exact", "from 1 to 1,000,000,000"),
        (
            build_graph_with_epochs(6e8),
            "simulate -o x.h5",
            "limit for breeding forward is 100,000,000",
        ),
        (build_graph_with_epochs(6e8), "info --generations 1", "limit for breeding forward"),
        (build_graph_with_epochs(6e8), "validate --engine forward", "limit for breeding forward"),
        (build_demes_graph(*(build_deme(f"d{k}", 2) for k in range(101))), "exact", "101 demes"),
        (
            build_graph_with_epochs(*({"end_time": t} for t in range(5001, -1, -1)), time=6000),
            "exact",
            "5,002 diff",
        ),
        (build_islands(41, 2, 0.001), "exact --demes d0", "The limit for exact values is 40"),
        (build_islands(7, 4, 0.001), "exact --demes d0 --ld 0.1", "The limit for two loci is 6"),
        (
            build_graph_with_epochs({"selfing_rate": 0.5}),
            "exact --selfing 0.1",
            "selfing rates of its own",
        ),
        (build_graph_with_epochs(4), "exact --selfing 1/N", "where there is no N"),
        (build_graph_with_epochs(4), "exact -N 9", "either a population size"),
        (build_graph_with_epochs(4), "exact --scenario iv", "--scenario is for the paper's model"),
        (
            build_graph_with_epochs(3),
            "exact --state q1",
            "needs 4 individuals, and the deme A has 3",
        ),
        (ISOLATED, "exact", "say with --demes where the sample is from. The present has A, B"),
        (ISOLATED, "exact --demes C", "there is no deme 'C'"),
        (ISOLATED, "exact --demes A,B", "q12 samples 1 individual, and --demes names 2"),
        (SPLIT.asdict_simplified(), "trace --demes old", "not alive in generation 0.*old@10"),
        (SPLIT.asdict_simplified(), "trace --demes A@10", "from generation 0 back to 9"),
        (SPLIT.asdict_simplified(), "trace --demes old@12 --generations 11", "--complete"),
        (ISOLATED, "exact --state q11 --demes A,B", "demes A and B can never meet"),
        (ISOLATED, "validate --state q11 --demes A,B", "can never meet"),
        (ISOLATED, "trace --state q11 --demes A,B", "can never meet.*--generations"),
        (ISOLATED, "trace --chromosomes 0 10 0 1 --generations 5 --complete", "can never meet"),
        (ISOLATED, "simulate -o x.h5", "can never meet.*--generations"),
        (SWAPPING, "trace --state q11 --demes A,B", "can never meet"),
        (build_graph_with_epochs(4), "exact --mating monogamy --selfing 0.1", "rules out selfing"),
        (
            build_graph_with_epochs(4),
            "exact --mating two-sexes --male-share 0.1",
            "generation 1 has no males",
        ),
        (build_graph_with_epochs(4), "exact --male-share 0.1", "is for --mating two-sexes"),
        (
            build_graph_with_epochs(4),
            "exact --family-share 0.5",
            "either --family-chance or --family-generations",
        ),
        (build_graph_with_epochs(4), "exact --family-chance 0.5", "need --family-share"),
    ],
)
def test_invalid_model_raises_one_error(refused, tmp_path, demography, arguments, message):
    (tmp_path / "g.yaml").write_text(json.dumps(demography))
    assert re.search(message, refused(f"{arguments} --demography g.yaml"))
    assert [path.name for path in tmp_path.iterdir()] == ["g.yaml"]


@pytest.mark.parametrize("text", ["", "demes: [", "- 1", "a: 1\n---\nb: 2", "\0\1"])
def test_error_names_a_file_that_is_not_a_graph(refused, tmp_path, text):
    (tmp_path / "g.yaml").write_text(text)
    assert "g.yaml is not" in refused("exact --demography g.yaml")


def iter_leaf_fields(data):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield from iter_leaf_fields(value) if isinstance(value, dict | list) else [(data, key)]


@given(
    st.integers(0, 999),
    st.sampled_from([0, -1, 0.4, 1, 2.5, 6.8, 1e-300, 1e300, np.inf, np.nan, True, None, "A", []]),
    st.sampled_from([1, 0.7, 3]),
)
def test_corrupted_graph_is_valid_or_raises_a_popsim_error(
    field_index, invalid_value, generation_time
):
    data = EVERYTHING.asdict() | {"time_units": "years", "generation_time": generation_time}
    container, key = (fields := list(iter_leaf_fields(data)))[field_index % len(fields)]
    container[key] = invalid_value
    with contextlib.suppress(popsim.PopsimError):
        demography = popsim.Model(demography=data).history
        for phase in demography.phases:
            for probabilities in phase.sources.values():
                assert sum(probabilities.values()) == pytest.approx(1)
                assert probabilities.keys() <= demography.get_living_epochs(phase.start + 1).keys()


def test_a_selfing_rate_of_true_is_one_as_in_demes():
    first, second = (
        popsim.Model(demography=build_graph_with_epochs({"selfing_rate": s})) for s in (True, 1)
    )
    assert first.history == second.history


def test_a_graph_saved_on_windows_reads_the_same(tmp_path):
    text = (DATA / "split.yaml").read_text().replace("\n", "\r\n")
    (tmp_path / "g.yaml").write_bytes(text.encode("utf-16"))
    assert popsim.Model(demography=tmp_path / "g.yaml") == popsim.Model(demography=SPLIT)


def test_isolated_demes_work_wherever_the_answer_is_finite():
    single_deme = analysis.exact(population_size=5)
    assert analysis.exact(demography=ISOLATED, demes="B").corr == pytest.approx(single_deme.corr)
    # False alarms: 1 in 1,000.
    assert analysis.validate(demography=ISOLATED, demes="B", seed=1).passed
    population = popsim.simulate(demography=ISOLATED, generations=200, seed=1)
    assert np.isnan(analysis.trace(population, state="q11", demes="A,B").t_i).all()


def test_a_deme_of_one_may_self():
    demography = build_graph_with_epochs({"start_size": 1, "selfing_rate": 1})
    # False alarms: 1 in 1,000.
    result = analysis.validate(demography=demography, replicates=10**6, engine="on-demand", seed=1)
    assert result.passed


def test_a_model_and_its_options_are_interchangeable():
    paper_model = popsim.Model(population_size=10, selfing="3/N", recombination=0.1)
    for model in (
        paper_model,
        popsim.Model(demography=build_graph_with_epochs(GROWTH_EPOCH), mating="monogamy"),
    ):
        assert popsim.Model(**vars(model)) == model == pickle.loads(pickle.dumps(model))
        assert analysis.exact(model) == analysis.exact(**vars(model))
        assert analysis.exact(model, recombination=0).corr == 1
        by_model = analysis.trace(model, seed=1).t_i
        assert (by_model == analysis.trace(**vars(model), seed=1).t_i).all()
        assert (by_model == analysis.trace(popsim.simulate(model, seed=1)).t_i).all()
    assert replace(paper_model, selfing=0).selfing == 0
    with pytest.raises(TypeError, match="Did you mean 'selfing'"):
        analysis.exact(population_size=10, selfng=0.1)


@pytest.mark.parametrize("name", ["parents", "offsets", "deme_sizes", "heterozygosity", "model"])
def test_altered_format_2_file_is_rejected(refused, tmp_path, name):
    popsim.simulate(demography=SPLIT, generations=30, seed=1, output=tmp_path / "p.h5")
    with h5py.File(tmp_path / "p.h5", "r+") as file:
        if name == "model":
            file.attrs[name] = file.attrs[name].replace("0.9", "0.5")
        else:
            file[name][3] += 1
    assert "has been altered" in refused("info p.h5 --verify")
