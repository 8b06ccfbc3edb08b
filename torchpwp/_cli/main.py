"""The commands and their options."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

from torchpwp import __version__

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)


class _NumberOrFile(click.ParamType):
    name = "X|FILE"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return float(value)
        except (TypeError, ValueError):
            return _INPUT.convert(value, param, ctx)


def _shared_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.argument("counts", type=_INPUT),
        click.option("-o", "--output", required=True, type=click.Path(path_type=Path)),
        click.option("--background", type=_NumberOrFile(), default=0.0),
        click.option("--mu", type=float, help="Use this weight, and do not search."),
        click.option(
            "--criterion",
            type=click.Choice(["whiteness", "risk", "adp", "nedp"]),
            default="whiteness",
        ),
        click.option("--method", type=click.Choice(["auto", "grid", "gradient"]), default="auto"),
        click.option("--logdir", type=click.Path(file_okay=False), help="Log to TensorBoard."),
        click.option("--force", is_flag=True, help="Overwrite existing outputs."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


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
def demo(output: Path, force: bool) -> None:
    """Deblur a photograph and reconstruct a CT slice, from simulated counts."""
    from torchpwp._cli.demo import run_demo

    run_demo(output, force=force)


@cli.command()
@_shared_options
@click.option("--psf", type=_INPUT)
@click.option("--sigma", type=float)
def restore(**options: Any) -> None:
    """Deblur COUNTS, or denoise them if no PSF is given."""
    from torchpwp._cli.job import run

    run(options)


@cli.command()
@_shared_options
@click.option("--geometry", type=_INPUT, required=True)
@click.option("--flux", type=_NumberOrFile(), required=True)
def ct(**options: Any) -> None:
    """Reconstruct attenuation from the transmission COUNTS."""
    from torchpwp._cli.job import run

    run(options)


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
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
        _fail(str(error), 1)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    sys.exit(status)
