"""The kinds of option: how each converts a value from Python, and a text from the command.

Conversions import what they need, since PyTorch and NumPy would slow down `--help`.
"""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import math
import numbers
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpwp._backend.aliases import FileName

if TYPE_CHECKING:
    from torchpwp.io.source import Source


@dataclasses.dataclass(frozen=True)
class ArrayFile:
    """FILE, or FILE:NAME for one array of several. A folder or a pattern is a stack of files."""

    path: Path
    name: str | None = None
    array: Any = dataclasses.field(default=None, compare=False)  # From Python, in place of a file.

    @staticmethod
    def named(text: str) -> ArrayFile:
        for cut in [len(text), *(colon.start() for colon in re.finditer(":", text))]:
            if Path(text[:cut]).exists() or (glob.has_magic(text[:cut]) and glob.glob(text[:cut])):
                return ArrayFile(Path(text[:cut]), text[cut + 1 :] or None)
        raise ValueError(
            f"no file matches {text}" if glob.has_magic(text) else f"the file {text} does not exist"
        )

    @staticmethod
    def of(value: Any, name: str) -> ArrayFile:
        if isinstance(value, ArrayFile):
            return value
        if isinstance(value, FileName):
            return ArrayFile.named(os.fspath(value))
        import numpy as np

        from torchpwp._backend import checks, modes

        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            tensor = checks.as_tensor(value, name)
            real = tensor.is_floating_point()
            value = modes.to_numpy(checks.as_float(tensor, name) if real else tensor)
        if value.size == 0:
            raise ValueError(f"{name} is empty: its shape is {value.shape}")
        return ArrayFile(Path(f"<{name}>"), None, value)

    def open(self, files: contextlib.ExitStack) -> Source:
        from torchpwp.io.arrays import open_array
        from torchpwp.io.source import in_memory

        return (
            open_array(self.path, self.name, files) if self.array is None else in_memory(self.array)
        )

    def __str__(self) -> str:
        return str(self.path) if self.name is None else f"{self.path}:{self.name}"


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """What an option takes. `convert` gets a value from Python, and the option's name."""

    metavar: str = "NAME"
    convert: Callable[[Any, str], Any] = lambda value, _: value
    parse: Callable[[str], Any] = str
    choices: tuple[str, ...] = ()
    repeats: bool = False  # The command takes the flag several times, for a tuple.

    def or_auto(self) -> Kind:
        """Return the kind that takes the word auto too."""

        def convert(value: Any, name: str) -> Any:
            is_auto = isinstance(value, str) and value == "auto"
            return value if is_auto else self.convert(value, name)

        def parse(text: str) -> Any:
            return "auto" if text.lower() == "auto" else self.parse(text)

        return Kind(f"{self.metavar}|auto", convert, parse)


def _number(value: Any, name: str) -> float:
    from torchpwp._backend.checks import check_number

    return check_number(value, name, sign="any")


def _parse_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    if not math.isfinite(number):
        raise ValueError(f"{text} is not finite")
    return number


def _numbers(value: Any, name: str) -> tuple[float, ...]:
    from torchpwp._backend.checks import as_float

    return tuple(as_float(value, name).cpu().double().flatten().tolist())


def _map(value: Any, name: str) -> float | ArrayFile:
    import numpy as np

    if isinstance(value, FileName | ArrayFile) or np.ndim(value):
        return ArrayFile.of(value, name)
    return _number(value, name)


def _parse_map(text: str) -> float | ArrayFile:
    with contextlib.suppress(ValueError):
        return float(text)
    return ArrayFile.named(text)


def _psf(value: Any, name: str) -> ArrayFile | str | tuple[ArrayFile, ...]:
    first = value[0] if isinstance(value, list | tuple) and value else None
    if isinstance(first, FileName | ArrayFile) or getattr(first, "ndim", 0) > 1:
        return tuple(ArrayFile.of(psf, name) for psf in value)
    return _parse_psf(value) if isinstance(value, str) else ArrayFile.of(value, name)


def _parse_psf(text: str) -> ArrayFile | str:
    return text if text in ("widefield", "confocal", "auto") else ArrayFile.named(text)


def _operator(value: Any, name: str) -> Any:
    from torchpwp.operators.base import LinearOperator

    if not isinstance(value, LinearOperator):
        raise TypeError(f"{name} must be a LinearOperator, not {type(value).__name__}")
    return value


def _angles(value: Any, name: str) -> Path | tuple[float, ...]:
    return Path(value) if isinstance(value, FileName) else _numbers(value, name)


def _geometry(value: Any, name: str) -> Any:
    from torchpwp.operators.tomography.geometry import Geometry

    if not isinstance(value, Geometry | FileName):
        raise TypeError(
            f"{name} must be a file, a ParallelBeam, FanBeam or ConeBeam, not {value!r}"
        )
    return Path(value) if isinstance(value, FileName) else value


def _rows(value: Any, name: str) -> tuple[int | None, ...]:
    if isinstance(value, slice | range):
        return value.start, value.stop, value.step
    return _parse_rows(str(value)) if isinstance(value, numbers.Integral | str) else tuple(value)


def _parse_rows(text: str) -> tuple[int | None, ...]:
    if re.fullmatch(r"-?\d+", text):
        return int(text), int(text) + 1 or None
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", text):
        raise ValueError(f"{text!r} is not a range such as 100:110")
    return tuple(int(part) if part else None for part in text.split(":"))


def _priors(value: Any, name: str) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_priors(candidate, name) for candidate in value)
    return os.fspath(value) if isinstance(value, FileName) else value


def _parse_priors(text: str) -> str | tuple[str, ...]:
    """Split the candidates at commas, unless the whole text names a file."""
    if "," not in text or os.path.isfile(text):
        return text
    if not all(names := tuple(name.strip() for name in text.split(","))):
        raise ValueError(f"{text!r} is not a list such as tv,network")
    return names


def _cameras(value: Any, name: str) -> Path | tuple[Any, ...]:
    if isinstance(value, FileName):
        return Path(value)
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _parse_size(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+\.?\d*) ?([KMGT])I?B?", text.upper())):
        raise ValueError(f"{text!r} is not a size such as 500M or 8G")
    return float(match[1]) * 1024 ** (1 + "KMGT".index(match[2]))


def _device(value: Any, name: str) -> str:
    from torchpwp._backend.devices import checked_device

    return str(checked_device(value))


TEXT = Kind()
COUNT = Kind()
FLAG = Kind(convert=lambda value, _: bool(value))
NUMBER = Kind("X", _number, _parse_number)
NUMBERS = Kind("X[,X,X]", _numbers, lambda text: tuple(map(_parse_number, text.split(","))))
DATA = Kind("FILE[:NAME]", ArrayFile.of, ArrayFile.named)
MAP = Kind("X|FILE", _map, _parse_map)
PSF = Kind("FILE|KIND", _psf, _parse_psf, repeats=True)
OPERATOR = Kind(convert=_operator)
ANGLES = Kind(convert=_angles)
GEOMETRY = Kind(convert=_geometry)
ROWS = Kind("A:B", _rows, _parse_rows)
PRIORS = Kind("NAME|FILE", _priors, _parse_priors, repeats=True)
CAMERAS = Kind("FILE", _cameras, Path)
NEW_FILE = Kind("FILE", lambda value, _: Path(value), Path)
FOLDER = Kind(convert=lambda value, _: Path(value) if value else None)
SIZE = Kind(
    "SIZE", lambda size, _: _parse_size(size) if isinstance(size, str) else size, _parse_size
)
DEVICE = Kind(convert=_device)
