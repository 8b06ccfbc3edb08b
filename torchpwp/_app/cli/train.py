"""Run `train`: read the frames, train, and save the prior."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor

from torchpwp._app.adapting import together
from torchpwp._app.cli.progress import progress_bar
from torchpwp._app.job import inputs_of
from torchpwp._app.options.declared import CtOptions, RestoreOptions
from torchpwp._app.paths import check_outputs
from torchpwp._app.training_data import array_files, read_samples
from torchpwp._backend.devices import checked_device
from torchpwp._backend.distributed import joined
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
    jobs = [kind.parsed(counts=file, **given) for name in counts for file in array_files(name)]
    clean = array_files(truth) if truth else []
    plain = {"max_memory": given["max_memory"], "calibrate": False}
    references = [RestoreOptions.parsed(counts=file, **plain) for file in clean]
    start = training["prior"]
    inputs = [path for job in (*jobs, *references) for path in inputs_of(job)]
    check_outputs(
        [output], inputs + ([Path(start)] if start and Path(start).is_file() else []), force=force
    )
    training["prior"] = None if start is None else _trainable_prior(start)
    samples, operator = read_samples(jobs, _warn)
    truths = (
        [sample.counts.to(device) for sample in read_samples(references, _warn)[0]]
        if truth
        else None
    )
    frames, model = together([sample.to(device) for sample in samples], operator)
    if truths is not None and isinstance(frames, Tensor):
        training["truth"] = torch.stack(truths)
    else:
        training["truth"] = truths
    state = output.with_name(f".{output.name[:60]}.parts")
    with (
        joined(device) as ranks,
        summary_writer(given["logdir"] if ranks.rank == 0 else None) as writer,
        progress_bar("Training", training["steps"], hidden=ranks.rank > 0) as bar,
    ):

        def show(step: int, loss: float) -> None:
            bar.reach(step)
            bar.say(f"step {step}, loss {loss:.4g}")

        result = train(frames, model, directory=state, writer=writer, callback=show, **training)
        ranks.wait()
        if ranks.rank == 0:
            save_prior(result.prior, output)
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


def _trainable_prior(name: str) -> torch.nn.Module:
    if name in SHIPPED:
        return pretrained(name).prior
    if name in NAMES:
        raise ValueError(
            f"--prior {name} has no weights to train; give {', '.join(SHIPPED)} or a file"
        )
    return read_prior(name)
