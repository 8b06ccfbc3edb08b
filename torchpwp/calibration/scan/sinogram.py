"""One slice's counts as arrays, and the robust statistics that the checks share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchpwp._backend.modes import to_numpy
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.geometry import Geometry

# Set by hand. Noise factors within this range count as Poisson's, as do all at fewer counts.
_POISSON_FROM, _POISSON_TO, _FEWEST_COUNTS = 0.6, 1.6, 10
_LEAST_FACTOR, _MOST_OVER_FINEST = 1e-3, 4


@dataclass(frozen=True)
class Sinogram:
    """Arrays are (views, cells). Counts are NaN where they are not to be used."""

    counts: np.ndarray
    flux: np.ndarray
    background: np.ndarray
    order: np.ndarray  # Of the views, by angle.
    noise_factor: float = 1.0  # The variance over Poisson's, which is not 1 in camera units.

    @staticmethod
    def of(likelihood: Likelihood, angles: Any) -> Sinogram:
        """Return the sinogram of one sample, whose views have these angles."""
        counts, flux, background = (
            to_numpy(values.expand_as(likelihood.counts))[0].astype(float)
            for values in (likelihood.counts, likelihood.scale, likelihood.background)
        )
        if likelihood.mask is not None:
            used = to_numpy(likelihood.mask.expand_as(likelihood.counts))[0] > 0
            counts = np.where(used, counts, np.nan)
        return Sinogram(counts, flux, background, by_angle(np.asarray(angles))).with_its_noise()

    def with_its_noise(self) -> Sinogram:
        return replace(self, noise_factor=_noise_factor(self))

    @property
    def beam(self) -> np.ndarray:
        return self.counts - self.background

    @property
    def logs(self) -> np.ndarray:
        """The log of the share of the flux that came through."""
        return np.log((self.beam.clip(0) + 0.5) / (self.flux + 0.5))

    @property
    def log_variance(self) -> np.ndarray:
        return self.noise_factor * (self.counts + 0.5) / (self.beam.clip(0) + 0.5) ** 2

    def without(self, pixels: np.ndarray) -> Sinogram:
        return replace(self, counts=np.where(pixels, np.nan, self.counts))

    def brighter(self, log_gain: Any) -> Sinogram:
        return replace(self, flux=self.flux * np.exp(log_gain))

    def less(self, scatter: float) -> Sinogram:
        """Return the sinogram with this share of its flux taken for an even background."""
        background = self.background + scatter * self.flux
        return replace(self, flux=(1 - scatter) * self.flux, background=background)

    def binned(self, views: np.ndarray, factor: int) -> Sinogram:
        """Return some views, given by angle, in photons and with so many cells summed."""
        used, cells = np.isfinite(self.counts[views]), self.counts.shape[1] // factor
        counts, flux, background = (
            np.where(used, values[views], 0)[:, : cells * factor].reshape(-1, cells, factor).sum(2)
            / self.noise_factor
            for values in (self.counts, self.flux, self.background)
        )
        is_lit = flux > 0
        counts, flux = np.where(is_lit, counts, np.nan), np.where(is_lit, flux, 1)
        return Sinogram(counts, flux, background, np.arange(len(views)))


def geometry_of(operator: LinearOperator) -> Geometry:
    """Return the geometry of an operator that must be a scan."""
    if (geometry := operator.scan_geometry()) is None:
        name = type(operator).__name__
        raise ValueError(f"only a scan can be calibrated, and {name}.scan_geometry() is None")
    return geometry


def by_angle(angles: np.ndarray) -> np.ndarray:
    """Return the order of the views round the circle, from the far side of the widest gap."""
    order = np.argsort(angles % (2 * np.pi), kind="stable")
    turned = angles[order] % (2 * np.pi)
    return np.roll(order, -1 - np.diff(turned, append=turned[0] + 2 * np.pi).argmax())


def _noise_factor(sinogram: Sinogram) -> float:
    logs, variance = sinogram.logs[sinogram.order], sinogram.log_variance[sinogram.order]
    if min(logs.shape) < 5 or not median(sinogram.counts) > _FEWEST_COUNTS:
        return 1.0
    factor, finest = noise_over(logs, variance)
    if _POISSON_FROM < finest < _POISSON_TO or not np.isfinite(factor):
        return 1.0
    return max(factor, _LEAST_FACTOR)


def noise_over(logs: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Return the noise's variance over `variance`: the best estimate, and the finest detail's.

    The views must be in the order of their angles. Both results are NaN if nothing varies.
    """
    along = np.diff(logs, 2, 0)
    both = np.diff(along, 2, 1)
    along[along == 0], both[both == 0] = np.nan, np.nan  # Air that was set to zero has no noise.
    finest = scatter(both / np.sqrt(36 * variance[1:-1, 1:-1])) ** 2
    # A scintillator shares noise between cells, but not between views. A moving edge does neither.
    between_views = scatter((along - median(along, 1)[:, None]) / np.sqrt(6 * variance[1:-1])) ** 2
    return float(np.minimum(between_views, _MOST_OVER_FINEST * finest)), finest


def median(values: np.ndarray, axis: int | None = None) -> Any:
    """Return the median of the values that are not NaN, and NaN where there are none."""
    lines = values.ravel() if axis is None else np.moveaxis(values, axis, -1)
    if lines.shape[-1] == 0:
        return np.full(lines.shape[:-1], np.nan)[()]
    # Sorting puts NaN last, and is several times as quick as NumPy's median.
    known = (~np.isnan(lines)).sum(-1, keepdims=True)
    return np.take_along_axis(np.sort(lines), (known - [1, 0]) // 2, -1).mean(-1)


def mean(values: np.ndarray, axis: int | None = None) -> Any:
    """Return the mean of the values that are not NaN, and NaN where there are none."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis) / known.sum(axis)


def scatter(values: np.ndarray, axis: int | None = None) -> Any:
    """Return a standard deviation about 0 that ignores outliers."""
    return 1.4826 * median(np.abs(values), axis)


def bridged(values: np.ndarray) -> np.ndarray:
    """Interpolate each NaN along the last axis. A line that is all NaN becomes 0."""
    lines, places = values.reshape(-1, values.shape[-1]).copy(), np.arange(values.shape[-1])
    for index in np.flatnonzero(~np.isfinite(lines).all(1)):
        known = np.isfinite(line := lines[index])
        line[:] = np.interp(places, places[known], line[known]) if known.any() else 0
    return lines.reshape(values.shape)


# All set by hand.
_LARGEST_LOG, _USUAL_LOG = 12.0, 3.0  # Larger values are in other units, and are scaled to this.
_EDGE_SHARE = 0.9  # Of the middle's value, below which an edge is the thinner part of an object.
_FLUXES = 1.0, 1e7
_BANDS, _PROFILE_OVER_SPREAD = 8, 3
_FEWEST_LINES = 24  # Views or cells. With fewer, the object itself looks like noise.
_FLOOR = 0.01  # Of the largest values. It keeps the log of a zero finite.


class Logged(NamedTuple):
    """The counts are flux · exp(−values / unit)."""

    flux: float
    unit: float

    def counts(self, values: np.ndarray) -> np.ndarray:
        return self.flux * np.exp(values.astype(float) / -self.unit)


def looks_logged(values: np.ndarray) -> bool:
    """Whether the values are small fractions that rise from the edges inwards, unlike counts."""
    finite = np.where(np.isfinite(values), values, np.nan)
    if values.dtype.kind != "f" or not (finite % 1 > 0).any() or _top(values) > _LARGEST_LOG:
        return False
    columns = np.array_split(mean(finite, 0), min(16, values.shape[1]))
    levels = np.array([mean(part) for part in columns])
    inside = mean(levels[1:-1])
    return bool(inside > 0 and mean(levels[[0, -1]]) < _EDGE_SHARE * inside)


def looks_transposed(values: np.ndarray) -> bool:
    """Whether an object's profile runs down the rows, while the columns hold equal amounts.

    Each view of a sinogram sees all of the object, in its values or in their logs.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    if min(values.shape) < 2 * _BANDS or not (top := _top(values)) > 0:
        return False
    for amounts in values, np.log(values.clip(_FLOOR * top)):
        down, across = (
            np.array([median(band) for band in np.array_split(mean(amounts, axis), _BANDS)])
            for axis in (1, 0)
        )
        # Both ends must differ from the middle alike, which a beam that decays does not do.
        steps = down[[0, -1]] - median(down[2:-2])
        if steps.prod() > 0 and np.abs(steps).min() > _PROFILE_OVER_SPREAD * np.ptp(across):
            return True
    return False


def gain_of(values: np.ndarray, order: np.ndarray) -> float:
    """Return the camera units per photon that a sinogram's noise shows, or 1 for photon counts.

    NaN marks the pixels that are not to be used, and `order` is that of the views by angle.
    """
    values = np.where(np.isfinite(values), values, np.nan)[order].clip(0)
    is_whole = not (values % 1 > 0).any()
    if min(values.shape) < 5 or not (top := _top(values)) > 0:
        return 1.0
    if is_whole and not (median(values) > _FEWEST_COUNTS and min(values.shape) >= _FEWEST_LINES):
        return 1.0
    logs, variance = np.log(values + _FLOOR * top), 1 / (values + _FLOOR * top)
    gain, finest = noise_over(logs, variance)
    # Edges that move from view to view pass for noise, but some bands of columns have none.
    bands = np.array_split(np.arange(values.shape[1]), min(_BANDS, values.shape[1] // 5))
    bands += [np.arange(3), np.arange(-3, 0)]
    quiet = np.sort([noise_over(logs[:, band], variance[:, band])[1] for band in bands])[1]
    if finest > _POISSON_FROM and min(finest, quiet) < _POISSON_TO:
        return 1.0
    return float(np.fmax(gain, top / _FLUXES[1]))


def fit_logged(values: np.ndarray, order: np.ndarray, flux: float | None) -> Logged:
    """Find the flux from the variance of a line integral p, exp(p) / flux. `order` is by angle."""
    unit = top / _USUAL_LOG if (top := _top(values)) > _LARGEST_LOG else 1.0
    if flux is not None:
        return Logged(flux, unit)
    if min(values.shape) < 3:
        raise ValueError(f"a sinogram of shape {values.shape} shows too little noise; give --flux")
    logs = np.where(np.isfinite(values), values / unit, np.nan)[order]
    variance = np.nan_to_num(noise_over(logs, np.exp(logs))[0])
    return Logged(float(np.clip(1 / (variance + 1e-30), *_FLUXES)), unit)


def _top(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, 0.99)) if finite.size else 0.0
