"""The command's flags, made from the declared options."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from torchpwp._app.options import kinds
from torchpwp._app.options.declared import Group

Decorator = Callable[[Any], Any]


class Parsed(click.ParamType):
    def __init__(self, kind: kinds.Option[Any, Any]) -> None:
        self.name, self._kind = kind.metavar, kind

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return self._kind.parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def flag(kind: kinds.Option[Any, Any]) -> Decorator:
    if isinstance(kind, kinds.Counts):
        return click.argument(kind.name, type=Parsed(kind))
    name = "--" + kind.name.replace("_", "-")
    details: dict[str, Any] = {"type": Parsed(kind), "default": kind.default}
    if isinstance(kind, kinds.Flag):
        name, details = name + f"/--no-{name[2:]}" * kind.default, details | {"type": None}
        details["is_flag"] = True
    elif isinstance(kind, kinds.FlagOrAuto):
        name, details = f"{name}/--no-{name[2:]}", {"default": None}
    elif isinstance(kind, kinds.Psf):
        details = {"type": Parsed(kind), "multiple": True}
        details["callback"] = lambda _, __, given: given if given[1:] else next(iter(given), None)
    elif isinstance(kind, kinds.OneOf):
        details["type"] = click.Choice(kind.choices)
    elif isinstance(kind, kinds.Count):
        details["type"] = click.IntRange(min=1)
    elif isinstance(kind, kinds.Beam | kinds.Angles):
        details["type"] = click.Path(exists=True, dir_okay=False, path_type=Path)
    elif isinstance(kind, kinds.Folder):
        details["type"] = click.Path(file_okay=False, path_type=Path)
    return click.option(name, help=kind.help, show_default=bool(kind.default), **details)


def flags(*groups: type[Group]) -> Decorator:
    """With the output and `--force`."""
    path = click.Path(path_type=Path)
    decorators = [
        click.option("-o", "--output", required=True, type=path, help="The result."),
        click.option("--force", is_flag=True, help="Overwrite existing outputs."),
        *(flag(kind) for group in groups for kind in group.declared().values()),
    ]

    def decorate(command: Any) -> Any:
        for add in reversed(decorators):
            command = add(command)
        return command

    return decorate


class TrainingOptions(Group):
    prior: kinds.PriorName = kinds.PriorName(
        "What to start from: network, restore, ct, or a trained prior's file. By default a new "
        "filter bank."
    )
    objective: kinds.OneOf = kinds.OneOf(
        "The loss.", "whiteness", "thinning", "whiteness+thinning", "supervised"
    )
    steps: kinds.Count = kinds.Count("How many steps of the optimizer to take.", 1000)
    batch_size: kinds.Count = kinds.Count("Crops in each step.", 8)
    crop: kinds.Count = kinds.Count("The side of each crop, in pixels.", 64)
    learning_rate: kinds.Number = kinds.Number("The optimizer's highest rate.", 8e-3)
