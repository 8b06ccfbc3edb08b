"""The CPU projector. Poses of one image, and images of a batch, fill the vector lanes.

No matrix is stored: computing a weight costs less than reading it from memory.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._kernels import tracing
from torchpwp._kernels.dispatch import array, run_ranges, scratch
from torchpwp._operators.geometry import Geometry
from torchpwp._operators.rays import Plan, Rays, plan, rays

_MOST_LANES = 8


class _Layout(NamedTuple):
    """How one pass over the rays handles a group of images."""

    rays: Rays
    lanes: tuple[int, ...]
    packing: np.ndarray
    unpacking: np.ndarray
    entries: Tensor  # Where each image's sinogram values lie in the packed sinogram.


class _Sweep(NamedTuple):
    """The rays that step along one axis."""

    table: np.ndarray
    strides: tuple[int, int]
    steps: int


def project(geometry: Geometry, x: Tensor) -> Tensor:
    images = x.reshape(-1, *geometry.image_shape)
    out = x.new_empty((*x.shape[:-2], *geometry.sinogram_shape))
    sinograms = out.view(len(images), -1)
    for group, layout in _groups(geometry, len(images)):
        packed = _project_group(layout, images[group])
        torch.index_select(packed.view(-1), 0, layout.entries, out=sinograms[group].view(-1))
    return out


def back_project(geometry: Geometry, y: Tensor) -> Tensor:
    sinograms = y.detach().reshape(-1, math.prod(geometry.sinogram_shape))
    out = y.new_zeros((*y.shape[:-2], *geometry.image_shape))
    images = out.view(-1, *geometry.image_shape)
    for group, layout in _groups(geometry, len(images)):
        packed = y.new_zeros(len(layout.rays.step_lengths), len(layout.lanes))
        packed.view(-1).index_add_(0, layout.entries, sinograms[group].reshape(-1))
        _back_project_group(layout, packed, images[group])
    return out


def _project_group(layout: _Layout, images: Tensor) -> Tensor:
    _, height, width = images.shape
    packed = images.new_zeros(height + 2, width + 2, len(layout.lanes)).numpy()
    pack = functools.partial(tracing.pack, array(images).ravel(), packed, layout.packing)
    run_ranges(pack, height, 8 * packed.size)
    sinogram = images.new_zeros(len(layout.rays.step_lengths), len(layout.lanes))
    for sweep in _sweeps(layout, height, width):
        trace = functools.partial(_trace, packed, sinogram.numpy(), sweep, layout.lanes)
        run_ranges(trace, len(sweep.table), 16 * len(sweep.table) * sweep.steps, split=2)
    return sinogram.mul_(_step_lengths(layout, sinogram))


def _trace(
    packed: np.ndarray,
    sinogram: np.ndarray,
    sweep: _Sweep,
    lanes: tuple[int, ...],
    start: int,
    stop: int,
) -> None:
    rays = sweep.table[start:stop]
    tracing.project(packed, sinogram, rays, sweep.strides, lanes, *_scratch(packed), sweep.steps)


def _smear(
    packed: np.ndarray,
    sinogram: np.ndarray,
    sweep: _Sweep,
    lanes: tuple[int, ...],
    start: int,
    stop: int,
) -> None:
    rays = sweep.table
    tracing.back_project(
        packed, sinogram, rays, sweep.strides, lanes, *_scratch(packed), start, stop
    )


def _scratch(like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scratch((tracing.STRIP,), np.dtype(np.int64)), scratch((tracing.STRIP,), like.dtype)


def _back_project_group(layout: _Layout, sinogram: Tensor, images: Tensor) -> None:
    _, height, width = images.shape
    values = sinogram.mul_(_step_lengths(layout, sinogram)).numpy()
    packed = images.new_zeros(height + 2, width + 2, len(layout.lanes)).numpy()
    for sweep in _sweeps(layout, height, width):
        smear = functools.partial(_smear, packed, values, sweep, layout.lanes)
        run_ranges(smear, sweep.steps, 16 * len(sweep.table) * sweep.steps, split=2)
    unpack = functools.partial(tracing.unpack, packed.ravel(), images.numpy(), layout.unpacking)
    run_ranges(unpack, height, 8 * packed.size)


def _step_lengths(layout: _Layout, like: Tensor) -> Tensor:
    return torch.from_numpy(layout.rays.step_lengths).to(like.dtype)[:, None]


def _sweeps(layout: _Layout, height: int, width: int) -> tuple[_Sweep, _Sweep]:
    steep, shallow, _ = layout.rays
    return _Sweep(steep, (width + 2, 1), height), _Sweep(shallow, (1, width + 2), width)


def _groups(geometry: Geometry, count: int) -> list[tuple[slice, _Layout]]:
    """Split a batch into passes, by whichever plan traces fewer views in all."""

    def group_size(candidate: Plan) -> int:
        return _MOST_LANES // len(candidate.poses)

    def views_traced(symmetric: bool) -> int:
        candidate = plan(geometry, symmetric)
        return len(candidate.angles) * math.ceil(count / group_size(candidate))

    symmetric = views_traced(True) < 0.75 * views_traced(False)
    size = group_size(plan(geometry, symmetric))
    return [
        (slice(start, start + size), _layout(geometry, symmetric, min(size, count - start)))
        for start in range(0, count, size)
    ]


@functools.lru_cache(maxsize=8)
def _layout(geometry: Geometry, symmetric: bool, count: int) -> _Layout:
    views = plan(geometry, symmetric)
    height, width = geometry.image_shape
    used = count * len(views.poses)
    # Few distinct widths mean few compilations, and spare lanes cost almost nothing.
    lanes = 1 if used == 1 else 4 if used <= 4 else _MOST_LANES
    images = np.empty((count, height, width), np.uint8)
    packed = np.empty((height + 2, width + 2, lanes), np.uint8)
    packing, unpacking = [], []
    for lane in range(used):
        sample, pose = lane // len(views.poses), views.poses[lane % len(views.poses)]
        packing.append(_strided(pose.of(images[sample]), images))
        unpacking.append((sample, *_strided(pose.undone(packed[1:-1, 1:-1, lane]), packed)))

    cells = np.arange(geometry.detectors)
    mirrored = np.array([pose.mirrored for pose in views.poses])[views.pose_of_view, None]
    slots = views.base_of_view[:, None] * len(cells) + np.where(mirrored, cells[::-1], cells)
    entries = slots * lanes + views.pose_of_view[:, None]
    entries = entries + len(views.poses) * np.arange(count)[:, None, None]
    return _Layout(
        rays(geometry, symmetric),
        (0,) * lanes,
        np.array(packing),
        np.array(unpacking),
        torch.from_numpy(entries.ravel()),
    )


def _strided(view: np.ndarray, owner: np.ndarray) -> tuple[int, ...]:
    """A byte array's view as (origin, row stride, column stride)."""
    return (view.ctypes.data - owner.ctypes.data, *view.strides)
