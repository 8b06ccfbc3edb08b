"""What the command does, from Python."""

from __future__ import annotations

import contextlib
import io
import numbers
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchpwp._core import checks
from torchpwp._core.devices import checked_device
from torchpwp._core.modes import to_numpy
from torchpwp._core.ranks import Ranks
from torchpwp._instruments import job, running
from torchpwp._instruments.parts import PartsInMemory
from torchpwp._instruments.report import Finished
from torchpwp._instruments.settings import (
    MICROSCOPES,
    ArrayFile,
    Settings,
    array_file,
    bytes_in,
    rows_in,
)
from torchpwp._operators.tomography.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Restoration:
    """The result of `restore` or `ct`. A notebook shows its figure.

    Attributes:
        image: A float32 NumPy array, laid out as the command writes it.
        mu: A number, or an array with one for each slice.
        warnings, notes: Reasons to distrust the result, and what was decided or corrected.
        report: All that the command's JSON report holds.
    """

    def __init__(self, finished: Finished) -> None:
        self._finished, self.report, result = finished, finished.facts, finished.result()
        self.image = np.concatenate([block.ravel() for block in result.blocks]).reshape(
            result.shape
        )
        self.mu = np.array(mu) if isinstance(mu := self.report["mu"], list) else mu
        self.warnings, self.notes = self.report["warnings"], self.report["notes"]

    def plot(self) -> Figure:
        return self._finished.figure()

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the image, and beside it the report and the figure. `force` overwrites them."""
        self._finished.save(Path(path), force=force)

    def __repr__(self) -> str:
        shape, mu = self.image.shape, np.median(self.mu)
        return f"Restoration(shape={shape}, mu={mu:.4g}, warnings={self.warnings})"

    def _repr_png_(self) -> bytes:
        self.plot().savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def restore(
    counts: Any,
    *,
    psf: Any = None,
    sigma: Any = None,
    boundary: str = "reflect",
    center_psf: bool = False,
    na: Any = None,
    wavelength: Any = None,
    refractive_index: Any = None,
    pinhole: Any = None,
    spacing: Any = None,
    exposure: Any = None,
    gain: Any = None,
    read_noise: Any = None,
    offset: Any = None,
    flats: Any = None,
    darks: Any = None,
    mask: Any = None,
    saturation: Any = None,
    background: Any = 0.0,
    axes: str | None = None,
    prior: Any = None,
    mu: float | None = None,
    shared_mu: bool = False,
    criterion: str = "whiteness",
    method: str = "auto",
    max_iterations: int = 2000,
    debias: bool = True,
    logdir: Any = None,
    max_memory: float | str | None = None,
    device: str | torch.device = "cpu",
) -> Restoration:
    """Deblur counts, or denoise them if no PSF is given. See `torchpwp restore --help`.

    The keywords are the command's options. Wherever that takes a file, this also takes an array.
    A list of PSFs holds one for each channel.

    >>> restore(100 + 2 * torch.poisson(torch.full((32, 32), 9.0)), offset=100, gain=2).image.shape
    (32, 32)
    """
    return _run(**locals())


def ct(
    counts: Any,
    *,
    geometry: Any = None,
    angles: Any = None,
    center: Any = None,
    flux: Any = None,
    rows: Any = None,
    emission: bool = False,
    calibrate: bool = True,
    exposure: Any = None,
    gain: Any = None,
    read_noise: Any = None,
    offset: Any = None,
    flats: Any = None,
    darks: Any = None,
    mask: Any = None,
    saturation: Any = None,
    background: Any = 0.0,
    axes: str | None = None,
    prior: Any = None,
    mu: float | None = None,
    shared_mu: bool = False,
    criterion: str = "whiteness",
    method: str = "auto",
    max_iterations: int = 2000,
    debias: bool = True,
    logdir: Any = None,
    max_memory: float | str | None = None,
    device: str | torch.device = "cpu",
) -> Restoration:
    """Reconstruct slices from the counts of a scan. See `torchpwp ct --help`.

    The keywords are the command's options. Wherever that takes a file, this also takes an array.
    `angles` are in degrees, `geometry` may be a `ParallelBeam` or `FanBeam`, and `rows` a slice.
    """
    debias = debias and emission
    return _run(**locals(), tomography=True)


def _run(logdir: Any, max_memory: float | str | None, **given: Any) -> Restoration:
    given["device"] = str(checked_device(given["device"]))
    settings = Settings(**{k: _converted(k, v) for k, v in given.items()})
    limit = bytes_in(max_memory) if isinstance(max_memory, str) else max_memory
    with contextlib.ExitStack() as files:
        opened, folder = job.open_job(settings, files, limit), logdir and Path(logdir)
        finished = running.solve(
            opened,
            PartsInMemory(),
            Ranks(0, 1),
            folder,
            lambda *_: contextlib.nullcontext(_Unwatched()),
        )
    assert finished is not None
    return Restoration(finished)


class _Unwatched:
    def reach(self, done: int) -> None: ...
    def say(self, status: str) -> None: ...
    def show(self, trial: Any) -> None: ...


def _converted(name: str, value: Any) -> Any:
    if value is None:
        return None
    is_path = isinstance(value, str | os.PathLike)
    if name in ("gain", "read_noise", "center") and isinstance(value, str) and value == "auto":
        return value
    if name in ("gain", "read_noise", "offset", "background", "exposure", "flux"):
        return (
            _array(name, value)
            if is_path or np.ndim(value)
            else checks.check_number(value, name, sign="any")
        )
    if name == "psf" and isinstance(value, str) and value in MICROSCOPES:
        return value
    if (
        name == "psf"
        and isinstance(value, list | tuple)
        and value
        and (isinstance(value[0], str | os.PathLike) or getattr(value[0], "ndim", 0) > 1)
    ):
        return tuple(_array(name, own) for own in value)
    if name in ("counts", "psf", "flats", "darks", "mask"):
        return _array(name, value)
    if name in ("geometry", "angles") and is_path:
        return Path(value)
    if name == "geometry" and not isinstance(value, Geometry):
        raise TypeError(f"geometry must be a file, a ParallelBeam or a FanBeam, not {value!r}")
    if name in ("sigma", "spacing", "wavelength", "angles"):
        return tuple(checks.as_float(value, name).cpu().double().flatten().tolist())
    if name in ("center", "saturation", "mu", "na", "refractive_index", "pinhole"):
        return checks.check_number(value, name, sign="any")
    if name == "rows":
        if isinstance(value, numbers.Integral | str):
            return rows_in(str(value))
        return (
            (value.start, value.stop, value.step)
            if isinstance(value, slice | range)
            else tuple(value)
        )
    return os.fspath(value) if is_path else value


def _array(name: str, value: Any) -> ArrayFile:
    if isinstance(value, str | os.PathLike):
        return array_file(os.fspath(value))
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        tensor = checks.as_tensor(value, name)
        value = to_numpy(checks.as_float(tensor, name) if tensor.is_floating_point() else tensor)
    if value.size == 0:
        raise ValueError(f"{name} is empty: its shape is {value.shape}")
    return ArrayFile(Path(f"<{name}>"), None, value)
