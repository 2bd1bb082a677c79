"""An ambiguous pedigree is an error, and each option that the error suggests resolves it."""

import io
import json

import msprime
import pytest

import popsim
from tests.reading.pedigree_helpers import (
    CASES,
    compute_inbreeding,
    get_error,
    get_parents,
    get_times,
    read_text,
)

HALF_SIBS = "id,sire,dam\n{rows}a,{0},p\nb,{1},q\nx,a,b\n"
LONG_ID = "2.760009123456789e+17"
# The table, and for each suggested option the inbreeding coefficient of x.
AMBIGUITIES = {
    "letter case": (
        "id,sire,dam\nCarl,Abe,Bea\nDora,Abe,Bea\nx,carl,Dora\n",
        {"ids=loose": 0.25, "ids=exact": 0},
    ),
    "two spellings without rows": (
        HALF_SIBS.format("Big Ben", "big-ben", rows=""),
        {"ids=loose": 0.125, "ids=exact": 0},
    ),
    "leading zeros in one mating": (
        "id,sire,dam\n007,0,0\nx,007,7\n",
        {"ids=loose": 0.5, "ids=exact": 0},
    ),
    "spelling of a clone's source": (
        "id,sire,dam,ortet\nOak,,,\nb,,,oak\nx,Oak,b,\n",
        {"ids=loose": 0.5, "ids=exact": 0},
    ),
    "rounded id": (HALF_SIBS.format(LONG_ID, LONG_ID, rows=""), {"ids=exact": 0.125}),
    "placeholder": ("a,XX,XX\nb,XX,XX\nx,a,b\n", {'missing="XX"': 0, 'missing="NA"': 0.5}),
    "placeholder beside a marker": (
        HALF_SIBS.format(9999, 9999, rows="p,0,0\nq,0,0\n"),
        {'missing="0,9999"': 0, "missing=0": 0.125},
    ),
    "only selfing parent": ("a,P,P\nb,P,P\nx,a,b\n", {'missing="P"': 0, 'missing="NA"': 0.5}),
    "group word with a row": (
        HALF_SIBS.format("WILD", "WILD", rows="WILD,0,0\n"),
        {'missing="0,WILD"': 0, "missing=0": 0.125},
    ),
    "zero with a row": ("0,1,2\nx,0,0\n", {"missing=0": 0, 'missing="NA"': 0.5}),
    "zero beside minus one": ("a,-1,-1\nx,0,0\n", {"missing=-1": 0.5, 'missing="-1,0"': 0}),
    "failed formula": ("a,0,0\nx,#REF!,#REF!\n", {'missing="#REF!,0"': 0}),
    "self without a parent": ("a,0,0\nx,self,0\n", {'missing="0,self"': 0}),
    "families": (
        (CASES / "family_shared_sire.csv").read_text().replace("X", "x"),
        {"ignore=1": 0.125, "family=1": 0},
    ),
    "two id columns": (
        "id,animal,sire,dam\n1,2,0,0\n2,1,0,0\nx,y,1,1\ny,x,1,2\n",
        {'columns="1,3,4"': 0.5, 'columns="2,3,4"': 0},
    ),
    "source of clones": (
        "id,sire,dam,origin\na,,,\nb,,,a\nx,a,b,\n",
        {"clone_of=4": 0.5, "ignore=4": 0},
    ),
    "twins": ("id,sire,dam,twin\na,p,q,k\nb,p,q,k\nx,a,b,\n", {"twin=4": 0.5, "ignore=4": 0.25}),
    "zygosity": ("id,sire,dam,zygosity\na,p,q,MZ\nb,p,q,MZ\nx,a,b,\n", {"ignore=4": 0.25}),
    "inbred lines": ("id,sire,dam,inbred\nx,p,q,yes\n", {"doubled_haploid=4": 1, "ignore=4": 0}),
    "running totals of selfings": (
        "id,sire,dam,selfing_gen\nF1,a,b,0\nF2,F1,F1,1\nx,F2,F2,2\n",
        {"selfed=4": 0.875, "selfed_total=4": 0.75, "ignore=4": 0.75},
    ),
    "unsupported cross type": ("id,sire,dam,method\nx,p,q,SSD\n", {"ignore=4": 0}),
    "ploidy": ("id,sire,dam,ploidy\nx,p,p,4\n", {"ignore=4": 0.5}),
    "grandsire of an unknown dam": ("id,sire,dam,mgs\ns,0,0,0\nx,s,0,s\n", {"ignore=4": 0}),
    "conflicting sexes": ("id,sire,dam,sex\nx,p,p,M\nx,p,p,F\n", {"ignore=4": 0.5}),
    "time that counts forward": ("id,sire,dam,time\na,0,0,1\nx,a,a,2\n", {"ignore=4": 0.5}),
}
YEARS = (
    "id,father,mother,time\nAbe,,,50\nBea,,,50\nCarl,Abe,Bea,25\nDora,Abe,Bea,25\nIvy,Carl,Dora,0\n"
)
GENOME = {"sequence_length": 1e6, "recombination_rate": 1e-8, "seed": 1}


@pytest.mark.parametrize("name", AMBIGUITIES)
def test_each_suggested_option_resolves_the_ambiguity(name):
    text, expected = AMBIGUITIES[name]
    message = get_error(text)
    for option, inbreeding in expected.items():
        assert option in message
        keyword, _, literal = option.partition("=")
        if keyword in ("missing", "columns"):
            pedigree = read_text(text, **{keyword: json.loads(literal)})
        else:
            pedigree = read_text(text, columns=option)
        assert compute_inbreeding(pedigree)["x"] == inbreeding


def test_spelling_error_names_both_ids():
    message = get_error(AMBIGUITIES["letter case"][0])
    assert "line 4: the parent 'carl' has no row, and differs from 'Carl'" in message


def test_ids_that_differ_in_their_numbers_are_distinct():
    assert len(read_text("id,sire,dam\n1-12,0,0\n5,0,0\n-6,0,0\nx,11-2,-5\n").ids) == 6


def test_named_columns_do_not_hide_a_relevant_column():
    text = (CASES / "dh.csv").read_text()
    assert "add doubled_haploid=4" in get_error(text, columns="1,2,3")
    assert compute_inbreeding(read_text(text, columns="1,2,3,ignore=isDH"))["4"] == 0.5


@pytest.mark.parametrize(
    "column",
    [
        ("DH", 65, 70, 1),
        ("inbred", 0, 0.25, 1),
        ("origin", "Peru", "Peru", "Chile"),
        ("ploidy", 2, 2, "2x"),
        ("mgs", 0, 0, "a"),
        ("cross_type", "open", "self", "backcross"),
    ],
)
def test_column_without_effect_is_no_error(column):
    text = "id,sire,dam,{}\na,0,0,{}\nb,a,a,{}\nx,a,b,{}\n".format(*column)
    assert compute_inbreeding(read_text(text)) == {"a": 0, "b": 0.5, "x": 0.5}


def test_cross_type_marks_doubled_haploids_selfings_and_clones():
    text = "id,mother,father,cross_type\nF1,P1,P2,cross\nL,F1,F1,DH\nS,F1,,self\nC,L,,clone\n"
    inbreeding = compute_inbreeding(read_text(text))
    assert [inbreeding[name] for name in ("F1", "L", "S", "C")] == [0, 1, 0.5, 1]


def test_order_of_day_and_month_must_be_known():
    text = "id,sire,dam,dob\na,0,0,01/07/2001\nb,a,0,01/01/2003\n"
    assert "dates=dmy or dates=mdy" in get_error(text, columns="born=dob")
    for order, expected in (("dmy", 1.5), ("mdy", 1.98)):
        times = get_times(read_text(text, columns=f"born=dob,dates={order}"))
        assert times["a"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("options", [{"mutation_rate": 1e-8}, {"population_size": 10}])
def test_unit_of_time_is_required_where_it_changes_the_result(options):
    with pytest.raises(popsim.PopsimError, match=r"typically 25 .*years=time.*generation=time"):
        popsim.genealogy(read_text(YEARS), **GENOME, **options)


def get_max_time(pedigree):
    return popsim.genealogy(pedigree, **GENOME, mutation_rate=1e-8).max_time


def test_mutations_accumulate_by_generation():
    assert get_max_time(read_text(YEARS, columns="years=time")) == 2
    assert get_max_time(read_text(YEARS, columns="generation=time")) == 50
    born = "id,sire,dam,year\na,,,1950\nb,a,a,1975\n"
    assert get_max_time(read_text(born, columns="born=year")) == 1
    assert get_max_time(read_text("# id parent0 parent1 time\na . . 7\nb a a 0\n")) == 7


def test_times_without_a_unit_are_not_labelled_as_generations():
    trees = popsim.genealogy(read_text(YEARS), **GENOME)
    assert (trees.max_time, trees.time_units) == (50, "unknown")


def test_unit_of_a_tskit_file_can_be_given(tmp_path):
    text = "# id parent0 parent1 time\na . . 7\nb a a 0\n"
    tables, path = (
        msprime.parse_pedigree(io.StringIO(text), sequence_length=1),
        tmp_path / "p.trees",
    )
    tables.time_units = "ticks"
    tables.dump(path)
    with pytest.raises(popsim.PopsimError, match="no stated unit"):
        get_max_time(popsim.read_pedigree(path))
    assert get_max_time(popsim.read_pedigree(path, columns="years=time")) == 1
    assert get_max_time(popsim.read_pedigree(path, columns="generation=time")) == 7


@pytest.mark.parametrize("columns", ["ids=fuzzy", "sex=", "time=4,born=5", "id=1", "colour=4"])
def test_invalid_columns_option_is_rejected(columns):
    assert "columns" in get_error(YEARS, columns=columns)


def test_individual_called_total_is_kept():
    assert get_parents(read_text("id,sire,dam\na,0,0\nb,0,0\nTotal,a,b\n"))["Total"] == ("a", "b")
