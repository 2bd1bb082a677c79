"""The one representation of a user's table, whether from text, a workbook or a data frame."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError

WHITESPACE = " "
# In order of preference: semicolons precede commas, which may be decimal commas.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", WHITESPACE: "spaces"}
# What a spreadsheet writes in a cell whose formula failed.
SPREADSHEET_ERROR = re.compile(r"#(N/A|NUM!|VALUE!|DIV/0!|REF!|NAME\?|NULL!)")


class Row(NamedTuple):
    line_number: int
    cells: list[str]


class Line(NamedTuple):
    line_number: int
    text: str


def is_comment(line: str) -> bool:
    return line.startswith(("#", "//", "```")) and not SPREADSHEET_ERROR.match(line)


def _is_full_row(cells: list[str], column_count: int) -> bool:
    return len(cells) >= column_count


@dataclass(frozen=True)
class TableFormat:
    """What a kind of file tells the reader, so that it can find the delimiter and the data.

    Attributes:
        is_header: Whether a row has the column names that this kind of file needs.
        is_data: Whether a row can be the first row of data, given the table's column count. It
            should accept a faulty row of data, which would otherwise be skipped as a title.
        min_columns: A delimiter that gives at least this many columns is preferred.
        max_columns: Columns beyond this many are not read.
        allows_long_rows: Whether a row may have values beyond the table's last column. They are
            dropped, and the row is flagged in `Table.is_long`. Otherwise it is an error.
        is_comment: Whether to skip a line of text that starts with one of `comment_initials`.
        comment_initials: The ASCII characters with which a comment can start.
        end_markers: A line of text that starts with one of these ends the table.
        is_quoted: False if double quotes are ordinary characters in tab-delimited text.
    """

    is_header: Callable[[list[str]], bool]
    is_data: Callable[[list[str], int], bool] = _is_full_row
    min_columns: int = 2
    max_columns: int = 10_000
    allows_long_rows: bool = False
    is_comment: Callable[[str], bool] = is_comment
    comment_initials: str = "#/`"
    end_markers: tuple[str, ...] = ()
    is_quoted: bool = True


@dataclass(frozen=True)
class TableLayout:
    """Where a table's data are.

    Attributes:
        names: One header name for each column. It is empty for a column without a name.
        header: The header as written, if there is one.
        preamble: The rows above the data that are neither the header nor comments.
        first_line: The line number at which the data start.
        delimiter: A key of `DELIMITERS`, or empty if the source is not text.
        origin: The text's encoding or the workbook's sheet, for messages.
        row_noun: What messages call the unit that `Table.line_numbers` counts.
    """

    names: list[str]
    header: Row | None = None
    preamble: list[Row] = field(default_factory=list)
    first_line: int = 1
    delimiter: str = ""
    origin: str = ""
    row_noun: str = "line"


@dataclass(frozen=True)
class Table:
    """Rows of data by column, without comments, empty rows and repeats of the header.

    Attributes:
        source: The file's name, for messages.
        columns: Arrow arrays of equal length. From a file they hold stripped strings, with null
            where a row is too short to have the cell. From a data frame they keep their types.
        line_numbers: int64 [row]: where each row starts in the source.
        is_long: bool [row]: see `TableFormat.allows_long_rows`.
        comments: The skipped comment lines.
        empty_row_lines: The line numbers of skipped rows that had delimiters but no values.
    """

    source: str
    layout: TableLayout
    columns: list[pa.Array]
    line_numbers: Integers
    is_long: Array
    comments: list[Line] = field(default_factory=list)
    empty_row_lines: list[int] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return self.layout.names

    @property
    def row_count(self) -> int:
        return len(self.line_numbers)

    def get_cells(self, column_index: int, row_count: int | None = None) -> list[str]:
        """Return the first `row_count` cells of a column as text. A null is empty."""
        return self.columns[column_index][:row_count].cast(pa.string()).fill_null("").to_pylist()

    def iter_rows(self, row_count: int) -> Iterator[Row]:
        """Yield the first `row_count` rows as text, for inspecting a sample."""
        columns = [self.get_cells(index, row_count) for index in range(len(self.columns))]
        for line_number, *cells in zip(self.line_numbers[:row_count], *columns, strict=True):
            yield Row(int(line_number), cells)

    def select_rows(self, rows: Array | slice) -> Self:
        """Return the rows that a Boolean mask, an array of indices or a slice selects."""
        indices = np.arange(self.row_count)[rows]
        return dataclasses.replace(
            self,
            columns=[column.take(indices) for column in self.columns],
            line_numbers=self.line_numbers[indices],
            is_long=self.is_long[indices],
        )

    def promote_header(self) -> Self:
        """Return the table with its first row as the header."""
        header = next(self.iter_rows(1))
        layout = dataclasses.replace(self.layout, names=header.cells, header=header)
        return dataclasses.replace(self.select_rows(slice(1, None)), layout=layout)

    def build_error(self, line_number: int, cause: str) -> PopsimError:
        return PopsimError(f"{self.source}, {self.layout.row_noun} {line_number}: {cause}")

    def describe_layout(self) -> str:
        """Return how the source was interpreted."""
        layout = self.layout
        parts = [layout.origin]
        if layout.delimiter:
            parts.append(f"separated by {DELIMITERS.get(layout.delimiter, layout.delimiter)}")
        if layout.header:
            parts.append(f"header on {layout.row_noun} {layout.header.line_number}")
        elif not any(layout.names):
            parts.append("no header")
        if layout.preamble:
            numbers = ", ".join(str(row.line_number) for row in layout.preamble[:5])
            parts.append(f"title skipped on {layout.row_noun} {numbers}")
        return ", ".join(parts)
