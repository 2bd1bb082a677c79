"""The cores and memory that this process may use under a scheduler, a container or ulimit."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

# Where Linux lists the cgroups and mounts of this process.
PROC_DIRECTORY = Path("/proc/self")

# Each tuple has one entry for cgroup version 2, and one for version 1.
_MEMORY_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")
_CPU_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
# Keys of memory.stat. The file cache is not counted, because the kernel frees it on demand.
_MEMORY_USAGE_KEYS = (("anon", "shmem"), ("total_rss", "total_shmem"))


def _read_lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _iter_cgroup_directories(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and its ancestors, as SLURM limits the job and not the task."""
    cgroups = {}
    for line in _read_lines(PROC_DIRECTORY / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            cgroups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _read_lines(PROC_DIRECTORY / "mountinfo"):
        fields = line.split(" ")
        root, mount_point, filesystem, options = fields[3], Path(fields[4]), fields[-3], fields[-1]
        if filesystem in cgroups and (filesystem == "cgroup2" or controller in options.split(",")):
            # A container may mount only its own subtree.
            cgroup = cgroups[filesystem]
            relative = cgroup.relative_to(root) if cgroup.is_relative_to(root) else Path()
            yield from (mount_point / directory for directory in (relative, *relative.parents))


def count_usable_cores() -> int:
    """Return the number of cores that the CPU affinity and every cgroup quota allow."""
    limits = [os.process_cpu_count() or 1]
    for directory in _iter_cgroup_directories("cpu"):
        for names in _CPU_QUOTA_FILES:
            # An unlimited quota is "max" or -1.
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((directory / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def get_available_memory() -> int:
    """Return the bytes that the system, every cgroup and ulimit still allow this process."""
    import psutil

    available = [psutil.virtual_memory().available]
    for directory in _iter_cgroup_directories("memory"):
        for name, usage_keys in zip(_MEMORY_LIMIT_FILES, _MEMORY_USAGE_KEYS, strict=True):
            with contextlib.suppress(OSError, ValueError):
                limit = int((directory / name).read_text())
                rows = map(str.split, _read_lines(directory / "memory.stat"))
                available.append(limit - sum(int(size) for key, size in rows if key in usage_keys))
    # psutil has resource limits only on Linux and FreeBSD.
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        usage = process.memory_info()
        for resource, size in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                available.append(limit - size)
    return max(0, min(available))
