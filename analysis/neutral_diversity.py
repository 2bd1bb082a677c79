"""The exact neutral diversity of samples, for chromosomes of each inheritance mode."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from popsim.analysis.theory.outcomes import EITHER_SEX
from popsim.analysis.theory.pairs import Carrier, CarrierPair, PairChain, iter_pair_chains
from popsim.io.model_loading import Model
from popsim.model.coalescence import require_common_ancestor
from popsim.model.demography import Location
from popsim.model.inheritance import FEMALE, MALE, InheritanceMode
from popsim.model.size_table import build_size_table
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import report_progress
from popsim.utils.progress import track_progress, track_task
from popsim.utils.resources import require_memory

# The number of sampled individuals of each carrier, sorted by carrier.
CarrierCounts = tuple[tuple[Carrier, int], ...]


def _count_carriers(model: Model, sample: SampleSet, mode: InheritanceMode) -> CarrierCounts:
    """Count the individuals of `sample` that have a chromosome of `mode`. Two are required."""
    demes = build_size_table(model.history).find_deme(sample.individuals, sample.steps)
    sexes = np.full(len(demes), EITHER_SEX)
    if mode.is_sex_linked:
        is_male = sample.ancestry.get_sexes(sample.steps, sample.individuals) == "M"
        sexes = np.where(is_male, MALE, FEMALE)
    locations = map(Location, demes.tolist(), sample.steps.tolist(), strict=True)
    individuals = zip(locations, sexes.tolist(), strict=True)
    counts = Counter(carrier for carrier in individuals if _count_copies(mode, carrier))
    if counts.total() < 2:
        raise PopsimError(
            f"diversity needs two individuals with a {mode} chromosome, and the sample has "
            f"{counts.total()}. Give more --samples, or choose with --chromosome."
        )
    return tuple(sorted(counts.items()))


def _count_copies(mode: InheritanceMode, carrier: Carrier) -> int:
    _, sex = carrier
    return len(mode.slots[FEMALE if sex == EITHER_SEX else sex])


def _count_pairs(mode: InheritanceMode, counts: CarrierCounts) -> dict[CarrierPair, int]:
    """Return the number of pairs of copies for each `CarrierPair` that has any."""
    pair_counts: dict[CarrierPair, int] = {
        (carrier,): count for carrier, count in counts if _count_copies(mode, carrier) == 2
    }
    for (x, x_count), (y, y_count) in itertools.combinations_with_replacement(counts, 2):
        individual_pairs = x_count * (x_count - 1) // 2 if x == y else x_count * y_count
        if individual_pairs:
            pair_counts[x, y] = individual_pairs * _count_copies(mode, x) * _count_copies(mode, y)
    return pair_counts


def _list_generations(pair: CarrierPair) -> list[int]:
    return [location.generation for location, _ in pair]


def _build_chains(
    model: Model, mode: InheritanceMode, samples: Iterable[CarrierCounts]
) -> list[PairChain]:
    """Return validated, unsolved chains: usually one for each pair of sampled generations."""
    max_counts: Counter[Carrier] = Counter()
    for counts in samples:
        max_counts |= Counter(dict(counts))
    locations = {location for location, _ in max_counts}
    require_common_ancestor(model, locations, locations, "So T is infinite.")
    groups = defaultdict(list)
    for pair in _count_pairs(mode, tuple(sorted(max_counts.items()))):
        groups[frozenset(_list_generations(pair))].append(pair)
    return [chain for pairs in groups.values() for chain in iter_pair_chains(model, mode, pairs)]


def _sum_branch_lengths(chain: PairChain, samples: Iterable[CarrierCounts]) -> Floats:
    """Return float64 [(sum, pair count), sample, (between, within)] for the pairs of `chain`.

    The sum is of half the expected branch length. T counts from the younger individual, so the
    older one's branch is shorter than T.
    """
    rows = []
    for counts in samples:
        report_progress()
        pair_counts = _count_pairs(chain.sample.modes[0], counts)
        rows.append(np.array([pair_counts.get(pair, 0) for pair in chain.pairs], float))
    is_within = np.array([len(pair) == 1 for pair in chain.pairs])
    weights = np.array(rows)[:, None] * [~is_within, is_within]
    gaps = np.array([np.ptp(_list_generations(pair)) for pair in chain.pairs])
    times = chain.sum_mean_times(weights.reshape(-1, len(chain.pairs))).reshape(-1, 2)
    return np.array([times - weights @ gaps / 2, weights.sum(axis=2)])


def compute_neutral_times(
    model: Model, samples: Iterable[SampleSet], modes: Sequence[InheritanceMode]
) -> Mapping[InheritanceMode, Floats]:
    """Return half the mean branch length between two copies, for each of the distinct `modes`.

    Each array is float64 [sample, (between individuals, within)]. The second value is NaN if no
    sampled individual has two copies. All input is validated before any chain is solved.
    """
    # Samples with equal counts share a row.
    rows: dict[InheritanceMode, dict[CarrierCounts, int]] = {mode: {} for mode in modes}
    row_indices: dict[InheritanceMode, list[int]] = {mode: [] for mode in modes}
    for sample in samples:
        report_progress()
        for mode in modes:
            counts = _count_carriers(model, sample, mode)
            row_indices[mode].append(rows[mode].setdefault(counts, len(rows[mode])))
    chains = [(mode, chain) for mode in modes for chain in _build_chains(model, mode, rows[mode])]
    require_memory(
        32 * max(len(rows[mode]) * len(chain.pairs) for mode, chain in chains),
        "weighting the pairs of these samples",
        "Ask for fewer --replicates.",
    )
    totals = {mode: np.zeros((2, len(rows[mode]), 2)) for mode in modes}
    with track_progress(len(chains), "exact neutral chains") as advance:
        # Each chain is released once it is solved, because it caches its transition matrices.
        while chains:
            mode, chain = chains.pop()
            with track_task(advance, 1):
                totals[mode] += _sum_branch_lengths(chain, rows[mode])
    return {
        mode: (sums / np.where(pair_counts > 0, pair_counts, np.nan))[row_indices[mode]]
        for mode, (sums, pair_counts) in totals.items()
    }
