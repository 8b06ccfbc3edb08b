"""The data term of a flat batch of counts, and what the solver asks of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp._backend.devices import drawing_device, generator_on
from torchpwp._backend.kernels.fusion import Kernels, fused
from torchpwp._backend.numerics import relax

# Heuristics for the first state and the penalties. They set the solver's speed, not its limit.
_LEAST_SQUARED_SCALE = 1e-4  # Over the square of its mean.


@dataclass(frozen=True)
class Likelihood:
    """The term KL(λ(t); y) for a flat batch of counts, as a function of t = Hx.

    Read noise of variance σ² is in both the counts and the background. The sum then has the mean
    and the variance of a Poisson count, so all that holds for one holds nearly for it.
    """

    counts: Tensor
    scale: Tensor  # The exposure or the flux.
    background: Tensor
    mask: Tensor | None  # 1 where a pixel is used, and 0 where not.
    read_variance: Tensor | None = None
    below: Tensor | None = None  # What clipping the shifted counts at zero added to them.
    striped: Tensor | None = None  # 1 for a sinogram whose columns may keep an error of their own.
    judged: Tensor | None = None  # A narrower mask, for whiteness alone.
    share: float = 1.0  # Of the measured photons, if the others were held out.

    linear: ClassVar[bool] = False  # Whether λ = scale · t + background, as in emission.
    attenuates: ClassVar[bool] = False  # Whether λ = scale · exp(−t) + background.
    positivity_factor: ClassVar[float] = 1  # On the automatic penalty of x ≥ 0.
    # A good μ, over the noise in a pixel of the image: a heuristic that trained priors depend on.
    typical_pull: ClassVar[float]
    # Whether the image's slope in a count of 0 has no bound. Such a count then gets no gradient.
    steep_at_zero: ClassVar[bool] = False
    memory_bound: ClassVar[bool] = False  # Whether `update` waits on memory, and not on arithmetic.

    def rate(self, t: Tensor) -> Tensor:
        """Return the rate λ in photons, for t = Hx."""
        raise NotImplementedError

    def multiplier(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> Tensor:
        """β · (q − prox(q)) at q = t + old/β, where prox is that of (μ/β) · KL."""
        raise NotImplementedError

    def update(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        """Take ADMM's step for the data, and return the new multiplier and the force on t."""
        return relax(old, self.multiplier(t, old, per_sample(mu, t), per_sample(beta, t)))

    def _fused_update(
        self, kernels: Kernels, inputs: tuple[Tensor, ...], *constants: Any
    ) -> tuple[Tensor, ...]:
        """Run `update` on (t, old, counts, μ, β), through a kernel if there is one."""
        kind = type(self)

        def plain(t: Tensor, old: Tensor, counts: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
            mu, beta, scale, background, mask = others
            rebuilt = kind(counts, scale, background, mask if mask.numel() > 1 else None)
            return Likelihood.update(rebuilt, t, old, mu, beta)

        mask = self.counts.new_ones((1,) * self.counts.ndim) if self.mask is None else self.mask
        return fused(kernels, plain, (*inputs, self.scale, self.background, mask), *constants)

    def rough_inverse(self) -> Tensor:
        """Return the t whose rate equals the noisy counts."""
        raise NotImplementedError

    def slope(self, rate: Tensor) -> Tensor:
        """dλ/dt at `rate`."""
        raise NotImplementedError

    def sensitivity(self, rate: Tensor) -> Tensor:
        """|dt/dλ| near `rate`, kept finite."""
        raise NotImplementedError

    def curvature(self) -> Tensor:
        """A typical second derivative of KL in t for each sample: 1 / the variance of t."""
        raise NotImplementedError

    def first_pull(self, smooth: Callable[[], Tensor]) -> Tensor:
        """Return the first multiplier per unit of μ. `smooth()` is t for a smooth estimate."""
        return torch.zeros_like(self.counts)

    def falls(self) -> Tensor | bool:
        """Whether the rate falls as t rises."""
        return self.attenuates

    def split(self, share: float, generator: torch.Generator | None) -> tuple[Likelihood, Tensor]:
        """Hold out `share` of the photons.

        Return the likelihood of the rest, and the held-out counts, scaled to have the same mean.
        """
        taken, rest = photons_taken(self.counts, share, generator), 1 - share
        counts = (self.counts - taken).clamp_min(0)
        left = replace(self.times(rest), counts=counts, share=self.share * rest)
        unseen = taken * rest / share
        return left, unseen if left.below is None else unseen - left.below

    def times(self, factor: Any) -> Likelihood:
        """The likelihood as if each sample had `factor` times the photons."""
        names = ("counts", "scale", "background", "read_variance", "below")
        arrays = {name: v for name in names if (v := getattr(self, name)) is not None}
        factor = per_sample(factor, self.counts) if isinstance(factor, Tensor) else factor
        return replace(self, **{name: factor * values for name, values in arrays.items()})

    def unclipped(self) -> Likelihood:
        """The likelihood of counts that may be negative, but whose sums are right."""
        if self.below is None:
            return self
        return replace(self, counts=self.counts - self.below, below=None)

    def unshifted(self, values: Tensor) -> Tensor:
        """A rate or counts without the variance of the read noise, as the user knows them."""
        return values if self.read_variance is None else values - self.read_variance

    def measured(self) -> Tensor:
        """Return the counts as the user gave them, with zeros where they are masked."""
        return self.masked(self.unshifted(self.unclipped().counts))

    def masked(self, values: Tensor) -> Tensor:
        """Return `values`, with zeros where the counts are masked."""
        return values if self.mask is None else values * self.mask

    def mean(self, values: Tensor) -> Tensor:
        """Each sample's mean over the pixels in use."""
        if self.mask is None:
            return sample_mean(values)
        return sample_mean(values * self.mask) / sample_mean(self.mask)

    def destriped(self, z: Tensor) -> Tensor:
        """Subtract each striped column's mean from a residual, since it says nothing of μ."""
        if self.striped is None:
            return z
        used = self.masked(torch.ones_like(z)).sum(1, keepdim=True).clamp_min(1)
        return self.masked(z - self.striped * z.sum(1, keepdim=True) / used)

    def inverse_scale(self) -> Tensor:
        """1 / scale, damped where the scale is so low that dividing would give mostly noise."""
        floor = per_sample(_LEAST_SQUARED_SCALE * sample_mean(self.scale) ** 2, self.scale)
        return self.scale / (self.scale**2 + floor)

    def mean_count(self) -> Tensor:
        """Each sample's mean count. It is never zero, since one photon is added to the frame."""
        return self.mean(self.counts) + 1 / self.counts.shape[1:].numel()


def photons_taken(counts: Tensor, share: float, generator: torch.Generator | None) -> Tensor:
    """Draw each photon with chance `share`, on the generator's device or else on the counts'.

    So a generator of the CPU gives the same draw for any device.
    """
    device = drawing_device(counts.device if generator is None else generator.device)
    values = counts.detach().to(device).double()
    # Counts that are no whole numbers go in so many equal pieces.
    whole = torch.maximum(values.round(), values.sign())
    taken = torch.binomial(whole, torch.full_like(whole, share), generator_on(device, generator))
    return (taken * (values / whole.clamp_min(1))).to(counts)
