"""Solve a task by one of its candidates."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from torchpwp._backend.batches import take
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.criteria import fit
from torchpwp.criteria.whiteness import precise_whiteness
from torchpwp.reconstruction import folds
from torchpwp.reconstruction.task import Method, Task
from torchpwp.selection.curve import Curve, Search, Trial
from torchpwp.selection.runner import Track
from torchpwp.selection.search import Choice, Start, search_mu
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Answer, Reconstructor, Request


class Solved(NamedTuple):
    """A task's problem, with each sample's choice of μ and its notes."""

    problem: Problem
    choices: list[Choice]
    notes: list[list[Diagnostic]]


def serving(task: Task) -> tuple[Task, list[Diagnostic]]:
    """The task with only the candidates that can serve it, and notes on the others."""
    method = task.method
    reasons = {name: candidate._refusal(task) for name, candidate in method.candidates.items()}
    if method.errors and method.compares and not method.listed:
        reasons |= {
            name: "its errors are not known"
            for name, candidate in method.candidates.items()
            if not candidate._has_error_maps
        }
    refused = {name: reason for name, reason in reasons.items() if reason is not None}
    if len(refused) == len(reasons):
        causes = "; ".join(
            f"{name} cannot serve this model: {why}" for name, why in refused.items()
        )
        raise ValueError(f'the prior {causes}; use the prior "tv"')
    kept = {name: method.candidates[name] for name in reasons if name not in refused}
    notes = [finding("step-skipped", step=name, reason=why) for name, why in refused.items()]
    return replace(task, method=replace(method, candidates=kept)), notes if method.listed else []


def solve(task: Task, names: Sequence[str]) -> Solved:
    """Solve each sample by the candidate that is named for it."""
    found: dict[int, tuple[Choice, list[Diagnostic]]] = {}
    for name in dict.fromkeys(names):
        samples = [sample for sample in task.samples if names[sample] == name]
        problem, choices, notes = solve_by(task.method.candidates[name], task, samples)
        found.update(zip(samples, zip(choices, notes, strict=True), strict=True))
    ordered = [found[sample] for sample in task.samples]
    return Solved(problem, [choice for choice, _ in ordered], [notes for _, notes in ordered])


def check_search(method: Method) -> None:
    """Refuse options of the search that the method would ignore."""
    search = method.search
    if method.compares and search.given:
        raise ValueError("mu and grid do not go with several priors, as each prior has its own")
    asks = search.name != "whiteness" or search.method != "auto" or len(search.given) > 1
    if asks and not method.compares and method.first.mu_choice != "search":
        strength = "its trained strength" if method.first._is_network else "a strength of its own"
        raise ValueError(
            f"the prior {next(iter(method.candidates))} runs at {strength}, so criterion, method "
            'and grid do not apply; give mu to change its strength, or search with the prior "tv"'
        )


def solve_by(solver: Reconstructor, task: Task, samples: Sequence[int] | None = None) -> Solved:
    """Solve `samples`, or all, with a search for μ if the solver needs one."""
    method, search, chosen = task.method, task.method.search, samples or task.samples
    if solver.mu_choice != "search":
        answer, problem, most = answer_of(solver, task), task.problem(), search.max_iterations
        choices = [_as_it_is(take(problem, [sample]), sample, answer, most) for sample in chosen]
        return Solved(problem, choices, [[] for _ in chosen])
    problem = solver._problem(task)
    starts = folds.starts(task, solver, problem)
    if method.first_mu is not None and search.method == "gradient":
        starts = [s._replace(mu=mu) for s, mu in zip(starts, method.first_mu.tolist(), strict=True)]
    whole = len(chosen) == len(task.samples)  # A prior may couple the samples of a whole batch.
    subset = None if whole else chosen
    if method.tuned:
        choices = _of_least_error(solver, task, problem, subset)
    else:
        choices = search_mu(solver, problem, search, task.leading, starts, subset)
    if not method.debias:
        return Solved(problem, choices, [[] for _ in chosen])
    pairs = [_debiased(take(problem, [s]), c) for s, c in zip(chosen, choices, strict=True)]
    return Solved(problem, [choice for choice, _ in pairs], [[note] for _, note in pairs])


def _of_least_error(
    solver: Reconstructor, task: Task, problem: Problem, samples: Sequence[int] | None
) -> list[Choice]:
    """Solve at the strengths that held-out photons chose or, if those were few, by the risk."""
    search = replace(task.method.search, criterion="risk" if task.is_small else "held-out")

    def searched(starts: Sequence[Start]) -> list[Choice]:
        choices = search_mu(solver, problem, search, task.leading, starts, samples)
        for choice in choices:
            choice.curve.criterion = search.name
        return choices

    known = [Start(supervise=functools.partial(_at, strength)) for strength in _strengths(task)]
    if not task.is_small:
        return searched(known)
    choices = searched(())
    # The risk stays near the whitest μ, from which that of point sources is far.
    short = [any(d.code == "risk-still-falling" for d in c.curve.diagnostics) for c in choices]
    if not (known and any(short)):
        return choices
    return [b if s else a for a, b, s in zip(choices, searched(known), short, strict=True)]


def answer_of(solver: Reconstructor, task: Task) -> Answer:
    """Run a method that needs no search. A network's μ acts as a factor on the photons."""
    method, search = task.method, task.method.search
    mu = next(iter(search.given.values()), None)
    request = Request(mu, method.debias, search.tol, search.max_iterations)
    if not solver._is_network or all(strength == 1 for strength in method.strengths):
        return solver._solve_once(task, request)
    factors = task.likelihood.counts.new_tensor(_strengths(task))
    answer = solver._solve_once(replace(task, likelihood=task.likelihood.times(factors)), request)
    return answer._replace(mu=answer.mu * factors.to(answer.mu))


def _strengths(task: Task) -> Sequence[float]:
    """Return the μ that a comparison of priors chose, for each sample."""
    known = task.method.strengths
    return known * len(task.samples) if len(known) == 1 else known


def _at(strength: float, track: Track, _: Callable[..., Search]) -> Search:
    """A search that tries one strength. Its score is the whiteness there."""
    yield [position := math.log2(strength)]
    return position


def _as_it_is(problem: Problem, sample: int, answer: Answer, most: int) -> Choice:
    """Wrap one sample of an `Answer` as a `Choice` with a single trial."""
    image, mu = answer.images[sample, None], float(answer.mu[sample])
    rate = problem.rate(image)
    z = fit.residual(problem.likelihood, rate)
    trial = Trial(
        sample=sample,
        mu=mu,
        score=float(precise_whiteness(z, z.ndim - 1)),
        slope=None,
        converged=sample not in answer.unconverged,
        iterations=most if sample in answer.unconverged else 0,
        dispersion=float(fit.dispersion(problem.likelihood, rate)),
        correlation=float(fit.neighbour_correlation(z)),
    )
    return Choice(Curve(mu, trials={0.0: trial}), 0.0, image, whitest=image)


def _debiased(problem: Problem, choice: Choice) -> tuple[Choice, Diagnostic]:
    """Return the choice with its lost counts restored, and a note on the change."""
    if not problem.likelihood.linear:
        return choice, finding("debias-skipped")
    varies = not problem.starter.convolves and problem.starter.inverse is None
    physics = problem.operator, problem.likelihood
    image = debiased(*physics, choice.image, problem.basis.periodic, varies=varies)
    before, after = float(choice.image.sum()), float(image.sum())
    change = after / before - 1 if before else 0.0
    return choice._replace(image=image), finding("debiased", change=change)
