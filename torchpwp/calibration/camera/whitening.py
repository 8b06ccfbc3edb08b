"""Make a frame's noise white: filter it by its spectrum, and take out the offsets of whole rows.

A CMOS sensor's readout adds such offsets. Transpose a frame for those of its columns.
"""

from __future__ import annotations

import numpy as np
import scipy

FREQUENCIES = np.linspace(0, 0.5, 33)  # Cycles per pixel, at which a spectrum is stored.
LOWEST = 0.005  # Of a spectrum. An 8×8 block cannot measure less, as more than that leaks in.
# Set by hand. `experiments.random_cameras` counts the clean frames in which any are found.
_PARTS, _FEWEST_ROWS, _MOST_ROWS = 4, 48, 512
_MATTERS = 2.0  # Times the variance that the pixels' noise gives the mean of a row.
_AGREE = 3.0  # A factor between two estimates of that variance.
_SEGMENT, _LAGS, _ROUNDS = 16, (1, 2, 4, 8, 16), 6
_MOST_SIDE, _SHARPENED = 512, 2.0  # Pixels; and the most that sharpening adds to the noise's power.


def filtered(frames: np.ndarray, spectrum: np.ndarray, power: float) -> np.ndarray:
    """Filter the last two axes by a power of the spectrum, with mirrored edges. The mean stays."""
    down, across = (
        np.stack([np.interp(np.arange(size) / (2 * size), grid, hat) for hat in np.eye(len(grid))])
        for size, points in zip(frames.shape[-2:], spectrum.shape, strict=True)
        for grid in [np.linspace(0, 0.5, points)]
    )
    logs = (power * np.log(spectrum / spectrum[0, 0]) @ across).astype(frames.dtype)
    terms = scipy.fft.dctn(frames, axes=(-2, -1))
    terms *= np.exp(down.T.astype(frames.dtype) @ logs)
    return scipy.fft.idctn(terms, axes=(-2, -1), overwrite_x=True)


def spectrum_beyond(frame: np.ndarray, variance: float, cutoff: float) -> np.ndarray:
    """Return a noise's spectrum that is flat up to `cutoff`, and beyond it is the frame's own.

    `variance` is the noise's at low frequencies, and `cutoff` is in cycles per pixel.
    """
    part = frame[
        tuple(slice(max(n - _MOST_SIDE, 0) // 2, (n + _MOST_SIDE) // 2) for n in frame.shape)
    ]
    if not (used := np.isfinite(part)).any():
        return np.ones((len(FREQUENCIES),) * 2)
    power = scipy.fft.dctn(filled(part, used) - part[used].mean(), norm="ortho") ** 2 / used.mean()
    power = scipy.ndimage.gaussian_filter(power, np.array(part.shape) / len(FREQUENCIES))
    power = power[np.ix_(*((2 * FREQUENCIES * (size - 1)).astype(int) for size in part.shape))]
    is_low = np.maximum.outer(FREQUENCIES, FREQUENCIES) < cutoff
    logs = np.log(np.where(is_low, 1, (power / variance).clip(LOWEST, _SHARPENED)))
    # A step at the cutoff would make the whitening filter ring.
    return np.exp(scipy.ndimage.gaussian_filter(logs, 2, mode="mirror"))


def correlations(spectrum: np.ndarray | None, lags: int) -> np.ndarray:
    """Return the noise's correlation at each lag, down and across, as (2, lags + 1)."""
    if spectrum is None:
        return np.eye(1, lags + 1).repeat(2, 0)
    covariances = scipy.fft.dctn(spectrum, 1)
    return np.stack([covariances[: lags + 1, 0], covariances[0, : lags + 1]]) / covariances[0, 0]


def filled(frames: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Put a local mean where a pixel is not used, so that a filter does not ring there."""
    if used.all():
        return frames
    light, area = (
        scipy.ndimage.gaussian_filter(values.astype(frames.dtype), 1.5, axes=(-2, -1))
        for values in (np.where(used, frames, 0), used)
    )
    return np.where(used, frames, (light + 1e-4 * frames[used].mean()) / (area + 1e-4))


def row_variance(frame: np.ndarray, variance: float) -> float:
    """Return the variance of the rows' offsets, given a pixel's. NaN marks a pixel not to be used.

    They are the same all along a row, and new in every row. Few scenes are both.
    """
    frame = frame[:_MOST_ROWS, : frame.shape[1] // _PARTS * _PARTS]
    if min(frame.shape) < _FEWEST_ROWS:
        return 0.0
    rough = np.nan_to_num(np.diff(frame, 2, 0)).reshape(len(frame) - 2, _PARTS, -1) / 6**0.5
    # The scene's bright parts must not outweigh its plain ones.
    reach = 4 * np.quantile(np.abs(rough[..., ::7]), 0.7)
    parts = rough.clip(-reach, reach).mean(2).T
    halves = parts[: _PARTS // 2].mean(0), parts[_PARTS // 2 :].mean(0)
    common, apart = (halves[0] + halves[1]) / 2, (halves[0] - halves[1]) / 2
    # A median over the rows ignores edges, and one over the frequencies ignores a lattice.
    by_row = (np.median(np.abs(common)) / 0.6745) ** 2
    power = scipy.signal.periodogram(common, window="hann")[1] / 2
    passed = (2 - 2 * np.cos(np.linspace(0, np.pi, len(power)))) ** 2 / 6
    finest = slice(len(power) // 2, None)
    by_frequency = np.median(power[finest] / passed[finest]) / np.log(2)
    chance = max(float(np.mean(apart**2)), variance / frame.shape[1])
    found = min(by_row, by_frequency) - chance
    everywhere = (parts @ common / len(common)).min() > found / 2
    white = max(by_row, by_frequency) < _AGREE * min(by_row, by_frequency)
    return float(found) if everywhere and white and found > _MATTERS * chance else 0.0


def row_offsets(
    frame: np.ndarray, used: np.ndarray, variance: np.ndarray, prior: float
) -> np.ndarray:
    """Return the likeliest offsets, given the pixels' `variance` and the offsets' own, `prior`.

    Each short segment of a row is compared with those above it, and counts where all is plain.
    """
    rows, starts = len(frame), np.arange(0, frame.shape[1], _SEGMENT)
    sums = (np.add.reduceat(np.where(used, v, 0), starts, 1, float) for v in (frame, variance, 1))
    total, noise, pixels = sums
    means = total / pixels.clip(1)
    noise = np.where(pixels > 0, noise / pixels.clip(1) ** 2, np.inf) + 1e-3 * prior
    lags, offsets = [lag for lag in _LAGS if lag < rows], np.zeros(rows)
    for turn in range(_ROUNDS if lags else 0):
        bands, pull = np.zeros((lags[-1] + 1, rows)), np.zeros(rows)
        bands[0] = 1 / prior
        for lag in lags:
            steps = means[lag:] - means[:-lag]
            left = steps - (offsets[lag:] - offsets[:-lag])[:, None]
            scene = scipy.ndimage.uniform_filter1d(left**2, 5 + lag, 0)
            least = noise[lag:] + noise[:-lag] + 2 * prior * (turn == 0)
            # What the scene adds is alike in neighbouring rows, so it does not average out.
            weights = 1 / (least + (1 + lag) * (scene - least).clip(0) + left**2) / len(lags) * 3
            weight, step = weights.sum(1), (weights * steps).sum(1)
            bands[0, lag:] += weight
            bands[0, :-lag] += weight
            bands[lag, :-lag] = -weight
            pull[lag:] += step
            pull[:-lag] -= step
        offsets = scipy.linalg.solveh_banded(bands, pull, lower=True)
    return offsets
