"""A pedigree that is larger than the sample from which its columns are detected."""

import numpy as np
import pandas as pd
import pytest

import popsim
from benchmarks.herds import build_herd
from popsim import analysis
from popsim.analysis.kinship import inbreeding as kinship
from tests.reading.pedigree_helpers import read_text


@pytest.mark.parametrize("id_format", ["{}", "DE{:010}", "{:07}"])
def test_herd_has_the_expected_parents(id_format):
    expected = build_herd(20_000)
    numbers = pd.DataFrame(np.c_[np.arange(len(expected)), expected] + 1)
    frame = numbers.map(lambda number: id_format.format(number) if number else "0")
    frame = frame.set_axis(["Tier", "sire", "dam"], axis=1).assign(weight=numbers[0] % 97)
    for pedigree in (
        read_text(frame.to_csv(index=False)),
        popsim.read_pedigree(frame.rename(columns={"Tier": "id"})),
    ):
        assert np.array_equal(pedigree.parents, expected)


def test_herd_has_the_same_values_by_either_method(monkeypatch):
    pedigree = popsim.read_pedigree(np.c_[np.arange(2000), build_herd(2000)] + 1)
    results = []
    for cost in (1e-9, 1e9):
        monkeypatch.setattr(kinship, "WORK_PER_VISIT", cost)
        results.append(analysis.condition(pedigree, all=True, pairs=False).everyone)
    assert results[0].p_coalesce == pytest.approx(results[1].p_coalesce, abs=1e-14)
    assert results[0].mean == pytest.approx(results[1].mean, nan_ok=True)
    assert results[0].p_coalesce[-100:].min() > 0
