"""Solve a task under a prior: by a search for μ, by the network, or by smoothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpwp._backend.batches import take
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.criteria import fit
from torchpwp.criteria.whiteness import precise_whiteness
from torchpwp.operators.base import Identity
from torchpwp.priors.base import Prior
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.reconstruction import overrule, smoother, volumes
from torchpwp.reconstruction.priors import prior_for
from torchpwp.reconstruction.task import Method, Task
from torchpwp.selection.curve import Curve, Trial
from torchpwp.selection.search import Choice, SearchOptions, Start, search_mu
from torchpwp.solvers.network.unrolled import is_a_stage, unroll
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.problem import Problem


class Solved(NamedTuple):
    problem: Problem
    choices: list[Choice]
    notes: list[list[Diagnostic]]


def solve(task: Task, winners: Sequence[str] = ()) -> Solved:
    """Under the task's prior, or each sample under its winner."""
    if not winners:
        check_search(task.method)
        return solve_under(task, task.method.prior)
    found: dict[int, tuple[Choice, list[Diagnostic]]] = {}
    for name in dict.fromkeys(winners):
        samples = [sample for sample in task.samples if winners[sample] == name]
        problem, choices, notes = solve_under(task, name, samples)
        found.update(zip(samples, zip(choices, notes, strict=True), strict=True))
    ordered = [found[sample] for sample in task.samples]
    return Solved(problem, [choice for choice, _ in ordered], [notes for _, notes in ordered])


def check_search(method: Method) -> None:
    prior, search = method.prior, method.search
    if search.name == "whiteness" and search.method == "auto" and len(search.given) < 2:
        return
    if prior == "gaussian":
        raise ValueError('criterion, method and grid do not apply to the prior "gaussian"')
    if prior in ("network", "adapt") or is_a_stage(prior):
        raise ValueError(
            "the network runs at its trained strength, so criterion, method and grid do not "
            'apply; give mu to change its strength, or search with the prior "tv"'
        )


def solve_under(task: Task, prior: nn.Module | str, samples: Sequence[int] | None = None) -> Solved:
    """For `samples`, or for all."""
    method, chosen = task.method, samples or task.samples
    if prior == "gaussian":
        if not smoother.serves(task.operator, task.likelihood):
            raise ValueError('the prior "gaussian" is for Emission under a Blur or none; use "tv"')
        problem = task.problem(TotalVariation())
        mu = next(iter(method.search.given.values()), None)
        singles = [(take(problem, [sample]), sample) for sample in chosen]
        choices = [_as_it_is(one, s, *smoother.smoothed_counts(one, mu)) for one, s in singles]
        return Solved(problem, choices, [[] for _ in chosen])
    prior = prior_for(task, prior)
    if is_a_stage(prior) and volumes.serves(task.operator, task.likelihood):
        return _volumes_by_network(task, prior, chosen)
    if is_a_stage(prior):
        problem = task.problem(TotalVariation())
        choices = _by_network(task, prior, problem)
        return Solved(problem, [choices[sample] for sample in chosen], [[] for _ in chosen])
    assert isinstance(prior, Prior)
    problem = task.problem(prior)
    starts = overrule.starts(task, prior, problem)
    if method.layer_mu is not None and method.search.method == "gradient":
        starts = [s._replace(mu=mu) for s, mu in zip(starts, method.layer_mu.tolist(), strict=True)]
    choices = search_mu(
        problem, method.search, method.scheme, task.leading, starts, samples, method.depth or 0
    )
    if not method.debias:
        return Solved(problem, choices, [[] for _ in chosen])
    pairs = [_debiased(take(problem, [s]), c) for s, c in zip(chosen, choices, strict=True)]
    return Solved(problem, [choice for choice, _ in pairs], [[note] for _, note in pairs])


def _by_network(task: Task, network: nn.Module, problem: Problem) -> list[Choice]:
    """Its strength is not searched for: the best estimate's residual is not quite the whitest."""
    method, mu = task.method, task.method.layer_mu
    if mu is None:
        mu = torch.full_like(problem.noise, next(iter(method.search.given.values()), 1.0))
    likelihood, debias = problem.likelihood.times(mu), method.debias is not False
    given = task.operator, likelihood, task.leading, method.depth
    images = unroll(network, *given, debias=debias, neighbours=task.neighbours(likelihood))
    return [
        _as_it_is(take(problem, [sample]), sample, images[sample, None], float(mu[sample]))
        for sample in task.samples
    ]


def _volumes_by_network(task: Task, network: nn.Module, samples: Sequence[int]) -> Solved:
    method, choices = task.method, []
    strength = next(iter(method.search.given.values()), 1.0)
    problem = task.problem(TotalVariation(spacing=method.spacing))
    for sample in samples:
        single = take(problem, [sample])
        image = volumes.denoised(network, single.likelihood.times(strength))
        choice = _as_it_is(single, sample, image, strength)
        if type(task.operator) is not Identity:
            search = SearchOptions(
                tol=method.search.tol, max_iterations=method.search.max_iterations
            )
            (whitest,) = search_mu(single, search, method.scheme, (), [Start()], None, 0)
            mu = volumes.MU_FACTOR * whitest.trial.mu
            solved = volumes.deconvolved(single, image, mu, search.tol, search.max_iterations)
            choice = _as_it_is(single, sample, solved.image, strength, bool(solved.converged))
        choices.append(choice if method.debias is False else _debiased(single, choice, False)[0])
    return Solved(problem, choices, [[] for _ in samples])


def _as_it_is(
    problem: Problem, sample: int, image: Tensor, mu: float, converged: bool = True
) -> Choice:
    rate = problem.rate(image)
    z = fit.residual(problem.likelihood, rate)
    trial = Trial(
        sample=sample,
        mu=mu,
        score=float(precise_whiteness(z, z.ndim - 1)),
        slope=None,
        converged=converged,
        iterations=0,
        dispersion=float(fit.dispersion(problem.likelihood, rate)),
        correlation=float(fit.neighbour_correlation(z)),
    )
    return Choice(Curve(mu, trials={0.0: trial}), 0.0, image, whitest=image)


def _debiased(problem: Problem, choice: Choice, shrunk: bool = True) -> tuple[Choice, Diagnostic]:
    if not problem.likelihood.linear:
        return choice, finding("debias-skipped")
    image = debiased(
        problem.operator, problem.likelihood, choice.image, problem.basis.periodic, shrunk=shrunk
    )
    before, after = float(choice.image.sum()), float(image.sum())
    change = after / before - 1 if before else 0.0
    return choice._replace(image=image), finding("debiased", change=change)
