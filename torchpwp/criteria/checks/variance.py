"""Is the noise as large as the model says, at every level?"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp.criteria.checks import noise_law
from torchpwp.models.base import Likelihood
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.problem import Problem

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


def _bins(likelihood: Likelihood, rate: Tensor, *, everywhere: bool = False) -> noise_law.LevelBins:
    counts = likelihood.counts
    used = None if likelihood.mask is None else to_numpy(likelihood.mask.expand_as(counts))[0]
    bins = noise_law.measure(
        to_numpy(likelihood.masked(counts - rate))[0],
        to_numpy(counts)[0],
        used,
        everywhere=everywhere,
    )
    # Detail can only add to the variance, so too little of it counts wherever it is found.
    return bins.only((bins.level > 0) & (bins.plain | (bins.variance < bins.level)))


def _departs(bins: noise_law.LevelBins, direction: int) -> bool:
    """In any run of bins from the dark end, since a flaw may show only there."""
    weights = bins.error**-2.0
    totals = np.cumsum(weights)
    means = np.cumsum(weights * np.log(bins.variance / bins.level)) / totals
    return bool((direction * means > np.log(_TOLERATED) + _SURE / totals**0.5).any())
