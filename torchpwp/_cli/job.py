"""Run `restore` or `ct`: read, reconstruct, and write the image, the report and the figure."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import click
import numpy as np

import torchpwp as pwp
from torchpwp._cli.progress import progress_bar
from torchpwp._core import checks
from torchpwp._io.arrays import read_array, write_array
from torchpwp._io.atomic import check_outputs, replacing
from torchpwp._io.geometry import read_geometry


def run(options: dict[str, Any]) -> None:
    output = options.pop("output")
    checks.check_choice(output.suffix.lower(), "output type", (".tif", ".tiff", ".npy"))
    outputs = [output, output.with_suffix(".json"), output.with_suffix(".png")]
    inputs = [value for value in options.values() if isinstance(value, Path)]
    check_outputs(outputs, inputs, force=options.pop("force"))
    counts = checks.as_float(read_array(options["counts"]), "counts").float()
    writer = None
    if options["logdir"] is not None:
        from torch.utils.tensorboard import SummaryWriter

        writer = SummaryWriter(options["logdir"])
    with progress_bar("Choosing mu") as bar:
        selection = pwp.reconstruct(
            counts,
            _model(options),
            mu=options["mu"],
            criterion=options["criterion"],
            method=options["method"],
            callback=bar.show,
            writer=writer,
        )
    report = {
        "version": pwp.__version__,
        "mu": selection.mu.tolist(),
        "criterion": selection.criterion,
        "converged": bool(selection.converged.all()),
        "warnings": selection.warnings,
        "curve": {"mus": selection.mus.tolist(), "scores": selection.scores.tolist()},
        "settings": options,
    }
    with replacing(*outputs) as (image, text, figure):
        write_array(image, output.suffix, selection.image.numpy())
        text.write_text(json.dumps(report, indent=2, default=str))
        selection.plot(title=options["counts"].name).savefig(figure, format="png")
    for warning in selection.warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"mu = {float(selection.mu.median()):.4g}; wrote {output}")


def _values(given: float | Path) -> Any:
    return read_array(given) if isinstance(given, Path) else given


def _model(options: dict[str, Any]) -> pwp.Emission | pwp.Transmission:
    background = _values(options["background"])
    if "geometry" in options:
        radon = pwp.Radon(read_geometry(options["geometry"]))
        return pwp.Transmission(radon, _values(options["flux"]), background=background)
    operator: pwp.LinearOperator = pwp.Identity()
    if options["psf"] is not None:
        psf = pwp.Blur(read_array(options["psf"]).astype(np.float32)).psf
        click.echo(
            f"note: the PSF summed to {float(psf.sum()):g} and was scaled to sum 1", err=True
        )
        operator = pwp.Blur(psf / psf.sum())
    elif options["sigma"] is not None:
        sigma = checks.check_number(options["sigma"], "--sigma")
        operator = pwp.Blur(pwp.gaussian_psf(2 * math.ceil(4 * sigma) + 1, sigma))
    return pwp.Emission(operator, background=background)
