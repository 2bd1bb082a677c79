"""The mutations from a DFE that a sample of individuals carries.

Within a generation, a mutation is identified by its row in `HaplotypeSnapshot.effects`. Between
generations it is identified by that row's values. Recurrent mutations with equal values are
distinguished by a tag: a fraction added to TIME, which no kernel reads.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from popsim.engine.selection.deme_statistics import list_mutations
from popsim.engine.selection.haplotype_store import HaplotypeSnapshot
from popsim.engine.selection.haplotypes import COEFFICIENT, DOMINANCE, RANK, TIME
from popsim.engine.selection.history import SelectedHistory
from popsim.engine.selection.new_mutations import build_mutation_model, ranks_to_positions
from popsim.utils.arrays import Floats, Integers


class SampledMutations(NamedTuple):
    """Mutations in order of position, and then oldest first.

    Attributes:
        positions: int64 [mutation], with the chromosomes concatenated.
        origins: int64 [mutation], the generation in which it arose.
        coefficients: float64 [mutation], the selection coefficient of the homozygote.
        dominance: float64 [mutation].
        carriers: For each mutation, the chromosomes that have it, as 2·sample index + slot.
    """

    positions: Integers
    origins: Integers
    coefficients: Floats
    dominance: Floats
    carriers: Sequence[Integers]


def _list_mutation_copies(
    haplotypes: HaplotypeSnapshot, individuals: Integers
) -> tuple[Integers, Integers]:
    """Return, for each copy, the index of its chromosome among `individuals`, and its mutation."""
    run_ids = haplotypes.run_ids[(2 * individuals[:, None] + np.arange(2)).ravel()]
    mutations, lengths = list_mutations(haplotypes, run_ids.ravel())
    return (np.arange(run_ids.size) // run_ids.shape[1]).repeat(lengths), mutations


def _tag_duplicates(haplotypes: HaplotypeSnapshot) -> HaplotypeSnapshot:
    """Give each row of `effects` and `fixed` that equals another a distinct fraction in TIME."""
    rows = np.concatenate([haplotypes.effects, haplotypes.fixed])
    order = np.lexsort(rows.T)
    equals_previous = (rows[order[1:]] == rows[order[:-1]]).all(axis=1)
    duplicates = np.union1d(order[1:][equals_previous], order[:-1][equals_previous])
    rows[duplicates, TIME] += np.arange(1, len(duplicates) + 1) / (len(duplicates) + 1)
    effects, fixed = np.split(rows, [len(haplotypes.effects)])
    return haplotypes._replace(effects=effects, fixed=fixed)


def _inherits_tagged_mutation(ancestors: HaplotypeSnapshot, descendants: HaplotypeSnapshot) -> bool:
    """Return whether the untagged `descendants` have a row equal to a tagged one of `ancestors`."""
    rows = np.concatenate([ancestors.effects, ancestors.fixed])
    tagged_rows = rows[rows[:, TIME] % 1 > 0]
    tagged_rows[:, TIME] //= 1
    rows = np.concatenate([descendants.effects, descendants.fixed])
    candidates = rows[np.isin(rows[:, RANK], tagged_rows[:, RANK])]
    return not set(map(bytes, tagged_rows)).isdisjoint(map(bytes, candidates))


def _iter_tagged_haplotypes(
    history: SelectedHistory, generations: list[int]
) -> Iterator[HaplotypeSnapshot]:
    """Yield the haplotypes of `generations`, oldest first, with tags that agree between them."""
    ancestors: HaplotypeSnapshot | None = None
    for index, generation in enumerate(generations):
        haplotypes = history.load_state(generation).haplotypes
        assert haplotypes
        if ancestors and _inherits_tagged_mutation(ancestors, haplotypes):
            haplotypes = history.replay_haplotypes(ancestors, generations[index - 1], generation)
        ancestors = _tag_duplicates(haplotypes)
        yield ancestors


def collect_sampled_mutations(
    history: SelectedHistory, birth_generations: Integers, individuals: Integers
) -> SampledMutations:
    """Return the mutations of `individuals`, whose `birth_generations` are in ascending order.

    Mutations that were fixed in the oldest of those generations are omitted.
    """
    effects = [np.empty((0, 4))]
    carrier_batches = [np.empty(0, np.int64)]
    mutation_batches = [np.empty(0, np.int64)]
    already_fixed: set[bytes] | None = (
        None if birth_generations[-1] < history.mutation_start else set()
    )
    generations = np.unique(birth_generations[birth_generations < history.mutation_start])[
        ::-1
    ].tolist()
    # Collect (chromosome, row of effects) pairs from each sampled generation, oldest first.
    tagged_haplotypes = _iter_tagged_haplotypes(history, generations)
    for generation, haplotypes in zip(generations, tagged_haplotypes, strict=True):
        first, stop = birth_generations.searchsorted([generation, generation + 1])
        # Fixed mutations are listed in order of detection, which can differ in a replay.
        already_fixed = (
            {row.tobytes() for row in haplotypes.fixed} if already_fixed is None else already_fixed
        )
        is_new = np.array([row.tobytes() not in already_fixed for row in haplotypes.fixed], bool)
        chromosomes, mutations = _list_mutation_copies(haplotypes, individuals[first:stop])
        fixed = haplotypes.fixed[is_new]
        all_chromosomes = np.arange(2 * first, 2 * stop)
        row_offset = sum(map(len, effects))
        effects += [haplotypes.effects, fixed]
        carrier_batches += [2 * first + chromosomes, np.tile(all_chromosomes, len(fixed))]
        mutation_batches += [
            row_offset + mutations,
            row_offset
            + len(haplotypes.effects)
            + np.arange(len(fixed)).repeat(len(all_chromosomes)),
        ]
    # Merge the rows of one mutation across generations. TIME's fraction is its duplicate tag.
    table = np.concatenate(effects)[:, [RANK, TIME, COEFFICIENT, DOMINANCE, TIME]]
    table[:, 1], table[:, -1] = np.divmod(table[:, 1], 1)
    table, unique_indices = np.unique(table, axis=0, return_inverse=True)
    mutation_indices = unique_indices.ravel()[np.concatenate(mutation_batches)]
    # Sort the pairs by mutation, and then by chromosome.
    chromosomes = np.concatenate(carrier_batches)
    mutation_indices, chromosomes = np.divmod(
        np.sort(mutation_indices * 2 * len(birth_generations) + chromosomes),
        2 * len(birth_generations),
    )
    carried_indices, offsets = np.unique(mutation_indices, return_index=True)
    table = table[carried_indices]
    carriers = np.split(chromosomes, offsets)[1:]
    ranks, times, coefficients, dominance, tags = table.T
    # Tags depend on the thread count, so equal mutations are ordered by their carriers.
    tagged_indices = np.flatnonzero(tags)
    ordered = sorted(
        (table[row_index, :-1].tolist(), carriers[row_index].tolist())
        for row_index in tagged_indices
    )
    for index, (_, nodes) in zip(tagged_indices, ordered, strict=True):
        carriers[index] = np.array(nodes)
    positions = ranks_to_positions(
        build_mutation_model(history.model).targets, ranks.astype(np.int64)
    )
    return SampledMutations(
        positions,
        history.mutation_start - times.astype(np.int64),
        coefficients,
        dominance,
        carriers,
    )
