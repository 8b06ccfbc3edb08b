"""Reconstruct one slice or one tile under a job's settings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

import torchpwp as pwp
from torchpwp._core.batches import map_tensors
from torchpwp._instruments.job import Job, Watcher
from torchpwp._instruments.measurement import Sample
from torchpwp._reconstruction.task import Task
from torchpwp._selection.curve import Lead
from torchpwp._selection.select import Options
from torchpwp._solver.convergence import DEFAULT_TOLERANCE
from torchpwp._solver.splitting import Scheme


class Solved(NamedTuple):
    selection: pwp.Selection
    warnings: list[str]  # The camera's too.
    lead: Lead | None = None


@dataclass(frozen=True)
class Solver:
    job: Job
    prior: pwp.Prior | str
    bar: Watcher
    mu: float | None = None
    lead: Lead | None = None
    mean_weight: float | None = None

    def task(self, sample: Sample, index: int, writer: Any = None) -> Task:
        sample = sample.to(self.job.device)
        settings, model = self.job.settings, sample.model(self.job.operator_of(index))
        criterion, method, grid = self._search()
        options = Options.checked(
            criterion,
            method,
            grid,
            DEFAULT_TOLERANCE,
            settings.max_iterations,
            self.bar.show,
            writer,
        )
        task = Task.of(sample.counts, model, options, Scheme())
        judged = None if sample.judged is None else sample.judged[None].to(task.likelihood.counts)
        return replace(
            task,
            likelihood=replace(task.likelihood, judged=judged),
            spacing=self.job.spacing,
            debias=settings.debias,
            lead=self.lead,
            mean_weight=self.mean_weight,
        )

    def solve(
        self, sample: Sample, index: int, writer: Any = None, *, leads: bool = False
    ) -> Solved:
        settings, sample, lead = self.job.settings, sample.to(self.job.device), None
        if settings.transmission and settings.calibrate:
            task = self.task(sample, index, writer).calibrated(self.prior)
            selection = task.solve(self.prior)
            lead = task.as_lead(selection) if leads else None
        elif sample.judged is not None:
            selection = self.task(sample, index, writer).solve(self.prior)
        else:
            criterion, method, _ = self._search()
            selection = pwp.reconstruct(
                sample.counts,
                sample.model(self.job.operator_of(index)),
                self.task(sample, index).resolved(self.prior),
                mu=self.mu,
                criterion=criterion,
                method=method,
                max_iterations=settings.max_iterations,
                callback=self.bar.show,
                writer=writer,
                debias=settings.debias,
                calibrate=False,
            )
        selection = map_tensors(torch.Tensor.cpu, selection)
        return Solved(selection, with_the_cameras(sample, selection.warnings), lead)

    def _search(self) -> tuple[str, str, list[float] | None]:
        settings, grid = self.job.settings, None if self.mu is None else [self.mu]
        if self.prior == "network" and settings.prior == "auto":  # These were meant for its rivals.
            return "whiteness", "auto", grid
        return settings.criterion, "auto" if grid else settings.method, grid


def with_the_cameras(sample: Sample, warnings: list[str]) -> list[str]:
    # The camera knows best that it clipped, and has said so.
    said = any("--read-noise" in warning for warning in sample.warnings)
    return sample.warnings + [w for w in warnings if not (said and "read noise" in w)]
