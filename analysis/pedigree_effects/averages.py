"""One pedigree's averages of E[T | pedigree, sample], of its square, and of E[T² | …]."""

import functools
import math
from typing import NamedTuple

import numpy as np

from popsim.analysis.kinship.all_pairs import (
    PairValues,
    advance_generation,
    build_founder_values,
    estimate_coalescence_depth,
    get_deme_indices,
    get_max_size_from,
    get_row_parents,
    iter_spans_oldest_first,
)
from popsim.analysis.kinship.ploidy import breed_locus_parents
from popsim.analysis.states import Sample
from popsim.analysis.theory.distributions import compute_survival
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.theory.moments import compute_mean_and_variance
from popsim.analysis.tracing.sampling import draw_samples
from popsim.engine.descent import Descent
from popsim.engine.rng import derive_population_keys
from popsim.io.model_loading import Model
from popsim.model.inheritance import AUTOSOME
from popsim.model.model import is_paper_model
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.jit import kernel
from popsim.utils.parallel import report_progress
from popsim.utils.parsing import MAX_GENERATIONS, parse_integer

# The cost grows as N³, so a larger population would take weeks.
MAX_SIZE = 5000
# The probability, after the burn-in, that a pair reaches the founders without coalescing.
FOUNDER_TOLERANCE = 1e-7
_MAX_PARTNERS, _OLDER_HAPLOTYPE_COUNT = 8, 64


def is_stationary(model: Model, sample: Sample) -> bool:
    """Return whether T has the same distribution if the sample is taken any time earlier."""
    event_times = [] if model.history.is_constant else model.history.event_times
    family_times = (generation + 1 for generation in model.mating_system.family_generations)
    sample_times = (location.generation for location in sample.locations)
    return max([*event_times, *family_times, *sample_times]) <= sample.origin


def resolve_generation_count(model: Model, sample: Sample, generations: object) -> int:
    """Return the number of generations in each pedigree from which the sample is taken in turn."""
    size = get_max_size_from(model, sample.origin)
    size_name = "population size N" if model.population_size else "the largest generation"
    parse_integer(f"{size_name} for exact values of all pairs", size, 1, MAX_SIZE)
    is_repeatable = is_stationary(model, sample)
    if generations is None:
        return max(4000, 50 * size) if is_repeatable else 1
    generation_count = parse_integer("generations", generations, 1, MAX_GENERATIONS)
    if generation_count > 1 and not is_repeatable:
        raise PopsimError(
            "only the sample's own generation can be measured here, as earlier ones have another "
            "past. Leave out --generations, and raise --replicates for more precision."
        )
    return generation_count


@functools.lru_cache(maxsize=32)
def compute_burn_in(model: Model, sample: Sample) -> int:
    """Return how many generations above the sample make the founders' influence negligible."""
    if is_paper_model(model):
        return estimate_coalescence_depth(model, FOUNDER_TOLERANCE)
    chain, gap = build_neutral_chain(model, sample), _get_older_generation(sample) - sample.origin
    times = gap + np.unique(np.geomspace(1, MAX_GENERATIONS, 600).astype(np.int64))
    survival = compute_survival(chain, "i", times)
    # The few pairs that pass a bottleneck uncoalesced may account for much of the variance.
    tail_moment = np.cumsum((survival * np.diff(times**2.0, append=times[-1] ** 2.0))[::-1])[::-1]
    is_significant = (survival > FOUNDER_TOLERANCE) | (
        tail_moment > 10 * FOUNDER_TOLERANCE * compute_mean_and_variance(chain)[1]
    )
    return int(times[min(int(is_significant.sum()), len(times) - 1)] - gap)


def estimate_pedigree_work(model: Model, sample: Sample, generations: int) -> float:
    """Estimate the time for one pedigree, in nanoseconds."""
    size = get_max_size_from(model, sample.origin)
    return 2e5 + (generations + compute_burn_in(model, sample)) * (size + 20) ** 2


def _get_older_generation(sample: Sample) -> int:
    return max(location.generation for location in sample.locations)


class Pairing(NamedTuple):
    """The pairs of haplotypes that represent a sample within one generation.

    For each row (shift, c, d) of `partners`, slot c of every member k of the first deme is paired
    with slot d of member k + shift of the second, modulo its size. `first` and `second` are the
    (offset, size) of the two demes.
    """

    first: tuple[int, int]
    second: tuple[int, int]
    partners: Integers


@functools.lru_cache(maxsize=32)
def _build_pairing(model: Model, sample: Sample) -> Pairing:
    """Choose the pairs. The children of a deme are exchangeable, so any partners will do.

    An individual's two slots are not exchangeable with separate sexes or big families, where the
    slot identifies the parent. Then all four combinations of slots must have equal weight.
    """
    first_members, second_members = (
        get_deme_indices(model, location) for location in sample.copy_locations[:2]
    )
    shifts, slot_pairs = range(1), [(0, 1)]
    if sample.state == "q11":
        shifts = range(1 if first_members == second_members else 0, len(second_members))[
            :_MAX_PARTNERS
        ]
        slot_pairs = slot_pairs if is_paper_model(model) else [(0, 0), (0, 1), (1, 0), (1, 1)]
    partners = np.array([(shift, *slots) for shift in shifts for slots in slot_pairs])
    return Pairing(
        (first_members.start, len(first_members)),
        (second_members.start, len(second_members)),
        partners,
    )


@kernel
def _accumulate(
    first_moments: PairValues,
    second_moments: PairValues,
    start: int,
    offsets: Integers,
    parents: Array,
    pairing: Pairing,
    sampled_stop: int,
    sums: Floats,
) -> None:
    """Advance the matrices of E[T] and E[T(T + 1)/2] through a block, oldest generation first.

    For each pair in the generations below `sampled_stop`, add E[T], E[T]² and E[T²] to `sums`.
    """
    (x_offset, x_size), (y_offset, y_size), partners = pairing
    width = first_moments.width
    for row in range(len(offsets) - 2, -1, -1):
        generation = start + row
        (row_parents, parent_count) = get_row_parents(offsets, parents, row)
        means = first_moments.matrices[1 - generation % 2]
        half_products = second_moments.matrices[1 - generation % 2]
        for partner in range(len(partners) if generation < sampled_stop else 0):
            b, c, d = partners[partner, 0], partners[partner, 1], partners[partner, 2]
            for a in range(x_size):
                index = (
                    row_parents[2 * (x_offset + a) + c] * width
                    + row_parents[2 * (y_offset + b) + d]
                )
                mean = 1 + means[index]
                sums[0] += mean
                sums[1] += mean * mean
                sums[2] += mean + 2 * half_products[index]
                b = b + 1 if b + 1 < y_size else 0
        advance_generation(first_moments, generation, row_parents, None, parent_count, 1.0)
        advance_generation(second_moments, generation, row_parents, None, parent_count, 0.0)
        means = first_moments.matrices[generation % 2]
        half_products = second_moments.matrices[generation % 2]
        for index in range(len(row_parents) // 2 * width):
            half_products[index] += means[index]


def compute_pedigree_averages(
    model: Model, sample: Sample, seed: int, replicate: int, generations: int
) -> Floats:
    """Return float64 [3]: the averages of E[T], E[T]² and E[T²] in pedigree `replicate`.

    After the burn-in, the sample is taken from each of `generations` generations in turn.
    """
    descent = Descent(model, derive_population_keys(seed, replicate))
    sums, start = np.zeros(3), _get_older_generation(sample)
    size, pairing = get_max_size_from(model, start), _build_pairing(model, sample)
    moments = build_founder_values(size, 0.0), build_founder_values(size, 0.0)
    sampled_stop = start + generations if start == sample.origin else 0
    all_generations = range(start, start + generations + compute_burn_in(model, sample))
    for span in iter_spans_oldest_first(size, all_generations):
        offsets, parents, _ = breed_locus_parents(AUTOSOME, descent, span)
        _accumulate(*moments, span.start, offsets, parents, pairing, sampled_stop, sums)
        report_progress((all_generations.stop - span.start) / len(all_generations))
    if not sampled_stop:
        return _average_across_generations(descent, sample, moments)
    return sums / (generations * pairing.first[1] * len(pairing.partners))


def _average_across_generations(
    descent: Descent, sample: Sample, moments: tuple[PairValues, PairValues]
) -> Floats:
    """Return the averages for two individuals of different generations.

    `moments` have been advanced to the older individual's generation. Its sex affects who descends
    from it, so its haplotypes are drawn at random.
    """
    younger, older = sorted(range(2), key=lambda rank: sample.locations[rank].generation)
    start, gap = _get_older_generation(sample), _get_older_generation(sample) - sample.origin
    model = descent.model
    copies = draw_samples(sample, descent.keys.sampling, np.arange(_OLDER_HAPLOTYPE_COUNT))
    older_haplotypes = copies.compute_haplotype_indices(model)[:, older]
    older_parents = breed_locus_parents(AUTOSOME, descent, range(start, start + 1)).parents
    cells = np.ix_(older_parents, older_parents[older_haplotypes])
    means, half_products = (
        values.matrices[1 - start % 2].reshape(values.width, -1)[cells] for values in moments
    )
    # [x, y, power]: for two haplotypes, the moments of the time above the older generation.
    table: Array = np.stack([1 + means, 1 + means + 2 * half_products], axis=-1)
    table[older_haplotypes, np.arange(len(older_haplotypes))] = 0
    for span in iter_spans_oldest_first(
        get_max_size_from(model, sample.origin), range(sample.origin, start)
    ):
        for parents in breed_locus_parents(AUTOSOME, descent, span).split_generations()[::-1]:
            table = ((table[::2] + table[1::2]) / 2)[parents]
    members = get_deme_indices(model, sample.locations[younger])
    mean_above, square_above = table[2 * members.start : 2 * members.stop].reshape(-1, 2).T
    terms = gap + mean_above, (gap + mean_above) ** 2, gap**2 + 2 * gap * mean_above + square_above
    return np.array([math.fsum(values.tolist()) for values in terms]) / len(mean_above)
