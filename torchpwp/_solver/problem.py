"""Everything about a reconstruction that does not depend on μ."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._core.batches import per_sample, sample_mean
from torchpwp._core.heap import keep_temporaries
from torchpwp._models.base import CountModel, Likelihood
from torchpwp._operators.base import LinearMap
from torchpwp._operators.basis import Basis
from torchpwp._priors.base import Prior, Regularizer, Scene


@dataclass(frozen=True)
class Problem:
    """min over x ≥ 0 of R(x) + μ · KL(λ(Hx); y), for a flat batch."""

    operator: LinearMap
    likelihood: Likelihood
    regularizer: Regularizer
    scene: Scene
    curvature: Tensor
    edges: Tensor  # The typical gradient of the smoothed start, over the noise.
    first_pull: Tensor
    peakedness: Tensor
    operator_majorant: Tensor
    prior_majorant: Tensor

    def rate(self, image: Tensor) -> Tensor:
        return self.likelihood.rate(self.operator.forward(image))


def pose(model: CountModel, prior: Prior, counts: Tensor) -> Problem:
    keep_temporaries()
    shape = model.operator._image_shape(counts)
    basis = Basis(shape, model.operator.periodic)
    operator = model.operator._prepare(shape, counts)
    likelihood = model._likelihood(counts)
    majorant = model.operator._majorant(basis, counts)[None]
    curvature = likelihood.curvature()
    scene = _survey(operator, likelihood, basis, majorant, curvature)
    regularizer = prior._prepare(scene)
    low_pass = (1 + sum(frequency**2 for frequency in basis.frequencies())) ** -3.0
    smooth = basis.filter(scene.start, torch.as_tensor(low_pass).to(counts))
    return Problem(
        operator=operator,
        likelihood=likelihood,
        regularizer=regularizer,
        scene=scene,
        curvature=curvature,
        edges=_edges(smooth, scene.noise),
        first_pull=likelihood.first_pull(lambda: operator.forward(smooth)),
        peakedness=likelihood.peakedness(),
        operator_majorant=majorant,
        prior_majorant=regularizer.majorant(basis, counts)[None],
    )


def _edges(smooth: Tensor, noise: Tensor) -> Tensor:
    dims = [dim for dim in range(1, smooth.ndim) if smooth.shape[dim] > 1]
    energy = sum(sample_mean(smooth.diff(dim=dim) ** 2) for dim in dims)
    return (energy / noise**2 + 1e-4).sqrt()


def _survey(
    operator: LinearMap, likelihood: Likelihood, basis: Basis, majorant: Tensor, curvature: Tensor
) -> Scene:
    """Fit a flat image to the data, then add one damped least-squares step."""
    counts = likelihood.counts
    flat = operator.forward(counts.new_ones(1, *basis.shape))
    if flat.shape[1:] != counts.shape[1:]:
        raise ValueError(
            f"the counts have shape {tuple(counts.shape[1:])}, but the operator gives "
            f"{tuple(flat.shape[1:])}; check its adjoint, image_ndim and data_ndim"
        )
    target = likelihood.rough_inverse()
    tiny = torch.finfo(counts.dtype).tiny
    level = (likelihood.mean(target * flat) / (likelihood.mean(flat**2) + tiny)).clamp_min(0)
    misfit = operator.adjoint(likelihood.masked(target - per_sample(level, flat) * flat))
    start = per_sample(level, misfit) + basis.filter(misfit, 1 / (majorant + majorant.mean()))
    return Scene(basis, start.clamp_min(0), level, (curvature * majorant.mean()).rsqrt())
