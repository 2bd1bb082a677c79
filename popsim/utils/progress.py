"""The logger, progress bars and time estimates. All of them write to standard error.

Progress nests. The outermost `track_progress` draws the bar and logs the estimate. One inside a
`track_task` fills that task's part of the bar, so a long task reports without knowing its caller.
"""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any

from popsim.utils.flags import adapt_message

log = logging.getLogger("popsim")

# Takes the amount of work that was done since the previous call.
ProgressCallback = Callable[[float], object]

# The rate is measured for a fraction of the remaining time, within these bounds, because the
# start of a run is often slower than the rest.
_MIN_MEASURED_SECONDS, _MAX_MEASURED_SECONDS, _MEASURED_FRACTION = 2.0, 6.0, 0.04
# Shorter work gets no estimate.
_MIN_REPORTED_SECONDS = 5.0
_TIME_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


class _ProgressMeter:
    """Updates the bar of the outermost work, and logs one estimate of its remaining time."""

    def __init__(self, total: float | None, unit: str, qualifier: str, hint: str, bar: Any) -> None:
        self._total, self._unit, self._qualifier, self._hint = total, unit, qualifier, hint
        self._bar, self._lock = bar, threading.Lock()
        self._completed, self._has_logged = 0.0, False
        # The time and the completed work at the first report, which follows any setup.
        self.baseline: tuple[float, float] | None = None

    def advance(self, amount: float) -> None:
        with self._lock:
            if self._total is not None:
                amount = min(amount, self._total - self._completed)
            self._completed += amount
            if self._bar is not None:
                self._bar.update(amount)
            start_time, start_work = self.baseline = self.baseline or (monotonic(), self._completed)
            if not self._has_logged and self._completed > start_work:
                self._update_estimate(monotonic() - start_time, self._completed - start_work)

    def _update_estimate(self, elapsed: float, work: float) -> None:
        if self._total is None:
            if elapsed >= _MIN_REPORTED_SECONDS:
                self._log_estimate(
                    f"{self._completed:,.0f} {self._unit} so far, of a number not yet known."
                )
            return
        remaining = elapsed * (self._total - self._completed) / work
        min_elapsed = min(
            max(_MIN_MEASURED_SECONDS, _MEASURED_FRACTION * remaining), _MAX_MEASURED_SECONDS
        )
        if elapsed >= min_elapsed and remaining >= _MIN_REPORTED_SECONDS:
            subject = "work" if round(self._total) == 1 else f"{self._total:,.0f} {self._unit}"
            duration = f"{self._qualifier} {format_duration(remaining)}"
            self._log_estimate(f"The {subject} will take {duration} more.")

    def _log_estimate(self, text: str) -> None:
        self._has_logged = True
        if self._bar is not None:
            self._bar.clear()
        # Python hides lower levels by default, and a notebook gets no bar.
        log.warning("%s", f"{text} {self._hint}".rstrip())


class _TaskProgress:
    """Converts a task's completed fraction, from 0 to 1, into `weight` units for `advance`."""

    def __init__(self, advance: ProgressCallback, weight: float) -> None:
        self._advance, self._weight, self._fraction = advance, weight, 0.0
        self._lock = threading.RLock()

    def set_fraction(self, fraction: float) -> None:
        with self._lock:
            if (increase := min(fraction, 1.0) - self._fraction) > 0:
                self._fraction += increase
                self._advance(increase * self._weight)

    def add_fraction(self, fraction: float) -> None:
        with self._lock:
            self.set_fraction(self._fraction + fraction)


def _ignore_progress(amount: float) -> None:
    pass


_NO_TASK = _TaskProgress(_ignore_progress, 0)
_current_meter: ContextVar[_ProgressMeter | None] = ContextVar("meter", default=None)
_current_task: ContextVar[_TaskProgress] = ContextVar("task", default=_NO_TASK)
_logged_topics: ContextVar[set[str] | None] = ContextVar("logged_topics", default=None)


@contextmanager
def deduplicate_messages() -> Iterator[None]:
    """Log each message only once in this block. Every public call is one, and nested ones merge.

    Messages that differ only in their example count as one if they share `extra={"topic": …}`.
    """
    topics = _logged_topics.get()
    with _logged_topics.set(set() if topics is None else topics):
        yield


def _is_new_record(record: logging.LogRecord) -> bool:
    if (topics := _logged_topics.get()) is None:
        return True
    topic = getattr(record, "topic", None) or record.getMessage()
    is_new = topic not in topics
    topics.add(topic)
    return is_new


def _adapt_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = adapt_message(record.getMessage()), ()
    return True


log.addFilter(_is_new_record)
log.addFilter(_adapt_record)


@contextmanager
def track_progress(
    total: float | None, unit: str, *, qualifier: str = "about", hint: str = ""
) -> Iterator[ProgressCallback]:
    """Yield a thread-safe callback that counts work towards `total` units of similar cost.

    A terminal gets a bar. Long work also logs one line with `qualifier`, the remaining time and
    `hint`.
    """
    with ExitStack() as stack:
        advance: ProgressCallback
        if _current_meter.get():
            task = _current_task.get()
            advance = (
                (lambda amount: task.add_fraction(amount / total)) if total else _ignore_progress
            )
        else:
            bar = None
            if sys.stderr and sys.stderr.isatty():
                from tqdm import tqdm

                bar = stack.enter_context(
                    tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False, delay=0.5)
                )
            meter = _ProgressMeter(total, unit, qualifier, hint, bar)
            stack.enter_context(_current_meter.set(meter))
            advance = meter.advance
        # Work inside the block is counted only through `advance`.
        stack.enter_context(_current_task.set(_NO_TASK))
        yield advance


@contextmanager
def isolate_progress() -> Iterator[None]:
    """Give the block its own bar and estimate, even if it runs inside other work."""
    with _current_meter.set(None), _current_task.set(_NO_TASK):
        yield
    reset_time_estimate()


@contextmanager
def track_task(advance: ProgressCallback, weight: float) -> Iterator[None]:
    """Pass `weight` units to `advance`: gradually as the block reports, and the rest at its end."""
    task = _TaskProgress(advance, weight)
    with _current_task.set(task):
        yield
    task.set_fraction(1)


def track_subtask(fraction: float) -> AbstractContextManager[None]:
    """Count the block as `fraction` of the current task."""
    return track_task(_current_task.get().add_fraction, fraction)


def set_task_progress(fraction: float) -> None:
    """Record that `fraction` of the current task is complete."""
    _current_task.get().set_fraction(fraction)


def reset_time_estimate() -> None:
    """Exclude a one-time delay, such as compilation, from the estimate."""
    if meter := _current_meter.get():
        meter.baseline = None


def warn_unused(subject: str, reason: str) -> None:
    """Warn that an input has no effect. Tasks stay silent, as their caller has already warned."""
    if not _current_meter.get():
        log.warning("Not used: %s, as %s", subject, reason)


def format_duration(seconds: float) -> str:
    """Format with two significant digits, in the largest unit that gives at least 2."""
    unit, unit_seconds = next(
        ((unit, length) for unit, length in _TIME_UNITS if seconds >= 2 * length), _TIME_UNITS[-1]
    )
    return f"{float(f'{seconds / unit_seconds:.2g}'):,.10g} {unit}"


def format_bytes(size: float) -> str:
    """Format with three significant digits and a decimal unit."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} EB"
