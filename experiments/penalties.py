"""Score ADMM's start and first penalties on random problems, and refit their power laws on others.

To adopt a fit, copy it to `EXPONENTS` in `solvers/splitting.py`.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import family, records
from torchpwp.solvers.assembly import problem_of_counts
from torchpwp.solvers.backward import unrolled
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import EXPONENTS, TRAITS, Scheme
from torchpwp.solvers.state import feasible_image, initial_state

STEPS = 20, 50, 80
FITTED, SCORED = range(16), range(1000, 1008)  # Seeds.


class Solved(NamedTuple):
    kind: str
    problem: Problem
    mu: Tensor
    limit: Tensor
    truth: Tensor


@torch.no_grad()
def solved(kind: str, seed: int, work: Path) -> Solved:
    """One problem at two values of μ: within 2 times the usual one, and within 10 times."""
    case, number = family.drawn(kind, seed), list(family.KINDS).index(kind)
    counts = case.counts.expand(2, *case.counts.shape)
    problem = problem_of_counts(case.model, counts, pwp.TotalVariation())
    rng, usual = np.random.default_rng([seed, number]), 1 if kind == "Denoising" else 2.5
    mu = usual * problem.noise * torch.tensor([rng.uniform(-r, r) for r in (0.7, 2.3)]).exp()
    if not (file := work / f"{seed}-{number}.pt").exists():
        work.mkdir(parents=True, exist_ok=True)
        limit = pwp.ADMM(case.model).solve(counts, mu, tol=1e-4, max_iterations=800).image
        torch.save(limit, file)
    return Solved(kind, problem, mu, torch.load(file), case.truth)


def images(own: Solved, exponents: Tensor) -> Iterator[Tensor]:
    """The images after each of `STEPS`."""
    problem = replace(own.problem, exponents=exponents[None])
    splitting, state = Scheme().split(problem, own.mu), initial_state(problem, own.mu)
    for before, steps in itertools.pairwise((0, *STEPS)):
        state = unrolled(splitting, state, steps - before)
        yield feasible_image(splitting, state)


def norms(values: Tensor) -> Tensor:
    return values.flatten(1).norm(dim=1)


def loss(own: Solved, exponents: Tensor) -> Tensor:
    """The distance from the solution: beside its error at first, and beside its contrast later."""
    error, flat = norms(own.limit - own.truth), own.limit.flatten(1)
    contrast = norms(flat - flat.mean(1, keepdim=True)) + 0.1 * error
    gaps = torch.stack([norms(image - own.limit) for image in images(own, exponents)])
    early = 1.5 * ((gaps[0] / error) ** 2).log1p() + 2 * (4 * (gaps[1] / error) ** 2).log1p()
    return (early + 0.15 * (gaps / contrast + 1e-3).log().sum(0)).mean()


def refitted(problems: list[Solved], start: Tensor, epochs: int, falls: bool) -> Tensor:
    """One table, by Adam on whitened traits. A ridge keeps the powers mild outside the family."""
    problems = [own for own in problems if own.problem.likelihood.falls() == falls]
    pulls = [(own.mu / own.problem.noise).log()[:, None] for own in problems]
    traits = torch.cat([torch.cat([own.problem.traits for own in problems]), torch.cat(pulls)], 1)
    values, vectors = torch.linalg.eigh(traits.T @ traits / len(traits))
    whitening = vectors * (values + 0.06).rsqrt() @ vectors.T
    ridge = torch.full((len(TRAITS),), 0.004)
    ridge[0] = 0
    if falls:  # Among scans, this trait tells only the image's size.
        ridge[TRAITS.index("blur")] += 0.05
    change = torch.zeros_like(start, requires_grad=True)
    optimizer, order = torch.optim.Adam([change], betas=(0.8, 0.99)), random.Random(0)
    turns = [own for _ in range(epochs) for own in order.sample(problems, len(problems))]
    for turn, own in enumerate(turns):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - turn / len(turns))
        optimizer.zero_grad()
        exponents = start + change @ whitening
        (loss(own, exponents) + (ridge * exponents**2).sum()).backward()
        if torch.nn.utils.clip_grad_norm_(change, 3.0).isfinite():
            optimizer.step()
    return (start + change @ whitening).detach()


@torch.no_grad()
def rows(problems: Sequence[Solved], tables: Tensor) -> Iterator[list[str]]:
    """The SNR that 20 and 50 steps lack: the median and the worst."""
    lacking: dict[str, list[Tensor]] = {}
    for own in problems:
        found = images(own, tables[int(own.problem.likelihood.falls())])
        errors = torch.stack([norms(image - own.truth) for image in itertools.islice(found, 2)])
        lacking.setdefault(own.kind, []).append(
            20 * (errors / norms(own.limit - own.truth)).log10()
        )
    lacking["All"] = [*itertools.chain(*lacking.values())]
    for kind, lacks in lacking.items():
        cells = (f"{lack.median():z.1f} ({lack.max():z.1f})" for lack in torch.cat(lacks, 1))
        yield [kind, *cells]


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--epochs", type=int, default=0, help="of refitting, before the scoring")
    options = parser.parse_args()
    tables, work = torch.tensor(EXPONENTS), options.work / "penalties"
    if options.epochs:
        kinds = *family.KINDS, *["A limited angle"] * 3  # It is the slowest, so it counts most.
        fitting = [solved(kind, seed, work) for seed in FITTED for kind in kinds]
        tables = torch.stack(
            [
                refitted(fitting, tables[int(falls)], options.epochs, falls)
                for falls in (False, True)
            ]
        )
        print("EXPONENTS =", tables.double().round(decimals=2).tolist())
    scoring = [solved(kind, seed, work) for seed in SCORED for kind in family.KINDS]
    table = records.table(["Physics", "20 steps", "50 steps"], rows(scoring, tables))
    records.publish("penalties", table, options.write)


if __name__ == "__main__":
    main()
