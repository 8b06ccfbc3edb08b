"""A cone's rays, one to a lane. Back-projection scatters, so its sums come in no fixed order."""

from __future__ import annotations

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchpwp._backend.kernels.gpu.launching import BLOCK, blocks, kernel, launch


def trace(
    volumes: Tensor, data: Tensor, poses: Tensor, limits: tuple[float, ...], *, back: bool
) -> None:
    """Fill `data` from `volumes`, or add it to them. `poses` are in double precision.

    `limits` are the narrowest slope, the tie break and a voxel's side.
    """
    programs, sizes = len(data) * blocks(data[0].numel(), BLOCK), (*volumes.shape, *data.shape)
    launch(
        _trace,
        programs,
        volumes,
        data,
        poses,
        *sizes[1:4],
        *sizes[5:],
        *limits,
        BACK=back,
        WIDE=BLOCK,
    )


@triton.jit
def _direction(pose: tl.tensor, row: tl.tensor, column: tl.tensor) -> Any:
    """Return one component of the ray to a detector cell."""
    return tl.load(pose + 3) + column * tl.load(pose + 6) + row * tl.load(pose + 9)


@triton.jit
def _line(source: tl.tensor, slope: tl.tensor, ahead: tl.tensor, narrowest: tl.tensor) -> Any:
    """The whole position in the first plane, its fraction, the slope and the sharpness."""
    start = tl.minimum(tl.maximum(source - slope * ahead, -1e9), 1e9)
    whole, slope = tl.floor(start), slope.to(tl.float32)
    sharpness = 1 / tl.maximum(tl.abs(slope), narrowest)
    return whole.to(tl.int32), (start - whole).to(tl.float32), slope, sharpness


@triton.jit
def _crossing(
    whole: tl.tensor, fraction: tl.tensor, slope: tl.tensor, sharpness: tl.tensor, step: tl.tensor
) -> Any:
    """The near neighbour, and the far one's share."""
    position = fraction + slope * step
    near = tl.floor(position)
    far = tl.minimum(tl.maximum((position - near - 0.5) * sharpness + 0.5, 0.0), 1.0)
    return whole + near.to(tl.int32), far


@kernel
def _trace(
    volumes: tl.tensor,
    data: tl.tensor,
    poses: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    views: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    narrowest: tl.tensor,
    tie: tl.tensor,
    voxel: tl.tensor,
    BACK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Sum the volume along each ray, or if `BACK` add each ray's value to its voxels."""
    program, rays = tl.program_id(0), views * rows * columns
    per_sample = (rays + WIDE - 1) // WIDE
    sample = (program // per_sample).to(tl.int64)
    ray = program % per_sample * WIDE + tl.arange(0, WIDE)
    clamped = tl.minimum(ray, rays - 1)
    pose = poses + clamped // (rows * columns) * 12
    row, column = (clamped // columns % rows).to(tl.float64), (clamped % columns).to(tl.float64)
    up = _direction(pose, row, column)
    down = _direction(pose + 1, row, column)
    right = _direction(pose + 2, row, column)
    by_rows, by_columns = tl.abs(down + tie * right), tl.abs(right - tie * down)
    steep = tl.abs(up) > tl.maximum(by_rows, by_columns)
    level = (by_rows < by_columns) & ~steep  # It steps along a row.

    # The axis of the steps, then a: the slices unless it is steep, and b: within a slice.
    lead = tl.where(steep, up, tl.where(level, right, down))
    ahead = tl.load(pose + tl.where(steep, 0, tl.where(level, 2, 1)))
    a_whole, a_fraction, a_slope, a_sharpness = _line(
        tl.load(pose + tl.where(steep, 1, 0)),
        tl.where(steep, down, up) / lead,
        ahead,
        tl.where(steep, narrowest, 1.0),
    )
    b_whole, b_fraction, b_slope, b_sharpness = _line(
        tl.load(pose + tl.where(level, 1, 2)), tl.where(level, down, right) / lead, ahead, narrowest
    )
    steps = tl.where(steep, depth, tl.where(level, width, height))
    stride = tl.where(steep, height * width, tl.where(level, 1, width))
    a_size, a_stride = tl.where(steep, height, depth), tl.where(steep, width, height * width)
    b_size, b_stride = tl.where(level, height, width), tl.where(level, width, 1)
    length = voxel * tl.sqrt(1 + a_slope * a_slope + b_slope * b_slope)

    volumes += sample * depth * height * width
    data += sample * rays + ray
    total, step = tl.zeros((WIDE,), tl.float32), 0
    if BACK:
        total = length * tl.load(data, ray < rays, 0.0)
    while step < tl.maximum(depth, tl.maximum(height, width)):
        a, a_far = _crossing(a_whole, a_fraction, a_slope, a_sharpness, step)
        b, b_far = _crossing(b_whole, b_fraction, b_slope, b_sharpness, step)
        for tap in tl.static_range(4):
            i, j = a + tap // 2, b + tap % 2
            weight = (a_far if tap // 2 else 1 - a_far) * (b_far if tap % 2 else 1 - b_far)
            inside = (ray < rays) & (step < steps) & (i >= 0) & (i < a_size)
            inside = inside & (j >= 0) & (j < b_size)
            place = volumes + step * stride + i * a_stride + j * b_stride
            if BACK:
                tl.atomic_add(place, weight * total, inside, sem="relaxed")
            else:
                total += weight * tl.load(place, inside, 0.0)
        step += 1
    if not BACK:
        tl.store(data, length * total, ray < rays)
