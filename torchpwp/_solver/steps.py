"""What the iteration carries from step to step, where it starts, and the image that it holds."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._core.batches import per_sample
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import Splitting


@dataclass(frozen=True)
class State:
    """The iterate x and the multiplier of each block. Pass it to `solve` to warm-start."""

    x: Tensor
    prior: Tensor
    data: Tensor
    positivity: Tensor


def tensors_of(state: State) -> tuple[Tensor, ...]:
    return state.x, state.prior, state.data, state.positivity


def initial_state(problem: Problem, mu: Tensor) -> State:
    x = problem.start
    prior = torch.zeros_like(problem.regularizer.transform(x.detach()))
    data = per_sample(mu, problem.first_pull) * problem.first_pull
    return State(x, prior, data, (-problem.operator.adjoint(data)).clamp_max(0))


def feasible_image(splitting: Splitting, state: State) -> Tensor:
    """t₃, which unlike x is never negative, and is exactly zero where the constraint binds."""
    beta = per_sample(splitting.penalties.positivity, state.x)
    return torch.addcdiv(state.x, state.positivity, beta).clamp_min(0)
