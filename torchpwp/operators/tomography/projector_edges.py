"""The CPU projector for a lone float32 image under a scan with no symmetry.

`kernels.edge_tracing` explains the method and the arrays.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels import edge_tracing
from torchpwp._backend.kernels.dispatch import array, run_ranges
from torchpwp._backend.kernels.edge_tracing import BITS, STRIP
from torchpwp.operators.tomography.geometry import Geometry
from torchpwp.operators.tomography.projector_layout import in_blocks
from torchpwp.operators.tomography.rays import FRACTION_BITS, NARROWEST_SLOPE, rays

# Times the input's 1-norm, this bounds what cancelling doubles leave where the result is 0.
_ROUNDING = 2.0**-44
_PARTS = 4  # Of the rays, so that a faster core can take more.


class _Direction(NamedTuple):
    """The rays that step along one axis: first those that cross edges, then the upright ones."""

    shape: tuple[int, int]  # (columns, rows), as these rays see the image.
    crossing: np.ndarray
    last_columns: np.ndarray  # Where each crossing ray ends, as a row of `columns`.
    upright: np.ndarray
    slots: np.ndarray
    step_lengths: np.ndarray
    work: int

    def blank_sums(self) -> np.ndarray:
        """Return an empty array for the running sums of the columns."""
        return np.empty((self.shape[0] + 1, _line_length(self.shape[1])))


def project(geometry: Geometry, x: Tensor) -> Tensor:
    """Return the sinogram of one image."""
    out = x.new_zeros((*x.shape[:-2], *geometry.sinogram_shape))
    image, sinogram = x.detach().reshape(geometry.image_shape), out.view(-1).numpy()
    noise = _noise(image)
    for direction, columns in zip(_directions(geometry), (image.T, image), strict=True):
        values = _integrals(direction, array(torch.nn.functional.pad(columns, (0, 0, 1, 1))))
        values[np.abs(values) < noise] = 0
        sinogram[direction.slots] = values * direction.step_lengths
    return out


def back_project(geometry: Geometry, y: Tensor) -> Tensor:
    """Return the adjoint of `project`."""
    out, sinogram = y.new_empty((*y.shape[:-2], *geometry.image_shape)), array(y).reshape(-1)
    steep, shallow = (
        _spread(direction, sinogram[direction.slots] * direction.step_lengths)
        for direction in _directions(geometry)
    )
    return out.copy_(steep.T).add_(shallow)


def _noise(values: Tensor) -> float:
    """Return the size below which a result is only rounding error."""
    norm = float(values.abs().sum())
    return _ROUNDING * norm if math.isfinite(norm) else 0.0


def _integrals(direction: _Direction, columns: np.ndarray) -> np.ndarray:
    """Return the sums along one direction's rays, before their step lengths are applied."""
    sums, totals, count = direction.blank_sums(), np.zeros(len(columns)), len(direction.crossing)
    accumulate = functools.partial(edge_tracing.accumulate, columns, sums, totals)
    run_ranges(accumulate, len(sums), 16 * sums.size)
    values = np.zeros(len(direction.slots))
    values[:count] = totals[direction.last_columns]

    def trace(start: int, stop: int) -> None:
        edge_tracing.project(sums, direction.crossing[start:stop], values[start:stop])

    run_ranges(trace, count, direction.work, _PARTS)
    upright = direction.upright, values[count:], 1 / NARROWEST_SLOPE
    edge_tracing.trace_upright(columns, *upright, False)
    return values


def _spread(direction: _Direction, values: np.ndarray) -> Tensor:
    """Return the adjoint of `_integrals`, as (columns, rows)."""
    sums, count, (width, height) = direction.blank_sums(), len(direction.crossing), direction.shape

    def trace(start: int, stop: int) -> None:
        for edge in range(start * STRIP, stop * STRIP, STRIP):
            sums[edge : edge + STRIP] = 0
            edge_tracing.back_project(sums, direction.crossing, values, edge)

    strips = math.ceil(len(sums) / STRIP)
    run_ranges(trace, strips, direction.work, strips)
    totals = np.bincount(direction.last_columns, values[:count], width + 2).astype(float)
    columns, noise = np.zeros((width + 2, height), np.float32), _noise(torch.from_numpy(values))
    distribute = functools.partial(edge_tracing.distribute, columns, sums, totals, noise)
    run_ranges(distribute, width, 16 * sums.size)
    upright = direction.upright, values[count:], 1 / NARROWEST_SLOPE
    edge_tracing.trace_upright(columns, *upright, True)
    return torch.from_numpy(columns[1:-1])


def _line_length(rows: int) -> int:
    """An odd number of cache lines, so that the edges do not share a few cache sets."""
    return 8 * (math.ceil((rows + 3) / 8) | 1)


@functools.lru_cache(maxsize=4)
def _directions(geometry: Geometry) -> tuple[_Direction, _Direction]:
    """Return the tables of the steep rays, and of the shallow ones."""
    steep, shallow, step_lengths = rays(geometry, False)
    height, width = geometry.image_shape
    return (
        _direction(in_blocks(steep, geometry.detectors), step_lengths, width, height),
        _direction(in_blocks(shallow, geometry.detectors), step_lengths, height, width),
    )


def _direction(table: np.ndarray, step_lengths: np.ndarray, columns: int, rows: int) -> _Direction:
    """Convert a table of `rays` to the form that `edge_tracing` reads."""
    lines = table[:, :2] / 2**FRACTION_BITS
    upright = np.abs(lines[:, 1]) < NARROWEST_SLOPE
    start, slope = lines[~upright].T
    top = start - (1 + slope) / 2  # In edges, where the ray enters the first row.
    ends = np.ceil(np.sort([top, top + rows * slope], 0))
    first, last = ends.clip(0, columns + 1).astype(np.int64)
    line, row = _line_length(rows), ((first - top) / slope).clip(0, rows)
    place = ((first * line + 1) << BITS) + _even(row) + 1
    stride = (line << BITS) + _even(1 / slope)
    slots = np.concatenate([table[~upright, 4], table[upright, 4]])
    return _Direction(
        (columns, rows),
        np.stack([place, stride, first, last, np.where(slope > 0, 1, -1)], 1),
        np.where(slope > 0, last, first),
        lines[upright],
        slots,
        step_lengths[slots],
        16 * int((last - first).sum()),
    )


def _even(rows: np.ndarray) -> np.ndarray:
    """The nearest even number in fixed point."""
    return 2 * np.rint(rows * 2 ** (BITS - 1)).astype(np.int64)
