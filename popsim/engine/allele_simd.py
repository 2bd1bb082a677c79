"""The inner loop of founder-allele propagation, written in LLVM IR.

Numba can neither convert bits to a vector mask nor prefetch. LLVM does both on any processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from popsim.engine.simd import emit_prefetch

_I32 = ir.IntType(32)
_PREFETCH_DISTANCE = 128


@intrinsic
def inherit_alleles(typing_context: Any, *arguments: Any) -> Any:
    """Copy one generation's alleles from its parents, at W = `len(lanes)` loci.

    The arguments are (parent_alleles, child_alleles, parents, transmission, stride,
    heterozygote_counts, lanes). Both allele arrays hold W alleles for each chromosome. For each
    child chromosome x and each locus l < W:

        homolog = bit l of the bytes that start at transmission[x * stride]
        child_alleles[x * W + l] = parent_alleles[(2 * parents[x] + homolog) * W + l]

    `heterozygote_counts[l]` is incremented for each child whose two alleles at l differ. If W is 2,
    `stride` must be 1. `lanes` is a tuple so that W is a compile-time constant.
    """
    argument_types = types.StarArgTuple.from_types(arguments)

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emitter = _InheritanceEmitter(
            context, builder, argument_types, cgutils.unpack_tuple(builder, values[0])
        )
        processed_count = emitter.stride.type(0)
        # With two loci, a vector is filled by processing eight individuals at once.
        for group_size in (8, 1) if emitter.width == 2 else (1,):
            processed_count = emitter.emit_loop(processed_count, group_size)

    return types.void(argument_types), generate_code


class _InheritanceEmitter:
    """Emits the IR of `inherit_alleles`."""

    def __init__(self, context: Any, builder: Any, argument_types: Any, values: Any) -> None:
        self.builder = builder
        self.stride = values[4]
        self.width = len(argument_types[6])
        (
            self.parent_alleles,
            self.child_alleles,
            self.parents,
            self.transmission,
            self.heterozygote_counts,
        ) = (
            context.make_array(argument_types[index])(context, builder, values[index])
            for index in (0, 1, 2, 3, 5)
        )
        self.should_prefetch = argument_types[2].dtype.bitwidth == 32
        self.allele_type = ir.IntType(argument_types[0].dtype.bitwidth)

    def emit_address(self, array: Any, offset: Any, value_type: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), value_type.as_pointer())

    def emit_load(self, array: Any, offset: Any, value_type: Any) -> Any:
        return self.builder.load(self.emit_address(array, offset, value_type), align=1)

    def emit_multiply_add(self, value: Any, factor: int, addend: int = 0) -> Any:
        return self.builder.add(self.builder.mul(value, value.type(factor)), value.type(addend))

    def emit_shuffle(self, vector: Any, lanes: list[int], other: Any = None) -> Any:
        order = ir.VectorType(_I32, len(lanes))(lanes)
        return self.builder.shuffle_vector(vector, vector if other is None else other, order)

    def emit_concatenation(self, vectors: list[Any]) -> Any:
        if len(vectors) == 1:
            return vectors[0]
        low = self.emit_concatenation(vectors[: len(vectors) // 2])
        high = self.emit_concatenation(vectors[len(vectors) // 2 :])
        return self.emit_shuffle(low, list(range(2 * low.type.count)), high)

    def emit_slot_split(self, vector: Any) -> list[Any]:
        """Split consecutive individuals' alleles into a vector for slot 0 and one for slot 1."""
        lanes = range(vector.type.count)
        return [
            self.emit_shuffle(vector, [index for index in lanes if index // self.width % 2 == slot])
            for slot in (0, 1)
        ]

    def emit_parent_address(self, chromosome: Any) -> Any:
        parent = self.builder.load(self.builder.gep(self.parents.data, [chromosome]))
        offset = self.emit_multiply_add(self.builder.zext(parent, chromosome.type), 2 * self.width)
        return self.emit_address(
            self.parent_alleles, offset, ir.VectorType(self.allele_type, 2 * self.width)
        )

    def emit_parent_prefetch(self, chromosomes: list[Any]) -> None:
        builder = self.builder
        last = self.emit_multiply_add(self.parents.nitems, 1, -1)
        with builder.if_then(
            builder.icmp_signed(
                "<=", self.emit_multiply_add(chromosomes[-1], 1, _PREFETCH_DISTANCE), last
            )
        ):
            for chromosome in chromosomes:
                address = self.emit_parent_address(
                    self.emit_multiply_add(chromosome, 1, _PREFETCH_DISTANCE)
                )
                emit_prefetch(builder, address, level=2)

    def emit_homolog_mask(self, chromosomes: list[Any]) -> Any:
        builder = self.builder
        count = len(chromosomes)
        if self.width == 2:
            gametes = self.emit_load(
                self.transmission, chromosomes[0], ir.VectorType(ir.IntType(8), count)
            )
            doubled = self.emit_shuffle(gametes, [index // 2 for index in range(2 * count)])
            bits = builder.and_(doubled, doubled.type([1, 2] * count))
            return builder.icmp_unsigned("!=", bits, bits.type(None))
        value_type = ir.VectorType(ir.IntType(1), self.width)
        return self.emit_concatenation(
            [
                self.emit_load(self.transmission, builder.mul(chromosome, self.stride), value_type)
                for chromosome in chromosomes
            ]
        )

    def emit_loop(self, start: Any, group_size: int) -> Any:
        """Process whole groups of individuals from chromosome `start`, and return the end."""
        builder = self.builder
        width = self.width
        step = start.type(2 * group_size)
        stop = builder.and_(self.parents.nitems, builder.neg(step))
        count_type = ir.VectorType(_I32, group_size * width)
        total = cgutils.alloca_once_value(builder, count_type(None))
        with cgutils.for_range_slice(builder, start, stop, step) as (first, _):
            chromosomes = [
                self.emit_multiply_add(first, 1, offset) for offset in range(2 * group_size)
            ]
            # 32-bit parent indices imply a population that does not fit in the CPU cache.
            if self.should_prefetch:
                self.emit_parent_prefetch(chromosomes)
            sources = [
                builder.load(self.emit_parent_address(chromosome), align=1)
                for chromosome in chromosomes
            ]
            homolog_0, homolog_1 = self.emit_slot_split(self.emit_concatenation(sources))
            inherited = builder.select(self.emit_homolog_mask(chromosomes), homolog_1, homolog_0)
            builder.store(
                inherited,
                self.emit_address(
                    self.child_alleles, self.emit_multiply_add(first, width), inherited.type
                ),
                align=1,
            )
            is_heterozygous = builder.icmp_unsigned("!=", *self.emit_slot_split(inherited))
            builder.store(
                builder.add(builder.load(total), builder.zext(is_heterozygous, count_type)), total
            )
        counts_address = self.emit_address(
            self.heterozygote_counts, start.type(0), ir.VectorType(_I32, width)
        )
        for member in range(group_size):
            member_counts = self.emit_shuffle(
                builder.load(total), list(range(member * width, (member + 1) * width))
            )
            builder.store(
                builder.add(builder.load(counts_address, align=1), member_counts),
                counts_address,
                align=1,
            )
        return stop
