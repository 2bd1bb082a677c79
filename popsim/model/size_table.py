"""The size of every deme in every generation."""

import functools
from typing import Any, NamedTuple

import numpy as np

from popsim.model.demography import Demography, Epoch
from popsim.utils.arrays import Integers

_MAX_BIRTH_COUNT = 2**62


class SizeTable(NamedTuple):
    """Deme sizes, with one row for each interval of generations in which they are constant.

    Within a generation, individuals are numbered from 0, one deme after another. A parameter of
    type `Any` is a scalar or an array.
    """

    # int64 [row]: the youngest generation of each interval.
    starts: Integers
    # int64 [row, deme]
    sizes: Integers
    # int64 [row]: the sum over demes.
    totals: Integers
    # int64 [row]: the number of individuals in all generations younger than `starts[row]`.
    cumulative_births: Integers

    def find_rows(self, generations: Any) -> Any:
        return self.starts.searchsorted(generations, side="right") - 1

    def get_sizes(self, generations: Any) -> Integers:
        """Return the sizes as int64 [..., deme]."""
        return self.sizes[self.find_rows(generations)]

    def get_total_size(self, generation: int) -> int:
        return int(self.totals[self.find_rows(generation)])

    def get_max_total_size(self, oldest: int | None = None) -> int:
        """Return the largest total size from the present to generation `oldest`, inclusive."""
        return int(self.totals[: None if oldest is None else self.find_rows(oldest) + 1].max())

    def count_births(self, generations: int) -> int:
        """Return the number of individuals in generations 0 to `generations` − 1."""
        row = self.find_rows(generations)
        births_in_row = int(generations - self.starts[row]) * int(self.totals[row])
        return int(self.cumulative_births[row]) + births_in_row

    def get_deme_offset(self, deme: Any, generation: Any) -> Any:
        """Return the index of the first individual of `deme` within `generation`."""
        sizes = self.get_sizes(generation)
        is_earlier = np.arange(sizes.shape[-1]) < np.expand_dims(deme, -1)
        return np.where(is_earlier, sizes, 0).sum(axis=-1)

    def find_deme(self, individual: Any, generation: Any) -> Any:
        deme_stops = self.get_sizes(generation).cumsum(axis=-1)
        return (deme_stops <= np.expand_dims(individual, -1)).sum(axis=-1)


def _compute_epoch_sizes(epoch: Epoch, generations: Integers) -> Integers:
    unrounded = np.broadcast_to(epoch.interpolate_size(generations), generations.shape)
    sizes = np.floor(unrounded + 0.5).astype(np.int64)
    if epoch.start_size != epoch.end_size:
        # NumPy's powers differ in the last digit between processors, which matters near a tie.
        is_near_tie = abs(unrounded % 1 - 0.5) < np.maximum(1e-6, 1e-14 * unrounded)
        for index in np.flatnonzero(is_near_tie):
            sizes[index] = epoch.compute_size(int(generations[index]))
    return sizes


@functools.lru_cache(maxsize=16)
def build_size_table(demography: Demography) -> SizeTable:
    starts_by_phase, sizes_by_phase = [], []
    for phase in demography.phases:
        epochs = demography.get_living_epochs(phase.start)
        is_changing = any(epoch.start_size != epoch.end_size for epoch in epochs.values())
        generations = np.arange(phase.start, phase.stop if is_changing else phase.start + 1)
        sizes = np.zeros((len(generations), len(demography.demes)), np.int64)
        for deme, epoch in epochs.items():
            sizes[:, deme] = _compute_epoch_sizes(epoch, generations)
        starts_row = np.r_[True, (sizes[1:] != sizes[:-1]).any(axis=1)]
        starts_by_phase.append(generations[starts_row])
        sizes_by_phase.append(sizes[starts_row])
    starts, sizes = np.concatenate(starts_by_phase), np.concatenate(sizes_by_phase)
    totals, durations = sizes.sum(axis=1), np.diff(starts)
    # The count saturates where it would overflow. A job of that size is rejected later.
    is_in_range = np.cumsum(durations * totals[:-1].astype(float)) < _MAX_BIRTH_COUNT
    births = np.where(is_in_range, np.cumsum(durations * totals[:-1]), _MAX_BIRTH_COUNT)
    return SizeTable(starts, sizes, totals, np.r_[0, births])
