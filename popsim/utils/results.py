"""Base classes of results, which have a table and a summary."""

from collections.abc import Iterable, Mapping
from dataclasses import field
from typing import Any

import numpy as np

from popsim.utils.arrays import Array
from popsim.utils.summaries import format_rows

_MAX_SUMMARY_ROWS = 10


class Tabular:
    """An object that converts to a table."""

    def to_dict(self) -> dict[str, Array]:
        """Return the table as NumPy arrays of equal length, by column name."""
        raise NotImplementedError

    def to_frame(self) -> Any:
        """Return `to_dict()` as a pandas DataFrame."""
        import pandas

        return pandas.DataFrame(self.to_dict())


class Result(Tabular):
    """A result, which `print` and notebooks display as its summary."""

    def summary(self) -> str:
        """Return the result as text. Its wording may change, so programs should use the fields."""
        columns = self.to_dict()
        row_count = len(next(iter(columns.values())))
        if not row_count:
            return "No rows."
        text = format_rows(columns, range(min(row_count, _MAX_SUMMARY_ROWS)))
        if row_count > _MAX_SUMMARY_ROWS:
            text += f"\n… and {row_count - _MAX_SUMMARY_ROWS:,} more rows."
        return text

    def __str__(self) -> str:
        return self.summary()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": self.summary()}


def private_field(default: Any = None) -> Any:
    """Declare a dataclass field for summaries, tables or plots that JSON, repr and == ignore."""
    return field(default=default, repr=False, compare=False)


def rows_to_columns(rows: Iterable[Mapping[str, Any]]) -> dict[str, Array]:
    """Return one array for each key of the first row."""
    rows = list(rows)
    return {
        name: np.array([row[name] for row in rows], object if isinstance(value, str) else None)
        for name, value in rows[0].items()
    }
