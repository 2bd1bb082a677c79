import numpy as np
import pytest

import popsim
from popsim.utils import resources


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate -N 1 -o x.h5", "from 2 to 100,000,000, not 1"),
        ("simulate -N 100000001 -o x.h5", "from 2 to 100,000,000"),
        ("simulate -N 2.5 -o x.h5", "whole number"),
        ("simulate -N 1e999999999 -o x.h5", "whole number"),
        ("simulate -N 9 --loci 10001 -o x.h5", "from 1 to 10,000"),
        ("simulate -N 9 --selfing nan -o x.h5", "selfing must be a probability"),
        ("simulate -N 9 --selfing -0.1 -o x.h5", "selfing must be a probability"),
        ("simulate -N 9 --selfing 1/0 -o x.h5", "selfing must be a probability"),
        ("simulate -N 9 --recombination 50/N -o x.h5", "not 50/N with N = 9"),
        ("simulate -N 9 --recombination 0.1,0.2 --loci 5 -o x.h5", "one for each of the 4"),
        ("simulate -N 9 --generations 0 -o x.h5", "generations must be"),
        ("simulate -N 9 --seed -1 -o x.h5", "seed must be"),
        ("simulate -N 9 --threads 0 -o x.h5", "threads must be"),
        ("simulate -N 9 -o nowhere/x.h5", "no directory nowhere"),
        ("simulate -N 9 -o . --force", "not a regular file"),
        ("simulate -N 9 -o pop.h5", "use --force"),
        ("simulate -N 1e8 -o x.h5", "work on demand"),
        ("simulate -N 9", "Missing option '-o'"),
        ("exact -N 9 --recombination 0,01", "one rate or two"),
        ("exact -N 1,000", "without commas"),
        ("exact -N 9 -s 0.5", "popsim exact --help"),
        ("exact -N 3 --state q1", "needs 4 individuals"),
        ("exact -N 9 --state q13", "one of q1,"),
        ("trace", "give a file, or a model"),
        ("trace pop.h5 -N 9", "cannot be given with a file"),
        ("trace pop.h5 --locus-j 2", "from 0 to 1, not 2"),
        ("trace pop.h5 --chromosomes 0 1 2 24", "from 0 to 23, not 24"),
        ("trace pop.h5 --chromosomes 0 0 2 3", "different haplotypes"),
        ("trace pop.h5 --chromosomes 0 1 2 3 --state q5", "not both"),
        ("trace pop.h5 --samples 1e12", "samples must be"),
        ("trace pop.h5 -o t.xlsx", "end its name in .csv"),
        ("trace pop.h5 -o pop.h5 --force", "is the input"),
        ("validate -N 1e7 --engine forward", "on-demand engine"),
        ("validate -N 9 --engine backward", "forward, on-demand, chain"),
        ("validate -N 9 -o pop.h5", "must be a directory"),
        ("validate -N 9 --times t.csv --engine chain", "not both"),
    ],
)
def test_invalid_input_raises_one_error_and_changes_no_file(
    refused, stored, tmp_path, arguments, message
):
    original_bytes = stored.path.read_bytes()
    assert message in refused(arguments)
    assert list(tmp_path.iterdir()) == [stored.path]
    assert stored.path.read_bytes() == original_bytes


@pytest.mark.parametrize(
    "arguments",
    [
        "exact -N 9 --genetic-map in.csv",
        "simulate -N 9 --genetic-map in.csv",
        "info -N 9 --genetic-map in.csv",
        "export -N 9 --genetic-map chr7.csv in.csv",
        "trace -N 9 --genetic-map in.csv",
        "trace -N 9 --individuals in.csv",
        "condition -N 9 --all --individuals in.csv",
    ],
)
def test_no_input_is_replaced_by_the_output(refused, tmp_path, arguments):
    name, text = "in.map" if "simulate" in arguments else "in.csv", "bp,cM\n0,0\n1000,1\n"
    for file_name in (name, "chr7.csv"):
        (tmp_path / file_name).write_text(text)
    assert "is the input" in refused(f"{arguments} -o ./in.csv --force".replace("in.csv", name))
    assert (tmp_path / name).read_text() == text


def test_run_that_exceeds_memory_is_rejected_with_its_estimate(monkeypatch):
    monkeypatch.setattr(resources, "get_available_memory", lambda: 10**8)
    with pytest.raises(popsim.PopsimError, match=r"about 60\d MB of memory.*100 MB.*on demand"):
        popsim.simulate(population_size=1000, generations=100_000, threads=1)


def test_rates_may_be_written_as_in_the_paper():
    forms = [0.002, "0.002", "2e-3", "1/500", "3/N", " 3 / n "]
    assert {popsim.Model(population_size="1.5e3", selfing=form).selfing for form in forms} == {
        0.002
    }


def test_random_seed_is_printed_and_stored(command):
    result = command("simulate -N 5 -o p.h5 --json")
    assert ", seed " in command("simulate -N 5 -o other.h5").out
    assert command("info p.h5 --json").json["seed"] == result.json["seed"]
    assert command("simulate -N 5 -o p.h5 --json --force").json["seed"] != result.json["seed"]


def test_arguments_accept_equivalent_types(stored):
    assert popsim.info(stored).generations == 30
    exact = [
        popsim.analysis.condition(stored, individuals=individuals, drops=0).exact.mean
        for individuals in (5, np.int64(5), [5], "5")
    ]
    assert len(set(exact)) == 1
    for function in (popsim.load, popsim.info, popsim.read_pedigree, popsim.analysis.run):
        with pytest.raises(popsim.PopsimError, match="name of a file"):
            function(42)
