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
from torchpwp._cli import options
from torchpwp._instruments.settings import Settings, output_paths
from torchpwp._io.atomic import check_outputs

_DESTINATION = ("output", "force", "logdir", "max_memory")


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
@options.device
def demo(output: Path, force: bool, device: str) -> None:
    """Deblur a photograph and reconstruct a CT slice, from simulated counts."""
    from torchpwp._cli.demo import run_demo

    run_demo(output, device, force=force)


@cli.command()
@click.argument("counts", type=options.FILE)
@options.output
@options.blur
@click.option("--spacing", type=options.NUMBERS, help="The voxel size Z,Y,X in um, if unknown.")
@options.camera
@options.selection
@click.option(
    "--debias/--no-debias",
    default=True,
    help="Keep the counts, which is the default, or leave the exact minimiser.",
)
def restore(**given: Any) -> None:
    """Deblur COUNTS, or denoise them if no PSF is given."""
    _reconstruct(given)


@cli.command()
@click.argument("counts", type=options.FILE)
@options.output
@options.scan
@options.camera
@options.selection
@click.option(
    "--exposure", type=options.NUMBER_OR_FILE, help="With --emission: each ray's efficiency."
)
@click.option("--debias/--no-debias", default=True, help="With --emission: keep the counts.")
@click.option(
    "--calibrate/--no-calibrate",
    default=True,
    help="Mend stripes, an unsteady beam, dead pixels and a cut-off object, as is the default.",
)
def ct(**given: Any) -> None:
    """Reconstruct slices from the COUNTS of a scan: a file, a folder of views, or a pattern."""
    _reconstruct(given | {"tomography": True, "debias": given["debias"] and given["emission"]})


def _reconstruct(given: dict[str, Any]) -> None:
    from torchpwp._io.arrays import check_writable_type

    destination, settings = _take(given, _DESTINATION), Settings(**given)
    # A bad path is refused before the slow imports.
    check_writable_type(destination["output"])
    check_outputs(
        output_paths(destination["output"]), settings.inputs(), force=destination["force"]
    )
    from torchpwp._cli.reconstruct import run

    run(settings, **destination)


@cli.command()
@click.argument("counts", nargs=-1, required=True)
@options.output
@options.blur
@options.scan
@options.camera
@options.training
def train(counts: tuple[str, ...], truth: str | None, **given: Any) -> None:
    """Learn a prior from the files or folders COUNTS, for use with --prior."""
    destination = _take(given, _DESTINATION)
    check_outputs([destination["output"]], [], force=True)  # Before the slow imports.
    from torchpwp._cli.train import run

    training = _take(
        given, ("prior", "objective", "steps", "batch_size", "crop", "learning_rate", "seed")
    )
    run(counts, truth, given, training, **destination)


def _take(given: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: given.pop(name) for name in names}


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
    except RuntimeError as error:
        if "allocate" not in str(error):
            raise
        _fail(f"out of memory: {error}", 1)
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
        _fail(str(error), 1)


def start() -> None:
    """`main` as a process of its own. Collecting garbage would take a quarter of a small job."""
    gc.set_threshold(100_000)
    if Path("/sys/kernel/mm/transparent_hugepage").exists():  # Large tensors then fault less often.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    try:
        main()
    finally:
        gc.freeze()


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    sys.exit(status)
