"""A job of `restore` or `ct`: its files, its operator and how it is cut up."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch

import torchpwp as pwp
from torchpwp._core.devices import checked_device
from torchpwp._instruments.axis import Axis, find_axis
from torchpwp._instruments.measurement import Measurement
from torchpwp._instruments.memory import available_memory, plan_memory
from torchpwp._instruments.psf import blurred
from torchpwp._instruments.scan import scanned
from torchpwp._instruments.settings import Settings
from torchpwp._instruments.tiling import Tiling


class Watcher(Protocol):
    """Is told how a job is going."""

    def reach(self, done: int) -> None: ...
    def say(self, status: str) -> None: ...
    def show(self, trial: pwp.Trial) -> None: ...


Watch = Callable[
    [int, int], contextlib.AbstractContextManager[Watcher]
]  # Of (slices or tiles, rank).


@dataclass
class Job:
    settings: Settings
    measurement: Measurement
    operator: pwp.LinearOperator
    notes: list[str]
    device: torch.device
    warnings: list[str] = field(default_factory=list)
    spacing: tuple[float, ...] | None = None
    by_channel: Sequence[pwp.LinearOperator] = ()  # In place of `operator`, if they differ.
    tiling: Tiling | None = None  # If a whole slice would not fit in memory.

    def spread(self, count: int) -> list[int]:
        """So many slices, evenly through the stack."""
        places = (np.arange(count) + 0.5) * len(self.measurement.stack) / count
        return np.unique(places.astype(int)).tolist()

    def operator_of(self, index: int) -> pwp.LinearOperator:
        return (
            self.by_channel[self.measurement.stack.channel(index)]
            if self.by_channel
            else self.operator
        )


def open_job(
    settings: Settings, files: contextlib.ExitStack, limit: float | None, *, whole: bool = False
) -> Job:
    """Read headers and calibration, but no counts unless the gain is to come from them."""
    device = checked_device(settings.device)
    limit = limit or available_memory(device)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        source = settings.counts.open(files)
        notes = list(source.notes)
        operators: list[pwp.LinearOperator]
        if settings.tomography:
            stack, *operators = scanned(settings, source, notes)
        else:
            stack, operators = blurred(settings, source, files, notes)
        tiling = plan_memory(settings, stack, operators, limit, held=whole * len(stack))
        measurement = Measurement(settings, stack, files, notes)
    cautions = list(dict.fromkeys(str(w.message) for w in caught)) + measurement.warnings
    by_channel = operators * (len(operators) > 1)
    return Job(
        settings, measurement, operators[0], notes, device, cautions, None, by_channel, tiling
    )


def find_center(job: Job) -> dict[str, Any]:
    """From the middle slice, and from others too if that is unsure."""
    assert isinstance(job.operator, pwp.Radon)
    found: list[Axis] = []
    for index in dict.fromkeys([len(job.measurement.stack) // 2, *job.spread(4)]):
        sample = job.measurement.sample(index)
        likelihood = sample.model(job.operator).likelihood_of(sample.counts)
        found.append(find_axis(likelihood, job.operator.geometry))
        if found[-1].is_sure:
            break
    axis = min(found, key=lambda own: own.error)
    facts: dict[str, Any] = {"center": round(axis.column, 2)}
    if not axis.is_sure:
        facts["doubt"] = (
            f"the rotation axis is unsure: column {axis.column:.1f} may be off by "
            f"{min(2 * axis.error, job.operator.geometry.detectors):.2g} or more; try --center "
            "with columns near it, and keep the sharpest slice"
        )
    return facts
