"""Modes of inheritance, two maps, interference and cloning as an experiment's axes."""

import pytest

from popsim import PopsimError, analysis

TWO_SEXES = 'seed = 1\nreplicates = 2000\npopulation_size = 10\nmating = "two-sexes"\n'
OPTIONS = {"population_size": 10, "mating": "two-sexes"}
FILE_AXES = """
genetic_map = {female = "f.map", male = "m.map"}
interference = [1, "5,0.1", "female=9,male=2", "nu.tsv"]
inheritance = ["X", "autosome"]
"""


def run_grid(directory, text, **options):
    (directory / "grid.toml").write_text(TWO_SEXES + text)
    return analysis.run(directory / "grid.toml", **options)


def write_input_files(directory):
    for name, length in (("f", 40), ("m", 10)):
        (directory / f"{name}.map").write_text(f"chr\tpos\tcM\n1\t0\t0\n1\t1000000\t{length}\n")
    (directory / "nu.tsv").write_text("1\t3\t0\t7\t0.05\n")


@pytest.mark.long
def test_two_maps_with_the_same_mean_are_distinct_points(tmp_path):
    rates = [0.2, "female=0.4,male=0", "female=0.3,male=0.1"]
    text = 'recombination = [0.2, "female=0.4,male=0", {female = 0.3, male = 0.1}]\n'
    result = run_grid(tmp_path, text + "cloning = [0, 0.5]")
    exact = [
        analysis.exact(**OPTIONS, cloning=c, recombination=r).corr for c in (0, 0.5) for r in rates
    ]
    assert result.passed is True and result.table["point"].tolist() == [1, 2, 3, 4, 5, 6]
    assert result.table["exact"].tolist() == exact
    assert result.table["female_recombination"].tolist() == [0.2, 0.4, 0.3] * 2


@pytest.mark.long
def test_files_are_read_once_for_every_mode_and_stored_in_the_resolved_file(tmp_path):
    write_input_files(tmp_path)
    result = run_grid(tmp_path, FILE_AXES)
    maps = {"female": tmp_path / "f.map", "male": tmp_path / "m.map"}
    exact = [
        analysis.exact(**OPTIONS, genetic_map=maps, inheritance=mode, interference=nu).corr
        for mode in ("X", "autosome")
        for nu in (1, (5, 0.1), "female=9,male=2", tmp_path / "nu.tsv")
    ]
    assert result.passed is True and result.table["exact"].tolist() == exact
    for name in ("f.map", "m.map", "nu.tsv"):
        (tmp_path / name).unlink()
    repeated = analysis.run(result.output / "resolved.toml", output=tmp_path / "again")
    assert repeated.table["estimate"].tolist() == result.table["estimate"].tolist()


def test_a_range_of_interference_is_not_rounded(tmp_path):
    text = "sequence_length = 1e6\nrecombination_rate = 1e-7\n"
    result = run_grid(
        tmp_path, text + "interference = {start = 1, stop = 4, points = 3}", dry_run=True
    )
    assert result.table["interference"].tolist() == [1, 2.5, 4]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('engine = "pedigree"\ninheritance = "X"', "X inheritance"),
        ('engine = "pedigree"\ncloning = 0.1', "cloning"),
        ('engine = "pedigree"\nrecombination = "female=0.7,male=0.3"', "both sexes"),
        ('inheritance = ["X", "Y"]', "must be q11"),
        ('inheritance = "Y"\nstate = "q11"\nmale_share = 0.1', "needs 2 males"),
    ],
)
def test_an_invalid_combination_is_refused_before_any_work(tmp_path, text, reason):
    with pytest.raises(PopsimError, match=reason):
        run_grid(tmp_path, text, dry_run=True)
