"""Figures of survival curves conditional on a pedigree."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from popsim.analysis.plots.canvas import BLUE, ORANGE, RED, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.utils.arrays import Array, Floats

# The axes are logarithmic if P(T > _EARLY_TIME) is below _LOG_AXIS_THRESHOLD.
_EARLY_TIME, _LOG_AXIS_THRESHOLD, _MIN_PROBABILITY = 8, 0.12, 1e-6


def draw_pair_figure(
    figure_options: FigureOptions,
    title: str,
    exact: tuple[Floats, Floats] | None,
    drop_times: Floats | None,
) -> Figure:
    """Draw P(T > t) from `exact`, which is (times, probabilities), and from each drop's T."""
    with open_canvas(figure_options, title, 1, 1, (6.4, 4.4)) as canvas:
        (panel,) = canvas.panels
        if exact:
            times, probabilities = exact
            # Omit the tail, whose probability is too small to see.
            is_visible = np.cumsum(probabilities[::-1])[::-1] > 1e-3 * probabilities.sum()
            max_time = times[is_visible].max(initial=1)
        elif drop_times is not None:
            max_time = np.quantile(np.nan_to_num(drop_times, nan=1), 0.999)
        grid = np.linspace(0, max_time + 1, 2000)
        if drop_times is not None:
            observed_survival = 1 - np.searchsorted(np.sort(drop_times), grid, side="right") / len(
                drop_times
            )
            panel.step(
                grid,
                observed_survival,
                where="post",
                color=BLUE,
                lw=3,
                label=f"{len(drop_times):,} gene drops",
            )
        if exact:
            survival = 1 - np.r_[0, np.cumsum(probabilities)]
            panel.step(
                grid,
                survival[np.searchsorted(times, grid, side="right")],
                "k",
                where="post",
                lw=1,
                label="exact",
            )
        panel.set(xlabel="time back, t", ylabel="P(T > t | pedigree)", ylim=(0, 1.03))
        panel.locator_params("x", integer=True)
        canvas.add_legend()
    return canvas.figure


def draw_curves_figure(
    figure_options: FigureOptions,
    title: str,
    selfing: Floats,
    conditional: Floats,
    exact: Floats,
    has_big_family: Array,
    segregating: Array | None,
) -> Figure:
    """Draw a panel for each `selfing` rate, from the arrays of a `Curves` result.

    `has_big_family[panel, pedigree, t]` is True if a big family was born t generations before the
    sample, and `segregating` likewise if a selected allele segregated then. If `segregating` is not
    None, `exact` is the neutral curve.
    """
    panel_count = len(selfing)
    panel_size = (4.2, 3.5) if panel_count > 1 else (6.4, 4.4)
    columns = 2 if panel_count == 4 else min(3, panel_count)
    with open_canvas(figure_options, title, panel_count, columns, panel_size) as canvas:
        for index, (panel, rate) in enumerate(zip(canvas.panels, selfing, strict=True)):
            panel.set_title("" if np.isnan(rate) else f"s = {rate:.6g}")
            panel_segregating = None if segregating is None else segregating[index]
            _draw_curves(
                panel, conditional[index], exact[index], has_big_family[index], panel_segregating
            )
        canvas.add_legend()
    return canvas.figure


def _draw_curves(
    panel: Any,
    conditional: Floats,
    average: Floats,
    has_big_family: Array,
    segregating: Array | None,
) -> None:
    lines = panel.plot(conditional.T, color=BLUE, alpha=0.4, lw=0.8)
    suffix = "" if segregating is None else ", at an unlinked locus"
    lines[0].set_label(f"given one pedigree{suffix}")
    if segregating is not None and segregating.any():
        # Include the next younger generation, whose parents were still under selection.
        is_selected = segregating | np.pad(segregating[:, 1:], ((0, 0), (0, 1)))
        lines = panel.plot(
            np.where(is_selected, conditional, np.nan).T, color=ORANGE, alpha=0.8, lw=1
        )
        lines[0].set_label("while a selected allele segregates")
    label = "unconditional" if segregating is None else "neutral, unconditional"
    panel.plot(average, "k--", lw=1.8, label=label)
    pedigrees, times = np.nonzero(has_big_family)
    if len(times):
        # The curve drops at the generation of the family's parents.
        points = times + 1, conditional[pedigrees, times + 1]
        panel.plot(*points, "o", color=RED, ms=2.5, mew=0, label="parents of a big family")
    panel.set(xlabel="generations back, t", ylabel="P(T > t)")
    if len(average) > 2 * _EARLY_TIME and average[_EARLY_TIME] < _LOG_AXIS_THRESHOLD:
        # With a high selfing rate, all curves would lie along the edges of linear axes.
        panel.set_xscale("symlog", linthresh=1, linscale=0.3)
        panel.set(yscale="log", ylim=(max(_MIN_PROBABILITY, average[-1] / 10), 1.3))
        panel.set_xlim(0, len(average) - 1)
        panel.xaxis.set_major_formatter("{x:,.0f}")
    else:
        panel.set_ylim(-0.02, 1.02)
