"""What is told before a scan's long solve: the findings so far, and the time that it will take."""

from __future__ import annotations

import math
import timeit
from dataclasses import replace

from torchpwp._app.scheduler import Progress
from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.reconstruction import scans
from torchpwp.reconstruction.steps import without_gradients
from torchpwp.reconstruction.task import Task

# The time of TV's search and solve, in projections with their back-projections. Timed by hand.
_FOR_A_SLICE, _FOR_A_FOLLOWER, _FOR_A_CONE = 250, 90, 130
LONG = 20.0  # Seconds, from which a job is worth a forecast.


def announced(progress: Progress, rays: float, task: Task, known: list[Diagnostic]) -> Task:
    """Return the task with its calibration. If the job is long, `progress` hears of it first.

    `rays` is how many this process has to solve for, and `known` what the job has found so far.
    """
    if not progress.awaits_a_forecast:
        return task
    progress.awaits_a_forecast = False
    with without_gradients(task.likelihood.counts):
        pieces = max(rays / task.likelihood.counts.numel(), 1)
        is_cone = task.operator.image_ndim == 3
        pairs = _FOR_A_CONE * pieces if is_cone else _FOR_A_SLICE + _FOR_A_FOLLOWER * (pieces - 1)
        if scans.is_direct(task) or (seconds := pairs * _time_of_a_pair(task)) < LONG:
            return task
        progress.tell([*known, *scans.findings(task)])
        calibrated = scans.calibrated(task)
    if (calibration := calibrated.calibration) is not None:
        progress.tell(calibration.notes[0])
    method = task.method
    if method.first._is_plain_tv and method.has_a_choice and not method.compares:
        progress.expect(seconds * math.prod(calibrated.image_shape) / math.prod(task.image_shape))
    return replace(task, calibration=calibration)


def _time_of_a_pair(task: Task) -> float:
    """The quicker of two runs, as the first loads the kernels."""
    counts = task.likelihood.counts
    operator = task.operator.as_linear_map(task.image_shape, counts, task.leading)
    # Reading the sum waits for a GPU.
    timer = timeit.Timer(lambda: float(operator.forward(operator.adjoint(counts)).sum()))
    return min(timer.repeat(2, 1))
