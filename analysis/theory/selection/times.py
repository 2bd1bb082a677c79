"""The distribution of a coalescence time under selection: a table, then neutral tails."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import Sample
from popsim.analysis.theory.distributions import compute_survival
from popsim.analysis.theory.propagation import compute_one_locus_moments
from popsim.analysis.theory.timeline import Chain
from popsim.io.model_loading import Model
from popsim.model.demography import Location
from popsim.utils.arrays import Array, Floats, Integers


class OneLocusChain(Chain):
    """A chain that does not enumerate two-locus states."""

    @property
    def one_locus_reason(self) -> str:
        return "under selection the chain follows one locus at a time"


class NeutralTail(NamedTuple):
    """The neutral `chain` that lineages follow from the time `start` back."""

    chain: Chain
    start: int


class TimeDistribution(NamedTuple):
    """The distribution of one locus's coalescence time T."""

    # float64 [t]: the probability of coalescing at time t, before entering any tail.
    pmf: Floats
    # The probability of entering each tail.
    tails: dict[NeutralTail, float]

    def evaluate_survival(self, times: Integers) -> Floats:
        """Return P(T > t) for each t in `times`."""
        probabilities = np.r_[np.cumsum(self.pmf[::-1])[::-1], 0][
            np.minimum(times + 1, len(self.pmf))
        ]
        for (chain, start), weight in self.tails.items():
            probabilities = probabilities + weight * compute_survival(
                chain, "i", np.maximum(times - start, 0)
            )
        return probabilities

    def compute_moments(self, order: int, centre: float = 0) -> Floats:
        """Return E[(T − centre)^a] for a ≤ order, as float64 [a]."""
        powers = np.arange(order + 1)[:, None]
        total = (np.arange(len(self.pmf), dtype=float) - centre) ** powers @ self.pmf
        for (chain, start), weight in self.tails.items():
            total += weight * compute_one_locus_moments(chain, order, (centre - start,) * 2)[:, 0]
        return total / total[0]


def mix_distributions(
    distributions: list[TimeDistribution], fractions: list[float]
) -> TimeDistribution:
    pmf, tails = (
        np.zeros(max(len(distribution.pmf) for distribution in distributions)),
        dict[NeutralTail, float](),
    )
    for distribution, fraction in zip(distributions, fractions, strict=True):
        pmf[: len(distribution.pmf)] += fraction * distribution.pmf
        for tail, weight in distribution.tails.items():
            tails[tail] = tails.get(tail, 0) + fraction * weight
    return TimeDistribution(pmf, tails)


def iter_neutral_chains(
    model: Model, generation: int, apart: Floats, together: Floats
) -> Iterator[tuple[Chain, Floats]]:
    """Yield a chain and its weights for each possible location of two lineages in `generation`.

    `apart` is float64 [..., deme, deme] and `together` is float64 [..., deme].
    """
    history = model.history
    if history.is_constant:
        # All generations then have the same chain, which can be cached.
        generation = 0
    for a, b in zip(*np.triu_indices(together.shape[-1]), strict=True):
        locations = Location(int(a), generation), Location(int(b), generation)
        if a == b:
            options = [
                (Sample("q11", locations, ()), apart[..., a, a]),
                (Sample("q12", locations[:1], ()), together[..., a]),
            ]
        else:
            options = [(Sample("q11", locations, ()), apart[..., a, b] + apart[..., b, a])]
        for sample, weights in options:
            if weights.any():
                yield OneLocusChain(history, model.mating_system, sample), weights


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectedChain(OneLocusChain):
    """A chain under selection, which has only the marginal `distributions` of loci i and j."""

    distributions: tuple[TimeDistribution, TimeDistribution]

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    @property
    def parameters(self) -> None:
        return None

    @property
    def has_equal_marginals(self) -> bool:
        return False


def build_selected_chain(
    model: Model, sample: Sample, loci: tuple[int, int], distributions: list[TimeDistribution]
) -> SelectedChain:
    first, second = distributions
    assert all(
        math.isclose(distribution.evaluate_survival(np.array(-1)), 1, rel_tol=1e-6)
        for distribution in distributions
    )
    rate = model.genome.compute_recombination(loci)
    return SelectedChain(
        model.history, model.mating_system, sample, rate, distributions=(first, second)
    )


@compute_survival.register
def _compute_selected_survival(chain: SelectedChain, locus: str, generations: Array) -> Array:
    return chain.distributions["ij".index(locus)].evaluate_survival(np.asarray(generations))


@compute_one_locus_moments.register
def _compute_selected_moments(chain: SelectedChain, order: int, centres: tuple) -> Array:
    return np.transpose(
        [
            distribution.compute_moments(order, centre)
            for distribution, centre in zip(chain.distributions, centres, strict=True)
        ]
    )
