"""Reads the table of a pedigree from text or a workbook, without titles, comments and totals."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.columns import (
    COLUMNS_HINT,
    ColumnOptions,
    Roles,
    get_parent_indices,
)
from popsim.io.pedigrees.headers import find_role_columns, has_parent_columns, is_header
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.text_columns import get_text, map_cells, to_mask
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.cells import is_number
from popsim.io.tables.columns import normalize_column_name
from popsim.io.tables.reader import read_table
from popsim.io.tables.table import WHITESPACE, Table, TableFormat, is_comment
from popsim.model.pedigrees.pedigree import MAX_INDIVIDUALS
from popsim.utils.errors import PopsimError

# The genotypes of a PLINK .ped file are beyond this, and are not read.
_MAX_COLUMNS = 1000
_SAMPLE_ROW_COUNT = 5000
# A first cell that may be an id, such as #3.
_HASH_ID = re.compile(r"#\w[^\s,;|]*(?=[\t,;|])|#[^\s#]*\d\S*(?= )")
_GEDCOM_START = re.compile(r"0 HEAD\s*")
# What R, Excel and others call columns that have no names.
_DEFAULT_NAME = re.compile(r"(v|x|var|col|column|field)[ _]?\d\d?", re.IGNORECASE)
_FREE_TEXT_NAME = re.compile(r"(note|comment|remark|description)s?")
_TOTAL = re.compile(r"((grand )?totals?|sum|count)(\W+\d+( \w+)?|:)?", re.IGNORECASE)


def read_pedigree_table(path: Path, file: IO[Any] | None, options: ColumnOptions) -> Table:
    """With an open `file`, `path` is only its name in messages."""
    hash_ids: set[str] = set()

    def is_comment_line(line: str) -> bool:
        if not is_comment(line):
            return False
        if match := _HASH_ID.match(line):
            hash_ids.add(match[0])
        return match is None

    def is_data(cells: list[str], column_count: int) -> bool:
        if _GEDCOM_START.fullmatch(" ".join(cells)):
            raise PopsimError(
                f"{path} is a GEDCOM file, which popsim does not read. Export a table with the "
                "id, father and mother of each person from your genealogy program."
            )
        return len(cells) >= min(column_count, 3) and not any(cells[column_count:])

    table_format = TableFormat(
        is_header=functools.partial(is_header, options=options),
        is_data=is_data,
        max_columns=_MAX_COLUMNS,
        allows_long_rows=True,
        is_comment=is_comment_line,
    )
    # A table may have one row for each parent.
    table = read_table(path, table_format, file=file, max_rows=2 * MAX_INDIVIDUALS)
    if hash_ids and not _occurs_after_first_column(table, hash_ids):
        table = table.select_rows(~to_mask(pc.is_in(table.columns[0], pa.array(hash_ids))))
    if not table.row_count:
        raise PopsimError(f"{path} has no rows of data")
    while table.layout.header is None and table.row_count > 1:
        if (trimmed := _interpret_first_row(table, options)) is table:
            break
        table = trimmed
    return _drop_totals_row(table)


def _occurs_after_first_column(table: Table, cells: set[str]) -> bool:
    return any(pc.any(pc.is_in(column, pa.array(cells))).as_py() for column in table.columns[1:])


def _drop_totals_row(table: Table) -> Table:
    cells = [cell for column in table.columns if (cell := column[-1].as_py())]
    if table.row_count > 1 and _TOTAL.fullmatch(cells[0] if cells else ""):
        is_summary = all(is_number(cell) or is_unknown(cell) for cell in cells[1:])
        if is_summary and not _occurs_after_first_column(table, {cells[0]}):
            return table.select_rows(slice(-1))
    return table


def _interpret_first_row(table: Table, options: ColumnOptions) -> Table:
    """Return a headerless table without its first row, if that is a title or a header."""
    preamble, column_count = table.layout.preamble, len(table.names)
    # R's write.table omits the name of the row names.
    for row in preamble[-1:]:
        if len(row.cells) == column_count - 1 and has_parent_columns(find_role_columns(row.cells)):
            layout = dataclasses.replace(
                table.layout, names=["", *row.cells], header=row, preamble=preamble[:-1]
            )
            return dataclasses.replace(table, layout=layout)
    first_row = next(table.iter_rows(1))
    words = [cell for cell in first_row.cells if cell]
    if any(map(is_unknown, words)):
        return table
    sample = [table.get_cells(index, _SAMPLE_ROW_COUNT)[1:] for index in range(column_count)]
    other_cells = set().union(*sample)
    if not words or not other_cells.isdisjoint(words):
        return table
    has_spaces = any(" " in word for word in words) and not any(" " in x for x in sample[0])
    # A spreadsheet pads a title with empty cells. So does a founder, but then other rows do too.
    is_title = len(words) == 1 and (has_spaces or "" not in other_cells)
    has_default_names = all(map(_DEFAULT_NAME.fullmatch, words))
    if is_title or (has_default_names and not any(map(_DEFAULT_NAME.fullmatch, other_cells))):
        layout = dataclasses.replace(table.layout, preamble=[*preamble, first_row])
        return dataclasses.replace(table.select_rows(slice(1, None)), layout=layout)
    has_digits = [
        bool(re.search(r"\d", "".join(cells))) for cells in (words, *zip(*sample[:3], strict=True))
    ]
    absent_parents = set().union(*sample[1:3]).difference(sample[0])
    is_outlier = not has_digits[0] and (all(has_digits[1:]) or all(map(is_unknown, absent_parents)))
    matches = find_role_columns(first_row.cells)
    if len(words) == 1 or not (is_outlier or has_spaces or any(matches.values())):
        return table
    if options.is_complete or (has_parent_columns(matches) and is_outlier):
        return table.promote_header()
    raise table.build_error(
        first_row.line_number,
        f"this may be a header, but its names are not all known: {', '.join(words[:8])}. "
        f"{COLUMNS_HINT} If it is a row of data, add a header such as id,sire,dam.",
    )


def check_row_lengths(table: Table, roles: Roles, report: PedigreeReport) -> None:
    """Report the rows in which a missing or extra cell may have shifted the id or a parent."""
    parent_indices, column_count = get_parent_indices(roles), len(table.names)
    has_notes = bool(_FREE_TEXT_NAME.fullmatch(normalize_column_name(table.names[-1])))
    last_index = max(roles["id"], *parent_indices, roles.get("family", 0))
    if table.layout.delimiter == WHITESPACE:
        # Between spaces, a missing cell shifts the cells after it. Notes may be absent.
        last_index = max(last_index, column_count - 2 if has_notes else column_count - 1)
        if table.columns[last_index].null_count > table.row_count // 2:
            last_index = max(roles.values())
    is_short, is_long = to_mask(table.columns[last_index].is_null()), table.is_long
    if has_notes and is_long.any():
        # Notes may contain the delimiter, provided that the row's parents are as expected.
        ids = get_text(table, roles["id"])
        is_expected = [
            to_mask(pc.is_in(get_text(table, index), ids))
            | map_cells(table, index, is_unknown, bool)
            for index in parent_indices
        ]
        is_long = is_long & ~np.all(is_expected, axis=0)
    report.add_errors(
        (
            table.line_numbers[row],
            f"the row has {'fewer' if is_short[row] else 'more'} values than the table's "
            f"{column_count} columns. Mark each missing value, and quote a value that contains the "
            "separator.",
        )
        for row in np.flatnonzero(is_short | is_long)
    )
