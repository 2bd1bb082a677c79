"""Mean coalescence times at one locus, for many pairs of copies from one chain."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from popsim.analysis.states import Sample
from popsim.analysis.theory.outcomes import State
from popsim.analysis.theory.propagation import propagate_one_locus_moments
from popsim.analysis.theory.timeline import MAX_DEMES_ONE_LOCUS, Chain
from popsim.io.model_loading import Model
from popsim.model.demography import Location
from popsim.model.inheritance import InheritanceMode
from popsim.utils.arrays import Floats

# An individual's location and sex. The sex is EITHER_SEX unless the chromosome is sex-linked.
Carrier = tuple[Location, int]
# The two individuals that carry a pair of copies, or the one individual that carries both.
CarrierPair = tuple[Carrier, ...]


@dataclass(frozen=True)
class PairChain(Chain):
    """A one-locus chain with an initial state for each of `pairs`.

    Every pair has its younger individual in the same generation. `sample` gives only the
    inheritance mode and the distinct locations of all pairs.
    """

    pairs: tuple[CarrierPair, ...] = ()

    @property
    def one_locus_reason(self) -> str:
        return "this chain has one locus"

    @functools.cached_property
    def initial_one_locus_states(self) -> tuple[State, ...]:
        def build_state(pair: CarrierPair) -> State:
            chromosomes = ("i",) if len(pair) == 2 else ("i", "i")
            return tuple(sorted((demes[location], chromosomes, sex) for location, sex in pair))

        demes = dict(zip(self.sample.locations, self.initial_demes, strict=True))
        return tuple(map(build_state, self.pairs))

    def sum_mean_times(self, weights: Floats) -> Floats:
        """Return float64 [row]: the sum of E[T] over pairs, for each row of `weights` [row, pair].

        The cost grows with the number of initial distributions. They are the rows of `weights` or
        the single pairs, whichever are fewer.
        """
        if len(weights) > len(self.pairs):
            return weights @ self.sum_mean_times(np.identity(len(self.pairs)))
        moments = propagate_one_locus_moments(self, weights, 1, [0] * len(weights))
        # Rounding changes the total probability slightly, so it is rescaled to the row's weight.
        means = moments[1] / np.where(moments[0] > 0, moments[0], 1)
        return (means * weights.sum(axis=1)).astype(float)


def iter_pair_chains(
    model: Model, mode: InheritanceMode, pairs: Sequence[CarrierPair]
) -> Iterator[PairChain]:
    """Yield chains that cover `pairs`, whose younger individuals are all in one generation.

    That is one chain, unless the pairs together reach more demes than a chain may have. A single
    pair that does so raises `PopsimError`.
    """
    locations = tuple(sorted({location for pair in pairs for location, _ in pair}))
    sample = Sample("q11", locations, (), (mode, mode))
    chain = PairChain(model.history, model.mating_system, sample, pairs=tuple(pairs))
    if len(pairs) > 1 and chain.max_group_count > MAX_DEMES_ONE_LOCUS:
        yield from iter_pair_chains(model, mode, pairs[: len(pairs) // 2])
        yield from iter_pair_chains(model, mode, pairs[len(pairs) // 2 :])
    else:
        chain.require_deme_limit()
        yield chain
