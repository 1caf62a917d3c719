"""Explicit SIMD: a *pack* is sixteen float32 numbers that a kernel holds in vector registers.

The compiler vectorises a loop over lanes by itself, but it neither keeps a sum in registers across
an outer loop nor transposes. LLVM maps a pack onto whatever vectors the processor has.

Offsets are flat indices into a contiguous float32 array. Nothing checks their bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cpcal_helpers.common.compiled import in_kernels

WIDTH = 16
SQUARE = 8  # the number of packs that are transposed at once, as two 8×8 squares
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Pack(types.Type):
    pass


@register_model(_Pack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, pack_type: Any) -> None:
        super().__init__(manager, pack_type, _VECTOR)


_PACK = _Pack("Pack")


def _pointer(context: Any, builder: Any, array_type: Any, args: Any, element_type: Any) -> Any:
    """A pointer to `element_type`. `args` start with an array and an offset into it."""
    array, offset, *_ = args
    first = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(first, [offset]), element_type.as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, indices: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
    return builder.shuffle_vector(first, second, mask)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The pack that starts at an offset."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args, _VECTOR), align=4)

    return _PACK(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, pack: Any) -> Any:
    """Write a pack, starting at an offset."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, args, _VECTOR), align=4)

    return types.none(array, types.intp, _PACK), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to load an offset into the cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args, ir.IntType(8))
        word = ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], signature)
        builder.call(hint, [pointer, word(0), word(2), word(1)])  # to read, into level 2, as data

    return types.none(array, types.intp), emit


@intrinsic
def splat(_: Any, array: Any, offset: Any) -> Any:
    """A pack with the number at an offset in every lane."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        number = builder.load(_pointer(context, builder, array, args, ir.FloatType()))
        one = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
        return _shuffled(builder, one, one, [0] * WIDTH)

    return _PACK(array, types.intp), emit


@intrinsic
def transpose(
    _: Any, source: Any, start: Any, target: Any, offset: Any, stride: Any, lanes: Any
) -> Any:
    """Write lane j of SQUARE successive packs at `offset` + j × `stride`, for each j < `lanes`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        _, _, target_array, first_offset, row_stride, lane_count = args
        index = first_offset.type
        half = ir.VectorType(ir.FloatType(), SQUARE)
        halves = _pointer(context, builder, source, args, half)
        for side in range(2):
            pointers = (builder.gep(halves, [index(2 * i + side)]) for i in range(SQUARE))
            rows = [builder.load(pointer, align=4) for pointer in pointers]
            for size in (4, 2, 1):  # Swap the off-diagonal squares of each size.
                low = [j + (SQUARE - size) * bool(j & size) for j in range(SQUARE)]
                masks = low, [j + size for j in low]
                rows = [
                    _shuffled(builder, rows[i & ~size], rows[i | size], masks[bool(i & size)])
                    for i in range(SQUARE)
                ]
            for j, row in enumerate(rows, side * SQUARE):
                at = builder.add(first_offset, builder.mul(row_stride, index(j)))
                with builder.if_then(builder.icmp_signed(">", lane_count, index(j)), likely=True):
                    pointer = _pointer(context, builder, target, (target_array, at), half)
                    builder.store(row, pointer, align=4)

    return types.none(source, types.intp, target, *[types.intp] * 3), emit


def _define_operator(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return _PACK(a, b), emit

    @in_kernels(function)
    def _(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _PACK else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
