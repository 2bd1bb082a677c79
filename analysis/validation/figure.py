"""Plots the observed times against the chain's distribution."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator
from scipy import interpolate, special, stats

from popsim.analysis.plots.canvas import BLUE, open_canvas
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.theory.distributions import (
    compute_joint_survival,
    compute_quantiles,
    compute_survival,
)
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation.significance import compute_binomial_p_value
from popsim.analysis.validation.verdict import Statistic
from popsim.utils.arrays import Floats, Integers

_BIN_COUNT = 14
# A cell is coloured only if its expected or its observed count reaches these.
_MIN_EXPECTED_COUNT, _MIN_OBSERVED_COUNT = 10, 20
_BAND_PROBABILITY = 0.99
# The bins cover this fraction of the pairs. They are uniform only if at least the second fraction
# lies beyond the first bin.
_BINNED_FRACTION, _MIN_FRACTION_AFTER_FIRST_BIN = 0.98, 0.4
# The time axis is piecewise linear if this fraction of the pairs coalesces in segments that have so
# many times the average density.
_MIN_DENSE_FRACTION, _MIN_DENSITY_RATIO = 0.25, 20
# A new segment begins where log P(T > t) deviates from a straight line by the second value.
_MAX_SEGMENT_COUNT, _MIN_DEVIATION, _MIN_SEGMENT_WIDTH = 8, 0.1, 0.2


class _TimeAxis(NamedTuple):
    """The axis of both survival panels. It is linear between consecutive `knots`."""

    # The times at which the curves are evaluated.
    grid: Integers
    knots: Integers
    # Each knot's position on the axis, from 0 to 1.
    positions: Floats


def draw_validation_figure(
    figure_options: FigureOptions,
    title: str,
    chain: Chain,
    t_i: Integers,
    t_j: Integers,
    steps: dict[str, Statistic],
) -> Figure:
    """Draw the four panels. With a selected site, its `steps` replace the joint residuals."""
    with open_canvas(figure_options, title, 4, 2, (4.8, 3.7)) as canvas:
        panel_i, panel_j, joint_panel, residual_panel = canvas.panels
        axis, label_width = (
            _choose_time_axis(chain, t_i, t_j),
            canvas.estimate_character_count(panel_i),
        )
        _draw_survival(panel_i, chain, t_i, "i", axis, label_width)
        _draw_survival(panel_j, chain, t_j, "j", axis, label_width)
        _draw_joint_panels(joint_panel, residual_panel, chain, t_i, t_j)
        if steps:
            _draw_steps(residual_panel, steps)
        canvas.add_legend()
    return canvas.figure


def _draw_joint_panels(
    joint_panel: Any, residual_panel: Any, chain: Chain, t_i: Integers, t_j: Integers
) -> None:
    # A demographic history or frequent selfing concentrates the times, which uniform bins hide.
    is_uniform = bool(chain.parameters) and all(
        compute_survival(chain, locus, _choose_bin_edges(chain, locus, True)[1])
        > _MIN_FRACTION_AFTER_FIRST_BIN
        for locus in "ij"
    )
    edges_i, edges_j = (
        _choose_bin_edges(chain, "i", is_uniform),
        _choose_bin_edges(chain, "j", is_uniform),
    )
    observed = np.histogram2d(t_i, t_j, (edges_i + 0.5, edges_j + 0.5))[0]
    cells = (
        (edges_i + 0.5, edges_j + 0.5)
        if is_uniform
        else (np.arange(len(edges_i)), np.arange(len(edges_j)))
    )
    for panel in (joint_panel, residual_panel):
        panel.set(xlabel="$T_i$", ylabel="$T_j$")
        if not is_uniform:
            panel.set_xticks(cells[0][::2], [f"{t:,}" for t in edges_i[::2]], rotation=90)
            panel.set_yticks(cells[1][::2], [f"{t:,}" for t in edges_j[::2]])
    joint_panel.set_title("Joint distribution" if is_uniform else "Joint, in uneven bins")
    mesh = joint_panel.pcolormesh(
        *cells, np.ma.masked_equal(observed, 0).T, norm="log" if observed.any() else None
    )
    bar = joint_panel.figure.colorbar(mesh, ax=joint_panel, label="pairs", format="{x:,.0f}")
    bar.ax.yaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
    if chain.one_locus_reason:
        residual_panel.set_axis_off()
        message = f"No exact joint distribution, as {chain.one_locus_reason}."
        residual_panel.text(
            0.5,
            0.5,
            textwrap.fill(message, 40),
            ha="center",
            va="center",
            transform=residual_panel.transAxes,
        )
        return
    expected = len(t_i) * np.diff(
        np.diff(compute_joint_survival(chain, edges_i[:, None], edges_j), axis=0)
    )
    # z comes from the exact binomial tail, since the normal approximation fails in rare cells.
    tail = compute_binomial_p_value(observed, len(t_i), expected / len(t_i)) / 2
    z = np.sign(expected - observed) * special.ndtri(np.maximum(tail, 1e-300))
    z = np.ma.masked_where((expected < _MIN_EXPECTED_COUNT) & (observed < _MIN_OBSERVED_COUNT), z)
    residual_panel.set_facecolor("0.85")
    residual_panel.figure.colorbar(
        residual_panel.pcolormesh(*cells, z.T, cmap="RdBu_r", vmin=-6, vmax=6),
        ax=residual_panel,
        label="z (grey: too few pairs)",
    )
    residual_panel.set_title("Observed less exact")


def _draw_steps(panel: Any, steps: dict[str, Statistic]) -> None:
    z = np.array([statistic.z for statistic in steps.values()])
    max_z = 1.1 * max(5, *abs(np.nan_to_num(z)))
    panel.clear()
    panel.set_axis_on()
    panel.axvspan(*stats.norm.interval(_BAND_PROBABILITY), color="0.82", lw=0)
    panel.axvline(0, color="k", lw=0.8)
    panel.plot(z, range(len(z)), "o", color=BLUE)
    names = [name.removeprefix("step_").replace(":", " in ", 1) for name in steps]
    panel.set_yticks(range(len(z)), names, fontsize=min(10, 170 / len(z)))
    panel.set(xlim=(-max_z, max_z), ylim=(len(z) - 0.5, -0.5), title="Steps of the genotype counts")
    panel.set_xlabel("observed less exact, in standard errors")


def _choose_bin_edges(chain: Chain, locus: str, is_uniform: bool) -> Integers:
    """Return the bins' edges in generations: uniform, or else at quantiles of T."""
    if is_uniform:
        last = int(compute_quantiles(chain, locus, np.array(_BINNED_FRACTION)))
        return np.arange(_BIN_COUNT + 1) * -(-last // _BIN_COUNT)
    first, *rest = compute_quantiles(
        chain, locus, np.linspace(1e-9, _BINNED_FRACTION, _BIN_COUNT + 1)
    )
    edges = np.unique([first - 1, *rest])
    # Under selfing most quantiles coincide, and the spare bins are used for the tail.
    tail = np.geomspace(max(1, edges[-2]), edges[-1], _BIN_COUNT + 3 - len(edges))
    return np.union1d(edges, tail.round().astype(np.int64))


def _get_min_survival(times: Integers) -> float:
    """Return the lower limit of the survival axis."""
    return 0.3 / len(times)


def _choose_time_axis(chain: Chain, t_i: Integers, t_j: Integers) -> _TimeAxis:
    """Return one axis for both loci, from their mean survival, so that equal curves look equal."""
    probabilities = np.linspace(1e-9, 0.99, 200)
    quantiles = np.concatenate([compute_quantiles(chain, locus, probabilities) for locus in "ij"])
    first = min(t_i.min(), t_j.min(), quantiles.min())
    last = max(t_i.max(), t_j.max(), quantiles.max())
    # Omit the time before an old split, in which nothing coalesces, except for a margin.
    first = max(0, first - 1 - (last - first) // 10) if first > last / 2 else 0
    uniform_grid = np.linspace(first, last, 500).astype(np.int64)
    grid = np.r_[first : min(last, first + 20), uniform_grid, quantiles - 1, quantiles]
    grid = np.unique(grid.clip(first))
    mean_survival = np.mean([compute_survival(chain, locus, grid) for locus in "ij"], axis=0)
    knots, positions = _choose_knots(grid, mean_survival.clip(_get_min_survival(t_i), 1))
    grid = np.union1d(grid, np.interp(np.linspace(0, 1, 500), positions, knots).astype(np.int64))
    return _TimeAxis(grid, knots, positions)


def _draw_survival(
    panel: Any, chain: Chain, times: Integers, locus: str, axis: _TimeAxis, label_width: int
) -> None:
    """Draw one locus's survival. `label_width` is the number of characters that fit the panel."""
    grid, knots, positions = axis
    observed = 1 - np.searchsorted(np.sort(times), grid, side="right") / len(times)
    exact = compute_survival(chain, locus, grid)
    low, high = np.divide(
        stats.binom.interval(_BAND_PROBABILITY, len(times), exact.clip(0, 1)), len(times)
    )
    panel.step(
        grid, np.ma.masked_equal(observed, 0), where="post", color=BLUE, lw=2, label="observed"
    )
    panel.step(grid, exact, "k", where="post", lw=0.8, label="exact")
    label = f"where {_BAND_PROBABILITY:.0%} of samples lie, at each t"
    panel.fill_between(grid, low, high, step="post", color="0.82", lw=0, label=label)
    panel.set(
        yscale="log", ylim=(_get_min_survival(times), 1.3), title=f"Survival at locus {locus}"
    )
    panel.set(xlabel="generations back, t", ylabel=f"P($T_{locus}$ > t)")
    if len(knots) > 2:
        _set_piecewise_scale(panel, knots, positions, label_width)
    else:
        tick_count = max(2, label_width // (len(f"{grid[-1]:,.0f}") + 4))
        panel.locator_params("x", nbins=tick_count, integer=True)
    panel.xaxis.set_major_formatter("{x:,.10g}")


def _choose_knots(times: Integers, survival: Floats) -> tuple[Integers, Floats]:
    """Return the times at which the axis changes scale, and their positions from 0 to 1.

    They are where the coalescence rate changes most, as at the ends of a bottleneck. The axis has
    one segment unless that would compress many of the pairs into a few pixels.
    """
    knot_indices, log_survival, span = [0, len(times) - 1], np.log(survival), max(1, np.ptp(times))
    # Times at which the curve is below the panel's lower limit are ignored.
    ends = [0, int(log_survival.argmin())]
    for _ in range(_MAX_SEGMENT_COUNT - 1):
        anchors = np.union1d(ends, knot_indices[1:-1]).astype(int)
        deviation = abs(log_survival - np.interp(times, times[anchors], log_survival[anchors]))
        if deviation.max() > _MIN_DEVIATION:
            knot_indices = sorted({*knot_indices, int(deviation.argmax())})
    time_fractions, pair_fractions = (
        np.diff(times[knot_indices]) / span,
        -np.diff(survival[knot_indices]),
    )
    is_dense = pair_fractions > _MIN_DENSITY_RATIO * time_fractions
    is_dense &= pair_fractions[is_dense].sum() >= _MIN_DENSE_FRACTION
    # Adjacent segments that are both dense, or both sparse, share a scale.
    knot_indices = np.compress(np.r_[True, np.diff(is_dense), True], knot_indices).tolist()
    widths = np.maximum(np.diff(times[knot_indices]) / span, -np.diff(survival[knot_indices])).clip(
        _MIN_SEGMENT_WIDTH
    )
    return times[knot_indices], np.r_[0, widths.cumsum()] / widths.sum()


def _set_piecewise_scale(panel: Any, knots: Integers, positions: Floats, label_width: int) -> None:
    """Make the time axis linear between consecutive `knots`, and mark each inner knot."""
    to_position, to_time = (
        interpolate.make_interp_spline(*points, k=1)
        for points in ((knots, positions), (positions, knots))
    )
    panel.set_xscale("function", functions=(to_position, to_time))
    panel.set(xlim=to_time([-0.03, 1.03]), xlabel="generations back, t (uneven)")
    ticks = [*knots]
    for index in np.flatnonzero(np.diff(positions) > 0.25):
        inner = MaxNLocator(3, steps=[1, 2, 5, 10], integer=True).tick_values(
            *knots[index : index + 2]
        )
        margin = np.minimum(
            to_position(inner) - positions[index], positions[index + 1] - to_position(inner)
        )
        ticks += [*np.compress(margin * label_width > 3.5, inner)]
    panel.set_xticks(sorted(ticks))
    panel.tick_params("x", labelrotation=90)
    for knot in knots[1:-1]:
        panel.axvline(knot, color="0.6", lw=0.6, ls=":", zorder=0)
