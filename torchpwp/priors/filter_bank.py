"""Learned filters under a convex penalty.

Images (samples, 1, H + k − 1, W + k − 1), filters (count, 1, k, k) and responses (samples, count,
H, W) enter one trilinear form. Each function here gives one of them from the other two, so the
three are each other's derivatives. On the CPU that is four times faster than autograd's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.grad import conv2d_weight

from torchpwp._backend.batches import per_sample
from torchpwp._backend.checks import check_integer
from torchpwp._backend.devices import ieee_convolutions
from torchpwp._backend.matmul import matmul
from torchpwp._backend.modes import needs_grad, tracing, transformed
from torchpwp._backend.tables import table
from torchpwp.operators.basis import Basis
from torchpwp.priors.base import Prior, Regularizer, Scene
from torchpwp.priors.weight_network import WeightNetwork

_ORIENTATIONS = 4
# Adam moves every parameter at about the same rate, and these logarithms have far to go.
_LOG_SCALE = 8.0
_FILTER_NORM = 0.5  # Stored weights depend on this and on the scale.
# Heuristic starting values, which training moves: the logs for TV's pair and for a learned one,
_LOG_WEIGHTS, _LOG_ROUNDINGS = (0.0, -4.5), (-7.0, -3.0)
_FIRST_SIGMA, _SIGMA_RATIO, _FIRST_NORM = 0.7, 1.6, 0.3  # and the filters' widths and size.


class FilterBank(Prior):
    """R(x) = Σ over pixels and pairs of w · huber(‖(k₁ ∗ x, k₂ ∗ x)‖), for 2-D images.

    The first pair is TV's. Each of the `pairs` learned ones, an odd and an even filter, is used in
    four orientations. They start with almost no weight, so the untrained prior is nearly TV.

    Args:
        pairs: How many pairs of filters are learned.
        size: The filters' side in pixels, an odd number.
        width: The channels of the `WeightNetwork` that sets w from a quick first reconstruction.
            With 0, w is the same at every pixel. Either way the solver's problem is convex.
        depth: That network's residual blocks.

    >>> ADMM(Emission(Identity()), FilterBank(), iterations=2)(torch.ones(8, 8)).shape
    torch.Size([8, 8])
    """

    def __init__(self, pairs: int = 1, size: int = 5, *, width: int = 32, depth: int = 3) -> None:
        super().__init__()
        self.pairs = check_integer(pairs, "pairs")
        self.size = check_integer(size, "size", minimum=3)
        if size % 2 == 0:
            raise ValueError(f"size must be odd, not {size}")
        self.width, self.depth = check_integer(width, "width", minimum=0), depth
        self.filters = nn.Parameter(_derivatives_of_gaussians(pairs, size))
        self.log_weights, self.log_rounding = (
            nn.Parameter(torch.tensor([tv] + [learned] * pairs) / _LOG_SCALE)
            for tv, learned in (_LOG_WEIGHTS, _LOG_ROUNDINGS)
        )
        groups = 1 + _ORIENTATIONS * pairs
        self.network = WeightNetwork(groups, width=width, depth=depth) if width else None

    def extra_repr(self) -> str:
        return f"pairs={self.pairs}, size={self.size}"

    def _kernels(self) -> Tensor:
        """Return the filters, as (2, groups, size, size).

        Mirroring maps the set to itself, so cosines diagonalize KᵀK.
        """
        odd = self.filters[0] - self.filters[0].flip(-2, -1)
        even = self.filters[1] + self.filters[1].flip(-2, -1)
        learned = torch.stack([odd, even - even.mean((-2, -1), keepdim=True)])
        learned = _FILTER_NORM * learned / learned.norm(dim=(-2, -1), keepdim=True)
        turned = torch.stack([learned, learned.flip(-1), learned.mT, learned.mT.flip(-1)], 2)
        middle = self.size // 2
        tv = learned.new_zeros(2, 1, self.size, self.size)
        tv[..., middle, middle] = -1
        tv[0, :, middle + 1, middle] = tv[1, :, middle, middle + 1] = 1
        return torch.cat([tv, turned.flatten(1, 2)], 1)

    def regularizer_for(self, scene: Scene) -> Regularizer:
        like, shape = scene.start, scene.basis.shape
        if len(shape) != 2:
            raise ValueError(f"FilterBank needs 2-D images, not shape {shape}")

        def per_group(logs: Tensor) -> Tensor:
            logs = torch.cat([logs[:1], logs[1:].repeat_interleave(_ORIENTATIONS)])
            return (_LOG_SCALE * logs.to(like)).exp()[None, None, :, None, None]

        weights, rounding = per_group(self.log_weights), per_group(self.log_rounding)
        if self.network is not None:
            weights = weights * self.network(scene.guide())[:, None]
        rows, columns = (_extended(n, self.size // 2, scene.basis.periodic, like) for n in shape)
        kernels = self._kernels().to(like).flatten(0, 1)[None, :, None]
        rounding = rounding * per_sample(scene.noise, rounding)
        return _Filtered(kernels, weights, rounding, rows, columns)


def _derivatives_of_gaussians(pairs: int, size: int) -> Tensor:
    """Return the first filters: first and second derivatives of Gaussians."""
    offsets = torch.arange(size) - size // 2
    along = offsets[:, None] * math.sin(math.pi / 8) + offsets * math.cos(math.pi / 8)
    sigmas = _FIRST_SIGMA * _SIGMA_RATIO ** torch.arange(pairs)[:, None, None]
    bell = torch.exp(-(offsets[:, None] ** 2 + offsets**2) / (2 * sigmas**2))
    filters = torch.stack([along * bell, ((along / sigmas) ** 2 - 1) * bell])
    return _FIRST_NORM * filters / filters.norm(dim=(-2, -1), keepdim=True)


def _extended(size: int, margin: int, periodic: bool, like: Tensor) -> Tensor:
    """The source of each pixel along a padded axis."""
    indices = np.pad(np.arange(size), margin, "wrap" if periodic else "symmetric")
    return table(indices[None], like, torch.int64)


@dataclass(frozen=True)
class _Filtered(Regularizer):
    """The regularizer of a `FilterBank`, whose Kx is (samples, 2, groups, H, W).

    Tensors with a first dimension of 1 are shared among the samples.
    """

    kernels: Tensor
    weights: Tensor
    rounding: Tensor
    rows: Tensor
    columns: Tensor

    def transform(self, x: Tensor) -> Tensor:
        padded = x.index_select(1, self.rows[0]).index_select(2, self.columns[0])
        return correlate(padded[:, None], self.kernels[0]).unflatten(1, (2, -1))

    def adjoint(self, t: Tensor) -> Tensor:
        padded = spread(self.kernels[0], t.flatten(1, 2))[:, 0]
        height, width = t.shape[-2:]
        folded = t.new_zeros(len(t), height, padded.shape[2]).index_add(1, self.rows[0], padded)
        return t.new_zeros(len(t), height, width).index_add(2, self.columns[0], folded)

    def multiplier(self, t: Tensor, old: Tensor, beta: Tensor) -> Tensor:
        q = torch.addcmul(old, beta, t)
        first, second = q.split(1, 1)
        square = torch.addcmul(first * first, second, second)
        inside = 1 / (1 + beta * self.rounding)
        return q * (self.weights * square.clamp_min(1e-12).rsqrt()).clamp(max=inside)

    def majorant(self, basis: Basis, like: Tensor) -> Tensor:
        offsets = np.arange(self.kernels.shape[-1])
        waves = (np.exp(1j * np.outer(w, offsets)) for w in basis.frequencies())
        rows, columns = (table(wave, like, like.dtype.to_complex()) for wave in waves)
        responses = matmul(matmul(rows, self.kernels[0, :, 0].to(rows.dtype)), columns.T)
        return (responses.real**2 + responses.imag**2).sum(0)


def correlate(images: Tensor, filters: Tensor) -> Tensor:
    """Return the responses of the filters to the images."""
    return _solve_for(2, images, filters)


def spread(filters: Tensor, responses: Tensor) -> Tensor:
    """Return the adjoint of `correlate` in the images."""
    return _solve_for(0, filters, responses)


def _images(filters: Tensor, responses: Tensor) -> Tensor:
    """Return the form's derivative in the images."""
    margin, count = filters.shape[-1] - 1, len(filters)
    parts = functional.conv2d(responses, filters.flip(-2, -1), padding=margin, groups=count)
    return parts.sum(1, keepdim=True)


def _filters(images: Tensor, responses: Tensor) -> Tensor:
    """Return the form's derivative in the filters."""
    size = images.shape[-1] - responses.shape[-1] + 1
    return conv2d_weight(images, (responses.shape[1], 1, size, size), responses)


_FORMS: tuple[Any, ...] = (_images, _filters, functional.conv2d)


def _solve_for(missing: int, *known: Tensor) -> Tensor:
    """Return the images (0), the filters (1) or the responses (2), from the other two."""
    if needs_grad(*known) and not (transformed() or tracing()):
        return _Trilinear.apply(missing, *known)
    with ieee_convolutions():
        return _FORMS[missing](*known)


class _Trilinear(torch.autograd.Function):
    """`_solve_for` with a backward pass that calls it again for the other two roles."""

    @staticmethod
    def forward(ctx: Any, missing: int, *known: Tensor) -> Tensor:
        ctx.missing = missing
        ctx.save_for_backward(*known)
        with ieee_convolutions():
            return _FORMS[missing](*known)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        three = list(ctx.saved_tensors)
        three.insert(ctx.missing, grads[0])
        known = [role for role in range(3) if role != ctx.missing]
        return None, *(
            _solve_for(role, *three[:role], *three[role + 1 :]) if needed else None
            for role, needed in zip(known, ctx.needs_input_grad[1:], strict=True)
        )
