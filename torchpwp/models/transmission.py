"""Counts of photons that pass through an object: CT."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.kernels.fusion import Kernels
from torchpwp._backend.numerics import RELAXATION
from torchpwp.models.base import CountModel
from torchpwp.models.likelihood import Likelihood
from torchpwp.operators.base import LinearOperator


def log_wright_omega(z: Tensor) -> Tensor:
    """The u that solves u + eᵘ = z.

    The search is not recorded. The last step is the solution's Taylor series in z, so autograd
    gets the exact first and second derivatives from it.
    """
    fixed = z.detach()
    soft = torch.nn.functional.softplus(fixed.clamp_min(-20))
    u = (soft * (1 - soft.log1p() / (2 + soft))).log() + (fixed + 20).clamp_max(0)  # Within 2%.
    return _refine(_refine(u, fixed), z)


def _refine(u: Tensor, z: Tensor) -> Tensor:
    """Take one third-order step towards the u that solves u + eᵘ = z."""
    exp = u.exp()
    step = (z - u - exp) / (1 + exp)
    return u + step - 0.5 * exp / (1 + exp) * step * step


def _softly_positive(counts: Tensor) -> Tensor:
    """The counts, raised smoothly to about half a photon where there is none."""
    return 0.5 * (counts + (counts * counts + 1).sqrt()).clamp_min(0.1)


@dataclass(frozen=True)
class TransmissionLikelihood(Likelihood):
    """The data term of λ = flux · exp(−t) + background, with its proximal step."""

    typical_pull = 3.0
    attenuates = True

    def rate(self, t: Tensor) -> Tensor:
        return self.scale * torch.exp(-t) + self.background

    def multiplier(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> Tensor:
        tau = mu / beta
        q = torch.addcdiv(t, old, beta)
        log_flux = (tau * self.scale).log()
        prox = log_flux - log_wright_omega(log_flux + tau * self._beam_counts(t) - q)
        return self.masked(beta * (q - prox))

    def update(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        inputs = t, old, self.counts, mu, beta
        cpu = "transmission" if t.dtype == torch.float32 else None
        return self._fused_update(Kernels(cpu, "counts"), inputs, RELAXATION, True)

    def _beam_counts(self, t: Tensor) -> Tensor:
        """The share of the counts that came through the object, and not from the background.

        With a background the term is not convex. Fitting this share instead minimizes a convex
        upper bound that touches the term at t, so the fixed points are the same.
        """
        beam = self.scale * torch.exp(-t.clamp(-20, 30))
        return self.counts * (beam / (beam + self.background.clamp_min(0)))

    def rough_inverse(self) -> Tensor:
        beam = _softly_positive(self.counts - self.background)
        return (_softly_positive(self.scale) / beam).log()

    def slope(self, rate: Tensor) -> Tensor:
        return self.background - rate

    def sensitivity(self, rate: Tensor) -> Tensor:
        return 1 / _softly_positive(rate - self.background)

    def curvature(self) -> Tensor:
        beam = self.counts**2 / (self.counts + self.background.clamp_min(0) + 1e-6)
        return torch.expm1(self.mean(beam.log1p())) + 1e-3 * self.mean_count()


class Transmission(CountModel):
    """λ = flux · exp(−Hx) + background, with x in attenuation per unit length.

    Args:
        operator: H, usually a `Radon`.
        flux: The photons per cell with no object in the beam. A cell where it is 0 is masked.
        background: Scatter and dark counts, in photons. Like `flux`, a number or an array that
            broadcasts against the counts. An `nn.Parameter` trains.
        mask: True where a cell is used. The counts and flux elsewhere are ignored, even NaN.
        read_noise: The standard deviation of the camera's own noise, in photons: a number or a
            map. With it, counts may be negative.

    >>> Transmission(Identity(), flux=100.0)(torch.tensor([[0.0, 1.0]])).round()
    tensor([[100.,  37.]])
    """

    flux: Tensor
    _scale_name = "flux"

    def __init__(
        self,
        operator: LinearOperator,
        flux: Any,
        *,
        background: Any = 0.0,
        mask: Any = None,
        read_noise: Any = 0.0,
    ) -> None:
        super().__init__(
            operator, exposure=flux, background=background, mask=mask, read_noise=read_noise
        )

    def response(self, projected: Tensor) -> Tensor:
        """g(t) = exp(−t), for `projected` values t = Hx. A subclass may replace it."""
        return torch.exp(-projected)

    def _closed_form(self) -> type[Likelihood] | None:
        return TransmissionLikelihood if type(self).response is Transmission.response else None
