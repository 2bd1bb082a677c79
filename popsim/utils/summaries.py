"""Format the numbers, tables and paragraphs of a result's summary."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_LINE_WIDTH = 90


def format_number(value: float | None, format_spec: str = ".6g") -> str:
    """Format `value`, with "-" for None or NaN."""
    return "-" if value is None or math.isnan(value) else format(value, format_spec)


def format_table(rows: Iterable[Sequence[str]], left_aligned: Sequence[int] = (0,)) -> str:
    """Right-align the columns, except those whose indices are in `left_aligned`."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index in left_aligned else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def format_rows(columns: Mapping[str, Any], row_indices: Iterable[int]) -> str:
    """Format the rows of `columns` at `row_indices`, omitting columns that are empty there."""
    row_indices = list(row_indices)
    text_columns = []
    for name, column in columns.items():
        cells = [
            format_number(value) if isinstance(value, float) else str(value)
            for value in column[row_indices]
        ]
        if set(cells) - {"", "-"}:
            text_columns.append([name, *cells])
    return format_table(zip(*text_columns, strict=True), ())


def wrap_text(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False, break_long_words=False)


def join_paragraphs(*paragraphs: str) -> str:
    """Join the non-empty `paragraphs` with blank lines."""
    return "\n\n".join(filter(None, paragraphs))
