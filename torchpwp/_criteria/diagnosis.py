"""Signs that the model does not describe the counts, judged at the whitest reconstruction."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchpwp._criteria import fit
from torchpwp._criteria.discrepancy import divergence
from torchpwp._criteria.whiteness import precise_whiteness
from torchpwp._models.base import Likelihood

_IMPOSSIBLE = 25  # A KL term that Poisson noise passes about once in 10¹² pixels.
_FAR_FROM_WHITE = 2.8
_VARIANCE_FACTOR = 1.5


def diagnose(likelihood: Likelihood, rate: Tensor) -> list[str]:
    """Warnings for one sample."""
    z = fit.residual(likelihood, rate)
    spikes = _spikes(likelihood, rate, z)
    found = [spikes, _correlation(z), None if spikes else _variance(likelihood, rate)]
    return [warning for warning in found if warning]


def _spikes(likelihood: Likelihood, rate: Tensor, z: Tensor) -> str | None:
    energy = (z * z).flatten()
    largest = energy.topk(max(1, len(energy) // 200))
    improbable = divergence(rate, likelihood.counts).flatten()[largest.indices] > _IMPOSSIBLE
    share = float(largest.values[improbable].sum() / energy.sum().clamp_min(1e-30))
    if share < 0.25:
        return None
    worst = tuple(int(i) for i in torch.unravel_index(largest.indices[0], z.shape[1:]))
    return (
        f"a few pixels dominate W: {int(improbable.sum())} hold {share:.0%} of the residual, the "
        f"worst at {worst}; these are likely hot pixels, dead pixels or cosmic rays, so mask them"
    )


def _correlation(z: Tensor) -> str | None:
    score = float(precise_whiteness(z, z.ndim - 1))
    # On n pixels of white noise, W scatters round 2 by about 3/√n.
    if score < _FAR_FROM_WHITE + 12 / math.sqrt(z.numel()):
        return None
    return (
        f"the residual is not white: W is {score:.3g} at best, where white noise gives about 2; "
        "the likely cause is a wrong PSF or geometry, a wrong background or "
        "flux, or correlated noise"
    )


def _variance(likelihood: Likelihood, rate: Tensor) -> str | None:
    """Two estimates that err differently: the fit absorbs noise, and fine detail adds to it."""
    counts = likelihood.counts
    photons = float(counts.sum())
    if photons == 0:
        return None
    used = torch.ones_like(counts) if likelihood.mask is None else likelihood.mask.expand_as(counts)
    fitted = float(((counts - rate) ** 2 * used).sum()) / photons
    rough, level = counts, counts
    for dim in (dim for dim in range(1, counts.ndim) if counts.shape[dim] > 1):
        first, second = (
            [t.narrow(dim, k, t.shape[dim] - 1) for t in (rough, level, used)] for k in (0, 1)
        )
        rough, level, used = first[0] - second[0], first[1] + second[1], first[2] * second[2]
    if (expected := float((level * used).sum())) == 0:
        return None
    finest = float((rough**2 * used).sum()) / expected
    lit_pixels = photons**2 / float(counts.double().square().sum())
    factor = _VARIANCE_FACTOR * (1 + 5 / math.sqrt(lit_pixels))
    if finest * factor < 1:
        ratio, cause = (
            finest,
            "a wrong gain or offset, or correlated noise from smoothing or resampling",
        )
    elif finest > factor and fitted > 0.9 * factor:
        ratio, cause = fitted, "a wrong gain (camera units, not photons), or read noise"
    else:
        return None
    return (
        f"the residual's variance is about {ratio:.2g} times Poisson's; the likely cause is {cause}"
    )
