"""Doubled haploids, selfings, clones and twins, against hand calculation and plain breeding."""

import functools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popsim
from popsim import analysis
from popsim.analysis.kinship import inbreeding as kinship
from popsim.sources.parent_table import GAMETE, build_parent_table
from tests.gene_drops.test_loci import compute_dkw_p_value
from tests.reading.pedigree_helpers import (
    compute_inbreeding,
    get_error,
    get_times,
    read_text,
)

HEADER = "id,sire,dam,dh,selfings,clone_of,mz\n"
LINES = HEADER + (
    "A,,,,,,\nB,,,,,,\nF1,A,B,,,,\nDH,F1,F1,yes,,,\nDH of cross,A,B,yes,,,\nF4,A,B,,3,,\n"
    "S2,A,A,,2,,\npure,,,yes,,,\nT1,A,B,,,,t\nT2,A,B,,,,t\nramet,,,,,F1,\nback,F1,ramet,,,,\n"
)


@pytest.mark.parametrize(
    ("individuals", "distribution"),
    [
        ("DH", {0.5: 1}),
        ("pure", {1: 1}),
        ("F4", {1: 1 / 2, 2: 1 / 4, 3: 1 / 8}),
        ("S2", {1: 1 / 2, 2: 1 / 4}),
        (["T1", "T2"], {0.5: 1 / 2}),
        (["F1", "ramet"], {1: 1 / 2}),
        ("back", {2: 1 / 2}),
        (["DH", "F1"], {1: 1 / 2}),
        (["DH of cross", "A"], {2: 1 / 4}),
    ],
)
def test_records_worked_by_hand(individuals, distribution):
    # Only the sample and its ancestors, so that no other line moves their generations.
    names = {"A", "B", "F1", *np.atleast_1d(individuals), *["ramet"] * (individuals == "back")}
    rows = [line for line in LINES.splitlines(True) if line.split(",")[0] in names]
    result = analysis.condition(read_text(HEADER + "".join(rows)), individuals=individuals, seed=1)
    exact = result.exact
    assert dict(zip(exact.times, exact.probabilities, strict=True)) == distribution
    assert set(result.drops.t_i[~np.isnan(result.drops.t_i)]) == set(distribution)
    if exact.remaining:
        assert compute_dkw_p_value(result.drops.t_i, exact) > 1e-4


def test_a_copy_does_not_recombine():
    lines, options = read_text(LINES), {"recombination": 0.5, "drops": 40_000, "seed": 2}
    twins = analysis.condition(lines, individuals=["T1", "T2"], state="q11", **options).drops
    assert np.array_equal(twins.t_i, twins.t_j, equal_nan=True)
    assert analysis.condition(lines, individuals="DH", **options).drops.p_both == 1


@st.composite
def draw_breeding_program(draw):
    """Rows of a breeding programme, and its chromosomes in plain Python.

    A chromosome is a tuple of the earlier ones that it may descend from, each as likely.
    """
    rows, genomes, made = [], [], []

    def create_copy(*sources):
        made.append(sources)
        return len(made) - 1

    def create_child(first, second):
        return create_copy(*first), create_copy(*second)

    for k in range(draw(st.integers(2, 8))):
        kind = draw(st.sampled_from(["born", "born", "clone", "twin"])) if k else "born"
        other = draw(st.integers(0, max(k - 1, 0)))
        if kind == "clone":
            rows.append({"id": f"n{k}", "sire": None, "dam": None, "clone_of": f"n{other}"})
            genomes.append(genomes[other])
        elif kind == "twin" and "clone_of" not in rows[other]:
            rows[other].setdefault("mz", f"set{other}")
            rows.append(rows[other] | {"id": f"n{k}"})
            genomes.append(genomes[other])
        else:
            a, b = (draw(st.integers(-1, k - 1)) for _ in "ab")
            selfed, doubled = draw(st.sampled_from([0, 0, 1, 3])), draw(st.booleans())
            genome = create_child(*(genomes[p] if p >= 0 else () for p in (a, b)))
            if (selfed or doubled) and max(a, b) >= 0 and (a == b or min(a, b) < 0):
                genome = genomes[max(a, b)]
            for _ in range(selfed):
                genome = create_child(genome, genome)
            genomes.append((create_copy(*genome),) * 2 if doubled else genome)
            sire, dam = (f"n{p}" if p >= 0 else None for p in (a, b))
            rows.append({"id": f"n{k}", "sire": sire, "dam": dam, "selfed": selfed, "dh": doubled})
    return rows, genomes, made


@given(draw_breeding_program(), st.sampled_from([1e-9, 1e9]), st.booleans())
def test_every_method_equals_plain_breeding(programme, visit_cost, level_clones):
    rows, genomes, made = programme

    @functools.cache
    def are_identical(x, y):
        x, y = max(x, y), min(x, y)
        return 1.0 if x == y else sum(are_identical(z, y) / 2 for z in made[x])

    if level_clones:
        for k, row in enumerate(rows):
            like = [record for record in rows[:k] if record["id"] == row.get("clone_of")]
            row["time"] = like[0]["time"] if like and k % 3 else 50 - k
    pedigree = popsim.read_pedigree(rows[::-1])
    names, last = [row["id"] for row in rows], len(rows) - 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kinship, "WORK_PER_VISIT", visit_cost)
        result = analysis.condition(pedigree, all=True).everyone
    expected = [
        [np.mean([are_identical(x, y) for x in a for y in b]) for b in genomes] for a in genomes
    ]
    assert result.p_coalesce[::-1] == pytest.approx([are_identical(*genome) for genome in genomes])
    assert result.pair_p_coalesce[::-1, ::-1] == pytest.approx(np.array(expected))
    for individual_ids, probability, mean in (
        (names[last], result.p_coalesce[0], result.mean[0]),
        (names[-2:], result.pair_p_coalesce[0, 1], result.pair_mean[0, 1]),
    ):
        exact = analysis.condition(pedigree, individuals=individual_ids, drops=0).exact
        assert (exact.p_coalesce, exact.mean) == pytest.approx((probability, mean), nan_ok=True)

    table = build_parent_table(pedigree)
    assert (table.parents < np.arange(len(table.parents))[:, None]).all()
    assert (table.times[table.rows] == pedigree.times).all()
    assert (table.owners[table.rows] == np.arange(len(rows))).all()
    children = Counter(table.parents.ravel())
    for (first, second), (side, other) in zip(table.parents, table.copied_homologs, strict=True):
        assert side == other == GAMETE or (first == second >= 0 and side == 0)
        assert other != 0 or (children[first] == 2 and len(set(table.parents[first])) == 1)
    again = build_parent_table(popsim.read_pedigree(pedigree.to_dict()))
    assert all(map(np.array_equal, again, table, strict=True))


def test_selfings_count_as_generations_or_divide_the_time_given():
    assert get_times(read_text(HEADER + "L,A,B,,4,,\n")) == {"L": 0, "A": 5, "B": 5}
    dated = read_text("id,sire,dam,selfed,time\nA,,,0,9\nB,,,0,6\nL,A,B,2,0\n")
    assert list(analysis.condition(dated, individuals="L", drops=0).exact.times) == [2, 4]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,p,q,,,,t\nb,p,r,,,,t\n", "'b' (line 3) is an identical twin of 'a' (line 2), but has"),
        ("a,p,q,1,,,t\nb,p,q,,,,t\n", "not selfed or doubled alike"),
        ("a,p,q,,,,\nb,p,r,,,a,\n", "is a clone of 'a' (line 2), but has other parents"),
        ("a,p,q,,,,\nb,,,1,,a,\n", "not selfed or doubled alike"),
        ("a,,,,,b,\nb,,,,,a,\n", "a cycle"),
        ("a,b,,,,,\nb,,,,,a,\n", "a cycle"),
        ("a,p,q,,,,\nb,p,q,,,a,t\nc,p,q,,,,t\n", "both an identical twin and a clone"),
        ("a,,,,,,yes\nb,,,,,,yes\nc,,,,,,yes\nd,,,,,,yes\n", "a twin, but of whom?"),
        ("a,p,q,,yes,,\n", "is selfed, but has two parents"),
        ("a,p,q,,1,,\na,p,q,,2,,\n", "also on line 2, with another value for selfed"),
    ],
)
def test_contradictions_are_named(rows, cause):
    assert cause in get_error(HEADER + rows)


def test_a_name_is_tested_against_the_content():
    assert compute_inbreeding(read_text("id,sire,dam,DH\na,p,q,65\n"))["a"] == 0
    assert "must be yes or no" in get_error(
        "id,sire,dam,DH\na,p,q,65\n", columns="doubled_haploid=4"
    )
    assert "from 0 to 100" in get_error("id,sire,dam,n\na,p,q,101\n", columns="selfed=n")
    litter = "id,sire,dam,{},sex\na,p,q,{},F\nb,p,q,{},{}\nc,a,b,,F\n".format
    for cells, expected in (
        (("mztwin", "k", "k", "F"), 0.5),
        (("mztwin", "b", "a", "F"), 0.5),
        (("mztwin", "", "a", "F"), 0.5),
        (("mztwin", 1, 1, "F"), 0.5),
        (("twin", 1, 1, "F"), 0.25),
        (("twin", "k", "k", "M"), 0.25),
        (("dztwin", "k", "k", "F"), 0.25),
    ):
        assert compute_inbreeding(read_text(litter(*cells)))["c"] == expected
    assert "of another sex" in get_error(litter("mztwin", "k", "k", "M"))


def test_twins_that_are_only_flagged_are_told_by_their_parents():
    result = compute_inbreeding(
        read_text("id,sire,dam,MZ\na,p,q,1\nb,p,q,1\nc,p,r,1\nx,a,b,0\ny,a,c,0\n")
    )
    assert (result["x"], result["y"]) == (0.5, 0.125)


def test_a_source_is_found_however_its_number_is_printed():
    assert (
        compute_inbreeding(read_text("id,sire,dam,ortet\n1,,,\n2,,,1.0\n3,1.0,2.0,\n"))["3"] == 0.5
    )
    assert (
        compute_inbreeding(read_text("id,sire,dam,is_clone\n1,,,0\n2,1,,1\n3,1,2,0\n"))["3"] == 0.5
    )
    assert (
        compute_inbreeding(read_text("id,sire,dam,clone_of\n1,,,lost\n2,,,lost\n3,1,2,\n"))["3"]
        == 0.5
    )
