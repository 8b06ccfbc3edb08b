"""`restore` and `ct`, which do from Python what the commands do, and their result."""

from __future__ import annotations

import functools
import inspect
import io
import os
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, get_type_hints

import numpy as np
import torch

from torchpwp._app.options import CtOptions, Options, RestoreOptions
from torchpwp._app.output import Output
from torchpwp._app.run import run_job
from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.calibration.camera.camera import Camera
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import FanBeam, ParallelBeam

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Keywords = ParamSpec("Keywords")
Declared = TypeVar("Declared", bound=Options)


class Restoration:
    """The result of `restore` or `ct`. A notebook shows its figure.

    Attributes:
        image: A float32 NumPy array, laid out as the command writes it.
        error: Under `errors=True`, each pixel's expected error, in the same layout and units.
        mu: The weight of the data: a number, or an array with one for each slice. A slice that
            has no pixel to fit is NaN, here and in the image.
        diagnostics: Each `Diagnostic`, with its code and its values.
        warnings: The messages of those that give a reason to distrust the result.
        notes: The messages of the others: what was decided or corrected.
        cameras: From `restore`, the `Camera` of each channel, to use on the next file.
        report: All that the command's JSON report holds.

    >>> result = restore(torch.poisson(torch.full((2, 16, 16), 9.0)), mu=1)
    >>> result.image.shape, result.mu.tolist(), result.report["converged"]
    ((2, 16, 16), [1.0, 1.0], True)
    """

    def __init__(self, _output: Output) -> None:
        def whole(blocks: Iterable[np.ndarray]) -> np.ndarray:
            return np.concatenate([block.ravel() for block in blocks]).reshape(_output.shape)

        self.image, self._output = whole(_output.blocks), _output
        self.error = None if _output.errors is None else whole(_output.errors)
        self.report = report = _output.report
        self.mu = np.array(mu, float) if isinstance(mu := report["mu"], list) else mu
        self.warnings, self.notes = report["warnings"], report["notes"]
        self.diagnostics = tuple(Diagnostic(**found) for found in report["diagnostics"])

    @property
    def cameras(self) -> tuple[Camera, ...]:
        return tuple(self._output.cameras)

    def plot(self) -> Figure:
        """Draw the middle slice: its counts, its result, the search and the residual."""
        return self._output.figure()

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the image as it now stands, and beside it the report and the figure.

        Args:
            path: The image's file, whose suffix names its format.
            force: Overwrite existing files, but never an input.
        """

        def blocks(values: Any) -> list[np.ndarray]:
            if np.shape(values) != (shape := self._output.shape):
                raise ValueError(
                    f"the result now has shape {np.shape(values)}, but its axes and its place "
                    f"are those of {shape}; write it with the format's own library"
                )
            return [np.asarray(values, np.float32)]

        errors = None if self.error is None else blocks(self.error)
        output = replace(self._output, blocks=blocks(self.image), errors=errors)
        output.save(Path(path), force=force)

    def __repr__(self) -> str:
        shape, mu = self.image.shape, np.nanmedian(self.mu)
        return f"Restoration(shape={shape}, mu={mu:.4g}, warnings={self.warnings})"

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG, for a notebook."""
        self.plot().savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def _taking(
    declared: Callable[Keywords, Declared],
) -> Callable[[Callable[[Declared], Restoration]], Callable[Keywords, Restoration]]:
    """Let a function of options take their dataclass's arguments, and list those under "Args:"."""
    # The options name these types without importing them, to keep `--help` quick.
    classes = Camera, ConeBeam, FanBeam, LinearOperator, torch.nn.Module, ParallelBeam
    types = get_type_hints(declared, localns={"torch": torch} | {c.__name__: c for c in classes})
    parameters = inspect.signature(declared).parameters
    metadata = {each.name: each.metadata for each in fields(declared)}  # type: ignore[arg-type]
    listed = "Args:"
    for name in parameters:
        text = f"{name}: {metadata[name]['help']}"
        if choices := metadata[name]["kind"].choices:
            text += f" One of {', '.join(choices)}."
        listed += "\n" + textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)

    def decorate(function: Callable[[Declared], Restoration]) -> Any:
        def call(counts: Any, **keywords: Any) -> Restoration:
            if unknown := [name for name in keywords if name not in parameters]:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
                )
            return function(declared(counts, **keywords))

        functools.update_wrapper(call, function)
        call.__doc__ = (inspect.getdoc(function) or "").replace("Args:", listed)
        call.__annotations__ = {name: types[name] for name in parameters} | {"return": Restoration}
        call.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [each.replace(annotation=types[name]) for name, each in parameters.items()],
            return_annotation=Restoration,
        )
        del call.__wrapped__  # type: ignore[attr-defined]
        return call

    return decorate


@_taking(RestoreOptions)
def restore(options: RestoreOptions) -> Restoration:
    """Deblur a frame or a stack, or denoise it if no PSF is given.

    A `Camera` is fitted to what was not given, and takes each slice to counts for `reconstruct`.
    The result is in the units of (raw − offset) / gain, with 0 and 1 for what is neither given nor
    "auto". The keywords are the options of the command `torchpwp restore`, and `operator`.
    Wherever the command takes a file, this also takes an array.

    Args:

    >>> restore(100 + 2 * torch.poisson(torch.full((32, 32), 9.0)), offset=100, gain=2).image.shape
    (32, 32)
    """
    return _in_memory(options)


@_taking(CtOptions)
def ct(options: CtOptions) -> Restoration:
    """Reconstruct slices from a scan, in attenuation per unit of the geometry's length.

    The counts are y ~ Poisson(flux · exp(−Hx) + background), and each slice goes through
    `reconstruct`. The keywords are the options of the command `torchpwp ct`. Wherever that takes a
    file, this also takes an array.

    Args:

    >>> sinogram = torch.poisson(torch.full((18, 16), 200.0))
    >>> ct(sinogram, angles=range(0, 180, 10), flux=400, mu=0.1).image.shape
    (16, 16)
    """
    return _in_memory(options)


def _in_memory(options: Options) -> Restoration:
    """Run a job that writes no file, and return its result."""
    finished = run_job(options)
    assert finished is not None
    return Restoration(finished)
