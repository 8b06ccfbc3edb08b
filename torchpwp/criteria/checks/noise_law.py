"""Measure how the noise's variance grows with the level, from one frame.

In the cosine transform of a small block, the finest terms hold mostly noise. The coarser terms are
independent of them, so they can pick out the plain blocks without biasing the measurement. The
camera's fit groups its blocks differently, since it models the scene's detail and this avoids it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchpwp.criteria.checks.blocks import COSINES, SIDE, tiled

# Set by hand. `experiments.warnings_table` counts the warnings that rest on them.
_MOST_BLOCKS = 1 << 14
_MOST_BINS, _FEWEST_BLOCKS = 8, 8  # The second is in a bin.
_PLAIN_SLOPE, _SLOPE_SIGMAS = 1.1, 2.5
_PLAIN_UNEVENNESS, _BLANK_RELIEF = 1.5, 1.3
_LEAST_ERROR, _LEAST_VARIANCE = 0.03, 0.02  # Shares of the variance, and of the level.
_LEAST_USED, _ALL_USED = 0.5, 0.999  # Shares of a block.
_SPIKE_SHARE, _SPIKE_SIGMAS, _DARK_VARIANCE = 0.55, 3, 0.3  # The share is of a block's energy.
_PARTLY_LIT_MEDIAN, _PARTLY_LIT_COUNTS = 0.3, 8  # The first is over the mean.
_ORDER = np.add.outer(range(SIDE), range(SIDE))
_BANDS = np.stack([(_ORDER >= 2) & (_ORDER <= 5), (_ORDER >= 6) & (_ORDER <= 8), _ORDER >= 9])
# How much each pixel's noise counts in the finest band: the middle ones most.
_FOOTPRINT = (COSINES**2).T @ _BANDS[2] @ COSINES**2 / _BANDS[2].sum()


class LevelBins(NamedTuple):
    """Blocks of like level, from dark to bright."""

    level: np.ndarray
    variance: np.ndarray
    error: np.ndarray  # Of the variance, as a share of it.
    slope: np.ndarray  # Coarser over finest energy: 1 for white noise, and more with any detail.
    unevenness: np.ndarray  # The blocks' scatter, over that of noise.
    relief: np.ndarray  # Coarsest over finest energy.

    @property
    def plain(self) -> np.ndarray:
        white = self.slope < _PLAIN_SLOPE + _SLOPE_SIGMAS * self.error
        return white & (self.unevenness < _PLAIN_UNEVENNESS)

    @property
    def blank(self) -> np.ndarray:
        """Plain at every scale, so that not even a fine texture can be in it."""
        return self.plain & (self.relief < _BLANK_RELIEF)

    def only(self, chosen: np.ndarray) -> LevelBins:
        return LevelBins(*(values[chosen] for values in self))

    def fit(
        self, terms: np.ndarray, known: np.ndarray | float = 0
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """variance = known + terms @ values. Gives the values, their errors, and χ²."""
        floored = np.maximum(self.variance, _LEAST_VARIANCE * self.level)
        deviations = np.hypot(self.error, _LEAST_ERROR) * floored
        design, target = terms / deviations[:, None], (self.variance - known) / deviations
        inverse = np.linalg.pinv(design)
        values = inverse @ target
        misfit = float(((design @ values - target) ** 2).sum())
        return values, np.linalg.norm(inverse, axis=1), misfit


def measure(
    detail: np.ndarray,
    level: np.ndarray,
    used: np.ndarray | None = None,
    *,
    everywhere: bool = False,
) -> LevelBins:
    """`detail` is the frame, less anything known to be in it. Both are 0 where not `used`.

    Unless `everywhere`, only the plainer half of the blocks counts.
    """
    if detail.ndim < 2 or min(detail.shape[-2:]) < SIDE:
        return LevelBins(*np.zeros((6, 0)))
    blocks, level_blocks = _blocks(detail), _blocks(level)
    levels = (level_blocks * _FOOTPRINT).sum((1, 2))
    shares = np.ones_like(levels) if used is None else (_blocks(used) * _FOOTPRINT).sum((1, 2))
    squares = (COSINES @ blocks @ COSINES.T) ** 2
    energies = np.einsum("bij,kij->kb", squares, _BANDS / _BANDS.sum((1, 2), keepdims=True))
    energies, levels = energies / shares.clip(_LEAST_USED), levels / shares.clip(_LEAST_USED)
    spread = _is_spread(blocks, level_blocks, shares)
    (usable,) = np.nonzero((shares >= _LEAST_USED) & (energies[2] > 0) & spread)
    usable = usable[np.argsort(levels[usable], kind="stable")]
    rows = []
    for members in _by_level(usable, levels):
        brightness = np.abs(levels[members])
        coarse = energies[0, members] / (brightness + np.median(brightness) + 1e-30)
        count = max(_FEWEST_BLOCKS // 2, len(members) if everywhere else len(members) // 2)
        members = members[np.argsort(coarse, kind="stable")[:count]]
        coarsest, middle, finest = energies[:, members]
        level, variance = levels[members], finest.mean()
        # Few photons scatter more than Gaussian noise does, and so do blocks of unlike level.
        extra = (level.var() + 3 * variance / SIDE**2) / max(abs(level.mean()), 1e-30) ** 2
        scatter, expected = finest.std() / variance, min(2 / _BANDS[2].sum() + extra, 1.0) ** 0.5
        error = max(expected, scatter) / len(members) ** 0.5
        slope, relief = middle.mean() / variance, coarsest.mean() / variance
        rows.append((level.mean(), variance, error, slope, scatter / expected, relief))
    return LevelBins(*np.reshape(rows, (-1, 6)).T)


def _is_spread(blocks: np.ndarray, levels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A star, a hot pixel or a thin line in the dark has a flat spectrum, as noise does."""
    centred = blocks - np.median(blocks, (1, 2), keepdims=True)
    excess = np.sort(centred.reshape(len(blocks), -1) ** 2, 1)
    typical, mean = np.median(levels, (1, 2)), levels.mean((1, 2))
    lone = excess[:, -3:].sum(1) > _SPIKE_SHARE * excess.sum(1)
    lone &= excess[:, -1] > _SPIKE_SIGMAS**2 * (typical + _DARK_VARIANCE)
    partly_lit = (typical < _PARTLY_LIT_MEDIAN * mean) & (mean > _PARTLY_LIT_COUNTS)
    return ~(lone | (partly_lit & (shares > _ALL_USED)))


def _blocks(frame: np.ndarray) -> np.ndarray:
    blocks = tiled(frame)
    return blocks[:: len(blocks) // _MOST_BLOCKS + 1].astype(float)


def _by_level(ordered: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    """Of equal size, but cut where the level doubles, so that a small bright part has its own."""
    bins, start, size = [], 0, max(2 * _FEWEST_BLOCKS, len(ordered) // _MOST_BINS)
    rising = levels[ordered]
    while len(ordered) - start >= _FEWEST_BLOCKS:
        doubled = int(np.searchsorted(rising, 2 * abs(rising[start]) + 1))
        stop = max(start + _FEWEST_BLOCKS, min(start + size, doubled))
        bins.append(ordered[start:stop])
        start = stop
    return bins
