"""The figure of a prior experiment: each statistic against each prior, or its histogram."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from popsim.analysis.experiments.prior_distributions import LOG_UNIFORM, Prior
from popsim.analysis.experiments.prior_statistics import SPECTRA, STATISTICS
from popsim.analysis.plots.canvas import BLUE, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.utils.arrays import Array

_MAX_PRIORS, _MAX_SCATTER_POINTS = 4, 5000
_PANEL_INCHES = (3.8, 2.6)


def draw_prior_figure(
    figure_options: FigureOptions,
    title: str,
    priors: Sequence[Prior],
    statistic_columns: Sequence[str],
    table: dict[str, Array],
) -> Figure:
    """Draw `table`, which has the columns of results.csv."""
    names, priors = _select_columns(statistic_columns), priors[:_MAX_PRIORS]
    x_priors: list[Prior | None] = [*priors] or [None]
    pairs = list(itertools.product(names, x_priors))
    column_count = len(priors) if len(priors) > 1 else min(len(names), 3 if len(names) > 4 else 2)
    with open_canvas(figure_options, title, len(pairs), column_count, _PANEL_INCHES) as canvas:
        for axes, (name, prior) in zip(canvas.panels, pairs, strict=True):
            values = table[name]
            if prior is None:
                axes.hist(values[~np.isnan(values)], 30, color=BLUE)
                _set_linear_ticks(axes)
                axes.yaxis.get_major_locator().set_params(integer=True)
                axes.set_xlabel(name, parse_math=False)
                axes.set_ylabel("replicates")
            else:
                _draw_scatter(axes, prior, table[prior.name], values)
                axes.set_ylabel(name, parse_math=False)
    return canvas.figure


def _select_columns(columns: Sequence[str]) -> list[str]:
    """Return the middle column of each statistic, where a sweep usually lies.

    A spectrum is represented by its singletons.
    """
    selected = []
    for statistic in ("frequency", *STATISTICS):
        stem = f"{statistic}_1" if statistic in SPECTRA else statistic
        if matches := [name for name in columns if name.partition(".")[0] == stem]:
            selected.append(matches[len(matches) // 2])
    return selected


def _draw_scatter(axes: Any, prior: Prior, x: Array, y: Array) -> None:
    x, y = x[:_MAX_SCATTER_POINTS], y[:_MAX_SCATTER_POINTS]
    marker_size = 3 if len(x) > 1000 else 6
    axes.plot(x, y, ".", ms=marker_size, mew=0, alpha=0.5, color=BLUE, rasterized=True)
    if prior.distribution == LOG_UNIFORM and prior.arguments[0] > 0:
        _set_log_ticks(axes, prior.arguments[1] / prior.arguments[0])
    elif x.dtype != object:
        _set_linear_ticks(axes)
    axes.set_xlabel(prior.name)


def _set_linear_ticks(axes: Any) -> None:
    """Matplotlib's default spacing assumes short labels, so that ones like 0.000025 overlap."""
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", scilimits=(-3, 5))


def _set_log_ticks(axes: Any, bound_ratio: float) -> None:
    """Label about four values of a log axis whose upper bound is `bound_ratio` times its lower."""
    axes.set_xscale("log")
    if bound_ratio < 100:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if bound_ratio <= 15 else (1, 3)))
    else:
        axes.xaxis.set_major_locator(LogLocator(numticks=5))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params("x", which="minor", labelbottom=False)
