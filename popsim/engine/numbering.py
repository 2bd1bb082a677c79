"""Conversion between the engine's chromosome IDs and the indices that users and files see.

The engine numbers individuals within their deme, and users number them through their generation.
"""

from typing import Any

import numpy as np

from popsim.engine.births import DEME_SHIFT
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array

_CHROMOSOME_DEME_SHIFT = DEME_SHIFT + 1


def to_generation_numbering(model: ParsedModel, chromosomes: Array, generations: Any) -> Array:
    """Convert chromosome IDs to 2·(index within the generation) + slot."""
    if len(model.history.demes) == 1:
        return chromosomes
    deme_start = build_size_table(model.history).get_deme_offset(
        (chromosomes >> _CHROMOSOME_DEME_SHIFT).astype(int), generations
    )
    return chromosomes % 2**_CHROMOSOME_DEME_SHIFT + 2 * deme_start.astype(chromosomes.dtype)


def to_deme_numbering(model: ParsedModel, chromosomes: Array, generations: Any) -> Array:
    """Invert `to_generation_numbering`."""
    if len(model.history.demes) == 1:
        return chromosomes
    size_table = build_size_table(model.history)
    deme = size_table.find_deme((chromosomes // 2).astype(int), generations)
    shift = (deme << _CHROMOSOME_DEME_SHIFT) - 2 * size_table.get_deme_offset(deme, generations)
    return chromosomes + np.asarray(shift, chromosomes.dtype)
