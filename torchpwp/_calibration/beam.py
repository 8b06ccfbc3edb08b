"""The beam's brightness in each view: its level, its drift and its flicker."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchpwp._calibration.sinogram import Sinogram, bridged, mean, median, scatter

_SURE = 4.0  # Standard errors.
_LEAST = 0.004  # A smaller change of the flux does no harm.
_DIMMEST = np.log(0.75)  # Below this, an edge must prove that it is air.


class Air(NamedTuple):
    columns: np.ndarray  # True where a column sees only air.
    level: float  # The log of its counts over the flux,
    error: float  # and the standard error of that.


def find_air(sinogram: Sinogram, stripes: float) -> Air | None:
    """A plateau at either edge that is as bright as anything in the scan."""
    profile = np.log(mean(sinogram.beam / sinogram.flux, 0).clip(1e-9))
    noise = np.sqrt(mean(sinogram.log_variance, 0) / len(sinogram.counts) + stripes**2 + 0.003**2)
    (known,) = np.nonzero(np.isfinite(profile))
    if len(known) < 8:
        return None
    sides = [side[: _plateau(profile[side], noise[side])] for side in (known, known[::-1])]
    brightest = np.sort(profile[known] - 3 * noise[known])[-1 - len(known) // 50]
    columns = np.zeros(len(profile), bool)
    for side, inwards in zip(sides, (known, known[::-1]), strict=True):
        level = float(np.median(profile[side]))
        if len(side) >= 2 and level >= brightest - 0.03:
            proven = _is_proven(profile[inwards], float(np.median(noise[side])), len(side))
            # Air stays as it is while the object turns.
            shares = (sinogram.beam / sinogram.flux)[:, side]
            eighths = np.array([mean(part) for part in np.array_split(shares, min(8, len(shares)))])
            proven = proven and np.nanstd(eighths) < 0.1 * mean(eighths)
            columns[side] = proven or (len(side) >= 3 and level > _DIMMEST) or level > 0
    if not columns.any():
        return None
    # The object may graze a few of them, which can only darken them.
    level = float(median(profile[columns]))
    columns &= profile > level - 2.5 * noise
    return Air(
        columns,
        float(profile[columns].mean()),
        float(np.sqrt(np.mean(noise[columns] ** 2) / columns.sum())),
    )


def _plateau(profile: np.ndarray, noise: np.ndarray) -> int:
    """How many cells from the edge go by before two in a row are clearly darker."""
    levels = np.cumsum(profile) / np.arange(1, len(profile) + 1)
    for length in range(1, len(profile) - 1):
        if (profile[length : length + 2] < levels[length - 1] - 3 * noise[length] - 0.01).all():
            return length
    return len(profile)


def _is_proven(profile: np.ndarray, noise: float, length: int) -> bool:
    """Level, and then a sudden fall. A cut-off object slopes from the very edge."""
    if not 3 <= length <= len(profile) - 4:
        return False
    inner = max(3, length - 2)
    slope = (
        abs(np.polyfit(np.arange(inner), profile[:inner], 1)[0]) + noise * (12 / inner**3) ** 0.5
    )
    reach = max(3, len(profile) // 40)
    fall = np.median(profile[:length]) - profile[length : length + reach].min()
    return bool(fall > max(5 * slope * reach, 6 * noise))


def drift(sinogram: Sinogram, air: Air | None) -> np.ndarray | None:
    """The slow part of each view's log brightness, if it is not 0."""
    if air is None:
        return None
    counts, flux = sinogram.beam[:, air.columns], sinogram.flux[:, air.columns]
    levels = np.log(mean(counts / flux, 1).clip(1e-9))
    if (known := np.isfinite(levels) & (levels > air.level - 2)).sum() < 8:
        return np.full(len(levels), air.level) if _matters(air.level, air.error) else None
    terms = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(levels)), 3)
    trend = terms @ np.linalg.lstsq(terms[known], levels[known])[0]
    error = float(np.std(levels[known] - trend[known])) * (3 / known.sum()) ** 0.5
    # An object that swings into the edge darkens it too, but only ever below the flux.
    drifts = _matters(trend.std(), 0.6 * error)
    if not drifts and not _matters(air.level, air.error):
        return None
    return air.level + (trend - trend.mean()) * drifts


def _matters(value: float, error: float) -> bool:
    return bool(abs(value) > max(_SURE * error, _LEAST))


def flicker(sinogram: Sinogram) -> tuple[np.ndarray, float]:
    """Each view's log brightness against its neighbours', and its size if that is beyond noise.

    The sum of a view's line integrals changes only slowly with the angle.
    """
    from scipy.ndimage import gaussian_filter1d

    order, logs = sinogram.order, sinogram.logs
    masses = np.where(np.isfinite(logs).any(1), bridged(logs).mean(1), np.nan)[order]
    if np.isfinite(steps := np.diff(masses, 2)).sum() < 10:
        return np.zeros(len(order)), 0.0
    noise = float(median(mean(sinogram.log_variance, 1))) / logs.shape[1]
    # The mean square as well, for a beam that jumps only now and then.
    variance = max(scatter(steps) ** 2, 0.5 * mean(steps**2)) / 6
    if variance < (1.3 + 10 / len(order) ** 0.5) * noise + _LEAST**2:
        return np.zeros(len(order)), 0.0
    changes = np.zeros(len(order))
    changes[order] = bridged(masses) - gaussian_filter1d(bridged(masses), 4)
    return changes, float(variance - noise) ** 0.5
