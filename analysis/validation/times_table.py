"""Finds the columns of T_i and T_j in a text table or a workbook."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from popsim.io.pedigrees.headers import find_role_columns, has_parent_columns
from popsim.io.tables.cells import is_missing, is_number, parse_numbers
from popsim.io.tables.columns import find_column_pair, normalize_column_name
from popsim.io.tables.reader import read_table
from popsim.io.tables.table import Table, TableFormat
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_REPLICATES
from popsim.utils.progress import log

_ROW_LABEL_NAMES = {"", "unnamed0", "index", "row", "id", "rep", "replicate"}
_SAMPLE_ROW_COUNT = 1000
_REQUIREMENT = "--times takes a row for each pair, with the two numbers t_i and t_j."


def _is_data(cells: list[str], column_count: int) -> bool:
    """Return whether a row ends in times, valid or not, and so is no title or header."""
    is_time = [
        is_number(cell) or is_missing(cell) or "inf" in cell.lower() for cell in cells if cell
    ]
    return all(is_time) or (len(cells) == column_count > 1 and any(is_time[-2:]))


def _is_row_counter(cells: list[str]) -> bool:
    return len(cells) > 2 and any(
        cells == list(map(str, range(start, start + len(cells)))) for start in (0, 1)
    )


def _has_row_labels(table: Table, column_index: int) -> bool:
    """Return whether the first of three columns labels the rows. The row above may name them."""
    for row in table.layout.preamble[-1:]:
        is_named = len(row.cells) == 3 and normalize_column_name(row.cells[0]) in _ROW_LABEL_NAMES
        if all(row.cells[1:]) and (is_named or len(row.cells) == 2):
            return True
    cells = table.get_cells(column_index, _SAMPLE_ROW_COUNT)
    return table.names == ["", "0", "1"] or _is_row_counter(cells) or not any(map(is_number, cells))


def _find_unnamed_columns(table: Table) -> list[int]:
    """Return the only two columns that have values and are not row labels."""
    indices = [
        index
        for index in range(len(table.columns))
        if any(table.get_cells(index, _SAMPLE_ROW_COUNT))
    ]
    if len(indices) == 3 and _has_row_labels(table, indices[0]):
        indices = indices[1:]
    if len(indices) != 2:
        raise table.build_error(
            table.line_numbers[0],
            f"cannot tell which are T_i and T_j, as the number of columns is {len(indices)}. Give "
            "two columns, or a header that names them t_i and t_j.",
        )
    if (
        indices[0] == 0
        and table.row_count >= 10
        and _is_row_counter(table.get_cells(0, _SAMPLE_ROW_COUNT))
    ):
        cause = "the first column only numbers the rows, so one time is missing"
        raise table.build_error(table.line_numbers[0], cause)
    return indices


def _has_default_pandas_header(table: Table) -> bool:
    """pandas names unnamed columns 0 and 1, and no other pair of times starts with 0."""
    first, *others = table.iter_rows(_SAMPLE_ROW_COUNT)
    return (
        first.cells in (["0", "1"], ["", "0", "1"])
        and bool(others)
        and not any("0" in row.cells[-2:] for row in others)
    )


def _find_named_columns(table: Table, name_pairs: Sequence[tuple[str, str]]) -> list[int]:
    assert table.layout.header is not None
    line_number = table.layout.header.line_number
    if not (pair := find_column_pair(table.names, name_pairs)):
        cause = "the columns name parents, so this is a pedigree, which is for condition."
        raise table.build_error(line_number, f"{cause} {_REQUIREMENT}")
    for index, *duplicates in pair:
        if duplicates:
            raise table.build_error(line_number, f"two columns are named {table.names[index]}")
    return [index for (index,) in pair]


def _check_empty_rows(table: Table, column_index: int) -> None:
    """Bare delimiters are a spreadsheet's empty row, or a pair of NaN as pandas writes it.

    Only pandas then writes the other times as floats, such as 12.0.
    """
    lines = [line for line in table.empty_row_lines if line < table.line_numbers[-1]]
    if not lines:
        return
    cause = f"{len(lines):,} of the rows among the data have only empty cells"
    if table.get_cells(column_index, 1)[0].endswith(".0"):
        raise table.build_error(
            lines[0],
            f"{cause}, which marks pairs that have not coalesced. Leaving them out would bias the "
            "test. If they are only empty rows, delete them.",
        )
    log.warning("%s", table.build_error(lines[0], f"{cause}, and were skipped."))


def read_times_table(path: Path, name_pairs: Sequence[tuple[str, str]]) -> tuple[Table, Floats]:
    """Return the table, and its times as float64 [row, locus] with NaN for a missing one."""

    def is_header(cells: list[str]) -> bool:
        # A pedigree is known by its header, since numbered parents would pass for times.
        roles = find_role_columns(cells)
        return bool(
            find_column_pair(cells, name_pairs) or (roles["id"] and has_parent_columns(roles))
        )

    try:
        table = read_table(path, TableFormat(is_header, _is_data), max_rows=MAX_REPLICATES)
    except PopsimError as error:
        raise PopsimError(f"{str(error).rstrip('.')}. {_REQUIREMENT}") from error
    if table.layout.header:
        indices = _find_named_columns(table, name_pairs)
    else:
        table = table.promote_header() if _has_default_pandas_header(table) else table
        indices = _find_unnamed_columns(table)
    _check_empty_rows(table, indices[0])
    pairs = np.column_stack(
        [parse_numbers(table, index, expect_integers=True) for index in indices]
    )
    log.info(
        "Read %s: %s; T_i and T_j in columns %d and %d.",
        path,
        table.describe_layout(),
        *(index + 1 for index in indices),
    )
    return table, pairs
