"""The pieces of a cone-beam job: each volume whole, or in slabs under one μ."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.scheduler import Part, Parts, Pieces, Scheduler, slab_name
from torchpwp._backend.batches import middle_plane
from torchpwp._backend.diagnostic import finding, once_each
from torchpwp._backend.heap import return_free_pages
from torchpwp.operators.tomography.radon import Radon
from torchpwp.operators.tomography.slab import Slab
from torchpwp.reconstruction import cones
from torchpwp.selection.result import Selection

_ROWS_WEIGHED = 32  # To find where the object is.


def solve(job: Job, scheduler: Scheduler) -> None:
    slabs, parts, volumes = job.slabs, scheduler.parts, range(len(job))
    shares_mu = len(slabs) > 1 and job.method.has_a_choice

    def solved(index: int, slab: Slab) -> Part:
        return_free_pages()
        fixed = job
        if shares_mu:
            chosen = parts.load(f"{index}-mu").facts
            search = replace(job.method.search, criterion="whiteness")
            fixed = job.using(search=search).settled(chosen["prior"], chosen["mu"])
        return _solved(fixed, index, slab)

    if shares_mu:
        scheduler.run({f"{i}-mu": functools.partial(_choose, job, i) for i in volumes})
    places = itertools.product(volumes, slabs)
    pieces: Pieces = {slab_name(i, s.kept): functools.partial(solved, i, s) for i, s in places}
    job.diagnostics += [finding("slabs", slabs=len(slabs))] * (len(slabs) > 1)
    job.diagnostics += scheduler.resumed(pieces, "slabs")
    scheduler.run(pieces, counted=True)
    scheduler.run({i: functools.partial(_summary, job, parts, i, shares_mu) for i in volumes})


def projections(job: Job, index: int, slab: Slab) -> Sample:
    """The slab's rays of one volume, read row by row."""
    views, first = torch.as_tensor(slab.views), index * job.measurement.stack.leading[-1]
    shape = len(views), job.measurement.stack.sample_shape[1]

    def cut(values: object) -> object:
        return (
            values[views]
            if isinstance(values, Tensor) and values.shape[:-1].numel() > 1
            else values
        )

    rows = [Sample(*map(cut, job.measurement.sample(first + row))) for row in slab.rows]  # type: ignore[arg-type]

    def stacked(maps: list[Tensor]) -> Tensor:
        if all(one.ndim == 0 and one == maps[0] for one in maps):
            return maps[0]
        return torch.stack(torch.broadcast_tensors(*map(torch.atleast_2d, maps)), 1)

    mask = None
    if any(row.mask is not None for row in rows):
        everything = torch.ones(shape, dtype=torch.bool)
        mask = stacked([everything if row.mask is None else row.mask for row in rows])
    names = "counts", "scale", "background", "read_noise"
    maps = {name: stacked([getattr(row, name) for row in rows]) for name in names}
    warnings = once_each(warning for row in rows for warning in row.warnings)
    return rows[0]._replace(mask=mask, warnings=warnings, **maps)  # type: ignore[arg-type]


def thin_slab(job: Job, index: int) -> Slab:
    assert job.cone is not None
    rows = job.cone.detectors[0]
    tried, weights = np.unique(np.linspace(0, rows - 1, _ROWS_WEIGHED).astype(int)), []
    for row in tried.tolist():
        sample = job.measurement.sample(index * rows + row)
        passed = float(((sample.counts + 0.5) / (sample.scale + 0.5)).nan_to_num(1).mean())
        weights.append(-np.log(passed) if sample.transmission else passed)
    return cones.thin_slab(job.cone, np.interp(range(rows), tried, weights))


def to_train_on(job: Job) -> tuple[list[Sample], Radon]:
    """The same thin slab of every volume."""
    slab = thin_slab(job, len(job) // 2)
    return [projections(job, index, slab) for index in range(len(job))], Radon(slab.cone)


def selection_of(job: Job, index: int, slab: Slab) -> Selection:
    sample = projections(job, index, slab)
    if sample.mask is not None and not sample.mask.any():
        raise ValueError(f"every ray through the slices from {slab.kept[0]} on is masked or NaN")
    with replace(job, operators=[Radon(slab.cone)]).logging(index) as logged:
        selection = logged.solve(sample, index)[0]
    found = job.with_the_cameras(sample, index, selection.diagnostics)
    return replace(selection, diagnostics=tuple(found))


def _choose(job: Job, index: int) -> Part:
    selection = selection_of(job, index, slab := thin_slab(job, index))
    _, facts, found = Part.of(selection)
    facts["prior"] = next(iter(selection.priors), None)
    return Part({}, facts, [*(d for d in found if d.code != "mu-from-slab"), cones.note_on(slab)])


def _solved(job: Job, index: int, slab: Slab) -> Part:
    tensors, facts, found = Part.of(selection := selection_of(job, index, slab), drawn=True)
    kept = tensors["image"][slab.kept.start - slab.solved.start :][: len(slab.kept)]
    facts["prior"] = next(iter(selection.priors), None)
    return Part(job.in_result_units(tensors | {"image": kept.clone()}, index), facts, found)


def _summary(job: Job, parts: Parts, index: int, shares_mu: bool) -> Part:
    """All of a volume but its slices, which stay in their slabs."""
    names = [slab_name(index, slab.kept) for slab in job.slabs]
    chosen, converged, shown = parts.load(f"{index}-mu" if shares_mu else names[0]), True, {}
    found = list(chosen.diagnostics)
    for name in names:
        tensors, facts, diagnostics = parts.load(name)
        converged, found = converged and facts["converged"], [*found, *diagnostics]
        if name == names[len(names) // 2]:
            shown = {kind: middle_plane(values).clone() for kind, values in tensors.items()}
    return Part(shown, chosen.facts | {"converged": converged}, once_each(found))
