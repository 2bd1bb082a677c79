"""The figure of chromosomes that are coloured by the founder or deme of each tract."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import hsv_to_rgb, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from popsim.analysis.plots.canvas import COLORS, SKY, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.layouts import shorten_label
from popsim.analysis.plots.series import compute_visible_lengths, label_chromosomes
from popsim.utils.arrays import Array, Floats, Integers

MAX_PAINTED_INDIVIDUALS, _MAX_LEGEND_ENTRIES = 100, 24
# Sky blue is last, because it resembles the paler shade of blue.
_PALETTE = (*COLORS[:5], "0.25", "#F0E442", "#882255", "#999933", "#332288", "#8C564B", SKY)
# As fractions of a row: the height of a haplotype, and the gap between an individual's two.
_BAR_HEIGHT, _BAR_GAP = 0.36, 0.04
_CHROMOSOME_GAP, _LIGHTENING, _HUE_STEP = 0.006, 0.45, 0.618034
# With more shapes a PDF or an SVG is slow to open, so they are rasterized.
_MAX_VECTOR_SHAPES = 20_000


def _choose_colors(count: int) -> Floats:
    if count <= len(_PALETTE):
        return to_rgba_array(_PALETTE[:count])[:, :3]
    indices = np.arange(count)
    return hsv_to_rgb(
        np.c_[indices * _HUE_STEP % 1, np.full(count, 0.8), 0.9 - 0.2 * (indices % 3)]
    )


def _draw_tracts(
    panel: Any, rows: Integers, left: Floats, right: Floats, slots: Integers, colors: Floats
) -> None:
    top = rows + np.where(slots, _BAR_GAP / 2, -_BAR_GAP / 2 - _BAR_HEIGHT)
    corners = np.c_[
        left, top, right, top, right, top + _BAR_HEIGHT, left, top + _BAR_HEIGHT
    ].reshape(-1, 4, 2)
    # Antialiasing would leave a pale line between adjacent tracts.
    shapes = PolyCollection(corners, facecolors=colors, lw=0, antialiased=False)
    shapes.set_rasterized(len(rows) > _MAX_VECTOR_SHAPES)
    panel.add_collection(shapes)


def _label_rows(panel: Any, names: list[str], label: str) -> None:
    font_size = "small" if len(names) <= 30 else "xx-small"
    panel.set_yticks(
        range(len(names)), list(map(shorten_label, names)), size=font_size, parse_math=False
    )
    panel.spines["left"].set_visible(False)
    panel.set(ylabel=label, ylim=(len(names) - 0.4, -0.6))


def _build_legend_handles(
    source_type: str, names: list[str], colors: Floats, has_homologs: bool
) -> list[Patch]:
    if len(names) > _MAX_LEGEND_ENTRIES:
        handles = [
            Patch(color="none", label=f"{len(names):,} {source_type}s, each in a colour of its own")
        ]
    else:
        labels = (" " + shorten_label(name).replace("$", r"\$") for name in names)
        handles = [
            Patch(color=color, label=label) for color, label in zip(colors, labels, strict=True)
        ]
    if has_homologs:
        handles.append(Patch(color="none", label="paler: founder's haplotype 1"))
    return handles


def draw_painted_figure(
    figure_options: FigureOptions,
    title: str,
    ids: list[str],
    lengths: Mapping[str, int],
    source_type: str,
    sources: list[str],
    tracts: Mapping[str, Array],
) -> Figure:
    """Draw a row for each individual or, if there is only one, for each chromosome.

    `tracts` covers the first `MAX_PAINTED_INDIVIDUALS`, and its column `side` is the founder's
    haplotype. `source_type` says what the `sources` are, such as "founder".
    """
    is_single = len(ids) == 1 and len(lengths) <= MAX_PAINTED_INDIVIDUALS
    names = [*lengths] if is_single else ids[:MAX_PAINTED_INDIVIDUALS]
    shown_sources, source_indices = np.unique(tracts["source"], return_inverse=True)
    # If the palette is large enough, a source's colour does not depend on who is shown.
    colors = (
        _choose_colors(len(sources))[shown_sources]
        if len(sources) <= len(_PALETTE)
        else _choose_colors(len(shown_sources))
    )
    lightening = _LIGHTENING * tracts.get("side", np.zeros(len(source_indices)))[:, None]
    tract_colors = colors[source_indices] * (1 - lightening) + lightening
    panel_size = 9, 1.9 + min(0.4 * len(names), max(5, 0.11 * len(names)))
    with open_canvas(figure_options, title, 1, 1, panel_size) as canvas:
        (panel,) = canvas.panels
        rows = tracts["chromosome" if is_single else "individual"]
        left = tracts["left"]
        right = tracts["right"]
        visible_lengths = compute_visible_lengths(
            lengths, (max if is_single else sum)(lengths.values())
        )
        scale_factors = np.divide([*visible_lengths.values()], [*lengths.values()])[
            tracts["chromosome"]
        ]
        left, right, lengths = left * scale_factors, right * scale_factors, visible_lengths
        if is_single or len(lengths) == 1:
            max_length = max(lengths.values())
            unit, scale = ("Mb", 1e6) if max_length >= 1e6 else ("bases", 1)
            left, right = left / scale, right / scale
            chromosome_text = (
                "" if is_single else f" on chromosome {next(iter(lengths))}".replace("$", r"\$")
            )
            panel.set(xlabel=f"position{chromosome_text} ({unit})", xlim=(0, max_length / scale))
        else:
            gap = sum(lengths.values()) * min(_CHROMOSOME_GAP, 0.2 / len(lengths))
            offsets = np.cumsum([0, *(length + gap for length in lengths.values())])
            left, right = (edges + offsets[tracts["chromosome"]] for edges in (left, right))
            panel.set_xlim(0, offsets[-1] - gap)
            label_chromosomes(canvas, panel, [*lengths], (offsets[:-1] + offsets[1:] - gap) / 2)
            panel.spines["bottom"].set_visible(False)
        _draw_tracts(panel, rows, left, right, tracts["haplotype"], tract_colors)
        if is_single:
            label = "chromosome of " + shorten_label(ids[0]).replace("$", r"\$")
        else:
            label = f"the first {len(names)} of {len(ids):,}" if len(ids) > len(names) else ""
        _label_rows(panel, names, label)
        canvas.add_legend(
            _build_legend_handles(
                source_type, [sources[index] for index in shown_sources], colors, "side" in tracts
            )
        )
    return canvas.figure
