"""Summaries of a residual that tell under-fitting from over-fitting."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpwp._backend.batches import sample_mean
from torchpwp.criteria.whiteness import standardized_residual, variance
from torchpwp.models.base import Likelihood


def residual(likelihood: Likelihood, rate: Tensor, *, center: bool = True) -> Tensor:
    """Return the standardized residual that whiteness scores, for a flat batch."""
    counts = likelihood.unclipped().counts.expand_as(rate)
    mask = likelihood.mask if likelihood.judged is None else likelihood.judged
    z = standardized_residual(rate, counts, mask, rate.ndim - 1, center=center)
    return likelihood.destriped(z)


def dispersion(likelihood: Likelihood, rate: Tensor) -> Tensor:
    """The residual's variance over Poisson's. Pixels that expect no photon do not count."""
    counts = likelihood.unclipped().counts.expand_as(rate)
    floored = variance(rate, counts, likelihood.mask, rate.ndim - 1)
    expected = likelihood.mean(rate / floored).clamp_min(1e-6)
    return likelihood.mean((counts - rate) ** 2 / floored) / expected


def neighbour_correlation(z: Tensor) -> Tensor:
    """Correlation at lag 1, in standard deviations of what white noise gives.

    Smoothing too much leaves structure behind and makes it positive. Following the noise removes
    the low frequencies and makes it negative.
    """
    products = neighbour_products(z)
    total = sum(map(sample_mean, products), torch.zeros_like(sample_mean(z)))
    power = sample_mean(z * z).clamp_min(torch.finfo(z.dtype).tiny)
    return total / power * (z.shape[1:].numel() / max(len(products), 1)) ** 0.5


def neighbour_products(z: Tensor) -> list[Tensor]:
    """Return the products of neighbouring values, along each axis that has any."""
    sizes = enumerate(z.shape[1:], 1)
    return [z.narrow(dim, 0, n - 1) * z.narrow(dim, 1, n - 1) for dim, n in sizes if n > 1]
