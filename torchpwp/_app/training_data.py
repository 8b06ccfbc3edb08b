"""Read files of frames, to train on."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Sequence
from pathlib import Path

import torchpwp as pwp
from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import open_job
from torchpwp._app.options.declared import Options
from torchpwp._app.options.kinds import ArrayFile
from torchpwp._app.scheduler import Progress
from torchpwp._app.shared import applied, shared_choices
from torchpwp._app.slabs import to_train_on
from torchpwp._backend.diagnostic import messages
from torchpwp.io.arrays import is_array_file
from torchpwp.io.scanners import settings_in


def array_files(name: str) -> list[ArrayFile]:
    if not Path(name).is_dir() or settings_in(Path(name)):
        return [ArrayFile.named(name)]
    found = [
        p for p in sorted(Path(name).iterdir()) if is_array_file(p) and not p.name.startswith(".")
    ]
    if not found:
        raise ValueError(f"the folder {name} holds no image or array files")
    return [ArrayFile(path) for path in found]


def read_samples(
    jobs: Sequence[Options], warn: Callable[[str], None]
) -> tuple[list[Sample], pwp.LinearOperator]:
    samples: list[Sample] = []
    operators: list[pwp.LinearOperator] = []
    for options in map(copy.copy, jobs):
        options.independent = True  # Slices are what trains, even if their axis leans.
        with contextlib.ExitStack() as files:
            job = open_job(options, files, whole=True)
            if len(job.operators) > 1:
                raise ValueError(
                    "train takes one PSF for all channels; train on each channel apart"
                )
            job = job.under("tv")  # Nothing is chosen for the prior that is to train.
            job = applied(job, shared_choices(job, Progress()).facts)
            if job.cone:
                read, *job.operators = to_train_on(job)
            else:
                read = [job.measurement.sample(index) for index in range(len(job))]
        found = job.diagnostics + [warning for sample in read for warning in sample.warnings]
        for text in dict.fromkeys(messages(found, "warning")):
            warn(f"{options.counts}: {text}")
        samples += read
        operators += job.operators
    if len({operator.geometry for operator in operators if isinstance(operator, pwp.Radon)}) > 1:
        raise ValueError("the scans differ in geometry or rotation axis, and cannot train together")
    return samples, operators[0]
