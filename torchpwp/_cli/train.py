"""Run `train`: read the frames, train, and save the prior."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor

import torchpwp as pwp
from torchpwp._cli import instrument
from torchpwp._cli.job import find_center, open_job, summary_writer
from torchpwp._cli.measurement import Sample
from torchpwp._cli.options import array_file
from torchpwp._cli.progress import progress_bar
from torchpwp._cli.settings import ArrayFile, Settings
from torchpwp._core.ranks import joined
from torchpwp._io.arrays import is_array_file
from torchpwp._io.atomic import check_outputs


def run(
    counts: tuple[str, ...],
    truth: str | None,
    instrument_options: dict[str, Any],
    training_options: dict[str, Any],
    *,
    output: Path,
    force: bool,
    logdir: Path | None,
    max_memory: float | None,
) -> None:
    scan = any(
        instrument_options[name] is not None for name in ("geometry", "angles", "flux", "center")
    )
    if scan and (instrument_options["psf"] or instrument_options["sigma"]):
        raise ValueError("give the options of a blur or of a CT scan, not both")
    jobs = [Settings(file, scan, **instrument_options) for name in counts for file in _files(name)]
    references = [Settings(file) for file in _files(truth)] if truth else []
    check_outputs(
        [output], [path for job in jobs + references for path in job.inputs()], force=force
    )
    samples, operator = _read(jobs, max_memory)
    truths = [sample.counts for sample in _read(references, max_memory)[0]] if truth else None
    frames, model = _together(samples, operator)
    if truths is not None and isinstance(frames, Tensor):
        training_options["truth"] = torch.stack(truths)
    else:
        training_options["truth"] = truths
    state = output.with_name(f".{output.name[:60]}.parts")
    with (
        joined() as ranks,
        summary_writer(logdir if ranks.rank == 0 else None) as writer,
        progress_bar("Training", training_options["steps"], hidden=ranks.rank > 0) as bar,
    ):

        def show(step: int, loss: float) -> None:
            bar.advance(1)
            bar.say(f"step {step}, loss {loss:.4g}")

        result = pwp.train(
            frames, model, directory=state, writer=writer, callback=show, **training_options
        )
        ranks.wait()
        if ranks.rank == 0:
            pwp.save_prior(result.prior, output)
            (state / "training.safetensors").unlink()
            with contextlib.suppress(OSError):
                state.rmdir()
            if result.best_step == 0:
                click.echo("warning: training never improved on TV, so the prior is TV", err=True)
            click.echo(
                f"validation was best at step {result.best_step} of "
                f"{len(result.losses)}; wrote {output}"
            )


def _files(name: str) -> list[ArrayFile]:
    if not Path(name).is_dir():
        return [array_file(name)]
    found = [
        p for p in sorted(Path(name).iterdir()) if is_array_file(p) and not p.name.startswith(".")
    ]
    if not found:
        raise ValueError(f"the folder {name} holds no image or array files")
    return [ArrayFile(path) for path in found]


def _read(jobs: list[Settings], limit: float | None) -> tuple[list[Sample], pwp.LinearOperator]:
    samples: list[Sample] = []
    operators: list[pwp.LinearOperator] = []
    for settings in jobs:
        with contextlib.ExitStack() as files:
            job = open_job(settings, files, limit, whole=True)
            if settings.center == "auto" and isinstance(job.operator, pwp.Radon):
                job.operator = instrument.centred(job.operator, find_center(job))
            own = [job.measurement.sample(index) for index in range(len(job.measurement.stack))]
        for text in dict.fromkeys(
            job.warnings + [text for sample in own for text in sample.warnings]
        ):
            click.echo(f"warning: {settings.counts}: {text}", err=True)
        samples += own
        operators.append(job.operator)
    if len({operator.geometry for operator in operators if isinstance(operator, pwp.Radon)}) > 1:
        raise ValueError("the scans differ in geometry or rotation axis, and cannot train together")
    return samples, operators[0]


def _together(
    samples: list[Sample], operator: pwp.LinearOperator
) -> tuple[Tensor | list[Tensor], pwp.Emission | pwp.Transmission]:
    frames = [sample.counts for sample in samples]
    if len({frame.shape for frame in frames}) > 1:
        if any(sample.mask is not None for sample in samples):
            raise ValueError("frames with masked or NaN pixels must all have the same shape")
        return frames, samples[0].model(operator)

    def stacked(arrays: list[Tensor]) -> Tensor:
        return arrays[0] if arrays[0].ndim == 0 else torch.stack(arrays)

    masks = [
        torch.ones_like(s.counts, dtype=torch.bool) if s.mask is None else s.mask for s in samples
    ]
    mask = stacked(masks) if any(sample.mask is not None for sample in samples) else None
    scale, background = (
        stacked([s.scale for s in samples]),
        stacked([s.background for s in samples]),
    )
    whole = Sample(torch.stack(frames), scale, background, mask, [])
    return whole.counts, whole.model(operator)
