"""Counts of emitted photons: microscopy, astronomy, PET."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._backend.kernels.fusion import Kernels
from torchpwp._backend.numerics import RELAXATION
from torchpwp.models.base import CountModel
from torchpwp.models.likelihood import Likelihood

# Heuristics for the first state and the penalties. They set the solver's speed, not its limit.
_STRONGEST_PULL, _DARK_RATE, _PULL_DECAY, _BRIGHT_RATE = 100, 1e-3, 5, 4  # Rates are in photons.


@dataclass(frozen=True)
class EmissionLikelihood(Likelihood):
    """The data term of λ = exposure · t + background, with its closed-form step."""

    typical_pull = 1.0
    linear = memory_bound = steep_at_zero = True

    def rate(self, t: Tensor) -> Tensor:
        # An FFT leaves small negative values where the true result is zero.
        return (self.scale * t + self.background).clamp_min(0)

    def multiplier(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> Tensor:
        """The paper's quadratic root, rearranged so that nothing cancels or divides by zero."""
        tau = mu * self.scale**2 / beta
        rate = self.scale * torch.addcdiv(t, old, beta) + self.background
        gap = rate - tau
        off_zero = (torch.finfo(t.dtype).eps * tau) ** 2  # √0 has no derivative.
        root = (gap * gap + 4 * tau * self.counts + off_zero).sqrt()
        return self.masked(2 * mu * self.scale * (rate - self.counts) / (gap + root + 2 * tau))

    def update(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        kernels = Kernels("emission", "counts")
        return self._fused_update(kernels, (t, old, self.counts, mu, beta), RELAXATION)

    def rough_inverse(self) -> Tensor:
        return (self.counts - self.background) * self.sensitivity(self.counts)

    def slope(self, rate: Tensor) -> Tensor:
        return self.scale.expand_as(rate)

    def sensitivity(self, rate: Tensor) -> Tensor:
        return self.inverse_scale()

    def curvature(self) -> Tensor:
        return self.mean(self.scale**2) / self.mean_count()

    def first_pull(self, smooth: Callable[[], Tensor]) -> Tensor:
        """Return the first multiplier per unit of μ.

        A lone photon in the dark needs a large one, which would otherwise take 100 steps to build
        up.
        """
        rate = self.rate(smooth())
        slope = self.scale * (1 - self.counts / (rate + self.counts / _STRONGEST_PULL + _DARK_RATE))
        return self.masked(slope * torch.exp(-_PULL_DECAY * rate.clamp_max(_BRIGHT_RATE)))


class Emission(CountModel):
    """λ = exposure · Hx + background, with x in counts.

    Args:
        operator: H, such as a `Blur`.
        background: In photons: a number, or an array that broadcasts against the counts. An
            `nn.Parameter` trains.
        exposure: Photons per unit of Hx, in the same forms. A pixel where it is 0 is masked.
        mask: True where a pixel is used. The counts elsewhere are ignored, even NaN.
        read_noise: The standard deviation of the camera's own noise, in photons: a number or a
            map. With it, counts may be negative.

    >>> Emission(Identity(), background=1.0, exposure=2.0)(torch.tensor([[0.0, 3.0]]))
    tensor([[1., 7.]])
    """

    exposure: Tensor

    def response(self, projected: Tensor) -> Tensor:
        """g(t) = t, for `projected` values t = Hx. A subclass may replace it."""
        return projected

    def _closed_form(self) -> type[Likelihood] | None:
        return EmissionLikelihood if type(self).response is Emission.response else None
