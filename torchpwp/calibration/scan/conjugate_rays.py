"""Judge a fan's geometry by its conjugate rays, which measure one line from both ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from torchpwp.calibration.scan.sinogram import Sinogram, bridged, mean
from torchpwp.operators.tomography.geometry import FanBeam, Geometry, ray_lines

# Set by hand, and checked on the random fans of the tests.
_SMOOTHING, _WIDEST_GAP = 1.0, 2.5  # In cells, and in typical steps between views.
_GROUPS = 12  # Of views.
# The share of the mismatch that may be left, and the least gain in standard errors.
_FOR_THE_DIRECTION, _FOR_THE_STAGE = (0.5, 4.0), (0.9, 2.5)
_REACH = 2.0  # Cells from the axis that was found for a moved detector.


class ConjugateRays:
    """Compares the two measurements of each line that a scan sees from both ends."""

    def __init__(self, sinogram: Sinogram) -> None:
        deviations = bridged(sinogram.log_variance) ** 0.5
        noise = np.random.default_rng(0).normal(0, deviations)
        self._fields = [
            scipy.ndimage.gaussian_filter1d(values, _SMOOTHING, 1, mode="nearest")
            for values in (bridged(sinogram.logs), noise)
        ]
        self._lit = np.isfinite(sinogram.counts).any(1)

    def mismatch(self, fan: Geometry) -> np.ndarray:
        """Return the mean squared difference of conjugates, less noise, for each group of views."""
        intercepts, slopes = ray_lines(fan)
        cells, slants = np.arange(fan.detectors), np.arctan(slopes)
        distances = intercepts * np.cos(slants)
        conjugate = np.interp(-distances, distances, cells, np.nan, np.nan)
        (paired,) = np.nonzero(np.isfinite(conjugate))
        angles = np.mod(fan.angles, 2 * np.pi)[self._lit]
        order = np.argsort(angles)
        round_trip = np.append(angles[order], angles.min() + 2 * np.pi)
        turn = np.pi - slants[paired] + np.interp(conjugate[paired], cells, slants)
        wanted = (round_trip[:-1, None] + turn - round_trip[0]) % (2 * np.pi) + round_trip[0]
        view, gaps = np.interp(wanted, round_trip, range(len(round_trip))), np.diff(round_trip)
        covered = gaps[view.astype(int).clip(max=len(gaps) - 1)] <= _WIDEST_GAP * np.median(gaps)
        squares = []
        for field in self._fields:
            rows = field[self._lit][[*order, order[0]]]
            places = np.broadcast_arrays(view, conjugate[paired])
            other = scipy.ndimage.map_coordinates(rows, places, order=1, mode="nearest")
            squares.append((rows[:-1, paired] - other) ** 2)
        excess = (squares[0] - mean(squares[1][covered]))[covered]
        return np.array([mean(group) for group in np.array_split(excess, _GROUPS)])


def _is_clearly_less(gains: np.ndarray, before: np.ndarray, share: float, sure: float) -> bool:
    least = max((1 - share) * before.mean(), sure * gains.std() / _GROUPS**0.5)
    # At very few counts the noise is overstated, and then there is no mismatch to explain.
    return bool(before.mean() > 0 and gains.mean() > least)


def diverges(geometry: Geometry) -> bool:
    """Whether the rays come from a point, and so are not parallel."""
    return getattr(geometry, "source_distance", None) is not None


def turns_the_other_way(sinogram: Sinogram, fan: Geometry) -> bool:
    """Whether a fan fits clearly better with its angles negated. Parallel rays cannot tell."""
    if not diverges(fan):
        return False
    rays = ConjugateRays(sinogram)
    given, other = (rays.mismatch(f) for f in (fan, replace(fan, angles=np.negative(fan.angles))))
    # Negating the angles reverses the order of the views.
    return _is_clearly_less(given - other[::-1], given, *_FOR_THE_DIRECTION)


def moved_stage(sinogram: Sinogram, fan: FanBeam, column: float) -> float | None:
    """The `axis_offset`, if that explains an axis near `column` better than a moved detector does.

    Seen from the axis, a moved stage tilts the detector, so conjugate rays are unevenly spaced.
    """
    rays, here = ConjugateRays(sinogram), fan._axis_column
    per_cell = fan.detector_size / (1 + fan.detector_distance / fan.source_distance)

    def best(moved: Callable[[float], FanBeam]) -> FanBeam:
        bounds = column - here - _REACH, column - here + _REACH
        found = scipy.optimize.minimize_scalar(
            lambda cells: np.nan_to_num(rays.mismatch(moved(cells)).mean(), nan=1e30),
            bounds=bounds,
            options={"xatol": 0.01},
        )
        return moved(found.x)

    stage = best(lambda cells: replace(fan, axis_offset=fan.axis_offset + cells * per_cell))
    detector = best(lambda cells: replace(fan, detector_offset=fan.detector_offset - cells))
    before = rays.mismatch(detector)
    better = _is_clearly_less(before - rays.mismatch(stage), before, *_FOR_THE_STAGE)
    return stage.axis_offset if better else None
