"""Selects the columns of a map's table: by --map-columns, by the header, or else by content."""

import functools
from pathlib import Path

from popsim.io.maps.column_roles import (
    BOTH_SEXES,
    COMMON,
    EXPLICIT,
    FEMALE,
    MALE,
    MEASURES,
    PARTIAL,
    ColumnSpec,
    MapColumn,
    MapColumns,
    parse_column_name,
    parse_header,
)
from popsim.io.maps.headerless import detect_format
from popsim.io.maps.marker_table import parse_sex_label
from popsim.io.tables.cells import FLAG_VALUES, is_missing, is_number
from popsim.io.tables.columns import describe_columns, has_column_names, resolve_columns
from popsim.io.tables.layout import SAMPLE_ROW_COUNT
from popsim.io.tables.reader import read_table
from popsim.io.tables.table import Table, TableFormat
from popsim.utils.errors import PopsimError


def _is_header(spec: ColumnSpec, cells: list[str]) -> bool:
    if has_column_names(cells, (name for _, name in spec if name)):
        return True
    columns = [column for column in parse_header(cells) if column.role not in ("sex", "valid")]
    # Uncommon names also occur in the names of markers.
    if any(map(is_number, cells)):
        columns = [column for column in columns if column.rank == COMMON]
    return len({column.role for column in columns}) > 1


def _is_data(cells: list[str], column_count: int) -> bool:
    return len(cells) >= column_count and sum(map(is_number, cells)) > 1


def read_map_table(path: Path, spec: ColumnSpec) -> Table:
    return read_table(path, TableFormat(functools.partial(_is_header, spec), _is_data))


def _describe_table(table: Table) -> str:
    if table.layout.header:
        return describe_columns(table.names)
    rows = [row for row in table.layout.preamble[-1:] if len(row.cells) == len(table.columns)]
    return describe_columns(next(iter(rows), next(table.iter_rows(1))).cells)


def _resolve_spec(table: Table, spec: ColumnSpec) -> list[MapColumn]:
    """Return the specified columns. Their header supplies a unit or an anchor that `spec` omits."""
    spec = [(column, name) for column, name in spec if name]
    specifiers = [name for _, name in spec]
    indices = resolve_columns(
        "--map-columns", specifiers, table.names, table.source, _describe_table(table)
    )
    columns = []
    for (column, _), index in zip(spec, indices, strict=True):
        named = parse_column_name(table.names[index], index)
        if named and named.role == column.role:
            column = column._replace(
                unit=column.unit or named.unit, anchor=column.anchor or named.anchor
            )
        columns.append(column._replace(column_index=index))
    return columns


def _has_matching_content(table: Table, column: MapColumn) -> bool:
    """An uncommon name counts only if most cells are of the role's type."""
    if column.rank == COMMON or column.role in ("chromosome", "sex"):
        return True
    cells = [c for c in table.get_cells(column.column_index, SAMPLE_ROW_COUNT) if not is_missing(c)]
    if column.role == "valid":
        return 2 * sum(cell.lower() in FLAG_VALUES for cell in cells) >= len(cells)
    # A measure such as "12 cM" must be an error later, and not make the map lose one sex.
    is_numeric = [is_number(x) or (column.role in MEASURES and x[0].isdigit()) for x in cells]
    return 2 * sum(is_numeric) >= len(cells)


def _drop_redundant(columns: list[MapColumn]) -> list[MapColumn]:
    def has(role: str, max_rank: int = PARTIAL) -> bool:
        return any(c.role == role and not c.sex and c.rank <= max_rank for c in columns)

    # Other measures do not change a map that is complete with its common names.
    if has("position", COMMON) and any(has(role, COMMON) for role in MEASURES):
        columns = [c for c in columns if c.role not in MEASURES or has(c.role, COMMON)]
    has_distances = any(c.role == "distance" for c in columns)
    # The authors' own average has priority, as it may weight the sexes.
    if has("distance") or (has("rate") and not has_distances):
        columns = [c for c in columns if not c.sex]
    elif any(c.sex for c in columns):
        columns = [c for c in columns if c.sex or c.role not in MEASURES]
    anchors = {c.anchor for c in columns if c.role in ("position", "end")}
    if {"start", "end"} <= anchors:
        kept_anchors = {""} if has_distances and "" in anchors else {"start", "end"}
    elif {"", "start"} <= anchors:
        kept_anchors = {""}
    else:
        kept_anchors = anchors - {"midpoint"} if anchors & {"", "start"} else anchors - {"end"}
    kept_anchors = kept_anchors or anchors
    return [c for c in columns if c.role not in ("position", "end") or c.anchor in kept_anchors]


def _require_no_rivals(table: Table, columns: MapColumns, candidates: list[MapColumn]) -> None:
    """Raise a PopsimError if an unused candidate has as good a claim as the selected column."""
    for rival in candidates:
        selected = columns.get(rival.role, rival.sex)
        assert selected
        is_coarser = rival.unit != selected.unit and rival.unit in ("kb", "Mb")
        if is_coarser or rival.rank not in (selected.rank, PARTIAL):
            continue
        if not table.columns[rival.column_index].equals(table.columns[selected.column_index]):
            # Other roles may have rivals too, so the options leave them to the header.
            roles = {c.role for c in columns.columns if c.rank != EXPLICIT} - {rival.role}
            columns = columns.drop(*roles)
            raise PopsimError(
                f"in {table.source}, {table.names[selected.column_index]!r} and "
                f"{table.names[rival.column_index]!r} could both be the {selected.format_role()}. "
                f"Give {columns.format_option()} or {columns.assign(rival).format_option()}."
            )


def _select_by_names(table: Table, spec: ColumnSpec) -> MapColumns:
    explicit, header_columns = _resolve_spec(table, spec), parse_header(table.names)
    explicit_indices = {column.column_index for column in explicit}
    settled_roles = {column.role for column, _ in spec}
    if any(column.role in MEASURES for column in explicit):
        settled_roles.update(MEASURES)
    # A header's end belongs to its start, and not to another position.
    starts = {c.column_index for c in header_columns if (c.role, c.anchor) == ("position", "start")}
    if "position" in settled_roles and starts and not starts & explicit_indices:
        settled_roles.add("end")
    candidates = _drop_redundant(
        [
            column
            for column in header_columns
            if column.role not in settled_roles
            and column.column_index not in explicit_indices
            and _has_matching_content(table, column)
        ]
    )
    # Bases are more precise than kb or Mb.
    candidates.sort(key=lambda c: (c.rank, c.unit in ("kb", "Mb"), c.column_index))
    empty = MapColumns((), tuple(column.format_role() for column, name in spec if not name))
    columns = functools.reduce(MapColumns.assign, [*reversed(candidates), *explicit], empty)
    _require_no_rivals(table, columns, candidates)
    return columns if columns.get("position") else columns.update("end", role="position")


def _add_sex_column(table: Table, columns: MapColumns) -> MapColumns:
    """Use a column of any name, such as `parent`, whose labels are exactly the two sexes."""
    if columns.get("sex") or "sex" in columns.excluded_roles or columns.sexes != [BOTH_SEXES]:
        return columns
    used_indices = {column.column_index for column in columns.columns}
    for index, cell in enumerate(next(table.iter_rows(1)).cells):
        if index not in used_indices and cell.isalpha() and parse_sex_label(cell):
            labels = table.columns[index].drop_null().unique()[:3].to_pylist()
            if len(labels) == 2 and set(map(parse_sex_label, labels)) == {FEMALE, MALE}:
                return columns.assign(MapColumn("sex", index))
    return columns


def select_columns(table: Table, spec: ColumnSpec) -> MapColumns:
    if not table.layout.header and not spec:
        return detect_format(table, _describe_table(table))
    columns = _select_by_names(table, spec)
    is_present = {"bp": columns.get("position"), "cM": columns.sexes}
    if absent := [f"{role}=COLUMN" for role, present in is_present.items() if not present]:
        raise PopsimError(
            f"{table.source} needs a column of bases, and one of cM or rates. "
            f"{_describe_table(table)} Name them, as in {columns.format_option(*absent)}."
        )
    signatures = {
        frozenset(
            (c.role, c.unit, c.anchor)
            for c in columns.columns
            if c.role in MEASURES and c.sex == sex
        )
        for sex in columns.sexes
    }
    if len(signatures) > 1 or (BOTH_SEXES in columns.sexes and len(columns.sexes) > 1):
        raise PopsimError(
            f"{table.source} must have one map, or a female and a male map of the same kind and "
            f"unit, but is read with {columns.format_option()}. {_describe_table(table)}"
        )
    return _add_sex_column(table, columns)
