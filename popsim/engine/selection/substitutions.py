"""The mutations from a DFE that had fixed before any individual of a sample was born."""

import numpy as np

from popsim.engine.selection.haplotypes import COEFFICIENT, DOMINANCE, RANK, TIME
from popsim.engine.selection.history import SelectedHistory
from popsim.engine.selection.new_mutations import build_mutation_model, ranks_to_positions
from popsim.engine.selection.sampled_mutations import SampledMutations
from popsim.utils.arrays import Integers


def get_substitutions(history: SelectedHistory, birth_generations: Integers) -> SampledMutations:
    """Return the mutations that `collect_sampled_mutations` omits for `birth_generations`."""
    rows = np.empty((0, 4))
    if (oldest_generation := int(birth_generations[-1])) < history.mutation_start:
        haplotypes = history.load_state(oldest_generation).haplotypes
        assert haplotypes
        rows = haplotypes.fixed[:, [RANK, TIME, COEFFICIENT, DOMINANCE]]
    ranks, times, coefficients, dominance = rows[np.lexsort(rows.T[::-1])].T
    return SampledMutations(
        ranks_to_positions(build_mutation_model(history.model).targets, ranks.astype(np.int64)),
        history.mutation_start - times.astype(np.int64),
        coefficients,
        dominance,
        [np.arange(2 * len(birth_generations))] * len(rows),
    )
