"""Summary statistics of the mutations from a DFE in one generation."""

import numpy as np

from popsim.engine.crossovers import build_poisson_crossovers
from popsim.engine.hemizygosity import FemaleCounts, Hemizygosity
from popsim.engine.rng import RngKeys, derive_key
from popsim.engine.selection.haplotype_meiosis import make_haplotypes
from popsim.engine.selection.haplotype_store import HaplotypeStore
from popsim.engine.selection.haplotypes import compute_exact_loads, fill_empty_haplotypes
from popsim.engine.selection.loads import LOAD_SCALE
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.jit import kernel

LOAD_COLUMNS = ("mean_fitness", "inbreeding_depression", "carried", "segregating", "fixed")
# The maximum number of a deme's members that have trial offspring, and where the keys of the trials
# start in the selection stream.
_MAX_TRIAL_PARENTS = 1000
_TRIAL_STREAM_OFFSET = 2**63


def _compute_fitnesses(store: HaplotypeStore, buffer_index: int, size: int) -> Floats:
    compute_exact_loads(store.get_load_bounds(buffer_index), loads := np.empty(size, np.int64))
    return np.exp(np.minimum(700, -loads / LOAD_SCALE))


@kernel
def _fill_trial_haplotypes(
    hemizygosity: Hemizygosity, deme_offsets: Integers, segment_offsets: Integers, run_ids: Array
) -> None:
    fill_empty_haplotypes(
        hemizygosity, 0, deme_offsets, segment_offsets, run_ids, (deme_offsets[0], deme_offsets[1])
    )


def _make_homogametic(store: HaplotypeStore, run_ids: Array, count: int) -> None:
    """Give the trial offspring the sex with two X or Z chromosomes, in which inbreeding shows."""
    if (hemizygosity := store.segments.hemizygosity) is not None:
        female_ploidy, male_ploidy = hemizygosity.is_occupied.sum(axis=2).T
        are_male = ((male_ploidy == 2) & (female_ploidy == 1) | (male_ploidy == 0)).any()
        female_counts = FemaleCounts(np.zeros(1, int), np.full((1, 1), 0 if are_male else count))
        _fill_trial_haplotypes(
            hemizygosity._replace(female_counts=female_counts),
            np.array([0, count]),
            store.segments.offsets,
            run_ids,
        )


def _compute_offspring_fitness(
    store: HaplotypeStore, buffer_index: int, size: int, keys: RngKeys, parents: Array
) -> float:
    """Return the mean fitness of trial offspring of `parents`, without new mutations.

    They are written to the other buffer, which the next generation overwrites.
    """
    count = len(parents) // 2
    buffers = (store.run_ids[buffer_index], store.run_ids[1 - buffer_index])
    while True:
        workspace = store.get_workspace(0)
        workspace = workspace._replace(
            mutation_model=workspace.mutation_model._replace(
                count_distribution=build_poisson_crossovers(0)
            )
        )
        trial_keys = keys.pedigree, keys.meiosis, keys.selection
        make_haplotypes(
            workspace, trial_keys, 0, np.array([0, count]), parents, None, *buffers, (0, count)
        )
        if not store.is_full:
            _make_homogametic(store, buffers[1], count)
            return float(_compute_fitnesses(store, 1 - buffer_index, count).mean())
        store.double_capacity()
        store.collect_garbage(buffer_index, size)


def compute_load_statistics(
    store: HaplotypeStore,
    buffer_index: int,
    sizes: Integers,
    keys: RngKeys,
    time: int,
    index_dtype: np.dtype,
) -> Floats:
    """Return float64 [deme, LOAD_COLUMNS], with NaN for a deme that does not exist.

    Inbreeding depression is 1 − selfed/outcrossed, from trial offspring of the same parents.
    """
    size = int(sizes.sum())
    table = np.full((len(sizes), len(LOAD_COLUMNS)), np.nan)
    mean_carried = store.collect_garbage(buffer_index, size)
    keys = keys._replace(pedigree=derive_key(keys.selection, _TRIAL_STREAM_OFFSET + time))
    fitnesses = _compute_fitnesses(store, buffer_index, size)
    for deme in np.flatnonzero(sizes):
        members = sizes[:deme].sum() + np.arange(sizes[deme])
        parents = members[:: -(-len(members) // _MAX_TRIAL_PARENTS)].astype(index_dtype)
        selfed, outcrossed = (
            _compute_offspring_fitness(
                store, buffer_index, size, keys, np.column_stack([parents, mates]).ravel()
            )
            for mates in (parents, np.roll(parents, 1))
        )
        depression = 1 - selfed / outcrossed if outcrossed and len(parents) > 1 else np.nan
        table[deme] = (
            fitnesses[members].mean(),
            depression,
            mean_carried,
            store.segregating_count,
            store.fixed_count,
        )
    return table
