"""Find a scan's rotation axis and its tilt on the detector, with no reconstruction.

A ray is measured again half a turn later, mirrored about the axis. A full turn has this conjugate
for every ray, and a half turn has them where its two ends meet. The centre of mass adds to that,
if the object stays in view.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.calibration.scan.sinogram import Sinogram, bridged, by_angle, mean
from torchpwp.calibration.scan.survey import survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import Geometry, ParallelBeam, ray_lines

# Set by hand, and checked by `experiments.scans`.
_DIRECTIONS, _MOST_CELLS = 45, 200  # Over half a turn, and after binning for the first search.
_FEWEST_PAIRS, _FEW_ROWS, _CELLS_PER_PAIR = 6, 10, 3
_SURE_ERROR, _LEAST_ERROR = 0.22, 0.02  # Cells, as are the next two lines.
_DOUBTFUL_ERROR, _CUT_OFF_ERROR = 1.0, 2.0
_STRIPE_SIGMA, _LEAST_SIGMA, _RIVAL_DISTANCE = 2, 0.8, 2
_EMPTY_EDGE, _DISAGREEMENT = 0.1, 3  # A share of the mean activity, and standard errors.
_LEAST_STRIPES, _FLUX_ERROR = 0.002, 0.003  # Log gains.
_POOR_MATCH, _RIVAL_RATIO, _OVERLAP_PENALTY = 0.5, 1.5, 0.5  # On the scale of `_mismatch`.
_WINDOW_STEPS, _REACH_STEPS, _STEP_QUANTILE = 1.5, 1.1, 0.75  # Of the angles between views.
_LEAST_WINDOW, _LEAST_REACH = math.radians(1), math.radians(2)


class Axis(NamedTuple):
    column: float
    error: float

    @property
    def is_sure(self) -> bool:
        return self.error <= _SURE_ERROR


def find_axis(likelihood: Likelihood, geometry: Geometry) -> Axis:
    """Return the column on which one sinogram sees the rotation axis, and its standard error."""
    sinogram, fan = Sinogram.of(likelihood, geometry.angles), np.arctan(ray_lines(geometry)[1])
    if not likelihood.attenuates:
        integrals, stripes = sinogram.beam / sinogram.flux, 0.0
        whole = mean(integrals[:, [0, -1]]) < _EMPTY_EDGE * mean(integrals)
    else:
        found = survey(sinogram, None)
        integrals, stripes, air = -found.evened.logs, found.flaws.size, found.air
        whole = air is not None and air.columns[:3].any() and air.columns[-3:].any()
    if (lit := np.isfinite(integrals).any(1)).sum() < 2:
        return Axis((geometry.detectors - 1) / 2, math.inf)
    integrals, angles = bridged(integrals[lit]), np.asarray(geometry.angles)[lit]
    mass, versions = _by_mass(integrals, angles, stripes), [integrals]
    if stripes:
        # Without the fine part of each column's mean, and without all of it.
        profile = integrals.mean(0)
        smooth = scipy.ndimage.gaussian_filter1d(profile, _STRIPE_SIGMA)
        versions += [integrals - profile + smooth, integrals - profile]
    matches = filter(None, (_by_conjugates(version, angles, fan) for version in versions))
    conjugates = min(matches, key=lambda axis: axis.error, default=None)
    if conjugates is None:
        return Axis(mass.column, max(mass.error, 0 if whole else _CUT_OFF_ERROR))
    if not whole or fan.any():
        return conjugates
    apart = abs(conjugates.column - mass.column)
    if apart > _DISAGREEMENT * math.hypot(conjugates.error, mass.error):
        # A tilted or drifting beam misleads the centre of mass, and not the conjugate rays.
        surer = min(conjugates, mass, key=lambda axis: axis.error)
        return conjugates if conjugates.is_sure else Axis(surer.column, apart)
    share = conjugates.error**2 / (conjugates.error**2 + mass.error**2)
    column = conjugates.column + share * (mass.column - conjugates.column)
    return Axis(column, mass.error * share**0.5)


def _by_mass(integrals: np.ndarray, angles: np.ndarray, stripes: float) -> Axis:
    """Find the axis from the sinusoid that the views' centres of mass trace around it."""
    middle = (integrals.shape[1] - 1) / 2
    cells, masses = np.arange(integrals.shape[1]) - middle, integrals.sum(1)
    if not masses.mean() > 0 or len(angles) < 4:
        return Axis(middle, math.inf)
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1) * masses[:, None]
    inverse, moments = np.linalg.pinv(terms), integrals @ cells
    noise = np.std(moments - terms @ inverse @ moments) * np.linalg.norm(inverse[0])
    offset = float(np.clip(inverse[0] @ moments, -middle, middle))
    # Stripes, and an error in the flux, move every view's centre alike.
    by_stripes = max(stripes, _LEAST_STRIPES) * np.linalg.norm(cells)
    common = math.hypot(by_stripes, (_FLUX_ERROR + stripes / 2) * len(cells) * offset)
    return Axis(middle + offset, math.hypot(noise, common / masses.mean(), _LEAST_ERROR))


def _by_conjugates(integrals: np.ndarray, angles: np.ndarray, fan: np.ndarray) -> Axis | None:
    """Return the axis about which opposite views mirror each other, or None if none overlap."""
    rows = _by_direction(integrals, angles, fan)
    first, second = rows[:_DIRECTIONS], rows[_DIRECTIONS:]
    paired = np.isfinite(first).any(1) & np.isfinite(second).any(1)
    if not paired.any():
        return None
    first, second, cells = first[paired], second[paired], rows.shape[1]
    # One pair of rows can match by chance, unless much of it overlaps.
    fewest = 0 if len(first) > _FEW_ROWS else cells // _CELLS_PER_PAIR
    factor = math.ceil(cells / _MOST_CELLS)
    bins = cells // factor
    coarse = [t[:, : bins * factor].reshape(len(t), -1, factor).mean(2) for t in (first, second)]
    least = max(_FEWEST_PAIRS, fewest // factor)
    sums = np.arange(least - 1, 2 * bins - least)
    if len(sums) < 3:
        return None
    costs = np.array([_mismatch(coarse[0], coarse[1], int(total)) for total in sums])
    best = int(sums[costs.argmin()])
    minima = costs == scipy.ndimage.minimum_filter1d(costs, 5)
    rivals = costs[minima & (np.abs(sums - best) > 2 * _RIVAL_DISTANCE)]
    doubtful = costs.min() > _POOR_MATCH or (rivals < _RIVAL_RATIO * costs.min()).any()

    sigma = max(_LEAST_SIGMA, factor / 3)
    fine = [scipy.ndimage.gaussian_filter1d(t, sigma, 1, mode="nearest") for t in (first, second)]
    axis = _refined(fine[0], fine[1], (best + 1) * factor - 1, 2 * factor + 1, sigma)
    return Axis(axis.column, max(axis.error, _DOUBTFUL_ERROR)) if doubtful else axis


def _by_direction(integrals: np.ndarray, angles: np.ndarray, fan: np.ndarray) -> np.ndarray:
    """Parallel views in even directions round the circle, and NaN where none was measured."""
    turned = np.sort(angles % (2 * math.pi))
    gaps = np.diff(turned, append=turned[0] + 2 * math.pi)
    step = float(np.quantile(np.sort(gaps)[:-1], _STEP_QUANTILE)) if len(gaps) > 2 else 0.0
    # The grid passes midway between one end of the scan and the other end's conjugate.
    origin = turned[gaps.argmax()] + (gaps.max() + math.pi) / 2
    grid = origin + np.arange(2 * _DIRECTIONS) * math.pi / _DIRECTIONS
    offsets = (angles - grid[:, None] + math.pi) % (2 * math.pi) - math.pi
    width = max(_WINDOW_STEPS * step, _LEAST_WINDOW)
    # A local straight line, which also carries each end on to where they meet.
    weights = np.exp(-0.5 * (offsets / width) ** 2) + 1e-30
    weights /= weights.sum(1, keepdims=True)
    centre = (weights * offsets).sum(1, keepdims=True)
    spread = (weights * (offsets - centre) ** 2).sum(1, keepdims=True) + (0.01 * width) ** 2
    rows = (weights * (1 - centre * (offsets - centre) / spread)) @ integrals
    rows[np.abs(offsets).min(1) > max(_REACH_STEPS * step, _LEAST_REACH)] = np.nan
    if not fan.any():
        return rows
    places = np.arange(len(rows))[:, None] + fan * _DIRECTIONS / math.pi
    below, cells = np.floor(places).astype(int), np.arange(len(fan))
    share = places - below
    lower, upper = rows[below % len(rows), cells], rows[(below + 1) % len(rows), cells]
    return (1 - share) * lower + share * upper


def _overlap(
    first: np.ndarray, second: np.ndarray, total: int, cells: np.ndarray
) -> list[np.ndarray]:
    """Cell c beside its conjugate, `total` − c. Rows lose their means, and so the beam's level."""
    pair = [first[:, cells], second[:, total - cells]]
    both = np.where(np.isfinite(pair[0] + pair[1]), 1, np.nan)
    return [rows * both - mean(rows * both, 1)[:, None] for rows in pair]


def _mismatch(first: np.ndarray, second: np.ndarray, total: int) -> float:
    """Return how far conjugate rays differ: 0 for a perfect match, and 1 for no likeness."""
    count = first.shape[1]
    cells = np.arange(max(0, total - count + 1), min(count, total + 1))
    a, b = _overlap(first, second, total, cells)
    if (pairs := np.isfinite(a).sum()) < _FEWEST_PAIRS or not (energy := np.nansum(a * a + b * b)):
        return 2.0
    return float(np.nansum((a - b) ** 2) / energy + _OVERLAP_PENALTY / pairs)


def _refined(first: np.ndarray, second: np.ndarray, around: int, reach: int, width: float) -> Axis:
    """Steps of half a cell need no interpolation, which would smooth the noise unevenly."""
    count = first.shape[1]
    reach = min(reach, (count - abs(around - count + 1) - 3) // 2)
    totals = np.arange(around - reach, around + reach + 1)
    cells = np.arange(max(0, totals[-1] - count + 1), min(count, totals[0] + 1))
    pairs = [_overlap(first, second, int(total), cells) for total in totals]
    costs = np.array([mean((a - b) ** 2) for a, b in pairs])
    best = int(np.nan_to_num(costs, nan=np.inf).argmin())
    if not 0 < best < len(totals) - 1:
        return Axis(totals[best] / 2, _DOUBTFUL_ERROR)
    before, lowest, after = costs[best - 1 : best + 2]
    curvature = max(before + after - 2 * lowest, 1e-30)
    shift = (before - after) / (2 * curvature)
    a, b = pairs[best]
    # Stripes are the same in every row, so rows are far from independent.
    rows = np.isfinite(a).sum() / len(cells)
    independent = len(cells) / (2 * math.pi**0.5 * width) * rows**0.5
    signal = max(float(mean(np.diff(a) * np.diff(b))), 1e-30)
    error = math.sqrt(max(lowest - curvature * shift**2 / 2, 0) / signal / independent) / 2
    return Axis((totals[best] + shift) / 2, math.hypot(error, _LEAST_ERROR))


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
    """Return the axis' line that best matches both sides, or None if they fix no line."""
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
        """Return the paired samples' places, as (row or column, side, samples)."""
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
