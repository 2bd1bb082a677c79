"""The figure of a small pedigree with the lineages of two loci."""

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from popsim.analysis.plots.canvas import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    build_offset_transform,
    open_canvas,
)
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.layouts import PedigreeLayout
from popsim.utils.arrays import Array, Integers

_DEFAULT_COLOR, _MALE_COLOR, _CLONE_COLOR = "0.8", "#b5d8c7", "#8c510a"
_ALLELE_COLORS = PURPLE, "#F0E442", SKY, "0.25"
# The maximum width of the figure in inches, and the height of an individual in points.
_MAX_WIDTH, _BAR_HEIGHT = 40, 9


def _draw_individuals(panel: Any, layout: PedigreeLayout) -> None:
    x, y = layout.x, layout.y
    child, slot = np.nonzero(layout.parents >= 0)
    parent = layout.parents[child, slot]
    edge_coordinates = np.c_[x[child] + 0.3 * (slot - 0.5), y[child], x[parent], y[parent]]
    style = {"colors": "0.7", "lw": 0.8} if layout.labels else {"colors": "0.85", "lw": 0.6}
    panel.add_collection(LineCollection(list(edge_coordinates.reshape(-1, 2, 2)), **style))  # type: ignore[arg-type]
    bars = list(np.c_[x - 0.2, y, x + 0.2, y].reshape(-1, 2, 2))
    colors = np.where(layout.sexes == "M", _MALE_COLOR, _DEFAULT_COLOR).tolist()
    panel.add_collection(LineCollection(bars, colors=colors, lw=_BAR_HEIGHT, capstyle="round"))
    for individuals, color, label in (
        (np.flatnonzero(layout.selfed), GREEN, "born by selfing"),
        (layout.clones, _CLONE_COLOR, "clone or twin" if layout.labels else "clone"),
    ):
        if len(individuals):
            outline_style: dict[str, Any] = {
                "color": color,
                "lw": 1.3 * _BAR_HEIGHT,
                "zorder": 1.9,
                "capstyle": "round",
            }
            panel.add_collection(
                LineCollection([bars[index] for index in individuals], **outline_style)
            )
            panel.plot([], [], "o", mec=color, mfc=_DEFAULT_COLOR, ms=_BAR_HEIGHT, label=label)
    if len(layout.absent_copies):
        individuals, absent_slot = np.divmod(layout.absent_copies, 2)
        absent_style = {
            "mfc": "white",
            "mec": "0.5",
            "mew": 0.5,
            "ms": 0.65 * _BAR_HEIGHT,
            "zorder": 2.6,
        }
        panel.plot(
            x[individuals] + 0.3 * (absent_slot - 0.5),
            y[individuals],
            "o",
            label="no such chromosome",
            **absent_style,
        )
    box_style = {"color": "white", "alpha": 0.7, "pad": 0.5, "lw": 0}
    for index, label in enumerate(layout.labels):
        panel.text(
            x[index] + 0.36,
            y[index],
            label,
            va="center",
            size="small",
            bbox=box_style,
            parse_math=False,
        )
    if (layout.sexes == "M").any():
        for name, color in (
            ("female or unknown" if layout.labels else "female", _DEFAULT_COLOR),
            ("male", _MALE_COLOR),
        ):
            panel.plot([], [], color=color, lw=_BAR_HEIGHT, solid_capstyle="round", label=name)
    if len(layout.big_family_bands):
        (rows, left, widths), label = layout.big_family_bands.T, "generation with a big family"
        panel.barh(rows, widths, 0.7, left, zorder=0, label=label, color=ORANGE, alpha=0.3)


def _mark_carriers(panel: Any, layout: PedigreeLayout, carriers: dict[str, Array]) -> None:
    """Colour the half of the bar of each carrier haplotype, with one stripe for each allele."""
    # Leave the colour that shows the sex visible.
    total_height = _BAR_HEIGHT * (0.6 if (layout.sexes == "M").any() else 1)
    for index, (site, is_carrier) in enumerate(carriers.items()):
        individuals, slot = np.nonzero(is_carrier)
        x, y, height = layout.x[individuals], layout.y[individuals], total_height / len(carriers)
        halves = np.c_[x + 0.04 * (slot - 0.5), y, x + 0.56 * (slot - 0.5), y].reshape(-1, 2, 2)
        transform = panel.transData + build_offset_transform(
            panel, 0, total_height / 2 - (index + 0.5) * height
        )
        style = {
            "colors": _ALLELE_COLORS[index],
            "lw": height,
            "transform": transform,
            "zorder": 2.5,
        }
        panel.add_collection(LineCollection(list(halves), **style), autolim=False)
        label = f"selected allele at {site}"
        if not len(individuals):
            label += ": none in the drawing"
        panel.plot([], [], "s", color=_ALLELE_COLORS[index], ms=_BAR_HEIGHT, label=label)


def _draw_lineages(
    panel: Any, layout: PedigreeLayout, paths: list[Integers], times: tuple[float, float]
) -> None:
    has_one_star = len({path[-1] for path in paths}) == 1
    for name, pair, time, color, x_offset in (
        ("i", paths[:2], times[0], BLUE, -0.035),
        ("j", paths[2:], times[1], RED, 0.035),
    ):
        for path in pair:
            x, y = layout.x[path // 2] + 0.3 * (path % 2 - 0.5) + x_offset, layout.y[path // 2]
            (line,) = panel.plot(x, y, "o-", color=color, ms=3.5, lw=1.4, zorder=3)
        if pair[0][-1] == pair[1][-1]:
            star_style: dict[str, Any] = {"color": color, "ms": 16, "mec": "white", "mew": 0.6}
            if has_one_star:
                # Draw half a star for each locus, because a whole one would hide the other.
                star_style |= {
                    "fillstyle": "left" if x_offset < 0 else "right",
                    "mfcalt": "none",
                    "ms": 20,
                }
            panel.plot(
                x[-1] - x_offset if has_one_star else x[-1], y[-1], "*", zorder=4, **star_style
            )
            outcome = f"common ancestor (star) at $T_{name}$ = {time:.12g}"
        elif np.isnan(time):
            outcome = "no common ancestor up to the founders"
        else:
            outcome = f"common ancestor above the drawing, at $T_{name}$ = {time:.12g}"
        line.set_label(f"locus {name}: {outcome}")


def _mark_crossovers(panel: Any, layout: PedigreeLayout, paths: list[Integers]) -> None:
    """Mark each meiosis in which a haplotype gets its two loci from different homologs."""
    parents_i, parents_j = (
        {child: parent for path in pair for child, parent in itertools.pairwise(path)}
        for pair in (paths[:2], paths[2:])
    )
    recombining = [
        parent // 2 for child, parent in parents_i.items() if parents_j.get(child, parent) != parent
    ]
    if recombining:
        panel.plot(
            layout.x[recombining],
            layout.y[recombining] - 0.33,
            "kx",
            ms=5,
            zorder=5,
            label="crossover that parts i from j",
        )


def _label_lineage_members(panel: Any, layout: PedigreeLayout, paths: list[Integers]) -> None:
    """Label the individuals on the lineages with their indices, as the rows are reordered."""
    if layout.numbers is not None:
        for index in np.unique(np.concatenate(paths) // 2):
            coordinates = layout.x[index] - 0.36, layout.y[index]
            panel.text(
                *coordinates,
                layout.numbers[index],
                ha="right",
                va="center",
                size="x-small",
                zorder=5,
            )


def draw_pedigree_figure(
    figure_options: FigureOptions,
    title: str,
    layout: PedigreeLayout,
    paths: list[Integers],
    times: tuple[float, float],
    carriers: dict[str, Array],
) -> Figure:
    """Draw `layout`, with the lineages of the sample and the selected alleles.

    `paths` has the haplotypes that i0, i1, j0 and j1 pass through, as 2 · index in `layout` + slot.
    `carriers[site]` is bool [index, slot], and marks the haplotypes with that allele.
    """
    left = layout.x.min() - 0.8
    right = layout.x.max() + 0.6 + 0.14 * max(map(len, layout.labels), default=0)
    if layout.labels and (padding := 8 - (right - left)) > 0:
        left, right = left - padding / 2, right + padding / 2
    has_males, rows = bool((layout.sexes == "M").any()), np.ptp(layout.y)
    width = min(_MAX_WIDTH, max(6, 1.4 + 0.55 * (right - left)))
    height = 1.8 + (0.5 if layout.labels and rows < 15 else 0.33) * rows
    extra_entries = len(carriers) + bool(len(layout.clones) + len(layout.absent_copies))
    legend_height = 0.3 if has_males or len(layout.big_family_bands) else 0
    panel_size = width, height + 0.3 + legend_height + 0.25 * extra_entries
    with open_canvas(figure_options, title, 1, 1, panel_size) as canvas:
        (panel,) = canvas.panels
        if paths:
            _draw_lineages(panel, layout, paths, times)
            _mark_crossovers(panel, layout, paths)
        _label_lineage_members(panel, layout, paths)
        _draw_individuals(panel, layout)
        _mark_carriers(panel, layout, carriers)
        panel.set_xticks(*layout.x_axis[1:])
        if layout.y_axis[1]:
            panel.set_yticks(*layout.y_axis[1:])
        else:
            panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        suffix = " (haplotype 0 left, 1 right)" if paths or carriers else ""
        panel.set(
            xlabel=layout.x_axis[0] + suffix,
            ylabel=layout.y_axis[0],
            xlim=(left, right),
            ylim=(layout.y.min() - 0.6, layout.y.max() + 0.6),
        )
        canvas.add_legend()
    return canvas.figure
