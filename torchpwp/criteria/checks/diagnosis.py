"""Signs that the model does not describe the counts.

A prior leaves a residual even under the right model. So each sign is something that no image could
explain, and the reconstruction at hand only says where to look.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.criteria.checks import misfit, outliers, variance
from torchpwp.solvers.problem import Problem

_ONE_PIXEL = 0.9  # The share of a PSF's light in its peak, from which it does not blur.


class Diagnosis(NamedTuple):
    warnings: list[Diagnostic]
    noise_factor: float | None  # The variance over the model's. None if no one factor describes it.


def diagnose(problem: Problem, image: Tensor, *, refit: bool = True) -> Diagnosis:
    """Check one sample's model. A flaw shows in later checks too, so the first found ends them."""
    if not problem.likelihood.measured().any():
        return Diagnosis([], None)
    response = misfit.impulse_response(problem)
    denoises = problem.denoises
    if response is not None and not problem.likelihood.linear:
        # The counts' peaks need not have the PSF's shape. But if that is a pixel, nothing blurs.
        denoises, response = bool(response.max() > _ONE_PIXEL * response.sum()), None
    noise, factor = variance.check(problem, image, denoises)
    # Under too low a gain, all noise looks like outliers.
    spikes = outliers.check(problem, response, max(factor or 1, 1), denoises)
    found = [warning for warning in (spikes, noise) if warning]
    if found:
        return Diagnosis(found, factor)
    shape = misfit.check_sharpness(problem, image, response)
    if refit and not shape:
        shape = misfit.check_fit(problem, image)
    return Diagnosis([shape], None) if shape else Diagnosis([], factor)
