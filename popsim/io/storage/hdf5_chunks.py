"""Direct I/O of checksummed HDF5 chunks.

HDF5's own Fletcher-32 filter takes longer than the simulation, so the checksum is computed here.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import h5py
import numpy as np

from popsim.utils.arrays import CACHE_LINE_BYTES, Array
from popsim.utils.jit import kernel

# An index with one entry for each axis: the offsets of a chunk in its dataset, or slices.
ArrayIndex = tuple[Any, ...]
_MAX_ROW_BYTES = 4_000_000
_BUFFER_WORDS = 4_000_000
_MODULUS = 65535
# The maximum number of 16-bit words whose weighted sum fits 32 bits, rounded down to a power of 2.
_TILE_WORDS = 256


def compute_chunk_shape(shape: tuple[int, ...], itemsize: int, row_count: int) -> tuple[int, ...]:
    """Return a chunk shape of `row_count` rows, split along axis 1 if one row is too large."""
    if len(shape) == 1:
        length = min(row_count, shape[0])
        return (max(1, length - length * itemsize % 2),)
    column_bytes = itemsize * int(np.prod(shape[2:]))
    chunks_per_row = -(-shape[1] * column_bytes // _MAX_ROW_BYTES)
    return (min(row_count, shape[0]), -(-shape[1] // chunks_per_row), *shape[2:])


@kernel
def copy_with_checksum(words: Array, out: Array) -> None:
    """Copy 16-bit `words` to `out`, and append their Fletcher-32 as HDF5 stores it."""
    simple_sum = weighted_sum = nonzero = 0
    for start in range(0, len(words), _TILE_WORDS):
        source, target, count = words[start:], out[start:], min(_TILE_WORDS, len(words) - start)
        tile_simple_sum = tile_weighted_sum = np.uint32(0)
        for index in range(count):
            target[index] = source[index]
            tile_simple_sum = np.uint32(tile_simple_sum + np.uint32(source[index]))
            tile_weighted_sum = np.uint32(
                tile_weighted_sum + np.uint32(count - index) * source[index]
            )
        weighted_sum = (weighted_sum + count * simple_sum + int(tile_weighted_sum)) % _MODULUS
        simple_sum = (simple_sum + int(tile_simple_sum)) % _MODULUS
        nonzero |= int(tile_simple_sum)
    for index, total in enumerate((simple_sum, weighted_sum)):
        # HDF5 reads the words big-endian, which multiplies each by 256 under this modulus,
        # and it writes a remainder of 0 as 65535 unless all the data is zero.
        out[len(words) + index] = (total * 256 - 1) % _MODULUS + 1 if nonzero else 0


def _encode_chunk(values: Array, buffer: Array) -> Array:
    """Write `values` and their checksum to the start of a uint16 `buffer`, and return that view."""
    words = np.ascontiguousarray(values).reshape(-1).view(np.uint16)
    words.flags.writeable = False
    copy_with_checksum(words, buffer)
    return buffer[: len(words) + 2]


class ChunkWriteBuffer(threading.local):
    """A thread-local queue of encoded chunks, which `flush` writes together under `lock`.

    h5py has one global lock, so taking it for every chunk would serialise the simulating threads.
    """

    def __init__(self, lock: AbstractContextManager[Any]) -> None:
        self._lock, self._buffer, self._used_words = lock, np.empty(_BUFFER_WORDS, np.uint16), 0
        self._pending: list[tuple[h5py.h5d.DatasetID, ArrayIndex, Array]] = []

    def add(self, dataset: h5py.h5d.DatasetID, chunk_offset: ArrayIndex, values: Array) -> None:
        word_count = values.nbytes // 2 + 2
        if self._used_words + word_count > len(self._buffer):
            self.flush()
        if word_count > len(self._buffer):
            self._buffer = np.empty(word_count, np.uint16)
        self._pending.append(
            (dataset, chunk_offset, _encode_chunk(values, self._buffer[self._used_words :]))
        )
        self._used_words += word_count + -word_count % (CACHE_LINE_BYTES // 2)

    def flush(self) -> None:
        with self._lock:
            for dataset, chunk_offset, encoded in self._pending:
                dataset.write_direct_chunk(chunk_offset, encoded)
        self._pending, self._used_words = [], 0


class ChunkedDataset:
    """Thread-safe access to the rows of a dataset, as chunks that bypass HDF5's filters."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self._chunk_shape, self._row_count = dataset, dataset.chunks, len(dataset)
        # Cached, because `dataset.id` takes h5py's lock, which a writing thread may hold.
        self._id = dataset.id
        self._thread_state, self._lock = threading.local(), threading.Lock()
        self._is_direct = dataset.fletcher32 and dataset.id.get_create_plist().get_nfilters() == 1
        # `copy_with_checksum` needs whole 16-bit words.
        self._is_direct &= math.prod(self._chunk_shape or ()) * dataset.dtype.itemsize % 2 == 0
        # The chunks that span several writes, by offset: their values, and how many rows are
        # filled.
        self._partial_chunks: dict[ArrayIndex, tuple[Array, int]] = {}

    def _split_by_chunk(
        self, start: int, rows: Array
    ) -> Iterator[tuple[ArrayIndex, ArrayIndex, Array]]:
        """Split `rows` by chunk, and yield (chunk offset, slices within the chunk, values)."""
        height, width = self._chunk_shape[0], self._chunk_shape[1:2]
        for top in range(start - start % height, start + len(rows), height):
            band = rows[max(0, top - start) : top + height - start]
            for left in range(0, rows.shape[1], width[0]) if width else (0,):
                block = band[:, left : left + width[0]] if width else band
                slices = _build_slices((max(0, start - top), *[0] * (rows.ndim - 1)), block.shape)
                yield (top, left, *[0] * rows.ndim)[: rows.ndim], slices, block

    def _assemble_chunk(
        self, chunk_offset: ArrayIndex, slices: ArrayIndex, block: Array
    ) -> Array | None:
        """Add `block` to its chunk. Return the chunk if it is now complete, and otherwise None."""
        if block.shape == self._chunk_shape:
            return block
        with self._lock:
            values, filled_count = self._partial_chunks.pop(chunk_offset, None) or (
                np.zeros(self._chunk_shape, block.dtype),
                0,
            )
            values[slices], filled_count = block, filled_count + len(block)
            if filled_count == min(self._chunk_shape[0], self._row_count - chunk_offset[0]):
                return values
            self._partial_chunks[chunk_offset] = values, filled_count
        return None

    def write(self, start: int, rows: Array, write_buffer: ChunkWriteBuffer) -> None:
        """Write `rows` from row `start` on. The caller must flush `write_buffer`.

        Every row of the dataset must be written exactly once.
        """
        for chunk_offset, slices, block in self._split_by_chunk(start, rows):
            if (values := self._assemble_chunk(chunk_offset, slices, block)) is None:
                continue
            if self._is_direct:
                write_buffer.add(self._id, chunk_offset, values)
            else:
                valid_shape = np.minimum(
                    self._chunk_shape, np.subtract(self._dataset.shape, chunk_offset)
                )
                self._dataset[_build_slices(chunk_offset, valid_shape)] = values[
                    _build_slices([0] * len(chunk_offset), valid_shape)
                ]

    def has_rows(self, start: int, rows: Array) -> bool:
        """Return whether the file has exactly `rows` from row `start` on, with valid checksums.

        The result is also False if direct reading does not apply, as with a compressed dataset.
        """
        if not self._is_direct or self._chunk_shape[2:] != rows.shape[2:]:
            return False
        if not hasattr(self._thread_state, "buffers"):
            word_count = math.prod(self._chunk_shape) * rows.itemsize // 2 + 2
            self._thread_state.buffers = np.empty((2, word_count), np.uint16)
        stored, encoded = self._thread_state.buffers
        for chunk_offset, slices, block in self._split_by_chunk(start, rows):
            skipped_filters, raw = self._id.read_direct_chunk(
                chunk_offset, out=stored.view(np.uint8)
            )
            if skipped_filters or len(raw) != stored.nbytes:
                return False
            expected = block
            if block.shape != self._chunk_shape:
                expected = stored[:-2].view(block.dtype).reshape(self._chunk_shape).copy()
                expected[slices] = block
            if not np.array_equal(stored, _encode_chunk(expected, encoded)):
                return False
        return True


def _build_slices(chunk_offset: Any, shape: Any) -> tuple[slice, ...]:
    return tuple(
        slice(start, start + length) for start, length in zip(chunk_offset, shape, strict=True)
    )
