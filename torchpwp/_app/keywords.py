"""Give a function the declared options as its keywords, with their types and their help."""

from __future__ import annotations

import functools
import inspect
import textwrap
import typing
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch.nn import Module

from torchpwp._app.options import kinds
from torchpwp.calibration.camera.camera import Camera
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import FanBeam, ParallelBeam

Keywords = ParamSpec("Keywords")
Declared = TypeVar("Declared")
Result = TypeVar("Result")
_NAMES = (
    vars(kinds)
    | {"torch": torch}
    | {c.__name__: c for c in (Camera, ConeBeam, FanBeam, ParallelBeam, Module)}
)


def taking(
    declared: Callable[Keywords, Declared],
) -> Callable[
    [Callable[[Declared], Result]],
    Callable[Concatenate[kinds.Array | kinds.FileName, Keywords], Result],
]:
    """The docstring's "Args:" line is filled in."""
    fields: dict[str, kinds.Option[Any, Any]] = declared.declared()  # type: ignore[attr-defined]
    fields = {"counts": fields.pop("counts")} | fields

    def decorate(function: Callable[[Declared], Result]) -> Any:
        def call(counts: Any, **keywords: Any) -> Result:
            if unknown := [name for name in keywords if name not in fields]:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
                )
            return function(declared(counts=counts, **keywords))  # type: ignore[call-arg]

        functools.update_wrapper(call, function, updated=())
        del call.__wrapped__  # type: ignore[attr-defined]
        call.__annotations__ = {name: _given_type(field) for name, field in fields.items()}
        call.__annotations__["return"] = result = typing.get_type_hints(function)["return"]
        kind = inspect.Parameter
        counts, *keywords = (
            kind(name, kind.KEYWORD_ONLY, default=field.default, annotation=_given_type(field))
            for name, field in fields.items()
        )
        first = counts.replace(kind=kind.POSITIONAL_OR_KEYWORD, default=kind.empty)
        call.__signature__ = inspect.Signature([first, *keywords], return_annotation=result)  # type: ignore[attr-defined]
        listed = "\n".join(map(_entry, fields.values()))
        call.__doc__ = (inspect.getdoc(function) or "").replace("Args:", "Args:\n" + listed)
        return call

    return decorate


def _given_type(field: kinds.Option[Any, Any]) -> Any:
    given = typing.get_args(type(field).__orig_bases__[0])[0]  # type: ignore[attr-defined]
    return eval(given.__forward_arg__, _NAMES) if isinstance(given, typing.ForwardRef) else given


def _entry(field: kinds.Option[Any, Any]) -> str:
    choices = f" One of {', '.join(field.choices)}." if isinstance(field, kinds.OneOf) else ""
    text = f"{field.name}: {field.help}{choices}"
    return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
