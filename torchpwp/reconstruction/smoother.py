"""A Gaussian filter of the counts: the plain answer that every prior has to beat."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpwp.models.base import Likelihood
from torchpwp.operators.base import Identity, LinearOperator
from torchpwp.operators.blur import Blur, smoothed
from torchpwp.solvers.problem import Problem

_STEPS = range(-6, 17)  # Of the width, in quarters of an octave from one pixel.


def serves(operator: LinearOperator, likelihood: Likelihood) -> bool:
    return isinstance(operator, Identity | Blur) and likelihood.linear


def smoothed_counts(problem: Problem, mu: float | None) -> tuple[Tensor, float]:
    """For one sample, at the width 1/μ. None takes the width of least unbiased estimated error."""
    likelihood, periodic = problem.likelihood.unclipped(), problem.basis.periodic
    light = likelihood.masked(likelihood.counts - likelihood.background)
    seen = likelihood.masked(likelihood.scale.expand_as(light))

    def filtered(width: float) -> tuple[Tensor, Tensor]:
        """The image, and how much of a pixel's own count is in its rate."""
        even = likelihood.mask is None and likelihood.scale.numel() == 1
        weight, slack = seen if even else smoothed(seen, width, periodic), 1e-6 * seen.mean()
        image = (smoothed(light, width, periodic) + 1e-6 * light.mean()) / (weight + slack)
        impulse = light.new_zeros(1, *(min(size, 6 * int(width) + 7) for size in light.shape[1:]))
        impulse[(0, *(size // 2 for size in impulse.shape[1:]))] = 1
        return image, smoothed(impulse, width, periodic).max() * seen / (weight + slack)

    @functools.cache
    def risk(step: int) -> float:
        image, leverage = filtered(2 ** (step / 4))
        return float(((seen * image - light) ** 2 + 2 * leverage * likelihood.counts).mean())

    if mu is None:
        step = 0
        while (
            best := min((s for s in (step, step - 1, step + 1) if s in _STEPS), key=risk)
        ) != step:
            step = best
        mu = 2 ** (-step / 4)
    gain = problem.operator.forward(torch.ones_like(light)).mean()
    return (filtered(1 / mu)[0] / gain).clamp_min(0), mu
