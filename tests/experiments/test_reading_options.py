"""Options that say how to read a map or an annotation, in an experiment file."""

import pytest
import tomli_w

import popsim
from popsim.analysis.experiments.api import read_experiment

DFE = {"dfe": "fixed:-0.1", "dfe_rate": 1e-5, "selection_from": 5}
GENOME = {"sequence_length": "1=1000,2=500", "recombination_rate": 1e-4}
KEYS_BY_KIND = {
    "grid": {},
    "priors": {"engine": "genealogy", "samples": 2, "mutation_rate": 1e-5},
}
FILES = {
    "a.map": "position cM\n0 0\n1000000 25\n",
    "b.map": "position cM\n0 0\n2000000 10\n",
    "unmapped.map": "chr position cM\n1 0 0\n1 1000000 25\n2 0 0\n2 1000000 0\n",
    "spaced.tsv": "Chr\tLeft end\tRight end\n1\t0\t0\n1\t1000000\t25\n",
    "genes.tsv": "seq\ttx from\ttx to\tcds from\tcds to\n"
    "NC_1\t1\t900\t101\t200\nNC_2\t1\t400\t11\t20\nNC_2\t600\t9000\t701\t8000\n",
}
ANNOTATION = DFE | GENOME | {"dfe_regions": "genes.tsv", "dfe_first_base": 1, "dfe_outside": "drop"}


@pytest.mark.parametrize("kind", KEYS_BY_KIND)
@pytest.mark.parametrize(
    "options",
    [
        {"genetic_map": "2L=a.map"},
        {"genetic_map": "2L=a.map,3R=b.map"},
        {"genetic_map": ["2L=a.map", "3R=b.map"]},
        {"genetic_map": {"female": "2L=a.map", "male": "2L=b.map"}, "mating": "two-sexes"},
        {"genetic_map": "unmapped.map", "map_allow": ["zero-cm", "joins"]},
        {"genetic_map": "spaced.tsv", "map_columns": "chr=Chr,bp=Left end,cM=Right end"},
        ANNOTATION | {"dfe_columns": [1, 4, 5], "dfe_chromosomes": ["NC_1=1", "NC_2=2"]},
        ANNOTATION
        | {
            "dfe_columns": "chrom=seq,start=cds from,end=cds to",
            "dfe_chromosomes": {"NC_1": "1", "NC_2": "2"},
            "dfe_first_base": 0,
        },
    ],
)
def test_options_give_the_same_model_as_in_python_and_survive_resolving(
    options, kind, tmp_path, monkeypatch
):
    (directory := tmp_path / "inputs").mkdir()
    for name, text in FILES.items():
        (directory / name).write_text(text)
    monkeypatch.chdir(directory)
    expected = popsim.Model(population_size=10, **options)
    monkeypatch.chdir(tmp_path)
    path = directory / "experiment.toml"
    path.write_text(
        tomli_w.dumps({"population_size": 10, "seed": 1} | KEYS_BY_KIND[kind] | options)
    )
    experiment = read_experiment(path)
    (point,) = experiment.points
    assert point.model == expected
    (path := tmp_path / "resolved.toml").write_text(tomli_w.dumps(experiment.to_toml()))
    (resolved_point,) = read_experiment(path).points
    assert (resolved_point.model, resolved_point.key) == (expected, point.key)
