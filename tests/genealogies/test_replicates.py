"""`genealogy` with `replicates` and `mutation_rate`, and the fast-forwarding of generations."""

import itertools
import json
import logging
import threading

import msprime
import pytest
import tskit

import popsim
from popsim.genealogies import windows
from tests.models import build_deme, build_demes_graph

GENOME = {"sequence_length": [2000, 500], "recombination_rate": 1e-5}
MODEL = {"population_size": 40, "selfing": 0.3, **GENOME}
SWEEP = MODEL | {"selection": 0.5, "selected_site": "1:700", "origin": 30}
FAMILY = "id,father,mother\nc,a,b\nd,a,b\ne,c,d\nf,c,d\n"


def get_comparable_tables(trees):
    tables = trees.dump_tables()
    tables.provenances.clear()
    return tables


@pytest.fixture
def family(tmp_path):
    (path := tmp_path / "family.csv").write_text(FAMILY)
    return path


@pytest.mark.parametrize(
    ("in_pedigree", "options"),
    [
        (False, MODEL | {"samples": 5}),
        (False, MODEL | {"individuals": [3, "g2i1"], "generations": 10, "chromosome": 2}),
        (False, SWEEP | {"final_frequency": 0.5, "samples": 5}),
        (True, GENOME),
        (True, MODEL | {"individuals": ["a", "e"]}),
        (True, MODEL | {"samples": 1}),
    ],
    ids=["a model", "roots", "a sweep", "a pedigree", "founders with a past", "a drawn child"],
)
def test_replicates_equal_single_calls_and_exports(in_pedigree, options, family, tmp_path):
    source, options = family if in_pedigree else None, options | {"seed": 7, "mutation_rate": 2e-4}
    single_calls = [
        popsim.genealogy(source, **options, replicate=replicate) for replicate in range(5)
    ]
    assert all(
        get_comparable_tables(a) != get_comparable_tables(b)
        for a, b in itertools.combinations(single_calls, 2)
    )
    assert sum(trees.num_mutations for trees in single_calls) > 5
    for threads in (1, 3):
        replicates = popsim.genealogy(source, **options, replicates=5, threads=threads)
        assert list(map(get_comparable_tables, replicates)) == list(
            map(get_comparable_tables, single_calls)
        )
    (later,) = popsim.genealogy(source, **options, replicate=3, replicates=1)
    path = popsim.export(source, **options, replicate=3, output=tmp_path / "3.trees")
    assert (
        get_comparable_tables(later)
        == get_comparable_tables(single_calls[3])
        == get_comparable_tables(tskit.load(path))
    )


def test_provenance_reproduces_a_replicate_of_a_random_seed():
    *_, last = popsim.genealogy(**MODEL, samples=3, replicates=3)
    parameters = json.loads(last.provenance(0).record)["parameters"]
    reproduced = popsim.genealogy(
        **MODEL, samples=3, seed=parameters["seed"], replicate=parameters["replicate"]
    )
    assert parameters["replicate"] == 2 and get_comparable_tables(
        reproduced
    ) == get_comparable_tables(last)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (MODEL | {"replicates": 0}, "replicates must be a whole number"),
        (MODEL | {"replicates": True}, "replicates must be a whole number"),
        (MODEL | {"replicate": 2**63 - 1}, "from 1 to 1,"),
        (MODEL | {"samples": 41}, "samples must be"),
        (MODEL | {"mutation_rate": -1}, "mutation_rate must be"),
        (MODEL | {"chromosome": 3}, "chromosome"),
        (SWEEP | {"selection": -0.9, "final_frequency": 1}, "trying would not end"),
        ({"population_size": 5, "mutation_rate": 1e-8}, "only loci"),
        ({"source": popsim.on_demand(**MODEL)}, "a population is one replicate"),
    ],
)
def test_invalid_input_is_rejected_before_iteration(options, message):
    with pytest.raises(popsim.PopsimError, match=message):
        popsim.genealogy(**{"replicates": 2} | options)


def test_prefetching_is_bounded_and_threads_stop_on_close(monkeypatch):
    calls, initial_threads = [], set(threading.enumerate())
    sim_mutations = msprime.sim_mutations

    def record_call(*args, **kwargs):
        calls.append(1)
        return sim_mutations(*args, **kwargs)

    # With one chromosome, msprime is called once for each replicate.
    monkeypatch.setattr(msprime, "sim_mutations", record_call)
    replicates = popsim.genealogy(
        **MODEL, samples=2, chromosome=1, mutation_rate=1e-6, replicates=10**12, threads=2
    )
    assert len(list(itertools.islice(replicates, 10))) == 10
    replicates.close()
    for thread in set(threading.enumerate()) - initial_threads:
        thread.join(30)
        assert not thread.is_alive()
    assert 10 <= len(calls) <= 15


def test_warnings_are_deduplicated_per_call_and_not_in_the_users_loop(caplog):
    options = SWEEP | {"samples": 2, "seed": 1, "generations": 31, "mutation_rate": 1e-6}
    with caplog.at_level(logging.WARNING, "popsim"):
        for _ in popsim.genealogy(**options, replicates=6):
            popsim.genealogy(**MODEL, samples=1, positions="1:1")
    assert caplog.text.count("has not coalesced") == caplog.text.count("lost in some") == 1
    assert caplog.text.count("Not used: positions") == 6


GROWING_DEMES = build_demes_graph(
    build_deme("old", {"start_size": 300, "end_time": 150, "selfing_rate": 0.6}),
    build_deme("A", {"start_size": 50, "end_size": 400}, ancestors=["old"]),
    build_deme("B", {"start_size": 100, "end_time": 40}, ancestors=["old"]),
)


@pytest.mark.parametrize(
    "options",
    [
        {"population_size": 400, "samples": 6},
        {"population_size": 150, "selfing": 0.8, "samples": 40, "generations": 300},
        {"demography": GROWING_DEMES, "samples": "A=5,B@60=2,old@400=2"},
        {"population_size": 200, "mating": "two-sexes", "inheritance": "1=X", "samples": 6},
        pytest.param(
            {"population_size": 30, "mating": "two-sexes", "cloning": 0.3, "interference": "3,0.2"},
            marks=pytest.mark.long,
        ),
    ],
    ids=["outbred", "selfing", "demes", "X", "clones and interference"],
)
def test_fast_forwarding_changes_no_tree(options, monkeypatch):
    """The regular step is tested against the reference, on maps too long for fast-forwarding."""
    options = options | {"sequence_length": [2000, 30], "recombination_rate": 1.2e-5, "seed": 1}
    model_options = {
        name: value
        for name, value in options.items()
        if name not in ("samples", "generations", "seed")
    }
    genome = popsim.Model(**model_options).genome

    def trace_replicates(fast_forwards):
        for index in range(2):
            (window,) = windows.build_windows(genome, index)
            assert window.has_rare_crossovers == fast_forwards
        return list(
            map(get_comparable_tables, popsim.genealogy(**options, replicates=15, ancestors=True))
        )

    fast_forwarded = trace_replicates(fast_forwards=True)
    monkeypatch.setattr(windows, "RARE_CROSSOVER_MORGANS", -1)
    assert fast_forwarded == trace_replicates(fast_forwards=False)
