"""A table's columns as text, whatever their Arrow type."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.tables.table import Table
from popsim.utils.arrays import Array, Integers


def get_text(table: Table, column_index: int) -> pa.StringArray:
    """Return a column as strings, with "" for null. A float that is an integer has no ".0"."""
    column = table.columns[column_index]
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
        is_integer = pc.and_(pc.equal(column, pc.floor(column)), pc.less(pc.abs(column), 2.0**53))
        integers = pc.if_else(is_integer, column, None).cast(pa.int64())
        others = pc.if_else(pc.or_(is_integer, pc.is_nan(column)), None, column)
        column = pc.coalesce(integers.cast(pa.string()), others.cast(pa.string()))
    column = column.cast(pa.string())
    return column.fill_null("") if column.null_count else column


def get_distinct_cells(table: Table, column_index: int) -> set[str]:
    return set(get_text(table, column_index).unique().to_pylist())


def encode_column(table: Table, column_index: int) -> tuple[list[str], Integers]:
    """Return a column's distinct cells, and each row's index into them."""
    encoded = get_text(table, column_index).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.int64)


def map_cells(table: Table, column_index: int, function: Callable[[str], Any], dtype: Any) -> Array:
    """Return `function` of each row's cell. It is called once for each distinct cell."""
    cells, codes = encode_column(table, column_index)
    return np.fromiter(map(function, cells), dtype, len(cells))[codes]


def to_mask(values: pa.BooleanArray) -> Array:
    return values.to_numpy(zero_copy_only=False, writable=True)


def describe_column(table: Table, column_index: int) -> str:
    name = table.names[column_index]
    return f"{column_index + 1} ({name})" if name else str(column_index + 1)
