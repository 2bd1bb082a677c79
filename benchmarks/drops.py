"""Drops of 22 chromosomes through ten generations, in CPU time on one thread.

msprime gets the individual's ancestors alone, and its tables and map are prebuilt. Its time
excludes finding the segments in its trees.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msprime
import numpy as np

import popsim
from benchmarks.timing import (
    FEW_ROUNDS,
    IS_SMALL,
    Comparison,
    Trial,
    build_trial,
    run_interleaved,
    scale_size,
    select_fastest,
)
from popsim import analysis

GENERATIONS, SIZES, RATE = 10, (20, 200), 1e-8
# From 2.8 down to 0.6 Morgans, and 37 in all, much as in humans.
LENGTHS = np.linspace(280e6, 60e6, 2 if IS_SMALL else 22).round(-6).astype(int).tolist()
_POPSIM_DROPS, _MSPRIME_DROPS = scale_size(10_000), 32
# Ways to give msprime several drops in one simulation: (concatenated genomes, copies of the
# pedigree).
_BATCHES = ((1, 1), (4, 1), (32, 1), (1, 4), (1, 32))


def build_pedigree(size: int) -> popsim.Pedigree:
    return popsim.pedigree(population_size=size, generations=GENERATIONS, individuals=[0], seed=1)


def drop_with_popsim(pedigree: popsim.Pedigree, drops: int, seed: int = 1) -> Any:
    genome: dict[str, Any] = {"sequence_length": LENGTHS, "recombination_rate": RATE}
    return analysis.condition(
        pedigree, individuals="g0i0", drops=drops, exact=False, seed=seed, threads=1, **genome
    ).drops


def _build_rate_map(lengths: list[int]) -> msprime.RateMap:
    """Concatenate the chromosomes, separated by single bases that recombine half the time."""
    widths = [width for length in lengths for width in (length, 1)][:-1]
    rates = [RATE, math.log(2)] * len(lengths)
    return msprime.RateMap(position=np.cumsum([0, *widths]), rate=rates[:-1])


def _build_pedigree_tables(pedigree: popsim.Pedigree, copies: int, length: float) -> Any:
    builder, count = msprime.PedigreeBuilder(), len(pedigree.ids)
    for copy in range(copies):
        for parents, birth_time in zip(pedigree.parents, pedigree.times, strict=True):
            parent_indices = np.where(parents < 0, -1, parents + copy * count).tolist()
            builder.add_individual(
                time=birth_time, parents=parent_indices, is_sample=bool(birth_time == 0)
            )
    return builder.finalise(length)


def build_msprime_dropper(
    pedigree: popsim.Pedigree, lengths: list[int], copies: int
) -> Callable[[int], Iterator[Any]]:
    """Return a function that yields a given number of msprime's drops, as tree sequences."""
    rates = _build_rate_map(lengths)
    tables = _build_pedigree_tables(pedigree, copies, rates.sequence_length)
    return lambda count: msprime.sim_ancestry(
        initial_state=tables,
        model="fixed_pedigree",
        recombination_rate=rates,
        num_replicates=count,
        random_seed=1,
        record_provenance=False,
    )


def _build_cpu_trial(function: Callable[[], object], drops: int) -> Trial:
    return build_trial(function, drops, time.process_time)


def _build_msprime_trial(
    pedigree: popsim.Pedigree, length_groups: list[list[int]], genomes: int, copies: int
) -> Trial:
    droppers = [
        build_msprime_dropper(pedigree, lengths * genomes, copies) for lengths in length_groups
    ]
    count = _MSPRIME_DROPS // (genomes * copies)
    return _build_cpu_trial(
        lambda: [deque(dropper(count), 0) for dropper in droppers], _MSPRIME_DROPS
    )


def _build_msprime_trials(pedigree: popsim.Pedigree) -> list[Trial]:
    """Return trials of the whole genome in each kind of batch, and of separate chromosomes."""
    whole_genome_trials = [_build_msprime_trial(pedigree, [LENGTHS], *batch) for batch in _BATCHES]
    return [
        *whole_genome_trials,
        _build_msprime_trial(pedigree, [[length] for length in LENGTHS], _MSPRIME_DROPS, 1),
    ]


def _compare_drops(size: int) -> Comparison:
    pedigree = build_pedigree(size)
    popsim_trial = _build_cpu_trial(
        lambda: drop_with_popsim(pedigree, _POPSIM_DROPS), _POPSIM_DROPS
    )
    costs = run_interleaved(
        {"popsim": popsim_trial, "peer": select_fastest(_build_msprime_trials(pedigree))},
        FEW_ROUNDS,
    )
    label = f"A genome through {len(pedigree.ids):,} ancestors: msprime FixedPedigree / popsim"
    return Comparison(label, costs["peer"], costs["popsim"], min_ratio=50, peer="msprime")


def benchmark_genome_drops(directory: Path) -> Iterator[Comparison]:
    yield from map(_compare_drops, SIZES)
