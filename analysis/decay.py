"""The exact correlation of two loci's coalescence times, as a function of their distance."""

import contextlib
import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import Sample
from popsim.analysis.theory.inputs import (
    build_neutral_chain,
    compute_recombination_rates,
    require_neutral,
)
from popsim.analysis.theory.limits import compute_leading_term
from popsim.analysis.theory.moments import compute_means, compute_moments
from popsim.analysis.theory.timeline import Chain
from popsim.io.model_loading import Model
from popsim.model.chromosomes import ChromosomalGenome, GenomicPosition
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, map_batches

_SUBJECT = "the picture of correlation against distance"
# With more than two demes each point takes seconds, so the curve has fewer points.
_POINT_COUNT, _REDUCED_POINT_COUNT, _MAX_FAST_GROUP_COUNT = 48, 16, 2
# The curve starts where a lineage expects this many crossovers between the loci before coalescing.
_MIN_EXPECTED_CROSSOVERS = 0.003


class DecayCurve(NamedTuple):
    """Corr(T_i, T_j) as float64 [point]. `x` is in bases if `on_chromosome`, and otherwise r."""

    on_chromosome: bool
    x: Floats
    corr: Floats
    # The paper's limit at each x, or NaN.
    limit: Floats
    # The x of the requested loci, which is infinite if they are on different chromosomes.
    requested_x: float
    unlinked_corr: float


def build_decay_chain(model: Model, sample: Sample, loci: tuple[int, int]) -> Chain:
    """Return the chain of `loci`, or raise if no curve can be computed for them."""
    require_neutral(model, _SUBJECT)
    mode_i, mode_j = sample.modes
    if mode_i != mode_j or mode_i.is_haploid:
        raise PopsimError(
            f"{_SUBJECT} is for loci that can recombine on one chromosome, and these have "
            f"{' and '.join(dict.fromkeys((mode_i.name, mode_j.name)))} inheritance"
        )
    if (chain := build_neutral_chain(model, sample, loci)).one_locus_reason:
        raise PopsimError(f"{_SUBJECT} needs two loci, and {chain.one_locus_reason}")
    return chain


def compute_decay_curve(
    model: Model, sample: Sample, loci: tuple[int, int], scenario: str | None
) -> DecayCurve:
    chain, genome = build_decay_chain(model, sample, loci), model.genome
    point_count = (
        _POINT_COUNT if chain.max_group_count <= _MAX_FAST_GROUP_COUNT else _REDUCED_POINT_COUNT
    )
    min_rate = min(0.01, _MIN_EXPECTED_CROSSOVERS / compute_means(chain)[0])
    if isinstance(genome, ChromosomalGenome):
        requested_x, chains = _build_chains_by_distance(chain, genome, loci, min_rate, point_count)
    else:
        requested_x, chains = (
            float(chain.recombination),
            _build_chains_by_rate(chain, min_rate, point_count),
        )
    all_chains = [*chains.values(), build_neutral_chain(model, sample)]
    *corr, unlinked_corr = map_batches(
        lambda batch: compute_moments(all_chains[batch.start]).corr,
        iter_batches(len(all_chains), 1),
        1,
        len(all_chains),
        "distances",
    )
    limit = [_compute_limit_correlation(point, scenario) for point in chains.values()]
    on_chromosome = isinstance(genome, ChromosomalGenome)
    return DecayCurve(
        on_chromosome,
        np.array([*chains]),
        np.array(corr),
        np.array(limit),
        requested_x,
        unlinked_corr,
    )


def _build_chains_by_distance(
    chain: Chain,
    genome: ChromosomalGenome,
    loci: tuple[int, int],
    min_rate: float,
    point_count: int,
) -> tuple[float, dict[float, Chain]]:
    """Return the distance between `loci`, and a chain for each distance on the curve.

    Locus j moves from locus i to the chromosome's end: on the side where it is, or else on the
    longer side.
    """
    i, j = (genome.positions[locus] for locus in loci)
    requested_x = (
        abs(j.position - i.position) if i.chromosome_index == j.chromosome_index else math.inf
    )
    to_end = genome.chromosomes[i.chromosome_index].length - 1 - i.position
    goes_right = j.position > i.position if 0 < requested_x < math.inf else to_end >= i.position
    if not (max_distance := to_end if goes_right else i.position):
        raise PopsimError(f"{_SUBJECT} needs a chromosome of more than one base")

    def build_chain_at(distance: float) -> Chain:
        moved = GenomicPosition(
            i.chromosome_index, i.position + int(distance if goes_right else -distance)
        )
        rate, sex_specific_rates = compute_recombination_rates(
            replace(genome, positions=(i, moved)), (0, 1)
        )
        return replace(chain, recombination=rate, sex_specific_rates=sex_specific_rates)

    min_distance = 1
    while (
        1000 * min_distance <= max_distance
        and build_chain_at(10 * min_distance).recombination < min_rate
    ):
        min_distance *= 10
    distances = _build_grid(requested_x, min_distance, max_distance, point_count).round()
    return requested_x, {distance: build_chain_at(distance) for distance in distances.tolist()}


def _build_chains_by_rate(chain: Chain, min_rate: float, point_count: int) -> dict[float, Chain]:
    """Return a chain for each r. The sexes' rates keep their ratio, until the larger is 1/2."""
    ratios = [rate / chain.recombination for rate in chain.sex_specific_rates]
    rates = _build_grid(
        float(chain.recombination), min_rate, float(0.5 / max(ratios, default=1)), point_count
    )
    return {
        r: replace(
            chain,
            recombination=Fraction(r),
            sex_specific_rates=tuple(Fraction(r) * ratio for ratio in ratios),
        )
        for r in rates.tolist()
    }


def _build_grid(requested_x: float, first: float, last: float, point_count: int) -> Floats:
    """Return a geometric grid that includes `requested_x`, if that is positive and finite."""
    anchors = [first, last, requested_x] if 0 < requested_x < math.inf else [first, last]
    return np.union1d(np.geomspace(min(anchors), max(anchors), point_count), anchors)


def _compute_limit_correlation(chain: Chain, scenario: str | None) -> float:
    if scenario and chain.parameters:
        # A scenario may apply at only some values of r.
        with contextlib.suppress(PopsimError):
            return compute_leading_term(scenario, chain.parameters, chain.sample.state).corr
    return math.nan
