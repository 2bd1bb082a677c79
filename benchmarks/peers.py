"""popsim's model, set up in other simulators. The tests use these too."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import demes
import fwdpy11
import msprime


def compute_msprime_rate(recombination: float) -> float:
    """On a discrete genome, a link with map length d switches with probability 1 − e^(−d)."""
    return -math.log1p(-recombination)


def iter_msprime_pair_times(
    size: int, recombination: float, count: int, seed: int
) -> Iterator[list[float]]:
    """Yield (T_i, T_j) from q12. The discrete-time model selfs with probability 1/N."""
    for trees in msprime.sim_ancestry(
        samples=1,
        population_size=size,
        model="dtwf",
        sequence_length=2,
        recombination_rate=compute_msprime_rate(recombination),
        num_replicates=count,
        random_seed=seed,
        record_provenance=False,
    ):
        yield [trees.at(locus).tmrca(0, 1) for locus in (0, 1)]


def read_fixed_pedigree(path: Path, loci: int = 2) -> Any:
    with open(path) as file:
        return msprime.parse_pedigree(file, sequence_length=loci)


def iter_fixed_pedigree_times(
    pedigree: Any, recombination: float, count: int, seed: int
) -> Iterator[list[float]]:
    """Yield (T_i, T_j) for the first individual, with NaN for uncoalesced."""
    for trees in msprime.sim_ancestry(
        initial_state=pedigree,
        model="fixed_pedigree",
        recombination_rate=compute_msprime_rate(recombination),
        num_replicates=count,
        random_seed=seed,
        record_provenance=False,
    ):
        yield [_get_first_pair_time(trees.at(locus)) for locus in (0, 1)]


def drop_unlinked_loci(pedigree: Any, seed: int) -> list[float]:
    """Return T at each locus for the first individual, with NaN for uncoalesced.

    Unlinked loci are independent drops. One call for all of them is msprime's fastest way, as
    every call sets up the whole pedigree.
    """
    trees = msprime.sim_ancestry(
        initial_state=pedigree,
        model="fixed_pedigree",
        recombination_rate=compute_msprime_rate(0.5),
        random_seed=seed,
        record_provenance=False,
    )
    return [
        time for tree in trees.trees() for time in [_get_first_pair_time(tree)] * int(tree.span)
    ]


def _get_first_pair_time(tree: Any) -> float:
    return tree.tmrca(0, 1) if tree.mrca(0, 1) >= 0 else math.nan


def build_fwdpy11_parameters(
    size: int, selfing: float, recombination: float, generations: int, residual: bool = False
) -> Any:
    builder = demes.Builder()
    builder.add_deme("all", epochs=[{"start_size": size, "selfing_rate": selfing}])
    return build_fwdpy11_history(builder.resolve(), recombination, generations, residual)


def build_fwdpy11_history(
    graph: demes.Graph,
    recombination: float,
    burn_in: int,
    residual: bool = False,
    generations: int | None = None,
) -> Any:
    """Return parameters from `burn_in` before the oldest event, for `generations` or to the end.

    `BinomialPoint` makes a crossover between the two loci with exactly that probability.
    """
    history = fwdpy11.ForwardDemesGraph.from_demes(graph, burn_in, burnin_is_exact=True)
    return fwdpy11.ModelParams(
        nregions=[],
        sregions=[],
        recregions=[fwdpy11.BinomialPoint(1, recombination, discrete=True)],
        rates=(0, 0, None),
        gvalue=fwdpy11.Multiplicative(2.0),
        demography=history,
        simlen=generations or history.final_generation,
        allow_residual_selfing=residual,
    )


def run_fwdpy11(size: int, parameters: Any, rng: Any, simplify_every: int) -> Any:
    population = fwdpy11.DiploidPopulation(size, 2.0)
    fwdpy11.evolvets(rng, population, parameters, simplify_every, suppress_table_indexing=True)
    return population
