"""The figure of a grid experiment: estimates, over the exact curve and the paper's limit."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, TransformedBbox

from popsim.analysis.experiments.grid_panel import GridPanel
from popsim.analysis.experiments.grid_setting import AUTO_SCENARIO, NO_SCENARIO, GridSetting
from popsim.analysis.experiments.values import (
    can_interpolate,
    compute_magnitude,
    format_value,
    interpolate_values,
    is_scaled_rate,
)
from popsim.analysis.plots.canvas import Canvas, build_offset_transform, open_canvas, wrap_title
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.series import (
    build_series_styles,
    find_overlapping_error_bars,
    format_distance,
    label_series,
    set_distance_axis,
)
from popsim.utils.arrays import Array, Floats

# Matplotlib keyword arguments.
_Style = dict[str, Any]

_SYMBOLS = {
    "population_size": "N",
    "selfing": "s",
    "cloning": "c",
    "recombination": "r",
    "family_share": "ψ",
    "selection": "a",
    "dominance": "h",
}
# Their values are clear without the name of the axis.
_UNLABELLED_AXES = ("state", "mating", "demography")
_STATISTIC_LABELS = {
    "mean_i": "E[$T_i$]",
    "mean_j": "E[$T_j$]",
    "var_i": "Var($T_i$)",
    "var_j": "Var($T_j$)",
    "cov": "Cov($T_i$, $T_j$)",
    "corr": "Corr($T_i$, $T_j$)",
    "p_equal": "P($T_i$ = $T_j$)",
    "mean": "E[T]",
    "total": "Var(T)",
    "between": "Var(T) between pedigrees",
    "within": "Var(T) within pedigrees",
}
_ESTIMATE_STYLE: _Style = {"marker": "o", "ms": 3, "ls": ""}
_UNTESTED_STYLE = _ESTIMATE_STYLE | {"ms": 5, "mfc": "white"}
_OUTSIDE_REGIME_LABEL = "the limit, far outside its regime"
_CURVE_LABELS = ("exact at finite N", "the paper's limit", _OUTSIDE_REGIME_LABEL)
# The style of each curve as a line, and as markers where x is categorical or has one value.
_LINE_STYLES: list[_Style] = [{"ls": "-"}, {"ls": "--"}, {"ls": ":", "alpha": 0.6}]
_MARKER_STYLES: list[_Style] = [
    {"ls": "", "marker": "_", "ms": 14},
    {"ls": "", "marker": "x"},
    {"ls": "", "marker": "+", "alpha": 0.6},
]
_CURVE_POINT_COUNT, _MAX_SMOOTHED_SERIES = 64, 12


def draw_grid_figure(
    figure_options: FigureOptions,
    title: str,
    engine: str,
    panels: Sequence[GridPanel],
    table: dict[str, Array],
) -> Figure:
    """Draw `panels` from `table`, which has the columns of results.csv."""
    source = "runs of the chain" if engine == "chain" else "individuals"
    legend_styles = {f"{source}, ± 2 standard errors": _ESTIMATE_STYLE}
    if not table["tested"].all():
        lacks_exact = np.isnan(table["exact"]).any()
        legend_styles["untested" if lacks_exact else "untested: too few replicates"] = (
            _UNTESTED_STYLE
        )
    panel_size = (5.4, 3.5) if len(panels) > 1 else (6.6, 4.4)
    with open_canvas(figure_options, title, len(panels), min(2, len(panels)), panel_size) as canvas:
        for number, (panel, axes) in enumerate(zip(panels, canvas.panels, strict=True), 1):
            panel_table = {name: data[table["panel"] == number] for name, data in table.items()}
            for label, style in _draw_panel(canvas, axes, panel, panel_table).items():
                # A curve that is a line in one panel and markers in another has both in the legend.
                previous = legend_styles.get(label, {})
                legend_styles[label] = previous | style | {"ls": previous.get("ls") or style["ls"]}
        entries = legend_styles.items()
        canvas.add_legend(
            [Line2D([], [], color="k", lw=1, label=label, **style) for label, style in entries]
        )
    return canvas.figure


def _get_symbol(axis: str) -> str:
    return _SYMBOLS.get(axis, axis.replace("_", " "))


def _format_label(value: Any) -> str:
    """Escape dollar signs, which Matplotlib would parse as a formula in a file's name."""
    return format_value(value).replace("$", r"\$")


def _format_setting(setting: GridSetting, axis_names: list[str]) -> str:
    texts = {axis: format_value(setting.values[axis]) for axis in axis_names}
    return ", ".join(
        text if axis in _UNLABELLED_AXES else f"{_get_symbol(axis)} = {text}"
        for axis, text in texts.items()
    )


def _compute_x_coordinates(panel: GridPanel, settings: Sequence[GridSetting]) -> list[float]:
    if not panel.has_numeric_x:
        return [panel.x_values.index(setting.values[panel.x]) for setting in settings]
    if panel.x_distances:
        return [setting.locus_distance for setting in settings]
    if all(map(is_scaled_rate, panel.x_values)):
        return [compute_magnitude(setting.values[panel.x]) for setting in settings]
    return [setting.evaluate_axis(panel.x) for setting in settings]


def _compute_curves(settings: list[GridSetting], panel: GridPanel, is_line: bool) -> list[Floats]:
    """Return the values for each of `_CURVE_LABELS`, with NaN where that curve is not drawn."""
    is_explicit = panel.scenario != AUTO_SCENARIO
    # A genome of chromosomes has no expression for r, so the scenario cannot be inferred.
    scenario = panel.scenario if is_explicit or not settings[0].locus_positions else NO_SCENARIO
    # Both values of a setting are computed together, while its chain is in the cache.
    pairs = [(x.compute_exact(panel.y), x.compute_limit(panel.y, scenario)) for x in settings]
    limit_values = np.array([limit.value for _, limit in pairs])
    is_outside = np.array([limit.is_outside_regime for _, limit in pairs])
    is_dotted = is_outside & is_explicit
    if is_line:
        # The dotted part extends to the neighbouring values, so that the line has no gap.
        is_dotted = np.convolve(is_dotted, [1, 1, 1])[1:-1] > 0
    return [
        np.array([exact for exact, _ in pairs]),
        np.where(is_outside, np.nan, limit_values),
        np.where(is_dotted, limit_values, np.nan),
    ]


def _draw_estimates(
    axes: Any, x: Array, table: dict[str, Array], rows: Array, style: _Style
) -> list[Any]:
    """Return the error bars of `rows`, followed by the hollow markers of the untested ones."""
    y, untested_rows = table["estimate"], rows[~table["tested"][rows]]
    errors = 2 * table["stderr"][rows]
    return [
        axes.errorbar(x[rows], y[rows], errors, lw=0.8, **_ESTIMATE_STYLE | style),
        *axes.plot(x[untested_rows], y[untested_rows], zorder=3, **_UNTESTED_STYLE | style),
    ]


def _label_axes(canvas: Canvas, axes: Any, panel: GridPanel, replicate_counts: Array) -> None:
    fixed_axes = [name for name, values in panel.axes.items() if len(values) == 1]
    fixed_text = _format_setting(panel.settings[0], [x for x in fixed_axes if x != panel.x])
    count_bounds = sorted({replicate_counts.min(), replicate_counts.max()})
    count_text = "M = " + " to ".join(f"{count:,}" for count in count_bounds)
    title = f"{panel.title}\n{', '.join(filter(None, [fixed_text, count_text]))}".strip()
    line_length = canvas.estimate_character_count(axes)
    axes.set_title(wrap_title(title, int(1.2 * line_length)), fontsize="medium", parse_math=False)
    x_prefix = "N·" if all(map(is_scaled_rate, panel.x_values)) else ""
    axes.set(xlabel=x_prefix + _get_symbol(panel.x), ylabel=_STATISTIC_LABELS[panel.y])
    if panel.has_numeric_x:
        axes.set_xscale(panel.x_scale)
    if panel.x_distances:
        set_distance_axis(axes)
    if not panel.has_numeric_x:
        labels = [*map(format_distance, panel.x_distances)] or [*map(_format_label, panel.x_values)]
        is_crowded = len(labels) * (1 + max(map(len, labels))) > line_length
        rotation = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axes.set_xticks(range(len(labels)), labels, **rotation)
        axes.set_xlim(-0.5, len(labels) - 0.5)


def _group_series(panel: GridPanel) -> dict[str, list[int]]:
    """Return the rows of each series, by its label. Each varying axis other than x splits them."""
    varying_axes = [name for name, values in panel.axes.items() if len(values) > 1]
    series_axes = [name for name in varying_axes if name != panel.x]
    series: dict[str, list[int]] = {}
    for row, setting in enumerate(panel.settings):
        series.setdefault(_format_setting(setting, series_axes), []).append(row)
    return series


def _draw_panel(
    canvas: Canvas, axes: Any, panel: GridPanel, table: dict[str, Array]
) -> dict[str, _Style]:
    """Draw one panel, and return the style of each curve that it has, by label."""
    series, is_numeric = _group_series(panel), panel.has_numeric_x
    x = np.array(_compute_x_coordinates(panel, panel.settings))
    width_points = 72 * canvas.figure.get_figwidth() * axes.get_position().width
    series_styles = build_series_styles(len(series), width_points / len(panel.x_values), is_numeric)
    # On a numeric axis, an estimate is shifted sideways only if its bar would overlap another.
    is_shifted = find_overlapping_error_bars(x, table["estimate"], 2 * table["stderr"])
    is_shifted |= not is_numeric
    handles, artist_offsets, deferred_curves, curve_styles = [], [], [], {}
    for row_list, (color, marker, offset) in zip(series.values(), series_styles, strict=True):
        rows, style = np.array(row_list), {"color": color, "marker": marker}
        for subset, shift in ((rows[~is_shifted[rows]], 0), (rows[is_shifted[rows]], offset)):
            if len(subset):
                bars, *markers = _draw_estimates(axes, x, table, subset, style)
                artist_offsets += [(artist, shift) for artist in (*bars.get_children(), *markers)]
        handles.append(bars)
        if is_line := is_numeric and len(rows) > 1:
            rows, offset = rows[x[rows].argsort(kind="stable")], 0
        settings = [panel.settings[row] for row in rows]
        is_smoothed = is_line and len(series) <= _MAX_SMOOTHED_SERIES
        if is_smoothed and all(setting.is_fast_to_solve for setting in settings):
            settings = _interpolate_settings(settings, panel)
        curve_x = _compute_x_coordinates(panel, settings)
        curves = _compute_curves(settings, panel, is_line)
        styles = _LINE_STYLES if is_line else _MARKER_STYLES
        for label, curve_y, style in zip(_CURVE_LABELS, curves, styles, strict=True):
            if np.isnan(curve_y).all():
                continue
            curve_styles[label] = style
            if label == _OUTSIDE_REGIME_LABEL:
                deferred_curves.append((curve_x, curve_y, style | {"color": color}, offset))
            else:
                (line,) = axes.plot(curve_x, curve_y, color=color, lw=1, **style)
                artist_offsets.append((line, offset))
    _label_axes(canvas, axes, panel, table["replicates"])
    axes.set_yscale(panel.y_scale if (table["estimate"] > 0).any() else "linear")
    # A limit outside its regime can be thousands of times too large, so the y range is fixed first.
    axes.set_ylim(axes.get_ylim())
    clip_box = TransformedBbox(Bbox(np.c_[(0, 1), axes.get_ylim()]), axes.get_yaxis_transform())
    for curve_x, curve_y, style, offset in deferred_curves:
        (line,) = axes.plot(curve_x, curve_y, lw=1, **style)
        line.set_clip_box(clip_box)
        artist_offsets.append((line, offset))
    # Likewise, the x range is fixed before any artist is shifted.
    axes.set_xlim(axes.get_xlim())
    for artist, offset in artist_offsets:
        artist.set_transform(axes.transData + build_offset_transform(axes, offset, 0))
    label_series(canvas, axes, handles, list(map(_format_label, series)))
    return curve_styles


def _interpolate_settings(settings: list[GridSetting], panel: GridPanel) -> list[GridSetting]:
    """Return `settings` with others between them, for a smooth curve through every point."""
    result, step_count = settings[:1], math.ceil(_CURVE_POINT_COUNT / len(settings))
    for left, right in itertools.pairwise(settings):
        values = _interpolate_x_values(left, right, panel, step_count)
        result += [*(left.replace_value(panel.x, value) for value in values), right]
    return result


def _interpolate_x_values(
    left: GridSetting, right: GridSetting, panel: GridPanel, step_count: int
) -> list[Any]:
    """Return values of x strictly between two settings. Of two positions, only j is moved."""
    is_log = panel.x_scale == "log"
    if not panel.x_distances:
        if not can_interpolate(panel.x_values):
            return []
        bounds = left.values[panel.x], right.values[panel.x]
        return interpolate_values(*bounds, step_count + 1, is_log)[1:-1]
    (i, left_j), (right_i, right_j) = left.locus_positions, right.locus_positions
    if i != right_i or min(left_j, right_j) < i < max(left_j, right_j):
        return []
    name = left.model.genome.chromosomes[i.chromosome_index].name  # type: ignore[union-attr]
    sign = 1 if right_j > i else -1
    bounds = left.locus_distance, right.locus_distance
    distances = interpolate_values(*bounds, step_count + 1, is_log)[1:-1]
    return [(f"{name}:{i.position}", f"{name}:{i.position + sign * d}") for d in distances]
