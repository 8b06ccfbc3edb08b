"""The commands and their options."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

from torchpwp import __version__
from torchpwp._app.cli import options
from torchpwp._app.options import declared
from torchpwp._backend.heap import claim_the_process
from torchpwp.io.atomic import check_outputs


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="torchpwp")
def cli() -> None:
    """Turn photon counts into images, with no knob to tune."""


@cli.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="torchpwp-demo",
    show_default=True,
    help="The folder for the figures.",
)
@click.option("--force", is_flag=True, help="Overwrite files there that the demo did not write.")
@options.flag(declared.MachineOptions.declared()["device"])
def demo(output: Path, force: bool, device: str) -> None:
    """Deblur a photograph and reconstruct a CT slice, from simulated counts."""
    from torchpwp._app.cli.demo import run_demo

    run_demo(output, device, force=force)


@cli.command()
@options.flags(declared.RestoreOptions)
def restore(output: Path, force: bool, **given: Any) -> None:
    """Deblur COUNTS, or denoise them if no PSF is given."""
    _reconstruct(declared.RestoreOptions.parsed(**given), output, force)


@cli.command()
@options.flags(declared.CtOptions)
def ct(output: Path, force: bool, **given: Any) -> None:
    """Reconstruct slices from the COUNTS of a scan: a file, a folder of views, or a pattern."""
    _reconstruct(declared.CtOptions.parsed(**given), output, force)


def _reconstruct(given: declared.Options, output: Path, force: bool) -> None:
    from torchpwp.io.arrays import check_writable_type

    check_writable_type(output)  # A bad path is refused before the slow imports.
    check_outputs(declared.output_paths(output, given.errors), given.inputs(), force=force)
    from torchpwp._app.cli.reconstruct import run

    run(given, output, force)


@cli.command()
@click.argument("counts", nargs=-1, required=True)
@options.flags(
    declared.BlurOptions,
    declared.ScanOptions,
    declared.DetectorOptions,
    declared.CameraOptions,
    options.TrainingOptions,
    declared.MachineOptions,
)
@click.option("--truth", metavar="FILE|FOLDER", help="Clean images, for the supervised objective.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the crops and the weights.")
def train(
    counts: tuple[str, ...], truth: str | None, output: Path, force: bool, **given: Any
) -> None:
    """Learn a prior from the files or folders COUNTS, for use with --prior."""
    check_outputs([output], [], force=True)  # Before the slow imports.
    from torchpwp._app.cli.train import run

    training = {name: given.pop(name) for name in (*options.TrainingOptions.declared(), "seed")}
    run(counts, truth, given, training, output, force)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input ends in one line on stderr, and a non-zero status."""
    try:
        cli.main(arguments, prog_name="torchpwp", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except MemoryError:
        _fail("out of memory", 1)
    # PyTorch has no class for running out of the CPU's memory, but its RuntimeError says so.
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError, RuntimeError) as error:
        _fail(str(error), 1)


def start() -> None:
    """`main` as a process of its own. Collecting garbage would take a quarter of a small job."""
    gc.set_threshold(100_000)
    claim_the_process()
    if Path("/sys/kernel/mm/transparent_hugepage").exists():  # Large tensors then fault less often.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    try:
        main()
    finally:
        gc.freeze()


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    sys.exit(status)
