"""`exact.p_both`. Comparisons with drops are at 4 standard errors: 1 false alarm in 15,000."""

import math

import numpy as np
import pytest

import popsim
from popsim import analysis
from tests.models import SPLIT


def build_pedigree(*rows, extra_columns=()):
    return popsim.read_pedigree(
        dict(zip(("id", "mother", "father", *extra_columns), zip(*rows, strict=True), strict=True))
    )


def parse_pedigree(text):
    rows = [[None if name == "N" else name for name in row] for row in text.split()]
    return build_pedigree(*rows)


SELFED, HALF_SIBS = parse_pedigree("PNN APP"), parse_pedigree("PNN BPN CPN ABC")
WEIR_COCKERHAM = parse_pedigree("PNN QNN DPQ EPQ CDE BDC ACB")


def compute_p_both(source, individuals="A", **options):
    return analysis.condition(source, individuals=individuals, drops=0, **options).exact.p_both


@pytest.mark.parametrize("r", [0, 0.13, 0.5, 1])
def test_known_pedigrees(r):
    both_or_neither = r**2 + (1 - r) ** 2
    polynomial = np.polyval([1, 4, 10, 20, 47, 36, 10, 128], 1 - 2 * r) / 512
    assert compute_p_both(SELFED, recombination=r) == pytest.approx(both_or_neither / 2)
    assert compute_p_both(HALF_SIBS, recombination=r) == pytest.approx(
        (1 - r) ** 2 * both_or_neither / 8
    )
    assert compute_p_both(WEIR_COCKERHAM, recombination=r) == pytest.approx(polynomial)


def test_breeders_records_hold():
    rows = [("P", None, None, 0, 0), ("H", "P", "P", 1, 0), ("L", "P", "P", 0, 2)]
    lines = build_pedigree(*rows, extra_columns=("doubled_haploid", "selfed"))
    assert compute_p_both(lines, "H", recombination=0.2) == 1
    twice_selfed = parse_pedigree("PNN BPP ABB")
    assert compute_p_both(lines, "L", recombination=0.2) == compute_p_both(
        twice_selfed, recombination=0.2
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("state", "individuals"),
    [("q12", [11]), ("q11", [0, 12]), ("q4", [1, "g1i2", 3]), ("q1", [0, 1, "g2i2", 3])],
)
def test_drops_agree_in_a_population_and_in_its_pedigree(state, individuals):
    population = popsim.on_demand(demography=SPLIT, recombination=0.15, generations=7, seed=2)
    result = analysis.condition(population, state=state, individuals=individuals, drops=200_000)
    exact = result.exact.p_both
    assert abs(result.drops.p_both - exact) <= 4 * math.sqrt(exact * (1 - exact) / 200_000)
    assert exact > 1e-3
    ids = [name if isinstance(name, str) else f"g0i{name}" for name in individuals]
    table = popsim.pedigree(population)
    assert compute_p_both(table, ids, state=state, recombination=0.15) == pytest.approx(exact)


def test_its_integral_along_a_chromosome_is_the_variance_of_the_ibd_fraction():
    # Gauss-Legendre quadrature over the distance between two points on one Morgan.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    distances = (nodes + 1) / 2
    probabilities = [
        compute_p_both(WEIR_COCKERHAM, recombination=-math.expm1(-2 * d) / 2) for d in distances
    ]
    genome = {"sequence_length": 10**8, "recombination_rate": 1e-8}
    result = analysis.condition(WEIR_COCKERHAM, individuals="A", **genome, drops=50_000, seed=1)
    variance = weights @ ((1 - distances) * probabilities) - result.exact.p_coalesce**2
    squares = (result.drops.shares - result.exact.p_coalesce) ** 2
    assert abs(squares.mean() - variance) < 4 * squares.std() / 50_000**0.5 < variance / 20


def test_past_its_limit_it_is_missing_with_a_note(command):
    line = "condition -N 300 --generations 40 --individuals 0 --drops 9 --tolerance 0.4 --seed 1"
    result = command(line + " --json").json
    assert result["exact"]["p_both"] is None
    assert any("too many ancestors" in note for note in result["notes"])
