"""The position and effect of a new mutation, as functions of its random word.

The word is the key of a stream. Draw 0 gives the position, draw 1 the mutation type, and the later
draws the selection coefficient. `_add_mutation` in `haplotype_meiosis.py` stores the mutation.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from popsim.engine.binary_search import find_floor_index
from popsim.engine.crossovers import PoissonCrossovers, build_poisson_crossovers
from popsim.engine.linkage import build_linkage_map
from popsim.engine.portable_math import exp, log
from popsim.engine.rng import get_random_word
from popsim.model.dfe import DISTRIBUTIONS, MAX_COEFFICIENT
from popsim.model.genetic_map import compute_chromosome_offsets
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array, Floats, Integers, Word
from popsim.utils.jit import inline, kernel

_FIXED, _EXPONENTIAL, _GAMMA, _NORMAL, _UNIFORM, _WEIBULL, _LOGNORMAL, _ = range(len(DISTRIBUTIONS))


class MutationTargets(NamedTuple):
    """The regions in which mutations arise, split into intervals at the knots of the genetic map.

    The rank of a base is the number of bases in the regions before it.

    Attributes:
        ranks: int64 [interval + 1], the rank of its first base. The last is the total count.
        chromosome_indices: int64 [interval].
        positions: int64 [interval], its first base, with the chromosomes concatenated.
        units: uint64 [interval], the map unit of that base. If any of the chromosomes needs
            `SexSpecificCrossovers`, there is no single map, and positions serve as units.
        slopes: uint64 [interval], the units per base.
    """

    ranks: Integers
    chromosome_indices: Integers
    positions: Integers
    units: Array
    slopes: Array


class MutationModel(NamedTuple):
    """The distribution of a gamete's new mutations.

    Attributes:
        count_distribution: Their number, which is that of crossovers on a map of U Morgans.
        targets: Their possible positions.
        cumulative_fractions: float64 [mutation type], the total fraction of the types before it.
        distributions: int64 [mutation type], the index of its distribution in DISTRIBUTIONS.
        parameters: float64 [mutation type, 2], the parameters of that distribution.
        breaks: float64 [mutation type, level], the coefficients at which the dominance changes,
            padded with infinity.
        dominance: float64 [mutation type, level].
    """

    count_distribution: PoissonCrossovers
    targets: MutationTargets
    cumulative_fractions: Floats
    distributions: Integers
    parameters: Floats
    breaks: Floats
    dominance: Floats


def _build_mutation_targets(model: ParsedModel) -> MutationTargets:
    chromosomes, dfe = model.genome.chromosomes, model.natural_selection.dfe  # type: ignore[union-attr]
    regions, intervals = np.array(dfe.regions), []  # type: ignore[union-attr]
    chromosome_indices = np.unique(regions[:, 0]).tolist()
    is_plain = all(
        chromosomes[chromosome_index].is_plain for chromosome_index in chromosome_indices
    )
    for chromosome_index in chromosome_indices:
        _, knots, (units, *_), (slopes, *_) = build_linkage_map(chromosomes[chromosome_index])
        if not is_plain:
            units = knots.astype(np.uint64)
            slopes = np.ones_like(slopes)
        region_bounds = regions[regions[:, 0] == chromosome_index, 1:].ravel()
        boundaries = np.union1d(region_bounds, knots)
        is_inside = region_bounds.searchsorted(boundaries[:-1], "right") % 2 == 1
        interval_starts = boundaries[:-1][is_inside]
        lengths = np.diff(boundaries)[is_inside]
        knot = knots.searchsorted(interval_starts, "right") - 1
        start_units = units[knot] + (interval_starts - knots[knot]).astype(np.uint64) * slopes[knot]
        positions = compute_chromosome_offsets(chromosomes)[chromosome_index] + interval_starts
        intervals.append(
            (
                lengths,
                np.full(len(interval_starts), chromosome_index),
                positions,
                start_units,
                slopes[knot],
            )
        )
    lengths, *columns = map(np.concatenate, zip(*intervals, strict=True))
    return MutationTargets(np.r_[0, lengths.cumsum()], *columns)


@functools.lru_cache(maxsize=16)
def build_mutation_model(model: ParsedModel) -> MutationModel:
    dfe = model.natural_selection.dfe
    assert dfe
    mutation_types = dfe.selected_types or dfe.mutation_types
    cumulative_fractions = np.cumsum(
        [0, *(mutation_type.fraction for mutation_type in mutation_types)]
    )
    level_count = max(len(component.dominance) for component in mutation_types)

    def pad_rows(rows: list[tuple[float, ...]], width: int) -> Floats:
        return np.array([[*row, *[math.inf] * (width - len(row))] for row in rows])

    return MutationModel(
        build_poisson_crossovers(dfe.mutations_per_gamete)._replace(vectorized_count=0),
        _build_mutation_targets(model),
        cumulative_fractions[:-1] / cumulative_fractions[-1],
        np.array(
            [
                list(DISTRIBUTIONS).index(mutation_type.distribution)
                for mutation_type in mutation_types
            ]
        ),
        pad_rows([mutation_type.parameters for mutation_type in mutation_types], 2),
        pad_rows([mutation_type.breaks for mutation_type in mutation_types], level_count),
        pad_rows([mutation_type.dominance for mutation_type in mutation_types], level_count),
    )


@inline
def rank_to_unit(targets: MutationTargets, rank: int) -> Word:
    interval = find_floor_index(targets.ranks, rank)
    return (
        targets.units[interval]
        + np.uint64(rank - targets.ranks[interval]) * targets.slopes[interval]
    )


def ranks_to_positions(targets: MutationTargets, ranks: Integers) -> Integers:
    """Return the positions of `ranks`, with the chromosomes concatenated."""
    intervals = targets.ranks.searchsorted(ranks, "right") - 1
    return targets.positions[intervals] + ranks - targets.ranks[intervals]


@inline
def _draw_uniform(word: Word, draw_index: int) -> float:
    """Return draw `draw_index` of a mutation's stream, strictly between 0 and 1."""
    return (np.int64(get_random_word(word, np.uint64(draw_index)) >> 12) + 0.5) * 2.0**-52


@kernel
def _draw_normal(word: Word, draw_index: int) -> tuple[float, int]:
    """Return a standard normal variate by the polar method, and the next unused `draw_index`."""
    while True:
        x = 2 * _draw_uniform(word, draw_index) - 1
        y = 2 * _draw_uniform(word, draw_index + 1) - 1
        draw_index += 2
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * log(square) / square), draw_index


@inline
def _draw_gamma(word: Word, shape: float) -> float:
    """Return a gamma variate of scale 1, by the method of Marsaglia and Tsang (2000).

    A `shape` below 1 is obtained from a variate of `shape + 1`.
    """
    d = shape + (shape < 1) - 1 / 3
    draw_index = np.int64(3)
    while True:
        x, draw_index = _draw_normal(word, draw_index)
        root = 1 + x / math.sqrt(9 * d)
        uniform_draw = _draw_uniform(word, draw_index)
        draw_index += 1
        cube, square = root * root * root, x * x
        if root <= 0:
            continue
        if uniform_draw < 1 - 0.0331 * square * square or log(uniform_draw) < square / 2 + d * (
            1 - cube + log(cube)
        ):
            return d * cube * (exp(log(_draw_uniform(word, 2)) / shape) if shape < 1 else 1.0)


@inline
def _draw_coefficient(word: Word, distribution: int, first: float, second: float) -> float:
    """Draw a selection coefficient. `first` and `second` are the distribution's parameters."""
    if distribution == _FIXED:
        return first
    if distribution == _GAMMA:
        return first / second * _draw_gamma(word, second)
    if distribution == _UNIFORM:
        return first + (second - first) * _draw_uniform(word, 2)
    if distribution in (_EXPONENTIAL, _WEIBULL):
        exponential = -log(_draw_uniform(word, 2))
        return first * (
            exponential if distribution == _EXPONENTIAL else exp(log(exponential) / second)
        )
    normal = first + second * _draw_normal(word, np.int64(2))[0]
    if distribution == _NORMAL:
        return normal
    return exp(normal) if distribution == _LOGNORMAL else -exp(normal)


@inline
def draw_rank(targets: MutationTargets, word: Word) -> int:
    """Return the rank of a new mutation's base."""
    base_count = targets.ranks[-1]
    return min(base_count - 1, int(base_count * _draw_uniform(word, 0)))


@kernel
def draw_effect(mutation_model: MutationModel, word: Word) -> tuple[float, float]:
    """Return a new mutation's selection coefficient and dominance."""
    mutation_type = find_floor_index(mutation_model.cumulative_fractions, _draw_uniform(word, 1))
    first = mutation_model.parameters[mutation_type, 0]
    second = mutation_model.parameters[mutation_type, 1]
    coefficient = _draw_coefficient(
        word, mutation_model.distributions[mutation_type], first, second
    )
    coefficient = max(-MAX_COEFFICIENT, min(MAX_COEFFICIENT, coefficient))
    level = 0
    while mutation_model.breaks[mutation_type, level] <= coefficient:
        level += 1
    return coefficient, mutation_model.dominance[mutation_type, level]
