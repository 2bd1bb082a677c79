"""An experiment's output directory: its lock, its index of points, and its stored results."""

import contextlib
import errno
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import h5py
import numpy as np
import tomli_w

from popsim.analysis.experiments.point import ExperimentPoint, PointKey, ReplicateBatch
from popsim.io.storage.outputs import create_output_directory
from popsim.io.storage.reader import translate_hdf5_errors
from popsim.io.storage.tables import create_text_file, write_table
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

RESOLVED_FILE, RESULTS_FILE, STATISTICS_FILE = "resolved.toml", "results.csv", "statistics.csv"
_FIGURE_FILES = ("figure.png", "figure.pdf")
_PROGRESS_DIRECTORY, _POINT_DIRECTORY = ".progress", "times"
_BATCH_FILE_PATTERN = re.compile(r"batch-\d+-(\d+)-(\d+)\.h5")
_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def format_point_file_name(point_number: int) -> str:
    return f"{_POINT_DIRECTORY}/point-{point_number:05}.h5"


@contextlib.contextmanager
def lock_directory(path: Path, force: bool) -> Iterator[ExperimentDirectory]:
    """Create the directory `path` if necessary, and lock it for one run.

    The operating system releases the lock however the run ends. Without flock the lock is a marker
    file, which filelock removes after a killed run only on the same host.
    """
    lock_path = create_output_directory(path / _PROGRESS_DIRECTORY, (), force) / "lock"
    lock = filelock.FileLock(lock_path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "flock not supported")
            lock.acquire(timeout=0)
    except filelock.Timeout as error:
        raise PopsimError(
            f"{path} is in use by another run, which holds the lock {lock_path}. On a file system "
            "without flock, a run that was killed on another node leaves that file behind. If "
            "you are sure that no run is alive, delete it and run again: finished work is kept."
        ) from error
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _LOCKS_UNSUPPORTED:
            raise
        raise PopsimError(
            f"cannot lock {lock_path}: its file system has no locks. Use a directory on a local "
            "disk."
        ) from error
    try:
        create_output_directory(path, (), force)
        yield ExperimentDirectory(path)
    finally:
        lock.release()


class ExperimentDirectory:
    """The files of one experiment.

    The index holds the seed, and the key of every point that the directory has had. A point's
    number is its position there, from 1, so editing the experiment never renames a file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.point_numbers: dict[ExperimentPoint, int] = {}
        self._progress_path = path / _PROGRESS_DIRECTORY
        # Users may edit resolved.toml, so the index is a separate file.
        self._index_path = self._progress_path / "experiment.json"

    def read_index(self) -> dict[str, Any]:
        """Return the index, which is empty if its file is missing or invalid."""
        try:
            return dict(json.loads(self._index_path.read_text(encoding="utf-8")))
        except FileNotFoundError, ValueError:
            return {}

    def list_result_files(self) -> list[Path]:
        """Return the existing files that any experiment has written here."""
        names = (RESOLVED_FILE, RESULTS_FILE, STATISTICS_FILE, *_FIGURE_FILES)
        return [
            *filter(Path.exists, (self._index_path, *(self.path / name for name in names))),
            *self.path.glob(f"{_POINT_DIRECTORY}/point-*.h5"),
            *self._progress_path.glob("batch-*.h5"),
        ]

    def register_points(
        self,
        points: Sequence[ExperimentPoint],
        stored_keys: Sequence[PointKey],
        seed: int | None,
        force: bool,
    ) -> None:
        """Number `points`, and write the index. `force` deletes the files of all other points."""
        keys = dict.fromkeys([*stored_keys, *(point.key for point in points)])
        numbers_by_key = {key: number for number, key in enumerate(keys, 1)}
        self.point_numbers = {point: numbers_by_key[point.key] for point in points}
        index = {"seed": seed, "points": list(map(list, keys))}
        if index != self.read_index():
            with create_text_file(self._index_path, force=True) as file:
                json.dump(index, file)
        unused_numbers = set(numbers_by_key.values()) - set(self.point_numbers.values())
        if force:
            for number in unused_numbers:
                self._get_point_path(number).unlink(missing_ok=True)
                self._delete_batches(number)
        elif count := sum(self._get_point_path(number).exists() for number in unused_numbers):
            log.info("Kept, but no longer in the experiment: %d of the points in times/.", count)

    def create_point_directory(self, force: bool) -> None:
        create_output_directory(self.path / _POINT_DIRECTORY, (), force)

    def list_batches(self, point_number: int) -> list[range]:
        """Return the replicates of each batch file of a point, in order."""
        paths = self._progress_path.glob(f"batch-{point_number}-*.h5")
        matches = filter(None, (_BATCH_FILE_PATTERN.fullmatch(path.name) for path in paths))
        return [range(*bounds) for bounds in sorted((int(m[1]), int(m[2])) for m in matches)]

    def is_merged(self, point: ExperimentPoint) -> bool:
        return self._get_point_path(self.point_numbers[point]).exists()

    def find_missing_replicates(self, point: ExperimentPoint) -> list[range]:
        """Return the intervals of replicates that no file holds."""
        if self.is_merged(point):
            return []
        intervals, start = [], 0
        for indices in self.list_batches(self.point_numbers[point]):
            intervals.append(range(start, min(indices.start, point.replicate_count)))
            start = max(start, indices.stop)
        return list(filter(None, [*intervals, range(start, point.replicate_count)]))

    def write_batch(self, point: ExperimentPoint, indices: range, batch: ReplicateBatch) -> None:
        _write_batch_file(self._get_batch_path(self.point_numbers[point], indices), point, batch)

    def write_point(
        self, point: ExperimentPoint, batch: ReplicateBatch, attributes: Mapping[str, Any]
    ) -> None:
        """Replace the batch files of `point` by one file. `batch` holds all its replicates."""
        number = self.point_numbers[point]
        batch = batch._replace(attributes={**attributes, **batch.attributes})
        _write_batch_file(self._get_point_path(number), point, batch)
        self._delete_batches(number)

    def read_point(self, point: ExperimentPoint) -> ReplicateBatch:
        """Return all the replicates of a finished point, from its merged file or its batches."""
        number, count = self.point_numbers[point], point.replicate_count
        if self.is_merged(point):
            return _read_batch_file(self._get_point_path(number), point)
        columns: dict[str, Array] = {}
        for indices in self.list_batches(number):
            if indices.start >= count:
                break
            batch = _read_batch_file(self._get_batch_path(number, indices), point)
            if not columns:
                attributes = batch.attributes
                # Column-major, so that each column of a two-dimensional array is contiguous.
                columns = {
                    name: np.empty((count, *data.shape[1:]), data.dtype, order="F")
                    for name, data in batch.columns.items()
                }
            for name, data in batch.columns.items():
                columns[name][indices.start : indices.stop] = data[: count - indices.start]
        return ReplicateBatch(columns, attributes)

    def write_resolved(self, content: Mapping[str, Any]) -> None:
        with create_text_file(self.path / RESOLVED_FILE, force=True) as file:
            file.write(tomli_w.dumps(content))

    def write_figure(self, figure: Any) -> None:
        from popsim.analysis.plots.canvas import save_figure

        for name in _FIGURE_FILES:
            save_figure(figure, self.path / name, force=True)
            # The layout that was computed for the first format is reused for the next.
            figure.set_layout_engine(None)

    def _get_point_path(self, point_number: int) -> Path:
        return self.path / format_point_file_name(point_number)

    def _get_batch_path(self, point_number: int, indices: range) -> Path:
        return self._progress_path / f"batch-{point_number}-{indices.start}-{indices.stop}.h5"

    def _delete_batches(self, point_number: int) -> None:
        for indices in self.list_batches(point_number):
            self._get_batch_path(point_number, indices).unlink()


def _write_batch_file(path: Path, point: ExperimentPoint, batch: ReplicateBatch) -> None:
    format_name, descriptions, _ = point.batch_format
    write_table(path, batch.columns, descriptions, format_name, batch.attributes, force=True)


def _read_batch_file(path: Path, point: ExperimentPoint) -> ReplicateBatch:
    def read_dataset(dataset: Any) -> Array:
        return (dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[:]

    with (
        translate_hdf5_errors(path, "it. Delete it, and run again to remake it"),
        open(path, "rb") as stream,
        h5py.File(stream) as file,
    ):
        return ReplicateBatch(
            {name: read_dataset(file[name]) for name in point.batch_format.column_descriptions},
            {name: file.attrs[name] for name in point.batch_format.attribute_names},
        )
