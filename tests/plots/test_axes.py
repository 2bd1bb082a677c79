"""Axes of distance and of time, and marks that could hide each other."""

import itertools

import numpy as np
import pytest

from popsim import PopsimError, analysis
from popsim.analysis.experiments.grid_experiment import parse_grid_experiment
from popsim.analysis.plots.series import compute_visible_lengths

GENOME = {"population_size": 20, "sequence_length": [1e6, 1e5], "recombination_rate": 1e-6}
TWO_MAPS = {"mating": "two-sexes", "recombination_rate": "female=2e-6,male=0", "interference": 3}


def get_lines_by_label(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


@pytest.mark.long
@pytest.mark.parametrize("extra_options", [{"selfing": 0.5}, TWO_MAPS])
def test_exact_draws_the_correlation_as_j_moves_away(extra_options):
    def compute_exact(j):
        return analysis.exact(**GENOME | extra_options, positions=["1:900000", j])

    result = compute_exact("1:850000")
    lines = get_lines_by_label(result.plot())
    x, y = lines["exact"].get_data()
    assert x[-1] == 900_000 and y[0] > 0.98
    for index in (0, len(x) // 2, -1):
        assert y[index] == pytest.approx(compute_exact(f"1:{900_000 - x[index]:.0f}").corr)
    assert list(lines) == [
        "exact",
        f"at 50 kb: {result.corr:.3g}",
        f"unlinked loci: {compute_exact('2:0').corr:.3g}",
    ]


@pytest.mark.long
def test_without_chromosomes_exact_draws_against_r_and_a_limit_if_requested(command, tmp_path):
    model = {"population_size": 50, "selfing": 0.5, "scenario": "ii"}
    x, y = get_lines_by_label(analysis.exact(**model).plot())["the paper's limit"].get_data()
    assert x[-1] == 0.5
    assert y[20] == pytest.approx(analysis.exact(**model, recombination=x[20]).limit.corr)
    assert "Wrote decay.svg" in command("exact -N 50 -o decay.svg --figure-size 4").out
    assert (tmp_path / "decay.svg").read_text().startswith("<?xml")


@pytest.mark.parametrize(
    ("extra_options", "cause"),
    [
        ("--selection 0.1 --origin 5", "neutral models"),
        ("--inheritance maternal --state q11", "maternal inheritance"),
    ],
)
def test_loci_without_a_curve_are_refused(refused, extra_options, cause):
    assert cause in refused(f"exact -N 8 {extra_options} -o decay.png")


def plot_position_experiment(tmp_path, positions, extra_toml=""):
    settings = GENOME | {"seed": 1, "replicates": 200, "engine": "chain", "positions": positions}
    text = "".join(f"{key} = {value!r}\n" for key, value in settings.items())
    (tmp_path / "apart.toml").write_text(text + extra_toml)
    figure = analysis.run(tmp_path / "apart.toml").plot()
    return figure.axes[0], [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_an_experiment_over_positions_has_distance_on_its_axis(tmp_path):
    pairs = ["1:5e5,1:499000", "1:5e5,1:4e5"]
    panel, legend = plot_position_experiment(tmp_path, pairs, 'x_scale = "log"')
    assert panel.get_xscale() == "log" and list(panel.lines[0].get_xdata()) == [1000, 100_000]
    assert panel.xaxis.get_major_formatter()(10_000) == "10 kb"
    x, y = (artist[10] for artist in panel.lines[-1].get_data())
    assert y == pytest.approx(analysis.exact(**GENOME, positions=f"1:0,1:{x}").corr)
    assert "the paper's limit" not in legend
    panel, legend = plot_position_experiment(tmp_path, [*pairs, "1:0,2:0"], 'scenario = "i"')
    assert [artist.get_text() for artist in panel.get_xticklabels()] == [
        "1 kb",
        "100 kb",
        "unlinked",
    ]
    assert "the paper's limit" in legend


@pytest.mark.parametrize("other_pair", ["1:7,1:7", "1:0,2:0", "1:5,1:15", "2:0,2:99"])
def test_a_log_axis_needs_a_distance_for_each_pair(other_pair):
    with pytest.raises(PopsimError, match="pairs on one chromosome"):
        parse_grid_experiment(GENOME | {"positions": ["1:0,1:10", other_pair], "x_scale": "log"})


@pytest.mark.long
def test_a_bottleneck_is_widened_in_the_validation_picture(tmp_path):
    def measure_bottleneck_width(size):
        epochs = f"{{start_size: 2000, end_time: 520}}, {{start_size: {size}, end_time: 500}}"
        path = tmp_path / f"{size}.yaml"
        deme = f"{{name: A, epochs: [{epochs}, {{start_size: 2000}}]}}"
        path.write_text(f"time_units: generations\ndemes: [{deme}]")
        result = analysis.validate(demography=path, engine="chain", replicates=500, seed=1)
        panel = result.plot().axes[0]
        start, stop = panel.transData.transform([(500, 1), (519, 1)])[:, 0]
        return (stop - start) / panel.bbox.width, panel.get_xscale()

    assert measure_bottleneck_width(10)[0] > 0.2
    assert measure_bottleneck_width(1500)[1] == "linear"


@pytest.mark.parametrize(("selfing", "scale"), [(0.3, "linear"), (0.9, "function")])
def test_both_loci_have_the_same_time_axis_in_the_validation_picture(selfing, scale):
    model = {"population_size": 50, "selfing": selfing, "recombination": 0.02}
    result = analysis.validate(**model, engine="chain", replicates=2000, seed=1)
    first, second = result.plot().axes[:2]
    assert first.get_xscale() == second.get_xscale() == scale
    assert first.get_xlim() == second.get_xlim()
    assert first.get_xticks().tolist() == second.get_xticks().tolist()


def test_loci_with_one_common_ancestor_share_a_star():
    def get_stars(**options):
        drawing = analysis.draw(population_size=8, selfing=0.3, **options)
        star_lines = [line for line in drawing.plot().axes[0].lines if line.get_marker() == "*"]
        return [line.get_fillstyle() for line in star_lines], np.ptp(
            [x.get_xydata() for x in star_lines], 0
        )

    fill_styles, separation = get_stars(recombination=0, seed=1)
    assert fill_styles == ["left", "right"] and separation == pytest.approx(0)
    assert get_stars(recombination=0.2, seed=12)[0] == ["full", "full"]


def test_the_names_of_many_chromosomes_do_not_collide():
    lengths = {f"chr{n}": 100 * (30 - n) for n in range(1, 23)}
    result = analysis.diversity(**GENOME | {"sequence_length": lengths}, samples=2, seed=1)
    (figure := result.plot()).draw_without_rendering()
    boxes = [artist.get_window_extent() for artist in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 10 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_only_tiny_chromosomes_are_widened():
    lengths = {"1": 10**8, "2": 10**7, "MT": 16_000}
    assert compute_visible_lengths(lengths, 10**8) == lengths | {"MT": 10**6}
    scaffolds = dict.fromkeys(map(str, range(1000)), 10**5)
    assert compute_visible_lengths(scaffolds, 10**8) == scaffolds
