"""A cone's views in voxels, and those that a turn of the volume takes into each other.

A ray steps along the axis that it follows most closely, and reads four voxels in each plane. All
three projectors keep to what is here.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.operators.tomography.cone import ConeBeam, turned

# Directions are turned by so much before they are compared, so that rounding breaks no tie.
TIE_BREAK = 1e-7
_GOLDEN = (5**0.5 - 1) / 2
_SAME_VIEW = 2e-6  # Of a vector's length. It is the rounding error of a float32 angle.


class Views(NamedTuple):
    poses: np.ndarray  # Of every view. See `in_voxels`.
    turned: np.ndarray  # (base views, turns): the views that each base view stands for.


@functools.lru_cache(maxsize=8)
def views_of(cone: ConeBeam) -> Views:
    poses, count = cone._poses.copy(), len(cone.angles)
    lengths = np.linalg.norm(poses, axis=2).max(0)[:, None] + cone.pixel_size * 1e-9
    tree = scipy.spatial.KDTree((poses / lengths).reshape(count, -1))
    for turns in (4, 2)[cone.image_shape[1] != cone.image_shape[2] :]:
        steps = 2 * math.pi / turns * np.arange(turns)
        images = np.stack([turned(poses, np.full(count, step)) for step in steps], 1)
        apart, found = tree.query((images / lengths).reshape(count, turns, -1), p=np.inf)
        bases = np.flatnonzero(found.min(1) == np.arange(count))
        if apart.max() < _SAME_VIEW and np.array_equal(np.sort(found[bases], None), range(count)):
            # In no order of angle, so that any run of them has as many rays along each axis.
            bases = bases[np.argsort(np.arange(len(bases)) * _GOLDEN % 1)]
            poses[found[bases]] = images[bases]
            return Views(in_voxels(cone, poses), found[bases])
    return Views(in_voxels(cone, poses), np.argsort(np.arange(count) * _GOLDEN % 1)[:, None])


def in_voxels(cone: ConeBeam, poses: np.ndarray) -> np.ndarray:
    """The source, the ray to the first cell, and the steps of a column and of a row.

    Each is a (slice, row, column) of the volume, whose first voxel's centre is at 0.
    """
    source, middle, column, row = (poses[..., ::-1] * [1, -1, 1] / cone.pixel_size).swapaxes(0, 1)
    down, across = (np.array(cone.detectors) - 1) / 2
    first = middle - source - across * column - down * row
    centre = (np.array(cone.image_shape) - 1) / 2
    return np.ascontiguousarray(np.stack([source + centre, first, column, row], 1))


def directions(poses: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of the rays to these cells, as (views, rows, columns, 3)."""
    _, first, column, row = poses[:, :, None, None].swapaxes(0, 1)
    return first + columns[:, None] * column + rows[:, None, None] * row


def stepping_axes(rays: np.ndarray) -> np.ndarray:
    up, down, across = np.moveaxis(rays, -1, 0)
    down, across = np.abs(down + TIE_BREAK * across), np.abs(across - TIE_BREAK * down)
    return np.where(np.abs(up) > np.maximum(down, across), 0, np.where(down >= across, 1, 2))


def turning_axis(cone: ConeBeam) -> int:
    """The volume's axis along which the rays' direction changes least."""
    beams = (cone._poses[:, 1] - cone._poses[:, 0])[:, ::-1]
    beams = beams / np.linalg.norm(beams, axis=1, keepdims=True)
    return int(beams.var(0).round(6).argmin())
