"""The selected mutations of a sample, with their carriers from the bred haplotypes.

A VCF uses the carriers directly. A tree sequence has each mutation on the branch that spans its
origin.
"""

import bisect
import functools
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import tskit

from popsim.model.genetic_map import compute_chromosome_offsets
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Integers
from popsim.utils.progress import log

ANCESTRAL_ALLELE, _DERIVED_BASES = "A", "TGC"


class SelectedMutation(NamedTuple):
    """A mutation at a named site or from a DFE, which arose in generation `origin`."""

    # The chromosome's index in the genome. Abstract loci are on chromosome 0.
    chromosome: int
    position: int
    origin: int
    # The selection and dominance coefficients, in the form of the tskit metadata.
    effects: dict[str, Any]
    # The sample nodes that carry the mutation.
    carriers: Integers


def _iter_site_mutations(sample: SampleSet) -> Iterator[SelectedMutation]:
    ancestry, model = sample.ancestry, sample.ancestry.model
    alleles = ancestry.get_selected_alleles(sample.steps, sample.individuals)

    def format_by_deme(values: tuple[float, ...]) -> float | dict[str, float]:
        values_by_deme = dict(zip(model.history.names, values, strict=True))
        return values[0] if len(set(values)) == 1 else values_by_deme

    for site_index, site in enumerate(model.natural_selection.sites):
        effects = {
            "selection": format_by_deme(site.coefficients),
            "dominance": format_by_deme(site.dominance),
        }
        chromosome, position = (
            (0, site.position) if isinstance(site.position, int) else site.position
        )
        origin = ancestry.selected.origins[site_index]
        carriers = np.flatnonzero(alleles[..., site_index])
        yield SelectedMutation(chromosome, position, origin, effects, carriers)


def _iter_dfe_mutations(
    sample: SampleSet, include_substitutions: bool
) -> Iterator[SelectedMutation]:
    from popsim.engine.selection.sampled_mutations import collect_sampled_mutations
    from popsim.engine.selection.substitutions import get_substitutions

    if not isinstance(sample.ancestry, PopulationAncestry):
        log.warning(
            "The DFE shapes the genealogy above your pedigree, but its mutations are not followed "
            "into the pedigree, so they are not written."
        )
        return
    history = sample.ancestry.selected
    tables = [collect_sampled_mutations(history, sample.steps, sample.individuals)]
    if include_substitutions:
        tables.append(get_substitutions(history, sample.steps))
    rows = itertools.chain.from_iterable(
        zip(*(column.tolist() for column in columns), carriers, strict=True)
        for *columns, carriers in tables
    )
    offsets = compute_chromosome_offsets(sample.ancestry.model.genome.chromosomes).tolist()  # type: ignore[union-attr]
    get_carried_mask = functools.cache(sample.get_carried_mask)
    for position, origin, selection, dominance, carrier_nodes in rows:
        chromosome_index = bisect.bisect(offsets, position) - 1
        if len(carrier_nodes := carrier_nodes[get_carried_mask(chromosome_index)[carrier_nodes]]):
            yield SelectedMutation(
                chromosome_index,
                position - offsets[chromosome_index],
                origin,
                {"selection": selection, "dominance": dominance},
                carrier_nodes,
            )


def find_selected_mutations(
    sample: SampleSet, include_substitutions: bool = False
) -> list[SelectedMutation]:
    """Return the sample's selected mutations in genome order, oldest first within a position.

    Substitutions are the DFE's mutations that had fixed by the oldest sampled generation.
    """
    selection = sample.ancestry.model.natural_selection
    mutations = [
        *(_iter_site_mutations(sample) if selection.sites else ()),
        *(_iter_dfe_mutations(sample, include_substitutions) if selection.dfe else ()),
    ]
    return sorted(
        mutations, key=lambda mutation: (mutation.chromosome, mutation.position, -mutation.origin)
    )


def group_by_position(
    mutations: list[SelectedMutation], chromosome: int
) -> Iterator[tuple[int, list[tuple[str, SelectedMutation]]]]:
    """Yield each mutated position of `chromosome`, with its (derived allele, mutation) pairs."""
    chromosome_mutations = (mutation for mutation in mutations if mutation.chromosome == chromosome)
    for position, group in itertools.groupby(
        chromosome_mutations, key=lambda mutation: mutation.position
    ):
        yield (
            position,
            [
                (_DERIVED_BASES[rank % 3] * (1 + rank // 3), mutation)
                for rank, mutation in enumerate(group)
            ],
        )


def _find_mutation_nodes(tree: tskit.Tree, mutation: SelectedMutation) -> list[int]:
    """Return the oldest nodes that carry `mutation`. A standing allele may have several."""
    sample_counts: dict[int, int] = {}
    for node in mutation.carriers.tolist():
        if sum(sample_counts.values()) >= len(mutation.carriers):
            break
        while (parent := tree.parent(node)) != tskit.NULL and tree.time(parent) <= mutation.origin:
            node = parent
        sample_counts[node] = tree.num_samples(node)
    if sum(sample_counts.values()) != len(mutation.carriers):
        raise AssertionError("the traced tree and the bred genotypes disagree about a mutation")
    return list(sample_counts)


def add_selected_mutations(
    tables: tskit.TableCollection, mutations: list[SelectedMutation], offsets: Mapping[int, int]
) -> None:
    """Add `mutations` to `tables`, in which each chromosome starts at `offsets[index]`.

    They replace any neutral mutations at their positions, so that genotypes equal the bred ones.
    """
    sites = [
        (offset + position, site_mutations)
        for chromosome_index, offset in offsets.items()
        for position, site_mutations in group_by_position(mutations, chromosome_index)
    ]
    if not sites:
        return
    if has_neutral := len(tables.sites) > 0:
        is_replaced = np.isin(tables.sites.position, [position for position, _ in sites])
        tables.delete_sites(np.flatnonzero(is_replaced), record_provenance=False)
    tree, first_site = tskit.Tree(tables.tree_sequence()), len(tables.sites)
    for site, (position, site_mutations) in enumerate(sites, start=first_site):
        tree.seek(position)
        tables.sites.add_row(position, ANCESTRAL_ALLELE)
        for allele, mutation in site_mutations:
            metadata = json.dumps(mutation.effects | {"origin": mutation.origin}).encode()
            for node in _find_mutation_nodes(tree, mutation):
                tables.mutations.add_row(
                    site, node, allele, metadata=metadata, time=mutation.origin
                )
    tables.mutations.metadata_schema = tskit.MetadataSchema.permissive_json()
    if has_neutral:
        tables.sort(edge_start=len(tables.edges))
        tables.build_index()
    if any(len(site_mutations) > 1 for _, site_mutations in sites):
        tables.compute_mutation_parents()
