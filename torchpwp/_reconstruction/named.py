"""The priors that have names."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpwp._core.batches import per_sample, restore_leading, sample_mean
from torchpwp._core.modes import building_constants
from torchpwp._models.base import Likelihood
from torchpwp._models.emission import EmissionLikelihood
from torchpwp._operators.base import LinearOperator
from torchpwp._operators.blur.smoothing import smoothed
from torchpwp._priors.base import Prior
from torchpwp._priors.total_variation import TotalVariation
from torchpwp._training.checkpoints import SHIPPED, load_prior, shipped_file

NAMES = ("tv", "weighted-tv", "auto", *SHIPPED)


def named_prior(
    name: str,
    operator: LinearOperator,
    likelihood: Likelihood,
    leading: tuple[int, ...],
    spacing: tuple[float, ...] | None,
    mean_weight: float | None = None,
) -> Prior:
    if name in SHIPPED:
        return _shipped(name, likelihood.counts.device)
    if name == "tv":
        return TotalVariation(spacing=spacing)
    weights = weights_by_brightness(operator, likelihood, leading)
    mean = mean_weight or per_sample(sample_mean(weights), weights)
    return TotalVariation(restore_leading(weights / mean, leading), spacing=spacing)


@functools.lru_cache(maxsize=8)
def _shipped(name: str, device: torch.device) -> Prior:
    with building_constants():
        return load_prior(shipped_file(name)).to(device).requires_grad_(False)


def weights_by_brightness(
    operator: LinearOperator, likelihood: Likelihood, leading: tuple[int, ...]
) -> Tensor:
    """The noise pulls on a pixel as 1/√counts does, so the prior should too."""
    if not isinstance(likelihood, EmissionLikelihood):
        raise ValueError('the prior "weighted-tv" is for Emission; for Transmission use "tv"')
    counts = likelihood.counts
    shape = operator.image_shape_for(restore_leading(counts, leading))
    adjoint = operator.as_linear_map(shape, counts, leading).adjoint
    light, area = (
        smoothed(adjoint(likelihood.masked(values)), 2, operator.periodic).clamp_min(0)
        for values in (counts, torch.ones_like(counts))
    )
    dims = tuple(range(1, light.ndim))
    slack = 1e-3 * area.mean(dims, keepdim=True)
    mean = light.mean(dims, keepdim=True) / area.mean(dims, keepdim=True)
    return ((light + slack * mean) / (area + slack) + 0.1).rsqrt()
