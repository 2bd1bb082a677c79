"""The trees along a genomic interval as plain arrays, and concatenation of such intervals."""

from typing import NamedTuple

import numpy as np

from popsim.utils.arrays import Array, Integers


class Forest(NamedTuple):
    """The edge and node columns of the trees along an interval of `length` positions.

    A node is one chromosome of the pedigree, so `generation` and `chromosome` identify it across
    intervals. The sample nodes come first.
    """

    length: int
    # int32 [edge], or int64 if `length` needs it.
    left: Array
    right: Array
    # int32 [edge]: node indices.
    parent: Array
    child: Array
    # int64 [node].
    generation: Integers
    chromosome: Integers


def _get_bit_width(key: Array) -> int:
    return int(key.max(initial=0)).bit_length()


def compute_stable_order(*keys: Array) -> Integers:
    """Return `np.lexsort(keys)` for non-negative integer keys.

    Keys and row indices are packed into one int64, because NumPy sorts values several times faster
    than it computes an argsort.
    """
    row_count, (key, *remaining_keys) = len(keys[0]), keys
    index_bits = row_count.bit_length()
    used_bits = index_bits + _get_bit_width(key)
    if used_bits > 63:
        order = np.argsort(key, kind="stable")
    else:
        order = np.left_shift(key, index_bits, dtype=np.int64)
        order |= np.arange(row_count)
        while remaining_keys and used_bits + (key_bits := _get_bit_width(remaining_keys[0])) <= 63:
            order |= np.left_shift(remaining_keys.pop(0), used_bits, dtype=np.int64)
            used_bits += key_bits
        order.sort()
        order &= (1 << index_bits) - 1
    return (
        order[compute_stable_order(*(other_key[order] for other_key in remaining_keys))]
        if remaining_keys
        else order
    )


def _assign_node_ids(
    generation: Integers, chromosome: Integers, sample_count: int
) -> tuple[Array, Array]:
    """Deduplicate nodes. Return each row's node ID, and one row for each ID.

    IDs are assigned to the samples first, and then by generation and chromosome.
    """
    order = compute_stable_order(chromosome, generation)
    is_new = np.r_[True, (np.diff(generation[order]) != 0) | (np.diff(chromosome[order]) != 0)]
    unique_rows = order[is_new]
    id_order = np.argsort(unique_rows >= sample_count, kind="stable")
    node_ids, unique_ids = np.empty(len(order), np.int32), np.empty(len(unique_rows), np.int32)
    unique_ids[id_order] = np.arange(len(unique_rows))
    node_ids[order] = unique_ids[is_new.cumsum() - 1]
    return node_ids, unique_rows[id_order]


def concatenate_forests(forests: list[Forest], sample_count: int) -> tuple[Forest, list[Array]]:
    """Lay `forests` end to end, with edges squashed and in tskit's order.

    Also returns each forest's map from old to new node indices. The list `forests` is emptied, to
    free its memory for the sort.
    """
    generation = np.concatenate([forest.generation for forest in forests])
    chromosome = np.concatenate([forest.chromosome for forest in forests])
    node_ids, unique_rows = _assign_node_ids(generation, chromosome, sample_count)
    generation, chromosome = generation[unique_rows], chromosome[unique_rows]
    length = sum(forest.length for forest in forests)
    edge_count = sum(len(forest.left) for forest in forests)
    left, right = (np.empty(edge_count, np.int32 if length < 2**31 else np.int64) for _ in range(2))
    parent, child = (np.empty(edge_count, np.int32) for _ in range(2))
    node_maps, start, edge_offset = [], 0, 0
    while forests:
        forest = forests.pop(0)
        node_map, node_ids = np.split(node_ids, [len(forest.generation)])
        rows, offset = slice(edge_offset, edge_offset + len(forest.left)), left.dtype.type(start)
        left[rows], right[rows] = forest.left + offset, forest.right + offset
        parent[rows], child[rows] = node_map[forest.parent], node_map[forest.child]
        node_maps.append(node_map)
        start, edge_offset = start + forest.length, rows.stop
    # An ancient sample's ID precedes those of younger parents, so IDs are then not in time order.
    time_keys = [generation[parent]] if generation[sample_count - 1] else []
    order = compute_stable_order(left, child, parent, *time_keys)
    for column in (left, right, parent, child):
        column[:] = column[order]
    del order
    is_first = np.ones(len(left), bool)
    is_first[1:] = (
        (left[1:] != right[:-1]) | (child[1:] != child[:-1]) | (parent[1:] != parent[:-1])
    )
    edges = left[is_first], right[np.roll(is_first, -1)], parent[is_first], child[is_first]
    return Forest(length, *edges, generation, chromosome), node_maps
