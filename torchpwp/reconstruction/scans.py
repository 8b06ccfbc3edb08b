"""What a scan adds: its calibration, a reference slice, and a thin slab to choose a cone's μ on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchpwp._backend.batches import map_tensors, take
from torchpwp._backend.diagnostic import Diagnostic, finding, messages, once_each
from torchpwp._backend.modes import to_numpy
from torchpwp.calibration.scan.calibrate import calibrate, calibrate_each
from torchpwp.calibration.scan.causes import axis_off, limited_angle
from torchpwp.calibration.scan.extent import widened
from torchpwp.calibration.scan.sinogram import geometry_of
from torchpwp.calibration.scan.survey import Calibration
from torchpwp.criteria.checks.diagnosis import check_fit, residual_correlation
from torchpwp.criteria.whiteness import precise_whiteness
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.slab import Slab, heights
from torchpwp.reconstruction.task import Method, ReferenceSlice, Task
from torchpwp.selection.result import Selection
from torchpwp.selection.search import Choice
from torchpwp.solvers.problem import Problem

# Set by hand, on the stacks of experiments.jobs.
FEWEST_RAYS = 1 << 15  # A smaller slice's μ scatters too much to serve others.
_FARTHEST = 8  # Octaves from the first guess. Beyond that, a slice is empty or broken.


def calibrated(task: Task) -> Task:
    """The task with a scan's flaws in its model. It may bring the calibration along."""
    if not _is_due(task):
        return task
    found = task.calibration or calibrate(
        task.operator, task.likelihood, may_widen=task.method.takes_any_shape, quick=is_direct(task)
    )
    operator = widened(task.operator, found.margin, found.planes)
    return replace(task, operator=operator, likelihood=found.likelihood, calibration=found)


def calibrations(slices: Sequence[Task]) -> Sequence[Calibration | None]:
    """The calibration of each lone slice of one scan, which is quicker to find together."""
    if not _is_due(first := slices[0]) or is_direct(first):
        return [None] * len(slices)
    likelihoods = [task.likelihood for task in slices]
    return calibrate_each(first.operator, likelihoods, may_widen=first.method.takes_any_shape)


def is_direct(task: Task) -> bool:
    """Whether the task's only method takes no iterations, so that nothing else may take any."""
    return task.method.first._is_direct and not task.method.compares


def findings(task: Task) -> list[Diagnostic]:
    """Return what is to be said of a scan's set-up, whatever its counts."""
    geometry = task.operator.scan_geometry()
    return _notes_if_skipped(task) + ([] if geometry is None else limited_angle(geometry))


def explained_misfit(task: Task, sample: int, problem: Problem, image: Tensor) -> list[Diagnostic]:
    """Warn of a calibrated scan's misfit only if the sinogram shows its cause.

    No image leaves a measured scan's residual white, so that alone is no reason for distrust.
    """
    assert task.calibration is not None
    is_explained = any(note.code == "direction" for note in task.calibration.notes[sample])
    if is_explained or residual_correlation(problem, image) is None:
        return []
    cause = axis_off(geometry_of(task.operator), take(task.likelihood, [sample]))
    return [cause] if cause and check_fit(problem, image) else []


def _notes_if_skipped(task: Task) -> list[Diagnostic]:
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
    """Whether the task asks for calibration, and is a transmission scan that can have it."""
    asked = task.method.calibrate and task.likelihood.attenuates
    return asked and task.operator.scan_geometry() is not None


def as_reference(selection: Selection, choice: Choice) -> ReferenceSlice | None:
    """For one slice of a calibrated scan, what the other slices may start from."""
    searched = selection.criterion in ("whiteness", "held-out") and not choice.curve.exact
    usual = abs(choice.position) < _FARTHEST and choice.trial.converged and not choice.curve.flat
    if not (searched and usual and choice.whitest is not None):
        return None
    if selection.counts.numel() < FEWEST_RAYS:
        return None
    score = float(precise_whiteness(selection.residual, selection.residual.ndim))
    return ReferenceSlice(choice.position, score, choice.trial.correlation)


# Set by hand, on the development scans of experiments.cones.
_THICKNESS = 8  # Slices.
_THINNEST, _SLICES_FOR_EACH = 4, 16  # For μ alone; and the volume's slices for each of the slab's.
_SLACK = 5  # Once held-out views have chosen, the slab's image only serves to check the model.
_WORTH_IT = 0.4  # The most rays that the slab may have, as a share of all.


def thin_slab(cone: ConeBeam, absorbed: np.ndarray, thickness: int = _THICKNESS) -> Slab:
    """Return a slab at the object's median height. `absorbed` weighs rows, or each view's rows."""
    middles, depth = np.add(*heights(cone)) / 2, cone.image_shape[0]
    inside = (middles > -1) & (middles < depth)
    weights = np.broadcast_to(np.nan_to_num(absorbed).clip(1e-9), middles.shape)[inside]
    order, height = np.argsort(middles[inside]), depth / 2
    if inside.any():
        total = weights[order].cumsum()
        height = middles[inside][order[np.searchsorted(total, total[-1] / 2)]]
    first = int(np.clip(round(height + 0.5 - thickness / 2), 0, max(depth - thickness, 0)))
    return Slab.of(cone, range(first, min(first + thickness, depth)))


def part_to_choose_on(task: Task) -> tuple[Task, Slab] | None:
    """Return the task of a calibrated cone's thin slab, or None if the whole is to be searched."""
    method, likelihood, calibration = task.method, task.likelihood, task.calibration
    if calibration is None or len(task.samples) > 1 or task.operator.image_ndim != 3:
        return None
    if not (method.has_a_choice and method.takes_any_shape):
        return None
    cone: Any = task.operator.scan_geometry()
    absorbed = to_numpy(likelihood.masked(likelihood.rough_inverse())[0].mean(-1))
    thickness = int(np.clip(cone.image_shape[0] // _SLICES_FOR_EACH, _THINNEST, _THICKNESS))
    slab = thin_slab(cone, absorbed, _THICKNESS if method.compares else thickness)
    share = np.prod(slab.cone.sinogram_shape) / likelihood.counts.numel()
    if share >= _WORTH_IT or not slab.rays_of(likelihood.measured()).any():
        return None
    if (operator := task.operator.with_geometry(slab.cone)) is None:
        return None
    calibration = calibration._replace(margin=0, planes=(0, 0), notes=[[]], starts=[None])
    likelihood = map_tensors(slab.rays_of, likelihood)
    if method.first._is_plain_tv and not method.compares and method.search.criterion == "whiteness":
        method = replace(method, search=replace(method.search, slack=_SLACK))
    part = replace(task, operator=operator, likelihood=likelihood, calibration=calibration)
    return replace(part, method=method), slab


def following(method: Method, chosen: Selection) -> Method:
    """Return the method that takes over the prior and the μ that a slab has chosen."""
    method = replace(method, search=replace(method.search, criterion="whiteness"))
    return method.settled(next(iter(chosen.priors), None), float(chosen.mu))


def with_the_evidence(whole: Selection, chosen: Selection, task: Task, slab: Slab) -> Selection:
    """Return the whole volume's result with the slab's curve, prior and diagnostics."""
    below = task.calibration.planes[0] if task.calibration else 0
    found = once_each([*whole.diagnostics, note_on(slab, below), *chosen.diagnostics])
    return replace(
        whole,
        **{name: getattr(chosen, name) for name in ("mus", "scores", "criterion", "priors")},
        diagnostics=tuple(found),
        warnings=messages(found, "warning"),
        notes=tuple(messages(found, "note")),
    )


def note_on(slab: Slab, below: int = 0) -> Diagnostic:
    """Return the note that names the slab's slices, less the `below` planes that were added."""
    return finding("mu-from-slab", first=slab.kept[0] - below, last=slab.kept[-1] - below)
