"""Reconstruct a batch with the prior, and score the result."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpwp._core.batches import sample_mean
from torchpwp._criteria import fit, risk
from torchpwp._criteria.whiteness import autocorrelation
from torchpwp._operators.base import LinearOperator
from torchpwp._priors.base import Prior
from torchpwp._solver.backward import unrolled
from torchpwp._solver.posing import pose
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import split
from torchpwp._solver.steps import feasible_image, initial_state
from torchpwp._training.frames import Batch

# The weight of each loss in each objective.
OBJECTIVES = {
    "whiteness": {"whiteness": 1.0},
    "thinning": {"thinning": 1.0},
    "whiteness+thinning": {"whiteness": 0.02, "thinning": 1.0},
    "supervised": {"supervised": 1.0},
}
# Training keeps μ at this share of the first guess, and the prior learns its own strength.
_MU = 0.5
_LAGS = 4
_DAMPING = 0.2  # Less than for choosing μ: a prior can spoil what the loss does not see.
_RECORDED = 8


class Objective(nn.Module):
    """Only the later iterations are recorded: their gradient is nearer the solution's."""

    def __init__(
        self, prior: Prior, operator: LinearOperator, iterations: int, margins: Sequence[int]
    ) -> None:
        super().__init__()
        self.prior, self.iterations, self.margins = prior, iterations, margins
        # In a list, so that it is no submodule and nothing of it trains.
        self._operator = [copy.deepcopy(operator).requires_grad_(False)]

    def forward(self, batch: Batch, names: Sequence[str]) -> tuple[dict[str, Tensor], Tensor]:
        """The mean of each named loss, and the images."""
        problem = pose(self._operator[0], batch.seen, self.prior, (len(batch.unseen),))
        mu = _MU * problem.mu_guess
        splitting = split(problem, mu, None, linearized=False)
        recorded = min(self.iterations, _RECORDED)
        with torch.no_grad():
            state = unrolled(splitting, initial_state(problem, mu), self.iterations - recorded)
        state = unrolled(splitting, state, recorded)
        image = feasible_image(splitting, state)
        losses = {name: getattr(self, f"_{name}")(problem, image, batch).mean() for name in names}
        return losses, image

    def _inner(self, values: Tensor) -> Tensor:
        """Near a crop's edge, light came in from outside."""
        for dim, margin in enumerate(self.margins, 1):
            if margin:
                values = values.narrow(dim, margin, values.shape[dim] - 2 * margin)
        return values

    def _error(self, problem: Problem, difference: Tensor) -> Tensor:
        """In units of a typical error, so that dark and bright frames count alike."""
        typical = problem.noise * (problem.level + 0.2 * problem.noise)
        return sample_mean(self._inner(difference) ** 2) / typical

    def _whiteness(self, problem: Problem, image: Tensor, batch: Batch) -> Tensor:
        """W over the short lags, where a wrong prior shows.

        The other lags hold only noise. A network can lower their sum, and ruins the image doing so.
        """
        z = self._inner(fit.residual(problem.likelihood, problem.rate(image)))
        lags = autocorrelation(z, z.ndim - 1)
        for dim in range(1, z.ndim):
            reach = min(_LAGS, z.shape[dim] - 1)
            lags = lags.narrow(dim, z.shape[dim] - 1 - reach, 2 * reach + 1)
        return (lags * lags).flatten(1).sum(1)

    def _thinning(self, problem: Problem, image: Tensor, batch: Batch) -> Tensor:
        """The error against the unseen photons, mapped to the image. It has a constant added."""
        rate = problem.rate(image)
        weights = problem.likelihood.sensitivity(rate.detach())
        return self._error(problem, risk.to_image(problem, weights, rate - batch.unseen, _DAMPING))

    def _supervised(self, problem: Problem, image: Tensor, batch: Batch) -> Tensor:
        assert batch.truth is not None
        return self._error(problem, image - batch.truth)
