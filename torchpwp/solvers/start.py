"""The image that the iterations start from: a least-squares fit of the counts, in a few steps."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp._backend.linear import TensorMap
from torchpwp.models.likelihood import Likelihood
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.priors.total_variation import Gradient

# Set by the start's distance from the solution, on the fitted draws of `experiments.penalties`.
_STEPS = 2, 3  # Of conjugate gradients, before and after the image is first clipped at zero.
_GRADIENT = 0.6  # The difference between neighbours that is expected, over the image's level.
# A pixel's step is scaled by powers of its sensitivity and of its value, each over the mean.
_SENSITIVITY_POWER, _LEAST_SENSITIVITY = -0.4, 0.1
_VALUE_POWER, _LEAST_VALUE = 0.35, 0.05


class Starter(NamedTuple):
    """Computes a problem's first images, in the way that suits its operator."""

    basis: Basis
    inverse: TensorMap | None  # Its own rough inverse, such as FDK.
    convolves: bool  # The bound on HᵀH is then so tight that one step is enough.

    def first_images(
        self, operator: LinearMap, likelihood: Likelihood, majorant: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The level of the best flat image, that image after one damped step, and the start."""
        counts = likelihood.counts
        flat = operator.forward(counts.new_ones(1, *self.basis.shape))
        if flat.shape[1:] != counts.shape[1:]:
            raise ValueError(
                f"the counts have shape {tuple(counts.shape[1:])}, but the operator gives "
                f"{tuple(flat.shape[1:])}; check its adjoint, image_ndim and data_ndim"
            )
        target, tiny = likelihood.rough_inverse(), torch.finfo(counts.dtype).tiny
        level = (likelihood.mean(target * flat) / (likelihood.mean(flat**2) + tiny)).clamp_min(0)
        if self.inverse is not None:
            start = _along_the_inverse(operator, likelihood, self.inverse, target)
            return level, start, start
        misfit = likelihood.masked(target - per_sample(level, flat) * flat)
        step = self.basis.filter(operator.adjoint(misfit), damped_inverse(majorant))
        rough = (per_sample(level, step) + step).clamp_min(0)
        if self.convolves:
            return level, rough, rough
        del misfit, step
        return level, rough, self._fitted(operator, likelihood, majorant, level, flat, target)

    def _fitted(
        self,
        operator: LinearMap,
        likelihood: Likelihood,
        majorant: Tensor,
        level: Tensor,
        flat: Tensor,
        target: Tensor,
    ) -> Tensor:
        """Conjugate gradients from a flat image, with a Wiener filter's penalty on roughness.

        A ray counts by its exposure. A pixel's step grows where attenuation hides it, and then
        shrinks where the image is dark, as in MLEM.
        """
        typical = likelihood.background + per_sample(likelihood.mean_count(), target)
        weights = likelihood.masked(1 / likelihood.sensitivity(typical).expand_as(target))
        weights = _over(weights, likelihood.mean(weights))
        seen = operator.adjoint(weights * flat).abs()
        by_depth = (_over(seen, sample_mean(seen)) + _LEAST_SENSITIVITY) ** _SENSITIVITY_POWER
        tv = Gradient((1.0,) * len(self.basis.shape), self.basis.periodic)
        signal = likelihood.curvature() * (_GRADIENT * level) ** 2
        stiffness = per_sample(1 / (signal + 1e-2 / sample_mean(majorant)), seen)
        gain = 1 / (1 / damped_inverse(majorant) + stiffness * tv.majorant(self.basis, seen))

        def bent(x: Tensor) -> Tensor:
            return stiffness * tv.adjoint(tv.transform(x))

        x, scaling = per_sample(level, seen).expand_as(seen), by_depth
        misfit = target - per_sample(level, flat) * flat
        for number, steps in enumerate(_STEPS):
            if number:  # Start again from x ≥ 0, with short steps where it is dark.
                misfit = target - operator.forward(x)
                scaling = by_depth * (_over(x, sample_mean(x)) + _LEAST_VALUE) ** _VALUE_POWER
            direction, before = torch.zeros_like(x), torch.zeros_like(level)
            for _ in range(steps):
                gradient = operator.adjoint(weights * misfit) - bent(x)
                scaled = scaling * self.basis.filter(scaling * gradient, gain)
                slope = _dot(gradient, scaled)
                direction, before = scaled + _over(per_sample(slope, x) * direction, before), slope
                change = operator.forward(direction)
                length = _over(
                    slope, _dot(weights * change, change) + _dot(bent(direction), direction)
                )
                x = x + per_sample(length, x) * direction
                misfit = misfit - per_sample(length, change) * change
            x = x.clamp_min(0)
        return x


def damped_inverse(majorant: Tensor, damping: float = 1.0) -> Tensor:
    """The filter 1 / (HᵀH + damping · its mean)."""
    return 1 / (majorant + damping * per_sample(sample_mean(majorant), majorant))


def _along_the_inverse(
    operator: LinearMap, likelihood: Likelihood, inverse: TensorMap, target: Tensor
) -> Tensor:
    """Two steps along the operator's own inverse, each as far as lowers the misfit most."""
    x = target.new_zeros(())
    for first in True, False:
        misfit = likelihood.masked(target if first else target - operator.forward(x))
        change = likelihood.masked(operator.forward(step := inverse(misfit)))
        length = _over(_dot(change, misfit), _dot(change, change))
        x = torch.addcmul(x, per_sample(length, step), step).clamp_min(0)
    return x


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return each sample's inner product."""
    return (first * second).flatten(1).sum(1)


def _over(values: Tensor, sizes: Tensor) -> Tensor:
    """Divide each sample by its size. Blank counts make that zero, and the values too."""
    return values / per_sample(sizes + (sizes == 0), values)
