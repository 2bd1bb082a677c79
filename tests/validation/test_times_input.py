import gzip
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popsim
from popsim import analysis
from popsim.analysis.tracing.results import build_time_columns
from popsim.analysis.validation.external_times import read_external_times
from tests.validation.test_validation import MODEL, simulate_pairs

PAIRS = [[12, 7], [1, 1], [30, 250], [4, 9]]
FRAME = pd.DataFrame(PAIRS, columns=["t_i", "t_j"])


def format_with_numpy(**options):
    text = io.StringIO()
    np.savetxt(text, PAIRS, **options)
    return text.getvalue()


FORMS = {
    "pandas": FRAME.to_csv(),
    "pandas without names": pd.DataFrame(PAIRS).to_csv(),
    "pandas without names or index": pd.DataFrame(PAIRS).to_csv(index=False),
    "pandas without a header": FRAME.to_csv(header=False),
    "pandas with other names": pd.DataFrame(PAIRS, columns=["x", "y"]).to_csv(),
    "pandas floats and tabs": FRAME.astype(float).to_csv(sep="\t", index=False),
    "pandas to_string": FRAME.to_string(),
    "numpy": format_with_numpy(),
    "numpy with a header": format_with_numpy(header="t_i t_j", delimiter=","),
    "R write.table": '"T_I" "T_J"\n"1" 12 7\n"2" 1 1\n"3" 30 250\n"4" 4 9\n',
    "R write.csv of a matrix": '"","V1","V2"\n"7",12,7\n"2",1,1\n"9",30,2.5e+02\n"4",4,9\n',
    "R write.csv2": '"";"t.i";"t.j"\n"1";12,0;7\n"2";1;1\n"3";30;2,5e2\n"4";4;9\n',
    "Excel": "sep=;\nRun 3, two loci;;\n;;\nTi;Tj;\n12;7;\n1;1;\n;;\n30;250;\n4;9;\n;;\n",
    "swapped and extra columns": 'rep,t_j,note,t_i\n1,7,a,12\n2,1,"b, c",1\n3,250,,30\n4,9,,4\n',
    "comments": "# made by me\n12 7  # first\n\n1 1\n# 5 5\n30 250\n4 9",
    "a comment in place of a row name": "id,t_i,t_j\n1,12,7\n#2,5,5\n3,1,1\n4,30,250\n5,4,9",
    "a title and no header": "Times from run 3\n12,7\n1,1\n30,250\n4,9\n",
    "a repeated header": "t_i,t_j\n12,7\n1,1\nt_i,t_j\n30,250\n4,9\n",
}


def read_pairs(data):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "times.csv")
        path.write_bytes(data)
        return read_external_times(path).times.T.tolist()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")],
)
def test_files_read_as_their_programs_write_them(form, encoding, newline):
    assert read_pairs(FORMS[form].replace("\n", newline).encode(encoding)) == PAIRS


def test_gzip_is_read():
    assert read_pairs(gzip.compress(FORMS["pandas"].encode())) == PAIRS


@given(
    st.lists(st.tuples(st.integers(1, 10**9), st.integers(1, 10**9)), min_size=1, max_size=9),
    st.sampled_from([",", ";", "\t", " ", ", ", "   "]),
    st.sampled_from(["{}", "{}.0", "{:.12e}", '"{}"']),
    st.booleans(),
)
def test_any_tidy_file_gives_back_its_pairs(rows, separator, form, header):
    lines = [separator.join(map(form.format, row)) for row in rows]
    text = "\n".join([f"T_i{separator}T_j", *lines] if header else lines)
    assert read_pairs(text.encode()) == list(map(list, rows))


@given(
    st.text('0123456789.,; \t\n"#eNAt_ij-', max_size=60).map(str.encode) | st.binary(max_size=30)
)
def test_any_file_gives_pairs_or_a_message(data):
    try:
        assert np.shape(read_pairs(data))[1] == 2
    except popsim.PopsimError as error:
        assert "times.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t_i,t_j\n3,4\n5,\n", "line 3: a missing time marks a pair that has not coalesced"),
        ("3 4\n5 NA\n", "line 2: a missing time marks a pair that has not coalesced"),
        ("NA NA\n3 4\n", "line 1: a missing time"),
        ("3,4\n#N/A,5\n", "line 2: a missing time"),
        ("3,4\n-1,5\n", "line 2: the time -1 marks"),
        ("3,4\n\n5,6.5\n", "line 3: the time 6.5 is fractional"),
        ("3;4\n5;1,000\n", "line 2: '1,000' in column 2 could have a decimal mark"),
        ("3;4\n5;1.000\n", "line 2: '1.000' in column 2 could have"),
        ("3,4\n5,x\n", "line 2: 'x' in column 2 is not a number"),
        ("3,4\n3,4\n5\n", "line 3: a missing time"),
        ("3,4\n3,4\n5,6,7\n", "line 3: the row has more than the table's 2 columns"),
        ("9,4,3\n5,6,7\n2,2,2\n", "cannot tell which"),
        ("t_i,t_j,T_I\n1,2,3\n", "two columns are named"),
        (",t\n" + "".join(f"{k},{k % 3 + 2}\n" for k in range(12)), "only numbers the rows"),
        ("t_i,t_j\n3.0,4.0\n,\n5.0,6.0\n", "line 3: 1 of the rows among the data have only"),
        ("t_i,t_j\n", "no rows of data"),
        ("", "no rows of data"),
        ("id,sire,dam\na,,\nb,a,a\n", "line 1: the columns name parents, so this is a pedigree"),
        ("id,sire,dam\n3,1,2\n4,1,2\n5,3,4\n", "this is a pedigree"),
        ("a,b,c\nd,a,b\n", "with the two numbers t_i and t_j"),
        ("PK\x03\x04", "Save the table as CSV"),
    ],
)
def test_bad_files_get_the_line_and_the_cause(refused, tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    assert cause in refused("validate -N 6 --times t.csv")


def test_empty_rows_among_the_data_get_a_warning(caplog):
    assert read_pairs(b"t_i,t_j\n3,4\n,\n5,6\n,\n") == [[3, 4], [5, 6]]
    assert "line 3: 1 of the rows among the data have only empty cells" in caplog.text


def test_line_numbers_run_on_through_a_long_file():
    assert read_pairs(b"t_i,t_j\n" + b"3,4\n" * 20_000) == [[3, 4]] * 20_000
    with pytest.raises(popsim.PopsimError, match=r"line 20,?002"):
        read_pairs(b"t_i,t_j\n" + b"3,4\n" * 20_000 + b"0.5,1\n")


@pytest.mark.parametrize(
    ("changes", "shift", "hint"),
    [
        ({"selfing": 0.3 + 0.7 / 6}, 0, "incidental selfing"),
        ({}, -1, "with 1 added"),
        ({}, 1, "with 1 taken away"),
        ({"population_size": 3}, 0, "N against 2N"),
        ({"population_size": 12}, 0, "N against 2N"),
        ({"recombination": (1 - np.exp(-0.4)) / 2}, 0, "map length"),
        ({"state": "q11"}, 0, "state q11"),
    ],
)
def test_a_common_mistake_gets_its_hint(changes, shift, hint):
    result = analysis.validate(**MODEL, times=simulate_pairs(100_000, **changes) + shift)
    assert result.passed is False
    assert hint in result.hints[0]


def test_a_file_gets_the_same_verdict_and_an_unexplained_failure_no_hint(command):
    np.savetxt("t.txt", simulate_pairs(5000))
    model = "validate -N 6 --recombination 0.2 --json --selfing"
    simulated = command(f"{model} 0.3 --replicates 5000 --seed 1").json
    assert command(f"{model} 0.3 --times t.txt").json["statistics"] == simulated["statistics"]
    mismatched = command(f"{model} 0.9 --times t.txt")
    assert (mismatched.status, mismatched.json["hints"]) == (1, [])


@pytest.mark.long
@pytest.mark.parametrize("name", ["t.csv", "t.h5"])
def test_the_file_of_a_trace_gets_no_verdict(command, stored, name):
    command(f"trace pop.h5 --complete -o {name}")
    result = command(f"validate -N 12 --selfing 0.3 --recombination 0.2 --times {name} -o out")
    assert result.status == 0 and "INCONCLUSIVE: the rows are not independent" in result.out
    assert "not independent" in result.out and "share one pedigree" in result.err


def test_a_trace_in_memory_gets_no_verdict():
    traced = analysis.trace(popsim.on_demand(**MODEL, seed=1), complete=True)
    frame = pd.DataFrame(build_time_columns(traced.t_i, traced.t_j, traced.chromosomes))
    for times in (traced, vars(traced), frame, frame.to_records()):
        result = analysis.validate(**MODEL, times=times)
        assert result.passed is None and "not independent" in result.hints[0]
        assert np.isnan([result.p_value, result.statistics["mean_i"].z]).all()
    bare = analysis.validate(**MODEL, times=frame[["t_i", "t_j"]])
    assert bare.passed is False and "samples from one population" in bare.hints[0]


def test_one_traced_row_from_each_population_still_passes():
    frame = pd.DataFrame(simulate_pairs(2000), columns=["t_i", "t_j"]).assign(chrom_i0=0)
    assert analysis.validate(**MODEL, times=frame).passed is True


def test_a_data_frame_is_read_by_its_names():
    times = simulate_pairs(3000, state="q2")
    frame = pd.DataFrame({"rep": range(3000), "T_j": times[:, 1], "T_i": times[:, 0]})
    assert analysis.validate(**MODEL, state="q2", times=frame)
    assert not analysis.validate(**MODEL, state="q12", times=frame)
