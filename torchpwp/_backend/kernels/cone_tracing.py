"""Trace a cone's rays through a strip of planes, in several volumes at once.

It is the arithmetic of `projector_plain`, written as LLVM instructions: the compiler's own vector
code for it takes longer than the tracing that it serves.

A ray reads two neighbours along the innermost axis of `packed`, which one vector of `pair` lanes
holds, in each of two lines. Every axis has one zero before it and two after.

`layout` is (axis, side, inner, side's size, inner's size, axis' stride, side's stride): the axis to
step along, then the two others. Strides count values. `data` is (views, columns, rows, lanes).
"""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numpy import ndarray

from torchpwp._backend.kernels.jit import kernel
from torchpwp._backend.kernels.simd import (
    add,
    address,
    clamp,
    everywhere,
    half,
    intrinsic,
    joined,
    load,
    scaled,
    store,
    subtract,
    zeros,
)

STRIP = 32
_BITS = 25  # Of a fixed-point fraction. The rest hold a strip's whole pixels, and a sign.
_DOUBLES = ir.VectorType(ir.DoubleType(), STRIP)
_FLOATS = ir.VectorType(ir.FloatType(), STRIP)
INTEGERS = ir.VectorType(ir.IntType(32), STRIP)


def near_and_share(builder: Any, dtype: Any, ray: Any, last: Any) -> tuple[Any, Any]:
    """Emit the near neighbour at each step, which is `last` outside, and the far one's share."""
    locate = _in_fixed_point if dtype == types.float32 else _in_doubles
    whole, past_edge, sharpness = locate(builder, *ray)
    kind, fast = past_edge.type, ["contract"]
    ramp = builder.fmul(past_edge, everywhere(builder, sharpness, kind), flags=fast)
    far = clamp(builder, builder.fadd(ramp, kind(0.5), flags=fast), kind(1.0))
    # Without its sign, a place before the line is past it too, where the zeros are.
    return builder.select(builder.icmp_unsigned("<", whole, last), whole, last), far


def _floor(builder: Any, values: Any, name: str) -> Any:
    """Emit the floor of a vector, by the LLVM intrinsic `name`."""
    kind = ir.FunctionType(values.type, [values.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [values])


def _in_doubles(builder: Any, start: Any, slope: Any, sharpness: Any) -> tuple[Any, ...]:
    """The pixel at each step, the distance past its edge, and the sharpness in that unit."""
    steps = _DOUBLES([float(step) for step in range(STRIP)])
    moved = builder.fmul(steps, everywhere(builder, slope, _DOUBLES))
    position = builder.fadd(everywhere(builder, start, _DOUBLES), moved)
    whole = _floor(builder, position, f"llvm.floor.v{STRIP}f64")
    past_edge = builder.fsub(builder.fsub(position, _DOUBLES(0.5)), whole)
    return builder.fptosi(whole, INTEGERS), past_edge, sharpness


def _in_fixed_point(builder: Any, start: Any, slope: Any, sharpness: Any) -> tuple[Any, ...]:
    """The same with twice the lanes. Floats of this size would round the position too coarsely."""
    unit, whole = ir.DoubleType()(2.0**_BITS), _floor(builder, start, "llvm.floor.f64")

    def spread(number: Any) -> Any:
        return everywhere(builder, builder.fptosi(number, INTEGERS.element), INTEGERS)

    moved = builder.mul(INTEGERS(list(range(STRIP))), spread(builder.fmul(slope, unit)))
    position = builder.add(spread(builder.fmul(builder.fsub(start, whole), unit)), moved)
    fraction = builder.and_(position, INTEGERS((1 << _BITS) - 1))
    return (
        builder.add(spread(whole), builder.ashr(position, INTEGERS(_BITS))),
        builder.sitofp(builder.sub(fraction, INTEGERS(1 << (_BITS - 1))), _FLOATS),
        builder.fptrunc(builder.fdiv(sharpness, unit), _FLOATS.element),
    )


_FIRST, _SECOND = (), (0,)


@intrinsic
def _cross(_: Any, places: Any, shares: Any, side: Any, inner: Any, sizes: Any, lanes: Any) -> Any:
    """As `crossings.cross`, along two axes. `shares` gets those of the side, then the inner's."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def write(array_type: Any, array: Any, start: int, vector: Any) -> None:
            place = address(context, builder, array_type, array, ir.IntType(32)(start), vector.type)
            builder.store(vector, place, align=4)

        *lasts, first, stride, side_stride = (
            everywhere(builder, builder.trunc(size, INTEGERS.element), INTEGERS)
            for size in cgutils.unpack_tuple(builder, args[4])
        )
        total = builder.add(first, builder.mul(INTEGERS(list(range(STRIP))), stride))
        for number, step in enumerate((side_stride, INTEGERS(len(lanes)))):
            ray = cgutils.unpack_tuple(builder, args[2 + number])
            near, far = near_and_share(builder, shares.dtype, ray, lasts[number])
            total = builder.add(total, builder.mul(near, step))
            write(shares, args[1], number * STRIP, far)
        write(places, args[0], 0, total)

    return types.void(places, shares, side, inner, sizes, lanes), emit


@kernel
def trace(
    packed: ndarray,
    data: ndarray,
    poses: ndarray,
    back: bool,
    layout: tuple[int, ...],
    line: int,
    steps: int,
    rows: tuple[int, int],
    limits: tuple[float, ...],
    lanes: tuple[int, ...],
    pair: tuple[int, ...],
    places: ndarray,
    shares: ndarray,
) -> None:
    """Add `steps` planes from `line` on to these `rows` of `data`, or if `back` the other way.

    `limits` are the narrowest slope of the side and the inner axis, the tie break and a voxel.
    """
    axis, side, inner, sides, inners, stride, side_stride = layout
    sizes = sides + 1, inners + 1, (line + 1) * stride, stride, side_stride
    for view in range(poses.shape[0]):
        ahead = line - poses[view, 0, axis]
        for column in range(data.shape[1]):
            for row in range(rows[0], rows[1]):
                ray = (
                    poses[view, 1, 0] + column * poses[view, 2, 0] + row * poses[view, 3, 0],
                    poses[view, 1, 1] + column * poses[view, 2, 1] + row * poses[view, 3, 1],
                    poses[view, 1, 2] + column * poses[view, 2, 2] + row * poses[view, 3, 2],
                )
                down, right = abs(ray[1] + limits[2] * ray[2]), abs(ray[2] - limits[2] * ray[1])
                if axis != (0 if abs(ray[0]) > max(down, right) else 1 if down >= right else 2):
                    continue
                inverse = 1 / ray[axis]
                a, b = ray[side] * inverse, ray[inner] * inverse
                p, q = poses[view, 0, side] + 1 + a * ahead, poses[view, 0, inner] + 1 + b * ahead
                if max(p, p + a * steps) < 0 or min(p, p + a * steps) > sides + 1:
                    continue
                if max(q, q + b * steps) < 0 or min(q, q + b * steps) > inners + 1:
                    continue
                sharp = 1 / max(abs(a), limits[0]), 1 / max(abs(b), limits[1])
                _cross(places, shares, (p, a, sharp[0]), (q, b, sharp[1]), sizes, lanes)
                length = packed.dtype.type(limits[3] * math.sqrt(1 + a * a + b * b))
                slot = ((view * data.shape[1] + column) * data.shape[2] + row) * len(lanes)
                if back:
                    value = scaled(load(data, slot, lanes), length)
                    none = zeros(packed, lanes)
                    start, slope = joined(value, none), joined(subtract(none, value), value)
                    for step in range(steps):
                        both = add(start, scaled(slope, shares[STRIP + step]))
                        here, far = places[step], scaled(both, shares[step])
                        store(packed, here, add(load(packed, here, pair), subtract(both, far)))
                        there = here + side_stride
                        store(packed, there, add(load(packed, there, pair), far))
                    continue
                whole = shared = zeros(packed, pair)
                for step in range(steps):
                    first = load(packed, places[step], pair)
                    second = load(packed, places[step] + side_stride, pair)
                    values = add(first, scaled(subtract(second, first), shares[step]))
                    whole = add(whole, values)
                    shared = add(shared, scaled(values, shares[STRIP + step]))
                total = add(half(subtract(whole, shared), _FIRST), half(shared, _SECOND))
                store(data, slot, add(load(data, slot, lanes), scaled(total, length)))
