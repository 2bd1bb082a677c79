"""The figure of whole-genome drops: the IBD segments of one, and a histogram of all."""

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from popsim.analysis.plots.canvas import BLUE, COLORS, SKY, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.series import compute_visible_lengths
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.text import pluralize

_OTHER_COLOR, _UNSHARED_COLOR, _MAX_ROWS, _BIN_COUNT = "0.35", "0.9", 40, 40


class _ColoredSegments(NamedTuple):
    """Coloured segments, with an entry for each in the first four fields, and their legend."""

    chromosome: Array
    left: Integers
    width: Integers
    color: Array
    title: str
    handles: list[Patch]


def _color_by_ancestor(segments: Mapping[str, Array]) -> _ColoredSegments:
    """Colour the segments by ancestor. Those who contributed least share one colour."""
    widths = segments["right"] - segments["left"]
    ancestors, first_rows, ancestor_indices = np.unique(
        segments["ancestor"], return_index=True, return_inverse=True
    )
    ranked = np.argsort(-np.bincount(ancestor_indices, widths, len(ancestors)), kind="stable")
    colors, handles = np.full(len(ancestors), _OTHER_COLOR, object), []
    for index, color in zip(ranked, COLORS, strict=False):
        colors[index], name = color, textwrap.fill(ancestors[index][:40], 20).replace("$", r"\$")
        handles.append(
            Patch(color=color, label=f" {name}, T = {segments['time'][first_rows[index]]:.6g}")
        )
    if len(ancestors) > len(COLORS):
        handles.append(Patch(color=_OTHER_COLOR, label=f" {len(ancestors) - len(COLORS):,} more"))
    return _ColoredSegments(
        segments["chromosome"],
        segments["left"],
        widths,
        colors[ancestor_indices],
        "ancestor",
        handles,
    )


def _compute_ibd_runs(pairs: Array, lefts: Integers, rights: Integers, length: int) -> Integers:
    """Return one chromosome's runs as [(left, width, state), run], from its 4 pairs' segments.

    The state is 2 where each haplotype of one individual matches a different haplotype of the
    other, and 1 where there is any other match.
    """
    edges = np.unique(np.r_[0, lefts, rights[rights < length]])
    changes = np.zeros((4, len(edges) + 1), np.int64)
    np.add.at(changes, (pairs, edges.searchsorted(lefts)), 1)
    np.add.at(changes, (pairs, edges.searchsorted(rights)), -1)
    is_ibd = changes.cumsum(axis=1)[:, :-1]
    states = is_ibd.max(axis=0) + (is_ibd[0] & is_ibd[3] | is_ibd[1] & is_ibd[2])
    is_run_start = np.diff(states, prepend=-1) != 0
    return np.array(
        [edges[is_run_start], np.diff(edges[is_run_start], append=length), states[is_run_start]]
    )


def _color_by_ibd_state(
    lengths: Mapping[str, int], counted_chromosomes: list[str], segments: Mapping[str, Array]
) -> _ColoredSegments:
    runs = []
    for name, length in lengths.items():
        mask = segments["chromosome"] == name
        pairs, lefts, rights = (segments[column][mask] for column in ("pair", "left", "right"))
        runs.append(_compute_ibd_runs(pairs, lefts, rights, length))
    names = np.array(list(lengths), object).repeat([run.shape[1] for run in runs])
    (left, width, state), colors = np.hstack(runs), np.array([_UNSHARED_COLOR, SKY, BLUE], object)
    bases = width * np.isin(names, counted_chromosomes)
    fractions = np.bincount(state, bases, 3) / bases.sum()
    handles = [
        Patch(color=colors[ibd], label=f"IBD{ibd}: {100 * fractions[ibd]:.3g}%") for ibd in range(3)
    ]
    mask = state > 0
    excluded_names = textwrap.shorten(
        ", ".join(chromosome for chromosome in lengths if chromosome not in counted_chromosomes),
        16,
        placeholder=" …",
    )
    title = "haplotypes shared"
    if excluded_names:
        title += f"\n(% without {excluded_names})".replace("$", r"\$")
    return _ColoredSegments(
        names[mask], left[mask], width[mask], colors[state[mask]], title, handles
    )


def _draw_chromosomes(
    panel: Any, lengths: Mapping[str, int], colored_segments: _ColoredSegments
) -> None:
    names = list(lengths)[:_MAX_ROWS]
    unit, scale = ("Mb", 1e6) if max(lengths.values()) >= 1e6 else ("bases", 1)
    visible_lengths = compute_visible_lengths(lengths, max(lengths.values()))
    for row, name in enumerate(names):
        mask = colored_segments.chromosome == name
        spans = np.c_[colored_segments.left[mask], colored_segments.width[mask]] * (
            visible_lengths[name] / lengths[name] / scale
        )
        panel.broken_barh(
            [(0, visible_lengths[name] / scale)], (row - 0.35, 0.7), color=_UNSHARED_COLOR, lw=0
        )
        panel.broken_barh(
            spans, (row - 0.35, 0.7), facecolors=colored_segments.color[mask].tolist(), lw=0
        )
    panel.set_yticks(range(len(names)), names, size="small", parse_math=False)
    suffix = f" (the first {len(names)} of {len(lengths):,})" if len(lengths) > len(names) else ""
    padding = 0.6 + max(0, 6 - len(names)) / 2
    panel.set(xlabel=f"position ({unit})", ylabel=f"chromosome{suffix}")
    panel.set(xlim=(0, None), ylim=(len(names) - 1 + padding, -padding))
    if colored_segments.handles:
        placement = {"loc": "upper left", "bbox_to_anchor": (1, 1), "title": colored_segments.title}
        panel.legend(handles=colored_segments.handles, frameon=False, fontsize="small", **placement)


def _draw_histogram(panel: Any, values: Floats, quantity: str, exact: float | None) -> None:
    low, high = values.min(), values.max()
    # If all values are equal, draw one bar centred on that value.
    span = (low, high) if low < high else (low - 0.005, low + 0.005)
    panel.hist(values, _BIN_COUNT if low < high else 1, range=span, color=BLUE, alpha=0.7)
    if low == high:
        panel.set_xlim(-0.02, 1.02)
    if exact is not None:
        panel.axvline(exact, color="k", lw=1, label="exact mean")
    count = len(values)
    sd_text = f", sd {values.std(ddof=1):.3g}" if count > 1 else ""
    title = f"{pluralize(count, 'drop')}: mean {values.mean():.3g}{sd_text}"
    x_label = quantity if " of " in quantity else f"{quantity} (share of the genome)"
    panel.set(title=title, xlabel=x_label, ylabel="drops")
    panel.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _format_caption(drop_index: int, values: Floats) -> str:
    """Describe drop `drop_index`, and say so if drops without segments were excluded."""
    nonzero_count, value = int(np.count_nonzero(values)), f"{values[drop_index]:.3g}"
    if not nonzero_count:
        return "no drop has an identical segment"
    suffix = (
        f"\namong the {nonzero_count:,} with any segment" if nonzero_count < len(values) else ""
    )
    return f"the median drop{suffix}: {value}"


def draw_genome_figure(
    figure_options: FigureOptions,
    title: str,
    quantity: str,
    values: Floats,
    exact: float | None,
    drop_index: int,
    pair_count: int,
    lengths: Mapping[str, int],
    counted_chromosomes: list[str],
    segments: Mapping[str, Array],
) -> Figure:
    """Draw the `segments` of drop `drop_index`, and a histogram of all drops' `values`.

    `quantity` names the values. `pair_count` is the number of pairs of haplotypes that are
    compared, and the percentages cover only `counted_chromosomes`.
    """
    height = max(3.6, 1.2 + 0.17 * min(len(lengths), _MAX_ROWS))
    with open_canvas(figure_options, f"{title}: {quantity}", 2, 2, (5.8, height)) as canvas:
        chromosome_panel, histogram_panel = canvas.panels
        colored_segments = (
            _color_by_ibd_state(lengths, counted_chromosomes, segments)
            if pair_count > 1
            else _color_by_ancestor(segments)
        )
        _draw_chromosomes(chromosome_panel, lengths, colored_segments)
        chromosome_panel.set_title(_format_caption(drop_index, values))
        _draw_histogram(histogram_panel, values, quantity, exact)
        canvas.add_legend()
    return canvas.figure
