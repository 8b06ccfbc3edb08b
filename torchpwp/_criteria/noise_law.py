"""Measure how the noise's variance grows with the level, from one frame.

In the cosine transform of a small block, the finest terms hold mostly noise. The coarser terms are
independent of them, so they can pick out the plain blocks without biasing the measurement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_SIDE = 8
_MOST_BLOCKS = 1 << 14
_MOST_BINS = 8
_FEWEST_BLOCKS = 8  # In a bin.
_ORDER = np.add.outer(range(_SIDE), range(_SIDE))
_BANDS = np.stack([(_ORDER >= 2) & (_ORDER <= 5), (_ORDER >= 6) & (_ORDER <= 8), _ORDER >= 9])
_COSINES = (
    np.cos(np.pi * np.outer(range(_SIDE), np.arange(_SIDE) + 0.5) / _SIDE) * (2 / _SIDE) ** 0.5
)
_COSINES[0] /= 2**0.5
# How much each pixel's noise counts in the finest band: the middle ones most.
_FOOTPRINT = (_COSINES**2).T @ _BANDS[2] @ _COSINES**2 / _BANDS[2].sum()


class Bins(NamedTuple):
    """Blocks of like level, from dark to bright."""

    level: np.ndarray
    variance: np.ndarray
    error: np.ndarray  # Of the variance, as a share of it.
    slope: np.ndarray  # Coarser over finest energy: 1 for white noise, and more with any detail.
    unevenness: np.ndarray  # The blocks' scatter, over that of noise.
    relief: np.ndarray  # Coarsest over finest energy.

    @property
    def plain(self) -> np.ndarray:
        return (self.slope < 1.1 + 2.5 * self.error) & (self.unevenness < 1.5)

    @property
    def blank(self) -> np.ndarray:
        """Plain at every scale, so that not even a fine texture can be in it."""
        return self.plain & (self.relief < 1.3)

    def only(self, chosen: np.ndarray) -> Bins:
        return Bins(*(values[chosen] for values in self))

    def fit(
        self, terms: np.ndarray, known: np.ndarray | float = 0
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """variance = known + terms @ values. Gives the values, their errors, and χ²."""
        deviations = np.hypot(self.error, 0.03) * np.maximum(self.variance, 0.02 * self.level)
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
) -> Bins:
    """`detail` is the frame, less anything known to be in it. Both are 0 where not `used`.

    Unless `everywhere`, only the plainer half of the blocks counts.
    """
    if detail.ndim < 2 or min(detail.shape[-2:]) < _SIDE:
        return Bins(*np.zeros((6, 0)))
    blocks, levels = _blocks(detail), (_blocks(level) * _FOOTPRINT).sum((1, 2))
    shares = np.ones_like(levels) if used is None else (_blocks(used) * _FOOTPRINT).sum((1, 2))
    squares = (_COSINES @ blocks @ _COSINES.T) ** 2
    energies = np.einsum("bij,kij->kb", squares, _BANDS / _BANDS.sum((1, 2), keepdims=True))
    energies, levels = energies / shares.clip(0.5), levels / shares.clip(0.5)
    (usable,) = np.nonzero(
        (shares >= 0.5) & (energies[2] > 0) & _is_spread(blocks, _blocks(level), shares)
    )
    usable = usable[np.argsort(levels[usable], kind="stable")]
    rows = []
    for members in _by_level(usable, levels):
        coarse = energies[0, members] / (
            np.abs(levels[members]) + np.median(np.abs(levels[members])) + 1e-30
        )
        members = members[
            np.argsort(coarse, kind="stable")[
                : max(_FEWEST_BLOCKS // 2, len(members) // (2 - everywhere))
            ]
        ]
        coarsest, middle, finest = energies[:, members]
        level, variance = levels[members], finest.mean()
        # Few photons scatter more than Gaussian noise does, and so do blocks of unlike level.
        expected = (
            2 / _BANDS[2].sum()
            + (level.var() + 3 * variance / _SIDE**2) / max(abs(level.mean()), 1e-30) ** 2
        )
        scatter, expected = finest.std() / variance, min(expected, 1.0) ** 0.5
        error = max(expected, scatter) / len(members) ** 0.5
        rows.append(
            (
                level.mean(),
                variance,
                error,
                middle.mean() / variance,
                scatter / expected,
                coarsest.mean() / variance,
            )
        )
    return Bins(*np.reshape(rows, (-1, 6)).T)


def _is_spread(blocks: np.ndarray, levels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A star, a hot pixel or a thin line in the dark has a flat spectrum, as noise does."""
    excess = np.sort(
        (blocks - np.median(blocks, (1, 2), keepdims=True)).reshape(len(blocks), -1) ** 2, 1
    )
    typical, mean = np.median(levels, (1, 2)), levels.mean((1, 2))
    lone = (excess[:, -3:].sum(1) > 0.55 * excess.sum(1)) & (excess[:, -1] > 9 * (typical + 0.3))
    partly_lit = (shares > 0.999) & (typical < 0.3 * mean) & (mean > 8)
    return ~(lone | partly_lit)


def _blocks(frame: np.ndarray) -> np.ndarray:
    rows, columns = (size // _SIDE for size in frame.shape[-2:])
    cut = frame[..., : rows * _SIDE, : columns * _SIDE].reshape(-1, _SIDE, columns, _SIDE)
    blocks = cut.swapaxes(1, 2).reshape(-1, _SIDE, _SIDE)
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
