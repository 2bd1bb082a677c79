"""Ids too long for a float stay apart, or stop the reading. A sheet costs only its values."""

import tracemalloc

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from openpyxl.styles import Font

import popsim
from tests.reading.pedigree_helpers import (
    compute_inbreeding,
    get_parents,
    read_text,
)

# Both become the first as floats.
ONE, TWO = 276000912345678912, 276000912345678913
LOST = "has lost its last digits in a float"


def build_herd(one, two, with_rows=True):
    """If the two sires were one, x would have inbreeding 1/8."""
    sires = [(one, None, None), (two, None, None)] * with_rows
    return [("id", "sire", "dam"), *sires, ("a", one, "p"), ("b", two, "q"), ("x", "a", "b")]


def as_csv(rows):
    return "".join(",".join(str(cell or "") for cell in row) + "\n" for row in rows)


def write_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_ids_with_all_their_digits_stay_apart(tmp_path, caplog):
    write_workbook(build_herd(str(ONE), str(TWO))).save(tmp_path / "p.xlsx")
    for source in (tmp_path / "p.xlsx", build_herd(ONE, TWO)):
        assert compute_inbreeding(popsim.read_pedigree(source))["x"] == 0
    assert compute_inbreeding(read_text(as_csv(build_herd(ONE, TWO, with_rows=False))))["x"] == 0
    assert "float" not in caplog.text


@pytest.mark.parametrize("with_rows", [True, False])
def test_numbers_that_a_workbook_has_rounded_are_refused(tmp_path, with_rows):
    write_workbook(build_herd(ONE, TWO, with_rows)).save(tmp_path / "p.xlsx")
    with pytest.raises(popsim.PopsimError, match=LOST):
        popsim.read_pedigree(tmp_path / "p.xlsx")


@pytest.mark.parametrize("with_rows", [True, False])
@pytest.mark.parametrize("style", ["", ".1f", ".15g", ".18e"])
def test_floats_in_a_csv_are_refused(style, with_rows):
    one, two = (format(float(number), style) for number in (ONE, TWO))
    with pytest.raises(popsim.PopsimError, match=LOST):
        read_text(as_csv(build_herd(one, two, with_rows)))


def test_floats_that_were_made_integers_again_are_found():
    with pytest.raises(popsim.PopsimError, match=LOST):
        read_text(as_csv(build_herd(ONE, ONE)))
    rows = [(f"calf{index}", ONE + 1024 * index, "dam") for index in range(10)]
    with pytest.raises(popsim.PopsimError, match=LOST):
        read_text(as_csv([("id", "sire", "dam"), *rows]))


@pytest.mark.parametrize(("kind", "one"), [(np.float64, ONE), (np.float32, 2**25)])
def test_parents_as_floats_beside_whole_ids_are_refused(kind, one):
    sires = np.array([np.nan, np.nan, one, one + 1], kind)
    with pytest.raises(popsim.PopsimError, match="too long for a float"):
        popsim.read_pedigree({"id": [one, one + 1, 1, 2], "sire": sires, "dam": [None] * 4})


def test_an_arrow_table_does_not_hide_its_floats():
    for kind, one in (("float64", ONE), ("float32", 2**25)):
        sires = pa.array(np.array([np.nan, np.nan, one, one + 1], kind), from_pandas=True)
        table = pa.table({"id": [one, one + 1, 1, 2], "sire": sires, "dam": [0] * 4})
        with pytest.raises(popsim.PopsimError, match="too long for a float"):
            popsim.read_pedigree(table)


def test_a_formatted_cell_far_from_the_table_takes_no_memory(tmp_path):
    book = write_workbook(build_herd("s", "t"))
    book.active["E200000"].font = Font(bold=True)
    book.save(tmp_path / "p.xlsx")
    expected = get_parents(read_text(as_csv(build_herd("s", "t"))))
    tracemalloc.start()
    try:
        result = get_parents(popsim.read_pedigree(tmp_path / "p.xlsx"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result == expected
    assert peak < 20e6
