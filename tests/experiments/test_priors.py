"""Experiments of genealogies: priors, statistics, resuming, and bad files."""

import itertools
import logging
import shutil

import numpy as np
import pandas
import pytest
from scipy import stats

import popsim
from popsim import analysis
from popsim.analysis.experiments.prior_distributions import parse_prior
from popsim.analysis.experiments.prior_point import PriorPoint
from tests.experiments.files import SMALL_GRID
from tests.models import DATA

pytestmark = pytest.mark.usefixtures("no_pictures")

BASE = """
engine = "genealogy"
seed = 3
replicates = 8
sequence_length = 2000
recombination_rate = 1e-5
mutation_rate = 1e-4
"""
SELFING_PRIORS = f"""{BASE}
samples = 4
[priors]
selfing = {{ uniform = [0, 1] }}
population_size = {{ log_uniform = [10, 60] }}
"""
GRAPH = """
time_units: generations
description: It cost $5.
demes:
  - {name: old, epochs: [{start_size: $size, end_time: $split}]}
  - {name: A, ancestors: [old], epochs: [{start_size: 20, end_time: $change}, {start_size: 30}]}
  - {name: B, ancestors: [old], epochs: [{start_size: $size}]}
"""
DEMES = f"""{BASE}
demography = "graph.yaml"
samples = "A=3,B@$age=2"
"""
PRIORS = """
[priors]
size = { uniform = [10, 40], whole = true }
split = { uniform = [30, 60], whole = true }
change = { uniform = [5, 20], whole = true }
age = { choice = [2] }
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "graph.yaml").write_text(GRAPH)

    def run_text(text, output="out", **options):
        (tmp_path / "e.toml").write_text(text)
        return analysis.run(tmp_path / "e.toml", output=tmp_path / output, **options)

    return run_text


def compute_mean_differences(genotypes, pairs):
    return np.mean([(genotypes[:, a] != genotypes[:, b]).sum() for a, b in pairs])


def test_a_row_reproduces_its_genealogy(run, tmp_path):
    run(SELFING_PRIORS)
    table = pandas.read_csv(tmp_path / "out/results.csv")
    assert table.replicate.tolist() == list(range(8)) and table.selfing.nunique() == 8
    for row in table.itertuples():
        trees = popsim.genealogy(
            population_size=row.population_size,
            selfing=row.selfing,
            sequence_length=2000,
            recombination_rate=1e-5,
            mutation_rate=1e-4,
            samples=4,
            seed=3,
            replicate=row.replicate,
        )
        genotypes = trees.genotype_matrix()
        assert row.segregating_sites == sum(len(set(site)) - 1 for site in genotypes)
        between = compute_mean_differences(genotypes, itertools.combinations(range(8), 2))
        assert 2000 * row.diversity == pytest.approx(between)
        within = compute_mean_differences(genotypes, np.arange(8).reshape(4, 2))
        assert 2000 * row.heterozygosity == pytest.approx(within)
        assert row.tajimas_d == pytest.approx(trees.Tajimas_D(), nan_ok=True)


def test_groups_windows_and_priors_inside_a_graph(run, tmp_path):
    extra_keys = 'windows = 2\nstatistics = ["divergence", "fst", "afs", "folded_afs"]'
    table = run(DEMES + extra_keys + PRIORS).to_frame()
    for _, row in table.iterrows():
        text = GRAPH
        for name in ("size", "split", "change"):
            text = text.replace(f"${name}", str(row[name]))
        (path := tmp_path / "filled.yaml").write_text(text)
        genome = {"sequence_length": 2000, "recombination_rate": 1e-5, "mutation_rate": 1e-4}
        trees = popsim.genealogy(
            demography=path, **genome, samples="A=3,B@2=2", seed=3, replicate=row.replicate
        )
        window_genotypes = trees.genotype_matrix()[trees.sites_position >= 1000]
        divergence = compute_mean_differences(
            window_genotypes, itertools.product(range(6), range(6, 10))
        )
        assert 1000 * row["divergence.A.B@2.w2"] == pytest.approx(divergence)
        a, b = (
            compute_mean_differences(window_genotypes, itertools.combinations(x, 2))
            for x in (range(6), range(6, 10))
        )
        assert row["fst.A.B@2.w2"] == pytest.approx(1 - 2 * (a + b) / (a + 2 * divergence + b))
        derived = np.concatenate(
            [(window_genotypes[:, :6] == allele).sum(axis=1) for allele in (1, 2, 3)]
        )
        spectrum = [row[f"afs_{copies}.A.w2"] for copies in range(1, 6)]
        assert spectrum == np.bincount(derived, minlength=7)[1:6].tolist()
        if window_genotypes.max() == 1:
            assert row["folded_afs_1.A.w2"] == spectrum[0] + spectrum[4]
    (tmp_path / "graph.yaml").unlink()
    repeated = analysis.run(tmp_path / "out/resolved.toml", output=tmp_path / "again")
    assert repeated.to_frame().equals(table)


def test_only_real_copies_count(run):
    model = {"population_size": 30, "mating": "two-sexes", "inheritance": "X=X,Y=Y"}
    model |= {"sequence_length": "X=2000,Y=1000", "samples": 3}
    text = BASE.replace(
        "sequence_length = 2000", "".join(f"{k} = {v!r}\n" for k, v in model.items())
    )
    table, male_counts = run(text, replicates=12).to_frame(), set()
    rates = {"recombination_rate": 1e-5, "mutation_rate": 1e-4}
    for k, trees in enumerate(popsim.genealogy(**model, **rates, seed=3, replicates=12)):
        row, male = table.iloc[k], np.array([x.metadata["sex"] == "M" for x in trees.individuals()])
        male_counts.add(int(male.sum()))
        ys, xs = 2 * np.flatnonzero(male) + 1, np.setdiff1d(range(6), 2 * np.flatnonzero(male) + 1)
        genotypes = trees.genotype_matrix(samples=range(6), isolated_as_missing=False)
        x, y = genotypes[trees.sites_position < 2000], genotypes[trees.sites_position >= 2000]
        for name, chromosome_genotypes, pairs, bases in (
            ("diversity.X", x, list(itertools.combinations(xs, 2)), 2000),
            ("diversity.Y", y, list(itertools.combinations(ys, 2)), 1000),
            ("heterozygosity.X", x, np.arange(6).reshape(3, 2)[~male], 2000),
            ("heterozygosity.Y", y, [], 1000),
        ):
            expected = (
                compute_mean_differences(chromosome_genotypes, pairs) / bases
                if len(pairs)
                else np.nan
            )
            assert row[name] == pytest.approx(expected, nan_ok=True)
    assert {1, 2} <= male_counts


def test_a_sweep_has_its_frequency(run):
    sweep = {"population_size": 40, "selected_site": "1:700", "origin": 12, "final_frequency": 0.2}
    text = BASE + "".join(f"{k} = {v!r}\n" for k, v in sweep.items())
    table = run(text + "samples = 3\n[priors]\nselection = { uniform = [0.3, 0.6] }").to_frame()
    genome = {"sequence_length": 2000, "recombination_rate": 1e-5}
    for row in table.itertuples():
        population = popsim.on_demand(
            **sweep, **genome, selection=row.selection, seed=3, replicate=row.replicate
        )
        assert 0.2 <= row.frequency == pytest.approx(population.selected_alleles.mean())


@pytest.mark.parametrize(
    ("table", "distribution", "wrong_distribution"),
    [
        ({"uniform": [-2, 3]}, stats.uniform(-2, 5), stats.uniform(-2, 5.5)),
        ({"log_uniform": [1e-9, 1e-7]}, stats.loguniform(1e-9, 1e-7), stats.uniform(1e-9, 1e-7)),
        ({"beta": [0.5, 3]}, stats.beta(0.5, 3), stats.beta(0.6, 3)),
    ],
)
def test_draws_follow_their_prior_independently(table, distribution, wrong_distribution):
    """Each comparison has a false-alarm rate of 1e-4."""
    first_draws, second_draws = (
        parse_prior(name, table).draw_replicates(1, range(10_000)) for name in "ab"
    )
    assert (
        stats.kstest(first_draws, distribution.cdf).pvalue
        > 1e-4
        > stats.kstest(first_draws, wrong_distribution.cdf).pvalue
    )
    assert stats.spearmanr(first_draws, second_draws).pvalue > 1e-4


@pytest.mark.parametrize("table", [{"uniform": [4, 6], "whole": True}, {"choice": [4, 5, 6]}])
def test_the_ends_are_as_likely_as_the_middle(table):
    """The false-alarm rate is 1e-4, and rounding would give the middle value half of the draws."""
    prior = parse_prior("a", table)
    values, counts = np.unique(
        prior.decode_column(prior.draw_replicates(1, range(3000))), return_counts=True
    )
    assert values.tolist() == [4, 5, 6]
    assert stats.chisquare(counts).pvalue > 1e-4 > stats.chisquare(counts, [750, 1500, 750]).pvalue


def test_only_missing_replicates_are_computed(run, tmp_path, monkeypatch):
    uninterrupted = run(SELFING_PRIORS.replace("seed = 3", ""), "whole", replicates=14, threads=1)
    run(SELFING_PRIORS, seed=uninterrupted.seed, threads=3)
    next(tmp_path.glob("out/.progress/batch-1-2-*")).unlink()
    computed_indices, compute_batch = [], PriorPoint.compute_batch

    def record_batch(point, indices):
        computed_indices.extend(indices)
        return compute_batch(point, indices)

    monkeypatch.setattr(PriorPoint, "compute_batch", record_batch)
    unseeded = SELFING_PRIORS.replace("seed = 3", 'title = "Another"')
    assert run(unseeded, replicates=14).to_frame().equals(uninterrupted.to_frame())
    assert run(unseeded, replicates=11).to_frame().equals(uninterrupted.to_frame()[:11])
    assert sorted(computed_indices) == [2, *range(8, 14)]


@pytest.mark.parametrize("is_legacy_key", [False, True])
def test_an_experiment_with_a_graph_resumes_from_its_resolved_file(is_legacy_key, tmp_path, caplog):
    """TOML writes the short list of migrations before the demes, which reorders the graph."""
    directory = shutil.copytree(DATA / "experiment-migration", tmp_path / "experiment")
    if not is_legacy_key:
        analysis.run(directory / "experiment.toml", output=directory / "new")
    output = directory / ("out" if is_legacy_key else "new")
    with caplog.at_level(logging.INFO, "popsim"):
        resumed = analysis.run(output / "resolved.toml", output=output, replicates=2)
    assert "Resuming: 1 of 2 replicates are finished." in caplog.messages
    # The original file identifies the same experiment.
    original = analysis.run(directory / "experiment.toml", output=output, replicates=2)
    fresh = analysis.run(directory / "experiment.toml", output=directory / "fresh", replicates=2)
    assert resumed.to_frame().equals(fresh.to_frame())
    assert original.to_frame().equals(fresh.to_frame())


def test_another_experiment_needs_force(run, tmp_path):
    run(SELFING_PRIORS)
    for other in (
        SELFING_PRIORS.replace("60]", "61]"),
        SELFING_PRIORS.replace("seed = 3", "seed = 4"),
        SMALL_GRID,
    ):
        with pytest.raises(popsim.PopsimError, match="results of another experiment"):
            run(other)
    fresh = run(SELFING_PRIORS, "fresh", seed=4).to_frame()
    assert run(SELFING_PRIORS, seed=4, force=True).to_frame().equals(fresh)


def test_a_draw_with_an_invalid_model_keeps_its_row(run, caplog):
    text = DEMES + PRIORS.replace("[5, 20]", "[5, 44]").replace("[30, 60]", "[26, 64]")
    with caplog.at_level(logging.WARNING, "popsim"):
        result = run(text, replicates=40)
    table = result.to_frame()
    impossible = table.change >= table.split
    assert 0 < result.failed == impossible.sum() and "do not follow the priors" in caplog.text
    assert (table.note != "").equals(impossible) and table["diversity.A"].isna().equals(impossible)


@pytest.mark.long
@pytest.mark.parametrize(
    "prior",
    [
        "",
        "selfing = { uniform = [0, 0.0002] }",
        "selfing = { log_uniform = [1e-5, 9e-4] }",
        "selfing = { log_uniform = [1e-9, 1e-2] }",
    ],
)
def test_tick_labels_do_not_overlap(prior, run):
    text = BASE.replace("2000", "500000").replace("1e-5", "1e-8").replace("1e-4", "8e-7")
    text += 'population_size = 20\nsamples = 5\nwindows = 25\nstatistics = "diversity"\n'
    figure = run(f"{text}[priors]\n{prior}", replicates=30).plot()
    figure.draw_without_rendering()
    (axes,) = figure.axes
    low, high = axes.get_xlim()
    labels = [label for label in axes.get_xticklabels() if low <= label.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) >= 2 and all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_the_command_and_its_dry_run(command, tmp_path):
    (tmp_path / "e.toml").write_text(SELFING_PRIORS)
    assert command("run e.toml --dry-run -o draws.csv").status == 0
    assert not (tmp_path / "out").exists()
    assert command("run e.toml --json").status == 0
    draws, table = map(pandas.read_csv, (tmp_path / "draws.csv", tmp_path / "out/e/results.csv"))
    assert draws.equals(table[["replicate", "selfing", "population_size"]])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('engine = "genealogy"', "", 'is for experiments with engine = "genealogy"'),
        ("samples = 4", "", "samples is missing"),
        ("samples = 4", "samples = 11", "with population_size = 10: samples must be"),
        ("[0, 1]", "[0, 1.5]", "with selfing = 1.5"),
        ("[0, 1]", "[1, 0]", "the prior of selfing: the first end"),
        ("[0, 1]", '["0", nan]', "two ends as numbers"),
        ("[10, 60]", "[0, 60]", "above 0"),
        ("{ uniform", "{ normal", "unknown key 'normal'"),
        ("selfing =", "selfng =", "Did you mean selfing"),
        ("selfing =", "demography =", "is a file"),
        ("selfing =", "mutation_rate =", "both a value and a prior"),
        ("60] }", "60] }\nwindows = 2", "Move it above"),
        ("samples = 4", 'samples = 4\ncloning = "$c"', r"\$c has no prior"),
        ("samples = 4", "samples = 4\ncloning = [0, 0.5]", "there is no grid"),
        ("samples = 4", "samples = 4\ncloning = { uniform = [0, 1] }", "below a line"),
        ("samples = 4", 'samples = 4\nstate = "q11"', "unknown key 'state'"),
        ("samples = 4", 'samples = 4\nstatistics = ["pi"]', "a statistic must be one of"),
        ("samples = 4", 'samples = 4\nstatistics = "fst"', "needs two groups"),
        ("samples = 4", "samples = 4\nwindows = 2001", "cannot have 2,001 windows"),
        (
            "samples = 4\n[priors]",
            'samples = "$n"\nstatistics = "afs"\n[priors]\nn = { choice = [2, 3] }',
            "columns would not be",
        ),
    ],
)
def test_a_bad_file_is_refused_before_any_work(old, new, cause, run, tmp_path):
    with pytest.raises(popsim.PopsimError, match=cause):
        run(SELFING_PRIORS.replace(old, new))
    assert not (tmp_path / "out").exists()
