"""The rules for matching, phase, missing calls and contigs, and files that cannot be used."""

import gzip
import itertools
from pathlib import Path

import cyvcf2
import numpy as np
import pytest

import popsim
from popsim.exporters import bgzf
from tests.real_founders.files import COLUMNS, HEADER, VcfContents, write_panel, write_vcf

GENOME = "--sequence-length 1=100,2=100 --recombination-rate 0 --seed 1"
TRIO = f"export trio.csv {GENOME} --individuals all --force -o out.vcf --founders in.vcf"
FOUR = f"export -N 4 --generations 1 {GENOME} --force -o out.vcf --founders in.vcf"
PLAIN = "1 5 . A C 0|0 1|1"


@pytest.fixture(autouse=True)
def trio(tmp_path):
    (tmp_path / "trio.csv").write_text("id,mother,father\nM,,\nP,,\nK,M,P\n")


@pytest.fixture
def export_trio(command):
    """Export the trio from `rows` of calls for M and P. The output has the `messages` too."""

    def export_cross(rows, *extra_options, header=""):
        write_vcf("in.vcf", "MP", rows, header)
        result = command(TRIO, *extra_options)
        assert result.status == 0, result.err
        out = VcfContents("out.vcf")
        out.messages = result.err
        return out

    return export_cross


def test_missing_calls_are_inherited_and_never_half_written(export_trio):
    out = export_trio(
        ["1 1 . A C ./. 1/1", "1 2 . A C . 0/0", "1 3 . A C 0|. .|1", "1 4 . A . 0/0 0/0"]
    )
    assert out.get_calls("P") == ["1|1", "0|0", ".|.", "0|0"]
    assert out.get_calls("K")[:2] == out.get_calls("M")[:2] == [".|."] * 2
    assert "4 of the founders' calls are missing" in out.messages
    assert out.rows[3][4] == "."


def test_unphased_heterozygotes(export_trio, refused):
    rows = [f"1 {position} . A C 0/0 0/1" for position in range(1, 101)]
    assert set(export_trio(rows, "--unphased", "missing").get_calls("P")) == {".|."}
    assert "the call of P at 1:1 is heterozygous and has no phase" in refused(TRIO)
    out = export_trio(rows, "--unphased", "random")
    # The false-alarm rate is 3e-5.
    assert set(out.get_calls("P")) == {"0|1", "1|0"} and 30 <= out.get_calls("P").count("0|1") <= 70
    assert "100 unphased heterozygous calls got a random phase" in out.messages
    assert export_trio(rows[50:], "--unphased", "random").get_calls("P") == out.get_calls("P")[50:]


def test_inbred_founders_have_one_haplotype(export_trio, refused):
    rows = ["1 1 . A C 1 0", "1 2 . A C 1|0 0/0", "1 3 . A C 0/1 1"]
    out = export_trio(rows, "--inbred-founders")
    assert (out.get_calls("M"), out.get_calls("P")) == (
        ["1|1", "1|1", ".|."],
        ["0|0", "0|0", "1|1"],
    )
    assert "first haplotype" in out.messages and "1 unphased" in out.messages
    assert export_trio(rows, "--inbred-founders", "--unphased", "random").get_calls("M")[2] in (
        "0|0",
        "1|1",
    )
    assert "the call of M at 1:1 is haploid" in refused(TRIO)


def test_contigs_keep_their_names_and_order_and_others_are_skipped(export_trio):
    header = "".join(f"##contig=<ID={name},length=100>\n" for name in ("chr1", "chr2", "Un"))
    out = export_trio([f"{name} 5 . A C 0|0 1|1" for name in ("chr2", "Un", "chr1")], header=header)
    assert [row[0] for row in out.rows] == ["chr2", "chr1"]
    assert sum(line.startswith("##contig") for line in out.header) == 2
    assert "Not used: the sites on the contig Un" in out.messages
    assert "no site on the contig 2" in export_trio([PLAIN]).messages


def test_sites_beyond_a_map_are_linked_to_its_end(command, refused):
    Path("m.map").write_text("chr cM bp\n1 0 1\n1 300 50000\n")
    labels = np.broadcast_to(np.arange(8).reshape(4, 2), (3, 4, 2))
    write_panel("in.vcf", labels, [("1", 50_000), ("1", 50_001), ("1", 54_000)])
    line = "export -N 4 --generations 3 --genetic-map m.map --founders in.vcf -o o.vcf --force"
    result = command(line)
    assert "2 sites lie beyond" in result.err
    assert len({tuple(row[9:]) for row in VcfContents("o.vcf").rows}) == 1
    write_panel("in.vcf", labels, [("1", 50_000), ("1", 50_001), ("1", 90_000)])
    assert "--sequence-length 1=BASES" in refused(line)
    assert command(line, "--sequence-length", "1=90000").status == 0
    assert len({tuple(row[9:]) for row in VcfContents("o.vcf").rows}) == 1


def test_filters_and_symbolic_alleles_are_kept_and_counts_are_not(command):
    header = (
        '##FILTER=<ID=q10,Description="Low">\n##contig=<ID=1>\n'
        '##INFO=<ID=END,Number=1,Type=Integer,Description="End">\n'
    )
    row = "1\t5\trs1;rs2\tA\t<DEL>\t9\tq10\tAC=2;END=40\tGT:DP\t0|0:3\t1|1:4\r\n\n"
    Path("in.vcf").write_text(f"{HEADER}{header}{COLUMNS}\tM\tP\n{row}")
    assert "Not used" not in command(TRIO).err
    out = VcfContents("out.vcf")
    assert out.rows[0][:9] == ["1", "5", "rs1;rs2", "A", "<DEL>", ".", "q10", "END=40", "GT"]
    assert set(header.splitlines()) <= set(out.header)


def test_bcf_gzip_and_a_file_for_each_chromosome_are_alike(export_trio, command):
    rows, header = [PLAIN, "2 7 . G T 1|0 0|0"], "##contig=<ID=1>\n##contig=<ID=2>\n"
    expected = export_trio(rows, header=header).rows
    reader = cyvcf2.VCF("in.vcf")
    writer = cyvcf2.Writer("in.bcf", reader, mode="wb")
    for record in reader:
        writer.write_record(record)
    writer.close()
    Path("in.gz").write_bytes(gzip.compress(Path("in.vcf").read_bytes()))
    write_vcf("one.vcf", "MP", rows[:1])
    write_vcf("two.vcf", "PM", ["2 7 . G T 0|0 1|0"])
    for names in (["in.bcf"], ["in.gz"], ["one.vcf", "two.vcf"]):
        assert command(TRIO.removesuffix("in.vcf"), *names).status == 0
        assert VcfContents("out.vcf").rows == expected


def test_any_text_may_be_an_id(command):
    names = ["^a,b", '=Å "1"']
    write_vcf("in.vcf", ["other", *names], ["1 5 . A C,G 2|2 0|0 1|1"])
    assert command(TRIO, "--founder-sheet", "who.csv").status == 0
    first = VcfContents("out.vcf")
    assert command(TRIO, "--founder-samples", "who.csv", "--seed", "9").status == 0
    assert VcfContents("out.vcf").rows == first.rows
    paired = dict(zip("MP", names, strict=True))
    genome = {"sequence_length": 9, "recombination_rate": 0}
    popsim.export("trio.csv", founders="in.vcf", founder_samples=paired, output="o.vcf", **genome)
    assert VcfContents("o.vcf").get_calls("K") in (["0|1"], ["1|0"])


@pytest.mark.long
def test_a_random_assignment_is_even_and_ignores_the_order_of_samples(command):
    """Each of 6 ordered pairs is expected 15 times. One is missed with probability 4e-7."""
    write_vcf("in.vcf", "xyz", ["1 5 . A C 0|0 0|0 0|0"])
    seen = set()
    for seed in range(90):
        command(TRIO, "--seed", seed)
        seen.add(tuple(sorted((assigned := VcfContents("out.vcf").assigned).items())))
    assert seen == {(("M", a), ("P", b)) for a, b in itertools.permutations("xyz", 2)}
    write_vcf("in.vcf", "zxy", ["1 5 . A C 0|0 0|0 0|0"])
    assert f"M got {assigned['M']}" in command(TRIO, "--seed", 89, "--replicate", 3).err


@pytest.mark.parametrize(
    "table",
    ["a F\nb M\nc F\nd M\n", "Sample;pop;Gender\na;x;female\nb;x;male\nc;x;2\nd;x;1\n"],
)
def test_samples_go_to_founders_of_their_sex(command, refused, table):
    write_vcf("in.vcf", "abcde", ["1 5 . A C" + " 0|0" * 5])
    Path("who.txt").write_text(table)
    line = f"{FOUR} --mating two-sexes --founder-samples who.txt"
    command(line)
    assigned = list(VcfContents("out.vcf").assigned.values())
    assert (set(assigned[:2]), set(assigned[2:])) == ({"a", "c"}, {"b", "d"})
    assert "3 female founders" in refused(line.replace("-N 4", "-N 6"))


def test_samples_go_to_founders_of_their_deme(command):
    Path("g.yaml").write_text(
        "time_units: generations\ndemes:\n- {name: A, epochs: [{start_size: 2}]}\n"
        "- {name: B, epochs: [{start_size: 3}]}\n"
    )
    write_vcf("in.vcf", "abc", ["1 5 . A C 0|0 1|1 0|0"])
    Path("who.csv").write_text("sample,deme\na,B\nb,A\nc,B\n")
    command(FOUR.replace("-N 4", "--demography g.yaml --founder-samples who.csv --assign repeat"))
    assert VcfContents("out.vcf").rows[0][9:] == ["1|1"] * 2 + ["0|0"] * 3


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["1 9 . A C 0|0 1|1", PLAIN], "not sorted, at 1:5"),
        ([PLAIN, "2 5 . A C 0|0 1|1", PLAIN], "comes back to chromosome 1"),
        (["1 101 . A C 0|0 1|1"], "beyond the chromosome's --sequence-length of 100"),
        (["I 5 . A C 0|0 1|1"], "no site on the contigs 1, 2. It has the contig I"),
        ([], "has no site"),
        (["1 5 . A C 0|0 2|1"], "the call of P at 1:5 has an allele that ALT does not list"),
        (["1 5 . A C 0|0 1|1|0"], "a call of 3 alleles"),
        ([PLAIN, "1 6 . A C 0|0"], "the record after 1:5 is faulty"),
        (["1 6 . A C 0|0"], "the first record is faulty"),
        (["1 6 . A C 0|0 A|C"], "the first record is faulty"),
        (["1 x . A C 0|0 1|1"], "the first record is faulty"),
        (["1 1e1 . A C 0|0 1|1"], "the first record is faulty"),
    ],
)
def test_invalid_records_are_refused_and_leave_no_output(refused, rows, cause):
    write_vcf("in.vcf", "MP", rows)
    assert cause in refused(TRIO)
    assert not list(Path().glob("out*"))


@pytest.mark.long
def test_truncated_and_non_vcf_files_are_refused(refused):
    assert "no such file" in refused(TRIO)
    rows = [f"1 {1 + n // 100} v{n**3} A C 0|0 1|1" for n in range(9000)]
    text = Path(write_vcf("in.vcf", "MP", rows)).read_bytes()
    for content, cause in [
        (b"", "no VCF or BCF"),
        (b"id,mother\n", "no VCF or BCF"),
        (text.replace(b"\tM\t", b"\tP\t"), "names each sample once"),
        (bgzf.compress_blocks(text), "cut short"),
        (gzip.compress(text)[:-2000], "cut short"),
        (text[:-7], "cut short"),
        (text.replace(b"\tGT\t", b"\tXX\t"), "has no genotypes"),
        (f"{HEADER}{COLUMNS[:-7]}\n".encode(), "no samples"),
    ]:
        Path("in.vcf").write_bytes(content)
        assert cause in refused(TRIO)


@pytest.mark.parametrize(
    ("samples", "line", "cause"),
    [
        ("Mx", TRIO, "no sample for the founder P"),
        ("mp", TRIO, "Is 'M' its 'm'?"),
        ("xy", f"{TRIO} --assign ids", "no sample for the founders"),
        ("xy", FOUR, "4 founders, such as"),
        ("MP", f"{TRIO} --assign any", "--assign must be one of"),
        ("MP", f"{TRIO} --mutation-rate 1e-8", "leave out --mutation-rate"),
        ("MP", f"{TRIO} -N 10", "takes the place of a pedigree's past"),
        ("MP", f"{TRIO} -o out.trees", "--founders is for .vcf, .vcf.gz"),
        ("MP", f"{TRIO} -o in.vcf", "in.vcf is the input"),
        ("MP", f"{TRIO} --founder-sheet trio.csv", "trio.csv is the input"),
        ("MP", f"{TRIO} --founder-samples trio.csv", "names the sample 'K'"),
        ("MP", FOUR.replace("--generations 1", ""), "--founders needs --generations"),
        ("MP", "export trio.csv --founders in.vcf -o out.vcf", "--founders needs chromosomes"),
        ("MP", "export trio.csv --assign ids -o out.vcf", "--assign needs the VCF of --founders"),
        ("MP", "frequencies -N 2 --at-generations 3", "are for the variants of --founders"),
    ],
)
def test_invalid_options_are_refused(refused, samples, line, cause):
    write_vcf("in.vcf", samples, [PLAIN])
    assert cause in refused(line)
