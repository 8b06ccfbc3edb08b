"""The cone's projector in plain tensor code: the reference, and the path for other devices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.modes import cached_constants
from torchpwp.operators.tomography.cone import ConeBeam, directions, stepping_axes, views_of
from torchpwp.operators.tomography.rays import NARROWEST_SLOPE

_STEPS_AT_ONCE = 1 << 20
_RAYS_IN_A_TABLE, _TABLES_KEPT = 1 << 21, 4  # A ray takes 44 bytes in float32.
Taps = list[tuple[Tensor, Tensor]]  # Places in the bordered volume, and their weights.


def project(cone: ConeBeam, x: Tensor) -> Tensor:
    """Return the projections of volumes with any leading dimensions."""
    volumes = torch.nn.functional.pad(x.reshape(-1, *cone.image_shape), (1, 2) * 3)
    volumes = volumes.reshape(len(volumes), -1)
    slots, sums = [], []
    for rays, taps in _traced(cone, x):
        slots.append(rays)
        sums.append(sum((volumes[:, places] * weights).sum(-1) for places, weights in taps))
    out = torch.cat(sums, 1).index_select(1, torch.cat(slots).argsort())  # type: ignore[arg-type]
    return out.reshape(*x.shape[:-3], *cone.sinogram_shape)


def back_project(cone: ConeBeam, y: Tensor) -> Tensor:
    """Return the adjoint of `project`."""
    values, shape = y.reshape(-1, math.prod(cone.sinogram_shape)), np.add(cone.image_shape, 3)
    volumes = y.new_zeros(len(values), int(shape.prod()))
    for rays, taps in _traced(cone, y):
        places, weights = (torch.cat(part, 1) for part in zip(*taps, strict=True))
        spread = (values[:, rays, None] * weights).reshape(len(values), -1)
        volumes = volumes.index_add(1, places.reshape(-1), spread)
    inside = volumes.reshape(-1, *shape.tolist())[:, 1:-2, 1:-2, 1:-2]
    return inside.reshape(*y.shape[:-3], *cone.image_shape).contiguous()


class _Bundle(NamedTuple):
    """Rays of one view that step along one axis."""

    axis: int
    slots: Tensor
    numbers: Tensor  # (9, rays): see `_numbers`.


def _traced(cone: ConeBeam, like: Tensor) -> Iterator[tuple[Tensor, Taps]]:
    """The rays of each bundle, and their voxels at each step."""
    views, together = range(len(cone.angles)), max(1, _RAYS_IN_A_TABLE // math.prod(cone.detectors))
    for first in views[::together]:
        for bundle in _bundles(cone, views[first : first + together], like.dtype, like.device):
            yield bundle.slots, _taps(cone.image_shape, bundle)


@cached_constants(_TABLES_KEPT)
def _bundles(
    cone: ConeBeam, views: range, dtype: torch.dtype, device: torch.device
) -> list[_Bundle]:
    """The bundles of these views, which go to the device together."""
    cells, most = math.prod(cone.detectors), max(1, _STEPS_AT_ONCE // max(cone.image_shape))
    poses, steps_along, slots, numbers = views_of(cone).poses, [], [], []
    for view in views:
        rays = directions(poses[view, None], *map(np.arange, cone.detectors)).reshape(-1, 3)
        axes = stepping_axes(rays)
        for axis in np.unique(axes).tolist():
            chosen = np.flatnonzero(axes == axis)
            for part in np.split(chosen, range(most, len(chosen), most)):
                slopes = rays[part] / rays[part, axis, None]
                values = _numbers(cone, poses[view, 0], slopes, axis)
                steps_along.append(axis)
                slots.append(view * cells + part)
                numbers.append(torch.tensor(values, dtype=dtype, device="cpu"))
    sizes = [len(part) for part in slots]
    all_slots = torch.as_tensor(np.concatenate(slots), device=device).split(sizes)
    all_numbers = torch.cat(numbers, 1).to(device).split(sizes, 1)
    return list(map(_Bundle, steps_along, all_slots, all_numbers))


def _numbers(cone: ConeBeam, source: np.ndarray, slopes: np.ndarray, axis: int) -> np.ndarray:
    """A step's length. Then for each other axis: whole and fractional start, slope, sharpness."""
    rows = [cone.pixel_size * np.linalg.norm(slopes, axis=1)]
    for side in (side for side in range(3) if side != axis):
        # The whole part stays apart, since single precision would round the fraction too coarsely.
        whole, fraction = np.divmod(source[side] - slopes[:, side] * source[axis] + 1, 1)
        sharpness = 1 / np.maximum(np.abs(slopes[:, side]), NARROWEST_SLOPE if side else 1)
        rows += [whole, fraction, slopes[:, side], sharpness]
    return np.stack(rows)


def _taps(shape: tuple[int, ...], bundle: _Bundle) -> Taps:
    """Return the four voxels that each ray reads at each step, with their weights."""
    axis, columns = bundle.axis, bundle.numbers[..., None]
    strides = (shape[1] + 3) * (shape[2] + 3), shape[2] + 3, 1
    steps, sides = torch.arange(shape[axis], device=columns.device), []
    others = (side for side in range(3) if side != axis)
    for side, (whole, fraction, slope, sharpness) in zip(others, columns[1:].split(4), strict=True):
        position = fraction + slope * steps
        near = position.floor()
        far = ((position - near - 0.5) * sharpness + 0.5).clamp(0, 1)
        near = near + whole
        near = near.where((near >= 0) & (near <= shape[side]), shape[side] + 1).long()
        sides.append([(near * strides[side], 1 - far), ((near + 1) * strides[side], far)])
    length, planes = columns[0], (steps + 1) * strides[axis]
    return [(planes + i + j, length * a * b) for (i, a), (j, b) in itertools.product(*sides)]
