"""The partition of slices that are too large for memory: tiles, under one μ for each slice."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.partition import Partition, Pieces
from torchpwp._app.scheduler import Part
from torchpwp._app.tiling import Region, Tiling
from torchpwp._backend.diagnostic import Diagnostic, finding, located
from torchpwp._backend.heap import return_free_pages
from torchpwp.operators.base import LinearOperator


class Tiles(Partition):
    """A slice is cut into overlapping tiles, and its μ is chosen on mosaics of its patches."""

    noun = "tiles"

    def __init__(self, job: Job, tiling: Tiling) -> None:
        super().__init__(job)
        self._tiling, self.count = tiling, len(tiling)
        self._read = functools.lru_cache(maxsize=1)(job.measurement.sample)
        self.notes.append(finding("tiled", tiles=tiling.counts))

    def stand_in(self, index: int) -> tuple[Sample, LinearOperator]:
        return next(self.mosaics(index))[:2]

    def mosaics(self, index: int) -> Iterator[tuple[Sample, LinearOperator, Region]]:
        """Yield the parts that μ is chosen on, but none that the mask leaves empty."""
        found = False
        for region in self._tiling.mosaics():
            sample, operator = self._cut(index, region)
            if not all(weights.all() for weights in region.weights):
                weights = _weights(region) * sample.used
                judged = weights == 1 if weights.max() == 1 else None
                sample = sample._replace(mask=weights > 0, judged=judged)
            if not sample.is_masked:
                found = True
                yield sample, operator, region
        if not found:
            raise ValueError(
                "the mask leaves too little to choose mu from; crop the counts, or give --mu"
            )

    def choose(self, index: int) -> Part:
        job, sample = self.job, self._read(index)
        whole = job.method.first._survey(job.task(*part[:2]) for part in self.mosaics(index))
        if not job.method.has_a_choice:
            return Part({}, {"mu": None, "whole": whole}, sample.warnings)
        job = replace(job.using(debias=False, errors=False), whole=whole)
        curves, found, seen = [], list[Diagnostic](), 0
        with job.logging(index) as logged:
            for mosaic, operator, region in self.mosaics(index):
                part = Part.of((job if seen else logged).solve(mosaic, operator)[0])
                curves.append(part.facts)
                found += _in_the_whole(part.diagnostics, region)
                seen += part.tensors.pop("image").numel()
        if (share := seen / sample.counts.numel()) < 1:
            found.append(finding("mu-from-patches", share=share))
        # A mosaic with nothing in it has a μ of no meaning, which would upset a plain mean.
        logs = np.log([curve["mu"] for curve in curves])
        mu = float(np.exp(logs[np.abs(logs - statistics.median_high(logs)) < 1].mean()))
        facts = curves[0] | {"mu": mu, "whole": whole}
        return Part({}, facts, job.with_the_cameras(sample, index, found))

    def solve(self, index: int, number: int, chosen: Part | None) -> Part:
        assert chosen is not None
        return_free_pages()
        job = replace(self.job.settled(mu=chosen.facts["mu"]), whole=chosen.facts["whole"])
        region, counts = self._tiling.tile(number), self._read(index).counts
        tile, operator = self._cut(index, region)
        if tile.is_masked:
            black = torch.zeros_like(tile.counts)
            unknown = {"image": black, "error": black + counts.max()}
            return Part(unknown, {}, [finding("tile-masked")])
        selection = job.solve(tile, operator)[0]
        tensors, facts, found = Part.of(selection)
        if tile.counts.ndim == 2:
            tensors |= {"counts": selection.counts, "residual": selection.residual}
        elif (is_middle := region.places[0] == len(counts) // 2).any():
            plane = int(np.argmax(is_middle * (region.weights[0] + 1)))
            tensors |= {"counts": selection.counts[plane], "residual": selection.residual[plane]}
        found = _in_the_whole((d for d in found if d.code != "no-counts"), region)
        return Part(tensors, facts, found)

    def join(self, name: str, pieces: Pieces) -> Iterator[Tensor]:
        self._read.cache_clear()
        return_free_pages()
        whole = torch.zeros(self._tiling.shape)
        for number in range(self.count):
            used, places = _used(region := self._tiling.tile(number))
            weighted = (pieces(number).tensors[name] * _weights(region)).numpy()
            whole.numpy()[np.ix_(*places)] += weighted[np.ix_(*used)]
        yield whole

    def shown(self, pieces: Pieces) -> dict[str, Tensor]:
        names = ("image", "error") if self.job.method.errors else ("image",)
        joined = {name: next(self.join(name, pieces)) for name in names}
        planes = {name: torch.zeros(self._tiling.shape[-2:]) for name in ("counts", "residual")}
        for number in range(self.count):
            tensors, (used, places) = pieces(number).tensors, _used(self._tiling.tile(number))
            for name in planes.keys() & tensors.keys():
                values = tensors[name].numpy()[np.ix_(*used[-2:])]
                planes[name].numpy()[np.ix_(*places[-2:])] = values
        return planes | joined

    def _cut(self, index: int, region: Region) -> tuple[Sample, LinearOperator]:
        """Return a region of a slice, and the operator that suits it."""

        def cut(values: Tensor) -> Tensor:
            if values.ndim == 0:
                return values
            places = (p if n > 1 else [0] for p, n in zip(region.places, values.shape, strict=True))
            return torch.from_numpy(values.numpy()[np.ix_(*places)])

        operator = self.job.operator(index).cropped(self._tiling.shape, region.window)
        assert operator is not None  # `Tiling.of` has asked.
        return self._read(index).map(cut)._replace(warnings=[]), operator


def _weights(region: Region) -> Tensor:
    """Return the weight of each pixel of a region."""
    factors = [weights.astype(np.float32) for weights in region.weights]
    return torch.from_numpy(functools.reduce(np.multiply.outer, factors))


def _used(region: Region) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return for each axis where the weight is not 0: in the region, and in the whole."""
    used = [np.flatnonzero(weights) for weights in region.weights]
    return used, [along[kept] for along, kept in zip(region.places, used, strict=True)]


def _in_the_whole(diagnostics: Iterable[Diagnostic], region: Region) -> list[Diagnostic]:
    """Move the pixels that diagnostics name from a region to the whole slice."""

    def moved(found: Diagnostic) -> Diagnostic:
        pairs = zip(region.places, found.location["pixel"], strict=True)
        return located(found, pixel=[int(places[index]) for places, index in pairs])

    return [moved(found) if "pixel" in found.location else found for found in diagnostics]
