"""Estimate the squared error of a reconstruction from its counts alone.

For any linear G, ‖G(λ − y)‖² + 2 Σ cov((Gλ)ᵢ, (Gy)ᵢ) is the error ‖G(λ − λ_true)‖² plus a
constant. G here is a damped inverse of the model, so that the error is nearly the image's. The
covariance is measured by taking some photons away and solving again. Unlike a derivative in y,
that is unbiased at low counts too.
"""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchpwp._backend.batches import sample_mean
from torchpwp.models.base import photons_taken
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.start import damped_inverse

THINNING = 0.1  # The share of photons taken. Set by hand, as is the next.
DAMPING = 1.0  # Over the operator's mean gain. Less tracks the image better, but is noisier.


def probe(counts: Tensor, seed: int) -> Tensor:
    """Take a random share of the photons, and return those less their mean.

    A sample's draw does not depend on its place in the batch.
    """
    draws = [photons_taken(one, THINNING, torch.Generator().manual_seed(seed)) for one in counts]
    return torch.stack(draws) - THINNING * counts


def thinned(problem: Problem, taken: Tensor) -> Problem:
    """Return the problem without the probe's photons, with the rest scaled to the same mean."""
    counts = (problem.likelihood.counts - taken / (1 - THINNING)).clamp_min(0)
    likelihood = dataclasses.replace(problem.likelihood, counts=counts)
    return dataclasses.replace(problem, likelihood=likelihood)


def to_image(
    problem: Problem, weights: Tensor, difference: Tensor, damping: float = DAMPING
) -> Tensor:
    """Apply G to a difference of rates. `weights` turn that into a difference of Hx."""
    back = problem.operator.adjoint(problem.likelihood.masked(weights * difference))
    return problem.basis.filter(back, damped_inverse(problem.operator_majorant, damping))


def from_image(problem: Problem, weights: Tensor, image: Tensor, damping: float) -> Tensor:
    """Apply Gᵀ, the adjoint of `to_image`."""
    filtered = problem.basis.filter(image, damped_inverse(problem.operator_majorant, damping))
    return problem.likelihood.masked(weights * problem.operator.forward(filtered))


def covariance(problem: Problem, weights: Tensor, change: Tensor, taken: Tensor) -> Tensor:
    """Estimate the covariance of the fit with the noise, per pixel.

    `change` is the change in the rate that taking the photons `taken` caused.
    """
    images = (to_image(problem, weights, difference) for difference in (change, taken))
    return -sample_mean(torch.mul(*images)) / THINNING
