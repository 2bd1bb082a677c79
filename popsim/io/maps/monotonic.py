"""The longest non-decreasing subsequence, which is the part of a genetic map that is in order."""

import bisect

import numpy as np

from popsim.utils.arrays import Floats, Integers

# A column whose `compute_rising_fraction` is lower holds no genetic positions.
MIN_RISING_FRACTION = 0.6
_MAX_SAMPLE_SIZE = 2000


def find_rising_indices(values: Floats) -> Integers:
    """Return the indices of a longest non-decreasing subsequence, by patience sorting."""
    if (values[1:] >= values[:-1]).all():
        return np.arange(len(values))
    # By length: the lowest last value of a subsequence, and that value's index.
    tail_values: list[float] = []
    tail_indices: list[int] = []
    predecessors = []
    for index, value in enumerate(values.tolist()):
        length = bisect.bisect_right(tail_values, value)
        predecessors.append(tail_indices[length - 1] if length else -1)
        tail_values[length : length + 1], tail_indices[length : length + 1] = [value], [index]
    indices = [tail_indices[-1]]
    while predecessors[indices[-1]] >= 0:
        indices.append(predecessors[indices[-1]])
    return np.array(indices[::-1])


def sample_changes(positions: Floats, values: Floats) -> Floats:
    """Return an even sample of `values` by position, without NaN and consecutive repeats."""
    values = values[np.lexsort((values, positions))]
    values = values[~np.isnan(values)]
    values = values[np.diff(values, prepend=np.nan) != 0]
    return values[:: len(values) // _MAX_SAMPLE_SIZE + 1]


def compute_rising_fraction(values: Floats) -> float:
    if len(values) < 2 or values[-1] <= values[0]:
        return 0
    return len(find_rising_indices(values)) / len(values)
