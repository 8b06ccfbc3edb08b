"""Build the `Problem` that the solver iterates on, from an operator and its counts."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, restore_leading, sample_mean
from torchpwp._backend.constants import on_device
from torchpwp._backend.heap import keep_temporaries
from torchpwp._backend.tables import table
from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.priors.base import Prior, Scene
from torchpwp.priors.total_variation import Gradient
from torchpwp.solvers.backward import unrolled
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import Scheme, exponents_for, traits_of
from torchpwp.solvers.start import Starter
from torchpwp.solvers.state import feasible_image, initial_state

# Heuristics that the trained priors depend on.
_PILOT_ITERATIONS = 20
_PILOT_MU = 0.6  # Over the first guess.
_LOW_PASS_POWER = -3


def problem_of_counts(model: CountModel, counts: Tensor, prior: Prior) -> Problem:
    """Return the problem of these counts under a model and a prior."""
    operator, likelihood = model.operator, model.likelihood_of(counts)
    leading = tuple(counts.shape[: -operator.data_ndim])
    return build_problem(operator, likelihood, prior, leading)


def build_problem(
    source: LinearOperator, likelihood: Likelihood, prior: Prior, leading: tuple[int, ...]
) -> Problem:
    """Measure all that does not depend on μ: the noise, a first image, and the problem's traits."""
    keep_temporaries()
    counts = likelihood.counts
    basis = Basis(source.image_shape_for(restore_leading(counts, leading)), source.periodic)
    operator = source.as_linear_map(basis.shape, counts, leading)
    majorant = source.gram_bound(basis, counts, leading)
    curvature = likelihood.curvature()
    noise = (curvature * sample_mean(majorant)).rsqrt()
    starter = Starter(basis, source.quick_inverse(), bool(source._convolves()))
    level, rough, start = starter.first_images(operator, likelihood, majorant)
    low_pass = (
        sum((table(axis**2, counts) for axis in basis.frequencies()), counts.new_ones(()))
        ** _LOW_PASS_POWER
    )
    coverage = counts.new_ones(2, 1)
    if not starter.convolves and starter.inverse is None:
        coverage = _coverage(operator, basis, majorant, low_pass)
        # An operator whose bound is exact is a convolution, though it has not said so.
        exact = ((coverage - 1).abs() < 1e-3).all(0)
        start = torch.where(per_sample(exact, start), rough, start)
    smooth = basis.filter(start, low_pass)
    tv = Gradient((1.0,) * len(basis.shape), basis.periodic)
    problem = Problem(
        operator=operator,
        likelihood=likelihood,
        regularizer=tv,
        basis=basis,
        start=start,
        level=level,
        noise=noise,
        contrast=rough.detach().flatten(1).std(1, correction=0),
        curvature=curvature,
        traits=traits_of(likelihood, majorant, smooth, level, noise, coverage),
        exponents=exponents_for(likelihood),
        first_pull=likelihood.first_pull(lambda: operator.forward(smooth)),
        operator_majorant=majorant,
        prior_majorant=tv.majorant(basis, counts)[None],
        starter=starter,
    )
    scene = Scene(basis, leading, rough, noise, lambda: pilot(problem))
    regularizer = on_device(prior, counts.device).regularizer_for(scene)
    majorant = regularizer.majorant(basis, counts)[None]
    return dataclasses.replace(problem, regularizer=regularizer, prior_majorant=majorant)


def with_likelihood(problem: Problem, likelihood: Likelihood) -> Problem:
    """The same problem on a part of its data. Its start owes nothing to the rest."""
    start = problem.starter.first_images(problem.operator, likelihood, problem.operator_majorant)[2]
    first_pull = likelihood.masked(problem.first_pull)
    return dataclasses.replace(problem, likelihood=likelihood, start=start, first_pull=first_pull)


def pilot(
    problem: Problem, iterations: int = _PILOT_ITERATIONS, factor: float = _PILOT_MU
) -> Tensor:
    """A quick reconstruction at `factor` times the first guess of μ: by default a little smooth."""
    mu = factor * problem.mu_guess
    splitting = Scheme().split(problem, mu)
    state = unrolled(splitting, initial_state(problem, mu), iterations)
    return feasible_image(splitting, state)


def _coverage(operator: LinearMap, basis: Basis, majorant: Tensor, low_pass: Tensor) -> Tensor:
    """How HᵀH compares with its bound, over the coarser frequencies at the image's centre.

    Return the mean ratio, which attenuation lowers, and its mean square over its squared mean,
    which directions that no ray sees raise.
    """
    impulse = low_pass.new_zeros(1, *basis.shape)
    impulse[(0, *(size // 2 for size in basis.shape))].fill_(1)  # Assigning would upload the 1.
    root = (majorant + 1e-4 * per_sample(sample_mean(majorant), majorant)).rsqrt()
    spot = basis.filter(impulse, low_pass * majorant * root**2)
    back = basis.filter(
        operator.adjoint(operator.forward(basis.filter(impulse, low_pass * root))), root
    )
    mean, square = (sample_mean(back * other) / sample_mean(spot**2) for other in (spot, back))
    mean = mean.clamp_min(0.01)
    return torch.stack([mean, (square / mean**2).clamp(1, 10)])
