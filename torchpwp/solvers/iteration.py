"""One iteration of over-relaxed ADMM.

The paper alternates an x-update, three t-updates and a multiplier update. Each tᵢ is a proximal map
of qᵢ = Mᵢx + ρᵢ/βᵢ, and the multiplier that follows is βᵢ(qᵢ − tᵢ). So only x and the multipliers
are kept, and they stay meaningful when a warm start changes μ or β.

Throughout the solver, the "force" is the gradient of the augmented Lagrangian in x, a "push" is one
block's part of it before Mᵢᵀ is applied, and the "pull" is the size of the data's part.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpwp.solvers.splitting import Splitting
from torchpwp.solvers.state import State


def iterate(splitting: Splitting, state: State) -> tuple[State, Tensor]:
    """Return the next state, and the force: the gradient of the augmented Lagrangian in x."""
    operator = splitting.problem.operator
    data, push = _data_step(splitting, state, operator.forward(state.x))
    force = operator.adjoint(push)
    del push
    return _image_step(splitting, state, data, force)


def iterate_each(splittings: Sequence[Splitting], states: Sequence[State]) -> list[State]:
    """Take one iteration of several single samples that share an operator.

    They go through the operator as a batch, which is faster for a projector.
    """
    if len(states) == 1:  # A volume is too large to copy.
        return [iterate(splittings[0], states[0])[0]]
    operator = splittings[0].problem.operator
    projected = operator.forward(torch.cat([state.x for state in states])).split(1)
    data, pushes = zip(*map(_data_step, splittings, states, projected), strict=True)
    forces = operator.adjoint(torch.cat(pushes)).split(1)
    return [state for state, _ in map(_image_step, splittings, states, data, forces)]


def _data_step(splitting: Splitting, state: State, projected: Tensor) -> tuple[Tensor, ...]:
    """Update the data's multiplier, and return it with its force on Hx."""
    # t₂ = Hx: the proximal map of μ · KL.
    likelihood = splitting.problem.likelihood
    return likelihood.update(projected, state.data, splitting.mu, splitting.penalties.data)


def _image_step(
    splitting: Splitting, state: State, data: Tensor, force: Tensor
) -> tuple[State, Tensor]:
    """Update the multipliers of the prior and of x ≥ 0, and then x."""
    problem, beta, x = splitting.problem, splitting.penalties, state.x

    # t₁ = Kx: shrinkage, for TV. t₃ = x: projection on x ≥ 0. Each adds its push to the force.
    prior, positivity, force = problem.regularizer.update(
        x, state.prior, state.positivity, force, beta.prior, beta.positivity
    )

    # The x-update: exact, preconditioned or linearized, according to the gain.
    x = problem.basis.descend(x, force, splitting.image_gain)
    return State(x, prior, data, positivity), force
