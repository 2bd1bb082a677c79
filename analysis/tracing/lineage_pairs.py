"""Tracing of lineage pairs at one locus, through stored or on-demand births."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.tracing.pools import trace_pool
from popsim.analysis.tracing.steps import (
    BOTH_LOCI,
    KEY_ROW,
    STEPS_PER_CALL,
    allocate_step_scratch,
    step_to_parents,
)
from popsim.engine.blocks import get_generation_births, read_parental_chromosome
from popsim.engine.descent import Descent
from popsim.engine.parentage import Parentage
from popsim.engine.rng import ONE, get_random_word
from popsim.engine.rules import Meiosis
from popsim.engine.simd import LANE_COUNT
from popsim.model.coalescence import estimate_coalescence_time
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array
from popsim.utils.jit import kernel
from popsim.utils.parallel import report_progress
from popsim.utils.parsing import MAX_GENERATIONS
from popsim.utils.progress import track_subtask

# The number of shared steps that amortises an additional sort of the pairs.
_MIN_SHARED_STEPS = 100


class LineagePairs(NamedTuple):
    """Pairs of chromosomes `x` and `y` in `generation`, each as uint64 [pair].

    Kernels update them in place. A pair has coalesced when x equals y, and `generation` is then
    that of the common ancestor.
    """

    x: Array
    y: Array
    generation: Array


def build_present_pairs(chromosomes: Array) -> tuple[LineagePairs, LineagePairs]:
    """Return the pairs of loci i and j in generation 0, from `chromosomes` as [copy, sample]."""
    i0, i1, j0, j1 = np.array(chromosomes, np.uint64, order="C")
    return LineagePairs(i0, i1, np.zeros_like(i0)), LineagePairs(j0, j1, np.zeros_like(i0))


@kernel
def trace_stored_block(
    start: int,
    offsets: Array,
    parents: Array,
    transmission: Array,
    loci: Array,
    pairs: LineagePairs,
) -> None:
    """Trace pairs through a stored block, each at its own locus and from its own generation.

    Unlike `step_to_parents`, this also reads the stored homologs, which is faster than computing
    them.
    """
    x, y, pair_generations = pairs
    for row in range(len(offsets) - 1):
        generation_parents, homologs = get_generation_births(offsets, parents, transmission, row)
        generation, active_count = np.uint64(start + row), 0
        for pair in range(len(x)):
            if x[pair] != y[pair]:
                active_count += 1
                if pair_generations[pair] == generation:
                    x[pair] = read_parental_chromosome(
                        generation_parents, homologs, loci[pair], x[pair]
                    )
                    y[pair] = read_parental_chromosome(
                        generation_parents, homologs, loci[pair], y[pair]
                    )
                    pair_generations[pair] += ONE
        if not active_count:
            return


def trace_loci(
    descent: Descent,
    loci: Sequence[int],
    locus_pairs: Sequence[LineagePairs],
    max_generation: int | None = None,
) -> None:
    """Trace each locus's pairs in place, until they coalesce or reach `max_generation`.

    Loci 0 and 1 share their steps until recombination separates them. Of a coalesced pair, only
    `generation` remains meaningful.
    """
    model = descent.model
    max_generation = MAX_GENERATIONS if max_generation is None else max_generation
    shared_fraction = estimate_shared_work(model, loci)
    if shared_fraction:
        with track_subtask(shared_fraction):
            trace_pool(descent, BOTH_LOCI, locus_pairs, max_generation)
    for locus, pairs in zip(loci, locus_pairs, strict=True):
        with track_subtask((1 - shared_fraction) / len(loci)):
            trace_pool(descent, locus, [pairs], max_generation)


def estimate_shared_work(model: ParsedModel, loci: Sequence[int]) -> float:
    """Return the approximate fraction of work that `loci` share, or 0 if sharing does not pay."""
    if len(loci) != 2 or tuple(loci) != (0, 1):
        return 0
    mean_wait = estimate_coalescence_time(model)
    shared_steps = 1 / (1 / mean_wait + 2 * float(model.genome.rates[0]))
    return shared_steps / (2 * mean_wait - shared_steps) if shared_steps > _MIN_SHARED_STEPS else 0


@kernel
def _move_lineages(
    parentage: Parentage,
    meiosis: Meiosis,
    locus: int,
    lanes: Array,
    start: int,
    stop: int,
    scratch: Array,
) -> None:
    """Move single lineages from generation `start` to `stop`.

    `lanes` is uint64 [(pedigree key, meiosis key, chromosome), lineage].
    """
    for offset in range(0, lanes.shape[1], LANE_COUNT):
        pedigree_keys = lanes[0][offset:]
        meiosis_keys = lanes[1][offset:]
        chromosomes = lanes[2][offset:]
        lane_count, generation_keys = min(LANE_COUNT, len(pedigree_keys)), scratch[KEY_ROW]
        for generation in range(start, stop):
            for lane in range(lane_count):
                generation_keys[lane] = get_random_word(pedigree_keys[lane], np.uint64(generation))
            step_to_parents(
                parentage,
                meiosis,
                generation,
                locus,
                lane_count,
                generation_keys,
                meiosis_keys,
                chromosomes,
                scratch,
            )


def align_generations(
    descent: Descent, locus: int, pairs: LineagePairs, generations: Sequence[int]
) -> None:
    """Move the younger lineage of each pair back to the generation of the older one.

    `generations` holds the sampling generations of x and y.
    """
    younger, (start, stop) = pairs[int(np.argmin(generations))], sorted(generations)
    batch_generations = max(1, STEPS_PER_CALL // (len(younger) + LANE_COUNT))
    for era_range, era in descent.iter_eras(range(start, stop)):
        lanes = np.array(np.broadcast_arrays(era.key, descent.keys.meiosis, younger), np.uint64)
        rules, scratch = (era.parentage, descent.meiosis), allocate_step_scratch()
        for batch_start in era_range[::batch_generations]:
            report_progress()
            _move_lineages(
                *rules,
                locus,
                lanes,
                batch_start,
                min(era_range.stop, batch_start + batch_generations),
                scratch,
            )
        younger[:] = lanes[2]
    pairs.generation[:] = stop


def compute_pair_batch_size(steps_per_pair: float, pair_count: int, threads: int) -> int:
    """Return a batch size that fills the vector lanes, and leaves enough batches for `threads`."""
    return max(
        1,
        min(
            50_000, max(2 * LANE_COUNT, int(16e6 / steps_per_pair)), -(-pair_count // (2 * threads))
        ),
    )
