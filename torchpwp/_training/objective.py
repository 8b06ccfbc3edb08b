"""Reconstruct a batch with the prior, and score the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpwp._core.batches import sample_mean
from torchpwp._criteria import fit, risk
from torchpwp._criteria.whiteness import autocorrelation
from torchpwp._priors.base import Prior
from torchpwp._solver.backward import unrolled
from torchpwp._solver.posing import pose
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import Scheme
from torchpwp._solver.state import feasible_image, initial_state
from torchpwp._training.batch import Batch
from torchpwp._training.frames import Frames


class Recipe(NamedTuple):
    weights: dict[str, float]  # Of each loss.
    lags: int = 4
    network_pace: float = 1.0  # The learning rate of the prior's submodules, over that of the rest.
    # Below the usual norms, so that every batch counts alike. Adam ignores the common scale.
    gradient_norm: float = 2e-3


OBJECTIVES = {
    # The best estimate leaves a residual that is not quite white. A network that is free to whiten
    # it overshoots, so it learns slowly, and mostly from the batches that are far from white.
    "whiteness": Recipe({"whiteness": 1.0}, lags=2, network_pace=0.1, gradient_norm=1.0),
    "thinning": Recipe({"thinning": 1.0}),
    "whiteness+thinning": Recipe({"whiteness": 0.02, "thinning": 1.0}),
    "supervised": Recipe({"supervised": 1.0}),
}
# Training keeps μ at this share of the first guess, and the prior learns its own strength.
_MU = 0.5
_DAMPING = 0.2  # Less than for choosing μ: a prior can spoil what the loss does not see.
_RECORDED = 8


class Objective(nn.Module):
    """Only the later iterations are recorded: their gradient is nearer the solution's."""

    def __init__(self, prior: Prior, iterations: int, lags: int) -> None:
        super().__init__()
        self.prior, self.iterations, self.lags = prior, iterations, lags

    def forward(
        self, frames: Frames, batch: Batch, names: Sequence[str]
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The mean of each named loss, and the images."""
        problem = pose(frames.operator_for(batch), batch.seen, self.prior, (len(batch.unseen),))
        mu = _MU * problem.mu_guess
        splitting = Scheme().split(problem, mu)
        recorded = min(self.iterations, _RECORDED)
        with torch.no_grad():
            state = unrolled(splitting, initial_state(problem, mu), self.iterations - recorded)
        state = unrolled(splitting, state, recorded)
        image = feasible_image(splitting, state)
        result = _Result(problem, image, batch, frames.margins, self.lags)
        return {name: _LOSSES[name](result).mean() for name in names}, image


class _Result(NamedTuple):
    problem: Problem
    image: Tensor
    batch: Batch
    margins: Sequence[int]
    lags: int

    def inner(self, values: Tensor) -> Tensor:
        """Near a crop's edge, light came in from outside."""
        for dim, margin in enumerate(self.margins, 1):
            if margin:
                values = values.narrow(dim, margin, values.shape[dim] - 2 * margin)
        return values

    def error(self, difference: Tensor) -> Tensor:
        """In units of a typical error, so that dark and bright frames count alike."""
        noise, level = self.problem.noise, self.problem.level
        return sample_mean(self.inner(difference) ** 2) / (noise * (level + 0.2 * noise))


def _whiteness(result: _Result) -> Tensor:
    """W over the short lags, where a wrong prior shows.

    The other lags hold only noise. A network can lower their sum, and ruins the image doing so.
    """
    z = result.inner(fit.residual(result.problem.likelihood, result.problem.rate(result.image)))
    lags = autocorrelation(z, z.ndim - 1)
    for dim in range(1, z.ndim):
        reach = min(result.lags, z.shape[dim] - 1)
        lags = lags.narrow(dim, z.shape[dim] - 1 - reach, 2 * reach + 1)
    return (lags * lags).flatten(1).sum(1)


def _thinning(result: _Result) -> Tensor:
    """The error against the unseen photons, mapped to the image. It has a constant added."""
    problem = result.problem
    rate = problem.rate(result.image)
    weights = problem.likelihood.sensitivity(rate.detach())
    return result.error(risk.to_image(problem, weights, rate - result.batch.unseen, _DAMPING))


def _supervised(result: _Result) -> Tensor:
    assert result.batch.truth is not None
    return result.error(result.image - result.batch.truth)


_LOSSES = {"whiteness": _whiteness, "thinning": _thinning, "supervised": _supervised}
