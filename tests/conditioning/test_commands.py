"""The sources, outputs, warnings and errors of `condition` and related commands."""

import re

import demes
import h5py
import numpy as np
import pandas as pd
import pytest

import popsim
from popsim import analysis
from tests.kinship.test_in_pedigree import FAMILY
from tests.models import DATA, SPLIT, build_deme, build_demes_graph
from tests.pedigree_effects.test_many_pedigrees import GROWING

ISOLATED_DEMES = build_demes_graph(build_deme("A", 4), build_deme("B", 5))


def test_file_and_model_give_the_same_answer_on_any_threads(command, stored):
    model = "-N 12 --selfing 0.3 --recombination 0.2 --generations 30 --seed 5"
    for arguments in ("--individuals 2 9", "--all", "--state q6 --drops 777"):
        assert (
            command(f"condition pop.h5 {arguments} --json --threads 1").json
            == command(f"condition {model} {arguments} --json --threads 3").json
        )


@pytest.mark.long
def test_beyond_the_memory_limit_only_drops_are_given(command, refused):
    line = "condition -N 1e6 --generations 1000 --seed 1"
    result = command(f"{line} --individuals 5 --drops 8 --json").json
    assert result["exact"] is None
    assert result["drops"]["mean"] > 1000
    assert "16 TB" in result["notes"][0]
    assert "--memory-limit" in refused(f"{line} --all")
    assert "--memory-limit" in refused(f"{line} --individuals 5 --drops 0")


def test_outputs_hold_the_results(command, stored, tmp_path):
    everyone = analysis.condition(stored, all=True).everyone
    pair = analysis.condition(stored, individuals=1)
    for line in (
        "--all -o all.csv",
        "--all -o all.h5",
        "--individuals 1 -o one.h5",
        "--individuals 1 -o one.png",
        "--individuals 1 --drops 0 -o one.csv",
    ):
        assert command(f"condition pop.h5 {line}").status == 0
    table = pd.read_csv("all.csv")
    assert table.to_dict("list") == {
        "id": list(range(12)),
        "p_coalesce": pytest.approx(everyone.p_coalesce, rel=1e-14),
        "mean": pytest.approx(everyone.mean, rel=1e-14),
    }
    assert list(pd.read_csv("one.csv")) == ["time", "probability", "p_coalesce", "p_both"]
    with h5py.File("all.h5") as matrices, h5py.File("one.h5") as one:
        assert np.array_equal(matrices["pair_mean"], everyone.pair_mean)
        assert np.array_equal(one["t_j"], pair.drops.t_j)
        assert np.array_equal(one["probability"], pair.exact.probabilities)
    assert (tmp_path / "one.png").stat().st_size > 10_000


def test_an_altered_pedigree_is_not_conditioned_on(refused, stored):
    with h5py.File(stored.path, "r+") as file:
        file["parents"][20, 0, 0] = 500
    for arguments in ("--all", "--individuals 0", "--individuals 0 --no-exact"):
        assert "altered" in refused(f"condition pop.h5 {arguments}")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--individuals A [B], --state Q or --all"),
        ("--individuals 12", "from 0 to 11, not 12"),
        ("--individuals 1 1", "named twice"),
        ("--individuals 1 2 3", "one or two individuals"),
        ("--individuals 1 2 --state q1", "needs 4 named individuals"),
        ("--all --drops 5", "takes no state"),
        ("--individuals 1 --loci 3", "from 1 to 2"),
        ("--individuals 1 --drops 0 --no-exact", "nothing to compute"),
        ("--individuals 1 --tolerance 0", "tolerance must be"),
        ("--all --missing 0", "in a text file"),
    ],
)
def test_bad_options_are_rejected(refused, stored, options, cause):
    assert cause in refused(f"condition pop.h5 {options}")


@pytest.mark.long
def test_a_model_and_its_population_give_one_answer(command):
    model, individuals = popsim.Model(demography=SPLIT, recombination=0.1), ["g2i11", 3]
    on_demand = analysis.condition(model, individuals=individuals, seed=4)
    stored = analysis.condition(popsim.simulate(model, seed=4), individuals=individuals)
    line = "condition --recombination 0.1 --seed 4 --individuals g2i11 3 --json --demography"
    assert on_demand.drops.t_j.tolist() == stored.drops.t_j.tolist()
    assert on_demand.drops.corr == command(line, DATA / "split.yaml").json["drops"]["corr"]
    assert (on_demand.drops.chromosomes // 2 == [11, 3, 11, 3]).all()


@pytest.mark.parametrize(
    ("line", "model", "cause"),
    [
        ("condition --individuals 0 8 --generations 9", ISOLATED_DEMES, "can never meet"),
        ("condition --all --generations 9", ISOLATED_DEMES, "can never meet"),
        ("condition --individuals 0", ISOLATED_DEMES, "Give --generations"),
        ("curves --state q11 --demes A,B -o c.png", ISOLATED_DEMES, "can never meet"),
        ("partition --state q11 --demes A,B", ISOLATED_DEMES, "can never meet"),
        ("tajima --state q11 --demes A,B", ISOLATED_DEMES, "can never meet"),
        ("draw --individuals 0 8 -o d.png", ISOLATED_DEMES, "can never meet"),
        ("condition --state q12", ISOLATED_DEMES, "say with --demes"),
        ("condition --individuals 0 --demes A", ISOLATED_DEMES, "not both"),
        (
            "condition --individuals g5i9",
            GROWING,
            "generation 5 must be a whole number from 0 to 8",
        ),
        ("condition --individuals g5i0 --generations 4", GROWING, "founders are generation 4"),
        ("condition --individuals Eve", GROWING, "like g20i1"),
        ("partition --generations 50", GROWING, "only the sample's own generation"),
        ("draw --individuals 0 g61i0 -o d.png", GROWING, "at most 60 generations"),
        (
            "condition --all",
            build_demes_graph(build_deme("A", {"start_size": 1e5, "end_time": 3}, 5)),
            "480 GB",
        ),
    ],
)
def test_impossible_samples_are_rejected(refused, line, model, cause):
    demes.dump(demes.Graph.fromdict(model), "model.yaml")
    assert cause in refused(f"{line} --demography model.yaml")


@pytest.mark.parametrize(
    ("line", "unused"),
    [
        ("family.csv --all --recombination 0.1 --loci 2 --seed 1", "loci recombination seed"),
        ("family.csv --all --tolerance 1e-9 --threads 2 --force", "force tolerance threads"),
        ("family.csv --all --memory-limit 10 -o out.csv --force", ""),
        ("family.csv --individuals son --recombination 0.1 --seed 1 --threads 2", ""),
        ("family.csv --individuals son --loci 1 --recombination 0.1", "recombination"),
        ("pop.h5 --individuals 1 --drops 0 --loci 2 --seed 1 --tolerance 1e-3", "seed"),
        ("pop.h5 --state q5 --drops 0 --loci 2 --recombination 0.1", "loci recombination"),
        (
            "pop.h5 --state q5 --no-exact --tolerance 1e-3 --memory-limit 9",
            "tolerance memory-limit",
        ),
        ("pop.h5 --individuals 1 --memory-limit 0 --tolerance 1e-3", "tolerance"),
        ("-N 5 --generations 9 --all --seed 1 --recombination 0.1", "recombination"),
        ("-N 5 --generations 9 --state q5 --seed 1 --loci 1", "loci"),
        (
            "-N 5 --generations 9 --all --sequence-length 9 --recombination-rate 0.01",
            "sequence-length recombination-rate",
        ),
    ],
)
def test_an_option_with_no_effect_gets_a_warning(command, stored, tmp_path, line, unused):
    (tmp_path / "family.csv").write_text(FAMILY)
    result = command(f"condition {line}")
    assert result.status == 0
    assert re.findall(r"Not used: --(\S+), as", result.err) == unused.split()
