"""SNR against the number of steps under each kind of physics, beside MLEM and deepinv's solver.

It needs the environment that has deepinv.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from deepinv import optim, physics
from torch import Tensor

import torchpwp as pwp
from experiments import cases, family, records

STEPS = 10, 20, 50
SEEDS = range(2000, 2003)  # The penalties were neither fitted nor scored on these.


def flat_start(case: cases.Case) -> Tensor:
    """Nothing in a beam, and otherwise the flat image that emits as many photons as were seen."""
    model, counts, truth = case
    if isinstance(model, pwp.Transmission):
        return torch.zeros_like(truth)
    return torch.ones_like(truth) * counts.sum() / model(torch.ones_like(truth)).sum()


def mlem(case: cases.Case) -> Iterator[Tensor]:
    """MLEM's iterates. For a transmission scan they are those of MLTR (Nuyts et al., 1998)."""
    model, counts, _ = case
    x, operator = flat_start(case), model.operator
    lengths = operator(torch.ones_like(x))
    while True:
        rate = model(x).clamp_min(1e-9)
        signal = rate - model.background
        if isinstance(model, pwp.Transmission):
            curvature = operator.adjoint(lengths * signal**2 / rate).clamp_min(1e-9)
            x = (x + operator.adjoint(signal * (1 - counts / rate)) / curvature).clamp_min(0)
        else:
            seen = operator.adjoint(model.exposure.expand_as(rate)).clamp_min(1e-9)
            x = x * operator.adjoint(model.exposure * counts / rate) / seen
        yield x


def slope(case: cases.Case, x: Tensor) -> Tensor:
    """The gradient of the negative log-likelihood, at the image clipped at zero."""
    with torch.enable_grad():
        rate = case.model(x := x.clamp_min(0).requires_grad_()).clamp_min(1e-9)
        return torch.autograd.grad((rate - case.counts * rate.log()).sum(), x)[0]


def proximal_gradient(case: cases.Case, mu: float, step: float) -> list[float]:
    """deepinv's solver on our objective, with five inner steps for TV."""
    fidelity: Any = optim.DataFidelity()
    fidelity.grad = lambda x, *_, **__: slope(case, x[0, 0])[None, None]
    prior, x, found = optim.TVPrior(n_it_max=5), flat_start(case)[None, None], []
    prior.explicit_prior = False
    prior.TVModel.tau = 0.5  # At its default of 0.01, so few inner steps would hold it back.
    for before, steps in itertools.pairwise((0, *STEPS)):
        solver = optim.PGD(
            fidelity,
            prior,
            stepsize=step,
            lambda_reg=1 / mu,
            max_iter=steps - before,
            custom_init=lambda *_, x=x: {"est": (x, x)},
            unfold=True,
            trainable_params=["stepsize"],
        )
        x = solver(case.counts[None, None], physics.Physics())
        found.append(cases.snr(x[0, 0].clamp_min(0), case.truth))
    return found


@torch.no_grad()
def measured(kind: str, seed: int) -> list[list[float]]:
    """The SNR of the solution, and after each of `STEPS` of ours, of MLEM's and of deepinv's."""
    model, counts, truth = case = family.drawn(kind, seed)
    chosen = pwp.select_mu(pwp.ADMM(model), counts)
    ours = [pwp.ADMM(model, iterations=steps)(counts, chosen.mu) for steps in STEPS]
    iterates = list(itertools.islice(mlem(case), max(STEPS)))
    bend = (slope(case, truth + 0.01 * truth.mean()) - slope(case, truth)).abs().mean()
    unit = float(0.01 * truth.mean() / bend)  # The inverse of the curvature along a flat image.
    tried = [proximal_gradient(case, float(chosen.mu), unit * 2.0**k) for k in range(-5, 10)]
    return [
        [cases.snr(chosen.image, truth)],
        [cases.snr(image, truth) for image in ours],
        [cases.snr(iterates[steps - 1], truth) for steps in STEPS],
        np.nan_to_num(tried, nan=-math.inf).max(0).tolist(),
    ]


def main() -> None:
    options = records.parser(__doc__).parse_args()
    remembered, rows = functools.partial(records.remembered, options.work / "steps"), []
    for kind in family.KINDS:
        draws = [remembered(f"{kind} {n}", functools.partial(measured, kind, n)) for n in SEEDS]
        means = (np.mean(column, 0) for column in zip(*draws, strict=True))
        rows.append([kind, *(" / ".join(f"{snr:z.1f}" for snr in mean) for mean in means)])
    header = "Physics", "Solution", "Ours", "MLEM", "deepinv"
    records.publish("steps", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
