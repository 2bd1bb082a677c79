"""Exports of samples from earlier generations, where the graph has no present."""

import pytest
import tskit

import popsim
from tests.models import build_deme, build_demes_graph

ANCIENT = build_demes_graph(build_deme("A", {"start_size": 30, "end_time": 700}))


def test_an_ancient_graph_exports_just_its_sample(tmp_path):
    options = {"demography": ANCIENT, "samples": {"A@700": 2}, "seed": 1}
    trees = tskit.load(popsim.export(**options, output=tmp_path / "x.trees"))
    assert trees.nodes_time[trees.samples()].tolist() == [700] * 4
    table = popsim.export(**options, generations=702, output=tmp_path / "x.csv").read_text()
    assert sum(row.startswith("g700i") for row in table.splitlines()) == 2


@pytest.mark.parametrize("sample_options", [{}, {"samples": 2}, {"individuals": [1]}])
def test_an_ancient_graph_has_no_present_to_sample(sample_options):
    with pytest.raises(popsim.PopsimError, match="such as A@700"):
        popsim.genealogy(demography=ANCIENT, **sample_options)
