"""Run or resume any kind of experiment, on this machine's threads or on a Dask cluster."""

import contextlib
import time
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from popsim.analysis.experiments import cluster
from popsim.analysis.experiments.directory import ExperimentDirectory, lock_directory
from popsim.analysis.experiments.experiment import Experiment
from popsim.analysis.experiments.point import ExperimentPoint, ReplicateBatch
from popsim.analysis.plots.plottable import PlottableResult
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import map_in_order
from popsim.utils.parsing import resolve_seed
from popsim.utils.progress import log, track_progress, track_task
from popsim.utils.resources import require_disk

# The target duration of a batch, for a point that has no `batch_size`.
_BATCH_SECONDS = 2
_INHERITANCE_HINT = (
    " If X, Y, Z, W or MT is an autosome in those results, resume them with "
    'inheritance = "autosome".'
)


@dataclass(frozen=True)
class BatchTask:
    point: ExperimentPoint
    indices: range

    def __call__(self) -> tuple[ReplicateBatch, float]:
        """Return the batch, and the seconds that it took."""
        start = time.perf_counter()
        return self.point.compute_batch(self.indices), time.perf_counter() - start


class _BatchQueue:
    """Splits the missing replicates into tasks on demand, so that sizes can follow the timings."""

    def __init__(self, missing: Mapping[ExperimentPoint, list[range]]) -> None:
        self._missing = missing
        self._finished_counts: Counter[ExperimentPoint] = Counter()
        self._replicates_per_second: dict[ExperimentPoint, float] = {}

    def __iter__(self) -> Iterator[BatchTask]:
        for point, intervals in self._missing.items():
            fixed_size = point.batch_size
            for indices in intervals:
                while indices:
                    size = fixed_size or self._estimate_batch_size(point)
                    yield BatchTask(point, indices[:size])
                    indices = indices[size:]

    def record_completion(self, task: BatchTask, seconds: float) -> None:
        self._finished_counts[task.point] += len(task.indices)
        self._replicates_per_second[task.point] = len(task.indices) / seconds

    def is_finished(self, point: ExperimentPoint) -> bool:
        return self._finished_counts[point] == sum(map(len, self._missing[point]))

    def _estimate_batch_size(self, point: ExperimentPoint) -> int:
        """The first batches are small, since few timings say little about a replicate's cost."""
        target_size = int(_BATCH_SECONDS * self._replicates_per_second.get(point, 0))
        return max(1, min(self._finished_counts[point], target_size))


def run_experiment(
    experiment: Experiment[Any], output_directory: Path, scheduler: Any, force: bool, threads: int
) -> PlottableResult:
    """Compute the replicates that `output_directory` lacks, and write the outputs."""
    with cluster.open_client(scheduler) as client:
        if not client:
            experiment.require_local_memory(threads)
        with lock_directory(output_directory, force) as directory:
            experiment = _prepare_directory(experiment, directory, force)
            _compute_missing_replicates(experiment, directory, client, threads)
            return experiment.write_outputs(directory, threads)


def _prepare_directory(
    experiment: Experiment[Any], directory: ExperimentDirectory, force: bool
) -> Experiment[Any]:
    """Match `experiment` with the results in `directory`, and return it with its final seed."""
    index, has_explicit_seed = directory.read_index(), experiment.seed is not None
    if not has_explicit_seed:
        experiment = experiment.replace_seed(index.get("seed"))
    stored_keys = experiment.parse_stored_keys(index, directory)
    if set(stored_keys).isdisjoint(point.key for point in experiment.points):
        _discard_results(experiment, directory, force)
        stored_keys = []
        if not has_explicit_seed:
            experiment = experiment.replace_seed(resolve_seed(None))
    if experiment.merges_batches:
        directory.create_point_directory(force)
    directory.register_points(experiment.points, stored_keys, experiment.seed, force)
    directory.write_resolved(experiment.to_toml())
    return experiment


def _discard_results(
    experiment: Experiment[Any], directory: ExperimentDirectory, force: bool
) -> None:
    """Delete another experiment's files from `directory`, which requires `force`."""
    paths = directory.list_result_files()
    if paths and not force:
        has_inferred_modes = any(point.model.genome.inferred_modes for point in experiment.points)
        raise PopsimError(
            f"{directory.path} holds results of another experiment: "
            f"{experiment.key_mismatch_cause}. Choose another directory, or use --force to discard "
            f"them.{_INHERITANCE_HINT if has_inferred_modes else ''}"
        )
    for path in paths:
        path.unlink()


def _log_resumption(missing_counts: Mapping[ExperimentPoint, int]) -> None:
    if len(missing_counts) > 1:
        unit, total = "points", len(missing_counts)
        finished_count = sum(count == 0 for count in missing_counts.values())
    else:
        ((point, missing_count),) = missing_counts.items()
        unit, total = "replicates", point.replicate_count
        finished_count = total - missing_count
    if finished_count:
        log.info("Resuming: %s of %s %s are finished.", f"{finished_count:,}", f"{total:,}", unit)


def _compute_missing_replicates(
    experiment: Experiment[Any], directory: ExperimentDirectory, client: Any, threads: int
) -> None:
    missing = {point: directory.find_missing_replicates(point) for point in experiment.points}
    missing_counts = {point: sum(map(len, intervals)) for point, intervals in missing.items()}
    unmerged_points = [point for point in missing if not directory.is_merged(point)]
    required_bytes = sum(point.estimated_bytes for point in unmerged_points)
    require_disk(required_bytes, directory.path, experiment.size_hint)
    _log_resumption(missing_counts)

    def finish_point(point: ExperimentPoint, batch: ReplicateBatch | None = None) -> None:
        if experiment.merges_batches:
            attributes = experiment.build_point_attributes(point)
            directory.write_point(point, batch or directory.read_point(point), attributes)

    # An earlier run may have been killed between a point's last batch and the merge.
    for point in unmerged_points:
        if not missing[point]:
            finish_point(point)
    queue = _BatchQueue({point: intervals for point, intervals in missing.items() if intervals})
    with contextlib.closing(_iter_results(queue, missing_counts, client, threads)) as results:
        for task, (batch, seconds) in results:
            queue.record_completion(task, seconds)
            if experiment.merges_batches and len(task.indices) == task.point.replicate_count:
                finish_point(task.point, batch)
                continue
            directory.write_batch(task.point, task.indices, batch)
            if queue.is_finished(task.point):
                finish_point(task.point)


def _iter_results(
    queue: _BatchQueue, missing_counts: Mapping[ExperimentPoint, int], client: Any, threads: int
) -> Generator[tuple[BatchTask, tuple[ReplicateBatch, float]]]:
    """Yield each task of `queue` with its result, and show the progress."""
    if not (total := sum(missing_counts.values())):
        return
    # Replicates are weighted by cost, since cheap points would make the time estimate too low.
    total_cost = sum(
        count * point.replicate_cost for point, count in missing_counts.items() if count
    )

    def compute_weight(task: BatchTask) -> float:
        return total * len(task.indices) * task.point.replicate_cost / total_cost

    def run_locally(task: BatchTask) -> tuple[BatchTask, tuple[ReplicateBatch, float]]:
        with track_task(advance, compute_weight(task)):
            return task, task()

    with track_progress(total, "replicates") as advance:
        if not client:
            yield from map_in_order(run_locally, queue, threads)
            return
        for task, result in cluster.iter_results(client, queue):
            yield task, result
            advance(compute_weight(task))
