"""Sum a scan's detector cells, once they are photons, and give the geometry larger pixels."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.inputs.scan_measurement import ScanMeasurement
from torchpwp._backend.diagnostic import once_each
from torchpwp.io.stack import Samples


@dataclass(frozen=True)
class BinnedSamples(Samples):
    """The shapes of sinograms whose cells and rows are summed. Those left over are dropped."""

    factor: int = 1

    @property
    def fine(self) -> Samples:
        return Samples(self.source, self.axes, self.inner, self.rows)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        views, cells = self.fine.sample_shape
        return views, cells // self.factor

    @property
    def leading(self) -> tuple[int, ...]:
        sizes = self.fine.leading
        return (*sizes[:-1], max(sizes[-1] // self.factor, 1)) if sizes else ()

    def parts(self, index: int) -> range:
        """Return the file's sinograms that are summed into this one."""
        rows = (self.fine.leading or [1])[-1]
        scan, row = divmod(index, max(rows // self.factor, 1))
        return range(scan * rows, (scan + 1) * rows)[row * self.factor :][: self.factor]


class BinnedMeasurement(ScanMeasurement):
    """A measurement whose cells are summed after the flats, the darks and the masks are applied."""

    stack: BinnedSamples

    def __init__(self, fine: ScanMeasurement, stack: BinnedSamples) -> None:
        vars(self).update(vars(fine), stack=stack)
        self._fine = fine

    def is_blank(self, index: int) -> bool:
        return all(map(self._fine.is_blank, self.stack.parts(index)))

    def sample(self, index: int) -> Sample:
        """Return one sinogram, summed over its rows and over runs of cells."""
        fine, factor = copy.copy(self._fine), self.stack.factor
        fine.hardening, fine.scatter = self.hardening, self.scatter
        parts = self.stack.parts(index)
        rows = [fine.sample(i) for i in parts if self._is_cone or not fine.is_blank(i)]
        whole, cells = Sample.stacked(rows), self.stack.sample_shape[1]

        def summed(values: Tensor) -> Tensor:
            if whole.mask is not None:
                values = values.where(whole.mask, 0)
            elif values.ndim == 0:
                return values * len(rows) * factor
            values = values.expand(len(rows), values.shape[1], whole.counts.shape[2])
            return values[..., : cells * factor].sum(0).unflatten(1, (cells, factor)).sum(2)

        def if_any(values: Tensor) -> Tensor:
            return summed(values) if values.any() else torch.zeros(())

        used = None if whole.mask is None else summed(torch.ones(())) > 0
        return whole._replace(
            counts=summed(whole.counts),
            scale=summed(whole.scale),
            background=if_any(whole.background),
            read_noise=if_any(whole.read_noise**2).sqrt(),
            mask=None if used is None or used.all() else used,
            warnings=once_each(whole.warnings),
        )


def binned(stack: Samples, geometry: Any, factor: int) -> tuple[BinnedSamples, Any]:
    """Return the shapes and the geometry of a scan whose cells and pixels are so much larger."""
    sizes = np.array(geometry.sinogram_shape[1:])
    if factor > sizes.min():
        cells = " x ".join(map(str, sizes))
        raise ValueError(f"--bin {factor} is more than the detector has cells: {cells}")
    coarse = BinnedSamples(stack.source, stack.axes, stack.inner, stack.rows, factor)
    return coarse, replace(geometry, **geometry._binned(factor))
