"""Is the noise as large as the model says, at every level?"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchpwp._core.modes import to_numpy
from torchpwp._criteria import noise_law
from torchpwp._models.base import Likelihood
from torchpwp._models.emission import EmissionLikelihood
from torchpwp._operators.blur.smoothing import smoothed
from torchpwp._solver.problem import Problem

_TOLERATED = 1.2  # A factor in the variance.
_SURE = 3.5  # Standard errors.
_MOST_READ_NOISE = 40  # Photons. A larger excess in a picture is its own grain.
_CLIPPED = (
    "the counts look clipped at zero, which turns noise into light; the likely cause is read "
    "noise, so give read_noise or --read-noise, and leave the negative counts in"
)


def check(problem: Problem, image: Tensor) -> tuple[str | None, float | None]:
    """A warning if not, and the variance over the model's, if one factor describes it."""
    likelihood = problem.likelihood.unclipped()
    # What is smooth in the image, or sharp in the exposure, is no noise.
    bins = _bins(likelihood, problem.rate(smoothed(image, 2.5, problem.basis.periodic)))
    if problem.denoises:
        bins = bins.only((bins.blank & (bins.error < 0.25)) | (bins.variance < bins.level))
    too_little = _departs(bins, -1)
    if not too_little and not problem.denoises:
        # Nor is what the image explains. A blur leaves no detail as fine as the noise.
        blurred = (
            isinstance(likelihood, EmissionLikelihood) and likelihood.counts.shape == image.shape
        )
        if blurred or _departs(bins, +1):
            bins = _bins(likelihood, problem.rate(image), everywhere=blurred)
    if not (too_little or _departs(bins, +1)):
        return (_CLIPPED, None) if _looks_clipped(likelihood, 1) else (None, 1.0)

    ratios = bins.variance / bins.level
    (gain,), _, as_gain = bins.fit(bins.level[:, None])
    (extra,), _, as_constant = bins.fit(np.ones((len(ratios), 1)), bins.level)
    if too_little and ratios.min() > 1e-4 and ratios.max() < 1 and bins.slope.min() > 1.3:
        return (
            f"the finest noise has {gain:.2g} times Poisson's variance; the likely cause is "
            "correlated noise, from smoothing, resampling or a scintillator, or else a wrong "
            "gain; bin the raw counts, and do not interpolate them"
        ), None
    if extra > _MOST_READ_NOISE**2 and as_gain > 10 + 3 * len(ratios) and problem.denoises:
        return None, 1.0
    by_gain = f"a wrong gain: try {gain:.2g} times the present one"
    by_constant = f"too low an offset: try raising it by {-extra:.2g} photons"
    if extra > 0:
        known = likelihood.read_variance
        total = extra + (0 if known is None else float(known.mean()))
        by_constant = (
            f"read noise: try read_noise={total**0.5:.2g} or --read-noise auto, and check that "
            "the offset is not too high"
        )
    elif likelihood.read_variance is not None:
        by_constant += ", or less read noise"
    if extra > 0 and _looks_clipped(likelihood, gain):
        as_constant = min(as_constant, 0.9 * as_gain)
    causes = [by_gain, by_constant] if as_gain <= as_constant else [by_constant, by_gain]
    if max(as_gain, as_constant) > 2 * min(as_gain, as_constant) + 6:
        causes = causes[:1]
    low, high = (f"{ratio:.2g}" for ratio in (ratios[0], ratios[-1]))
    size = f"{gain:.2g} times the model's"
    if causes[0] is by_constant and low != high:
        size = f"{low} times the model's in the darkest parts, and {high} in the brightest"
    factor = float(gain) if gain > 1 and causes[0] is by_gain else None
    return (
        f"the noise's variance is {size}; the likely cause is {'; or else '.join(causes)}",
        factor,
    )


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


def _bins(likelihood: Likelihood, rate: Tensor, *, everywhere: bool = False) -> noise_law.Bins:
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


def _departs(bins: noise_law.Bins, direction: int) -> bool:
    """In any run of bins from the dark end, since a flaw may show only there."""
    weights = bins.error**-2.0
    totals = np.cumsum(weights)
    means = np.cumsum(weights * np.log(bins.variance / bins.level)) / totals
    return bool((direction * means > np.log(_TOLERATED) + _SURE / totals**0.5).any())
