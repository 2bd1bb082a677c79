"""Figures of allele frequencies through time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from popsim.analysis.plots.canvas import BLUE, RED, SKY, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.series import build_series_styles, label_chromosomes, set_generation_axis
from popsim.utils.arrays import Array, Floats, Integers

# If an allele stays below this frequency, the y axis ends at its maximum.
_RARE_FREQUENCY = 0.25
_MAX_TRAJECTORIES, _MAX_LARGE_MARKERS = 150, 1000


def draw_frequencies_figure(
    figure_options: FigureOptions,
    title: str,
    demes: Sequence[str],
    sites: Sequence[str],
    frequency: Floats,
) -> Figure:
    """Draw a panel for each site. `frequency` is float64 [generation, deme, site]."""
    panel_count = len(sites)
    panel_size = (4.2, 3.2) if panel_count > 1 else (6.4, 4)
    columns = 2 if panel_count == 4 else min(3, panel_count)
    styles = build_series_styles(len(demes), 0, False)
    with open_canvas(figure_options, title, panel_count, columns, panel_size) as canvas:
        for panel, site, trajectories in zip(canvas.panels, sites, frequency.T, strict=True):
            for deme, trajectory, style in zip(demes, trajectories, styles, strict=True):
                label = deme if len(demes) > 1 else "selected allele"
                panel.plot(trajectory, color=style.color, lw=1.3, label=label)
            max_frequency = trajectories[trajectories > 0].max(initial=0)
            y_max = max_frequency if 0 < max_frequency < _RARE_FREQUENCY else 1
            panel.set_title(site if panel_count > 1 else "", parse_math=False)
            panel.set(ylabel="frequency", ylim=(-0.02 * y_max, 1.02 * y_max))
            set_generation_axis(panel)
        canvas.add_legend(panel.lines[-len(demes) :])
    return canvas.figure


def draw_variants_figure(
    figure_options: FigureOptions,
    title: str,
    generations: Integers,
    contigs: Array,
    positions: Integers,
    frequency: Floats,
    selected: Sequence[tuple[str, int]],
) -> Figure:
    """Draw the trajectories of some alleles, and the total change of each along the genome.

    `frequency` is float64 [generation, allele], and `selected` holds (contig, position) pairs.
    """
    varying = np.flatnonzero(((frequency > 0) & (frequency < 1)).any(axis=0))
    shown_alleles = varying[:: max(1, -(-len(varying) // _MAX_TRAJECTORIES))]
    unit, unit_name = (1e6, "Mb") if positions.max(initial=0) >= 2e6 else (1e3, "kb")
    change, x = abs(frequency[-1] - frequency[0]), positions / unit
    marker_style = {"ms": 2 if len(x) > _MAX_LARGE_MARKERS else 5, "mew": 0, "rasterized": True}
    contig_offsets = np.flatnonzero(np.r_[True, contigs[1:] != contigs[:-1]])
    with open_canvas(figure_options, title, 2, 1, (7.2, 2.8)) as canvas:
        time_panel, genome_panel = canvas.panels
        if len(shown_alleles):
            lines = time_panel.plot(
                generations, frequency[:, shown_alleles], color="0.6", lw=0.5, alpha=0.6
            )
            lines[0].set_label(f"{len(shown_alleles):,} of {len(varying):,} varying alleles")
        centers, end = [], 0.0
        for contig_index, contig_rows in enumerate(
            map(slice, contig_offsets, [*contig_offsets[1:], None], strict=True)
        ):
            x[contig_rows] += end
            centers.append((end + (end := x[contig_rows][-1])) / 2)
            color = (BLUE, SKY)[contig_index % 2]
            genome_panel.plot(x[contig_rows], change[contig_rows], ".", color=color, **marker_style)
        for contig, position in selected:
            rows = np.flatnonzero((positions == position) & (contigs == contig))
            time_panel.plot(
                generations, frequency[:, rows], color=RED, lw=1.6, label="selected site"
            )
            genome_panel.plot(x[rows], change[rows], "o", ms=5, mfc="none", color=RED)
        time_panel.set(ylabel="frequency of ALT", ylim=(-0.02, 1.02))
        set_generation_axis(time_panel)
        genome_panel.set_ylabel("|change in frequency|")
        if len(contig_offsets) > 1:
            label_chromosomes(
                canvas, genome_panel, contigs[contig_offsets].tolist(), np.array(centers)
            )
        else:
            genome_panel.set_xlabel(f"{unit_name} along chromosome {contigs[0]}", parse_math=False)
        canvas.add_legend()
    return canvas.figure
