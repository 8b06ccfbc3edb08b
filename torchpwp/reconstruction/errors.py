"""Error maps for the samples of a task, under the priors that they were checked for."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpwp.priors.total_variation import TotalVariation
from torchpwp.reconstruction.priors import shipped
from torchpwp.reconstruction.task import Task
from torchpwp.selection.search import Choice
from torchpwp.solvers.network.stage import expected_error
from torchpwp.solvers.network.unet import Network
from torchpwp.solvers.network.views import UnservedError, views_of

_SERVED = ("network", "adapt", "auto", "tv", "weighted-tv", "gaussian")


def check_served(task: Task) -> None:
    """Before any solving."""
    prior = task.method.prior
    plain = type(prior) is TotalVariation and prior.weights is None
    if not (plain or isinstance(prior, Network) or prior in _SERVED):
        name = prior if isinstance(prior, str) else f"a {type(prior).__name__}"
        raise ValueError(f"errors are not known under {name}; use one of {', '.join(_SERVED)}")
    with contextlib.suppress(UnservedError):
        if task.operator.image_ndim == 2:
            views_of(task.operator, task.likelihood, task.leading)
            return
    raise ValueError("errors are known only for 2-D images, under no blur, a convolution or a scan")


def error_maps(task: Task, choices: Sequence[Choice], winners: Sequence[str]) -> Tensor:
    views = views_of(task.operator, task.likelihood, task.leading)
    network, maps = shipped("errors", task.likelihood.counts.device), []
    for sample, choice in enumerate(choices):
        prior = winners[sample] if winners else task.method.prior
        learned = prior == "network" or isinstance(prior, Network)
        view = views(slice(sample, sample + 1))
        maps.append(expected_error(network, view, choice.image, learned=learned))
    return torch.cat(maps)
