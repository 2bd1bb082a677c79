"""Measurements from simulated individuals, each tested against the chain at the same parameters."""

import functools
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from popsim.analysis.pedigree_effects.partition import partition
from popsim.analysis.states import CONFIGURATIONS, STATES, parse_sample
from popsim.analysis.theory.inputs import build_paper_chain
from popsim.analysis.theory.paper_matrices import PaperParameters
from popsim.analysis.tracing.replicates import ReplicateTracer, derive_experiment_seed
from popsim.analysis.validation.estimation import compute_fraction_stderr, estimate_mean
from popsim.analysis.validation.significance import (
    compute_binomial_p_value,
    compute_gamma_skew,
    compute_skewed_p_value,
)
from popsim.analysis.validation.simulated_times import TimesSimulator
from popsim.analysis.validation.verdict import NO_VARIANCE, compare_moments
from popsim.engine.breeding import breed_block
from popsim.engine.descent import Descent
from popsim.engine.rng import derive_population_keys
from popsim.io.model_loading import Model
from popsim.utils.arrays import Array, Integers


class Measurement(NamedTuple):
    """A `value` measured at N = `size`, and the chain's `expected` value at that N."""

    size: int
    value: float
    stderr: float
    expected: float
    p_value: float

    def scale_by(self, factor: float) -> Measurement:
        return self._replace(
            value=self.value * factor, stderr=self.stderr * factor, expected=self.expected * factor
        )


def measure_fraction(size: int, hits: Array, expected: float) -> Measurement:
    p_value = float(compute_binomial_p_value(np.count_nonzero(hits), len(hits), expected))
    return Measurement(
        size, float(np.mean(hits)), compute_fraction_stderr(expected, len(hits)), expected, p_value
    )


def measure_mean(size: int, values: Array, expected: float) -> Measurement:
    estimate = estimate_mean(values)
    # Dividing by the sample's own error doubles the effect of skewness.
    skew = 2 * compute_gamma_skew(stats.skew(values), stats.kurtosis(values)) / len(values) ** 0.5
    return Measurement(
        size, *estimate, expected, compute_skewed_p_value(estimate.compute_z(expected), skew)
    )


def _encode_sharing(copies: Array) -> Integers:
    """Return a base-3 code of which pairs of `copies` share an individual or a chromosome."""
    code = np.zeros(np.shape(copies[0]), np.int64)
    for a, b in itertools.combinations(copies, 2):
        code = 3 * code + (a // 2 == b // 2) + (a == b)
    return code


def find_state_indices(copies: Array) -> Integers:
    """Return the index in STATES of each trial of `copies` [copy, trial], or 12 for q0."""
    table = np.full(3**6, len(STATES))
    for state_index, (i0, i1, j0, j1) in enumerate(CONFIGURATIONS.values()):
        for i, j in itertools.product(((i0, i1), (i1, i0)), ((j0, j1), (j1, j0))):
            table[_encode_sharing(np.array([*i, *j]))] = state_index
    return table[_encode_sharing(copies)]


class AuditSimulator:
    """Runs and caches the audit's simulations, each with its own derived seed.

    `threshold` is the false-alarm rate of a single test.
    """

    def __init__(self, seed: int, replicates: int, threads: int, threshold: float) -> None:
        self.threshold = threshold
        self.seed, self.replicate_count, self.threads = seed, replicates, threads
        self.simulate_times = functools.lru_cache(maxsize=4)(self._simulate_times)
        self.measure_moments = functools.cache(self._measure_moments)

    def build_replicates(
        self, parameters: PaperParameters, state: str, purpose: str
    ) -> ReplicateTracer:
        size, selfing, recombination = parameters
        model = Model(population_size=size, selfing=selfing, recombination=recombination)
        sample = parse_sample(model, state)
        return ReplicateTracer(
            model, sample, derive_experiment_seed(self.seed, purpose, model, sample)
        )

    def _simulate_times(self, parameters: PaperParameters, state: str) -> Integers:
        return TimesSimulator(
            "on-demand", self.build_replicates(parameters, state, "times")
        ).simulate_times(self.replicate_count, self.threads)

    def _measure_moments(self, parameters: PaperParameters, state: str) -> dict[str, Measurement]:
        t_i, t_j = self.simulate_times(parameters, state)
        statistics = compare_moments(build_paper_chain(parameters, state), t_i, t_j, self.threshold)
        if statistics["corr"].note == NO_VARIANCE:
            # With r = 0 the correlation is 1 exactly when the times are always equal.
            statistics["corr"] = replace(statistics["corr"], p_value=statistics["p_equal"].p_value)
        return {
            name: Measurement(
                parameters.size,
                statistic.estimate,
                statistic.stderr,
                statistic.exact,
                statistic.p_value,
            )
            for name, statistic in statistics.items()
        }

    def measure_pedigree_correlation(self, parameters: PaperParameters, state: str) -> Measurement:
        size = parameters.size
        statistic = partition(
            population_size=size,
            selfing=parameters.selfing,
            state=state,
            replicates=32,
            generations=max(20 * size, self.replicate_count // 200),
            seed=self.build_replicates(parameters, state, "pedigrees").seed,
            threads=self.threads,
        ).statistics["corr"]
        return Measurement(
            size, statistic.estimate, statistic.stderr, statistic.exact, statistic.p_value
        )

    def trace_one_generation(self, parameters: PaperParameters, state: str) -> Integers:
        """Return each copy's parental chromosome as [copy, trial], from whole bred generations."""
        replicates = self.build_replicates(parameters, state, "births")
        descent = Descent(replicates.model, derive_population_keys(replicates.seed, 0))
        _, *births = breed_block(descent, range(self.replicate_count)).get_flat_arrays()
        parents, transmission = (array.reshape(self.replicate_count, -1) for array in births)
        return np.array(
            [
                2 * parents[:, chromosome] + ((transmission[:, chromosome] >> (copy // 2)) & 1)
                for copy, chromosome in enumerate(CONFIGURATIONS[state])
            ]
        )
