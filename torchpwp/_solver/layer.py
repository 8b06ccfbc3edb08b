"""The public face of the solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._core import checks
from torchpwp._core.batches import map_tensors, restore_leading
from torchpwp._core.constants import describe
from torchpwp._core.modes import full_precision, untraced
from torchpwp._models.base import CountModel
from torchpwp._priors.base import Prior
from torchpwp._priors.total_variation import TotalVariation
from torchpwp._solver import convergence
from torchpwp._solver.backward import BACKWARD_MODES
from torchpwp._solver.inputs import checked_counts, flat_mu
from torchpwp._solver.posing import pose_counts
from torchpwp._solver.splitting import UPDATES, Scheme, Splitting
from torchpwp._solver.steps import State, feasible_image, initial_state


@dataclass(frozen=True)
class Solution:
    """The result of `ADMM.solve`. `converged` and `iterations` hold one value per sample."""

    image: Tensor
    converged: Tensor
    iterations: Tensor
    state: State

    @property
    def message(self) -> str:
        failed = int((~self.converged).sum())
        if failed == 0:
            return f"converged within {int(self.iterations.max())} iterations"
        return (
            f"{failed} of {self.converged.numel()} samples did not converge in "
            f"{int(self.iterations.max())} iterations; continue with state=, raise max_iterations "
            "or tol, and leave beta and update at their defaults"
        )


class ADMM(nn.Module):
    """Solve min over x ≥ 0 of R(x) + μ · KL(model(x); y), as a differentiable layer.

    Args:
        model: An `Emission` or a `Transmission`.
        prior: R. None means `TotalVariation()`.
        mu: The starting value of the parameter `log_mu`. A larger μ smooths less.
        iterations: How many steps a call takes.
        update: The image update. "preconditioned" inverts a spectral bound of the normal matrix.
            "exact" is the same step, and refuses operators for which the bound is not the matrix
            itself. "linearized" is the paper's scalar step. "auto" is "preconditioned".
        beta: The paper's single penalty. None chooses one per block, from the data and μ.
        backward: "unrolled", "checkpoint" (the same gradient in less memory) or "implicit"
            (the gradient of the fixed point, in constant memory).

    >>> layer = ADMM(Emission(Identity()), mu=0.1, iterations=100)
    >>> layer(torch.tensor([[3, 5], [4, 4]])).detach().round()
    tensor([[4., 4.],
            [4., 4.]])
    """

    def __init__(
        self,
        model: CountModel,
        prior: Prior | None = None,
        *,
        mu: Any = 1.0,
        iterations: int = 50,
        update: str = "auto",
        beta: float | None = None,
        backward: str = "unrolled",
    ) -> None:
        super().__init__()
        if not isinstance(model, CountModel):
            raise TypeError(
                f"model must be an Emission or a Transmission, not {type(model).__name__}"
            )
        if prior is not None and not isinstance(prior, Prior):
            raise TypeError(f"prior must be a Prior, not {type(prior).__name__}")
        self.model = model
        self.prior = TotalVariation() if prior is None else prior
        self.iterations = checks.check_integer(iterations, "iterations")
        self.update = checks.check_choice(update, "update", UPDATES)
        self.beta = None if beta is None else checks.check_number(beta, "beta")
        self.backward = checks.check_choice(backward, "backward", BACKWARD_MODES)
        start = checks.as_float(mu, "mu").detach()
        checks.check_values(start, "mu", sign="positive")
        dtype = start.dtype if isinstance(mu, Tensor) else torch.get_default_dtype()
        self.log_mu = nn.Parameter(start.log().to(dtype))
        Scheme(update, beta).check(model.operator)

    def forward(self, y: Tensor, mu: Any = None) -> Tensor:
        """The image after exactly `iterations` steps, converged or not."""
        return untraced(self._forward)(y, mu)

    def _forward(self, y: Tensor, mu: Any) -> Tensor:
        counts, leading = self._counts(y)
        run = BACKWARD_MODES[checks.check_choice(self.backward, "backward", BACKWARD_MODES)]
        with full_precision(counts.device):
            splitting = self._splitting(counts, leading, mu)
            state = run(splitting, initial_state(splitting.problem, splitting.mu), self.iterations)
            image = feasible_image(splitting, state)
        convergence.check_finite(image.detach().sum())
        return restore_leading(image, leading)

    def solve(
        self,
        y: Tensor,
        mu: Any = None,
        *,
        tol: float = convergence.DEFAULT_TOLERANCE,
        max_iterations: int = convergence.DEFAULT_MAX_ITERATIONS,
        state: State | None = None,
    ) -> Solution:
        """Iterate until each sample converges. No gradient is recorded.

        Args:
            tol: The bound on the change over ten steps and on the primal and dual residuals, all
                relative. The distance to the limit is usually a few times larger.
            state: The `state` of an earlier solution, to start from. μ and y may differ.
        """
        tol = checks.check_number(tol, "tol", sign="non-negative")
        max_iterations = checks.check_integer(max_iterations, "max_iterations")
        counts, leading = self._counts(y)
        with torch.no_grad(), full_precision(counts.device):
            splitting = self._splitting(counts, leading, mu)
            start = initial_state(splitting.problem, splitting.mu)
            if state is not None:
                start = _adopt(state, start, leading)
            outcome = untraced(convergence.converge)(splitting, start, tol, max_iterations)
        outcome = map_tensors(lambda tensor: restore_leading(tensor, leading), outcome)
        return Solution(outcome.image, outcome.converged, outcome.iterations, outcome.state)

    def extra_repr(self) -> str:
        beta = "" if self.beta is None else f", beta={self.beta:g}"
        return (
            f"mu={describe(self.log_mu.exp())}, iterations={self.iterations}, "
            f"update={self.update!r}{beta}, backward={self.backward!r}"
        )

    def _counts(self, y: Any) -> tuple[Tensor, tuple[int, ...]]:
        return checked_counts(y, self.model, self.log_mu.dtype)

    def _splitting(self, counts: Tensor, leading: tuple[int, ...], mu: Any) -> Splitting:
        scheme = Scheme(self.update, self.beta)
        weights = flat_mu(mu, self.log_mu, leading, counts)
        scheme.check(self.model.operator)  # A trained PSF may have lost its symmetry.
        return scheme.split(pose_counts(self.model, counts, self.prior), weights)


def _adopt(state: State, fresh: State, leading: tuple[int, ...]) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must be the state of a Solution, not {type(state).__name__}")

    def flatten(given: Tensor, own: Tensor) -> Tensor:
        if given.shape != (*leading, *own.shape[1:]):
            raise ValueError(
                f"state comes from another problem: it holds shape {tuple(given.shape)} where "
                f"{(*leading, *own.shape[1:])} is needed"
            )
        return given.detach().to(own).reshape(own.shape)

    return map_tensors(flatten, state, fresh)
