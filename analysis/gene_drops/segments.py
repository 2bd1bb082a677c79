"""Conversion of coalesced map intervals to sorted segments in bases."""

from typing import NamedTuple

import numpy as np

from popsim.analysis.gene_drops.ibd_tracer import PackedAncestors, trace_coalesced_intervals
from popsim.analysis.gene_drops.intervals import DROP, HIGH, LOW, X, convert_to_bases
from popsim.engine.linkage import LinkageMap, build_linkage_map
from popsim.engine.rng import ONE
from popsim.model.genetic_map import Chromosome
from popsim.model.inheritance import InheritanceMode
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import kernel


class DropSegments(NamedTuple):
    """Segments that are identical by descent, sorted by drop, chromosome and `left`."""

    # int16 [segment]: the rank among the dropped chromosomes.
    chromosome: Array
    left: Integers
    right: Integers
    # int32 [segment]: the common ancestor's index in the `AncestorTable`.
    ancestor: Array


@kernel
def _add_bases(linkage: LinkageMap, intervals: Array, bases: Integers) -> None:
    """Add the length of each of the `intervals` to its drop's entry in `bases`."""
    for index in range(intervals.shape[1]):
        left, right = convert_to_bases(
            linkage.crossover_model, linkage, intervals[LOW, index], intervals[HIGH, index]
        )
        bases[intervals[DROP, index]] += right - left


@kernel
def _count_intervals(intervals: Array, counts: Integers) -> None:
    for drop in intervals[DROP]:
        counts[drop] += 1


@kernel
def _insert_segments(
    linkage: LinkageMap,
    chromosome_rank: int,
    intervals: Array,
    stops: Integers,
    offsets: Integers,
    segments: DropSegments,
) -> None:
    """Insert one chromosome's `intervals` in sorted order, and advance `stops`.

    A drop's segments on this chromosome are `segments[offsets[drop] : stops[drop]]`.
    """
    chromosomes, lefts, rights, ancestors = segments
    for index in range(intervals.shape[1]):
        drop = intervals[DROP, index]
        left, right = convert_to_bases(
            linkage.crossover_model, linkage, intervals[LOW, index], intervals[HIGH, index]
        )
        if left < right:
            insert_index, chromosome_start = np.uint64(stops[drop]), np.uint64(offsets[drop])
            chromosomes[insert_index] = chromosome_rank
            stops[drop] += 1
            while insert_index > chromosome_start and lefts[insert_index - ONE] > left:
                for column in (lefts, rights):
                    column[insert_index] = column[insert_index - ONE]
                ancestors[insert_index], insert_index = (
                    ancestors[insert_index - ONE],
                    insert_index - ONE,
                )
            lefts[insert_index], rights[insert_index], ancestors[insert_index] = (
                left,
                right,
                intervals[X, index] >> ONE,
            )


@kernel
def _squash_segments(
    offsets: Integers, stops: Integers, segments: DropSegments, is_counted: Array, totals: Integers
) -> int:
    """Compact `segments`, merging adjacent ones with the same ancestor, and return their count.

    `totals[:, drop]` receives the drop's segment count and its bases on counted chromosomes.
    """
    (chromosomes, lefts, rights, ancestors), segment_count = segments, np.uint64(0)
    for drop in range(len(offsets)):
        drop_start, bases = segment_count, 0
        for index in range(np.uint64(offsets[drop]), np.uint64(stops[drop])):
            # Multiplying by the flag avoids a branch.
            bases += (rights[index] - lefts[index]) * is_counted[np.uint64(chromosomes[index])]
            previous = segment_count - ONE
            if (
                segment_count > drop_start
                and rights[previous] == lefts[index]
                and ancestors[previous] == ancestors[index]
                and chromosomes[previous] == chromosomes[index]
            ):
                rights[previous] = rights[index]
            else:
                chromosomes[segment_count], lefts[segment_count] = chromosomes[index], lefts[index]
                rights[segment_count], ancestors[segment_count] = rights[index], ancestors[index]
                segment_count += ONE
        totals[0, drop], totals[1, drop] = segment_count - drop_start, bases
    return int(segment_count)


def find_drop_segments(
    ancestors: PackedAncestors,
    chromosomes: dict[int, Chromosome],
    meiosis_keys: Array,
    starts: dict[InheritanceMode, Array],
    counted_mode: InheritanceMode,
) -> tuple[DropSegments, Integers]:
    """Return the drops' segments, and int64 [(segment count, counted bases), drop] totals.

    `chromosomes` is keyed by index in the genome. `starts` holds uint64 [copy, drop] chromosomes
    for each inheritance mode. Only bases on chromosomes with `counted_mode` are totalled.
    """
    linkages = {
        chromosome_index: build_linkage_map(chromosome)
        for chromosome_index, chromosome in chromosomes.items()
    }
    chromosome_intervals = [
        trace_coalesced_intervals(
            ancestors,
            linkage,
            chromosome_index,
            meiosis_keys,
            starts[chromosomes[chromosome_index].inheritance_mode],
        )
        for chromosome_index, linkage in linkages.items()
    ]
    counts = np.zeros(len(meiosis_keys), int)
    for intervals in chromosome_intervals:
        _count_intervals(intervals, counts)
    segments = DropSegments(*(np.empty(counts.sum(), dtype) for dtype in ("i2", "i8", "i8", "i4")))
    offsets, totals = counts.cumsum() - counts, np.empty((2, len(counts)), np.int64)
    stops = offsets.copy()
    for rank, (linkage, intervals) in enumerate(
        zip(linkages.values(), chromosome_intervals, strict=True)
    ):
        _insert_segments(linkage, rank, intervals, stops, stops.copy(), segments)
    is_counted = np.array(
        [chromosome.inheritance_mode == counted_mode for chromosome in chromosomes.values()]
    )
    segment_count = _squash_segments(offsets, stops, segments, is_counted, totals)
    return DropSegments(*(column[:segment_count] for column in segments)), totals


def count_shared_bases(
    ancestors: PackedAncestors,
    chromosomes: dict[int, Chromosome],
    meiosis_keys: Array,
    starts: Array,
) -> Integers:
    """Return each drop's identical bases, without the cost of sorting its segments."""
    bases = np.zeros(len(meiosis_keys), np.int64)
    related = np.flatnonzero(
        ancestors.founder_masks[starts[0]] & ancestors.founder_masks[starts[1]]
    )
    related_keys = meiosis_keys[related]
    starts = starts.take(related, axis=1)
    related_bases = bases[related]
    for chromosome_index, chromosome in chromosomes.items():
        linkage = build_linkage_map(chromosome)
        _add_bases(
            linkage,
            trace_coalesced_intervals(ancestors, linkage, chromosome_index, related_keys, starts),
            related_bases,
        )
    bases[related] = related_bases
    return bases
