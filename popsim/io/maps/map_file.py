"""Reads a genetic map's file, in steps: columns, markers, windows, filtering, units and checks."""

import itertools
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from popsim.io.maps import validation, windows
from popsim.io.maps.column_roles import (
    BOTH_SEXES,
    EXPLICIT,
    MEASURES,
    ColumnSpec,
    detect_sex,
)
from popsim.io.maps.column_selection import read_map_table, select_columns
from popsim.io.maps.filtering import filter_markers, has_distance
from popsim.io.maps.marker_table import Markers, MarkerTable, load_markers
from popsim.io.maps.monotonic import (
    MIN_RISING_FRACTION,
    compute_rising_fraction,
    sample_changes,
)
from popsim.io.maps.sex_pairing import SexMap
from popsim.io.maps.units import UNIT_DIVISORS, convert_positions, resolve_genetic_unit
from popsim.model.genetic_map import Chromosome
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

_MAX_LISTED_MAPS = 30


def read_map_file(
    path: Path,
    get_default_name: Callable[[], str],
    explicit_unit: str | None,
    spec: ColumnSpec,
    allowed: Collection[str],
) -> list[SexMap]:
    """Return the file's maps. `get_default_name` is called if it has no column of chromosomes."""
    table = read_map_table(path, spec)
    columns = select_columns(table, spec)
    state = load_markers(table, columns, "" if columns.get("chromosome") else get_default_name())
    convert_positions(state)
    _select_measure(state)
    if windows.has_window_ends(state):
        windows.convert_windows(state)
        filter_markers(state)
    else:
        if columns.get("end"):
            state.columns = state.columns.exclude("end")
        filter_markers(state)
        if not state.columns.get("distance"):
            windows.convert_grid(state)
    if state.columns.get("distance") and validation.STEEP_START not in allowed:
        _remove_running_offsets(state)
    unit = resolve_genetic_unit(state, explicit_unit)
    file_sex = detect_sex(path.name) or BOTH_SEXES
    maps = [SexMap(x.sex or file_sex, _build_chromosome(x, unit)) for x in state.groups]

    chromosomes = [chromosome for _, chromosome in maps]
    for chromosome in chromosomes:
        validation.check_joins(state.source, chromosome, allowed)
    if state.columns.get("distance"):
        validation.check_zero_lengths(state.source, chromosomes, allowed)
        for chromosome in chromosomes:
            validation.check_start(state.source, chromosome, allowed)
    _log_summary(state, unit, maps)
    return maps


def _select_measure(state: MarkerTable) -> None:
    """Drop a column of distances that are constant, or that are another quantity."""
    distance, has_rates = (
        state.columns.get("distance"),
        any((x.rates > 0).any() for x in state.groups),
    )
    is_map = any(map(has_distance, state.groups))
    # In deCODE's 2024 files the column `map` holds the density of non-crossovers.
    if has_rates and distance and distance.rank != EXPLICIT and not distance.unit:
        largest = max(state.groups, key=len)
        sample = sample_changes(largest.positions, largest.distances)
        fraction = max(compute_rising_fraction(sample), compute_rising_fraction(-sample))
        is_map = fraction >= MIN_RISING_FRACTION
    if not is_map and not has_rates:
        raise PopsimError(
            f"{state.source} has no genetic distances when read with "
            f"{state.columns.format_option()}. Name other columns, or give --sequence-length and "
            "--recombination-rate instead."
        )
    if not is_map:
        state.columns = state.columns.drop("distance")
        state.groups = [replace(x, distances=np.full(len(x), np.nan)) for x in state.groups]


def _remove_running_offsets(state: MarkerTable) -> None:
    """Start each chromosome from 0 cM, if its cM continue from the previous chromosome's."""
    for sex in dict.fromkeys(group.sex for group in state.groups):
        indices = [index for index, group in enumerate(state.groups) if group.sex == sex]
        groups = [state.groups[index] for index in indices]
        is_running = len(groups) > 1 and all(
            0 < previous.distances[-1] <= group.distances[0]
            for previous, group in itertools.pairwise(groups)
        )
        # Maps of regions can rise from one to the next too, but then at their own mean rate.
        if is_running and any(
            x.distances[0] * np.ptp(x.positions) > 3 * np.ptp(x.distances) * x.positions[0]
            for x in groups[1:]
        ):
            log.warning(
                "In %s the cM continue from one chromosome to the next, so each is counted from "
                "its first marker.",
                state.source,
            )
            for index, group in zip(indices[1:], groups[1:], strict=True):
                state.groups[index] = replace(group, distances=group.distances - group.distances[0])


def _build_chromosome(markers: Markers, unit: str) -> Chromosome:
    """The map starts at base 0. Of several markers at one base, the last is used."""
    knots = np.append(0, markers.positions)
    is_last = np.append(knots[1:] > knots[:-1], True)
    knots = knots[is_last]
    if "/" in unit:
        # As in HapMap's format, a row's rate holds until the next row.
        rates = np.append(0, markers.rates[:-1])[is_last[:-1]] / UNIT_DIVISORS[unit]
    else:
        morgans = np.append(0, markers.distances / UNIT_DIVISORS[unit])
        rates = np.diff(morgans[is_last]) / np.diff(knots)
    return Chromosome(markers.name, knots.astype(np.int64), rates)


def _log_summary(state: MarkerTable, unit: str, maps: list[SexMap]) -> None:
    columns = state.columns.drop("rate") if state.columns.get("distance") else state.columns
    if len({sex for sex, _ in maps}) == 1:
        columns = columns.drop("sex")
    position = columns["position"]
    labels = dict.fromkeys(MEASURES, "Morgans per base" if unit == "M/bp" else unit)
    labels["position"] = position.unit if position.unit in ("kb", "Mb") else "base"
    if position.anchor and not columns.get("distance") and "end" not in columns.excluded_roles:
        labels["position"] = f"window {position.anchor} ({position.unit or 'bp'})"
    labels["valid"] = "validity"
    column_texts = [
        f"{c.sex} {labels.get(c.role, c.role)} in column {c.column_index + 1}".strip()
        for c in sorted(columns.columns, key=lambda column: column.column_index)
    ]
    map_texts = [
        f"{chromosome.name}{f' ({sex})' if sex else ''} has {chromosome.length:,} bases and "
        f"{100 * chromosome.compute_morgans():,.5g} cM"
        for sex, chromosome in maps[:_MAX_LISTED_MAPS]
    ]
    if len(maps) > _MAX_LISTED_MAPS:
        map_texts.append(f"and there are {len(maps) - _MAX_LISTED_MAPS} more")
    log.info(
        "Read %s (%s): %s. Chromosome %s.",
        state.source,
        state.table.describe_layout(),
        ", ".join(column_texts),
        "; ".join(map_texts),
    )
    if dropped_count := state.dropped_counts.total():
        log.warning(
            "Left out %s %s of %s%s: %s.",
            f"{dropped_count:,}",
            "markers" if dropped_count > 1 else "marker",
            state.source,
            ", counting each sex separately" if len(columns.sexes) > 1 else "",
            "; ".join(f"{count:,} {reason}" for reason, count in (+state.dropped_counts).items()),
        )
