"""Limit how much of the operating system's page cache a large file occupies.

Allocating memory for the page cache can cost five times as much as the I/O itself, as in a virtual
machine whose host reclaims idle memory. Evicting a file's pages during the I/O lets the system
reuse the same memory.
"""

import contextlib
import ctypes
import os
import sys
import time

# A file up to this size stays in the cache, as it is often read next.
_MAX_CACHED_BYTES = 2**26
# Pages from a slower disk are not evicted, because reading them again would cost more.
_MIN_BYTES_PER_SECOND = 250e6
_HAS_FADVISE = hasattr(os, "posix_fadvise")
_FALLOC_FL_KEEP_SIZE = 1


def preallocate_large_file(descriptor: int, size: int) -> None:
    """Allocate a large file's disk space at once, which is quicker than page by page.

    This calls Linux's fallocate directly. On a file system without it, `os.posix_fallocate` would
    fall back on writing to the whole file.
    """
    if sys.platform == "linux" and size > _MAX_CACHED_BYTES:
        with contextlib.suppress(AttributeError):
            start, length = ctypes.c_int64(0), ctypes.c_int64(size)
            ctypes.CDLL(None).fallocate64(descriptor, _FALLOC_FL_KEEP_SIZE, start, length)


def evict_large_file(descriptor: int) -> None:
    """Evict a large file's clean pages from the page cache."""
    if _HAS_FADVISE and os.fstat(descriptor).st_size > _MAX_CACHED_BYTES:
        # The call is advisory, and some file systems reject it.
        with contextlib.suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _get_disk_usage() -> tuple[int, float]:
    """Return the bytes that this process has read from disk so far, and the monotonic time."""
    if not _HAS_FADVISE:
        return 0, 0
    import resource

    return 512 * resource.getrusage(resource.RUSAGE_SELF).ru_inblock, time.monotonic()


class ReadCacheEvictor:
    """Evicts a file while it is being read from disk. An already cached file stays cached."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._previous_usage = descriptor, _get_disk_usage()

    def evict_if_needed(self) -> None:
        (previous_bytes, previous_time) = self._previous_usage
        (read_bytes, current_time) = _get_disk_usage()
        if read_bytes - previous_bytes > _MAX_CACHED_BYTES:
            self._previous_usage = read_bytes, current_time
            if read_bytes - previous_bytes > _MIN_BYTES_PER_SECOND * (current_time - previous_time):
                evict_large_file(self._descriptor)
