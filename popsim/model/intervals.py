"""Half-open intervals of bases, as int64 [interval, (start, stop)] counted from 0."""

import numpy as np

from popsim.utils.arrays import Integers


def merge_intervals(intervals: Integers) -> Integers:
    """Return the union of `intervals`, sorted, with no two intervals that overlap or touch."""
    if (is_empty := intervals[:, 0] >= intervals[:, 1]).any():
        intervals = intervals[~is_empty]
    if not len(intervals):
        return intervals
    # A union depends only on the sorted starts and the sorted stops, not on how they pair.
    starts, stops = np.sort(intervals[:, 0]), np.sort(intervals[:, 1])
    is_gap = stops[:-1] < starts[1:]
    starts, stops = starts[np.r_[True, is_gap]], stops[np.r_[is_gap, True]]
    return np.column_stack([starts, stops])


def count_bases(intervals: Integers) -> int:
    return int(np.diff(intervals).sum())
