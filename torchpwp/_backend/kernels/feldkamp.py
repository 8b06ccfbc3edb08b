"""Feldkamp's back-projection, which reads each voxel's place on the detector."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchpwp._backend.kernels.jit import inlined, kernel

_ZERO, _ONE = np.float32(0), np.float32(1)


@inlined
def _cell(place: float, last: float) -> tuple[np.uint32, Any]:
    """The cell at or below a place, and the way on to the next. NaN reads the first cell."""
    inside = min(place, last) if place > _ZERO else _ZERO
    below = np.int32(inside)
    return np.uint32(below), inside - np.float32(below)


@kernel
def add_views(
    volume: np.ndarray, views: np.ndarray, matrices: np.ndarray, start: int, stop: int
) -> None:
    """Add filtered views to some rows of a volume, which is laid out as (rows, columns, slices).

    `views` is (views, columns + 1, rows + 1). Each of `matrices` takes a voxel's (slice, row,
    column, 1) to its column and its row on the detector, each times its depth, and that depth.
    """
    last_column, last_row = np.float32(views.shape[1] - 2), np.float32(views.shape[2] - 2)
    step = np.uint32(1)
    for y in range(start, stop):
        for number in range(len(views)):
            view, m = views[number], matrices[number]
            du, dv, dw = m[0, 0], m[1, 0], m[2, 0]
            for x in range(volume.shape[1]):
                line, down, across = volume[y, x], np.float32(y), np.float32(x)
                u = m[0, 1] * down + m[0, 2] * across + m[0, 3]
                v = m[1, 1] * down + m[1, 2] * across + m[1, 3]
                w = m[2, 1] * down + m[2, 2] * across + m[2, 3]
                near = _ONE / w
                i, p = _cell(u * near, last_column)
                for z in range(len(line)):
                    up = np.float32(z)
                    if du != _ZERO or dw != _ZERO:  # Only on a detector that leans.
                        near = _ONE / (w + dw * up)
                        i, p = _cell((u + du * up) * near, last_column)
                    j, q = _cell((v + dv * up) * near, last_row)
                    low = view[i, j] + p * (view[i + step, j] - view[i, j])
                    high = view[i, j + step] + p * (view[i + step, j + step] - view[i, j + step])
                    line[z] += (low + q * (high - low)) * near * near
