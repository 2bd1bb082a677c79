"""The founders' alleles in a sample, copied through the tracts that it inherits from them."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from popsim.genealogies.founders.haplotypes import RealFounders, SiteBatch
from popsim.genealogies.plan import GenealogyPlan, require_genealogy_memory
from popsim.genealogies.tracts import iter_founder_tracts
from popsim.io.founders.variants import ABSENT
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import kernel

_END_POSITION = 2**62


class FounderTracts(NamedTuple):
    """The tracts of a sample on one chromosome, sorted by haplotype and then `left`."""

    # [haplotype + 1]: haplotype h has the tracts from `offsets[h]` to `offsets[h + 1]`.
    offsets: Integers
    left: Integers
    right: Integers
    # The index of the founder haplotype that each tract is a copy of.
    source: Integers


def iter_inherited_sites(
    founders: RealFounders, plan: GenealogyPlan, values_per_site: int
) -> Generator[tuple[SiteBatch, FounderTracts]]:
    """Yield each batch of the founders' sites, with the sample's tracts on its chromosome.

    A chromosome is traced when the file reaches it, so only one is held in memory.
    """
    require_genealogy_memory(plan, all_chromosomes=False)
    chromosome_index = -1
    for batch in founders.iter_site_batches(plan, values_per_site):
        if batch.chromosome_index != chromosome_index:
            (tracts,) = iter_founder_tracts(
                plan._replace(chromosome_indices=[chromosome_index := batch.chromosome_index])
            )
            offsets = tracts.haplotype.searchsorted(np.arange(plan.haplotype_count + 1))
            mosaic = FounderTracts(
                offsets, tracts.left, tracts.right, founders.haplotype_indices[tracts.source]
            )
            assert mosaic.source.min(initial=0) >= 0
        yield batch, mosaic


@kernel
def _copy_alleles(
    mosaic: FounderTracts, positions: Integers, alleles: Array, scratch: Integers, result: Array
) -> None:
    """Fill `result[site, haplotype]` from `alleles[site, source]`.

    `scratch` is int64 [3, haplotype]: the current tract, its end and its source.
    """
    tract, end, source, next_boundary = scratch[0], scratch[1], scratch[2], 0
    for haplotype in range(len(tract)):
        low, high = mosaic.offsets[haplotype], mosaic.offsets[haplotype + 1]
        end[haplotype], source[haplotype] = 0 if low < high else _END_POSITION, 0
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if mosaic.left[middle] <= positions[0] else (low, middle)
        tract[haplotype] = low - 1
    for site, position in enumerate(positions):
        if position >= next_boundary:
            next_boundary = _END_POSITION
            for haplotype in range(len(tract)):
                while end[haplotype] <= position:
                    tract[haplotype] += 1
                    end[haplotype], source[haplotype] = (
                        mosaic.right[tract[haplotype]],
                        mosaic.source[tract[haplotype]],
                    )
                next_boundary = min(next_boundary, end[haplotype])
        founder_alleles, sample_alleles = alleles[site], result[site]
        for haplotype in range(len(sample_alleles)):
            sample_alleles[haplotype] = founder_alleles[np.uint64(source[haplotype])]


def gather_sample_alleles(batch: SiteBatch, mosaic: FounderTracts) -> Array:
    """Return int16 [site, haplotype]: an allele index, MISSING, or ABSENT for an empty slot."""
    haplotype_count = len(mosaic.offsets) - 1
    result = np.empty((len(batch.bases), haplotype_count), np.int16)
    _copy_alleles(
        mosaic, batch.bases, batch.alleles, np.empty((3, haplotype_count), np.int64), result
    )
    result[:, np.diff(mosaic.offsets) == 0] = ABSENT
    return result


class _TractEvents(NamedTuple):
    """The start (`delta` +1) and the end (−1) of each tract, sorted by position."""

    position: Integers
    source: Integers
    group: Integers
    delta: Integers


@kernel
def _count_alleles(
    events: _TractEvents,
    event: int,
    copy_counts: Array,
    positions: Integers,
    alleles: Array,
    counts: Array,
) -> int:
    """Add the sites' alleles to `counts`, starting at `event`. Return the next event's index."""
    for site, position in enumerate(positions):
        while event < len(events.position) and events.position[event] <= position:
            copy_counts[events.source[event], events.group[event]] += events.delta[event]
            event += 1
        for source, allele in enumerate(alleles[site]):
            for group in range(copy_counts.shape[1]):
                counts[site, allele + 1, group] += copy_counts[source, group]
    return event


class AlleleCounter:
    """Counts alleles in groups of the sample, along one chromosome from left to right.

    It tracks how many copies of each founder haplotype each group has, so the cost of a site
    depends on the number of founder haplotypes and not on the sample size.
    """

    def __init__(self, mosaic: FounderTracts, groups: Integers, shape: tuple[int, int]) -> None:
        """`groups` has each haplotype's group. `shape` is (founder haplotypes, groups)."""
        self.tracts, self._next_event, self._copy_counts = mosaic, 0, np.zeros(shape, np.int32)
        positions, tract_count = np.r_[mosaic.left, mosaic.right], len(mosaic.left)
        order = positions.argsort()
        tract_indices = order % max(1, tract_count)
        tract_groups = groups.repeat(np.diff(mosaic.offsets))
        deltas = np.where(order < tract_count, 1, -1)
        self._events = _TractEvents(
            positions[order], mosaic.source[tract_indices], tract_groups[tract_indices], deltas
        )

    def count_alleles(self, batch: SiteBatch) -> Array:
        """Return int32 [site, 1 + allele, group] counts. Index 0 counts the missing alleles."""
        allele_count = 1 + max(1, *(len(variant.alts) for variant in batch.variants))
        counts = np.zeros(
            (len(batch.bases), 1 + allele_count, self._copy_counts.shape[1]), np.int32
        )
        self._next_event = _count_alleles(
            self._events, self._next_event, self._copy_counts, batch.bases, batch.alleles, counts
        )
        return counts
