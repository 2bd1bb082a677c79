"""`diversity`, which maps B along the genome."""

import itertools
from collections import Counter

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.analysis import theory
from tests.models import DATA

GENOME = {"sequence_length": [3000, 1000], "recombination_rate": 2e-4}
MODEL = {"population_size": 10, "selfing": 0.5, **GENOME}
LINE = "diversity -N 10 --sequence-length 3000,1000 --recombination-rate 2e-4 --seed 1"


def test_one_map_is_the_mean_over_pairs_in_the_genealogy():
    result = analysis.diversity(**MODEL, samples=4, windows=4, seed=1)
    trees = popsim.genealogy(**MODEL, samples=4, seed=1)
    assert [*zip(result.chromosome, result.left, result.right, strict=True)] == [
        ("1", 0, 1000),
        ("1", 1000, 2000),
        ("1", 2000, 3000),
        ("2", 0, 1000),
    ]
    pairs = np.array([*itertools.combinations(range(8), 2)])
    times = np.repeat(
        [[tree.tmrca(*pair) for pair in pairs] for tree in trees.trees()],
        np.diff(trees.breakpoints(as_array=True)).astype(int),
        axis=0,
    ).reshape(4, 1000, -1)
    is_within = pairs[:, 0] // 2 == pairs[:, 1] // 2
    for b, pair_mask, state in ((result.b, ~is_within, "q11"), (result.b_within, is_within, "q12")):
        neutral = analysis.exact(**MODEL, state=state).mean_i
        np.testing.assert_allclose(b, times[..., pair_mask].mean(axis=(1, 2)) / neutral)
    assert result.mean_b == pytest.approx(result.b.mean())
    assert np.isnan(result.b_stderr).all()
    ids = [individual.metadata["id"] for individual in trees.individuals()]
    named_result = analysis.diversity(**MODEL, individuals=ids, windows=4, seed=1)
    assert (named_result.samples, named_result.b.tolist()) == (4, result.b.tolist())


SHRINKING_GRAPH = {
    "time_units": "generations",
    "demes": [
        {"name": "A", "epochs": [{"start_size": 20, "end_time": 6}, {"start_size": 5}]},
        {"name": "B", "epochs": [{"start_size": 8, "selfing_rate": 0.8}]},
    ],
    "migrations": [{"demes": ["A", "B"], "rate": 0.05}],
}


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        MODEL | {"samples": 3},
        GENOME | {"demography": SHRINKING_GRAPH, "samples": 3},
        GENOME | {"demography": SHRINKING_GRAPH, "samples": {"A": 2, "B@12": 2}},
    ],
)
def test_a_neutral_map_averages_1(options):
    """False alarms: about 1e-4 for each of the two means."""
    result = analysis.diversity(**options, windows=2, replicates=300, seed=1, threads=1)
    assert result.mean_b_stderr < 0.03
    assert result.mean_b == pytest.approx(1, abs=4 * result.mean_b_stderr)
    assert result.mean_b_within == pytest.approx(1, abs=4 * result.mean_b_within_stderr)


@pytest.mark.long
def test_a_sweeps_valley_is_the_exact_one():
    """False alarms: about 1e-4."""
    sweep = {"population_size": 10, "selfing": 0.5, "selection": 2, "since": 0}
    genome = {"sequence_length": 2, "recombination_rate": 0.2, "selected_site": "1:0"}
    result = analysis.diversity(**sweep, **genome, samples=4, replicates=200, seed=1, threads=1)
    exact = theory.mean_time_near_site([0, (1 - np.exp(-0.4)) / 2], **sweep) / result.neutral_time
    assert (abs(result.b - exact) < 4 * result.b_stderr).all()
    assert result.b[0] + 10 * result.b_stderr[0] < 1


def test_replicates_are_the_seeds_populations_on_any_threads():
    averaged = analysis.diversity(**MODEL, replicate=3, replicates=2, seed=1, threads=2)
    first_b, second_b = (
        analysis.diversity(**MODEL, replicate=n, seed=1, threads=1).b for n in (3, 4)
    )
    np.testing.assert_allclose(averaged.b, (first_b + second_b) / 2)
    np.testing.assert_allclose(averaged.b_stderr, abs(first_b - second_b) / 2, atol=1e-12)


def test_a_shallow_file_has_the_whole_depth(tmp_path):
    path = popsim.simulate(**MODEL, seed=1, generations=2, output=tmp_path / "p.h5").path
    np.testing.assert_array_equal(analysis.diversity(path).b, analysis.diversity(**MODEL, seed=1).b)


def test_the_picture_marks_regions_and_sites_of_the_chosen_chromosome():
    selection = {"dfe": "fixed:-0.1", "dfe_rate": 1e-4, "dfe_regions": ["1:0-900", "2:250-500"]}
    selection |= {"selection": 0.1, "selected_site": ["1:9", "2:700"], "origin": 5}
    (panel,) = analysis.diversity(**MODEL, **selection, chromosome="2", seed=1).plot().axes
    (site,) = (line for line in panel.lines if line.get_label() == "selected site")
    assert site.get_xdata()[0] == 0.7
    coverage = panel.collections[0].get_array().reshape(4, -1)
    np.testing.assert_allclose(coverage.mean(axis=1), [0, 1, 0, 0])


def test_the_command_writes_the_table(command):
    result = command(f"{LINE} --windows 8 --replicates 2 --generations 3 -o b.csv")
    assert "Not used: --generations" in result.err
    table = np.genfromtxt("b.csv", delimiter=",", names=True)
    assert table["b"].tolist() == command(f"{LINE} --windows 8 --replicates 2 --json").json["b"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("diversity -N 10", "a map of chromosomes"),
        (f"{LINE} --samples 1", "at least 2"),
        (f"{LINE} --windows 0", "windows"),
        (f"{LINE} --chromosome 3", "3"),
        (f"diversity {DATA / 'chromosomes.h5'} --replicates 2", "--replicates needs a model"),
    ],
)
def test_bad_input_is_refused(refused, line, cause):
    assert cause in refused(line)


MIXED_INHERITANCE = {
    "population_size": 10,
    "mating": "two-sexes",
    "male_share": 0.3,
    "sequence_length": "1=100,X=100,Y=50,MT=50",
    "recombination_rate": 2e-3,
    "inheritance": "names",
}


@pytest.mark.long
def test_each_inheritance_mode_has_its_own_neutral_value(tmp_path):
    """False alarms: about 1e-4 for each of the six means."""
    result = analysis.diversity(
        **MIXED_INHERITANCE, windows=1, replicates=400, seed=1, output=tmp_path / "b.png"
    )
    assert (abs(result.b - 1) < 4 * result.b_stderr).all() and result.b_stderr.max() < 0.05
    assert (abs(result.b_within - 1) < 4 * result.b_within_stderr)[:2].all()
    assert np.isnan([*result.b_within[2:], result.neutral_time]).all()
    assert result.mean_b_within == pytest.approx(result.b_within[:2].mean())
    assert [result.neutral_time_by_kind[mode][0] for mode in ("Y", "maternal")] == pytest.approx(
        [3, 7]
    )
    assert "exact, X" in str(result)


def test_a_chromosome_that_too_few_have_is_named():
    with pytest.raises(popsim.PopsimError, match="two individuals with a Y"):
        analysis.diversity(**MIXED_INHERITANCE | {"male_share": 0.1}, seed=1)


def compute_pairwise_neutral_time(graph, locations):
    """Return the mean over pairs of `locations`, from one two-locus chain for each pair."""
    times = []
    for pair in itertools.combinations(locations, 2):
        first, second = (int(location.split("@")[1]) for location in pair)
        exact = analysis.exact(demography=graph, state="q11", demes=pair)
        times.append(exact.mean_i - abs(first - second) / 2)
    return np.mean(times)


def test_pooled_neutral_time_is_the_mean_over_pairs():
    samples = {"A@0": 2, "B@0": 1, "A@3": 1, "B@3": 1}
    result = analysis.diversity(demography=SHRINKING_GRAPH, samples=samples, **GENOME, seed=1)
    locations = Counter(samples).elements()
    expected = compute_pairwise_neutral_time(SHRINKING_GRAPH, locations)
    assert result.neutral_time == pytest.approx(expected, rel=1e-12)


def test_each_replicate_has_the_neutral_time_of_its_own_sample():
    options = {"demography": SHRINKING_GRAPH, "samples": 3, "seed": 1, **GENOME}
    singles = [analysis.diversity(**options, replicate=index) for index in range(12)]
    assert len({single.neutral_time for single in singles}) > 2
    averaged = analysis.diversity(**options, replicates=12)
    np.testing.assert_allclose(averaged.b, np.mean([single.b for single in singles], axis=0))


def build_star_graph(deme_count):
    """Return isolated demes of 2 individuals that split from one of 10, five generations ago."""
    root = {"name": "root", "epochs": [{"start_size": 10, "end_time": 5}]}
    leaves = [
        {"name": f"D{index}", "ancestors": ["root"], "epochs": [{"start_size": 2}]}
        for index in range(deme_count)
    ]
    return {"time_units": "generations", "demes": [root, *leaves]}


def test_the_deme_limit_applies_to_each_pair():
    samples = {f"D{index}": 1 for index in range(42)}
    result = analysis.diversity(demography=build_star_graph(42), samples=samples, **GENOME, seed=1)
    expected = compute_pairwise_neutral_time(build_star_graph(2), ["D0@0", "D1@0"])
    assert result.neutral_time == pytest.approx(expected, rel=1e-12)


def test_a_pair_that_reaches_too_many_demes_is_refused():
    graph = build_star_graph(41)
    graph["migrations"] = [{"demes": [f"D{index}" for index in range(41)], "rate": 0.01}]
    with pytest.raises(popsim.PopsimError, match="41 demes at once"):
        analysis.diversity(demography=graph, **GENOME, seed=1)
