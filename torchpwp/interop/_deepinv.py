"""Use deepinv's physics here, and our loss and layers in deepinv.

Its images are (batch, channels, H, W).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.messages import require
from torchpwp._backend.modes import transformed
from torchpwp.interop._functions import warn_if_inexact
from torchpwp.operators.base import LinearOperator
from torchpwp.solvers.admm import ADMM


class _Physics(LinearOperator):
    """A deepinv `LinearPhysics` as an operator, applied to one channel at a time."""

    def __init__(self, physics: Any, image_shape: Sequence[int], periodic: bool) -> None:
        super().__init__()
        self.physics, self.periodic = physics, periodic
        self.image_shape = checks.check_shape(image_shape, "image_shape")
        tensors = itertools.chain(physics.parameters(), physics.buffers())
        samples = max((len(t) for t in tensors if t.ndim == 2 + len(self.image_shape)), default=1)
        self.per_sample_shape = (samples,) if samples > 1 else ()
        probe = self._converted(torch.ones(samples, 1, *self.image_shape))
        self.image_ndim, self.data_ndim = len(self.image_shape), physics.A(probe).ndim - 2
        warn_if_inexact(self, probe)

    def forward(self, x: Tensor) -> Tensor:
        checks.check_trailing(x, self.image_shape, "image")
        return self._call(self.physics.A, x, self.image_ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._call(self.physics.A_adjoint, y, self.data_ndim)

    def _converted(self, x: Tensor) -> Tensor:
        """`x` on the device and in the precision of the physics' own filter or matrix."""
        tensors = [*self.physics.parameters(), *self.physics.buffers()]
        if uses_astra(self.physics):  # It has neither, but a buffer that marks its device.
            return x.to(tensors[0].device, torch.float32)
        return next((x.to(t) for t in tensors if t.is_floating_point() and t.ndim > 1), x)

    def _call(self, function: Any, x: Tensor, ndim: int) -> Tensor:
        if self.per_sample_shape and x.shape[:-ndim].numel() == 1:
            x = x.reshape(x.shape[-ndim:]).expand(*self.per_sample_shape, *x.shape[-ndim:])
        result = called(function, self._converted(x.reshape(-1, 1, *x.shape[-ndim:])))
        if result.shape[1] != 1:
            raise ValueError(f"the physics must keep one channel, but gave {result.shape[1]}")
        return result.to(x).reshape(*x.shape[:-ndim], *result.shape[2:])


def from_deepinv(physics: Any, image_shape: Sequence[int]) -> LinearOperator:
    """The linear part of a single-channel `LinearPhysics`. Its noise model is not used.

    Args:
        physics: From deepinv. A circular blur makes TV wrap round too.
        image_shape: In pixels, with no batch or channel axis.

    >>> from_deepinv(deepinv.physics.BlurFFT((1, 64, 64), kernel), (64, 64))  # doctest: +SKIP
    """
    kinds = require("deepinv").physics
    if not isinstance(physics, kinds.LinearPhysics):
        raise TypeError(f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}")
    return _Physics(physics, image_shape, wraps_round(physics))


def uses_astra(physics: Any) -> bool:
    """Whether any part of the physics is a `TomographyWithAstra`."""
    kind = require("deepinv").physics.TomographyWithAstra
    return any(isinstance(part, kind) for part in physics.modules())


def called(function: Any, x: Tensor) -> Tensor:
    """Call `function` with a contiguous input and gradient, since ASTRA reads their memory."""
    result = function(x.contiguous())
    if result.requires_grad and not (transformed() or torch.compiler.is_compiling()):
        result.register_hook(lambda grad: grad if grad is None else grad.contiguous())
    return result


def wraps_round(physics: Any) -> bool:
    """Whether the physics is a blur with periodic edges."""
    kinds = require("deepinv").physics
    circular = isinstance(physics, kinds.Blur) and physics.padding == "circular"
    return circular or isinstance(physics, kinds.BlurFFT)


def deepinv_loss(*, background: float = 0.0, center: bool = True) -> nn.Module:
    """`WhitenessLoss` as a deepinv `Loss`, for physics with `PoissonNoise`.

    Args:
        background: In photons.
        center: Subtract the residual's mean first.

    >>> deepinv_loss()(x_net=estimate, y=y, physics=physics)  # doctest: +SKIP
    """
    require("deepinv")
    from torchpwp.interop._deepinv_modules import Whiteness

    return Whiteness(checks.check_number(background, "background", sign="non-negative"), center)


def deepinv_reconstructor(layer: ADMM) -> nn.Module:
    """The layer as a deepinv `Reconstructor`, which turns measurements back into counts first.

    Each call's physics gives the operator and the gain, so images are in deepinv's units.

    Args:
        layer: Its `Emission`, if it has one, gives the background and the mask. Any other model
            is used as it is.

    >>> deepinv_reconstructor(ADMM())(y, physics)  # doctest: +SKIP
    """
    require("deepinv")
    from torchpwp.interop._deepinv_modules import Reconstructor

    return Reconstructor(layer)
