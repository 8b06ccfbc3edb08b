"""Run `train`: read the frames, train, and save the prior."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor

from torchpwp._app import alignment, slabs
from torchpwp._app.cli.progress import progress_bar
from torchpwp._app.inputs.measurement import Sample, training_set
from torchpwp._app.job import inputs_of, open_job
from torchpwp._app.options import CtOptions, Options, RestoreOptions
from torchpwp._app.paths import check_outputs, hidden_beside, reserved
from torchpwp._backend.devices import checked_device
from torchpwp._backend.diagnostic import messages
from torchpwp._backend.distributed import joined
from torchpwp.io.arrays import members
from torchpwp.io.folders import frames_among
from torchpwp.io.named import ArrayFile
from torchpwp.io.scanners import settings_in
from torchpwp.operators.base import LinearOperator
from torchpwp.reconstruction.methods import NAMES, read_prior
from torchpwp.selection.board import summary_writer
from torchpwp.training.checkpoints import SHIPPED, pretrained, save_prior
from torchpwp.training.train import train


def run(
    counts: tuple[str, ...],
    truth: str | None,
    given: dict[str, Any],
    training: dict[str, Any],
    output: Path,
    force: bool,
) -> None:
    """Train a prior on the files or folders `counts`, and write it to `output`."""
    device = checked_device(given["device"])
    scan = any(
        given[name] is not None
        for name in ("geometry", "angles", "flux", "center", "rows", "logged")
    )
    if scan and (given["psf"] or given["sigma"]):
        raise ValueError("give the options of a blur or of a CT scan, not both")
    kind = CtOptions if scan else RestoreOptions
    if scan and given["camera"]:
        raise ValueError("--camera is for frames, and not for a CT scan")
    training["calibrate"] = scan and given["calibrate"]
    # The truth is in the units of the counts as they were stated.
    given["calibrate"] = given["calibrate"] and not truth
    jobs = [kind.parsed(counts=file, **given) for name in counts for file in _array_files(name)]
    clean = _array_files(truth) if truth else []
    plain = {"max_memory": given["max_memory"], "calibrate": False}
    references = [RestoreOptions.parsed(counts=file, **plain) for file in clean]
    start = training["prior"]
    inputs = [path for job in (*jobs, *references) for path in inputs_of(job)]
    check_outputs(
        [output], inputs + ([Path(start)] if start and Path(start).is_file() else []), force=force
    )
    training["prior"] = None if start is None else _trainable_prior(start)
    frames, model = training_set(*_read_samples(jobs), device)
    if truth:
        truths = [sample.counts.to(device) for sample in _read_samples(references)[0]]
        training["truth"] = torch.stack(truths) if isinstance(frames, Tensor) else truths
    state = hidden_beside(output, ".parts")
    with (
        joined(device) as ranks,
        reserved(output) if ranks.rank == 0 else contextlib.nullcontext(),
        summary_writer(given["logdir"] if ranks.rank == 0 else None) as writer,
        progress_bar("Training", training["steps"], hidden=ranks.rank > 0) as bar,
    ):

        def show(step: int, loss: float) -> None:
            bar.reach(step)
            bar.say(f"step {step}, loss {loss:.4g}")

        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            result = train(frames, model, directory=state, writer=writer, callback=show, **training)
        ranks.wait()
        if ranks.rank == 0:
            save_prior(result.prior, output)
            (state / "training.safetensors").unlink()
            with contextlib.suppress(OSError):
                state.rmdir()
            for warning in caught:
                _warn(str(warning.message))
            click.echo(
                f"validation was best at step {result.best_step} of "
                f"{len(result.losses)}; wrote {output}"
            )


def _array_files(name: str) -> list[ArrayFile]:
    """Return the file of this name, or the arrays in a folder that is not one scan."""
    if not Path(name).is_dir() or settings_in(Path(name)):
        return [ArrayFile.named(name)]
    if not (found := sorted(frames_among(members(Path(name))))):
        raise ValueError(f"the folder {name} holds no image or array files")
    return [ArrayFile(path) for path in found]


def _read_samples(jobs: Sequence[Options]) -> tuple[list[Sample], LinearOperator]:
    """Return all slices of these files in photons, and the operator that they share."""
    samples, operators = list[Sample](), []
    for options in jobs:
        options.independent = True  # Slices are what trains, even if their axis leans.
        with contextlib.ExitStack() as files:
            job = open_job(options, files, whole=True)
            if len(job.operators) > 1:
                raise ValueError(
                    "train takes one PSF for all channels; train on each channel apart"
                )
            if alignment.is_wanted(job):
                job = alignment.applied(job, alignment.measured(job, job.diagnostics))
            if job.cone:  # The same thin slab of every volume.
                slab = slabs.thin_slab(job, len(job) // 2)
                read = [slabs.cut(job, index, slab) for index in range(len(job))]
            else:
                read = [(job.measurement.sample(i), job.operator(i)) for i in job.spread(len(job))]
        found = job.diagnostics + [warning for sample, _ in read for warning in sample.warnings]
        for text in dict.fromkeys(messages(found, "warning")):
            _warn(f"{options.counts}: {text}")
        samples += [sample for sample, _ in read]
        operators.append(read[0][1])
    if len({operator.scan_geometry() for operator in operators}) > 1:
        raise ValueError("the scans differ in geometry or rotation axis, and cannot train together")
    return samples, operators[0]


def _warn(text: str) -> None:
    """Print a warning on stderr."""
    click.echo(f"warning: {text}", err=True)


def _trainable_prior(name: str) -> torch.nn.Module:
    """Return the shipped or stored prior that training starts from."""
    if name in SHIPPED:
        return pretrained(name).prior
    if name in NAMES:
        raise ValueError(
            f"--prior {name} has no weights to train; give {', '.join(SHIPPED)} or a file"
        )
    return read_prior(name)
