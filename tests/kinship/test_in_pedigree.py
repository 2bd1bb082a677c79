"""Answers on users' pedigrees, against known values and a plain recursion."""

import functools
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popsim
from popsim import analysis
from popsim.analysis.kinship import inbreeding
from tests.gene_drops.test_loci import compute_dkw_p_value

FAMILY = """id,father,mother
grandfather,,
grandmother,,
son,grandfather,grandmother
daughter,grandfather,grandmother
wife,,
husband,,
cousin 1,son,wife
cousin 2,husband,daughter
child of cousins,cousin 1,cousin 2
child of sibs,son,daughter
selfed once,wife,wife
selfed twice,selfed once,selfed once
"""


@pytest.fixture
def family(tmp_path):
    (tmp_path / "family.csv").write_text(FAMILY)
    return tmp_path / "family.csv"


@pytest.mark.parametrize(
    ("individuals", "distribution"),
    [
        ("selfed twice", {1: 1 / 2, 2: 1 / 4}),
        (["son", "daughter"], {1: 1 / 4}),
        ("child of sibs", {2: 1 / 4}),
        (["cousin 1", "cousin 2"], {2: 1 / 16}),
        ("child of cousins", {3: 1 / 16}),
        (["grandfather", "son"], {1: 1 / 4}),
        (["son", "child of sibs"], {1: 1 / 4, 2: 1 / 8}),
        (["wife", "husband"], {}),
        ("wife", {}),
    ],
)
def test_pedigrees_with_known_distributions(family, individuals, distribution):
    result = analysis.condition(family, individuals=individuals, drops=50_000, seed=1)
    exact, total = result.exact, sum(distribution.values())
    assert dict(zip(exact.times, exact.probabilities, strict=True)) == distribution
    assert (exact.p_coalesce, exact.remaining, result.mean_is_conditional) == (
        total,
        1 - total,
        True,
    )
    if total:
        assert exact.mean == pytest.approx(sum(t * p for t, p in distribution.items()) / total)
        assert compute_dkw_p_value(result.drops.t_i, exact) > 1e-4
    else:
        assert np.isnan([exact.mean, *result.drops.t_i]).all()


def test_drops_have_exactly_the_times_of_the_distribution():
    table = {"id": list("pcd"), "sire": [None, "p", "c"], "dam": [None, "p", "c"]}
    line = popsim.read_pedigree(table | {"time": [2.3, 0.9, 0.1]})
    actual = analysis.condition(line, individuals="c", drops=200, seed=1)
    assert set(actual.drops.t_i[~np.isnan(actual.drops.t_i)]) == set(actual.exact.times)


def test_two_loci_in_a_selfed_child(family):
    drops = analysis.condition(
        family, individuals="selfed once", recombination=0.1, drops=10**5, seed=2
    ).drops
    expected = (0.9**2 + 0.1**2) / 2
    assert abs(drops.p_both - expected) < 4 * (expected * (1 - expected) / 10**5) ** 0.5


@st.composite
def generate_pedigrees(draw):
    count = draw(st.integers(2, 14))
    parents = [[draw(st.integers(-1, k - 1)) for _ in range(2)] for k in range(count)]
    times = np.cumsum([draw(st.integers(1, 3)) for _ in range(count)])[::-1] / 2
    return popsim.Pedigree(
        ids=np.array(list(map(str, range(count))), object),
        parents=np.array(parents),
        times=times,
        path=Path("made"),
    )


@pytest.mark.long
@given(generate_pedigrees())
def test_every_method_equals_a_plain_recursion(pedigree):
    @functools.cache
    def compute_distribution(a, b):
        """Return the probability of coalescing at each time, for a random copy from each."""
        if min(a, b) < 0:
            return Counter()
        a, b = max(a, b), min(a, b)
        first, second = pedigree.parents[a]
        halves = (
            (Counter({pedigree.times[a]: 1}), compute_distribution(first, second))
            if a == b
            else (compute_distribution(first, b), compute_distribution(second, b))
        )
        return Counter({time: p / 2 for time, p in (halves[0] + halves[1]).items()})

    def approximate_moments(distribution, start):
        total = sum(distribution.values())
        return pytest.approx(
            (
                total,
                sum((t - start) * p for t, p in distribution.items()) / total if total else np.nan,
            ),
            nan_ok=True,
            abs=1e-9,
        )

    default_values = analysis.condition(pedigree, all=True).everyone
    # With no memory for the tabular method's matrix, Colleau's is used.
    colleau_values = analysis.condition(pedigree, all=True, memory_limit=0).everyone
    last = len(pedigree.ids) - 1
    for a, time in enumerate(pedigree.times):
        for values in (default_values, colleau_values):
            assert (values.p_coalesce[a], values.mean[a]) == approximate_moments(
                compute_distribution(*pedigree.parents[a]), time
            )
        assert (
            default_values.pair_p_coalesce[a, last],
            default_values.pair_mean[a, last],
        ) == approximate_moments(compute_distribution(a, last), pedigree.times[last])
    for a in (0, last - 1):
        exact = analysis.condition(pedigree, individuals=[a, last], drops=0).exact
        assert dict(
            zip(exact.times + pedigree.times[last], exact.probabilities, strict=True)
        ) == pytest.approx(dict(compute_distribution(a, last)))


def test_a_deep_line_of_sibs_needs_no_stack(tmp_path):
    depth = 30_000
    rows = (f"{sex}{g},m{g - 1},f{g - 1}" for g in range(depth, 0, -1) for sex in "mf")
    (tmp_path / "line.csv").write_text("\n".join(rows))
    pedigree = popsim.read_pedigree(tmp_path / "line.csv")
    result = analysis.condition(pedigree, all=True)
    actual = dict(zip(result.everyone.id, result.everyone.p_coalesce, strict=True))
    assert [actual[f"m{g}"] for g in (1, 2, 3, 4, depth)] == pytest.approx(
        [0, 1 / 4, 3 / 8, 1 / 2, 1]
    )
    assert result.everyone.pair_mean is None
    sibs = analysis.condition(pedigree, all=True, individuals=["m1", "f1"]).everyone
    assert sibs.pair_p_coalesce[0, 1] == 1 / 4
    # Sib mating is the population with N = 2 and no selfing.
    last = analysis.condition(pedigree, individuals=f"m{depth}", seed=3)
    assert (last.exact.mean, result.everyone.mean[0]) == pytest.approx((6, 6))
    assert compute_dkw_p_value(last.drops.t_i, last.exact) > 1e-4


def test_limits_are_refused_with_their_figures(refused, family, monkeypatch):
    monkeypatch.setattr(inbreeding, "MAX_WORK", 1)
    assert "too deep and too wide" in refused("condition family.csv --all")
    monkeypatch.setattr("popsim.model.pedigrees.pedigree.MAX_INDIVIDUALS", 11)
    assert "limit of 11 individuals" in refused("condition family.csv --all")


def test_unknown_names_and_unplaced_states_are_refused(refused, family):
    assert "Did you mean 'son'?" in refused("condition family.csv --individuals Son")
    assert "needs 2 named individuals" in refused("condition family.csv --state q5")
    assert "no N" in refused("condition family.csv --individuals son --recombination 1/N")


def test_a_pedigree_constructed_directly_is_checked():
    with pytest.raises(popsim.PopsimError, match="each parent"):
        popsim.Pedigree(
            ids=np.array(["a"]), parents=np.array([[7, -1]]), times=np.zeros(1), path=Path()
        )


def test_ids_stay_text_in_what_is_written(command, tmp_path):
    ids = ["007", "=SUM(A1)", "@cmd", "+1", 'a "b", c', "Žofie", "$x^$"]
    pd.DataFrame({"id": ids, "sire": "NA", "dam": "NA"}).to_csv("odd.csv", index=False)
    for line in (
        "--all -o out.csv",
        "--all -o out.h5",
        "--individuals $x^$ -o one.png",
        "--individuals 007 -o one.h5",
    ):
        assert command(f"condition odd.csv {line}").status == 0
    assert list(pd.read_csv("out.csv", dtype=str)["id"]) == [
        "007",
        "'=SUM(A1)",
        "'@cmd",
        "'+1",
        *ids[4:],
    ]
    with h5py.File("out.h5") as file:
        assert list(file["id"].asstr()[:]) == ids
    assert "conditional on" in command("condition odd.csv --all").out


def test_only_a_plain_negative_number_is_written_without_an_apostrophe(command):
    Path("odd.csv").write_text("id,sire,dam\n-2,NA,NA\n-2.5,NA,NA\n-2+3,NA,NA\n-A1,NA,NA\n")
    assert command("condition odd.csv --all -o out.csv").status == 0
    assert list(pd.read_csv("out.csv", dtype=str)["id"]) == ["-2", "-2.5", "'-2+3", "'-A1"]


def test_a_missing_correlation_is_explained(family):
    result = analysis.condition(family, individuals="selfed twice", recombination=0.1, seed=1)
    drops, notes = result.drops, " ".join(result.notes)
    is_coalesced = ~np.isnan(drops.t_i + drops.t_j)
    assert np.isnan(drops.corr)
    assert f"{np.sum(~is_coalesced):,} of the 10,000 drops did not coalesce" in notes
    assert f"{np.corrcoef(drops.t_i[is_coalesced], drops.t_j[is_coalesced])[0, 1]:.4f} ±" in notes
