"""The steps of `condition`. Each adds its remarks to the source's `notes`."""

import math
from dataclasses import replace

from popsim.analysis.conditioning.sources import FixedPedigree, FixedPopulation, FixedSource
from popsim.analysis.gene_drops.loci import drop_genes
from popsim.analysis.gene_drops.results import Drops
from popsim.analysis.gene_drops.whole_genomes import (
    ALL_SELECTED_REASON,
    drop_whole_genomes,
    find_neutral_chromosomes,
    find_unsupported_reason,
)
from popsim.analysis.kinship.both_loci import compute_p_both
from popsim.analysis.kinship.results import Distribution, Everyone
from popsim.analysis.states import Sample
from popsim.analysis.tracing.named_individuals import DemeMember
from popsim.io.model_loading import Model
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.inheritance import FEMALE, MALE, InheritanceMode
from popsim.sources.resolution import PedigreeArguments, build_pedigree_ancestry
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import run_interruptibly
from popsim.utils.resources import MemoryLimit


def compute_all_exact(
    fixed: FixedSource,
    mode: InheritanceMode,
    members: list[DemeMember],
    tolerance: float,
    limit: MemoryLimit,
    with_pairs: bool,
) -> Everyone:
    """Return the exact values of `members`, or of all individuals if there are none."""
    if isinstance(fixed, FixedPedigree) and fixed.ancestry:
        raise PopsimError(
            "--all is exact, at one locus and within the pedigree, so it takes no model or genome. "
            "One word of --inheritance, such as X, says how that locus is inherited."
        )
    if mode.is_haploid and not with_pairs:
        raise PopsimError(
            f"nobody has two copies under {mode} inheritance, so there is no inbreeding. For "
            "kinship, choose --individuals or keep the matrices with -o FILE.h5."
        )
    return fixed.compute_all_individuals(mode, members, tolerance, limit, with_pairs)


def require_droppable(fixed: FixedSource, model: Model) -> None:
    """Raise if `model` has chromosomes, and selection acted on all of them."""
    if not (fixed.ancestry and isinstance(model.genome, ChromosomalGenome)):
        return
    if not find_neutral_chromosomes(fixed.ancestry, model.genome):
        raise PopsimError(
            f"there can be no whole-genome --drops: {ALL_SELECTED_REASON}. Add a chromosome "
            "without one, or leave out --drops. trace and genealogy follow the meioses that did "
            "happen."
        )


def format_selection_notes(fixed: FixedSource, has_drops: bool) -> list[str]:
    """Return a note on what the answers mean, if they pass through births under selection."""
    if not (fixed.ancestry and fixed.ancestry.model.natural_selection):
        return []
    if isinstance(fixed, FixedPopulation):
        selected, answers = "this pedigree", "these values"
    elif has_drops:
        selected, answers = "the ancestral population", "the drops' times"
    else:
        return []
    return [
        f"Selection made {selected}, so {answers} are for loci on a chromosome with no selected "
        "site, wherever the model's own loci are. trace gives the times beside a site."
    ]


def compute_sample_exact(
    fixed: FixedSource,
    model: Model,
    sample: Sample,
    member_indices: list[int],
    tolerance: float,
    limit: MemoryLimit,
    is_required: bool,
) -> Distribution | None:
    """Return the exact distribution. Beyond `limit`, raise if it `is_required`, or return None."""
    if excess := limit.describe_excess(fixed.estimate_distribution_bytes(sample, member_indices)):
        if is_required:
            raise PopsimError(f"the exact distribution {excess}")
        fixed.notes.append(f"Only the sampled result is given: the exact distribution {excess}")
        return None
    distribution, p_both = fixed.compute_distribution(sample, member_indices, tolerance), math.nan
    if model.genome.locus_count == 1:
        return distribution
    if table := fixed.find_ancestors(sample, member_indices):
        rates = [float(model.genome.compute_recombination((0, 1), sex)) for sex in (FEMALE, MALE)]
        p_both = run_interruptibly(
            lambda: compute_p_both(table, sample, rates, fixed.max_two_locus_work)
        )
    if math.isnan(p_both):
        cause = (
            "the sample has too many ancestors" if member_indices else "it is for named individuals"
        )
        fixed.notes.append(
            f"There is no exact p_both, the chance that both loci coalesce, as {cause}."
        )
    return replace(distribution, p_both=p_both)


def simulate_sample_drops(
    fixed: FixedSource,
    model: Model,
    sample: Sample,
    member_indices: list[int],
    drop_count: int,
    seed: int | None,
    threads: int,
) -> tuple[Drops, int]:
    """Return the drops at the loci and along any chromosomes, and the seed that they used."""
    ancestry, present = fixed.ancestry, 0.0
    if ancestry is None:
        assert isinstance(fixed, FixedPedigree)
        ancestry = build_pedigree_ancestry(fixed.pedigree, seed, PedigreeArguments(), {})
        # As in the exact distribution, so that both have the same values of T to the last bit.
        present = max(0, fixed.pedigree.times.min())
    seed, keys = ancestry.resolve_analysis_keys(seed)
    drops = drop_genes(
        ancestry, model, sample, member_indices, drop_count, keys, threads, fixed.notes, present
    )
    if isinstance(fixed, FixedPopulation):
        max_time = max(times.max() for times in (drops.t_i, drops.t_j) if times is not None)
        oldest_generation = sample.origin + int(max_time)
        fixed.oldest_generation_used = max(fixed.oldest_generation_used, oldest_generation)
    if not isinstance(genome := model.genome, ChromosomalGenome):
        return drops, seed
    if cause := find_unsupported_reason(ancestry, genome, sample, drops):
        fixed.notes.append(f"There are no whole-genome drops: {cause}.")
        return drops, seed
    neutral = find_neutral_chromosomes(ancestry, genome)
    omitted = [
        chromosome.name
        for index, chromosome in enumerate(genome.chromosomes)
        if index not in neutral
    ]
    if omitted:
        noun = "chromosomes" if len(omitted) > 1 else "chromosome"
        fixed.notes.append(
            f"Whole genomes leave out {noun} {', '.join(omitted)}, where selection acted. Shares "
            "are of the rest."
        )
    return drop_whole_genomes(drops, ancestry, genome, sample, keys, threads), seed
