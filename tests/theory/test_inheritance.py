"""The exact chain for sex chromosomes, organelles, two maps, interference and clones."""

import math

import numpy as np
import pytest

import popsim
from popsim import PopsimError, analysis
from popsim.analysis import theory
from popsim.analysis.states import build_sample, count_individuals
from popsim.analysis.theory import distributions
from popsim.analysis.theory.inputs import build_neutral_chain
from tests.enumeration import EnumeratedPopulation
from tests.models import build_deme, build_demes_graph, build_islands

TWO_SEXES = {"population_size": 5, "mating": "two-sexes", "male_share": 0.4}
MONOGAMY = {"population_size": 5, "mating": "monogamy"}
HERMAPHRODITES = {"population_size": 3, "selfing": 0.3}
FAMILIES = {"family_share": 0.7, "family_chance": 0.4}
TWO_MAPS = {"recombination": "female=0.3,male=0.05"}
CLONES = {"cloning": 0.4}
GROWING = build_demes_graph(
    build_deme("a", {"start_size": 3, "end_time": 2, "cloning_rate": 0.7}, 2),
    build_deme("b", {"start_size": 2, "cloning_rate": 0.2}),
    migrations=[{"source": "a", "dest": "b", "rate": 0.3}],
)


def build_locus_options(i, j=None):
    """Return options for two loci of mode `i` at r = 0.2, or on chromosomes of modes `i`, `j`."""
    if j is None:
        return {"inheritance": i} | ({"recombination": 0.2} if i in "XZ" else {})
    genome = {"sequence_length": "a=9,b=9", "positions": "a:0,b:0", "recombination_rate": 0}
    return genome | {"inheritance": {"a": i, "b": j}}


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "state", "demes", "sexes"),
    [
        (TWO_SEXES | build_locus_options("X") | CLONES, "q4", "@0", (0, 0, 0)),
        (TWO_SEXES | build_locus_options("X"), "q11", "@0,@1", (1, 0)),
        (MONOGAMY | build_locus_options("Z") | FAMILIES, "q10", "@0,@1", (1, 1)),
        (MONOGAMY | build_locus_options("Y") | CLONES | FAMILIES, "q11", "@2,@0", (1, 1)),
        (MONOGAMY | build_locus_options("W"), "q11", "@0", (0, 0)),
        (TWO_SEXES | build_locus_options("maternal") | CLONES, "q11", "@0,@1", ()),
        (MONOGAMY | build_locus_options("paternal") | FAMILIES, "q11", "@0,@1", ()),
        (TWO_SEXES | TWO_MAPS | CLONES, "q7", "@0,@1,@1", ()),
        (MONOGAMY | TWO_MAPS | FAMILIES | {"population_size": 4}, "q12", "@0", ()),
        (HERMAPHRODITES | TWO_MAPS | CLONES | FAMILIES, "q8", "@0", ()),
        (HERMAPHRODITES | CLONES | FAMILIES, "q6", "@0", ()),
        (
            HERMAPHRODITES | build_locus_options("maternal", "paternal") | CLONES | FAMILIES,
            "q11",
            "@0",
            (),
        ),
        (HERMAPHRODITES | build_locus_options("autosome", "paternal") | CLONES, "q11", "@1,@0", ()),
        (TWO_SEXES | build_locus_options("autosome", "X"), "q12", "@0", (0,)),
        (MONOGAMY | build_locus_options("X", "Y") | CLONES, "q11", "@0,@1", (1, 1)),
        (TWO_SEXES | build_locus_options("maternal", "X") | FAMILIES, "q11", "@0,@1", (0, 0)),
        (
            {"demography": GROWING, "mating": "two-sexes"} | build_locus_options("X"),
            "q11",
            "a,b",
            (0, 0),
        ),
        ({"demography": GROWING, "mating": "monogamy"} | TWO_MAPS, "q11", "b,a@2", ()),
    ],
)
def test_the_chain_agrees_with_every_birth_of_a_tiny_population(options, state, demes, sexes):
    model = popsim.Model(**options)
    locations = tuple(map(model.history.parse_location, demes.split(",")))
    locations *= count_individuals(state) // len(locations)
    chain = build_neutral_chain(model, build_sample(model, state, locations, (0, 1), sexes), (0, 1))
    rates = {None: (0.5, 0.5), 0.2: (0.2, 0.2)}.get(options.get("recombination"), (0.3, 0.05))
    names = [model.genome.get_inheritance_mode(locus).name for locus in (0, 1)]
    rates = (0, 0) if names[0] == names[1] and model.genome.inheritance_mode.is_haploid else rates
    expected = EnumeratedPopulation(model, names, rates).compute_survival(
        state, locations, sexes, 3
    )
    t = np.arange(1, 4)
    actual = [distributions.compute_survival(chain, locus, t) for locus in "ij"]
    actual.append(distributions.compute_joint_survival(chain, t, t))
    assert np.transpose(actual) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("pair", [("autosome", "X"), ("Y", "maternal"), ("X", "Y")])
def test_loci_of_two_modes_have_their_own_moments_and_a_joint_distribution(pair):
    common, t = MONOGAMY | {"population_size": 6, "state": "q11"}, np.arange(400)
    joint = analysis.exact(**common, **build_locus_options(*pair))
    table = theory.joint_survival(t[:, None], t, **common, **build_locus_options(*pair))
    assert (table[:, 0].sum(), table[0].sum()) == pytest.approx((joint.mean_i, joint.mean_j))
    assert table.sum() == pytest.approx(joint.cov + joint.mean_i * joint.mean_j, rel=1e-11)
    assert joint.mean_j == pytest.approx(analysis.exact(**common, inheritance=pair[1]).mean_i)
    if pair == ("Y", "maternal"):
        # Two brothers have one mother too.
        assert joint.corr > 0.1


def test_z_and_w_mirror_x_and_y():
    def compute_values(mode, male_fraction):
        options = {
            "mating": "two-sexes",
            "male_share": male_fraction,
            "state": "q11",
        } | build_locus_options(mode)
        actual = analysis.exact(population_size=10, cloning=0.2, **options)
        return actual.mean_i, actual.var_i, actual.cov, actual.p_equal

    assert compute_values("Z", 0.7) == pytest.approx(compute_values("X", 0.3), rel=1e-12)
    assert compute_values("W", 0.7) == pytest.approx(compute_values("Y", 0.3), rel=1e-12)


def test_x_has_wrights_effective_size():
    actual = analysis.exact(**TWO_SEXES | {"population_size": 10**6}, inheritance="X")
    females, males = 6e5, 4e5
    assert actual.mean_i / 2 == pytest.approx(9 * females * males / (4 * males + 2 * females), 1e-5)


@pytest.mark.parametrize(("morgans", "r"), [(0.1, 0.099931), (0.5, 0.412266), (1, 0.495710)])
def test_r_comes_from_the_map_function_of_interference(morgans, r):
    genome = {"sequence_length": 1001, "recombination_rate": morgans / 1000, "interference": 5}
    actual = analysis.exact(**HERMAPHRODITES, **genome)
    assert actual.r == pytest.approx(r, abs=5e-7)
    assert actual.corr == pytest.approx(
        analysis.exact(**HERMAPHRODITES, recombination=actual.r).corr
    )


def test_a_time_that_never_varies_has_no_correlation_and_no_verdict():
    one_male = TWO_SEXES | {"male_share": 0.2, "inheritance": "Y", "state": "q11", "demes": "@0,@1"}
    actual = analysis.exact(**one_male)
    assert (actual.mean_i, actual.var_i) == (1, 0) and math.isnan(actual.corr) and actual.note
    with pytest.raises(PopsimError, match="always 1"):
        analysis.validate(**one_male)


@pytest.mark.parametrize("options", [HERMAPHRODITES | CLONES, TWO_SEXES | TWO_MAPS])
def test_the_matrix_and_lemma_1_follow_the_model(options):
    matrix = theory.transition_matrix(**options, state_count=13)
    start, t = matrix.states.index("q12"), 4
    uncoalesced = np.linalg.matrix_power(matrix.probabilities, t)[start, :-1].sum()
    assert uncoalesced == pytest.approx(theory.joint_survival(t, t, **options), rel=1e-12)
    exact, marginal = analysis.exact(**options), theory.single_locus_moments(**options)
    assert (marginal.mean, marginal.variance) == pytest.approx((exact.mean_i, exact.var_i))


@pytest.mark.parametrize(
    ("function", "options", "reason"),
    [
        (theory.effective_size, HERMAPHRODITES | CLONES, "paper's model"),
        (
            theory.effective_size,
            HERMAPHRODITES | build_locus_options("maternal"),
            "nobody has two copies",
        ),
        (theory.single_locus_moments, TWO_SEXES | build_locus_options("Y"), '"diff"'),
        (theory.transition_matrix, TWO_SEXES | build_locus_options("X"), "for autosomes"),
        (theory.transition_matrix, TWO_SEXES | CLONES, "leave out the sexes"),
        (analysis.exact, HERMAPHRODITES | TWO_MAPS | {"scenario": "iv"}, "paper's model"),
        (analysis.exact, HERMAPHRODITES | {"cloning": 1}, "never meet"),
        (analysis.exact, TWO_SEXES | build_locus_options("Y"), "must be q11"),
        (
            analysis.exact,
            TWO_SEXES | build_locus_options("Y") | {"state": "q11", "ld": 0.1},
            "can recombine",
        ),
        (
            analysis.exact,
            TWO_SEXES | build_locus_options("autosome", "X") | {"ld": 0.1},
            "autosome and X",
        ),
    ],
)
def test_formulas_reject_models_that_they_do_not_cover(function, options, reason):
    with pytest.raises(PopsimError, match=reason):
        function(**options)


def test_sexes_halve_the_demes_that_two_loci_can_have():
    options = {"demography": build_islands(4, 10, 0.05), "demes": "d0", "mating": "two-sexes"}
    actual = analysis.exact(**options, inheritance="X")
    assert math.isnan(actual.corr) and actual.mean_i > 0 and "is 3 where their sex" in actual.note
