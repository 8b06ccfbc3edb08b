"""What a scan adds to the pipeline: its calibration, and the slice that the others follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan.calibrate import calibrate, calibrate_each
from torchpwp.calibration.scan.extent import widened
from torchpwp.calibration.scan.survey import Calibration
from torchpwp.criteria.whiteness import precise_whiteness
from torchpwp.reconstruction.task import ReferenceSlice, Task
from torchpwp.selection.result import Selection
from torchpwp.selection.search import Choice

# Set by hand, on the stacks of experiments.jobs.
_FEWEST_RAYS = 1 << 15  # A smaller slice's μ scatters too much to serve others.
_FARTHEST = 8  # Octaves from the first guess. Beyond that, a slice is empty or broken.


def calibrated(task: Task) -> Task:
    """The task with a scan's flaws in its model. It may bring the calibration along."""
    if not _is_due(task):
        return task
    may_widen = task.method.takes_any_shape
    found = task.calibration or calibrate(task.operator, task.likelihood, may_widen=may_widen)
    operator = widened(task.operator, found.margin, found.planes)
    return replace(task, operator=operator, likelihood=found.likelihood, calibration=found)


def calibrations(slices: Sequence[Task]) -> Sequence[Calibration | None]:
    """The calibration of each lone slice of one scan, which is quicker to find together."""
    if not _is_due(first := slices[0]):
        return [None] * len(slices)
    likelihoods = [task.likelihood for task in slices]
    return calibrate_each(first.operator, likelihoods, may_widen=first.method.takes_any_shape)


def notes_if_skipped(task: Task) -> list[Diagnostic]:
    """Say so if calibration was asked for, and what looks like a scan cannot have it."""
    is_scan = task.operator.scan_geometry() is not None
    if not task.method.calibrate or task.likelihood.linear or task.calibration:
        return []
    if is_scan:
        reason = "it knows only the response of Transmission"
    elif task.likelihood.attenuates:
        reason = "the operator states no scan geometry"
    else:
        return []
    return [finding("step-skipped", step="the calibration of the scan", reason=reason)]


def _is_due(task: Task) -> bool:
    asked = task.method.calibrate and task.likelihood.attenuates
    return asked and task.operator.scan_geometry() is not None


def as_reference(selection: Selection, choice: Choice) -> ReferenceSlice | None:
    """For one slice of a calibrated scan, what the other slices may start from."""
    searched = selection.criterion in ("whiteness", "held-out") and not choice.curve.exact
    usual = abs(choice.position) < _FARTHEST and choice.trial.converged and not choice.curve.flat
    if not (searched and usual and choice.whitest is not None):
        return None
    if selection.counts.numel() < _FEWEST_RAYS:
        return None
    score = float(precise_whiteness(selection.residual, selection.residual.ndim))
    return ReferenceSlice(choice.position, score, choice.trial.correlation)
