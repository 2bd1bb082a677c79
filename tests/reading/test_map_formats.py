"""Map files that have one reading: named formats, windows, two sexes and faulty markers."""

import contextlib
import gzip
import itertools
import math
import re
import tempfile
from pathlib import Path

import msprime
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popsim import Model, PopsimError
from popsim.io.maps.api import read_maps
from popsim.io.maps.monotonic import find_rising_indices
from tests.reading.map_files import HAPMAP, KNOTS, PLINK, RATES, format_map, read_sizes, write_map


@pytest.mark.parametrize(
    "content",
    [
        format_map(*HAPMAP),
        format_map("", HAPMAP[1]),
        gzip.compress(format_map(*HAPMAP).encode()),
        format_map(*HAPMAP).replace("\n", "\r\n").encode("utf-16"),
        format_map(*HAPMAP).replace("\t", ";").replace(".", ","),
        format_map(*PLINK),
        format_map("", "7.0,rs,{cm},{base}.0,\n"),
        "0 unplaced 0 0\n" + format_map(*PLINK) + "7 excluded 3 -5\n",
        "".join(reversed(format_map(*PLINK).splitlines(True))),
        format_map(*PLINK).replace("7 rs3", "Chr07 rs3"),
        format_map("", "7\trs\t{cm}\t{base}\tA\tG\n"),
        format_map("position COMBINED_rate(cM/Mb) Genetic_Map(cM)\n", "{base} {rate} {cm}\n"),
        format_map("chr position COMBINED_rate(cM/Mb) Genetic_Map(cM)\n", "7 {base} {rate} {cm}\n"),
        format_map("pposition rrate gposition\n", "{base} 0 {cm}\n"),
        format_map("pposition rrate gposition\n", "{base} 3.3 {cm}\n"),
        format_map("pos rate cM\n", "{base} {per_base} {cm}\n"),
        format_map("pos\tchr\tcM\n", "{base}\t7\t{cm}\n"),
        format_map("LG cM chr pos\n", "IV {cm} 7 {base}\n"),
        format_map("", "{base} 7 {cm}\n"),
        format_map("", "{base} {rate} {cm}\n"),
        format_map('"chr" "pos" "cM"\n', '"r{base}" 7 {base:.6e} {cm}\n'),
        format_map("#chrom,bp,Morgans\n", '7,"{base:,}",{morgans}\n'),
        format_map("Chromosome Position(bp) Rate(cM/Mb)\n", "7 {base} {rate}\n"),
        format_map("position rate\n", "{base} {per_base}\n"),
        format_map("Mbp rate(M/bp)\n", "{mb} {per_base}\n"),
        format_map("pos;cM\n", "{base:_};{cm}\n").replace(".", ",").replace("_", "."),
        format_map("", "7;rs;{cm};{base:_}\n").replace(".", ",").replace("_", "."),
        format_map("", "7 {base} {cm} {base}\n"),
        format_map("", "{base} {rate}\n"),
        format_map("", "7 {base} {per_base}\n"),
        format_map("Position(Mb) Map(cM)\n", "{mb} {cm}\n"),
        format_map("chr;Mb;cM\n", "7;{mb};{cm}\n").replace(".", ","),
        format_map("chr;pos_kb;cM\n", "7;{kb:.3f};{cm}\n").replace(".", ","),
        format_map("chr\tpos (kb)\tcM\n", "7\t{kb:,.1f}\t{cm}\n"),
        format_map("chr Mb bp cM\n", "7 {mb:.0f} {base} {cm}\n"),
        format_map("chr_b38,pos38,cM_v2,cM_to_next,bp_strand\n", "7,{base},{cm},1,plus\n"),
        format_map("chr_b37,chr_b38,pos,cM\n", "7,7,{base},{cm}\n"),
        format_map("Barley physical and genetic map\nchr pos cM\n", "7 {base} {cm}\n"),
        format_map("chr pos cM\n", "7 {base} {cm}\n") + "7 unplaced 12\n",
        format_map("chr start end cM\n", "7 {base} {probe_end} {cm}\n"),
        format_map("pos rate(cM/kb)\n", "{base} {per_kb}\n"),
        format_map("chr pos cM male_cM female_cM\n", "7 {base} {cm} 0 {cm}\n"),
        format_map("set map mkr gen phys vld\nA 7 x 5 21e5 FALSE\n", "A 7 x {cm} {base} TRUE\n")
        + "NA NA NA NA NA NA\n",
    ],
    ids=lambda content: "",
)
def test_every_format_gives_the_same_map(content, tmp_path):
    (chromosome,) = read_maps(write_map(tmp_path / "genetic_map_chr7_b37.txt", content))
    assert (chromosome.name.removeprefix("chr"), chromosome.knots.tolist()) == ("7", KNOTS)
    assert chromosome.rates == pytest.approx(RATES, rel=1e-12, abs=0)


@pytest.mark.parametrize("first_cm", ["0.0", "0.01"])
def test_hapmap_file_matches_msprime(first_cm, tmp_path):
    path = write_map(tmp_path / "m.txt", format_map(*HAPMAP).replace("5\t0.0", f"5\t{first_cm}"))
    rate_map = msprime.RateMap.read_hapmap(path, sequence_length=6e7)
    (actual,) = Model(population_size=5, genetic_map=path, sequence_length=6e7).genetic_map
    assert actual.knots.tolist() == rate_map.position.tolist()
    assert actual.rates == pytest.approx(np.nan_to_num(rate_map.rate), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("rows", "expected_sizes", "expected_warning"),
    [
        # Windows.
        ("chrom start end recombRate|b'2L' 0 1e6 2e-8|b'2L' 1e6 3e6 1e-8", {"2L": (3e6, 4)}, ""),
        ("1 0 1000000 2|1 1000000 2000000 3|1 2000000 4000000 5", {"1": (4e6, 15)}, ""),
        ("1 0 1e6 20 20|1 1e6 2e6 30 50|1 2e6 4e6 5 60", {"1": (4e6, 60)}, ""),
        ("start end rate|1 1000000 2|1000001 2000001 3", {"1": (2_000_001, 5)}, ""),
        ("start_kb end_kb cM/Mb|0 500 2|500 1500.5 4", {"1": (1_500_500, 5.002)}, ""),
        ("start end rate|0 1e6 2|1e6 2e6 NA|2e6 3e6 3", {"1": (3e6, 5)}, "1,000,000 bases lie"),
        ("start end rate|0 2e6 2|1e6 3e6 4", {"1": (3e6, 9)}, "lie in several windows"),
        ("start end cM_end|1e6 2e6 12|2e6 3e6 30", {"1": (3e6, 30)}, ""),
        ("chr start end cM/Mb|1 0 1e6 20|1 1e6 2e6 10|Total 0 2e6 15", {"1": (2e6, 30)}, "1 unpl"),
        # Windows with one position each.
        ("start rate|0 2|1e6 3|2e6 4", {"1": (3e6, 9)}, ""),
        ("mid rate|1e6 2|2e6 3|3e6 4", {"1": (3.5e6, 9)}, ""),
        ("end rate|1e6 2|2e6 3|3e6 4", {"1": (3e6, 9)}, ""),
        ("pos rate|5e5 2|15e5 3|25e5 4", {"1": (3e6, 9)}, ""),
        # Two sexes.
        ("pos female_cM male_cM|0 0 0|2e7 60 0", {"1": (2e7, 30)}, ""),
        ("sex pos cM|F 0 0|F 2e7 60|M 0 0|M 1e7 20", {"1": (2e7, 40)}, "the male at 10,000,000"),
        ("sex pos cM|F 0 0|F 2e7 60|both 0 0|both 2e7 50", {"1": (2e7, 50)}, ""),
        ("start end maleRate femaleRate|0 1e7 1 3", {"1": (1e7, 20)}, ""),
        (
            "chr sex pos cM|1 F 0 0|1 F 2e7 30|1 M 0 0|1 M 2e7 10|X F 0 0|X F 2e7 50",
            {"1": (2e7, 20), "X": (2e7, 50)},
            "",
        ),
        # Faulty markers.
        ("pos cM|0 0|1e6 90|2e6 4|3e6 9|4e6 20|5e6 31|6e6 50", {"1": (6e6, 50)}, "1 out of order"),
        ("pos cM|0 50|1e7 20|3e7 0", {"1": (3e7, 50)}, "counted from the other end"),
        ("chr pos cM|1 0 0|1 5e6|NA 7e6 1|1 2e7 30", {"1": (2e7, 30)}, "missing cell; 1 unplaced"),
        ("pos rate|0 1|1e7 NA|2e7 3|3e7 NA", {"1": (3e7, 50)}, "1 with a missing cell"),
        ("chr pos cM|1 0 0|1 2e7 30|ctg5 10 7|ctg5 900 7", {"1": (2e7, 30)}, "ctg5 has no dist"),
        ("chr pos cM|1 0 0|1 2e7 30|2 10 NA|2 900 NA", {"1": (2e7, 30)}, "2 has no distance"),
        ("chr,pos,cM|LG 1,0,0|LG 1,20000000.5,30", {"LG_1": (2e7, 30)}, ""),
        ("1 a 0 1|1 b 30 2e7|MT c 0 5|MT d 0 900", {"1": (2e7, 30), "MT": (900, 0)}, ""),
        (
            "LG pos cM|A 1000 0|A 2e7 30|B 1000 30|B 3e7 70",
            {"A": (2e7, 30), "B": (3e7, 40)},
            "continue from one chromosome",
        ),
        ("LG pos cM|A 1e6 1|A 2e7 20|B 4e7 40|B 6e7 70", {"A": (2e7, 20), "B": (6e7, 70)}, ""),
        # Without a header, numeric marker names and chromosomes are not measures.
        ("1 900000001 0 1000|1 900000002 30 20000000", {"1": (2e7, 30)}, ""),
        ("0 1 0|2e7 1 30|0 2 0|1e7 2 5|3e7 2 40", {"1": (2e7, 30), "2": (3e7, 40)}, ""),
        ("0 1e-8|1e7 2e-8|3e7 3e-8", {"1": (3e7, 50)}, ""),
    ],
    ids=lambda value: "",
)
def test_map_sizes_and_warnings(rows, expected_sizes, expected_warning, tmp_path, caplog):
    assert read_sizes(write_map(tmp_path / "m.txt", rows)) == expected_sizes
    assert expected_warning in caplog.text if expected_warning else not caplog.text


@pytest.mark.parametrize("columns", [None, "chr=1,position=2,cM/Mb=4"])
def test_decode_2024_windows_are_read_whole(columns, tmp_path):
    """`pos` is a window's midpoint, and `map` is the density of non-crossovers."""
    rates = [0.5, 1.5, 2, 1, 2.5, 1, 0.5, 3, 2, 1, 1.5, 1.5]
    rows = (
        f"chr1\t{500_000 + 10**6 * index}\t0.0{7 * index % 5}\t{rate}"
        for index, rate in enumerate(rates)
    )
    path = write_map(tmp_path / "m.tsv", "|".join(["Chr\tpos\tmap\tcMperMb", *rows]))
    (chromosome,) = read_maps(path, columns=columns)
    assert chromosome.knots.tolist() == list(range(0, 13 * 10**6, 10**6))
    assert chromosome.rates * 1e8 == pytest.approx(rates)


def test_column_of_sex_labels_is_found_under_any_name(tmp_path):
    rows = "LG parent bp cM/Mb|2 maternal 0 4|2 paternal 0 1|2 maternal 5e6 0|2 paternal 5e6 0"
    (chromosome,) = read_maps(write_map(tmp_path / "m.txt", rows))
    assert [chromosome.get_sex_map(sex).compute_morgans() for sex in (0, 1)] == pytest.approx(
        [0.2, 0.05]
    )


@pytest.mark.parametrize(
    "columns",
    [
        "Gruppe,Ort,Neu",
        "1,2,4",
        ["Gruppe", 2, "neu"],
        "chr=1,kb=5,cM=Neu",
        {"chr": "Gruppe", "position": 2, "female": 3, "male": 6},
    ],
)
def test_forms_of_map_columns(columns, tmp_path):
    rows = "Gruppe Ort Alt Neu Kilo Drei|A 0 0 0 0 0|A 2e7 20 30 2e4 40"
    assert read_sizes(write_map(tmp_path / "m.txt", rows), columns=columns) == {"A": (2e7, 30)}


def test_plink_zeros_for_unknown_cm_are_missing(tmp_path, caplog):
    rows = (f"1 . {0 if index % 3 else index} {10**6 * index}" for index in range(100))
    (chromosome,) = read_maps(write_map(tmp_path / "m.map", "|".join(rows)))
    assert chromosome.compute_morgans(10**7, 6 * 10**7) == pytest.approx(0.5)
    assert "64 with a missing cell" in caplog.text


@given(st.lists(st.integers(0, 5), min_size=1, max_size=9))
def test_rising_subsequence_is_longest(values):
    indices = find_rising_indices(np.array(values, float))
    assert (np.diff(indices) > 0).all() and (np.diff(np.array(values)[indices]) >= 0).all()
    assert all(list(x) != sorted(x) for x in itertools.combinations(values, len(indices) + 1))


@given(
    st.lists(st.tuples(st.integers(10**5, 10**7), st.integers(1, 40)), min_size=3, max_size=8),
    st.sampled_from([HAPMAP, PLINK]),
)
def test_any_map_gives_haldanes_r_between_its_ends(intervals, map_format):
    (header, row_template), base, cm, rows = map_format, 1000, 0.0, []
    for width, tenths in [*intervals, (0, 0)]:
        rows.append(row_template.format(base=base, rate=tenths / 10, cm=f"{cm:.9f}"))
        base, cm = base + width, cm + width * tenths / 1e7
    with tempfile.TemporaryDirectory() as directory:
        path = write_map(Path(directory, "map.txt"), header + "".join(rows))
        model = Model(population_size=5, genetic_map=path, map_units="cM")
    assert model.recombination[0] == pytest.approx(-math.expm1(-cm / 50) / 2, rel=1e-4)


@given(
    st.sampled_from(
        [
            HAPMAP,
            PLINK,
            ("", "{base} {rate} {cm}\n"),
            ("pos rate\n", "{base} {rate}\n"),
            ("start end rate cM\n", "{base} {probe_end}0 {rate} {cm}\n"),
        ]
    ),
    st.integers(0, 99),
    st.sampled_from(["0", "-1", "0.5", "1e7", "1e400", "inf", "NA", "", '"', "#", "1,000", "²"]),
)
def test_any_corrupt_cell_gives_a_map_or_an_error(map_format, token_index, replacement):
    tokens = re.split(r"(\s)", format_map(*map_format))
    tokens[token_index % len(tokens)] = replacement
    with tempfile.TemporaryDirectory() as directory, contextlib.suppress(PopsimError):
        for chromosome in read_maps(write_map(Path(directory, "map.txt"), "".join(tokens))):
            assert (np.diff(chromosome.knots) > 0).all() and (chromosome.rates >= 0).all()
