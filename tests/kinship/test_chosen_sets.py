"""`--all` for chosen individuals, against `--all` for all and against each pair's result."""

import itertools
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import popsim
from benchmarks.herds import build_herd
from popsim import analysis
from tests.kinship.test_in_pedigree import FAMILY
from tests.reading.test_pedigree_sources import SPLIT


def test_a_chosen_set_is_a_subset_of_all_individuals():
    pedigree = popsim.read_pedigree(np.c_[np.arange(600), build_herd(600)] + 1)
    rows = np.random.default_rng(1).permutation(600)[:40]
    all_values = analysis.condition(pedigree, all=True).everyone
    subset_values = analysis.condition(pedigree, all=True, individuals=rows + 1).everyone
    assert list(subset_values.id) == list(rows + 1)
    for name in ("p_coalesce", "mean", "pair_p_coalesce", "pair_mean"):
        actual = getattr(subset_values, name)
        expected = getattr(all_values, name)[np.ix_(*[rows] * actual.ndim)]
        assert actual == pytest.approx(expected, nan_ok=True)
        assert np.array_equal(actual, actual.T, equal_nan=True)


def test_a_set_from_a_file_is_printed_and_written(command, refused):
    Path("family.csv").write_text(FAMILY)
    Path("some.txt").write_text('id\nson\n\n"child of sibs"\n')
    line, expected = "condition family.csv --all --individuals some.txt", [[4, 3], [3, 5]]
    assert "0.375" in command(line).out
    assert (
        8 * np.array(command(f"{line} --json").json["everyone"]["pair_p_coalesce"]) == expected
    ).all()
    assert command(f"{line} -o k.csv").status == command(f"{line} -o k.h5").status == 0
    frame = pd.read_csv("k.csv", index_col="id")
    assert (8 * frame.filter(like="pair_p_coalesce:").values).tolist() == expected
    assert frame.loc["son", "pair_mean:child of sibs"] == pytest.approx(4 / 3)
    with h5py.File("k.h5") as file:
        assert (8 * file["pair_p_coalesce"][:]).tolist() == expected
    Path("son").write_text("wife\n")
    assert command("condition family.csv --all --individuals son --json").json["everyone"][
        "id"
    ] == ["son"]
    assert "named twice" in refused("condition family.csv --all --individuals son wife son")
    Path("some.txt").write_text("\n")
    assert "names no one" in refused(line)


def test_matrices_are_computed_only_if_written(command):
    Path("family.csv").write_text(FAMILY)
    line = "condition family.csv --all --memory-limit 0 --json"
    for options in ("", "-o out.csv", "-o out.h5 --no-pairs", "-o pairs.h5"):
        notes = " ".join(command(f"{line} {options}").json["notes"])
        assert ("no all-pairs matrices" in notes) == (options == "-o pairs.h5")


@pytest.mark.parametrize("names", [[7, 0, 3], ["g2i1", 8, "g5i0", "g2i6", "g6i3"]])
def test_a_set_in_a_population_has_each_pairs_values(tmp_path, names):
    (tmp_path / "split.yaml").write_text(SPLIT)
    population = popsim.on_demand(demography=tmp_path / "split.yaml", generations=6, seed=3)
    actual = analysis.condition(population, all=True, individuals=names).everyone
    for a, b in itertools.combinations_with_replacement(range(len(names)), 2):
        exact = analysis.condition(
            population, individuals=list({names[a], names[b]}), drops=0
        ).exact
        within_values = actual.p_coalesce[a], actual.mean[a]
        values = within_values if a == b else (actual.pair_p_coalesce[a, b], actual.pair_mean[b, a])
        assert values == pytest.approx((exact.p_coalesce, exact.mean), abs=1e-6)
    limited_result = analysis.condition(population, all=True, individuals=names, memory_limit=0.002)
    assert limited_result.mean_is_conditional
    assert list(limited_result.everyone.id) == list(actual.id)
    assert limited_result.everyone.pair_p_coalesce == pytest.approx(actual.pair_p_coalesce)


def test_a_huge_population_needs_a_depth(command, refused):
    line = "condition -N 1e6 --seed 1 --all --individuals 1 2 3"
    assert "Or give --generations" in refused(line)
    assert command(f"{line} --generations 8 --json").json["mean_is_conditional"]
