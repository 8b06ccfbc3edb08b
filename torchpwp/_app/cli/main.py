"""The commands, with flags that are made from the declared options."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

from torchpwp._app import options
from torchpwp._app.options import one_of, option
from torchpwp._app.paths import check_job_outputs, check_outputs
from torchpwp._backend.heap import claim_the_process
from torchpwp._backend.version import __version__

_WARNINGS_PRINTED = 8
_EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_CLICK_TYPES: dict[options.Kind, click.ParamType] = {
    options.COUNT: click.IntRange(min=1),
    options.BIN: click.IntRange(min=1),
    options.ANGLES: _EXISTING_FILE,
    options.GEOMETRY: _EXISTING_FILE,
    options.FOLDER: click.Path(file_okay=False, path_type=Path),
}


@dataclasses.dataclass(kw_only=True)
class _TrainingOptions:
    """The options that only the command `train` has."""

    prior: str | None = option(
        options.Kind("NAME|FILE"),
        "What to start from: network, restore, ct, or a trained prior's file. By default a new "
        "filter bank.",
    )
    objective: str = one_of(
        "The loss. Only supervised needs clean images.",
        "whiteness",
        "thinning",
        "whiteness+thinning",
        "supervised",
    )
    steps: int = option(options.COUNT, "How many steps of the optimizer to take.", 1000)
    batch_size: int = option(options.COUNT, "How many crops make one step.", 8)
    crop: int = option(options.COUNT, "The side of each crop, in pixels.", 64)
    learning_rate: float = option(options.NUMBER, "The peak of the learning rate.", 8e-3)


# The sections of `--help`, in order, by the class that declares an option.
_HEADINGS: dict[type, str] = {
    options.BlurOptions: "The blur",
    options.ScanOptions: "The scan",
    options.CtOptions: "The scan",
    options.DetectorOptions: "The detector",
    options.CameraOptions: "The camera's noise",
    options.RestoreOptions: "The camera's noise",
    options.MethodOptions: "The method",
    _TrainingOptions: "Training",
    options.MachineOptions: "The machine",
}


class _SectionedCommand(click.Command):
    """A command whose `--help` lists its options under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {
            heading: [] for heading in ("Options", *_HEADINGS.values())
        }
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections[getattr(parameter, "heading", "Options")].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


class _HeadedOption(click.Option):
    """An option that knows its section of `--help`."""

    def __init__(self, *names: Any, heading: str, **details: Any) -> None:
        super().__init__(*names, **details)
        self.heading = heading


class _Parsed(click.ParamType):
    """A click type that parses its text as one kind of our options does."""

    def __init__(self, kind: options.Kind) -> None:
        self.name, self._parse = kind.metavar, kind.parse

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _one_or_several(context: click.Context, flag: click.Parameter, given: tuple[Any, ...]) -> Any:
    """Return what a flag that may be repeated was given: None, one value, or a flat tuple."""
    if len(given) < 2:
        return given[0] if given else None
    return sum((value if isinstance(value, tuple) else (value,) for value in given), ())


def _flag(group: type, field: dataclasses.Field[Any]) -> Callable[[Any], Any]:
    """Return the decorator that gives a command one field of a group of options."""
    kind, name = field.metadata["kind"], field.name.replace("_", "-")
    if name == "counts":
        return click.argument(name, type=_Parsed(kind))
    details: dict[str, Any] = {"help": field.metadata["help"], "show_default": bool(field.default)}
    owner = next(base for base in group.__mro__ if field.name in inspect.get_annotations(base))
    details |= {"cls": _HeadedOption, "heading": _HEADINGS.get(owner, "Options")}
    if kind is options.FLAG:
        names = f"--{name}" if field.default is False else f"--{name}/--no-{name}"
        return click.option(names, is_flag=True, default=field.default, **details)
    if kind.repeats:
        details |= {"multiple": True, "callback": _one_or_several}
    else:
        details["default"] = field.default
    taken = click.Choice(kind.choices) if kind.choices else _CLICK_TYPES.get(kind, _Parsed(kind))
    return click.option(f"--{name}", type=taken, **details)


def _flags(*groups: type) -> Callable[[Any], Any]:
    """Give a command `--output`, `--force` and each option that a shell can express."""
    path = click.Path(path_type=Path)
    decorators = [
        click.option("-o", "--output", required=True, type=path, help="The file to write."),
        click.option("--force", is_flag=True, help="Overwrite existing outputs."),
    ]
    for group in groups:
        decorators += [
            _flag(group, f) for f in dataclasses.fields(group) if f.init and f.name != "operator"
        ]

    def decorate(command: Any) -> Any:
        for add in reversed(decorators):
            command = add(command)
        return command

    return decorate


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
@_flag(options.MachineOptions, options.MachineOptions.__dataclass_fields__["device"])
def demo(output: Path, force: bool, device: str) -> None:
    """Try the library on two simulated problems.

    It deblurs a photograph, reconstructs a CT slice, and saves their figures.
    """
    from torchpwp._app.cli.demo import run_demo

    run_demo(output, device, force=force)


@cli.command(cls=_SectionedCommand)
@_flags(options.RestoreOptions)
def restore(output: Path, force: bool, **given: Any) -> None:
    """Deblur frames, or denoise them if no PSF is given.

    COUNTS is a file, a folder of frames, or FILE:NAME for one array of several.
    """
    _reconstruct(options.RestoreOptions.parsed(**given), output, force)


@cli.command(cls=_SectionedCommand)
@_flags(options.CtOptions)
def ct(output: Path, force: bool, **given: Any) -> None:
    """Reconstruct slices or a volume from a scan.

    COUNTS is a file, a folder of views, or a quoted pattern of their names.
    """
    _reconstruct(options.CtOptions.parsed(**given), output, force)


def _reconstruct(given: options.Options, output: Path, force: bool) -> None:
    """Run a job of `restore` or `ct`, and print its notes, its warnings and its μ."""
    from torchpwp.io.arrays import check_writable_type

    check_writable_type(output)  # A bad path is refused before the slow imports.
    check_job_outputs(output, given.inputs(), errors=given.errors, force=force)
    import numpy as np

    from torchpwp._app.cli.progress import progress_bar
    from torchpwp._app.run import run_job

    told = set[str]()

    @contextlib.contextmanager
    def watch(count: int, rank: int) -> Iterator[Any]:
        with progress_bar("Reconstructing", count, hidden=rank > 0) as bar:
            yield bar
        told.update(bar.told)

    finished = run_job(given, output, force=force, watch=watch)
    if finished is None:  # Only the first rank reports.
        return
    report = finished.report
    for note in (note for note in report["notes"] if note not in told):
        click.echo(f"note: {note}", err=True)
    for warning in report["warnings"][:_WARNINGS_PRINTED]:
        click.echo(f"warning: {warning}", err=True)
    if (more := len(report["warnings"]) - _WARNINGS_PRINTED) > 0:
        click.echo(f"warning: the report has {more} more", err=True)
    median = " (median)" if np.size(report["mu"]) > 1 else ""
    mu = np.nanmedian(np.array(report["mu"], float))
    click.echo(f"mu = {mu:.4g}{median}; wrote {click.format_filename(output)}")


@cli.command(cls=_SectionedCommand)
@click.argument("counts", nargs=-1, required=True)
@_flags(
    options.BlurOptions,
    options.ScanOptions,
    options.DetectorOptions,
    options.CameraOptions,
    _TrainingOptions,
    options.MachineOptions,
)
@click.option("--truth", metavar="FILE|FOLDER", help="Clean images, for the supervised objective.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Seeds the crops and weights.")
def train(
    counts: tuple[str, ...], truth: str | None, output: Path, force: bool, **given: Any
) -> None:
    """Learn a prior from noisy counts, for use with --prior.

    COUNTS are files or folders of frames, or of scans.
    """
    check_outputs([output], [], force=True)  # Before the slow imports.
    from torchpwp._app.cli.train import run

    names = [field.name for field in dataclasses.fields(_TrainingOptions)]
    training = {name: given.pop(name) for name in (*names, "seed")}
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
    """Run `main` as a process of its own, with less garbage collection to speed up small jobs."""
    gc.set_threshold(100_000)
    claim_the_process()
    if Path("/sys/kernel/mm/transparent_hugepage").exists():  # Large tensors then fault less often.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    try:
        main()
    finally:
        gc.freeze()


def _fail(message: str, status: int) -> NoReturn:
    """Print the error as one line on stderr, and exit."""
    click.echo(f"error: {' '.join(message.split())}", err=True)
    sys.exit(status)
