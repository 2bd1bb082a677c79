"""The figure of the exact correlation against the distance between two loci."""

import math

import numpy as np
from matplotlib.figure import Figure

from popsim.analysis.decay import DecayCurve
from popsim.analysis.plots.canvas import BLUE, RED, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.series import format_distance, set_distance_axis


def draw_decay_figure(
    figure_options: FigureOptions, title: str, decay: DecayCurve, corr: float
) -> Figure:
    """Draw `decay`, and mark `corr`, the correlation at the requested distance."""
    with open_canvas(figure_options, title, 1, 1, (6.6, 4.4)) as canvas:
        (panel,) = canvas.panels
        panel.plot(decay.x, decay.corr, color=BLUE, label="exact")
        if not np.isnan(decay.limit).all():
            panel.plot(decay.x, decay.limit, "--", color=BLUE, lw=1, label="the paper's limit")
        if 0 < decay.requested_x < math.inf:
            distance_text = (
                format_distance(decay.requested_x)
                if decay.on_chromosome
                else f"r = {decay.requested_x:.3g}"
            )
            panel.plot(
                decay.requested_x, corr, "o", color=RED, label=f"at {distance_text}: {corr:.3g}"
            )
        label = f"unlinked loci: {decay.unlinked_corr:.3g}"
        panel.axhline(decay.unlinked_corr, color="0.45", ls=":", lw=1, label=label)
        min_corr = np.nanmin([0, *decay.corr, decay.unlinked_corr])
        panel.set(xscale="log", ylim=(min_corr - 0.03, 1.03), ylabel="Corr($T_i$, $T_j$)")
        panel.set_xlabel("recombination fraction, r")
        if decay.on_chromosome:
            set_distance_axis(panel)
        canvas.add_legend()
    return canvas.figure
