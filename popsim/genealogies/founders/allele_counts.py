"""Counts of the founders' alleles in whole generations of their population.

`tracts.py` walks from each sample node to its roots, which repeats the paths that samples share.
Here each node copies its parents' tracts, oldest generation first, so every edge is visited once.
Windows are processed separately, which keeps the sorted arrays small.
"""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from popsim.genealogies.forests import Forest, compute_stable_order
from popsim.genealogies.founders.descendants import AlleleCounter, FounderTracts
from popsim.genealogies.founders.haplotypes import RealFounders, SiteBatch
from popsim.genealogies.lineages import GENEALOGY_SIZE_HINT
from popsim.genealogies.plan import GenealogyPlan, require_genealogy_memory, trace_windows
from popsim.genealogies.windows import build_windows
from popsim.utils.arrays import Array, Integers, concatenate_ranges
from popsim.utils.parallel import report_progress
from popsim.utils.resources import require_memory

# Peak memory, up to and including the events of an `AlleleCounter`.
_BYTES_PER_TRACT = 50


class BatchCounts(NamedTuple):
    site_batch: SiteBatch
    # int32 [site, 1 + allele, group], as `AlleleCounter` returns them.
    counts: Array


def _require_tract_memory(tract_count: int) -> None:
    require_memory(_BYTES_PER_TRACT * tract_count, "finding the tracts", GENEALOGY_SIZE_HINT)


def _snap_to_sites(forest: Forest, positions: Integers) -> Forest:
    """Return a forest with the same trees at the sorted `positions`, and no other trees."""
    inner_positions = np.unique(positions[(positions >= 0) & (positions < forest.length)])
    breakpoints = np.r_[0, inner_positions[1:], forest.length]
    left, right = (
        breakpoints[inner_positions.searchsorted(ends)] for ends in (forest.left, forest.right)
    )
    is_kept = left < right
    return forest._replace(
        left=left[is_kept],
        right=right[is_kept],
        parent=forest.parent[is_kept],
        child=forest.child[is_kept],
    )


def _propagate_tracts(
    forest: Forest, roots: Integers, root_sources: Integers, sample_count: int
) -> FounderTracts:
    """Return the tracts of the sample nodes. `root_sources` has the haplotype of each of `roots`.

    A tract's key is `rank * forest.length + left`, where nodes are ranked from the oldest on, so
    the keys are appended in ascending order. A tract ends where the node's next one starts, or
    where its material ends, which no child's edge crosses.
    """
    length, node_count = forest.length, len(forest.generation)
    nodes_by_rank = compute_stable_order(forest.generation.max() - forest.generation)
    ranks = np.empty(node_count, np.int64)
    ranks[nodes_by_rank] = np.arange(node_count)
    order = compute_stable_order(forest.left, ranks[forest.child])
    left, right, child = forest.left[order], forest.right[order], forest.child[order]
    parent_keys, child_keys = ranks[forest.parent[order]] * length, ranks[child] * length
    boundaries = np.flatnonzero(np.diff(forest.generation[child], prepend=-1, append=-1))
    keys, sources = ranks[roots] * length, root_sources.astype(np.int32)
    tract_count = len(keys)
    for start, stop in itertools.pairwise(boundaries.tolist()):
        report_progress()
        edges = slice(start, stop)
        # Sorted queries keep the binary searches in the CPU cache.
        query_order = compute_stable_order(parent_keys[edges])
        first, end = np.empty((2, stop - start), np.int64)
        for indices, positions in ((first, left[edges]), (end, right[edges] - 1)):
            queries = (parent_keys[edges] + positions)[query_order]
            indices[query_order] = keys[:tract_count].searchsorted(queries, "right")
        first -= 1
        copied, offsets = concatenate_ranges(first, counts := end - first)
        new_keys = keys[copied] + (child_keys[edges] - parent_keys[edges]).repeat(counts)
        new_keys[offsets[:-1]] = child_keys[edges] + left[edges]
        new_sources = sources[copied]
        # A tract with the source of the same node's previous one only extends it.
        is_new = np.r_[True, new_sources[1:] != new_sources[:-1]]
        is_new[offsets[1:-1][np.diff(child[edges]) != 0]] = True
        rows = slice(tract_count, tract_count := tract_count + int(is_new.sum()))
        if tract_count > len(keys):
            _require_tract_memory(tract_count)
            padding = (0, 2 * tract_count - len(keys))
            keys, sources = np.pad(keys, padding), np.pad(sources, padding)
        keys[rows], sources[rows] = new_keys[is_new], new_sources[is_new]
    sample_keys = ranks[:sample_count] * length
    first, end = (keys[:tract_count].searchsorted(sample_keys + bound) for bound in (0, length))
    copied, offsets = concatenate_ranges(first, counts := end - first)
    tract_left = keys[copied] - sample_keys.repeat(counts)
    tract_right = np.roll(tract_left, -1)
    tract_right[tract_right == 0] = length
    return FounderTracts(offsets, tract_left, tract_right, sources[copied].astype(np.int64))


class _WindowTracts(NamedTuple):
    """The tracts in the bases from `start` to `stop`, with positions relative to `start`."""

    start: int
    stop: int
    tracts: FounderTracts


def _compute_window_tracts(
    founders: RealFounders, plan: GenealogyPlan, positions: Integers | None
) -> list[_WindowTracts]:
    """Return the tracts on the one chromosome of `plan`, which are valid at `positions` or at all.

    With sorted `positions`, a window that has none of them is not traced.
    """
    ancestry, (is_carried,) = plan.sample.ancestry, plan.carried_mask
    windows = build_windows(ancestry.model.genome, plan.chromosome_indices[0])
    if positions is not None:
        indices = np.searchsorted([window.start for window in windows], positions, "right") - 1
        windows = [windows[index] for index in np.unique(indices)]
    results, tract_count = [], 0
    with trace_windows(plan, [windows], to_founders=True) as forests:
        for window, forest in zip(windows, forests, strict=True):
            is_root = forest.generation == plan.sample.generations
            is_root[: plan.haplotype_count] &= is_carried
            haplotypes = ancestry.unpack_haplotypes(
                forest.generation[is_root], forest.chromosome[is_root]
            )
            tracts = _propagate_tracts(
                forest if positions is None else _snap_to_sites(forest, positions - window.start),
                np.flatnonzero(is_root),
                founders.haplotype_indices[haplotypes],
                plan.haplotype_count,
            )
            tract_count += len(tracts.left)
            _require_tract_memory(tract_count)
            results.append(_WindowTracts(window.start, window.start + window.length, tracts))
    return results


def _iter_chromosome_counts(
    batches: Iterable[SiteBatch],
    windows: list[_WindowTracts],
    groups: Integers,
    shape: tuple[int, int],
) -> Iterator[BatchCounts]:
    """Count the alleles of one chromosome's `batches`, with one `AlleleCounter` at a time."""
    counter = None
    for batch in batches:
        window_counts = []
        for start, stop, tracts in windows:
            sites = slice(*batch.bases.searchsorted([start, stop]))
            if sites.start == sites.stop:
                continue
            if counter is None or counter.tracts is not tracts:
                counter = AlleleCounter(tracts, groups, shape)
            # All `variants` are kept, so that every window has the same number of allele columns.
            window_batch = batch._replace(
                bases=batch.bases[sites] - start, alleles=batch.alleles[sites]
            )
            window_counts.append(counter.count_alleles(window_batch))
        yield BatchCounts(batch, np.concatenate(window_counts))


def iter_allele_counts(
    founders: RealFounders, plan: GenealogyPlan, groups: Integers, group_count: int
) -> Generator[BatchCounts]:
    """Yield each batch of the founders' sites, with its allele counts in a population's sample.

    `groups` has the group of each sampled haplotype. If a chromosome's sites fit in one batch,
    their positions are known before it is traced, and limit the work.
    """
    require_genealogy_memory(plan, all_chromosomes=False)
    shape = founders.haplotype_count, group_count
    with contextlib.closing(founders.iter_site_batches(plan, 8 * group_count)) as all_batches:
        for index, batches in itertools.groupby(all_batches, lambda batch: batch.chromosome_index):
            head = list(itertools.islice(batches, 2))
            positions = head[0].bases if len(head) == 1 else None
            chromosome_plan = plan._replace(chromosome_indices=[index])
            yield from _iter_chromosome_counts(
                itertools.chain(head, batches),  # noqa: B031 (continues after `head`)
                _compute_window_tracts(founders, chromosome_plan, positions),
                groups,
                shape,
            )
