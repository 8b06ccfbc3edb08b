"""The one way from counts to an image, for the library and the command alike."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.batches import restore_leading, take
from torchpwp._backend.constants import on_device
from torchpwp._backend.diagnostic import Diagnostic, finding, gathered, messages
from torchpwp._backend.modes import full_precision
from torchpwp.criteria import fit
from torchpwp.criteria.checks.diagnosis import diagnose
from torchpwp.models.base import CountModel
from torchpwp.reconstruction import comparison, scans
from torchpwp.reconstruction.first_look import first_look
from torchpwp.reconstruction.methods import shipped
from torchpwp.reconstruction.solving import Solved, check_search, serving, solve
from torchpwp.reconstruction.task import Method, Task
from torchpwp.selection.result import Selection
from torchpwp.selection.search import Choice
from torchpwp.solvers.inputs import checked_counts
from torchpwp.solvers.network.stage import expected_error
from torchpwp.solvers.network.views import views_of
from torchpwp.solvers.problem import Problem


def run(task: Task) -> tuple[Selection, list[Choice]]:
    """Calibrate, choose, solve and diagnose."""
    check_search(task.method)
    with without_gradients(task.likelihood.counts):
        if task.method.errors:
            _check_errors_are_known(task)
        task = scans.calibrated(task)
        if scans.is_direct(task):
            return first_look(task)
        if (thin := scans.part_to_choose_on(task)) is None:
            return _chosen_and_solved(task)
        chosen = _chosen_and_solved(thin[0])[0]
        method = scans.following(task.method, chosen)
        whole, choices = _chosen_and_solved(replace(task, method=method))
        return scans.with_the_evidence(whole, chosen, task, thin[1]), choices


def _chosen_and_solved(asked: Task) -> tuple[Selection, list[Choice]]:
    """Compare the candidates, solve by the winners, and check the model."""
    task, skipped = serving(asked)
    verdicts = comparison.compare_priors(task) if asked.method.compares else []
    if verdicts or _lacks_strengths(task):
        found = sum(
            (verdict.strength for verdict in verdicts or comparison.compare_priors(task)), ()
        )
        task = replace(task, method=replace(task.method, tuned=bool(found), strengths=found))
    winners = tuple(verdict.winner for verdict in verdicts)
    names = winners or [*task.method.candidates] * len(task.samples)
    solved, skipped = solve(task, names), scans.findings(task) + skipped
    diagnostics = [skipped + _diagnostics(task, solved, verdicts, s) for s in task.samples]
    error = _error_maps(task, solved.choices, names) if task.method.errors else None
    return replace(summarize(task, solved, diagnostics, error), priors=winners), solved.choices


def _lacks_strengths(task: Task) -> bool:
    """Whether the winner of a comparison on other slices has yet to find its μ on these."""
    method = task.method
    searches = method.tuned and method.first.mu_choice == "search" and not method.strengths
    return searches and not task.is_small


def task_of(y: Any, model: CountModel, method: Method, dtype: torch.dtype | None = None) -> Task:
    """Check the counts against the model, and flatten both into one batch."""
    counts, leading = checked_counts(y, model, dtype or torch.get_default_dtype())
    with without_gradients(counts):
        likelihood = model.likelihood_of(counts.detach().clone())
    return Task(model, model.operator, likelihood, leading, method=method)


def _check_errors_are_known(task: Task) -> None:
    """Raise if error maps were asked for under a prior or a shape that has none."""
    for name, candidate in serving(task)[0].method.candidates.items():
        if not candidate._has_error_maps:
            raise ValueError(
                f"errors are not known under {name}; use network, tv, weighted-tv, gaussian or auto"
            )
    if task.operator.image_ndim != 2:
        raise ValueError("errors are known only for 2-D images")


def _error_maps(task: Task, choices: Sequence[Choice], names: Sequence[str]) -> Tensor:
    """Return each pixel's expected error, from the shipped weights "errors"."""
    views = views_of(task.operator, task.likelihood, task.leading)
    network, maps = on_device(shipped("errors"), task.likelihood.counts.device), []
    for sample, (choice, name) in enumerate(zip(choices, names, strict=True)):
        view, learned = views(slice(sample, sample + 1)), task.method.candidates[name]._is_network
        maps.append(expected_error(network, view, choice.image, learned=learned))
    return torch.cat(maps)


@contextlib.contextmanager
def without_gradients(counts: Tensor) -> Iterator[None]:
    """Record no gradient, but let a search turn that on."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(counts.device):
        yield


def _diagnostics(
    task: Task, solved: Solved, verdicts: list[comparison.Verdict], sample: int
) -> list[Diagnostic]:
    """Return one sample's diagnostics, in the order of the steps."""
    choice = solved.choices[sample]
    found = [] if task.calibration is None else list(task.calibration.notes[sample])
    found += [verdicts[sample].note] if verdicts else []
    found += choice.curve.diagnostics + solved.notes[sample]
    problem = take(solved.problem, [sample])
    if not problem.likelihood.measured().any():
        return [finding("no-counts"), *(note for note in found if note.level == "note")]
    return found + _doubts(task, sample, problem, choice)


def _doubts(task: Task, sample: int, problem: Problem, choice: Choice) -> list[Diagnostic]:
    """Return one sample's warnings about its model and its convergence."""
    diagnosis, trial = choice.diagnosis, choice.trial
    if diagnosis is None and choice.whitest is not None:
        # The slices share their geometry, whose check is costly.
        refit = task.method.reference is None or not task.method.reference.is_like(trial)
        diagnosis = diagnose(problem, choice.whitest, refit=refit and not task.calibration)
        if refit and task.calibration and not diagnosis.warnings:
            diagnosis.warnings.extend(scans.explained_misfit(task, sample, problem, choice.whitest))
    found = [] if diagnosis is None else list(diagnosis.warnings)
    if not trial.converged:
        found.append(finding("not-converged", iterations=trial.iterations, mu=trial.mu))
    return found


def summarize(
    task: Task, solved: Solved, by_sample: Sequence[Sequence[Diagnostic]], error: Tensor | None
) -> Selection:
    """Gather the samples' results into a `Selection`, with the user's leading dimensions."""
    (problem, choices, _), leading = solved, task.leading
    images = torch.cat([choice.image for choice in choices])
    tried = [[c.curve.trials[position] for position in c.curve.positions()] for c in choices]
    longest = max(map(len, tried))
    tried = [trials + trials[-1:] * (longest - len(trials)) for trials in tried]
    residuals = torch.empty_like(problem.likelihood.counts)
    for sample, choice in enumerate(choices):
        single = take(problem, [sample])
        residuals[sample] = fit.residual(single.likelihood, single.rate(choice.image))[0]
    margin, (below, above) = (c.margin, c.planes) if (c := task.calibration) else (0, (0, 0))
    diagnostics = gathered(by_sample, leading, "sample")

    def as_asked(maps: Tensor) -> Tensor:
        inner = maps[..., margin:-margin, margin:-margin] if margin else maps
        return restore_leading(inner[:, below : -above or None].contiguous(), leading)

    def shaped(values: Any) -> Tensor:
        return restore_leading(images.new_tensor(values), leading)

    return Selection(
        image=as_asked(images),
        error=None if error is None else as_asked(error),
        mu=shaped([choice.trial.mu for choice in choices]),
        mus=shaped([[trial.mu for trial in trials] for trials in tried]),
        scores=shaped([[trial.score for trial in trials] for trials in tried]),
        criterion=choices[0].curve.criterion or task.method.search.name,
        converged=shaped([choice.trial.converged for choice in choices]).bool(),
        warnings=messages(diagnostics, "warning"),
        notes=tuple(messages(diagnostics, "note")),
        diagnostics=tuple(diagnostics),
        counts=restore_leading(problem.likelihood.measured(), leading),
        residual=restore_leading(residuals, leading),
    )
