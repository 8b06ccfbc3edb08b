"""Run a direct method, such as FBP, without setting up the solver or a search for μ."""

from __future__ import annotations

import torch

from torchpwp._backend.batches import restore_leading
from torchpwp._backend.diagnostic import gathered, messages
from torchpwp.criteria import fit
from torchpwp.criteria.whiteness import precise_whiteness
from torchpwp.reconstruction import scans
from torchpwp.reconstruction.solving import serving
from torchpwp.reconstruction.task import Task
from torchpwp.selection.curve import Curve, Trial
from torchpwp.selection.result import Selection
from torchpwp.selection.search import Choice
from torchpwp.solvers.reconstructor import Request


def first_look(task: Task) -> tuple[Selection, list[Choice]]:
    """Run the task's one method, and project its images once for their residual."""
    task, search, likelihood = serving(task)[0], task.method.search, task.likelihood
    request = Request(next(iter(search.given.values()), None), None, search.tol, 0)
    images, mus, _ = task.method.first._solve_once(task, request)
    operator = task.operator.as_linear_map(task.image_shape, images, task.leading)
    residual = fit.residual(likelihood, likelihood.rate(operator.forward(images).clamp_min(0)))
    scores = precise_whiteness(residual, residual.ndim - 1).to(images).reshape(-1)
    notes = task.calibration.notes if task.calibration else [[]] * len(images)
    found = gathered([scans.findings(task) + own for own in notes], task.leading, "sample")
    choices = []
    for sample, (mu, score) in enumerate(zip(mus.tolist(), scores.tolist(), strict=True)):
        trial = Trial(sample, mu, score, None, True, 0, dispersion=1.0, correlation=0.0)
        choices.append(Choice(Curve(mu, trials={0.0: trial}), 0.0, images[sample, None]))
    mu = restore_leading(mus.to(images), task.leading)
    selection = Selection(
        image=restore_leading(images, task.leading),
        mu=mu,
        mus=mu[..., None],
        scores=restore_leading(scores[:, None], task.leading),
        criterion=search.name,
        converged=torch.ones_like(mu, dtype=torch.bool),
        warnings=messages(found, "warning"),
        notes=tuple(messages(found, "note")),
        diagnostics=tuple(found),
        counts=restore_leading(likelihood.measured(), task.leading),
        residual=restore_leading(residual, task.leading),
    )
    return selection, choices
