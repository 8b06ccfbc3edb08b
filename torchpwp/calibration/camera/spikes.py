"""Hot pixels and cosmic rays: what is sharper than the PSF is no light."""

from __future__ import annotations

import numpy as np
import scipy

# Set by hand. The margins let the true PSF be half as wide as the one given.
_MARGIN, _LEAST_LIMIT, _SURE = 2.0, 3.0, 6.0  # The last is in standard deviations.
_SKY_BLOCK = 8


def spikes(counts: np.ndarray, read_variance: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """True where a pixel outshines those on both sides of it by more than a point source would.

    `counts` may hold NaN. Along an axis, one or two pixels away, is enough, which finds tracks too.
    """
    found = np.zeros(counts.shape, bool)
    if min(counts.shape[-2:]) < _SKY_BLOCK:
        return found
    light = counts - _sky(counts)
    *plane, row, column = np.unravel_index(psf.argmax(), psf.shape)
    peak = np.pad(psf[tuple(plane)], 2)[row : row + 5, column : column + 5]
    for axis, profile in (-2, peak[:, 2]), (-1, peak[2]):
        along, marked = np.moveaxis(light, axis, 0), np.moveaxis(found, axis, 0)
        variance = np.moveaxis((counts + read_variance).clip(0), axis, 0)
        for reach in 1, 2:
            passed = (profile[2 - reach] + profile[2 + reach]) / 2 / profile[2]
            if passed > 0.02:  # A PSF that is as sharp as a pixel leaves nothing to tell by.
                limit = max(_MARGIN / passed, _LEAST_LIMIT) ** reach
                sides, noise = (_sides(values, reach) for values in (along, variance))
                excess = along - limit * np.fmax(sides, 0)
                noise = variance + limit**2 * (noise + 1) / 2
                marked |= (excess > 0) & (excess**2 > _SURE**2 * noise) & np.isfinite(sides)
    return found


def _sides(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the two pixels so far off. At an edge, one stands for both."""
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "reflect")
    return (padded[: -2 * reach] + padded[2 * reach :]) / 2


def _sky(counts: np.ndarray) -> np.ndarray:
    """The level of the darkest block nearby."""
    means = np.where(np.isfinite(counts), counts, 0)
    for axis in -2, -1:
        starts = np.arange(0, counts.shape[axis] - _SKY_BLOCK + 1, _SKY_BLOCK)
        sizes = np.diff(starts, append=counts.shape[axis])
        means = np.add.reduceat(means, starts, axis) / sizes.reshape(-1, *[1] * (-1 - axis))
    sky = scipy.ndimage.minimum_filter(means.astype(counts.dtype), 3, axes=(-2, -1))
    for axis in -2, -1:
        places = np.arange(counts.shape[axis]) // _SKY_BLOCK
        sky = sky.take(places.clip(max=sky.shape[axis] - 1), axis)
    return sky
