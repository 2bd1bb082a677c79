"""Assembly of a plan's chromosomes and mutations into one table collection."""

import functools
from collections.abc import Callable

import numpy as np
import tskit

from popsim.genealogies.forests import Forest, concatenate_forests
from popsim.genealogies.mutations import (
    BYTES_PER_MUTATION,
    append_mutations,
    attach_isolated_samples,
    check_mutation_rate,
    estimate_mutation_count,
    has_uncoalesced_trees,
    simulate_mutations,
    warn_of_multiple_roots,
)
from popsim.genealogies.plan import (
    GenealogyPlan,
    require_genealogy_memory,
    run_table_operation,
    trace_forests,
)
from popsim.genealogies.selected_mutations import add_selected_mutations, find_selected_mutations
from popsim.genealogies.tables import build_annotated_tables
from popsim.utils.arrays import Array


def check_assembly_size(plan: GenealogyPlan, mutation_rate: object) -> tuple[float | None, float]:
    """Return the parsed `mutation_rate`, if any, and the approximate bytes of the tables.

    Raises `PopsimError` if the tables would not fit in memory.
    """
    table_bytes = require_genealogy_memory(plan, all_chromosomes=True)
    if mutation_rate is None:
        return None, table_bytes
    rate = check_mutation_rate(plan, mutation_rate, all_chromosomes=True)
    return rate, table_bytes + BYTES_PER_MUTATION * estimate_mutation_count(
        plan, rate, all_chromosomes=True
    )


def _build_genome_tables(
    plan: GenealogyPlan, forests: list[Forest], ancestors: bool | None
) -> tuple[tskit.TableCollection, list[Array]]:
    """Return the tables, and each forest's map from its nodes to theirs. Empties `forests`."""
    if len(forests) > 1:
        genome_forest, node_maps = concatenate_forests(forests, plan.haplotype_count)
    else:
        genome_forest = forests.pop()
        node_maps = [np.arange(len(genome_forest.generation), dtype=np.int32)]
    if ancestors is None:
        ancestors = not (plan.chromosome_lengths and plan.sample.population_depth)
    return build_annotated_tables(genome_forest, plan, ancestors), node_maps


def assemble_tables[Result](
    plan: GenealogyPlan,
    rate: float | None,
    ancestors: bool | None,
    build_provenance: Callable[[], str],
    finish: Callable[[tskit.TableCollection], Result],
    include_substitutions: bool = False,
) -> Result:
    """Trace `plan`, add neutral and selected mutations, and return `finish(tables)`.

    `build_provenance` is called after the mutations are simulated, so that it sees msprime loaded.
    """
    forests, mutated_trees = [], []
    mutation_count = estimate_mutation_count(plan, rate, all_chromosomes=True) if rate else 0
    with trace_forests(plan) as traced_forests:
        for chromosome_index, forest in zip(plan.chromosome_indices, traced_forests, strict=True):
            forests.append(forest)
            if rate is not None:
                mutate = functools.partial(simulate_mutations, plan, chromosome_index, forest, rate)
                mutated_trees.append(run_table_operation(mutate, [forest], mutation_count))
        del forest

    def build_result() -> Result:
        tables, node_maps = _build_genome_tables(plan, forests, ancestors)
        tables.provenances.add_row(build_provenance())
        if any(has_uncoalesced_trees(plan, trees) for trees in mutated_trees):
            warn_of_multiple_roots(plan)
            attach_isolated_samples(tables, plan)
        for trees, offset, node_map in zip(
            mutated_trees, plan.chromosome_offsets.values(), node_maps, strict=False
        ):
            append_mutations(tables, trees, offset, node_map)
        add_selected_mutations(
            tables,
            find_selected_mutations(plan.sample, include_substitutions),
            plan.chromosome_offsets,
        )
        return finish(tables)

    return run_table_operation(build_result, forests, mutation_count)
