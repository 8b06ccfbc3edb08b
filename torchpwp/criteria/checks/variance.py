"""Check that the noise is as large as the model says, at every level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp.criteria.checks.blocks import COSINES, SIDE, Bins, bins_of, tiled
from torchpwp.models.base import Likelihood
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.problem import Problem


@dataclass(frozen=True)
class _Limits:
    """All are set by hand, on the cases of `python -m experiments.warnings_table`."""

    tolerated: float = 1.2  # A factor in the variance.
    sure: float = 3.5  # Standard errors.
    most_read_noise: float = 40  # Photons. A larger excess in a picture is its own grain.
    plain_slope: float = 1.1
    slope_sigmas: float = 2.5
    plain_unevenness: float = 1.5
    blank_relief: float = 1.3
    least_error: float = 0.03  # A share of the variance.
    least_variance: float = 0.02  # A share of the level.
    least_used: float = 0.5  # A share of a block's pixels.
    least_used_unblurred: float = 0.75  # A mask scatters a sharp texture over all frequencies.
    spike_share: float = 0.55  # Of a block's energy, in three pixels.
    spike_sigmas: float = 3
    dark_variance: float = 0.3
    partly_lit_median: float = 0.3  # Over a block's mean,
    partly_lit_counts: float = 8  # if that is above this.
    most_blocks: int = 1 << 14


_LIMITS = _Limits()
_ORDER = np.add.outer(range(1, SIDE), range(1, SIDE))
_COARSE, _MIDDLE, _FINE = _ORDER <= 5, (_ORDER >= 6) & (_ORDER <= 8), _ORDER >= 9
# How much each pixel's noise counts in the fine terms: the middle ones most.
_FOOTPRINT = (COSINES[1:] ** 2).T @ _FINE @ COSINES[1:] ** 2 / _FINE.sum()


class LevelBins(NamedTuple):
    """Blocks of like level, from dark to bright."""

    level: np.ndarray
    variance: np.ndarray
    error: np.ndarray  # Of the variance, as a share of it.
    slope: np.ndarray  # Coarser over finest energy: 1 for white noise, and more with any detail.
    unevenness: np.ndarray  # The blocks' scatter, over that of noise.
    relief: np.ndarray  # Coarsest over finest energy.

    @staticmethod
    def of(bins: Bins) -> LevelBins:
        coarse, middle, fine = (bins.energy[:, band].mean(1) for band in (_COARSE, _MIDDLE, _FINE))
        # Few photons scatter more than Gaussian noise does, and so do blocks of unlike level.
        extra = (bins.spread**2 + 3 * fine / SIDE**2) / np.abs(bins.level).clip(1e-30) ** 2
        # `scatter` is that of 9 terms.
        of_nine, of_fine = (np.minimum(2 / n + extra, 1) / bins.blocks for n in (9, _FINE.sum()))
        unevenness = bins.scatter / of_nine**0.5
        error = of_fine**0.5 * unevenness.clip(1)
        return LevelBins(bins.level, fine, error, middle / fine, unevenness, coarse / fine)

    @property
    def plain(self) -> np.ndarray:
        white = self.slope < _LIMITS.plain_slope + _LIMITS.slope_sigmas * self.error
        return white & (self.unevenness < _LIMITS.plain_unevenness)

    @property
    def blank(self) -> np.ndarray:
        """Plain at every scale, so that not even a fine texture can be in it."""
        return self.plain & (self.relief < _LIMITS.blank_relief)

    def only(self, chosen: np.ndarray) -> LevelBins:
        return LevelBins(*(values[chosen] for values in self))

    def fit(self, terms: np.ndarray, known: np.ndarray | float = 0) -> tuple[np.ndarray, float]:
        """Fit variance = known + terms @ values, and return the values and χ²."""
        floored = np.maximum(self.variance, _LIMITS.least_variance * self.level)
        deviations = np.hypot(self.error, _LIMITS.least_error) * floored
        design, target = terms / deviations[:, None], (self.variance - known) / deviations
        values = np.linalg.pinv(design) @ target
        return values, float(((design @ values - target) ** 2).sum())


def check(
    problem: Problem, image: Tensor, denoises: bool
) -> tuple[Diagnostic | None, float | None]:
    """Return any warning on the noise, and its variance over the model's if one factor fits."""
    least_used = _LIMITS.least_used_unblurred if denoises else _LIMITS.least_used
    likelihood = problem.likelihood.unclipped()
    # What is smooth in the image, or sharp in the exposure, is no noise.
    bins = _bins(likelihood, problem.rate(smoothed(image, 2.5, problem.basis.periodic)), least_used)
    if denoises:
        bins = bins.only((bins.blank & (bins.error < 0.25)) | (bins.variance < bins.level))
    too_little = _departs(bins, -1)
    if not too_little and not denoises:
        # Nor is what the image explains. A blur leaves no detail as fine as the noise.
        blurred = likelihood.linear and likelihood.counts.shape == image.shape
        if blurred or _departs(bins, +1):
            bins = _bins(likelihood, problem.rate(image), least_used, everywhere=blurred)
    if not (too_little or _departs(bins, +1)):
        return (finding("looks-clipped"), None) if _looks_clipped(likelihood, 1) else (None, 1.0)

    ratios = bins.variance / bins.level
    (gain,), as_gain = bins.fit(bins.level[:, None])
    (extra,), as_constant = bins.fit(np.ones((len(ratios), 1)), bins.level)
    if too_little and ratios.min() > 1e-4 and ratios.max() < 1 and bins.slope.min() > 1.3:
        return finding("noise-correlated", gain=gain), None
    if extra > _LIMITS.most_read_noise**2 and as_gain > 10 + 3 * len(ratios) and denoises:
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
    """Whether there are many zeros, and among the rest many that are less than one photon."""
    counts = likelihood.counts
    if likelihood.mask is not None:
        counts = counts[likelihood.mask.expand_as(counts) > 0]
    lit = counts[counts > 0]
    small = lit[lit < 0.95 * gain]
    if not (counts == 0).sum() > 0.1 * len(lit) or not len(small) > 0.1 * len(lit):
        return False
    return bool(small.min() < 0.6 * small.max())  # Under a wrong gain they would all be alike.


def _bins(
    likelihood: Likelihood, rate: Tensor, least_used: float, *, everywhere: bool = False
) -> LevelBins:
    """Measure the counts less `rate`. Unless `everywhere`, only the quieter blocks count."""
    counts = likelihood.counts
    if counts.ndim < 3 or min(counts.shape[-2:]) < SIDE:
        return LevelBins(*np.zeros((6, 0)))
    step = counts.numel() // SIDE**2 // _LIMITS.most_blocks + 1
    detail, light, used = (
        tiled(to_numpy(likelihood.masked(values)))[::step].astype(float)
        for values in (counts - rate, counts, torch.ones_like(counts))
    )
    levels, shares = ((values * _FOOTPRINT).sum((1, 2)) for values in (light, used))
    kept = (shares >= least_used) & _is_spread(detail, light, used)
    detail, levels = detail[kept] / shares[kept, None, None] ** 0.5, levels[kept] / shares[kept]
    bins = LevelBins.of(bins_of(detail, levels, [1.0 if everywhere else 0.5]))
    # Detail can only add to the variance, so too little of it counts wherever it is found.
    return bins.only((bins.level > 0) & (bins.plain | (bins.variance < bins.level)))


def _is_spread(detail: np.ndarray, light: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return False for blocks with a star or a thin line, whose spectrum is flat as noise's is."""
    centred = detail - np.median(detail, (1, 2), keepdims=True)
    excess = np.sort(centred.reshape(len(detail), -1) ** 2, 1)
    typical, mean = np.median(light, (1, 2)), light.mean((1, 2))
    lone = excess[:, -3:].sum(1) > _LIMITS.spike_share * excess.sum(1)
    lone &= excess[:, -1] > _LIMITS.spike_sigmas**2 * (typical + _LIMITS.dark_variance)
    partly_lit = (typical < _LIMITS.partly_lit_median * mean) & (mean > _LIMITS.partly_lit_counts)
    return ~(lone | (partly_lit & used.all((1, 2))))


def _departs(bins: LevelBins, direction: int) -> bool:
    """Whether the variance is clearly too high (+1) or low (−1) in any run of the darkest bins."""
    weights = bins.error**-2.0
    totals = np.cumsum(weights)
    means = np.cumsum(weights * np.log(bins.variance / bins.level)) / totals
    return bool((direction * means > np.log(_LIMITS.tolerated) + _LIMITS.sure / totals**0.5).any())
