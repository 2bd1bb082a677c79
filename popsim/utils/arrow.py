"""Convert NumPy and pandas columns to Arrow. Import it only where a table is read or written."""

from typing import Any

import pyarrow as pa


def convert_to_arrow(values: Any) -> pa.Array:
    """Return an array or a Series with None and NaN as null. Mixed types become text."""
    try:
        column = pa.array(values, from_pandas=True)
    except pa.ArrowException, OverflowError:
        column = None
    if column is None or pa.types.is_nested(column.type):
        import pandas

        column = pa.array(pandas.Series(values, dtype=object).map(str, na_action="ignore"))
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
