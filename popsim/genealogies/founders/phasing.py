"""Random phases for calls whose phase is unknown. Arrays are [site, sample]."""

import numpy as np

from popsim.engine.rng import derive_key
from popsim.io.founders.phase_sets import UNNAMED_SET
from popsim.utils.arrays import Array, Integers


class ChromosomePhaser:
    """Holds the state of one chromosome, whose batches of sites come in order."""

    def __init__(self, sample_keys: Array, chromosome_index: int) -> None:
        self._keys = derive_key(sample_keys, chromosome_index)
        # Each sample's first phase set defines the order of its two haplotypes.
        self._first_sets = np.full(len(sample_keys), UNNAMED_SET, np.uint64)
        self._has_first_set = np.zeros(len(sample_keys), bool)

    def find_later_sets(self, is_phased: Array, phase_sets: Array | None) -> Array:
        """Return which `is_phased` heterozygous calls are outside their sample's first set."""
        is_new = ~self._has_first_set & is_phased.any(axis=0)
        self._has_first_set |= is_new
        if phase_sets is None:
            return is_phased & (self._first_sets != UNNAMED_SET)
        self._first_sets[is_new] = phase_sets[is_phased.argmax(axis=0)[is_new], is_new]
        return is_phased & (phase_sets != self._first_sets)

    def draw_swaps(self, is_selected: Array, labels: Array) -> Array:
        """Return a random Boolean for each selected call, as a function of its sample and label."""
        sites, samples = np.nonzero(is_selected)
        labels = np.broadcast_to(labels, is_selected.shape)[sites, samples]
        swaps = np.zeros(is_selected.shape, bool)
        swaps[sites, samples] = derive_key(self._keys[samples], labels) >> np.uint64(63) == 1
        return swaps


def swap_alleles(first: Array, second: Array, is_swapped: Array) -> None:
    first[is_swapped], second[is_swapped] = second[is_swapped], first[is_swapped]


def separate_split_alleles(
    first: Array, second: Array, is_unphased: Array, positions: Integers
) -> None:
    """Put a sample's two ALT alleles of one position on different haplotypes, in place.

    The records of one position are a multiallelic site that was split, as by `bcftools norm`.
    Only `is_unphased` calls are changed.
    """
    _, starts, counts = np.unique(positions, return_index=True, return_counts=True)
    samples = np.arange(first.shape[1])
    for start, count in zip(starts[counts > 1], counts[counts > 1], strict=True):
        sites = slice(start, start + count)
        is_alt_first = first[sites] > 0
        has_one_alt = is_alt_first != (second[sites] > 0)
        is_free = has_one_alt & is_unphased[sites]
        # The reference call is the first phased one, or else the first unphased one.
        reference = (2 * has_one_alt - is_free).argmax(axis=0)
        is_free[reference, samples] = False
        is_conflicting = is_free & (is_alt_first == is_alt_first[reference, samples])
        swap_alleles(first[sites], second[sites], is_conflicting)
