"""Selects the delimiter of a text table: the first under which the top lines fit its format."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from popsim.io.tables.delimited import LineError, Lines, parse_rows
from popsim.io.tables.layout import SAMPLE_ROW_COUNT, find_layout
from popsim.io.tables.table import DELIMITERS, WHITESPACE, Line, Row, TableFormat, TableLayout

_EXCEL_DELIMITER_LINE = re.compile(r'"?sep=([\t;,| ])"?\s*', re.IGNORECASE)
# A header is sought in this many of the comment lines above the data.
_COMMENT_ROW_COUNT = 20


def _parse_comments(
    comments: Sequence[Line], delimiter: str, table_format: TableFormat
) -> Iterator[Row]:
    """Yield the cells of each comment. One without the delimiter is split at whitespace."""
    for line_number, text in comments:
        text = text.lstrip("#/").replace('"', "").strip(" ")
        line = Lines(pa.array([text + "\n"]), np.array([line_number]))
        yield from parse_rows(line, delimiter if delimiter in text else WHITESPACE, table_format)


def _has_mixed_whitespace(lines: list[str]) -> bool:
    """Return whether tabs alone give rows of unequal length, and tabs with spaces do not."""
    tab_counts = {line.rstrip().count("\t") for line in lines}
    return len(tab_counts) > 1 and len({len(line.split()) for line in lines}) == 1


def _parse_sample(lines: Lines, delimiter: str, table_format: TableFormat) -> list[Row]:
    """Return the top rows. The sample may end inside a quoted cell, whose row is then omitted."""
    try:
        return parse_rows(lines, delimiter, table_format)
    except LineError as error:
        row_count = int(np.searchsorted(lines.numbers, error.args[0]))
        if not row_count:
            raise
        return parse_rows(lines.select(slice(row_count)), delimiter, table_format)


def find_text_layout(
    lines: Lines, comments: Sequence[Line], table_format: TableFormat
) -> TableLayout | None:
    """Return the layout, with its delimiter, or None if no delimiter gives a row of data."""
    sample = lines.select(slice(SAMPLE_ROW_COUNT))
    texts = sample.text.to_pylist()
    if declaration := _EXCEL_DELIMITER_LINE.fullmatch(texts[0]):
        delimiters, sample = [declaration[1]], sample.select(slice(1, None))
    elif _has_mixed_whitespace(texts):
        delimiters = [*list(DELIMITERS)[1:], "\t"]
    else:
        delimiters = list(DELIMITERS)
    comments = [comment for comment in comments if comment.line_number < lines.numbers[:5][-1]]
    best_layout, best_score = None, (False, False, False)
    for delimiter in delimiters:
        # Every other delimiter that does not occur would give the same single column.
        if delimiter != delimiters[0] and not any(delimiter in text for text in texts):
            continue
        if not (rows := _parse_sample(sample, delimiter, table_format)):
            continue
        comment_rows = _parse_comments(comments[-_COMMENT_ROW_COUNT:], delimiter, table_format)
        if (layout := find_layout(rows, table_format, list(comment_rows))) is None:
            continue
        data = [row.cells for row in rows if row.line_number >= layout.first_line]
        column_count = len(layout.names)
        data_count = sum(table_format.is_data(cells, column_count) for cells in data)
        is_split = 2 * sum(len(cells) > 1 for cells in data) > len(data) or not data
        score = (
            layout.header is not None and (is_split or column_count == 1),
            is_split and column_count >= table_format.min_columns and 2 * data_count >= len(data),
            is_split,
        )
        if best_layout is None or score > best_score:
            best_layout, best_score = dataclasses.replace(layout, delimiter=delimiter), score
    return best_layout
