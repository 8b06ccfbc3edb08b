"""The CPU projector. No matrix is stored: a weight costs less to compute than to read."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels import tracing
from torchpwp._backend.kernels.dispatch import array, run_ranges, scratch, thread_count
from torchpwp.operators.tomography.geometry import Geometry
from torchpwp.operators.tomography.projector_layout import Layout, Strip, groups

_MOST_SUMMED = 1 << 27  # Values in the sums of all threads together.
_PARTS_PER_THREAD, _CACHED = 2, 1 << 22


def project(geometry: Geometry, x: Tensor) -> Tensor:
    """Return the sinograms of images with any leading dimensions."""
    images = array(x).reshape(-1, *geometry.image_shape)
    out = x.new_empty((*x.shape[:-2], *geometry.sinogram_shape))
    sinograms = out.view(len(images), -1)
    for group, layout in groups(geometry, len(images)):
        shape = (len(layout.step_lengths), layout.lanes)
        sums = _sum_over_strips(_project_strip, layout, images[group], shape)
        sums.mul_(layout.step_lengths.to(x.dtype))
        torch.index_select(sums.view(-1), 0, layout.entries, out=sinograms[group].view(-1))
    return out


def back_project(geometry: Geometry, y: Tensor) -> Tensor:
    """Return the adjoint of `project`."""
    sinograms = y.detach().reshape(-1, math.prod(geometry.sinogram_shape))
    out = y.new_empty((*y.shape[:-2], *geometry.image_shape))
    images = out.view(-1, *geometry.image_shape)
    for group, layout in groups(geometry, len(images)):
        values = y.new_zeros(len(layout.step_lengths), layout.lanes)
        values.view(-1).index_add_(0, layout.entries, sinograms[group].reshape(-1))
        values.mul_(layout.step_lengths.to(y.dtype))
        shape = images[group].shape
        images[group] = _sum_over_strips(_back_project_strip, layout, values.numpy(), shape)
    return out


def _sum_over_strips(
    add_strip: Callable[..., None], layout: Layout, source: np.ndarray, shape: tuple[int, ...]
) -> Tensor:
    """Add up the contributions of all strips, on several threads.

    Each part has its own strips and its own sum: memory that cores share is slow to write.

    Cores differ in speed, so there are more parts than threads, unless their sums leave the cache.
    """
    size = math.prod(shape)
    threads = thread_count(min(len(layout.strips), max(2, _MOST_SUMMED // size)), layout.work)
    each = min(_PARTS_PER_THREAD, len(layout.strips) // threads, _CACHED // size // threads)
    parts = 1 if threads == 1 else threads * max(1, each)
    sums = scratch((parts, *shape), source.dtype)
    lanes = (0,) * layout.lanes

    def add_own_strips(part: int, _: int) -> None:
        sums[part].fill(0)
        packed = shares = sums[:0]
        for strip in layout.strips[part::parts]:
            if packed.shape != strip.packed_shape:
                packed = scratch(strip.packed_shape, sums.dtype)
                shares = scratch((len(packed),), sums.dtype)
            packed.fill(0)
            add_strip(strip, source, sums[part], packed, lanes, 2 * lanes, shares)

    run_ranges(add_own_strips, parts, layout.work, parts)
    return torch.from_numpy(sums[0]) if parts == 1 else torch.from_numpy(sums).sum(0)


def _project_strip(
    strip: Strip, images: np.ndarray, sinogram: np.ndarray, packed: np.ndarray, *workspace: Any
) -> None:
    """Pack a strip of the images into lanes, and add its ray sums to the sinogram."""
    tracing.add_views(images, strip.in_images, packed, strip.in_packed, *strip.shape)
    tracing.project(packed, sinogram, strip.rays, strip.line, *workspace)


def _back_project_strip(
    strip: Strip, sinogram: np.ndarray, images: np.ndarray, packed: np.ndarray, *workspace: Any
) -> None:
    """Back-project into a packed strip, and add that to the images."""
    tracing.back_project(packed, sinogram, strip.rays, strip.line, *workspace)
    tracing.add_views(packed, strip.in_packed, images, strip.in_images, *strip.shape)
