"""Sweeps against fwdpy11, and against SLiM for two sexes, which fwdpy11 does not have.

Each replicate gives the allele's final copy count, and the founder from which each present
chromosome inherits the linked locus. Every comparison has a false-alarm rate of 0.001.
"""

import collections
import functools
import shutil
import subprocess

import demes
import fwdpy11
import numpy as np
import pytest
from scipy import stats

import popsim
from tests.models import build_deme, build_demes_graph

pytestmark = pytest.mark.long

REPLICATES, ORIGIN, RECOMBINATION = 800, 16, 0.08
A, H = 2.0, 0.3


def build_single_deme(selfing):
    return build_demes_graph(build_deme("A", {"start_size": 12, "selfing_rate": selfing}))


def build_two_demes(rate):
    """Return two demes. B's children have parents from A at `rate`, and A's from B at rate / 4."""
    flows = [("A", "B", rate), ("B", "A", rate / 4)]
    migrations = [{"source": source, "dest": dest, "rate": m} for source, dest, m in flows]
    return build_demes_graph(build_deme("A", 6), build_deme("B", 9), migrations=migrations)


def summarize_outcome(copies, founders):
    """Return the allele's frequency, and the founder heterozygosity at the linked locus."""
    fractions = np.unique(founders, return_counts=True)[1] / len(founders)
    return copies / len(founders), 1 - fractions @ fractions


def simulate_popsim(history, replicates=REPLICATES, **changes):
    options = {"selection": A, "dominance": H, "recombination": RECOMBINATION} | changes
    model, outcomes = popsim.Model(demography=history, origin=f"A@{ORIGIN}", **options), []
    for replicate in range(replicates):
        run = popsim.simulate(model, generations=ORIGIN, seed=1, replicate=replicate, threads=1)
        outcomes.append(
            summarize_outcome(run.selected_alleles.sum(), run.founder_alleles[..., 1].ravel())
        )
    return np.array(outcomes)


def compute_p_values(first, second):
    """Compare the counts of loss, segregation and fixation, and the diversity after fixation."""
    fates = [
        [(frequencies == 0).sum(), (frequencies % 1 > 0).sum(), (frequencies == 1).sum()]
        for frequencies in (first[:, 0], second[:, 0])
    ]
    swept = (outcomes[outcomes[:, 0] == 1, 1].round(9) for outcomes in (first, second))
    return stats.chi2_contingency(fates).pvalue, stats.mannwhitneyu(*swept).pvalue


def assert_agrees(peer_outcomes, history, **options):
    """Assert agreement with `peer_outcomes`, and that a wrong dominance or linkage is detected."""
    assert min(compute_p_values(peer_outcomes, simulate_popsim(history, **options))) > 0.001
    assert (
        compute_p_values(peer_outcomes, simulate_popsim(history, 300, **options, dominance=1))[0]
        < 0.001
    )
    assert (
        compute_p_values(
            peer_outcomes, simulate_popsim(history, 300, **options, recombination=0.01)
        )[1]
        < 0.001
    )


def simulate_fwdpy11(history):
    resolved, rng, outcomes = demes.Graph.fromdict(history), fwdpy11.GSLrng(1), []
    parameters = functools.partial(
        fwdpy11.ModelParams,
        nregions=[],
        sregions=[],
        recregions=[fwdpy11.BinomialPoint(1, RECOMBINATION, discrete=True)],
        rates=(0, 0, None),
        gvalue=fwdpy11.Multiplicative(scaling=1.0),
        demography=fwdpy11.ForwardDemesGraph.from_demes(resolved, ORIGIN + 1, burnin_is_exact=True),
        prune_selected=False,
        allow_residual_selfing=False,
    )
    # It adds a mutation only where there is ancestry, so one neutral generation comes first.
    before, after = parameters(simlen=1), parameters(simlen=ORIGIN)
    allele = fwdpy11.NewMutationData(effect_size=A, dominance=H)
    sizes = [int(deme.epochs[0].start_size) for deme in resolved.demes]
    for _ in range(REPLICATES):
        population = fwdpy11.DiploidPopulation(sizes, 2.0)
        fwdpy11.evolvets(rng, population, before, 1)
        assert population.add_mutation(rng, window=(0, 1), deme=0, data=allele) is not None
        fwdpy11.evolvets(rng, population, after, ORIGIN + 1)
        edges = np.array(population.tables.edges)
        birth_times = np.array(population.tables.nodes)["time"][edges["parent"]]
        parent = dict(
            edges[(edges["right"] > 1) & (birth_times >= 1)][["child", "parent"]].tolist()
        )
        roots = population.alive_nodes.tolist()
        while any(node in parent for node in roots):
            roots = [parent.get(node, node) for node in roots]
        genomes = collections.Counter(
            genome_index
            for individual in population.diploids
            for genome_index in (individual.first, individual.second)
        )
        copies = sum(
            count * len(population.haploid_genomes[genome_index].smutations)
            for genome_index, count in genomes.items()
        )
        outcomes.append(summarize_outcome(copies, roots))
    return np.array(outcomes)


@pytest.mark.parametrize(
    "history", [build_single_deme(0.4), build_two_demes(0.4)], ids=["selfing", "migration"]
)
def test_fwdpy11_agrees_on_fixation_and_on_diversity_beside_the_site(history):
    assert_agrees(simulate_fwdpy11(history), history)


# Each pair of subpopulations is a replicate. A founder's mark at base 1 is a neutral mutation.
SLIM = """
initialize() {
    initializeSex();
    initializeMutationRate(0);
    initializeMutationType("m1", 0.5, "f", 0.0).convertToSubstitution = F;
    initializeMutationType("m2", H, "f", A).convertToSubstitution = F;
    initializeGenomicElementType("g1", m1, 1.0);
    initializeGenomicElement(g1, 0, 1);
    initializeRecombinationRate(R);
}
1 early() {
    for (n in seqLen(REPLICATES)) {
        a = sim.addSubpop(2 * n, 6, 1 / 3);
        b = sim.addSubpop(2 * n + 1, 9, 1 / 3);
        b.setMigrationRates(a, 0.4);
        a.setMigrationRates(b, 0.1);
    }
}
1 late() {
    all = sim.subpopulations.haplosomes;
    firsts = 30 * seqLen(REPLICATES);
    for (k in 0:29)
        all[firsts + k].addNewDrawnMutation(m1, 1).tag = k;
    all[firsts + rdunif(REPLICATES, 0, 11)].addNewDrawnMutation(m2, 0);
}
late() {
    if (sim.cycle > ORIGIN) {
        all = sim.subpopulations.haplosomes;
        catn(all.countOfMutationsOfType(m2));
        catn(all.mutationsOfType(m1).tag);
        sim.simulationFinished();
    }
}
1000 late() {}
"""


@pytest.mark.skipif(not shutil.which("slim"), reason="SLiM is not installed")
def test_slim_agrees_with_two_sexes_and_migration(tmp_path):
    (script := tmp_path / "sweep.slim").write_text(SLIM)
    constants = {"A": A, "H": H, "R": RECOMBINATION, "ORIGIN": ORIGIN, "REPLICATES": REPLICATES}
    definitions = [
        argument for name, value in constants.items() for argument in ("-d", f"{name}={value}")
    ]
    lines = subprocess.check_output(
        ["slim", "-s", "1", *definitions, script], text=True
    ).splitlines()
    alleles, founders = np.loadtxt(lines[-2:], int).reshape(2, REPLICATES, 30)
    peer_outcomes = np.array(
        list(map(summarize_outcome, alleles.sum(axis=1), founders, strict=True))
    )
    assert_agrees(peer_outcomes, build_two_demes(0.4), mating="two-sexes", male_share="1/3")
