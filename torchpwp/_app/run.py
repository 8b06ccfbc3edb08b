"""A file's way through the package."""

from __future__ import annotations

import contextlib
import math
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from torchpwp._app import output, slabs, slices, tiles
from torchpwp._app.job import Job, inputs_of, open_job
from torchpwp._app.memory import MANY_PIXELS, available_memory
from torchpwp._app.options.declared import Options
from torchpwp._app.paths import check_outputs, output_paths
from torchpwp._app.scheduler import PartsInMemory, PartsOnDisk, Progress, Scheduler
from torchpwp._app.shared import with_shared_choices
from torchpwp._backend.distributed import Ranks, joined
from torchpwp._backend.heap import without_holes
from torchpwp.calibration.camera.camera import write_cameras
from torchpwp.io.arrays import check_fits
from torchpwp.training.checkpoints import save_prior

# Of the number of pieces and the rank.
Watch = Callable[[int, int], contextlib.AbstractContextManager[Progress]]


def run_job(
    options: Options,
    path: Path | None = None,
    *,
    force: bool = False,
    watch: Watch = lambda *_: contextlib.nullcontext(Progress()),
) -> output.Output | None:
    """With a `path` the job is written there, can resume, and spreads over `torchrun`'s ranks.

    Only the first rank returns the output.
    """
    with contextlib.ExitStack() as files:
        ranks = files.enter_context(joined()) if path else Ranks(0, 1)
        _check_side_outputs(options, path, force)
        job = open_job(options, files)
        _check_the_result_fits(job, path)
        pieces = len(job) * (len(job.tiling or job.slabs) or 1)
        parts = PartsOnDisk(path, job.options, job.tiling) if path else PartsInMemory()
        with _tight_heap(job), watch(pieces, ranks.rank) as progress:
            scheduler = Scheduler(parts, ranks, progress)
            job = job.using(search=replace(job.method.search, callback=progress.show))
            job = with_shared_choices(job, scheduler)
            (slabs if job.cone else tiles if job.tiling else slices).solve(job, scheduler)
        if ranks.rank > 0:
            return None
        finished = output.assembled(job, parts)
        if path and isinstance(parts, PartsOnDisk):
            finished.save(path, force=force)
            parts.discard()
        if camera_file := getattr(options, "save_camera", None):
            write_cameras(camera_file, finished.cameras)
        if options.save_prior:
            save_prior(job.method.first.prior, options.save_prior)  # type: ignore[arg-type]
        return finished


def _check_side_outputs(options: Options, path: Path | None, force: bool) -> None:
    if options.save_prior and options.prior != "adapt":
        raise ValueError("--save-prior writes the weights that --prior adapt finds, so give that")
    taken = [output.resolve() for output in (output_paths(path, options.errors) if path else [])]
    for name in "camera", "prior":
        if file := getattr(options, f"save_{name}", None):
            if file.resolve() in taken:
                raise ValueError(f"--save-{name} {file} is one of the outputs")
            check_outputs([file], inputs_of(options), force=force)
            taken.append(file.resolve())


def _check_the_result_fits(job: Job, path: Path | None) -> None:
    shape, axes = output.layout_of(job.measurement.stack, job.operators[0], job.slabs)
    size = 4 * math.prod(shape) * (1 + job.options.errors)
    if path:
        check_fits(path, shape, axes)
    room = shutil.disk_usage(path.parent).free if path else available_memory(torch.device("cpu"))
    if size > room:
        raise ValueError(
            f"the result of {job.options.counts}, of shape {shape}, takes {size / 2**30:.1f} GB, "
            f"but {f'{path.parent} has' if path else 'the memory is'} only {room / 2**30:.1f} GB"
        )


def _tight_heap(job: Job) -> contextlib.AbstractContextManager[None]:
    shape = job.cone.sinogram_shape if job.cone else job.measurement.stack.sample_shape
    large = math.prod(shape) >= MANY_PIXELS
    return without_holes() if large else contextlib.nullcontext()
