"""One point of a grid: replicates of one model and one sample."""

import functools
import hashlib
import json
import math
from dataclasses import dataclass

import numpy as np

from popsim.analysis.experiments.point import BatchFormat, PointKey, ReplicateBatch
from popsim.analysis.pedigree_effects.averages import (
    compute_pedigree_averages,
    estimate_pedigree_work,
)
from popsim.analysis.states import Sample
from popsim.analysis.tracing.replicates import ReplicateTracer, derive_experiment_seed
from popsim.analysis.tracing.results import TIME_COLUMN_DESCRIPTIONS, TIMES_FORMAT
from popsim.analysis.validation.simulated_times import TimesSimulator
from popsim.engine.blocks import get_max_generation_size
from popsim.io.model_loading import Model
from popsim.model.coalescence import estimate_coalescence_time
from popsim.model.model import get_identity_options
from popsim.utils.arrays import Array

PEDIGREE_ENGINE = "pedigree"
# An on-demand point's first replicates are checked against the forward engine, up to this size.
_CHECKED_REPLICATE_COUNT, _MAX_CHECKED_SIZE = 3, 3000
_BATCH_NANOSECONDS, _MAX_BATCH_SIZE = 1e9, 500_000
# The number of replicates that were checked, and whether the two engines agreed on them.
_CHECK_ATTRIBUTES = ("forward_checked", "forward_agreed")
_TIMES_FORMAT = BatchFormat(
    TIMES_FORMAT,
    {name: TIME_COLUMN_DESCRIPTIONS[name] for name in ("t_i", "t_j")},
    _CHECK_ATTRIBUTES,
)
_PARTITION_FORMAT = BatchFormat(
    "popsim-partition",
    {
        "mean": "This pedigree's average of E[T | pedigree, sample].",
        "squared_mean": "This pedigree's average of the square of E[T | pedigree, sample].",
        "mean_square": "This pedigree's average of E[T^2 | pedigree, sample].",
    },
    _CHECK_ATTRIBUTES,
)


@dataclass(frozen=True)
class GridPoint:
    """An `ExperimentPoint` whose seed derives from its parameters, and not from its grid."""

    model: Model
    sample: Sample
    engine: str
    replicate_count: int
    # The depth of each pedigree with the pedigree engine, and otherwise None.
    generations: int | None
    experiment_seed: int

    @property
    def seed(self) -> int:
        # The label is hashed into the seed, so another word would change every result.
        return derive_experiment_seed(self.experiment_seed, "sweep", self.model, self.sample)

    @property
    def simulator(self) -> TimesSimulator:
        loci = self.model.genome.resolve_locus_pair()
        tracer = ReplicateTracer(self.model, self.sample, self.seed, loci)
        return TimesSimulator(self.engine, tracer)

    @functools.cached_property
    def key(self) -> PointKey:
        """The paper's parameters, followed by a digest of any other options."""
        options = get_identity_options(self.model)
        size, selfing, rates, _ = (
            options.pop(name, None)
            for name in ("population_size", "selfing", "recombination", "loci")
        )
        if isinstance(rates, dict):
            options["recombination"], rates = rates, None
        key = size, selfing, *(rates or ()), self.sample.state, self.engine, self.replicate_count
        key += self.generations, self.experiment_seed
        extras = [options, self.sample.get_identity(self.model)]
        if not any(extras):
            return key
        return (*key, hashlib.sha256(json.dumps(extras).encode()).hexdigest())

    @functools.cached_property
    def replicate_cost(self) -> float:
        """In approximate nanoseconds."""
        if self.generations is not None:
            return estimate_pedigree_work(self.model, self.sample, self.generations)
        return self.simulator.cost_ns

    @property
    def batch_size(self) -> int:
        target_size = min(_MAX_BATCH_SIZE, int(_BATCH_NANOSECONDS / self.replicate_cost))
        return max(self.simulator.min_batch_size, target_size)

    @property
    def batch_format(self) -> BatchFormat:
        return _PARTITION_FORMAT if self.engine == PEDIGREE_ENGINE else _TIMES_FORMAT

    @property
    def estimated_bytes(self) -> float:
        """A compressed time takes a few more bits than its logarithm."""
        bits_per_time = math.log2(estimate_coalescence_time(self.model)) + 4
        return 12_000 + self.replicate_count * bits_per_time / 4

    def compute_batch(self, indices: range) -> ReplicateBatch:
        checked_count, engines_agree = 0, True
        # [column, replicate]
        values: Array
        if self.generations is not None:
            arguments = self.model, self.sample, self.seed
            rows = [compute_pedigree_averages(*arguments, i, self.generations) for i in indices]
            values = np.transpose(rows)
        else:
            values = self.simulator.simulate_batch(indices)
            if indices.start == 0 and self._has_forward_check():
                checked_count = min(len(indices), _CHECKED_REPLICATE_COUNT)
                forward_times = self.simulator.replicates.trace_forward(indices[:checked_count])
                engines_agree = np.array_equal(forward_times, values[:, :checked_count])
        return ReplicateBatch(
            dict(zip(self.batch_format.column_descriptions, values, strict=True)),
            {"forward_checked": checked_count, "forward_agreed": int(engines_agree)},
        )

    def _has_forward_check(self) -> bool:
        """Whether this is an on-demand point that is small and shallow enough to breed forward."""
        return (
            self.engine == "on-demand"
            and get_max_generation_size(self.model) <= _MAX_CHECKED_SIZE
            and self.simulator.replicates.forward_birth_count <= 5 * _MAX_CHECKED_SIZE**2
        )
