"""`Breeder`, which runs the selection kernel: its buffers, its threads, and garbage collection."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from popsim.engine.blocks import compute_birth_offsets, get_index_dtype, get_max_generation_size
from popsim.engine.cloning import build_cloning_rule
from popsim.engine.parentage import StoredParentage
from popsim.engine.rng import RngKeys
from popsim.engine.rules import build_matings
from popsim.engine.selection import load_statistics
from popsim.engine.selection.barrier import HAS_SCHED_YIELD, create_barriers, run_on_threads
from popsim.engine.selection.deme_statistics import count_deme_mutations, get_deme_columns
from popsim.engine.selection.fitness import allocate_fitness_workspace
from popsim.engine.selection.generations import (
    NO_TARGET,
    STATUS_DONE,
    STATUS_OVERFLOW,
    BreedingBuffers,
    ThreadHaplotypes,
    breed_generations,
)
from popsim.engine.selection.haplotype_store import HaplotypeSnapshot, HaplotypeStore
from popsim.engine.selection.sites import build_selected_sites, get_site_allele_dtype
from popsim.model.demography import FOREVER
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array, Floats, Integers, Word
from popsim.utils.parallel import report_progress
from popsim.utils.resources import require_memory

# With fewer births per thread, waiting at the barrier costs more than the thread saves.
_MIN_BIRTHS_PER_THREAD = 1000
# Load statistics are recorded at about this many evenly spaced generations.
STATISTICS_SAMPLE_COUNT = 100
# Every attempt at a condition needs the same offsets.
_get_cached_offsets = functools.lru_cache(maxsize=4)(compute_birth_offsets)


class GenerationState(NamedTuple):
    """Everything that is needed to breed from one generation.

    Attributes:
        alleles: uint8 or uint32 [chromosome], in which bit s is the allele at named site s. Where
            no site segregates, a single entry may represent all chromosomes.
        is_selection_active: False before --selection-from, when parents are chosen neutrally.
        haplotypes: The mutations from a DFE, or None without one.
        time: The number of generations since mutation started.
    """

    alleles: Array
    is_selection_active: bool
    haplotypes: HaplotypeSnapshot | None = None
    time: int = 0


class BreedingResult(NamedTuple):
    """The generations that `Breeder.breed` produced, youngest first.

    Attributes:
        births: Their parents.
        genotype_counts: uint32 [generation + 1, deme, site, 2], the individuals with one copy and
            with two copies of the allele. The last row is for the oldest parents.
        youngest: The state of the youngest generation.
        extinct_deme: The deme in which a child of the next generation had no viable parent, or -1.
        load_statistics: float64 [sample, deme, column], oldest first. The columns are the time,
            LOAD_COLUMNS and `get_deme_columns`.
        loads: int64 [birth], including the oldest parents. Empty unless `with_loads` was set.
    """

    births: StoredParentage
    genotype_counts: Array
    youngest: GenerationState
    extinct_deme: int
    load_statistics: Floats
    loads: Integers


class Breeder:
    """Breeds ranges of one population's generations in reused buffers. It is not thread-safe."""

    def __init__(
        self, model: ParsedModel, keys: RngKeys, threads: int, records_statistics: bool = False
    ) -> None:
        self._model = model
        self._keys = keys
        size = get_max_generation_size(model)
        require_memory(
            80 * size, f"breeding {size:,} individuals under selection", "Use a larger machine."
        )
        self._records_statistics = records_statistics
        self._matings, self._sites = build_matings(model), build_selected_sites(model)
        self._neutral_sites = self._sites._replace(loads=np.zeros_like(self._sites.loads))
        self._alleles: Array = np.zeros((2, 2 * size), get_site_allele_dtype(model))
        self._fitness = allocate_fitness_workspace(size)
        self._clone_flags = np.empty(size, np.uint8) if model.history.has_cloning else None
        self._allele_pairs = np.empty(2 * size, f"u{2 * self._alleles.itemsize}")
        self._index_dtype = get_index_dtype(size)
        self._single_barrier = create_barriers(1)[0]
        self._thread_count = (
            max(1, min(threads, size // _MIN_BIRTHS_PER_THREAD)) if HAS_SCHED_YIELD else 1
        )
        self.statistics_width = 1 + len(load_statistics.LOAD_COLUMNS) + len(get_deme_columns(model))
        self._empty_statistics = np.empty((0, len(model.history.demes), self.statistics_width))

    @functools.cached_property
    def _store(self) -> HaplotypeStore:
        return HaplotypeStore(self._model, self._thread_count)

    def breed(
        self,
        key: Word,
        generations: range,
        parents: GenerationState,
        *,
        target_copies: Sequence[int] = (),
        reusable_parents: Array | None = None,
        with_loads: bool = False,
        advance_progress: Callable[[float], object] | None = None,
    ) -> BreedingResult:
        """Breed `generations` from `parents`, the generation before their oldest.

        Breeding ends early if a named site is lost or fixed, or if the population dies out.

        Args:
            key: The pedigree key.
            target_copies: Also end early once every site has at least this many copies of its
                allele.
            reusable_parents: An array to write the parents to, if it is long enough.
            with_loads: Whether to return every individual's load.
            advance_progress: Receives counts of completed generations. A replay omits it, and then
                no load statistics are recorded.
        """
        offsets = _get_cached_offsets(self._model, generations)
        start_row = len(generations)
        length = 2 * offsets[-1, 0]
        sites = self._sites if parents.is_selection_active else self._neutral_sites
        parent_indices = (
            np.empty(length, self._index_dtype)
            if reusable_parents is None or len(reusable_parents) < length
            else reusable_parents
        )
        counts = np.empty((start_row + 1, *sites.loads.shape[:2], 2), np.uint32)
        self._alleles[start_row & 1, : len(parents.alleles)] = parents.alleles
        keys = (key, self._keys.meiosis, self._keys.selection)
        births = StoredParentage(
            generations.start, offsets, parent_indices, build_cloning_rule(self._model)
        )
        loads = np.empty(offsets[-1, -1] if with_loads else 0, np.int64)
        buffers = BreedingBuffers(
            self._matings,
            sites,
            keys,
            births,
            self._alleles,
            self._allele_pairs,
            self._fitness,
            self._clone_flags,
            counts,
            loads,
            np.array(target_copies or [NO_TARGET] * counts.shape[2], np.int64),
            np.empty(counts.shape[2], np.int64),
        )
        if parents.haplotypes is None:
            row, status = breed_generations(buffers, None, self._single_barrier, start_row, 0)
            statistics = self._empty_statistics
            if advance_progress:
                advance_progress(start_row - row)
        else:
            self._store.load_snapshot(parents.haplotypes, start_row & 1)
            row, status, statistics = self._breed_with_mutations(
                buffers, parents.time + start_row, advance_progress
            )
        size = offsets[row, -1] - offsets[row, 0]
        youngest = GenerationState(
            self._alleles[row & 1, : 2 * size].copy(),
            parents.is_selection_active,
            parents.haplotypes and self._store.take_snapshot(row & 1, size),
            parents.time + start_row - row,
        )
        completed_births = births._replace(start=generations.start + row, offsets=offsets[row:])
        return BreedingResult(
            completed_births, counts[row:], youngest, max(-1, status), statistics, loads
        )

    def _breed_with_mutations(
        self,
        buffers: BreedingBuffers,
        time: int,
        advance_progress: Callable[[float], object] | None,
    ) -> tuple[int, int, Floats]:
        """Call the kernel repeatedly, pausing for garbage collection and for load statistics.

        `time` is that of row 0. Return the row that was reached, the status, and the statistics.
        """
        store = self._store
        sizes = np.diff(buffers.births.offsets)
        statistics = [self._empty_statistics]
        row, interval = len(sizes) - 1, FOREVER
        if advance_progress and self._records_statistics:
            interval = max(
                1, self._model.natural_selection.mutation_start // STATISTICS_SAMPLE_COUNT
            )
        while True:
            report_progress()
            end_row = max(0, row - interval + (time - row) % interval)
            barriers = create_barriers(self._thread_count)
            thread_views = (
                ThreadHaplotypes(
                    store.get_workspace(thread_index),
                    store.run_ids,
                    store.get_load_bounds(0, thread_index),
                    time,
                )
                for thread_index in range(len(barriers))
            )
            jobs = [
                (buffers, *thread_arguments, row, end_row)
                for thread_arguments in zip(thread_views, barriers, strict=True)
            ]
            start_row = row
            row, status = run_on_threads(breed_generations, jobs)
            if status == STATUS_OVERFLOW:
                if row == start_row:
                    store.double_capacity()
                store.reclaim_capacity(row & 1, sizes[row].sum())
            elif row < start_row and (time - row) % interval == 0:
                statistics.append(self._compute_statistics_row(row & 1, sizes[row], time - row))
            if advance_progress:
                advance_progress(start_row - row)
            if status not in (STATUS_DONE, STATUS_OVERFLOW) or (status == STATUS_DONE and not row):
                return row, status, np.concatenate(statistics)

    def _compute_statistics_row(self, buffer_index: int, sizes: Integers, time: int) -> Floats:
        load_columns = load_statistics.compute_load_statistics(
            self._store, buffer_index, sizes, self._keys, time, self._index_dtype
        )
        columns = [np.full(len(sizes), time), load_columns]
        if get_deme_columns(self._model):
            haplotypes = self._store.take_snapshot(buffer_index, int(sizes.sum()))
            columns.append(count_deme_mutations(haplotypes, self._store.segments, sizes))
        return np.column_stack(columns)[None]

    def compute_load_statistics(self, parents: GenerationState, sizes: Integers) -> Floats:
        """Return a row of `BreedingResult.load_statistics` for `parents`, with deme `sizes`."""
        assert parents.haplotypes
        self._store.load_snapshot(parents.haplotypes, 0)
        return self._compute_statistics_row(0, sizes, parents.time)
