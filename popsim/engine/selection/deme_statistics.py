"""Counts of the mutations from a DFE within each deme, for models with several demes."""

import math

import numpy as np

from popsim.engine.selection.haplotype_store import HaplotypeSnapshot
from popsim.engine.selection.haplotypes import (
    ABSENT_RUN,
    COEFFICIENT,
    ENTRY_RANGE,
    LENGTH_BITS,
    RANK,
    SegmentLayout,
)
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Floats, Integers, concatenate_ranges

# The last two cover only the mutations that are fixed in the deme and not in the whole population.
DEME_COLUMNS = ("deme_carried", "deme_segregating", "deme_fixed", "deme_fixed_fitness")


def get_deme_columns(model: ParsedModel) -> tuple[str, ...]:
    """Return DEME_COLUMNS, or none for a single deme, whose values are the whole population's."""
    return DEME_COLUMNS if len(model.history.demes) > 1 else ()


def list_mutations(haplotypes: HaplotypeSnapshot, run_ids: Integers) -> tuple[Integers, Integers]:
    """Return the concatenated mutations of the runs `run_ids`, and the length of each run."""
    starts, lengths = np.divmod(haplotypes.runs[run_ids, ENTRY_RANGE], 2**LENGTH_BITS)
    entries, _ = concatenate_ranges(starts, lengths)
    return haplotypes.entries[entries], lengths


def multiply_fixed_fitnesses(coefficients: Floats) -> float:
    """Return the product of 1 + a, sorted because the order of mutations depends on threads."""
    return math.prod(np.sort(np.maximum(0, 1 + coefficients)).tolist())


def count_deme_mutations(
    haplotypes: HaplotypeSnapshot, segments: SegmentLayout, sizes: Integers
) -> Floats:
    """Return float64 [deme, DEME_COLUMNS], with NaN for a deme that does not exist."""
    table = np.full((len(sizes), len(DEME_COLUMNS)), np.nan)
    coefficients = haplotypes.effects[:, COEFFICIENT]
    segment_indices = segments.ranks.searchsorted(haplotypes.effects[:, RANK], "right") - 1
    run_ids_by_deme = np.split(haplotypes.run_ids, 2 * sizes.cumsum())
    for deme in np.flatnonzero(sizes):
        deme_run_ids = run_ids_by_deme[deme]
        run_ids, run_counts = np.unique(deme_run_ids, return_counts=True)
        mutations, lengths = list_mutations(haplotypes, run_ids)
        copy_counts = np.bincount(mutations, run_counts.repeat(lengths), len(coefficients))
        max_copy_counts = np.count_nonzero(deme_run_ids != ABSENT_RUN, axis=0)[segment_indices]
        # As in the whole population, a lethal mutation never counts as fixed.
        is_fixed = (copy_counts > 0) & (copy_counts == max_copy_counts) & (coefficients > -1)
        table[deme] = (
            copy_counts[~is_fixed].sum() / len(deme_run_ids),
            np.count_nonzero(copy_counts[~is_fixed]),
            np.count_nonzero(is_fixed),
            multiply_fixed_fitnesses(coefficients[is_fixed]),
        )
    return table
