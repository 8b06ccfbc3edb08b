"""Find a scan's rotation axis, with no reconstruction.

A ray is measured again half a turn later, mirrored about the axis. A full turn has this conjugate
for every ray, and a half turn has them where its two ends meet. The centre of mass adds to that,
if the object stays in view.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.calibration.scan.sinogram import Sinogram, bridged, mean
from torchpwp.calibration.scan.survey import survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.tomography.geometry import Geometry, ray_lines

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
    """Each view's centre of mass traces a sinusoid round the axis."""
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
    """0 for a perfect match, and 1 for no likeness."""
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
