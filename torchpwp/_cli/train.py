"""Run `train`: read the frames, train, and save the prior."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor

import torchpwp as pwp
from torchpwp._cli.progress import progress_bar
from torchpwp._core.devices import checked_device
from torchpwp._core.ranks import joined
from torchpwp._display.board import summary_writer
from torchpwp._instruments.frames import array_files, read_samples, together
from torchpwp._instruments.prior import trainable_prior
from torchpwp._instruments.settings import Settings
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
    device = checked_device(instrument_options["device"])
    scan = any(
        instrument_options[name] is not None
        for name in ("geometry", "angles", "flux", "center", "rows")
    )
    if scan and (instrument_options["psf"] or instrument_options["sigma"]):
        raise ValueError("give the options of a blur or of a CT scan, not both")
    jobs = [
        Settings(file, scan, **instrument_options) for name in counts for file in array_files(name)
    ]
    references = [Settings(file) for file in array_files(truth)] if truth else []
    start = training_options["prior"]
    inputs = [path for job in jobs + references for path in job.inputs()]
    check_outputs(
        [output], inputs + ([Path(start)] if start and Path(start).is_file() else []), force=force
    )
    training_options["prior"] = None if start is None else trainable_prior(start)
    samples, operator = read_samples(jobs, max_memory, _warn)
    truths = (
        [sample.counts.to(device) for sample in read_samples(references, max_memory, _warn)[0]]
        if truth
        else None
    )
    frames, model = together([sample.to(device) for sample in samples], operator)
    if truths is not None and isinstance(frames, Tensor):
        training_options["truth"] = torch.stack(truths)
    else:
        training_options["truth"] = truths
    state = output.with_name(f".{output.name[:60]}.parts")
    with (
        joined(device) as ranks,
        summary_writer(logdir if ranks.rank == 0 else None) as writer,
        progress_bar("Training", training_options["steps"], hidden=ranks.rank > 0) as bar,
    ):

        def show(step: int, loss: float) -> None:
            bar.reach(step)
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
                _warn(
                    f"training never improved on {start or 'TV'}, so the prior is {start or 'TV'}"
                )
            click.echo(
                f"validation was best at step {result.best_step} of "
                f"{len(result.losses)}; wrote {output}"
            )


def _warn(text: str) -> None:
    click.echo(f"warning: {text}", err=True)
