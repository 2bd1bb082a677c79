"""Pedigrees from memory, open files and populations, and back to tables."""

import collections
import gzip
import io
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popsim
from popsim import analysis
from tests.reading.pedigree_helpers import (
    get_parents,
)
from tests.reading.test_pedigree_input import FORMS, PARENTS

ROWS = [(1, None, None), (2, None, None), (3, 1, 2), (4, 1, None), (5, 3, 3)]
NAMES = ["animal", "sire", "dam"]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
CODED = np.array([[cell or 0 for cell in row] for row in ROWS])
TABLES = {
    "rows": ROWS,
    "rows with a header": [NAMES, *ROWS],
    "dicts": FRAME.to_dict("records"),
    "named tuples": list(map(collections.namedtuple("Row", NAMES[::-1])._make, CODED[:, ::-1])),
    "columns": FRAME.to_dict("list"),
    "array": CODED,
    "arrays": tuple(CODED.T),
    "floats": FRAME.to_numpy(),
    "masked": np.ma.masked_equal(CODED, 0),
    "structured": FRAME.to_records(index=False),
    "frame": FRAME,
    "nullable": FRAME.astype("Int64"),
    "categories": FRAME.astype("category"),
    "no names": pd.DataFrame(ROWS),
    "index": FRAME.set_index("animal"),
    "unnamed index": FRAME.set_index("animal").rename_axis(None),
    "filtered": FRAME.set_axis([5, 4, 9, 1, 3]),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_in_memory_keep_their_whole_numbers(name):
    pedigree = popsim.read_pedigree(TABLES[name])
    assert get_parents(pedigree) == {row[0]: row[1:] for row in ROWS}
    assert {type(individual_id) for individual_id in pedigree.ids} == {int}
    assert pedigree.path is None


def test_ids_of_any_type_are_found_and_written(tmp_path):
    a, b, c = uuid.UUID(int=1), ("plot", 2), 2.5
    pedigree = popsim.read_pedigree([(b, a, None), (c, a, b)])
    assert list(pedigree.ids) == [b, c, a]
    assert analysis.condition(pedigree, individuals=[b, c], drops=0).exact.p_coalesce == 3 / 8
    for name in ("out.csv", "out.h5"):
        analysis.condition(pedigree, all=True, output=tmp_path / name)
    with h5py.File(tmp_path / "out.h5") as file:
        written = list(pd.read_csv(tmp_path / "out.csv")["id"]), list(file["id"].asstr())
    assert written == ([str(b), str(c), str(a)],) * 2


@pytest.mark.long
def test_an_id_in_bytes_is_one_name():
    trees = popsim.genealogy(popsim.read_pedigree([(53, 5, 6)]), individuals=b"5", seed=1)
    assert trees.individual(0).metadata["id"] == "5"


def test_a_number_is_found_however_it_is_printed():
    herd = popsim.read_pedigree(io.StringIO("id,sire,dam\n1e+05,3,3\n200000,3,4\n007,3,4\n"))
    chosen = analysis.condition(herd, all=True, individuals=[100_000, "2e+05"]).everyone
    assert chosen.p_coalesce.tolist() == [0.5, 0]
    with pytest.raises(popsim.PopsimError, match="Did you mean '007'"):
        analysis.condition(herd, individuals=7)


def test_a_genome_that_plays_no_part_in_a_pedigree_is_reported(caplog):
    popsim.pedigree(population_size=4, loci=9, generations=1)
    assert "Not used: loci" in caplog.text


def test_open_files_are_read_and_stay_open(tmp_path):
    text, path = FORMS["plink.fam"], tmp_path / "p.fam"
    path.write_text(text)
    with open(path) as on_disk:
        for file in (on_disk, io.StringIO(text), io.BytesIO(gzip.compress(text.encode("utf-16")))):
            pedigree = popsim.read_pedigree(file)
            assert get_parents(pedigree) == PARENTS
            assert (pedigree.path, file.closed) == (path if file is on_disk else None, False)
    with pytest.raises(popsim.PopsimError, match="closed file"):
        popsim.read_pedigree(on_disk)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ([("a", "b", None), ("b", "a", None)], "the table, row 0: a cycle"),
        ([("a", None, None), (None, "a", None)], "row 1: the id is empty"),
        ([("a", 0, 0), ("b", "a")], "row 1 has 2 values"),
        ({"id": [1, 2], "sire": [0], "dam": [0, 0]}, "differ in length"),
        ({"Tier": [1], "Vater": [0], "Mutter": [0]}, "names are not all known"),
        ({"id": [2**60 + 1, 5], "sire": [np.nan, 2.0**60], "dam": [0, 0]}, "too long for a float"),
        (np.array([[2**25, 0, 0]], np.float32), "too long for a float"),
        (CODED.T.tolist(), "three columns or three rows"),
        (FRAME[:0], "no rows"),
        ([], "no rows"),
        ([1, 2, 3], "row 0 is 1"),
        (7, "not a int"),
    ],
)
def test_tables_are_checked_like_files(table, cause):
    with pytest.raises(popsim.PopsimError, match=cause):
        popsim.read_pedigree(table)


def test_a_frame_is_edited_and_read_back():
    born = pd.to_datetime(["2000-01-01", None, "2002-01-01", "2003-01-01", "2006-01-01"])
    pedigree = popsim.read_pedigree(FRAME.assign(born=born), columns=[*NAMES, "born=born"])
    frame = pedigree.to_frame()
    assert list(frame.time) == [6, 5, 4, 3, 0]
    assert popsim.read_pedigree(frame).to_frame().equals(frame)
    frame.loc[frame.id == 5, "parent1"] = 4
    assert analysis.condition(popsim.read_pedigree(frame), individuals=5).exact.p_coalesce == 1 / 8


def test_a_pedigree_is_still_made_by_hand():
    arrays = {"ids": np.array([7, 8]), "parents": np.array([[-1, -1], [0, 0]])}
    pedigree = popsim.Pedigree(**arrays, times=np.array([1.0, 0]), path=Path("made"))
    assert analysis.condition(pedigree, individuals=8).exact.p_coalesce == 0.5


SPLIT = """time_units: generations
demes:
- {name: old, epochs: [{start_size: 7, end_time: 3}]}
- {name: A, ancestors: [old], epochs: [{start_size: 5}]}
- {name: B, ancestors: [old], epochs: [{start_size: 4}]}
"""


@pytest.mark.parametrize(
    "chosen", [{}, {"samples": {"A": 2, "B@1": 1}}, {"individuals": [7, "g2i0", "g5i1"]}]
)
def test_a_populations_pedigree_is_the_exported_one(tmp_path, chosen):
    (tmp_path / "split.yaml").write_text(SPLIT)
    population = popsim.on_demand(demography=tmp_path / "split.yaml", seed=3)
    pedigree = popsim.pedigree(population, generations=5, **chosen)
    path = popsim.export(population, output=tmp_path / "p.csv", generations=5, **chosen)
    frame = pedigree.to_frame()
    assert frame.equals(popsim.read_pedigree(path).to_frame())
    assert frame.equals(popsim.read_pedigree(frame).to_frame())
    founders = frame[frame.parent0.isna()]
    assert (set(founders.deme), set(founders.time)) == ({"old"}, {5})


@pytest.mark.long
def test_a_populations_pedigree_has_its_inbreeding(stored):
    from_memory = analysis.condition(popsim.pedigree(stored), all=True).everyone
    theirs = analysis.condition(stored, all=True).everyone
    assert from_memory.pair_p_coalesce[:12, :12] == pytest.approx(theirs.pair_p_coalesce)
    assert len(popsim.pedigree(population_size=10**8, samples=1, generations=4, seed=1).ids) == 31
    with pytest.raises(popsim.PopsimError, match="more than the limit"):
        popsim.pedigree(population_size=10**6, generations=50)
    with pytest.raises(popsim.PopsimError, match="how many generations"):
        popsim.pedigree(population_size=10)


IDS = ["007", "7", "1e5", "0", "NA", "self", "no", "a b", 'Zoë,"x"', "#1", "n"]


def test_a_row_of_a_workbook_is_no_comment(tmp_path):
    rows = [("a", None, None), ("# checked", None, None), ("#12", "a", "a")]
    pd.DataFrame(rows, columns=NAMES).to_excel(tmp_path / "p.xlsx", index=False)
    assert get_parents(popsim.read_pedigree(tmp_path / "p.xlsx")) == {
        "a": (None, None),
        "#12": ("a", "a"),
    }


@settings(max_examples=15)
@given(st.lists(st.sampled_from(IDS), min_size=3, max_size=7, unique=True), st.data())
def test_any_pedigree_comes_back_from_its_table_and_from_a_workbook(ids, data):
    older = [st.sampled_from([None, *ids[:k]]) for k in range(len(ids))]
    table = {"id": ids, "time": list(range(len(ids), 0, -1))}
    table |= {role: list(map(data.draw, older)) for role in ("parent0", "parent1")}
    table["doubled_haploid"] = [True, *(data.draw(st.booleans()) for _ in ids[1:])]
    frame = popsim.read_pedigree(table).to_frame()
    with tempfile.TemporaryDirectory() as directory:
        frame.to_excel(path := Path(directory, "p.xlsx"), index=False)
        for source in (frame, path):
            result = popsim.read_pedigree(source).to_dict()
            assert {name: column.tolist() for name, column in result.items()} == table


def test_reading_modules_load_no_table_library_until_a_table_is_read():
    program = (
        "import sys, popsim.sources.resolution, popsim.exporters.api, popsim.genealogies.api\n"
        "print({'pandas', 'pyarrow'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
