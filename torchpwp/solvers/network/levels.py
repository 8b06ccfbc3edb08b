"""Correct the level of large regions in a scan, which a network may miss by a percent or two."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp.models.base import Likelihood
from torchpwp.operators.blur import smoothed
from torchpwp.operators.maps import LinearMap
from torchpwp.solvers.network.evidence import DARK

# The error that is expected: its width in pixels, and its size as a share of the image.
_WIDTH, _SHARE = 8.0, 0.005
_MISFIT_WIDTH = 1.5  # Detector cells, over which the misfit is averaged.
_STEPS = 6  # Of conjugate gradients. The first ones find the largest regions.


def levelled(operator: LinearMap, likelihood: Likelihood, x: Tensor, periodic: bool) -> Tensor:
    """The image times the smooth factor that best explains the counts.

    The factor has a Gaussian prior round 1, so it hardly moves where the counts cannot tell.
    """
    rate = likelihood.rate(operator.forward(x))
    slope, misfit = likelihood.slope(rate), likelihood.masked(likelihood.unclipped().counts - rate)
    # Rays that graze an edge misfit far beyond their noise, and must not set the level.
    variance = torch.maximum(rate + DARK, smoothed(misfit**2, _MISFIT_WIDTH))
    weights = likelihood.masked(slope**2 / variance)
    # Metal has errors of another kind, so nothing counts as more than twice as dense as the body.
    body = (sample_mean(x) / sample_mean((x + torch.finfo(x.dtype).tiny ** 0.5).sqrt())) ** 2
    size = torch.minimum(x, 2 * per_sample(body, x))
    size = size * _SHARE * (2 * math.sqrt(math.pi) * _WIDTH) ** ((x.ndim - 1) / 2)

    def change(white: Tensor) -> Tensor:
        return size * smoothed(white, _WIDTH, periodic)

    def pull(data: Tensor) -> Tensor:
        return smoothed(size * operator.adjoint(data), _WIDTH, periodic)

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return per_sample((first * second).flatten(1).sum(1), x) + torch.finfo(x.dtype).eps

    residual = pull(slope * misfit / variance)
    found, direction = torch.zeros_like(x), residual
    for _ in range(_STEPS):
        bent = direction + pull(weights * operator.forward(change(direction)))
        before = dot(residual, residual)
        length = before / dot(direction, bent)
        found, residual = found + length * direction, residual - length * bent
        direction = residual + dot(residual, residual) / before * direction
    return (x + change(found)).clamp_min(0)
