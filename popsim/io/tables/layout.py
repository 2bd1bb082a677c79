"""Finds the header and the first row of data among a table's top rows."""

import statistics
from collections.abc import Sequence

from popsim.io.tables.table import Row, TableFormat, TableLayout

SAMPLE_ROW_COUNT = 200
# A title may look like data, so the header is still sought this many rows below such a row.
_HEADER_LOOKAHEAD = 3


def count_columns(rows: Sequence[Row]) -> int:
    """Return the most frequent number of cells. In a tie the lower rows decide."""
    return statistics.mode(len(row.cells) for row in reversed(rows))


def _count_values(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_keyed_by_rows_above(row: Row, rows_above: Sequence[Row]) -> bool:
    """The row lamb,ram,ewe looks like a header, but is data below rows for ram and ewe."""
    return len({above.cells[0] for above in rows_above} & set(row.cells[1:])) > 1


def _find_header_and_data(
    rows: Sequence[Row], table_format: TableFormat, column_count: int
) -> tuple[Row | None, int]:
    """Return the header, and the index of the first row of data, which may be `len(rows)`."""
    data_index = len(rows)
    for index, row in enumerate(rows):
        if index > data_index + _HEADER_LOOKAHEAD:
            break
        if table_format.is_header(row.cells) and not _is_keyed_by_rows_above(row, rows[:index]):
            # A title such as "Physical and genetic map" may have the words of a header.
            is_title = _count_values(row) not in (column_count - 1, column_count) and any(
                table_format.is_header(below.cells) and _count_values(below) == column_count
                for below in rows[index + 1 : index + 1 + _HEADER_LOOKAHEAD]
            )
            if is_title:
                continue
            return row, index + 1
        if index < data_index and table_format.is_data(row.cells, column_count):
            data_index = index
    return None, data_index


def _has_row_names(header: Row, data: Sequence[Row]) -> bool:
    """Return whether the header lacks a name for a first column of row names, as R writes it."""
    longer = [row for row in data if len(row.cells) == len(header.cells) + 1]
    return 2 * len(longer) > len(data) and any(row.cells[-1] for row in longer)


def find_layout(
    rows: Sequence[Row], table_format: TableFormat, comment_rows: Sequence[Row] = ()
) -> TableLayout | None:
    """Return the layout of a table whose top non-empty rows are `rows`, or None if nothing fits.

    `comment_rows` are the cells of comment lines, one of which may be the header.
    """
    column_count = count_columns(rows)
    header, data_index = _find_header_and_data(rows, table_format, column_count)
    data = rows[data_index:]
    if not data:
        return header and TableLayout(header.cells, header, first_line=header.line_number + 1)
    preamble = [row for row in rows[:data_index] if row != header]
    column_count = count_columns(data)
    for row in reversed(comment_rows if header is None else ()):
        is_above_data = row.line_number < data[0].line_number
        if is_above_data and len(row.cells) == column_count and table_format.is_header(row.cells):
            header = row
            break
    names = []
    if header:
        names = ["", *header.cells] if _has_row_names(header, data) else header.cells
    names = (names + [""] * (column_count - len(names)))[: table_format.max_columns]
    return TableLayout(names, header, preamble, first_line=data[0].line_number)
