"""Choose ADMM's penalties for a problem and a μ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp._backend.modes import cached_constants
from torchpwp._backend.numerics import RELAXATION
from torchpwp.models.likelihood import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.solvers.problem import Problem

UPDATES = ("auto", "exact", "preconditioned", "linearized")
# Each penalty is its block's natural unit, times a power law of `TRAITS`. There is one table of the
# powers for a rate that rises with Hx, and one for a rate that falls. Their rows are for the prior,
# the data and x ≥ 0. `python -m experiments.penalties --epochs 3` refits them.
TRAITS = (
    "factor",
    "edges",
    "brightness",
    "peaks",
    "unevenness",
    "blur",
    "seen",
    "gaps",
    "rays",
    "depth",
    "pull",
)
EXPONENTS = (
    (
        (-2.64, -1.24, 0.34, -0.58, 0.44, 0.18, -0.11, 0.09, 0.08, 0.70, -0.27),
        (-0.70, -0.31, 0.08, -0.68, -0.12, 0.28, 0.38, 0.09, 0.04, 0.86, -0.31),
        (-2.97, -0.91, 0.01, -0.23, 0.81, 0.56, 0.08, -0.31, 0.10, 1.35, 0.50),
    ),
    (
        (-0.62, -0.79, 0.03, 0.02, -0.35, -0.04, 0.26, -0.75, 0.06, 0.07, 0.09),
        (-1.18, -0.88, 0.48, -0.09, -0.01, -0.06, 0.83, -1.80, 0.16, 0.08, -0.33),
        (-1.21, -0.66, 0.06, -0.10, 0.09, -0.02, 0.55, -0.51, 0.62, -0.18, 0.87),
    ),
)
_PULLS = 3e-3, 300.0  # Beyond these, the penalties keep their natural units.


@dataclass(frozen=True)
class Penalties:
    """One β per sample for each block of the splitting: t₁ = Kx, t₂ = Hx and t₃ = x."""

    prior: Tensor
    data: Tensor
    positivity: Tensor


@dataclass(frozen=True)
class Splitting:
    """A problem with its μ and its penalties: all that an iteration needs."""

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
        """Raise if the exact update was asked for and this operator has none."""
        if self.update == "exact" and not operator.gram_is_diagonal():
            raise ValueError(
                "update='exact' needs Identity, a periodic Blur, or a reflect Blur with a "
                f"mirror-symmetric PSF, not {operator}; use update='preconditioned'"
            )

    def split(self, problem: Problem, mu: Tensor) -> Splitting:
        """Return the problem with its penalties and its x-update, for this μ."""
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
    """Return the splitting with other penalties, and the x-update that suits them."""
    gain = RELAXATION / _normal(splitting.problem, penalties)
    return replace(splitting, penalties=penalties, image_gain=gain)


def _normal(problem: Problem, penalties: Penalties) -> Tensor:
    """Return the majorant of Σ βᵢMᵢᵀMᵢ, as a diagonal in the problem's basis."""
    like = problem.operator_majorant
    return (
        per_sample(penalties.prior, like) * problem.prior_majorant
        + per_sample(penalties.data, like) * problem.operator_majorant
        + per_sample(penalties.positivity, like)
    )


def balanced(problem: Problem, mu: Tensor) -> Penalties:
    """The penalties at which the iteration is quickest, for each sample and its μ."""
    pull = (mu / problem.noise).clamp(*_PULLS)  # The noise's force on a pixel; the prior's is ~1.
    powers = problem.exponents
    logs = (powers[..., :-1] * problem.traits[:, None]).sum(-1)
    logs = logs + powers[..., -1] * pull.log()[:, None]
    prior, data, positivity = logs.exp().unbind(1)
    return Penalties(
        problem.regularizer.penalty(prior / problem.noise),
        data * mu * problem.curvature,
        positivity * problem.likelihood.positivity_factor / problem.noise,
    )


def traits_of(
    likelihood: Likelihood,
    majorant: Tensor,
    smooth: Tensor,
    level: Tensor,
    noise: Tensor,
    coverage: Tensor,
) -> Tensor:
    """The logs of all `TRAITS` but the pull, from a smoothed first image.

    They are pure numbers, so neither the count level nor the length unit matters.
    """
    counts, image = likelihood.counts, smooth / per_sample(noise, smooth)
    dims = [dim for dim in range(1, image.ndim) if image.shape[dim] > 1]
    edges = sum((sample_mean(image.diff(dim=dim) ** 2) for dim in dims), 1e-4 + 0 * noise).sqrt()
    peaks = (sample_mean(image**2) + 1e-4) / (sample_mean(image) ** 2 + 1e-4)
    # How unequally the counts weigh the rays, and the operator the frequencies.
    variances = (likelihood.sensitivity(counts) ** 2 * (counts + 1) + 1e-30).log()
    unevenness = 1 + likelihood.mean(
        (variances - per_sample(likelihood.mean(variances), counts)) ** 2
    )
    blur = sample_mean((majorant / per_sample(sample_mean(majorant), majorant)) ** 2).sqrt()
    rays = min(max(counts.shape[1:].numel() / image.shape[1:].numel(), 0.1), 4)
    numbers = (
        torch.full_like(noise, math.e),
        edges.clamp_max(300),
        (level / noise + 0.01).clamp_max(1000),
        peaks.clamp_max(300),
        unevenness.clamp_max(30),
        blur.expand_as(noise),
        *coverage.expand(2, len(noise)),
        torch.full_like(noise, rays),
        torch.full_like(noise, math.e if image.ndim > 3 else 1),
    )
    return torch.stack(numbers, 1).log()


def exponents_for(likelihood: Likelihood) -> Tensor:
    """The table of `EXPONENTS` that suits this kind of response."""
    rising, falling = _tables(likelihood.counts.dtype, likelihood.counts.device)
    falls = likelihood.falls()
    if isinstance(falls, bool):
        return falling if falls else rising
    return torch.where(falls, falling, rising)


@cached_constants(4)
def _tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Return `EXPONENTS` as two tensors, for a rising and for a falling response."""
    return torch.tensor(EXPONENTS, dtype=dtype, device=device).split(1)
