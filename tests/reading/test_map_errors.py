"""Ambiguous and faulty map files, and the options that their errors suggest."""

import csv
import math
import re

import numpy as np
import pytest

from popsim import Model, PopsimError
from popsim.io.maps.api import read_maps
from tests.models import DATA
from tests.reading.map_files import HAPMAP, format_map, read_sizes, write_map

with open(DATA / "maps" / "expected.csv", encoding="utf-8") as file:
    CASES = list(csv.DictReader(file))
# By file: the cause in its error, and the suggested option that gives its expected distance.
AMBIGUOUS_CASES = {
    "rising_rates.txt": ("could hold cM or rates", 'map_columns="position=1,rate=2"'),
    "morgans.map": ("genetic unit", 'map_units="Morgans"'),
    "chromosome_joint.txt": ("a join between chromosomes", 'map_allow="joins"'),
    "unmapped_chromosome.bim": ("chromosome 2 has 0 cM", 'map_allow="zero-cm"'),
}
GRID = "pos rate|" + "|".join(f"{index}e6 {1 + index % 2}" for index in range(1, 13))


def parse_options(text):
    """Return each map_* keyword in `text` as a keyword of `read_maps`."""
    return [{name: value} for name, value in re.findall(r'map_(\w+)="([^"]+)"', text)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_case_gives_its_distance_or_stops(case):
    path, options = (
        DATA / "maps" / case["file"],
        dict(re.findall(r"--map-(\w+) (\S+)", case["options"])),
    )
    if case["must"] == "warn or stop":
        cause, option = AMBIGUOUS_CASES[case["file"]]
        with pytest.raises(PopsimError, match=f"{cause}.*{option}"):
            read_maps(path, **options)
        options.update(*parse_options(option))
    maps = read_maps(path, **options)
    model = Model(population_size=5, genetic_map=maps, positions=case["positions"])
    for sex, expected in zip((1, 0), case["morgans"].split(), strict=False):
        distance = -math.log1p(-2 * model.genome.compute_recombination((0, 1), sex)) / 2
        # Some expected distances include the last base, which is one beyond the position.
        assert distance == pytest.approx(float(expected), abs=1e-7)


@pytest.mark.parametrize(
    ("rows", "cause", "expected_sizes"),
    [
        # Columns. A COLUMN in the option stands for the first.
        ("Gruppe Ort Abstand|A 0 0|A 2e7 30", "cannot identify", [(2e7, 30)]),
        ("build37 cM chr|0 0 A|2e7 30 A", "column of bases", [(2e7, 30)]),
        ("bp_v1 bp_v2 cM|0 0 0|2e7 3e7 30", "could both be the bp", [(2e7, 30), (3e7, 30)]),
        ("pos cM cM_v2|0 0 0|2e7 30 40", "could both be the cM", [(2e7, 30), (2e7, 40)]),
        ("0 1|1e7 2|2e7 30", "could hold cM or rates", [None, (2e7, 30)]),
        ("pos rate cM|0 3 0|1e7 4 10|2e7 0 30", "contradict", [(2e7, 30), (2e7, 70)]),
        (
            "pos rate cM|0 1 9|1e7 2 0|2e7 1 7|3e7 1 2|4e7 0 5",
            "To use the rates",
            [None, (4e7, 50)],
        ),
        # Several maps.
        ("k pos cM|A 0 0|A 1e7 9|A 2e7 30|B 5 0|B 3e7 20", "restarts", [(2e7, 30)]),
        ("k pos rate|A 0 1|A 2e7 0|B 0 2|B 3e7 0", "falls from", [(2e7, 20)]),
        ("k start end rate|A 1e6 2e7 1|B 0 3e7 2", "windows restart", [(2e7, 19)]),
        ("sex pos cM|a1 0 0|a2 2e7 30", "several maps", [(2e7, 30)]),
        ("k pos rate|2 0 1|1 0 3|2 1e7 0|1 1e7 0", "several rates", [(1e7, 20), (1e7, 30)]),
        # Units.
        ("pos cM|0.5 0|20.25 30", "not whole", [(20, 30), (20_250, 30), (20_250_000, 30)]),
        ("pos cM|0 0|2000 30", "in only 2,000 bases", [(2e3, 30), (2e6, 30), (2e9, 30)]),
        ("Mb cM|0 0|2e7 30", "If it is in bases", [(2e7, 30)]),
        ("pos gen|0 0|25e5 0.4|5e6 0.9", "has 0.9 cM", [(5e6, 0.9), (5e6, 90)]),
        ("bp Morgans|0 0|2e7 30", "has 3,000 cM", [(2e7, 30), (2e7, 3000)]),
        ("pos rate map|0 1 0|1e7 2 0.1|2e7 0 0.3", "add up to 30", [(2e7, 0.3), (2e7, 30)]),
        ("pos cM/Mb|0 1e-8|2e7 0", "genetic unit", [(2e7, 2e-7), (2e7, 20)]),
        # Windows.
        ("pos end rate|10 5 1|20000010 9 0", "ends before it starts", [(20_000_010, 20)]),
        ("start end cM|1e6 2e6 12|2e6 3e6 30", "start or at its end", [(2e6, 30), (3e6, 30)]),
        (
            "start end rate cM|1e6 2e6 2 20|2e6 3e6 3 90",
            "contradict",
            [(3e6, 5), (2e6, 90), (3e6, 90)],
        ),
        (GRID, "the last has a rate", [(13e6, 18), (12.5e6, 18), (12e6, 18), (12e6, 17)]),
        ("mid rate|1e6 2|2e6 3|5e6 4", "not evenly spaced", [(5e6, 11)]),
        # Improbable maps.
        ("pos cM|1000 30|3e7 70", "30 cM in its first 1,000 bases", [(3e7, 70)]),
        ("chr pos cM|1 1 0|1 9e6 0|2 0 0|2 2e7 30", "1 has 0 cM", [(9e6, 0)]),
        ("pos cM|0 0|1e7 10|10000001 60|2e7 70", "a join", [(2e7, 70)]),
        (
            "chr pos male_cM female_cM|1 0 NA 0|1 2e7 NA 50|2 0 0 0|2 2e7 10 30",
            "1 has a map for one sex only",
            [(2e7, 50)],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "|" not in value else "",
)
def test_each_suggested_option_works(rows, cause, expected_sizes, tmp_path):
    """`expected_sizes` has the first chromosome's size for each option, or None to skip one."""
    path = write_map(tmp_path / "m.txt", rows)
    with pytest.raises(PopsimError, match=cause) as error:
        read_maps(path)
    suggestions = parse_options(str(error.value).replace("COLUMN", "1"))
    for options, expected in zip(suggestions, expected_sizes, strict=True):
        if expected:
            assert next(iter(read_sizes(path, **options).values())) == expected


def test_suggestion_keeps_the_options_already_given(tmp_path):
    path = write_map(tmp_path / "m.txt", "chr pos cM|1 1 0|1 9e6 0|2 1000 30|2 3e7 70")
    with pytest.raises(PopsimError, match='map_allow="zero-cm,steep-start"'):
        read_maps(path, allow="zero-cm")
    assert read_sizes(path, allow="zero-cm,steep-start") == {"1": (9e6, 0), "2": (3e7, 70)}


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (format_map("", "7 rs 0 {base}\n"), {}, "no genetic distances"),
        (format_map("", "7 rs {base}\n"), {}, "cannot identify the columns"),
        ("pos,male_cM,female_cM|0,0 cM,0|2e7,9 cM,30", {}, "'0 cM' in column male_cM"),
        ("pos rate|0 -1|1e7 2|2e7 0", {}, "line 2: a rate must not be negative"),
        (format_map(*HAPMAP).replace("19.0", "19.0*"), {}, r"line 4: '19.0\*' in column Map"),
        (format_map(*HAPMAP) + "chr7\t6000", {}, "line 6: the last row has 2 columns"),
        (format_map(*HAPMAP), {"sequence_length": 1e6}, "off the end"),
        (format_map(*HAPMAP), {"sequence_length": "8=1e8"}, "no chromosome 8"),
        (format_map(*HAPMAP), {"positions": "7:6e7"}, "from 0 to 50,054,999"),
        (format_map(*HAPMAP), {"recombination_rate": 0}, "not both"),
        (format_map(*HAPMAP), {"map_columns": "bp="}, "column of bases"),
        (format_map(*HAPMAP), {"map_columns": "pos"}, "takes CHR,POSITION,CM"),
        (format_map(*HAPMAP), {"map_columns": "colour=1"}, "'colour' is no role"),
        (format_map(*HAPMAP), {"map_columns": "cM=7"}, "no single column"),
        (format_map(*HAPMAP), {"map_columns": "bp=1,cM=1"}, "one column two roles"),
        (format_map(*HAPMAP), {"map_columns": "bp=1,Mb=2"}, "position twice"),
        (format_map(*HAPMAP), {"map_columns": "female_cM=4,male_rate=3"}, "of the same kind"),
    ],
    ids=lambda value: "",
)
def test_error_names_its_cause(content, options, cause, tmp_path):
    with pytest.raises(PopsimError, match=cause):
        Model(population_size=5, genetic_map=write_map(tmp_path / "m.txt", content), **options)


@pytest.mark.parametrize(
    "distances",
    [
        np.random.default_rng(1).permutation(100),
        np.r_[0:50, 99:49:-1],
        np.r_[0:20, [math.nan] * 80],
    ],
    ids=["shuffled", "half inverted", "mostly missing"],
)
def test_filtering_must_leave_most_of_the_map(distances, tmp_path):
    rows = (f"1 {10**6 * index} {cm}" for index, cm in enumerate(distances))
    with pytest.raises(PopsimError, match="too many markers"):
        read_maps(write_map(tmp_path / "m.txt", "|".join(["chr pos cM", *rows])))
