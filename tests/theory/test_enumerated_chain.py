import csv
import math
from fractions import Fraction as F

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.analysis import theory
from popsim.analysis.states import COALESCED, STATES, parse_sample
from popsim.analysis.theory.inputs import build_neutral_chain, build_paper_chain
from popsim.analysis.theory.moments import compute_standardized_moments
from popsim.analysis.theory.outcomes import EITHER_SEX
from popsim.analysis.theory.paper_matrices import PaperParameters, build_extended_matrix
from popsim.analysis.theory.probabilities import GenerationParameters
from tests.models import DATA, EVERYTHING, SPLIT, build_deme, build_demes_graph, build_islands

KNOWN_VALUES = [
    row
    for name in ("exact_models.csv", "exact_inheritance.csv")
    for row in csv.DictReader((DATA / name).read_text().splitlines())
]
FIELDS = list(KNOWN_VALUES[0])[1:]
COALESCED_STATES = {
    "{1,1}": ((0, ("i",), EITHER_SEX), (0, ("i",), EITHER_SEX)),
    "{(1,1)}": ((0, ("i", "i"), EITHER_SEX),),
    "{2,2}": ((0, ("j",), EITHER_SEX), (0, ("j",), EITHER_SEX)),
    "{(2,2)}": ((0, ("j", "j"), EITHER_SEX),),
    "{}": (),
}


def build_two_epoch_graph(size, selfing, time):
    """Return the paper's model as a graph, so that it is solved by the general chain."""
    old = {"start_size": size, "end_time": time, "selfing_rate": selfing}
    new = {"start_size": size, "selfing_rate": selfing}
    return build_demes_graph(build_deme("old", old), build_deme("new", new, ancestors=["old"]))


@pytest.mark.parametrize(("size", "s", "r"), [(4, F(1, 3), F(1, 7)), (101, F(3, 11), F(12, 13))])
def test_the_rules_enumerate_to_the_printed_matrix_exactly(size, s, r):
    parameters = PaperParameters(size, s, r)
    chain = build_paper_chain(parameters, "q1")
    names = {build_paper_chain(parameters, q).initial_state: q for q in STATES}
    names |= {COALESCED_STATES[name]: name for name in COALESCED}
    phase, rules = chain.history.get_phase(0), chain.build_rules(0)
    generation_parameters = GenerationParameters(
        phase, chain.mating, F(0), {EITHER_SEX: r}, [size], [size], lambda x: F(x) + 0
    )
    for start, name in names.items():
        weights = {start: F(1)}
        for stage in rules.list_stages() if start else ():
            previous, weights = weights, {}
            for state, weight in previous.items():
                for outcome, constant, factors in stage(state):
                    probability = math.prod(
                        factor(generation_parameters, *arguments) for factor, *arguments in factors
                    )
                    weights[outcome] = weights.get(outcome, 0) + weight * F(constant) * probability
        printed = {
            next_state: p for next_state, p in build_extended_matrix(parameters)[name].items() if p
        }
        assert {names[state]: p for state, p in weights.items() if p} == printed


@pytest.mark.parametrize("row", KNOWN_VALUES, ids=lambda row: row["options"])
def test_exact_matches_known_values_to_nine_digits(command, row):
    arguments = [
        DATA / argument if "yaml" in argument else argument for argument in row["options"].split()
    ]
    actual = command("exact --json", *arguments).json
    assert [actual[name] for name in FIELDS] == pytest.approx(
        [float(row[name]) for name in FIELDS], rel=1e-9
    )


@pytest.mark.parametrize("state", ["q1", "q5", "q12"])
@pytest.mark.parametrize(("selfing", "r"), [(0, 0.5), (0.9, 1e-6)])
def test_a_million_individuals_over_two_million_generations_keep_full_precision(selfing, r, state):
    sample = {"recombination": r, "state": state}
    actual = analysis.exact(demography=build_two_epoch_graph(10**6, selfing, 2_000_001), **sample)
    expected = analysis.exact(population_size=10**6, selfing=selfing, **sample)
    assert actual.corr == pytest.approx(expected.corr, abs=1e-13)
    for name in ("mean_i", "mean_j", "var_i", "var_j", "p_equal"):
        assert getattr(actual, name) == pytest.approx(getattr(expected, name), rel=1e-12)


def test_moments_of_order_eight_equal_those_of_the_printed_matrix():
    model = popsim.Model(demography=build_two_epoch_graph(30, 0.4, 77), recombination=0.05)
    chain = build_neutral_chain(model, parse_sample(model, "q8"), (0, 1))
    expected = compute_standardized_moments(
        build_paper_chain(PaperParameters(30, F(2, 5), F(1, 20)), "q8"), 8
    )
    for powers, value in compute_standardized_moments(chain, 8).items():
        assert float(value) == pytest.approx(float(expected[powers]), rel=1e-11, abs=1e-13)


def test_an_old_split_adds_its_age_and_costs_no_precision():
    root = build_deme("root", {"start_size": 20, "end_time": 10**9})
    history = build_demes_graph(root, *(build_deme(name, 20, ancestors=["root"]) for name in "AB"))
    actual = analysis.exact(demography=history, recombination=0, state="q11", demes="A,B")
    expected = analysis.exact(population_size=20, recombination=0, state="q11")
    assert actual.mean_i == pytest.approx(10**9 - 1 + expected.mean_i, abs=1e-5)
    assert (actual.var_i, actual.corr, actual.p_equal) == pytest.approx(
        (expected.var_i, 1, 1), rel=1e-11
    )


@pytest.mark.long
@pytest.mark.parametrize(("state", "demes"), [("q3", "A,B,A"), ("q10", "B@1,gone@5")])
def test_the_distributions_sum_to_the_moments(state, demes):
    t, model = np.arange(700), popsim.Model(demography=EVERYTHING, selfing=0.3, recombination=0.2)
    table = theory.joint_survival(t[:, None], t, model, state=state, demes=demes)
    exact = analysis.exact(model, state=state, demes=demes)
    assert (table[:, 0].sum(), table[0].sum()) == pytest.approx((exact.mean_i, exact.mean_j))
    assert table.sum() == pytest.approx(exact.cov + exact.mean_i * exact.mean_j, rel=1e-11)


@pytest.mark.long
def test_two_loci_work_with_five_demes_and_one_locus_with_many(command, monkeypatch):
    model = {"demography": build_islands(5, 20, 0.01), "state": "q11", "demes": "d0,d1"}
    two_loci = analysis.validate(**model, recombination=0.02, engine="on-demand", seed=1)
    assert two_loci.passed is True and two_loci.statistics["corr"].p_value > 0
    many_demes = {"demography": build_islands(12, 20, 0.01), "demes": "d3"}
    actual = analysis.exact(**many_demes)
    assert math.isnan(actual.corr) and "12 demes at once" in actual.note
    # Two copies in one individual have the same mean time as in an undivided population.
    assert actual.mean_i == pytest.approx(analysis.exact(population_size=240).mean_i)
    one_locus = analysis.validate(**many_demes, engine="on-demand", seed=1)
    assert one_locus.passed is True and "too many demes" in one_locus.statistics["corr"].note
    assert (
        analysis.validate(
            **many_demes, selfing=0.2, times=np.c_[one_locus.t_i, one_locus.t_j]
        ).passed
        is False
    )


@pytest.mark.parametrize("selfing", [0, 0.9])
def test_linkage_disequilibrium_tends_to_ohta_and_kimuras_formula(selfing):
    size, rho = 10**7, np.array([0, 0.5, 4, 50])
    actual = theory.sigma_d_squared(
        rho / (4 * size * (1 - selfing)), population_size=size, selfing=selfing
    )
    assert actual == pytest.approx((10 + rho) / (22 + 13 * rho + rho**2), rel=1e-4)


def test_linkage_disequilibrium_in_a_deme(command):
    result = command("exact --demes A --ld 0.1 --json --demography", DATA / "split.yaml")
    reported = result.json["sigma_d_squared"]
    q11, q7, q1 = (
        analysis.exact(demography=SPLIT, demes="A", recombination=0.1, state=state)
        for state in ("q11", "q7", "q1")
    )
    assert reported == pytest.approx([(q11.cov - 2 * q7.cov + q1.cov) / (q11.mean_i**2 + q1.cov)])
