"""Coalescence times (T_i, T_j) of one sample from each of many independent populations."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popsim.analysis.states import Sample
from popsim.analysis.tracing.api import trace_population
from popsim.analysis.tracing.lineage_pairs import LineagePairs, build_present_pairs, trace_loci
from popsim.analysis.tracing.sampling import SampledCopies, draw_samples
from popsim.engine.blocks import (
    allocate_block,
    get_gamete_bytes,
    get_generation_births,
    get_max_generation_size,
    read_parental_chromosome,
)
from popsim.engine.breeding import segregate_two_loci
from popsim.engine.coalescence_depth import DepthSearch, advance_depth_search, allocate_depth_search
from popsim.engine.descent import Descent, build_seeded_parentage
from popsim.engine.founder_alleles import propagate_alleles
from popsim.engine.mating import draw_block_parents
from popsim.engine.parentage import BirthEra, SeededParentage
from popsim.engine.rng import ONE, RngKeys, derive_population_keys
from popsim.engine.rules import Meiosis, build_meiosis
from popsim.io.model_loading import Model
from popsim.io.storage.layout import compute_record_bytes
from popsim.model.coalescence import can_present_coalesce, estimate_depth
from popsim.model.demography import FOREVER
from popsim.model.model import get_identity_options
from popsim.model.size_table import build_size_table
from popsim.sources.population import Population, breed_in_memory, build_descent
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import kernel
from popsim.utils.parallel import report_progress
from popsim.utils.progress import track_subtask
from popsim.utils.resources import require_memory

# Up to this population size, Python's overhead per replicate would dominate a forward run.
_MAX_SINGLE_KERNEL_SIZE = 1000
_BIRTHS_PER_TASK = 20_000_000


def derive_experiment_seed(seed: int, purpose: str, model: Model, sample: Sample) -> int:
    """Return an independent seed for one task of an experiment.

    It has 48 bits, so that spreadsheets hold it exactly. Released results depend on the hashed
    tuple.
    """
    options = get_identity_options(model)
    basic_options = [
        options.pop(name, None) for name in ("population_size", "selfing", "recombination")
    ]
    options.pop("loci", None)
    extra_options = filter(None, (options, sample.get_identity(model)))
    identity = (seed, purpose, *basic_options, sample.state, *extra_options)
    return int.from_bytes(hashlib.sha256(repr(identity).encode()).digest()[:6])


@dataclass(frozen=True)
class ReplicateTracer:
    """Traces replicate m: the first sample that `trace` draws in the population (seed, m)."""

    model: Model
    sample: Sample
    seed: int
    loci: tuple[int, int] = (0, 1)

    def draw_keys_and_copies(self, replicates: range) -> tuple[RngKeys, SampledCopies]:
        """Return the RNG keys and the sampled copies of `replicates`."""
        keys = derive_population_keys(self.seed, np.arange(replicates.start, replicates.stop))
        return keys, draw_samples(self.sample, keys.sampling, 0)

    def trace_on_demand(
        self, replicates: range, on_bred: Callable[[Descent], object] = id
    ) -> Integers:
        """Return int64 [locus, replicate] times, computing only the births that lineages visit.

        Under selection, `on_bred` is called with each replicate's `Descent` after it is bred.
        """
        keys, copies = self.draw_keys_and_copies(replicates)
        neutral_descent = Descent(self.model, keys)
        if self.model.natural_selection:
            locus_pairs = self._trace_selected_generations(replicates, copies, on_bred)
        else:
            locus_pairs = copies.build_pairs(neutral_descent, self.loci)
        trace_loci(neutral_descent, self.loci, locus_pairs)
        return np.array([pairs.generation for pairs in locus_pairs], np.int64) - copies.origin

    def _trace_selected_generations(
        self, replicates: range, copies: SampledCopies, on_bred: Callable[[Descent], object]
    ) -> list[LineagePairs]:
        """Trace each replicate through its selected generations, and return the resulting pairs."""
        table = np.empty((3, 2, len(replicates)), np.uint64)
        for index, replicate in enumerate(replicates):
            descent = build_descent(self.model, self.seed, replicate)
            assert descent.selected_history
            with track_subtask(1 / len(replicates)):
                replicate_table = copies.select_sample(index).build_pair_table(descent, self.loci)
                locus_pairs = [LineagePairs(*replicate_table[:, locus]) for locus in range(2)]
                trace_loci(
                    descent, self.loci, locus_pairs, descent.selected_history.oldest_generation
                )
            table[..., index] = replicate_table[..., 0]
            on_bred(descent)
        return [LineagePairs(*table[:, locus]) for locus in range(2)]

    def trace_forward(self, replicates: range) -> Integers:
        """Return the times of `trace_on_demand`, by breeding whole populations and tracing them."""
        model, (keys, copies) = self.model, self.draw_keys_and_copies(replicates)
        if self.breeds_in_one_kernel:
            return _trace_small_populations(model, keys, copies, self.loci)
        depths: list[int | None] = [None] * len(replicates)
        if self._may_outlast_founders:
            # The sample may coalesce above the present's common ancestors, so look up its depth.
            depths = (self.trace_on_demand(replicates).max(axis=0) + copies.origin).tolist()
        times = np.empty((2, len(replicates)))
        for index, (replicate, depth) in enumerate(zip(replicates, depths, strict=True)):
            population = Population(model, self.seed, replicate, depth, _is_interactive=False)
            with track_subtask(1 / len(replicates)):
                breed_in_memory(population, threads=1)
                times[:, index : index + 1] = trace_population(
                    population, copies.select_sample(index), self.loci, False, 1
                )
        if np.isnan(times).any():
            raise AssertionError("lineages that coalesced on demand did not when bred forward")
        return times.astype(np.int64)

    @property
    def _may_outlast_founders(self) -> bool:
        """Whether the sample may be uncoalesced at the depth that a forward run would choose."""
        has_ancient_sample = any(location.generation for location in self.sample.locations)
        return has_ancient_sample or not can_present_coalesce(self.model)

    @property
    def breeds_in_one_kernel(self) -> bool:
        """Whether `trace_forward` breeds many replicates per kernel call, instead of one by one."""
        is_small = (
            self.model.genome.locus_count == 2
            and get_max_generation_size(self.model) <= _MAX_SINGLE_KERNEL_SIZE
        )
        is_special = self.model.natural_selection or self.model.history.has_cloning
        return is_small and not (self._may_outlast_founders or is_special)

    @property
    def forward_birth_count(self) -> int:
        """The number of births in a typical replicate that is bred forward."""
        return build_size_table(self.model.history).count_births(
            self.sample.origin + estimate_depth(self.model)
        )

    def compute_forward_batch_size(self) -> int:
        """Return the number of replicates for one `trace_forward` task."""
        return max(1, _BIRTHS_PER_TASK // (self.forward_birth_count * get_gamete_bytes(self.model)))

    def require_forward_memory(self, threads: int) -> None:
        """Raise `PopsimError` unless `threads` populations fit in memory at once."""
        require_memory(
            # The deepest of many populations is several times as deep as a typical one.
            threads
            * compute_record_bytes(self.model, self.sample.origin + 4 * estimate_depth(self.model)),
            f"breeding populations of {get_max_generation_size(self.model):,} forward",
            "The on-demand engine gives the same times and stores nothing.",
        )


@kernel
def _breed_and_trace(
    parentage: SeededParentage,
    meiosis: Meiosis,
    pedigree_keys: Array,
    meiosis_keys: Array,
    first_index: int,
    loci: tuple[int, int],
    locus_pairs: tuple[LineagePairs, LineagePairs],
    search: DepthSearch,
    record: tuple[Array, ...],
) -> tuple[int, int]:
    """Breed and trace the replicates from `first_index` on, updating `locus_pairs` in place.

    Returns the index and depth of the first replicate for which `record` is too short, or
    (replicate count, 0) when all are done.
    """
    offsets, parents, transmission, heterozygosity, alleles, counts = record
    for index in range(first_index, len(pedigree_keys)):
        key, meiosis_key = pedigree_keys[index], meiosis_keys[index]
        zero = np.int64(0)  # A literal 0 would compile each callee a second time.
        era = BirthEra(parentage, key, int(zero) + FOREVER)
        depth, _ = advance_depth_search(
            era, meiosis, meiosis_key, search, zero, zero, zero + FOREVER
        )
        if depth >= len(offsets):
            return index, depth
        bred_offsets = offsets[: depth + 1]
        draw_block_parents(parentage.matings, key, zero, bred_offsets, parents)
        segregate_two_loci(meiosis, key, meiosis_key, zero, bred_offsets, transmission)
        for slot in range(alleles.shape[1]):
            alleles[depth & 1, slot] = slot // 2
        propagate_alleles(
            bred_offsets,
            parents,
            transmission,
            zero,
            zero,
            alleles,
            heterozygosity,
            counts,
            (zero, zero),
        )
        for locus_index in range(2):
            locus, (x, y, pair_generations) = loci[locus_index], locus_pairs[locus_index]
            # A pair with two founder alleles is left uncoalesced, which the caller reports.
            if alleles[0, 2 * x[index] + locus] != alleles[0, 2 * y[index] + locus]:
                continue
            for row in range(depth):
                generation_parents, homologs = get_generation_births(
                    offsets, parents, transmission, row
                )
                x[index] = read_parental_chromosome(generation_parents, homologs, locus, x[index])
                y[index] = read_parental_chromosome(generation_parents, homologs, locus, y[index])
                pair_generations[index] += ONE
                if x[index] == y[index]:
                    break
    return len(pedigree_keys), 0


def _trace_small_populations(
    model: Model, keys: RngKeys, copies: SampledCopies, loci: tuple[int, int]
) -> Integers:
    """Return int64 [locus, replicate] times, enlarging the record whenever a replicate needs it."""
    locus_pairs = build_present_pairs(copies.compute_haplotype_indices(model).T)
    search = allocate_depth_search(model)
    completed_count, depth = 0, 2 * estimate_depth(model)
    rules = build_seeded_parentage(model), build_meiosis(model)
    while completed_count < len(keys.pedigree):
        report_progress()
        record = (
            *allocate_block(model, range(2 * depth)).get_flat_arrays(),
            np.empty((2 * depth, len(model.history.demes), 2)),
            np.empty((2, 4 * get_max_generation_size(model)), np.uint16),
            np.empty(2, np.uint32),
        )
        completed_count, depth = _breed_and_trace(
            *rules, keys.pedigree, keys.meiosis, completed_count, loci, locus_pairs, search, record
        )
    if any((pairs.x != pairs.y).any() for pairs in locus_pairs):
        raise AssertionError("founder alleles and traced lineages disagree about coalescence")
    return np.array([pairs.generation for pairs in locus_pairs], np.int64)
