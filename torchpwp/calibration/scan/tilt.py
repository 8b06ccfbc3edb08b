"""Find the line on which a detector sees the rotation axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.calibration.scan.axis import Axis
from torchpwp.calibration.scan.sinogram import by_angle
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import ParallelBeam

# Set by hand, and checked on the random scans of the tests.
_SURE = 3.0  # Standard errors.
_SMOOTHING, _MOST_SAMPLES = 1.0, 200  # In cells, and along each side.
_FEWEST_SAMPLES = 20
_WIDEST_GAP = 2.5  # Over the mean step between views.
_LOST, _STEEPEST = 5.0, 0.5  # An error in cells and a slope, past which the given axis stays.
_FAR = 1e6  # A parallel beam's source, in widths of the detector.
Sides = Callable[[Sequence[float]], np.ndarray]


class Line(NamedTuple):
    """The column in the middle row, and the columns that it gains per row, with their errors."""

    column: float
    slope: float
    error: float
    slope_error: float

    @property
    def leans(self) -> bool:
        return abs(self.slope) > _SURE * self.slope_error


def find_line(
    axes: dict[int, Axis],
    pair: np.ndarray | None,
    detector: tuple[int, int],
    column: float,
    slope: float,
) -> Line:
    """Return the line of the axis, or else the given one with infinite errors.

    Args:
        axes: The axis as some rows see it.
        pair: The two sums of views that `mirror_weights` gives, if there are any.
        detector: Its (rows, columns).
        column: The given axis' column in the middle row.
        slope: The columns that the given axis gains per row.
    """
    given = Line(column, slope, math.inf, math.inf)
    line = through(axes, detector[0]) or given
    if pair is not None:  # The rows alone miss the lean of a round body.
        line = mirrored(pair, line if line.leans else line._replace(slope=slope))
    likely = line.error < _LOST and abs(line.slope) < _STEEPEST and 0 <= line.column < detector[1]
    return line if likely else given


def through(axes: dict[int, Axis], rows: int) -> Line | None:
    """Fit a line to the axis in several rows."""
    known = [(row - (rows - 1) / 2, *axis) for row, axis in axes.items() if axis.error < math.inf]
    if not known:
        return None
    heights, columns, errors = np.transpose(known)
    if len(known) < 4:
        return Line(columns[errors.argmin()], 0, errors.min(), math.inf)
    terms = np.stack([np.ones_like(heights), heights], 1) / errors[:, None]
    fitted = scipy.optimize.least_squares(
        lambda line: terms @ line - columns / errors, [columns[errors.argmin()], 0], loss="soft_l1"
    )
    scatter = max((fitted.fun**2).sum() / (len(known) - 2), 1)
    return Line(*fitted.x, *np.sqrt(scatter * np.diag(np.linalg.inv(terms.T @ terms))))


def mirror_weights(angles: Sequence[float], parallel: bool) -> np.ndarray | None:
    """Two weightings of the views, whose sums mirror each other about the axis.

    Over a full turn the mean view is that of a body of revolution, and so mirrors itself. Over half
    a turn of parallel rays the two ends do, once each is carried on to where they meet.
    """
    order = by_angle(np.asarray(angles))
    along = np.mod(np.take(angles, order) - angles[order[0]], 2 * math.pi)
    gaps, weights = np.diff(along, append=2 * math.pi), np.zeros((2, len(order)))
    widest = min(_WIDEST_GAP * np.median(gaps[gaps > 1e-6]), 0.6)
    if gaps.max() < widest:
        weights[:, order] = (gaps + np.roll(gaps, 1)) / (4 * math.pi)
        return weights
    if not parallel or along[-1] < math.pi - widest:
        return None
    for end in 0, 1:
        apart = along - (along[-1] - math.pi) / 2 - end * math.pi
        near = np.argsort(np.abs(apart))[: max(2, len(order) // 60)]
        weights[end, order[near]] = np.linalg.pinv(np.vander(apart[near], 2))[1]
    return weights


def mirrored(pair: np.ndarray, start: Line) -> Line:
    """The line about which two views are most alike."""
    rows, columns = pair.shape[1:]
    step = max(1, max(rows, columns) / _MOST_SAMPLES)
    for width in 4 * _SMOOTHING * step, _SMOOTHING * step:
        sides = _sides(scipy.ndimage.gaussian_filter(pair, (0, width, width)), start, width, step)
        if sides(start[:2]).shape[1] >= _FEWEST_SAMPLES:
            # So many samples share their noise.
            start = _fitted(sides, start, rows, 8 * math.pi * (width / step) ** 2) or start
    return start


def _fitted(sides: Sides, start: Line, rows: int, alike: float) -> Line | None:
    steps = np.diag([0.1, 0.1 / rows])
    found = scipy.optimize.least_squares(
        lambda line: np.subtract(*sides(line)), start[:2], x_scale=steps.diagonal()
    )
    one, other = np.stack(
        [(sides(found.x + s) - sides(found.x - s)) / (2 * s.max()) for s in steps], -1
    )
    # Noise has slopes too, but only those of the object are on both sides.
    curvature = -2 * (one.T @ other + other.T @ one)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    pulls = (one - other) @ np.linalg.inv(curvature)
    return Line(*found.x, *np.sqrt(alike * np.mean(found.fun**2) * (pulls**2).sum(0)))


def _sides(pair: np.ndarray, near: Line, margin: float, step: float) -> Sides:
    """One view on one side of a line, and the other at the mirrored places."""
    rows, columns = pair.shape[1:]
    splines = [scipy.ndimage.spline_filter(view, mode="nearest") for view in pair]
    along, across = np.mgrid[(1 - rows) / 2 : rows / 2 : step, step / 2 - columns : columns : step]

    def places(line: Sequence[float]) -> np.ndarray:
        """(row or column, side, samples)"""
        turn = np.exp(1j * math.atan(line[1]))
        points = (along + 1j * np.stack([across, -across])) * turn + (rows - 1) / 2 + 1j * line[0]
        return np.stack([points.real, points.imag]).reshape(2, 2, -1)

    first, last = places(near), np.reshape([rows - 1, columns - 1], (2, 1, 1))
    inside = ((first >= margin) & (first <= last - margin)).all((0, 1))

    def sides(line: Sequence[float]) -> np.ndarray:
        values = np.stack(
            [
                scipy.ndimage.map_coordinates(spline, at, mode="nearest", prefilter=False)
                for spline, at in zip(
                    splines, places(line)[..., inside].swapaxes(0, 1), strict=True
                )
            ]
        )
        return values - values.sum(1, keepdims=True) / max(inside.sum(), 1)

    return sides


def as_a_cone(scan: ParallelBeam, rows: int, column: float, slope: float) -> ConeBeam:
    """A stack of parallel slices whose axis leans. The slices stay one row apart."""
    size, far = scan.detector_size, _FAR * scan.detectors * scan.detector_size
    cells = ConeBeam(
        (rows, *scan.image_shape),
        scan.angles,
        (rows, scan.detectors),
        pixel_size=scan.pixel_size,
        detector_size=size,
        source_distance=far,
        detector_distance=0,
    )._with_axis(column, slope)
    vectors = (cells._poses * [1, 1, scan.pixel_size / size]).ravel().tolist()
    return replace(cells, _given=tuple(vectors), detector_offset=0, tilt=0)
