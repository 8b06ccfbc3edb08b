"""Judge the network's image, whose strength is not searched for.

The best estimate leaves a residual that is not quite white, so the whitest strength is a worse one.
"""

from __future__ import annotations

from torch import Tensor

from torchpwp._core.batches import take
from torchpwp._criteria import fit
from torchpwp._criteria.diagnosis import diagnose
from torchpwp._criteria.whiteness import precise_whiteness
from torchpwp._network.layer import unroll
from torchpwp._network.unet import Network
from torchpwp._operators.base import LinearOperator
from torchpwp._selection.curve import Curve, Trial
from torchpwp._selection.summary import Choice
from torchpwp._solver.problem import Problem


def network_choices(
    network: Network,
    operator: LinearOperator,
    problem: Problem,
    leading: tuple[int, ...],
    mu: Tensor,
    stages: int | None = None,
) -> list[Choice]:
    images = unroll(network, operator, problem.likelihood.times(mu), leading, stages)
    choices = []
    for sample, (image, strength) in enumerate(zip(images.split(1), mu.tolist(), strict=True)):
        own = take(problem, [sample])
        rate = own.rate(image)
        z = fit.residual(own.likelihood, rate)
        trial = Trial(
            sample=sample,
            mu=strength,
            score=float(precise_whiteness(z, z.ndim - 1)),
            slope=None,
            converged=True,
            iterations=0,
            dispersion=float(fit.dispersion(own.likelihood, rate)),
            correlation=float(fit.neighbour_correlation(z)),
        )
        doubts = diagnose(own, image).warnings
        choices.append(Choice(Curve(strength, trials={0.0: trial}), 0.0, image, doubts))
    return choices
