"""Converts windows to markers. A window is given by its two ends, or by one point on a grid."""

from dataclasses import replace

import numpy as np

from popsim.io.maps.column_roles import EXPLICIT
from popsim.io.maps.marker_table import MISSING_CELL, Markers, MarkerTable
from popsim.io.maps.units import is_consistent
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

# The distance from a window's start to each anchor, as a fraction of its width.
_ANCHOR_OFFSETS = {"start": 0, "midpoint": 0.5, "end": 1}
# Positions are a grid if this fraction of their steps are equal. The rest are gaps.
_MIN_GRID_FRACTION = 0.9
# Fewer equal steps may be the round numbers of a hand-written map.
_MIN_GRID_STEP_COUNT = 10


def has_window_ends(state: MarkerTable) -> bool:
    """A marker may have an end too, such as its probe's, but covers little of the chromosome."""
    if not (end := state.columns.get("end")):
        return False
    widths = np.concatenate([group.ends - group.positions for group in state.groups])
    if end.rank == EXPLICIT or not state.columns.get("distance"):
        return bool((abs(widths) > 1).any())
    span = sum(
        np.fmax.reduce(group.ends, initial=0) - np.fmin.reduce(group.positions, initial=np.inf)
        for group in state.groups
        if len(group) > 1
    )
    return bool(2 * np.nansum(widths) > span)


def _sort_complete_windows(state: MarkerTable, windows: Markers) -> Markers:
    columns = state.columns
    if not columns.get("chromosome") and (restarts := np.diff(windows.positions) < 0).any():
        cause = "the windows restart. Sort them, or name the column of chromosomes, with"
        raise state.build_error(
            windows, restarts.argmax() + 1, f"{cause} {columns.format_option('chr=COLUMN')}."
        )
    if (is_reversed := windows.ends < windows.positions).any():
        cause = "the window ends before it starts. If the rows are markers, give"
        raise state.build_error(
            windows, is_reversed.argmax(), f"{cause} {columns.exclude('end').format_option()}."
        )
    values = windows.rates if columns.get("rate") else windows.distances
    complete = windows[~np.isnan(windows.positions + windows.ends + values)]
    state.dropped_counts[MISSING_CELL] += len(windows) - len(complete)
    return complete[np.argsort(complete.positions, kind="stable")]


def _flatten_windows(windows: Markers) -> tuple[Markers, float, float]:
    """Return markers whose rates hold until the next, and the bases in gaps and in overlaps."""
    starts, ends = windows.positions, windows.ends.copy()
    # Windows that include their last base leave no gap.
    ends[:-1] += starts[1:] == ends[:-1] + 1
    knots = np.union1d(starts, ends)
    first_knots, end_knots = np.searchsorted(knots, starts), np.searchsorted(knots, ends)
    # One element for each window and each interval between knots that it covers.
    interval_counts = end_knots - first_knots
    window_ids = np.repeat(np.arange(len(windows)), interval_counts)
    interval_ids = np.arange(len(window_ids)) + (end_knots - np.cumsum(interval_counts))[window_ids]
    depths = np.bincount(interval_ids, minlength=len(knots))
    rates = np.bincount(interval_ids, windows.rates[window_ids], len(knots)) / np.maximum(depths, 1)
    line_numbers, absent = np.zeros(len(knots), np.int64), np.full(len(knots), np.nan)
    line_numbers[interval_ids] = windows.line_numbers[window_ids]
    markers = Markers(windows.name, windows.sex, line_numbers, knots, absent, rates, absent)
    widths = np.diff(knots)
    return markers, widths[depths[:-1] == 0].sum(), widths[depths[:-1] > 1].sum()


def _format_anchor_options(state: MarkerTable) -> str:
    columns = state.columns.drop("rate")
    return " or ".join(
        columns.update("distance", anchor=anchor).format_option() for anchor in ("start", "end")
    )


def _convert_distances(state: MarkerTable) -> None:
    anchor = state.columns["distance"].anchor
    if not anchor:
        raise PopsimError(
            f"the genetic positions in {state.source} could be at each window's start or at its "
            f"end. Give {_format_anchor_options(state)}."
        )
    if anchor == "end":
        state.groups = [
            replace(
                group[np.append(0, np.arange(len(group)))],
                positions=np.append(group.positions[0], group.ends),
                distances=np.append(0, group.distances),
            )
            for group in state.groups
        ]


def _require_consistent_distances(state: MarkerTable) -> None:
    """The distances may be at the windows' starts or ends, or be their lengths."""
    lengths = [np.nan_to_num((x.ends - x.positions) * x.rates / 1e6) for x in state.groups]
    distances = [group.distances[~np.isnan(group.distances)] for group in state.groups]
    span = sum(np.ptp(array) for array in distances if len(array))
    totals = [
        sum(array[rows].sum() for array in lengths) * scale
        for rows in (np.s_[1:], np.s_[:-1], np.s_[:])
        # The units are not yet known: the rates may be per base, and the distances in Morgans.
        for scale in (1, 1e8, 1e6, 0.01)
    ]
    if span and not any(is_consistent(x, totals) for x in (span, sum(map(np.sum, distances)))):
        raise PopsimError(
            f"the rates in {state.source} contradict its genetic positions. Select one, with "
            f"{state.columns.drop('distance').format_option()} or {_format_anchor_options(state)}."
        )


def convert_windows(state: MarkerTable) -> None:
    """Convert rows with a start and an end. If they have rates, those are the map."""
    state.groups = [x for group in state.groups if (x := _sort_complete_windows(state, group))]
    if not state.groups:
        return
    if not state.columns.get("rate"):
        _convert_distances(state)
        return
    _require_consistent_distances(state)
    groups, gap_sizes, overlap_sizes = zip(*map(_flatten_windows, state.groups), strict=True)
    state.groups, state.columns = list(groups), state.columns.drop("distance")
    for sizes, description in (
        (gap_sizes, "lie between its windows, and get no crossovers"),
        (overlap_sizes, "lie in several windows, and get the mean of their rates"),
    ):
        if base_count := sum(sizes) / len({group.sex for group in groups}):
            log.warning("In %s, %s bases %s.", state.source, f"{base_count:,.0f}", description)


def _detect_grid_anchor(state: MarkerTable, step: float, step_count: int) -> str:
    """Return the anchor of evenly spaced positions, or "" if they are markers."""
    is_long = step_count >= _MIN_GRID_STEP_COUNT
    # As a marker, the last row would have no use for a rate.
    has_last_rate = any(group.rates[-1] > 0 for group in state.groups)
    phase = np.median([group.positions[0] % step for group in state.groups])
    is_centered = step > 4 and abs(phase - step / 2) <= 1
    if is_centered and (is_long or (has_last_rate and step_count > 1)):
        return "midpoint"
    if is_long and has_last_rate:
        columns = state.columns
        options = [columns.update("position", anchor=x).format_option() for x in _ANCHOR_OFFSETS]
        raise PopsimError(
            f"the positions in {state.source} are {step:,.0f} bases apart and the last has a rate, "
            f"so each may be the start, the midpoint or the end of a window. Give "
            f"{' or '.join(options)}. If the last row only ends the chromosome, give "
            f"{columns.exclude('end').format_option()}."
        )
    return ""


def convert_grid(state: MarkerTable) -> None:
    """Convert equally wide windows that have one position each, as in deCODE's 2024 maps."""
    if "end" in state.columns.excluded_roles:
        return
    anchor = state.columns["position"].anchor
    steps = np.concatenate([np.diff(group.positions) for group in state.groups])
    step = np.median(steps)
    if not step or (steps == step).mean() < _MIN_GRID_FRACTION:
        if anchor in ("midpoint", "end"):
            option = state.columns.update("position", anchor="").exclude("end").format_option()
            raise PopsimError(
                f"the window {anchor}s in {state.source} are not evenly spaced. Add columns of "
                f"starts and ends, or give {option} if each rate holds until the next row."
            )
        return
    if not (anchor := anchor or _detect_grid_anchor(state, step, len(steps))):
        return
    state.columns = state.columns.update("position", anchor=anchor)
    for index, group in enumerate(state.groups):
        if not group.rates[-1] >= 0:
            edges = group.positions
        else:
            edges = np.append(group.positions, group.positions[-1] + step)
            group = group[np.append(np.arange(len(group)), -1)]
        edges = np.maximum(np.floor(edges - _ANCHOR_OFFSETS[anchor] * step), 0)
        state.groups[index] = replace(group, positions=edges)
