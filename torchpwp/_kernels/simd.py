"""A vector register as a Numba value, for loops that the compiler cannot vectorize itself.

The number of lanes is the length of a tuple argument, so it is known at compile time.
"""

from __future__ import annotations

from collections.abc import Iterable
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


def shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    """Emit the given lanes of two vectors laid end to end."""
    order = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: Any) -> Any:
    """Emit a pointer to a `kind` that starts at a flat index of a contiguous array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        return builder.load(address(context, builder, array, args[0], args[1], kind), align=4)

    return vector(array, types.intp, lanes), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = address(context, builder, array, args[0], args[1], args[2].type)
        builder.store(args[2], place, align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def add(_: Any, first: Any, second: Any) -> Any:
    return first(first, second), lambda context, builder, signature, args: builder.fadd(*args)


@intrinsic
def add_scaled(_: Any, total: Any, vector: Any, factors: Any) -> Any:
    """`total + vector * factors`. Each factor serves an equal run of lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs = (lane * factors.count // total.count for lane in range(total.count))
        product = builder.fmul(
            args[1], shuffle(builder, args[2], args[2], runs), flags=["contract"]
        )
        return builder.fadd(args[0], product, flags=["contract"])

    return total(total, vector, factors), emit


@intrinsic
def twice(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[0], range(2 * vector.count))

    return Vector(vector.dtype, 2 * vector.count)(vector), emit


@intrinsic
def fold(_: Any, vector: Any) -> Any:
    """The sum of the two halves: the transpose of `twice`."""
    half = vector.count // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = (range(start, start + half) for start in (0, half))
        return builder.fadd(*(shuffle(builder, args[0], args[0], lanes) for lanes in halves))

    return Vector(vector.dtype, half)(vector), emit


@intrinsic
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(vector)(None)

    return vector(array, lanes), emit
