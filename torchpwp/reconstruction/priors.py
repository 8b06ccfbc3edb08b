"""The priors that have names."""

from __future__ import annotations

import functools
from pathlib import Path

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.batches import per_sample, restore_leading, sample_mean
from torchpwp._backend.messages import nearest
from torchpwp._backend.modes import building_constants
from torchpwp.operators.blur import smoothed
from torchpwp.priors.base import Prior
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.reconstruction.task import Task
from torchpwp.training.checkpoints import SHIPPED, load_prior, shipped_file

NAMES = ("tv", "weighted-tv", "gaussian", "auto", "adapt", *SHIPPED)
# Of "weighted-tv", set by hand: the pixels that it averages over, and the counts of black.
_WIDTH, _DARK = 2, 0.1


def read_prior(name: nn.Module | str | None) -> nn.Module | str:
    """One of the names, or the prior in the file of that name."""
    if isinstance(name, nn.Module) or name is None or name in NAMES:
        return "tv" if name is None else name
    if not Path(name).is_file():
        hint = nearest(name, NAMES)
        raise ValueError(f"--prior {name} is no file, nor one of {', '.join(NAMES)}{hint}")
    return load_prior(name)


def prior_for(task: Task, prior: nn.Module | str) -> nn.Module:
    if not isinstance(prior, str):
        return prior
    if checks.check_choice(prior, "prior", NAMES) in SHIPPED:
        return shipped(prior, task.likelihood.counts.device)
    if prior == "tv":
        return TotalVariation(spacing=task.method.spacing)
    weights = weights_by_brightness(task)
    mean = task.method.mean_weight or per_sample(sample_mean(weights), weights)
    return TotalVariation(
        restore_leading(weights / mean, task.leading), spacing=task.method.spacing
    )


@functools.lru_cache(maxsize=8)
def shipped(name: str, device: torch.device) -> Prior:
    with building_constants():
        return load_prior(shipped_file(name)).to(device).requires_grad_(False)


def weights_by_brightness(task: Task) -> Tensor:
    """The noise pulls on a pixel as 1/√counts does, so the prior should too."""
    operator, likelihood, leading = task.operator, task.likelihood, task.leading
    if not likelihood.linear:
        raise ValueError('the prior "weighted-tv" is for Emission; for Transmission use "tv"')
    counts = likelihood.counts
    shape = operator.image_shape_for(restore_leading(counts, leading))
    adjoint = operator.as_linear_map(shape, counts, leading).adjoint
    light, area = (
        smoothed(adjoint(likelihood.masked(values)), _WIDTH, operator.periodic).clamp_min(0)
        for values in (counts, torch.ones_like(counts))
    )
    dims = tuple(range(1, light.ndim))
    slack = 1e-3 * area.mean(dims, keepdim=True)
    mean = light.mean(dims, keepdim=True) / area.mean(dims, keepdim=True)
    return ((light + slack * mean) / (area + slack) + _DARK).rsqrt()
