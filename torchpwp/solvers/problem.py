"""Everything about a reconstruction that does not depend on μ."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp._backend.linear import TensorMap
from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.priors.base import Regularizer

_FLAT_SPECTRUM = 0.6  # The mean of HᵀH over its peak, above which H is hardly a blur. A heuristic.


@dataclass(frozen=True)
class Problem:
    """min over x ≥ 0 of R(x) + μ · KL(λ(Hx); y), for a flat batch."""

    operator: LinearMap
    likelihood: Likelihood
    regularizer: Regularizer
    basis: Basis
    start: Tensor
    first_pull: Tensor
    operator_majorant: Tensor
    prior_majorant: Tensor

    # One number per sample.
    level: Tensor  # The image's mean,
    noise: Tensor  # and the noise in one of its pixels, both in the image's units.
    edges: Tensor  # The typical gradient of the smoothed start, over the noise.
    curvature: Tensor
    peakedness: Tensor

    quick_inverse: TensorMap | None = None
    model: CountModel | None = None  # For a user's `Reconstructor`, which is called with one.

    @property
    def mu_guess(self) -> Tensor:
        """The μ at which the noise pulls on a pixel about as hard as the prior can."""
        return self.likelihood.typical_pull * self.noise

    @property
    def denoises(self) -> bool:
        """For one sample: whether the operator leaves the image nearly as it is."""
        likelihood, majorant = self.likelihood, self.operator_majorant
        emission = likelihood.linear
        alike = emission and likelihood.counts.shape == self.start.shape
        return alike and bool(majorant.mean() > _FLAT_SPECTRUM * majorant.max())

    @property
    def noise_over_contrast(self) -> float:
        """For one sample."""
        return float(self.noise / (self.start.std(correction=0) + 1e-3 * self.noise))

    def rate(self, image: Tensor) -> Tensor:
        return self.likelihood.rate(self.operator.forward(image))


def damped_inverse(majorant: Tensor, damping: float = 1.0) -> Tensor:
    """The filter 1 / (HᵀH + damping · its mean)."""
    return 1 / (majorant + damping * per_sample(sample_mean(majorant), majorant))
