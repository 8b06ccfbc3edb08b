"""Check that the noise is as large as the model says, at every level.

In the cosine transform of a small block, the finest terms hold mostly noise. The coarser terms are
independent of them, so they can pick out the plain blocks without biasing the measurement. The
camera's fit groups its blocks differently, since it models the scene's detail and this avoids it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp.criteria.checks.blocks import COSINES, SIDE, tiled
from torchpwp.models.base import Likelihood
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.problem import Problem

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
    """Measure the noise's variance in bins of the level.

    `detail` is the frame, less anything known to be in it. Both are 0 where not `used`.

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
    """Group the blocks into bins by their level.

    The bins are of equal size, but end where the level doubles, so that a small bright part has its
    own.
    """
    bins, start, size = [], 0, max(2 * _FEWEST_BLOCKS, len(ordered) // _MOST_BINS)
    rising = levels[ordered]
    while len(ordered) - start >= _FEWEST_BLOCKS:
        doubled = int(np.searchsorted(rising, 2 * abs(rising[start]) + 1))
        stop = max(start + _FEWEST_BLOCKS, min(start + size, doubled))
        bins.append(ordered[start:stop])
        start = stop
    return bins


# All set by hand, on the cases of experiments.warnings_table.
_TOLERATED = 1.2  # A factor in the variance.
_SURE = 3.5  # Standard errors.
_MOST_READ_NOISE = 40  # Photons. A larger excess in a picture is its own grain.


def check(
    problem: Problem, image: Tensor, denoises: bool
) -> tuple[Diagnostic | None, float | None]:
    """A warning if not, and the variance over the model's, if one factor describes it."""
    likelihood = problem.likelihood.unclipped()
    # What is smooth in the image, or sharp in the exposure, is no noise.
    bins = _bins(likelihood, problem.rate(smoothed(image, 2.5, problem.basis.periodic)))
    if denoises:
        bins = bins.only((bins.blank & (bins.error < 0.25)) | (bins.variance < bins.level))
    too_little = _departs(bins, -1)
    if not too_little and not denoises:
        # Nor is what the image explains. A blur leaves no detail as fine as the noise.
        blurred = likelihood.linear and likelihood.counts.shape == image.shape
        if blurred or _departs(bins, +1):
            bins = _bins(likelihood, problem.rate(image), everywhere=blurred)
    if not (too_little or _departs(bins, +1)):
        return (finding("looks-clipped"), None) if _looks_clipped(likelihood, 1) else (None, 1.0)

    ratios = bins.variance / bins.level
    (gain,), _, as_gain = bins.fit(bins.level[:, None])
    (extra,), _, as_constant = bins.fit(np.ones((len(ratios), 1)), bins.level)
    if too_little and ratios.min() > 1e-4 and ratios.max() < 1 and bins.slope.min() > 1.3:
        return finding("noise-correlated", gain=gain), None
    if extra > _MOST_READ_NOISE**2 and as_gain > 10 + 3 * len(ratios) and denoises:
        return None, 1.0
    known = 0.0 if likelihood.read_variance is None else float(likelihood.read_variance.mean())
    if extra > 0 and _looks_clipped(likelihood, gain):
        as_constant = min(as_constant, 0.9 * as_gain)
    constant = "read-noise" if extra > 0 else "offset"
    causes = ["gain", constant] if as_gain <= as_constant else [constant, "gain"]
    if max(as_gain, as_constant) > 2 * min(as_gain, as_constant) + 6:
        causes = causes[:1]
    figures = {"gain": gain, "excess": extra, "read_noise": (known + max(extra, 0)) ** 0.5}
    found = finding("noise-level", causes=causes, ratios=ratios[[0, -1]], **figures)
    return found, float(gain) if gain > 1 and causes[0] == "gain" else None


def _looks_clipped(likelihood: Likelihood, gain: float) -> bool:
    """Many zeros, and among the rest many that are less than one photon."""
    counts = likelihood.counts
    if likelihood.mask is not None:
        counts = counts[likelihood.mask.expand_as(counts) > 0]
    lit = counts[counts > 0]
    small = lit[lit < 0.95 * gain]
    if not (counts == 0).sum() > 0.1 * len(lit) or not len(small) > 0.1 * len(lit):
        return False
    return bool(small.min() < 0.6 * small.max())  # Under a wrong gain they would all be alike.


def _bins(likelihood: Likelihood, rate: Tensor, *, everywhere: bool = False) -> LevelBins:
    """Return the residual's variance at each level, where detail cannot explain it."""
    counts = likelihood.counts
    used = None if likelihood.mask is None else to_numpy(likelihood.mask.expand_as(counts))[0]
    bins = measure(
        to_numpy(likelihood.masked(counts - rate))[0],
        to_numpy(counts)[0],
        used,
        everywhere=everywhere,
    )
    # Detail can only add to the variance, so too little of it counts wherever it is found.
    return bins.only((bins.level > 0) & (bins.plain | (bins.variance < bins.level)))


def _departs(bins: LevelBins, direction: int) -> bool:
    """Return whether the variance clearly departs from the level in this direction.

    Every run of bins from the dark end is tested, since a flaw may show only there.
    """
    weights = bins.error**-2.0
    totals = np.cumsum(weights)
    means = np.cumsum(weights * np.log(bins.variance / bins.level)) / totals
    return bool((direction * means > np.log(_TOLERATED) + _SURE / totals**0.5).any())
