"""The kernel that breeds generations under selection.

A row is an index into `BreedingBuffers.births.offsets`, so the parents of row r are in row r + 1.
For each row, the threads bound the loads, thread 0 adds the named sites and chooses the parents of
the next row, and the threads make that row's haplotypes. Barriers separate these steps.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine.cloning import CloningRule, make_clones
from popsim.engine.mating import draw_block_parents, get_generation_matings
from popsim.engine.parentage import StoredParentage
from popsim.engine.rng import get_random_word
from popsim.engine.rules import Matings
from popsim.engine.selection.barrier import (
    FIRST_FREE_INDEX,
    ThreadBarrier,
    get_thread_bounds,
    wait_at_barrier,
)
from popsim.engine.selection.fitness import (
    FitnessWorkspace,
    choose_fit_parents,
    find_min_load,
    normalize_loads,
)
from popsim.engine.selection.haplotype_meiosis import ThreadWorkspace, make_haplotypes
from popsim.engine.selection.haplotypes import (
    LoadBounds,
    compute_load_bounds,
    fill_empty_haplotypes,
    get_load_excess,
)
from popsim.engine.selection.mutation_runs import OVERFLOW_FLAG
from popsim.engine.selection.sites import (
    SelectedSites,
    add_site_loads,
    copy_alleles_to_clones,
    fill_empty_slots,
    recount_hemizygotes,
    transmit_alleles,
)
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import inline, kernel

# A value of `target_copies` that is never reached.
NO_TARGET = 2**62
# Status codes. A status of 0 or more is the deme of a child without a viable parent.
_STATUS_RUNNING, STATUS_DONE, STATUS_SITE_EVENT, STATUS_OVERFLOW = -1, -2, -3, -4
# Indices into the barrier's shared array: thread 0's status code, and the pool-overflow flag.
_STATUS_INDEX = FIRST_FREE_INDEX
_OVERFLOW_INDEX = FIRST_FREE_INDEX + 1


class BreedingBuffers(NamedTuple):
    """The inputs, outputs and scratch memory of `breed_generations`. Row r uses buffer r % 2.

    Attributes:
        matings: The demography and mating system.
        sites: The named sites.
        keys: The pedigree, meiosis and selection keys.
        births: The generations to breed. Its `parents` are written.
        alleles: [buffer, chromosome], as in `GenerationState`.
        allele_pairs: Scratch for `transmit_alleles`.
        fitness: The loads of the current parents.
        clone_flags: uint8 [child of the current generation], or None without cloning.
        genotype_counts: Output, as in `BreedingResult`.
        loads: int64 [birth], output of every exact load. Empty if those are not needed.
        target_copies: int64 [site]. Breeding stops once every allele has this many copies.
        total_copies: int64 [site], scratch for the number of copies with either allele.
    """

    matings: Matings
    sites: SelectedSites
    keys: tuple[Word, Word, Word]
    births: StoredParentage
    alleles: Array
    allele_pairs: Array
    fitness: FitnessWorkspace
    clone_flags: Array | None
    genotype_counts: Array
    loads: Integers
    target_copies: Integers
    total_copies: Integers


class ThreadHaplotypes(NamedTuple):
    """One thread's view of the `HaplotypeStore`, in a model with a DFE.

    Attributes:
        workspace: The pools, and the thread's own scratch memory.
        run_ids: uint32 [buffer, segment, haplotype].
        load_bounds: The bounds for buffer 0. `_get_load_bounds` adapts them to a row.
        time: The number of generations from the start of mutation to row 0.
    """

    workspace: ThreadWorkspace
    run_ids: Array
    load_bounds: LoadBounds
    time: int


@inline
def _summarize_sites(
    genotype_counts: Array, total_copies: Integers, target_copies: Integers
) -> tuple[int, bool]:
    """Return the number of segregating sites, and whether all have reached `target_copies`."""
    segregating_count = 0
    has_reached_targets = len(target_copies) > 0
    for site in range(genotype_counts.shape[1]):
        copies = 0
        for deme in range(len(genotype_counts)):
            copies += genotype_counts[deme, site, 0] + 2 * np.int64(genotype_counts[deme, site, 1])
        segregating_count += 0 < copies < total_copies[site]
        has_reached_targets &= copies >= target_copies[site]
    return segregating_count, has_reached_targets


@inline
def _get_load_bounds(haplotypes: ThreadHaplotypes | None, row: int) -> LoadBounds | None:
    if haplotypes is None:
        return None
    _, pools, slack, excess, mutation_marks = haplotypes.load_bounds
    return LoadBounds(haplotypes.run_ids[row & 1], pools, slack, excess, mutation_marks)


@inline
def _bound_thread_loads(
    load_bounds: LoadBounds | None, barrier: ThreadBarrier, size: int, loads: Integers
) -> bool:
    """Bound the loads of this thread's individuals, and return whether there is a DFE.

    With several threads, each also caches the exact loads that the search for the minimum needs.
    """
    if load_bounds is None:
        return False
    first, stop = get_thread_bounds(barrier, size)
    compute_load_bounds(load_bounds, first, stop, loads)
    if barrier.thread_count > 1:
        find_min_load(loads, load_bounds, first, stop)
    return True


@inline
def _make_thread_haplotypes(
    haplotypes: ThreadHaplotypes | None,
    buffers: BreedingBuffers,
    barrier: ThreadBarrier,
    row: int,
    generation_key: Word,
) -> None:
    """Write this thread's part of the haplotypes of `row`, from the parents in `row + 1`."""
    if haplotypes is None:
        return
    workspace, run_ids, _, time = haplotypes
    deme_offsets = buffers.births.offsets[row]
    keys = (generation_key, buffers.keys[1], buffers.keys[2])
    child_bounds = get_thread_bounds(barrier, deme_offsets[-1] - deme_offsets[0])
    parent_runs = run_ids[~row & 1]
    child_runs = run_ids[row & 1]
    make_haplotypes(
        workspace,
        keys,
        time - row,
        deme_offsets,
        buffers.births.parents,
        buffers.clone_flags,
        parent_runs,
        child_runs,
        child_bounds,
    )
    hemizygosity = workspace.segments.hemizygosity
    generation = buffers.births.start + row
    fill_empty_haplotypes(
        hemizygosity, generation, deme_offsets, workspace.segments.offsets, child_runs, child_bounds
    )
    if workspace.cursors[OVERFLOW_FLAG]:
        barrier.shared[_OVERFLOW_INDEX] = True


@inline
def _apply_cloning(cloning: CloningRule | None, buffers: BreedingBuffers, row: int) -> None:
    if cloning is None:
        return
    start, offsets, parents, _ = buffers.births
    make_clones(
        cloning, buffers.keys[0], start + row, offsets[row : row + 2], parents, buffers.clone_flags
    )
    row_parents = parents[2 * offsets[row, 0] : 2 * offsets[row + 1, 0]]
    copy_alleles_to_clones(
        buffers.clone_flags, row_parents, buffers.alleles[~row & 1], buffers.alleles[row & 1]
    )


@inline
def _add_row_site_loads(buffers: BreedingBuffers, row: int, has_loads: bool) -> None:
    hemizygosity = buffers.sites.hemizygosity
    generation = buffers.births.start + row
    deme_offsets = buffers.births.offsets[row]
    alleles = buffers.alleles[row & 1]
    fill_empty_slots(hemizygosity, generation, deme_offsets, alleles, buffers.total_copies)
    add_site_loads(
        buffers.sites,
        deme_offsets,
        alleles,
        has_loads,
        buffers.fitness,
        buffers.genotype_counts[row],
    )
    recount_hemizygotes(
        hemizygosity, generation, deme_offsets, alleles, buffers.genotype_counts[row]
    )


@inline
def _choose_parents(
    buffers: BreedingBuffers, load_bounds: LoadBounds | None, row: int, generation_key: Word
) -> int:
    """Write the parents of `row` and its alleles at named sites, and return a status code."""
    (start, offsets, parents, cloning), fitness = buffers.births, buffers.fitness
    matings = get_generation_matings(buffers.matings, start + row)
    two_rows = offsets[row : row + 2]
    draw_block_parents(buffers.matings, buffers.keys[0], start + row, two_rows, parents)
    if normalize_loads(matings, two_rows[1], fitness, load_bounds):
        extinct_deme = choose_fit_parents(
            matings, generation_key, buffers.keys[2], two_rows, parents, fitness, load_bounds
        )
        if extinct_deme >= 0:
            return extinct_deme
    if buffers.sites.loads.shape[1]:
        parent_alleles = buffers.alleles[~row & 1]
        child_alleles = buffers.alleles[row & 1]
        transmit_alleles(
            buffers.sites,
            generation_key,
            buffers.keys[1],
            two_rows[0],
            parents,
            parent_alleles,
            child_alleles,
            fitness,
            buffers.allele_pairs,
        )
    _apply_cloning(cloning, buffers, row)
    return _STATUS_RUNNING


@kernel
def breed_generations(
    buffers: BreedingBuffers,
    haplotypes: ThreadHaplotypes | None,
    barrier: ThreadBarrier,
    start_row: int,
    end_row: int,
) -> tuple[int, int]:
    """Breed from the parents in `start_row` down to `end_row`, on each thread of `barrier`.

    Return the last complete row and a status code. Breeding stops early if a named site is lost or
    fixed, the targets are reached, a pool overflows, or the population dies out.
    """
    fitness = buffers.fitness
    shared = barrier.shared
    previous_segregating_count = -1
    for row in range(start_row, end_row - 1, -1):
        parent_offsets = buffers.births.offsets[row]
        load_bounds = _get_load_bounds(haplotypes, row)
        size = parent_offsets[-1] - parent_offsets[0]
        generation_key = get_random_word(buffers.keys[0], np.uint64(buffers.births.start + row - 1))
        has_loads = _bound_thread_loads(load_bounds, barrier, size, fitness.loads)
        wait_at_barrier(barrier)
        if shared[_OVERFLOW_INDEX]:
            return row + 1, STATUS_OVERFLOW
        if barrier.thread_index == 0:
            _add_row_site_loads(buffers, row, has_loads)
            # The buffer is empty unless the caller requested each individual's load.
            recorded_count = size if parent_offsets[0] < len(buffers.loads) else 0
            for individual in range(recorded_count):
                buffers.loads[parent_offsets[0] + individual] = fitness.loads[
                    individual
                ] + get_load_excess(load_bounds, individual)
            segregating_count, has_reached_targets = _summarize_sites(
                buffers.genotype_counts[row], buffers.total_copies, buffers.target_copies
            )
            if has_reached_targets or segregating_count < previous_segregating_count:
                shared[_STATUS_INDEX] = STATUS_SITE_EVENT
            else:
                shared[_STATUS_INDEX] = (
                    STATUS_DONE
                    if row == end_row
                    else _choose_parents(buffers, load_bounds, row - 1, generation_key)
                )
            previous_segregating_count = segregating_count
        wait_at_barrier(barrier)
        if shared[_STATUS_INDEX] != _STATUS_RUNNING:
            return row, shared[_STATUS_INDEX]
        _make_thread_haplotypes(haplotypes, buffers, barrier, row - 1, generation_key)
    return end_row, STATUS_DONE
