"""The cone's projector in plain tensor code: the reference, and the path for other devices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpwp.operators.tomography.cone import ConeBeam, directions, stepping_axes, views_of
from torchpwp.operators.tomography.rays import NARROWEST_SLOPE

_STEPS_AT_ONCE = 1 << 20
Taps = list[tuple[Tensor, Tensor]]  # Places in the bordered volume, and their weights.


def project(cone: ConeBeam, x: Tensor) -> Tensor:
    volumes = torch.nn.functional.pad(x.reshape(-1, *cone.image_shape), (1, 2) * 3)
    volumes = volumes.reshape(len(volumes), -1)
    slots, sums = [], []
    for rays, taps in _traced(cone, x):
        slots.append(rays)
        sums.append(sum((volumes[:, places] * weights).sum(-1) for places, weights in taps))
    out = torch.cat(sums, 1).index_select(1, torch.cat(slots).argsort())  # type: ignore[arg-type]
    return out.reshape(*x.shape[:-3], *cone.sinogram_shape)


def back_project(cone: ConeBeam, y: Tensor) -> Tensor:
    values, shape = y.reshape(-1, math.prod(cone.sinogram_shape)), np.add(cone.image_shape, 3)
    volumes = y.new_zeros(len(values), int(shape.prod()))
    for rays, taps in _traced(cone, y):
        places, weights = (torch.cat(part, 1) for part in zip(*taps, strict=True))
        spread = (values[:, rays, None] * weights).reshape(len(values), -1)
        volumes = volumes.index_add(1, places.reshape(-1), spread)
    inside = volumes.reshape(-1, *shape.tolist())[:, 1:-2, 1:-2, 1:-2]
    return inside.reshape(*y.shape[:-3], *cone.image_shape).contiguous()


def _traced(cone: ConeBeam, like: Tensor) -> Iterator[tuple[Tensor, Taps]]:
    """Rays of one view that step along one axis, and the voxels at each step."""
    cells, most = math.prod(cone.detectors), max(1, _STEPS_AT_ONCE // max(cone.image_shape))
    for view, pose in enumerate(views_of(cone).poses):
        rays = directions(pose[None], *map(np.arange, cone.detectors)).reshape(-1, 3)
        axes = stepping_axes(rays)
        for axis in np.unique(axes).tolist():
            chosen = np.flatnonzero(axes == axis)
            for part in np.split(chosen, range(most, len(chosen), most)):
                slots = torch.as_tensor(view * cells + part, device=like.device)
                yield slots, _taps(cone, pose[0], rays[part] / rays[part, axis, None], axis, like)


def _taps(cone: ConeBeam, source: np.ndarray, slopes: np.ndarray, axis: int, like: Tensor) -> Taps:
    def column(values: np.ndarray) -> Tensor:
        return torch.tensor(values[:, None], dtype=like.dtype, device=like.device)

    shape = cone.image_shape
    strides = (shape[1] + 3) * (shape[2] + 3), shape[2] + 3, 1
    steps, sides = torch.arange(shape[axis], device=like.device), []
    for side in (side for side in range(3) if side != axis):
        # The whole part stays apart, since single precision would round the fraction too coarsely.
        whole, fraction = np.divmod(source[side] - slopes[:, side] * source[axis] + 1, 1)
        position = column(fraction) + column(slopes[:, side]) * steps
        near = position.floor()
        sharpness = 1 / np.maximum(np.abs(slopes[:, side]), NARROWEST_SLOPE if side else 1)
        far = ((position - near - 0.5) * column(sharpness) + 0.5).clamp(0, 1)
        near = near + column(whole)
        near = near.where((near >= 0) & (near <= shape[side]), shape[side] + 1).long()
        sides.append([(near * strides[side], 1 - far), ((near + 1) * strides[side], far)])
    length = column(cone.pixel_size * np.linalg.norm(slopes, axis=1))
    planes = (steps + 1) * strides[axis]
    return [(planes + i + j, length * a * b) for (i, a), (j, b) in itertools.product(*sides)]
