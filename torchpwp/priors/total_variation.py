"""Isotropic total variation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.batches import flatten_samples
from torchpwp._backend.constants import register
from torchpwp._backend.distributed import rank_local
from torchpwp._backend.kernels.fusion import Kernels, fused
from torchpwp._backend.numerics import RELAXATION
from torchpwp._backend.tables import table
from torchpwp.operators.basis import Basis
from torchpwp.priors.base import Prior, Regularizer, Scene


@dataclass(frozen=True)
class Gradient(Regularizer):
    """K stacks the forward differences along each axis, each times its factor."""

    factors: tuple[float, ...]
    periodic: bool
    memory_bound = takes_any_penalty = True

    def transform(self, x: Tensor) -> Tensor:
        differences = []
        for dim, factor in enumerate(self.factors, 1):
            beyond = x.narrow(dim, 0 if self.periodic else -1, 1)
            difference = torch.diff(x, dim=dim, append=beyond)
            differences.append(difference if factor == 1 else factor * difference)
        return torch.stack(differences, 1)

    def adjoint(self, t: Tensor) -> Tensor:
        terms = []
        for dim, (factor, part) in enumerate(zip(self.factors, t.unbind(1), strict=True), 1):
            if self.periodic:
                term = part.roll(1, dim) - part
            else:
                inner, last = part.split([part.shape[dim] - 1, 1], dim)
                edge = torch.zeros_like(last)
                term = torch.cat([edge, inner], dim) - torch.cat([inner, edge], dim)
            terms.append(term if factor == 1 else factor * term)
        return sum(terms[1:], terms[0])

    def multiplier(self, t: Tensor, old: Tensor, beta: Tensor) -> Tensor:
        """Limit each pixel's vector to length 1: the dual of the paper's shrinkage."""
        q = torch.addcmul(old, beta, t)
        return q * (q * q).sum(1, keepdim=True).clamp_min(1).rsqrt()

    def update(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if len(self.factors) not in (2, 3):
            return super().update(*inputs)
        flat = "total_variation" if self.factors == (1, 1) else None
        kernels = Kernels("volume_variation" if len(self.factors) == 3 else flat, "variation")
        return fused(kernels, super().update, inputs, self.factors, self.periodic, RELAXATION)

    def majorant(self, basis: Basis, like: Tensor) -> Tensor:
        axes = zip(self.factors, basis.frequencies(), strict=True)
        terms = [table((2 * f * np.sin(w / 2)) ** 2, like) for f, w in axes]
        return sum(terms[1:], terms[0])


@dataclass(frozen=True)
class _WeightedGradient(Gradient):
    """The regularizer of TV with a weight for each pixel."""

    weights: Tensor
    memory_bound = False

    def multiplier(self, t: Tensor, old: Tensor, beta: Tensor) -> Tensor:
        q = torch.addcmul(old, beta, t)
        inverse_length = (q * q).sum(1, keepdim=True).clamp_min(1e-20).rsqrt()
        return q * (self.weights * inverse_length).clamp_max(1)

    def update(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        def plain(*given: Tensor) -> tuple[Tensor, ...]:
            return Regularizer.update(replace(self, weights=given[-1]), *given[:-1])

        kernels = Kernels("total_variation" if self.factors == (1, 1) else None, None)
        constants = self.factors, self.periodic, RELAXATION
        return fused(kernels, plain, (*inputs, self.weights), *constants)


@rank_local
class TotalVariation(Prior):
    """R(x) = Σ w‖∇x‖, on forward differences. It wraps round the edge only under a periodic blur.

    See Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal algorithms" (1992).

    Args:
        weights: w, which is 1 if None. Either an array that broadcasts against the images, or a
            module such as `WeightNetwork` that maps a guide (samples, 2, H, W) to (samples, 1, H,
            W). What a module or a trained array makes negative counts as 0.
        spacing: The size of a voxel along each axis, in any unit. Only the ratios matter:
            differences are taken per unit of the smallest size.

    >>> TotalVariation(spacing=(0.3, 0.1, 0.1))
    TotalVariation(spacing=(0.3, 0.1, 0.1))
    """

    weights: Tensor | nn.Module | None

    def __init__(self, weights: Any = None, *, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        if weights is None or isinstance(weights, nn.Module):
            self.weights = weights
        else:
            checks.check_values(register(self, "weights", weights), "weights", sign="non-negative")
        self.spacing = None
        if spacing is not None:
            self.spacing = tuple(checks.check_number(size, "spacing") for size in spacing)

    def extra_repr(self) -> str:
        return "" if self.spacing is None else f"spacing={self.spacing}"

    def regularizer_for(self, scene: Scene) -> Regularizer:
        shape = scene.basis.shape
        spacing = self.spacing or (1.0,) * len(shape)
        if len(spacing) != len(shape):
            raise ValueError(f"spacing has {len(spacing)} values, but the image has shape {shape}")
        factors = tuple(min(spacing) / size for size in spacing)
        if self.weights is None:
            return Gradient(factors, scene.basis.periodic)
        if isinstance(self.weights, nn.Module):
            weights = self.weights(scene.guide())
            checks.check_broadcasts(weights, (len(scene.start), 1, *shape), "the network's output")
            weights = weights.expand(len(scene.start), 1, *shape)
        else:
            checks.check_broadcasts(self.weights, (*scene.leading, *shape), "weights")
            weights = flatten_samples(self.weights, scene.leading, len(shape))[:, None]
        weights = weights.to(scene.start).clamp_min(0)
        return _WeightedGradient(factors, scene.basis.periodic, weights)
