"""The table reader and writer that every kind of file shares."""

import csv
import datetime
import gzip
import io
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from popsim import PopsimError
from popsim.io.storage.tables import quote_text, write_csv
from popsim.io.tables.cells import parse_numbers
from popsim.io.tables.frames import convert_frame
from popsim.io.tables.reader import iter_tables, read_table
from popsim.io.tables.table import TableFormat
from popsim.io.tables.text import BLOCK_BYTES, read_text

FORMAT = TableFormat(lambda cells: "id" in cells)
ROWS = [["José", "1.5", "a"], ["Björn", "2", "b"], ["C", "30", "c"]]
VARIANTS = {
    "commas": "id,x,y\nJosé,1.5,a\nBjörn,2,b\nC,30,c\n",
    "tabs and CRLF": "id\tx\ty\r\nJosé\t1.5\ta\r\nBjörn\t2\tb\r\nC\t30\tc",
    "aligned": "  id    x  y\n José  1.5\ta \nBjörn    2  b\n    C   30  c\n",
    "bars": "id|x|y\nJosé|1.5|a\nBjörn|2|b\nC|30|c\n",
    "padded quotes": 'id, x, y\n"José", "1.5", "a"\nBjörn , 2, b\nC, 30, c\n',
    "title, empty rows": "sep=;\nTitle;;\n;;\nid;x;y\nJosé;1.5;a\n;;\n\nBjörn;2;b\nC;30;c;;\n",
    "comments": '# a "note\n#id x y\nJosé 1.5 a # first\n# 1 2 3\nBjörn 2 b\nC 30 c\n',
    "title with a column name": "The id of each plant\nid x y\nJosé 1.5 a\nBjörn 2 b\nC 30 c\n",
    "repeated header": "id,x,y\nJosé,1.5,a\nid,x,y\nBjörn,2,b\nC,30,c\n",
}


@pytest.fixture
def write_file(tmp_path):
    def write(content, name="table.txt"):
        (path := tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return write


def get_rows(table):
    return [row.cells for row in table.iter_rows(table.row_count)]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_variants_give_the_clean_table(write_file, variant, encoding):
    table = read_table(write_file(VARIANTS[variant].encode(encoding)), FORMAT)
    assert (table.names, get_rows(table)) == (["id", "x", "y"], ROWS)


@given(st.text("aé½×ßВ城뭔👩✅, \n", min_size=1, max_size=20))
@example("B,A1,½\n")
@example("id,sire,dam\nA1,城盖廓挤,×\n")
def test_valid_utf_8_is_never_read_as_another_encoding(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("text") / "a.txt"
    path.write_bytes(text.encode())
    assert read_text(path) == text


@pytest.mark.parametrize("delimiter", " ,")
def test_quotes_escaped_by_r_are_read(write_file, delimiter):
    text = '"id"_"x"\n"Big \\"Red\\""_"C:\\"\n'.replace("_", delimiter)
    assert get_rows(read_table(write_file(text), FORMAT)) == [['Big "Red"', "C:\\"]]


def test_line_numbers_count_comments_and_line_breaks_in_quotes(write_file):
    table = read_table(write_file('# a\nid,note\n\n1,"two\nlines"\n# b\n2,x\n3\n'), FORMAT)
    assert table.line_numbers.tolist() == [4, 7, 8]
    assert table.columns[1].to_pylist() == ["two\nlines", "x", None]
    assert table.comments == [(1, "# a"), (6, "# b")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('id,x\n1,a\n2,"b\n3,c\n4,d\n', "line 3: a quote is opened and not closed"),
        ('id,x\n1,a\n2,"b\n3,c\n4,"d\n5,e\n', "line 3: a quote is opened and not closed"),
        ("id,x\n1,a\n2,b,c\n3,d\n", "line 3: the row has more than the table's 2 columns"),
        ('id,x\n1,Oak\n2,"\n3,"\n', "line 3: a quote is opened and not closed"),
        ("id,x\n", "no rows of data"),
        ("# only a comment\n", "no rows of data"),
        (b"\x81\x00\x00\x00\x8d", "is not text in UTF-8"),
        (gzip.compress(b"id,x\n1,a\n")[:-6], "cut-off gzip"),
        (b"PK\x03\x04 and nothing", "damaged workbook"),
    ],
)
def test_malformed_files_name_the_cause(write_file, content, cause):
    with pytest.raises(PopsimError, match=cause):
        read_table(write_file(content), FORMAT)


def test_blocks_keep_rows_line_numbers_and_a_late_encoding(write_file):
    row = "1," + "x" * 97 + "\n"
    row_count = (BLOCK_BYTES - 10) // len(row)
    # The first block ends inside the quoted cell.
    note = "\n".join(["y" * 60] * 4)
    text = f'id,x\n{row * row_count}2,"{note}"\n{row * row_count * 2}3,é\n'
    path = write_file(gzip.compress(text.encode("cp1252"), 0))
    assert len(list(iter_tables(path, FORMAT))) > 1
    table = read_table(path, FORMAT)
    assert table.row_count == 3 * row_count + 2
    assert table.columns[1][row_count].as_py() == note
    assert (table.columns[1][-1].as_py(), table.line_numbers[-1]) == ("é", text.count("\n"))


def test_a_format_may_have_its_own_comments_and_end(write_file):
    table_format = TableFormat(
        FORMAT.is_header,
        is_comment=lambda line: line[1] == "S",
        comment_initials="@",
        end_markers=(">",),
    )
    table = read_table(write_file("@SQ\nid,x\n@a,>\n>chr1\nAC\nGT\nAC\n"), table_format)
    assert get_rows(table) == [["@a", ">"]]


def test_limits_are_enforced_while_reading(write_file):
    with pytest.raises(PopsimError, match="limit of 2 rows"):
        read_table(write_file(VARIANTS["commas"]), FORMAT, max_rows=2)
    with pytest.raises(PopsimError, match="larger than the limit of 1 kB"):
        read_text(write_file(gzip.compress(b"a\n" * 1000)), 1000)
    member = gzip.compress((b"a" * 999 + b"\n") * 10_000)
    with pytest.raises(PopsimError, match="200 times its compressed size"):
        read_text(write_file(member * 1000))


def test_a_workbook_gives_the_sheet_with_a_header(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "on the data"])
    sheet = book.create_sheet("Herd")
    for row in (["Title"], [], ["id", "sire", "born"], ["#3", 7.0, datetime.date(2001, 2, 28)]):
        sheet.append(row)
    sheet.append([2.76e17, None, "#N/A"])
    sheet.merge_cells("B4:B5")
    book.save(path := tmp_path / "herd.xlsx")
    table = read_table(path, FORMAT)
    assert get_rows(table) == [["#3", "7", "2001-02-28"], ["2.76e+17", "7", "#N/A"]]
    assert table.describe_layout() == "sheet 'Herd', header on row 3, title skipped on row 1"
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(PopsimError, match="several sheets"):
        read_table(path, FORMAT)
    sheet["B6"] = "=A4"
    book.save(path)
    with pytest.raises(PopsimError, match="formula in cell B6 has never been calculated"):
        read_table(path, FORMAT)


def parse_column(cells, delimiter, tmp_path, **options):
    text = f"id{delimiter}x\n" + "".join(f'a{delimiter}"{cell}"\n' for cell in cells)
    return parse_numbers(read_table(tmp_path, FORMAT, file=io.StringIO(text)), 1, **options)


@pytest.mark.parametrize(
    ("cells", "delimiter", "expect_integers", "expected"),
    [
        (["1.5", "NA", "", "2e3", "−4"], ",", False, [1.5, np.nan, np.nan, 2000, -4]),
        (["1,5", "1,250"], "\t", False, [1.5, 1.25]),
        (["1,250"], ";", False, [1.25]),
        (["1,250", "12"], ",", True, [1250, 12]),
        (["1,250.5", "1,250"], ",", False, [1250.5, 1250]),
        (["55.000", "1.055.000"], ",", True, [55_000, 1_055_000]),
        (["1\u00a0200,5", "1'000"], ";", False, [1200.5, 1000]),
        (["1.250", "0.5"], ";", False, [1.25, 0.5]),
    ],
)
def test_a_column_has_one_notation(tmp_path, cells, delimiter, expect_integers, expected):
    values = parse_column(cells, delimiter, tmp_path, expect_integers=expect_integers)
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(
    ("cells", "delimiter", "cause"),
    [
        (["1", "1,250"], "\t", "line 3: '1,250' in column x could have a decimal mark"),
        (["1.250"], ";", "could have a decimal mark"),
        (["1.5", "2.5", "3,5"], "\t", "line 4: '3,5' in column x has another decimal mark"),
        (["1", "about 2"], ",", "line 3: 'about 2' in column x is not a number"),
    ],
)
def test_ambiguous_numbers_are_errors(tmp_path, cells, delimiter, cause):
    with pytest.raises(PopsimError, match=cause):
        parse_column(cells, delimiter, tmp_path)


def test_a_data_frame_keeps_its_numbers():
    frame = pd.DataFrame(
        {"x": [0.1 + 0.2, None], "mixed": [1, "a"], "kind": pd.Categorical([*"ab"])}
    )
    table = convert_frame(frame, "frame")
    np.testing.assert_array_equal(parse_numbers(table, 0), [0.1 + 0.2, np.nan])
    assert (table.get_cells(1), table.get_cells(2)) == (["1", "a"], ["a", "b"])


@given(st.lists(st.text("a1 ,\"'=+-@\t.é", max_size=4), min_size=1, max_size=5))
@example(["=1+1", "-12", "-1.5", "-a", " @x", ""])
def test_written_text_is_no_formula_and_numbers_round_trip(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("csv") / "a.csv"
    numbers = np.arange(len(texts)) / 3
    write_csv(path, {"text": np.array(texts, object), "=x": numbers}, force=True)
    header, *rows = csv.reader(path.read_text(encoding="utf-8").split("\n")[:-1])
    assert header == ["text", "'=x"]
    assert [float(number) for _, number in rows] == numbers.tolist()
    for text, (field, _) in zip(texts, rows, strict=True):
        assert field in (text, f"'{text}")
        assert [field] == (next(csv.reader([quote_text(text)])) or [""])
        if field.lstrip().startswith(tuple("=+-@")):
            assert float(field) <= 0


def test_table_libraries_load_only_for_tables():
    script = (
        "import sys, popsim; from popsim import analysis; popsim.export, analysis.condition;"
        "popsim.Model(population_size=5, sequence_length=9, recombination_rate=0.1);"
        "print(sorted({'pandas', 'pyarrow', 'charset_normalizer'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
