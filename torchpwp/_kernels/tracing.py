"""Trace rays through a strip of several images at once, one per vector lane.

`packed` is (STRIP, length, lanes), and small enough to stay in cache. Each line has one zero before
it and at least two after. Lines past the image's end are zero.

A ray visits one line per step and shares its length between two neighbours there, which one vector
of `pair` lanes holds. `line` is the number of the strip's first line.

A row of `rays` holds the position on line 0, the slope, the sharpness (1 / |slope|, bounded), the
first line, the line after the last, and the ray's slot in `sinogram`.
"""

from __future__ import annotations

from numpy import ndarray

from torchpwp._kernels.crossings import STRIP, cross
from torchpwp._kernels.jit import kernel
from torchpwp._kernels.simd import add, half, joined, load, scaled, store, subtract, zeros

_ONE = (0,)
_FIRST, _SECOND = (), (0,)


@kernel
def project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    line: int,
    lanes: tuple[int, ...],
    pair: tuple[int, ...],
    pixels: ndarray,
    shares: ndarray,
) -> None:
    for ray in range(rays.shape[0]):
        if rays[ray, 3] < line + STRIP and rays[ray, 4] > line:
            position = rays[ray, 0] + line * rays[ray, 1]
            cross(pixels, shares, (position, rays[ray, 1], rays[ray, 2]), packed.shape[1], lanes)
            # Two sums of each kind in turn, so that none waits for its last addition.
            whole = other_whole = shared = other_shared = zeros(packed, pair)
            for step in range(STRIP):
                values = load(packed, pixels[step], pair)
                whole, other_whole = other_whole, add(whole, values)
                shared, other_shared = other_shared, add(shared, scaled(values, shares[step]))
            whole, shared = add(whole, other_whole), add(shared, other_shared)
            total = add(half(subtract(whole, shared), _FIRST), half(shared, _SECOND))
            slot = int(rays[ray, 5]) * len(lanes)
            store(sinogram, slot, add(load(sinogram, slot, lanes), total))


@kernel
def back_project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    line: int,
    lanes: tuple[int, ...],
    pair: tuple[int, ...],
    pixels: ndarray,
    shares: ndarray,
) -> None:
    for ray in range(rays.shape[0]):
        if rays[ray, 3] < line + STRIP and rays[ray, 4] > line:
            position = rays[ray, 0] + line * rays[ray, 1]
            cross(pixels, shares, (position, rays[ray, 1], rays[ray, 2]), packed.shape[1], lanes)
            value = load(sinogram, int(rays[ray, 5]) * len(lanes), lanes)
            none = zeros(packed, lanes)
            near, across = joined(value, none), joined(subtract(none, value), value)
            for step in range(STRIP):
                index, spread = pixels[step], add(near, scaled(across, shares[step]))
                store(packed, index, add(load(packed, index, pair), spread))


@kernel
def add_views(
    source: ndarray, reads: ndarray, target: ndarray, writes: ndarray, rows: int, columns: int
) -> None:
    """Add strided views of `source` to views of `target`, to pack a strip or to unpack it.

    A row of `reads` or of `writes` is one view: (origin, row stride, column stride).
    """
    for row in range(rows):
        for view in range(reads.shape[0]):
            here, stride = reads[view, 0] + row * reads[view, 1], reads[view, 2]
            there, target_stride = writes[view, 0] + row * writes[view, 1], writes[view, 2]
            for _ in range(columns):
                store(target, there, add(load(target, there, _ONE), load(source, here, _ONE)))
                here, there = here + stride, there + target_stride
