"""Isotropic total variation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpwp._core import checks
from torchpwp._operators.basis import Basis
from torchpwp._priors.base import Prior, Regularizer, Scene


def project_on_ball(q: Tensor) -> Tensor:
    """Shrink each pixel's vector (dimension 1) to length 1: the dual of the paper's shrinkage."""
    return q * (q * q).sum(1, keepdim=True).clamp_min(1).rsqrt()


@dataclass(frozen=True)
class Gradient(Regularizer):
    """K stacks the forward differences along each axis, each times its factor."""

    factors: tuple[float, ...]
    periodic: bool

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
        return project_on_ball(torch.addcmul(old, beta, t))

    def majorant(self, basis: Basis, like: Tensor) -> Tensor:
        axes = zip(self.factors, basis.frequencies(), strict=True)
        terms = [torch.as_tensor((2 * f * np.sin(w / 2)) ** 2).to(like) for f, w in axes]
        return sum(terms[1:], terms[0])


class TotalVariation(Prior):
    """R(x) = Σ ‖∇x‖, on forward differences. It wraps round the edge only under a periodic blur.

    Args:
        spacing: The size of a voxel along each axis. Only the ratios matter: differences are
            taken per unit of the smallest size.
    """

    def __init__(self, *, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        self.spacing = None
        if spacing is not None:
            self.spacing = tuple(checks.check_number(size, "spacing") for size in spacing)

    def extra_repr(self) -> str:
        return "" if self.spacing is None else f"spacing={self.spacing}"

    def _prepare(self, scene: Scene) -> Regularizer:
        ndim = len(scene.basis.shape)
        spacing = self.spacing or (1.0,) * ndim
        if len(spacing) != ndim:
            raise ValueError(f"spacing has {len(spacing)} values, but the image has {ndim} axes")
        return Gradient(tuple(min(spacing) / size for size in spacing), scene.basis.periodic)
