"""Tracing of lineage pairs through a user's pedigree, and on into its ancestral population."""

import itertools

import numpy as np

from popsim.analysis.tracing.lineage_pairs import LineagePairs, align_generations, trace_loci
from popsim.analysis.tracing.steps import step_to_homologs
from popsim.engine.births import get_gamete_word
from popsim.engine.descent import Descent
from popsim.engine.parentage import GAMETE, TABLE_ID_BASE, UNKNOWN_PARENT_STEP, PedigreeLinks
from popsim.engine.rng import ONE, TWO
from popsim.engine.rules import Meiosis
from popsim.engine.transmission import transmit_two_loci
from popsim.io.model_loading import Model
from popsim.sources.embedded_pedigree import EmbeddedPedigreeAncestry
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.utils.arrays import Array, Floats, Integers, Word
from popsim.utils.jit import kernel

_TABLE_ID_BASE = np.uint64(TABLE_ID_BASE)


@kernel
def _trace_links(
    links: PedigreeLinks,
    meiosis: Meiosis,
    locus: int,
    meiosis_keys: Array,
    chromosomes: Array,
    steps: Integers,
    scratch: Array,
) -> None:
    """Move each pair's younger lineage until they coalesce, it ends, or both leave the pedigree.

    `chromosomes` (uint64) and `steps` are [2, pair], and are updated in place. Unlike
    `step_to_parents`, this skips the steps at which a lineage has no birth, which are the majority.
    """
    lane = scratch[4]
    for pair in range(len(meiosis_keys)):
        x, y = chromosomes[0, pair], chromosomes[1, pair]
        x_step, y_step = steps[0, pair], steps[1, pair]
        while x != y:
            if y_step < x_step:
                x, y, x_step, y_step = y, x, y_step, x_step
            link = x - _TABLE_ID_BASE
            if x < _TABLE_ID_BASE or links.parent_steps[link] == UNKNOWN_PARENT_STEP:
                break
            x_step, parent = links.parent_steps[link], links.parents[link]
            if links.copied_homologs[link] != GAMETE:
                x = TWO * parent + np.uint64(links.copied_homologs[link])
            elif locus < 2:
                # Gene drops use these loci, where scalar code is faster than a vector of one lane.
                gamete_word = get_gamete_word(
                    links.keys[link >> ONE], meiosis_keys[pair], link & ONE
                )
                x = TWO * parent + (
                    transmit_two_loci(meiosis, gamete_word, link) >> np.uint64(locus) & ONE
                )
            else:
                lane[0], scratch[0, 0], keys = link & ONE, parent, links.keys[link >> ONE :]
                step_to_homologs(meiosis, locus, 1, keys, meiosis_keys[pair:], lane, scratch)
                x = lane[0]
        chromosomes[0, pair], chromosomes[1, pair] = x, y
        steps[0, pair], steps[1, pair] = x_step, y_step


def _trace_ancestral_population(
    descent: Descent,
    locus: int,
    meiosis_keys: Array,
    chromosomes: Array,
    generations: Integers,
    max_generation: int | None,
) -> Floats:
    """Return each pair's coalescence generation, or NaN if it exceeds `max_generation`.

    `chromosomes` and `generations` are [pair, 2]: the two lineages may enter the population in
    different generations.
    """
    rows, younger = np.arange(len(generations)), generations.argmin(axis=1)
    x, y = chromosomes[rows, younger], chromosomes[rows, 1 - younger]
    younger_generations, older_generations = generations.min(axis=1), generations.max(axis=1)
    for span in itertools.pairwise(np.unique(generations).tolist()):
        if len(
            moving := np.flatnonzero(
                (younger_generations <= span[0]) & (span[0] < older_generations)
            )
        ):
            pairs = LineagePairs(x[moving], y[moving], np.empty(len(moving), np.uint64))
            align_generations(descent.replace_meioses(meiosis_keys[moving]), locus, pairs, span)
            x[moving] = pairs.x
    pairs = LineagePairs(x, y, older_generations.astype(np.uint64))
    trace_loci(descent.replace_meioses(meiosis_keys), [locus], [pairs], max_generation)
    return np.where(x == y, pairs.generation, np.nan)


def trace_pedigree(
    ancestry: PedigreeAncestry,
    model: Model,
    loci: list[int],
    meiosis_keys: Word,
    copies: Array,
    max_generation: int | None,
    present: float = 0,
) -> tuple[Floats, Array]:
    """Return the coalescence times, and whether each is within the pedigree, as [locus, sample].

    `copies` is uint64 [2 for each locus, sample], as 2·(index in the pedigree) + slot. `model`
    defines the loci. `present` is subtracted from all times before they are differenced, which only
    affects rounding.
    """
    individual_indices, sample_count = (copies >> ONE).astype(np.int64), copies.shape[1]
    # Many samples share few individuals, so each individual is looked up once.
    unique_indices = np.flatnonzero(np.bincount(individual_indices.ravel()))
    unique_steps, unique_individuals = ancestry.locate_individuals(unique_indices).T
    inverse = unique_indices.searchsorted(individual_indices)
    packed = ancestry.pack_haplotypes(unique_steps, 2 * unique_individuals).view(np.uint64)[
        inverse
    ] + (copies & ONE)
    sample_times = ancestry.get_times(unique_steps, unique_individuals) - present
    times = np.full((len(loci), sample_count), np.nan)
    is_within_pedigree = np.empty((len(loci), sample_count), bool)
    keys, scratch = np.full(sample_count, meiosis_keys), np.empty((5, 16), np.uint64)
    descent = ancestry.descent.replace_meioses(meiosis_keys, model)
    for locus_row, locus in enumerate(loci):
        copy_rows = slice(2 * locus_row, 2 * locus_row + 2)
        chromosomes = np.ascontiguousarray(packed[copy_rows])
        steps = unique_steps.take(inverse[copy_rows])
        _trace_links(ancestry.links, descent.meiosis, locus, keys, chromosomes, steps, scratch)
        is_within_pedigree[locus_row] = (chromosomes[0] == chromosomes[1]) & (steps[0] == steps[1])
        coalesced = np.flatnonzero(is_within_pedigree[locus_row])
        ancestors = (
            ancestry.unpack_haplotypes(
                steps[0, coalesced], chromosomes[0, coalesced].view(np.int64)
            )
            >> 1
        )
        times[locus_row, coalesced] = ancestry.get_times(steps[0, coalesced], ancestors) - present
        is_uncoalesced = ~is_within_pedigree[locus_row]
        if isinstance(ancestry, EmbeddedPedigreeAncestry) and is_uncoalesced.any():
            remaining_pairs = (
                keys[is_uncoalesced],
                chromosomes.T[is_uncoalesced],
                steps.T[is_uncoalesced] - ancestry.pedigree_steps,
            )
            times[locus_row, is_uncoalesced] = (
                _trace_ancestral_population(descent, locus, *remaining_pairs, max_generation)
                - present
            )
        # Each locus counts from the younger of its own two copies, as the exact answers do.
        times[locus_row] -= sample_times[inverse[copy_rows]].min(axis=0)
    return times, is_within_pedigree
