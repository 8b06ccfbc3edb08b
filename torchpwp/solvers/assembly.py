"""Measure the data, and put a problem together."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, restore_leading, sample_mean
from torchpwp._backend.constants import on_device
from torchpwp._backend.heap import keep_temporaries
from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.priors.base import Prior, Scene
from torchpwp.priors.total_variation import Gradient
from torchpwp.solvers.backward import unrolled
from torchpwp.solvers.problem import Problem, damped_inverse
from torchpwp.solvers.splitting import Scheme
from torchpwp.solvers.state import feasible_image, initial_state

# Heuristics that the trained priors depend on.
_PILOT_ITERATIONS = 20
_PILOT_MU = 0.6  # Over the first guess.
_LOW_PASS_POWER = -3.0


def problem_of_counts(model: CountModel, counts: Tensor, prior: Prior) -> Problem:
    operator, likelihood = model.operator, model.likelihood_of(counts)
    leading = tuple(counts.shape[: -operator.data_ndim])
    return build_problem(operator, likelihood, prior, leading)


def build_problem(
    source: LinearOperator, likelihood: Likelihood, prior: Prior, leading: tuple[int, ...]
) -> Problem:
    keep_temporaries()
    counts = likelihood.counts
    basis = Basis(source.image_shape_for(restore_leading(counts, leading)), source.periodic)
    operator = source.as_linear_map(basis.shape, counts, leading)
    majorant = source.gram_bound(basis, counts, leading)
    curvature = likelihood.curvature()
    noise = (curvature * sample_mean(majorant)).rsqrt()
    level, start = _survey(operator, likelihood, basis, majorant)
    low_pass = (1 + sum(frequency**2 for frequency in basis.frequencies())) ** _LOW_PASS_POWER
    smooth = basis.filter(start, torch.as_tensor(low_pass).to(counts))
    tv = Gradient((1.0,) * len(basis.shape), basis.periodic)
    problem = Problem(
        operator=operator,
        likelihood=likelihood,
        regularizer=tv,
        basis=basis,
        start=start,
        level=level,
        noise=noise,
        curvature=curvature,
        edges=_edges(smooth, noise),
        first_pull=likelihood.first_pull(lambda: operator.forward(smooth)),
        peakedness=likelihood.peakedness(),
        operator_majorant=majorant,
        prior_majorant=tv.majorant(basis, counts)[None],
    )
    if (inverse := source.quick_inverse()) is not None:
        problem = _with_a_better_start(dataclasses.replace(problem, quick_inverse=inverse))
    prior, start = on_device(prior, counts.device), problem.start
    regularizer = prior.regularizer_for(Scene(basis, leading, start, noise, lambda: pilot(problem)))
    majorant = regularizer.majorant(basis, counts)[None]
    return dataclasses.replace(problem, regularizer=regularizer, prior_majorant=majorant)


def with_likelihood(problem: Problem, likelihood: Likelihood) -> Problem:
    """The same problem on a part of its data. Its start owes nothing to the rest."""
    start = _survey(problem.operator, likelihood, problem.basis, problem.operator_majorant)[1]
    first_pull = likelihood.masked(problem.first_pull)
    part = dataclasses.replace(problem, likelihood=likelihood, start=start, first_pull=first_pull)
    return _with_a_better_start(part)


def _with_a_better_start(problem: Problem) -> Problem:
    """Two steps along the operator's own inverse, each as far as lowers the misfit most."""
    if problem.quick_inverse is None:
        return problem
    likelihood, forward = problem.likelihood, problem.operator.forward
    x, target = torch.zeros_like(problem.start), likelihood.rough_inverse()
    for first in True, False:
        misfit = likelihood.masked(target if first else target - forward(x))
        seen = forward(step := problem.quick_inverse(misfit))
        power = likelihood.mean(seen**2) + torch.finfo(x.dtype).tiny ** 0.5
        length = per_sample(likelihood.mean(seen * misfit) / power, step)
        x = torch.addcmul(x, length, step).clamp_min(0)
    return dataclasses.replace(problem, start=x)


def pilot(problem: Problem) -> Tensor:
    """A quick reconstruction, a little on the smooth side."""
    mu = _PILOT_MU * problem.mu_guess
    splitting = Scheme().split(problem, mu)
    state = unrolled(splitting, initial_state(problem, mu), _PILOT_ITERATIONS)
    return feasible_image(splitting, state)


def _edges(smooth: Tensor, noise: Tensor) -> Tensor:
    dims = [dim for dim in range(1, smooth.ndim) if smooth.shape[dim] > 1]
    energy = sum(sample_mean(smooth.diff(dim=dim) ** 2) for dim in dims)
    return (energy / noise**2 + 1e-4).sqrt()


def _survey(
    operator: LinearMap, likelihood: Likelihood, basis: Basis, majorant: Tensor
) -> tuple[Tensor, Tensor]:
    """The flat image that fits the data, and that image after one damped least-squares step."""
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
    start = per_sample(level, misfit) + basis.filter(misfit, damped_inverse(majorant))
    return level, start.clamp_min(0)
