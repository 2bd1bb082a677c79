"""Chunks of selected generations, and the cache and checkpoints that hold their births."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from popsim.engine.blocks import compute_birth_offsets, get_index_dtype, get_max_generation_size
from popsim.engine.cloning import build_cloning_rule
from popsim.engine.mating import draw_block_parents
from popsim.engine.parentage import StoredParentage
from popsim.engine.rules import build_matings
from popsim.engine.selection.breeder import BreedingResult, GenerationState
from popsim.engine.selection.haplotype_store import HaplotypeSnapshot, build_empty_snapshot
from popsim.engine.selection.haplotypes import TIME
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Word
from popsim.utils.machine import get_available_memory

# The size of one chunk's births, and of all the births that stay in memory. With named sites alone,
# the other chunks are replayed when they are needed.
CHUNK_BYTES, CACHE_BYTES = 32_000_000, 256_000_000
# Mutations from a DFE are slow to replay and large to store. So their chunks are longer, the cache
# is larger, and births that do not fit in it are written to the store.
_DFE_CHUNK_FACTOR, _DFE_CACHE_FACTOR = 12, 6
# The bounds on the number of generations in a chunk.
MIN_CHUNK_LENGTH, _MAX_CHUNK_LENGTH = 16, 2048
# The checkpoint files of one chunk, in the order in which they are written.
_CHECKPOINT_FILES = ("births", "haplotypes", "summary")
# The names under which checkpoints store the fields of `HaplotypeSnapshot` and `ChunkSummary`.
_HAPLOTYPE_KEYS = ("rows", "variants", "lists", "units", "loads", "effects", "fixed")
_SUMMARY_KEYS = ("counts", "alleles", "censuses", "barren")


class ArrayStore(Protocol):
    """Named groups of arrays. If `is_persistent`, a later run can read them."""

    is_persistent: bool

    def put(self, name: str, arrays: Mapping[str, Array]) -> None: ...
    def get(self, name: str) -> dict[str, Array]: ...
    def has(self, name: str) -> bool: ...
    def read_version_3(self, name: str) -> dict[str, Array] | None: ...


class GenerationChunk(NamedTuple):
    """Consecutive generations, with everything that is needed to breed them again.

    Attributes:
        generations: The generations of the children.
        parents: The generation before those, without its haplotypes; see
            `ChunkArchive.load_parents`.
        genotype_counts: As in `BreedingResult`. None if nothing segregates, in which case the
            births are neutral and are computed on demand.
        name: With a DFE, the prefix of its checkpoint files.
        previous_name: The name of the chunk that produced `parents`, or "" if there is none.
        load_statistics: With a DFE, as in `BreedingResult`.
    """

    generations: range
    parents: GenerationState
    genotype_counts: Array | None = None
    name: str = ""
    previous_name: str = ""
    load_statistics: Floats | None = None


class ChunkSummary(NamedTuple):
    """What an attempt needs of a `BreedingResult`. `alleles` are the youngest generation's."""

    genotype_counts: Array
    alleles: Array
    load_statistics: Floats
    extinct_deme: int


def summarize_chunk(result: BreedingResult) -> ChunkSummary:
    return ChunkSummary(
        result.genotype_counts, result.youngest.alleles, result.load_statistics, result.extinct_deme
    )


def format_chunk_name(key: Word, generations: range) -> str:
    """Name a chunk by its attempt's `key` and its `generations`, which determine its content."""
    return f"{int(key):016x}{generations.stop:+d}-length-{len(generations)}"


def _estimate_generation_bytes(model: ParsedModel) -> int:
    """The estimate ignores `positions`, so that every command makes the same chunks."""
    size = get_max_generation_size(model)
    return 2 * size * (get_index_dtype(size).itemsize + 1) + 16 * len(model.history.demes)


class ChunkArchive:
    """An LRU cache of the chunks' births, backed for a DFE by checkpoints in an `ArrayStore`.

    Attributes:
        max_chunk_length: The maximum number of generations in a chunk.
        cached_births: The births by the chunk's index in its attempt, least recently used first.
    """

    def __init__(self, model: ParsedModel, store: ArrayStore) -> None:
        self._model = model
        self._store = store
        selection = model.natural_selection
        length = (
            CHUNK_BYTES
            * (_DFE_CHUNK_FACTOR if selection.dfe else 1)
            // _estimate_generation_bytes(model)
        )
        self.max_chunk_length = min(max(MIN_CHUNK_LENGTH, length), _MAX_CHUNK_LENGTH)
        self._cache_capacity = CACHE_BYTES
        self._stores_births = False
        if selection.dfe:
            capacity = min(_DFE_CACHE_FACTOR * CACHE_BYTES, get_available_memory() // 4)
            birth_count = build_size_table(model.history).count_births(selection.mutation_start)
            total_bytes = 2 * birth_count * get_index_dtype(get_max_generation_size(model)).itemsize
            self._cache_capacity = capacity if total_bytes < capacity else CACHE_BYTES
            self._stores_births = store.is_persistent or total_bytes >= capacity
        self.cached_births: dict[int, StoredParentage] = {}

    def cache_births(self, chunk_index: int, births: StoredParentage) -> None:
        self.cached_births.pop(chunk_index, None)
        self.cached_births[chunk_index] = births
        while (
            len(self.cached_births) > 1
            and sum(map(_count_birth_bytes, self.cached_births.values())) > self._cache_capacity
        ):
            del self.cached_births[next(iter(self.cached_births))]

    def _draw_neutral_births(
        self, key: Word, generations: range, index_dtype: np.dtype
    ) -> StoredParentage:
        offsets = compute_birth_offsets(self._model, generations)
        parents = np.empty(2 * offsets[-1, 0], index_dtype)
        draw_block_parents(build_matings(self._model), key, generations.start, offsets, parents)
        return StoredParentage(generations.start, offsets, parents, build_cloning_rule(self._model))

    def write_checkpoint(self, name: str, key: Word, result: BreedingResult) -> None:
        """Store `result`, with only the parents that differ from the neutral ones.

        The summary is written last, so that it marks a complete checkpoint.
        """
        (start, offsets, parents, _), youngest = result.births, result.youngest
        assert youngest.haplotypes
        if self._stores_births:
            parent_indices = parents[2 * offsets[0, 0] : 2 * offsets[-1, 0]]
            generations = range(start, start + len(offsets) - 1)
            neutral = self._draw_neutral_births(key, generations, parent_indices.dtype)
            differs = parent_indices != neutral.parents
            self._store.put(
                f"{name}.births",
                {"differs": np.packbits(differs), "parents": parent_indices[differs]},
            )
        self._store.put(
            f"{name}.haplotypes", dict(zip(_HAPLOTYPE_KEYS, youngest.haplotypes, strict=True))
        )
        summary = map(np.asarray, summarize_chunk(result))
        self._store.put(f"{name}.summary", dict(zip(_SUMMARY_KEYS, summary, strict=True)))

    def find_summary(self, chunk: GenerationChunk) -> ChunkSummary | None:
        """Return the summary of `chunk` if an earlier run has completed it."""
        is_complete = all(
            self._store.has(f"{chunk.name}.{file_kind}") for file_kind in _CHECKPOINT_FILES
        )
        if not (is_complete or self._import_version_3(chunk)):
            return None
        stored = self._store.get(f"{chunk.name}.summary")
        counts, alleles, statistics, extinct_deme = (stored[key] for key in _SUMMARY_KEYS)
        return ChunkSummary(counts, alleles, statistics, int(extinct_deme))

    def _import_version_3(self, chunk: GenerationChunk) -> bool:
        """Copy the version 3 checkpoint of `chunk` to the current format, if it can be verified.

        Version 3 recorded no length, so each of its three files may be from a shorter chunk, and a
        later chunk may descend from such a file. Each file must therefore show the full length of
        `chunk`, and the preceding chunk must have been imported too.
        """
        name = chunk.name.partition("-length-")[0]
        file_arrays = []
        for file_kind in _CHECKPOINT_FILES:
            if (arrays := self._store.read_version_3(f"{name}.{file_kind}")) is None:
                return False
            file_arrays.append(arrays)
        births, haplotypes, summary = file_arrays
        length = len(chunk.generations)
        # Under --since the generations are relative to the origin, and the sizes are constant.
        generations = (
            chunk.generations if self._model.natural_selection.since is None else range(length)
        )
        parent_count = 2 * int(compute_birth_offsets(self._model, generations)[-1, 0])
        is_verified = (
            len(summary["counts"]) == length + 1
            and len(births["differs"]) == -(-parent_count // 8)
            and haplotypes["effects"][:, TIME].max(initial=0) == chunk.parents.time + length
            and (
                not chunk.previous_name
                or "imported" in self._store.get(f"{chunk.previous_name}.summary")
            )
        )
        if is_verified:
            summary["imported"] = np.array(True)
            for file_kind, arrays in zip(_CHECKPOINT_FILES, file_arrays, strict=True):
                self._store.put(f"{chunk.name}.{file_kind}", arrays)
        return is_verified

    def read_births(self, chunk: GenerationChunk, key: Word) -> StoredParentage | None:
        """Return the births of `chunk` from its checkpoint, or None if they were not stored."""
        if not self._store.has(name := f"{chunk.name}.births"):
            return None
        stored = self._store.get(name)
        births = self._draw_neutral_births(key, chunk.generations, stored["parents"].dtype)
        differs = np.unpackbits(stored["differs"], count=len(births.parents)).view(bool)
        births.parents[differs] = stored["parents"]
        return births

    def attach_haplotypes(self, parents: GenerationState, name: str) -> GenerationState:
        """Return `parents` with the final haplotypes of chunk `name`, or empty ones without it."""
        if not name:
            return parents._replace(
                haplotypes=build_empty_snapshot(self._model, len(parents.alleles) // 2)
            )
        stored = self._store.get(f"{name}.haplotypes")
        return parents._replace(
            haplotypes=HaplotypeSnapshot._make(stored[key] for key in _HAPLOTYPE_KEYS)
        )

    def load_parents(self, chunk: GenerationChunk) -> GenerationState:
        """Return the complete state from which `chunk` is bred."""
        return (
            self.attach_haplotypes(chunk.parents, chunk.previous_name)
            if chunk.name
            else chunk.parents
        )


def _count_birth_bytes(births: StoredParentage) -> int:
    return 2 * int(births.offsets[-1, 0] - births.offsets[0, 0]) * births.parents.itemsize
