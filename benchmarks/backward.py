"""The cost of independent pairs of times, and of conditioning on a pedigree."""

import bisect
import itertools
import random
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import popsim
from benchmarks import peers
from benchmarks.timing import (
    RECOMBINATION,
    SELFING,
    Comparison,
    Trial,
    build_trial,
    run_interleaved,
    scale_size,
)
from popsim import analysis
from popsim.analysis.kinship.all_pairs import compute_pair_values
from popsim.analysis.states import ALL_STATES, get_locus_states
from popsim.sources.population import get_descent
from popsim.utils.arrays import Array, Floats

POPULATION_SIZE = 500
UNLINKED_LOCI, DEPTH, DROPS = scale_size(2000), scale_size(4000, 10), scale_size(200_000)
_STATES = range(len(ALL_STATES))
# [state][locus]: whether the locus has not yet coalesced.
_IS_UNCOALESCED = [[name != "coal" for name in get_locus_states(state)] for state in ALL_STATES]


def run_algorithm_1(cumulative: list[list[float]]) -> tuple[int, int]:
    """Return (T_i, T_j) from a literal transcription of the paper's pseudo-code."""
    state, t_i, t_j = ALL_STATES.index("q12"), 0, 0
    while state != _STATES[-1]:
        next_state = random.choices(_STATES, cum_weights=cumulative[state])[0]
        t_i += _IS_UNCOALESCED[state][0]
        t_j += _IS_UNCOALESCED[state][1]
        state = next_state
    return t_i, t_j


def run_tuned_algorithm_1(cumulative: list[list[float]]) -> tuple[int, int]:
    """Return (T_i, T_j) from the same algorithm, optimized within plain Python."""
    state, coalesced_state, visits = ALL_STATES.index("q12"), _STATES[-1], [0] * len(_STATES)
    uniform, find = random.random, bisect.bisect
    while state < coalesced_state:
        visits[state] += 1
        state = find(cumulative[state], uniform())
    t_i, t_j = (
        sum(
            n
            for n, is_uncoalesced in zip(visits, _IS_UNCOALESCED, strict=True)
            if is_uncoalesced[k]
        )
        for k in (0, 1)
    )
    return t_i, t_j


def _build_validation_trial(size: int, count: int, engine: str, threads: int) -> Trial:
    return build_trial(
        lambda: analysis.validate(
            population_size=size,
            selfing=SELFING,
            recombination=RECOMBINATION,
            replicates=count,
            engine=engine,
            seed=1,
            threads=threads,
        ),
        count,
    )


def benchmark_pairs(directory: Path) -> Iterator[Comparison]:
    matrix = analysis.theory.transition_matrix(
        population_size=POPULATION_SIZE, selfing=SELFING, recombination=RECOMBINATION
    )
    rows = [list(itertools.accumulate(row)) for row in matrix.probabilities.tolist()]
    random.seed(1)
    on_demand_count, forward_count = scale_size(300_000), scale_size(10_000, 10)
    plain_count, tuned_count, msprime_count = scale_size(600), scale_size(5000), scale_size(100)
    costs = run_interleaved(
        {
            "two": _build_validation_trial(POPULATION_SIZE, on_demand_count, "on-demand", 2),
            "one": _build_validation_trial(POPULATION_SIZE, on_demand_count, "on-demand", 1),
            "plain": build_trial(
                lambda: [run_algorithm_1(rows) for _ in range(plain_count)], plain_count
            ),
            "tuned": build_trial(
                lambda: [run_tuned_algorithm_1(rows) for _ in range(tuned_count)], tuned_count
            ),
            "msprime": build_trial(
                lambda: list(
                    peers.iter_msprime_pair_times(
                        POPULATION_SIZE, RECOMBINATION, msprime_count, seed=1
                    )
                ),
                msprime_count,
            ),
            "forward two": _build_validation_trial(100, forward_count, "forward", 2),
            "forward one": _build_validation_trial(100, forward_count, "forward", 1),
        }
    )
    prefix = f"A pair of times, N = {POPULATION_SIZE}:"
    yield Comparison(
        f"{prefix} plain-Python Algorithm 1 / on demand",
        costs["plain"],
        costs["two"],
        min_ratio=150,
        peer="Python",
    )
    yield Comparison(
        f"{prefix} tuned Python Algorithm 1 / on demand",
        costs["tuned"],
        costs["two"],
        peer="Python",
    )
    yield Comparison(
        f"{prefix} msprime DTWF / on demand",
        costs["msprime"],
        costs["two"],
        min_ratio=2000,
        peer="msprime",
    )
    yield Comparison(
        f"{prefix} one thread / two, on demand", costs["one"], costs["two"], min_ratio=1.8
    )
    yield Comparison(
        "A pair of times, N = 100: one thread / two, forward",
        costs["forward one"],
        costs["forward two"],
        min_ratio=1.8,
    )


def compute_pair_means_with_numpy(parents: Array) -> Floats:
    means = np.zeros((parents.shape[1],) * 2)
    for first, second in parents[::-1].astype(np.intp).transpose(0, 2, 1):
        diagonal, rows = 1 + means[first, second], means[first] + means[second]
        means = 1 + (rows[:, first] + rows[:, second]) / 4
        np.fill_diagonal(means, diagonal / 2)
    return means


def benchmark_conditioning(
    directory: Path, size: int = 200, depth: int = DEPTH
) -> Iterator[Comparison]:
    population = popsim.simulate(
        population_size=size,
        selfing=SELFING,
        recombination=RECOMBINATION,
        generations=depth,
        seed=1,
        output=directory / "fixed.h5",
    )
    pedigree = peers.read_fixed_pedigree(
        popsim.export(population, output=directory / "fixed.pedigree", individuals=[0]),
        UNLINKED_LOCI,
    )

    def compute_pair_means() -> Floats:
        return compute_pair_values(
            get_descent(population), depth, True, lambda rows: None
        ).get_present_matrix()

    np.testing.assert_allclose(
        compute_pair_means(), compute_pair_means_with_numpy(population.parents)
    )
    costs = run_interleaved(
        {
            "drops": build_trial(
                lambda: analysis.condition(
                    population, individuals=0, drops=DROPS, loci=1, exact=False, threads=1
                ),
                DROPS,
            ),
            "sweep": build_trial(compute_pair_means, depth * size**2),
            "numpy": build_trial(
                lambda: compute_pair_means_with_numpy(population.parents), depth * size**2
            ),
        }
    )
    costs["msprime"] = [
        build_trial(lambda: peers.drop_unlinked_loci(pedigree, seed=1), UNLINKED_LOCI)()
    ]
    prefix = f"Pedigree of {size} × {depth:,}:"
    yield Comparison(
        f"{prefix} msprime FixedPedigree / a one-locus drop",
        costs["msprime"],
        costs["drops"],
        min_ratio=10_000,
        peer="msprime",
    )
    yield Comparison(
        f"{prefix} all pairs in NumPy / ours, a pair and step",
        costs["numpy"],
        costs["sweep"],
        min_ratio=10,
        peer="Python",
    )
