"""Storage for the completed chunks of a run with a DFE: in `--checkpoints`, or temporary."""

import hashlib
import json
import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from popsim.engine.selection import load_statistics
from popsim.io.storage.outputs import create_output_file
from popsim.io.storage.temporary import create_temporary_directory, remove_orphaned_paths
from popsim.io.stored_options import convert_to_version_3_identity
from popsim.model.model import ParsedModel, get_identity_options
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.resources import require_disk

# Increment this when the content of a checkpoint changes for the same model and seed.
_VERSION = 4
# A store without a directory keeps this many bytes in memory, and the rest in temporary files.
MAX_MEMORY_BYTES = 100_000_000
_READ_ERRORS = (OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile)


def _read_entry_count(file: BinaryIO) -> int:
    """Read the entry count at the end of a zip file, whose index has no checksum."""
    file.seek(-12, os.SEEK_END)
    return int.from_bytes(file.read(2), "little")


def _read_arrays(path: Path) -> dict[str, Array]:
    with open(path, "rb") as file, np.load(file) as archive:
        # NumPy reads only as far as a header says, which may be short of the checksum.
        if archive.zip.testzip() or len(archive) != _read_entry_count(file):
            raise zipfile.BadZipFile
        return dict(archive)


def _format_population_name(model_identity: list[object], seed: int, replicate: int) -> str:
    digest = hashlib.sha256(json.dumps(model_identity).encode()).hexdigest()
    return f"model-{digest[:16]}-seed-{seed}-replicate-{replicate}"


class CheckpointStore:
    """Each population has a subdirectory of `directory`, so that many can share it.

    A file's name determines its content, so concurrent runs can only replace it with an equivalent
    one. Each file also stores its population and name as `identity`, which `get` verifies.
    """

    def __init__(
        self, model: ParsedModel, seed: int, replicate: int, directory: Path | None
    ) -> None:
        self.is_persistent = directory is not None
        self._arrays_in_memory: dict[str, dict[str, Array]] = {}
        self._bytes_in_memory = 0
        self._directory: Path | None = None
        self._version_3_directory: Path | None = None
        self._population_name = ""
        dfe_generations = model.natural_selection.mutation_start
        if directory is not None:
            if directory.exists() and not directory.is_dir():
                raise PopsimError(f"--checkpoints names a directory, and {directory} is a file")
            # The tracked loci do not affect the pedigree or the selected mutations.
            options = {
                name: value
                for name, value in get_identity_options(model).items()
                if name != "positions"
            }
            self._population_name = _format_population_name(
                [_VERSION, options, dfe_generations, load_statistics.LOAD_COLUMNS], seed, replicate
            )
            self._directory = directory / self._population_name
            version_3_options = convert_to_version_3_identity(options, model)
            name = _format_population_name([3, version_3_options], seed, replicate)
            self._version_3_directory = directory / name
        if model.natural_selection.dfe:
            remove_orphaned_paths(self._directory or Path(tempfile.gettempdir()))
        # The births take at least one bit for each parent.
        min_bytes = build_size_table(model.history).count_births(dfe_generations) / 4
        if min_bytes > MAX_MEMORY_BYTES:
            existing_paths = self._directory.glob("*.npz") if self._directory else ()
            require_disk(
                min_bytes - sum(path.stat().st_size for path in existing_paths),
                self._directory or Path(tempfile.gettempdir(), "popsim-checkpoints"),
                "Give --checkpoints on a larger disk, or a later --selection-from.",
            )

    def _get_path(self, name: str) -> Path:
        if self._directory is None:
            self._directory = create_temporary_directory("checkpoints", owner=self)
        return self._directory / f"{name}.npz"

    def _format_identity(self, name: str) -> str:
        return f"{self._population_name}/{name}"

    def has(self, name: str) -> bool:
        return name in self._arrays_in_memory or (
            self._directory is not None and self._get_path(name).exists()
        )

    def put(self, name: str, arrays: Mapping[str, Array]) -> None:
        byte_count = sum(array.nbytes for array in arrays.values())
        if not self.is_persistent and self._bytes_in_memory + byte_count <= MAX_MEMORY_BYTES:
            self._arrays_in_memory[name] = dict(arrays)
            self._bytes_in_memory += byte_count
            return
        try:
            path = self._get_path(name)
            if self.is_persistent:
                path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            directory = self._directory or tempfile.gettempdir()
            raise PopsimError(
                f"cannot keep checkpoints in {directory}: {error.strerror}"
            ) from error
        with (
            create_output_file(path, force=True) as temporary_path,
            open(temporary_path, "wb") as file,
        ):
            np.savez(file, identity=self._format_identity(name), **arrays)  # type: ignore[arg-type]

    def get(self, name: str) -> dict[str, Array]:
        if name in self._arrays_in_memory:
            return self._arrays_in_memory[name]
        path, hint = self._get_path(name), "Delete it, and run again to breed that chunk again."
        try:
            arrays = _read_arrays(path)
        except _READ_ERRORS as error:
            raise PopsimError(f"the checkpoint {path} is damaged or gone. {hint}") from error
        identity = str(arrays.pop("identity", "missing"))
        if identity != self._format_identity(name):
            raise PopsimError(
                f"the checkpoint {path} does not match its name: its recorded identity is "
                f"{identity}. {hint}"
            )
        return arrays

    def read_version_3(self, name: str) -> dict[str, Array] | None:
        """Return the unverified arrays of a version 3 file, or None if it is missing or damaged."""
        if self._version_3_directory is None:
            return None
        try:
            return _read_arrays(self._version_3_directory / f"{name}.npz")
        except _READ_ERRORS:
            return None
