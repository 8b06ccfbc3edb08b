"""Measure a camera on repeated frames, of any shape. NaN marks a pixel that is not to be used."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
import scipy

# Set by hand.
_MOST_PAIRS = 20
_HOTTEST = 50  # The most that one pixel's variance counts for, over the mean.
_LEAST_TRUST = 0.3  # The share of the variances' scatter that must be real, for a map.


def variance_of_darks(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Of a frame less the darks' mean: a number, or a map if the pixels clearly differ."""
    count, mean, squares = 0, np.zeros(()), np.zeros(())
    for count, frame in enumerate(frames, 1):
        step = frame - mean
        mean = mean + step / count
        squares = squares + step * (frame - mean)
    variances = squares / (count - 1) * (1 + 1 / count)
    known = variances[np.isfinite(variances)]
    if not known.any():
        return np.zeros(())
    typical = known.clip(max=_HOTTEST * known[known > 0].mean()).mean()
    logs = np.log(np.nan_to_num(variances, nan=typical, posinf=typical).clip(1e-3 * typical))
    # So few frames scatter each pixel's variance by this much, even if all pixels are alike.
    trust = 1 - scipy.special.polygamma(1, (count - 1) / 2) / max(logs.var(), 1e-30)
    if trust < _LEAST_TRUST:
        return np.asarray(typical)
    shrunk = np.exp(trust * (logs - logs.mean()))
    return shrunk * np.mean(np.exp(logs) / shrunk)


def gain_from_flats(
    flats: Iterable[np.ndarray], offset: float, dark_variance: float, read_noise: float
) -> float | None:
    """The root of variance = gain · signal + `dark_variance` + (gain · `read_noise`)², if any.

    It takes differences of successive frames. Differencing pixels too removes the beam's flicker.
    """
    variance = signal = count = 0.0
    for pair in itertools.islice(itertools.pairwise(flats), _MOST_PAIRS):
        first, second = (frame - offset for frame in pair)
        change, total = second - first * np.nansum(second) / np.nansum(first), second + first
        # Two pixels apart, since a scintillator shares light between neighbours.
        squares = (change[..., 2:] - change[..., :-2]) ** 2
        variance += np.nansum(squares)
        signal += np.nansum(total[..., 2:] + total[..., :-2])
        count += 4 * np.isfinite(squares).sum()
    if not (signal > 0 and (variance := variance / count - dark_variance) > 0):
        return None
    signal /= count
    return float(2 * variance / (signal + np.sqrt(signal**2 + 4 * read_noise**2 * variance)))
