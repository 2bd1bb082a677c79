"""The states of a backward chain, and the outcomes that its rules yield.

A state lists the individuals that carry sampled copies. An individual is (deme, chromosomes, sex),
and a chromosome is the string of its sampled loci: "i", "j" or "ij". So q12 in deme 0 is ((0,
("ij", "ij"), EITHER_SEX),). A state does not record which chromosome is maternal: by symmetry that
is uniform, and it is drawn where it matters. Sexes are recorded only in models where they affect an
individual's parents. An individual that is sampled from an older generation has a negative
placeholder deme until that generation is reached.

A rule yields outcomes (value, weight, factors), whose probability is the constant `weight` times
the product of `factors`. A factor is a function from `probabilities.py`, followed by its arguments.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

# The sex of an individual whose sex is irrelevant, or has not been drawn yet.
EITHER_SEX = -1

Individual = tuple[int, tuple[str, ...], int]
State = tuple[Individual, ...]
Factor = tuple[Any, ...]
Outcome = tuple[tuple[Any, ...], float, tuple[Factor, ...]]


def select_loci(
    individuals: Iterable[tuple[int, Sequence[str], int]], loci: dict[str, str]
) -> State:
    """Return the state that has only the keys of `loci`, each relabelled as its value."""
    state = []
    for deme, chromosomes, sex in individuals:
        selected = (
            "".join(new for old, new in loci.items() if old in chromosome)
            for chromosome in chromosomes
        )
        if sorted_chromosomes := tuple(sorted(filter(None, selected))):
            state.append((deme, sorted_chromosomes, sex))
    return tuple(sorted(state))


def drop_coalesced_loci(individuals: Sequence[tuple[int, Sequence[str], int]]) -> State:
    """Return the state without the loci whose two copies are on one chromosome."""
    all_chromosomes = [
        chromosome for _, chromosomes, _ in individuals for chromosome in chromosomes
    ]
    uncoalesced = {
        locus: locus
        for locus in "ij"
        if all(chromosome.count(locus) < 2 for chromosome in all_chromosomes)
    }
    return select_loci(individuals, uncoalesced)


def list_loci(state: State) -> str:
    """Return the uncoalesced loci of `state`: "ij", "i", "j" or ""."""
    present = "".join(chromosome for _, chromosomes, _ in state for chromosome in chromosomes)
    return "".join(locus for locus in "ij" if locus in present)


def group_by_first_field(items: Iterable[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """Group the sorted `items` by their first field, such as their deme."""
    return ((key, list(group)) for key, group in itertools.groupby(items, lambda item: item[0]))


def merge_sorted(groups: Iterable[Sequence[Any]]) -> tuple[Any, ...]:
    return tuple(sorted(itertools.chain(*groups)))


def combine_ordered(choices: Iterable[Iterable[Outcome]]) -> Iterator[Outcome]:
    """Yield the joint outcomes of independent `choices`, with their values concatenated."""
    for outcomes in itertools.product(*choices):
        values, weights, factors = zip(((), 1, ()), *outcomes, strict=True)
        yield sum(values, ()), math.prod(weights), sum(factors, ())


def combine_unordered(choices: Iterable[Iterable[Outcome]]) -> Iterator[Outcome]:
    """Yield the joint outcomes of independent `choices`, with their values merged and sorted."""
    return (
        (tuple(sorted(values)), weight, factors)
        for values, weight, factors in combine_ordered(choices)
    )


def iter_partitions(items: Sequence[Any]) -> Iterator[list[Any]]:
    """Yield every partition of `items` into blocks."""
    if not items:
        yield []
        return
    for blocks in iter_partitions(items[1:]):
        yield [[items[0]], *blocks]
        for index, block in enumerate(blocks):
            yield [*blocks[:index], [items[0], *block], *blocks[index + 1 :]]
