"""Expectations for all pairs among chosen individuals of a population, from any generations."""

from collections.abc import Callable

import numpy as np

from popsim.analysis.kinship.all_pairs import advance_generation, compute_pair_values
from popsim.analysis.kinship.ploidy import breed_locus_parents
from popsim.engine.descent import Descent
from popsim.model.inheritance import InheritanceMode
from popsim.utils.arrays import Floats, Integers


def compute_chosen_pair_values(
    descent: Descent,
    birth_generations: Integers,
    indices: Integers,
    generations: int,
    is_mean: bool,
    advance: Callable[[int], object],
    mode: InheritanceMode,
) -> tuple[Floats, Floats]:
    """Return the values of `compute_pair_values` for the chosen individuals.

    These are float64 [chosen] for the two copies within each, and [chosen, chosen] for pairs. Once
    the recursion has passed a chosen individual's generation, `chosen_rows` holds its values with
    each individual of the current generation.
    """
    oldest, increment = int(birth_generations.max()), float(is_mean)
    values = compute_pair_values(descent, generations, is_mean, advance, oldest, mode)
    values = values._replace(
        within_values=np.pad(values.within_values, (0, values.width - len(values.within_values)))
    )
    within_values = np.empty(len(birth_generations))
    pair_values = np.empty((len(birth_generations), len(birth_generations)))
    chosen_rows = np.zeros((len(birth_generations), values.width))
    for generation in range(oldest, birth_generations.min() - 1, -1):
        if generation < oldest:
            offsets, parents, birth_types = breed_locus_parents(
                mode, descent, range(generation, generation + 1)
            )
            advance_generation(
                values, generation, parents, birth_types, offsets[1, -1] - offsets[1, 0], increment
            )
            size = len(parents) // 2
            chosen_rows[:, :size] = (
                increment + (chosen_rows[:, parents[::2]] + chosen_rows[:, parents[1::2]]) / 2
            )
            advance(1)
        current = np.flatnonzero(birth_generations == generation)
        reached = np.flatnonzero(birth_generations >= generation)
        within_values[current] = values.within_values[indices[current]]
        chosen_rows[current] = values.matrices[generation % 2].reshape(values.width, -1)[
            indices[current]
        ]
        pair_values[np.ix_(reached, current)] = chosen_rows[np.ix_(reached, indices[current])]
        pair_values[np.ix_(current, reached)] = pair_values[np.ix_(reached, current)].T
    return within_values, pair_values
