"""Measure noise by the energies of the cosine terms of 8×8 blocks, grouped by level.

The terms that are constant along an axis hold gradients and the noise of whole rows. They only
sort the blocks into quiet and busy ones, which leaves the other terms' energies unbiased.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

SIDE = 8
COSINES = scipy.fft.dct(np.eye(SIDE), norm="ortho", axis=0)
# Set by hand. `experiments.random_cameras` and `experiments.warnings_table` measure the outcome.
_MOST_BLOCKS = 1 << 13  # They measure a variance to 0.3%.
_FEWEST_BLOCKS, _LEVELS = 4, 4  # In a bin; and the cuts by rank, as well as by level.
_SPIKE = 0.5  # One pixel's share of a block's energy. Noise alone stays near 0.1.
_CLIPPED, _MANY_VALUES = 4, 16  # Pixels of a block at the highest value; and values in a frame.
_LEAST_KEPT = 0.1  # A share of the blocks.


class Bins(NamedTuple):
    """Groups of blocks that are alike, from dark to bright."""

    level: np.ndarray
    energy: np.ndarray  # (bins, 7, 7): the mean square of each term.
    blocks: np.ndarray
    scatter: np.ndarray  # The relative standard error of a bin's finest energy.
    spread: np.ndarray  # The standard deviation of the blocks' levels.
    blank: np.ndarray  # 1 where no scene is in the blocks.

    @property
    def finest(self) -> np.ndarray:
        return self.energy[:, 4:, 4:].mean((1, 2))


def tiled(values: np.ndarray, side: int = SIDE) -> np.ndarray:
    """Return the whole blocks of the last two axes, as (blocks, side, side)."""
    rows, columns = (size // side for size in values.shape[-2:])
    cut = values[..., : rows * side, : columns * side].reshape(-1, side, columns, side)
    return cut.swapaxes(1, 2).reshape(-1, side, side)


def blocks_of(frames: Sequence[np.ndarray]) -> np.ndarray:
    """Return (blocks, 8, 8) from the same places in each frame, and NaN in the unusable ones."""
    rows, columns = (size // SIDE for size in frames[0].shape)
    count = min(rows * columns, _MOST_BLOCKS // len(frames))
    if count == 0:
        return np.zeros((0, SIDE, SIDE))
    row, column = np.divmod(np.random.default_rng(0).permutation(rows * columns)[:count], columns)
    cut = (f[: rows * SIDE, : columns * SIDE].reshape(rows, SIDE, columns, SIDE) for f in frames)
    blocks = np.concatenate([frame[row, :, column] for frame in cut]).astype(float)
    blocks[~np.isfinite(blocks).all((1, 2))] = np.nan
    # Where photons are so sparse that the highest value is common, nothing was clipped.
    if len(np.unique(blocks[:: len(blocks) // 256 + 1])) > _MANY_VALUES:
        at_top = (blocks == np.nanmax(blocks)).sum((1, 2))
        # Where strong noise reaches the ceiling everywhere, the least clipped blocks must do.
        blocks[at_top > max(_CLIPPED - 1, np.quantile(at_top, _LEAST_KEPT))] = np.nan
    return blocks


def bins_of(blocks: np.ndarray, levels: np.ndarray, shares: Sequence[float]) -> Bins:
    """Return the mean energies of groups of blocks that are alike.

    Args:
        blocks: (blocks, 8, 8). They may come less anything that is known to be in them.
        levels: The light in each block.
        shares: Rising shares of the blocks of one level, from the quietest on. Each ends a group.
    """
    centred = blocks - blocks.mean((1, 2), keepdims=True)
    squares = (COSINES @ centred @ COSINES.T) ** 2
    energies, total = squares[:, 1:, 1:], squares.sum((1, 2))
    # Rounding errors are no noise.
    usable = energies.sum((1, 2)) > 1e-12 * (total + levels**2)
    # A hot pixel or a star has a flat spectrum, as noise has. But so have lone photons.
    spiky = (centred**2).max((1, 2), initial=0) > _SPIKE * total
    if 2 * (spiky & usable).sum() < usable.sum():
        usable &= ~spiky
    busyness = total - energies.sum((1, 2))
    rows = []
    for members in _by_level(np.flatnonzero(usable), levels):
        ordered = members[np.argsort(busyness[members], kind="stable")]
        ends = [max(_FEWEST_BLOCKS, round(share * len(members))) for share in shares]
        for group in np.split(ordered, ends)[:-1]:
            if len(group) >= _FEWEST_BLOCKS and (finest := energies[group, 4:, 4:]).any():
                scatter = finest.mean((1, 2)).std() / finest.mean() / len(group) ** 0.5
                level, energy = levels[group], energies[group].mean(0)
                rows.append((level.mean(), energy, len(group), scatter, level.std(), 0.0))
    if not rows:
        return Bins(*(np.zeros(shape) for shape in (0, (0, SIDE - 1, SIDE - 1), 0, 0, 0, 0)))
    return Bins(*map(np.array, zip(*rows, strict=True)))


def joined(parts: Sequence[Bins]) -> Bins:
    whole = Bins(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(whole.level, kind="stable")
    return Bins(*(values[order] for values in whole))


def _by_level(members: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    """Cut by rank, and also by level, so that a small bright part has a bin of its own."""
    if len(members) < _FEWEST_BLOCKS:
        return []
    members = members[np.argsort(levels[members], kind="stable")]
    rising, fewest = levels[members], max(2 * _FEWEST_BLOCKS, len(members) // 100)
    shares = np.arange(1, _LEVELS) / _LEVELS
    by_level = np.searchsorted(rising, rising[0] + shares**2 * np.ptp(rising))
    cuts = [0]
    for cut in sorted([*(shares * len(members)).astype(int), *by_level]):
        if min(cut - cuts[-1], len(members) - cut) >= fewest:
            cuts.append(cut)
    return np.split(members, cuts[1:])
