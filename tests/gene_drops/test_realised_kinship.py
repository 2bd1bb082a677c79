"""Kinship over all four haplotype pairs. Each statistical check has a false-alarm rate of 7e-6."""

import io
import itertools
import math

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import popsim
from popsim import analysis
from tests.gene_drops.test_whole_genomes import MAX_Z_SCORE, compute_variance_stderr
from tests.pedigrees.test_pedigree_ancestry import FARM, GENOME

FAMILY = """id,sire,dam
Carl,Abe,Bea
Dora,Abe,Bea
Half,Abe,Zoe
Gus,Carl,Edda
Hana,Finn,Dora
Ivy,Gus,Hana
Joe,Gus,Hana
"""


@pytest.fixture(scope="module")
def family():
    return popsim.read_pedigree(io.StringIO(FAMILY))


def run_drops(source, individuals, morgans=1, drops=30_000):
    genome = {"sequence_length": 10**8, "recombination_rate": morgans / 1e8}
    return analysis.condition(source, individuals=individuals, drops=drops, seed=1, **genome)


def compute_sib_variance(morgans):
    return (4 * morgans - 1 + math.exp(-4 * morgans)) / (256 * morgans**2)


def assert_moments(drops, mean, variance):
    assert abs(drops.kinship_mean - mean) < MAX_Z_SCORE * (variance / drops.count) ** 0.5
    assert (
        abs(drops.kinship_sd**2 - variance)
        < MAX_Z_SCORE * compute_variance_stderr(drops.kinships)
        < variance / 10
    )


@pytest.mark.parametrize("morgans", [0.1, 1, 9])
def test_full_sibs_have_the_known_variance(family, morgans):
    assert_moments(
        run_drops(family, ["Carl", "Dora"], morgans).drops, 1 / 4, compute_sib_variance(morgans)
    )


def compute_agreement_probability(r):
    """Return P(two gametes of one parent agree at a locus | they agree at one `r` away)."""
    return r**2 + (1 - r) ** 2


@pytest.mark.parametrize(
    ("individuals", "ibd1_probability", "conditional_probability"),
    [
        (["Carl", "Half"], 1 / 2, compute_agreement_probability),
        (["Abe", "Gus"], 1 / 2, lambda r: 1 - r),
        (["Gus", "Dora"], 1 / 2, lambda r: (1 - r) * compute_agreement_probability(r) + r / 2),
        (
            ["Gus", "Hana"],
            1 / 4,
            lambda r: (1 - r) ** 2 * compute_agreement_probability(r) + r**2 / 2,
        ),
    ],
    ids=["half sibs", "grandparent", "aunt", "first cousins"],
)
def test_unilineal_relatives_have_the_known_variance(
    family, individuals, ibd1_probability, conditional_probability
):
    # `conditional_probability(r)` is that of IBD1 at a locus, given IBD1 at one r away.
    def compute_covariance(distance):
        return ibd1_probability * (
            conditional_probability((1 - math.exp(-2 * distance)) / 2) - ibd1_probability
        )

    variance = quad(lambda distance: 2 * (1 - distance) * compute_covariance(distance), 0, 1)[0]
    assert_moments(run_drops(family, individuals).drops, ibd1_probability / 4, variance / 16)


@pytest.mark.parametrize(
    ("individuals", "kinship"),
    [(["Abe", "Carl"], 1 / 4), (["Gus", "Carl"], 1 / 4), (["Abe", "Bea"], 0), (["A", "B"], 1 / 2)],
)
def test_parents_unrelated_pairs_and_twins_have_zero_variance(family, individuals, kinship):
    twins = popsim.read_pedigree(io.StringIO("id,sire,dam,mz_twin\nA,S,D,t\nB,S,D,t\n"))
    result = run_drops(twins if "A" in individuals else family, individuals, drops=200)
    assert (result.drops.kinship_mean, result.drops.kinship_sd) == (kinship, 0)
    assert result.plot().axes[1].has_data()


@pytest.mark.long
def test_relatives_in_a_population_have_the_same_answers():
    genome = {"sequence_length": 10**8, "recombination_rate": 1e-8}
    population = popsim.on_demand(
        population_size=20, mating="monogamy", generations=1, seed=1, **genome
    )
    table = popsim.pedigree(population).to_frame().query("time == 0")
    first_sib, second_sib = next(
        (a, b)
        for a, b in itertools.combinations(table.itertuples(), 2)
        if (a.parent0, a.parent1) == (b.parent0, b.parent1)
    )
    sibs = analysis.condition(
        population, individuals=[first_sib.id, second_sib.id], drops=30_000, exact=False
    )
    assert_moments(sibs.drops, 1 / 4, compute_sib_variance(1))
    child = analysis.condition(
        population, individuals=[first_sib.parent0, first_sib.id], exact=False
    ).drops
    assert (child.kinship_mean, child.kinship_sd) == (1 / 4, 0)


@pytest.mark.parametrize(
    "individuals", [["Line", "Pure"], ["Graft", "Ivy"], ["Ivy", "Dan"], [0, 1], None]
)
def test_the_mean_is_the_exact_kinship_of_inbred_relatives(individuals):
    source = {"population_size": 6, "generations": 6, "state": "q11"}
    if individuals and isinstance(individuals[0], str):
        source = {"source": popsim.read_pedigree(io.StringIO(FARM))}
    result = analysis.condition(**source, individuals=individuals, seed=1, **GENOME)
    drops = result.drops
    assert abs(drops.kinship_mean - result.exact.p_coalesce) <= MAX_Z_SCORE * drops.kinship_sd / 100
    assert (drops.kinships >= drops.shares / 4).all() and drops.kinship_sd < drops.share_sd


def test_one_individual_has_its_realised_inbreeding(family):
    result = run_drops(family, "Ivy", drops=300)
    assert result.drops.kinships.tolist() == result.drops.shares.tolist()
    assert str(result).startswith("Realised inbreeding")


def test_threads_and_more_drops_change_no_kinship(family):
    few, many = (
        analysis.condition(
            family, individuals=["Ivy", "Joe"], drops=count, threads=threads, seed=1, **GENOME
        ).drops.kinships.tolist()
        for count, threads in ((100, 1), (300, 3))
    )
    assert many[:100] == few


def read_legend_fractions(result):
    """Return the fractions of IBD0, IBD1 and IBD2 in the plot's legend."""
    texts = result.plot().axes[0].get_legend().get_texts()
    return [float(text.get_text().split()[1].rstrip("%")) / 100 for text in texts]


def test_the_summary_and_the_plot_lead_with_kinship(family):
    result = run_drops(family, ["Carl", "Dora"], morgans=5, drops=301)
    first_paragraph, *_, one_pair, _ = (
        " ".join(paragraph.split()) for paragraph in str(result).split("\n\n")
    )
    assert (
        first_paragraph.startswith("Realised kinship")
        and f"{result.drops.kinship_sd:.3g}" in first_paragraph
    )
    assert one_pair.startswith("One random haplotype from each")
    _, ibd1, ibd2 = read_legend_fractions(result)
    assert ibd1 and ibd2
    assert ibd1 / 4 + ibd2 / 2 == pytest.approx(np.median(result.drops.kinships), abs=4e-4)
    assert read_legend_fractions(run_drops(family, ["Abe", "Carl"], drops=5)) == [0, 1, 0]


def test_the_plot_skips_empty_drops_and_reports_it(family):
    result = run_drops(family, ["Gus", "Hana"], morgans=0.05, drops=300)
    assert np.median(result.drops.kinships) == 0 < read_legend_fractions(result)[1]
    assert (
        f"among the {np.count_nonzero(result.drops.kinships)}" in result.plot().axes[0].get_title()
    )


def test_a_doubled_haploid_and_its_parent_share_one_set():
    table = "id,sire,dam,doubled_haploid\nplant,S,D,0\npure,plant,plant,1\n"
    result = run_drops(popsim.read_pedigree(io.StringIO(table)), ["plant", "pure"], drops=5)
    assert (result.drops.kinship_mean, read_legend_fractions(result)) == (1 / 2, [0, 1, 0])


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ("--loci 1", "p_coalesce"),
        ("--recombination 0.1", "p_coalesce p_both"),
        ("--recombination 0.1 --drops 0", "p_coalesce p_both"),
        ("--recombination 0.1 --no-exact", "p_coalesce p_coalesce_stderr p_both p_both_stderr"),
        (
            "--sequence-length 900 --recombination-rate 1e-3 --drops 50",
            "p_coalesce p_both kinship_mean kinship_sd",
        ),
    ],
)
def test_tables_hold_what_was_computed(command, tmp_path, options, names):
    (tmp_path / "family.csv").write_text(FAMILY)
    line, names = f"condition family.csv --individuals Carl Dora --seed 1 {options}", names.split()
    output = command(f"{line} --json -o out.csv").json
    statistics = (output["drops"] or {}) | (output["exact"] or {})
    if "p_both_stderr" in names:
        statistics["p_both_stderr"] = (
            statistics["p_both"] * (1 - statistics["p_both"]) / 9999
        ) ** 0.5
    expected = pytest.approx({name: statistics[name] for name in names})
    table = pd.read_csv("out.csv").iloc[:, -len(names) :]
    assert table.drop_duplicates().to_dict("records") == [expected]
    command(f"{line} -o out.h5")
    with h5py.File("out.h5") as file:
        assert {name: file.attrs[name] for name in names} == expected
        if "kinship_sd" in names:
            assert file["kinship"][:].std(ddof=1) == statistics["kinship_sd"]


def test_the_table_of_all_individuals_has_kinship_only_if_computed(family):
    table = analysis.condition(family, all=True).to_frame().set_index("id")
    assert table.loc["Gus", "pair_p_coalesce:Hana"] == 1 / 16
    without = analysis.condition(family, all=True, pairs=False)
    assert list(without.to_dict()) == ["id", "p_coalesce", "mean"]
