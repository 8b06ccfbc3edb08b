"""Run one job of `restore` or `ct`: open its files, choose, solve and write."""

from __future__ import annotations

import contextlib
import functools
import math
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from torchpwp._app.choices import partition_of, with_shared_choices
from torchpwp._app.forecast import announced
from torchpwp._app.job import Job, inputs_of, open_job
from torchpwp._app.memory import MANY_PIXELS, available_memory
from torchpwp._app.options import Options
from torchpwp._app.output import Layout, Output, assembled
from torchpwp._app.partition import solve_pieces
from torchpwp._app.paths import check_job_outputs, check_outputs, output_paths, reserved
from torchpwp._app.scheduler import PartsOnDisk, Progress, Scheduler
from torchpwp._backend.distributed import Ranks, joined
from torchpwp._backend.heap import without_holes
from torchpwp.calibration.camera.camera import write_cameras
from torchpwp.io.arrays import rehearse
from torchpwp.solvers import convergence
from torchpwp.training.checkpoints import save_prior

# Of the number of pieces and the rank.
Watch = Callable[[int, int], contextlib.AbstractContextManager[Progress]]


def run_job(
    options: Options,
    path: Path | None = None,
    *,
    force: bool = False,
    watch: Watch = lambda *_: contextlib.nullcontext(Progress()),
) -> Output | None:
    """Take the counts that the options name to their result.

    With a `path` the result is written there, and the job can resume and spreads over `torchrun`'s
    ranks. Only the first rank returns the output.
    """
    with contextlib.ExitStack() as files:
        ranks = files.enter_context(joined()) if path else Ranks(0, 1)
        if path and ranks.rank == 0:  # By its report, which out.tif and out.npy share.
            files.enter_context(reserved(output_paths(path)[0]))
            check_job_outputs(path, inputs_of(options), errors=options.errors, force=force)
        ranks.wait()
        _check_side_outputs(options, path, force)
        job = open_job(options, files)
        _check_the_job(job, path)
        on_disk = PartsOnDisk(path, job.options, job.tiling) if path else None
        with _tight_heap(job), watch(len(job) * partition_of(job).count, ranks.rank) as progress:
            scheduler = Scheduler(on_disk or {}, ranks, progress)
            job = job.using(search=replace(job.method.search, callback=progress.show))
            files.callback(convergence.observer.reset, convergence.observer.set(progress.iterate))
            job = with_shared_choices(job, scheduler)
            if options.tomography:
                shapes = [slab.cone.sinogram_shape for slab in job.slabs]
                rays = sum(map(math.prod, shapes or [job.measurement.stack.sample_shape]))
                own = rays * len(job) / ranks.size
                job = replace(job, announce=functools.partial(announced, progress, own))
            solve_pieces(partition := partition_of(job), scheduler)
        if ranks.rank > 0:
            return None
        output = assembled(partition, scheduler.parts)
        if path and on_disk:
            output.save(path, force=force)
            on_disk.discard()
        _write_side_outputs(job, output)
        return output if path else output.in_memory()


def _write_side_outputs(job: Job, output: Output) -> None:
    """Write the cameras and the adapted network, if they were asked for."""
    if file := getattr(job.options, "save_camera", None):
        write_cameras(file, output.cameras)
    if file := job.options.save_prior:
        save_prior(job.method.first.prior, file)  # type: ignore[arg-type]


def _check_side_outputs(options: Options, path: Path | None, force: bool) -> None:
    """Refuse a file for the camera or the prior that would overwrite another."""
    taken = [output.resolve() for output in (output_paths(path, options.errors) if path else [])]
    for name in "camera", "prior":
        if file := getattr(options, f"save_{name}", None):
            if file.resolve() in taken:
                raise ValueError(f"--save-{name} {file} is one of the outputs")
            check_outputs([file], inputs_of(options), force=force)
            taken.append(file.resolve())


def _check_the_job(job: Job, path: Path | None) -> None:
    """Refuse, before any solve, a job whose results could not be kept."""
    if job.options.save_prior and not job.method.first._adapts:
        raise ValueError("--save-prior writes the weights that --prior adapt finds, so give that")
    shape, axes, _, metadata = Layout.of(job)
    size = 4 * math.prod(shape) * (1 + job.options.errors)
    if path:
        rehearse(path, shape, axes, metadata)
    room = shutil.disk_usage(path.parent).free if path else available_memory(torch.device("cpu"))
    if size > room:
        raise ValueError(
            f"the result of {job.options.counts}, of shape {shape}, takes {size / 2**30:.1f} GB, "
            f"but {f'{path.parent} has' if path else 'the memory is'} only {room / 2**30:.1f} GB"
        )


def _tight_heap(job: Job) -> contextlib.AbstractContextManager[None]:
    """Return a context that keeps the heap free of holes, if the slices are large."""
    shape = job.cone.sinogram_shape if job.cone else job.measurement.stack.sample_shape
    large = math.prod(shape) >= MANY_PIXELS
    return without_holes() if large else contextlib.nullcontext()
