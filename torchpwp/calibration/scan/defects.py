"""Dead columns, blank views and outlying pixels."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan.sinogram import Sinogram, bridged, mean, median

# All set by hand, on the simulated flaws of experiments.scans.
_SURE = 7.0  # Standard deviations.
_MOST_LINES, _MOST_PIXELS = 0.4, 0.1  # A larger share is the scan's nature, and no defect.
_ENOUGH_PHOTONS = 30  # To be sure that a line is dark.
_BLANK, _DEAD, _STUCK = 0.15, 0.05, 0.02  # Shares of the usual light, or of the usual change.
_ERRATIC = 6  # Times the unrest of the columns nearby.
_SHORT = 7  # A median of up to so many cells is quickest by exchanges.
_BLACK = 2.5  # How far a dead pixel's log lies below its neighbours'.


def without_defects(sinogram: Sinogram, axis: float | None) -> tuple[Sinogram, list[Diagnostic]]:
    """Return the sinogram with its defects masked, and a note for each kind."""
    notes = []
    erratic = functools.partial(_erratic_columns, axis=axis)
    finders: dict[str, Callable[[Sinogram], np.ndarray]] = {
        "blank-views": _blank_views,
        "dead-columns": _dead_columns,
        "erratic-columns": erratic,
    }
    for code, find in finders.items():
        if 0 < (found := find(sinogram)).mean() < _MOST_LINES:
            sinogram = sinogram.without(found)
            notes.append(finding(code, count=found.sum(), places=np.flatnonzero(found)))
    if 0 < (found := _outliers(sinogram)).mean() < _MOST_PIXELS:
        sinogram = sinogram.without(found)
        notes.append(finding("outliers-masked", count=found.sum()))
    return sinogram, notes


def _blank_views(sinogram: Sinogram) -> np.ndarray:
    """The beam was off, or the object was out of it."""
    order, blank = sinogram.order, np.zeros(len(sinogram.order), bool)
    shares = mean(sinogram.beam / sinogram.flux, 1)
    photons = median(shares) * sinogram.flux.sum(1) / sinogram.noise_factor
    blank |= (shares < _BLANK * median(shares)) & (photons > _ENOUGH_PHOTONS)
    # A view of nothing but air varies no more than its noise, unlike its neighbours.
    logs, noise = sinogram.logs[order], mean(sinogram.log_variance[order], 1)
    relief = mean((logs - mean(logs, 1)[:, None]) ** 2, 1)
    usual = scipy.ndimage.median_filter(bridged(relief), 9, mode="mirror")
    blank[order] |= (relief < 0.2 * usual) & (relief < 3 * noise) & (usual > 8 * noise)
    return blank[:, None]


def _dead_columns(sinogram: Sinogram) -> np.ndarray:
    """Dark in every view, or stuck while their neighbours follow the object."""
    counts = sinogram.counts
    shares = mean(sinogram.beam / sinogram.flux, 0)
    filled, photons = bridged(shares), sinogram.flux.sum(0) / sinogram.noise_factor
    # The lesser of the two sides, so that the edge of something opaque does not count.
    before, after = (
        scipy.ndimage.maximum_filter1d(filled, 5, origin=o, mode="mirror") for o in (2, -2)
    )
    dark = (shares < _DEAD * np.minimum(before, after)) & (
        np.minimum(before, after) * photons > _ENOUGH_PHOTONS
    )
    empty = mean(counts, 0) == 0
    dark |= (
        empty
        & (scipy.ndimage.maximum_filter1d(filled, 3) * photons > 0.2 * photons.max())
        & (photons > 100)
    )
    runs, _ = scipy.ndimage.label(empty)
    dark |= empty & np.isin(runs, runs[dark & empty])
    steps = mean(np.diff(sinogram.logs[sinogram.order], axis=0) ** 2, 0)
    usual = scipy.ndimage.median_filter(bridged(steps), 7, mode="mirror")
    noise = 2 * mean(sinogram.log_variance, 0)
    stuck = (
        (steps < _STUCK * np.minimum(usual, noise)) & (mean(counts, 0) > 1) & (usual > 0.3 * noise)
    )
    return (dark | (stuck & (len(counts) > 10)))[None]


def _erratic_columns(sinogram: Sinogram, axis: float | None) -> np.ndarray:
    """Find columns that depart from their neighbours in only some views, which no gain mends."""
    logs = bridged(sinogram.logs[sinogram.order])
    views, cells = logs.shape
    spikes = logs - _median_filter(logs, 5, 1)
    span = max(5, views // 30)
    spikes = _median_filter(spikes - median(spikes, 0), span, 0)
    unrest = np.abs(spikes).mean(0)
    noise = np.sqrt(bridged(mean(sinogram.log_variance, 0)) / span)
    # A thin thing lingers where its trace turns, but it passes through the next columns too.
    beside = scipy.ndimage.maximum_filter(
        unrest, footprint=[1, 1, 1, 0, 0, 0, 1, 1, 1], mode="constant"
    )
    found = (unrest > _ERRATIC * beside) & (unrest > 1.5 * noise + 0.002)
    found[:2] = found[-2:] = False
    if axis is not None:
        found &= np.abs(np.arange(cells) - axis) > 3
    return (found & np.isfinite(sinogram.counts).any(0))[None]


def _outliers(sinogram: Sinogram) -> np.ndarray:
    """Return the single pixels that are far brighter than their neighbours, or nearly black."""
    order = sinogram.order
    logs = sinogram.logs[order]
    even = bridged(logs)
    # Stripes and flicker are no outliers.
    even -= median(even - _median_filter(even, 3, 1), 0)
    even -= median(even - _median_filter(even, 3, 0), 1)[:, None]
    low, high = _second_extremes(even)
    expected = sinogram.flux[order] * np.exp(high) + sinogram.background[order]
    noise = np.sqrt(sinogram.noise_factor * (expected + 2)) / (
        expected - sinogram.background[order] + 0.5
    )
    bright = even - high > np.log1p(_SURE * noise) + (high - low) + 0.03
    # A thin dense thing makes a dip of its own, so a dark pixel has to be nearly black.
    lit = sinogram.flux[order] * np.exp(low) > 25 * sinogram.noise_factor
    dark = lit & (low - even > _BLACK + (high - low))
    found = np.zeros(logs.shape, bool)
    found[order] = (bright | dark) & np.isfinite(logs)
    return found


def _second_extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the second lowest and the second highest of each pixel's eight neighbours."""
    padded, (views, cells) = np.pad(values, 1, "reflect"), values.shape
    around = [
        padded[i : i + views, j : j + cells] for i in range(3) for j in range(3) if (i, j) != (1, 1)
    ]
    ranked = _ranked(around)
    return ranked[1], ranked[-2]


def _median_filter(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Return SciPy's mirrored median filter along one axis, in less time if it is short."""
    if size > _SHORT:
        return scipy.ndimage.median_filter(values, size, mode="mirror", axes=[axis])
    places = np.pad(np.arange(length := values.shape[axis]), size // 2, "reflect")
    return _ranked([values.take(places[i : i + length], axis) for i in range(size)])[size // 2]


def _ranked(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Sort a few arrays pixel by pixel, by exchanging neighbours in the list."""
    for unsorted in range(len(arrays) - 1, 0, -1):
        for i in range(unsorted):
            arrays[i : i + 2] = np.minimum(*arrays[i : i + 2]), np.maximum(*arrays[i : i + 2])
    return arrays
