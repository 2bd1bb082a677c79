"""Run tasks on threads, with results in order and a prompt response to Ctrl-C."""

import contextvars
import operator
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager

from popsim.utils.parsing import resolve_threads
from popsim.utils.progress import set_task_progress, track_progress, track_task

# On a worker thread, `cancel_events` has one event for each enclosing `map_in_order`.
_thread_state = threading.local()
# The raw `threads` argument of the current public call.
requested_threads: contextvars.ContextVar[object] = contextvars.ContextVar("threads", default=None)


def get_call_thread_count() -> int:
    """Return the current public call's thread count, for lazy work that has no such argument."""
    return resolve_threads(requested_threads.get())


def iter_batches(total: int, batch_size: int) -> Iterator[range]:
    """Yield consecutive ranges of at most `batch_size` that cover `range(total)`."""
    return (range(start, min(start + batch_size, total)) for start in range(0, total, batch_size))


def report_progress(fraction: float = 0) -> None:
    """Report the completed `fraction` of a long task. Raise CancelledError if it was cancelled."""
    set_task_progress(fraction)
    if any(event.is_set() for event in getattr(_thread_state, "cancel_events", ())):
        raise CancelledError


def map_in_order[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result]:
    """Like `map`, on worker threads that start tasks in order and run a bounded distance ahead.

    The calling thread only waits, so it receives Ctrl-C at once however long a kernel takes.
    """

    def iter_tasks() -> Iterator[tuple[contextvars.Context, Item]]:
        for item in items:
            report_progress()
            yield contextvars.copy_context(), item

    cancelled = threading.Event()
    cancel_events = (*getattr(_thread_state, "cancel_events", ()), cancelled)
    pool = ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_thread_state, "cancel_events", cancel_events)
    )
    is_complete = False
    try:
        yield from pool.map(
            lambda task: task[0].run(function, task[1]), iter_tasks(), buffersize=2 * threads
        )
        is_complete = True
    finally:
        cancelled.set()
        pool.shutdown(wait=is_complete, cancel_futures=True)


def map_batches[Result](
    function: Callable[[range], Result],
    batches: Iterable[range],
    threads: int,
    total: int,
    unit: str,
    *,
    weight: Callable[[range], float] = len,
    qualifier: str = "about",
    hint: str = "",
) -> list[Result]:
    """Run `map_in_order` over `batches` that cover `total` units, under `track_progress`.

    If units differ in cost, `weight` returns each batch's part of `total`.
    """
    with track_progress(total, unit, qualifier=qualifier, hint=hint) as advance:

        def run_batch(batch: range) -> Result:
            with track_task(advance, weight(batch)):
                return function(batch)

        return list(map_in_order(run_batch, batches, threads))


def run_interruptibly[Result](function: Callable[[], Result]) -> Result:
    """Call a long `function` on a worker thread, so that Ctrl-C is received at once."""
    (result,) = map_in_order(operator.call, [function], threads=1)
    return result


class OrderedLock:
    """A lock that tasks 0, 1, 2, … acquire in that order."""

    def __init__(self) -> None:
        self._next_index = 0
        self._condition = threading.Condition()

    @contextmanager
    def acquire(self, task_index: int) -> Iterator[None]:
        with self._condition:
            # Poll for cancellation, because an earlier task that failed never releases the lock.
            while not self._condition.wait_for(lambda: self._next_index == task_index, timeout=0.1):
                report_progress()
        yield
        with self._condition:
            self._next_index += 1
            self._condition.notify_all()
