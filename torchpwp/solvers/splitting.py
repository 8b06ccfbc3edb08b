"""Choose ADMM's penalties for a problem and a μ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample
from torchpwp._backend.numerics import RELAXATION
from torchpwp.operators.base import LinearOperator
from torchpwp.solvers.problem import Problem

UPDATES = ("auto", "exact", "preconditioned", "linearized")
# A row for each block: the powers of the pull, the edges, the brightness and the peakedness.
EXPONENTS = ((-0.5, -0.75, -0.12, -0.6), (-0.23, 0.47, -0.75, -1.1), (0.8, 0.18, -0.65, -1.8))
# Heuristic limits of those numbers, which `experiments.penalties` holds fixed as it refits.
_PULLS, _DIMMEST, _BRIGHTEST, _DATA_PEAKS, _POSITIVITY_PEAKS = (3e-3, 300.0), 0.01, 30, 4, 10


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
    adapts: bool = False  # Whether a solve may change the penalties as it goes.


@dataclass(frozen=True)
class Scheme:
    """The user's choice of the x-update and of β."""

    update: str = "auto"
    beta: float | None = None

    def check(self, operator: LinearOperator) -> None:
        if self.update == "exact" and not operator.gram_is_diagonal():
            raise ValueError(
                "update='exact' needs Identity, a periodic Blur, or a reflect Blur with a "
                f"mirror-symmetric PSF, not {operator}; use update='preconditioned'"
            )

    def split(self, problem: Problem, mu: Tensor) -> Splitting:
        if self.beta is None:
            penalties = balanced(problem, mu)
        else:
            penalties = Penalties(*[torch.full_like(mu, self.beta)] * 3)
        if self.update == "linearized":
            top = _normal(problem, penalties).flatten(1).amax(1)
            return Splitting(problem, mu, penalties, per_sample(RELAXATION / top, problem.start))
        adapts = self.beta is None and problem.regularizer.takes_any_penalty
        return Splitting(problem, mu, penalties, RELAXATION / _normal(problem, penalties), adapts)


def with_penalties(splitting: Splitting, penalties: Penalties) -> Splitting:
    gain = RELAXATION / _normal(splitting.problem, penalties)
    return replace(splitting, penalties=penalties, image_gain=gain)


def _normal(problem: Problem, penalties: Penalties) -> Tensor:
    like = problem.operator_majorant
    return (
        per_sample(penalties.prior, like) * problem.prior_majorant
        + per_sample(penalties.data, like) * problem.operator_majorant
        + per_sample(penalties.positivity, like)
    )


def balanced(
    problem: Problem, mu: Tensor, exponents: Any = EXPONENTS, factors: Any = None
) -> Penalties:
    """Each β is its block's natural unit, times a power law of four pure numbers.

    So neither the count level nor the length unit matters. `experiments.penalties` refits the
    exponents and the factors, to the error after 60 steps.
    """
    pull = (mu / problem.noise).clamp(*_PULLS)  # The noise's force on a pixel; the prior's is ~1.
    brightness = (problem.level / problem.noise + _DIMMEST).clamp_max(_BRIGHTEST)
    peaks = problem.peakedness
    prior, data, positivity = (
        factor * pull**a * problem.edges**b * brightness**c * peaked**d
        for factor, (a, b, c, d), peaked in zip(
            problem.likelihood.penalty_factors if factors is None else factors,
            exponents,
            (peaks, 1 + peaks / _DATA_PEAKS, 1 + peaks / _POSITIVITY_PEAKS),
            strict=True,
        )
    )
    return Penalties(
        problem.regularizer.penalty(prior / problem.noise),
        data * mu * problem.curvature,
        positivity / problem.noise,
    )
