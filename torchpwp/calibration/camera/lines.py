"""Offsets of whole rows, as a CMOS sensor's readout adds them. Transpose a frame for columns."""

from __future__ import annotations

import numpy as np
import scipy

# Set by hand. `experiments.random_cameras` counts the clean frames in which any are found.
_PARTS, _FEWEST_ROWS, _MOST_ROWS = 4, 48, 512
_MATTERS = 2.0  # Times the variance that the pixels' noise gives the mean of a row.
_AGREE = 3.0  # A factor between two estimates of that variance.
_SEGMENT, _LAGS, _ROUNDS = 16, (1, 2, 4, 8, 16), 6


def row_variance(frame: np.ndarray, variance: float) -> float:
    """Of the rows' offsets, beside that `variance` of a pixel. NaN marks a pixel not to be used.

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
    """The likeliest, for pixels of that `variance` and offsets of the variance `prior`.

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
