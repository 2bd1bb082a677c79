"""Detects the format of a map without a header, from the content of its columns."""

import functools
from collections.abc import Callable

import numpy as np

from popsim.io.maps.column_roles import FEMALE, MALE, MapColumn, MapColumns
from popsim.io.maps.marker_table import encode_labels, parse_column
from popsim.io.maps.monotonic import (
    MIN_RISING_FRACTION,
    compute_rising_fraction,
    sample_changes,
)
from popsim.io.maps.units import MAX_RATE_PER_BASE, integrate_rates, is_consistent
from popsim.io.tables.cells import is_missing, is_number
from popsim.io.tables.layout import SAMPLE_ROW_COUNT
from popsim.io.tables.table import Table
from popsim.utils.arrays import Array, Floats
from popsim.utils.errors import PopsimError

# The roles of each format's columns. Formats whose columns can confirm each other come first.
_FORMATS = (
    "position distance",
    "position rate",
    "position rate distance",
    "position end rate",
    "position chromosome distance",
    "chromosome position distance",
    "chromosome position rate",
    "chromosome position rate distance",
    "chromosome position end rate",
    "chromosome position male female",
    "chromosome - distance position",
    "chromosome position end rate distance",
    "chromosome - distance position - -",
)
_CM_RISING_FRACTION = 0.8
# This many rates do not rise by chance.
_MIN_DECISIVE_COUNT = 12
_MAX_CM = 2000
_MIN_COMPLETE_FRACTION = 0.7


def _build_columns(roles: list[str]) -> MapColumns:
    columns = MapColumns(
        tuple(
            MapColumn("distance", index, sex=role)
            if role in (FEMALE, MALE)
            else MapColumn(role, index, anchor="end" if role == "end" else "")
            for index, role in enumerate(roles)
            if role != "-"
        )
    )
    return columns.update("position", unit="bp") if columns.is_plink else columns


def _select_largest_chromosome(table: Table, columns: MapColumns) -> Array | None:
    """Return its rows as a mask, or None if the labels cannot be the names of chromosomes."""
    column = columns.get("chromosome")
    labels, codes = encode_labels(table, column)
    counts = np.bincount(codes)
    if columns.is_plink and "0" in labels:
        counts[labels.index("0")] = 0
    if column and not columns.is_plink and not columns.get("end"):
        is_blocked = np.count_nonzero(np.diff(codes)) + 1 == len(labels) <= (len(codes) + 1) / 2
        if not is_blocked and counts.min() < 2:
            return None
        if column.column_index and any(is_number(x) and not x.isdigit() for x in labels):
            return None
    return codes == counts.argmax()


def _parse_format(
    table: Table, columns: MapColumns, parse: Callable[[MapColumn], Floats]
) -> dict[MapColumn, Floats] | None:
    """Return the largest chromosome's numeric columns, or None if a column has the wrong type."""
    numeric_columns = columns.drop("chromosome").columns
    for column in numeric_columns:
        cells = table.get_cells(column.column_index, SAMPLE_ROW_COUNT)
        if np.mean([is_number(x) or is_missing(x) for x in cells]) < _MIN_COMPLETE_FRACTION:
            return None
    if (rows := _select_largest_chromosome(table, columns)) is None:
        return None
    return {column: parse(column)[rows] for column in numeric_columns}


def _fits_format(columns: MapColumns, values: dict[MapColumn, Floats]) -> bool:
    positions, end = values[columns["position"]], columns.get("end")
    rate, distance = columns.get("rate"), columns.get("distance")
    # The last marker needs no rate.
    measures = [
        values[column][:-1] if column == rate and not end else values[column]
        for column in columns.drop("chromosome", "position", "end").columns
    ]
    if len(positions) < (1 if end else 2):
        return False
    masks = [positions % 1 == 0, *(~np.isnan(array) for array in measures)]
    if min(mask.mean() for mask in masks) < _MIN_COMPLETE_FRACTION:
        return False
    max_measure = max(map(np.nanmax, measures))
    if end:
        is_complete = ~np.isnan(positions + values[end])
        starts, ends = positions[is_complete], values[end][is_complete]
        are_windows = ((ends > starts) & (ends % 1 == 0)).all() and (np.diff(starts) > 0).all()
        if not are_windows or ends.max(initial=0) <= max_measure:
            return False
    if rate and distance:
        if np.mean(np.diff(positions) != 0) < _MIN_COMPLETE_FRACTION:
            return False
        # A column that changes exactly where the positions restart is the chromosome.
        restarts = np.diff(positions) < 0
        if restarts.any() and np.array_equal(restarts, np.diff(values[rate]) != 0):
            return False
        first, last = values[distance][~np.isnan(values[distance])][[0, -1]]
        return last > first and is_consistent(
            last - first, integrate_rates(positions, values[rate])
        )
    if rate:
        return bool(end or (np.diff(positions) > 0).mean() > _MIN_COMPLETE_FRACTION)
    if columns.is_plink:
        return bool(np.nanmax(positions) > max_measure)
    # Unlike ped-sim's format, PLINK's with numeric marker names has its bases last.
    if MALE in columns.sexes and (
        max_measure >= min(positions[-1], _MAX_CM) or not (np.diff(positions) >= 0).all()
    ):
        return False
    # One sex may have no crossovers.
    samples = [x for array in measures if len(x := sample_changes(positions, array)) > 1]
    return bool(
        max_measure > MAX_RATE_PER_BASE
        and np.nanmax(positions) > np.nanmin(positions)
        and min(map(compute_rising_fraction, samples), default=0) >= _CM_RISING_FRACTION
    )


def _require_unambiguous(
    table: Table, columns: MapColumns, values: dict[MapColumn, Floats]
) -> None:
    """A few rates may rise like cM, and cM with many errors may look like rates."""
    last = columns.columns[-1]
    if len(values) > 2 or columns["position"].column_index != last.column_index - 1:
        return
    sample = sample_changes(values[columns["position"]], values[last])
    if last.role == "distance":
        is_ambiguous = len(sample) < _MIN_DECISIVE_COUNT
    else:
        is_long = len(sample) >= _MIN_DECISIVE_COUNT
        trend = abs(np.corrcoef(sample, np.arange(len(sample)))[0, 1]) if is_long else 0
        is_monotonic = max(compute_rising_fraction(sample), trend) >= MIN_RISING_FRACTION
        is_ambiguous = is_monotonic and bool(sample.max() > MAX_RATE_PER_BASE)
    if is_ambiguous:
        options = [
            columns.assign(last._replace(role=role)).format_option()
            for role in ("distance", "rate")
        ]
        raise PopsimError(
            f"{table.source} has no header, and its last column could hold cM or rates. Give "
            f"{' or '.join(options)}."
        )


def detect_format(table: Table, column_listing: str) -> MapColumns:
    """Return the columns of the first format that fits. `column_listing` is for the error."""
    rows = [row.cells for row in table.iter_rows(SAMPLE_ROW_COUNT)]
    column_count = max(index + 1 for cells in rows for index, cell in enumerate(cells) if cell)
    # A header with unknown names may state that the columns are not those of a known format.
    has_unknown_header = any(
        sum(map(bool, row.cells)) == column_count > 2 for row in table.layout.preamble[-1:]
    )
    parse = functools.cache(functools.partial(parse_column, table))
    option = "--map-columns chr=COLUMN,bp=COLUMN,cM=COLUMN"
    for roles in map(str.split, _FORMATS):
        if len(roles) != column_count:
            continue
        columns = _build_columns(roles)
        if (values := _parse_format(table, columns, parse)) and _fits_format(columns, values):
            if not has_unknown_header:
                _require_unambiguous(table, columns, values)
                return columns
            option = columns.format_option()
            break
    raise PopsimError(
        f"cannot identify the columns of {table.source}. {column_listing} Give {option}."
    )
