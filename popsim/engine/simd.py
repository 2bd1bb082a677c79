"""Primitives for vectorized loops that Numba lacks, written in processor-independent LLVM IR."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from popsim.utils.arrays import Array
from popsim.utils.jit import inline

# The gametes or lineages in a batch: enough to vectorize, and few enough for the L1 cache.
LANE_COUNT = 256
# Vectorized loops are padded to a multiple of this, which is faster than a scalar remainder.
VECTOR_WIDTH = 16
_I32 = ir.IntType(32)


@inline
def pad_to_vector_width(count: int) -> int:
    return (count + VECTOR_WIDTH - 1) & -VECTOR_WIDTH


@intrinsic
def for_each_lane(typing_context: Any, body: Any, count: Any, arguments: Any) -> Any:
    """Call the inline function `body(lane, *arguments)` for each lane below `count`, vectorized.

    A birth is a long dependency chain, so several vectors are interleaved. LLVM would not choose
    that, and Numba cannot request it. No lane may read what another lane writes. The loop is marked
    as parallel, because LLVM could not otherwise vectorize table lookups.
    """
    call = typing_context.resolve_function_type(body, (types.int64, *arguments), {})

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        with cgutils.for_range(builder, values[1]) as loop:
            entry_block = builder.block
            context.get_function(body, call)(
                builder, (loop.index, *cgutils.unpack_tuple(builder, values[2]))
            )
            latch = builder.block
        # Loop metadata must be a distinct node whose first operand is the node itself.
        hints = {"interleave.count": 4}
        _, processor, features = context.codegen().magic_tuple()
        # LLVM limits Intel processors to half their vector width, which makes 64-bit products slow.
        # It already uses eight lanes if the output is narrow.
        has_narrow_output = (
            isinstance(last_argument := arguments[-1], types.Array)
            and last_argument.dtype.bitwidth < 32
        )
        if "+avx512dq" in features and not processor.startswith("znver") and not has_narrow_output:
            hints = {"interleave.count": 2, "vectorize.width": 8}
        node = builder.module.add_metadata([builder.function.name + latch.name])
        node.operands = (
            node,
            *(
                builder.module.add_metadata([f"llvm.loop.{name}", _I32(value)])
                for name, value in hints.items()
            ),
        )
        latch.terminator.set_metadata("llvm.loop", node)
        for instruction in entry_block.instructions:
            if instruction.opname == "call":
                instruction.set_metadata("llvm.mem.parallel_loop_access", node)

    return types.void(body, types.int64, arguments), generate_code


def emit_prefetch(builder: Any, address: Any, level: int) -> None:
    """Emit a prefetch of `address` into the CPU cache of the given `level`."""
    function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
    prefetch_function = builder.module.declare_intrinsic(
        "llvm.prefetch", [cgutils.voidptr_t], function_type
    )
    builder.call(
        prefetch_function,
        [builder.bitcast(address, cgutils.voidptr_t), _I32(0), _I32(4 - level), _I32(1)],
    )


@intrinsic
def store_pair(typing_context: Any, array: Any, index: Any, first: Any, second: Any) -> Any:
    """Set `array[2 * index]` and the next element by one vectorizable little-endian store."""
    bits = array.dtype.bitwidth
    pair_type = ir.IntType(2 * bits)

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        packed = builder.or_(values[2], builder.shl(values[3], values[3].type(bits)))
        address = builder.gep(
            builder.bitcast(data, pair_type.as_pointer()), [values[1]], inbounds=True
        )
        builder.store(builder.trunc(packed, pair_type), address, align=1)

    return types.void(array, index, types.uint64, types.uint64), generate_code


@intrinsic
def allocate_lane_words(typing_context: Any) -> Any:
    """Return uninitialized uint64 [LANE_COUNT] on the stack, valid until the caller returns."""
    array_type = types.Array(types.uint64, 1, "C")

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length, width = (context.get_constant(types.intp, constant) for constant in (LANE_COUNT, 8))
        with builder.goto_entry_block():
            data = builder.alloca(context.get_data_type(array_type.dtype), LANE_COUNT)
        data.align = 64
        array = context.make_array(array_type)(context, builder)
        context.populate_array(
            array, data=data, shape=[length], strides=[width], itemsize=width, meminfo=None
        )
        return array._getvalue()

    return array_type(), generate_code


@intrinsic
def _pack_flags(typing_context: Any, flags: Any, start: Any) -> Any:
    """Return a word whose bit b is set if the byte `flags[start + b]` is nonzero."""
    vector_type = ir.VectorType(ir.IntType(8), 64)

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(flags)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), vector_type.as_pointer())
        is_set = builder.icmp_unsigned("!=", builder.load(address, align=1), vector_type(None))
        return builder.bitcast(is_set, ir.IntType(64))

    return types.uint64(flags, types.int64), generate_code


@intrinsic
def count_trailing_zeros(typing_context: Any, word: Any) -> Any:
    """Return the index of the lowest set bit of `word`."""

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(word), generate_code


@inline
def list_flagged_lanes(flags: Array, count: int, lanes: Array) -> int:
    """Write to `lanes` the indices below `count` of the nonzero `flags`, and return their count.

    Flags are read 64 at a time, which avoids a branch for each. So `flags`, a uint8 array, must
    extend to a multiple of 64.
    """
    flagged_count, one = np.uint64(0), np.uint64(1)
    for first in range(0, count, 64):
        bits = _pack_flags(flags, first) & ~np.uint64(0) >> np.uint64(max(0, first + 64 - count))
        while bits:
            lanes[flagged_count] = first + count_trailing_zeros(bits)
            flagged_count += one
            bits = bits & bits - one
    return np.int64(flagged_count)  # type: ignore[return-value]
