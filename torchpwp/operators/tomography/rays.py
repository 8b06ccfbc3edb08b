"""Turn a geometry into tables of rays, using the scan's symmetry to keep the tables short.

Views that differ by a quarter turn or a mirroring see the same rays through a turned or mirrored
image. So one base view serves up to eight, each through its own symmetry of the square.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from torchpwp.operators.tomography.geometry import FanBeam, Geometry, Patch, ray_lines

FRACTION_BITS = 40
# A ray along the border of two pixels counts half for each, whichever way its angle was rounded.
NARROWEST_SLOPE = 2.0**-10
NARROWEST_CROSSING = int(NARROWEST_SLOPE * 2**FRACTION_BITS)
# Angles this close count as one view. It is the rounding error of a float32 angle.
_SAME_ANGLE = 1e-6


class Symmetry(NamedTuple):
    """One of the eight symmetries of a square."""

    quarter_turns: int
    mirrored: bool

    def of(self, image: np.ndarray) -> np.ndarray:
        """Return the image under this symmetry, as a view of its memory."""
        turned = np.rot90(image, -self.quarter_turns)
        return turned[:, ::-1] if self.mirrored else turned


class Rays(NamedTuple):
    """Rays of the base views.

    A table's row holds the position at step 0 and the slope, both in fixed point, then the first
    step, the one after the last, and the ray's index.
    """

    steep: np.ndarray  # These advance one row per step,
    shallow: np.ndarray  # and these one column.
    step_lengths: np.ndarray


class Plan(NamedTuple):
    """The base views that are traced, and how each view of the scan follows from one of them."""

    angles: np.ndarray  # Of the base views.
    symmetries: tuple[Symmetry, ...]
    base_of_view: np.ndarray
    symmetry_of_view: np.ndarray
    reversed_in_view: np.ndarray  # Whether its cells run against those of its base view.

    def slots(self, cells: int) -> np.ndarray:
        """Which ray of the base views each cell of each view is."""
        order = np.arange(cells)
        order = np.where(self.reversed_in_view[:, None], order[::-1], order)
        return self.base_of_view[:, None] * cells + order


@functools.lru_cache(maxsize=8)
def plan(geometry: Geometry, symmetric: bool) -> Plan:
    """Return the scan's base views. Unless `symmetric`, each view is its own."""
    if isinstance(geometry, Patch):  # No two views are alike.
        return _each_alone(np.asarray(geometry.angles))
    turn, folded = 2, _folded(geometry, 2, symmetric=True)
    if geometry.image_shape[0] == geometry.image_shape[1]:
        # Quarter turns that save no view would only leave lanes empty.
        turn -= len(_folded(geometry, 1, symmetric=True).angles) < len(folded.angles)
    return _folded(geometry, turn, symmetric=symmetric)


def _folded(geometry: Geometry, turn: int, *, symmetric: bool) -> Plan:
    """Group the views that differ by a mirroring, or by multiples of `turn` quarter turns."""
    angles = np.asarray(geometry.angles)
    period = turn * math.pi / 2
    turns = np.floor((angles + _SAME_ANGLE) / period).astype(int)
    folded = angles - turns * period
    # Half a turn reverses a parallel beam's cells, which undoes the mirror wherever the axis is.
    undone = not (geometry._is_mirror_symmetric or isinstance(geometry, FanBeam))
    mirrored = (folded > period / 2 + _SAME_ANGLE) & (geometry._is_mirror_symmetric or undone)
    turns, folded = turns + mirrored, np.where(mirrored, period - folded, folded)

    order = np.argsort(folded, kind="stable")
    starts = np.diff(folded[order], prepend=-np.inf) > _SAME_ANGLE
    base_of_view = np.empty(len(angles), int)
    base_of_view[order] = np.cumsum(starts) - 1
    base_angles = folded[order][starts]
    if not symmetric:
        # The same rounded angles, so that both plans are the same matrix.
        rounded = turns * period + np.where(mirrored, -1, 1) * base_angles[base_of_view]
        return _each_alone(rounded)
    quarters = (turns * turn + 2 * (mirrored & undone)) % 4
    codes, symmetry_of_view = np.unique(2 * quarters + mirrored, return_inverse=True)
    symmetries = tuple(Symmetry(int(code) // 2, bool(code % 2)) for code in codes)
    return Plan(base_angles, symmetries, base_of_view, symmetry_of_view, mirrored & (not undone))


def _each_alone(angles: np.ndarray) -> Plan:
    """Return the plan in which every view is a base view."""
    views = np.arange(len(angles))
    return Plan(angles, (Symmetry(0, False),), views, 0 * views, views < 0)


@functools.lru_cache(maxsize=4)
def rays(geometry: Geometry, symmetric: bool) -> Rays:
    """Return the tables of the base views' rays."""
    angles = plan(geometry, symmetric).angles[:, None]
    intercepts, slopes = ray_lines(geometry)
    cos, sin = np.cos(angles), np.sin(angles)
    # A point on each ray and its direction, as (row, column) in pixels from the image's centre.
    point = np.stack([-sin * intercepts, cos * intercepts]).reshape(2, -1) / geometry.pixel_size
    direction = np.stack([-(sin * slopes + cos), cos * slopes - sin]).reshape(2, -1)
    steep = np.abs(direction[0]) >= np.abs(direction[1])
    shape = geometry.image_shape
    return Rays(
        _table(point, direction, np.flatnonzero(steep), shape),
        _table(point[::-1], direction[::-1], np.flatnonzero(~steep), shape[::-1]),
        geometry.pixel_size * np.hypot(*direction) / np.abs(direction).max(0),
    )


def _table(
    point: np.ndarray, direction: np.ndarray, slots: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Rays that step along the first axis. Positions count from the border of zeros."""
    steps, width = shape
    slope = direction[1, slots] / direction[0, slots]
    start = point[1, slots] - slope * (point[0, slots] + (steps - 1) / 2) + (width + 1) / 2
    unit = 1 << FRACTION_BITS
    start = np.rint(np.clip(start, -steps - 1, width + steps + 2) * unit).astype(np.int64)
    slope = np.rint(slope * unit).astype(np.int64)

    # In integers, so that no rounding can let a ray read past the border.
    limit = (width + 1) * unit - 1
    ahead = np.where(slope < 0, limit - start, start)
    speed = np.maximum(np.abs(slope), 1)
    first = np.clip(-(ahead // speed), 0, steps)
    last = np.clip((limit - ahead) // speed + 1, 0, steps)
    inside = (start >= 0) & (start <= limit)
    first = np.where(slope == 0, 0, first)
    last = np.where(slope == 0, steps * inside, last)
    return np.ascontiguousarray(np.stack([start, slope, first, last, slots], 1)[first < last])
