"""Founders' files that use more of VCF 4.5: phase sets, split sites, symbolic alleles, headers."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.real_founders.files import COLUMNS, HEADER, VcfContents, write_vcf

EXPORT = "export trio.csv --individuals all --seed 1 --recombination-rate 0 --force -o out.vcf"
CONTIG = "##contig=<ID=1,length=100000>\n"
PHASE_SET = '##FORMAT=<ID=PS,Number=1,Type=Integer,Description="Phase set">\n'


@pytest.fixture
def export(command, tmp_path):
    """Export a trio whose parents M and P have the calls of in.vcf."""
    (tmp_path / "trio.csv").write_text("id,mother,father\nM,,\nP,,\nK,M,P\n")

    def export_vcf(*options, output_type="b"):
        result = command(EXPORT, "--founders", "in.vcf", *options)
        assert result.status == 0, result.err
        if shutil.which("bcftools"):
            # BCF needs a declaration of every contig, filter and INFO key.
            check = subprocess.run(
                ["bcftools", "view", "-O", output_type, "out.vcf"], capture_output=True
            )
            assert (check.returncode, check.stderr) == (0, b"")
        return VcfContents("out.vcf")

    return export_vcf


@pytest.fixture
def get_error(export, refused):
    return lambda: refused(f"{EXPORT} --founders in.vcf")


def write_records(header, *records):
    lines = ["\t".join(record.split()) + "\n" for record in records]
    Path("in.vcf").write_text(f"{HEADER}{header}{COLUMNS}\tM\tP\n{''.join(lines)}")


def write_calls(keys, calls, header=PHASE_SET):
    """P has `calls` at consecutive positions."""
    records = (f"1 {n} . A C . . . {keys} 0/0 {call}" for n, call in enumerate(calls, start=1))
    write_records(CONTIG + header, *records)


@pytest.mark.parametrize(
    "calls", [("0/1", "0/1"), ("1/0", "0/1"), ("0/1", "1|0"), ("0|1", "0/1"), ("1/.", "./1")]
)
def test_split_alleles_are_on_different_haplotypes(export, calls):
    """The first record shifts a pair across the boundary between two batches of 4,096."""
    rows = ["1 1 . T A 0/0 0/0"] + [
        f"1 {position} . T {alt} 0/0 {call}"
        for position in range(2, 2100)
        for alt, call in zip("AG", calls, strict=True)
    ]
    write_vcf("in.vcf", "MP", rows, CONTIG)
    has_alt = ["1" in call for call in export("--unphased", "random").get_calls("K")[1:]]
    assert {a + b for a, b in zip(has_alt[::2], has_alt[1::2], strict=True)} == {1}


@pytest.mark.parametrize(("key", "header"), [("PS", PHASE_SET), ("PS", ""), ("PID", "")])
def test_phase_sets_are_not_phased_relative_to_each_other(export, get_error, key, header):
    calls = [f"{call}:{n}" for n in range(1, 101) for call in ("0|1", "1|0", "1|1")]
    write_calls(f"GT:{key}", calls, header)
    assert "the call of P at 1:4 begins a second phase set" in get_error()
    expected = ["0|1", "1|0", "1|1"] + [".|.", ".|.", "1|1"] * 99
    assert export("--unphased", "missing").get_calls("P") == expected
    output = export("--unphased", "random").get_calls("P")
    assert [call[::-1] for call in output[::3]] == output[1::3]
    # The probability of a false alarm is 3e-5.
    assert output[0] == "0|1" and 30 <= output[3::3].count("0|1") <= 70


def test_one_phase_set_is_a_phased_chromosome(export, get_error):
    write_calls("GT:PS", ["1|1:3", "0|1:7", "0/0", "1|0:7"])
    assert export().get_calls("P") == ["1|1", "0|1", "0|0", "1|0"]
    write_calls("GT:PS", ["0|1:.", "1|0"])
    assert export().get_calls("P") == ["0|1", "1|0"]
    write_calls("GT:PS", ["0|1:7", "1|0:."])
    assert "second phase set" in get_error()


def test_a_record_without_the_key_is_in_the_unnamed_phase_set(get_error):
    write_records(
        CONTIG + PHASE_SET, "1 1 . A C . . . GT 0/0 0|1", "1 2 . A C . . . GT:PS 0/0 0|1:2"
    )
    assert "at 1:2 begins a second phase set" in get_error()


def test_psl_names_haplotypes(export, get_error):
    write_calls("GT:PSL", ["0|1:a,b", "0|1:b,a", "0|1:.,a", "0|1:a,c", "0|1:c,."], "")
    assert export().get_calls("P") == ["0|1", "1|0", "1|0", "0|1", "1|0"]
    write_calls("GT:PSL", ["0|1:a,b", "0|1:c,d"], "")
    assert "second phase set" in get_error()


def test_a_symbolic_allele_keeps_its_info_at_any_index(export):
    header = (
        '##INFO=<ID=END,Number=1,Type=Integer,Description="End">\n'
        '##INFO=<ID=SVLEN,Number=A,Type=Integer,Description="Length">\n'
    )
    write_records(CONTIG + header, "1 300 . G T,<DEL> . . END=1100;SVLEN=.,800 GT 2|1 0|0")
    assert export().rows[0][7] == "END=1100;SVLEN=.,800"


@pytest.mark.parametrize("header", ["", "##contig=<ID=7>\n", CONTIG])
def test_the_output_declares_what_the_input_does_not(export, get_error, header):
    write_records(header, "Chr07 15 . A G . lowq . GT 0|1 1|1")
    if header != CONTIG:
        assert "no ##contig line with the length of Chr07" in get_error()
    assert "##contig=<ID=Chr07>" in export("--sequence-length", "7=1e6").header


def test_a_contig_that_the_header_spells_differently_is_not_lost(get_error):
    rows = ["1 5 . A C 0|0 1|1", "chr2 5 . A C 0|0 1|1"]
    write_vcf("in.vcf", "MP", rows, CONTIG + CONTIG.replace("ID=1", "ID=2"))
    assert "records on chr2, which its ##contig lines spell differently" in get_error()


def test_positions_have_64_bits(export):
    rows = ["1 10 . A G 0|1 1|1", "1 2200000000 . A G 0|1 1|1", "1 5000000000 . A G 0|1 1|1"]
    write_vcf("in.vcf", "MP", rows, "##contig=<ID=1,length=6000000000>\n")
    # BCF itself has only 32 bits for a position.
    assert [row[1] for row in export(output_type="v").rows] == ["10", "2200000000", "5000000000"]


def test_header_fields_may_be_in_any_order(export):
    header = '##contig=<length=1000,ID=1>\n##FILTER=<Description="a,ID=b",ID=lowq>\n'
    write_records(header, "1 10 . A G . lowq . GT 0|1 1|1")
    expected = {"##contig=<ID=1,length=1000>", '##FILTER=<ID=lowq,Description="a,ID=b">'}
    assert expected <= set(export().header)


@pytest.mark.parametrize(
    "others", ["##contig=<ID=Un>\n", "".join(f"##contig=<ID=s{n},length=9>\n" for n in range(1000))]
)
def test_contigs_without_records_need_not_fit_a_genome(export, others):
    write_vcf("in.vcf", "MP", ["1 100 . A G 0|1 1|1"], CONTIG + others)
    assert [line for line in export().header if "contig" in line] == [CONTIG.strip()]


def test_a_leading_phase_indicator_is_named(export, get_error):
    write_vcf("in.vcf", "MP", ["1 5 . A G 0|0 0|0", "1 100 . A G 0|0 |1|0"], CONTIG)
    message = get_error()
    assert "record after 1:5 has VCF 4.4's leading phase indicator" in message
    if shutil.which("perl"):
        subprocess.run(message.split("`")[1].replace("-pe", "-i -pe") + " in.vcf", shell=True)
        assert export().get_calls("P") == ["0|0", "1|0"]
