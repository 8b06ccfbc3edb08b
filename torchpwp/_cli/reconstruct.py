"""Run `restore` or `ct`, and say how it went."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
import numpy as np

from torchpwp._cli.progress import progress_bar
from torchpwp._instruments import running
from torchpwp._instruments.settings import Settings

_WARNINGS_PRINTED = 8


def run(settings: Settings, *, output: Path, **destination: Any) -> None:
    facts = running.run(
        settings,
        output=output,
        watch=lambda count, rank: progress_bar("Reconstructing", count, hidden=rank > 0),
        **destination,
    )
    if facts is None:
        return
    for note in facts["notes"]:
        click.echo(f"note: {note}", err=True)
    for warning in facts["warnings"][:_WARNINGS_PRINTED]:
        click.echo(f"warning: {warning}", err=True)
    if (more := len(facts["warnings"]) - _WARNINGS_PRINTED) > 0:
        click.echo(f"warning: the report has {more} more", err=True)
    several = np.size(facts["mu"]) > 1
    click.echo(f"mu = {np.median(facts['mu']):.4g}{' (median)' * several}; wrote {output}")
