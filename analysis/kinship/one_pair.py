"""The distribution of T for one pair, propagated backward through a simulated pedigree.

Entry [a, b] of the matrix is the probability that the two lineages have not coalesced in a younger
generation, and are at independent random copies in individuals a and b.
"""

from collections.abc import Callable, Sequence

import numpy as np

from popsim.analysis.kinship.all_pairs import (
    get_deme_indices,
    get_generations_per_call,
    get_max_size_from,
    get_row_parents,
)
from popsim.analysis.kinship.ploidy import (
    CLONED,
    SEXUAL,
    SINGLE,
    breed_locus_parents,
    build_sex_array,
    get_copy_counts,
)
from popsim.analysis.states import CONFIGURATIONS, Sample
from popsim.engine.descent import Descent
from popsim.model.inheritance import InheritanceMode
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.jit import kernel


@kernel
def _propagate_block(
    matrices: Floats,
    start: int,
    offsets: Integers,
    parents: Array,
    birth_types: Array | None,
    sums: Floats,
    clone_weights: Floats,
    coalesced: Floats,
) -> float:
    """Propagate the matrix through a block, and return the probability of no coalescence so far.

    `coalesced[row]` receives the probability of coalescing in the parents of `row`. `sums` and
    `clone_weights` are float64 [individual] scratch arrays, and `clone_weights` starts at zero.
    """
    for row in range(len(coalesced)):
        matrix, parent_matrix = matrices[(start + row) % 2], matrices[1 - (start + row) % 2]
        row_parents, parent_count = get_row_parents(offsets, parents, row)
        size, parent_sums = len(row_parents) // 2, sums[:parent_count]
        for a in range(parent_count):
            parent_matrix[a][:parent_count] = 0.0
        for a in range(size):
            first_parent = row_parents[2 * a]
            second_parent = row_parents[2 * a + 1]
            weights = matrix[a]
            # Half of the diagonal has not coalesced, and those lineages go to the two parents.
            separating = weights[a] / 4
            if birth_types is not None and birth_types[offsets[row, 0] + a] != SEXUAL:
                separating = 0.0
                # Here and below, multiplying by a Boolean avoids a branch.
                clone_weights[first_parent] += weights[a] * (
                    birth_types[offsets[row, 0] + a] == CLONED
                )
            parent_matrix[first_parent, second_parent] += separating
            parent_matrix[second_parent, first_parent] += separating
            weights[a] = 0.0
            has_weight = False
            for b in range(size):
                has_weight |= weights[b] != 0.0
            if not has_weight:
                continue
            parent_sums[:] = 0.0
            for b in range(size):
                parent_sums[row_parents[2 * b]] += weights[b]
                parent_sums[row_parents[2 * b + 1]] += weights[b]
            for target in (parent_matrix[first_parent], parent_matrix[second_parent]):
                for b in range(parent_count):
                    target[b] += parent_sums[b] / 4
        coalesced[row] = clone_excess = 0.0
        for a in range(parent_count):
            coalescing = parent_matrix[a, a] / 2
            if birth_types is not None:
                coalescing *= 1 + (birth_types[offsets[row + 1, 0] + a] == SINGLE)
                # A clone's two copies are its parent's two, so they cannot coalesce there. Their
                # weight is doubled, as the next step counts half the diagonal as coalesced.
                parent_matrix[a, a] += clone_weights[a]
                clone_excess += clone_weights[a] / 2
                clone_weights[a] = 0.0
            coalesced[row] += coalescing
    # Summing the remainder keeps its precision, which 1 − Σ coalesced would lose.
    parent_sums[:] = 0.0
    for a in range(parent_count):
        for b in range(parent_count):
            parent_sums[b] += parent_matrix[a, b]
    remaining = -coalesced[len(coalesced) - 1] - clone_excess
    for b in range(parent_count):
        remaining += parent_sums[b]
    return remaining


def _get_matrix_size(model: ParsedModel, sample: Sample) -> int:
    return get_max_size_from(
        model, max(location.generation for location in sample.copy_locations[:2])
    )


def estimate_pair_bytes(model: ParsedModel, sample: Sample) -> int:
    """Return the bytes of the matrices or, if larger, of `_propagate_one_lineage`."""
    max_size = get_max_size_from(model, sample.origin)
    return max(16 * _get_matrix_size(model, sample) ** 2, 120 * max_size)


def _propagate_one_lineage(
    mode: InheritanceMode, descent: Descent, members: range, generations: range
) -> Floats:
    """Return float64 [individual]: where a lineage from a random member is after `generations`."""
    probabilities = np.repeat([0, 1 / len(members)], [members.start, len(members)])
    length = get_generations_per_call(get_max_size_from(descent.model, generations.start))
    for start in generations[::length]:
        block = breed_locus_parents(
            mode, descent, range(start, min(start + length, generations.stop))
        )
        for parents in block.split_generations():
            probabilities = np.bincount(
                parents[: 2 * len(probabilities)], probabilities.repeat(2) / 2
            )
    return probabilities


def _initialize_matrix(
    descent: Descent, sample: Sample, chosen: Sequence[int], matrix: Floats
) -> float:
    """Fill `matrix` for the older copy's generation, and return P(coalescence in it)."""
    ranks = [sample_index // 2 for sample_index in CONFIGURATIONS[sample.state][:2]]
    ranks.sort(key=lambda rank: sample.locations[rank].generation)
    younger, older = (sample.locations[rank] for rank in ranks)
    younger_members = get_deme_indices(descent.model, younger)
    older_members = get_deme_indices(descent.model, older)
    if chosen:
        younger_members = younger_members[chosen[ranks[0]] :][:1]
        older_members = older_members[chosen[ranks[1]] :][:1]
    elif sample.candidates:
        younger_candidates, older_candidates = (sample.candidates[rank] for rank in ranks)
        younger_members = younger_members[younger_candidates.start : younger_candidates.stop]
        older_members = older_members[older_candidates.start : older_candidates.stop]
    x = slice(younger_members.start, younger_members.stop)
    y = slice(older_members.start, older_members.stop)
    if ranks[0] == ranks[1]:
        # Independent copies of one individual are distinct half the time, so double the weight.
        np.fill_diagonal(matrix[x, x], 2 / len(younger_members))
    elif younger.generation == older.generation:
        matrix[x, y] = matrix[y, x] = 1
        np.fill_diagonal(matrix, 0)
        matrix /= matrix.sum()
    else:
        mode = sample.modes[0]
        probabilities = _propagate_one_lineage(
            mode, descent, younger_members, range(younger.generation, older.generation)
        )
        matrix[y, : len(probabilities)] += probabilities / (2 * len(older_members))
        matrix[: len(probabilities), y] += probabilities[:, None] / (2 * len(older_members))
        sexes = build_sex_array(descent.model, range(older.generation, older.generation + 1))
        return float(matrix.trace()) / max(
            1, int(get_copy_counts(mode, sexes[older_members.start]))
        )
    return 0.0


def compute_pair_probabilities(
    descent: Descent,
    sample: Sample,
    chosen: Sequence[int],
    tolerance: float,
    advance: Callable[[int], object],
    depth: float = np.inf,
) -> tuple[Floats, float]:
    """Return P(T = 1), P(T = 2), … at locus i, and the probability that remains.

    The sequence ends once it has reached `depth`, or at most `tolerance` remains. The individuals
    are the `chosen` members of the sample's demes, or uniformly random members if `chosen` is
    empty.
    """
    size = _get_matrix_size(descent.model, sample)
    start = max(location.generation for location in sample.copy_locations[:2])
    matrices, scratch = np.zeros((2, size, size)), np.zeros((2, size))
    initial_probability = _initialize_matrix(descent, sample, chosen, matrices[start % 2])
    batches = [np.zeros(start - sample.origin)]
    batches[0][-1:] = initial_probability
    length, remaining = min(size, get_generations_per_call(size)), 1.0
    while remaining > tolerance and start - sample.origin < depth:
        batches.append(np.empty(length))
        block = breed_locus_parents(sample.modes[0], descent, range(start, start + length))
        remaining = _propagate_block(matrices, start, *block, *scratch, batches[-1])
        start = start + length
        advance(length)
    return np.concatenate(batches), max(0.0, remaining)
