"""Projection by ray, and back-projection by pixel. Both only gather, so both are deterministic.

A ray has a position at step 0 and a slope, in fixed point, a sharpness and a step's length. The
length is negative if the ray steps along a row. Positions count from a border of one pixel.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchpwp._backend.kernels.gpu.launching import INTERPRETED, blocks, kernel, launch

# A program has so many rays or pixels, and takes so many steps or views at a time.
_TILE = {"WIDE": 512, "DEEP": 32} if INTERPRETED else {"WIDE": 128, "DEEP": 2}
# Half a pixel's side and half its diagonal, and a part of a cell: each with room for rounding.
_HALF_SIDE, _HALF_DIAGONAL, _MARGIN = tl.constexpr(0.505), tl.constexpr(0.72), tl.constexpr(0.01)


class Tables(NamedTuple):
    """A scan's rays and views, as the kernels read them."""

    starts: Tensor
    slopes: Tensor
    sharpness: Tensor
    lengths: Tensor
    turns: Tensor  # (2, views): the cosine and the sine.
    # A point (x, y) of the turned image lies on cell centre + zoom · x / (1 + nearness · y).
    centre: float
    zoom: float
    nearness: float
    bits: int  # Of a fixed-point fraction.


def project(images: Tensor, tables: Tables) -> Tensor:
    """Return the sums along all rays, as (images, rays)."""
    out = images.new_empty(len(images), rays := tables.starts.numel())
    programs = len(images) * blocks(rays, _TILE["WIDE"])
    launch(
        _project,
        programs,
        images,
        out,
        *tables[:4],
        *images.shape[1:],
        rays,
        BITS=tables.bits,
        **_TILE,
    )
    return out


def back_project(sinograms: Tensor, tables: Tables, shape: tuple[int, ...]) -> Tensor:
    """Return the adjoint of `project`, as images of this shape."""
    out = sinograms.new_empty(len(sinograms), *shape)
    programs, sizes = (
        len(out) * blocks(shape[0] * shape[1], _TILE["WIDE"]),
        (*shape, *sinograms.shape[1:]),
    )
    launch(_back_project, programs, sinograms, out, *tables[:8], *sizes, BITS=tables.bits, **_TILE)
    return out


@triton.jit
def _share(distance: tl.tensor, sharpness: tl.tensor, BITS: tl.constexpr) -> Any:
    """Of a step, the share that lies in the pixel whose centre is this far from the ray."""
    within = ((1 << (BITS - 1)) - tl.minimum(tl.abs(distance), 1 << BITS)) >> (BITS - 30)
    ramp = within.to(tl.int32).to(tl.float32) * (sharpness / 1073741824.0) + 0.5
    return tl.minimum(tl.maximum(ramp, 0.0), 1.0)


@kernel
def _project(
    images: tl.tensor,
    out: tl.tensor,
    starts: tl.tensor,
    slopes: tl.tensor,
    sharps: tl.tensor,
    lengths: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rays: tl.tensor,
    BITS: tl.constexpr,
    WIDE: tl.constexpr,
    DEEP: tl.constexpr,
) -> None:
    """Sum the pixels along one block of rays."""
    program, per_sample = tl.program_id(0), (rays + WIDE - 1) // WIDE
    sample = (program // per_sample).to(tl.int64)
    ray = program % per_sample * WIDE + tl.arange(0, WIDE)
    clamped = tl.minimum(ray, rays - 1)[None, :]
    start, slope = tl.load(starts + clamped), tl.load(slopes + clamped)
    sharpness, length = tl.load(sharps + clamped), tl.load(lengths + clamped)
    steep = length > 0
    steps, line = tl.where(steep, height, width), tl.where(steep, width, height)
    along, across = tl.where(steep, width, 1), tl.where(steep, 1, width)
    images += sample * height * width
    total, done = tl.zeros((DEEP, WIDE), tl.float32), 0
    while done < tl.maximum(height, width):
        step = done + tl.arange(0, DEEP)[:, None]
        position = start + step * slope
        whole = position >> BITS
        share, far = _share(position - (whole << BITS), sharpness, BITS), whole.to(tl.int32)
        at, going = images + step * along + far * across, step < steps
        total += share * tl.load(at - across, going & (far >= 1) & (far <= line), 0.0)
        total += (1 - share) * tl.load(at, going & (far >= 0) & (far < line), 0.0)
        done += DEEP
    tl.store(out + sample * rays + ray, tl.sum(total * tl.abs(length), 0), ray < rays)


@kernel
def _back_project(
    sinograms: tl.tensor,
    out: tl.tensor,
    starts: tl.tensor,
    slopes: tl.tensor,
    sharps: tl.tensor,
    lengths: tl.tensor,
    turns: tl.tensor,
    centre: tl.tensor,
    zoom: tl.tensor,
    nearness: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    views: tl.tensor,
    cells: tl.tensor,
    BITS: tl.constexpr,
    WIDE: tl.constexpr,
    DEEP: tl.constexpr,
) -> None:
    """Sum the rays that cross one block of pixels."""
    program, per_sample = tl.program_id(0), (height * width + WIDE - 1) // WIDE
    sample = (program // per_sample).to(tl.int64)
    pixel = program % per_sample * WIDE + tl.arange(0, WIDE)
    clamped = tl.minimum(pixel, height * width - 1)[None, :]
    row, column = clamped // width, clamped % width
    down, right = row - 0.5 * (height - 1), column - 0.5 * (width - 1)
    sinograms += sample * views * cells
    total, done = tl.zeros((DEEP, WIDE), tl.float32), 0
    while done < views:
        view = done + tl.arange(0, DEEP)[:, None]
        cos, sin = (
            tl.load(turns + view, view < views, 1.0),
            tl.load(turns + views + view, view < views, 0.0),
        )
        # The cells in the pixel's shadow, with a margin for rounding.
        x, depth = right * cos - down * sin, 1 - nearness * (right * sin + down * cos)
        lean = nearness * x / depth
        reach = (tl.abs(cos + lean * sin) + tl.abs(sin - lean * cos)) * _HALF_SIDE
        reach = zoom * reach / tl.maximum(depth - nearness * _HALF_DIAGONAL, 1e-6) + _MARGIN
        middle = centre + zoom * x / depth
        cell = tl.ceil(tl.minimum(tl.maximum(middle - reach, 0.0), cells + 0.0)).to(tl.int32)
        last = tl.floor(tl.maximum(tl.minimum(middle + reach, cells - 1.0), -1.0)).to(tl.int32)
        last = tl.where(view < views, last, -1)
        left = tl.max(tl.max(last - cell, 1), 0)
        while left >= 0:
            ray, shaded = view * cells + cell, cell <= last
            length = tl.load(lengths + ray, shaded, 0.0)
            step, place = tl.where(length > 0, row, column), tl.where(length > 0, column, row)
            position = tl.load(starts + ray, shaded, 0) + step * tl.load(slopes + ray, shaded, 0)
            distance = position - ((place + 1).to(tl.int64) << BITS)
            share = _share(distance, tl.load(sharps + ray, shaded, 1.0), BITS)
            total += share * tl.abs(length) * tl.load(sinograms + ray, shaded, 0.0)
            cell += 1
            left -= 1
        done += DEEP
    tl.store(out + sample * height * width + pixel, tl.sum(total, 0), pixel < height * width)
