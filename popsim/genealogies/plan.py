"""The plan of a genealogy: validated before any work, and then traced chromosome by chromosome."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from popsim.genealogies.forests import Forest, concatenate_forests
from popsim.genealogies.lineages import GENEALOGY_SIZE_HINT, NODE_DTYPE
from popsim.genealogies.tracer import (
    TracingTask,
    WindowTracer,
    finish_window_tracer,
    start_window_tracer,
    trace_in_lockstep,
)
from popsim.genealogies.windows import Window, build_windows
from popsim.model.chromosomes import ChromosomalGenome, get_chromosome_index
from popsim.model.coalescence import estimate_coalescence_time, require_common_ancestor
from popsim.sources.ancestry import Ancestry
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import map_in_order, run_interruptibly
from popsim.utils.parsing import to_list
from popsim.utils.progress import log, track_progress, track_task, warn_unused
from popsim.utils.resources import require_memory

_MAX_TABLE_ROWS = 2**31 - 2
# A warning is logged if more of the branch length than this predates a DFE's mutations.
_MAX_NEUTRAL_FRACTION = 0.05
# An operation on up to this many edges is too short to delay Ctrl-C.
_MAX_INLINE_EDGES = 2_000_000
_EDGES_PER_CROSSOVER = 3.5
# Peak memory, up to and including the finished tree sequence.
_BYTES_PER_EDGE, _BYTES_PER_LEAF = 130, 100


class GenealogyPlan(NamedTuple):
    """The sample and the chromosomes to trace."""

    sample: SampleSet
    # Sorted indices into the genome. Abstract loci are all on chromosome 0.
    chromosome_indices: list[int]
    threads: int

    @property
    def haplotype_count(self) -> int:
        return 2 * len(self.sample.individuals)

    @property
    def carried_mask(self) -> Array:
        """bool [chromosome, 2·(index in the sample) + slot]: whether the haplotype carries it."""
        return np.array([self.sample.get_carried_mask(index) for index in self.chromosome_indices])

    @property
    def chromosome_lengths(self) -> dict[str, int]:
        """The lengths in bases, by chromosome name. It is empty for abstract loci."""
        genome = self.sample.ancestry.model.genome
        if not isinstance(genome, ChromosomalGenome):
            return {}
        return {
            genome.chromosomes[index].name: genome.chromosomes[index].length
            for index in self.chromosome_indices
        }

    @property
    def chromosome_offsets(self) -> dict[int, int]:
        """The start of each chromosome when they are laid end to end, by index in the genome."""
        return dict(
            zip(
                self.chromosome_indices,
                itertools.accumulate([0, *self.chromosome_lengths.values()]),
                strict=False,
            )
        )


def build_genealogy_plan(
    sample: SampleSet, chromosome: Any, threads: int, options: Mapping[str, Any]
) -> GenealogyPlan:
    """Validate `sample` and the requested `chromosome` names, and return their plan.

    `options` are the model options that were passed to this call.
    """
    if options.get("positions") is not None:
        warn_unused("--positions", "a genealogy covers every base.")
    model = sample.ancestry.model
    if not isinstance(model.genome, ChromosomalGenome):
        if chromosome is not None:
            raise PopsimError(
                "--chromosome needs a genome of chromosomes, and this one has only loci"
            )
        indices = [0]
    elif chromosome is None:
        indices = list(range(len(model.genome.chromosomes)))
    else:
        indices = sorted(
            get_chromosome_index(model.genome.chromosomes, name) for name in to_list(chromosome)
        )
        if not indices or len(set(indices)) < len(indices):
            raise PopsimError("name at least one chromosome, and each only once")
    if sample.generations is None and (len(model.history.demes) > 1 or model.history.has_cloning):
        locations = sample.ancestry.get_entry_locations(sample.steps, sample.individuals)
        require_common_ancestor(model, locations, locations, "Give --generations to stop at roots.")
    if not any(sample.get_carried_mask(index).any() for index in indices):
        mode = model.genome.inheritance_modes[indices[0]]
        raise PopsimError(f"nobody in the sample has a chromosome with {mode} inheritance")
    return GenealogyPlan(sample, indices, threads)


def _estimate_pairwise_time(sample: SampleSet) -> float:
    """Return the approximate mean coalescence time of two of the sample's lineages."""
    model = sample.ancestry.model
    if len(model.history.demes) == 1:
        return estimate_coalescence_time(model)
    return estimate_coalescence_time(
        model, locations=sample.ancestry.get_entry_locations(sample.steps, sample.individuals)
    )


def estimate_branch_length(plan: GenealogyPlan) -> float:
    """Return the approximate total branch length of one tree, in generations."""
    sample, ancestry = plan.sample, plan.sample.ancestry
    pedigree_width = 2 * len(ancestry.user_ids) / (ancestry.pedigree_steps or 1)
    pedigree_length = min(plan.haplotype_count, pedigree_width) * ancestry.time_span
    pairwise_time = _estimate_pairwise_time(sample)
    remaining_lineages = plan.haplotype_count / (
        1 + plan.haplotype_count * sample.population_depth / (2 * pairwise_time)
    )
    return pedigree_length + 2 * pairwise_time * math.log(
        plan.haplotype_count / max(1, remaining_lineages)
    )


def require_genealogy_memory(plan: GenealogyPlan, all_chromosomes: bool) -> float:
    """Return the approximate bytes of the tables, or raise `PopsimError` if they would not fit.

    The estimate is the sum over chromosomes if `all_chromosomes`, or else for the largest.
    """
    model = plan.sample.ancestry.model
    genome = model.genome
    depth = min(plan.sample.generations or math.inf, _estimate_pairwise_time(plan.sample))
    if isinstance(genome, ChromosomalGenome):
        chromosome_sizes = [
            (genome.chromosomes[index].compute_morgans(), genome.chromosomes[index].length)
            for index in plan.chromosome_indices
        ]
    else:
        chromosome_sizes = [(float(sum(genome.rates)), genome.locus_count)]
    selfing = float(max(model.history.get_phase(int(depth / 2)).selfing.values(), default=0))
    edges_per_morgan = (
        _EDGES_PER_CROSSOVER * estimate_branch_length(plan) * 2 * (1 - selfing) / (2 - selfing)
    )
    edge_counts, leaf_counts = [], []
    for index, (morgans, length) in zip(plan.chromosome_indices, chromosome_sizes, strict=True):
        leaf_counts.append(plan.haplotype_count * len(build_windows(genome, index)))
        edge_counts.append(
            min(2 * plan.haplotype_count * length, 2 * leaf_counts[-1] + edges_per_morgan * morgans)
        )
    aggregate = sum if all_chromosomes else max
    if aggregate(edge_counts) > _MAX_TABLE_ROWS:
        raise PopsimError(
            f"this genealogy would have about {aggregate(edge_counts):.1e} edges, and tskit holds "
            f"{_MAX_TABLE_ROWS:.1e}. {GENEALOGY_SIZE_HINT}"
        )
    table_bytes = _BYTES_PER_EDGE * aggregate(edge_counts) + _BYTES_PER_LEAF * plan.haplotype_count
    require_memory(table_bytes, "this genealogy", GENEALOGY_SIZE_HINT)
    return table_bytes


def _build_task(sample: SampleSet) -> TracingTask:
    ancestry, generations = sample.ancestry, sample.generations
    sample_nodes = np.empty(2 * len(sample.individuals), NODE_DTYPE)
    sample_nodes["generation"] = steps = sample.steps.repeat(2)
    haplotypes = (2 * sample.individuals[:, None] + np.arange(2)).ravel()
    sample_nodes["chromosome"] = ancestry.pack_haplotypes(steps, haplotypes)
    time_scale = (
        2 * _estimate_pairwise_time(sample)
        + ancestry.pedigree_steps
        + sample.oldest_entry_generation
    )
    founder_generation = generations and ancestry.pedigree_steps + generations
    return TracingTask(
        ancestry.get_era, ancestry.keys.meiosis, sample_nodes, founder_generation, time_scale
    )


def _fix_pedigree_roots(forest: Forest, sample: SampleSet) -> Forest:
    """Move the roots of a pedigree without an ancestral population to their founders' steps.

    A lineage stays on its founder until tracing stops, and gets a root node there. If that root
    duplicates the founder's existing node, the edge between them is dropped.
    """
    if sample.population_depth:
        return forest
    is_kept = forest.chromosome[forest.parent] != forest.chromosome[forest.child]
    edges = {name: getattr(forest, name)[is_kept] for name in ("left", "right", "parent", "child")}
    return forest._replace(
        **edges, generation=sample.ancestry.get_arrival_steps(forest.generation, forest.chromosome)
    )


def _sum_dfe_branch_lengths(forest: Forest, ancestry: Ancestry) -> tuple[float, float]:
    """Return the branch length that predates a DFE's mutations, and the total, weighted by span."""
    if not ancestry.model.natural_selection.dfe:
        return 0, 0
    times, spans = forest.generation, (forest.right - forest.left).astype(float)
    clipped_times = np.maximum(times, ancestry.pedigree_steps + ancestry.selected.mutation_start)
    neutral, total = (
        float(spans @ (node_times[forest.parent] - node_times[forest.child]))
        for node_times in (clipped_times, times)
    )
    return neutral, total


def run_table_operation[Result](
    operation: Callable[[], Result], forests: list[Forest], mutation_count: float = 0
) -> Result:
    """Run `operation`, on another thread if it is long enough to delay Ctrl-C.

    For a small table, the thread would cost more than the operation.
    """
    is_long = sum(len(forest.left) for forest in forests) + 4 * mutation_count > _MAX_INLINE_EDGES
    return run_interruptibly(operation) if is_long else operation()


@contextlib.contextmanager
def trace_windows(
    plan: GenealogyPlan, windows: list[list[Window]], to_founders: bool
) -> Iterator[Iterator[Forest]]:
    """Provide an iterator over the forests of `windows`, which has a list for each chromosome.

    Threads trace ahead of the consumer. With `to_founders`, coalesced material is also traced to
    the founders.
    """
    ancestry, task = plan.sample.ancestry, _build_task(plan.sample)
    task = task._replace(to_founders=to_founders)
    max_generation, branch_lengths = 0, np.zeros(2)

    def run_tracer(tracer: WindowTracer) -> Forest:
        with track_task(advance, 1):
            return _fix_pedigree_roots(finish_window_tracer(tracer), plan.sample)

    def iter_forests() -> Iterator[Forest]:
        nonlocal max_generation
        for forest in results:
            branch_lengths[:] += _sum_dfe_branch_lengths(forest, ancestry)
            max_generation = max(max_generation, int(forest.generation.max()))
            yield forest
            del forest

    chromosome_tasks = (
        task._replace(carried_mask=plan.sample.get_carried_mask(index))
        for index in plan.chromosome_indices
    )
    tracers = [
        start_window_tracer(chromosome_task, window)
        for chromosome_task, chromosome_windows in zip(chromosome_tasks, windows, strict=True)
        for window in chromosome_windows
    ]
    if len(tracers) > 1 and (replayed_until := ancestry.descent.replayed_until):
        tracers = trace_in_lockstep(tracers, ancestry.pedigree_steps + replayed_until, plan.threads)
    # The tracer handles Ctrl-C itself, so a single thread can be the calling one.
    is_parallel = min(plan.threads, len(tracers)) > 1
    results = (
        map_in_order(run_tracer, tracers, plan.threads)
        if is_parallel
        else (run_tracer(tracer) for tracer in tracers)
    )
    with (
        track_progress(len(tracers), "windows of the genome") as advance,
        contextlib.closing(results),
    ):
        yield iter_forests()
    if branch_lengths[0] > _MAX_NEUTRAL_FRACTION * branch_lengths[1]:
        log.warning(
            "%.0f%% of the genealogy's branch length lies in the neutral past, above generation %s "
            "where the DFE's mutations begin. Give %s.",
            100 * branch_lengths[0] / branch_lengths[1],
            f"{ancestry.selected.mutation_start:,}",
            "an older --selection-from"
            if ancestry.model.natural_selection.start
            else "a longer --dfe-burn-in",
            extra={"topic": "neutral past"},
        )
    ancestry.verify_births(max_generation, plan.threads)


@contextlib.contextmanager
def trace_forests(plan: GenealogyPlan, to_founders: bool = False) -> Iterator[Iterator[Forest]]:
    """Like `trace_windows`, with one forest for each whole chromosome of `plan`."""
    genome = plan.sample.ancestry.model.genome
    windows = [build_windows(genome, index) for index in plan.chromosome_indices]

    def concatenate_windows(window_count: int) -> Forest:
        forests = list(itertools.islice(window_forests, window_count))
        operation = functools.partial(concatenate_forests, forests, plan.haplotype_count)
        return run_table_operation(operation, forests)[0]

    with trace_windows(plan, windows, to_founders) as window_forests:
        yield (concatenate_windows(len(chromosome_windows)) for chromosome_windows in windows)
