"""Put finished slices together into the image, the JSON report and the figure."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.job import Job, inputs_of
from torchpwp._app.options import Options
from torchpwp._app.partition import Partition, pieces_of, summary
from torchpwp._app.paths import check_job_outputs, output_paths
from torchpwp._app.scheduler import Part, Parts
from torchpwp._backend.batches import middle_plane
from torchpwp._backend.diagnostic import gathered, messages
from torchpwp._backend.version import __version__
from torchpwp.calibration.camera.camera import Camera
from torchpwp.io.arrays import check_fits, write_array
from torchpwp.io.atomic import replacing
from torchpwp.io.named import ArrayFile
from torchpwp.io.source import Metadata, Result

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

    def in_memory(self) -> Output:
        """Return the output with all its blocks read, so that it outlives the job's files."""
        errors = None if self.errors is None else list(self.errors)
        return dataclasses.replace(self, blocks=list(self.blocks), errors=errors)

    def figure(self) -> Figure:
        """Draw the middle slice: its counts, its result, the search and the residual."""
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
        """Write the report, the figure and the images. Either all appear, or none."""
        check_fits(path, self.shape, self.axes)
        paths = output_paths(path, errors := self.errors is not None)
        stale = check_job_outputs(path, self.inputs, errors=errors, force=force)
        if "files" in self.report:  # An older pickle's report stays as it was.
            self.report["files"] = [file.name for file in paths]
        with replacing(*paths) as (text, picture, *images):
            text.write_text(json.dumps(self.report, indent=2) + "\n")
            self.figure().savefig(picture, format="png")
            arrays = [self.blocks] if self.errors is None else [self.errors, self.blocks]
            for name, file, blocks in zip(paths[2:], images, arrays, strict=True):
                write_array(name, file, Result(self.shape, self.axes, iter(blocks), self.metadata))
            if stale and stale.is_dir() and not stale.is_symlink():
                shutil.rmtree(stale)
            elif stale:
                stale.unlink()


class Layout(NamedTuple):
    """The shape, the axes and the metadata of a job's result."""

    shape: tuple[int, ...]
    axes: str
    inner: str  # The axes of each image that the partition joins.
    metadata: Metadata

    @staticmethod
    def of(job: Job) -> Layout:
        """Lay a picture out as its file is. Any other image follows the file's leading axes."""
        stack, operator = job.measurement.stack, job.operators[0]
        (shape, zoom, _), metadata = job.measurement.grid, stack.source.metadata
        if (geometry := operator.scan_geometry()) is not None:
            unit = "mm" if getattr(job.options, "scanner_file", None) else ""
            shape = geometry.image_shape if job.options.tomography else shape  # It may have grown.
            if job.cone:
                shape = (sum(len(slab.kept) for slab in job.slabs), *shape[1:])
            if job.region:
                shape = (*shape[:-2], *(part.stop - part.start for part in job.region))
            own, whole = "ZYX"[-len(shape) :], (*job.leading, *shape)
            axes = "ZYX" if len(whole) == 3 else own.rjust(len(whole), "Q")
            metadata = Metadata(dict.fromkeys(own, geometry.pixel_size), unit)
            return Layout(whole, axes, "YX" if job.cone else own, metadata)
        inner = "UWZYX"[-len(shape) :]
        if shape != stack.sample_shape or zoom is None:
            zooms = dict.fromkeys(set(stack.outer) - set(inner), 1)
            zooms |= zip(inner, zoom or (), strict=False)
            spacing = {a: size / zooms[a] for a, size in metadata.spacing.items() if a in zooms}
            placement = metadata.placement.zoomed(zooms)
            if zoom is None:  # The image is no picture of the counts, but has their times.
                placement = dataclasses.replace(placement, affine=None)
            metadata = dataclasses.replace(
                metadata, spacing=spacing, fits_header="", placement=placement
            )
        if inner == stack.inner:
            shape = stack.frames.sample_shape if shape == stack.sample_shape else shape
            sizes = dict(zip(inner, shape, strict=True))
            whole = tuple(map(sizes.get, stack.axes, stack.source.shape))
            return Layout(whole, stack.axes, inner, metadata)
        outer = "".join("Q" if axis in inner else axis for axis in stack.outer)
        return Layout((*stack.leading, *shape), outer + inner, inner, metadata)

    def blocks(self, images: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the images in the file's own order. Channels that interleave come together."""
        inner = [self.axes.index(axis) for axis in self.inner]
        between = [i for i in range(min(inner), len(self.axes)) if i not in inner]
        count, order = math.prod(self.shape[i] for i in between), between + inner
        while block := list(itertools.islice(images, count)):
            shaped = np.stack(block).reshape([self.shape[i] for i in order])
            yield shaped.transpose(np.argsort(order))


def assembled(partition: Partition, parts: Parts) -> Output:
    """Join the finished pieces. The images are joined one at a time, as they are asked for."""
    job, layout, middle = partition.job, Layout.of(partition.job), partition.job.middle
    options, noun = job.options, "volume" if job.cone else "slice"
    as_stored = job.measurement.stack.as_stored

    def in_result_units(name: str, values: Tensor, index: int) -> Tensor:
        if region := job.region:
            values = values[..., region[0], region[1]]
        if name == "error":
            return job.measurement.errors_in_result_units(values, index)
        return job.measurement.in_result_units(values, index)

    def images(name: str) -> Iterator[np.ndarray]:
        for index in range(len(job)):
            if slices[index].facts["mu"] is None:  # It is blank.
                sizes = [layout.shape[layout.axes.index(axis)] for axis in layout.inner]
                shape = sizes if job.options.tomography else job.measurement.grid.shape
                yield np.full(shape, np.nan, np.float32)
                continue
            for values in partition.join(name, pieces_of(parts, index)):
                yield in_result_units(name, values, index).numpy()

    slices = [summary(partition, parts, index) for index in range(len(job))]
    pictures = dict(partition.shown(pieces_of(parts, middle)))
    for name in pictures.keys() & {"image", "error"}:
        pictures[name] = middle_plane(in_result_units(name, pictures[name], middle)).clone()
    source = getattr(options, "scanner_file", None) or options.counts.path
    title = source.name.encode(errors="replace").decode()
    return Output(
        shape=layout.shape,
        axes=layout.axes,
        blocks=layout.blocks(as_stored(images("image"))),
        errors=layout.blocks(as_stored(images("error"))) if options.errors else None,
        metadata=layout.metadata,
        report=_report(job, slices, layout.metadata, noun),
        shown=slices[middle]._replace(tensors=pictures),
        title=f"{title}, {noun} {middle}" if len(job) > 1 else title,
        inputs=inputs_of(options),
        cameras=() if options.tomography else job.measurement.detector.cameras(),
    )


def _report(job: Job, slices: Sequence[Part], metadata: Metadata, noun: str) -> dict[str, Any]:
    """Return the JSON report, from the summary of each slice."""
    options, detector, facts = job.options, job.measurement.detector, [s.facts for s in slices]
    found = job.diagnostics + gathered([s.diagnostics for s in slices], (len(job),), noun)
    report = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "mu": np.reshape([own["mu"] for own in facts], job.leading).tolist(),
        "prior": facts[job.middle]["prior"] or next(iter(job.method.candidates)),
        "criterion": facts[job.middle]["criterion"],
        "converged": all(own["converged"] for own in facts),
        "warnings": messages(found, "warning"),
        "notes": messages(found, "note"),
        "diagnostics": list(map(dataclasses.asdict, found)),
        "curve": {
            name: [own[name] for own in facts] if job.leading else facts[0][name]
            for name in ("mus", "scores")
        },
        **detector.typical,
        "cameras": [] if options.tomography else detector.described(),
        "pixel_size": {**metadata.spacing, "unit": metadata.unit},
        "settings": options.as_json(),
        "files": [],  # By these names, a folder's frames are told from our outputs.
    }
    if (geometry := job.operators[0].scan_geometry()) is not None:
        report["center"] = options.unbinned(geometry._axis_column)
    return _shortened(report, _names_of_paths(options))


def _names_of_paths(options: Options) -> dict[str, str]:
    """Return the last name of each path that was given. Reports travel, and folders name people."""
    names: dict[str, str] = {}
    for option, held in vars(options).items():
        taken = list[str]()
        for value in held if isinstance(held, tuple) else (held,):
            path = value.path if isinstance(value, ArrayFile) else value
            if isinstance(path, Path) or (option == "prior" and isinstance(path, str)):
                taken.append(name := Path(path).name)
                if name and name != os.fspath(path):  # Candidates of one name stay apart.
                    again = taken.count(name)
                    names.setdefault(os.fspath(path), f"{name} {again}" if again > 1 else name)
    return dict(sorted(names.items(), key=lambda pair: -len(pair[0])))


def _shortened(value: Any, names: dict[str, str]) -> Any:
    """Return a part of the report, with these paths replaced in all its text."""
    if isinstance(value, dict):
        return {key: _shortened(inner, names) for key, inner in value.items()}
    if isinstance(value, list):
        return [_shortened(inner, names) for inner in value]
    for path, name in names.items() if isinstance(value, str) else ():
        value = value.replace(path, name)
    return value
