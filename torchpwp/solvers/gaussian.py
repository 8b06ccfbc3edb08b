"""A Gaussian filter of the counts: the plain answer that every prior has to beat."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpwp._backend.batches import take
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Acquisition, Answer, Reconstructor, Request

_STEPS = range(-6, 17)  # Of the width, in quarters of an octave from one pixel.


class GaussianFilter(Reconstructor):
    """A filter of width 1/μ pixels. By default it takes the width of least estimated error."""

    mu_choice, bytes_per_pixel, _has_error_maps = "own", 20, True

    def _refusal(self, acquisition: Acquisition) -> str | None:
        return (
            None if acquisition.is_blurred_emission else "it is for Emission under a blur or none"
        )

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        problem = acquisition.problem()
        found = [
            gaussian_filtered(take(problem, [sample]), request.mu) for sample in acquisition.samples
        ]
        images, mus = zip(*found, strict=True)
        return Answer(torch.cat(images), torch.tensor(mus, dtype=torch.float64, device="cpu"))


def gaussian_filtered(problem: Problem, mu: float | None) -> tuple[Tensor, float]:
    """Return one sample's filtered image, and its μ. None takes the μ of least error."""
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
