"""Fast tests that rule out most candidate causes, since a full verdict on each would be slow."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popsim.analysis.theory.distributions import compute_survival
from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation.significance import compute_binomial_p_value, compute_family_p_value
from popsim.analysis.validation.verdict import require_variance
from popsim.model.demography import FOREVER
from popsim.model.graphs import MAX_SIZE_TABLE_ENTRIES
from popsim.model.mating import require_enough_mates
from popsim.utils.arrays import Floats, Integers
from popsim.utils.errors import PopsimError

_QUANTILE_PROBABILITIES = np.linspace(0, 1, 17)[:-1]


class CandidateCause(NamedTuple):
    """The hypothesis that the times fit `chain` after dividing by `unit` and adding `shift`."""

    hint: str
    chain: Chain
    shift: int = 0
    unit: float = 1


class ChainScreen:
    """Lenient tests of `times`, int64 [locus, pair], which rarely reject a correct chain."""

    def __init__(self, times: Integers, false_alarm_rate: float) -> None:
        self._false_alarm_rate, self._pair_count = false_alarm_rate, times.shape[1]
        quantiles = np.quantile(times, _QUANTILE_PROBABILITIES, method="lower")
        self._grid = np.unique(np.r_[0, 1, quantiles[0] - 1, quantiles, times.max()].clip(0))
        self._survivor_counts = np.array(
            [[np.count_nonzero(row > t) for t in self._grid] for row in times]
        )
        self._equal_count = np.count_nonzero(times[0] == times[1])
        self._curves: dict[Chain, Floats] = {}

    def _compute_curves(self, chain: Chain) -> Floats:
        if chain not in self._curves:
            survival_i = compute_survival(chain, "i", self._grid)
            has_equal_marginals = np.array_equal(
                chain.build_initial_weights("i"), chain.build_initial_weights("j")
            )
            survival_j = (
                survival_i if has_equal_marginals else compute_survival(chain, "j", self._grid)
            )
            self._curves[chain] = np.clip([survival_i, survival_j], 0, 1)
        return self._curves[chain]

    def is_compatible(self, chain: Chain) -> bool:
        """Return whether the times could come from `chain`. The cheap one-locus tests run first."""
        p_values = compute_binomial_p_value(
            self._survivor_counts, self._pair_count, self._compute_curves(chain)
        )
        if compute_family_p_value(p_values) < self._false_alarm_rate / 10:
            return False
        require_variance(chain)
        if chain.one_locus_reason:
            return True
        p_equal = compute_moments(chain).p_equal
        return bool(
            compute_binomial_p_value(self._equal_count, self._pair_count, p_equal)
            >= self._false_alarm_rate / 10
        )

    def is_better_fit(self, chain: Chain, rejected: Chain) -> bool:
        """Return whether the times fit `chain`, and suffice to distinguish it from `rejected`."""
        try:
            _require_valid_chain(chain)
            return not self._is_indistinguishable(chain, rejected) and self.is_compatible(chain)
        except PopsimError:
            return False

    def _is_indistinguishable(self, chain: Chain, other: Chain) -> bool:
        """Return whether the chains differ too little, in r or in history, for these times."""
        if chain == replace(other, recombination=chain.recombination):
            change = abs(chain.recombination - other.recombination)
            is_too_small = change * self._pair_count**0.5 <= other.recombination / 4
            return is_too_small or bool(chain.one_locus_reason)
        if chain != replace(other, history=chain.history):
            return False
        # This sum approximates the χ² that one distribution would add to a test of the other.
        roots = [
            np.sqrt(-np.diff(self._compute_curves(candidate), append=0).clip(max=0))
            for candidate in (chain, other)
        ]
        return bool(4 * self._pair_count * np.square(roots[0] - roots[1]).sum() < 1)


def _require_valid_chain(chain: Chain) -> None:
    history = chain.history
    changing_generations = sum(
        phase.stop - phase.start
        for phase in history.phases
        if phase.stop < FOREVER
        and any(
            epoch.start_size != epoch.end_size
            for epoch in history.get_living_epochs(phase.start).values()
        )
    )
    if changing_generations * len(history.demes) > MAX_SIZE_TABLE_ENTRIES:
        raise PopsimError("sizes change for too long")
    for (deme, generation), required_count in Counter(chain.sample.locations).items():
        size, sexes = history.demes[deme].compute_size(generation), chain.sample.sexes
        if (len(chain.mating.get_sex_range(size, sexes[0])) if sexes else size) < required_count:
            raise PopsimError("a deme is too small for the sample")
    require_enough_mates(chain.mating, history)
