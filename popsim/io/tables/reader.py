"""The one table reader: delimited text, gzipped or not, and workbooks."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.tables import workbook
from popsim.io.tables.delimited import (
    LineError,
    Lines,
    concatenate_lines,
    parse_lines,
    split_lines,
)
from popsim.io.tables.delimiters import find_text_layout
from popsim.io.tables.layout import SAMPLE_ROW_COUNT
from popsim.io.tables.table import Line, Table, TableFormat, TableLayout
from popsim.io.tables.text import MAX_TEXT_BYTES, TextBlock, iter_text_blocks
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import get_call_thread_count, map_in_order
from popsim.utils.progress import track_progress

# One thread decodes about as fast as two parse, so more would only hold more blocks in memory.
_MAX_PARSER_THREADS = 2


class _LineBlock(NamedTuple):
    lines: Lines
    comments: list[Line]
    encoding: str
    fraction_read: float


def _has_value(column: pa.StringArray) -> Array:
    """Return bool [row]: whether the cell is neither empty nor null."""
    return (
        np.diff(np.frombuffer(column.buffers()[1], np.int32, len(column) + 1, 4 * column.offset))
        > 0
    )


def _build_table(
    path: Path,
    table_format: TableFormat,
    layout: TableLayout,
    columns: Sequence[pa.StringArray],
    line_numbers: Integers,
) -> Table:
    """Return the rows of data. `columns` has one more column than `layout`, to detect long rows."""
    *columns, excess = columns
    is_long = _has_value(excess) & (len(columns) < table_format.max_columns)
    is_empty = ~functools.reduce(np.logical_or, map(_has_value, columns), is_long)
    is_skipped = is_empty.copy()
    if (
        layout.header
        and (index := next((i for i, x in enumerate(layout.names) if x), None)) is not None
    ):
        # Concatenated files repeat their header.
        for row in pc.indices_nonzero(pc.equal(columns[index], layout.names[index])).to_pylist():
            is_skipped[row] |= [column[row].as_py() or "" for column in columns] == layout.names
    table = Table(
        str(path), layout, list(columns), line_numbers, is_long, [], line_numbers[is_empty].tolist()
    )
    if is_long.any() and not table_format.allows_long_rows:
        raise table.build_error(
            line_numbers[is_long.argmax()],
            f"the row has more than the table's {len(columns)} columns. Quote any value that "
            "contains the separator.",
        )
    return table.select_rows(~is_skipped) if is_skipped.any() else table


def _join_open_quotes(blocks: Iterator[TextBlock]) -> Iterator[TextBlock]:
    """Yield `blocks`, joined where a boundary may be inside a quoted cell."""
    pending, quote_count = [], 0
    for block in blocks:
        pending.append(block.text)
        quote_count += block.text.count('"') if '"' in block.text else 0
        if quote_count % 2 == 0:
            yield block._replace(text="".join(pending))
            pending = []
    if pending:
        yield block._replace(text="".join(pending))


def _truncate_blocks(
    blocks: Iterator[TextBlock], end_markers: Sequence[str]
) -> Iterator[TextBlock]:
    """Yield `blocks` up to the first line that starts with one of `end_markers`."""
    for block in blocks:
        if block.text.startswith(tuple(end_markers)):
            return
        # A search for one character is many times faster than one for the marker.
        offsets = [
            block.text.find(f"\n{marker}") for marker in end_markers if marker[0] in block.text
        ]
        if ends := [offset for offset in offsets if offset >= 0]:
            yield block._replace(text=block.text[: min(ends) + 1])
            return
        yield block


def _iter_line_blocks(
    blocks: Iterator[TextBlock], table_format: TableFormat
) -> Iterator[_LineBlock]:
    """Split each block into lines. The first result has enough lines to find the layout."""
    next_line, is_first, encoding = 1, True, "UTF-8"
    pending: _LineBlock | None = None
    blocks = _truncate_blocks(blocks, table_format.end_markers)
    for block in _join_open_quotes(blocks) if table_format.is_quoted else blocks:
        lines, comments, next_line = split_lines(block.text, next_line, table_format)
        if pending:
            lines, comments = concatenate_lines(pending.lines, lines), pending.comments + comments
        # A block of plain ASCII counts as UTF-8, whatever the file's encoding.
        encoding = block.encoding if encoding == "UTF-8" else encoding
        pending = _LineBlock(lines, comments, encoding, block.fraction_read)
        if not is_first or len(lines.numbers) >= SAMPLE_ROW_COUNT:
            yield pending
            pending, is_first = None, False
    if pending:
        yield pending


def _iter_text_tables(
    path: Path, table_format: TableFormat, file: IO[Any] | None, max_bytes: int
) -> Iterator[Table]:
    """The first block gives the layout. Worker threads parse the others while more are decoded."""
    with (
        contextlib.closing(iter_text_blocks(path, max_bytes, file)) as text_blocks,
        track_progress(1, "file") as advance,
    ):
        blocks = _iter_line_blocks(text_blocks, table_format)
        first = next(blocks, None)
        layout = None
        if first and len(first.lines.numbers):
            layout = find_text_layout(first.lines, first.comments, table_format)
        if not (first and layout):
            raise PopsimError(f"{path} has no rows of data")

        def parse_block(block: _LineBlock) -> tuple[Table, float]:
            start = np.searchsorted(block.lines.numbers, layout.first_line)
            lines, column_count = block.lines.select(slice(start, None)), len(layout.names) + 1
            columns, numbers = parse_lines(lines, layout.delimiter, table_format, column_count)
            block_layout = dataclasses.replace(layout, origin=block.encoding)
            table = _build_table(path, table_format, block_layout, columns, numbers)
            return dataclasses.replace(table, comments=block.comments), block.fraction_read

        thread_count = min(_MAX_PARSER_THREADS, get_call_thread_count())
        reported_fraction = 0.0
        with contextlib.closing(map_in_order(parse_block, blocks, thread_count)) as later_tables:
            for table, fraction_read in itertools.chain([parse_block(first)], later_tables):
                yield table
                advance(fraction_read - reported_fraction)
                reported_fraction = fraction_read


def iter_tables(
    path: Path,
    table_format: TableFormat,
    *,
    file: IO[Any] | None = None,
    max_bytes: int = MAX_TEXT_BYTES,
) -> Generator[Table]:
    """Yield a file's table in consecutive parts of a few megabytes, and report progress.

    With an open `file`, `path` is only its name in messages. A caller that may stop early wraps
    the iterator in `contextlib.closing`.
    """
    if file is None and workbook.is_workbook(path):
        yield _build_table(path, table_format, *workbook.read_sheet(path, table_format))
        return
    try:
        yield from _iter_text_tables(path, table_format, file, max_bytes)
    except LineError as error:
        raise PopsimError("{}, line {}: {}".format(path, *error.args)) from error


def read_table(
    path: Path,
    table_format: TableFormat,
    *,
    file: IO[Any] | None = None,
    max_rows: int | None = None,
) -> Table:
    """Return a file's whole table, which has at least one row and at most `max_rows`."""
    parts, row_count = [], 0
    with contextlib.closing(iter_tables(path, table_format, file=file)) as tables:
        for table in tables:
            parts.append(table)
            row_count += table.row_count
            if max_rows is not None and row_count > max_rows:
                raise PopsimError(f"{path} has more than the limit of {max_rows:,} rows")
    if not row_count:
        raise PopsimError(f"{path} has no rows of data")
    if len(parts) == 1:
        return parts[0]
    return dataclasses.replace(
        parts[-1],
        columns=[
            pa.concat_arrays(chunks)
            for chunks in zip(*(part.columns for part in parts), strict=True)
        ],
        line_numbers=np.concatenate([part.line_numbers for part in parts]),
        is_long=np.concatenate([part.is_long for part in parts]),
        comments=list(itertools.chain.from_iterable(part.comments for part in parts)),
        empty_row_lines=[number for part in parts for number in part.empty_row_lines],
    )
