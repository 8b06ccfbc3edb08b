"""Arrange a batch for the CPU projector. Poses of one image, and images, fill the vector lanes."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels.tracing import BORDER, GROUP
from torchpwp.operators.tomography.geometry import Geometry
from torchpwp.operators.tomography.rays import FRACTION_BITS, Plan, plan, rays

_MOST_LANES = 8
_MOST_LINES = {1: 128, 2: 64, 4: 64, 8: 32}  # In a strip, by lanes. These two were timed on AVX2.
_BLOCK = 200, 16  # Views and cells.
_MOST_PIXELS = 1 << (62 - FRACTION_BITS)  # That a position in fixed point can count.
_WORTH_FOLDING = 0.75  # Symmetry must cut the views to this share. A heuristic, for speed alone.


class Strip(NamedTuple):
    """Some lines of the turned images, and their rays. `kernels.tracing` explains the arrays."""

    rays: np.ndarray
    line: int
    shape: tuple[int, int]  # (lines, pixels in a line).
    packed_shape: tuple[int, ...]
    in_images: np.ndarray
    in_packed: np.ndarray


class Layout(NamedTuple):
    """How one pass over the rays handles a group of images."""

    strips: list[Strip]
    work: int
    lanes: int
    step_lengths: Tensor
    entries: Tensor  # Where each image's sinogram values lie in the packed sinogram.


def _views_traced(geometry: Geometry, symmetric: bool, count: int) -> int:
    """Return how many views are traced in all, for a batch of `count` images."""
    views = plan(geometry, symmetric)
    return len(views.angles) * math.ceil(count / _group_size(views))


def _group_size(views: Plan) -> int:
    """Return how many images share one pass."""
    return _MOST_LANES // len(views.symmetries)


def folds(geometry: Geometry, count: int) -> bool:
    """Whether the scan's symmetry is worth using, for a batch of this size."""
    folded, plain = (_views_traced(geometry, symmetric, count) for symmetric in (True, False))
    return folded < _WORTH_FOLDING * plain


def groups(geometry: Geometry, count: int) -> list[tuple[slice, Layout]]:
    """Split a batch into passes, by whichever plan traces fewer views in all."""
    symmetric = folds(geometry, count)
    size = _group_size(plan(geometry, symmetric))
    return [
        (slice(start, start + size), _layout(geometry, symmetric, min(size, count - start)))
        for start in range(0, count, size)
    ]


@functools.lru_cache(maxsize=8)
def _layout(geometry: Geometry, symmetric: bool, count: int) -> Layout:
    """Return the strips and the index tables for a pass over `count` images."""
    views, (steep, shallow, step_lengths) = plan(geometry, symmetric), rays(geometry, symmetric)
    steep, shallow = (in_blocks(table, geometry.detectors) for table in (steep, shallow))
    images = np.empty((count, *geometry.image_shape), np.uint8)
    upright = [symmetry.of(image) for image in images for symmetry in views.symmetries]
    lanes = 1 << (len(upright) - 1).bit_length()
    # The lane that holds each ray of each turned image.
    lane = np.tile(np.arange(len(upright)), (len(step_lengths), 1))
    places = [(view.shape, _strided(view, images)) for view in upright]
    transposed = [(view.T.shape, _strided(view.T, images)) for view in upright]
    if set(places) == set(transposed):
        # Each transposed symmetry is in another lane already, so one packing serves all rays.
        lane[shallow[:, 4]] = [places.index(place) for place in transposed]
        strips = _strips(np.concatenate([steep, shallow]), upright, images, lanes)
    else:
        strips = _strips(steep, upright, images, lanes)
        strips += _strips(shallow, [view.T for view in upright], images, lanes)

    slots = views.slots(geometry.detectors)
    turned = (
        views.symmetry_of_view[:, None] + len(views.symmetries) * np.arange(count)[:, None, None]
    )
    return Layout(
        strips,
        16 * sum(len(strip.rays) * strip.shape[0] for strip in strips),
        lanes,
        torch.from_numpy(step_lengths[:, None]),
        torch.from_numpy((slots * lanes + lane[slots, turned]).ravel()),
    )


def _strips(
    table: np.ndarray, views: list[np.ndarray], images: np.ndarray, lanes: int
) -> list[Strip]:
    """Cut the images into strips, for rays that step down the rows of `views`."""
    lines, length = views[0].shape
    padded = length + 2 * BORDER
    while (4 * lanes * padded + 48) % 1024 < 96:  # Such lines would all share a few cache sets.
        padded += 1
    most = min(_MOST_LINES[lanes], _MOST_PIXELS // padded // GROUP * GROUP)
    count = math.ceil(lines / most / 2) * 2  # Even, so that two threads end together.
    height = math.ceil(lines / count / GROUP) * GROUP
    packed = np.empty((height, padded, lanes), np.uint8)
    in_packed = np.array([_strided(packed[:, BORDER:, n], packed) for n in range(len(views))])
    return [
        Strip(
            table,
            line,
            (min(height, lines - line), length),
            packed.shape,
            np.array([_strided(view[line:], images) for view in views]),
            in_packed,
        )
        for line in range(0, lines if len(table) else 0, height)
    ]


def in_blocks(table: np.ndarray, cells: int) -> np.ndarray:
    """Neighbouring cells of neighbouring views cross the same pixels, which are then in cache."""
    view, cell = np.divmod(table[:, 4], cells)
    return table[np.lexsort((cell, view, cell // _BLOCK[1], view // _BLOCK[0]))]


def _strided(view: np.ndarray, owner: np.ndarray) -> tuple[int, ...]:
    """A byte array's view as (origin, row stride, column stride)."""
    return (view.ctypes.data - owner.ctypes.data, *view.strides)
