"""The individuals that a user names, one by one or in a file."""

import io
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from popsim.io.pedigrees.headers import find_role_columns
from popsim.io.tables.text import read_text
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike, parse_path, to_list

IndividualNames = Sequence[Any] | int | PathLike
# Raises PopsimError for a name that is no individual's.
Finder = Callable[[object], object]


def parse_individual_names(individuals: IndividualNames | None, find: Finder) -> list[Any]:
    """Return the names. A path, or a single name that is no individual's, is a file of ids."""
    if individuals is None:
        return []
    # An id may hold a comma, so text is one name.
    names = [individuals] if isinstance(individuals, str | bytes) else to_list(individuals)
    if len(names) == 1 and isinstance(name := names[0], str | os.PathLike):
        path = parse_path("--individuals", name)
        if not isinstance(name, str) or (os.path.exists(path) and not is_individual(name, find)):
            names = [_restore_id(value, find) for value in _read_ids(path, find)]
    if not names:
        raise PopsimError("--individuals names no one")
    return names


def is_individual(name: str, find: Finder) -> bool:
    """Return whether `find` accepts `name`."""
    try:
        find(name)
    except PopsimError:
        return False
    return True


def _is_header(cells: list[str], find: Finder) -> bool:
    # R names a vector's column x.
    return (cells == ["x"] or bool(find_role_columns(cells)["id"])) and not is_individual(
        cells[0], find
    )


def _read_ids(path: Path, find: Finder) -> list[str]:
    """Return a file's lines, or else its id column: an id may contain a comma or a space."""
    from popsim.io.tables.workbook import is_workbook

    if is_workbook(path):
        return _read_id_column(path, find) or []
    lines = [line for line in map(str.strip, read_text(path).split("\n")) if line]
    ids = [line[1:-1].replace('""', '"') if re.fullmatch('".*"', line) else line for line in lines]
    has_header = bool(ids) and _is_header(ids[:1], find)
    if all(is_individual(name, find) for name in ids[has_header:]):
        return ids[has_header:]
    # A pipe cannot be read again.
    table_ids = _read_id_column(path, find, "\n".join(lines))
    return table_ids or [name for name in ids if name[:2] != "# " or is_individual(name, find)]


def _read_id_column(path: Path, find: Finder, text: str | None = None) -> list[str] | None:
    """Return the id column. None means that the file's `text` is a list without a header."""
    from popsim.io.tables.reader import read_table
    from popsim.io.tables.table import TableFormat, is_comment

    table_format = TableFormat(
        lambda cells: _is_header(cells, find),
        is_data=lambda cells, column_count: True,
        is_comment=lambda line: is_comment(line) and not is_individual(line.strip(), find),
        allows_long_rows=True,
    )
    table = read_table(path, table_format, file=None if text is None else io.StringIO(text))
    header, preamble = table.layout.header, table.layout.preamble
    if text is not None and (
        not header or any(is_individual(row.cells[0], find) for row in preamble)
    ):
        return None
    groups = find_role_columns(table.names)["id"]
    return table.get_cells(groups[0][0] if groups else 0)


def _restore_id(name: str, find: Finder) -> str:
    """Remove a spreadsheet's empty columns, and the apostrophe that `write_csv` may prepend."""
    stripped = name.rstrip(",;").removeprefix("'")
    return (
        stripped
        if stripped != name and not is_individual(name, find) and is_individual(stripped, find)
        else name
    )
