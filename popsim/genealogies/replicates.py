"""Iteration over replicate genealogies: independent populations, or new meioses in a pedigree."""

import contextlib
import contextvars
from collections.abc import Callable, Generator

import numpy as np

from popsim.genealogies.plan import GenealogyPlan
from popsim.io.model_loading import Model
from popsim.io.storage.reader import MAX_REPLICATE
from popsim.model.size_table import build_size_table
from popsim.sources.ancestry import Ancestry
from popsim.sources.sampling import Samples
from popsim.utils.arrays import Floats
from popsim.utils.machine import get_available_memory
from popsim.utils.parallel import map_in_order, requested_threads
from popsim.utils.parsing import parse_integer
from popsim.utils.progress import log, track_progress, track_task

# `map_in_order` holds up to this many results per thread, including the one in use.
_RESULTS_PER_THREAD = 3


def _build_replicate_plan(
    first_plan: GenealogyPlan, samples: Samples, replicate: int
) -> GenealogyPlan:
    """Return the plan that the same call would have with this `replicate`."""
    sample = first_plan.sample
    if replicate == sample.ancestry.replicate:
        return first_plan
    return first_plan._replace(sample=sample.with_replicate(replicate, samples))


def require_feasible_condition(model: Model) -> None:
    """Raise `PopsimError` before any breeding if no attempt would satisfy the condition."""
    if model.natural_selection.condition is not None:
        from popsim.engine.selection.conditions import estimate_attempt_count

        estimate_attempt_count(model)


def compute_present_frequencies(ancestry: Ancestry) -> Floats:
    """Return the present frequency of each selected allele over all demes, as float64 [site]."""
    sizes = build_size_table(ancestry.model.history).get_sizes(0)
    return sizes @ np.nan_to_num(ancestry.selected.compute_frequencies(range(1))[0]) / sizes.sum()


def _warn_if_lost(plan: GenealogyPlan) -> None:
    ancestry = plan.sample.ancestry
    selection = ancestry.model.natural_selection
    is_unconditioned = selection.sites and selection.condition is None
    if is_unconditioned and not compute_present_frequencies(ancestry).all():
        log.warning(
            "A selected allele was lost in some of the replicates. --final-frequency tries again "
            "until it is not."
        )


def _bind_context[Result](results: Generator[Result]) -> Generator[Result]:
    """Run `results` in a copy of the current context.

    The call's logging and progress state then outlives the call, and does not leak into the user's
    loop.
    """
    context = contextvars.copy_context()

    def iter_in_context() -> Generator[Result]:
        try:
            while True:
                try:
                    yield context.run(next, results)
                except StopIteration:
                    return
        finally:
            context.run(results.close)

    return iter_in_context()


def iter_replicates[Result](
    first_plan: GenealogyPlan,
    samples: Samples,
    raw_count: object,
    replicate_bytes: float,
    build_result: Callable[[GenealogyPlan], Result],
) -> Generator[Result]:
    """Iterate over `build_result` of `raw_count` replicates, starting with that of `first_plan`.

    Each thread works on its own replicate, unless there are too few replicates or their
    `replicate_bytes` do not fit in memory. The threads are then divided among them.
    """
    first_replicate = first_plan.sample.ancestry.replicate
    replicate_count = parse_integer(
        "--replicates", raw_count, 1, min(MAX_REPLICATE, MAX_REPLICATE - first_replicate + 1)
    )
    require_feasible_condition(first_plan.sample.ancestry.model)
    concurrency = max(
        1,
        min(
            first_plan.threads,
            replicate_count,
            int(get_available_memory() / (_RESULTS_PER_THREAD * replicate_bytes)),
        ),
    )
    first_plan = first_plan._replace(threads=first_plan.threads // concurrency)

    def iter_results() -> Generator[Result]:
        def run_replicate(replicate: int) -> Result:
            with track_task(advance, 1):
                result = build_result(plan := _build_replicate_plan(first_plan, samples, replicate))
                _warn_if_lost(plan)
                return result

        requested_threads.set(first_plan.threads)
        replicates = range(first_replicate, first_replicate + replicate_count)
        results = (
            map_in_order(run_replicate, replicates, concurrency)
            if concurrency > 1
            else (run_replicate(replicate) for replicate in replicates)
        )
        with track_progress(replicate_count, "replicates") as advance, contextlib.closing(results):
            yield from results

    return _bind_context(iter_results())
