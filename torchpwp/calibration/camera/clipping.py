"""Clipped pixels, which are bounds on their counts.

Each is replaced by a draw from its noise's distribution beyond the bound, about the level that its
neighbours suggest. The frame is then one that a camera without limits might have given, so every
prior and criterion serves it. See Tanner and Wong, "The calculation of posterior distributions by
data augmentation" (1987).
"""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.calibration.camera.whitening import filled, filtered
from torchpwp.criteria.checks.blocks import SIDE, tiled

# All set by hand. `experiments.random_cameras` measures the outcome.
_FEWEST, _PILE, _LEVELS = 5, 3, 16  # Pixels at the top, over those of a level below; and levels.
_SHARES, _AS_DARK = (0.1, 0.65), 0.2  # Of a dark block's pixels that lie on the floor.
_PLAIN, _FEWEST_BLOCKS = 0.2, 8  # The first is the correlation of a block's neighbours.
_LEAST_NOISE, _NEAR = 1.5, 0.05  # In steps between the values; and in standard deviations.
# Over a Gaussian's: the number of values near the floor, and the mean square of all above it.
_DENSITIES, _SQUARES = (0.85, 1.25), (0.96, 1.09)
_WIDTH, _STEPS = 2.0, 16  # Pixels, of the filter near the floor; and steps at the ceiling.
# A Gaussian of one pixel, applied again to what it misses. It continues a peak's curvature.
_CONTINUING = np.array([-0.005, -0.021, 0.004, 0.264, 0.516, 0.264, 0.004, -0.021, -0.005])


class Floor(NamedTuple):
    """Where a camera cuts off its read noise, in its own units."""

    value: float
    bound: float  # The highest level that rounds to the value.
    noise: float  # The standard deviation there.


def ceiling(raw: np.ndarray) -> float | None:
    """Return the value at which these pixels saturate, or None if they do not."""
    top = raw.max()
    at_top = int((raw == top).sum())
    is_full = raw.dtype.kind in "iu" and top == np.iinfo(raw.dtype).max
    if at_top < _FEWEST and not is_full:
        return None
    sizes = np.unique(raw, return_counts=True)[1]
    # A picture of few levels, such as a mask, has a highest one anyway.
    is_clipped = len(sizes) > _LEVELS and (is_full or at_top > _PILE * sizes[-5:-1].mean())
    return top if is_clipped else None


def floor(raw: np.ndarray) -> Floor | None:
    """Return the floor of a frame whose read noise was clipped. NaN is not looked at.

    A pixel without photons is no clipped one. So the darkest blocks must hold the upper part of a
    Gaussian that spans several values, and whose mean is not far below the floor.
    """
    if raw.ndim < 2 or min(raw.shape[-2:]) < SIDE:
        return None
    blocks = tiled(raw)
    if not len(blocks := blocks[np.isfinite(blocks).all((1, 2))]):
        return None
    value = float(blocks.min())
    shares = np.mean(blocks == value, (1, 2))
    blocks, shares = blocks[shares > _SHARES[0]].astype(float) - value, shares[shares > _SHARES[0]]
    centred = blocks - blocks.mean((1, 2), keepdims=True)
    down, across = (centred * np.roll(centred, 1, axis) for axis in (1, 2))
    plain = (down + across).sum((1, 2)) < 2 * _PLAIN * (centred**2).sum((1, 2))
    if plain.sum() < _FEWEST_BLOCKS:
        return None
    dark = blocks[plain & (shares > np.quantile(shares[plain], 0.9) - _AS_DARK)]
    step, share = dark[dark > 0].min(), np.mean(dark == 0)
    above, z = (dark - step / 2).clip(0), -scipy.special.ndtri(share)
    mean = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + z * (1 - share)  # Of a unit Gaussian's.
    noise = above.mean() / mean
    near = step * np.ceil(_NEAR * noise / step)
    density = (np.mean(above < near) - share) / (scipy.special.ndtr(near / noise - z) - share)
    square = np.mean(above**2) / (noise**2 * (z * mean + 1 - share))
    is_gaussian = _DENSITIES[0] < density < _DENSITIES[1] and _SQUARES[0] < square < _SQUARES[1]
    # A few whole photons look Gaussian too, the more so the rarer their zeros are.
    if is_gaussian and share < _SHARES[1] and noise * share**0.5 > _LEAST_NOISE * step:
        return Floor(value, float(value + step / 2), float(noise))
    return None


def below_floor(raw: np.ndarray, used: np.ndarray, floor: Floor) -> np.ndarray:
    """Return the frame with a draw for each pixel on the floor."""
    values, clipped = raw.astype(np.float32), used & (raw == floor.value)
    # The rest of a clipped pixel is 0.8 deviations on average, if the level is at the floor.
    guess = filled(np.where(clipped, floor.bound - 0.8 * floor.noise, values), used)
    level = scipy.ndimage.gaussian_filter(guess, _WIDTH, axes=(-2, -1))[clipped].clip(floor.value)
    draws = _generator(raw[used]).normal(size=len(level))
    values[clipped] = level - floor.noise * _beyond((level - floor.bound) / floor.noise, draws)
    return values


def above_ceiling(
    counts: np.ndarray,
    used: np.ndarray,
    clipped: np.ndarray,
    variance: np.ndarray,
    spectrum: np.ndarray | None,
) -> np.ndarray:
    """Return the counts of the `clipped` pixels, whose noise has this variance and spectrum.

    Smoothing alternates with taking each pixel's mean above its bound. A few such steps round off a
    small peak, and leave a wide region a few deviations above the ceiling.
    """
    unit = _generator(counts[used]).standard_normal(counts.shape, np.float32)
    unit = unit if spectrum is None else filtered(unit, spectrum, 0.5)
    values, bound, size = filled(counts, used).copy(), counts[clipped], unit.std()
    noise = size * np.sqrt(variance[clipped])
    for _ in range(_STEPS):
        down = scipy.ndimage.correlate1d(values, _CONTINUING, -2)
        level = scipy.ndimage.correlate1d(down, _CONTINUING, -1)[clipped]
        gap = (bound - level) / noise
        values[clipped] = level + noise * (2 / np.pi) ** 0.5 / scipy.special.erfcx(gap / 2**0.5)
    return level + noise * _beyond(gap, unit[clipped] / size)


def _beyond(bound: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Take draws of a unit Gaussian to draws of its tail above `bound`."""
    logs = scipy.special.log_ndtr(-bound.astype(float)) + scipy.special.log_ndtr(-draws)
    return -scipy.special.ndtri_exp(logs)


def _generator(values: np.ndarray) -> np.random.Generator:
    """Return a generator that is the same for the same frame, and differs for the next one."""
    return np.random.default_rng(zlib.crc32(values.astype(np.float32).data))
