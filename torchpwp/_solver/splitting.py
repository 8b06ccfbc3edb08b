"""Choose ADMM's penalties for a problem and a μ."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._core.batches import per_sample
from torchpwp._core.relaxation import RELAXATION
from torchpwp._solver.problem import Problem
from torchpwp._solver.protocols import OperatorProtocol

UPDATES = ("auto", "exact", "preconditioned", "linearized")


@dataclass(frozen=True)
class Penalties:
    """One β per sample for each block of the splitting: t₁ = Kx, t₂ = Hx and t₃ = x."""

    prior: Tensor
    data: Tensor
    positivity: Tensor


@dataclass(frozen=True)
class Splitting:
    problem: Problem
    mu: Tensor
    penalties: Penalties
    image_gain: Tensor  # The relaxed inverse of a majorant of Σ βᵢMᵢᵀMᵢ, diagonal in the basis.


@dataclass(frozen=True)
class Scheme:
    """The user's choice of the x-update and of β."""

    update: str = "auto"
    beta: float | None = None

    def check(self, operator: OperatorProtocol) -> None:
        if self.update == "exact" and not operator.gram_is_diagonal():
            raise ValueError(
                "update='exact' needs Identity, a periodic Blur, or a reflect Blur with a "
                f"mirror-symmetric PSF, not {operator}; use update='preconditioned'"
            )

    def split(self, problem: Problem, mu: Tensor) -> Splitting:
        if self.beta is None:
            penalties = _balanced(problem, mu)
        else:
            penalties = Penalties(*[torch.full_like(mu, self.beta)] * 3)
        like = problem.operator_majorant
        normal = (
            per_sample(penalties.prior, like) * problem.prior_majorant
            + per_sample(penalties.data, like) * problem.operator_majorant
            + per_sample(penalties.positivity, like)
        )
        if self.update == "linearized":
            normal = per_sample(normal.flatten(1).amax(1), like)
        return Splitting(problem, mu, penalties, RELAXATION / normal)


def _balanced(problem: Problem, mu: Tensor) -> Penalties:
    """Each β is its block's natural unit, times a power law of four pure numbers.

    So neither the count level nor the length unit matters. The exponents were fitted to the
    error after 60 steps on denoising, deblurring and CT, from star fields to flat photographs.
    """
    pull = (mu / problem.noise).clamp(3e-3, 300)  # The noise's force on a pixel; the prior's is ~1.
    brightness = (problem.level / problem.noise + 0.01).clamp_max(30)
    edges, peaks = problem.edges, problem.peakedness
    for_prior, data, positivity = problem.likelihood.penalty_factors
    prior = for_prior * pull**-0.5 * edges**-0.75 * brightness**-0.12 * peaks**-0.6
    return Penalties(
        problem.regularizer.penalty(prior / problem.noise),
        data
        * pull**-0.23
        * edges**0.47
        * brightness**-0.75
        * (1 + peaks / 4) ** -1.1
        * mu
        * problem.curvature,
        positivity
        * pull**0.8
        * edges**0.18
        * brightness**-0.65
        * (1 + peaks / 10) ** -1.8
        / problem.noise,
    )
