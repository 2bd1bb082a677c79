"""The segments that one individual shares with itself and with each later one in the sample.

Two tracts *match* where they overlap and have one source. Tracts are indexed by source, so the
work follows the number of matches, and a pair that has none costs almost nothing.
"""

from typing import NamedTuple

import numpy as np

from popsim.analysis.segments.mosaics import Breakpoints, Mosaics
from popsim.genealogies.forests import compute_stable_order
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import inline, kernel

IBD_STATES = ("HBD", "IBD1", "IBD2")
_HBD, _IBD1, _IBD2 = range(3)
# The columns of `SharedSegments.totals`: matching bases summed over the four haplotype pairs, then
# the bases and the scaled cM in IBD1 and IBD2.
MATCHED_BASES, _IBD1_BASES, _IBD2_BASES, _IBD1_CM, _IBD2_CM = range(5)
_END_BREAKPOINT = 2**31 - 1


class TractIndex(NamedTuple):
    """Tracts indexed by haplotype and by source. `left` and `right` index `breakpoints`."""

    # [haplotype + 1]: haplotype h has `tracts[offsets[h] : offsets[h + 1]]`.
    offsets: Integers
    # int32 [tract, (left, right, start, stop)]: all its matches are in `by_source[start:stop]`.
    tracts: Array
    # int32 [tract, (haplotype, left, right)], sorted by source and then `left`.
    by_source: Array
    breakpoints: Breakpoints


class SharedSegments(NamedTuple):
    """What one individual shares with itself and with each later individual."""

    # int32 [segment, (other individual, left, right, state)], sorted by individual and position.
    segments: Array
    # [other individual − this individual, column]: sums over autosomal segments of any length.
    totals: Integers


def build_tract_index(mosaics: Mosaics, haplotype_count: int) -> TractIndex:
    """Index the tracts of `mosaics` for `find_shared_segments`."""
    order = compute_stable_order(mosaics.left, mosaics.source)
    by_source = np.stack([column[order] for column in mosaics[:3]], axis=1)
    # Offsetting each source's coordinates lets one search serve all sources.
    source_offsets = mosaics.source[order] * len(mosaics.breakpoints.position)
    left, right = source_offsets + by_source[:, 1], source_offsets + by_source[:, 2]
    tracts = np.empty((len(order), 4), np.int32)
    tracts[:, 0], tracts[:, 1] = mosaics.left, mosaics.right
    tracts[order, 2] = np.maximum.accumulate(right).searchsorted(left, "right")
    tracts[order, 3] = left.searchsorted(right)
    return TractIndex(
        _compute_haplotype_offsets(mosaics, haplotype_count), tracts, by_source, mosaics.breakpoints
    )


def _compute_haplotype_offsets(mosaics: Mosaics, haplotype_count: int) -> Integers:
    return mosaics.haplotype.searchsorted(np.arange(haplotype_count + 1, dtype=np.int32))


@kernel
def _list_matches(index: TractIndex, individual: int, cursors: Integers, matches: Array) -> None:
    """Advance `cursors` by each list's matches, and write them to `matches` unless it is empty.

    List 4·(other − individual) + 2·d + c pairs slot c of `individual` with slot d of the other
    individual. Its matches are in genome order, as the tracts of both haplotypes are.
    """
    for slot in range(2):
        haplotype = 2 * individual + slot
        for tract in range(index.offsets[haplotype], index.offsets[haplotype + 1]):
            left, right = index.tracts[tract, 0], index.tracts[tract, 1]
            for candidate in range(
                np.uint64(index.tracts[tract, 2]), np.uint64(index.tracts[tract, 3])
            ):
                other_haplotype = index.by_source[candidate, 0]
                other_right = index.by_source[candidate, 2]
                if (other_haplotype > haplotype) & (other_right > left):
                    list_index = np.uint64(2 * (other_haplotype - 2 * individual) + slot)
                    if len(matches):
                        matches[np.uint64(cursors[list_index]), 0] = max(
                            left, index.by_source[candidate, 1]
                        )
                        matches[np.uint64(cursors[list_index]), 1] = min(right, other_right)
                    cursors[list_index] += 1


@kernel
def _convert_counts_to_offsets(counts: Integers) -> int:
    """Replace `counts` by their exclusive prefix sums, and return the total.

    In a sample of unrelated individuals, doing this in NumPy would dominate the run time.
    """
    total = 0
    for index in range(len(counts)):
        counts[index], total = total, total + counts[index]
    return total


@inline
def _find_active_matches(
    matches: Array, heads: Integers, stops: Integers, point: int
) -> tuple[int, int]:
    """Return a bit mask of the four lists that match at `point`, and where it next changes."""
    match_mask, next_point = 0, _END_BREAKPOINT
    for list_index in range(4):
        head = heads[list_index]
        if head < stops[list_index] and matches[np.uint64(head), 1] <= point:
            head = heads[list_index] = head + 1
        if head < stops[list_index]:
            is_active = matches[np.uint64(head), 0] <= point
            match_mask |= is_active << list_index
            next_point = min(next_point, matches[np.uint64(head), np.uint64(is_active)])
    return match_mask, next_point


@kernel
def _sweep_matches(
    breakpoints: Breakpoints,
    individual: int,
    min_scaled_cm: int,
    matches: Array,
    heads: Integers,
    stops: Integers,
    shared: SharedSegments,
) -> int:
    """Merge each pair's four match lists into maximal segments of one IBD state.

    Fills `shared`, and returns the number of segments of at least `min_scaled_cm`.
    """
    (segments, totals), segment_count = shared, 0
    for partner in range(len(totals)):
        if heads[4 * partner] == stops[4 * partner + 3]:
            continue
        pair_heads = heads[4 * partner : 4 * partner + 4]
        pair_stops = stops[4 * partner : 4 * partner + 4]
        point, start, state = 0, 0, -1
        while point < _END_BREAKPOINT:
            match_mask, next_point = _find_active_matches(matches, pair_heads, pair_stops, point)
            new_state = -1
            if match_mask:
                is_ibd2 = match_mask & 0b1001 == 0b1001 or match_mask & 0b0110 == 0b0110
                new_state = _HBD if partner == 0 else _IBD2 if is_ibd2 else _IBD1
                match_count = (
                    (match_mask & 1)
                    + (match_mask >> 1 & 1)
                    + (match_mask >> 2 & 1)
                    + (match_mask >> 3)
                )
                bases = (
                    breakpoints.autosomal_position[next_point]
                    - breakpoints.autosomal_position[point]
                )
                totals[partner, MATCHED_BASES] += match_count * bases
                totals[partner, _IBD1_BASES + is_ibd2] += bases
                cm = breakpoints.autosomal_cm[next_point] - breakpoints.autosomal_cm[point]
                totals[partner, _IBD1_CM + is_ibd2] += cm
            if new_state != state:
                if state >= 0 and breakpoints.cm[point] - breakpoints.cm[start] >= min_scaled_cm:
                    segments[segment_count, 0], segments[segment_count, 1] = (
                        individual + partner,
                        start,
                    )
                    segments[segment_count, 2], segments[segment_count, 3] = point, state
                    segment_count += 1
                start, state = point, new_state
            point = next_point
    return segment_count


def find_shared_segments(index: TractIndex, individual: int, min_scaled_cm: int) -> SharedSegments:
    """Return the segments of `individual` of at least `min_scaled_cm`, and the totals of all."""
    partner_count = len(index.offsets) // 2 - individual
    heads = np.zeros(4 * partner_count, np.int64)
    _list_matches(index, individual, heads, np.empty((0, 2), np.int32))
    matches = np.empty((_convert_counts_to_offsets(heads), 2), np.int32)
    stops = heads.copy()
    _list_matches(index, individual, stops, matches)
    shared = SharedSegments(
        np.empty((2 * len(matches), 4), np.int32), np.zeros((partner_count, 5), np.int64)
    )
    segment_count = _sweep_matches(
        index.breakpoints, individual, min_scaled_cm, matches, heads, stops, shared
    )
    return shared._replace(segments=shared.segments[:segment_count])


@kernel
def _add_homozygous_bases(mosaics: Mosaics, offsets: Integers, bases: Integers) -> None:
    position = mosaics.breakpoints.autosomal_position
    for individual in range(len(bases)):
        tract_a, tract_b = offsets[2 * individual], offsets[2 * individual + 1]
        while tract_a < offsets[2 * individual + 1] and tract_b < offsets[2 * individual + 2]:
            left = max(mosaics.left[tract_a], mosaics.left[tract_b])
            right = min(mosaics.right[tract_a], mosaics.right[tract_b])
            if left < right and mosaics.source[tract_a] == mosaics.source[tract_b]:
                bases[individual] += position[right] - position[left]
            tract_a = tract_a + (mosaics.right[tract_a] == right)
            tract_b = tract_b + (mosaics.right[tract_b] == right)


def count_homozygous_bases(mosaics: Mosaics, individual_count: int) -> Integers:
    """Return, per individual, the autosomal bases at which both haplotypes have one source."""
    bases = np.zeros(individual_count, np.int64)
    _add_homozygous_bases(mosaics, _compute_haplotype_offsets(mosaics, 2 * individual_count), bases)
    return bases
