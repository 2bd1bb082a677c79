"""`SelectedHistory`, the interface to a population's selected generations."""

import bisect
import contextlib
import functools
import threading
from collections.abc import Iterator

import numpy as np

from popsim.engine.parentage import BirthEra, StoredParentage
from popsim.engine.rng import RngKeys, derive_key
from popsim.engine.selection.attempts import Attempt
from popsim.engine.selection.breeder import Breeder, BreedingResult, GenerationState
from popsim.engine.selection.chunks import ArrayStore, ChunkArchive, GenerationChunk
from popsim.engine.selection.conditions import run_until_success
from popsim.engine.selection.haplotype_store import HaplotypeSnapshot
from popsim.engine.selection.loads import LOAD_SCALE, MIN_LETHAL_LOAD
from popsim.engine.selection.sites import unpack_site_bits
from popsim.model.burn_in import find_oldest_event, get_min_burn_in
from popsim.model.copies import (
    build_slot_codes,
    build_slot_mask,
    count_real_copies,
    split_sizes_by_sex,
)
from popsim.model.inheritance import AUTOSOME
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.parallel import get_call_thread_count
from popsim.utils.progress import isolate_progress, log
from popsim.utils.text import pluralize

# The load is not at equilibrium if it grows by this fraction in each later third of the burn-in,
# and by more than its noise.
_MIN_RELATIVE_GROWTH = 0.1
# With fewer samples in the burn-in, it is judged by its length and not by their trend.
_MIN_TREND_SAMPLES = 9


class SelectedHistory:
    """The selected generations, bred once on first use and then cached or replayed. Thread-safe.

    `is_interactive` is True for the one population that a user requested, and False for one of many
    replicates. An interactive history uses all the threads of the call, and logs its outcome.
    """

    def __init__(
        self, model: ParsedModel, keys: RngKeys, store: ArrayStore, is_interactive: bool
    ) -> None:
        self.model = model
        self._keys = keys
        self._store = store
        self._is_interactive = is_interactive
        self._archive = ChunkArchive(model, store)
        self._lock = threading.RLock()
        self._successful_attempt: Attempt | None = None
        self._chunk_with_loads: tuple[GenerationChunk, BreedingResult] | None = None

    @functools.cached_property
    def _breeder(self) -> Breeder:
        threads = get_call_thread_count() if self._is_interactive else 1
        # One replicate among many needs load statistics only for a persistent checkpoint.
        needs_statistics = self._is_interactive or self._store.is_persistent
        return Breeder(self.model, self._keys, threads, records_statistics=needs_statistics)

    def breed(self) -> Attempt:
        """Run the forward simulation unless that is done, and return the successful attempt.

        Every other method calls this, so the first of them to be used takes the whole run's time.
        """
        with self._lock:
            if self._successful_attempt is None:
                attempt = Attempt(self.model, self._keys, self._breeder, self._archive)
                with isolate_progress() if self._is_interactive else contextlib.nullcontext():
                    run_until_success(self.model, self._keys, attempt)
                self._successful_attempt = attempt
                if self._is_interactive:
                    _log_outcome(self.model, attempt)
                if self._is_interactive and self.model.natural_selection.dfe:
                    _warn_if_not_equilibrated(self.model, *self.collect_load_statistics())
        return self._successful_attempt

    @property
    def attempt_count(self) -> int:
        return self.breed().count

    @property
    def origins(self) -> list[int]:
        """The generation in which each named site's allele arose."""
        return [
            site.origin or self.breed().generation_shift
            for site in self.model.natural_selection.sites
        ]

    @property
    def oldest_generation(self) -> int:
        """The oldest selected generation. Its own births, and all older ones, are neutral."""
        return self.breed().oldest_generation

    @property
    def mutation_start(self) -> int:
        """The youngest generation without mutations from the DFE. Its children can mutate."""
        return self.model.natural_selection.mutation_start + self.breed().generation_shift

    @property
    def is_replayed(self) -> bool:
        """Whether the births exceed the cache, so that each pass over them is costly."""
        return sum(chunk.genotype_counts is not None for chunk in self.breed().chunks) > len(
            self._archive.cached_births
        )

    def _find_chunk_index(self, generation: int) -> int:
        """Return the index of the chunk that has the births of `generation`."""
        return bisect.bisect_left(
            self.breed().chunks, -generation, key=lambda chunk: -chunk.generations.start
        )

    def get_era(self, generation: int, neutral_era: BirthEra) -> BirthEra:
        """Return the era of the births of `generation`, which is `neutral_era` before selection."""
        if generation >= self.oldest_generation:
            return neutral_era
        chunk = self.breed().chunks[chunk_index := self._find_chunk_index(generation)]
        parentage = (
            self._load_births(chunk_index, chunk)
            if chunk.parents.is_selection_active
            else neutral_era.parentage
        )
        return BirthEra(parentage, self.breed().key, chunk.generations.stop)

    def _replay_chunk(
        self, chunk: GenerationChunk, youngest: int, with_loads: bool = False
    ) -> BreedingResult:
        generations = range(youngest, chunk.generations.stop)
        parents = self._archive.load_parents(chunk)
        with self._lock:
            return self._breeder.breed(
                self.breed().key, generations, parents, with_loads=with_loads
            )

    def _load_births(self, chunk_index: int, chunk: GenerationChunk) -> StoredParentage:
        with self._lock:
            births = self._archive.cached_births.get(chunk_index) or self._archive.read_births(
                chunk, self.breed().key
            )
            births = births or self._replay_chunk(chunk, chunk.generations.start).births
            self._archive.cache_births(chunk_index, births)
        return births

    def load_state(self, generation: int) -> GenerationState:
        """Return the alleles and haplotypes of `generation`, replaying its chunk if needed."""
        attempt = self.breed()
        if generation > self.oldest_generation:
            return GenerationState(np.zeros(1, np.uint32), is_selection_active=False)
        if generation:
            chunk = attempt.chunks[self._find_chunk_index(generation - 1)]
            if chunk.genotype_counts is None or generation == chunk.generations.stop:
                return self._archive.load_parents(chunk)
            return self._replay_chunk(chunk, generation).youngest
        present = GenerationState(
            attempt.alleles, is_selection_active=True, time=self.mutation_start
        )
        return (
            self._archive.attach_haplotypes(present, attempt.last_chunk_name)
            if attempt.last_chunk_name
            else present
        )

    def replay_haplotypes(
        self, haplotypes: HaplotypeSnapshot, oldest: int, youngest: int
    ) -> HaplotypeSnapshot:
        """Breed the `haplotypes` of generation `oldest` again, and return those of `youngest`."""
        while oldest > youngest:
            chunk = self.breed().chunks[self._find_chunk_index(oldest - 1)]
            generations = range(max(youngest, chunk.generations.start), oldest)
            parents = self.load_state(oldest)._replace(haplotypes=haplotypes)
            with self._lock:
                children = self._breeder.breed(self.breed().key, generations, parents).youngest
            assert children.haplotypes
            haplotypes, oldest = children.haplotypes, generations.start
        return haplotypes

    def compute_alleles(self, generation: int) -> Array:
        """Return uint8 [individual, slot, site], 1 where a slot has the allele of a named site."""
        alleles = unpack_site_bits(self.load_state(generation).alleles, self.model)
        size = build_size_table(self.model.history).get_total_size(generation)
        site_count = alleles.shape[1]
        alleles = np.broadcast_to(alleles, (2 * size, site_count)).reshape(size, 2, site_count)
        if set(modes := self.model.natural_selection.inheritance_modes) <= {AUTOSOME}:
            return alleles
        is_occupied = np.transpose(list(map(build_slot_mask, modes)))
        return alleles * is_occupied[build_slot_codes(self.model, generation)]

    def count_genotypes(self, generations: range) -> Integers:
        """Return int64 [generation, deme, site, 3], the individuals with 0, 1 and 2 copies."""
        first = generations.start
        site_count = len(self.breed().copy_counts)
        sizes = build_size_table(self.model.history).get_sizes(np.arange(first, generations.stop))
        counts = np.zeros((*sizes.shape, site_count, 3), np.int64)
        # `ploidies` is bool [sex, site, 2]: whether that sex has one copy, or two, of the site.
        slot_counts = [
            [len(slots) for slots in mode.slots]
            for mode in self.model.natural_selection.inheritance_modes
        ]
        ploidies = np.reshape(slot_counts, (-1, 2)).T[..., None] == (1, 2)
        # Oldest first, because a chunk's oldest row includes the alleles that arose in it.
        for chunk_generations, parents, chunk_counts, *_ in self.breed().chunks[
            self._find_chunk_index(generations.stop - 1) :
        ]:
            low = max(chunk_generations.start, first)
            high = min(chunk_generations.stop + 1, generations.stop)
            if low >= high:
                break
            rows = slice(low - first, high - first)
            if chunk_counts is None:
                is_fixed = unpack_site_bits(parents.alleles, self.model)[0, :, None]
                sex_sizes = split_sizes_by_sex(self.model, sizes[rows])
                counts[rows, ..., 1:] = np.tensordot(sex_sizes, ploidies, 1) * is_fixed
            else:
                counts[rows, ..., 1:] = chunk_counts[
                    low - chunk_generations.start : high - chunk_generations.start
                ]
        counts[..., 0] = sizes[..., None] - counts.sum(axis=-1)
        return counts

    def iter_attempt_genotype_counts(self) -> Iterator[tuple[Integers, Integers]]:
        """Yield the counts of each bred chunk of every attempt, replaying the failed attempts.

        An item has the model generations of the chunk's children, and counts as from
        `count_genotypes` for those and their parents. A condition biases the transitions of the
        successful attempt, but not those of all attempts together.
        """
        successful_attempt = self.breed()
        count = self.attempt_count
        size_table = build_size_table(self.model.history)
        failed_attempt = Attempt(
            self.model, self._keys, self._breeder, ChunkArchive(self.model, self._store)
        )
        for attempt_index in range(count):
            attempt = failed_attempt if attempt_index < count - 1 else successful_attempt
            if attempt is failed_attempt:
                with self._lock:
                    failed_attempt.run(
                        derive_key(self._keys.selection, attempt_index), lambda _: None
                    )
            for chunk_generations, _, chunk_counts, *_ in attempt.chunks:
                if chunk_counts is not None:
                    generations = np.arange(chunk_generations.start, chunk_generations.stop + 1)
                    if self.model.natural_selection.since is not None:
                        generations[:] = 0
                    sizes = size_table.get_sizes(generations)[..., None]
                    noncarrier_counts = sizes - chunk_counts.sum(axis=-1, dtype=np.int64)
                    yield (
                        generations[:-1],
                        np.concatenate([noncarrier_counts[..., None], chunk_counts], axis=-1),
                    )

    def compute_frequencies(self, generations: range) -> Floats:
        """Return float64 [generation, deme, site], with NaN where a deme does not exist."""
        counts = self.count_genotypes(generations)
        sizes = build_size_table(self.model.history).get_sizes(
            np.arange(generations.start, generations.stop)
        )
        total_copies = count_real_copies(
            self.model, self.model.natural_selection.inheritance_modes, sizes
        )
        return counts @ (0, 1, 2) / np.where(total_copies, total_copies, np.nan)

    def collect_load_statistics(self) -> tuple[Integers, Floats]:
        """With a DFE, return about 100 generations down to the present, and their statistics.

        The statistics are float64 [generation, deme, column], for LOAD_COLUMNS and
        `get_deme_columns`. The latter are NaN for a chunk from a checkpoint that does not have
        them.
        """
        tables = [
            chunk.load_statistics
            for chunk in self.breed().chunks
            if chunk.load_statistics is not None
        ]
        if self.mutation_start not in tables[-1][-1:, 0, 0]:
            with self._lock:
                tables.append(
                    self._breeder.compute_load_statistics(
                        self.load_state(0), build_size_table(self.model.history).get_sizes(0)
                    )
                )
        width = self._breeder.statistics_width
        table = np.concatenate(
            [
                np.pad(rows, ((0, 0), (0, 0), (0, width - rows.shape[2])), constant_values=np.nan)
                for rows in tables
            ]
        )
        return self.mutation_start - table[:, 0, 0].astype(np.int64), table[..., 1:]

    def compute_fitnesses(self, generation: int) -> Floats:
        """Return float64 [individual], relative to the fittest of its deme, by a replay."""
        sizes = build_size_table(self.model.history).get_sizes(generation)
        chunk = (
            self.breed().chunks[self._find_chunk_index(max(0, generation - 1))]
            if generation <= self.oldest_generation
            else None
        )
        if chunk is None or chunk.genotype_counts is None:
            return np.ones(sizes.sum())
        with self._lock:
            if self._chunk_with_loads is None or self._chunk_with_loads[0] is not chunk:
                self._chunk_with_loads = (
                    chunk,
                    self._replay_chunk(chunk, chunk.generations.start, with_loads=True),
                )
            result = self._chunk_with_loads[1]
        offsets = result.births.offsets[generation - chunk.generations.start]
        loads_by_deme = [
            loads
            for loads in np.split(result.loads[offsets[0] : offsets[-1]], sizes.cumsum())
            if len(loads)
        ]
        return np.concatenate(
            [
                np.where(loads < MIN_LETHAL_LOAD, np.exp((loads.min() - loads) / LOAD_SCALE), 0)
                for loads in loads_by_deme
            ]
        )


def _is_growing(series: Floats) -> bool:
    """Return whether the last two thirds of `series` rise by more than their noise."""
    late = abs(series[len(series) // 3 :])
    trend = np.polyfit(thirds := np.linspace(0, 2, len(late)), late, 1)
    noise = (late - np.polyval(trend, thirds)).std()
    return trend[0] > max(_MIN_RELATIVE_GROWTH * late.mean(), 4 * noise)


def _warn_if_not_equilibrated(model: ParsedModel, generations: Integers, table: Floats) -> None:
    """Warn if the load or the number of mutations is still growing at the oldest event."""
    selection = model.natural_selection
    oldest = find_oldest_event(model.history, model.mating_system, selection.sites)
    burn_in_rows = table[generations >= oldest]
    if len(burn_in_rows) < _MIN_TREND_SAMPLES:
        is_still_growing = selection.mutation_start - oldest < get_min_burn_in(model.history)
    else:
        mean_fitness, mean_carried = (
            np.nanmean(burn_in_rows[..., column], axis=1) for column in (0, 2)
        )
        is_still_growing = _is_growing(1 - mean_fitness) or _is_growing(mean_carried)
    if is_still_growing:
        log.warning(
            "The load had not settled by %s: mutations were still building up. Give %s, unless "
            "that is meant.",
            f"generation {oldest:,}, the oldest event" if oldest else "the present",
            "an older --selection-from" if selection.start else "a longer --dfe-burn-in",
        )


def _log_outcome(model: ParsedModel, attempt: Attempt) -> None:
    selection = model.natural_selection
    if selection.condition is not None:
        message = f"The condition took {pluralize(attempt.count, 'attempt')}."
        if selection.since is not None:
            message += f" The allele arose in generation {attempt.generation_shift:,}."
        log.info(message)
    elif lost_labels := [
        site.display_name
        for site, copy_count in zip(selection.sites, attempt.copy_counts, strict=True)
        if not copy_count
    ]:
        log.warning(
            "The selected allele%s was lost. --final-frequency tries again until it is not.",
            f" at {', '.join(lost_labels)}" if len(selection.sites) > 1 else "",
        )
