"""Atomic output: write a temporary file beside the target, sync it, and rename it."""

import contextlib
import itertools
import os
import stat
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from popsim.io.storage.file_cache import evict_large_file
from popsim.io.storage.temporary import create_temporary_file, remove_orphaned_paths
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike, parse_path
from popsim.utils.progress import warn_unused

# How often to check the size of a file that is being written, and the growth that prompts a sync.
_POLL_SECONDS, _SYNC_BYTES = 0.01, 2**23


def _get_candidate_paths(argument: object) -> Iterable[object]:
    """Return the values in `argument` that may be paths, including comma-separated ones."""
    if isinstance(argument, str):
        return [argument, *argument.split(",")]
    if isinstance(argument, Mapping):
        return argument.values()
    return argument if isinstance(argument, list | tuple) else [argument]


def _is_input(target: Path, inputs: Iterable[object]) -> bool:
    for name in itertools.chain.from_iterable(map(_get_candidate_paths, inputs)):
        with contextlib.suppress(OSError, ValueError):
            if target.samefile(parse_path("an input", name)):
                return True
    return False


def check_target(path: PathLike, force: bool, *inputs: object) -> Path:
    """Return `path` as a `Path`, or raise if it cannot or must not be written.

    Call this before any work is done. `inputs` are the arguments that may name input files.
    """
    target = parse_path("the output", path)
    with _translate_os_errors(target):
        if target.exists():
            if not target.is_file():
                raise PopsimError(f"cannot write {target}: it is not a regular file")
            if _is_input(target, inputs):
                raise PopsimError(f"{target} is the input. Choose another name for the output.")
            if not force:
                raise PopsimError(f"{target} exists. Choose another name, or use --force.")
        directory = Path(os.path.realpath(target)).parent if target.is_symlink() else target.parent
        if not directory.is_dir():
            raise PopsimError(f"cannot write {target}: there is no directory {directory}")
        if not os.access(directory, os.W_OK):
            raise PopsimError(f"cannot write {target}: its directory is read-only")
        # Free their disk space before the caller checks how much is available.
        remove_orphaned_paths(directory.resolve())
    return target


def create_output_directory(path: PathLike, names: Iterable[str], force: bool) -> Path:
    """Create the directory `path`, and check that the files `names` may be written in it."""
    directory = parse_path("the output", path)
    if os.path.isfile(directory):
        raise PopsimError(f"{directory} is a file, and the output must be a directory")
    with _translate_os_errors(directory):
        directory.mkdir(parents=True, exist_ok=True)
        remove_orphaned_paths(directory.resolve())
    for name in names:
        check_target(directory / name, force)
    return directory


def find_extension(path: PathLike, allowed: Iterable[str]) -> str:
    """Return the first of the `allowed` extensions that `path` ends in, or raise."""
    for extension in (allowed := list(allowed)):
        if str(parse_path("the output", path)).lower().endswith(extension):
            return extension
    raise PopsimError(f"cannot tell the format of {path}: end its name in {', '.join(allowed)}")


def warn_unused_force(path: PathLike | None, force: bool) -> None:
    if force and path is None:
        warn_unused("--force", "there is no output.")


def check_output(
    path: PathLike | None, extensions: Iterable[str], force: bool, *inputs: object
) -> str:
    """Check an output whose name gives its format. Return the extension, or "" for no output."""
    warn_unused_force(path, force)
    if path is None:
        return ""
    extension = find_extension(path, extensions)
    check_target(path, force, *inputs)
    return extension


@contextlib.contextmanager
def _translate_os_errors(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PopsimError(f"cannot write {target}: {error.strerror or error}") from error


@contextlib.contextmanager
def _sync_in_background(path: Path) -> Iterator[None]:
    """Sync `path` in a thread while it is written, so that the final sync is short."""
    finished, errors = threading.Event(), []

    def sync_until_finished() -> None:
        try:
            with open(path, "r+b") as file:
                synced_bytes = 0
                while not finished.wait(_POLL_SECONDS):
                    if (size := os.fstat(file.fileno()).st_size) - synced_bytes >= _SYNC_BYTES:
                        os.fsync(file.fileno())
                        evict_large_file(file.fileno())
                        synced_bytes = size
                os.fsync(file.fileno())
        except OSError as error:
            errors.append(error)

    sync_thread = threading.Thread(target=sync_until_finished, daemon=True)
    sync_thread.start()
    try:
        yield
    finally:
        finished.set()
    sync_thread.join()
    if errors:
        raise errors[0]


def _copy_permissions(new_path: Path, old_path: Path, extra_mode: int = 0) -> None:
    """Copy the group and mode of `old_path` to `new_path`, ignoring permission errors."""
    with contextlib.suppress(OSError):
        status = old_path.stat()
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new_path, -1, status.st_gid)
        new_path.chmod(stat.S_IMODE(status.st_mode) | extra_mode)


@contextlib.contextmanager
def create_output_file(path: PathLike, force: bool) -> Iterator[Path]:
    """Yield an empty temporary file, and rename it to `path` if the block raises no error."""
    target = check_target(path, force)
    resolved_target = target.resolve()
    with _translate_os_errors(target), create_temporary_file(resolved_target) as temporary_path:
        _copy_permissions(temporary_path, resolved_target, extra_mode=stat.S_IRUSR | stat.S_IWUSR)
        with _sync_in_background(temporary_path):
            yield temporary_path
        # Another process may have created the target in the meantime.
        check_target(target, force)
        _copy_permissions(temporary_path, resolved_target)
        temporary_path.replace(resolved_target)
