"""Conventions of all commands: accepted forms of input, warnings of unused input, and errors."""

import io
import sys
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import popsim
from popsim import analysis, cli
from popsim.analysis import theory
from popsim.model.options import OPTIONS
from popsim.utils import parsing

MODEL = {"population_size": 12, "selfing": 0.3, "recombination": "1/(2N)"}
REGION = "-N 9 --sequence-length 100 --recombination-rate 1e-3"
DFE_MODEL = f"{REGION} --dfe fixed:-0.1 --dfe-rate 1e-3 --selection-from 5"
SWEEP_MODEL = f"{REGION} --selection 0.1 --origin 3"


@pytest.mark.parametrize(
    ("forms", "rate"),
    [
        (["1/(2N)", "1/2N", "1 / (2 * n)", "0.5/N", ".5/(N)", "2/(4 N)", np.array("1/2N")], "1/20"),
        (["1/N^2", "2/(2N**2)", "1e-1/N", np.array(0.01), np.array(0.01, np.float32)], "1/100"),
        (["1-1/N", "1 − 2/(2N)"], "9/10"),
    ],
)
def test_rates_in_units_of_n(forms, rate):
    assert {parsing.parse_probability("r", form, 10) for form in forms} == {Fraction(rate)}


@pytest.mark.parametrize("form", ["1/2*N", "1/(2N", "1/2N)", "1/0N", "0.2-0.1", "1 0/N", "N", True])
def test_ambiguous_rate_is_refused(form):
    with pytest.raises(popsim.PopsimError, match="must be a probability"):
        parsing.parse_probability("r", form, 100)


def test_zero_dimensional_arrays_are_numbers():
    scalars = MODEL | {"recombination": 0.1}
    arrays = {name: np.array(value) for name, value in scalars.items()}
    assert analysis.exact(**arrays) == analysis.exact(**scalars)
    population = popsim.on_demand(**arrays, seed=np.array(1), generations=np.array(9))
    assert population.model == popsim.Model(**scalars)
    exact = [analysis.condition(population, individuals=k, drops=0).exact for k in (np.array(2), 2)]
    assert exact[0].mean == exact[1].mean
    assert analysis.curves(population_size=5, selfing=np.array(0.5)).selfing.tolist() == [0.5]


@pytest.mark.long
def test_tilde_expands_to_the_home_directory(command, tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.mkdir()
    # Matplotlib would build its font cache anew under another home.
    import_module("matplotlib.font_manager")
    monkeypatch.setenv("HOME", str(home))
    for line in (
        "simulate -N 6 --seed 1 -o ~/p.h5",
        "info ~/p.h5",
        "export ~/p.h5 -o ~/p.fam",
        "trace ~/p.h5 -o ~/t.csv",
        "validate -N 6 --replicates 10 --engine chain -o ~/v",
    ):
        assert command(line).status == 0
    assert popsim.read_pedigree("~/p.fam").path == home / "p.fam"
    assert {path.name for path in home.glob("[!.]*")} == {"p.h5", "p.fam", "t.csv", "v"}
    assert list(tmp_path.iterdir()) == [home]


def test_every_theory_function_takes_the_whole_model(caplog):
    model, one_locus_model = MODEL | {"loci": 5}, {"population_size": 12, "selfing": 0.3}
    assert theory.single_locus_moments(**model) == theory.single_locus_moments(**one_locus_model)
    assert theory.survival(7, **model) == theory.survival(7, **one_locus_model)
    assert theory.effective_size(**model) == pytest.approx(10.2)
    assert theory.limit_survival(1, **model) == theory.limit_survival(1, selfing=0.3)
    assert theory.joint_survival(3, 4, **model) == theory.joint_survival(3, 4, **MODEL)
    assert len(theory.transition_matrix(**model).states) == 17
    assert not caplog.text
    assert theory.tajima_variance(**model) == theory.tajima_variance(**one_locus_model, loci=5)
    assert "unlinked" in caplog.text
    with pytest.raises(popsim.PopsimError, match="recombination must be"):
        theory.survival(7, **one_locus_model, recombination=2)


@pytest.mark.parametrize("generations", [None, 3, 40])
def test_info_takes_any_population(tmp_path, generations):
    options = MODEL | {"loci": 30, "seed": 1, "generations": generations}
    on_disk = popsim.info(popsim.simulate(**options, output=tmp_path / "p.h5"))
    in_memory = popsim.info(popsim.simulate(**options), verify=True)
    on_demand = popsim.info(popsim.on_demand(**options), verify=True)
    for name in ("model", "generations", "seed", "coalesced_loci"):
        assert getattr(on_disk, name) == getattr(in_memory, name) == getattr(on_demand, name)
    assert (in_memory.verified, on_demand.verified, in_memory.file_bytes) == (True, False, None)


def test_keywords_override_a_model_in_condition():
    options = {"recombination": 0, "loci": 3, "individuals": 0, "drops": 0, "seed": 1}
    from_model = analysis.condition(popsim.Model(population_size=5), **options)
    from_keywords = analysis.condition(population_size=5, **options)
    assert (from_model.exact.p_coalesce, from_model.notes) == (
        from_keywords.exact.p_coalesce,
        from_keywords.notes,
    )


def test_a_model_shows_only_its_options():
    model = popsim.Model(**MODEL)
    assert {name for name in dir(model) if not name.startswith("_")} == set(OPTIONS)


def test_verify_finds_a_change_in_memory():
    population = popsim.simulate(**MODEL, seed=1)
    population.parents.flags.writeable = True
    population.parents[0, 0, 0] ^= 1
    with pytest.raises(popsim.PopsimError, match="parents are not"):
        popsim.info(population, verify=True)


@pytest.mark.parametrize(
    ("line", "suggestion"),
    [
        ("exact -N 9 --selfnig 0.1", "--selfing"),
        ("exact -N 9 --recomb=0.1", "--recombination"),
        ("exact --population_size 9", "--population-size"),
        ("exact -n 9", "-N"),
        ("trace -N 9 --sede 1", "--seed"),
        ("simualte -N 9", "simulate"),
        ("exact -N 9 --selection 0.1", None),
        ("exact -N 9 --seed 1", None),
        ("breed -N 9", None),
    ],
)
def test_only_a_similar_option_is_suggested(refused, line, suggestion):
    message = refused(line)
    assert f"Did you mean {suggestion}?" in message if suggestion else "Did you mean" not in message


def test_list_of_rates_is_one_chromosome_with_a_warning(caplog):
    result = analysis.exact(population_size=100, recombination=np.linspace(0, 0.5, 20))
    assert (result.locus_i, result.locus_j, result.r, result.corr) == (0, 1, 0, 1)
    assert "19 of the 20 recombination rates, as only loci 0 and 1 of 21" in caplog.text
    for rates in ({0.1: 0.2}, {0.1, 0.2}):
        for function in (analysis.exact, analysis.validate, popsim.simulate):
            with pytest.raises(popsim.PopsimError, match=type(rates).__name__):
                function(population_size=9, recombination=rates)


@pytest.mark.parametrize(
    ("line", "unused_input"),
    [
        ("exact -N 9 --recombination 0.1,0.2", "1 of the 2 recombination rates"),
        ("validate -N 9 --recombination 0.1,0.2 --engine chain --seed 1", "1 of the 2"),
        ("trace -N 9 --recombination 0.1,0.2", "1 of the 2"),
        ("draw -N 3 --recombination 0.1,0.2 --generations 2 -o x.svg", "1 of the 2"),
        ("exact -N 9 --recombination 0.1 --locus-j 0", "--recombination"),
        ("simulate -N 9 --recombination 0.1 --loci 1 -o x.h5", "--recombination"),
        ("exact -N 9 --selfing 0.1 --selfing 0.2", "the earlier --selfing"),
        ("export pop.h5 --seed 2 -o x.fam", "--seed"),
        ("trace pop.h5 --seed 2 --chromosomes 0 1 0 1", "--seed"),
        ("trace pop.h5 --force", "--force"),
        ("tajima -N 5 --loci 2 --replicates 9 --force", "--force"),
        ("info pop.h5 --seed 2", "--seed"),
        ("info pop.h5 --threads 2", "--threads"),
        ("info -N 9 --verify", "--verify"),
        (f"genetic-load {DFE_MODEL} --generations 2", "--generations"),
        (f"genetic-load {DFE_MODEL} --positions 1:5", "--positions"),
        (f"frequencies {SWEEP_MODEL} --positions 1:5 --selected-site 1:7", "--positions"),
        ("exact -N 9 --recombination 0.1,0.2 --locus-j 2", None),
        ("simulate -N 9 --recombination 0.1,0.2 -o x.dat", None),
        ("export pop.h5 --seed 2 --samples 2 -o x.fam", None),
        ("trace -N 9 --seed 2 --chromosomes 0 1 0 1", None),
        ("info -N 9 --seed 1", None),
    ],
)
def test_unused_input_gets_one_warning(command, stored, line, unused_input):
    result = command(line)
    assert (result.status, result.err.count("Not used")) == (0, bool(unused_input))
    assert not unused_input or f"Not used: {unused_input}" in result.err


def test_simulate_checks_the_output_extension(command, refused, caplog):
    assert "popsim export FILE.h5 -o a.trees" in refused("simulate -N 9 -o a.trees")
    assert not Path("a.trees").exists()
    assert "will be HDF5" in command("simulate -N 9 -o a.txt").err
    assert popsim.load("a.txt").model.population_size == 9
    popsim.simulate(population_size=9, compress=True)
    assert "Not used: compress=True" in caplog.text


def test_unexpected_error_exits_with_status_2(refused, monkeypatch):
    monkeypatch.setattr(analysis, "validate", lambda **options: 1 / 0, raising=False)
    assert "unexpected ZeroDivisionError at test_conventions.py" in refused("validate -N 9")


def test_an_unexpected_error_shows_its_traceback_on_request(refused, monkeypatch):
    monkeypatch.setattr(analysis, "validate", lambda **options: 1 / 0, raising=False)
    monkeypatch.delenv("POPSIM_TRACEBACK", raising=False)
    short_message = refused("validate -N 9")
    assert "POPSIM_TRACEBACK=1" in short_message and "Traceback" not in short_message
    monkeypatch.setenv("POPSIM_TRACEBACK", "1")
    assert "in _handle_default" in refused("validate -N 9").partition("Traceback (most recent")[2]
    assert "Traceback" not in refused("simulate -N 0 -o a.h5")


def test_output_is_readable_in_windows_1252(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "argv", ["popsim", "exact", "-N", "99", "--scenario", "i"])
    monkeypatch.setattr(cli.signal, "signal", lambda *handler: None)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    print("10⁻⁵⁹ 10⁸ σ̃ ≥ 牛", file=stream)
    text = stream.buffer.getvalue().decode("cp1252")
    assert "limit - exact" in text
    assert "N -> inf" in text
    assert text.endswith("10^-59 10^8 sigma~ >= \\u725b\n")
