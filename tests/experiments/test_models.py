"""Experiments beyond the paper's model. Each verdict has a false-alarm rate of 0.001."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import popsim
from popsim import analysis
from popsim.analysis.experiments.api import read_experiment
from popsim.analysis.experiments.values import parse_axis
from popsim.analysis.pedigree_effects.skewness import (
    compute_min_pedigree_count,
    estimate_model_skewness,
)
from tests.experiments.files import RUNS, SPLIT_GRID, read_outputs, write_split_experiment


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_the_graph_is_part_of_the_experiment(command, refused, tmp_path):
    experiment = write_split_experiment(tmp_path / "elsewhere")
    graph = experiment.parent / "graphs/split.yaml"
    assert command("run -o a", experiment).status == 0
    table = pd.read_csv("a/results.csv")
    assert list(table.demes) == ["A", "A,B"] and set(table.demography) == {"graphs/split.yaml"}
    assert table.population_size.isna().all() and table.limit.isna().all()
    assert list(table.forward_checked) == [3, 3]
    validation = analysis.validate(
        demography=graph, state="q11", demes="A,B", replicates=1500, seed=int(table.seed[1])
    )
    assert table.estimate[1] == pytest.approx(validation.statistics["corr"].estimate)
    graph.write_text(graph.read_text().replace("rate: 0.15", "rate: 0.16"))
    assert "another experiment" in refused("run -o a", experiment)
    shutil.rmtree(experiment.parent)
    assert command("run -o b", shutil.copy("a/resolved.toml", "again.toml")).status == 0
    assert read_outputs(Path("a")) == read_outputs(Path("b"))


@pytest.mark.long
def test_mating_and_families_are_axes_beside_the_papers_model(tmp_path):
    (tmp_path / "m.toml").write_text(
        'seed = 1\nreplicates = 1500\npopulation_size = 8\nmating = ["selfing", "monogamy"]\n'
        'family_share = [0, 0.5]\nfamily_generations = [1, 3]\nx = "mating"'
    )
    result = analysis.run(tmp_path / "m.toml")
    table = result.table
    assert result.passed is True and set(table["family_generations"]) == {"1,3"}
    assert list(table["family_share"]) == [0, 0.5, 0, 0.5]
    assert list(np.isnan(table["limit"])) == [False, True, True, True]
    last_options = {"mating": "monogamy", "family_share": 0.5, "family_generations": [1, 3]}
    assert table["exact"][3] == analysis.exact(population_size=8, **last_options).corr


def test_chromosomes_and_a_panels_own_demography_survive_resolving(tmp_path):
    path = write_split_experiment(tmp_path)
    path.write_text(
        "population_size = 8\nsequence_length = [1e6, 2e6]\n"
        'recombination_rate = { start = 1e-8, stop = 1e-6, points = 3, spacing = "log" }\n'
        '[[panel]]\npositions = [["1:0", "1:5000"], "1:0,2:0"]\n'
        '[[panel]]\ndemography = "graphs/split.yaml"\ndemes = "B"\nsequence_length = [[10], [20]]'
    )
    experiment = read_experiment(path)
    assert [panel.setting_count for panel in experiment.panels] == [6, 6]
    assert experiment.points[0].model == popsim.Model(
        population_size=8,
        sequence_length="1e6,2e6",
        recombination_rate=1e-8,
        positions="1:0,1:5000",
    )
    path.write_text(tomli_w.dumps(experiment.to_toml()))
    assert read_experiment(path).points == experiment.points


def test_a_genetic_map_survives_resolving(tmp_path):
    for name in "12":
        (tmp_path / f"{name}.map").write_text(f"{name} a 0 1\n{name} b 25 1000000\n")
    path = tmp_path / "maps.toml"
    path.write_text('population_size = 8\ngenetic_map = [["1.map"], ["1.map", "2.map"]]')
    experiment = read_experiment(path)
    assert [len(point.model.genetic_map) for point in experiment.points] == [1, 2]
    path.write_text(tomli_w.dumps(experiment.to_toml()))
    (tmp_path / "1.map").unlink()
    assert read_experiment(path).points == experiment.points


@pytest.mark.parametrize(
    ("raw_value", "expected"),
    [
        (5, [5]),
        ([1, 5], [(1, 5)]),
        ("1,5", ["1,5"]),
        ([[1], [1, 5]], [1, (1, 5)]),
        ({"start": 0, "stop": 4, "points": 3}, [0, 2, 4]),
    ],
)
def test_a_list_is_one_setting_where_the_option_takes_lists(raw_value, expected):
    assert parse_axis("family_generations", raw_value) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('demography = "missing.yaml"', "missing.yaml"),
        ("demography = 5", "name of a file"),
        ('demography = "graphs/split.yaml"', "where the sample is from"),
        (SPLIT_GRID + "population_size = 9", "either a population size"),
        (SPLIT_GRID + 'recombination = "1/N"', "there is no N"),
        (SPLIT_GRID + 'x_scale = "log"', "cannot be log"),
        (SPLIT_GRID + 'x = "selfing"', "x must be one of"),
        ('population_size = 9\nmating = "harem"', "mating must be one of"),
        (
            "population_size = 9\nsequence_length = 1e6\nrecombination_rate = 1e-8\n"
            'positions = "1:20,000"',
            "write 20,000 without them",
        ),
        ('population_size = 9\nmating = { start = "a", stop = "b", points = 2 }', "needs numbers"),
    ],
)
def test_a_bad_model_is_refused_before_any_work(refused, tmp_path, text, cause):
    write_split_experiment(tmp_path).write_text(text)
    assert cause in refused("run split.toml")
    assert not (tmp_path / "out").exists()


def test_each_pedigree_point_has_the_replicates_that_its_verdict_needs(tmp_path):
    def read_points_by_replicates(family_fractions):
        path = tmp_path / "p.toml"
        path.write_text(
            f'engine = "pedigree"\npopulation_size = 6\nfamily_share = {family_fractions}\n'
            "family_generations = [2]"
        )
        return {point.replicate_count: point for point in read_experiment(path).points}

    (default_count, _), (increased_count, point) = read_points_by_replicates([0, 0.5]).items()
    skew = estimate_model_skewness(point.model, point.sample, 1)
    assert default_count == 32 < compute_min_pedigree_count(skew, 0.001 / 2 / 5) <= increased_count
    assert list(read_points_by_replicates([0.5])) == [increased_count]


def test_the_selfing_plant_example_has_every_state_for_its_figure():
    points = read_experiment(RUNS / "selfing-plant.toml").points
    assert {point.sample.state for point in points} == {"q1", "q7", "q11", "q12"}
