"""Gene drops at one or two loci, using the tracers of `trace` with new meioses for each drop."""

import math

import numpy as np

from popsim.analysis.gene_drops.results import Drops
from popsim.analysis.states import Sample
from popsim.analysis.tracing.lineage_pairs import compute_pair_batch_size, trace_loci
from popsim.analysis.tracing.pedigrees import trace_pedigree
from popsim.analysis.tracing.sampling import SampledCopies, draw_samples
from popsim.analysis.validation.estimation import Estimate, estimate_correlation, estimate_mean
from popsim.engine.rng import RngKeys, derive_key
from popsim.io.model_loading import Model
from popsim.sources.ancestry import Ancestry
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.utils.arrays import Array, Floats
from popsim.utils.parallel import iter_batches, map_batches

_NO_ESTIMATE = Estimate(math.nan, math.nan)


def _trace_drops(
    ancestry: Ancestry, model: Model, meiosis_keys: Array, copies: SampledCopies, present: float
) -> tuple[Floats, Array]:
    """Return the times, and whether each lies within the known pedigree, as [locus, drop]."""
    loci = list(range(model.genome.locus_count))
    if isinstance(ancestry, PedigreeAncestry):
        sampled = copies.chromosomes[: 2 * len(loci)]
        max_generation = ancestry.known_generations
        return trace_pedigree(ancestry, model, loci, meiosis_keys, sampled, max_generation, present)
    descent = ancestry.descent.replace_meioses(meiosis_keys, model)
    trace_loci(descent, loci, locus_pairs := copies.build_pairs(descent, loci))
    generations = np.array([pairs.generation for pairs in locus_pairs], float)
    return generations - copies.origin, generations <= ancestry.compute_generations()


def drop_genes(
    ancestry: Ancestry,
    model: Model,
    sample: Sample,
    fixed_members: list[int],
    drop_count: int,
    keys: RngKeys,
    threads: int,
    notes: list[str],
    present: float = 0,
) -> Drops:
    """Run `drop_count` drops at the loci of `model`, appending any remarks to `notes`.

    Each drop has one meiosis key for both loci, so lineages in one gamete share its meiosis.
    `fixed_members` is as for `draw_samples`, and `present` as for `trace_pedigree`.
    """
    locus_count = model.genome.locus_count
    times = np.empty((locus_count, drop_count))
    sampled = np.empty((drop_count, 2 * locus_count), np.int64)
    is_within_record = np.empty((locus_count, drop_count), bool)

    def run_batch(batch: range) -> None:
        drop_indices = np.arange(batch.start, batch.stop)
        batch_slice = slice(batch.start, batch.stop)
        copies = draw_samples(sample, keys.sampling, drop_indices, fixed_members)
        haplotypes = (
            copies.chromosomes.T
            if isinstance(ancestry, PedigreeAncestry)
            else copies.compute_haplotype_indices(ancestry.model)
        )
        sampled[batch_slice], meiosis_keys = (
            haplotypes[:, : 2 * locus_count],
            derive_key(keys.drops, drop_indices),
        )
        times[:, batch_slice], is_within_record[:, batch_slice] = _trace_drops(
            ancestry, model, meiosis_keys, copies, present
        )

    steps_per_pair = ancestry.estimate_step_count()
    map_batches(
        run_batch,
        iter_batches(drop_count, compute_pair_batch_size(steps_per_pair, drop_count, threads)),
        threads,
        drop_count,
        "drops",
    )
    coalesced_times = times[0][~np.isnan(times[0])]
    mean = estimate_mean(coalesced_times) if len(coalesced_times) else _NO_ESTIMATE
    p_coalesce = estimate_mean(is_within_record[0])
    has_two_loci = locus_count == 2
    corr = _estimate_time_correlation(times, notes) if has_two_loci else _NO_ESTIMATE
    return Drops(
        count=drop_count,
        mean=mean.value,
        mean_stderr=mean.stderr,
        p_coalesce=p_coalesce.value,
        p_coalesce_stderr=p_coalesce.stderr,
        p_both=float(is_within_record.all(axis=0).mean()) if has_two_loci else math.nan,
        corr=corr.value,
        corr_stderr=corr.stderr,
        t_i=times[0],
        t_j=times[1] if has_two_loci else None,
        chromosomes=sampled,
    )


def _estimate_time_correlation(times: Floats, notes: list[str]) -> Estimate:
    """Return Corr(T_i, T_j). If it is undefined, append the reason to `notes`."""
    coalesced_times = times.compress(~np.isnan(times).any(axis=0), axis=1)
    drop_count, coalesced_count = times.shape[1], coalesced_times.shape[1]
    corr = (
        estimate_correlation(*(coalesced_times - coalesced_times.mean(axis=1, keepdims=True)))
        if coalesced_count
        else _NO_ESTIMATE
    )
    if coalesced_count < drop_count:
        notes.append(
            f"There is no Corr(T_i, T_j), since {drop_count - coalesced_count:,} of the "
            f"{drop_count:,} drops did not coalesce at both loci."
        )
        if not math.isnan(corr.value):
            notes.append(
                f"Among the {coalesced_count:,} that did, the correlation is {corr.value:.4f} ± "
                f"{corr.stderr:.2g}, which is conditional on coalescing."
            )
        return _NO_ESTIMATE
    if math.isnan(corr.value):
        notes.append("There is no Corr(T_i, T_j), since T at a locus is the same in every drop.")
    return corr
