"""Small samples, with an independent record of the founder haplotype at every base."""

import functools
from typing import NamedTuple

import numpy as np

import popsim
from tests import reference_genealogy as reference
from tests.genealogies.test_genealogy import (
    CHROMOSOMES,
    GENOME,
    MAP,
    PAPER_MODEL,
    PIECEWISE_MAP,
    build_constant_graph,
)
from tests.models import MATINGS, SPLIT
from tests.reference_matings import ReferenceDemography
from tests.reference_segments import find_roots

LENGTHS = {"a": 1000, "b": 7, "c": 300}
FAMILY = """id,father,mother,deme
Abe,,,north
Bea,,,south
Edda,,,
Carl,Abe,Bea,south
Dora,Abe,Bea,south
Gus,Carl,Dora,south
Hana,Carl,Edda,south
Kit,Gus,,north
Ivy,Gus,Hana,south
Jo,Gus,Hana,south
"""


class SegmentCase(NamedTuple):
    options: dict
    lengths: dict
    # [chromosome][base]: cM from its start.
    maps: dict
    # [id][base][slot]: the founder's ID and slot.
    genomes: dict


def _compute_cumulative_cm(knots, rates):
    return 100 * np.r_[0, np.repeat(rates, np.diff(knots)).cumsum()]


def _build_forward_case(model, demography, chromosomes, lengths, generations):
    """Return a case from a plain-Python forward run that records every edge."""
    genome = reference.build_chromosome_genome(chromosomes)
    tables, nodes = reference.record_all_edges(demography, genome, 3, generations)
    founder_haplotypes = {
        first_node + slot: (f"g{generation}i{index}", slot)
        for (generation, index), first_node in nodes.items()
        for slot in (0, 1)
    }
    sample = [(0, 0), (0, 1), (0, 4), (0, 5), (1, 2), (2, 0), (2, 3), (generations, 2)]
    trees, genomes = tables.tree_sequence(), {}
    for generation, index in sample:
        roots = find_roots(trees, [nodes[generation, index], nodes[generation, index] + 1])
        genomes[f"g{generation}i{index}"] = [
            (founder_haplotypes[a], founder_haplotypes[b]) for a, b in roots.T
        ]
    options = model | {"seed": 3, "generations": generations, "individuals": [*genomes]}
    maps = {
        name: _compute_cumulative_cm(*chromosome)
        for name, chromosome in zip(lengths, chromosomes, strict=True)
    }
    return SegmentCase(options, lengths, maps, genomes)


@functools.cache
def build_case(name):
    if name == "demes":
        model = {"demography": SPLIT, **MATINGS["families"], **GENOME}
        return _build_forward_case(
            model, ReferenceDemography(SPLIT, **MATINGS["families"]), CHROMOSOMES, LENGTHS, 4
        )
    if name == "map":
        model = {"population_size": 6, **MATINGS["monogamy"], **MAP}
        return _build_forward_case(
            model,
            ReferenceDemography(build_constant_graph(6), **MATINGS["monogamy"]),
            [PIECEWISE_MAP],
            {"1": 1000},
            5,
        )
    generations = {"selfing": 6, "long after coalescence": 60}[name]
    return _build_forward_case(
        PAPER_MODEL | GENOME,
        ReferenceDemography(build_constant_graph(7, 0.5)),
        CHROMOSOMES,
        LENGTHS,
        generations,
    )


CASES = ("selfing", "long after coalescence", "demes", "map")


def build_family():
    header, *rows = (line.split(",") for line in FAMILY.splitlines())
    return popsim.read_pedigree(dict(zip(header, map(list, zip(*rows, strict=True)), strict=True)))


def compute_family_genomes(**options):
    """Return the genomes from the roots of the same seed's trees, in which founders are samples."""
    trees = popsim.genealogy(build_family(), individuals="all", **options)
    founder_haplotypes = {
        node: (individual.metadata["id"], slot)
        for individual in trees.individuals()
        for slot, node in enumerate(individual.nodes)
    }
    founder_haplotypes = {
        node: ("unknown parent of Kit", 0) if haplotype == ("Kit", 1) else haplotype
        for node, haplotype in founder_haplotypes.items()
    }
    return {
        individual.metadata["id"]: [
            (founder_haplotypes[a], founder_haplotypes[b])
            for a, b in find_roots(trees, individual.nodes).T
        ]
        for individual in trees.individuals()
    }


def collapse_founder_haplotypes(genomes):
    return {
        name: [((a, 0), (b, 0)) for (a, _), (b, _) in genome] for name, genome in genomes.items()
    }


def get_rows(table, *excluded_columns):
    return list(
        zip(
            *(column.tolist() for name, column in table.items() if name not in excluded_columns),
            strict=True,
        )
    )
