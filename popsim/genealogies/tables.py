"""Conversion of a forest to tskit tables."""

import functools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import tskit

from popsim.genealogies.forests import Forest, compute_stable_order
from popsim.genealogies.plan import GenealogyPlan
from popsim.model.inheritance import AUTOSOME
from popsim.sources.ancestry import Ancestry
from popsim.utils.arrays import Array, Integers
from popsim.utils.progress import log

_SEX_JSON = {"": "", "F": ',"sex":"F"', "M": ',"sex":"M"'}
_get_permissive_schema = functools.cache(tskit.MetadataSchema.permissive_json)


@functools.cache
def _get_top_level_schema() -> tskit.MetadataSchema:
    """Return a JSON schema with the `type` and `properties` that pyslim needs to extend it."""
    return tskit.MetadataSchema({"codec": "json", "type": "object", "properties": {}})


def _get_node_individuals(forest: Forest, ancestry: Ancestry) -> Integers:
    return ancestry.unpack_haplotypes(forest.generation, forest.chromosome) // 2


def build_topology_tables(
    forest: Forest, carried_mask: Array, ancestry: Ancestry
) -> tskit.TableCollection:
    """Return sorted, indexed tables of nodes and edges. `carried_mask` marks the sample nodes."""
    tables = tskit.TableCollection(forest.length)
    tables.time_units = "generations" if ancestry.has_generation_times else tskit.TIME_UNITS_UNKNOWN
    is_sample = np.zeros(len(forest.generation), bool)
    is_sample[: len(carried_mask)] = carried_mask
    times = ancestry.get_times(forest.generation, _get_node_individuals(forest, ancestry))
    tables.nodes.set_columns(flags=is_sample * np.uint32(tskit.NODE_IS_SAMPLE), time=times)
    tables.edges.set_columns(forest.left, forest.right, forest.parent, forest.child)
    if not ancestry.has_chronological_steps:
        tables.sort()
        tables.build_index()
        return tables
    # These equal the indexes of `build_index`, which takes several times as long.
    tables.indexes = tskit.TableCollectionIndexes(
        compute_stable_order(forest.left).astype(np.int32),
        (len(forest.right) - 1 - compute_stable_order(forest.right[::-1])).astype(np.int32),
    )
    return tables


def _build_individuals(
    ancestry: Ancestry, steps: Integers, individuals: Integers
) -> tuple[Array, list[bytes]]:
    """Return each node's individual ID, and each individual's metadata.

    The nodes of one individual must be adjacent.
    """
    is_new = np.r_[True, (np.diff(steps) != 0) | (np.diff(individuals) != 0)]
    unique_individuals = steps[is_new], individuals[is_new]
    rows = zip(
        map(json.dumps, ancestry.get_ids(*unique_individuals)),
        ancestry.get_sexes(*unique_individuals).tolist(),
        strict=True,
    )
    metadata = [f'{{"id":{name}{_SEX_JSON[sex]}}}'.encode() for name, sex in rows]
    return is_new.cumsum() - 1, metadata


def _iter_chromosome_metadata(plan: GenealogyPlan, carried_mask: Array) -> Iterator[dict[str, Any]]:
    modes = plan.sample.ancestry.model.genome.inheritance_modes
    for (name, length), (index, left), is_carried in zip(
        plan.chromosome_lengths.items(), plan.chromosome_offsets.items(), carried_mask, strict=True
    ):
        entry: dict[str, Any] = {"name": name, "left": left, "right": left + length}
        if modes[index] != AUTOSOME:
            entry |= {
                "inheritance": modes[index].name,
                "samples": np.flatnonzero(is_carried).tolist(),
            }
        yield entry


def build_annotated_tables(
    forest: Forest, plan: GenealogyPlan, ancestors: bool
) -> tskit.TableCollection:
    """Return the tables of `forest`, with populations, individuals and chromosome metadata.

    Nodes 2k and 2k + 1 are always those of the sample's individual k. A node that carries none of
    the planned chromosomes is not flagged as a sample, and has no individual. Non-sample nodes get
    individuals only with `ancestors`.
    """
    ancestry = plan.sample.ancestry
    sample_count = plan.haplotype_count
    carried_mask = plan.carried_mask
    tables = build_topology_tables(forest, is_sample := carried_mask.max(axis=0), ancestry)
    tables.populations.metadata_schema = tables.individuals.metadata_schema = (
        _get_permissive_schema()
    )
    for name in ancestry.deme_names:
        tables.populations.add_row({"name": name, "description": str(ancestry)})
    annotated_nodes = slice(None if ancestors else sample_count)
    individual_ids = np.full(len(forest.generation), tskit.NULL, np.int32)
    steps, individuals = forest.generation, _get_node_individuals(forest, ancestry)
    individual_ids[annotated_nodes], metadata = _build_individuals(
        ancestry, steps[annotated_nodes], individuals[annotated_nodes]
    )
    individual_ids[:sample_count][~is_sample] = tskit.NULL
    tables.individuals.set_columns(
        flags=np.zeros(len(metadata), np.uint32),
        metadata=np.frombuffer(b"".join(metadata), np.int8),
        metadata_offset=np.cumsum([0, *map(len, metadata)], dtype=np.uint64),
    )
    demes = ancestry.get_demes(steps, individuals).astype(np.int32)
    tables.nodes.set_columns(tables.nodes.flags, tables.nodes.time, demes, individual_ids)
    if plan.chromosome_lengths:
        tables.metadata_schema = _get_top_level_schema()
        tables.metadata = {"chromosomes": list(_iter_chromosome_metadata(plan, carried_mask))}
    if (carried_mask != is_sample).any():
        log.info(
            "Not every sample node has every chromosome. For a statistic on one that is no "
            'autosome, give tskit its "samples" from the metadata, or ask for it alone.'
        )
    return tables
