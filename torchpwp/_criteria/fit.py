"""Summaries of a residual that tell under-fitting from over-fitting."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpwp._core.batches import sample_mean
from torchpwp._criteria.whiteness import standardized_residual, variance
from torchpwp._models.base import Likelihood


def residual(likelihood: Likelihood, rate: Tensor, *, center: bool = True) -> Tensor:
    counts = likelihood.counts.expand_as(rate)
    return standardized_residual(rate, counts, likelihood.mask, rate.ndim - 1, center=center)


def dispersion(likelihood: Likelihood, rate: Tensor) -> Tensor:
    """The residual's variance over Poisson's. Pixels that expect no photon do not count."""
    counts = likelihood.counts.expand_as(rate)
    floored = variance(rate, counts, likelihood.mask, rate.ndim - 1)
    expected = likelihood.mean(rate / floored).clamp_min(1e-6)
    return likelihood.mean((counts - rate) ** 2 / floored) / expected


def neighbour_correlation(z: Tensor) -> Tensor:
    """Correlation at lag 1, in standard deviations of what white noise gives.

    Smoothing too much leaves structure behind and makes it positive. Following the noise removes
    the low frequencies and makes it negative.
    """
    dims = [dim for dim in range(1, z.ndim) if z.shape[dim] > 1]
    total = torch.zeros_like(sample_mean(z))
    for dim in dims:
        pairs = z.shape[dim] - 1
        total = total + sample_mean(z.narrow(dim, 0, pairs) * z.narrow(dim, 1, pairs))
    power = sample_mean(z * z).clamp_min(torch.finfo(z.dtype).tiny)
    return total / power * (z.shape[1:].numel() / max(len(dims), 1)) ** 0.5
