"""A DFE's file, and its regions as people save them."""

import dataclasses
import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import popsim
from popsim import Model, PopsimError
from popsim.analysis.experiments.api import read_experiment
from popsim.model.model import get_identity_options, serialize_options

GENOME = {"population_size": 10, "sequence_length": "1=1000,2=500", "recombination_rate": 1e-4}
DFE = {"dfe": "fixed:-0.1", "dfe_rate": 1e-4}
LINE = "-N 10 --sequence-length 1=1000,2=500 --recombination-rate 1e-4 --dfe-rate 1e-4 --seed 1"
RIGHT = [(0, 100, 300), (0, 400, 401), (1, 0, 50)]
ROWS = [("chr2", 0, 50), ("chr1", 150, 300), ("chr1", 100, 200), ("chr1", 400, 401)]


def format_lines(form, first=0):
    return "".join(
        form.format(c=name, a=start + first, b=stop, w=stop - start, n=n) + "\n"
        for n, (name, start, stop) in enumerate(ROWS)
    )


BED = format_lines("{c}\t{a}\t{b}")
GFF = "##gff-version 3\nchr1\tx\tgene\t1\t900\t.\t+\t.\tID=g\n" + format_lines(
    '{c}\tmy source\tCDS\t{a}\t{b}\t.\t+\t0\tID=c{n};Note=5" end, #1\n###', 1
)
GTF = '{c}\tx\texon\t{a}\t{b}\t.\t-\t.\tgene_id "g"; transcript_id "t {n}";'
FORMS = {
    "bed": BED,
    "browser": 'browser position chr1:1-900\ntrack name="a b" useScore=1 2\n# c\n'
    + format_lines("{c}\t{a}\t{b}\tmy gene\t0\t+\t0\t0\ntrack name=next"),
    "spaces": format_lines("{c}  {a} {b}").replace("chr", "Chr").replace("\n", "\r\n"),
    "header": "#chrom\tchromStart\tchromEnd\n" + BED,
    "from R": BED.replace("\t100\t", "\t1e+02\t").replace("chr", ""),
    "spreadsheet": "\ufeffMy exons;;\nChromosome;Start;End\n"
    + format_lines("{c};{a};{b}")
    + ";;\n",
    "ucsc table": "#bin\tchrom\tchromStart\tchromEnd\n" + format_lines("585\t{c}\t{a}\t{b}"),
    "granges": '"","seqnames","start","end","width"\n' + format_lines('"{n}","{c}",{a},{b},{w}', 1),
    "widths from 1": "chr,start,end,length\n" + format_lines("{c},{a},{b},{w}", 1),
    "widths from 0": "seqnames,start,end,width\n" + format_lines("{c},{a},{b},{w}"),
    "biomart": "Gene end (bp)\tChromosome/scaffold name\tGene start (bp)\n"
    + format_lines("{b}\t{c}\t{a}", 1),
    "picard": "@HD\tVN:1.6\n@SQ\tSN:chr1\tLN:1000\n" + format_lines("{c}\t{a}\t{b}\t+\tt{n}", 1),
    "gff": GFF + "##FASTA\n>chr1\nACGT\n",
    "gff with bare fasta": GFF + ">chr1\nACGT\n",
    "gtf": "#!genome-build x\n" + format_lines(GTF, 1),
    "gtf with spaces": format_lines(GTF.replace("\t", " "), 1),
    "ncbi": "".join(
        f"NC_{n}.1\tRefSeq\tregion\t1\t500\t.\t+\t.\tID=r;chromosome={n};genome=chromosome\n"
        for n in (1, 2)
    )
    + GFF.replace("chr1", "NC_1.1").replace("chr2", "NC_2.1"),
}


@pytest.fixture
def saved(tmp_path):
    def save_file(text, name="regions.txt"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save_file


def parse_regions(raw_value, **options):
    return list(
        Model(**GENOME | DFE | options, dfe_regions=raw_value).natural_selection.dfe.regions
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_bases(form, saved, caplog):
    assert parse_regions(saved(FORMS[form])) == RIGHT
    assert parse_regions(saved(gzip.compress(FORMS[form].encode()), "misnamed.bed")) == RIGHT
    assert not caplog.text


@pytest.mark.parametrize(
    "given",
    [
        "2:0-50,1:1e2-300,chr1:400-401",
        ROWS,
        pd.DataFrame(ROWS, columns=["chrom", "start", "end"]),
        {"1": np.array([[100, 300], [400, 401]]), 2: [0, 50]},
    ],
)
def test_regions_in_memory(given):
    assert parse_regions(given) == RIGHT


def test_intervals_alone_need_a_genome_of_one_chromosome():
    assert parse_regions(np.array([[5, 9], [1, 2]]), sequence_length=99) == [(0, 1, 2), (0, 5, 9)]
    with pytest.raises(PopsimError, match="needs its chromosome"):
        parse_regions(np.array([[5, 9]]))


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 9)), min_size=1))
def test_merging_keeps_just_the_bases(spans):
    result = parse_regions([(1, start, start + size) for start, size in spans])
    bases = [base for _, start, stop in result for base in range(start, stop)]
    assert bases == sorted({base for start, size in spans for base in range(start, start + size)})
    assert not {stop for *_, stop in result} & set(bases)


@pytest.mark.parametrize("mark", [",", " ", "\u00a0", "'"])
def test_first_rows_with_grouped_digits_are_no_title(mark, saved):
    path = saved(f"1\t1{mark}000\t2{mark}500\n1\t5\t9\n")
    assert parse_regions(path, sequence_length=9000) == [(0, 5, 9), (0, 1000, 2500)]


def test_the_user_chooses_features(saved, caplog):
    assert parse_regions(saved(GFF), dfe_features="gene") == [(0, 0, 900)]
    assert parse_regions(saved(GFF), dfe_features="Gene, cds") == [(0, 0, 900), (1, 0, 50)]
    with pytest.raises(PopsimError, match=r"type exon. It has CDS \(4\), gene \(1\)"):
        parse_regions(saved(GFF), dfe_features="CDS,exon")
    with pytest.raises(PopsimError, match="no CDS or exon"):
        parse_regions(saved(GFF.replace("CDS", "mRNA")))
    assert parse_regions(saved(BED), dfe_features="CDS") == RIGHT
    assert "Not used: dfe_features" in caplog.text


def test_bed12_has_features_too(saved):
    path = saved("chr1\t100\t400\tt\t0\t+\t120\t350\t0\t2\t50,100,\t0,200,\n")
    assert parse_regions(path) == [(0, 120, 150), (0, 300, 350)]
    assert parse_regions(path, dfe_features="exon") == [(0, 100, 150), (0, 300, 400)]
    assert parse_regions(path, dfe_features="transcript") == [(0, 100, 400)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("chrom\tstart\tend\n", "no rows"),
        (BED + "chr1\t9\t5\n", "line 5: it ends at 5, before its start"),
        (BED + "chr1\t9\n", "line 5: it has no position in column 3"),
        ("chr1\t-1\t5\n" + BED, "line 1: '-1' is not a position"),
        ("chr1\tNA\t5\n" + BED, "line 1: 'NA' is not a position"),
        ("chr1\t1.000\t2.000\n" + BED, "'1.000' is not a position"),
        (BED + "chr1\t5\t1.23E+08\n", "is not a position"),
        (GFF.replace("\t1\t50", "\t0\t50"), "starts at 0, but GFF or GTF counts from 1"),
        ("1\trs1\t0.5\t100\n", "neither BED"),
        ("##fileformat=VCFv4.2\n1\t5\t7\tA\tC\n", "is a VCF"),
        ("2L\t0\t5\n", "regions on 2L, which the genome lacks, and none on the genome's 1, 2"),
        ("chr1\t2000\t3000\n", "off the genome's end"),
    ],
)
def test_faulty_files_are_refused(text, cause, saved):
    with pytest.raises(PopsimError, match=cause):
        parse_regions(saved(text))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("1:0-1001", "off the genome's end"),
        ("3:0-5", "no chromosome 3"),
        ("1:5-5", "the end of the region"),
        ("chr1:5", "regions like 1:0-5000"),
        ("1:5", "regions like 1:0-5000"),
        ("exons.bed", "cannot read exons.bed"),
        ([], "no regions"),
        ({"1": [[0.5, 3]]}, "whole bases"),
        ("sha256:00", "only the regions' digest"),
    ],
)
def test_faulty_regions_are_refused(given, cause):
    with pytest.raises(PopsimError, match=cause):
        parse_regions(given)


def test_the_interpretation_and_the_omitted_regions_are_logged(command, saved):
    scaffold = "scaffold_7\tx\tCDS\t1\t9\t.\t+\t0\t.\n"
    saved(GFF.replace("\t401\t401", "\t951\t1002") + scaffold, "a.gff")
    messages = command(f"info {LINE} --generations 2 --dfe fixed:0 --dfe-regions a.gff").err
    for expected in (
        "5 features of the type CDS, counted from 1",
        "3 regions of 300 bases, 20% of the genome",
        "on scaffold_7, which the genome lacks",
        "run to 1,002 on chromosome 1 of 1,000 bases",
    ):
        assert messages.count(expected) == 1


def test_a_chromosome_without_regions_is_reported(saved, caplog):
    assert parse_regions(saved("chr1\t5\t9\n")) == [(0, 5, 9)]
    assert "No selected mutation falls on 2" in caplog.text


MIXTURE = """
[[kind]]
effects = "gamma:-0.01,0.2"
share = 0.7
dominance = [0.1, 0.4]
breaks = [-0.01]

[[kind]]
effects = "exponential:0.001"
share = 0.3
"""
KINDS = [
    {"effects": "gamma:-0.01,0.2", "share": 0.7, "dominance": [0.1, 0.4], "breaks": [-0.01]},
    {"effects": "exponential:0.001", "share": 0.3},
]


@pytest.mark.parametrize("text", [MIXTURE, json.dumps(KINDS), json.dumps({"kind": KINDS})])
def test_a_file_mixes_kinds(text, saved, caplog):
    model = Model(**GENOME, dfe=str(saved(text, "dfe")), dfe_rate=1e-4, dominance=0.9)
    assert model.natural_selection.dfe.mutation_types == (
        (0.7, "gamma", (-0.01, 0.2), (0.1, 0.4), (-0.01,)),
        (0.3, "exponential", (0.001,), (0.9,), ()),
    )
    assert not caplog.text


def test_a_dominance_that_plays_no_part_is_said_to(saved, caplog):
    Model(**GENOME, dfe=saved(MIXTURE + "dominance = 1"), dfe_rate=1e-4, dominance=0.9)
    assert "Not used: dominance" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MIXTURE.replace("0.3", "0.2"), "dfe.toml: the shares"),
        (MIXTURE.replace("breaks", "brakes"), "not 'brakes'"),
        (MIXTURE.replace('"', ""), "not valid TOML"),
        ("dominance = 0.2\n" + MIXTURE, "'dominance' outside its kinds"),
        ("", "needs its effects"),
    ],
)
def test_faulty_mixtures_are_refused(text, cause, saved):
    with pytest.raises(PopsimError, match=cause):
        Model(**GENOME, dfe=saved(text, "dfe.toml"), dfe_rate=1e-4)


def test_a_model_needs_its_files_only_once(saved, caplog):
    bed = saved("".join(f"chr1\t{n}\t{n + 2}\n" for n in range(0, 1020, 5)))
    mixture = saved(MIXTURE, "dfe.toml")
    model = Model(**GENOME, dfe=mixture, dfe_rate=1e-4, dfe_regions=bed)
    bed.unlink(), mixture.unlink(), caplog.clear()
    assert pickle.loads(pickle.dumps(model)) == model == dataclasses.replace(model)
    assert Model(**json.loads(json.dumps(serialize_options(model)))) == model
    assert not caplog.text
    assert len(json.dumps(get_identity_options(model)) + repr(model) + str(model)) < 1500
    # What one genome cut off is still there for another.
    longer = popsim.on_demand(model, sequence_length="1=2000,2=500", seed=1, generations=1).model
    assert [candidate.natural_selection.dfe.base_count for candidate in (model, longer)] == [
        400,
        408,
    ]
    assert get_identity_options(longer)["dfe_regions"] != get_identity_options(model)["dfe_regions"]


def test_mutations_fall_on_just_the_bases_of_a_gff(saved):
    path = saved("1\tx\tCDS\t11\t13\t.\t+\t0\t.\n2\tx\tCDS\t1\t1\t.\t+\t0\t.\n")
    dfe = {"dfe": "exponential:-0.001", "dfe_rate": 0.2, "dfe_regions": path}
    trees = popsim.genealogy(**GENOME, **dfe, seed=1)
    assert trees.sites_position.tolist() == [10, 11, 12, 1000]


def test_an_experiment_keeps_the_content_of_its_files(saved):
    files = saved(GFF, "a.gff"), saved(MIXTURE, "dfe.toml")
    grid = saved(
        """
        seed = 1
        replicates = 4
        population_size = 4
        sequence_length = [[880], [1000]]
        recombination_rate = 1e-4
        dfe = ["dfe.toml", "gamma:-0.01,0.2"]
        dominance = [0.2, 0.3]
        dfe_rate = 1e-4
        dfe_regions = ["a.gff", "1:0-10"]
        dfe_features = "gene"
        """,
        "grid.toml",
    )
    resolved = saved(tomli_w.dumps(read_experiment(grid).to_toml()), "resolved.toml")
    for file in files:
        file.unlink()
    experiment = read_experiment(resolved)
    dfes = [point.model.natural_selection.dfe for point in experiment.points]
    assert {
        (dfe.base_count, len(dfe.mutation_types), dfe.mutation_types[-1].dominance) for dfe in dfes
    } == {(bases, kinds, (h,)) for bases in (10, 880, 900) for kinds in (1, 2) for h in (0.2, 0.3)}


@pytest.mark.parametrize("count", [3, 100])
def test_a_population_file_holds_its_regions(count, saved, tmp_path):
    bed = saved("".join(f"chr{1 + n % 2}\t{4 * n}\t{4 * n + 2}\n" for n in range(count)))
    options = GENOME | DFE | {"dfe_regions": bed, "generations": 3, "seed": 1}
    made = popsim.simulate(**options, output=tmp_path / "pop.h5").model
    bed.unlink()
    result = popsim.load(tmp_path / "pop.h5").model
    assert result == made and len(result.natural_selection.dfe.regions) == count
