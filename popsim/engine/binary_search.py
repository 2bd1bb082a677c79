"""Branchless binary search for kernels."""

from typing import Any

from numba import types
from numba.extending import intrinsic, overload

from popsim.utils.arrays import Array, Word
from popsim.utils.jit import Function, inline


@intrinsic
def _select_intrinsic(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return if_true(types.boolean, if_true, if_true), generate_code


def select_branchless(condition: bool, if_true: Word, if_false: Word) -> Word:
    """Return `if_true if condition else if_false`. In a kernel, this compiles without a branch."""
    return if_true if condition else if_false


@overload(select_branchless, inline="always", strict=False)
def _overload_select_branchless(condition: Any, if_true: Any, if_false: Any) -> Function:
    return lambda condition, if_true, if_false: _select_intrinsic(condition, if_true, if_false)


@inline
def find_floor_index(sorted_values: Array, value: Word) -> int:
    """Return the last index of `sorted_values` that is at most `value`, or 0 if there is none."""
    low, count = 0, len(sorted_values)
    while count > 1:
        half = count >> 1
        low = select_branchless(sorted_values[low + half] <= value, low + half, low)
        count -= half
    return low
