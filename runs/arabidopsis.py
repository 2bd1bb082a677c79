"""python runs/arabidopsis.py: a selfing plant's homozygosity and LD, beside msprime's rescaled."""

import tempfile
from pathlib import Path

import demes
import msprime
import numpy as np
import tskit
from common import BLUE, RED, save_figure
from matplotlib.figure import Figure

import popsim

GRAPH = demes.load(Path(__file__).with_suffix(".yaml"))
LENGTHS = [30_427_671, 19_698_289, 23_459_830, 18_585_056, 26_975_502]
RECOMBINATION, MUTATION, SAMPLES, CHROMOSOME = 4.2e-8, 7e-9, 100, 4
PAINTED_COUNT, BIN_BASES = 30, 50_000
DISTANCES = np.geomspace(1e2, 1e7, 21)


def simulate_selfers() -> tskit.TreeSequence:
    with tempfile.TemporaryDirectory() as directory:
        path = popsim.export(
            demography=GRAPH,
            sequence_length=LENGTHS,
            recombination_rate=RECOMBINATION,
            mutation_rate=MUTATION,
            samples=SAMPLES,
            chromosome=CHROMOSOME,
            seed=1,
            output=Path(directory, "plant.trees"),
        )
        return tskit.load(path)


def simulate_rescaled() -> tskit.TreeSequence:
    """Simulate an outcrossing population of size N/(1 + F), with recombination r(1 − F)."""
    graph = GRAPH.asdict()
    for epoch in graph["demes"][0]["epochs"]:
        selfing = epoch.pop("selfing_rate")
        inbreeding = selfing / (2 - selfing)
        for size in ("start_size", "end_size"):
            epoch[size] /= 1 + inbreeding
    trees = msprime.sim_ancestry(
        SAMPLES,
        demography=msprime.Demography.from_demes(demes.Graph.fromdict(graph)),
        sequence_length=LENGTHS[CHROMOSOME - 1],
        recombination_rate=RECOMBINATION * (1 - inbreeding),
        random_seed=1,
    )
    return msprime.sim_mutations(trees, rate=MUTATION, random_seed=1)


def compute_ld_decay(positions: np.ndarray, haplotypes: np.ndarray) -> np.ndarray:
    """Return the mean r² of common variants in each bin of `DISTANCES`, from a subset of pairs."""
    is_common = (haplotypes.max(axis=1) == 1) & (abs(haplotypes.mean(axis=1) - 0.5) <= 0.4)
    common_positions, scores = positions[is_common], haplotypes[is_common].astype(np.float32)
    scores = (scores - scores.mean(axis=1, keepdims=True)) / scores.std(axis=1, keepdims=True)
    total, count = np.zeros((2, len(DISTANCES) - 1))
    steps = np.unique(np.geomspace(1, len(common_positions) - 1, 120).astype(int))
    for step, weight in zip(steps, np.gradient(steps), strict=True):
        r2, distances = (
            (scores[step:] * scores[:-step]).mean(axis=1) ** 2,
            common_positions[step:] - common_positions[:-step],
        )
        total += weight * np.histogram(distances, DISTANCES, weights=r2.astype(float))[0]
        count += weight * np.histogram(distances, DISTANCES)[0]
    return total / count


def run_experiment() -> Figure:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    figure.suptitle(f"Chromosome {CHROMOSOME} of {SAMPLES} plants that self at a rate of 0.97")
    paintings, (homozygosity_panel, ld_panel) = figure.subplots(2, 2)
    sources = {"popsim": (simulate_selfers, BLUE), "msprime, rescaled": (simulate_rescaled, RED)}
    for painting, (name, (simulate, color)) in zip(paintings, sources.items(), strict=True):
        trees = simulate()
        length, positions = trees.sequence_length, trees.sites_position
        genotypes = trees.genotype_matrix().astype(np.int8)
        heterozygous_sites = [
            positions[column] for column in (genotypes[:, ::2] != genotypes[:, 1::2]).T
        ]
        for row, sites in enumerate(heterozygous_sites[:PAINTED_COUNT], start=1):
            bars = [
                (start * BIN_BASES / 1e6, BIN_BASES / 1e6)
                for start in np.unique(sites // BIN_BASES)
            ]
            painting.broken_barh([(0, length / 1e6)], (row - 0.4, 0.8), color="0.92", lw=0)
            painting.broken_barh(bars, (row - 0.4, 0.8), color=color, lw=0, antialiased=False)
        painting.set(title=f"{name}: 50 kb bins with a heterozygous site", xlabel="Mb")
        painting.set(ylabel="individual", xlim=(0, length / 1e6), ylim=(PAINTED_COUNT + 0.6, 0.4))

        runs = np.concatenate([np.diff([0, *sites, length]) for sites in heterozygous_sites])
        min_lengths = np.geomspace(1e2, length, 60)
        fractions = [runs[runs >= min_length].sum() / runs.sum() for min_length in min_lengths]
        homozygosity_panel.semilogx(min_lengths, fractions, color=color, label=name)
        middles = np.sqrt(DISTANCES[1:] * DISTANCES[:-1])
        ld_panel.semilogx(
            middles, compute_ld_decay(positions, genotypes[:, ::2]), "o-", color=color, ms=3
        )
        print(
            f"{name}: diversity {trees.diversity(trees.samples()[::2]):.2e}, "
            f"heterozygosity {sum(map(len, heterozygous_sites)) / SAMPLES / length:.2e}, "
            f"{runs[runs >= 1e6].sum() / runs.sum():.1%} in runs of 1 Mb or more"
        )
    homozygosity_panel.set(title="Runs of homozygosity", xlabel="length in bases")
    homozygosity_panel.set(ylabel="share of the genome in runs at least this long")
    homozygosity_panel.legend(frameon=False)
    ld_panel.set(title="LD decay, one haplotype from each plant", xlabel="distance in bases")
    ld_panel.set(ylabel="mean r², minor allele frequency ≥ 0.1", ylim=(0, None))
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    save_figure(run_experiment(), "arabidopsis.png")
