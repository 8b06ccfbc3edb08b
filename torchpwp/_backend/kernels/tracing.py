"""Trace rays through a strip of several images at once, one per vector lane.

`packed` is (lines, length, lanes), and `line` is the number of its first line. A ray visits one
line per step and shares its length between two neighbours there, which one vector of `pair` lanes
holds. It takes `GROUP` steps at a time, so each line has `BORDER` zeros at each end, and the lines
past the image's end are zero.

A row of `rays` holds the position on line 0 and the slope in fixed point, the first line, the line
after the last, and the ray's slot in `sinogram`.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import types
from numpy import ndarray

from torchpwp._backend.kernels.jit import inlined, kernel
from torchpwp._backend.kernels.simd import (
    Vector,
    add,
    clamp,
    everywhere,
    half,
    intrinsic,
    item,
    joined,
    load,
    scaled,
    store,
    subtract,
    zeros,
)

GROUP, BORDER = 8, 10
_BITS, _NARROWEST = 40, 1 << 30  # Those of the table: its fraction, and its least slope.
_ONE, _FIRST, _SECOND = (0,), (), (0,)


@intrinsic
def _far_shares(_: Any, like: Any, position: Any, slope: Any, sharpness: Any) -> Any:
    """The far neighbour's share at a group of steps. The fraction fills an integer, and wraps."""
    width = like.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(width), GROUP)
        floats, fast = ir.VectorType(context.get_value_type(like.dtype), GROUP), ["contract"]

        def fraction(number: Any) -> Any:
            high = builder.shl(number, number.type(64 - _BITS))
            high = builder.lshr(high, number.type(64 - width))
            return everywhere(builder, builder.trunc(high, integers.element), integers)

        moved = builder.mul(integers(list(range(GROUP))), fraction(args[2]))
        moved = builder.add(moved, integers(-(1 << (width - 1))))
        past_edge = builder.sitofp(builder.add(fraction(args[1]), moved), floats)
        steepness = builder.fmul(args[3], args[3].type(2.0**-width))
        steepness = everywhere(builder, builder.fptrunc(steepness, floats.element), floats)
        ramp = builder.fadd(builder.fmul(past_edge, steepness, flags=fast), floats(0.5), flags=fast)
        return clamp(builder, ramp, floats(1.0))

    return Vector(like.dtype, GROUP)(like, types.intp, types.intp, types.float64), emit


@inlined
def _crossing(rays: ndarray, ray: int, packed: ndarray, line: int) -> Any:
    """The first pixel and the stride in fixed point, the sharpness, and the number of steps."""
    first, last = max(rays[ray, 2] - line, 0), min(rays[ray, 3] - line, len(packed))
    if first >= last:
        return 0, 0, 0.0, 0
    first &= -GROUP
    position, slope = rays[ray, 0] + (line + first) * rays[ray, 1], rays[ray, 1]
    sharpness = (1 << _BITS) / max(abs(slope), _NARROWEST)
    if packed.itemsize == 4:  # Shares see 32 bits, and must carry at the same step as the pixel.
        position, slope = position & -256, (slope + 128) & -256
    below = packed.shape[1] << _BITS
    return (
        position + first * below + ((BORDER - 1) << _BITS),
        slope + below,
        sharpness,
        last - first,
    )


@kernel
def project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    line: int,
    lanes: tuple[int, ...],
    pair: tuple[int, ...],
    shares: ndarray,
) -> None:
    """Add each ray's sum over this strip to the sinogram."""
    for ray in range(rays.shape[0]):
        position, stride, sharpness, steps = _crossing(rays, ray, packed, line)
        if not steps:
            continue
        for step in range(0, steps, GROUP):
            store(shares, step, _far_shares(packed, position + step * stride, stride, sharpness))
        whole = shared = zeros(packed, pair)
        for group in range(0, steps, GROUP):
            for step in range(0, GROUP, 4):  # Four are summed first, so that none waits.
                some = part = zeros(packed, pair)
                for n in range(4):
                    values = load(packed, (position >> _BITS) * len(lanes), pair)
                    far = scaled(values, item(shares, group + step + n))
                    some, part = (add(some, values), add(part, far)) if n else (values, far)
                    position += stride
                whole, shared = add(whole, some), add(shared, part)
        total = add(half(subtract(whole, shared), _FIRST), half(shared, _SECOND))
        slot = rays[ray, 4] * len(lanes)
        store(sinogram, slot, add(load(sinogram, slot, lanes), total))


@kernel
def back_project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    line: int,
    lanes: tuple[int, ...],
    pair: tuple[int, ...],
    shares: ndarray,
) -> None:
    """Apply the transpose of `project`."""
    for ray in range(rays.shape[0]):
        position, stride, sharpness, steps = _crossing(rays, ray, packed, line)
        if not steps:
            continue
        for step in range(0, steps, GROUP):
            store(shares, step, _far_shares(packed, position + step * stride, stride, sharpness))
        value, none = load(sinogram, rays[ray, 4] * len(lanes), lanes), zeros(packed, lanes)
        near, across = joined(value, none), joined(subtract(none, value), value)
        for group in range(0, steps, GROUP):
            for step in range(GROUP):
                index = (position >> _BITS) * len(lanes)
                spread = add(near, scaled(across, item(shares, group + step)))
                store(packed, index, add(load(packed, index, pair), spread))
                position += stride


@kernel
def add_views(
    source: ndarray, reads: ndarray, target: ndarray, writes: ndarray, rows: int, columns: int
) -> None:
    """Add strided views of `source` to views of `target`, to pack a strip or to unpack it.

    A row of `reads` or of `writes` is one view: (origin, row stride, column stride).
    """
    for top in range(0, rows, 16):
        for left in range(0, columns, 16):  # In blocks, since some views are transposed.
            for view in range(reads.shape[0]):
                stride, target_stride = reads[view, 2], writes[view, 2]
                for row in range(top, min(top + 16, rows)):
                    here = reads[view, 0] + row * reads[view, 1] + left * stride
                    there = writes[view, 0] + row * writes[view, 1] + left * target_stride
                    for _ in range(min(16, columns - left)):
                        total = add(load(target, there, _ONE), load(source, here, _ONE))
                        store(target, there, total)
                        here, there = here + stride, there + target_stride
