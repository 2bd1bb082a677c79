"""The figure of `audit`: the relative error and the z-score of each claim."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from popsim.analysis.plots.canvas import BLUE, RED, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.utils.arrays import Array

_MIN_ERROR = 1e-9


def draw_audit_figure(figure_options: FigureOptions, claims: Mapping[str, Array]) -> Figure:
    """Draw `claims`, which holds the columns of the audit's table."""
    failed, claim_count = np.flatnonzero(~claims["holds"]), len(claims["name"])
    title = f"{claim_count} results of the paper, of which {len(failed)} fail"
    with open_canvas(figure_options, title, 2, 1, (10, 3.8)) as canvas:
        error_panel, z_panel = canvas.panels
        x = np.arange(claim_count)
        error = abs(claims["printed"] - claims["exact"]) / np.where(
            abs(claims["exact"]) > _MIN_ERROR, abs(claims["exact"]), 1
        )
        error = np.maximum(error, _MIN_ERROR)
        error_panel.plot(x, error, ".", ms=4, color=BLUE)
        for index, marker in zip(failed, "osD^v<>P*Xhp", strict=False):
            error_panel.plot(
                index, error[index], marker, color=RED, mfc="none", label=claims["name"][index]
            )
        error_panel.set(
            yscale="log",
            ylim=(_MIN_ERROR / 3, 10),
            title="The printed value against the exact chain",
        )
        error_panel.set_ylabel("relative error\n(floor at $10^{-9}$)")
        z_panel.axhspan(-2, 2, color="0.92", zorder=-1, label="± 2 standard errors")
        for rows, color in ((claims["formula_holds"], BLUE), (~claims["formula_holds"], RED)):
            z_panel.plot(x[rows], claims["z"][rows], ".", color=color)
        z_panel.set(title="The chain against simulated individuals", ylabel="z")
        group_offsets = np.flatnonzero(np.r_[True, claims["group"][1:] != claims["group"][:-1]])
        group_centers = (group_offsets + np.r_[group_offsets[1:], claim_count]) / 2
        for panel in (error_panel, z_panel):
            panel.set_xlim(-2, claim_count + 1)
            panel.set_xticks([])
            for start in group_offsets[1:]:
                panel.axvline(start - 0.5, color="0.8", lw=0.6, zorder=0)
        z_panel.set_xticks(
            group_centers,
            claims["group"][group_offsets],
            rotation=60,
            ha="right",
            rotation_mode="anchor",
            size="small",
        )
        canvas.add_legend()
    return canvas.figure
