"""Code shared by all HDF5 outputs: atomic creation, labelled datasets and model attributes."""

import contextlib
import io
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from popsim.io.model_loading import Model
from popsim.io.storage.file_cache import preallocate_large_file
from popsim.io.storage.layout import get_format_version
from popsim.io.storage.outputs import create_output_file
from popsim.model.model import get_recorded_options
from popsim.utils.parsing import PathLike

# The HDF5 1.10 layout has checksums on its own structure, and every current reader opens it.
_LIBRARY_VERSIONS = ("v110", "v110")


class _DeferredErrorFile(io.FileIO):
    """A file that defers write errors, because HDF5 may crash when it cannot close a file."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self.write_error: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        try:
            while unwritten and not self.write_error:
                unwritten = unwritten[super().write(unwritten) :]
        except OSError as error:
            self.write_error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.write_error = self.write_error or error
            return size or 0

    def raise_deferred_error(self) -> None:
        if self.write_error:
            raise self.write_error


@contextlib.contextmanager
def create_hdf5_file(
    path: PathLike, force: bool, min_bytes: int = 0
) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield a new HDF5 file, and a function that raises the error of any failed write.

    `min_bytes` is a lower bound on the final size, for preallocation.
    """
    with (
        create_output_file(path, force) as temporary_path,
        _DeferredErrorFile(temporary_path) as raw_file,
    ):
        try:
            with h5py.File(raw_file, "w", libver=_LIBRARY_VERSIONS) as file:
                preallocate_large_file(raw_file.fileno(), min_bytes)
                yield file, raw_file.raise_deferred_error
        finally:
            raw_file.raise_deferred_error()


def add_dataset(
    file: h5py.File, name: str, description: str, axes: Sequence[str], **options: Any
) -> h5py.Dataset:
    """Create a checksummed dataset with a description and a label for each axis."""
    dataset = file.create_dataset(name, fletcher32=True, **options)
    dataset.attrs["description"] = description
    for axis, label in zip(dataset.dims, axes, strict=True):
        axis.label = label
    return dataset


def build_model_attributes(model: Model) -> dict[str, Any]:
    """Describe the paper's model by its parameters, and any other model by its options in JSON."""
    attributes: dict[str, Any] = {"num_loci": model.genome.locus_count}
    if get_format_version(model) == 1:
        (deme,) = model.history.demes
        attributes |= {
            "population_size": deme.compute_size(0),
            "selfing": float(deme.epochs[0].selfing),
            "recombination": np.array(model.recombination, np.float64),
        }
    if model.demography is not None or get_format_version(model) > 1:
        attributes |= {
            "model": json.dumps(get_recorded_options(model)),
            "demes": model.history.names,
        }
    return attributes
