"""Trace rays through several images at once, one per vector lane.

`packed` is (rows + 2, columns + 2, lanes), with a border of zeros. A ray visits one line of it
per step and shares its length between two neighbours across. Each row of `rays` holds its
fixed-point position at step 0, its slope, its first and last step, and its slot in `sinogram`.
Work goes in strips of steps, so that the lines in use stay in cache.
"""

from __future__ import annotations

from numpy import ndarray

from torchpwp._kernels.jit import kernel
from torchpwp._kernels.simd import add_scaled, load, store, zeros

_BITS = 40  # These follow `_operators.rays`. As literals, the compiler folds them.
_FRACTION = (1 << _BITS) - 1
_HALF = 1 << (_BITS - 1)
_NARROWEST = 1 << (_BITS - 10)
STRIP = 32


@kernel
def _sample(
    ray: ndarray, first: int, strides: tuple[int, int], pixels: ndarray, shares: ndarray
) -> None:
    """A strip's worth of steps. A loop of its own, and of fixed length, becomes vector code."""
    real = shares.dtype.type
    slope = ray[1]
    width = max(abs(slope), _NARROWEST)
    start, edge, unit = ray[0] + first * slope, _HALF - width // 2, real(1) / real(width)
    for step in range(STRIP):
        position = start + step * slope
        pixels[step] = (first + step + 1) * strides[0] + (position >> _BITS) * strides[1]
        shares[step] = real(min(max((position & _FRACTION) - edge, 0), width)) * unit


@kernel
def project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    strides: tuple[int, int],
    lanes: tuple[int, ...],
    pixels: ndarray,
    shares: ndarray,
    steps: int,
) -> None:
    one, across = packed.dtype.type(1), strides[1]
    for strip in range(0, steps, STRIP):
        for ray in range(len(rays)):
            first, last = max(rays[ray, 2], strip), min(rays[ray, 3], strip + STRIP)
            if first < last:
                _sample(rays[ray], first, strides, pixels, shares)
                near, far = load(sinogram, rays[ray, 4], lanes), zeros(packed, lanes)
                for step in range(last - first):
                    near = add_scaled(near, load(packed, pixels[step], lanes), one - shares[step])
                    far = add_scaled(far, load(packed, pixels[step] + across, lanes), shares[step])
                store(sinogram, rays[ray, 4], add_scaled(near, far, one))


@kernel
def back_project(
    packed: ndarray,
    sinogram: ndarray,
    rays: ndarray,
    strides: tuple[int, int],
    lanes: tuple[int, ...],
    pixels: ndarray,
    shares: ndarray,
    start: int,
    stop: int,
) -> None:
    one, across = packed.dtype.type(1), strides[1]
    for strip in range(start, stop, STRIP):
        for ray in range(len(rays)):
            first, last = max(rays[ray, 2], strip), min(rays[ray, 3], strip + STRIP, stop)
            if first < last:
                _sample(rays[ray], first, strides, pixels, shares)
                value = load(sinogram, rays[ray, 4], lanes)
                for step in range(last - first):
                    pixel, share = pixels[step], shares[step]
                    near, far = load(packed, pixel, lanes), load(packed, pixel + across, lanes)
                    store(packed, pixel, add_scaled(near, value, one - share))
                    store(packed, pixel + across, add_scaled(far, value, share))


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
