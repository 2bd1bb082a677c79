"""Temporary files and directories, removed by their process or, if that is killed, by a later one.

A temporary path is named `PREFIX.popsim-HOST-PID-RANDOM.partial`, which identifies its owner. A
file lock would not: some cluster file systems keep locks local to each node, and on SMB a lock
blocks the writer's other descriptors.
"""

import contextlib
import functools
import os
import platform
import re
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

# The paths that this process has created and not removed. The lock guards their creation.
_owned_paths: set[Path] = set()
_creation_lock = threading.RLock()


def _reset_after_fork() -> None:
    global _creation_lock
    _owned_paths.clear()
    _creation_lock = threading.RLock()
    remove_orphaned_paths.cache_clear()


def _get_host_id() -> str:
    """Identify the host and, as containers can share its name, the PID namespace on Linux."""
    namespace = os.path.basename(os.path.realpath("/proc/self/ns/pid"))
    return f"{zlib.crc32(f'{platform.node()} {namespace}'.encode()):08x}"


def _create_path(directory: Path, prefix: str, create: Callable[[Path], object]) -> Path:
    owner = f"{_get_host_id()}-{os.getpid()}"
    path = directory / f"{prefix}.popsim-{owner}-{os.urandom(4).hex()}.partial"
    with _creation_lock:
        _owned_paths.add(path)
        create(path)
    return path


def _remove_path(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_dir(follow_symlinks=False):
            shutil.rmtree(path)
        else:
            path.unlink()


def _remove_if_owned(path: Path) -> None:
    """A forked child does not own its parent's paths."""
    if path in _owned_paths:
        _remove_path(path)
        _owned_paths.discard(path)


@contextlib.contextmanager
def create_temporary_file(target: Path) -> Iterator[Path]:
    """Yield an empty file beside `target`, and remove it afterwards unless it was renamed."""
    # 50 characters of up to 4 bytes leave space for the suffix within a name's 255 bytes.
    path = _create_path(
        target.parent, target.name[:50], functools.partial(Path.touch, exist_ok=False)
    )
    try:
        yield path
    finally:
        _remove_if_owned(path)


def create_temporary_directory(prefix: str, owner: object) -> Path:
    """Create a private directory in TMPDIR, until `owner` is garbage-collected or Python exits."""
    path = _create_path(
        Path(tempfile.gettempdir()), prefix, functools.partial(Path.mkdir, mode=0o700)
    )
    weakref.finalize(owner, _remove_if_owned, path)
    return path


def remove_owned_paths() -> None:
    """Call this just before `os._exit`. It blocks other threads from creating further paths."""
    _creation_lock.acquire()
    for path in _owned_paths.copy():
        _remove_if_owned(path)


@functools.lru_cache(maxsize=1024)
def remove_orphaned_paths(directory: Path) -> None:
    """Remove the temporary paths in `directory` whose process ran on this host and has ended.

    The cache limits this to one scan of a directory, however many files are written to it.
    """
    pattern = re.compile(rf".+\.popsim-{_get_host_id()}-(\d{{1,9}})-[0-9a-f]{{8}}\.partial")
    with contextlib.suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(directory))):
            # Imported late, as most runs find no match.
            import psutil

            if not psutil.pid_exists(int(match[1])):
                _remove_path(directory / match[0])


if os.name == "posix":
    os.register_at_fork(after_in_child=_reset_after_fork)
