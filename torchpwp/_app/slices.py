"""The pieces of a job whose slices each fit in memory."""

from __future__ import annotations

from functools import partial

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.memory import slices_at_once
from torchpwp._app.scheduler import Part, Pieces, Scheduler
from torchpwp._app.together import Pools
from torchpwp.calibration.scan.survey import Calibration
from torchpwp.reconstruction.scans import as_reference, calibrations
from torchpwp.reconstruction.steps import without_gradients
from torchpwp.reconstruction.task import ReferenceSlice


def solve(job: Job, scheduler: Scheduler) -> None:
    """A scan's middle slice comes first, and the others start from its μ."""
    job.diagnostics += scheduler.resumed(_pieces(job), "slices")
    together = 1
    if job.options.transmission and job.method.calibrate:
        middle = scheduler.once(len(job) // 2, _pieces(job)[len(job) // 2])
        reference = middle.facts["reference"]
        job = job.using(reference=reference and ReferenceSlice(*reference))
        together = slices_at_once(
            job.options, job.method, job.measurement.stack, job.operator(0), job.limit
        )
    scheduler.run(_pieces(job, together), counted=True, together=together)


def _pieces(job: Job, together: int = 1) -> Pieces:
    reader = _Reader(job, together)
    return {index: partial(_solved, job, reader, index) for index in range(len(job))}


class _Reader:
    """Reads and calibrates slices in fixed groups, so that a resume gives the same bits."""

    def __init__(self, job: Job, together: int) -> None:
        self._job, self._together, self.pools = job, together, Pools(job)
        self._ready: dict[int, tuple[Sample, Calibration | None]] = {}

    def read(self, index: int) -> tuple[Sample, Calibration | None]:
        job, first = self._job, index - index % self._together
        if self._together == 1:
            return self.pools.sample(index), None
        if index not in self._ready:
            group = [i for i in range(len(job))[first:][: self._together] if i != len(job) // 2]
            samples = [self.pools.sample(i) for i in group]
            tasks = list(map(job.task, samples, group))
            with without_gradients(tasks[0].likelihood.counts):
                pairs = zip(samples, calibrations(tasks), strict=True)
            self._ready = dict(zip(group, pairs, strict=True))
        return self._ready.pop(index)


def _solved(job: Job, reader: _Reader, index: int) -> Part:
    sample, calibration = reader.read(index)
    with job.logging(index) as logged:
        selection, choice = logged.solve(sample, index, calibration)
    tensors, facts, found = Part.of(selection, drawn=index == len(job) // 2)
    tensors["image"] = reader.pools.with_its_own_light(tensors["image"], index)
    tensors = job.in_result_units(tensors, index)
    facts["reference"] = as_reference(selection, choice)
    return Part(tensors, facts, job.with_the_cameras(sample, index, found))
