"""Type aliases for NumPy arrays, aligned allocation, and index ranges."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
# A uint64 scalar or, outside a kernel, an array of them.
Word = Any

CACHE_LINE_BYTES = 64


def allocate_aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros aligned to a cache line, so that no SIMD vector straddles two lines."""
    byte_count = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(byte_count + CACHE_LINE_BYTES, np.uint8)
    offset = -buffer.ctypes.data % CACHE_LINE_BYTES
    return buffer[offset : offset + byte_count].view(dtype).reshape(shape)


def concatenate_ranges(starts: Integers, counts: Integers) -> tuple[Integers, Integers]:
    """Return the concatenated ranges of `counts` values from `starts`, and their offsets."""
    offsets = np.r_[0, counts.cumsum()]
    return np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(counts), offsets
