"""Tracts: the founder haplotype from which each interval of a sample descends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.genealogies.forests import Forest, compute_stable_order
from popsim.genealogies.lineages import GENEALOGY_SIZE_HINT
from popsim.genealogies.plan import GenealogyPlan, trace_forests
from popsim.sources.ancestry import Ancestry
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.jit import kernel
from popsim.utils.parallel import report_progress
from popsim.utils.resources import require_memory

# The rows that one kernel call finds. Tests lower it, so that small samples span several calls.
TRACT_BATCH_SIZE = 2**18
_BYTES_PER_TRACT = 50


class TractColumns(NamedTuple):
    """One chromosome's tracts as int64 [tract] columns, sorted by haplotype and then `left`.

    Adjacent tracts with the same source are merged.
    """

    # 2·(index in the sample) + slot.
    haplotype: Integers
    left: Integers
    right: Integers
    # The founder's step, and its haplotype as 2·individual + slot. Where one parent in a pedigree
    # is unknown, the source is the child's own haplotype in that parent's slot.
    step: Integers
    source: Integers


class _ParentEdges(NamedTuple):
    """A forest's edges, sorted by child and then `left`. Those of node n begin at `offsets[n]`."""

    offsets: Integers
    left: Array
    right: Array
    parent: Array


@kernel
def _find_root_tracts(
    edges: _ParentEdges,
    length: int,
    sample_nodes: Integers,
    cursor: Integers,
    path: Integers,
    rows: Integers,
) -> int:
    """Fill `rows` with (haplotype, left, right, root), and return the number written.

    `cursor` holds the sample index and position at which to start, and is updated for the next
    call. `path` is int64 [height, 2] scratch: the nodes from the sample up to the root, each with
    the position at which it ceases to be an ancestor.
    """
    row_count = 0
    while cursor[0] < len(sample_nodes):
        haplotype, position, height = sample_nodes[cursor[0]], cursor[1], 0
        path[0, 0], path[0, 1] = haplotype, length
        while position < length:
            while path[height, 1] <= position:
                height -= 1
            node, right = path[height, 0], path[height, 1]
            while edges.offsets[node] < edges.offsets[node + 1]:
                first, stop = edges.offsets[node], edges.offsets[node + 1]
                edge = first + find_floor_index(edges.left[first:stop], position)
                node, right = edges.parent[edge], min(right, edges.right[edge])
                height += 1
                path[height, 0], path[height, 1] = node, right
            if row_count and rows[row_count - 1, 0] == haplotype and rows[row_count - 1, 3] == node:
                rows[row_count - 1, 2] = right
            elif row_count == len(rows):
                cursor[1] = position
                return row_count
            else:
                rows[row_count, 0], rows[row_count, 1] = haplotype, position
                rows[row_count, 2], rows[row_count, 3] = right, node
                row_count += 1
            position = right
        cursor[0], cursor[1] = cursor[0] + 1, 0
    return row_count


def _compute_tracts(forest: Forest, sample_nodes: Integers, ancestry: Ancestry) -> TractColumns:
    """Return the tracts of `sample_nodes` in a forest that was traced to the founders.

    In such a forest, a node has a parent either throughout its material or nowhere.
    """
    order, node_count = compute_stable_order(forest.left, forest.child), len(forest.generation)
    offsets = np.r_[0, np.bincount(forest.child, minlength=node_count).cumsum()]
    edges = _ParentEdges(offsets, forest.left[order], forest.right[order], forest.parent[order])
    cursor = np.zeros(2, np.int64)
    path = np.empty((node_count + 1, 2), np.int64)
    batches = list[Integers]()
    while cursor[0] < len(sample_nodes) or not batches:
        report_progress()
        require_memory(
            _BYTES_PER_TRACT * TRACT_BATCH_SIZE * len(batches),
            "finding the tracts",
            GENEALOGY_SIZE_HINT,
        )
        rows = np.empty((TRACT_BATCH_SIZE, 4), np.int64)
        batches.append(
            rows[: _find_root_tracts(edges, forest.length, sample_nodes, cursor, path, rows)]
        )
    haplotype, left, right, root = (
        np.concatenate([batch[:, column] for batch in batches]) for column in range(4)
    )
    sources = ancestry.unpack_haplotypes(forest.generation, forest.chromosome)
    return TractColumns(haplotype, left, right, forest.generation[root], sources[root])


def iter_founder_tracts(plan: GenealogyPlan) -> Iterator[TractColumns]:
    """Yield each chromosome's tracts, from the same meioses as the sample's genealogy."""
    if plan.sample.generations is None:
        raise PopsimError("give --generations, to say how far back the founders lie")
    with trace_forests(plan, to_founders=True) as forests:
        for chromosome_index, forest in zip(plan.chromosome_indices, forests, strict=True):
            yield _compute_tracts(
                forest,
                np.flatnonzero(plan.sample.get_carried_mask(chromosome_index)),
                plan.sample.ancestry,
            )
