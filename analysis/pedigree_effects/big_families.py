"""The generations in which a pedigree has a big family, for marking them in figures."""

import numpy as np

from popsim.engine.descent import Descent
from popsim.engine.families import has_big_family
from popsim.engine.mating import get_generation_matings
from popsim.engine.rng import get_random_word
from popsim.engine.rules import StructuredMatings, build_matings
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import kernel


@kernel
def _fill_big_family_mask(
    matings: StructuredMatings, pedigree_key: Word, start: int, is_big: Array
) -> None:
    for row in range(len(is_big)):
        key = get_random_word(pedigree_key, np.uint64(start + row))
        generation_matings = get_generation_matings(matings, start + row)
        for deme in range(is_big.shape[1]):
            is_big[row, deme] = has_big_family(
                generation_matings.families.threshold, key, np.uint64(deme)
            )


def find_big_families(descent: Descent, generations: range) -> Array:
    """Return bool [generation, deme]: whether the children include a big family.

    A family can also be large by chance, so this evaluates the mating rules and not the parents.
    """
    model = descent.model
    sizes = build_size_table(model.history).get_sizes(
        np.arange(generations.start, generations.stop)
    )
    is_big = np.zeros(sizes.shape, np.bool_)
    if model.mating_system.family_fraction:
        for rows, era in descent.iter_eras(generations):
            era_mask = is_big[rows.start - generations.start :][: len(rows)]
            _fill_big_family_mask(build_matings(model), era.key, rows.start, era_mask)
    return is_big & (model.mating_system.compute_family_size(sizes) > 0)
