"""Whole-genome drops: each drop's realised kinship, and its segments identical by descent."""

import dataclasses
import math

import numpy as np

from popsim.analysis.gene_drops import haploid_sets
from popsim.analysis.gene_drops.ibd_tracer import pack_ancestors
from popsim.analysis.gene_drops.results import Drops, TypicalDrop
from popsim.analysis.gene_drops.segments import DropSegments, count_shared_bases, find_drop_segments
from popsim.analysis.states import CONFIGURATIONS, Sample
from popsim.engine.rng import RngKeys, derive_key
from popsim.model.chromosomes import ChromosomalGenome, GenomicPosition
from popsim.model.coalescence import estimate_coalescence_time
from popsim.model.genetic_map import Chromosome
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.model.size_table import build_size_table
from popsim.sources.ancestors import build_ancestor_table
from popsim.sources.ancestry import Ancestry
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.parallel import iter_batches, map_batches, run_interruptibly
from popsim.utils.resources import require_memory

# Limits for drops in a population. A step moves one interval back by a generation, and MAX_STEPS
# take about a minute for each pair of haplotypes.
MAX_STEPS, MAX_ANCESTORS = 1e10, 5_000_000
_STEPS_PER_TASK, _BYTES_PER_SEGMENT = 3e7, 80
ALL_SELECTED_REASON = (
    "every chromosome has a selected site or region, where new meioses would not fit the "
    "pedigree that selection made"
)


def find_neutral_chromosomes(
    ancestry: Ancestry, genome: ChromosomalGenome
) -> dict[int, Chromosome]:
    """Return the chromosomes on which new meioses are valid, by index in the genome.

    In a population, the pedigree depends on the meioses at selected sites. A user's pedigree does
    not, and its whole genomes are not traced above its founders.
    """
    if isinstance(ancestry, PedigreeAncestry):
        return dict(enumerate(genome.chromosomes))
    selection = ancestry.model.natural_selection
    selected = {
        site.position.chromosome_index
        for site in selection.sites
        if isinstance(site.position, GenomicPosition)
    }
    selected |= (
        {region.chromosome_index for region in selection.dfe.regions} if selection.dfe else set()
    )
    return {
        index: chromosome
        for index, chromosome in enumerate(genome.chromosomes)
        if index not in selected
    }


def _estimate_steps(chromosomes: dict[int, Chromosome], depth: float) -> float:
    """Estimate the steps for one haplotype pair. Each generation adds two intervals per Morgan."""
    morgans = sum(chromosome.compute_morgans() for chromosome in chromosomes.values())
    return 2 * depth * (len(chromosomes) + morgans * depth)


def _estimate_depth(ancestry: Ancestry, sample: Sample) -> float:
    """Return the approximate number of generations through which a lineage is traced."""
    if isinstance(ancestry, PedigreeAncestry):
        return ancestry.pedigree_steps
    generation_count = ancestry.compute_generations() - sample.origin
    return min(generation_count, 1.5 * estimate_coalescence_time(ancestry.model))


def find_unsupported_reason(
    ancestry: Ancestry, genome: ChromosomalGenome, sample: Sample, drops: Drops
) -> str | None:
    """Return the reason why whole genomes cannot be dropped, or None if they can."""
    if CONFIGURATIONS[sample.state][:2] != CONFIGURATIONS[sample.state][2:]:
        return f"they follow two whole haplotypes, in q12 or q11, and the state is {sample.state}"
    if not (chromosomes := find_neutral_chromosomes(ancestry, genome)):
        return ALL_SELECTED_REASON
    mode = haploid_sets.get_counted_mode(chromosomes.values())
    copy_count = haploid_sets.get_required_copy_count(sample.state)
    if mode not in sample.modes and min(map(len, mode.slots)) < copy_count:
        return f"they would be of {mode} inheritance, so put the --positions on such a chromosome"
    if isinstance(ancestry, PedigreeAncestry):
        return None
    size_table = build_size_table(ancestry.model.history)
    generation_count = ancestry.compute_generations()
    drop_count, sampled_count = drops.count, len(np.unique(drops.chromosomes[:, :2] // 2))
    birth_count = size_table.count_births(generation_count) - size_table.count_births(sample.origin)
    ancestor_count = min(
        birth_count, sampled_count * 2.0 ** min(1 + generation_count - sample.origin, 99)
    )
    if (
        ancestor_count > MAX_ANCESTORS
        or drop_count * _estimate_steps(chromosomes, _estimate_depth(ancestry, sample)) > MAX_STEPS
    ):
        return (
            f"{drop_count:,} through {generation_count:,} generations are too much work. Give "
            "fewer --generations or --drops"
        )
    return None


def _find_typical_drop(kinships: Floats) -> int:
    """Return the index of the median drop among those with any shared segment."""
    order = np.argsort(kinships, kind="stable")
    empty_count = np.count_nonzero(kinships == 0)
    return int(order[(empty_count + len(order) - 1) // 2])


def _compute_mean_and_sd(values: Floats) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else math.nan


def drop_whole_genomes(
    drops: Drops,
    ancestry: Ancestry,
    genome: ChromosomalGenome,
    sample: Sample,
    keys: RngKeys,
    threads: int,
) -> Drops:
    """Return `drops` extended along all neutral chromosomes, traced as far as the founders."""
    copies = drops.chromosomes[:, :2].T.astype(np.int64)
    steps, individuals = np.moveaxis(ancestry.locate_individuals(copies // 2), -1, 0)
    steps += np.array([[location.generation] for location in sample.copy_locations[:2]])
    last_step = ancestry.compute_founder_step()
    table = run_interruptibly(
        lambda: build_ancestor_table(
            ancestry.iter_ancestors(steps.ravel(), individuals.ravel(), last_step)
        )
    )
    sampled_rows = table.find_rows(steps, individuals)
    slots = haploid_sets.draw_set_slots(sample, copies, keys.sampling)
    sets = haploid_sets.build_set_pairs((2 * sampled_rows).astype(np.uint64) + slots, sample.state)
    _, pair_count, drop_count = sets.shape

    packed_ancestors = pack_ancestors(table, sets.reshape(2, -1))
    times = ancestry.get_times(table.steps, table.numbers).astype(float)
    origin_times = times[sampled_rows].min(axis=0)
    segment_counts = np.empty(drop_count, np.int64)
    bases = np.empty((pair_count, drop_count), np.int64)
    chromosomes = find_neutral_chromosomes(ancestry, genome)
    mode = haploid_sets.get_counted_mode(chromosomes.values())
    counted_chromosomes = {
        index: chromosome
        for index, chromosome in chromosomes.items()
        if chromosome.inheritance_mode == mode
    }
    names = np.array([chromosome.name for chromosome in chromosomes.values()], object)

    def get_starts(mode: InheritanceMode) -> Array:
        if mode == AUTOSOME:
            return sets
        carried_mask = ancestry.get_carried_mask(mode, steps.ravel(), individuals.ravel()).reshape(
            2, drop_count, 2
        )
        return haploid_sets.move_to_carried_copies(
            sets, carried_mask, sample.state, packed_ancestors.get_null_pair()
        )

    starts = {
        start_mode: get_starts(start_mode)
        for start_mode in {chromosome.inheritance_mode for chromosome in chromosomes.values()}
    }

    def run_batch(batch: range) -> DropSegments:
        batch_slice = slice(batch.start, batch.stop)
        meiosis_keys = derive_key(keys.drops, np.arange(batch.start, batch.stop))
        sampled_starts = {
            start_mode: mode_starts[:, 0, batch_slice].copy()
            for start_mode, mode_starts in starts.items()
        }
        drop_segments, totals = find_drop_segments(
            packed_ancestors, chromosomes, meiosis_keys, sampled_starts, mode
        )
        segment_counts[batch_slice], bases[0, batch_slice] = totals
        if not batch.start:
            segment_bytes = _BYTES_PER_SEGMENT * len(drop_segments.left) * drop_count / len(batch)
            require_memory(
                segment_bytes, f"the segments of {drop_count:,} drops", "Ask for fewer --drops."
            )
        for pair in range(1, pair_count):
            bases[pair, batch_slice] = count_shared_bases(
                packed_ancestors,
                counted_chromosomes,
                meiosis_keys,
                starts[mode][:, pair, batch_slice],
            )
        return drop_segments

    def build_columns(
        drop_segments: DropSegments, segment_counts: Integers, origins: Floats
    ) -> dict[str, Array]:
        ancestor = drop_segments.ancestor.astype(np.intp)
        is_ancestor, ids = np.zeros(len(times), bool), np.empty(len(times), object)
        is_ancestor[ancestor] = True
        ids[is_ancestor] = ancestry.get_ids(table.steps[is_ancestor], table.numbers[is_ancestor])
        time = times.take(ancestor)
        time -= origins.repeat(segment_counts) if np.ptp(origins) else origins[0]
        return {
            "drop": np.arange(len(segment_counts), dtype=np.int32).repeat(segment_counts),
            "chromosome": names.take(drop_segments.chromosome),
            "left": drop_segments.left,
            "right": drop_segments.right,
            "time": time,
            "ancestor": ids.take(ancestor),
        }

    def build_typical_drop(drop_index: int) -> TypicalDrop:
        repeated_index = np.full(pair_count, drop_index)
        meiosis_keys = derive_key(keys.drops, repeated_index)
        unique_starts = {
            start_mode: haploid_sets.mask_duplicate_pairs(
                mode_starts[..., drop_index], packed_ancestors.get_null_pair()
            )
            for start_mode, mode_starts in starts.items()
        }
        drop_segments, totals = find_drop_segments(
            packed_ancestors, chromosomes, meiosis_keys, unique_starts, mode
        )
        segments = build_columns(drop_segments, totals[0], origin_times[repeated_index])
        segments["pair"] = segments.pop("drop")
        carried_chromosomes = (
            chromosome
            for chromosome in chromosomes.values()
            if unique_starts[chromosome.inheritance_mode][0, 0]
            not in packed_ancestors.get_null_pair()
        )
        lengths = {chromosome.name: chromosome.length for chromosome in carried_chromosomes}
        return TypicalDrop(
            drop_index,
            pair_count,
            lengths,
            [chromosome.name for chromosome in counted_chromosomes.values()],
            segments,
        )

    batch_size = _STEPS_PER_TASK / _estimate_steps(
        chromosomes, min(_estimate_depth(ancestry, sample), 100)
    )
    batches = iter_batches(drop_count, max(1, min(int(batch_size), -(-drop_count // threads))))
    batch_segments = map_batches(run_batch, batches, threads, drop_count, "whole genomes")
    drop_segments = DropSegments(*map(np.concatenate, zip(*batch_segments, strict=True)))
    del batch_segments
    counted_length = sum(chromosome.length for chromosome in counted_chromosomes.values())
    shares, kinships = bases[0] / counted_length, bases.sum(axis=0) / pair_count / counted_length
    (share_mean, share_sd), (kinship_mean, kinship_sd) = map(
        _compute_mean_and_sd, (shares, kinships)
    )
    return dataclasses.replace(
        drops,
        kinship_mean=kinship_mean,
        kinship_sd=kinship_sd,
        kinships=kinships,
        share_mean=share_mean,
        share_sd=share_sd,
        shares=shares,
        segments=build_columns(drop_segments, segment_counts, origin_times),
        _counted_mode=None if set(genome.inheritance_modes) == {AUTOSOME} else mode,
        _typical_drop=run_interruptibly(lambda: build_typical_drop(_find_typical_drop(kinships))),
    )
