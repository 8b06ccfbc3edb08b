"""Run `restore` or `ct`, and say how it went."""

from __future__ import annotations

from pathlib import Path

import click
import numpy as np

from torchpwp._app.cli.progress import progress_bar
from torchpwp._app.options.declared import Options
from torchpwp._app.run import run_job

_WARNINGS_PRINTED = 8


def run(options: Options, output: Path, force: bool) -> None:
    finished = run_job(
        options,
        output,
        force=force,
        watch=lambda count, rank: progress_bar("Reconstructing", count, hidden=rank > 0),
    )
    if finished is None:
        return
    report = finished.report
    for note in report["notes"]:
        click.echo(f"note: {note}", err=True)
    for warning in report["warnings"][:_WARNINGS_PRINTED]:
        click.echo(f"warning: {warning}", err=True)
    if (more := len(report["warnings"]) - _WARNINGS_PRINTED) > 0:
        click.echo(f"warning: the report has {more} more", err=True)
    name = click.format_filename(output)
    several = np.size(report["mu"]) > 1
    click.echo(f"mu = {np.median(report['mu']):.4g}{' (median)' * several}; wrote {name}")
