"""The exact probability that both of two linked loci coalesce within a pedigree.

Entry [p, q] of the matrix is the probability that the lineages of locus i are on the pair of
haplotypes p, and those of locus j on the pair q. Haplotypes are eliminated one at a time, children
first: each passes its probability to the haplotypes that it may descend from. A haplotype that is
waiting for elimination occupies a register.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import CONFIGURATIONS, Sample
from popsim.model.inheritance import InheritanceMode
from popsim.sources.parent_table import ParentTable
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.jit import kernel
from popsim.utils.parallel import report_progress

# With w registers the matrix has w⁴/4 entries, and a step visits about w³ of them.
MAX_CHROMOSOMES, MAX_WIDTH = 20_000, 128
# The indices of the two absorbing pair states: coalesced, and unable to coalesce.
_COALESCED, _SEPARATED = 0, 1


def _find_sources(table: ParentTable, mode: InheritanceMode) -> Integers:
    """Return int [haplotype, 2]: the two parental haplotypes that each may descend from.

    They are equal if it is a copy without meiosis, and -1 if the parent is unknown.
    """
    copied = np.where(
        table.copied_homologs < 0, mode.copied_homologs, table.copied_homologs
    ).reshape(-1, 1)
    parents = table.parents.reshape(-1, 1)
    return np.where(parents < 0, -1, 2 * parents + np.where(copied < 0, [0, 1], copied))


class _EliminationPlan(NamedTuple):
    """The order in which haplotypes are eliminated, and their registers."""

    # (haplotype, its register, its sources' registers), with -1 for a source that is not relevant.
    steps: list[tuple[int, int, list[int]]]
    # The initial register of each sampled haplotype.
    initial_registers: dict[int, int]
    # The number of registers.
    width: int


def _find_relevant_haplotypes(sources: Integers, sampled: set[int]) -> dict[int, tuple[int, ...]]:
    """Map each ancestral haplotype at or above which two paths can join to its relevant sources."""
    path_counts = Counter(sampled)
    for haplotype in range(len(sources) - 1, -1, -1):
        if haplotype in path_counts:
            path_counts.update(set(sources[haplotype].tolist()) - {-1})
    relevant: dict[int, tuple[int, ...]] = {}
    for haplotype in sorted(path_counts):
        relevant_sources = tuple(
            source if source in relevant else -1 for source in sources[haplotype].tolist()
        )
        if path_counts[haplotype] > 1 or max(relevant_sources) >= 0:
            relevant[haplotype] = relevant_sources
    return relevant


def _plan_elimination(
    sources: Integers, sampled: set[int], max_work: float
) -> _EliminationPlan | None:
    """Return an elimination order, or None if it would exceed `max_work` or the size limits."""
    if len(sources) > MAX_CHROMOSOMES:
        return None
    relevant = _find_relevant_haplotypes(sources, sampled)
    child_counts = Counter(
        source for source_indices in relevant.values() for source in set(source_indices)
    )
    initial_registers = {
        haplotype: register for register, haplotype in enumerate(sorted(sampled & relevant.keys()))
    }
    registers, steps, width = dict(initial_registers), [], len(initial_registers)
    while registers:
        # Take the haplotype that needs the fewest new registers, to keep the matrix small.
        ready = (index for index in registers if not child_counts[index])
        haplotype = min(
            ready, key=lambda index: (len(set(relevant[index]) - registers.keys() - {-1}), -index)
        )
        for source in set(relevant[haplotype]) - {-1}:
            child_counts[source] -= 1
            if source not in registers:
                registers[source] = min(set(range(len(registers) + 1)) - set(registers.values()))
        width = max(width, len(registers))
        if width > MAX_WIDTH or len(relevant) * width**3 > max_work:
            return None
        source_indices = [registers.get(source, -1) for source in relevant[haplotype]]
        steps.append((haplotype, registers.pop(haplotype), source_indices))
    return _EliminationPlan(steps, initial_registers, width)


def _build_pair_indices(width: int) -> Integers:
    """Return the matrix index of each pair of registers, as [width + 1, width + 1].

    The last row and column are for register -1, from which no coalescence is possible.
    """
    pair_indices = np.full((width + 1, width + 1), _SEPARATED)
    x, y = np.triu_indices(width, 1)
    pair_indices[x, y] = pair_indices[y, x] = 2 + np.arange(len(x))
    pair_indices[range(width), range(width)] = _COALESCED
    return pair_indices


@kernel
def _eliminate_haplotype(
    matrix: Floats, old_pairs: Integers, new_pairs: Integers, is_moving: Array, rate: float
) -> None:
    """Move the probability of each pair `old_pairs[k]` to `new_pairs[locus, homolog, k]`.

    `is_moving` is a mask of `old_pairs`, and `rate` is the recombination fraction.
    """
    new_i, new_j = new_pairs[0], new_pairs[1]
    for p in range(len(matrix)):
        for k in range(0 if is_moving[p] else len(old_pairs)):
            weight = matrix[p, old_pairs[k]]
            if weight:
                matrix[p, old_pairs[k]] = 0.0
                for homolog in range(2):
                    matrix[p, new_j[homolog, k]] += weight / 2
    for k in range(len(old_pairs)):
        row = matrix[old_pairs[k]]
        # If both loci have a lineage on the haplotype, they share its meiosis.
        for m in range(len(old_pairs)):
            joint_probability = row[old_pairs[m]]
            row[old_pairs[m]] = 0.0
            for i in range(2):
                for j in range(2):
                    probability = joint_probability * (rate if i != j else 1 - rate) / 2
                    matrix[new_i[i, k], new_j[j, m]] += probability
        for homolog in range(2):
            target = matrix[new_i[homolog, k]]
            for q in range(len(row)):
                target[q] += row[q] / 2
        row[:] = 0.0


def _get_sample_haplotypes(
    sample: Sample, individuals: list[int], swaps: Sequence[int]
) -> list[int]:
    """Return the haplotypes of (i0, i1, j0, j1), with each individual's slots swapped or not.

    The swap has no effect on an individual that has only one copy of a locus.
    """
    haplotypes = []
    for copy, sample_index in enumerate(CONFIGURATIONS[sample.state]):
        copy_slots = sample.get_slots(sample.modes[copy // 2], sample_index)
        haplotypes.append(
            2 * individuals[sample_index // 2]
            + copy_slots[(sample_index ^ swaps[sample_index // 2]) % len(copy_slots)]
        )
    return haplotypes


def compute_p_both(
    table: ParentTable, sample: Sample, rates: Sequence[float], max_work: float
) -> float:
    """Return P(both loci coalesce) for the individuals `table.rows`, or NaN beyond the limits.

    `rates` has the recombination fraction for each parent's sex.
    """
    individuals = table.rows.tolist()
    all_swaps = itertools.product((0, 1), repeat=len(individuals))
    samples = [_get_sample_haplotypes(sample, individuals, swaps) for swaps in all_swaps]
    sources = np.hstack([_find_sources(table, mode) for mode in sample.modes])
    plan = _plan_elimination(sources, set(itertools.chain(*samples)), max_work)
    if plan is None:
        return math.nan
    pair_indices = _build_pair_indices(plan.width)
    matrix = np.zeros((pair_indices.max() + 1,) * 2)
    for copies in samples:
        i0, i1, j0, j1 = (plan.initial_registers.get(copy, -1) for copy in copies)
        matrix[pair_indices[i0, i1], pair_indices[j0, j1]] += 0.5 ** len(individuals)
    for step_index, (haplotype, register, source_registers) in enumerate(plan.steps):
        report_progress(step_index / len(plan.steps))
        other_registers = np.delete(np.arange(plan.width), register)
        old_pairs = pair_indices[register, other_registers]
        is_moving = np.zeros(len(matrix), np.bool_)
        is_moving[old_pairs] = True
        new_pairs = np.array(
            [pair_indices[source, other_registers] for source in source_registers]
        ).reshape(2, 2, len(other_registers))
        _eliminate_haplotype(matrix, old_pairs, new_pairs, is_moving, rates[haplotype % 2])
    return float(matrix[_COALESCED, _COALESCED])
