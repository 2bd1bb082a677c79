"""Streaming CSV output for tables of up to billions of rows, held in batches as integers."""

import contextlib
import gzip
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np

from popsim.io.storage.outputs import create_output_file
from popsim.io.storage.tables import quote_text
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import inline, kernel
from popsim.utils.parsing import PathLike

# A float is stored in fixed point, in units of 1/SCALE. A negative value means missing.
DECIMALS = 8
SCALE = 10**DECIMALS
# Type codes of numeric columns. A categorical column's code is the index of its first label.
_INTEGER, _FIXED_POINT = -1, -2
_MAX_NUMBER_BYTES = 20
_TEN = np.uint64(10)
_COMMA, _NEWLINE, _POINT, _ZERO = b",\n.0"

# `int`, `float`, or the labels of a categorical column.
ColumnType = type | Sequence[str]


@inline
def _write_digits(text: Array, offset: int, value: np.uint64, min_digits: int) -> int:
    """Write `value` at `offset`, zero-padded to `min_digits`, and return the offset after it."""
    digit_count, quotient = 1, value // _TEN
    while quotient or digit_count < min_digits:
        digit_count, quotient = digit_count + 1, quotient // _TEN
    for digit_index in range(digit_count - 1, -1, -1):
        text[np.uint64(offset + digit_index)] = _ZERO + np.uint8(value % _TEN)
        value //= _TEN
    return offset + digit_count


@kernel
def _format_rows(
    cells: Integers, type_codes: Integers, labels: Array, label_offsets: Integers, text: Array
) -> int:
    """Write the CSV rows of `cells` (int64 [column, row]) to `text`, and return their byte count.

    `labels` holds the bytes of all labels, of which label k starts at `label_offsets[k]`.
    """
    offset = 0
    for row in range(cells.shape[1]):
        for column in range(len(type_codes)):
            value, type_code = cells[column, row], type_codes[column]
            if type_code >= 0:
                for byte in range(
                    np.uint64(label_offsets[type_code + value]),
                    np.uint64(label_offsets[type_code + value + 1]),
                ):
                    text[np.uint64(offset)] = labels[byte]
                    offset += 1
            elif type_code == _INTEGER:
                offset = _write_digits(text, offset, np.uint64(value), 1)
            elif value >= 0:
                offset = _write_digits(text, offset, np.uint64(value // SCALE), 1)
                if value % SCALE:
                    text[offset] = _POINT
                    offset = _write_digits(text, offset + 1, np.uint64(value % SCALE), DECIMALS)
                    while text[offset - 1] == _ZERO:
                        offset -= 1
            text[np.uint64(offset)] = _COMMA
            offset += 1
        text[offset - 1] = _NEWLINE
    return offset


def convert_to_fixed_point(values: Array) -> Integers:
    """Convert non-negative floats or NaN to the int64 values of a `LongTable`."""
    return np.rint(np.nan_to_num(values * SCALE, nan=-1)).astype(np.int64)


class LongTable:
    """The schema of a table whose `cells` are int64 [column, row], with no negative integers."""

    def __init__(self, **columns: ColumnType) -> None:
        self._columns, type_codes, labels, self._max_row_bytes = columns, [], list[bytes](), 0
        for column_type in columns.values():
            if isinstance(column_type, type):
                type_codes.append(_INTEGER if column_type is int else _FIXED_POINT)
                self._max_row_bytes += _MAX_NUMBER_BYTES + 1
            else:
                type_codes.append(len(labels))
                labels += (column_labels := [quote_text(text).encode() for text in column_type])
                self._max_row_bytes += max(map(len, column_labels), default=0) + 1
        self._type_codes = np.array(type_codes)
        self._labels = np.frombuffer(b"".join(labels), np.uint8)
        self.column_count = len(columns)
        self._label_offsets = np.cumsum([0, *map(len, labels)])

    def decode_columns(self, cells: Integers) -> dict[str, Array]:
        def decode_column(column_type: ColumnType, values: Integers) -> Array:
            if column_type is float:
                return np.where(values < 0, np.nan, values / SCALE)
            return values.copy() if column_type is int else np.array(column_type, object)[values]

        return dict(
            zip(
                self._columns,
                map(decode_column, self._columns.values(), cells, strict=True),
                strict=True,
            )
        )

    def encode_rows(self, cells: Integers, path: PathLike) -> bytes:
        """Return `cells` as CSV rows, compressed if `path` ends in .gz. This is thread-safe."""
        text = np.empty(cells.shape[1] * self._max_row_bytes, np.uint8)
        byte_count = _format_rows(
            np.ascontiguousarray(cells), self._type_codes, self._labels, self._label_offsets, text
        )
        return _compress_if_gzip(text[:byte_count].tobytes(), path)

    @contextlib.contextmanager
    def create_csv(self, path: PathLike, force: bool) -> Iterator[BinaryIO]:
        """Yield a new file that has the header row, for the output of `encode_rows`."""
        with create_output_file(path, force) as temporary_path, open(temporary_path, "wb") as file:
            file.write(_compress_if_gzip(f"{','.join(self._columns)}\n".encode(), path))
            yield file


def _compress_if_gzip(text: bytes, path: PathLike) -> bytes:
    """Compress `text` as one gzip member if `path` ends in .gz. Members can be concatenated."""
    return gzip.compress(text, 2, mtime=0) if text and str(path).lower().endswith(".gz") else text
