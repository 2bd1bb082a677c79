"""Pedigree files that are easy to misread: each gives the right answer, or says what settles it."""

import csv
import datetime
import gzip
import lzma
import re

import numpy as np
import openpyxl
import pytest

import popsim
from tests.reading.pedigree_helpers import (
    CASES,
    compute_inbreeding,
    get_error,
    get_parents,
    get_times,
    read_text,
)
from tests.reading.test_pedigree_input import FORMS, PARENTS

with open(CASES / "expected.csv") as file:
    EXPECTED = {row["file"]: row for row in csv.DictReader(file)}
STOPS = {
    "family_shared_sire.csv": "Add ignore=1 to --columns if an id is one individual",
    "tree.ged": "is a GEDCOM file",
    "two_cycles.csv": "line 4: a cycle",
}


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - STOPS.keys()))
def test_quirks_give_the_right_inbreeding(name):
    case = EXPECTED[name]
    result = compute_inbreeding(
        CASES / name, columns=case["options"].removeprefix("--columns ") or None
    )
    assert result[case["id"]] == float(case["inbreeding"])


@pytest.mark.parametrize("name", STOPS)
def test_what_cannot_be_read_is_named(refused, name):
    assert STOPS[name] in refused("condition --all", CASES / name)


def test_other_columns_are_only_listed(caplog):
    read_text("id,sire,dam,isDH,origin,ploidy\na,0,0,FALSE,Peru,2\nb,a,0,0,Peru,2\n")
    assert "ignored columns: 4 (isDH), 5 (origin), 6 (ploidy)" in caplog.text
    assert "CHECK" not in caplog.text


def build_herd(count):
    """Rows of id, sire and dam in ten generations, with few sires and some unknown parents."""
    random, size = np.random.default_rng(1), count // 10
    ids = np.arange(1, count + 1)
    before = (ids - 1) // size * size - size + 1
    sires = before + 2 * random.integers(size // 20, size=count)
    dams = before + 2 * random.integers(size // 2, size=count) + 1
    parents = np.c_[sires, dams] * (before[:, None] > 0) * (random.random((count, 2)) > 0.05)
    return np.c_[ids, parents]


def as_text(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in np.column_stack(columns).tolist())


@pytest.mark.long
@pytest.mark.parametrize("part", [slice(None), slice(None, None, -1), slice(1200, None)])
def test_a_column_of_zeros_and_ones_does_not_make_a_herd_plink(part):
    rows = build_herd(12_000)[part]
    if part.start:
        rows = rows[rows.all(axis=1)]
    expected = get_parents(read_text(as_text(rows)))
    assert get_parents(read_text(as_text(rows, rows[:, 0] % 2), "herd.ped")) == expected


def test_plink_and_numbered_rows_are_told_by_their_content():
    rows = build_herd(400)
    expected, ids = get_parents(read_text(as_text(rows))), rows[:, 0]
    for first in (ids, ids[::-1], ids // 50, ids * 0):
        assert get_parents(read_text(as_text(first, rows, ids % 2))) == expected
    assert get_parents(read_text(as_text(rows, ids[::-1] % 97 + 1))) == expected


def test_an_unusual_order_stops_with_the_option_that_reads_it():
    rows = build_herd(400)
    ids, expected = rows[:, 0], get_parents(read_text(as_text(rows)))
    for text in (
        as_text(ids, ids % 2, rows[:, 1:]),
        as_text(ids, np.where(ids % 2, "M", "F"), rows[:, 1:]),
        as_text(rows[:, 1:], ids),
        "id Tier sire dam\n" + as_text(ids, rows + 200 * (rows > 0)),
    ):
        option = re.search(r'may be columns="([\d,]+)"', get_error(text))[1]
        assert len(get_parents(read_text(text, columns=option))) == len(expected)
        assert (read_text(text, columns=option).parents == read_text(as_text(rows)).parents).all()


def test_a_row_of_ids_that_are_also_column_names_is_no_header():
    assert get_parents(read_text("ram,0,0\newe,0,0\nlamb,ram,ewe\n"))["lamb"] == ("ram", "ewe")


def test_rounded_ids_are_refused():
    assert "has lost its last digits" in get_error("840003123456789,0,0\n5,8.40003E+14,0\n")


def test_ids_that_start_with_a_hash_are_rows():
    result = get_parents(read_text("#1,0,0\n#2,0,0\n# no row\n#3,#1,#2\n"))
    assert result == {"#1": (None, None), "#2": (None, None), "#3": ("#1", "#2")}


def test_one_run_names_every_fault_up_to_a_screenful():
    said = get_error(
        'id,sire,dam,x\na,0,0,"1\n2"\n,a,0,\nb,a\nc,a,0,\nc,0,a,\nd,d,0,\ne,f,0,\nf,e,0,\n'
    )
    assert re.findall(r"csv, line (\d+)", said) == ["4", "5", "7", "8", "9"]
    many = get_error("id,sire,dam\n" + "".join(f"a{k},a{k},0\n" for k in range(100)))
    assert len(many.splitlines()) == 21
    assert "more errors" in many


@pytest.mark.parametrize(
    ("later", "cause"),
    [("2", "is younger than its child 'b'"), ("1", "no older than"), ("F1", "'F1'")],
)
def test_invalid_times_are_an_error_unless_the_column_is_ignored(later, cause):
    text = f"id,sire,dam,time\na,0,0,1\nb,a,0,{later}\n"
    assert cause in get_error(text)
    assert get_times(read_text(text, columns="ignore=time")) == {"a": 1, "b": 0}
    assert get_times(read_text(text.replace("time", "generation"))) == {"a": 1, "b": 0}


@pytest.mark.parametrize(
    "dates",
    [
        ("2001-01-15", "2003-07-16 08:30"),
        ("15.01.2001", "16.07.2003"),
        ("1/15/2001", "7/16/2003"),
        ("15/1/2001", "16/7/2003"),
        ("20010115", "20030716"),
        ("15-Jan-2001", "16-Jul-2003"),
        ("2001/01/15", '"July 16, 2003"'),
    ],
)
def test_dates_become_years(dates):
    text = "id,sire,dam,dob\na,0,0,{}\nb,a,0,{}\n".format(*dates)
    assert get_times(read_text(text, columns="1,2,3,born=dob"))["a"] == pytest.approx(2.5, abs=0.01)


def test_unknown_years_fit_between_the_known():
    text = "id,sire,dam,year\nz,0,0,0\na,z,0,2000\nb,a,0,NA\nc,b,0,2001\nd,c,0,\n"
    result = get_times(read_text(text, columns="1,2,3,born=year"))
    assert result == {"z": 2, "a": 1, "b": 0.5, "c": 0, "d": -1}


def test_a_table_with_a_row_for_each_parent():
    result = get_parents(read_text("Line\tParent\rOld Gold\tBig Ben\rOld Gold\tMay Day\r"))
    assert result["Old Gold"] == ("Big Ben", "May Day")
    assert get_parents(read_text("c a\nc b\n", columns="1,parent=2"))["c"] == ("a", "b")
    assert 'columns="1,2,3" or' in get_error("id,parent,mate\nc,a,b\nd,c,a\n")
    assert "more than two parents" in get_error("Line,Parent\nd,a\nd,b\nd,c\n")


def test_a_workbook_is_read_from_the_sheet_with_the_pedigree(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "herd.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Herd")
    for row in (
        ["My herd"],
        ["id", "sire", "dam", "born", "note"],
        [3, 1.0, "2", datetime.date(2001, 1, 1), 'a\n"b"'],
        [4, None, None, None, "a note"],
        [5, 3, 3, datetime.date(2003, 1, 1)],
    ):
        sheet.append([None, *row])
    sheet.merge_cells("C3:C4")
    book.save(path)
    assert get_parents(popsim.read_pedigree(path)) == PARENTS
    assert get_times(popsim.read_pedigree(path, columns="id,sire,dam,born=born"))["3"] == 2
    sheet["D5"] = "#VALUE!"
    book.save(path)
    assert "row 5: the parent '#VALUE!'" in get_error(path.read_bytes())
    book.copy_worksheet(sheet)
    book.save(path)
    assert "several sheets" in get_error(path.read_bytes())


def test_r_data_is_named():
    assert "an R data file" in get_error(gzip.compress(b"X\n\0\0\0\3"), "p.rds")
    assert "an R data file" in get_error(lzma.compress(b"RDX3\nX\n"), "p.rda")
    assert get_parents(read_text(FORMS["plain.csv"], "p.rda")) == PARENTS
