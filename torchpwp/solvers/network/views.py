"""Recognize the kinds of physics that the network serves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import restore_leading, take
from torchpwp._backend.modes import readable
from torchpwp.models.base import Likelihood
from torchpwp.operators.algebra import Stack
from torchpwp.operators.base import Identity, LinearOperator
from torchpwp.operators.binning import Bin
from torchpwp.operators.blur import Blur
from torchpwp.operators.maps import LinearMap
from torchpwp.operators.tomography.radon import Radon
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem
from torchpwp.solvers.network.blurred import Blurred
from torchpwp.solvers.network.evidence import View
from torchpwp.solvers.network.scanned import Scanned, Sliced

_CONVOLUTION_TOLERANCE = 0.02  # A relative error. A heuristic, with no recorded fit.


class UnservedError(ValueError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"the network cannot serve {what}: it takes 2-D images, under Emission with no blur "
            'or a convolution, or under a Radon, a Bin or a Stack; use the prior "tv"'
        )


def views_of(
    operator: LinearOperator,
    likelihood: Likelihood,
    leading: tuple[int, ...],
    source: LinearOperator | None = None,
    *,
    custom: bool = False,
) -> Callable[[slice], View]:
    """The view of any part of the flat batch.

    `source` stands in for `operator` where the batch is a choice of that operator's samples.
    `custom` is for a user's module, which may have any operator, as no weights of ours must fit it.
    """
    source, name = source or operator, type(operator).__name__
    if operator.image_ndim == 3 and any(isinstance(part, Radon) for part in operator.modules()):
        volumes = build_problem(source, likelihood, TotalVariation(), leading)
        return lambda part: Sliced(take(volumes, part))
    if operator.image_ndim != 2:
        raise UnservedError(f"{name} from {operator.image_ndim}-D to {operator.data_ndim}-D")
    if custom:
        blurred = type(operator) is Identity and likelihood.linear
    else:
        blurred = not any(isinstance(part, Radon | Bin | Stack) for part in operator.modules())
    if blurred:
        return _blurred(operator, likelihood, leading, source)
    problem = build_problem(source, likelihood, TotalVariation(), leading)
    return lambda part: Scanned(take(problem, part))


def _blurred(
    operator: LinearOperator,
    likelihood: Likelihood,
    leading: tuple[int, ...],
    source: LinearOperator,
) -> Callable[[slice], View]:
    name, counts = type(operator).__name__, likelihood.counts
    if not likelihood.linear:
        raise UnservedError(f"Transmission through {name}")
    shape = source.image_shape_for(restore_leading(counts, leading))
    if shape != counts.shape[1:]:
        raise UnservedError(f"{name}, which changes the image's shape")
    ready = source.as_linear_map(shape, counts, leading)
    psfs = None
    if type(operator) is not Identity:
        impulse = counts.new_zeros(1, *shape)
        impulse[0, shape[0] // 2, shape[1] // 2] = 1
        psfs = ready.forward(impulse)
        if type(operator) is not Blur and not _convolves(ready, psfs):
            raise UnservedError(f"{name}, which is no convolution")
    return lambda part: Blurred(
        take(ready, part), take(likelihood, part), take(psfs, part), operator.periodic
    )


@torch.no_grad()
def _convolves(operator: LinearMap, psfs: Tensor) -> bool:
    """Whether it acts as its impulse response does, away from the edges."""
    shape = psfs.shape[1:]
    probe = psfs.new_tensor(np.random.default_rng(0).random((1, *shape)))
    transfer = torch.fft.rfft2(psfs.roll([-(n // 2) for n in shape], (1, 2)))
    expected = torch.fft.irfft2(torch.fft.rfft2(probe) * transfer, shape)
    middle = (..., *(slice(n // 4, n - n // 4) for n in shape))
    miss, size = (
        t[middle].flatten(1).norm(dim=1) for t in (operator.forward(probe) - expected, expected)
    )
    close = readable((miss <= _CONVOLUTION_TOLERANCE * size) & (psfs.sum((1, 2)) > 0))
    return close is None or bool(close.all())
