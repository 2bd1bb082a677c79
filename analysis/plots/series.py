"""Code that panels share: axes for time and for the genome, and styles and labels for series."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_hex
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from popsim.analysis.plots.canvas import COLORS, Canvas
from popsim.utils.arrays import Array, Floats

_MARKERS = "os^Dv"
# With more series, a colour bar that labels only some of them replaces the legend.
_MAX_LEGEND_ENTRIES = 12
# In points: the offset between adjacent series' error bars, and between the first and the last.
_OFFSET_STEP, _MAX_OFFSET_RANGE = 2.5, 10
# A chromosome is drawn at least 1/_MIN_WIDTH_DIVISOR of its panel wide, up to a tenth of the mean.
_MIN_WIDTH_DIVISOR = 100


class SeriesStyle(NamedTuple):
    color: str
    marker: str
    # The horizontal offset in points.
    offset: float


def build_series_styles(count: int, x_spacing: float, is_numeric: bool) -> list[SeriesStyle]:
    """Return a style for each of `count` series.

    `x_spacing` is the distance in points between adjacent x values, which are categories unless
    `is_numeric`. If there are more series than distinct colours, the colours come from a colour map
    and adjacent series have different markers.
    """
    spread = (
        min(_OFFSET_STEP * (count - 1), _MAX_OFFSET_RANGE)
        if is_numeric
        else 6 * _OFFSET_STEP * (count - 1)
    )
    offsets = np.linspace(-0.5, 0.5, count) * min(spread, 0.6 * x_spacing)
    if count <= len(COLORS):
        return list(map(SeriesStyle, COLORS, "o" * count, offsets, strict=False))
    return list(map(SeriesStyle, _sample_colormap(count), itertools.cycle(_MARKERS), offsets))


def set_generation_axis(panel: Any) -> None:
    """Configure the x axis so that time runs to the right and ends at the present."""
    panel.set_xlabel("generations ago")
    panel.invert_xaxis()
    panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def format_distance(distance: float) -> str:
    """Format a distance in bases. It is infinite between different chromosomes."""
    if distance == math.inf:
        return "unlinked"
    unit, unit_name = (
        (1e6, "Mb") if distance >= 1e6 else (1e3, "kb") if distance >= 1e3 else (1, "bp")
    )
    return f"{distance / unit:,.6g} {unit_name}" if distance else "0"


def compute_visible_lengths(lengths: Mapping[str, int], panel_bases: int) -> dict[str, int]:
    """Return the lengths to draw, which are increased for short chromosomes such as organelles."""
    min_length = min(
        panel_bases // _MIN_WIDTH_DIVISOR, sum(lengths.values()) // (10 * len(lengths))
    )
    return {name: max(length, min_length) for name, length in lengths.items()}


def label_chromosomes(canvas: Canvas, panel: Any, names: Sequence[str], centers: Floats) -> None:
    """Put the `names` at `centers` on the x axis, omitting each that would overlap the last."""
    character_width = np.ptp(panel.get_xlim()) / canvas.estimate_character_count(panel)
    previous_right = -np.inf
    ticks = {}
    for name, center in zip(names, centers, strict=True):
        half_width = (len(name) + 0.5) * character_width / 2
        if center - half_width >= previous_right:
            ticks[center], previous_right = name, center + half_width
    panel.set_xticks([*ticks], [*ticks.values()], size="small", parse_math=False)
    panel.set_xlabel("chromosome")


def set_distance_axis(panel: Any) -> None:
    """Format the x axis in bases. Call this after setting the scale and drawing the data."""
    panel.set_xlabel("distance between the loci")
    low, high = panel.get_xlim()
    panel.xaxis.set_major_formatter(lambda distance, _: format_distance(distance))
    if panel.get_xscale() == "log" and high > 5 * low:
        panel.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
        panel.xaxis.set_minor_formatter(NullFormatter())
    else:
        # Use few ticks, because the unit makes each label wide.
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        panel.minorticks_off()


def find_overlapping_error_bars(x: Floats, y: Floats, error: Floats) -> Array:
    """Return a mask of the error bars that overlap another at the same x."""
    is_overlapping = np.zeros(len(x), bool)
    for rows in (np.flatnonzero(x == value) for value in np.unique(x)):
        overlaps = abs(y[rows, None] - y[rows]) <= error[rows, None] + error[rows]
        is_overlapping[rows] = overlaps.sum(axis=1) > 1
    return is_overlapping


def _sample_colormap(count: int) -> list[str]:
    return list(map(to_hex, matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count))))


def label_series(canvas: Canvas, axes: Any, handles: list[Any], names: list[str]) -> None:
    """Add a legend above the data if `names` are few and short, and otherwise beside the panel."""
    count = len(names)
    column_count = min(
        3, int(1.35 * canvas.estimate_character_count(axes)) // (max(map(len, names)) + 6)
    )
    style = {"frameon": False, "fontsize": "small", "borderaxespad": 0}
    if count == 1:
        return
    if count <= min(len(COLORS), 2 * column_count):
        height = 72 * canvas.figure.get_figheight() * axes.get_position().height
        legend_fraction = min(
            0.4, 1.8 * matplotlib.rcParams["font.size"] * -(-count // column_count) / height
        )
        to_data = (axes.transScale + axes.transLimits).inverted()
        axes.set_ylim(top=to_data.transform((0, 1 / (1 - legend_fraction)))[1])
        axes.legend(handles, names, ncols=column_count, loc="upper center", **style)
    elif count <= _MAX_LEGEND_ENTRIES:
        axes.legend(handles, names, loc="center left", bbox_to_anchor=(1.02, 0.5), **style)
    else:
        color_mapping = ScalarMappable(
            Normalize(-0.5, count - 0.5), ListedColormap(_sample_colormap(count))
        )
        labeled_indices = np.unique(
            np.linspace(0, count - 1, _MAX_LEGEND_ENTRIES - 2).round().astype(int)
        )
        colorbar = axes.figure.colorbar(color_mapping, ax=axes)
        colorbar.set_ticks(
            labeled_indices, labels=[names[index] for index in labeled_indices], size="small"
        )
