"""Solve a task by one of its candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torchpwp._backend.batches import take
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.criteria import fit
from torchpwp.criteria.whiteness import precise_whiteness
from torchpwp.reconstruction import folds
from torchpwp.reconstruction.task import Method, Task
from torchpwp.selection.curve import Curve, Trial
from torchpwp.selection.search import Choice, search_mu
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Answer, Reconstructor, Request


class Solved(NamedTuple):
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
        mu = next(iter(search.given.values()), None)
        request = Request(mu, method.debias, search.tol, search.max_iterations)
        answer = solver._solve_once(task, request)
        problem = task.problem()
        choices = [_as_it_is(take(problem, [sample]), sample, request, answer) for sample in chosen]
        return Solved(problem, choices, [[] for _ in chosen])
    problem = solver._problem(task)
    starts = folds.starts(task, solver, problem)
    if method.first_mu is not None and search.method == "gradient":
        starts = [s._replace(mu=mu) for s, mu in zip(starts, method.first_mu.tolist(), strict=True)]
    whole = len(chosen) == len(task.samples)  # A prior may couple the samples of a whole batch.
    choices = search_mu(solver, problem, search, task.leading, starts, None if whole else chosen)
    if not method.debias:
        return Solved(problem, choices, [[] for _ in chosen])
    pairs = [_debiased(take(problem, [s]), c) for s, c in zip(chosen, choices, strict=True)]
    return Solved(problem, [choice for choice, _ in pairs], [[note] for _, note in pairs])


def _as_it_is(problem: Problem, sample: int, request: Request, answer: Answer) -> Choice:
    """A search that ended at its first trial."""
    image, mu = answer.images[sample, None], float(answer.mu[sample])
    rate = problem.rate(image)
    z = fit.residual(problem.likelihood, rate)
    trial = Trial(
        sample=sample,
        mu=mu,
        score=float(precise_whiteness(z, z.ndim - 1)),
        slope=None,
        converged=sample not in answer.unconverged,
        iterations=request.max_iterations if sample in answer.unconverged else 0,
        dispersion=float(fit.dispersion(problem.likelihood, rate)),
        correlation=float(fit.neighbour_correlation(z)),
    )
    return Choice(Curve(mu, trials={0.0: trial}), 0.0, image, whitest=image)


def _debiased(problem: Problem, choice: Choice) -> tuple[Choice, Diagnostic]:
    if not problem.likelihood.linear:
        return choice, finding("debias-skipped")
    image = debiased(problem.operator, problem.likelihood, choice.image, problem.basis.periodic)
    before, after = float(choice.image.sum()), float(image.sum())
    change = after / before - 1 if before else 0.0
    return choice._replace(image=image), finding("debiased", change=change)
