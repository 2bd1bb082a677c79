"""What breeders record besides the parents: selfings, doubled haploids, clones and twins."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from popsim.utils.arrays import Array, Integers

MAX_SELFINGS = 100


class BreedingRecords(NamedTuple):
    """Arrays of shape [individual]. `build_parent_table` expands them into rows.

    An individual's line starts with the cross of its parents, or with the parent itself if there
    is only one. It is then selfed for some generations, and finally a gamete may be doubled.
    """

    # bool
    doubled_haploid: Array
    # int64: the number of generations of selfing.
    selfed: Integers
    # int64: the row that it was propagated from, or -1.
    clone_of: Integers
    # int64: the first row of its identical twins, which may be its own, or -1.
    twin: Integers


def build_empty_records(count: int) -> BreedingRecords:
    clone_of, twin = np.full((2, count), -1)
    return BreedingRecords(np.zeros(count, bool), np.zeros(count, np.int64), clone_of, twin)


def fill_with_own_index(rows: Integers) -> Integers:
    """Return `rows`, such as `twin`, with each -1 replaced by the entry's own index."""
    return np.where(rows < 0, np.arange(len(rows)), rows)


def find_ortets(records: BreedingRecords) -> Integers:
    """Return the sexually born individual that each was cloned from, or else its own row."""
    ortets = fill_with_own_index(records.clone_of)
    for _ in range(len(ortets).bit_length()):
        ortets, previous = ortets[ortets], ortets
        if (ortets == previous).all():
            break
    return ortets


def has_single_parent(parents: Integers) -> Array:
    """Return whether each individual has at most one known parent, which it may have twice."""
    return (parents[:, 0] == parents[:, 1]) | (parents.min(axis=1) < 0)


def count_meioses(parents: Integers, records: BreedingRecords) -> Integers:
    """Return the generations from each individual up to its parents. A clone counts as one."""
    counts = records.selfed + records.doubled_haploid + ~has_single_parent(parents)
    return np.where(records.clone_of < 0, np.maximum(1, counts), 1)


def resolve_clone_parents(parents: Integers, records: BreedingRecords) -> Integers:
    """Return `parents`, with a clone's source in both of its slots."""
    return np.where(records.clone_of[:, None] < 0, parents, records.clone_of[:, None])


def iter_contradictions(
    parents: Integers, records: BreedingRecords, describe_row: Callable[[int], str]
) -> Iterator[tuple[int, str]]:
    """Yield each row whose records contradict those of its twin or source, with a message."""
    pairs, ortets = np.sort(parents, axis=1), find_ortets(records)
    twins, sources = fill_with_own_index(records.twin), records.clone_of
    lines = np.c_[records.doubled_haploid, records.selfed]
    has_only_source = ((pairs < 0) | (pairs == sources[:, None])).all(axis=1)
    is_twin_and_clone = (sources >= 0) & (records.twin >= 0)
    for is_mismatch, other_rows, template in (
        (pairs != pairs[twins], twins, "an identical twin of {}, but has other parents"),
        (lines != lines[twins], twins, "an identical twin of {}, but not selfed or doubled alike"),
        (is_twin_and_clone[:, None], sources, "both an identical twin and a clone of {}"),
        (
            (pairs != pairs[ortets]) & ~has_only_source[:, None],
            sources,
            "a clone of {}, but has other parents. Give it the same ones, or none",
        ),
        (
            (lines != lines[ortets]) & (lines > 0),
            sources,
            "a clone of {}, but not selfed or doubled alike",
        ),
    ):
        for row in np.flatnonzero(is_mismatch.any(axis=1)).tolist():
            yield row, f"{describe_row(row)} is {template.format(describe_row(other_rows[row]))}"
