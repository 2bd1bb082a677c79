"""`frequencies`, and the carriers in `draw`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import popsim
from popsim import analysis
from popsim.analysis.plots.canvas import PURPLE

SWEEP = {"population_size": 8, "selection": 1, "since": 2, "seed": 2}
SPLIT = {
    "time_units": "generations",
    "demes": [
        {"name": "A", "epochs": [{"start_size": 20}]},
        {"name": "B", "ancestors": ["A"], "start_time": 6, "epochs": [{"start_size": 10}]},
    ],
}
TWO_SITES = {
    "demography": SPLIT,
    "selection": "A=0.5;0.1",
    "selected_site": [0, 1],
    "origin": [12, 9],
    "origin_frequency": 0.4,
    "seed": 1,
}


def test_frequencies_are_those_of_alleles_passed_down_the_births(tmp_path):
    population = popsim.simulate(**SWEEP, generations=60)
    result = analysis.frequencies(population)
    origin, counts = result.generations[-1], []
    # Every present copy descends from the original one, so tracing any of them finds it.
    haplotype = int(np.flatnonzero(population.selected_alleles.ravel())[0])
    sources = 2 * population.parents.reshape(60, -1) + (population.transmission.reshape(60, -1) & 1)
    for row in sources[:origin]:
        haplotype = row[haplotype]
    is_carrier = np.arange(16) == haplotype
    for row in sources[:origin][::-1]:
        counts.append(is_carrier.sum())
        is_carrier = is_carrier[row]
    assert (16 * result.frequency.ravel()).tolist() == [is_carrier.sum(), *counts[::-1]]
    assert f"arose in generation {origin}, and was fixed in generation 2." in str(result)


def test_a_file_a_population_and_a_model_give_one_table(command):
    popsim.simulate(**TWO_SITES, output="pop.h5")
    assert command("frequencies pop.h5 -o f.csv").status == 0
    table = pd.read_csv("f.csv", dtype={"site": str})
    for result in (
        analysis.frequencies(**TWO_SITES),
        analysis.frequencies(popsim.simulate(**TWO_SITES)),
    ):
        pd.testing.assert_frame_equal(result.to_frame(), table, check_dtype=False)
    assert table.groupby("deme")["generation"].max().to_dict() == {"A": 12, "B": 5}
    frequency = table.set_index(["generation", "deme", "site"])["frequency"]
    assert (frequency[12, "A", "0"], frequency[10, "A", "1"], frequency[9, "A", "1"]) == (
        0.4,
        0,
        0.4,
    )
    panels = result.plot().axes
    np.testing.assert_array_equal(panels[1].lines[1].get_ydata(), result.frequency[:, 1, 1])


def test_legends_include_a_deme_whose_name_starts_with_an_underscore():
    demes = [{"name": name, "epochs": [{"start_size": 5}]} for name in ("_A", "B")]
    graph = {"time_units": "generations", "demes": demes}
    graph["migrations"] = [{"demes": ["_A", "B"], "rate": 0.1}]
    model = {"demography": graph, "sequence_length": 100, "recombination_rate": 0, "seed": 1}
    for result in (
        analysis.frequencies(
            **model, selection=0.1, selected_site=0, origin=5, origin_frequency=0.5
        ),
        analysis.genetic_load(**model, dfe="fixed:-0.1", dfe_rate=1e-3, selection_from=5),
    ):
        (legend,) = result.plot().legends
        assert [text.get_text() for text in legend.get_texts()][:2] == ["_A", "B"]


@pytest.mark.parametrize(
    ("options", "fate"),
    [
        (
            "--selection -1 --dominance 1 --origin 5",
            "arose in generation 5, and was lost in generation 4",
        ),
        (
            "--selection 0 --origin 1 --origin-frequency 0.5",
            "arose in generation 1, and still segregates",
        ),
        ("--selection 1 --since 50 --generations 3", "among the founders, in generation 3"),
    ],
)
def test_the_summary_reports_an_alleles_fate(command, options, fate):
    assert fate in " ".join(command(f"frequencies -N 20 --seed 1 {options}").out.split())


def test_a_neutral_population_has_no_frequencies(refused):
    assert "this model has none" in refused("frequencies -N 20")


def test_a_drawing_colours_the_carriers_back_to_the_origin():
    (panel,) = analysis.draw(**SWEEP).plot().axes
    (carrier_marks,) = (
        collection
        for collection in panel.collections
        if to_hex(collection.get_color()[0]) == PURPLE.lower()
    )
    rows = [int(ends[0, 1]) for ends in carrier_marks.get_segments()]
    assert (
        np.bincount(rows).tolist()
        == (16 * analysis.frequencies(**SWEEP).frequency.ravel()).tolist()
    )


def test_the_lineages_of_a_fixed_allele_pass_only_through_carriers():
    (panel,) = analysis.draw(**SWEEP, state="q11").plot().axes
    (carrier_marks,) = (
        collection
        for collection in panel.collections
        if to_hex(collection.get_color()[0]) == PURPLE.lower()
    )
    halves = np.array(carrier_marks.get_segments())
    for x, y in np.vstack([line.get_xydata() for line in panel.lines[:2]]):
        assert any(row == y and (a - x) * (b - x) < 0 for (a, row), (b, _) in halves)
