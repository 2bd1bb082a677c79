"""Which two copies of each chromosome a whole-genome drop compares, and which chromosomes count.

Every individual has two haploid sets. If it has one copy of a chromosome, that copy is in both
sets, so that the mean over pairs of sets is that chromosome's kinship.
"""

from collections.abc import Iterable

import numpy as np

from popsim.analysis.states import Sample
from popsim.analysis.tracing.sampling import draw_samples
from popsim.engine.rng import ONE
from popsim.model.genetic_map import Chromosome
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.utils.arrays import Array, Integers, Word


def get_counted_mode(chromosomes: Iterable[Chromosome]) -> InheritanceMode:
    """Return the mode that shared fractions refer to: autosomal, or else the most similar one."""
    modes = (chromosome.inheritance_mode for chromosome in chromosomes)
    return min(modes, key=lambda mode: (-len(mode.recombining_sexes), mode.is_sex_linked))


def get_required_copy_count(state: str) -> int:
    """Return the number of copies that `state` takes from each individual."""
    return 1 if state == "q11" else 2


def draw_set_slots(sample: Sample, copies: Integers, sampling_key: Word) -> Array:
    """Return the slots that `copies` of locus i would have on an autosome, as [copy, drop]."""
    if sample.modes[0] != AUTOSOME:
        autosomal_sample = sample._replace(modes=(AUTOSOME, AUTOSOME))
        copies = draw_samples(
            autosomal_sample, sampling_key, np.arange(copies.shape[1])
        ).chromosomes[:2]
    return copies.astype(np.uint64) & ONE


def build_set_pairs(sampled: Array, state: str) -> Array:
    """Expand chromosomes from [copy, drop] to [copy, pair, drop], with the sampled pair first.

    Two individuals have four pairs of haploid sets. Pairs 0 and 3 have no set in common, nor
    have 1 and 2.
    """
    slot_flips = [[0, 0, 1, 1], [0, 1, 0, 1]] if state == "q11" else [[0], [0]]
    return sampled[:, None] ^ np.array(slot_flips, np.uint64)[..., None]


def move_to_carried_copies(sets: Array, carried_mask: Array, state: str, null_pair: Array) -> Array:
    """Map `sets` to the occupied slots in `carried_mask`, which is bool [copy, drop, slot].

    Drops whose individuals have too few copies get `null_pair`.
    """
    copy_counts = carried_mask.sum(axis=-1)
    only_slot = carried_mask.argmax(axis=-1).astype(np.uint64)
    starts = np.where(copy_counts[:, None] == 1, sets & ~ONE | only_slot[:, None], sets)
    return np.where(
        copy_counts.min(axis=0) >= get_required_copy_count(state), starts, null_pair[:, None, None]
    )


def mask_duplicate_pairs(starts: Array, null_pair: Array) -> Array:
    """Return one drop's [copy, pair] `starts`, with repeats of earlier pairs set to `null_pair`."""
    _, first_indices = np.unique(starts, axis=1, return_index=True)
    return np.where(
        np.isin(np.arange(starts.shape[1]), first_indices), starts, null_pair[:, None]
    ).copy()
