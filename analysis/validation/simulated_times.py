"""The three engines that simulate independent pairs of times, behind one interface."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from popsim.analysis.theory.inputs import build_chain, build_neutral_chain, require_neutral
from popsim.analysis.theory.moments import compute_means
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.tracing.lineage_pairs import compute_pair_batch_size
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.chain_simulation import (
    compute_chain_batch_size,
    require_two_locus_chain,
    simulate_chain_times,
)
from popsim.io.model_loading import Model
from popsim.model.coalescence import estimate_coalescence_time, estimate_depth
from popsim.model.model import serialize_options
from popsim.model.size_table import build_size_table
from popsim.sources.population import require_breedable
from popsim.utils.arrays import Integers
from popsim.utils.parallel import iter_batches, map_batches

ENGINES = {
    "forward": "independent populations, bred forward",
    "on-demand": "independent populations, computed on demand",
    "chain": "runs of the chain itself (Algorithm 1), so no independent check",
}
# The time in Python to set up and trace one population. Threads cannot share it.
_PYTHON_OVERHEAD_NS = 4e6
# The extra time per birth, on chromosomes or with more than two loci.
_GENOME_NS, _LOCUS_NS = 20, 4
# The time per selected birth. It includes failed attempts, which about double the births.
_SELECTED_BIRTH_NS = 20
# The same with a DFE.
_DFE_BIRTH_NS = 200
# The typical generations of a sweep whose origin `since` leaves open, divided by log(2N).
_TYPICAL_SWEEP_FACTOR = 50


def _estimate_selection_ns(model: Model) -> float:
    if not (selection := model.natural_selection):
        return 0
    size_table = build_size_table(model.history)
    typical_age = int(_TYPICAL_SWEEP_FACTOR * math.log(2 * size_table.get_total_size(0)))
    births = size_table.count_births(
        max((site.origin or typical_age for site in selection.sites), default=0)
    )
    dfe_ns = _DFE_BIRTH_NS * size_table.count_births(selection.mutation_start)
    return _PYTHON_OVERHEAD_NS + _SELECTED_BIRTH_NS * births + dfe_ns


@dataclass(frozen=True)
class TimesSimulator:
    """Simulates `replicates` with the engine `name`, which is a key of `ENGINES`."""

    name: str
    replicates: ReplicateTracer

    def __post_init__(self) -> None:
        if self.name == "chain":
            require_neutral(self.replicates.model, "the engine chain")
            require_two_locus_chain(self.chain)
        if self.name == "forward":
            require_breedable(self.replicates.model)

    @functools.cached_property
    def chain(self) -> Chain:
        return build_chain(self.replicates.model, self.replicates.sample, self.replicates.loci)

    @property
    def _rounded_chain(self) -> Chain:
        """The chain with its rates rounded to floats, as stored results have them.

        Next states are ranked by probability, so 1/3 and its float could break a tie differently
        and give different times for one seed.
        """
        model, sample, loci = self.replicates.model, self.replicates.sample, self.replicates.loci
        return build_neutral_chain(Model(**serialize_options(model)), sample, loci)

    @property
    def cost_ns(self) -> float:
        """The approximate time for one replicate, in nanoseconds."""
        model = self.replicates.model
        if self.name == "forward":
            births = self.replicates.forward_birth_count + 30 * estimate_depth(model)
            return max(self._serial_cost_ns, 4.0 * births) + _estimate_selection_ns(model)
        if model.natural_selection:
            return _estimate_selection_ns(model) + 6.0 * estimate_coalescence_time(model)
        return 100 + 3.0 * sum(compute_means(self.chain))

    @property
    def _serial_cost_ns(self) -> float:
        """The part of `cost_ns` that more threads do not shorten."""
        uses_python = self.name == "forward" and not self.replicates.breeds_in_one_kernel
        return _PYTHON_OVERHEAD_NS if uses_python else 0

    def estimate_seconds(self, count: int, threads: int) -> float:
        """Estimate the time for `count` replicates. Unlike `cost_ns`, it counts all bred loci."""
        model, cost_ns = self.replicates.model, self.cost_ns
        if self.name == "forward" and (model.loci > 2 or model.positions is not None):
            cost_ns += self.replicates.forward_birth_count * (_GENOME_NS + _LOCUS_NS * model.loci)
        return 1e-9 * count * max(cost_ns / min(threads, count), self._serial_cost_ns)

    def simulate_batch(self, replicate_indices: range) -> Integers:
        """Return the replicates' times as int64 [locus, replicate], using the calling thread."""
        if self.name == "chain":
            return simulate_chain_times(
                self._rounded_chain, self.replicates.seed, replicate_indices
            )
        if self.name == "forward":
            return self.replicates.trace_forward(replicate_indices)
        return self.replicates.trace_on_demand(replicate_indices)

    @property
    def min_batch_size(self) -> int:
        """The smallest efficient batch.

        The on-demand engine needs many replicates to fill its SIMD vectors, and the chain engine
        rebuilds a history's matrices for each batch.
        """
        if self.name == "chain" and not self.chain.parameters:
            return 100_000
        is_neutral = not self.replicates.model.natural_selection
        return 512 if self.name == "on-demand" and is_neutral else 1

    def _choose_batch_size(self, total: int, threads: int) -> int:
        steps = estimate_coalescence_time(self.replicates.model)
        batch_size = compute_pair_batch_size(steps, total, threads)
        if self.name == "forward":
            return min(batch_size, self.replicates.compute_forward_batch_size())
        if self.name == "chain":
            return max(self.min_batch_size, min(batch_size, compute_chain_batch_size(steps)))
        return batch_size

    def check_memory(self, threads: int) -> None:
        if self.name == "forward":
            self.replicates.require_forward_memory(threads)

    def simulate_times(self, count: int, threads: int) -> Integers:
        """Return the times of the first `count` replicates, as int64 [locus, replicate]."""
        self.check_memory(min(count, threads))
        times = np.empty((2, count), np.int64)

        def fill_batch(replicate_indices: range) -> None:
            times[:, replicate_indices.start : replicate_indices.stop] = self.simulate_batch(
                replicate_indices
            )

        map_batches(
            fill_batch,
            iter_batches(count, self._choose_batch_size(count, threads)),
            threads,
            count,
            "replicates",
        )
        return times
