"""Parses delimited text with Arrow's CSV reader."""

import csv
import io
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from popsim.io.tables.table import WHITESPACE, Line, Row, TableFormat
from popsim.utils.arrays import Integers

# Arrow pads every row to the length of the longest, so one very long row costs memory.
_MAX_PADDED_CELLS = 100_000_000


class LineError(Exception):
    """A line cannot be parsed. The arguments are its number and the cause."""


class Lines(NamedTuple):
    """Non-blank lines, each with its line end, and their numbers as int64 [line]."""

    text: pa.StringArray
    numbers: Integers

    def select(self, rows: slice) -> Lines:
        return Lines(self.text[rows], self.numbers[rows])


def concatenate_lines(first: Lines, second: Lines) -> Lines:
    return Lines(
        pa.concat_arrays([first.text, second.text]), np.append(first.numbers, second.numbers)
    )


def _get_bytes(strings: pa.StringArray) -> bytes:
    """Return the concatenation of `strings`."""
    _, offset_buffer, data = strings.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[strings.offset :]
    return data[offsets[0] : offsets[len(strings)]].to_pybytes()


def split_lines(
    text: str, first_line: int, table_format: TableFormat
) -> tuple[Lines, list[Line], int]:
    """Return the lines of data, the comment lines, and the number of the line after `text`."""
    data = (text if text.endswith("\n") else text + "\n").encode()
    codes = np.frombuffer(data, np.uint8)
    offsets = np.append(0, np.flatnonzero(codes == ord("\n")) + 1).astype(np.int32)
    lines = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))
    first_bytes = codes[offsets[:-1]]
    if (first_bytes == ord(" ")).any():
        return split_lines(
            _get_bytes(pc.ascii_ltrim(lines, " ")).decode(), first_line, table_format
        )
    is_data = first_bytes != ord("\n")
    candidates = np.flatnonzero(np.isin(first_bytes, list(table_format.comment_initials.encode())))
    comments = []
    for index, line in zip(candidates.tolist(), lines.take(candidates).to_pylist(), strict=True):
        if table_format.is_comment(line):
            is_data[index] = False
            comments.append(Line(first_line + index, line.rstrip()))
    data_lines = lines if is_data.all() else lines.filter(is_data)
    return (
        Lines(data_lines, first_line + np.flatnonzero(is_data)),
        comments,
        first_line + len(lines),
    )


def _normalize_lines(lines: pa.StringArray, delimiter: str, is_quoted: bool) -> bytes:
    """Return `lines` as CSV: without trailing comments, and with one delimiter between cells."""
    data = _get_bytes(lines)
    if b"#" in data and (b" # " in data or b"\t# " in data):
        lines = pc.replace_substring_regex(lines, r'[ \t]+# [^"\n]*', "")
        data = _get_bytes(lines)
    if is_quoted and b"\\" in data:
        # R's write.table escapes a quote within a value with a backslash.
        lines = pc.replace_substring_regex(lines, rf'\\"([^{delimiter}\n])', r'""\1')
        data = _get_bytes(lines)
    if delimiter != WHITESPACE:
        padded_quote = f'{delimiter} "'.encode()
        return (
            data.replace(padded_quote, f'{delimiter}"'.encode())
            if is_quoted and b'"' in data
            else data
        )
    if b"\t" in data or b"  " in data or b" \n" in data:
        words = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        data = _get_bytes(pc.binary_join_element_wise(pc.binary_join(words, " "), "", "\n"))
    return data


def _read_csv(
    data: bytes, delimiter: str, is_quoted: bool, cell_count: int, column_count: int
) -> list[pa.StringArray]:
    """Return the first `column_count` columns of rows that have at most `cell_count` cells."""
    names = list(map(str, range(cell_count)))
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            quote_char=is_quoted and '"',
            ignore_empty_lines=False,
            pad_short_rows=True,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, default_column_type=pa.string(), include_columns=names[:column_count]
        ),
    )
    return [column.combine_chunks() for column in table.columns]


def _strip_cells(column: pa.StringArray) -> pa.StringArray:
    """Copy the column only if a cell starts or ends with a byte that may belong to whitespace."""
    _, offset_buffer, data = column.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(column) + 1)
    if not offsets[-1]:
        return column
    # As signed bytes, those of non-ASCII characters are negative.
    edges = np.frombuffer(data, np.int8, offsets[-1]).take(
        [offsets[:-1], offsets[1:] - 1], mode="clip"
    )
    return pc.utf8_trim_whitespace(column) if edges.min() <= ord(" ") else column


def _find_row_lines(lines: Lines, data: bytes, delimiter: str) -> Integers:
    """Return each row's line number, where quoted cells may span lines.

    Arrow reports no line numbers, and lets an unclosed quote absorb the following rows.
    """
    reader = csv.reader(io.StringIO(data.decode()), delimiter=delimiter, strict=True)
    starts = [0]
    try:
        for cells in reader:
            # A lone quote, such as a ditto mark, is closed by the next row's.
            if any("\n" in cell and cell[0] in (delimiter, "\n") for cell in cells):
                raise csv.Error
            starts.append(reader.line_num)
    except csv.Error as error:
        raise LineError(
            int(lines.numbers[starts[-1]]),
            "a quote is opened and not closed. Remove it, or close it at the end of the value.",
        ) from error
    return lines.numbers[starts[:-1]]


def parse_lines(
    lines: Lines, delimiter: str, table_format: TableFormat, column_count: int
) -> tuple[list[pa.StringArray], Integers]:
    """Return the first `column_count` columns, and each row's line number as int64 [row].

    Cells are stripped of whitespace. A cell that a short row lacks is null.
    """
    if not len(lines.numbers):
        return [pa.array([], pa.string())] * column_count, lines.numbers
    is_quoted = table_format.is_quoted or delimiter != "\t"
    data = _normalize_lines(lines.text, delimiter, is_quoted)
    cell_count = column_count
    while True:
        try:
            columns = _read_csv(data, delimiter, is_quoted, cell_count, column_count)
            break
        # A row has more than cell_count cells.
        except pa.ArrowInvalid as error:
            cell_count *= 4
            if cell_count * len(lines.numbers) > _MAX_PADDED_CELLS:
                counts = pc.count_substring(lines.text, delimiter).to_numpy()
                cause = f"the row has {counts.max() + 1:,} values, which is too many"
                raise LineError(int(lines.numbers[counts.argmax()]), cause) from error
    has_quotes = is_quoted and b'"' in data
    line_numbers = lines.numbers
    if has_quotes and (
        len(columns[0]) < len(line_numbers)
        or any("\n" in (column[-1].as_py() or "") for column in columns)
    ):
        line_numbers = _find_row_lines(lines, data, delimiter)
    if has_quotes or not data.isascii() or (delimiter != WHITESPACE and b" " in data):
        columns = list(map(_strip_cells, columns))
    return columns, line_numbers


def parse_rows(lines: Lines, delimiter: str, table_format: TableFormat) -> list[Row]:
    """Return a few lines as lists of cells, without the rows that have no values."""
    if not len(lines.numbers):
        return []
    cell_count = pc.max(pc.count_substring_regex(lines.text, rf"[\t{delimiter}]")).as_py() + 1
    columns, line_numbers = parse_lines(
        lines, delimiter, table_format, min(cell_count, table_format.max_columns)
    )
    rows = zip(line_numbers.tolist(), *(column.to_pylist() for column in columns), strict=True)
    return [
        Row(line_number, [cell for cell in cells if cell is not None])
        for line_number, *cells in rows
        if any(cells)
    ]
