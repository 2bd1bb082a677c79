"""Experiments with a selected site."""

import numpy as np
import pytest

from popsim import PopsimError, analysis

SELECTION_GRID = """
seed = 1
replicates = 200
population_size = 8
selfing = 0.4
recombination = 0.1
origin = 6
origin_frequency = 0.25
selection = {start = -0.5, stop = 2, points = 2}
"""


def run_grid(directory, text, **options):
    (directory / "grid.toml").write_text(text)
    return analysis.run(directory / "grid.toml", **options)


@pytest.mark.long
def test_estimated_means_agree_with_the_exact_ones(tmp_path):
    result = run_grid(tmp_path, SELECTION_GRID, replicates=2000)
    options = {"population_size": 8, "selfing": 0.4, "recombination": 0.1, "origin": 6}
    exact = [
        analysis.exact(**options, origin_frequency=0.25, selection=a).mean_j for a in (-0.5, 2)
    ]
    assert result.table["selection"].tolist() == [-0.5, 2]
    assert result.table["exact"].tolist() == exact
    assert result.passed is True
    assert result.table["tested"].all()


def test_points_without_exact_values_have_estimates_and_say_so(tmp_path):
    result = run_grid(tmp_path, SELECTION_GRID.replace("= 8", "= 130").replace("200", "20"))
    assert result.passed is None
    assert set(result.table["verdict"]) == {"none"}
    assert np.isnan(result.table["exact"]).all()
    assert (result.table["stderr"] > 0).all()
    assert "NO VERDICT" in str(result)
    assert "N = 120" in result.table["note"][0]


def test_a_coefficients_range_is_not_rounded(tmp_path):
    result = run_grid(tmp_path, SELECTION_GRID.replace("points = 2", "points = 3"), dry_run=True)
    assert result.table["selection"].tolist() == [-0.5, 0.75, 2]


@pytest.mark.parametrize("engine", ["chain", "pedigree"])
def test_neutral_engines_refuse(tmp_path, engine):
    with pytest.raises(PopsimError, match="for neutral models"):
        run_grid(tmp_path, f'engine = "{engine}"' + SELECTION_GRID, dry_run=True)
