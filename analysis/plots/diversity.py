"""The figure of diversity along the genome."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from popsim.analysis.plots.canvas import BLUE, GREEN, ORANGE, RED, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.series import label_chromosomes
from popsim.io.model_loading import Model
from popsim.utils.arrays import Array

# The strip that shows DFE regions: its height as a fraction of the panel's, and its bin count.
_STRIP_HEIGHT, _STRIP_BINS = 0.04, 800


def draw_diversity_figure(
    figure_options: FigureOptions, title: str, windows: Mapping[str, Array], model: Model
) -> Figure:
    """Draw `windows`, the table of `diversity`, with the chromosomes end to end."""
    names = list(dict.fromkeys(windows["chromosome"]))
    window_edges = np.r_[0, np.cumsum(windows["right"] - windows["left"])]
    chromosome_offsets = dict(
        zip(names, window_edges[:-1][windows["left"] == 0].tolist(), strict=True)
    )
    unit, unit_name = (1e6, "Mb") if window_edges[-1] >= 2e6 else (1e3, "kb")
    has_errors = np.isfinite(windows["b_stderr"]).any()
    error_suffix = ", ± 2 standard errors" if has_errors else ""
    series = (
        (windows["b"], windows["b_stderr"], BLUE, f"between individuals{error_suffix}", 3),
        (windows["b_within"], windows["b_within_stderr"], ORANGE, "within individuals", 2),
    )
    with open_canvas(figure_options, title, 1, 1, (8.5, 4)) as canvas:
        (panel,), x = canvas.panels, window_edges / unit
        for b, error, color, label, zorder in series:
            style = {"color": color, "zorder": zorder}
            panel.stairs(b, x, baseline=None, lw=1.3, label=label, **style)
            if has_errors:
                low, high = b - 2 * error, b + 2 * error
                panel.stairs(high, x, baseline=low, fill=True, alpha=0.2, lw=0, **style)
        panel.axhline(1, color="0.45", ls="--", lw=1, label="neutral")
        y_max = 1.05 * max(
            1, *(np.nan_to_num(b + 2 * np.nan_to_num(error)).max() for b, error, *_ in series)
        )
        _mark_selection(panel, model, chromosome_offsets, int(window_edges[-1]), unit)
        panel.set(
            xlim=(0, x[-1]),
            ylim=(-_STRIP_HEIGHT * y_max * 1.2, y_max),
            ylabel="B, diversity / neutral",
        )
        panel.set_xlabel(f"{unit_name} along chromosome {names[0]}", parse_math=False)
        if len(names) > 1:
            borders = np.r_[[*chromosome_offsets.values()], window_edges[-1]] / unit
            for border in borders[1:-1]:
                panel.axvline(border, color="0.8", lw=0.8, zorder=0)
            label_chromosomes(canvas, panel, names, (borders[1:] + borders[:-1]) / 2)
            panel.set_xlabel(f"chromosome, of {x[-1]:,.4g} {unit_name} in all")
        canvas.add_legend()
    return canvas.figure


def _mark_selection(
    panel: Any, model: Model, chromosome_offsets: dict[str, int], length: int, unit: float
) -> None:
    selection, genome = model.natural_selection, model.genome
    offsets = [chromosome_offsets.get(chromosome.name) for chromosome in genome.chromosomes]  # type: ignore[union-attr]
    for index, position in (site.position for site in selection.sites):  # type: ignore[misc]
        if (left := offsets[index]) is not None:
            panel.axvline((left + position) / unit, color=RED, lw=1, ls=":", label="selected site")
    regions = [
        (left + start, left + stop)
        for index, start, stop in (selection.dfe.regions if selection.dfe else ())
        if (left := offsets[index]) is not None
    ]
    if regions:
        bin_edges = np.linspace(0, length, _STRIP_BINS + 1)
        coverage = _compute_coverage(np.array(regions), bin_edges)
        panel.pcolormesh(
            bin_edges / unit,
            [0, _STRIP_HEIGHT],
            coverage[None],
            cmap=LinearSegmentedColormap.from_list("regions", ["white", GREEN]),
            vmin=0,
            transform=panel.get_xaxis_transform(),
            rasterized=True,
        )
        panel.plot([], [], color=GREEN, lw=5, label="the DFE's regions")


def _compute_coverage(regions: Array, bin_edges: Array) -> Array:
    """Return the fraction of each bin that `regions` cover. Exons are too small to draw singly."""
    cumulative_length = np.r_[0, np.diff(regions).cumsum()].repeat(2)[1:-1]
    return np.diff(np.interp(bin_edges, regions.ravel(), cumulative_length)) / np.diff(bin_edges)
