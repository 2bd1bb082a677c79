"""SIMD intrinsics for the inner loops of all_pairs.py, on vectors of eight float64 values.

Numba cannot transpose in registers, so these emit LLVM instructions.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

TILE = 8
_VECTOR = ir.VectorType(ir.DoubleType(), TILE)
_SHUFFLE_MASK = ir.VectorType(ir.IntType(32), TILE)


def _get_vector_pointer(
    context: Any, builder: Any, array_type: Any, array: Any, offset: Any
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _transpose_vectors(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose 8 vectors by swapping the off-diagonal blocks of size 1, then 2, then 4."""
    for size in (1, 2, 4):
        low = _SHUFFLE_MASK([lane - size + TILE if lane & size else lane for lane in range(TILE)])
        high = _SHUFFLE_MASK([lane + TILE if lane & size else lane + size for lane in range(TILE)])
        rows = [
            builder.shuffle_vector(
                rows[lane & ~size], rows[lane | size], high if lane & size else low
            )
            for lane in range(TILE)
        ]
    return rows


@intrinsic
def transpose_sums(
    typing_context: Any, matrix: Any, row_offsets: Any, column: Any, strip: Any
) -> Any:
    """For a, k < 8, with flat arrays and c = column + k:

    strip[8c + a] = matrix[row_offsets[2a] + c] + matrix[row_offsets[2a + 1] + c]
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first_column, index_type = arguments[2], arguments[2].type
        offsets_pointer = context.make_array(row_offsets)(context, builder, arguments[1]).data

        def load_row(row_index: int) -> Any:
            offset = builder.add(
                builder.load(builder.gep(offsets_pointer, [index_type(row_index)])), first_column
            )
            return builder.load(
                _get_vector_pointer(context, builder, matrix, arguments[0], offset), align=8
            )

        sums = [builder.fadd(load_row(2 * a), load_row(2 * a + 1)) for a in range(TILE)]
        for k, vector in enumerate(_transpose_vectors(builder, sums)):
            offset = builder.mul(builder.add(first_column, index_type(k)), index_type(TILE))
            builder.store(
                vector, _get_vector_pointer(context, builder, strip, arguments[3], offset), align=8
            )

    return types.void(matrix, row_offsets, types.int64, strip), generate


@intrinsic
def store_average(
    typing_context: Any,
    strip: Any,
    first: Any,
    second: Any,
    increment: Any,
    matrix: Any,
    offset: Any,
) -> Any:
    """For a < 8: matrix[offset + a] = (strip[8 first + a] + strip[8 second + a]) / 4 + increment"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts = [builder.mul(row, row.type(TILE)) for row in arguments[1:3]]
        rows = [
            builder.load(_get_vector_pointer(context, builder, strip, arguments[0], start), align=8)
            for start in starts
        ]
        scalar = builder.insert_element(_VECTOR(None), arguments[3], ir.IntType(32)(0))
        increments = builder.shuffle_vector(scalar, scalar, _SHUFFLE_MASK(None))
        result = builder.fadd(builder.fmul(builder.fadd(*rows), _VECTOR(0.25)), increments)
        builder.store(
            result,
            _get_vector_pointer(context, builder, matrix, arguments[4], arguments[5]),
            align=8,
        )

    index_type = types.int64
    return types.void(strip, index_type, index_type, types.float64, matrix, index_type), generate
