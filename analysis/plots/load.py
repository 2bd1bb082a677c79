"""The figure of the genetic load from a DFE through time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from popsim.analysis.plots.canvas import open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.series import build_series_styles, set_generation_axis
from popsim.utils.arrays import Array, Integers

_LABELS = {
    "total_fitness": "total fitness",
    "inbreeding_depression": "inbreeding depression",
    "segregating": "segregating mutations",
    "fixed": "fixed mutations",
}


def draw_load_figure(
    figure_options: FigureOptions,
    title: str,
    times: Integers,
    demes: Sequence[str],
    load: Mapping[str, Array],
) -> Figure:
    """Draw four panels from `load`, whose columns are [census, deme]."""
    is_alive, has_fixed = ~np.isnan(load["total_fitness"]), load["fixed"].any()
    living_demes = np.flatnonzero(is_alive.any(axis=0)).tolist()
    with open_canvas(figure_options, title, len(_LABELS), 2, (4.4, 2.9)) as canvas:
        panels = dict(zip(_LABELS, canvas.panels, strict=True))
        fitness_panel = panels["total_fitness"]
        styles = build_series_styles(len(living_demes), 0, False)
        for deme, style in zip(living_demes, styles, strict=True):
            label = demes[deme] if len(living_demes) > 1 else "with all mutations"
            for name, panel in panels.items():
                values = np.where(is_alive[:, deme], load[name][:, deme], np.nan)
                panel.plot(times, values, label=label, color=style.color, lw=1.3)
            if has_fixed:
                fitness_panel.plot(
                    times, load["mean_fitness"][:, deme], ":", color=style.color, lw=1
                )
        if has_fixed:
            canvas.panels[-1].plot([], [], ":", color="0.2", label="without the fixed mutations")
        panels["inbreeding_depression"].axhline(0, color="0.7", lw=0.8, zorder=0)
        for name in ("segregating", "fixed"):
            panels[name].set_ylim(np.array([-0.02, 1.05]) * max(1, load[name].max()))
            locator = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
            panels[name].yaxis.set_major_locator(locator)
        for name, panel in panels.items():
            panel.set_ylabel(_LABELS[name])
            set_generation_axis(panel)
        legend_size = len(living_demes) + int(has_fixed)
        if legend_size > 1:
            canvas.add_legend(canvas.panels[-1].lines[-legend_size:])
    return canvas.figure
