"""A job of `restore` or `ct`: its open files and their physics, and how a sample is solved."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from torchpwp._app.inputs.binning import BinnedMeasurement, BinnedSamples, binned
from torchpwp._app.inputs.blur import Grid, blur_operators, voxel_size
from torchpwp._app.inputs.measurement import Measurement, Sample
from torchpwp._app.inputs.mosaic import by_colour
from torchpwp._app.inputs.scan import scan_operator, with_the_scanners_settings
from torchpwp._app.inputs.scan_measurement import ScanMeasurement
from torchpwp._app.memory import available_memory, plan_memory, plan_slabs
from torchpwp._app.options import CtOptions, Options, RestoreOptions
from torchpwp._app.pooling import Pooling
from torchpwp._app.tiling import Tiling
from torchpwp._backend.batches import map_tensors
from torchpwp._backend.checks import check_number
from torchpwp._backend.devices import checked_device
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.messages import collecting_warnings
from torchpwp.calibration.psf import extended, overhang
from torchpwp.calibration.scan.sinogram import geometry_of
from torchpwp.calibration.scan.survey import Calibration
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.radon import Radon
from torchpwp.operators.tomography.slab import Slab
from torchpwp.reconstruction import steps
from torchpwp.reconstruction.methods import Settings, resolve
from torchpwp.reconstruction.task import Method, Task
from torchpwp.selection.board import summary_writer
from torchpwp.selection.result import Selection
from torchpwp.selection.search import Choice, SearchOptions
from torchpwp.training.checkpoints import SHIPPED, shipped_file


@dataclass
class Job:
    """An open file with its physics and its method. A slice is one sample, or a cone's volume."""

    options: Options
    measurement: Measurement
    operators: Sequence[LinearOperator]  # One for all channels, or one for each.
    method: Method
    device: torch.device
    tiling: Tiling | None  # If a whole slice would not fit in memory.
    diagnostics: list[Diagnostic]  # Those of the whole job.
    pooling: Pooling | None = None
    limit: float = math.inf  # Of the memory, in bytes.
    settings: Settings = field(default_factory=Settings)
    # Where the command waits for a forecast, this is given each task before it is solved.
    announce: Callable[[Task, list[Diagnostic]], Task] | None = None
    whole: Any = None  # What the tiles of the slice at hand share.

    def __len__(self) -> int:
        return math.prod(self.leading)

    @property
    def cone(self) -> ConeBeam | None:
        """The geometry of a `ct` whose samples are the rows of a volume's projections."""
        operator = self.operators[0]
        is_cone = self.options.tomography and operator.image_ndim == 3
        return cast("ConeBeam", operator.scan_geometry()) if is_cone else None

    @property
    def leading(self) -> tuple[int, ...]:
        """The shape of the slices, or of a cone's volumes."""
        return self.measurement.stack.leading[: -1 if self.cone else None]

    @functools.cached_property
    def slabs(self) -> list[Slab]:
        """The slabs of each volume. There are none unless it is a cone's."""
        stack = self.measurement.stack
        return (
            plan_slabs(self.options, self.method, stack, self.cone, self.limit) if self.cone else []
        )

    @property
    def region(self) -> tuple[slice, slice] | None:
        """The rows and the columns that the result keeps of each slice, unless it keeps all."""
        if (region := getattr(self.options, "region", None)) is None:
            return None
        kept = self.options.binned(*region[:2]), self.options.binned(*region[2:])
        shape = geometry_of(self.operators[0]).image_shape[-2:]
        if any(part.stop > size for part, size in zip(kept, shape, strict=True)):
            full = tuple(size * self.options.binning for size in shape)
            raise ValueError(f"the region {region} reaches beyond the image, of shape {full}")
        return kept

    def spread(self, count: int) -> list[int]:
        """Return up to `count` slices that are not blank, evenly through the stack."""
        even = np.unique(((np.arange(count) + 0.5) * len(self) / count).astype(int)).tolist()
        return sorted(set(map(self._nearest_measured, even)))

    @property
    def middle(self) -> int:
        """The slice that is shown, and that a scan's others follow."""
        return self._nearest_measured(len(self) // 2)

    def is_blank(self, index: int) -> bool:
        """Whether a stack's slice has no pixel to fit. It is left out, and its result is NaN."""
        return len(self) > 1 and not self.cone and self.measurement.is_blank(index)

    def _nearest_measured(self, index: int) -> int:
        for distance in range(len(self)):
            for other in index - distance, index + distance:
                if 0 <= other < len(self) and not self.is_blank(other):
                    return other
        raise ValueError("every pixel is masked or NaN in every slice, so nothing can be fitted")

    def using(self, **changes: Any) -> Job:
        """Return the job with these changes to its method."""
        return replace(self, method=replace(self.method, **changes))

    def settled(self, name: str | None = None, mu: float | None = None) -> Job:
        """Return the job once this candidate has won, or this μ has been chosen, or both."""
        return replace(self, method=self.method.settled(name, mu))

    def with_network(self, network: nn.Module) -> Job:
        """Return the job with an adapted network, under the name of the one that it began as."""
        (name,) = self.method.candidates
        (method,) = resolve(network.to(self.device), self.operators[0], self.settings).values()
        return self.using(candidates={name: method})

    @contextlib.contextmanager
    def logging(self, index: int) -> Iterator[Job]:
        """Yield the job with the search of this slice going to TensorBoard."""
        folder = self.options.logdir
        with summary_writer(
            folder / f"slice{index}" if folder and len(self) > 1 else folder
        ) as log:
            yield self.using(search=replace(self.method.search, writer=log))

    def operator(self, index: int) -> LinearOperator:
        """Return the operator of this slice's channel."""
        return self.operators[
            self.measurement.stack.channel(index) if len(self.operators) > 1 else 0
        ]

    def task(self, sample: Sample, operator: LinearOperator) -> Task:
        """Return the library's task for a sample. A hazy volume gets masked planes at both ends."""
        if planes := overhang(operator, len(sample.counts)):
            operator = operator._deepened(tuple(sample.counts.shape), planes) or operator
            margins, used = (0, 0, 0, 0, planes, planes), sample.used
            judged = None if sample.judged is None else nn.functional.pad(sample.judged, margins)
            sample = sample.map(lambda values: extended(values, planes))
            sample = sample._replace(mask=nn.functional.pad(used, margins), judged=judged)
        sample = sample.map(lambda values: values.to(self.device))
        task = steps.task_of(sample.counts, sample.model(operator), self.method)
        judged = None if sample.judged is None else sample.judged[None].to(task.likelihood.counts)
        return replace(task, likelihood=replace(task.likelihood, judged=judged), whole=self.whole)

    def solve(
        self, sample: Sample, operator: LinearOperator, calibration: Calibration | None = None
    ) -> tuple[Selection, Choice]:
        """Reconstruct a slice, or any part of one, and return the result on the CPU."""
        task = replace(self.task(sample, operator), calibration=calibration)
        if self.announce:
            task = self.announce(task, [*self.diagnostics, *sample.warnings])
        selection, (choice,) = steps.run(task)
        if planes := overhang(operator, len(sample.counts)):
            names = "image", "counts", "residual"
            selection = replace(
                selection, **{n: getattr(selection, n)[planes:-planes] for n in names}
            )
        return map_tensors(torch.Tensor.cpu, selection), choice

    def with_the_cameras(
        self, sample: Sample, index: int, found: Sequence[Diagnostic]
    ) -> list[Diagnostic]:
        """Join a sample's warnings with the model's, less those that repeat the camera's."""
        if any(warning.code == "noise-clipped" for warning in sample.warnings):
            found = [d for d in found if "read-noise" not in d.values.get("causes", ())]
        if self.options.fits_noise and not self.measurement.detector.is_as_stated(index):
            found = [d for d in found if d.code != "noise-level" or d.values["gain"] > 1]
        if any(note.code == "noise-binned" for note in self.diagnostics):
            found = [d for d in found if d.code not in ("noise-correlated", "misfit")]
        return [*sample.warnings, *found]


def open_job(options: Options, files: contextlib.ExitStack, *, whole: bool = False) -> Job:
    """Open a job: read headers and calibration, and the few slices that show the noise.

    `whole` says that all slices are to be held in memory at once.
    """
    device, later = checked_device(options.device), list[Diagnostic]()
    limit = options.max_memory or available_memory(device)
    options = with_the_scanners_settings(options) if isinstance(options, CtOptions) else options
    with collecting_warnings() as raised:
        source = options.counts.open(files)
        found = list(source.notes)
        operators: list[LinearOperator]
        if isinstance(options, CtOptions):
            stack, radon = scan_operator(options, source, found)
            if options.bin > 1:
                stack, coarse = binned(stack, radon.geometry, options.bin)
                radon = Radon(coarse)
                found.append(finding("binned", factor=options.bin))
            operators, grid, spacing = [radon], Grid(radon.geometry.image_shape, None, None), None
        else:
            assert isinstance(options, RestoreOptions)
            stack, operators = blur_operators(options, source, files, found)
            stack, operators = by_colour(options, stack, operators, found)
            grid = Grid(stack.sample_shape, (1,) * len(stack.inner), 1.0)
            if options.operator is not None:
                with torch.no_grad():
                    grid = Grid.of(options.operator, stack.sample_shape)
            spacing = voxel_size(options, stack, grid, later)
        settings = Settings(spacing=spacing, refits=True)
        method = _method(options, operators[0], settings)
        tiling = plan_memory(options, method, stack, operators, grid.shape, limit, whole=whole)
        rest = operators, grid, files, found
        if not isinstance(options, CtOptions):
            measurement = Measurement(options, stack, *rest)
        elif isinstance(stack, BinnedSamples):
            measurement = BinnedMeasurement(ScanMeasurement(options, stack.fine, *rest), stack)
        else:
            measurement = ScanMeasurement(options, stack, *rest)
        is_whitened = any(c.spectrum is not None for c in measurement.detector.cameras())
        if is_whitened and options.search["prior"] == "auto" and operators[0].is_identity():
            # With no PSF, "points" fits Gaussians, and a whitened star is none.
            others = {name: one for name, one in method.candidates.items() if name != "points"}
            method = replace(method, candidates=others)
    found = [finding("other-warning", text=text) for text in dict.fromkeys(raised)] + found + later
    return Job(
        options, measurement, operators, method, device, tiling, found, None, limit, settings
    )


def _method(options: Options, operator: LinearOperator, settings: Settings) -> Method:
    """Return the method that the options ask for."""
    asked = options.search
    method = Method(
        resolve(asked["prior"], operator, settings),
        SearchOptions(asked["criterion"], asked["method"], max_iterations=options.max_iterations),
        listed=isinstance(options.prior, tuple),
        calibrate=isinstance(options, CtOptions) and options.calibrate,
        debias=options.debias and not options.transmission,
        errors=options.errors,
    )
    return method.settled(mu=None if options.mu is None else check_number(options.mu, "--mu"))


def inputs_of(options: Options) -> list[Path]:
    """Return every file that no output may replace."""
    return [*options.inputs(), *map(shipped_file, (*SHIPPED, "errors"))]
