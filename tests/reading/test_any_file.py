"""Whatever has happened to a file, its reader gives a result or a message, and never a crash."""

import contextlib
import gzip
import io

import msprime
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import popsim
from popsim.io.dfe.regions import read_regions
from popsim.io.founders.samples import SampleRow, read_samples
from popsim.io.founders.variants import VariantFiles
from popsim.io.individuals import parse_individual_names
from popsim.io.maps.interference import read_interference
from popsim.io.storage.tables import write_csv
from tests.models import DATA

GENOME = {"population_size": 5, "sequence_length": "1=9000,2=5000", "recombination_rate": 1e-6}
VCF = (DATA / "founders.vcf").read_bytes()
SHARED_TMP_PATH = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def write_file(tmp_path):
    def save_file(content):
        (path := tmp_path / "file").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return path

    return save_file


def read_individuals(path, valid_ids=("Ann", "Bob", "Big Al")):
    def find_individual(name):
        if name not in valid_ids:
            raise popsim.PopsimError(f"there is no {name!r}")
        return name

    return list(map(find_individual, parse_individual_names(path, find_individual)))


def read_calls(path):
    files = VariantFiles([path])
    batches = files.iter_calls(files.samples, {"1", "2"}, {}, 100, lambda done: None)
    return [(batch.contig, batch.variants, batch.genotypes.tolist()) for batch in batches]


def build_regions_model(path):
    return popsim.Model(**GENOME, dfe="fixed:-0.1", dfe_rate=1e-6, dfe_regions=path)


def build_dfe_model(path):
    return popsim.Model(**GENOME, dfe=path, dfe_rate=1e-6)


def build_interference_model(path):
    return popsim.Model(**GENOME, interference=path)


VALID_FILES = {
    "ped-sim": (build_interference_model, "1\t8.9\t0.06\t7.1\t0.07\n2\t9\t0.05\t6.5\t0\n"),
    "interference": (build_interference_model, "chr,nu,p\n1,8.9,0.06\n2,9,0\n"),
    "founder samples": (
        lambda path: read_samples(path, {"a", "b", "c"}, "in.vcf"),
        "sample,founder,sex,deme\na,Ann,F,A\nb,,2,A\nc,,M,B\n",
    ),
    "list": (read_individuals, 'id\nAnn\n"Big Al"\n'),
    "sample sheet": (read_individuals, "# chosen\nid,deme\nAnn,A\nBob,A\n"),
    "BED": (build_regions_model, "track name=a\nchr1\t1200\t3000\tA\n2\t0\t900\tB\n"),
    "BED12": (build_regions_model, "1\t100\t900\tA\t0\t+\t150\t850\t0\t2\t100,200,\t0,600,\n"),
    "GFF": (
        build_regions_model,
        "##gff-version 3\n1\tx\tgene\t1\t900\t.\t+\t.\tID=a\n1\tx\tCDS\t21\t300\t.\t+\t0\tID=b\n",
    ),
    "regions": (
        build_regions_model,
        "seqnames,start,end,width,type\n1,11,20,10,CDS\n2,1,5,5,exon\n",
    ),
    "TOML": (
        build_dfe_model,
        '[[kind]]\neffects = "gamma:-0.01,0.2"\nshare = 0.7\ndominance = [0.1, 0.5]\n'
        'breaks = [-0.1]\n[[kind]]\neffects = "fixed:0"\nshare = 0.3\n',
    ),
    "JSON": (build_dfe_model, '[{"effects": "lognormal:-4,1", "share": 1, "dominance": 0.25}]'),
    "VCF": (read_calls, VCF),
    "gzipped VCF": (read_calls, gzip.compress(VCF, mtime=0)),
}
REPLACEMENTS = [
    *'\t\n\r ,;"#-.0[]{}=|/:²\0',
    "",
    "NA",
    "nan",
    "inf",
    "1e999",
    "9" * 30,
    "-1",
    "true",
]
# Where, as a share of the length; how many bytes go; and what comes in their place.
EDITS = st.lists(
    st.tuples(
        st.integers(0, 999),
        st.sampled_from([0, 1, 2, 5, 20, 10**6]),
        st.sampled_from(REPLACEMENTS).map(str.encode) | st.binary(max_size=2),
    ),
    min_size=1,
    max_size=3,
)


def apply_edits(content, edits):
    data = bytearray(content if isinstance(content, bytes) else content.encode())
    for per_mille, count, new in edits:
        data[(index := len(data) * per_mille // 1000) : index + count] = new
    return bytes(data)


@pytest.mark.long
@pytest.mark.parametrize("name", VALID_FILES)
def test_an_edited_file_gives_a_result_or_a_message(write_file, name):
    read, content = VALID_FILES[name]
    assert read(write_file(content))

    @given(EDITS)
    def check_example(edits):
        with contextlib.suppress(popsim.PopsimError):
            read(write_file(apply_edits(content, edits)))

    check_example()


def test_a_damaged_tree_sequence_gives_a_pedigree_or_a_message(write_file, tmp_path):
    text = "# id parent0 parent1 time\na . . 1\nb . . 1\nc a b 0\n"
    msprime.parse_pedigree(io.StringIO(text), sequence_length=1).dump(path := tmp_path / "p.trees")
    assert len(popsim.read_pedigree(path).ids) == 3
    original_bytes = path.read_bytes()

    @given(st.integers(0, 999), st.integers(1, 255))
    def check_example(per_mille, bits):
        index = len(original_bytes) * per_mille // 1000
        with contextlib.suppress(popsim.PopsimError):
            popsim.read_pedigree(
                write_file(
                    original_bytes[:index]
                    + bytes([original_bytes[index] ^ bits])
                    + original_bytes[index + 1 :]
                )
            )
        with pytest.raises(popsim.PopsimError):
            popsim.read_pedigree(write_file(original_bytes[:index]))

    check_example()


@SHARED_TMP_PATH
@given(
    st.permutations(range(6)),
    st.sampled_from(["\t", ",", ";"]),
    st.booleans(),
)
def test_named_columns_of_interference_may_come_in_any_order(
    write_file, order, separator, has_trailing_delimiter
):
    rows = ["chr male_nu male_p female_nu female_p remark", "1 9 0.1 7 0.2 a", "X 8 0 6 0.3 b"]
    lines = (
        separator.join([row.split()[index] for index in order] + [""] * has_trailing_delimiter)
        for row in rows
    )
    assert read_interference(write_file("\n".join(lines))) == {
        "1": {"male": (9, 0.1), "female": (7, 0.2)},
        "X": {"male": (8, 0), "female": (6, 0.3)},
    }


@pytest.mark.parametrize("rows", ["1 9 0.1 7\n2 8 0 6 0", "1 9 0.1\n2 8 0 6 0", "1 9 NA\n2 8 0"])
def test_no_faulty_row_of_interference_is_passed_over(write_file, rows):
    with pytest.raises(popsim.PopsimError, match=r"must have the columns|expected a chromosome"):
        read_interference(write_file(rows))


IDS = st.lists(
    st.text("ab1 ,;\"'=+-#é", min_size=1, max_size=5).map(lambda text: text + "z").map(str.strip),
    min_size=1,
    max_size=5,
    unique_by=lambda name: name.lstrip("'"),
)


@SHARED_TMP_PATH
@given(IDS)
def test_any_ids_come_back_from_a_list_and_from_the_sheets(write_file, tmp_path, ids):

    names, sheet = np.array(ids, object), tmp_path / "sheet.csv"
    quoted = ['"' + name.replace('"', '""') + '"' for name in ids]
    assert read_individuals(write_file("\r\n".join(quoted)), ids) == ids
    write_csv(sheet, {"id": names, "deme": names, "generation": np.arange(len(ids))}, force=True)
    assert read_individuals(sheet, ids) == ids
    write_csv(sheet, {"founder": np.full(len(ids), "F", object), "sample": names}, force=True)
    assert read_samples(sheet, ids, "in.vcf") == [SampleRow(name, "F") for name in ids]


@pytest.mark.parametrize(
    "text",
    [
        "# for sequencing\nAnn\nBig Al\n",
        "sep=;\nid;remark\nAnn;a, b\nBig Al;\n",
        "Ann,\nBig Al,\n",
        '"","id"\n"1","Ann"\n"2","Big Al"\n',
        "#FID\tIID\n1\tAnn\n1\tBig Al\n",
        "Chosen in May\n\nid\nAnn\nBig Al\n",
    ],
)
def test_a_list_of_individuals_may_be_a_table(write_file, text):
    assert read_individuals(write_file(text)) == ["Ann", "Big Al"]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("Anne\nBob\n", "Anne"),
        ("Ann\nid\nBob\n", "id"),
        ("Ann,Bob\n", "Ann,Bob"),
        ("id,sex\nAnn,F\nBobby,M\n", "Bobby"),
    ],
)
def test_no_one_in_a_list_is_passed_over(write_file, text, named):
    with pytest.raises(popsim.PopsimError, match=f"no '{named}'"):
        read_individuals(write_file(text))


@SHARED_TMP_PATH
@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 9)), min_size=1, max_size=6))
def test_any_bed_and_its_gff_have_the_same_bases(write_file, spans):
    bases = {base for start, size in spans for base in range(start, start + size)}
    for row, first in ("1\t{}\t{}\n", 0), ("1\tx\tCDS\t{}\t{}\t.\t+\t0\tID=a\n", 1):
        text = "".join(row.format(start + first, start + size) for start, size in spans)
        (rows,) = read_regions(write_file(text)).intervals.values()
        assert {base for start, stop in rows.tolist() for base in range(start, stop)} == bases


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_blank_lines_may_end_a_vcf_and_hide_no_record(write_file, pack):
    assert read_calls(write_file(pack(VCF + b"\n \r\n\n"))) == read_calls(DATA / "founders.vcf")
    with pytest.raises(popsim.PopsimError, match="faulty"):
        read_calls(write_file(pack(VCF + b"\n" + VCF.splitlines()[-1][:-9])))


@pytest.mark.parametrize("new", [b"\t.\t\xe9\tC\t", b"\t.\tA\t\xe9\t"])
def test_an_allele_that_is_not_text_is_named(write_file, new):
    with pytest.raises(popsim.PopsimError, match="record at 1:3485256 has text that is not UTF-8"):
        read_calls(write_file(VCF.replace(b"\t.\tA\tC\t", new, 1)))
