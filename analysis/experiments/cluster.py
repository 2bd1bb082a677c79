"""Run tasks on Dask distributed. Results return over the network, not through shared files."""

import concurrent.futures
import contextlib
import itertools
import pickle
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from popsim.utils.errors import PopsimError
from popsim.utils.parallel import map_in_order
from popsim.utils.progress import log
from popsim.utils.version import VERSION

# Seconds to wait for a connection to the scheduler.
CONNECT_TIMEOUT = 10
# Seconds without a result before the workers are pinged, and seconds to wait for a worker's reply.
WORKER_TIMEOUT = 10
_SCHEDULER_TIMEOUT = 120
_MAX_CONCURRENT_PINGS = 64
_TASKS_PER_THREAD, _MIN_SUBMITTED_TASKS = 3, 8
_RESUME_HINT = "Finished work is kept: run the same command to resume."


@contextlib.contextmanager
def open_client(scheduler: Any) -> Iterator[Any]:
    """Yield a client whose workers have this version of popsim, or None without a `scheduler`."""
    if scheduler is None:
        yield None
        return
    with _connect_client(scheduler) as client:
        _ping_workers(client)
        yield client


def iter_results[Task: Callable[[], Any]](
    client: Any, tasks: Iterable[Task]
) -> Generator[tuple[Task, Any]]:
    """Call each task on a worker, and yield it with its result, in order of completion.

    `tasks` is consumed lazily: only a few are submitted for each worker thread.
    """
    import distributed

    task_iterator, run_task, monitor = iter(tasks), _build_remote_function(), _WorkerMonitor(client)
    tasks_by_future: dict[Any, Task] = {}
    with _translate_cluster_errors():
        while True:
            capacity = max(_MIN_SUBMITTED_TASKS, _TASKS_PER_THREAD * monitor.poll_thread_count())
            for task in itertools.islice(task_iterator, max(0, capacity - len(tasks_by_future))):
                future = client.submit(run_task, VERSION, pickle.dumps(task), pure=False)
                tasks_by_future[future] = task
            if not tasks_by_future:
                return
            with contextlib.suppress(TimeoutError), client.as_current():
                distributed.wait(list(tasks_by_future), timeout=1, return_when="FIRST_COMPLETED")
            for future in [future for future in tasks_by_future if future.done()]:
                error = future.exception() if future.status == "error" else None
                if error and not isinstance(error, distributed.KilledWorker):
                    raise _build_worker_error("a worker", error) from error
                version, result = future.result()
                monitor.last_response_time = time.monotonic()
                _require_version("a worker that joined later", version)
                yield tasks_by_future.pop(future), result


@contextlib.contextmanager
def _connect_client(scheduler: Any) -> Iterator[Any]:
    """Yield `scheduler` if it is a client, or else a new client for that address."""
    try:
        import distributed
    except ImportError as error:
        raise PopsimError(
            'a scheduler needs Dask. In popsim\'s directory: pip install ".[cluster]"'
        ) from error
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise PopsimError(
            "the scheduler must be an address such as tcp://host:8786, or a Dask client"
        )
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise PopsimError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    # Not `finally`: after Ctrl-C the process exits without waiting, and the scheduler drops its
    # tasks.
    try:
        yield client
    except Exception:
        client.close()
        raise
    client.close()


def _build_remote_function() -> Callable[..., tuple[str, Any]]:
    """Return the function that workers run, which returns their popsim version and the result.

    Dask sends a nested function's code and not its name, so it runs even on a worker that has
    another version of popsim, or none.
    """

    def run_task(version: str, pickled_task: bytes | None) -> tuple[str, Any]:
        try:
            import popsim
        except ImportError:
            return "not installed", None
        if pickled_task is None or popsim.__version__ != version:
            return popsim.__version__, None
        return version, pickle.loads(pickled_task)()

    return run_task


def _require_version(worker: str, version: str) -> None:
    if version != VERSION:
        raise PopsimError(
            f"popsim is {VERSION} here, and {version} on {worker}. Install the same version on "
            "every worker."
        )


def _fetch_thread_counts(client: Any) -> dict[str, int]:
    return dict(client.nthreads(callback_timeout=_SCHEDULER_TIMEOUT))


def _build_worker_error(worker: str, error: BaseException) -> PopsimError:
    return PopsimError(f"{worker} failed with {type(error).__name__}: {error}. {_RESUME_HINT}")


def _ping_workers(client: Any) -> set[str]:
    """Return the addresses of unresponsive workers. Raise if one has another popsim version."""

    def is_responsive(address: str) -> bool:
        try:
            replies = client.run(
                _build_remote_function(),
                VERSION,
                None,
                workers=[address],
                callback_timeout=WORKER_TIMEOUT,
            )
        except OSError:  # TimeoutError is an OSError.
            return False
        except Exception as error:
            raise _build_worker_error(f"the worker {address}", error) from error
        _require_version(f"the worker {address}", replies[address][0])
        return True

    with _translate_cluster_errors():
        addresses = list(_fetch_thread_counts(client))
    responses = list(map_in_order(is_responsive, addresses, _MAX_CONCURRENT_PINGS))
    return set(addresses) - set(itertools.compress(addresses, responses))


class _WorkerMonitor:
    """Warns of missing or unresponsive workers. The run keeps waiting, as others may yet join."""

    def __init__(self, client: Any) -> None:
        self._client, self._had_workers = client, True
        self._unresponsive: set[str] = set()
        self.last_response_time = time.monotonic()

    def poll_thread_count(self) -> int:
        """Return the cluster's number of threads, and warn of any change for the worse."""
        thread_count = sum(_fetch_thread_counts(self._client).values())
        # A unique topic keeps a repeated warning from being deduplicated.
        if self._had_workers and not thread_count:
            log.warning(
                "The scheduler has no workers. Waiting for one; Ctrl-C keeps finished work.",
                extra={"topic": time.monotonic()},
            )
        self._had_workers = thread_count > 0
        if time.monotonic() - self.last_response_time > WORKER_TIMEOUT:
            unresponsive = _ping_workers(self._client)
            for address in sorted(unresponsive - self._unresponsive):
                log.warning(
                    "The worker %s does not answer. Its batches go to others once you stop it, or "
                    "the scheduler drops it (worker-ttl, by default 5 minutes).",
                    address,
                    extra={"topic": time.monotonic()},
                )
            self._unresponsive, self.last_response_time = unresponsive, time.monotonic()
        return thread_count


@contextlib.contextmanager
def _translate_cluster_errors() -> Iterator[None]:
    import distributed

    try:
        yield
    except distributed.KilledWorker as error:
        raise PopsimError(
            f"workers died repeatedly on one batch, perhaps for lack of memory. {_RESUME_HINT}"
        ) from error
    except (
        OSError,
        concurrent.futures.CancelledError,
        distributed.client.ClosedClientError,
    ) as error:
        raise PopsimError(f"the connection to the Dask cluster was lost. {_RESUME_HINT}") from error
