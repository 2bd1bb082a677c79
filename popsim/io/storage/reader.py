"""The reader of population files, with a specific error for each way that one can be invalid."""

import contextlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from popsim.engine.rng import GENERATOR
from popsim.io.model_loading import Model
from popsim.io.storage import fitness, genomes
from popsim.io.storage.file_cache import ReadCacheEvictor
from popsim.io.storage.genotype_files import reject_genotype_file
from popsim.io.storage.hdf5_chunks import ChunkedDataset
from popsim.io.storage.layout import (
    FORMAT,
    NEWEST_VERSION,
    SPECIFICATION_RULE_VERSION,
    build_dataset_layouts,
    get_format_version,
)
from popsim.io.stored_options import upgrade_stored_options
from popsim.model.model import get_identity_options
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_GENERATIONS, MAX_SEED, parse_integer

MAX_REPLICATE = 2**63 - 1
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# h5py raises any of these for a corrupt file, depending on where the corruption is.
_HDF5_ERRORS = (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError, MemoryError)
# Phrases in HDF5's errors that point to a cause other than a damaged file.
_OTHER_CAUSES = {
    "truncated file": "is cut off. Copy or simulate it again.",
    "already open for write": "is open for writing in another program, or was left so by one "
    "that stopped. Close it there.",
    "unable to lock file": "cannot be locked. Close it in the program that is writing to it or, "
    "on a disk without locks, set HDF5_USE_FILE_LOCKING=FALSE.",
    "required filter|plugin|can't open directory": "needs a compression filter that is not "
    "installed here. Point HDF5_PLUGIN_PATH at it, or write the file with gzip.",
}


@dataclass(frozen=True)
class Header:
    """The attributes that identify a file's population, and which optional datasets it has."""

    model: Model
    seed: int
    replicate: int
    generations: int
    provenance: str
    has_crossovers: bool = False
    has_fitness: bool = False


def read_first_bytes(path: Path, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise PopsimError(f"cannot read {path}: {error.strerror}") from error


def is_hdf5(path: Path) -> bool:
    return read_first_bytes(path, len(_SIGNATURE)) == _SIGNATURE


@contextlib.contextmanager
def translate_hdf5_errors(path: Path, subject: str) -> Iterator[None]:
    """Convert h5py's errors to a `PopsimError` that names the `subject` being read."""
    try:
        yield
    except PopsimError:
        raise
    except _HDF5_ERRORS as error:
        for pattern, cause in _OTHER_CAUSES.items():
            if re.search(pattern, str(error)):
                raise PopsimError(f"{path} {cause} HDF5 says: {error}") from error
        raise PopsimError(
            f"{path} is damaged or unfinished: cannot read {subject}. HDF5 says: {error}"
        ) from error


def _decode_string(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class PopulationFile:
    """An open file whose header and dataset shapes have been checked."""

    def __init__(self, path: Path) -> None:
        if not is_hdf5(path):
            reject_genotype_file(path)
            raise PopsimError(
                f"{path} is not a popsim population file: it is not HDF5. If it is a pedigree, "
                f"`popsim condition {path.name} --all` describes it."
            )
        self.path = path
        self._chunked_datasets: dict[str, ChunkedDataset] = {}
        # The number of stored crossovers, or None if the file has no such dataset.
        self.crossover_count: int | None = None
        with translate_hdf5_errors(path, "its header"):
            # Finished files never change, so they need no lock, which some NFS mounts refuse.
            # A file that this process has open already must be opened in the same way.
            try:
                self._file = h5py.File(path, "r", locking=False, rdcc_nbytes=0)
            except OSError:
                self._file = h5py.File(path, "r")
            try:
                self.header = self._check_format_and_read_header()
                self._cache_evictor = ReadCacheEvictor(self._file.id.get_vfd_handle())
            except BaseException:
                self._file.close()
                raise

    def __enter__(self) -> PopulationFile:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def __contains__(self, dataset_name: str) -> bool:
        return dataset_name in self._datasets

    def build_corruption_error(self, detail: str) -> PopsimError:
        return PopsimError(f"{self.path} has been altered or damaged: {detail}")

    def _read_attribute(self, name: str) -> Any:
        if name not in self._file.attrs:
            raise PopsimError(f"its attribute {name} is missing")
        return self._file.attrs[name]

    def _check_format_and_read_header(self) -> Header:
        attributes = self._file.attrs
        if "format" not in attributes or _decode_string(attributes["format"]) != FORMAT:
            raise PopsimError(f"{self.path} is HDF5, but not a popsim population file")
        version = attributes.get("format_version")
        if isinstance(version, np.integer) and version > NEWEST_VERSION:
            raise PopsimError(
                f"{self.path} has format version {version}, which is newer than the version "
                f"{NEWEST_VERSION} that this popsim reads. Upgrade popsim."
            )
        try:
            return self._read_header()
        except PopsimError as error:
            raise self.build_corruption_error(str(error)) from error

    def _read_model(self, version: int) -> Model:
        if version == 1 and "model" not in self._file.attrs:
            return Model(
                population_size=self._read_attribute("population_size"),
                selfing=self._read_attribute("selfing"),
                recombination=np.ravel(self._read_attribute("recombination")).tolist(),
                loci=self._read_attribute("num_loci"),
            )
        try:
            options = json.loads(_decode_string(self._read_attribute("model")))
            # A string would be parsed as a path, and this file must not refer to other files.
            if any(
                isinstance(options.get(name), str) for name in ("demography", "dfe", "interference")
            ):
                raise TypeError
            if (map_digest := options.get("genetic_map")) is not None:
                arrays = map(self._read_whole_dataset, genomes.MAP_DATASETS)
                options["genetic_map"] = genomes.parse_map_arrays(
                    options["sequence_length"], *arrays
                )
            if isinstance(region_digest := options.get("dfe_regions"), str):
                rows = self._read_whole_dataset("dfe_regions")
                options["dfe_regions"] = genomes.parse_region_array(
                    options["sequence_length"], rows
                )
            model = Model(**upgrade_stored_options(options, version < SPECIFICATION_RULE_VERSION))
        except (json.JSONDecodeError, TypeError, AttributeError, LookupError) as error:
            raise PopsimError("its attribute model does not hold a model's options") from error
        if get_identity_options(model).get("genetic_map") != map_digest:
            raise PopsimError("its genetic map is not the one that its model names")
        if get_identity_options(model).get("dfe_regions") != region_digest:
            raise PopsimError("its DFE's regions are not those that its model names")
        return model

    def _get_dataset(self, name: str) -> h5py.Dataset:
        if not isinstance(dataset := self._file.get(name), h5py.Dataset) or not dataset.shape:
            raise PopsimError(f"/{name} is missing")
        return dataset

    def _read_whole_dataset(self, name: str) -> Array:
        return self._get_dataset(name)[:]

    def _read_header(self) -> Header:
        version = parse_integer(
            "format_version", self._read_attribute("format_version"), 1, NEWEST_VERSION
        )
        if (generator := _decode_string(self._read_attribute("generator"))) != GENERATOR:
            raise PopsimError(f"its generator {generator!r} is unknown")
        model = self._read_model(version)
        if version != get_format_version(model):
            raise PopsimError(f"its model is not one of format version {version}")
        self._datasets = {name: self._get_dataset(name) for name in build_dataset_layouts(model, 1)}
        row_count = (
            len(self._datasets["offsets"]) - 1 if version > 1 else len(self._datasets["parents"])
        )
        generations = parse_integer("G", row_count, 1, MAX_GENERATIONS)
        expected = build_dataset_layouts(model, generations)
        if model.positions is not None and "crossovers" in self._file:
            expected |= genomes.build_crossover_layouts(model, generations)
            self.crossover_count = int(self._get_dataset("crossover_offsets")[-1])
            expected["crossovers"] = expected["crossovers"]._replace(shape=(self.crossover_count,))
        if model.natural_selection.dfe:
            expected |= fitness.build_load_layouts(
                model, len(self._get_dataset("load_generations"))
            )
            if fitness.DEME_LOAD not in self._file:
                expected.pop(fitness.DEME_LOAD, None)
        if model.natural_selection and "fitness" in self._file:
            expected |= fitness.build_fitness_layouts(model, generations)
        for name, layout in expected.items():
            dataset = self._datasets[name] = self._get_dataset(name)
            if (dataset.shape, dataset.dtype) != (layout.shape, layout.dtype):
                raise PopsimError(
                    f"/{name} is {dataset.dtype} {dataset.shape}, and its attributes call for "
                    f"{layout.dtype} {layout.shape}"
                )
        return Header(
            model,
            parse_integer("seed", self._read_attribute("seed"), 0, MAX_SEED),
            parse_integer("replicate", self._read_attribute("replicate"), 0, MAX_REPLICATE),
            generations,
            _decode_string(self._read_attribute("provenance")),
            self.crossover_count is not None,
            "fitness" in expected,
        )

    def read_attempts(self) -> int | None:
        with translate_hdf5_errors(self.path, "its attribute attempts"):
            if not self.header.model.natural_selection:
                return None
            return int(self._file.attrs["attempts"])

    def check_attributes(self, expected: dict[str, Any]) -> None:
        """Verify the attributes that are derived from the model and seed, for other programs."""
        for name, value in expected.items():
            with translate_hdf5_errors(self.path, f"its attribute {name}"):
                if not np.array_equal(self._file.attrs[name], value):
                    raise self.build_corruption_error(
                        f"its attribute {name} is not what its model gives"
                    )

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Array:
        with translate_hdf5_errors(self.path, f"/{name}, which fails its checksum"):
            return self._datasets[name][start:stop]

    def read_verified(self, name: str, start: int, expected: Array) -> Array:
        """Read rows of dataset `name` from `start` on, and raise unless they equal `expected`."""
        # Errors in the direct check are ignored, because the ordinary read below reports them.
        with contextlib.suppress(*_HDF5_ERRORS):
            self._cache_evictor.evict_if_needed()
            if name not in self._chunked_datasets:
                self._chunked_datasets[name] = ChunkedDataset(self._datasets[name])
            if self._chunked_datasets[name].has_rows(start, expected):
                return expected
        stored = self.read(name, start, start + len(expected))
        if stored.shape != expected.shape:
            raise self.build_corruption_error(
                f"/{name} has fewer rows than its seed and model give"
            )
        if np.array_equal(stored, expected, equal_nan=True):
            return stored
        is_close = np.isclose(stored, expected, *fitness.TOLERANCES.get(name, (0, 0)), True)
        if name not in fitness.TOLERANCES or not is_close.all():
            row_index, *other_indices = np.argwhere(~is_close)[0].tolist()
            raise self.build_corruption_error(
                f"/{name}{[start + row_index, *other_indices]} is not what its seed and model give"
            )
        return stored
