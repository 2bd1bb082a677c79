"""Comparison of mutations from a DFE with SLiM, fwdpy11 and mutation-selection balance.

`python -m tests.background_selection` takes some minutes. It prints each statistic with its
standard error, and fails if a z-score exceeds MAX_Z_SCORE.
"""

import csv
import functools
import itertools
import logging
import sys

import demes
import numpy as np
from scipy import stats

import popsim
from popsim.engine.selection.load_statistics import LOAD_COLUMNS
from popsim.sources.population import get_selected_history
from tests.models import DATA, build_deme, build_demes_graph

# About one run in 35 is a false alarm, mostly where a standard error is from only ten batches.
MAX_Z_SCORE = 4
SIZE = 100
SEQUENCE_LENGTH = 10**7
MORGANS = 0.5
GENERATIONS = 1500
MEAN = -0.05
SHAPE = 0.5
DOMINANCE = 0.25
MUTATIONS_PER_GAMETE = 0.05
# The copy counts at which the bins of the frequency spectrum start.
SPECTRUM_BINS = (1, 2, 3, 6, 21, 2 * SIZE)
STATISTIC_NAMES = (
    "T between individuals",
    "T within individuals",
    "load",
    "mean coefficient of a copy",
    *(f"mutations with {a} to {b - 1} copies" for a, b in itertools.pairwise(SPECTRUM_BINS)),
)


def compute_mean_and_error(rows):
    """Return [column, (mean, standard error)]."""
    return np.column_stack([np.mean(rows, axis=0), stats.sem(rows)])


def compute_z_scores(actual, expected):
    return (actual[..., 0] - expected[..., 0]) / np.hypot(actual[..., 1], expected[..., 1])


def compute_mean_times(trees):
    """Return the mean coalescence times between and within individuals. All are in the sample."""
    pairs = trees.samples().reshape(-1, 2)
    within = trees.diversity(pairs, mode="branch").mean() / 2
    overall = trees.diversity(mode="branch") / 2
    return (overall * (pairs.size - 1) - within) / (pairs.size - 2), within


def read_slim_case():
    """Return the options of SLiM's case, and the mean and error of its `compute_mean_times`."""
    with open(DATA / "background_selection.csv") as file:
        ((line, *values),) = list(csv.reader(file))[1:]
    words = line.replace("-N", "--population-size").split()
    names = [word[2:].replace("-", "_") for word in words[::2]]
    return dict(zip(names, words[1::2], strict=True)), np.array(values, float).reshape(2, 2)


def simulate_mean_times(options, replicates):
    model = popsim.Model(**options)
    trees = (
        popsim.genealogy(model, seed=1, replicate=replicate, threads=1)
        for replicate in range(replicates)
    )
    return compute_mean_and_error(list(map(compute_mean_times, trees)))


def _compute_statistics(trees, load, copies, coefficients):
    segregates = (copies > 0) & (copies < 2 * SIZE)
    copies, coefficients = copies[segregates], coefficients[segregates]
    spectrum = np.histogram(copies, SPECTRUM_BINS)[0]
    return *compute_mean_times(trees), load, np.average(coefficients, weights=copies), *spectrum


def simulate_with_popsim(selfing, replicate):
    population = popsim.on_demand(
        population_size=SIZE,
        selfing=selfing,
        sequence_length=SEQUENCE_LENGTH,
        recombination_rate=MORGANS / SEQUENCE_LENGTH,
        dfe=f"gamma:{MEAN},{SHAPE}",
        dominance=DOMINANCE,
        dfe_rate=MUTATIONS_PER_GAMETE / SEQUENCE_LENGTH,
        selection_from=GENERATIONS,
        seed=2,
        replicate=replicate,
    )
    trees = popsim.genealogy(population, threads=1)
    mutation_rows = [
        (tree.num_samples(mutation.node), mutation.metadata["selection"])
        for tree in trees.trees()
        for mutation in tree.mutations()
    ]
    fitness = get_selected_history(population).collect_load_statistics()[1][
        -1, 0, LOAD_COLUMNS.index("mean_fitness")
    ]
    return _compute_statistics(trees, 1 - fitness, *np.transpose(mutation_rows))


def simulate_with_fwdpy11(selfing, replicate):
    import fwdpy11

    history = demes.Graph.fromdict(
        build_demes_graph(build_deme("A", {"start_size": SIZE, "selfing_rate": selfing}))
    )
    parameters = fwdpy11.ModelParams(
        nregions=[],
        sregions=[fwdpy11.GammaS(0, SEQUENCE_LENGTH, 1, MEAN, SHAPE, DOMINANCE, scaling=1)],
        recregions=[fwdpy11.PoissonInterval(0, SEQUENCE_LENGTH, MORGANS, discrete=True)],
        rates=(0, MUTATIONS_PER_GAMETE, None),
        gvalue=fwdpy11.Multiplicative(1.0),
        demography=fwdpy11.ForwardDemesGraph.from_demes(history, GENERATIONS, burnin_is_exact=True),
        simlen=GENERATIONS,
        allow_residual_selfing=False,
    )
    population = fwdpy11.DiploidPopulation(SIZE, SEQUENCE_LENGTH)
    fwdpy11.evolvets(fwdpy11.GSLrng(replicate + 1), population, parameters, 100)
    coefficients = np.array([mutation.s for mutation in population.mutations])
    copies = np.zeros((SIZE, len(coefficients)), int)
    for individual_copies, diploid in zip(copies, population.diploids, strict=True):
        for genome in (diploid.first, diploid.second):
            individual_copies[np.array(population.haploid_genomes[genome].smutations, int)] += 1
    # Like popsim's load statistics, this omits fixed mutations.
    effects = np.array([0, DOMINANCE, 1])[copies] * coefficients * (copies.min(axis=0) < 2)
    load = 1 - np.maximum(0, 1 + effects).prod(axis=1).mean()
    return _compute_statistics(
        population.dump_tables_to_tskit(), load, copies.sum(axis=0), coefficients
    )


def predict_balance(per_gamete, a, h, selfing):
    """Return the load, the inbreeding depression and the mutations per haplotype.

    Alleles are assumed to be rare and unlinked. Under selfing this ignores that sites are
    homozygous together, which gives a relative error of about the load itself.
    """
    heterozygote_fitness = 1 + h * a
    homozygote_fitness = 1 + a
    step = [
        [heterozygote_fitness * (1 - selfing / 2), 2 * homozygote_fitness * (1 - selfing)],
        [heterozygote_fitness * selfing / 4, homozygote_fitness * selfing],
    ]
    heterozygous_count, homozygous_count = np.linalg.solve(np.eye(2) - step, [2 * per_gamete, 0])
    selfed = a * (heterozygous_count * (h / 2 + 1 / 4) + homozygous_count)
    outcrossed = a * h * (heterozygous_count + 2 * homozygous_count)
    return (
        -np.expm1(a * (h * heterozygous_count + homozygous_count)),
        -np.expm1(selfed - outcrossed),
        heterozygous_count / 2 + homozygous_count,
    )


def simulate_balance(per_gamete, a, h, selfing, size, generations):
    """Average the load statistics after the first tenth. Errors are from ten batch means."""
    population = popsim.on_demand(
        population_size=size,
        selfing=selfing,
        sequence_length=[10**8] * 5,
        recombination_rate=1e-8,
        dfe=f"fixed:{a}",
        dominance=h,
        dfe_rate=per_gamete / 5e8,
        selection_from=generations,
        seed=3,
    )
    fitness, depression, carried = (
        get_selected_history(population).collect_load_statistics()[1][10:, 0, :3].T
    )
    return compute_mean_and_error(
        np.mean(np.reshape([1 - fitness, depression, carried], (3, 10, 9)), 2).T
    )


def iter_comparisons():
    options, slim_times = read_slim_case()
    yield "SLiM", STATISTIC_NAMES[:2], simulate_mean_times(options, 400), slim_times
    for selfing in (0, 0.5, 0.95):
        model = 0.02, -0.3, 0.25, selfing
        theory = np.column_stack([predict_balance(*model), np.zeros(3)])
        names = "load", "inbreeding depression", "mutations of a haplotype"
        yield f"balance, selfing {selfing}", names, simulate_balance(*model, 2000, 5000), theory
    for selfing in (0, 0.9):
        actual, expected = (
            compute_mean_and_error(
                list(map(functools.partial(simulate_population, selfing), range(count)))
            )
            for simulate_population, count in (
                (simulate_with_popsim, 200),
                (simulate_with_fwdpy11, 100),
            )
        )
        yield f"fwdpy11, selfing {selfing}", STATISTIC_NAMES, actual, expected


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    max_z = 0
    for peer, names, actual, expected in iter_comparisons():
        print(f"popsim against {peer}")
        for name, actual_row, expected_row, z in zip(
            names, actual, expected, compute_z_scores(actual, expected), strict=True
        ):
            columns = "{:10.5g} ± {:<8.2g} {:10.5g} ± {:<8.2g}".format(*actual_row, *expected_row)
            print(f"  {name:34}{columns} z = {z:+.1f}", flush=True)
            max_z = np.maximum(max_z, abs(z))
    sys.exit(not max_z <= MAX_Z_SCORE)
