"""Trace rays through one float32 image, from edge to edge of its columns.

Between two edges a ray runs down one column, so it sees a difference of that column's running sum.
The whole ray is then one term for each edge that it crosses, and one for the column that it ends
in. A steep ray crosses far fewer edges than rows. The terms cancel, so they are doubles.

`columns` is the image transposed, between two rows of zeros. `sums[edge, 1 + row]` is the sum above
that row of the column before the edge, less that of the column after it. Its ends are repeated.
A row of `rays` holds the flat place in `sums` of the first crossing and the stride, in fixed point,
then the first edge, the one after the last, and the sign of the slope.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numpy import ndarray

from torchpwp._backend.kernels.jit import kernel
from torchpwp._backend.kernels.simd import (
    Vector,
    add,
    everywhere,
    filled,
    half,
    intrinsic,
    joined,
    load,
    scaled,
    store,
    times,
    total,
    zeros,
)

BITS = 32  # Of a fraction. A place is odd and a stride even, so that no fraction is 0.
STRIP = 128  # Edges, whose sums stay in cache.
_UNIT = 2.0**-BITS
_TWO, _FOUR, _FIRST, _SECOND = (0,) * 2, (0,) * 4, (), (0,)
_INTEGERS = ir.VectorType(ir.IntType(BITS), 4)


@intrinsic
def _moved(_: Any, shares: Any, first: Any, second: Any) -> Any:
    """The shares of two pairs of sums, less a half, after each has moved on. They wrap round."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (
            everywhere(builder, builder.trunc(n, _INTEGERS.element), _INTEGERS) for n in args[1:]
        )
        signed = builder.add(
            builder.mul(a, _INTEGERS([-1, 1, 0, 0])), builder.mul(b, _INTEGERS([0, 0, -1, 1]))
        )
        return builder.add(args[0], signed)

    return shares(shares, types.int64, types.int64), emit


@intrinsic
def _at_a_row(_: Any) -> Any:
    """Return the shares of a place that lies exactly on a row."""
    return Vector(types.int32, 4)(), lambda *_: _INTEGERS(-(1 << (BITS - 1)))


@intrinsic
def _as_doubles(_: Any, shares: Any) -> Any:
    """Convert the shares to doubles."""
    doubles = ir.VectorType(ir.DoubleType(), 4)
    return Vector(types.float64, 4)(shares), lambda _, builder, __, args: builder.sitofp(
        args[0], doubles
    )


@kernel
def project(sums: ndarray, rays: ndarray, values: ndarray) -> None:
    """Add to each ray's value the terms of the edges that it crosses."""
    for strip in range(0, len(sums), STRIP):
        for ray in range(len(rays)):
            first = max(rays[ray, 2], strip)
            count = min(rays[ray, 3], strip + STRIP) - first
            if count <= 0:
                continue
            stride = rays[ray, 1]
            place = rays[ray, 0] + (first - rays[ray, 2]) * stride
            whole = shared = zeros(sums, _FOUR)
            if count & 1:
                whole = joined(load(sums, place >> BITS, _TWO), zeros(sums, _TWO))
                shared = times(whole, _as_doubles(_moved(_at_a_row(), place, place)))
                place += stride
            shares = _moved(_at_a_row(), place, place + stride)
            for _ in range(count >> 1):
                here, there = place >> BITS, (place + stride) >> BITS
                pairs = joined(load(sums, here, _TWO), load(sums, there, _TWO))
                whole, shared = add(whole, pairs), add(shared, times(pairs, _as_doubles(shares)))
                place, shares = place + 2 * stride, _moved(shares, 2 * stride, 2 * stride)
            values[ray] += rays[ray, 4] * total(add(scaled(whole, 0.5), scaled(shared, _UNIT)))


@kernel
def back_project(sums: ndarray, rays: ndarray, values: ndarray, strip: int) -> None:
    """Apply the transpose of `project` to the strip of edges that starts at `strip`."""
    for ray in range(len(rays)):
        first = max(rays[ray, 2], strip)
        count = min(rays[ray, 3], strip + STRIP) - first
        if count <= 0:
            continue
        stride = rays[ray, 1]
        place = rays[ray, 0] + (first - rays[ray, 2]) * stride
        value = filled(zeros(sums, _FOUR), rays[ray, 4] * values[ray])
        even, unit = scaled(value, 0.5), scaled(value, _UNIT)
        if count & 1:
            spread = add(even, times(unit, _as_doubles(_moved(_at_a_row(), place, place))))
            store(sums, place >> BITS, add(load(sums, place >> BITS, _TWO), half(spread, _FIRST)))
            place += stride
        shares = _moved(_at_a_row(), place, place + stride)
        for _ in range(count >> 1):
            here, there = place >> BITS, (place + stride) >> BITS
            pairs = joined(load(sums, here, _TWO), load(sums, there, _TWO))
            pairs = add(pairs, add(even, times(unit, _as_doubles(shares))))
            store(sums, here, half(pairs, _FIRST))
            store(sums, there, half(pairs, _SECOND))
            place, shares = place + 2 * stride, _moved(shares, 2 * stride, 2 * stride)


@kernel
def accumulate(columns: ndarray, sums: ndarray, totals: ndarray, start: int, stop: int) -> None:
    """Fill these edges' `sums`, and the totals of the columns before them."""
    rows = columns.shape[1]
    for edge in range(start, stop):
        before, after, line = columns[edge], columns[edge + 1], sums[edge]
        line[0] = line[1] = left = right = 0.0
        for row in range(rows):
            left, right = left + before[row], right + after[row]
            line[row + 2] = left - right
        line[rows + 2], totals[edge] = left - right, left


@kernel
def distribute(
    columns: ndarray, sums: ndarray, totals: ndarray, noise: float, start: int, stop: int
) -> None:
    """The transpose of `accumulate`, onto these columns. A value below `noise` is 0."""
    rows = columns.shape[1]
    for column in range(start + 1, stop + 1):
        before, after, line = sums[column - 1], sums[column], columns[column]
        value = totals[column] + (after[rows + 2] - before[rows + 2])
        for row in range(rows - 1, -1, -1):
            at = np.uintp(row + 2)
            value += after[at] - before[at]
            line[np.uintp(row)] = 0 if abs(value) < noise else value


@kernel
def trace_upright(
    columns: ndarray, rays: ndarray, values: ndarray, sharpness: float, back: bool
) -> None:
    """Row by row, for rays (position, slope) that may run along an edge, and share both sides."""
    for ray in range(len(rays)):
        for row in range(columns.shape[1]):
            position = rays[ray, 0] + row * rays[ray, 1]
            if 0 <= position < len(columns) - 1:
                near = int(position)
                far = min(max((position - near - 0.5) * sharpness + 0.5, 0.0), 1.0)
                if back:
                    columns[near, row] += (1 - far) * values[ray]
                    columns[near + 1, row] += far * values[ray]
                else:
                    values[ray] += (1 - far) * columns[near, row] + far * columns[near + 1, row]
