"""Annotation formats, ambiguous files, and the options that their errors suggest."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from popsim import Model, PopsimError

GENE_PRED_HEADER = (
    "#bin name chrom strand txStart txEnd cdsStart cdsEnd exonCount exonStarts exonEnds"
)
GENE_PRED_ROW = "585 tx1 chr1 + 3000 43000 3200 42700 2 3000,42000, 3500,43000,"


@pytest.fixture
def write_rows(tmp_path):
    """Write rows of space-separated cells as a tab-delimited file."""

    def write(*rows, delimiter="\t"):
        path = tmp_path / "regions.txt"
        path.write_text("".join(row.replace(" ", delimiter) + "\n" for row in rows))
        return path

    return write


def get_regions(source, lengths="1=1e5", **options):
    genome = {"population_size": 10, "sequence_length": lengths, "recombination_rate": 1e-8}
    model = Model(**genome, dfe="fixed:-0.1", dfe_rate=1e-8, dfe_regions=source, **options)
    return list(model.natural_selection.dfe.regions)


def get_suggestions(source, lengths="1=1e5"):
    """Return the options that the error for `source` suggests, each as keyword arguments."""
    with pytest.raises(PopsimError) as error:
        get_regions(source, lengths)
    pairs = re.findall(r'(dfe_\w+)=("[^"]*"|\d+)', str(error.value))
    return [{name: json.loads(literal)} for name, literal in pairs]


def format_gff(name, feature_type, start, end, attributes="."):
    return f"{name} lab {feature_type} {start} {end} . + 0 {attributes}"


@pytest.mark.parametrize(
    "rows",
    [[GENE_PRED_HEADER, GENE_PRED_ROW], [GENE_PRED_ROW], [GENE_PRED_ROW.removeprefix("585 ")]],
)
def test_gene_pred_has_coding_exons(write_rows, rows):
    path = write_rows(*rows)
    assert get_regions(path) == [(0, 3200, 3500), (0, 42000, 42700)]
    assert get_regions(path, dfe_features="exon") == [(0, 3000, 3500), (0, 42000, 43000)]


def test_several_coordinate_pairs_need_columns(write_rows):
    path = write_rows("chrom txStart txEnd cdsStart cdsEnd", "1 10 90 20 70")
    (options,) = get_suggestions(path)
    assert get_regions(path, **options) == [(0, 20, 70)]
    assert get_regions(path, dfe_columns="start=txStart,end=txEnd") == [(0, 10, 90)]


def test_unknown_columns_can_be_specified(write_rows):
    path = write_rows("gene LG from upto", "a 1 10 90", "b 1 95 99")
    assert get_suggestions(path) == [{"dfe_columns": "CHROM,START,END"}]
    for columns in ("LG,from,upto", "2,3,4", {"chrom": "LG", "start": "from", "end": 4}):
        assert get_regions(path, dfe_columns=columns) == [(0, 10, 90), (0, 95, 99)]
    with pytest.raises(PopsimError, match="needs end=COLUMN"):
        get_regions(path, dfe_columns="LG,from")


@pytest.mark.parametrize("template", ["1 {1} {2} {0}", "1 {1} {2} id . + lab {0} . ID=x"])
def test_a_bed_with_several_types_needs_features(write_rows, template):
    features = [("chromosome", 0, 100000), ("gene", 40, 900), ("CDS", 40, 60), ("CDS", 800, 900)]
    path = write_rows(*(template.format(*feature) for feature in features))
    (options,) = get_suggestions(path)
    assert get_regions(path, **options) == [(0, 0, 100000)]
    assert get_regions(path, dfe_features="CDS") == [(0, 40, 60), (0, 800, 900)]


def test_a_rare_default_type_needs_features(write_rows):
    repeats = [format_gff(1, "repeat", n, n) for n in range(101, 131)]
    path = write_rows(format_gff(1, "CDS", 1, 9), *repeats)
    (options,) = get_suggestions(path)
    assert get_regions(path, **options) == [(0, 0, 9), (0, 100, 130)]
    assert get_regions(path, dfe_features="CDS") == [(0, 0, 9)]


def test_bed12_may_be_delimited_by_spaces(write_rows):
    path = write_rows(
        "chr1 100 900 tA 0 + 100 900 0 2 50,60, 0,740",
        "chr1 2000 2500 tB 0 - 2000 2500 0 2 10,20, 0,480",
        delimiter=" ",
    )
    assert get_regions(path) == [(0, 100, 150), (0, 840, 900), (0, 2000, 2010), (0, 2480, 2500)]


@pytest.mark.parametrize(
    ("rows", "from_one", "from_zero"),
    [
        (["1 5 9", "1 20 20"], [(4, 9), (19, 20)], [(5, 9)]),
        (["chr start end", "1 1 5", "1 6 9", "1 10 12"], [(0, 12)], [(1, 5), (6, 9), (10, 12)]),
        (["seqid start end", "1 5 9"], [(4, 9)], [(5, 9)]),
    ],
)
def test_a_sign_of_counting_from_one_needs_first_base(write_rows, rows, from_one, from_zero):
    path = write_rows(*rows)
    for options, expected in zip(get_suggestions(path), (from_one, from_zero), strict=True):
        assert [region[1:] for region in get_regions(path, **options)] == expected


def test_a_start_of_zero_shows_the_first_base(write_rows):
    assert get_regions(write_rows("1 20 20", "1 0 9")) == [(0, 0, 9)]
    path = write_rows(format_gff(1, "CDS", 0, 9))
    (options,) = get_suggestions(path)
    assert get_regions(path, **options) == [(0, 0, 9)]


def test_spreadsheet_spellings_are_read(write_rows):
    rows = [
        "chrom start end type",
        "1 1.200E+03 1300 CDS.",
        "1 5 9 \uff23DS",
        "1 20 30 cds",
        "1 0 99 gene",
    ]
    assert get_regions(write_rows(*rows)) == [(0, 5, 9), (0, 20, 30), (0, 1200, 1300)]


def test_padded_names_match(write_rows):
    path = write_rows(*(format_gff(f"Chr{n:02}", "CDS", 501, 1500) for n in range(1, 13)))
    assert get_regions(path, [1e5] * 12) == [(index, 500, 1500) for index in range(12)]


def test_ncbi_accessions_match_and_a_circular_feature_wraps(write_rows):
    path = write_rows(
        format_gff("NC_1.1", "region", 1, 5000, "ID=a;chromosome=1;genome=chromosome"),
        format_gff("NT_5.1", "region", 1, 5000, "ID=b;chromosome=1;genome=genomic"),
        format_gff("NC_9.1", "region", 1, 5000, "ID=c;Is_circular=true;genome=mitochondrion"),
        format_gff("NC_1.1", "SO:0000316", 201, 800),
        format_gff("NT_5.1", "CDS", 1001, 1100),
        format_gff("NC_9.1", "CDS", 4901, 5030),
    )
    assert get_regions(path, "1=5e3,chrM=5e3") == [(0, 200, 800), (1, 0, 30), (1, 4900, 5000)]


def test_unmatched_names_on_both_sides_need_an_option(write_rows):
    path, lengths = write_rows("1 0 9", "II 5 8"), "1=99,2=99"
    rename, drop = get_suggestions(path, lengths)
    assert get_regions(path, lengths, **rename) == [(0, 0, 9), (1, 5, 8)]
    assert get_regions(path, lengths, **drop) == [(0, 0, 9)]
    assert get_regions(path, "1=99") == [(0, 0, 9)]
    (rename,) = get_suggestions(path := write_rows("2L 10 40"))
    assert get_regions(path, **rename) == [(0, 10, 40)]


def test_regions_far_beyond_the_end_need_an_option(write_rows):
    path = write_rows("1 0 50", "1 90 200")
    (options,) = get_suggestions(path, "1=100")
    assert get_regions(path, "1=100", **options) == [(0, 0, 50), (0, 90, 100)]
    assert get_regions(path, "1=200") == [(0, 0, 50), (0, 90, 200)]


@pytest.mark.parametrize(
    "columns",
    [
        {"End": [9.0, 30.0], "Start": [5, 20], "Chromosome": pd.Categorical([1, 1])},
        {"seqnames": ["chr1"] * 2, "start": [6, 21], "end": [9, 30], "width": [4, 10]},
        {"chrom": 1, "start": [5, 20, 0], "end": [9, 30, 99], "type": ["CDS", "CDS", "gene"]},
        {0: "1", 1: [5, 20], 2: [9, 30]},
        {"LG": "1", "from": [5, 20], "upto": [9, 30], "score": 0.5},
        {"start": [5, 20], "end": [9, 30]},
    ],
)
def test_a_data_frame_is_read_by_its_names(columns):
    assert get_regions(pd.DataFrame(columns)) == [(0, 5, 9), (0, 20, 30)]


@pytest.mark.parametrize("start", [np.nan, 0.5, -1])
def test_a_data_frame_needs_whole_positions(start):
    with pytest.raises(PopsimError, match=r"row 1: .*position"):
        get_regions(pd.DataFrame({"chrom": "1", "start": [1, start], "end": 9}))


def test_long_headers_and_fasta_sections_are_skipped(write_rows):
    sequences = [f"@SQ SN:s{n} LN:9" for n in range(300)]
    assert get_regions(write_rows(*sequences, "1 6 9 + a")) == [(0, 5, 9)]
    path = write_rows(format_gff(1, "CDS", 6, 9), "##FASTA", ">1", *["ACGT"] * 300)
    assert get_regions(path) == [(0, 5, 9)]


def test_a_file_of_several_blocks_is_merged_whole(write_rows):
    """The only CDS features are in the second block of 8 MB."""
    exons = [format_gff(1 + n % 2, "exon", n + 1, n + 2, "x" * 900) for n in range(9600)]
    path = write_rows(*exons, *(format_gff(2, "CDS", n, n) for n in range(1, 501)))
    assert get_regions(path, "1=1e4,2=1e4") == [(1, 0, 500)]
    assert get_regions(path, "1=1e4,2=1e4", dfe_features="exon") == [(0, 0, 9600), (1, 1, 9601)]
