"""A few slices of a cone's volume, with the rays that cross them and all that those rays meet."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp.operators.tomography.cone import ConeBeam, directions, in_voxels

_COLUMNS = 17  # Of each row, that stand for it.


class Slab(NamedTuple):
    """A part of a cone-beam scan that can be solved on its own."""

    kept: range  # Of the whole volume's slices, as is the next.
    solved: range
    views: np.ndarray
    rows: range
    cone: ConeBeam

    @staticmethod
    def of(whole: ConeBeam, kept: range, overlap: int = 0) -> Slab:
        """Return the slab for the slices `kept`, with the rays within `overlap` slices of them."""
        views, rows, solved = rays_through(whole, kept, overlap)
        return Slab(kept, solved, views, rows, cut(whole, solved, views, rows))

    def rays_of(self, values: Tensor) -> Tensor:
        """Pick the slab's rays from values that broadcast to (samples, views, rows, columns)."""
        if values.shape[-3] > 1:
            values = values[:, torch.as_tensor(self.views, device=values.device)]
        rows = slice(self.rows.start, self.rows.stop) if values.shape[-2] > 1 else slice(None)
        return values[:, :, rows].contiguous()


def rays_through(cone: ConeBeam, kept: range, overlap: int) -> tuple[np.ndarray, range, range]:
    """The views and rows that pass within `overlap` slices of these, and the slices they meet."""
    (low, high), (count, height, _) = heights(cone), cone.sinogram_shape
    if len(kept) == cone.image_shape[0]:
        return np.arange(count), range(height), kept
    if circles := cone._upright_view is not None:
        low, high = low[:1], high[:1]
    crosses = (high > kept.start - 1 - overlap) & (low < kept.stop + overlap)
    if not crosses.any():  # The nearest rays keep it a problem like any other.
        apart = np.nan_to_num(np.abs(low + high - kept.start - kept.stop), nan=np.inf)
        crosses = apart <= apart.min() + 2
    views, seen = np.flatnonzero(crosses.any(1)), np.flatnonzero(crosses.any(0))
    rows = range(seen[0], seen[-1] + 1)
    met = spanned(*(h[views, rows.start : rows.stop] for h in (low, high)))
    first, stop = max(met.start, 0), min(met.stop, cone.image_shape[0])
    solved = range(min(first, kept.start), max(stop, kept.stop))
    return np.arange(count) if circles else views, rows, solved


def cut(whole: ConeBeam, slices: range, views: np.ndarray, rows: range) -> ConeBeam:
    """Return the geometry of only these slices, views and rows.

    `slices` may reach beyond the volume.
    """
    (depth, *plane), (height, columns) = whole.image_shape, whole.detectors
    if (slices, len(views), rows) == (range(depth), len(whole.angles), range(height)):
        return whole
    poses = whole._poses[views]
    poses[:, 1] += (rows.start + rows.stop - height) / 2 * poses[:, 3]
    poses[:, :2, 2] -= (slices.start + slices.stop - depth) / 2 * whole.pixel_size
    return replace(
        whole,
        image_shape=(len(slices), *plane),
        angles=np.array(whole.angles)[views] % (2 * math.pi),
        detectors=(len(rows), columns),
        _given=tuple(poses.ravel().tolist()),
        detector_offset=0,
        row_offset=0,
        tilt=0,
    )


def spanned(low: np.ndarray, high: np.ndarray) -> range:
    """The slices that rays between these heights read."""
    if np.isnan(low).all():
        raise ValueError("no ray meets the volume; check the geometry and its length units")
    return range(math.floor(np.nanmin(low)), math.ceil(np.nanmax(high)) + 1)


@functools.lru_cache(maxsize=4)
def heights(cone: ConeBeam) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest slice that each view's rows pass, or NaN if they miss the volume.

    That is within the cylinder round the volume, which goes on above and below.
    """
    poses = in_voxels(cone, cone._poses[: None if cone._upright_view is None else 1])
    rows, columns = np.arange(cone.detectors[0]), np.linspace(0, cone.detectors[1] - 1, _COLUMNS)
    centre, radius = (np.array(cone.image_shape) - 1) / 2, math.hypot(*cone.image_shape[1:]) / 2
    found = np.empty((2, len(poses), len(rows)))
    for view, pose in enumerate(poses):
        rays, inwards = directions(pose[None], rows, columns)[0], (centre - pose[0])[1:]
        speed = np.linalg.norm(rays[..., 1:], axis=-1) + 1e-9
        along = rays[..., 1:] @ inwards / speed
        misses = (rays[..., 1] * inwards[1] - rays[..., 2] * inwards[0]) / speed
        half = np.sqrt(np.where(np.abs(misses) < radius, radius**2 - misses**2, np.nan))
        ends = pose[0, 0] + rays[..., 0] / speed * np.stack([along - half, along + half])
        found[:, view] = np.fmin.reduce(ends, (0, 2)), np.fmax.reduce(ends, (0, 2))
    low, high = np.broadcast_to(found, (2, *cone.sinogram_shape[:2]))
    return low, high
