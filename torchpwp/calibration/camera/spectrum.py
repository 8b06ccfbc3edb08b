"""Filter frames by a power of the noise's spectrum."""

from __future__ import annotations

import numpy as np
import scipy

FREQUENCIES = np.linspace(0, 0.5, 33)  # Cycles per pixel, at which a spectrum is stored.
LOWEST = 0.005  # Of a spectrum. An 8×8 block cannot measure less, as more than that leaks in.


def filtered(frames: np.ndarray, spectrum: np.ndarray, power: float) -> np.ndarray:
    """Along the last two axes, mirrored at the edges. The mean stays."""
    down, across = (
        np.stack([np.interp(np.arange(size) / (2 * size), grid, hat) for hat in np.eye(len(grid))])
        for size, points in zip(frames.shape[-2:], spectrum.shape, strict=True)
        for grid in [np.linspace(0, 0.5, points)]
    )
    logs = (power * np.log(spectrum / spectrum[0, 0]) @ across).astype(frames.dtype)
    terms = scipy.fft.dctn(frames, axes=(-2, -1))
    terms *= np.exp(down.T.astype(frames.dtype) @ logs)
    return scipy.fft.idctn(terms, axes=(-2, -1), overwrite_x=True)


def correlations(spectrum: np.ndarray | None, lags: int) -> np.ndarray:
    """(2, lags + 1): of the noise with that so many pixels down, and across."""
    if spectrum is None:
        return np.eye(1, lags + 1).repeat(2, 0)
    covariances = scipy.fft.dctn(spectrum, 1)
    return np.stack([covariances[: lags + 1, 0], covariances[0, : lags + 1]]) / covariances[0, 0]


def filled(frames: np.ndarray, used: np.ndarray) -> np.ndarray:
    """With a local mean where a pixel is not used, so that a filter does not ring there."""
    if used.all():
        return frames
    light, area = (
        scipy.ndimage.gaussian_filter(values.astype(frames.dtype), 1.5, axes=(-2, -1))
        for values in (np.where(used, frames, 0), used)
    )
    return np.where(used, frames, (light + 1e-4 * frames[used].mean()) / (area + 1e-4))
