"""Trees against the exact chain and against msprime. Each check's false-alarm rate is 0.001."""

import msprime
import numpy as np
import pytest
from scipy import stats

import popsim
from popsim import analysis
from tests import examples
from tests.models import build_deme, build_demes_graph

MAX_Z_SCORE = 3.3
HISTORY = build_demes_graph(
    build_deme(
        "A",
        {"start_size": 30, "end_time": 20, "selfing_rate": 0.1},
        {"start_size": 6, "end_size": 24, "selfing_rate": 0.7},
    )
)
MAPS = {
    "a": {"position": [0, 400, 500, 1000], "rate": [2e-5, 1e-3, 0]},
    "b": {"position": [0, 50], "rate": [1e-3]},
}
MODEL = popsim.Model(
    demography=HISTORY,
    genetic_map={name: msprime.RateMap(**rate_map) for name, rate_map in MAPS.items()},
    positions="a:0,a:420,a:999,b:10",
)
POSITIONS = [0, 420, 999, 1010]


@pytest.fixture(scope="module")
def replicates():
    return [
        popsim.genealogy(MODEL, samples=6, seed=1, replicate=replicate, threads=1)
        for replicate in range(500)
    ]


@pytest.mark.long
@pytest.mark.parametrize(("state", "pair"), [("q12", (0, 1)), ("q11", (0, 3))])
def test_times_pass_at_each_distance_and_fail_at_another(replicates, state, pair):
    times = np.array(
        [[trees.at(position).tmrca(*pair) for position in POSITIONS] for trees in replicates]
    )

    def is_accepted(sampled_locus, tested_locus):
        two_locus_times = times[:, [0, sampled_locus]]
        return analysis.validate(
            MODEL, locus_j=tested_locus, state=state, times=two_locus_times, seed=1
        ).passed

    assert [is_accepted(locus, locus) for locus in (1, 2, 3)] == [True] * 3
    assert not is_accepted(3, 1)


def test_ld_is_the_exact_sigma_d_squared(replicates):
    haploid = [trees.simplify(trees.samples()[::2]) for trees in replicates]
    numerators, denominators = (
        np.array(
            [
                haploid_trees.ld_matrix(mode="branch", positions=[[0], [420]], stat=stat)[0, 0]
                for haploid_trees in haploid
            ]
        )
        for stat in ("D2_unbiased", "pi2_unbiased")
    )
    linked, unlinked = analysis.exact(MODEL, ld=[MODEL.recombination[0], 0.5]).sigma_d_squared

    def compute_z_score(ratio):
        return np.mean(numerators - ratio * denominators) / stats.sem(
            numerators - ratio * denominators
        )

    assert abs(compute_z_score(linked)) < MAX_Z_SCORE < compute_z_score(unlinked)


@pytest.mark.long
def test_trees_and_spectrum_match_msprimes_discrete_time_model():
    options = {"population_size": 12, "sequence_length": 10**6, "recombination_rate": 1e-7}

    def compute_summaries(replicates):
        spectrum_options = {"mode": "branch", "polarised": True}
        return np.array(
            [
                [trees.num_trees, *trees.allele_frequency_spectrum(**spectrum_options)[1:-1]]
                for trees in replicates
            ]
        )

    def simulate_popsim(selfing, count):
        model = popsim.Model(**options, selfing=selfing)
        return compute_summaries(
            popsim.genealogy(model, samples=4, seed=2, replicate=replicate)
            for replicate in range(count)
        )

    msprime_summaries = compute_summaries(
        msprime.sim_ancestry(4, **options, model="dtwf", num_replicates=1500, random_seed=2)
    )
    true_model_p, wrong_model_p = (
        stats.ttest_ind(summaries, msprime_summaries, equal_var=False).pvalue
        for summaries in (simulate_popsim("1/N", 500), simulate_popsim(0.5, 100))
    )
    assert (
        true_model_p.min()
        > 0.001 / len(true_model_p)
        > max(wrong_model_p[0], wrong_model_p[1:].min())
    )


def test_the_recipes_agree_with_the_genotypes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(examples.read_python_code("genealogies.md"), namespace)
    sample = namespace["sample"]
    genotypes, positions = sample.genotype_matrix(), sample.sites_position
    haploid, is_heterozygous = genotypes[:, ::2], genotypes[:, ::2] != genotypes[:, 1::2]
    differences = (haploid[:, :, None] != haploid[:, None, :]).sum() / (20 * 19)
    assert namespace["between"] == pytest.approx(differences / 3e6)
    assert namespace["within"] == pytest.approx(is_heterozygous.sum() / 20 / 3e6)
    assert namespace["spectrum"][1] == sum(
        ((haploid == allele).sum(1) == 1).sum() for allele in (1, 2)
    )
    for individual in (is_heterozygous.sum(axis=0).argmax(), is_heterozygous.sum(axis=0).argmin()):
        runs = namespace["runs_of_homozygosity"](sample, individual)
        assert list(np.cumsum(runs + 1) - 1) == [*positions[is_heterozygous[:, individual]], 3e6]
    is_common = (
        (haploid.max(axis=1) == 1) & (haploid.sum(axis=1) >= 2) & (haploid.sum(axis=1) <= 18)
    )
    distances = np.subtract.outer(positions[is_common], positions[is_common])
    near_r_squared = (np.corrcoef(haploid[is_common]) ** 2)[
        (distances > 0) & (distances < 1e4)
    ].mean()
    assert namespace["ld_decay"](sample, [0, 1e4, 3e6])[0] == pytest.approx(near_r_squared)
