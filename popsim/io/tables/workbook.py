"""Reads the sheet of an Excel or OpenDocument workbook that holds a table."""

import dataclasses
import datetime
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from popsim.io.tables.layout import SAMPLE_ROW_COUNT, find_layout
from popsim.io.tables.table import Row, TableFormat, TableLayout
from popsim.utils.arrays import Integers
from popsim.utils.errors import PopsimError
from popsim.utils.progress import format_bytes

MAX_WORKBOOK_BYTES = 300_000_000
MAX_SHEET_CELLS = 100_000_000
# A zip archive (.xlsx, .ods) and a compound document (.xls).
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# From here on a float does not hold every integer.
_MAX_EXACT_FLOAT = 2**53
# A script writes a formula without its result. calamine reads that as an empty cell, which a
# pedigree would take for an unknown parent.
_UNCALCULATED_FORMULA = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f><v(?: ?/>|></v>)')


def is_workbook(path: Path) -> bool:
    """A pipe is not examined, as it can be read only once."""
    try:
        if not path.is_file():
            return False
        with open(path, "rb") as file:
            return file.read(4) in _SIGNATURES
    except OSError:
        return False


def _format_cell(value: Any) -> str:
    """Return a cell as CSV would hold it. A float that may have lost digits keeps its exponent."""
    match value:
        case str():
            return unicodedata.normalize("NFC", value.strip())
        case float() if abs(value) >= _MAX_EXACT_FLOAT:
            return np.format_float_scientific(value)
        case float() if value.is_integer():
            return str(int(value))
        case datetime.datetime():
            return value.date().isoformat()
    # A failed formula's value is its error, such as #N/A.
    return str(getattr(value, "value", value))


def _read_rows(sheet: Any, path: Path) -> list[Row]:
    """Return the rows that have values, without comments. Vertically merged cells are filled."""
    if sheet.start is None:
        return []
    if sheet.height * sheet.width > MAX_SHEET_CELLS:
        raise PopsimError(
            f"{path}: sheet {sheet.name!r} spans more than the limit of {MAX_SHEET_CELLS:,} cells"
        )
    top, left = sheet.start
    grid = [list(map(_format_cell, row)) for row in sheet.to_python(preserve_errors=True)]
    merged_ranges = [] if path.suffix.lower() == ".ods" else sheet.merged_cell_ranges
    for (first_row, column), (last_row, last_column) in merged_ranges:
        if column == last_column and first_row >= top and 0 <= column - left < sheet.width:
            rows = grid[first_row - top : last_row - top + 1]
            for row in filter(any, rows[1:]):
                row[column - left] = rows[0][column - left]
    return [
        Row(number, cells)
        for number, cells in enumerate(grid, top + 1)
        if any(cells) and not cells[0].startswith("# ")
    ]


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise PopsimError(
                f"{path} unpacks to more than the limit of {format_bytes(MAX_WORKBOOK_BYTES)}. "
                "Save the table as CSV."
            )
        for name in archive.namelist():
            is_sheet = name.startswith("xl/worksheets/")
            if is_sheet and (match := _UNCALCULATED_FORMULA.search(archive.read(name))):
                raise PopsimError(
                    f"{path}: the formula in cell {match[1].decode()} has never been "
                    "calculated. Open the workbook in a spreadsheet program, and save it."
                )


def _read_sheets(path: Path) -> dict[str, list[Row]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _check_archive(path)
        # Given an open file, calamine goes by the content and not by the extension.
        with open(path, "rb") as file, CalamineWorkbook.from_filelike(file) as book:
            has_merges = path.suffix.lower() != ".ods"
            return {
                name: _read_rows(book.get_sheet_by_name(name, load_merged_cells=has_merges), path)
                for name in book.sheet_names
            }
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError) as error:
        raise PopsimError(
            f"{path} is a damaged workbook, or another kind of archive ({error}). Save the table "
            "as CSV."
        ) from error


def read_sheet(
    path: Path, table_format: TableFormat
) -> tuple[TableLayout, list[pa.StringArray], Integers]:
    """Return the layout, the columns plus an empty one, and the row numbers as int64 [row].

    The sheet is the only one with a header of `table_format`, or else the only one with data.
    """
    sheets = _read_sheets(path)
    layouts = {
        name: layout
        for name, rows in sheets.items()
        if rows and (layout := find_layout(rows[:SAMPLE_ROW_COUNT], table_format))
    }
    names = [name for name, layout in layouts.items() if layout.header] or list(layouts)
    if not names:
        raise PopsimError(f"{path} has no rows of data")
    if len(names) > 1:
        raise PopsimError(
            f"{path} has several sheets that may hold the table: {', '.join(names)}. Save the "
            "right one as a file of its own."
        )
    (name,) = names
    layout = dataclasses.replace(layouts[name], origin=f"sheet {name!r}", row_noun="row")
    rows = [row for row in sheets[name] if row.line_number >= layout.first_line]
    columns = [
        pa.array([row.cells[index] for row in rows], pa.string())
        for index in range(len(layout.names))
    ]
    line_numbers = np.array([row.line_number for row in rows])
    return layout, [*columns, pa.nulls(len(rows), pa.string())], line_numbers
