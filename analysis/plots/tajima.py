"""The figure of the variance of Tajima's estimator against the number of loci."""

import numpy as np
from matplotlib.figure import Figure

from popsim.analysis.plots.canvas import BLUE, RED, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.utils.arrays import Floats, Integers


def draw_tajima_figure(
    figure_options: FigureOptions,
    title: str,
    loci: Integers,
    estimate: Floats,
    stderr: Floats,
    one_locus_variance: float,
    floor: float,
) -> Figure:
    with open_canvas(figure_options, title, 1, 1, (6.4, 4.6)) as canvas:
        (panel,) = canvas.panels
        # Extend the curve until it reaches `floor`, which is NaN if it is not known.
        grid = np.geomspace(
            1, max(3 * loci[-1], 30 * one_locus_variance / floor if floor > 0 else 0), 200
        )
        if not np.isnan(floor):
            panel.plot(grid, floor + (one_locus_variance - floor) / grid, "k", lw=1, label="exact")
        panel.plot(
            grid, one_locus_variance / grid, ":", color="0.5", label="if the loci were independent"
        )
        if floor > 0:
            panel.axhline(
                floor, ls="--", color=RED, label=f"floor from the shared pedigree, {floor:.3g}"
            )
            panel.set_ylim(floor / 10, 2 * one_locus_variance)
        panel.errorbar(
            loci,
            estimate,
            2 * stderr,
            fmt="o",
            ms=4,
            color=BLUE,
            label="simulated, ± 2 standard errors",
        )
        panel.set(
            xscale="log",
            yscale="log",
            xlabel="unlinked loci, n",
            ylabel="variance of Tajima's estimator",
        )
        canvas.add_legend()
    return canvas.figure
