"""One attempt at breeding a population's selected generations, from the oldest to the present."""

import functools
import operator
from collections.abc import Callable

import numpy as np

from popsim.engine.rng import RngKeys, advance_key
from popsim.engine.selection.breeder import Breeder, GenerationState
from popsim.engine.selection.chunks import (
    ChunkArchive,
    ChunkSummary,
    GenerationChunk,
    format_chunk_name,
    summarize_chunk,
)
from popsim.engine.selection.sites import get_site_allele_dtype, introduce_allele
from popsim.model.copies import build_slot_codes, build_slot_mask, count_real_copies
from popsim.model.inheritance import AUTOSOME
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Word
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import report_progress
from popsim.utils.progress import reset_time_estimate

# With --since, an allele must reach its minimum final frequency within this many generations per
# individual, or within the minimum timeout if that is longer.
TIMEOUT_PER_INDIVIDUAL, MIN_TIMEOUT = 50, 200_000


def count_constant_generations(model: ParsedModel) -> int:
    """Return for how many generations into the past the present's sizes and rates hold."""
    size_changes = build_size_table(model.history).starts[1:] - 1
    return min(
        model.history.phases[0].stop, *size_changes, *model.mating_system.family_generations, 2**62
    )


class Attempt:
    """The state of the latest attempt. Each call of `run` starts a new one.

    With --since, the present is not known in advance. Until `run` ends, the origin is then
    generation 0, and later generations are negative.

    Attributes:
        count: The number of attempts so far.
        key: The pedigree key. Generation g has the key `get_random_word(key, g)`.
        oldest_generation: The oldest generation that has a selected allele or mutating gametes.
        generation_shift: What was added to all generations to make the present 0, with --since.
        generation: The youngest generation bred so far.
        alleles: Its alleles, as in `GenerationState`.
        copy_counts: Its number of copies of each named site's allele.
        chunks: The generations bred so far, oldest first.
        last_chunk_name: The name of the last chunk with mutations from a DFE, or "".
        extinct_deme: The deme of a child for which no parent had a positive fitness, or -1.
    """

    def __init__(
        self, model: ParsedModel, keys: RngKeys, breeder: Breeder, archive: ChunkArchive
    ) -> None:
        self._model, self._keys, self._breeder, self._archive = model, keys, breeder, archive
        self._selection = model.natural_selection
        self._size_table = build_size_table(model.history)
        self._origins = [site.origin or 0 for site in self._selection.sites]
        self._get_size = functools.lru_cache(maxsize=64)(self._size_table.get_total_size)
        self._get_total_copies = functools.lru_cache(maxsize=64)(self._count_total_copies)
        self._allowed_copies = list(
            map(self._selection.get_allowed_copy_counts, self._get_total_copies(0))
        )
        self._target_copies = [allowed.start for allowed in self._allowed_copies]
        self._constant_generations = count_constant_generations(model)
        self.count = 0

    def _reset(self, key: Word) -> None:
        self._present = 0 if self._selection.since is None else None
        self.key = key
        self.oldest_generation = max([self._selection.mutation_start, *self._origins])
        self.generation_shift = 0
        self.generation = self.oldest_generation
        self.alleles: Array = np.zeros(1, get_site_allele_dtype(self._model))
        self.copy_counts = [0] * len(self._origins)
        self.chunks: list[GenerationChunk] = []
        self.last_chunk_name = ""
        # The array of a failed attempt's parents is reused by the next attempt.
        cached_births = self._archive.cached_births
        self._reusable_parents = cached_births[0].parents if 0 in cached_births else None
        cached_births.clear()
        self.extinct_deme = -1

    def _count_total_copies(self, generation: int) -> list[int]:
        sizes = self._size_table.get_sizes(generation)
        return (
            count_real_copies(self._model, self._selection.inheritance_modes, sizes)
            .sum(axis=0)
            .tolist()
        )

    @property
    def _total_copies(self) -> list[int]:
        """The number of copies of each site, with either allele, in the current generation."""
        return self._get_total_copies(self._get_model_generation(self.generation))

    @property
    def _size(self) -> int:
        return self._get_size(self._get_model_generation(self.generation))

    @property
    def frequencies(self) -> list[float]:
        return list(map(operator.truediv, self.copy_counts, self._total_copies, strict=True))

    def _get_model_generation(self, generation: int) -> int:
        """Return the generation of the model whose sizes and rates apply to `generation`."""
        return generation if self._selection.since is None else 0

    def run(self, key: Word, advance_progress: Callable[[float], object]) -> bool:
        """Breed with the pedigree key `key`, and return whether the present meets the condition."""
        self._reset(key)
        self.count += 1
        while True:
            report_progress()
            self._introduce_alleles()
            if self._present is None and all(
                map(operator.ge, self.copy_counts, self._target_copies, strict=True)
            ):
                self._present = self.generation - (self._selection.since or 0)
            if self.extinct_deme >= 0 or self._has_failed():
                return False
            if self._present is None:
                self._require_progress()
            if self.generation == self._present:
                break
            self._add_chunk(advance_progress)
        if self._selection.since is not None:
            self._renumber_from_present()
        return all(map(operator.contains, self._allowed_copies, self.copy_counts, strict=True))

    def _introduce_alleles(self) -> None:
        """Add the alleles whose origin is the current generation."""
        size_table = self._size_table
        generation = self._get_model_generation(self.generation)
        for site_index, site in enumerate(self._selection.sites):
            if self._origins[site_index] != self.generation or self.copy_counts[site_index]:
                continue
            self.alleles = self._expand_alleles()
            deme_slice = slice(None)
            if site.deme is not None:
                first = 2 * int(size_table.get_deme_offset(site.deme, generation))
                deme_slice = slice(first, first + 2 * size_table.get_sizes(generation)[site.deme])
            if site.carriers:
                self.alleles[np.frombuffer(site.carriers.encode(), "S1") == b"1"] |= 1 << site_index
                self.copy_counts[site_index] = site.count_origin_copies(0)
                continue
            is_occupied: Array | slice = slice(None)
            if site.inheritance_mode != AUTOSOME:
                is_occupied = build_slot_mask(site.inheritance_mode)[
                    build_slot_codes(self._model, generation).ravel()[deme_slice]
                ]
            candidates = self.alleles[deme_slice][is_occupied]
            keys = (self.key, self._keys.selection)
            self.copy_counts[site_index] = site.count_origin_copies(len(candidates))
            introduce_allele(
                site_index, self.copy_counts[site_index], keys, self.generation, candidates
            )
            self.alleles[deme_slice][is_occupied] = candidates

    def _expand_alleles(self) -> Array:
        return self.alleles.repeat(2 * self._size // len(self.alleles))

    def _has_failed(self) -> bool:
        """Return whether an allele is lost or fixed although the condition excludes that."""
        current_totals = self._total_copies
        final_totals = self._get_total_copies(0)
        return any(
            self._origins[index] >= self.generation
            and copies in (0, current_totals[index])
            and (final_totals[index] if copies else 0) not in self._allowed_copies[index]
            for index, copies in enumerate(self.copy_counts)
        )

    def _require_progress(self) -> None:
        """Raise an error after a time in which a neutral allele would long be fixed or lost."""
        if -self.generation > max(MIN_TIMEOUT, TIMEOUT_PER_INDIVIDUAL * self._size):
            raise PopsimError(
                f"--since waits for the allele to reach a frequency of "
                f"{self._target_copies[0] / self._total_copies[0]:.3g}, and after "
                f"{-self.generation:,} generations it is at {min(self.frequencies):.3g}. "
                "Selection may hold it there, or migration may not spread it. "
                "Lower --final-frequency, or give an --origin."
            )

    def _is_monomorphic(self) -> bool:
        """Return whether every site is lost, or is fixed and viable.

        A fixed lethal allele is still bred, in order to detect the extinction.
        """
        demes = range(len(self._model.history.demes))
        return all(
            not copies
            or (copies == total and all(site.compute_fitnesses(deme)[2] for deme in demes))
            for site, copies, total in zip(
                self._selection.sites, self.copy_counts, self._total_copies, strict=True
            )
        )

    def _add_chunk(self, advance_progress: Callable[[float], object]) -> None:
        """Add a chunk, which ends at the next origin or change of rules at the latest."""
        current, selection = self.generation, self._selection
        events = (*self._origins, selection.start, selection.mutation_start or None, self._present)
        end = max(
            (event for event in events if event is not None and event < current), default=-(2**62)
        )
        has_mutation = bool(selection.dfe) and current <= selection.mutation_start
        if not has_mutation and self._is_monomorphic():
            fixed_bits = sum(1 << index for index, copies in enumerate(self.copy_counts) if copies)
            self.generation = end
            self.alleles = np.array([fixed_bits], self.alleles.dtype)
            self.chunks.append(
                GenerationChunk(
                    range(end, current), GenerationState(self.alleles, is_selection_active=False)
                )
            )
            self.copy_counts = [
                total if copy_count else 0
                for total, copy_count in zip(self._total_copies, self.copy_counts, strict=True)
            ]
            advance_progress(current - end)
            return
        length = min(current - end, self._archive.max_chunk_length)
        if selection.since is not None:
            length = min(length, self._count_constant_remaining(1))
        is_selection_active = selection.start is None or current <= selection.start
        chunk = GenerationChunk(
            range(current - length, current),
            GenerationState(self._expand_alleles(), is_selection_active),
        )
        if has_mutation:
            parents = chunk.parents._replace(time=selection.mutation_start - current)
            chunk = chunk._replace(
                parents=parents,
                name=format_chunk_name(self.key, chunk.generations),
                previous_name=self.last_chunk_name,
            )
            self.last_chunk_name = chunk.name
        summary = self._archive.find_summary(chunk) if has_mutation else None
        if summary:
            advance_progress(len(summary.genotype_counts) - 1)
            reset_time_estimate()
        else:
            summary = self._breed_chunk(chunk, advance_progress)
        counts, self.alleles, statistics, self.extinct_deme = summary
        self.generation = current - (len(counts) - 1)
        self.copy_counts = [
            one_copy + 2 * two_copies for one_copy, two_copies in np.add.reduce(counts[0]).tolist()
        ]
        self.chunks.append(
            chunk._replace(
                generations=range(self.generation, current),
                genotype_counts=counts,
                load_statistics=statistics,
            )
        )

    def _breed_chunk(
        self, chunk: GenerationChunk, advance_progress: Callable[[float], object]
    ) -> ChunkSummary:
        start = chunk.generations.start
        model_start = self._get_model_generation(start)
        key = self.key if model_start == start else advance_key(self.key, start - model_start)
        result = self._breeder.breed(
            key,
            range(model_start, model_start + len(chunk.generations)),
            self._archive.load_parents(chunk),
            target_copies=self._target_copies if self._present is None else (),
            reusable_parents=None if self.chunks else self._reusable_parents,
            advance_progress=advance_progress,
        )
        self._archive.cache_births(len(self.chunks), result.births)
        if chunk.name:
            self._archive.write_checkpoint(chunk.name, key, result)
        return summarize_chunk(result)

    def _count_constant_remaining(self, min_count: int) -> int:
        """With --since, return for how many more generations the history is constant."""
        remaining = self._constant_generations - self.oldest_generation + self.generation
        if remaining < min_count:
            raise PopsimError(
                f"--since needs a history that is constant back to where selection begins, and "
                f"this one changes beyond generation {self._constant_generations:,}, which is too "
                "soon. Give an --origin."
            )
        return remaining

    def _renumber_from_present(self) -> None:
        """With --since, shift all generations so that the current one is the present."""
        self._count_constant_remaining(0)
        self.generation_shift = -self.generation
        self.generation = 0
        cached_births = self._archive.cached_births
        self.key = advance_key(self.key, -self.generation_shift)
        self.oldest_generation = self.oldest_generation + self.generation_shift
        for index, chunk in enumerate(self.chunks):
            start = chunk.generations.start + self.generation_shift
            stop = chunk.generations.stop + self.generation_shift
            self.chunks[index] = chunk._replace(generations=range(start, stop))
            if index in cached_births:
                cached_births[index] = cached_births[index]._replace(start=start)
