"""Columns of results, written as CSV or HDF5."""

import contextlib
import gzip
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO, TextIO

import h5py
import numpy as np

from popsim.io.storage.hdf5 import add_dataset, create_hdf5_file
from popsim.io.storage.outputs import create_output_file, find_extension
from popsim.utils.arrays import Array
from popsim.utils.parallel import iter_batches
from popsim.utils.parsing import PathLike

CSV_EXTENSIONS = (".csv", ".csv.gz")
TABLE_EXTENSIONS = (*CSV_EXTENSIONS, ".h5", ".hdf5")
_CELLS_PER_CHUNK, _CELLS_PER_BATCH = 200_000, 1_000_000
# Text that a spreadsheet would run as a formula. The patterns are valid for `re` and for Arrow.
_FORMULA, _NEGATIVE_NUMBER = r"^(\s*[=+\-@]|[\t\r])", r"^-[0-9]+(\.[0-9]+)?$"


class _GzipMembers(io.RawIOBase):
    """Writes each buffer as one gzip member.

    After a failed write, as on a full disk, the finalizer of `gzip.GzipFile` prints a traceback.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._file.write(gzip.compress(data, 4, mtime=0))
        return len(data)


@contextlib.contextmanager
def _open_binary_output(path: PathLike, force: bool) -> Iterator[Any]:
    """A new file, compressed if its name ends in .gz."""
    with create_output_file(path, force) as temporary_path, open(temporary_path, "wb") as raw:
        is_gzip = str(path).lower().endswith(".gz")
        with io.BufferedWriter(_GzipMembers(raw), 1 << 20) if is_gzip else raw as stream:
            yield stream


@contextlib.contextmanager
def create_text_file(path: PathLike, force: bool) -> Iterator[TextIO]:
    """A new UTF-8 file, compressed if its name ends in .gz."""
    with (
        _open_binary_output(path, force) as stream,
        io.TextIOWrapper(stream, encoding="utf-8", newline="") as text,
    ):
        yield text


def quote_text(text: str) -> str:
    """Return one CSV field as `write_csv` writes it, for formats that are assembled from fields."""
    if re.match(_FORMULA, text) and not re.fullmatch(_NEGATIVE_NUMBER, text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if text else ""


def _convert_for_csv(values: Array) -> Any:
    """Return an Arrow array in which missing values are null, and no text is a formula."""
    import pyarrow as pa
    import pyarrow.compute as pc

    from popsim.utils.arrow import convert_to_arrow

    column = convert_to_arrow(values)
    if pa.types.is_boolean(column.type):
        return pc.if_else(column, "True", "False")
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    is_formula = pc.match_substring_regex(column, _FORMULA)
    if is_formula.true_count:
        is_formula = pc.and_not(is_formula, pc.match_substring_regex(column, _NEGATIVE_NUMBER))
        column = pc.if_else(is_formula, pc.utf8_replace_slice(column, 0, 0, "'"), column)
    return pc.if_else(pc.equal(column, ""), None, column)


def write_csv(path: PathLike, columns: Mapping[str, Array], force: bool) -> None:
    write_csv_batches(path, [columns], force)


def write_csv_batches(
    path: PathLike, row_groups: Iterable[Mapping[str, Array]], force: bool
) -> None:
    """Write a table whose rows come in `row_groups`, each with the same columns.

    Text is quoted, and an apostrophe keeps a spreadsheet from running it as a formula.
    """
    import pyarrow as pa
    import pyarrow.csv

    options = pyarrow.csv.WriteOptions(include_header=False)
    with _open_binary_output(path, force) as stream:
        for group_index, columns in enumerate(row_groups):
            if group_index == 0:
                names = (
                    quote_text(name) if re.search(rf'[,"\n\r]|{_FORMULA}', name) else name
                    for name in columns
                )
                stream.write(f"{','.join(names)}\n".encode())
            batch_size = max(1, _CELLS_PER_BATCH // len(columns))
            for rows in iter_batches(len(next(iter(columns.values()))), batch_size):
                batch = {
                    name: _convert_for_csv(column[rows.start : rows.stop])
                    for name, column in columns.items()
                }
                # Through a buffer, so that a failed write raises Python's own OSError.
                pyarrow.csv.write_csv(pa.table(batch), buffer := pa.BufferOutputStream(), options)
                stream.write(buffer.getvalue())


def write_table(
    path: PathLike,
    columns: Mapping[str, Array],
    descriptions: Mapping[str, str],
    format_name: str,
    attributes: Mapping[str, Any],
    force: bool,
) -> None:
    """Write CSV or HDF5, by the extension of `path`. CSV has only the one-dimensional columns.

    In HDF5, `format_name` and `attributes` become attributes of the file.
    """
    if find_extension(path, TABLE_EXTENSIONS).startswith(".csv"):
        write_csv(path, {name: data for name, data in columns.items() if data.ndim == 1}, force)
        return
    with create_hdf5_file(path, force) as (file, raise_deferred_error):
        for name, data in columns.items():
            axes = ("row", "column")[: data.ndim]
            if data.dtype == object:
                # HDF5 has checksums for strings of fixed length only.
                data = np.array([text.encode() for text in data], dtype=bytes)
                data = data.astype(h5py.string_dtype(length=data.itemsize))
            chunk_rows = max(1, min(len(data), _CELLS_PER_CHUNK // max(1, data[:1].size)))
            dataset = add_dataset(
                file,
                name,
                descriptions[name],
                axes,
                shape=data.shape,
                dtype=data.dtype,
                maxshape=(len(data) or None, *data.shape[1:]),
                chunks=(chunk_rows, *data.shape[1:]),
                shuffle=True,
                compression="gzip",
                compression_opts=1,
            )
            for rows in iter_batches(len(data), chunk_rows):
                dataset[rows.start : rows.stop] = data[rows.start : rows.stop]
                raise_deferred_error()
        file.attrs.update({key: value for key, value in attributes.items() if value is not None})
        file.attrs.update(format=format_name, format_version=1)
