"""A forward run in plain Python that records every edge. It shares no code with popsim."""

import itertools

import tskit

from tests import reference, reference_chromosomes
from tests.reference import get_random_word


def build_locus_genome(rates):
    """Return a genome's length, and a function from gamete word to (left, right, homolog) runs."""

    def iter_runs(gamete):
        return [
            (locus, locus + 1, homolog)
            for locus, homolog in enumerate(reference.draw_homologs(rates, gamete))
        ]

    return len(rates) + 1, iter_runs


def build_chromosome_genome(chromosomes):
    """Return the same as `build_locus_genome`, for (knots, rates) chromosomes laid end to end."""
    starts = [0, *itertools.accumulate(knots[-1] for knots, _ in chromosomes)]

    def iter_runs(gamete):
        for index, (chromosome, start) in enumerate(zip(chromosomes, starts, strict=False)):
            homolog, crossover_positions = reference_chromosomes.draw_meiosis(
                chromosome, index, gamete
            )
            for left, right in itertools.pairwise([0, *crossover_positions, chromosome[0][-1]]):
                if left < right:
                    yield start + left, start + right, homolog
                homolog = 1 - homolog

    return starts[-1], iter_runs


def draw_neutral_births(demography, seed, generation, replicate=0):
    """Return each individual's two parents, and the random words of its two gametes."""
    key = get_random_word(
        get_random_word(get_random_word(get_random_word(seed, 0), replicate), 0), generation
    )
    return [
        (
            demography.draw_parents(key, generation, deme, member),
            [
                reference_chromosomes.get_gamete_word(seed, replicate, generation, individual, slot)
                for slot in (0, 1)
            ],
        )
        for deme, size in enumerate(demography.get_sizes(generation))
        for member, individual in enumerate(range(deme << 32, (deme << 32) + size))
    ]


def record_all_edges(demography, genome, seed, generations):
    births = [
        draw_neutral_births(demography, seed, generation) for generation in range(generations)
    ]
    return build_tables(births, sum(demography.get_sizes(generations)), genome)


def build_tables(births, founder_count, genome):
    """Return the tables and each (generation, individual)'s first node. `births[0]` is youngest."""
    length, iter_runs = genome
    tables, nodes = tskit.TableCollection(length), {}
    for generation, generation_births in reversed(
        list(enumerate([*births, [((), ())] * founder_count]))
    ):
        for index, (parents, gametes) in enumerate(generation_births):
            nodes[generation, index] = first_node = tables.nodes.add_row(time=generation)
            tables.nodes.add_row(time=generation)
            for slot, (parent, gamete) in enumerate(zip(parents, gametes, strict=True)):
                parent_node = nodes[generation + 1, parent]
                for left, right, homolog in iter_runs(gamete):
                    tables.edges.add_row(left, right, parent_node + homolog, first_node + slot)
    tables.sort()
    return tables, nodes


def simplify_tables(tables, nodes, sample):
    """Return nodes as (generation, individual), and edges as (parent, child, left, right).

    The samples come first, and the other nodes are sorted by generation and chromosome.
    """
    samples = [nodes[individual] + slot for individual in sample for slot in (0, 1)]
    trees, node_map = tables.tree_sequence().simplify(
        samples, keep_input_roots=True, map_nodes=True
    )
    edges = tskit.EdgeTable()
    for tree in trees.trees():
        for child, parent in tree.parent_dict.items():
            # A tree that has coalesced ends there.
            if tree.num_samples(child) < len(samples):
                edges.add_row(*tree.interval, parent, child)
    edges.squash()
    used_nodes = {*range(len(samples)), *edges.parent}
    kept_nodes = sorted(
        (first_node + slot not in samples, individual, slot, node_map[first_node + slot])
        for individual, first_node in nodes.items()
        for slot in (0, 1)
        if node_map[first_node + slot] in used_nodes
    )
    rank = {node: index for index, (*_, node) in enumerate(kept_nodes)}
    return [individual for _, individual, *_ in kept_nodes], sorted(
        (rank[edge.parent], rank[edge.child], edge.left, edge.right) for edge in edges
    )
