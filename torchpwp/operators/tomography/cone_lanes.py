"""The cone's CPU projector. Turned copies of a volume, or several volumes, share each ray."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels import cone_tracing
from torchpwp._backend.kernels.cone_tracing import STRIP
from torchpwp._backend.kernels.dispatch import run_ranges, scratch
from torchpwp.operators.tomography.cone import (
    TIE_BREAK,
    ConeBeam,
    directions,
    stepping_axes,
    views_of,
)
from torchpwp.operators.tomography.rays import NARROWEST_SLOPE

_MOST_LANES = 4
# All views cross a strip with a band of their rows, while that part of it is in the cache.
_CACHED_BYTES, _FEWEST_ROWS = 4 << 20, 16
# The volume's axes as they lie in memory, and the axes that rays step along in that layout.
_LAYOUTS = (((1, 2, 0), (1, 2)), ((0, 1, 2), (0,)))


def project(cone: ConeBeam, x: Tensor) -> Tensor:
    """Return the projections of volumes with any leading dimensions."""
    out = x.new_empty((*x.shape[:-3], *cone.sinogram_shape))
    turned = torch.from_numpy(views_of(cone).turned)
    volumes, results = x.detach().reshape(-1, *cone.image_shape), out.view(-1, *out.shape[-3:])
    for lanes in _groups(cone, len(volumes)):
        data = _zeros((len(turned), *cone.detectors[::-1], len(lanes)), x)
        for order, axes in _passes(cone):
            packed = _zeros((*(cone.image_shape[axis] + 3 for axis in order), len(lanes)), x)
            last = None
            for lane, (sample, _, quarters) in enumerate(lanes):
                if sample != last:
                    laid, last = volumes[sample].permute(order).contiguous(), sample
                plane = order.index(1), order.index(2)
                packed[1:-2, 1:-2, 1:-2, lane] = laid.rot90(-quarters, plane)
            _trace(cone, packed, data, order, axes, back=False)
        for lane, (sample, turn, _) in enumerate(lanes):
            results[sample, turned[:, turn]] = data[..., lane].mT
    return out


def back_project(cone: ConeBeam, y: Tensor) -> Tensor:
    """Return the adjoint of `project`."""
    out = y.new_zeros((*y.shape[:-3], *cone.image_shape))
    turned = torch.from_numpy(views_of(cone).turned)
    given, volumes = y.detach().reshape(-1, *cone.sinogram_shape), out.view(-1, *out.shape[-3:])
    for lanes in _groups(cone, len(volumes)):
        data = _zeros((len(turned), *cone.detectors[::-1], len(lanes)), y)
        for lane, (sample, turn, _) in enumerate(lanes):
            data[..., lane] = given[sample, turned[:, turn]].mT
        for order, axes in _passes(cone):
            packed = _zeros((*(cone.image_shape[axis] + 3 for axis in order), len(lanes)), y)
            _trace(cone, packed, data, order, axes, back=True)
            sums: dict[int, Tensor] = {}
            for lane, (sample, _, quarters) in enumerate(lanes):
                plane = order.index(1), order.index(2)
                upright = packed[1:-2, 1:-2, 1:-2, lane].rot90(quarters, plane)
                sums[sample] = sums[sample].add_(upright) if sample in sums else upright.clone()
            for sample, total in sums.items():
                volumes[sample].permute(order).add_(total)
    return out


def _zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Return zeros in aligned memory, with the precision of `like`."""
    return torch.from_numpy(scratch(shape, np.dtype(f"f{like.element_size()}"))).zero_()


def _groups(cone: ConeBeam, samples: int) -> Iterator[list[tuple[int, int, int]]]:
    """Yield groups of lanes: each a sample, a column of `Views.turned` and quarter turns."""
    turns = views_of(cone).turned.shape[1]
    lanes = [(s, turn, turn * 4 // turns) for s in range(samples) for turn in range(turns)]
    while lanes:
        count = min(_MOST_LANES, 1 << len(lanes).bit_length() - 1)
        yield lanes[:count]
        lanes = lanes[count:]


@functools.lru_cache(maxsize=8)
def _passes(cone: ConeBeam) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Return the layouts that this cone's rays need.

    The second serves rays that are steeper than 45°, and most scans have none.
    """
    cells = [np.arange(size) for size in cone.detectors]
    edges = [cells[0][[0, -1]], cells[1]], [cells[0], cells[1][[0, -1]]]
    poses = views_of(cone).poses
    steep = any((stepping_axes(directions(poses, *edge)) == 0).any() for edge in edges)
    # Or the vertical ray lies within the detector.
    corners = directions(poses, cells[0][[0, -1]], cells[1][[0, -1]])[..., 1:].reshape(-1, 4, 2)
    within = ((corners.min(1) <= 0) & (corners.max(1) >= 0)).all(1).any()
    return list(_LAYOUTS[: 1 + bool(steep or within)])


def _trace(
    cone: ConeBeam,
    packed: Tensor,
    data: Tensor,
    order: tuple[int, ...],
    axes: tuple[int, ...],
    *,
    back: bool,
) -> None:
    """Trace the rays that step along `axes`.

    Each thread takes its own views, or if `back` its own planes.
    """
    if packed.numel() >= 1 << 31:
        raise ValueError(f"a volume of {cone.image_shape} is too large; ct solves it in slabs")
    poses, shape = views_of(cone).poses[views_of(cone).turned[:, 0]], cone.image_shape
    strides, lanes = dict(zip(order, packed.stride(), strict=False)), (0,) * packed.shape[-1]
    height = cone.detectors[0]
    band = max(_FEWEST_ROWS, _CACHED_BYTES // (STRIP * max(shape[1:]) * packed[0, 0, 0].nbytes))
    volume, values = packed.numpy(), data.numpy()
    for axis in axes:
        side, inner = (other for other in order if other != axis)
        layout = axis, side, inner, shape[side], shape[inner], strides[axis], strides[side]
        limits = NARROWEST_SLOPE, NARROWEST_SLOPE if inner else 1.0, TIE_BREAK, cone.pixel_size

        def run(start: int, stop: int, layout: tuple[int, ...] = layout) -> None:
            work = scratch((STRIP,), np.dtype(np.uint32)), scratch((2 * STRIP,), volume.dtype)
            views = slice(None) if back else slice(start, stop)
            first, last = (start, stop) if back else (0, shape[layout[0]])
            for line, row in itertools.product(range(first, last, STRIP), range(0, height, band)):
                rows = row, min(row + band, height)
                strip = layout, line, min(STRIP, last - line), rows, limits  # noqa: B023
                cone_tracing.trace(
                    volume, values[views], poses[views], back, *strip, lanes, 2 * lanes, *work
                )

        run_ranges(
            run, shape[axis] if back else len(poses), 4 * math.prod(data.shape) * shape[axis]
        )
