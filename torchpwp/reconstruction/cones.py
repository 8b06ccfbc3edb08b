"""Choose a cone's μ and prior on a thin slab, where the object is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from torchpwp._backend.batches import map_tensors
from torchpwp._backend.diagnostic import Diagnostic, finding, messages, once_each
from torchpwp._backend.modes import to_numpy
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.radon import Radon
from torchpwp.operators.tomography.slab import Slab, heights
from torchpwp.reconstruction.task import Method, Task
from torchpwp.selection.result import Selection
from torchpwp.solvers.network.unrolled import is_a_stage

# Set by hand, on the development scans of experiments.cones.
_THICKNESS = 8  # Slices.
_WORTH_IT = 0.4  # The most rays that the slab may have, as a share of all.


def has_a_choice(method: Method) -> bool:
    fixed = len(method.search.given) == 1 or method.prior == "network" or is_a_stage(method.prior)
    return not fixed


def thin_slab(cone: ConeBeam, absorbed: np.ndarray) -> Slab:
    """About the object's median height. `absorbed` weighs each row, or each view's rows."""
    middles, depth = np.add(*heights(cone)) / 2, cone.image_shape[0]
    inside = (middles > -1) & (middles < depth)
    weights = np.broadcast_to(np.nan_to_num(absorbed).clip(1e-9), middles.shape)[inside]
    order, height = np.argsort(middles[inside]), depth / 2
    if inside.any():
        total = weights[order].cumsum()
        height = middles[inside][order[np.searchsorted(total, total[-1] / 2)]]
    first = int(np.clip(round(height + 0.5 - _THICKNESS / 2), 0, max(depth - _THICKNESS, 0)))
    return Slab.of(cone, range(first, min(first + _THICKNESS, depth)))


def part_to_choose_on(task: Task) -> Slab | None:
    """For one calibrated scan. With no calibration, the method is the paper's."""
    cone, likelihood = getattr(task.operator, "geometry", None), task.likelihood
    alone = task.calibration is not None and len(task.samples) == 1
    weighted = isinstance(getattr(task.method.prior, "weights", None), Tensor)
    if not (alone and isinstance(cone, ConeBeam) and has_a_choice(task.method)) or weighted:
        return None
    slab = thin_slab(cone, to_numpy(likelihood.masked(likelihood.rough_inverse())[0].mean(-1)))
    share = np.prod(slab.cone.sinogram_shape) / likelihood.counts.numel()
    return slab if share < _WORTH_IT and slab.rays_of(likelihood.measured()).any() else None


def task_of(task: Task, slab: Slab) -> Task:
    assert task.calibration is not None
    found = task.calibration._replace(margin=0, planes=(0, 0), notes=[[]], starts=[None])
    likelihood = map_tensors(slab.rays_of, task.likelihood)
    return replace(task, operator=Radon(slab.cone), likelihood=likelihood, calibration=found)


def following(task: Task, chosen: Selection) -> Method:
    search = replace(task.method.search, criterion="whiteness", method="auto")
    prior = chosen.priors[0] if chosen.priors else task.method.prior
    return replace(task.method, prior=prior, search=replace(search, grid=[float(chosen.mu)]))


def with_the_evidence(whole: Selection, chosen: Selection, task: Task, slab: Slab) -> Selection:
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
    return finding("mu-from-slab", first=slab.kept[0] - below, last=slab.kept[-1] - below)
