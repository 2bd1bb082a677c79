"""Neutral mutations on a chromosome's trees, simulated by msprime."""

import numpy as np
import tskit

from popsim.engine.rng import derive_key
from popsim.genealogies.forests import Forest
from popsim.genealogies.plan import GenealogyPlan, estimate_branch_length
from popsim.genealogies.tables import build_topology_tables
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_float
from popsim.utils.progress import log
from popsim.utils.resources import require_memory

BYTES_PER_MUTATION = 250
_MAX_MUTATIONS = 2**31 - 2
# Mutation seeds come from the sampling stream, at indices beyond those that draw individuals.
_SEED_INDEX_BASE = 2**62


def estimate_mutation_count(plan: GenealogyPlan, rate: float, all_chromosomes: bool) -> float:
    """Return the approximate total if `all_chromosomes`, or else the count on the longest one."""
    return (
        rate
        * estimate_branch_length(plan)
        * (sum if all_chromosomes else max)(plan.chromosome_lengths.values())
    )


def check_mutation_rate(plan: GenealogyPlan, raw_rate: object, all_chromosomes: bool) -> float:
    """Parse `raw_rate`, and raise `PopsimError` if its mutations would not fit.

    `all_chromosomes` is as for `estimate_mutation_count`.
    """
    if not plan.chromosome_lengths:
        raise PopsimError(
            "mutations and VCF need chromosomes with lengths in bases, and this model has only "
            "loci. Give --sequence-length and --recombination-rate, or --genetic-map."
        )
    if raw_rate is None:
        raise PopsimError("a VCF needs --mutation-rate, per base and generation, such as 1e-8")
    rate = parse_float("--mutation-rate", raw_rate, 0, 1)
    mutation_count = estimate_mutation_count(plan, rate, all_chromosomes)
    hint = "--mutation-rate is per base and generation, such as 1e-8."
    if mutation_count > _MAX_MUTATIONS:
        raise PopsimError(f"about {mutation_count:.1e} mutations are more than tskit holds. {hint}")
    require_memory(
        BYTES_PER_MUTATION * mutation_count, f"simulating {mutation_count:.1e} mutations", hint
    )
    if rate and plan.sample.ancestry.has_copies():
        log.warning(
            "Mutations arise at one rate through all of the pedigree's time, also where there is "
            "no meiosis. So new ones can make a doubled haploid heterozygous, and clones or twins "
            "differ."
        )
    return rate


def simulate_mutations(
    plan: GenealogyPlan, chromosome_index: int, forest: Forest, rate: float
) -> tskit.TreeSequence:
    """Return the tree sequence of `forest` with neutral mutations.

    Each chromosome has its own seed, so its mutations do not depend on the other chromosomes.
    """
    import msprime

    _, keys = plan.sample.ancestry.resolve_analysis_keys(plan.sample.seed)
    seed = 1 + int(derive_key(keys.sampling, _SEED_INDEX_BASE + chromosome_index)) % (2**32 - 1)
    trees = build_topology_tables(
        forest, plan.sample.get_carried_mask(chromosome_index), plan.sample.ancestry
    ).tree_sequence()
    return msprime.sim_mutations(trees, rate=rate, random_seed=seed, record_provenance=False)


def has_uncoalesced_trees(plan: GenealogyPlan, trees: tskit.TreeSequence) -> bool:
    """Return whether any tree reaches the founders with several roots."""
    depth = plan.sample.population_depth
    reaches_founders = depth == 0 or trees.max_time == depth
    return reaches_founders and any(tree.has_multiple_roots for tree in trees.trees())


def warn_of_multiple_roots(plan: GenealogyPlan) -> None:
    """Warn that variation older than the founders is missing."""
    if plan.sample.population_depth == 0:
        log.warning(
            "The pedigree's founders carry no variation, so there are only the mutations since "
            "then. Give them ancestors, with -N or --demography."
        )
        return
    log.warning(
        "The sample has not coalesced within %s generations. The founders carry no variation, so "
        "there are only the mutations since then. Without --generations, the model and its seed "
        "go back until all has coalesced.",
        f"{plan.sample.generations:,}",
    )


def attach_isolated_samples(tables: tskit.TableCollection, plan: GenealogyPlan) -> None:
    """Give a sampled founder a marginally older parent wherever it has a copy but no edge.

    tskit reads an isolated sample as missing, and a founder is known to have the ancestral allele.
    """
    edges, nodes, length = tables.edges, tables.nodes, int(tables.sequence_length)
    samples = np.flatnonzero(nodes.flags & tskit.NODE_IS_SAMPLE)
    founders = np.setdiff1d(samples, edges.child)
    if not len(founders):
        return
    is_founder_edge = np.isin(edges.parent, founders)
    # Lay the founders' genomes end to end, separated by empty intervals, and find the gaps.
    starts = np.arange(len(founders)) * length
    offsets = starts[founders.searchsorted(edges.parent[is_founder_edge])]
    sentinels = [starts, starts + length]
    chromosome, absent_founder = np.nonzero(~plan.carried_mask[:, founders])
    chromosome_bounds = np.cumsum([0, *plan.chromosome_lengths.values()])
    lefts, rights = (
        np.sort(
            np.concatenate(
                [
                    offsets + edge_ends[is_founder_edge].astype(np.int64),
                    starts[absent_founder] + absent_ends[chromosome],
                    *sentinels,
                ]
            )
        )
        for edge_ends, absent_ends in (
            (edges.left, chromosome_bounds[:-1]),
            (edges.right, chromosome_bounds[1:]),
        )
    )
    is_gap = rights[:-1] < lefts[1:]
    founder_indices, left = np.divmod(rights[:-1][is_gap], length)
    right = lefts[1:][is_gap] - starts[founder_indices]
    isolated, parents = np.unique(founders[founder_indices], return_inverse=True)
    edges.append_columns(
        left,
        right,
        (len(nodes) + parents).astype(np.int32),
        founders[founder_indices].astype(np.int32),
    )
    nodes.append_columns(
        flags=np.zeros(len(isolated), np.uint32),
        time=np.nextafter(nodes.time[isolated], np.inf),
        population=nodes.population[isolated],
    )
    tables.sort()
    tables.build_index()


def append_mutations(
    tables: tskit.TableCollection,
    chromosome_trees: tskit.TreeSequence,
    offset: int,
    node_map: Array,
) -> None:
    """Append the sites and mutations of `chromosome_trees`, which starts at `offset` in `tables`.

    `node_map` maps its node IDs to those of `tables`.
    """
    sites, mutations = chromosome_trees.tables.sites, chromosome_trees.tables.mutations
    tables.mutations.append_columns(
        site=mutations.site + len(tables.sites),
        node=node_map[mutations.node],
        time=mutations.time,
        parent=np.where(mutations.parent < 0, tskit.NULL, mutations.parent + len(tables.mutations)),
        derived_state=mutations.derived_state,
        derived_state_offset=mutations.derived_state_offset,
    )
    tables.sites.append_columns(
        sites.position + offset, sites.ancestral_state, sites.ancestral_state_offset
    )
