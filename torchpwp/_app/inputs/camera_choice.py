"""Judge a camera's fit by what the network removes under it, which should be white noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchpwp._backend.modes import to_numpy
from torchpwp.calibration.camera.estimate import Known, NoiseFrames, binned, estimate
from torchpwp.calibration.camera.fitting import CameraFit, fitted, without_outliers
from torchpwp.criteria.checks.blocks import COSINES, SIDE
from torchpwp.reconstruction.methods import shipped
from torchpwp.solvers.network.unrolled import Unrolled

# All set by hand. `experiments.random_cameras` measures the outcome.
_SIDE, _LAGS, _LEVELS = 160, (3, 12), 8  # The first two are in pixels.
_WHITE, _COLOURED = 3.0, 6.0  # White noise scores 1, and the right camera up to 2.3.
_BINNINGS, _TEXTURE = (2, 3, 4), 0.15  # No noise has so high an `Estimate.price`.
_GROWTH = 10  # The most that the larger of those sums show of a noise, over the smallest.
_MISFIT, _MORE = 0.2, 2.0  # A share of the spectrum, and a factor on the variance.
_ERASED, _FEWEST_BLOCKS = 0.7, 6  # The first is a share of a cosine term.
_DIFFERENT = 1.4  # A factor between the variances of two cameras, which costs about 0.3 dB.


def judged_fit(frames: NoiseFrames, known: Known) -> CameraFit:
    """Return the fit, unless it takes texture for noise, or misses noise that binning shows."""
    frames, fit = without_outliers(frames, known)
    found, frame = fit.found, frames.some[len(frames.some) // 2]
    is_spread = found.law.spread is not None
    # No spread along the rows and the columns describes a diagonal one.
    is_askew = not found.is_as_stated and found.law.misfit > _MISFIT
    is_unsure = found.sees_little or found.binning > 1
    if known.white:
        return fit
    if not found.is_as_stated and _is_compressed(frame):
        return _of_sums(frames, fit, _BINNINGS[:2])  # JPEG keeps all coarser noise.
    if not (is_spread or is_askew or is_unsure):
        return fit
    score = _colour(frame, fit)
    if is_spread and (is_askew or not score < _WHITE):
        plain = fitted(frames, known, estimate(frames, known, may_spread=False))
        # Where neither fits, the one that removes less does less harm.
        if (other := _colour(frame, plain)) < score or score > _COLOURED:
            fit, score = plain, other
    hides_noise = fit.found.sees_little and (
        _levels_off(frames, known) or (score > _COLOURED and fit.found.is_only_rounding)
    )
    if hides_noise or fit.found.binning > 1:
        return _of_sums(frames, fit, _BINNINGS)
    return _of_sums(frames, fit, _BINNINGS, _MORE) if is_askew else fit


def _levels_off(frames: NoiseFrames, known: Known) -> bool:
    """Whether larger sums show little more than the smallest. A smooth texture shows far more."""
    level = float(np.nanmean(frames.some[len(frames.some) // 2]))
    sums = (binned(frames, known, side) for side in _BINNINGS)
    variances = [float(one.law.variance(level)) for one in sums if one is not None]
    return bool(variances) and max(variances) < _GROWTH * variances[0]


def _of_sums(
    frames: NoiseFrames, fit: CameraFit, sides: Sequence[int], most: float = math.inf
) -> CameraFit:
    """Return the fit to sums of pixels that sees most noise, but at most so many times `fit`'s."""
    frame, known = frames.some[len(frames.some) // 2], fit.known
    level, sums = float(np.nanmean(frame)), (binned(frames, known, side) for side in sides)
    fits = (fitted(frames, known, one) for one in sums if one is not None and one.price < _TEXTURE)
    likely = (one for one in fits if one.variance(level) / most <= fit.variance(level))
    # Smaller bins than the noise's grain show only a part of it.
    good = (one for one in likely if _colour(frame, one) < _WHITE)
    return max([fit, *good], key=lambda one: one.variance(level))


def _is_compressed(frame: np.ndarray) -> bool:
    """Whether the finest cosine term is far weaker in the blocks of one grid, as after JPEG."""
    for part in frame[:_SIDE, :_SIDE], frame[:_SIDE, :_SIDE].T:
        if (blocks := len(part) // SIDE - 1) < _FEWEST_BLOCKS:
            return False
        runs = np.lib.stride_tricks.sliding_window_view(part, SIDE, 0)[: blocks * SIDE]
        finest = np.nan_to_num(np.abs(runs @ COSINES[-1])).reshape(blocks, SIDE, -1)
        by_phase = np.quantile(finest, 0.75, (0, 2))
        if by_phase.min() >= _ERASED * np.median(by_phase):
            return False
    return True


def differ(first: CameraFit, second: CameraFit) -> bool:
    """Whether two fits give clearly different noise to the levels of either frame."""
    levels = [
        np.median(fit.found.bins.level) for fit in (first, second) if len(fit.found.bins.level)
    ]
    ratios = [
        (first.variance(level) + 1e-30) / (second.variance(level) + 1e-30) for level in levels
    ]
    return len(levels) == 2 and min(abs(math.log(ratio)) for ratio in ratios) > math.log(_DIFFERENT)


def _colour(frame: np.ndarray, fit: CameraFit) -> float:
    """Return the mean squared autocorrelation of what is removed, over that of white noise."""
    factor = fit.found.binning
    rows, columns = (min(size // factor, _SIDE) for size in frame.shape)
    top, left = (frame.shape[0] - rows * factor) // 2, (frame.shape[1] - columns * factor) // 2
    part = frame[top:, left:][: rows * factor, : columns * factor]
    part = part.reshape(rows, factor, columns, factor).mean((1, 3))
    if np.isfinite(part).mean() < 0.5 or min(part.shape) <= _LAGS[1]:
        return math.nan
    part = np.where(np.isfinite(part), part, np.nan).astype(np.float32)
    counts, model = fit.for_means_of(factor).to_counts(part)
    with torch.no_grad():
        rate = to_numpy(model(Unrolled(model, shipped("network"))(counts)))
    used = np.isfinite(part) if model.mask is None else to_numpy(model.mask)
    removed, z = to_numpy(counts) - rate, np.zeros(part.shape)
    for alike in np.array_split(np.flatnonzero(used)[np.argsort(rate[used])], _LEVELS):
        z.flat[alike] = scaled = removed.flat[alike] - removed[used].mean()
        z.flat[alike] /= scaled.std() + 1e-30
    covariance = np.fft.irfft2(np.abs(np.fft.rfft2(z.clip(-4, 4))) ** 2, z.shape)
    down, across = (np.fft.fftfreq(size, 1 / size) for size in (rows, columns))
    lags = np.hypot(down[:, None], across)
    chosen = covariance[(lags >= _LAGS[0]) & (lags <= _LAGS[1])]
    return float(z.size * np.mean((chosen / (covariance[0, 0] + 1e-30)) ** 2))
