"""Two sexes, monogamy and big families. Each statistical test has a false-alarm rate of 0.001."""

import itertools
import math
import runpy
from pathlib import Path

import demes
import numpy as np
import pytest
import tskit
from scipy import stats

import popsim
from popsim import analysis
from popsim.analysis.states import parse_sample
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.verdict import compute_verdict
from popsim.engine.families import GenerationFamilies, list_family_members
from popsim.engine.rules import CERTAIN_THRESHOLD
from tests.exporting.test_genotypes import read_vcf, run_tool
from tests.models import MATINGS, SPLIT, build_deme, build_demes_graph
from tests.reference_matings import ReferenceDemography
from tests.selected_models import mark_slow_cases

SYSTEMS = {
    "no selfing": {},
    "two sexes": {"mating": "two-sexes"},
    "few males": {"mating": "two-sexes", "male_share": 0.25},
    "monogamy": {"mating": "monogamy"},
}
SIMILAR_MODELS = SYSTEMS | {
    f"{name}, families": options | {"family_share": 0.75, "family_chance": 0.3}
    for name, options in SYSTEMS.items()
}


@pytest.mark.parametrize("name", mark_slow_cases(SIMILAR_MODELS))
def test_times_pass_under_their_own_model_and_under_no_similar_one(name):
    """Monogamy and two sexes differ only in the dependence between the two loci's times."""
    common = {"population_size": 4, "recombination": 0.5}
    model = popsim.Model(**common, **SIMILAR_MODELS[name])
    sample = parse_sample(model, "q12", None)
    times = ReplicateTracer(model, sample, 1).trace_on_demand(range(100_000))
    verdicts = {
        other: compute_verdict(
            build_neutral_chain(popsim.Model(**common, **options), sample), *times, 1e-4
        ).passed
        for other, options in SIMILAR_MODELS.items()
    }
    assert verdicts == {other: other == name for other in SIMILAR_MODELS}


@pytest.mark.parametrize(
    ("size", "fraction", "family_size"),
    [
        (2, 0.49, 0),
        (7, 0.5, 3),
        (65, 1, 65),
        (100, 0.29, 29),
        (1001, "1/3", 333),
    ],
)
def test_a_family_has_exactly_its_fraction_of_the_children(size, fraction, family_size):
    """All other children are selfed, so the family consists of those with two parents."""
    model = {"population_size": size, "selfing": 1, "family_share": fraction, "family_chance": 1}
    for parents in popsim.simulate(**model, generations=3, seed=1).parents.reshape(3, size, 2):
        family = parents[parents[:, 0] != parents[:, 1]]
        assert len(family) == family_size
        assert (family == family[:1]).all()


def draw_memberships(size, family_size, chosen, generation_count):
    """Return bool [generation, chosen member], whether it is in that generation's family."""
    rule = GenerationFamilies(
        np.array([size], np.uint64), (np.uint64(family_size), np.uint64(size)), CERTAIN_THRESHOLD
    )
    keys = (
        np.random.default_rng(1)
        .integers(2**64, size=generation_count, dtype=np.uint64)
        .repeat(len(chosen))
    )
    chromosomes = np.tile(2 * np.array(chosen, np.uint64), generation_count)
    is_member = np.zeros(len(keys), bool)
    lanes = np.empty(256, np.uint64)
    for index in range(0, len(keys), 256):
        member_count = list_family_members(
            rule, min(256, len(keys) - index), keys[index:], chromosomes[index:], lanes
        )
        is_member[index:][lanes[:member_count]] = True
    return is_member.reshape(generation_count, -1)


@pytest.mark.parametrize(
    ("size", "family_size", "chosen"),
    [
        (7, 3, range(7)),
        # Corners of a rectangle in the Feistel grid, which too few rounds would leave correlated.
        (64, 20, (0, 1, 8, 9, 63)),
        (101, 50, (0, 1, 11, 12, 100)),
        (10**8, 10**8 // 3, (0, 1, 10**4, 10**4 + 1, 10**8 - 1)),
    ],
)
def test_every_choice_of_children_is_equally_likely(size, family_size, chosen):
    generation_count = 40_000
    chosen_count = len(chosen)
    patterns = draw_memberships(size, family_size, chosen, generation_count) @ (
        1 << np.arange(chosen_count)
    )
    observed = np.bincount(patterns, minlength=2**chosen_count)
    member_counts = [pattern.bit_count() for pattern in range(2**chosen_count)]
    arrangement_counts = [
        math.perm(family_size, k) * math.perm(size - family_size, chosen_count - k)
        for k in member_counts
    ]
    expected = np.array(
        [
            generation_count * arrangement_count / math.perm(size, chosen_count)
            for arrangement_count in arrangement_counts
        ]
    )
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3 / 4


def test_demes_have_big_families_independently_with_the_given_probability():
    history = build_demes_graph(
        *(build_deme(name, {"start_size": 2, "selfing_rate": 1}) for name in "ABC")
    )
    options = {"demography": history, "family_share": 1, "family_chance": 0.3}
    parents = popsim.simulate(**options, generations=20_000, seed=1).parents[::2]
    has_family = (parents[:, 0] != parents[:, 1]).reshape(-1, 3)
    expected = [
        len(has_family) * math.prod(probabilities)
        for probabilities in itertools.product((0.7, 0.3), repeat=3)
    ]
    assert stats.chisquare(np.bincount(has_family @ [4, 2, 1]), expected).pvalue > 1e-3


def test_families_in_unequal_demes_equal_the_reference_forward_and_on_demand(tmp_path):
    """The demes need different numbers of rounds, and the larger one several batches of lanes."""
    history = build_demes_graph(
        build_deme("A", 5), build_deme("B", 300), migrations=[{"demes": ["A", "B"], "rate": 0.2}]
    )
    options = {"family_share": 0.4, "family_generations": (0,)}
    model = {"demography": history, **options, "generations": 1, "seed": 2}
    demography = ReferenceDemography(demes.Graph.fromdict(history), **options)
    expected = [parents for parents, _ in demography.iter_births([], 2, 0, 0)]
    assert popsim.simulate(**model).parents.tolist() == expected
    path = popsim.export(**model, individuals=range(305), output=tmp_path / "p.csv")
    rows = [line.split(",") for line in path.read_text().splitlines()[1:306]]
    assert [row[1:3] for row in rows] == [
        [f"g1i{parent}" for parent in parents] for parents in expected
    ]


@pytest.mark.parametrize("name", SYSTEMS)
def test_an_explicit_family_changes_only_its_own_births(name):
    history = build_demes_graph(
        build_deme("A", 400), build_deme("B", 301), migrations=[{"demes": ["A", "B"], "rate": 0.1}]
    )
    model = {"demography": history, **SYSTEMS[name], "generations": 6, "seed": 1}
    control = popsim.simulate(**model)
    event = popsim.simulate(**model, family_share=0.25, family_generations=3)
    assert np.array_equal(event.transmission, control.transmission)
    changed = (event.parents != control.parents).any(axis=1)
    for start, size in ((event.offsets[3], 400), (event.offsets[3] + 400, 301)):
        births = slice(start, start + size)
        (pair,) = np.unique(event.parents[births][changed[births]], axis=0)
        # A member that already had this pair of parents is unchanged.
        unchanged_count = (control.parents[births] == pair).all(axis=1).sum()
        assert size // 4 - unchanged_count <= changed[births].sum() <= size // 4
        changed[births] = False
    assert not changed.any()


@pytest.mark.long
@pytest.mark.parametrize("name", MATINGS)
def test_chromosomes_give_the_same_times_for_every_source(name, tmp_path):
    history = SPLIT.asdict()
    if "mating" in MATINGS[name]:
        for epoch in (epoch for deme in history["demes"] for epoch in deme["epochs"]):
            epoch["selfing_rate"] = 0
    genome = {"sequence_length": "a=1000,b=500", "recombination_rate": 1e-3}
    model = popsim.Model(demography=history, **MATINGS[name], **genome, positions="a:0,a:300,b:7")
    stored = popsim.simulate(model, seed=1, output=tmp_path / "p.h5")
    sources = popsim.simulate(model, seed=1), stored, popsim.on_demand(model, seed=1)
    times = [
        analysis.trace(source, state="q11", demes="A,B", samples=30, all_loci=True)
        for source in sources
    ]
    assert all(np.array_equal(result.t, times[0].t) for result in times)
    trees = popsim.genealogy(model, seed=1, samples="A=10,B=4")
    for (x, y, _, _), expected in zip(times[0].chromosomes, times[0].t, strict=True):
        assert [trees.at(position).tmrca(x, y) for position in (0, 300, 1007)] == list(expected)


def test_survival_curves_fall_in_the_reported_family_generations():
    model = {"population_size": 60, "selfing": 0, "family_share": 1, "family_chance": 0.02}
    result = analysis.curves(**model, state="q11", replicates=5, seed=1)
    survival = result.conditional[0]
    falls = survival[:, 1:] < 0.85 * survival[:, :-1]
    assert result.big[:, :-1].any()
    assert falls[result.big[:, :-1]].all()


def find_mendel_errors(vcf):
    run_tool(
        f"plink1.9 --vcf {vcf} --const-fid popsim --biallelic-only strict --update-parents s.fam "
        "--update-sex s.fam 3 --set-missing-var-ids @:# --mendel"
    )
    rows = map(str.split, Path("plink.mendel").read_text().splitlines()[1:])
    return {(child, variant) for _, child, _, variant, *_ in rows}


@pytest.mark.parametrize("mating", ["two-sexes", "monogamy --family-share 0.5 --family-chance 0.5"])
def test_plink_finds_an_injected_mendel_error_and_no_other(command, mating):
    model = f"-N 20 --mating {mating} --sequence-length 1e5 --recombination-rate 1e-5 --seed 1"
    for name in ("s.vcf", "s.trees"):
        command(f"export {model} --samples 20,@1=20 --mutation-rate 1e-5 -o {name}")
    command(f"export {model} --generations 1 -o s.fam")
    # A mutation that is new in a child is a true Mendel error, so those sites are left out.
    trees = tskit.load("s.trees")
    table = read_vcf("s.vcf")
    de_novo_positions = trees.sites_position[trees.mutations_site[trees.mutations_time < 1]] + 1
    table = table[~table.POS.astype(int).isin(de_novo_positions)]
    table.to_csv("old.vcf", sep="\t", index=False)
    assert len(table) > 30 and find_mendel_errors("old.vcf") == set()
    _, child, father, *_ = Path("s.fam").read_text().split()
    site = table.index[(table[father] == "0|0") & (table.ALT.str.len() == 1)][0]
    table.loc[site, child] = "1|1"
    table.to_csv("injected.vcf", sep="\t", index=False)
    assert find_mendel_errors("injected.vcf") == {(child, f"1:{table.POS[site]}")}


def test_the_mean_squared_curve_is_the_joint_survival_of_independent_pairs():
    mean_square = runpy.run_path(Path(__file__).parents[2] / "runs/common.py")[
        "compute_mean_square"
    ]
    model = {"population_size": 4, "selfing": 0, "family_share": 0.5, "family_chance": 0.3}
    squares = (
        analysis.curves(**model, state="q11", replicates=400, seed=1).conditional[0, :, 2] ** 2
    )
    linked = analysis.theory.joint_survival(2, 2, **model, recombination=0.5, state="q11")
    assert stats.ttest_1samp(squares, mean_square(2, **model)).pvalue > 1e-3
    assert stats.ttest_1samp(squares, linked).pvalue < 1e-3
