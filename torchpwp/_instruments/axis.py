"""Find a scan's rotation axis, with no reconstruction.

A ray is measured again half a turn later, mirrored about the axis. A full turn has such a twin for
every ray, and a half turn has them where its two ends meet. The centre of mass adds to that, if
the object stays in view.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp._calibration.calibrate import survey
from torchpwp._calibration.sinogram import Sinogram, bridged, mean
from torchpwp._models.base import Likelihood
from torchpwp._models.emission import EmissionLikelihood
from torchpwp._operators.tomography.geometry import Geometry, ray_lines

_DIRECTIONS = 45  # Over half a turn.
_MOST_CELLS = 200  # Wider detectors are binned for the first search.
_FEWEST_TWINS = 6
_SURE_TO = 0.22  # Cells, as a standard error.


class Axis(NamedTuple):
    column: float
    error: float

    @property
    def is_sure(self) -> bool:
        return self.error <= _SURE_TO


def find_axis(likelihood: Likelihood, geometry: Geometry) -> Axis:
    """For one sinogram."""
    sinogram, fan = Sinogram.of(likelihood, geometry.angles), np.arctan(ray_lines(geometry)[1])
    if isinstance(likelihood, EmissionLikelihood):
        integrals, stripes = sinogram.beam / sinogram.flux, 0.0
        whole = mean(integrals[:, [0, -1]]) < 0.1 * mean(integrals)
    else:
        found = survey(sinogram, None)
        integrals, stripes, air = -found.evened.logs, found.stripes.size, found.air
        whole = air is not None and air.columns[:3].any() and air.columns[-3:].any()
    if (lit := np.isfinite(integrals).any(1)).sum() < 2:
        return Axis((geometry.detectors - 1) / 2, math.inf)
    integrals, angles = bridged(integrals[lit]), np.asarray(geometry.angles)[lit]
    mass, versions = _by_mass(integrals, angles, stripes), [integrals]
    if stripes:
        # Without the fine part of each column's mean, and without all of it.
        profile = integrals.mean(0)
        versions += [
            integrals - profile + scipy.ndimage.gaussian_filter1d(profile, 2),
            integrals - profile,
        ]
    matches = filter(None, (_by_twins(own, angles, fan) for own in versions))
    twins = min(matches, key=lambda own: own.error, default=None)
    if twins is None:
        return Axis(mass.column, max(mass.error, 0 if whole else 2.0))
    if not whole or fan.any():
        return twins
    apart = abs(twins.column - mass.column)
    if apart > 3 * math.hypot(twins.error, mass.error):
        # A tilted or drifting beam misleads the centre of mass, and not the twins.
        return (
            twins if twins.is_sure else Axis(min(twins, mass, key=lambda a: a.error).column, apart)
        )
    share = twins.error**2 / (twins.error**2 + mass.error**2)
    return Axis(twins.column + share * (mass.column - twins.column), mass.error * share**0.5)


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
    common = math.hypot(
        max(stripes, 0.002) * np.linalg.norm(cells), (0.003 + stripes / 2) * len(cells) * offset
    )
    return Axis(middle + offset, math.hypot(noise, common / masses.mean(), 0.02))


def _by_twins(integrals: np.ndarray, angles: np.ndarray, fan: np.ndarray) -> Axis | None:
    rows = _by_direction(integrals, angles, fan)
    first, second = rows[:_DIRECTIONS], rows[_DIRECTIONS:]
    paired = np.isfinite(first).any(1) & np.isfinite(second).any(1)
    if not paired.any():
        return None
    first, second, cells = first[paired], second[paired], rows.shape[1]
    # One pair of rows can match by chance, unless much of it overlaps.
    fewest = _FEWEST_TWINS if len(first) > 10 else max(_FEWEST_TWINS, cells // 3)
    factor = math.ceil(cells / _MOST_CELLS)
    coarse = [
        t[:, : cells // factor * factor].reshape(len(t), -1, factor).mean(2)
        for t in (first, second)
    ]
    least = max(_FEWEST_TWINS, fewest // factor)
    sums = np.arange(least - 1, 2 * coarse[0].shape[1] - least)
    if len(sums) < 3:
        return None
    costs = np.array([_unlikeness(coarse[0], coarse[1], int(total)) for total in sums])
    best = int(sums[costs.argmin()])
    rivals = costs[(np.abs(sums - best) > 4) & (costs == scipy.ndimage.minimum_filter1d(costs, 5))]
    doubtful = costs.min() > 0.5 or (rivals < 1.5 * costs.min()).any()

    fine = [
        scipy.ndimage.gaussian_filter1d(t, max(0.8, factor / 3), 1, mode="nearest")
        for t in (first, second)
    ]
    axis = _refined(fine[0], fine[1], (best + 1) * factor - 1, 2 * factor + 1, max(0.8, factor / 3))
    return Axis(axis.column, max(axis.error, 1.0)) if doubtful else axis


def _by_direction(integrals: np.ndarray, angles: np.ndarray, fan: np.ndarray) -> np.ndarray:
    """Parallel views in even directions round the circle, and NaN where none was measured."""
    turned = np.sort(angles % (2 * math.pi))
    gaps = np.diff(turned, append=turned[0] + 2 * math.pi)
    step = float(np.quantile(np.delete(gaps, gaps.argmax()), 0.75)) if len(gaps) > 2 else 0.0
    # The grid passes midway between one end of the scan and the other end's twin.
    origin = turned[gaps.argmax()] + (gaps.max() + math.pi) / 2
    grid = origin + np.arange(2 * _DIRECTIONS) * math.pi / _DIRECTIONS
    offsets = (angles - grid[:, None] + math.pi) % (2 * math.pi) - math.pi
    width = max(1.5 * step, math.radians(1))
    # A local straight line, which also carries each end on to where they meet.
    weights = np.exp(-0.5 * (offsets / width) ** 2) + 1e-30
    weights /= weights.sum(1, keepdims=True)
    centre = (weights * offsets).sum(1, keepdims=True)
    spread = (weights * (offsets - centre) ** 2).sum(1, keepdims=True) + (0.01 * width) ** 2
    rows = (weights * (1 - centre * (offsets - centre) / spread)) @ integrals
    rows[np.abs(offsets).min(1) > max(1.1 * step, math.radians(2))] = np.nan
    if not fan.any():
        return rows
    places = np.arange(len(rows))[:, None] + fan * _DIRECTIONS / math.pi
    below, cells = np.floor(places).astype(int), np.arange(len(fan))
    share = places - below
    return (1 - share) * rows[below % len(rows), cells] + share * rows[
        (below + 1) % len(rows), cells
    ]


def _overlap(
    first: np.ndarray, second: np.ndarray, total: int, cells: np.ndarray
) -> list[np.ndarray]:
    """Cell c beside its twin, `total` − c. Each row loses its mean, and so the beam's level."""
    pair = [first[:, cells], second[:, total - cells]]
    both = np.where(np.isfinite(pair[0] + pair[1]), 1, np.nan)
    return [own * both - mean(own * both, 1)[:, None] for own in pair]


def _unlikeness(first: np.ndarray, second: np.ndarray, total: int) -> float:
    """0 for a perfect match, and 1 for no likeness."""
    count = first.shape[1]
    a, b = _overlap(
        first, second, total, np.arange(max(0, total - count + 1), min(count, total + 1))
    )
    if (pairs := np.isfinite(a).sum()) < _FEWEST_TWINS or not (energy := np.nansum(a * a + b * b)):
        return 2.0
    return float(np.nansum((a - b) ** 2) / energy + 0.5 / pairs)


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
        return Axis(totals[best] / 2, 1.0)
    before, lowest, after = costs[best - 1 : best + 2]
    bend = max(before + after - 2 * lowest, 1e-30)
    shift = (before - after) / (2 * bend)
    a, b = pairs[best]
    # Stripes are the same in every row, so rows are far from independent.
    independent = (
        len(cells) / (2 * math.pi**0.5 * width) * (np.isfinite(a).sum() / len(cells)) ** 0.5
    )
    signal = max(float(mean(np.diff(a) * np.diff(b))), 1e-30)
    error = math.sqrt(max(lowest - bend * shift**2 / 2, 0) / signal / independent) / 2
    return Axis((totals[best] + shift) / 2, math.hypot(error, 0.02))
