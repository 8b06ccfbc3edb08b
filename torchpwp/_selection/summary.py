"""Gather the searches of a batch into one `Selection`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpwp._core.batches import restore_leading, take
from torchpwp._core.messages import gathered
from torchpwp._criteria import fit
from torchpwp._selection.curve import Curve, Trial
from torchpwp._selection.result import Selection
from torchpwp._solver.problem import Problem


class Choice(NamedTuple):
    """How one sample's search ended."""

    curve: Curve
    position: float
    image: Tensor
    doubts: list[str]  # About the model.
    notes: tuple[str, ...] = ()


def summarize(
    problem: Problem, choices: Sequence[Choice], criterion: str, leading: tuple[int, ...]
) -> Selection:
    images = torch.cat([choice.image for choice in choices])
    chosen = [choice.curve.trials[choice.position] for choice in choices]
    tried = [[c.curve.trials[position] for position in c.curve.positions()] for c in choices]
    longest = max(map(len, tried))
    tried = [trials + trials[-1:] * (longest - len(trials)) for trials in tried]
    residuals, warnings = torch.empty_like(problem.likelihood.counts), []
    for sample, (choice, trial) in enumerate(zip(choices, chosen, strict=True)):
        own = take(problem, [sample])
        residuals[sample] = fit.residual(own.likelihood, own.rate(choice.image))[0]
        warnings.append(_warnings(own, choice, trial))

    def shaped(values: Any) -> Tensor:
        return restore_leading(images.new_tensor(values), leading)

    return Selection(
        image=restore_leading(images, leading),
        mu=shaped([trial.mu for trial in chosen]),
        mus=shaped([[trial.mu for trial in trials] for trials in tried]),
        scores=shaped([[trial.score for trial in trials] for trials in tried]),
        criterion=criterion,
        converged=shaped([trial.converged for trial in chosen]).bool(),
        warnings=gathered(warnings, leading, "sample"),
        notes=tuple(gathered([choice.notes for choice in choices], leading, "sample")),
        counts=restore_leading(problem.likelihood.measured(), leading),
        residual=restore_leading(residuals, leading),
    )


def _warnings(problem: Problem, choice: Choice, chosen: Trial) -> list[str]:
    if not problem.likelihood.measured().any():
        return ["the counts are all zero, so there is nothing to reconstruct and no mu to choose"]
    warnings = choice.curve.warnings + choice.doubts
    if not chosen.converged:
        warnings.append(
            f"the solver did not converge in {chosen.iterations} iterations at mu = "
            f"{chosen.mu:.3g}, which can also bias the choice of mu; raise max_iterations"
        )
    return warnings
