"""The partition of a cone-beam job: each volume whole, or in slabs under one μ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.partition import Partition, Pieces
from torchpwp._app.scheduler import Part
from torchpwp._backend.diagnostic import finding
from torchpwp._backend.heap import return_free_pages
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.radon import Radon
from torchpwp.operators.tomography.slab import Slab
from torchpwp.reconstruction import scans

_ROWS_WEIGHED = 32  # To find where the object is.


class Slabs(Partition):
    """A volume is cut along its axis, and its μ and prior are chosen on a thin slab."""

    noun = "slabs"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.count = len(job.slabs)
        if self.count > 1:
            self.notes.append(finding("slabs", slabs=self.count))

    def stand_in(self, index: int) -> tuple[Sample, LinearOperator]:
        return cut(self.job, index, thin_slab(self.job, index))

    def leader(self, index: int) -> int | None:
        return index if self.count > 1 and self.job.method.has_a_choice else None

    def choose(self, index: int) -> Part:
        _, facts, found = _solved(self.job, index, slab := thin_slab(self.job, index))
        found = [diagnostic for diagnostic in found if diagnostic.code != "mu-from-slab"]
        return Part({}, facts, [*found, scans.note_on(slab)])

    def solve(self, index: int, number: int, chosen: Part | None) -> Part:
        return_free_pages()
        job = self.job
        if chosen:
            job = job.using(search=replace(job.method.search, criterion="whiteness"))
            job = job.settled(chosen.facts["prior"], chosen.facts["mu"])
        return _solved(job, index, job.slabs[number])

    def join(self, name: str, pieces: Pieces) -> Iterator[Tensor]:
        for number in range(self.count):
            yield from pieces(number).tensors[name]


def cut(job: Job, index: int, slab: Slab) -> tuple[Sample, LinearOperator]:
    """Return the slab's rays of one volume, which are read row by row, and their projector."""
    views, first = torch.as_tensor(slab.views), index * job.measurement.stack.leading[-1]

    def in_views(values: Tensor) -> Tensor:
        return values[views] if values.shape[:-1].numel() > 1 else values

    rows = [job.measurement.sample(first + row).map(in_views) for row in slab.rows]
    if (sample := Sample.stacked(rows, axis=1)).is_masked:
        raise ValueError(f"every ray through the slices from {slab.kept[0]} on is masked or NaN")
    return sample, Radon(slab.cone)


def thin_slab(job: Job, index: int) -> Slab:
    """Return a thin slab where the object is, from a few rows of the detector."""
    assert job.cone is not None
    rows = job.cone.detectors[0]
    tried, weights = np.unique(np.linspace(0, rows - 1, _ROWS_WEIGHED).astype(int)), []
    for row in tried.tolist():
        sample = job.measurement.sample(index * rows + row)
        passed = float(((sample.counts + 0.5) / (sample.scale + 0.5)).nan_to_num(1).mean())
        weights.append(-np.log(passed) if sample.transmission else passed)
    return scans.thin_slab(job.cone, np.interp(range(rows), tried, weights))


def _solved(job: Job, index: int, slab: Slab) -> Part:
    """Solve a slab, and keep its own slices."""
    sample, operator = cut(job, index, slab)
    with job.logging(index) as logged:
        tensors, facts, found = Part.of(logged.solve(sample, operator)[0], drawn=True)
    kept = tensors["image"][slab.kept.start - slab.solved.start :][: len(slab.kept)]
    found = job.with_the_cameras(sample, index, found)
    return Part(tensors | {"image": kept.clone()}, facts, found)
