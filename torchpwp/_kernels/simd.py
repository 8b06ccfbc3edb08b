"""A vector register as a Numba value, for loops that the compiler cannot vectorize itself.

The number of lanes is the length of a tuple argument, so it is known at compile time.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import types
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # Its type hints forget that the context is not passed.


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _address(context: Any, builder: Any, array_type: Any, args: Any, vector: Vector) -> Any:
    data = context.make_array(array_type)(context, builder, args[0]).data
    first = builder.bitcast(data, context.get_value_type(vector).as_pointer())
    return builder.gep(first, [args[1]])


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The `index`-th vector of a contiguous array."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args, vector), align=4)

    return vector(array, types.intp, lanes), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args, vector), align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def add_scaled(_: Any, total: Any, vector: Any, factor: Any) -> Any:
    """`total + vector * factor`, for a scalar factor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = builder.insert_element(args[1].type(ir.Undefined), args[2], ir.IntType(32)(0))
        first_lane = ir.VectorType(ir.IntType(32), vector.count)(None)
        product = builder.fmul(
            args[1], builder.shuffle_vector(single, single, first_lane), flags=["contract"]
        )
        return builder.fadd(args[0], product, flags=["contract"])

    return total(total, vector, vector.dtype), emit


@intrinsic
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(vector)(None)

    return vector(array, lanes), emit
