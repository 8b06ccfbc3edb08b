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
    """The Numba type of a vector register."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba how a `Vector` is held in LLVM."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    """Emit the given lanes of two vectors laid end to end."""
    order = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def everywhere(builder: Any, number: Any, kind: Any) -> Any:
    """Emit a vector with `number` in every lane."""
    single = builder.insert_element(kind(ir.Undefined), number, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * kind.count)


def clamp(builder: Any, values: Any, top: Any) -> Any:
    """Emit `values`, kept between 0 and `top`."""
    zero = values.type(0.0)
    values = builder.select(builder.fcmp_ordered(">", values, zero), values, zero)
    return builder.select(builder.fcmp_ordered("<", values, top), values, top)


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: Any) -> Any:
    """Emit a pointer to a `kind` that starts at a flat index of a contiguous array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Read a vector from a flat index of an array."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        return builder.load(address(context, builder, array, args[0], args[1], kind), align=4)

    return vector(array, types.intp, lanes), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """One number, at a flat index that is neither checked nor wrapped."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(array.dtype)
        return builder.load(address(context, builder, array, args[0], args[1], kind))

    return array.dtype(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to a flat index of an array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = address(context, builder, array, args[0], args[1], args[2].type)
        builder.store(args[2], place, align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def add(_: Any, first: Any, second: Any) -> Any:
    """Add two vectors."""
    return first(first, second), lambda _, builder, __, args: builder.fadd(
        *args, flags=["contract"]
    )


@intrinsic
def subtract(_: Any, first: Any, second: Any) -> Any:
    """Subtract the second vector from the first."""
    return first(first, second), lambda _, builder, __, args: builder.fsub(*args)


@intrinsic
def scaled(_: Any, vector: Any, factor: Any) -> Any:
    """Multiply a vector by a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], everywhere(builder, args[1], args[0].type), flags=["contract"])

    return vector(vector, factor), emit


@intrinsic
def joined(_: Any, first: Any, second: Any) -> Any:
    """Lay two vectors end to end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[1], range(2 * first.count))

    return Vector(first.dtype, 2 * first.count)(first, second), emit


@intrinsic
def half(_: Any, vector: Any, which: Any) -> Any:
    """Return a vector's first half for an empty tuple, and its second for a tuple of one."""
    count = vector.count // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return shuffle(
            builder, args[0], args[0], range(len(which) * count, (len(which) + 1) * count)
        )

    return Vector(vector.dtype, count)(vector, which), emit


@intrinsic
def times(_: Any, first: Any, second: Any) -> Any:
    """Multiply two vectors, lane by lane."""
    return first(first, second), lambda _, builder, __, args: builder.fmul(
        *args, flags=["contract"]
    )


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while count := sums.type.count // 2:
            halves = (shuffle(builder, sums, sums, range(n, n + count)) for n in (0, count))
            sums = builder.fadd(*halves)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """Return a vector like `like`, with `number` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return everywhere(builder, args[1], args[0].type)

    return like(like, like.dtype), emit


@intrinsic
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    """Return a vector of zeros, with the array's type."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(vector)(None)

    return vector(array, lanes), emit
