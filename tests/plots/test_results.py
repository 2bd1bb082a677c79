"""Summaries, tables and pictures of every result."""

import dataclasses
import pickle
import re
import tomllib

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import popsim
from popsim import PopsimError, analysis
from popsim.analysis.plots import crossing_reduction, series
from popsim.analysis.plots.canvas import open_canvas
from popsim.analysis.plots.figure_options import FigureOptions, parse_figure_options
from tests.surface import find_public_dataclasses

MODEL = {"population_size": 8, "selfing": 0.3}
LINE = "-N 8 --selfing 0.3"
# Each command's arguments, and the panels of its picture.
CALLS = {
    "exact": ({"scenario": "iv", "ld": "0.1,0.2"}, 1),
    "info": ({"seed": 1}, 0),
    "trace": ({"seed": 1, "samples": 20}, 0),
    "partition": ({"seed": 1, "replicates": 3, "generations": 50}, 0),
    "validate": ({"seed": 1, "replicates": 2000}, 4),
    "tajima": ({"seed": 1, "loci": 5, "replicates": 50}, 1),
    "condition": ({"seed": 1, "state": "q12", "drops": 50}, 1),
    "curves": ({"seed": 1, "replicates": 3}, 1),
    "draw": ({"seed": 1}, 1),
    "frequencies": ({"seed": 1, "selection": 1, "since": 0}, 1),
}


def run_command(name, **extra_options):
    return getattr(popsim if name == "info" else analysis, name)(
        **MODEL | CALLS[name][0] | extra_options
    )


def format_command_line(name):
    return " ".join([name, LINE, *(f"--{key} {value}" for key, value in CALLS[name][0].items())])


def find_result_classes():
    return set(find_public_dataclasses()) - {popsim.Model, popsim.Population}


def test_every_field_of_every_result_is_documented():
    assert {"Exact", "Limit", "Claim", "Fit", "Drops"} < {k.__name__ for k in find_result_classes()}
    for result_class in find_result_classes():
        documented_names = re.findall(
            r"^ +(\w+): \S", result_class.__doc__.partition("Attributes:")[2], re.MULTILINE
        )
        assert documented_names == [
            f.name for f in dataclasses.fields(result_class) if not f.name.startswith("_")
        ]


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_command_prints_the_summary_and_writes_the_table(name, command):
    result = pickle.loads(pickle.dumps(run_command(name)))
    output = {"validate": "results", "draw": "tree.svg"}.get(name, "table.csv")
    assert (
        command(f"{format_command_line(name)} -o {output}").out == f"{result}\n\nWrote {output}.\n"
    )
    assert result._repr_mimebundle_() == {"text/plain": result.summary()}
    frame = result.to_frame()
    assert len(frame) and not any(column.startswith("_") for column in frame)
    if name != "draw":
        written = pd.read_csv("results/validation.csv" if name == "validate" else output)
        assert list(written) == list(frame)
        numbers = frame.select_dtypes(["number", "bool"])
        np.testing.assert_allclose(written[list(numbers)].astype(float), numbers.astype(float))


def test_tables_hold_the_fields():
    exact, curves = run_command("exact"), run_command("curves", selfing=[0, 0.5])
    row = exact.to_frame().iloc[0]
    assert (row["corr"], row["limit_cov"], row["sigma_d_squared:0.2"]) == (
        exact.corr,
        exact.limit.cov,
        exact.sigma_d_squared[1],
    )
    row = curves.to_frame().set_index(["selfing", "pedigree", "time"]).loc[0.5, 2, 7]
    assert (row["conditional"], row["exact"]) == (curves.conditional[1, 2, 7], curves.exact[1, 7])
    matrix = analysis.theory.transition_matrix(**MODEL, state_count=3)
    assert (matrix.to_frame().set_index("state").to_numpy() == matrix.probabilities).all()
    assert "more rows" in str(run_command("condition").exact)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in CALLS if CALLS[name][1]])
def test_a_picture_goes_on_a_new_figure_or_on_given_axes(name):
    result, panels = run_command(name), CALLS[name][1]
    figure = result.plot(figure_size="127,101.6mm", dpi=50)
    assert (*figure.get_size_inches(), figure.dpi) == pytest.approx((5, 4, 50))
    assert matplotlib.rcParams["font.size"] == 10
    user_figure = Figure()
    unused_axes, *axes = user_figure.subplots(1, panels + 1)
    assert result.plot(axes if panels > 1 else axes[0]) is user_figure
    assert all(panel.has_data() for panel in axes) and axes[-1].get_legend()
    assert axes[-1].get_legend().get_window_extent().y0 >= 0
    assert not (unused_axes.has_data() or user_figure.legends or user_figure.get_suptitle())
    with pytest.raises(PopsimError, match=f"has {panels} panel"):
        result.plot([unused_axes, *axes])


def test_a_narrow_figure_stacks_its_panels_and_clips_nothing():
    genome = {"sequence_length": [1e8, 1e8], "recombination_rate": 1e-8, "generations": 5}
    figure = run_command("condition", state=None, individuals=0, **genome).plot(figure_size="85mm")
    figure.draw_without_rendering()
    upper, lower = (panel.get_tightbbox() for panel in figure.axes)
    assert upper.y0 >= lower.y1
    assert all(
        map(figure.bbox_inches.contains, *figure.get_tightbbox().get_points().T, strict=True)
    )


def test_files_have_the_requested_size_and_truetype(command, tmp_path):
    command(f"{format_command_line('curves')} --figure-size 4,3 --dpi 50 -o small.png")
    assert imread("small.png").shape[:2] == (150, 200)
    run_command("curves").plot().savefig("own.pdf")
    content = (tmp_path / "own.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content
    assert (
        "Not used: --dpi" in command(f"{format_command_line('curves')} --dpi 50 -o table.csv").err
    )


@pytest.mark.parametrize("size", ["wide", "0,3", "1,2,3", "170,120", "7,", "5km", True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(PopsimError, match="figure size must be"):
        parse_figure_options(size, None)


def test_a_huge_picture_is_refused_before_the_work(refused):
    assert "pixels" in refused("audit --figure-size 50,50 --dpi 1200 -o results")


def test_an_experiment_has_keys_for_its_picture(tmp_path):
    source = tmp_path / "experiment.toml"
    source.write_text(
        'seed = 1\nreplicates = 200\npopulation_size = 5\nfigure_size = "10.16,7.62cm"\ndpi = 40'
    )
    result = analysis.run(source, dpi=60)
    assert imread(result.output / "figure.png").shape[:2] == (180, 240)
    resolved = tomllib.loads((result.output / "resolved.toml").read_text())
    assert (*resolved["figure_size"], resolved["dpi"]) == pytest.approx((4, 3, 60))
    assert list(pickle.loads(pickle.dumps(result)).to_frame()) == list(result.table)
    with pytest.raises(PopsimError, match="dry run"):
        analysis.run(source, dry_run=True).plot()


@pytest.mark.parametrize("count", [2, 7, 12, 40])
def test_series_are_distinct_and_their_legend_covers_no_data(count):
    styles = series.build_series_styles(count, x_spacing=50, is_numeric=True)
    assert len({item.color for item in styles}) == len({item.offset for item in styles}) == count
    with open_canvas(FigureOptions(), "", 1, 1, (6, 4)) as canvas:
        (panel,) = canvas.panels
        lines = [panel.plot([0, 1], [k, k])[0] for k in range(count)]
        series.label_series(canvas, panel, lines, [f"s = {k}" for k in range(count)])
    canvas.figure.draw_without_rendering()
    legend_box = (panel.get_legend() or canvas.figure.axes[1]).get_window_extent()
    assert not any(legend_box.overlaps(item.get_window_extent().padded(1)) for item in lines)


def test_only_overlapping_error_bars_are_moved():
    x, y = np.array([0, 0, 0, 1]), np.array([0, 1.5, 5, 0])
    assert list(series.find_overlapping_error_bars(x, y, np.ones(4))) == [True, True, False, False]


def test_five_pairs_colour_no_cell_but_many_do():
    def count_colored_cells(outlier_count):
        # At r = 0 both loci have one time, so every cell off the diagonal should be empty.
        times = np.c_[valid_result.t_i, valid_result.t_j]
        times[:outlier_count] = 1, 20
        figure = analysis.validate(**MODEL, recombination=0, times=times).plot()
        return int((figure.axes[3].collections[0].get_array() > 5).sum())

    valid_result = run_command("validate", recombination=0)
    assert (count_colored_cells(5), count_colored_cells(50)) == (0, 1)


def test_a_drawing_reduces_crossings_and_marks_selfing_and_crossovers():
    initial_crossings = final_crossings = selfing_count = crossover_count = 0
    for seed in range(4):
        drawing = run_command("draw", seed=seed, state="q1", recombination=0.2)
        layout, lines = drawing._layout, crossing_reduction.build_lineage_edges(drawing._paths)
        initial_x = np.arange(len(layout.x)) % 8
        assert (np.sort(layout.x.reshape(-1, 8)).ravel() == initial_x).all()
        initial_crossings += crossing_reduction.score_crossings(initial_x, layout.y, lines)[0]
        final_crossings += crossing_reduction.score_crossings(layout.x, layout.y, lines)[0]
        labels = drawing.plot().axes[0].get_legend_handles_labels()[1]
        selfing_count += "born by selfing" in labels
        crossover_count += "crossover that parts i from j" in labels
    assert final_crossings < initial_crossings / 2 and selfing_count and crossover_count
    labels = (
        run_command("draw", selfing=0, recombination=0)
        .plot()
        .axes[0]
        .get_legend_handles_labels()[1]
    )
    assert len(labels) == 2


def test_a_clone_is_not_drawn_as_selfed():
    table = {"id": list("abcd"), "sire": [None, "a", None, "c"], "dam": [None, "a", None, "c"]}
    pedigree = popsim.read_pedigree(table | {"clone_of": [None, None, "b", None]})
    layout = analysis.draw(pedigree, individuals="d", seed=1)._layout
    assert {
        name for name, is_selfed in zip(layout.labels, layout.selfed, strict=True) if is_selfed
    } == {
        "b",
        "d",
    }


def test_curves_wrap_and_take_log_axes_under_much_selfing():
    panels = run_command("curves", selfing=[0, 0.3, 0.5, 0.99]).plot().axes
    assert panels[0].get_subplotspec().get_geometry()[:2] == (2, 2)
    assert [panel.get_yscale() for panel in panels] == ["linear"] * 3 + ["log"]
