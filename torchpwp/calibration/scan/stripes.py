"""Columns whose flux is wrong, which reconstruct to rings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.calibration.scan.sinogram import Sinogram, bridged, mean, median, scatter

# Set by hand, and checked by `experiments.scans`.
_FAINTEST_STRIPES, _FAINTEST_SPIKE = 0.001, 0.01  # Log gains.
_STRIPE_RATIO, _STRIPE_MARGIN = 1.5, 16  # Over the noise's variance: ratio + margin / √cells.
_SPIKE_SIGMAS, _MIRRORED_SIGMAS = 7, 3
_STEADY_SHARE, _MIRRORED_SHARE = 0.4, 0.25  # Of a spike: in every group, and across the axis.
_RINGS, _FEWEST_PAIRED = 3, 24  # The variance over its unmirrored part, and cells.
_BETWEEN_CELLS, _MIRRORS = 0.8, np.arange(-2, 2.01, 0.125)  # Both in cells.
_VIEW_GROUPS, _AXIS_CELLS, _RIM_STEEPNESS = 5, 1.5, 3


class Stripes(NamedTuple):
    size: float  # The standard deviation of a column's log gain. 0 if that is lost in the noise.
    guess: np.ndarray  # Of each column's log gain,
    variance: np.ndarray  # and how far from 0 that may be.
    mirrored: float = 0.0  # The size of a pattern that was taken for rings of the object.


def find_stripes(sinogram: Sinogram, axis: float | None) -> Stripes:
    """Measure the stripes of a sinogram.

    `axis` is the rotation axis' column, if it is known.
    """
    logs, cells = sinogram.logs[sinogram.order], sinogram.counts.shape[1]
    if min(logs.shape) < 2 * _VIEW_GROUPS:
        return Stripes(0.0, np.zeros(cells), np.zeros(cells))
    noise = bridged(mean(sinogram.log_variance, 0) / np.isfinite(logs).sum(0).clip(1))
    used = np.isfinite(logs).any(0)
    profile = bridged(mean(logs - mean(logs, 1)[:, None], 0))
    # The object's own profile is smooth in most places, so high differences leave only stripes.
    rough = np.diff(profile[used], 4) / 70**0.5
    floor, size = float(np.median(noise)), 0.0
    variance = scatter(rough) ** 2
    mirrored = 0.0
    if axis is not None and (unmirrored := _unmirrored(profile, used, axis)) < variance / _RINGS:
        mirrored, variance = variance - unmirrored, unmirrored
    if variance > (_STRIPE_RATIO + _STRIPE_MARGIN / cells**0.5) * floor + _FAINTEST_STRIPES**2:
        size = (variance - floor) ** 0.5

    # What stands out in every part of the turn does not move with the object.
    parts = bridged(np.stack([mean(part, 0) for part in np.array_split(logs, _VIEW_GROUPS)]))
    spikes = _spikes(parts)
    spike, sigma = median(spikes, 0), np.sqrt(noise + size**2)
    least = np.where(np.sign(spikes) == np.sign(spike), np.abs(spikes), 0).min(0)
    bad = used & (least > _STEADY_SHARE * np.abs(spike))
    bad &= np.abs(spike) > _SPIKE_SIGMAS * sigma + _FAINTEST_SPIKE
    if axis is not None:
        # A wire on the axis, and a layer or a gap round it, show on both sides of the axis alike.
        places = np.arange(cells)
        for sign in 1, -1:
            nearby = scipy.ndimage.maximum_filter1d(sign * spike, 3)
            mirror = np.interp(2 * axis - places, places, nearby, 0, 0)
            least = np.maximum(_MIRRORED_SHARE * sign * spike, _MIRRORED_SIGMAS * sigma)
            bad &= ~((sign * spike > 0) & (mirror > least))
        bad &= ~((spike > 0) & (np.abs(places - axis) < _AXIS_CELLS))
    return Stripes(
        size,
        np.where(bad, spike, 0),
        np.where(bad, spike**2, size**2) * used,
        mirrored**0.5 * (size > 0),
    )


def _unmirrored(profile: np.ndarray, used: np.ndarray, axis: float) -> float:
    """The variance of stripes, by the part of the profile that no ring about the axis can cause.

    Over half a turn, rings just off the axis are mirrored about a column near it.
    """
    places, mirrors = np.arange(len(profile)), axis + _MIRRORS[:, None]
    # The filter leaves little that is too fine to be read between the cells.
    impulse, rough = (
        scipy.ndimage.gaussian_filter1d(np.diff(np.pad(v, 2, "edge"), 4), _BETWEEN_CELLS)
        for v in (np.eye(17)[8], profile)
    )
    others = scipy.ndimage.map_coordinates(rough, [2 * mirrors - places], cval=np.nan)
    paired = used & np.isfinite(others) & (np.abs(places - mirrors) > 1)
    apart = np.where(paired, rough - others, np.nan)[paired.sum(1) >= _FEWEST_PAIRED]
    return scatter(apart, 1).min(initial=np.inf) ** 2 / 2 / (impulse**2).sum()


def _spikes(lines: np.ndarray) -> np.ndarray:
    """How far each cell stands from its neighbours.

    An end cell has neighbours on one side only, so the rim of an object that just fills the
    detector would stand out there. It must also lie beyond a steep continuation of the slope.
    """
    mirrored = lines - scipy.ndimage.median_filter(lines, (1, 5), mode="mirror")
    inner = lines[:, [1, -2]]
    ends = inner + _RIM_STEEPNESS * (inner - lines[:, [2, -3]])
    extended = np.hstack([ends[:, [0, 0]], lines, ends[:, [1, 1]]])
    continued = lines - scipy.ndimage.median_filter(extended, (1, 5))[:, 2:-2]
    return np.where(np.abs(continued) < np.abs(mirrored), continued, mirrored)
