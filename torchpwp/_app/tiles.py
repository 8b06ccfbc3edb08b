"""The pieces of a job whose slices are too large for memory: tiles, under one μ for each slice."""

from __future__ import annotations

import functools
import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.scheduler import Part, Parts, Pieces, Scheduler
from torchpwp._app.tiling import Region, Tiling
from torchpwp._backend.diagnostic import Diagnostic, finding, located, once_each
from torchpwp._backend.heap import return_free_pages
from torchpwp._backend.modes import to_numpy
from torchpwp.operators.blur import Blur
from torchpwp.reconstruction.task import Task

_JUDGED_WHOLE, _JUDGED_SHARE = 700**2, 7  # Pixels, and one in so many beyond that. Set by hand.


def solve(job: Job, scheduler: Scheduler) -> None:
    """Choose each slice's μ, solve the tiles, and join them."""
    tiling, parts, slices = job.tiling, scheduler.parts, range(len(job))
    assert tiling is not None
    read = functools.lru_cache(maxsize=1)(job.measurement.sample)

    def tile(index: int, number: int) -> Part:
        return_free_pages()
        chosen = parts.load(f"{index}-mu").facts
        fixed = replace(job.settled(mu=chosen["mu"]), whole=chosen["whole"])
        return _solve_tile(fixed, read(index), index, tiling.tile(number))

    scheduler.run({f"{i}-mu": functools.partial(_choose, job, read, i) for i in slices})
    places = itertools.product(slices, range(len(tiling)))
    pieces: Pieces = {f"{i}-{n}": functools.partial(tile, i, n) for i, n in places}
    job.diagnostics += [finding("tiled", tiles=tiling.counts), *scheduler.resumed(pieces, "tiles")]
    scheduler.run(pieces, counted=True)
    read.cache_clear()
    return_free_pages()
    scheduler.run({i: functools.partial(_joined, job, tiling, parts, i) for i in slices})


def as_much_as_fits(job: Job, index: int) -> Sample:
    """A slice, or a mosaic of patches that stands for it."""
    sample = job.measurement.sample(index)
    return sample if job.tiling is None else _mosaic(sample, _mosaics(job, sample)[0])


def enough_to_judge(job: Job, index: int) -> Sample:
    """A slice, or of a large picture a mosaic, which ranks the priors as the whole does."""
    shape, operator = job.measurement.stack.sample_shape, job.operator(index)
    pixels = math.prod(shape)
    if job.tiling or job.options.tomography or len(shape) > 2 or pixels < _JUDGED_WHOLE:
        return as_much_as_fits(job, index)
    psfs = [to_numpy(operator.psf)] if isinstance(operator, Blur) else []
    whole = Tiling.within(pixels, shape, psfs, operator.periodic)
    assert whole is not None
    sample = job.measurement.sample(index)
    regions = replace(whole, most_pixels=pixels // _JUDGED_SHARE).mosaics()
    parts = (_mosaic(sample, region) for region in regions)
    # The one with the most contrast, since a few sources may be all that there is.
    return max(parts, key=lambda part: float(part.counts.var()))


def _cut(sample: Sample, region: Region) -> Sample:
    def cut(values: Any) -> Any:
        if not isinstance(values, Tensor) or values.ndim == 0:
            return values
        places = (p if n > 1 else [0] for p, n in zip(region.places, values.shape, strict=True))
        return torch.from_numpy(values.numpy()[np.ix_(*places)])

    return Sample(*map(cut, sample))._replace(warnings=[])


def _weights(region: Region) -> Tensor:
    factors = [weights.astype(np.float32) for weights in region.weights]
    return torch.from_numpy(functools.reduce(np.multiply.outer, factors))


def _mosaic(sample: Sample, region: Region) -> Sample:
    cut = _cut(sample, region)
    if all(weights.all() for weights in region.weights):
        return cut
    weights = _weights(region) if cut.mask is None else _weights(region) * cut.mask
    return cut._replace(mask=weights > 0, judged=weights == 1 if weights.max() == 1 else None)


def _mosaics(job: Job, sample: Sample) -> list[Region]:
    """Those that the mask leaves empty are left out."""
    assert job.tiling is not None
    masks = ((region, _mosaic(sample, region).mask) for region in job.tiling.mosaics())
    if found := [region for region, mask in masks if mask is None or mask.any()]:
        return found
    raise ValueError("the mask leaves too little to choose mu from; crop the counts, or give --mu")


def _in_the_whole(diagnostics: Iterable[Diagnostic], region: Region) -> list[Diagnostic]:
    def moved(found: Diagnostic) -> Diagnostic:
        pairs = zip(region.places, found.location["pixel"], strict=True)
        return located(found, pixel=[int(places[index]) for places, index in pairs])

    return [moved(found) if "pixel" in found.location else found for found in diagnostics]


def _choose(job: Job, read: Callable[[int], Sample], index: int) -> Part:
    """One μ for a slice, and what the search says of its model."""
    sample = read(index)

    def tasks() -> Iterator[Task]:
        yield from (job.task(_mosaic(sample, part), index) for part in _mosaics(job, sample))

    whole = job.method.first._survey(tasks())
    if not job.method.has_a_choice:
        return Part({}, {"mu": None, "whole": whole}, sample.warnings)
    job, seen = replace(job.using(debias=False, errors=False), whole=whole), 0
    curves, found = list[dict[str, Any]](), list[Diagnostic]()
    with job.logging(index) as logged:
        for region in _mosaics(job, sample):
            part = Part.of((job if curves else logged).solve(_mosaic(sample, region), index)[0])
            curves.append(part.facts)
            found += _in_the_whole(part.diagnostics, region)
            seen += part.tensors.pop("image").numel()
    if (share := seen / sample.counts.numel()) < 1:
        found.append(finding("mu-from-patches", share=share))
    # A mosaic with nothing in it has a μ of no meaning, which would upset a plain mean.
    logs = np.log([curve["mu"] for curve in curves])
    mu = float(np.exp(logs[np.abs(logs - statistics.median_high(logs)) < 1].mean()))
    facts = curves[0] | {"mu": mu, "whole": whole}
    return Part({}, facts, job.with_the_cameras(sample, index, once_each(found)))


def _solve_tile(job: Job, sample: Sample, index: int, region: Region) -> Part:
    tile = _cut(sample, region)
    if tile.mask is not None and not tile.mask.any():
        black = dict.fromkeys(("image", "counts", "residual"), torch.zeros_like(tile.counts))
        black["error"] = torch.full_like(tile.counts, float(sample.counts.max()))
        return Part(black, {}, [finding("tile-masked")])
    selection = job.solve(tile, index)[0]
    tensors, facts, found = Part.of(selection)
    middle = sample.counts.shape[0] // 2
    if tile.counts.ndim == 2:
        tensors |= {"counts": selection.counts, "residual": selection.residual}
    elif middle in region.places[0]:
        plane = int(np.argmax(np.where(region.places[0] == middle, region.weights[0] + 1, 0)))
        tensors |= {"counts": selection.counts[plane], "residual": selection.residual[plane]}
    return Part(tensors, facts, _in_the_whole((d for d in found if d.code != "no-counts"), region))


def _joined(job: Job, tiling: Tiling, parts: Parts, index: int) -> Part:
    maps = {name: torch.zeros(tiling.shape) for name in ["image"] + ["error"] * job.method.errors}
    planes = torch.zeros(2, *tiling.shape[-2:])
    chosen, solved = parts.load(f"{index}-mu"), []
    diagnostics = list(chosen.diagnostics)
    for number in range(len(tiling)):
        (tensors, facts, found), region = parts.load(f"{index}-{number}"), tiling.tile(number)
        used = [np.flatnonzero(weights) for weights in region.weights]
        places = [along[kept] for along, kept in zip(region.places, used, strict=True)]
        for name, whole in maps.items():
            weighted = (tensors[name] * _weights(region)).numpy()
            whole.numpy()[np.ix_(*places)] += weighted[np.ix_(*used)]
        for plane, name in zip(planes.numpy(), ("counts", "residual"), strict=True):
            if name in tensors and tensors[name].ndim == 2:
                plane[np.ix_(*places[-2:])] = tensors[name].numpy()[np.ix_(*used[-2:])]
        solved += [facts] * bool(facts)
        diagnostics += found
    facts = solved[0] | {k: chosen.facts[k] for k in ("mus", "scores") if k in chosen.facts}
    facts["converged"] = all(tile["converged"] for tile in solved)
    drawn = {"counts": planes[0], "residual": planes[1]} if index == len(job) // 2 else {}
    return Part(job.in_result_units(maps, index) | drawn, facts, once_each(diagnostics))
