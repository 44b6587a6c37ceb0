"""A number type that holds eight, so that plain arithmetic runs eight copies side by side.

`get` and `put` move a pack between registers and the last axis of a contiguous array of three.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

#: The lanes of a pack. The last axis of an array must be a multiple of this.
LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


_PACK = PackType()


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _PACK:
        return value
    number = context.cast(builder, value, kind, types.float64)
    single = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)(None))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    checks = context.enable_boundscheck
    place = cgutils.get_item_pointer(
        context, builder, signature.args[0], array, args[1:4], boundscheck=checks
    )
    return builder.bitcast(place, _VECTOR.as_pointer())


@intrinsic
def get(_: Any, array: Any, row: Any, column: Any, lane: Any) -> Any:
    """Give ``array[row, column, lane : lane + LANES]``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _PACK(types.float64[:, :, ::1], types.intp, types.intp, types.intp), codegen


@intrinsic
def put(_: Any, array: Any, row: Any, column: Any, lane: Any, value: Any) -> Any:
    """Set what `get` gives to a pack, or to a number."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _as_vector(context, builder, value, args[4])
        builder.store(vector, _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(types.float64[:, :, ::1], types.intp, types.intp, types.intp, value), codegen


@intrinsic
def zero(_: Any) -> Any:
    """Give a pack of zeros, from which to add up."""
    return _PACK(), lambda *arguments: _VECTOR(None)


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(signature.args, args, strict=True)
            vectors = (_as_vector(context, builder, *pair) for pair in pairs)
            return getattr(builder, instruction)(*vectors, flags=("contract",))

        return _PACK(left, right), codegen

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _PACK in (left, right) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
