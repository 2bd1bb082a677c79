"""Wraps a data frame, columns or rows as a table, and restores the types of its ids."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.columns import ColumnOptions, Roles, get_parent_indices
from popsim.io.pedigrees.headers import find_role_columns, has_parent_columns, is_header
from popsim.io.pedigrees.text_columns import get_text
from popsim.io.tables.frames import convert_frame
from popsim.io.tables.table import Table
from popsim.model.pedigrees.ids import format_id
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError

_SOURCE = "the table"
_FORMS = "the name of a file, an open file, a data frame, columns, or rows of an id and two parents"
# The results of pandas' infer_dtype for which Arrow has a scalar type.
_ARROW_KINDS = ("string", "integer", "floating", "boolean", "date", "datetime", "datetime64")


def build_frame(source: Any, options: ColumnOptions) -> pd.DataFrame:
    """Return `source` with its ids in a column. A column without a name is called ""."""
    columns = _get_named_columns(source, options)
    series = [_build_series(values) for _, values in columns]
    if len(lengths := sorted(set(map(len, series)))) > 1:
        raise PopsimError(f"the columns differ in length: {', '.join(map(str, lengths))}")
    if not any(lengths):
        raise PopsimError(f"{_SOURCE} has no rows of data")
    frame = pd.concat(series, axis=1)
    return frame.set_axis([name if isinstance(name, str) else "" for name, _ in columns], axis=1)


def convert_pedigree_frame(frame: pd.DataFrame) -> Table:
    """Columns keep their types. Objects that Arrow cannot hold, such as tuples, become text."""
    series = [
        values
        if values.dtype != object or pd.api.types.infer_dtype(values) in _ARROW_KINDS
        else values.map(_format_object, na_action="ignore").astype("str")
        for _, values in frame.items()
    ]
    table = convert_frame(pd.concat(series, axis=1), _SOURCE)
    columns = [
        pc.utf8_trim_whitespace(_compose_unicode(column))
        if column.type in (pa.string(), pa.large_string())
        else column
        for column in table.columns
    ]
    return dataclasses.replace(table, columns=columns)


def _compose_unicode(column: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(column)).as_py() is not False:
        return column
    return pa.array([cell and format_id(cell) for cell in column.to_pylist()], pa.string())


def _format_object(value: Any) -> str:
    """A float that may have lost digits keeps its exponent, by which it is recognized later."""
    return repr(value) if type(value) is float and abs(value) >= 2**53 else format_id(value)


def require_exact_floats(table: Table, roles: Roles) -> None:
    for index in (roles["id"], *get_parent_indices(roles)):
        if pa.types.is_floating(table.columns[index].type):
            values = table.columns[index].to_numpy(zero_copy_only=False)
            if (is_inexact := np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)).any():
                raise table.build_error(
                    row := int(is_inexact.argmax()),
                    f"the id {values[row]:.0f} is too long for a float, and may have been rounded. "
                    "Hold ids and parents as text or as integers.",
                )


def restore_id_types(ids: Array, frame: pd.DataFrame, table: Table, roles: Roles) -> Array:
    """Return the text `ids` as the values that `frame` has for them."""
    restored, names = ids.copy(), pa.array(ids, pa.string())
    pending = np.arange(len(ids))
    for index in (roles["id"], *get_parent_indices(roles)):
        if not len(pending):
            break
        rows = pc.index_in(names.take(pending), get_text(table, index)).fill_null(-1).to_numpy()
        matched, pending = pending[rows >= 0], pending[rows < 0]
        values = frame.iloc[rows[rows >= 0], index].tolist()
        # np.array would make a matrix of ids that are tuples.
        restored[matched] = np.fromiter(map(_convert_id, values, ids[matched], strict=True), object)
    return restored


def _convert_id(value: Any, text: str) -> Any:
    """pandas turns a column of integers into floats if one is missing."""
    if isinstance(value, str | bytes):
        return text
    if isinstance(value, float | np.floating):
        return int(value) if value.is_integer() else float(value)
    return value.item() if isinstance(value, np.integer) else value


def _is_sequence(value: Any) -> bool:
    is_iterable = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return is_iterable and not isinstance(value, str | bytes | Mapping | set)


def _build_series(values: Any) -> pd.Series:
    if not _is_sequence(values):
        raise PopsimError(f"a column must be a list or an array, not a {type(values).__name__}")
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    if isinstance(values, pd.Series | pd.Index) and not isinstance(values, pd.MultiIndex):
        series = pd.Series(values.array)
        return series.astype(object) if series.dtype == "category" else series
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "iufbM":
        return pd.Series(values)
    # With dtype=object, integers stay exact beside None.
    return pd.Series([None if value is np.ma.masked else value for value in values], dtype=object)


def _get_named_columns(source: Any, options: ColumnOptions) -> list[tuple[Any, Any]]:
    if isinstance(source, pd.DataFrame):
        columns, index = list(source.items()), source.index
        matches = find_role_columns(list(map(str, source.columns)))
        # The ids may be the index. An unnamed integer index may instead number the rows.
        if index.name is not None or index.dtype.kind not in "iu":
            return [(index.name, index), *columns]
        if has_parent_columns(matches) and not matches["id"]:
            return [*columns, ("index", index)]
        return columns
    if isinstance(source, Mapping):
        return list(source.items())
    # A structured array, an Arrow table or another library's data frame.
    if names := (
        getattr(getattr(source, "dtype", None), "names", None)
        or getattr(source, "column_names", None)
        or getattr(source, "columns", None)
    ):
        return [(name, source[name]) for name in names]
    if isinstance(source, tuple) and source and all(hasattr(item, "dtype") for item in source):
        return [("", column) for column in source]
    if not _is_sequence(source):
        raise PopsimError(f"a pedigree must be {_FORMS}, not a {type(source).__name__}")
    return _transpose_rows(source if type(source) is np.ndarray else list(source), options)


def _transpose_rows(rows: Any, options: ColumnOptions) -> list[tuple[Any, Any]]:
    if all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        return [(name, [row.get(name) for row in rows]) for name in names]
    is_matrix = getattr(rows, "ndim", 1) == 2
    for index, row in enumerate(() if is_matrix else rows):
        if not (_is_sequence(row) and hasattr(row, "__len__")):
            raise PopsimError(f"a pedigree must be {_FORMS}, but row {index} is {row!r}")
        if len(row) != len(rows[0]):
            raise PopsimError(f"row {index} has {len(row)} values, and row 0 has {len(rows[0])}")
    header = list(getattr(rows[0], "_fields", [""] * len(rows[0])))
    if (
        header
        and all(isinstance(cell, str) for cell in rows[0])
        and is_header(list(rows[0]), options)
    ):
        header, rows = list(rows[0]), rows[1:]
    if len(rows) == 3 < len(header) and not (any(header) or options.is_complete):
        raise PopsimError(
            "these may be three columns or three rows. Give columns as a dict, or rows with "
            "--columns."
        )
    return list(zip(header, rows.T if is_matrix else zip(*rows, strict=True), strict=False))
