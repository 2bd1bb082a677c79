import io

import msprime
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popsim
from tests.reading.pedigree_helpers import (
    get_parents,
    get_times,
    read_text,
)

PARENTS = {"1": (None, None), "2": (None, None), "3": ("1", "2"), "4": ("1", None), "5": ("3", "3")}
FORMS = {
    "plain.csv": "id,sire,dam\n1,0,0\n2,0,0\n3,1,2\n4,1,0\n5,3,3\n",
    "no header.csv": "5,3,3\n4,1,NA\n3,1,2\n2,NA,NA\n1,NA,NA",
    "no rows for founders.txt": "3 1 2\n4 1 .\n5 3 3\n",
    "plink.fam": "F 1 0 0 1 -9\nF 2 0 0 2 -9\nF 3 1 2 1 -9\nF 4 1 0 2 -9\nF 5 3 3 0 -9\n",
    "plink.ped": "F\t1\t0\t0\t1\t-9\tA A\nF 2 0 0\t2\t-9\tA C\nF\t3\t1\t2\t1\t-9\tA A\n"
    "F\t4\t1\t0\t2\t-9\tC C\nF\t5\t3\t3\t0\t-9\t0 0\n",
    "plink.txt": "1 1 0 0 1 1\n1 2 0 0 2 1\n1 3 1 2 1 1\n1 4 1 0 2 1\n1 5 3 3 0 1\n",
    "plink2.psam": "#FID\tIID\tPAT\tMAT\tSEX\nF\t3\t1\t2\t1\nF\t4\t1\t0\t2\nF\t5\t3\t3\tNA\n",
    "msprime.txt": "# parent0 parent1 id time\n. . 1 2\n. . 2 2.5\n1 2 3 1\n1 . 4 0\n3 3 5 0\n",
    "r.txt": '"Animal" "Dam" "Sire"\n"a" 3 2 1\n"b" 4 NA 1\n"c" 5 3 3\n',
    "pandas.csv": ",Person ID,Mother_ID,Father_ID,weight\n0,1,,,2.5\n1,2,,,3\n"
    "2,3,2.0,1.0,\n3,4,,1.0,1\n4,5,3.0,3.0,2\n",
    "excel.csv": 'My herd, 2024;;;\n;;;\nID;Father;Mother;Note\n3;1;2;"a; b"\n;;;\n4;1;;\n'
    "5;3;3;x\n",
    "r, unnamed.csv": '"V1","V2","V3"\n3,1,2\n4,1,NA\n5,3,3\n',
    "padded title.csv": "My herd,,\n3,1,2\n4,1,0\n5,3,3\n",
    "extra columns.csv": "3,1,2,M\n4,1,0,F\n5,3,3,F\n1,0,0,M\n2,0,0,F\n",
    "comments.tsv": "# made by hand\nid\tparent1\tparent2\n3\t1\t2\n# 9\t9\t9\n4\t1\t-1\n"
    " 5 \t3\t3\n3\t1\t2\n",
    "crosses.csv": "family,id,sire,dam\nA,3,1,2\nB,4,1,\nC,5,3,3\n",
    "names.csv": "Animal name,ID_Sire,Dam No.\n3,1,2\n4,1,\n5,3,3\n",
    "plants.csv": "Germplasm,Seed parent,Pollen parent\n3,2,1\n4,,1\n5,3,self\n",
    "unknown id.csv": "weight,Tier,sire,dam\n9,3,1,2\n9,4,1,\n8,5,3,3\n",
    "row names.txt": '"father" "mother"\n"3" 1 2\n"4" 1 NA\n"5" 3 3\n',
    "typed.helium": "# heliumInput = PEDIGREE\nLineName\tParent\tParentType\n3\t1\tM\n3\t2\tF\n"
    "4\t1\tM\n4\t1\tM\n5\t3\tM\n5\t3\tF\n",
    "line breaks.csv": 'id,note,sire,dam\n3,"a\n\n# b, ""c""\nd",1,2\n4,"x\ny",1,\n5,,3,3\n',
    "totals.csv": "Herd book\n\nID,SIRE,DAM,kg\n3,1,2,40\n\n4,1,0,41\n,,,\n5,3,3,39\nTotal,,,120\n",
    "title and empty cells.csv": "My herd,,\n3,1,2\n4,1,\n5,3,3\n",
    "loose notes.txt": "id sire dam notes\n1 0 0\n2 0 0 ok\n3 1 2 lame in May\n4 1 0 x\n5 3 3 y\n",
    "commented out.csv": "id,sire,dam\n3,1,2\n#9,1,2\n4,1,0\n5,3,3\n",
    "numbers.csv": "id,sire,dam\n1,,\n2,,\n3,1e+00,2.00\n4,001,0.0\n5,3.0,3\n",
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_files_read_as_people_save_them(name, encoding, newline):
    assert get_parents(read_text(FORMS[name].replace("\n", newline), name, encoding)) == PARENTS


def test_how_a_file_was_understood_goes_to_standard_error(command, tmp_path):
    (tmp_path / "p.csv").write_bytes(FORMS["excel.csv"].replace("x", "é").encode("cp1252"))
    said = command("condition p.csv --all").err
    for part in (
        "Windows-1252",
        "semicolons",
        "header on line 3",
        "title skipped on line 1",
        "parent0 = 2 (Father)",
        "parents without a row, added as founders (2)",
        "generations are derived",
        "selfed: 1",
    ):
        assert part in said


def test_zero_may_be_a_real_id():
    assert get_parents(read_text("0 -1 -1\n1 0 0\n"))["1"] == ("0", "0")
    assert get_parents(read_text("0,0,0\n1,0,0\n", missing="0"))["1"] == (None, None)
    assert get_parents(read_text("1,0,-1\n", missing=["-1"]))["1"] == ("0", None)


def test_ids_keep_their_spaces_and_zeros():
    result = get_parents(read_text('id sire dam\n007 0 0\n"Big Ben" 007 7\n', columns="ids=exact"))
    assert result == {"007": (None, None), "Big Ben": ("007", "7"), "7": (None, None)}


def test_other_marks_are_understood_or_pointed_out(caplog):
    assert get_parents(read_text("001,000,000\n002,001,-99\n")) == {
        "001": (None, None),
        "002": ("001", None),
    }
    assert (
        get_parents(read_text("1,X,X\n", missing="X"))["1"]
        == get_parents(read_text("1,7,7\n", missing=7))["1"]
        == (None, None)
    )
    assert "CHECK" not in caplog.text
    assert get_parents(read_text("1,WILD,0\n", missing="0"))["1"] == ("WILD", None)
    assert "'WILD': not in missing" in caplog.text


def test_accents_match_however_they_are_saved():
    assert get_parents(read_text("Zo\u00eb,0,0\nb,Zoe\u0308,0\n")) == {
        "Zoë": (None, None),
        "b": ("Zoë", None),
    }


def test_families_that_reuse_ids_are_kept_apart():
    result = get_parents(read_text("A 1 0 0 1 0\nA 3 1 2 1 0\nB 1 0 0 1 0\nB 4 1 2 1 0\n", "p.fam"))
    assert (result["3"], result["4"]) == (("A:1", "A:2"), ("B:1", "B:2"))
    rowless = get_parents(read_text("A 3 dad 0 1 0\nB 4 dad 0 1 0\n", "p.fam"))
    assert (rowless["3"][0], rowless["4"][0]) == ("A:dad", "B:dad")


def test_generations_are_derived_by_the_documented_rule():
    result = get_times(read_text("id,sire,dam\nson,a,b\nuncle,a,b\nchild,son,wife\n"))
    assert result == {"child": 0, "son": 1, "wife": 1, "uncle": 1, "a": 2, "b": 2}


@pytest.mark.parametrize(
    ("header", "values", "columns"),
    [
        ("time", (7, 0), None),
        ("Generation", (7, 0), None),
        ("gen", (1, 8), None),
        ("year", (1990, 1997), "id,sire,dam,born=year"),
    ],
)
def test_a_time_column_is_used(header, values, columns):
    text = f"id,sire,dam,{header}\na,x,,{values[0]}\nb,a,a,{values[1]}\n"
    assert get_times(read_text(text, columns=columns)) == {"a": 7, "b": 0, "x": 8}


@pytest.mark.parametrize(
    "columns",
    ["Tier,Vater,Mutter", "2,3,1", [2, 3, 1], {"id": "tier", "parent0": 3, "parent1": "MUTTER"}],
)
def test_columns_settle_unknown_names(columns):
    assert (
        get_parents(read_text("Mutter,Tier,Vater\n2,3,1\n0,4,1\n3,5,3\n", columns=columns))
        == PARENTS
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "id,sire,dam\nx,a,0\na,b,0\nb,c,0\nc,a,0\n",
            "line 3: a cycle, in which each is a parent of the next: 'a' (line 3) → 'c' (line 5) → "
            "'b' (line 4) → 'a'",
        ),
        ("a,0,0\nb,b,a\n", "line 2: a cycle"),
        ("a,0,0\nb,a,0\nb,0,a\n", "line 3: 'b' is also on line 2"),
        ("0,0,0\n1,0,0\n", "line 1: '0' is an id here"),
        ("1,0,-1\n", "line 1: '0' has no row"),
        ("Tier,Vater,Mutter\n1,0,0\n2,1,0\n", "line 1: this may be a header"),
        ("Tier;Vater;Mutter\na;0;0\nb;a;0\n", "line 1: this may be a header"),
        ("id,Vater,Mutter\na,0,0\nb,a,0\n", "line 1: this may be a header"),
        ("id,sire,father,dam\n1,0,7,0\n", "both 'sire' and 'father'"),
        ("3,1,2,1\n4,1,2,2\n", "not clear"),
        ("a,1,0.5,0\nb,0.5,1,0\nc,0,0.2,1\nd,0,0.2,1\n", "not clear"),
        ("id,sire,dam\n1,0,0\n2,1\n3,1,2\n", "line 3: the row has fewer values"),
        ("id sire dam\n1 0 0\nBig Ben 1 0\n3 1 0\n", "line 3: the row has more values"),
        ("F 1 0 0 1 -9\nF 2 0 0 2 -9\nF 3 1 1 -9\n", "line 3: the row has fewer values"),
        ("id,sire,dam\n1,0,0\n,1,0\n", "line 3: the id is empty"),
        ("a,b\nc,d\n", "three columns"),
        ("id,sire,dam\n", "no rows of data"),
    ],
)
def test_bad_pedigrees_get_the_line_and_the_ids(refused, tmp_path, text, cause):
    (tmp_path / "p.csv").write_text(text)
    assert cause in refused("condition p.csv --all")


NAMES = st.text("abcXYZ09 é,;\"'-_", min_size=1, max_size=6).map(lambda text: f"n{text}x")


@given(
    st.lists(NAMES, min_size=2, max_size=8, unique=True),
    st.sampled_from(",;\t|"),
    st.sampled_from(["0", "NA", "", "."]),
    st.data(),
)
def test_any_table_from_pandas_gives_back_its_pedigree(names, separator, mark, data):
    expected = {
        name: tuple(data.draw(st.sampled_from([None, *names[:k]])) for _ in "ab")
        for k, name in enumerate(names)
    }
    rows = data.draw(
        st.permutations([(name, a or mark, b or mark) for name, (a, b) in expected.items()])
    )
    text = pd.DataFrame(rows, columns=["id", "sire", "dam"]).to_csv(sep=separator, index=False)
    assert get_parents(read_text(text)) == expected


@given(
    st.text('012ab.,; \t\n"#-', max_size=50) | st.binary(max_size=30),
    st.sampled_from(["p.csv", "p.fam"]),
)
def test_any_file_gives_a_pedigree_or_a_message(text, name):
    try:
        assert len(read_text(text, name).ids)
    except popsim.PopsimError as error:
        assert name in str(error)


def test_a_trees_file_with_parents_is_read(refused, tmp_path):
    text = "# id parent0 parent1 time\n5 3 3 0\n1 . . 2\n2 . . 2.5\n3 1 2 1\n4 1 . 0\n"
    tables = msprime.parse_pedigree(io.StringIO(text), sequence_length=1)
    tables.dump(tmp_path / "p.trees")
    pedigree = popsim.read_pedigree(tmp_path / "p.trees")
    assert get_parents(pedigree) == PARENTS
    assert get_times(pedigree)["2"] == 2.5
    (tmp_path / "cut.trees").write_bytes((tmp_path / "p.trees").read_bytes()[:900])
    assert "damaged" in refused("condition cut.trees --all")
    # The last byte of an array's length, which then overflows in tskit.
    data = (tmp_path / "p.trees").read_bytes()
    (tmp_path / "long.trees").write_bytes(data[:3431] + b"@" + data[3432:])
    assert "longer than the file" in refused("condition long.trees --all")
    msprime.sim_ancestry(2, random_seed=1).dump(tmp_path / "none.trees")
    assert "holds no pedigree" in refused("condition none.trees --all")


def test_an_id_may_end_in_a_backslash():
    result = popsim.read_pedigree(io.StringIO('id,sire,dam\n"a\\","b\\","c\\"\n'))
    assert set(result.ids) == {"a\\", "b\\", "c\\"}
