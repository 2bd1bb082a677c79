"""Allocate a large array that is written once, with huge pages only where they are fast.

NumPy always requests huge pages, which are faster on most machines. But an idle virtual machine
returns its free huge pages to the host, and faulting them in again takes several times as long as
the simulation that fills them. Small pages remain fast there.
"""

import math
import mmap
import time

import numpy as np
from numpy.typing import DTypeLike

from popsim.utils.arrays import Array

_CHUNK_BYTES = 2**23
# Faulting in one chunk of huge pages takes much less than this, unless the host must supply them.
_MAX_CHUNK_SECONDS = 0.004


def allocate_large_array(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Like `np.empty`, but request huge pages only until one chunk of them is slow."""
    byte_count = math.prod(shape) * np.dtype(dtype).itemsize
    if byte_count < _CHUNK_BYTES or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(shape, dtype)
    try:
        mapping = mmap.mmap(-1, byte_count, flags=mmap.MAP_PRIVATE)
        array = np.frombuffer(mapping, np.uint8)
        for offset in range(0, byte_count, _CHUNK_BYTES):
            start_time = time.thread_time()
            mapping.madvise(mmap.MADV_HUGEPAGE, offset, _CHUNK_BYTES)
            array[offset : offset + _CHUNK_BYTES : mmap.PAGESIZE] = 0
            if time.thread_time() - start_time > _MAX_CHUNK_SECONDS:
                break
    except OSError:
        return np.empty(shape, dtype)
    return array.view(dtype).reshape(shape)
