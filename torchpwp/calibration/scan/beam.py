"""The beam's brightness in each view: its level, its drift and its flicker."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchpwp.calibration.scan.sinogram import Sinogram, bridged, mean, median, scatter

# Set by hand, and checked by `experiments.scans`. A level is the log of counts over the flux.
_SIGNIFICANT, _CLEAR_FALL = 4.0, 6  # Standard errors, as are the next two.
_DARKER, _GRAZED = 3, 2.5
_HARMLESS_CHANGE, _LEVEL_ERROR, _BLANK_DROP = 0.004, 0.003, 2  # Levels, as are the next three.
_AIR_TOLERANCE, _PLATEAU_TOLERANCE = 0.03, 0.01
_FULL_CONTRAST = 0.4  # A level. Beside a fainter object, the air's tolerances shrink in proportion.
_DIMMEST_AIR = np.log(0.75)  # Below this, an edge must prove that it is air.
_AIR_VARIATION, _FALL_OVER_SLOPE = 0.1, 5  # The most over a turn; the least at the air's end.
_CELLS_PER_OUTLIER, _CELLS_PER_FALL = 50, 40
_FEWEST_LEVELS, _FEWEST_STEPS = 8, 10
_DRIFT_DEGREE, _DRIFT_ERROR_SHARE = 3, 0.6
_FLICKER_RATIO, _FLICKER_MARGIN = 1.3, 10  # Over the noise's variance: ratio + margin / √views.
_JUMP_WEIGHT, _FLICKER_SIGMA = 0.5, 4  # The second is in views.


class Air(NamedTuple):
    columns: np.ndarray  # True where a column sees only air.
    level: float  # The log of its counts over the flux,
    error: float  # and the standard error of that.


def find_air(sinogram: Sinogram, stripes: float) -> Air | None:
    """A plateau at either edge that is as bright as anything in the scan.

    A faint object must not pass for uneven air, so the plateau is first sought on its scale.
    """
    share = _contrast(sinogram) / _FULL_CONTRAST
    return (_air(sinogram, stripes, share) if share < 1 else None) or _air(sinogram, stripes, 1)


def _contrast(sinogram: Sinogram) -> float:
    """How far the mean view's level ranges."""
    profile = mean(sinogram.logs, 0)
    return float(np.ptp(known)) if (known := profile[np.isfinite(profile)]).size else 0.0


def _air(sinogram: Sinogram, stripes: float, share: float) -> Air | None:
    """The air under this share of the usual tolerances."""
    profile = np.log(mean(sinogram.beam / sinogram.flux, 0).clip(1e-9))
    variance = mean(sinogram.log_variance, 0) / len(sinogram.counts)
    noise = np.sqrt(variance + stripes**2 + (share * _LEVEL_ERROR) ** 2)
    (known,) = np.nonzero(np.isfinite(profile))
    if len(known) < _FEWEST_LEVELS:
        return None
    outliers = len(known) // _CELLS_PER_OUTLIER
    brightest = np.sort(profile[known] - _DARKER * noise[known])[-1 - outliers]
    columns = np.zeros(len(profile), bool)
    for inwards in known, known[::-1]:
        side = inwards[: _plateau(profile[inwards], noise[inwards], share)]
        level = float(np.median(profile[side]))
        if len(side) >= 2 and level >= brightest - _AIR_TOLERANCE:
            proven = _is_proven(profile[inwards], float(np.median(noise[side])), len(side))
            # Air stays as it is while the object turns.
            shares = (sinogram.beam / sinogram.flux)[:, side]
            eighths = np.array([mean(part) for part in np.array_split(shares, min(8, len(shares)))])
            proven = proven and np.nanstd(eighths) < _AIR_VARIATION * mean(eighths)
            columns[side] = proven or (len(side) >= 3 and level > _DIMMEST_AIR) or level > 0
    if not columns.any():
        return None
    # The object may graze a few of them, which can only darken them.
    level = float(median(profile[columns]))
    columns &= profile > level - _GRAZED * noise
    error = np.sqrt(np.mean((variance + stripes**2)[columns] + _LEVEL_ERROR**2) / columns.sum())
    return Air(columns, float(profile[columns].mean()), float(error))


def _plateau(profile: np.ndarray, noise: np.ndarray, share: float) -> int:
    """How many cells from the edge go by before two in a row are clearly darker."""
    levels = np.cumsum(profile) / np.arange(1, len(profile) + 1)
    for length in range(1, len(profile) - 1):
        lowest = levels[length - 1] - _DARKER * noise[length] - share * _PLATEAU_TOLERANCE
        if (profile[length : length + 2] < lowest).all():
            return length
    return len(profile)


def _is_proven(profile: np.ndarray, noise: float, length: int) -> bool:
    """Level, and then a sudden fall. A cut-off object slopes from the very edge."""
    if not 3 <= length <= len(profile) - 4:
        return False
    inner = max(3, length - 2)
    slope = abs(np.polyfit(np.arange(inner), profile[:inner], 1)[0])
    slope += noise * (12 / inner**3) ** 0.5
    reach = max(3, len(profile) // _CELLS_PER_FALL)
    fall = np.median(profile[:length]) - profile[length : length + reach].min()
    return bool(fall > max(_FALL_OVER_SLOPE * slope * reach, _CLEAR_FALL * noise))


def drift(sinogram: Sinogram, air: Air | None) -> np.ndarray | None:
    """The slow part of each view's log brightness, if it is not 0."""
    if air is None:
        return None
    counts, flux = sinogram.beam[:, air.columns], sinogram.flux[:, air.columns]
    levels = np.log(mean(counts / flux, 1).clip(1e-9))
    if (known := np.isfinite(levels) & (levels > air.level - _BLANK_DROP)).sum() < _FEWEST_LEVELS:
        return np.full(len(levels), air.level) if _matters(air.level, air.error) else None
    terms = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(levels)), _DRIFT_DEGREE)
    trend = terms @ np.linalg.lstsq(terms[known], levels[known])[0]
    error = float(np.std(levels[known] - trend[known])) * (_DRIFT_DEGREE / known.sum()) ** 0.5
    # An object that swings into the edge darkens it too, but only ever below the flux.
    drifts = _matters(trend.std(), _DRIFT_ERROR_SHARE * error)
    if not drifts and not _matters(air.level, air.error):
        return None
    return air.level + (trend - trend.mean()) * drifts


def _matters(value: float, error: float) -> bool:
    return bool(abs(value) > max(_SIGNIFICANT * error, _HARMLESS_CHANGE))


def flicker(sinogram: Sinogram) -> tuple[np.ndarray, float]:
    """Return each view's log brightness against its neighbours', and its size beyond noise.

    The sum of a view's line integrals changes only slowly with the angle.
    """
    from scipy.ndimage import gaussian_filter1d

    order, logs = sinogram.order, sinogram.logs
    masses = np.where(np.isfinite(logs).any(1), bridged(logs).mean(1), np.nan)[order]
    if np.isfinite(steps := np.diff(masses, 2)).sum() < _FEWEST_STEPS:
        return np.zeros(len(order)), 0.0
    noise = float(median(mean(sinogram.log_variance, 1))) / logs.shape[1]
    # The mean square as well, for a beam that jumps only now and then.
    variance = max(scatter(steps) ** 2, _JUMP_WEIGHT * mean(steps**2)) / 6
    ratio = _FLICKER_RATIO + _FLICKER_MARGIN / len(order) ** 0.5
    if variance < ratio * noise + _HARMLESS_CHANGE**2:
        return np.zeros(len(order)), 0.0
    changes = np.zeros(len(order))
    changes[order] = bridged(masses) - gaussian_filter1d(bridged(masses), _FLICKER_SIGMA)
    return changes, float(variance - noise) ** 0.5
