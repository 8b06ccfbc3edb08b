"""What the iteration carries from step to step, where it starts, and the image that it holds."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample
from torchpwp._backend.numerics import RELAXATION
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import Splitting

_SETTLING_STEPS = 12  # A heuristic. It affects only the multipliers of a warm start.


@dataclass(frozen=True)
class State:
    """Where the iterations stand. Pass it as `start=` to go on from there.

    Attributes:
        x: The iterate, in the image's units. It may be slightly negative.
        prior: The Lagrange multiplier of t₁ = Kx.
        data: That of t₂ = Hx.
        positivity: That of t₃ = x.
        image: The reconstruction at this step, never negative.

    >>> layer, y = ADMM(Emission(Identity())), torch.ones(4, 4)
    >>> layer.step(y, start=layer.step(y)).image.shape
    torch.Size([4, 4])
    """

    x: Tensor
    prior: Tensor
    data: Tensor
    positivity: Tensor
    image: Tensor | None = None  # Filled in only for the user.


def tensors_of(state: State) -> tuple[Tensor, ...]:
    """Return the four tensors that the iteration carries."""
    return state.x, state.prior, state.data, state.positivity


def initial_state(problem: Problem, mu: Tensor) -> State:
    """Return the state of a cold start."""
    x = problem.start
    prior = torch.zeros_like(problem.regularizer.transform(x.detach()))
    data = per_sample(mu, problem.first_pull) * problem.first_pull
    return State(x, prior, data, (-problem.operator.adjoint(data)).clamp_max(0))


def state_at(splitting: Splitting, x: Tensor) -> State:
    """Return a state at the image `x`, with multipliers that nearly make it a fixed point.

    With multipliers of zero, the first iterations would move far away from it.
    """
    problem, penalties = splitting.problem, splitting.penalties
    regularizer, t = problem.regularizer, problem.operator.forward(x)
    mu, data = per_sample(splitting.mu, t), torch.zeros_like(t)
    for _ in range(_SETTLING_STEPS // 2):
        data = problem.likelihood.multiplier(t, data, mu, per_sample(penalties.data, t))
    pull = problem.operator.adjoint(data)

    # Projected gradient descent on the net force.
    prior, positivity = torch.zeros_like(regularizer.transform(x)), torch.zeros_like(x)
    beta, bound_beta = per_sample(penalties.prior, prior), per_sample(penalties.positivity, x)
    step = RELAXATION / (per_sample(beta, x) * problem.prior_majorant.amax() + bound_beta)
    for _ in range(_SETTLING_STEPS):
        pushed = x - step * (pull + regularizer.adjoint(prior) + positivity)
        prior = regularizer.multiplier(regularizer.transform(pushed), prior, beta)
        positivity = torch.addcmul(positivity, bound_beta, pushed).clamp_max(0)
    return State(x, prior, data, positivity)


def feasible_image(splitting: Splitting, state: State) -> Tensor:
    """t₃, which unlike x is never negative, and is exactly zero where the constraint binds."""
    beta = per_sample(splitting.penalties.positivity, state.x)
    return torch.addcdiv(state.x, state.positivity, beta).clamp_min(0)
