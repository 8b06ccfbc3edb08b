"""What is told before a scan's long solve: the findings so far, and the time that it will take."""

from __future__ import annotations

import timeit
from dataclasses import replace

import torch

from torchpwp._app.scheduler import Progress
from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.reconstruction import scans
from torchpwp.reconstruction.folds import view_folds
from torchpwp.reconstruction.steps import without_gradients
from torchpwp.reconstruction.task import Task

# The time of TV's search and solve, in iterations on the whole piece. Timed by hand.
_SEARCH, _FOLLOWING, _SLAB_AND_SOLVE = 250, 90, 130
_TRANSFORMS = 6  # The rest of an iteration takes about as long as so many FFTs of the image.
LONG = 20.0  # Seconds, from which a job is worth a forecast.


def announced(progress: Progress, rays: float, task: Task, known: list[Diagnostic]) -> Task:
    """Return the task with its calibration. If the job is long, `progress` hears of it first.

    `rays` is how many this process has to solve for, and `known` what the job has found so far.
    """
    if not progress.awaits_a_forecast:
        return task
    progress.awaits_a_forecast = False
    with without_gradients(task.likelihood.counts):
        if scans.is_direct(task) or _seconds(task, rays) < LONG:
            return task
        progress.tell([*known, *scans.findings(task)])
        calibrated = scans.calibrated(task)
        if (calibration := calibrated.calibration) is not None:
            progress.tell(calibration.notes[0])
        method = task.method
        if method.first._is_plain_tv and method.has_a_choice and not method.compares:
            progress.expect(_seconds(calibrated, rays))
    return replace(task, calibration=calibration)


def _seconds(task: Task, rays: float) -> float:
    """Return the time that TV would take for so many rays, in pieces such as this task."""
    size = task.likelihood.counts.numel()
    first = _SEARCH * len(view_folds(task.operator, task.likelihood) or [None])
    others = _FOLLOWING if size >= scans.FEWEST_RAYS else first
    if task.operator.image_ndim == 3:
        is_searched = task.calibration is not None and scans.part_to_choose_on(task) is None
        first, others = 2 * _SEARCH if is_searched else _SLAB_AND_SOLVE, _SLAB_AND_SOLVE
    return (first + others * max(rays / size - 1, 0)) * _time_of_an_iteration(task)


def _time_of_an_iteration(task: Task) -> float:
    """Return the quicker of two estimates, as the first loads the kernels."""
    counts = task.likelihood.counts
    operator = task.operator.as_linear_map(task.image_shape, counts, task.leading)

    def iterate() -> float:
        image = operator.adjoint(counts)
        for _ in range(_TRANSFORMS):
            torch.fft.rfftn(image)
        return float(operator.forward(image).sum())  # Reading the sum waits for a GPU.

    return min(timeit.Timer(iterate).repeat(2, 1))
