"""Put finished slices together into the image, the JSON report and the figure."""

from __future__ import annotations

import dataclasses
import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchpwp._app.inputs.stack import Samples
from torchpwp._app.job import Job, inputs_of
from torchpwp._app.options.declared import Options
from torchpwp._app.paths import check_outputs, output_paths
from torchpwp._app.scheduler import Name, Part, Parts, slab_name
from torchpwp._backend.diagnostic import Diagnostic, gathered, messages
from torchpwp._backend.version import __version__
from torchpwp.calibration.camera.camera import Camera
from torchpwp.io.arrays import check_fits, check_writable_type, write_array
from torchpwp.io.atomic import replacing
from torchpwp.io.source import Metadata, Result
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.radon import Radon
from torchpwp.operators.tomography.slab import Slab

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Output:
    """All that a job writes. Its pickle is part of a `Restoration`'s, and so a stored format."""

    shape: tuple[int, ...]
    axes: str
    blocks: Iterable[np.ndarray]  # They may be read from the disk only as they are needed.
    metadata: Metadata
    report: dict[str, Any]
    shown: Part
    title: str
    inputs: list[Path]
    cameras: Sequence[Camera] = ()
    errors: Iterable[np.ndarray] | None = None  # As `blocks`.

    def figure(self) -> Figure:
        from torchpwp.selection.figure import draw

        tensors, facts, _ = self.shown
        pictures = (tensors[name] for name in ("counts", "image", "residual"))
        curve = (torch.tensor(facts[name]) for name in ("mus", "scores"))
        labels = {"criterion": self.report["criterion"], "title": self.title}
        noise = self.report.get("cameras") or [None]
        return draw(
            *pictures,
            *curve,
            mu=facts["mu"],
            noise=noise[len(noise) // 2],
            error=tensors.get("error"),
            **labels,
        )

    def save(self, path: Path, *, force: bool) -> None:
        check_writable_type(path)
        check_fits(path, self.shape, self.axes)
        paths = output_paths(path, self.errors is not None)
        check_outputs(paths, self.inputs, force=force)
        with replacing(*paths) as (text, picture, *images):
            text.write_text(json.dumps(self.report, indent=2) + "\n")
            self.figure().savefig(picture, format="png")
            arrays = [self.blocks] if self.errors is None else [self.errors, self.blocks]
            for name, file, blocks in zip(paths[2:], images, arrays, strict=True):
                write_array(name, file, Result(self.shape, self.axes, iter(blocks), self.metadata))


def assembled(job: Job, parts: Parts) -> Output:
    options, stack, detector = job.options, job.measurement.stack, job.measurement.detector
    slices, found = zip(*(parts.load(index)[1:] for index in range(len(job))), strict=True)
    report: dict[str, Any] = {"format_version": FORMAT_VERSION, "version": __version__}
    output = laid_out(options, stack, operator := job.operators[0], parts, report, job.slabs)
    report |= {
        "mu": np.reshape([facts["mu"] for facts in slices], job.leading).tolist(),
        "prior": slices[0].get("prior") or _name_of_the_prior(job),
        "criterion": options.criterion,
        "converged": all(facts["converged"] for facts in slices),
        **reported(
            job.diagnostics + gathered(found, (len(job),), "volume" if job.cone else "slice")
        ),
        "curve": {
            name: [facts[name] for facts in slices] if job.leading else slices[0][name]
            for name in ("mus", "scores")
        },
        **detector.typical,
        "cameras": [] if options.tomography else detector.described(),
        "pixel_size": {**output.metadata.spacing, "unit": output.metadata.unit},
        "settings": options.as_json(),
    }
    if isinstance(operator, Radon):
        report["center"] = operator.geometry._axis_column
    return dataclasses.replace(output, cameras=() if options.tomography else detector.cameras())


def _name_of_the_prior(job: Job) -> str:
    given = job.options.prior
    return (
        str(given)
        if given and given != "auto" and not job.method.listed
        else next(iter(job.method.candidates))
    )


def reported(diagnostics: Sequence[Diagnostic]) -> dict[str, Any]:
    return {
        "warnings": messages(diagnostics, "warning"),
        "notes": messages(diagnostics, "note"),
        "diagnostics": list(map(dataclasses.asdict, diagnostics)),
    }


def layout_of(
    stack: Samples, operator: LinearOperator, slabs: Sequence[Slab]
) -> tuple[tuple[int, ...], str]:
    """The result's shape and axes."""
    if not isinstance(operator, Radon):
        return stack.source.shape, stack.axes
    leading = (*stack.leading[:-1], sum(len(s.kept) for s in slabs)) if slabs else stack.leading
    axes = "ZYX" if slabs or len(leading) == 1 else "YX"
    return (*leading, *operator.geometry.image_shape[-2:]), axes.rjust(len(leading) + 2, "Q")


def laid_out(
    options: Options,
    stack: Samples,
    operator: LinearOperator,
    parts: Parts,
    report: dict[str, Any],
    slabs: Sequence[Slab] = (),
) -> Output:
    count = len(stack) // stack.leading[-1] if slabs else len(stack)
    names = [slab_name(index, slab.kept) for index in range(count) for slab in slabs]

    def blocks(kind: str) -> Iterable[np.ndarray]:
        def read(name: Name) -> np.ndarray:
            return parts.load(name).tensors[kind].numpy()

        if slabs:
            return itertools.chain.from_iterable(map(read, names))
        return map(read, range(count)) if isinstance(operator, Radon) else stack.blocks(read)

    metadata, source = stack.source.metadata, getattr(options, "scanner_file", None)
    if isinstance(operator, Radon):
        sizes = dict.fromkeys("ZYX" if slabs else "YX", operator.geometry.pixel_size)
        metadata = Metadata(sizes, "mm" if source else "")
    title = (source or options.counts.path).name.encode(errors="replace").decode()
    title += f", {'volume' if slabs else 'slice'} {count // 2}" * (count > 1)
    shown, errors = parts.load(count // 2), blocks("error") if options.errors else None
    layout = *layout_of(stack, operator, slabs), blocks("image"), metadata
    return Output(*layout, report, shown, title, inputs_of(options), errors=errors)
