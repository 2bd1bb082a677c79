import json

import h5py
import numpy as np
import pandas as pd
import pytest

from popsim import analysis
from popsim.analysis.experiments import values
from popsim.analysis.experiments.api import read_experiment
from popsim.analysis.tracing.replicates import ReplicateTracer
from tests.experiments.files import RUNS, SMALL_GRID, read_outputs


@pytest.mark.long
def test_an_experiment_writes_times_tables_and_figures(command, small_file, tmp_path):
    result = command("run small.toml --json")
    assert (result.status, result.json["passed"], result.json["points"]) == (0, True, 6)
    directory = tmp_path / "out/small"
    table = pd.read_csv(directory / "results.csv")
    assert list(table.scenario) == ["no-recombination", "ii", "ii", "no-recombination", "i", "i"]
    assert list(table.forward_checked) == [3] * 6
    row = table.iloc[4]
    model = {"population_size": 10, "selfing": 0.3, "recombination": 0.2}
    validation = analysis.validate(**model, replicates=2000, seed=int(row.seed))
    corr = validation.statistics["corr"]
    assert (row.estimate, row.stderr, row.exact, row.z) == pytest.approx(
        (corr.estimate, corr.stderr, corr.exact, corr.z)
    )
    assert row.limit == pytest.approx(analysis.exact(**model, scenario="i").limit.corr)
    with h5py.File(directory / row.times) as file:
        assert np.array_equal(file["t_j"], validation.t_j)
    assert len(pd.read_csv(directory / "statistics.csv")) == 6 * 7
    assert (directory / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (directory / "figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_the_resolved_file_repeats_a_run(small_file, tmp_path):
    small_file.write_text(SMALL_GRID.replace("seed = 1\n", ""))
    first = analysis.run(small_file, output=tmp_path / "a", replicates=1500, threads=1)
    assert analysis.run(small_file, output=tmp_path / "a", replicates=1500).seed == first.seed
    analysis.run(tmp_path / "a/resolved.toml", output=tmp_path / "b", threads=3)
    assert read_outputs(tmp_path / "a") == read_outputs(tmp_path / "b")


@pytest.mark.usefixtures("no_pictures")
def test_a_point_of_several_batches_has_the_times_of_one_run(small_file):
    small_file.write_text("seed = 1\npopulation_size = 3\nreplicates = 500_010")
    (point,) = read_experiment(small_file).points
    assert point.batch_size < point.replicate_count
    result = analysis.run(small_file, threads=3)
    validation = analysis.validate(
        population_size=3, replicates=500_010, seed=point.seed, engine="on-demand"
    )
    with h5py.File(result.output / result.table["times"][0]) as file:
        assert np.array_equal([file["t_i"], file["t_j"]], [validation.t_i, validation.t_j])
    assert not list(result.output.glob(".progress/batch*"))


@pytest.mark.long
@pytest.mark.parametrize(
    "text",
    [
        'engine = "forward"\npopulation_size = 6\nstate = ["q1", "q12"]\ny = "p_equal"',
        'engine = "chain"\npopulation_size = [5, 9]\nselfing = "2/N"',
        'engine = "pedigree"\npopulation_size = 8\nselfing = ["1/N", 0.5]\ny = "between"',
    ],
)
def test_each_engine_runs_an_experiment(small_file, text):
    small_file.write_text(f"seed = 3\n{text}")
    assert analysis.run(small_file).passed is True


@pytest.mark.long
def test_a_wrong_point_or_engine_fails_the_experiment(command, small_file, monkeypatch):
    trace_on_demand = ReplicateTracer.trace_on_demand

    def trace_with_late_errors(self, indices):
        return trace_on_demand(self, indices) + (self.model.selfing == 0.3) * (
            np.array(indices) >= 3
        )

    monkeypatch.setattr(ReplicateTracer, "trace_on_demand", trace_with_late_errors)
    result = command("run small.toml --json")
    assert (result.status, result.json["table"]["verdict"]) == (1, ["passed"] * 3 + ["failed"] * 3)
    monkeypatch.undo()
    monkeypatch.setattr(
        ReplicateTracer, "trace_forward", lambda self, indices: trace_on_demand(self, indices) + 1
    )
    result = analysis.run(small_file, output=small_file.parent / "other")
    assert (result.passed, set(result.table["verdict"])) == (False, {"engines differ"})


def test_a_dry_run_shows_the_points_and_writes_nothing(command, small_file, tmp_path):
    out = command("run small.toml --dry-run").out
    assert len([line for line in out.splitlines() if "q12" in line]) == 6
    assert "minutes" in out and "kB" in out
    assert list(tmp_path.iterdir()) == [small_file]


def test_a_dry_run_writes_its_points_to_a_csv_file(command, refused, small_file, tmp_path):
    assert command("run small.toml --dry-run -o points.csv").out.endswith("Wrote points.csv.\n")
    assert list(pd.read_csv("points.csv").point) == [1, 2, 3, 4, 5, 6]
    assert "points.csv exists" in refused("run small.toml --dry-run -o points.csv")
    assert {path.name for path in tmp_path.iterdir()} == {"small.toml", "points.csv"}


@pytest.mark.long
def test_inconclusive_points_have_not_failed(command, small_file):
    result = command("run small.toml --replicates 20")
    assert result.status == 0 and "6 of the points had too few replicates to tell" in result.out
    assert "failed" not in result.out and "did not pass" not in result.out


@pytest.mark.usefixtures("no_pictures")
def test_a_limit_outside_its_regime_is_marked_and_the_scenario_can_be_chosen(small_file, caplog):
    def run_and_plot(extra_keys):
        model = 'population_size = 100\nselfing = 0.95\nrecombination = 1e-5\nstate = "q11"'
        small_file.write_text(f"seed = 1\nreplicates = 1000\n{model}\n{extra_keys}")
        caplog.clear()
        result = analysis.run(small_file)
        table, figure = result.table, result.plot()
        assert figure.axes[0].get_ylim()[1] < 1.2
        return table, " ".join(text.get_text() for text in figure.legends[0].get_texts())

    table, legend = run_and_plot("")
    assert "far outside" in table["limit_note"][0] and "limit" not in legend + caplog.text
    table, legend = run_and_plot('scenario = "iv"')
    assert table["limit"][0] > 1000 and "untested" in legend
    assert all("far outside" in text for text in (table["limit_note"][0], legend, caplog.text))
    table, legend = run_and_plot('scenario = "ii"')
    assert table["limit"] == pytest.approx(table["exact"], rel=0.01)
    assert "the paper's limit" in legend and "far outside" not in legend + caplog.text
    table, legend = run_and_plot('scenario = "none"')
    assert np.isnan(table["limit"]).all() and "limit" not in legend


@pytest.mark.usefixtures("no_pictures")
def test_rates_with_n_choose_their_scenario_and_their_axis(small_file):
    range_table = {"start": "1/(2N)", "stop": "3/2n", "points": 3}
    assert values.parse_axis("selfing", range_table) == ["0.5/N", "1/N", "1.5/N"]
    assert (values.is_scaled_rate("1/(4N)"), values.compute_magnitude("1/(4N)")) == (True, 0.25)
    small_file.write_text(
        'seed = 1\nreplicates = 500\npopulation_size = 10\nrecombination = "1/(2N)"\n'
        'selfing = ["1/2N", "1/N^2", "1-1/N"]'
    )
    result = analysis.run(small_file)
    assert list(result.table["scenario"]) == ["i", "i", "ii"]
    estimate_line = result.plot().axes[0].lines[0]
    assert list(estimate_line.get_xdata()) == [0.05, 0.01, 0.9]


def test_unused_options_get_a_warning(command, small_file):
    assert "Not used" not in command("run small.toml --dry-run").err
    small_file.write_text(SMALL_GRID + 'y = "mean_i"\nscenario = "i"\nloci = 1')
    err = command("run small.toml --dry-run --force --scheduler tcp://127.0.0.1:0").err
    for subject in ("--force", "--scheduler", "the scenario", "recombination"):
        assert f"Not used: {subject}" in err


@pytest.mark.parametrize("key", ["colour", "threads", "name"])
def test_only_a_near_key_is_suggested(refused, small_file, key):
    small_file.write_text(f"population_size = {{ {key} = 1 }}")
    assert "Did you mean" not in refused("run small.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(small_file, encoding):
    expected = read_experiment(small_file)
    small_file.write_bytes(SMALL_GRID.replace("\n", "\r\n").encode(encoding))
    assert read_experiment(small_file) == expected


@pytest.mark.long
def test_titles_are_not_interpreted_as_formulas_or_paths(command, tmp_path):
    title = '=HYPERLINK("x") $\\frac{ ../../up 日本'
    line = f"title = {json.dumps(title)}\n"
    text = f"{line}seed = 1\n[[panel]]\n{line}population_size = 5\n"
    (tmp_path / "odd.toml").write_text(text)
    assert command("run odd.toml -o out").status == 0
    assert pd.read_csv("out/results.csv").title[0] == "'" + title
    assert read_experiment(tmp_path / "out/resolved.toml").title == title


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("population_size = 9\nselfng = 0.1", "unknown key 'selfng'. Did you mean 'selfing'?"),
        ("N = 9", "Did you mean 'population_size'?"),
        (
            "[[panel]]\npopulation_size = 9\n[[panel]]\nreplicate = 5",
            "panel 2: unknown key 'replicate'",
        ),
        ("population_size = { from = 2, stop = 9, points = 3 }", "Did you mean 'start'?"),
        ('population_size = [100, 20]\nselfing = "50/N"', "not 50/N with N = 20"),
        ('population_size = 3\nstate = "q1"', "needs 4 individuals"),
        ("population_size = 9\nselfing = 3/N", "needs quotes"),
        ("population_size = 9\nselfing = nan", "selfing must be a probability"),
        ("population_size = 9\nselfing = true", "selfing must be a probability"),
        ("population_size = 9\nselfing = [[0.1]]", "selfing must be a probability"),
        ("population_size = 9\nselfing = []", "is empty"),
        ('population_size = 9\nselfing = { start = "1/N", stop = 0.5, points = 3 }', "both ends"),
        (
            'population_size = 9\nselfing = { start = 0, stop = 1, points = 3, spacing = "log" }',
            "cannot reach 0",
        ),
        (
            "population_size = 9\nselfing = { start = 0, stop = 1, points = 1e9 }",
            "from 2 to 20,000",
        ),
        (
            "population_size = { start = 2, stop = 9000, points = 8999 }\nselfing = [0, 0.5, 1]",
            "26,997 points",
        ),
        ('population_size = 9\ny = "correlation"', "y must be one of"),
        ('population_size = 9\nengine = "pedigree"\nrecombination = 0.1', "unlinked"),
        ("population_size = 9\ngenerations = 5", "only for the pedigree engine"),
        ("population_size = 9\npanel = 1", "[[panel]]"),
        ('population_size = 9\nselfing = [0, 0.5]\nx_scale = "log"', "cannot be log"),
        ('population_size = 9\nscenario = "v"', "scenario must be one of"),
        ("", "population_size is missing"),
    ],
)
def test_a_bad_file_is_refused_before_any_work(refused, small_file, tmp_path, text, cause):
    small_file.write_text(text)
    assert cause in refused("run small.toml")
    assert list(tmp_path.iterdir()) == [small_file]


def test_the_papers_figures_have_24_panels_of_about_50_points():
    panels = [panel for path in RUNS.glob("paper-*.toml") for panel in read_experiment(path).panels]
    assert len(panels) == 24
    assert all(48 <= panel.setting_count <= 51 for panel in panels)


@pytest.mark.long
@pytest.mark.parametrize("name", ["first-experiment", "pedigree-variance"])
def test_the_examples_pass(name, tmp_path):
    assert analysis.run(RUNS / f"{name}.toml", output=tmp_path).passed is True
