"""Choose a cone's μ and prior on a thin slab, where the object is."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from torchpwp._backend.batches import map_tensors
from torchpwp._backend.diagnostic import Diagnostic, finding, messages, once_each
from torchpwp._backend.modes import to_numpy
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.slab import Slab, heights
from torchpwp.reconstruction.task import Method, Task
from torchpwp.selection.result import Selection

# Set by hand, on the development scans of experiments.cones.
_THICKNESS = 8  # Slices.
_WORTH_IT = 0.4  # The most rays that the slab may have, as a share of all.


def thin_slab(cone: ConeBeam, absorbed: np.ndarray) -> Slab:
    """Return a slab at the object's median height. `absorbed` weighs rows, or each view's rows."""
    middles, depth = np.add(*heights(cone)) / 2, cone.image_shape[0]
    inside = (middles > -1) & (middles < depth)
    weights = np.broadcast_to(np.nan_to_num(absorbed).clip(1e-9), middles.shape)[inside]
    order, height = np.argsort(middles[inside]), depth / 2
    if inside.any():
        total = weights[order].cumsum()
        height = middles[inside][order[np.searchsorted(total, total[-1] / 2)]]
    first = int(np.clip(round(height + 0.5 - _THICKNESS / 2), 0, max(depth - _THICKNESS, 0)))
    return Slab.of(cone, range(first, min(first + _THICKNESS, depth)))


def part_to_choose_on(task: Task) -> tuple[Task, Slab] | None:
    """Return the task of a calibrated cone's thin slab, or None if the whole is to be searched."""
    method, likelihood, calibration = task.method, task.likelihood, task.calibration
    if calibration is None or len(task.samples) > 1 or task.operator.image_ndim != 3:
        return None
    if not (method.has_a_choice and method.takes_any_shape):
        return None
    cone: Any = task.operator.scan_geometry()
    slab = thin_slab(cone, to_numpy(likelihood.masked(likelihood.rough_inverse())[0].mean(-1)))
    share = np.prod(slab.cone.sinogram_shape) / likelihood.counts.numel()
    if share >= _WORTH_IT or not slab.rays_of(likelihood.measured()).any():
        return None
    if (operator := task.operator.with_geometry(slab.cone)) is None:
        return None
    calibration = calibration._replace(margin=0, planes=(0, 0), notes=[[]], starts=[None])
    likelihood = map_tensors(slab.rays_of, likelihood)
    return replace(task, operator=operator, likelihood=likelihood, calibration=calibration), slab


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
