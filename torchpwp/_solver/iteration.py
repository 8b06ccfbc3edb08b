"""One iteration of over-relaxed ADMM.

The paper alternates an x-update, three t-updates and a multiplier update. Each tᵢ is a proximal
map of qᵢ = Mᵢx + ρᵢ/βᵢ, and the multiplier that follows is βᵢ(qᵢ − tᵢ). So only x and the
multipliers are kept, and they stay meaningful when a warm start changes μ or β.
"""

from __future__ import annotations

from torch import Tensor

from torchpwp._solver.splitting import Splitting
from torchpwp._solver.state import State


def iterate(splitting: Splitting, state: State) -> tuple[State, Tensor]:
    """The next state, and the net force on x, which vanishes at the solution."""
    problem, mu, beta, x = splitting.problem, splitting.mu, splitting.penalties, state.x
    operator = problem.operator

    # t₂ = Hx: the proximal map of μ · KL.
    data, push = problem.likelihood.update(operator.forward(x), state.data, mu, beta.data)
    force = operator.adjoint(push)
    del push

    # t₁ = Kx: shrinkage, for TV. t₃ = x: projection on x ≥ 0. Each adds its push to the force.
    prior, positivity, force = problem.regularizer.update(
        x, state.prior, state.positivity, force, beta.prior, beta.positivity
    )

    # The x-update: exact, preconditioned or linearized, according to the gain.
    x = problem.basis.descend(x, force, splitting.image_gain)
    return State(x, prior, data, positivity), force
