"""One iteration of over-relaxed ADMM, in the plain tensor code that defines it.

The paper alternates an x-update, three t-updates and a multiplier update. Each tᵢ is a proximal
map of qᵢ = Mᵢx + ρᵢ/βᵢ, and the multiplier that follows is βᵢ(qᵢ − tᵢ). So only x and the
multipliers are kept, and they stay meaningful when a warm start changes μ or β.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._core.batches import per_sample
from torchpwp._priors.base import Regularizer
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import RELAXATION, Splitting


@dataclass(frozen=True)
class State:
    """The iterate x and the multiplier of each block. Pass it to `solve` to warm-start."""

    x: Tensor
    prior: Tensor
    data: Tensor
    positivity: Tensor

    def _tensors(self) -> tuple[Tensor, ...]:
        return self.x, self.prior, self.data, self.positivity


def initial_state(problem: Problem, mu: Tensor) -> State:
    x = problem.start
    prior = torch.zeros_like(problem.regularizer.transform(x.detach()))
    data = per_sample(mu, problem.first_pull) * problem.first_pull
    return State(x, prior, data, (-problem.operator.adjoint(data)).clamp_max(0))


def relax(old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """The multiplier to keep, and the one that pushes on x: ρ + β(Mx − t) in the paper's terms."""
    change = new - old
    return torch.add(old, change, alpha=RELAXATION), new + change


def data_step(splitting: Splitting, t: Tensor, old: Tensor) -> tuple[Tensor, Tensor]:
    """The t₂-update: the proximal map of the Poisson term."""
    mu, beta = per_sample(splitting.mu, t), per_sample(splitting.penalties.data, t)
    return relax(old, splitting.problem.likelihood.multiplier(t, old, mu, beta))


def prior_step(
    regularizer: Regularizer, x: Tensor, old: Tensor, beta: Tensor
) -> tuple[Tensor, Tensor]:
    """The t₁-update: shrinkage, for TV."""
    new = regularizer.multiplier(regularizer.transform(x), old, per_sample(beta, old))
    kept, push = relax(old, new)
    return kept, regularizer.adjoint(push)


def positivity_step(x: Tensor, old: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
    """The t₃-update: projection on x ≥ 0."""
    # Relaxing towards exactly 0 would end in denormal numbers, which are slow on CPUs.
    return relax(old, torch.addcmul(old, per_sample(beta, x), x).clamp_max(-1e-25))


def image_step(splitting: Splitting, x: Tensor, force: Tensor) -> Tensor:
    """The x-update. It is exact, preconditioned or linearized according to the gain."""
    gain = splitting.image_gain
    if gain.shape[1:].numel() == 1:
        return x - gain * force
    return x - splitting.problem.basis.filter(force, gain)


def feasible_image(splitting: Splitting, state: State) -> Tensor:
    """t₃, which unlike x is never negative, and is exactly zero where the constraint binds."""
    beta = per_sample(splitting.penalties.positivity, state.x)
    return torch.addcdiv(state.x, state.positivity, beta).clamp_min(0)
