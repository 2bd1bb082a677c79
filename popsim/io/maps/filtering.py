"""Drops the markers that are incomplete or out of order, and checks that a map remains."""

import re
from dataclasses import replace

import numpy as np

from popsim.io.maps.marker_table import MISSING_CELL, Markers, MarkerTable
from popsim.io.maps.monotonic import find_rising_indices
from popsim.io.maps.validation import format_names
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

_UNPLACED = re.compile(r"(chr)?_?(0+|un?|unk(nown)?|un(placed|anchored|mapped))", re.I)
_SCAFFOLD = re.compile(r"scaf|contig|[cu]tg|random|^(chr)?un|^nw_", re.I)
# This fraction of all markers must lie within `_TOLERANCE` of the filtered map's length from it.
_MIN_NEAR_FRACTION, _TOLERANCE = 2 / 3, 0.1
_OUT_OF_ORDER = "out of order"


def has_distance(markers: Markers) -> bool:
    """Return whether any two of its genetic positions differ."""
    distances = markers.distances
    return bool(
        np.fmax.reduce(distances, initial=-np.inf) > np.fmin.reduce(distances, initial=np.inf)
    )


def _compute_trimmed_range(values: Floats) -> float:
    """Return the range without the outermost 5% at each end, which may be outliers."""
    return float(np.ptp(np.nanquantile(values, [0.05, 0.95], method="nearest")))


def _drop_placeholder_zeros(markers: Markers) -> Markers:
    """PLINK writes 0 for unknown cM. Such zeros occur all along the chromosome."""
    order = np.argsort(markers.positions, kind="stable")
    is_zero = markers.distances[order] == 0
    if (is_zero[1:] & ~is_zero[:-1]).sum() < max(3, (~is_zero).sum() / 10):
        return markers
    return markers[np.sort(order[~is_zero | np.logical_and.accumulate(is_zero)])]


def _sort_and_filter(markers: Markers) -> tuple[Markers, Markers]:
    """Return the markers by position, and the largest subset whose distances do not decrease."""
    markers = markers[np.lexsort((markers.distances, markers.positions))]
    return markers, markers[find_rising_indices(markers.distances)]


def _describe_loss(original: Markers, complete: Markers, kept: Markers) -> str:
    """Return why `kept` does not represent the original map, or "" if it does."""
    errors = abs(complete.distances - np.interp(complete.positions, kept.positions, kept.distances))
    if (fraction := (errors <= _TOLERANCE * np.ptp(kept.distances)).mean()) < _MIN_NEAR_FRACTION:
        return f"only {fraction:.0%} of all markers lie near them"
    if 2 * np.ptp(kept.positions) < _compute_trimmed_range(original.positions):
        return "they cover under half of its bases"
    if 2 * np.ptp(kept.distances) < _compute_trimmed_range(original.distances):
        return "they cover under half of its cM"
    return ""


def _require_one_chromosome(state: MarkerTable, markers: Markers) -> None:
    """Without a column of names, a second chromosome shows as sorted rows that restart."""
    steps = np.diff(markers.positions)
    restarts = (2 * steps < -np.ptp(markers.positions)) & (np.diff(markers.distances) < 0)
    restarts &= markers.distances[1:] <= _TOLERANCE * markers.distances.max()
    if restarts.any() and 2 * restarts.sum() >= (steps < 0).sum():
        cause = "the map restarts. If another chromosome starts there, name their column, with"
        raise state.build_error(
            markers, restarts.argmax() + 1, f"{cause} {state.columns.format_option('chr=COLUMN')}."
        )


def _build_loss_error(state: MarkerTable, original: Markers, kept: Markers, loss: str) -> Exception:
    columns = state.columns
    hint = (
        "Remove the chromosome, or mark its wrong markers FALSE in a column and give "
        f"{columns.drop('valid').format_option('valid=COLUMN')}."
    )
    if columns.get("rate"):
        hint += f" To use the rates, give {columns.drop('distance').format_option()}."
    elif not columns["distance"].unit:
        option = columns.update("distance", role="rate").format_option()
        hint += f" If the column holds rates, give {option}."
    return state.table.build_error(
        np.setdiff1d(original.line_numbers, kept.line_numbers)[0],
        f"{original} has too many markers that, like this one, are incomplete or out of order: "
        f"{len(kept):,} of {len(original):,} remain, and {loss}. {hint}",
    )


def _filter_distances(
    state: MarkerTable, original: Markers, is_minor: bool
) -> tuple[Markers, bool]:
    """Return the markers to keep, and whether their distances were reversed."""
    kept, is_reversed = original, False
    is_clean = (np.diff(kept.positions) >= 0).all() and (np.diff(kept.distances) >= 0).all()
    if not is_clean or len(original) < 2:
        complete = original[~np.isnan(original.positions + original.distances)]
        complete = _drop_placeholder_zeros(complete)
        state.dropped_counts[MISSING_CELL] += len(original) - len(complete)
        if len(complete) < 2:
            return complete, False
        ordered, kept = _sort_and_filter(complete)
        if len(kept) < len(complete):
            distances = complete.distances.max() - complete.distances
            reversal = _sort_and_filter(replace(complete, distances=distances))
            if is_reversed := len(reversal[1]) > len(kept):
                ordered, kept = reversal
        if len(kept) < len(complete) and not state.columns.get("chromosome"):
            _require_one_chromosome(state, complete)
        if len(kept) < len(original) and (loss := _describe_loss(original, ordered, kept)):
            if not is_minor:
                raise _build_loss_error(state, original, kept, loss)
            kept, is_reversed = kept[:1], False
        state.dropped_counts[_OUT_OF_ORDER] += len(complete) - len(kept)
    # PLINK gives negative cM to the markers before the first of its reference map.
    if kept.distances[0] < 0:
        kept = replace(kept, distances=kept.distances - kept.distances[0])
    return kept, is_reversed


def _filter_rates(state: MarkerTable, original: Markers) -> Markers:
    columns, placed = state.columns, original[~np.isnan(original.positions)]
    if (decreases := np.diff(placed.positions) < 0).any():
        row = decreases.argmax()
        option = columns.format_option("sex=COLUMN" if columns.get("chromosome") else "chr=COLUMN")
        raise state.build_error(
            placed,
            row + 1,
            f"the position falls from {placed.positions[row]:,.0f} to "
            f"{placed.positions[row + 1]:,.0f}. Sort the rows. If another map starts there, name "
            f"the column that identifies it, with {option}.",
        )
    # The last row is the chromosome's end, and needs no rate.
    kept = placed[~np.isnan(placed.rates) | (np.arange(len(placed)) == len(placed) - 1)]
    if (is_negative := kept.rates[:-1] < 0).any():
        raise state.build_error(kept, is_negative.argmax(), "a rate must not be negative")
    if len(kept) > 1 and 2 * len(kept) < len(original):
        raise state.table.build_error(
            np.setdiff1d(original.line_numbers, kept.line_numbers)[0],
            f"only {len(kept):,} of the {len(original):,} rows of {original} have a position and "
            f"a rate. Complete them, or name other columns than {columns.format_option()}.",
        )
    conflicts = (np.diff(kept.positions) == 0) & (np.diff(kept.rates) != 0)
    if 4 * conflicts.sum() >= max(len(kept), 1) and "sex" not in columns.excluded_roles:
        raise state.build_error(
            kept,
            conflicts.argmax() + 1,
            f"{original} has several rates at one position. If they are for the two sexes, give "
            f"{columns.drop('sex').format_option('sex=COLUMN')}. To use the last of them, give "
            f"{columns.exclude('sex').format_option()}.",
        )
    state.dropped_counts[MISSING_CELL] += len(original) - len(kept)
    return kept


def filter_markers(state: MarkerTable) -> None:
    """Keep sorted markers, at two or more positions in each group. A clean map is unchanged."""
    has_distances = state.columns.get("distance")
    max_size, groups, reversed_names = max(map(len, state.groups), default=0), [], []
    for group in state.groups:
        if has_distances:
            is_small_scaffold = _SCAFFOLD.search(group.name) and 4 * len(group) < max_size
            is_minor = bool(is_small_scaffold or _UNPLACED.fullmatch(group.name))
            group, is_reversed = _filter_distances(state, group, is_minor)
            if is_reversed:
                reversed_names.append(group.name)
        else:
            group = _filter_rates(state, group)
        groups.append(group)
    mapped_names = {group.name for group in groups if not has_distances or has_distance(group)}
    state.groups, unmapped = [], []
    for group in groups:
        has_span = len(group) and group.positions[-1] > group.positions[0]
        if has_span and (group.name in mapped_names or not _SCAFFOLD.search(group.name)):
            state.groups.append(group)
        else:
            unmapped.append(group)
    if not state.groups:
        raise PopsimError(
            f"{state.source} has no chromosome with complete, valid markers at two positions when "
            f"read with {state.columns.format_option()}. Name other columns, or correct the file."
        )
    if unmapped:
        log.warning(
            "In %s, chromosome %s has no distance between any markers, and is left out.",
            state.source,
            format_names(f"{x.name} ({x.sex})" if x.sex else x.name for x in unmapped),
        )
    if reversed_names:
        log.warning(
            "In %s the cM of chromosome %s fall with the position, so they are counted from the "
            "other end.",
            state.source,
            format_names(reversed_names),
        )
