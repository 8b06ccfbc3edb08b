"""Joseph's projector on several images at once, one per vector lane.

`packed` is (rows + 2, columns + 2, lanes), with a border of zeros. A ray visits one line of it
per step and interpolates between two neighbours across. Each row of `rays` holds its
fixed-point position at step 0, its slope, its first and last step, and its slot in `sinogram`.
Work goes in strips of steps, so that the lines in use stay in cache.
"""

from __future__ import annotations

from numpy import ndarray

from torchpwp._kernels.jit import kernel
from torchpwp._kernels.simd import add_scaled, load, store, zeros

_BITS = 40  # As in `_operators.rays`; a literal here lets the compiler fold it.
_FRACTION = (1 << _BITS) - 1
_UNIT = 1.0 / (1 << _BITS)
_STRIP = 32


@kernel
def project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    strides: tuple[int, int],
    lanes: tuple[int, ...],
    steps: int,
) -> None:
    along, across = strides
    real = packed.dtype.type
    for strip in range(0, steps, _STRIP):
        for ray in range(len(rays)):
            first, last = max(rays[ray, 2], strip), min(rays[ray, 3], strip + _STRIP)
            slope = rays[ray, 1]
            position = rays[ray, 0] + first * slope
            near, far = load(sinogram, rays[ray, 4], lanes), zeros(packed, lanes)
            for step in range(first, last):
                pixel = (step + 1) * along + (position >> _BITS) * across
                share = real(position & _FRACTION) * real(_UNIT)
                near = add_scaled(near, load(packed, pixel, lanes), real(1) - share)
                far = add_scaled(far, load(packed, pixel + across, lanes), share)
                position += slope
            store(sinogram, rays[ray, 4], add_scaled(near, far, real(1)))


@kernel
def back_project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    strides: tuple[int, int],
    lanes: tuple[int, ...],
    start: int,
    stop: int,
) -> None:
    along, across = strides
    real = packed.dtype.type
    for strip in range(start, stop, _STRIP):
        for ray in range(len(rays)):
            first, last = max(rays[ray, 2], strip), min(rays[ray, 3], strip + _STRIP, stop)
            slope = rays[ray, 1]
            position = rays[ray, 0] + first * slope
            value = load(sinogram, rays[ray, 4], lanes)
            for step in range(first, last):
                pixel = (step + 1) * along + (position >> _BITS) * across
                share = real(position & _FRACTION) * real(_UNIT)
                near, far = load(packed, pixel, lanes), load(packed, pixel + across, lanes)
                store(packed, pixel, add_scaled(near, value, real(1) - share))
                store(packed, pixel + across, add_scaled(far, value, share))
                position += slope


@kernel
def pack(images: ndarray, packed: ndarray, views: ndarray, start: int, stop: int) -> None:
    """Lane k gets the strided view (origin, row stride, column stride) = `views[k]` of `images`."""
    for row in range(start, stop):
        for lane in range(len(views)):
            origin, stride = views[lane, 0] + row * views[lane, 1], views[lane, 2]
            for column in range(packed.shape[1] - 2):
                packed[row + 1, column + 1, lane] = images[origin + column * stride]


@kernel
def unpack(packed: ndarray, images: ndarray, views: ndarray, start: int, stop: int) -> None:
    """The transpose of `pack`. `views[k]` is an image's index, then its view of `packed`."""
    for row in range(start, stop):
        for lane in range(len(views)):
            line = images[views[lane, 0], row]
            origin, stride = views[lane, 1] + row * views[lane, 2], views[lane, 3]
            for column in range(len(line)):
                line[column] += packed[origin + column * stride]
