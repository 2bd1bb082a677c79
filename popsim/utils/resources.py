"""Refuse work that would exceed the available memory or disk space. Sizes are in bytes."""

import os
import shutil
from pathlib import Path
from typing import NamedTuple

from popsim.utils.errors import PopsimError
from popsim.utils.machine import get_available_memory
from popsim.utils.parsing import MAX_REPLICATES, parse_integer
from popsim.utils.progress import format_bytes

# Smaller allocations are not checked, because querying the system takes time.
_MIN_CHECKED_BYTES = 50_000_000
_BYTES_PER_SAMPLE = 150


def require_memory(size: float, subject: str, hint: str) -> None:
    """Raise PopsimError if `size` exceeds the available memory."""
    if size > _MIN_CHECKED_BYTES and size > (available := get_available_memory()):
        raise PopsimError(
            f"{subject} needs about {format_bytes(size)} of memory, and {format_bytes(available)} "
            f"is available. {hint}"
        )


def parse_count(name: str, value: object, min_count: int = 1) -> int:
    """Parse a number of samples, replicates or drops, and check that their times fit in memory."""
    count = parse_integer(name, value, min_count, MAX_REPLICATES)
    subject = f"holding {count:,} {name.removeprefix('--')}"
    require_memory(_BYTES_PER_SAMPLE * count, subject, "Ask for fewer.")
    return count


class MemoryLimit(NamedTuple):
    """The memory that the user allows one computation."""

    megabytes: float

    def describe_excess(self, size: float) -> str | None:
        """Return the predicate of a sentence that says why `size` does not fit, or None."""
        requirement = f"needs {format_bytes(size)} of memory"
        if size > self.megabytes * 1e6:
            limit = format_bytes(self.megabytes * 1e6)
            return f"{requirement}, and the limit is {limit}. --memory-limit raises it."
        if size > _MIN_CHECKED_BYTES and size > (available := get_available_memory()):
            return f"{requirement}, and {format_bytes(available)} is available."
        return None


def require_disk(size: float, path: Path, hint: str) -> None:
    """Raise PopsimError if `size` exceeds the free space where `path` would be written."""
    target = Path(os.path.realpath(path))
    directory = next(candidate for candidate in (target, *target.parents) if candidate.is_dir())
    if size > (available := shutil.disk_usage(directory).free):
        raise PopsimError(
            f"{path} would take about {format_bytes(size)}, and its disk has "
            f"{format_bytes(available)} free. {hint}"
        )
