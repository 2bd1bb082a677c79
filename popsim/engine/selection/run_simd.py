"""Operations on arrays of uint32 words, eight at a time, written in LLVM IR.

Mutation runs are short, so the checks and the mispredicted exit of a plain loop would cost more
than its work.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from popsim.engine.simd import emit_prefetch
from popsim.utils.arrays import Array
from popsim.utils.jit import inline

# The functions here may read and write this many words past the requested range.
OVERRUN = 16
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_I32X8, _I64X4 = ir.VectorType(_I32, 8), ir.VectorType(_I64, 4)


def _emit_address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, value_type: Any = _I32X8
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), value_type.as_pointer())


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Prefetch the cache line of element `index` of the flattened `array`."""

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit_prefetch(builder, _emit_address(context, builder, array, *values), level=1)

    return types.void(array, types.int64), generate_code


@intrinsic
def _copy_eight_words(typing_context: Any, words: Any, start: Any, target_start: Any) -> Any:
    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, target = (
            _emit_address(context, builder, words, values[0], index) for index in values[1:]
        )
        builder.store(builder.load(source, align=4), target, align=4)

    return types.void(words, types.int64, types.int64), generate_code


@intrinsic
def _compare_eight_words(typing_context: Any, words: Any, start: Any, other_start: Any) -> Any:
    """Return a mask whose bit b is set if `words[start + b] != words[other_start + b]`."""

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = (
            _emit_address(context, builder, words, values[0], index) for index in values[1:]
        )
        differences = builder.icmp_unsigned(
            "!=", *(builder.load(address, align=4) for address in addresses)
        )
        return builder.zext(builder.bitcast(differences, ir.IntType(8)), _I64)

    return types.int64(words, types.int64, types.int64), generate_code


@inline
def copy_words(words: Array, start: int, target_start: int, count: int) -> None:
    """Copy `count` words, rounded up to a positive multiple of OVERRUN, within `words`."""
    offset = 0
    while not offset or offset < count:
        _copy_eight_words(words, start + offset, target_start + offset)
        _copy_eight_words(words, start + offset + 8, target_start + offset + 8)
        offset += OVERRUN


@inline
def are_words_equal(words: Array, start: int, other_start: int, count: int) -> bool:
    differences = offset = 0
    while not offset or offset < count:
        differences |= (
            _compare_eight_words(words, start + offset, other_start + offset)
            & (1 << min(8, count - offset)) - 1
        )
        offset += 8
    return not differences


@intrinsic
def sum_rows(typing_context: Any, table: Any, words: Any, start: Any, stop: Any) -> Any:
    """Return the sums of the first three columns of `table[words[start:stop]]`.

    `table` is int64 [row, 4]. The words after `stop` are overwritten with the index of its last
    row, which must be all zeros.
    """
    result_type = types.UniTuple(types.int64, 3)

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row_count = builder.extract_value(
            context.make_array(table)(context, builder, values[0]).shape, 0
        )
        padding = builder.trunc(builder.sub(row_count, _I64(1)), _I32)
        padding = builder.insert_element(_I32X8(None), padding, _I32(0))
        end = _emit_address(context, builder, words, values[1], values[3])
        builder.store(builder.shuffle_vector(padding, padding, _I32X8(None)), end, align=4)
        total = cgutils.alloca_once_value(builder, _I64X4(None))
        with cgutils.for_range_slice(builder, values[2], values[3], _I64(8)) as (first, _):
            for offset in range(8):
                index = builder.add(first, _I64(offset))
                word = builder.load(_emit_address(context, builder, words, values[1], index, _I32))
                index = builder.shl(builder.zext(word, _I64), _I64(2))
                row = builder.load(
                    _emit_address(context, builder, table, values[0], index, _I64X4), align=8
                )
                builder.store(builder.add(builder.load(total), row), total)
        sums = [builder.extract_element(builder.load(total), _I32(offset)) for offset in range(3)]
        return context.make_tuple(builder, result_type, sums)

    return result_type(table, words, types.int64, types.int64), generate_code


@intrinsic
def assume_four_columns(typing_context: Any, table: Any) -> Any:
    """Return `table` with a constant column count, so that indexing compiles to a shift."""

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(table)(context, builder, values[0])
        array.shape = builder.insert_value(array.shape, _I64(4), 1)
        return array._getvalue()

    return table(table), generate_code
