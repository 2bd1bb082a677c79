"""A spinning barrier, at which the threads that run one kernel together wait for each other.

A generation takes well under a millisecond, which is too short to synchronize through Python.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from popsim.utils.arrays import Integers, allocate_aligned_zeros
from popsim.utils.jit import inline

# Indices into `ThreadBarrier.shared`, a cache line apart. The last starts the caller's entries.
_ARRIVAL_COUNT, _ROUND_COUNT, FIRST_FREE_INDEX = 0, 8, 16
_SPINS_BEFORE_YIELD = 4000
# Without sched_yield, a waiting thread could keep a working thread off the core.
HAS_SCHED_YIELD = hasattr(os, "sched_yield")


class ThreadBarrier(NamedTuple):
    """One thread's handle on a barrier.

    Attributes:
        thread_index: From 0. Thread 0 does the serial parts of the work.
        thread_count: The number of threads that wait at the barrier.
        shared: int64 [24], the same array for all threads.
    """

    thread_index: int
    thread_count: int
    shared: Integers


def create_barriers(thread_count: int) -> list[ThreadBarrier]:
    """Return a handle on one new barrier for each thread."""
    shared = allocate_aligned_zeros((24,), np.int64)
    return [
        ThreadBarrier(thread_index, thread_count, shared) for thread_index in range(thread_count)
    ]


@intrinsic
def _atomic_add(typing_context: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add `amount` to `array[index]` with sequential consistency, and return the old value."""

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), generate_code


@intrinsic
def _atomic_load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return `array[index]` with acquire ordering, so that earlier writes are visible too."""

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return types.int64(array, types.int64), generate_code


@intrinsic
def _yield_processor(typing_context: Any) -> Any:
    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if HAS_SCHED_YIELD:
            function_type = ir.FunctionType(ir.IntType(32), [])
            builder.call(
                cgutils.get_or_insert_function(builder.module, function_type, "sched_yield"), []
            )

    return types.void(), generate_code


@inline
def wait_at_barrier(barrier: ThreadBarrier) -> None:
    """Block until every thread has called this."""
    if barrier.thread_count == 1:
        return
    shared = barrier.shared
    round_count = _atomic_load(shared, _ROUND_COUNT)
    spin_count = 0
    if _atomic_add(shared, _ARRIVAL_COUNT, 1) == barrier.thread_count - 1:
        _atomic_add(shared, _ARRIVAL_COUNT, -barrier.thread_count)
        _atomic_add(shared, _ROUND_COUNT, 1)
    while _atomic_load(shared, _ROUND_COUNT) == round_count:
        spin_count += 1
        if spin_count > _SPINS_BEFORE_YIELD:
            _yield_processor()


@inline
def get_thread_bounds(barrier: ThreadBarrier, count: int) -> tuple[int, int]:
    """Return the start and stop of this thread's part of `count` items."""
    index, thread_count = barrier.thread_index, barrier.thread_count
    return count * index // thread_count, count * (index + 1) // thread_count


def run_on_threads(kernel: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Any:
    """Call `kernel` concurrently with each tuple of `arguments`, and return the first result."""
    if len(arguments) == 1:
        return kernel(*arguments[0])
    # The calling thread only waits. If Ctrl-C interrupted a worker, the others would wait forever.
    with ThreadPoolExecutor(len(arguments)) as executor:
        futures = [executor.submit(kernel, *thread_arguments) for thread_arguments in arguments]
        return futures[0].result()
