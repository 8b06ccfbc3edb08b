"""Refit the power laws of ADMM's first penalties, and score them on other images.

To adopt a fit, copy it to `EXPONENTS` in `solvers/splitting.py` and to the two `penalty_factors`.
The trained priors were unrolled with the present ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases, records
from torchpwp.models.emission import EmissionLikelihood
from torchpwp.models.transmission import TransmissionLikelihood
from torchpwp.solvers.assembly import problem_of_counts
from torchpwp.solvers.backward import unrolled
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import EXPONENTS, Scheme, balanced, with_penalties
from torchpwp.solvers.state import feasible_image, initial_state

SIZE, STEPS = 64, 60
KINDS = EmissionLikelihood, TransmissionLikelihood


class Solved(NamedTuple):
    problem: Problem
    mu: Tensor
    limit: Tensor


def simulated(names: tuple[str, ...], seed: int) -> Iterator[cases.Case]:
    for name, level in itertools.product(names, (2, 30, 1000)):
        image = cases.picture(name, size=SIZE)
        for sigma in 0, 1.5:
            yield cases.deblurring(image, level, seed, "reflect", sigma)
        yield cases.tomography(0.3 * image, 10 * level, cases.scaled_scan(SIZE, 48), seed)
    yield cases.star_field(seed, count=20, size=SIZE)


@torch.no_grad()
def solved(case: cases.Case) -> Solved:
    """At three values of μ, as a search tries them."""
    counts = case.counts.expand(3, -1, -1)
    problem = problem_of_counts(case.model, counts, pwp.TotalVariation())
    mu = problem.mu_guess * torch.tensor([0.25, 1, 4])
    layer = pwp.ADMM(case.model)
    return Solved(problem, mu, layer.solve(counts, mu, tol=0, max_iterations=1000).image)


def log_error(own: Solved, exponents: Tensor, log_factors: Tensor) -> Tensor:
    problem, mu, limit = own
    factors = log_factors[int(isinstance(problem.likelihood, TransmissionLikelihood))].exp()
    penalties = balanced(problem, mu, exponents, factors)
    splitting = with_penalties(Scheme().split(problem, mu), penalties)
    image = feasible_image(splitting, unrolled(splitting, initial_state(problem, mu), STEPS))
    errors = (image - limit).norm(dim=(1, 2)) / limit.norm(dim=(1, 2))
    return (errors + 1e-4).log().mean()  # Nothing is gained far below `tol`.


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=30)
    options = parser.parse_args()
    fitting = list(map(solved, simulated(("camera", "shepp_logan_phantom"), 0)))
    scoring = list(map(solved, simulated(("coins", "hubble_deep_field"), 1)))
    shipped = torch.tensor(EXPONENTS), torch.tensor([k.penalty_factors for k in KINDS]).log()
    fit = [own.clone().requires_grad_() for own in shipped]
    optimizer = torch.optim.Adam(fit, 0.03)
    for _ in range(options.rounds):
        optimizer.zero_grad()
        for own in fitting:
            log_error(own, *fit).backward()
        optimizer.step()
    exponents, log_factors = (own.detach().double() for own in fit)
    print("EXPONENTS =", exponents.round(decimals=2).tolist())
    for kind, own in zip(KINDS, log_factors, strict=True):
        print(f"{kind.__name__}.penalty_factors =", own.exp().round(decimals=2).tolist())

    @torch.no_grad()
    def typical(group: list[Solved], constants: list[Tensor]) -> str:
        return f"{np.exp(np.mean([float(log_error(own, *constants)) for own in group])):.2%}"

    rows = [
        [name, typical(fitting, constants), typical(scoring, constants)]
        for name, constants in (("Shipped", shipped), ("Refitted", fit))
    ]
    header = [f"Typical error after {STEPS} steps", "On the fitted images", "On others"]
    records.publish("penalties", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
