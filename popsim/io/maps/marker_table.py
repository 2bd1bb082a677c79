"""Converts a map's table to numeric markers, grouped by chromosome and sex."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.maps.column_roles import (
    BOTH_SEXES,
    FEMALE,
    MALE,
    MapColumn,
    MapColumns,
    detect_sex,
)
from popsim.io.tables.cells import FLAG_VALUES, is_missing, parse_numbers
from popsim.io.tables.columns import normalize_column_name
from popsim.io.tables.table import Table
from popsim.model.chromosome_names import normalize_chromosome_name
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError

MISSING_CELL = "with a missing cell"
# The numbers are PLINK's.
_SEX_CODES = {"f": FEMALE, "m": MALE, "2": FEMALE, "1": MALE, "a": BOTH_SEXES}
_SUMMARY_ROW = re.compile(r"(grand|sub|genome)?totals?|sum|overall|mean|average")
# Sums and products of smaller values cannot overflow.
_MAX_MAGNITUDE = 1e100


@dataclass(frozen=True)
class Markers:
    """One chromosome's rows for one sex, or for both. A value that is missing or absent is NaN."""

    name: str
    sex: str
    line_numbers: Integers
    positions: Floats
    ends: Floats
    rates: Floats
    distances: Floats

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Array | slice) -> Markers:
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        arrays = (array[rows] for array in (self.positions, self.ends, self.rates, self.distances))
        return Markers(self.name, self.sex, self.line_numbers[rows], *arrays)

    def __str__(self) -> str:
        return f"chromosome {self.name} ({self.sex})" if self.sex else f"chromosome {self.name}"


@dataclass
class MarkerTable:
    """The state of reading one file, which each step updates.

    Attributes:
        groups: In the order of their first rows.
        dropped_counts: The number of dropped markers, by reason.
    """

    table: Table
    columns: MapColumns
    groups: list[Markers] = field(default_factory=list)
    dropped_counts: Counter[str] = field(default_factory=Counter)

    @property
    def source(self) -> str:
        return self.table.source

    def build_error(self, markers: Markers, row: int | np.integer, cause: str) -> PopsimError:
        return self.table.build_error(markers.line_numbers[row], cause)


def parse_sex_label(label: str) -> str | None:
    return _SEX_CODES.get(label.lower(), detect_sex(label))


def parse_chromosome_label(label: str) -> str:
    """Return one word, or "" for a missing value. ReLERNN writes b'2L', and pandas 7.0."""
    name = re.sub(r"^b'(.+)'$", r"\1", label).removesuffix(".0")
    return "" if is_missing(name) else "_".join(name.split())


def encode_labels(table: Table, column: MapColumn | None) -> tuple[list[str], Integers]:
    """Return a column's distinct labels by first occurrence, and each row's index into them."""
    if column is None:
        return [""], np.zeros(table.row_count, np.int32)
    encoded = table.columns[column.column_index].dictionary_encode(null_encoding="encode")
    return [label or "" for label in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def parse_column(table: Table, column: MapColumn) -> Floats:
    """Return a numeric column. A word such as "unplaced" is a missing value."""
    index = column.column_index
    is_bases = column.role in ("position", "end") and column.unit in ("", "bp")
    try:
        values = parse_numbers(table, index, expect_integers=is_bases)
    except PopsimError:
        cells = table.columns[index]
        cells = pc.if_else(pc.match_substring_regex(cells, r"^[^\pL_#]*\pN"), cells, None)
        table = replace(table, columns=[*table.columns[:index], cells])
        values = parse_numbers(table, index, expect_integers=is_bases)
    values[np.abs(values) >= _MAX_MAGNITUDE] = np.nan
    return values


def _drop_short_rows(state: MarkerTable) -> Table:
    """A short row has a missing cell, but as the last row it shows that the file is truncated."""
    table = state.table
    cells = table.columns[max(column.column_index for column in state.columns.columns)]
    if not cells.null_count:
        return table
    if not cells[-1].is_valid:
        cell_count = sum(column[-1].is_valid for column in table.columns)
        cause = f"the last row has {cell_count} columns, and the table {len(table.columns)}"
        raise table.build_error(table.line_numbers[-1], f"{cause}. The file may be truncated.")
    state.dropped_counts[MISSING_CELL] += cells.null_count
    return table.select_rows(cells.is_valid().to_numpy(zero_copy_only=False))


def _resolve_sexes(state: MarkerTable, labels: list[str]) -> list[str | None]:
    """Return the sex of each label, or None for a row that does not state its map."""
    known = [label for label in labels if not is_missing(label)] or labels
    sexes = {label: parse_sex_label(label) for label in known}
    map_count = len(set(map(normalize_column_name, known)))
    if map_count > 1 and (None in sexes.values() or len(set(sexes.values())) < map_count):
        raise PopsimError(
            f"{state.source} has several maps, for {', '.join(map(repr, sorted(known)[:5]))}. "
            "Keep one, or a female and a male one. If all rows are of one map, give "
            f"{state.columns.exclude('sex').format_option()}."
        )
    return [sexes[label] or BOTH_SEXES if label in sexes else None for label in labels]


def _resolve_names(state: MarkerTable, labels: list[str]) -> list[str]:
    """Return each label's chromosome, in its first spelling, or "" for an unplaced marker."""
    spellings = {"0": ""} if state.columns.is_plink else {}
    names = []
    for name in map(parse_chromosome_label, labels):
        is_summary = len(labels) > 1 and _SUMMARY_ROW.fullmatch(normalize_column_name(name))
        key = normalize_chromosome_name(name)
        names.append("" if is_summary else spellings.setdefault(key, name))
    return names


def _find_invalid_rows(table: Table, column: MapColumn | None) -> Array:
    if column is None:
        return np.zeros(table.row_count, bool)
    false_values = pa.array([label for label, flag in FLAG_VALUES.items() if not flag])
    is_false = pc.is_in(pc.ascii_lower(table.columns[column.column_index]), false_values)
    return is_false.to_numpy(zero_copy_only=False)


def load_markers(table: Table, columns: MapColumns, default_name: str) -> MarkerTable:
    """Return the markers in the file's order and units. `default_name` is for unnamed rows."""
    state = MarkerTable(table, columns)
    table = _drop_short_rows(state)
    values: dict[MapColumn | None, Floats] = {
        column: parse_column(table, column._replace(unit=column.unit or columns["position"].unit))
        for column in columns.drop("chromosome", "sex", "valid").columns
    }
    values[None] = np.broadcast_to(np.nan, table.row_count)
    name_labels, name_codes = encode_labels(table, columns.get("chromosome"))
    sex_labels, sex_codes = encode_labels(table, columns.get("sex"))
    names = _resolve_names(state, name_labels) if columns.get("chromosome") else [default_name]
    sexes = _resolve_sexes(state, sex_labels)

    # The group of each pair of labels, or -1.
    keys = [(name, sex) if name and sex is not None else None for name in names for sex in sexes]
    group_ids = {key: index for index, key in enumerate(dict.fromkeys(keys)) if key}
    row_groups = np.array([group_ids[key] if key else -1 for key in keys], np.int32)
    row_groups = row_groups[name_codes * len(sexes) + sex_codes]
    is_invalid = _find_invalid_rows(table, columns.get("valid"))
    is_unplaced = ~is_invalid & ((row_groups < 0) | (values[columns["position"]] < 0))
    state.dropped_counts["flagged as invalid"] += int(is_invalid.sum())
    state.dropped_counts["unplaced"] += int(is_unplaced.sum())
    rows = np.flatnonzero(~(is_invalid | is_unplaced))
    if not len(rows):
        raise PopsimError(
            f"{table.source} has no valid, placed markers when read with {columns.format_option()}"
        )
    rows = rows[np.argsort(row_groups[rows], kind="stable")]
    keys_by_id = {index: key for key, index in group_ids.items()}
    rows_by_key = {
        keys_by_id[row_groups[group_rows[0]]]: group_rows
        for group_rows in np.split(rows, np.flatnonzero(np.diff(row_groups[rows])) + 1)
    }
    for (name, row_sex), group_rows in rows_by_key.items():
        # The authors' own average has priority over the rows of each sex.
        if row_sex and (name, BOTH_SEXES) in rows_by_key:
            continue
        first, last = group_rows[[0, -1]]
        selector = slice(first, last + 1) if last - first < len(group_rows) else group_rows
        for sex in columns.sexes:
            used = [columns["position"], columns.get("end")]
            used += [columns.get("rate", sex), columns.get("distance", sex)]
            arrays = (values[column] for column in used)
            state.groups.append(
                Markers(name, sex or row_sex, table.line_numbers, *arrays)[selector]
            )
    return state
