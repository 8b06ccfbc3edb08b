"""Everything about a reconstruction that does not depend on μ."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.priors.base import Regularizer
from torchpwp.solvers.start import Starter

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
    contrast: Tensor  # The standard deviation of a rough image.
    curvature: Tensor

    traits: Tensor  # (samples, traits): the logs of the pure numbers that set the penalties,
    exponents: Tensor  # and (1, blocks, traits + 1): the power of each, and of the pull.
    starter: Starter
    model: CountModel | None = None  # For a user's `Reconstructor`, which is called with one.

    @property
    def mu_guess(self) -> Tensor:
        """A first guess of μ, at which the noise's gradient is about as large as the prior's."""
        return self.likelihood.typical_pull * self.noise

    @property
    def denoises(self) -> bool:
        """Whether the operator of a single sample leaves the image nearly as it is."""
        likelihood, majorant = self.likelihood, self.operator_majorant
        alike = likelihood.linear and likelihood.counts.shape == self.start.shape
        return alike and bool(majorant.mean() > _FLAT_SPECTRUM * majorant.max())

    @property
    def noise_over_contrast(self) -> float:
        """The ratio of the noise to the image's contrast, for a single sample."""
        return float(self.noise / (self.contrast + 1e-3 * self.noise))

    def rate(self, image: Tensor) -> Tensor:
        """Return the rate λ that an image predicts, in photons."""
        return self.likelihood.rate(self.operator.forward(image))
