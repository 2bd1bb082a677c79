"""Tracts and shared segments, base by base, from the founder's haplotype at each base."""

import itertools

import numpy as np


def find_roots(trees, nodes):
    """Return the root above each of `nodes` at each base, as int [node, base]."""
    roots = np.empty((len(nodes), int(trees.sequence_length)), int)
    for tree in trees.trees():
        for row, node in enumerate(nodes):
            roots[row, int(tree.interval.left) : int(tree.interval.right)] = [
                node,
                *tree.ancestors(node),
            ][-1]
    return roots


def iter_runs(values, lengths):
    """Yield (chromosome, left, right, value) for each maximal run whose value is not None."""
    values = iter(values)
    for name, length in lengths.items():
        left = 0
        for value, run in itertools.groupby(itertools.islice(values, length)):
            right = left + len(list(run))
            if value is not None:
                yield name, left, right, value
            left = right


def classify_ibd(sources1, sources2):
    """Return the IBD state of two individuals' sources at one base. None marks an absent copy."""
    sources1, sources2 = (
        [source for source in sources if source is not None] for sources in (sources1, sources2)
    )
    if len(sources1) == 2 and sources2 in (sources1, sources1[::-1]):
        return "IBD2"
    return "IBD1" if set(sources1) & set(sources2) else None


def iter_segment_rows(genomes, lengths):
    """Yield the rows of `ibd` without cm. `genomes[id]` has two sources for each base."""
    for id1, id2 in itertools.combinations_with_replacement(genomes, 2):
        if id1 == id2:
            states = ("HBD" if a == b and a is not None else None for a, b in genomes[id1])
        else:
            states = map(classify_ibd, genomes[id1], genomes[id2], strict=True)
        for run in iter_runs(states, lengths):
            yield id1, id2, *run


def iter_pair_rows(genomes):
    """Yield id1, id2, kinship, the fractions of IBD0, IBD1 and IBD2, and both inbreeding values."""
    inbreeding = {name: np.mean([a == b for a, b in genome]) for name, genome in genomes.items()}
    for id1, id2 in itertools.combinations(genomes, 2):
        source_pairs = list(zip(genomes[id1], genomes[id2], strict=True))
        kinship = np.mean([a == b for x, y in source_pairs for a in x for b in y])
        states = list(itertools.starmap(classify_ibd, source_pairs))
        fractions = (
            states.count(ibd_state) / len(source_pairs) for ibd_state in (None, "IBD1", "IBD2")
        )
        yield id1, id2, kinship, *fractions, inbreeding[id1], inbreeding[id2]
