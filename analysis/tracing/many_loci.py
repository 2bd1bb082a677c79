"""On-demand coalescence times at many abstract loci, read from each sample's genealogy.

A gamete's homolog at a locus depends on all earlier loci, so tracing each locus separately repeats
most of the work. The genealogy tracer handles 64 loci at once.
"""

import numpy as np

from popsim.analysis.tracing.sampling import SampledCopies
from popsim.engine.descent import Descent
from popsim.genealogies.lineages import NODE_DTYPE
from popsim.genealogies.tracer import TracingTask, trace_window
from popsim.genealogies.windows import build_windows
from popsim.model.coalescence import estimate_coalescence_time
from popsim.utils.arrays import Floats
from popsim.utils.parallel import iter_batches, map_batches


def trace_many_loci(
    descent: Descent, copies: SampledCopies, max_generation: int | None, threads: int
) -> Floats:
    """Return the times of the first two copies as float64 [sample, locus]; NaN if uncoalesced."""
    model = descent.model
    windows, sample_count = build_windows(model.genome, 0), copies.chromosomes.shape[1]
    times = np.empty((sample_count, model.genome.locus_count))
    order = np.argsort(copies.generations[:2])
    nodes = np.empty((sample_count, 2), NODE_DTYPE)
    nodes["generation"] = np.array(copies.generations)[order]
    nodes["chromosome"] = copies.chromosomes[order].T
    time_scale = 2 * estimate_coalescence_time(model) + max(copies.generations)

    def trace_batch(batch: range) -> None:
        sample, window = batch.start // len(windows), windows[batch.start % len(windows)]
        forest = trace_window(
            TracingTask(
                descent.get_era, descent.keys.meiosis, nodes[sample], max_generation, time_scale
            ),
            window,
        )
        # The parent node of each copy. A copy that is the other's ancestor is its own parent.
        parents = np.arange(2)[:, None].repeat(window.length, axis=1)
        for left, right, parent, child in zip(*forest[1:5], strict=True):
            if child < 2:
                parents[child, left:right] = parent
        t = np.where(
            parents[0] == parents[1], forest.generation[parents[0]] - copies.origin, np.nan
        )
        times[sample, window.start : window.start + window.length] = t

    task_count = sample_count * len(windows)
    map_batches(
        trace_batch,
        iter_batches(task_count, 1),
        threads,
        task_count,
        "windows of the genome",
        qualifier="very roughly",
    )
    return times
