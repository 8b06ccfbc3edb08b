"""What a scan adds to the pipeline: its calibration, and the slice that the others follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchpwp.calibration.scan.calibrate import calibrate, calibrate_each
from torchpwp.calibration.scan.extent import widened
from torchpwp.calibration.scan.survey import Calibration
from torchpwp.operators.tomography.radon import Radon
from torchpwp.reconstruction.task import ReferenceSlice, Task
from torchpwp.selection.result import Selection
from torchpwp.selection.search import Choice

# Set by hand, on the stacks of experiments.jobs.
_FEWEST_RAYS = 1 << 15  # A smaller slice's μ scatters too much to serve others.
_FARTHEST = 8  # Octaves from the first guess. Beyond that, a slice is empty or broken.


def calibrated(task: Task) -> Task:
    """It uses the task's calibration, if `calibrations` has found that already."""
    if not _is_due(task):
        return task
    assert isinstance(task.operator, Radon)
    found = task.calibration or calibrate(
        task.operator, task.likelihood, may_widen=_may_widen(task)
    )
    operator = widened(task.operator, found.margin, found.planes)
    return replace(task, operator=operator, likelihood=found.likelihood, calibration=found)


def calibrations(slices: Sequence[Task]) -> Sequence[Calibration | None]:
    """For lone slices of one scan, which are calibrated sooner together."""
    if not _is_due(first := slices[0]):
        return [None] * len(slices)
    assert isinstance(first.operator, Radon)
    likelihoods = [task.likelihood for task in slices]
    return calibrate_each(first.operator, likelihoods, may_widen=_may_widen(first))


def _is_due(task: Task) -> bool:
    is_scan = type(task.operator) is Radon and task.likelihood.attenuates
    return task.method.calibrate and is_scan


def _may_widen(task: Task) -> bool:
    """A map of weights fits only the image that was asked for."""
    return not isinstance(getattr(task.method.prior, "weights", None), Tensor)


def as_reference(selection: Selection, choice: Choice) -> ReferenceSlice | None:
    """For one slice of a calibrated scan, what the other slices may start from."""
    searched = selection.criterion == "whiteness" and not choice.curve.exact
    usual = abs(choice.position) < _FARTHEST and choice.trial.converged and not choice.curve.flat
    if not (searched and usual and choice.whitest is not None):
        return None
    if selection.counts.numel() < _FEWEST_RAYS:
        return None
    return ReferenceSlice(choice.position, choice.trial.score, choice.trial.correlation)
