"""Sixteen float32 numbers that a kernel holds in vector registers.

The compiler vectorises a loop over lanes by itself, but neither keeps a sum in registers across an
outer loop nor transposes. LLVM maps a pack onto whatever vectors the processor has.

Places are flat indices into a contiguous float32 array, and nothing checks them.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cpcal_helpers.common.compiled import in_kernels

WIDTH = 16
SQUARE = 8  # so many packs are transposed at once, as two squares
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Pack(types.Type):
    pass


@register_model(_Pack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, own: Any) -> None:
        super().__init__(manager, own, _VECTOR)


_PACK = _Pack("Pack")


def _pointer(context: Any, builder: Any, kind: Any, given: Any, to: Any) -> Any:
    """`given` starts with an array of this `kind`, and a place in it."""
    array, place, *_ = given
    first = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(first, [place]), to.as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, places: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(first, second, mask)


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    """The pack that starts at a place."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_pointer(context, builder, array, given, _VECTOR), align=4)

    return _PACK(array, types.intp), code


@intrinsic
def store(_: Any, array: Any, place: Any, pack: Any) -> Any:
    """Write a pack from a place on."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _pointer(context, builder, array, given, _VECTOR), align=4)

    return types.none(array, types.intp, _PACK), code


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Start to bring a place into the cache. It need not exist."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        pointer = _pointer(context, builder, array, given, ir.IntType(8))
        word = ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], signature)
        builder.call(hint, [pointer, word(0), word(2), word(1)])  # to read, into level 2, as data

    return types.none(array, types.intp), code


@intrinsic
def repeated(_: Any, array: Any, place: Any) -> Any:
    """A pack with the number at a place in every lane."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        number = builder.load(_pointer(context, builder, array, given, ir.FloatType()))
        one = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
        return _shuffled(builder, one, one, [0] * WIDTH)

    return _PACK(array, types.intp), code


@intrinsic
def transpose(
    _: Any, source: Any, start: Any, target: Any, place: Any, stride: Any, lanes: Any
) -> Any:
    """Write lane j of SQUARE successive packs from `place` + j × `stride` on, for j < `lanes`."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        half = ir.VectorType(ir.FloatType(), SQUARE)
        halves = _pointer(context, builder, source, given, half)
        for side in range(2):
            places = (given[1].type(2 * i + side) for i in range(SQUARE))
            rows = [builder.load(builder.gep(halves, [each]), align=4) for each in places]
            for size in (4, 2, 1):  # Swap the off-diagonal squares of each size.
                low = [j + (SQUARE - size) * bool(j & size) for j in range(SQUARE)]
                masks = low, [j + size for j in low]
                rows = [
                    _shuffled(builder, rows[i & ~size], rows[i | size], masks[bool(i & size)])
                    for i in range(SQUARE)
                ]
            for j, row in enumerate(rows, side * SQUARE):
                at = builder.add(given[3], builder.mul(given[4], given[4].type(j)))
                with builder.if_then(builder.icmp_signed(">", given[5], at.type(j)), likely=True):
                    builder.store(row, _pointer(context, builder, target, (given[2], at), half), 4)

    return types.none(source, types.intp, target, *[types.intp] * 3), code


def _define(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
            return getattr(builder, instruction)(*given, flags=["contract"])

        return _PACK(a, b), code

    @in_kernels(function)
    def _(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _PACK else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
