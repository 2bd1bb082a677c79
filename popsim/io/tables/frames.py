"""Wraps a data frame as a `Table`, with its columns' own types."""

from typing import Any

import numpy as np

from popsim.io.tables.table import Table, TableLayout
from popsim.utils.arrow import convert_to_arrow


def convert_frame(frame: Any, source: str) -> Table:
    """Return a pandas DataFrame as a table whose rows count from 0. Its index is not used."""
    names = [name if isinstance(name, str) else "" for name in frame.columns]
    columns = [convert_to_arrow(values) for _, values in frame.items()]
    layout = TableLayout(names, first_line=0, origin="a data frame", row_noun="row")
    return Table(source, layout, columns, np.arange(len(frame)), np.zeros(len(frame), bool))
