"""The kinds of option: what each takes from Python and from the command, and what it holds."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import math
import numbers
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar

from torchpwp._backend.aliases import Array, FileName

if TYPE_CHECKING:  # These would slow down `--help`, so conversions import what they need.
    import torch
    from torch.nn import Module

    from torchpwp.calibration.camera.camera import Camera
    from torchpwp.io.source import Source
    from torchpwp.operators.tomography.cone import ConeBeam
    from torchpwp.operators.tomography.geometry import FanBeam, ParallelBeam

Given = TypeVar("Given")
Held = TypeVar("Held")
MICROSCOPES = ("widefield", "confocal", "auto")


_Beam: TypeAlias = "ParallelBeam | FanBeam | ConeBeam | FileName | None"
_Prior: TypeAlias = "Module | FileName | None"
_Cameras: TypeAlias = "Camera | Sequence[Camera] | FileName | None"
_Device: TypeAlias = "str | torch.device"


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


class Option(Generic[Given, Held]):
    """A field that is set to a `Given`, and read as a `Held`."""

    metavar = "NAME"

    def __init__(self, help: str, default: Any = None, *, shapes_result: bool = True) -> None:
        self.help, self.default, self.shapes_result = help, default, shapes_result

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, options: object, owner: type | None = None) -> Held:
        return vars(options).get(self.name, self.default)

    def __set__(self, options: object, value: Given) -> None:
        vars(options)[self.name] = None if value is None else self.convert(value)

    def convert(self, value: Any) -> Any:
        """From Python."""
        return value

    def parse(self, text: str) -> Any:
        """From the command."""
        return text


class Flag(Option[bool, bool]):
    def convert(self, value: Any) -> bool:
        return bool(value)


class FlagOrAuto(Option[bool | None, bool | None]):
    def convert(self, value: Any) -> bool:
        return bool(value)


class Text(Option[str | None, str | None]): ...


class Count(Option[int, int]): ...


class OneOf(Option[str, str]):
    def __init__(self, help: str, *choices: str) -> None:
        super().__init__(help, choices[0])
        self.choices = choices


class Number(Option[float | None, float | None]):
    metavar = "X"

    def convert(self, value: Any) -> float:
        return _checked_number(value, self.name)

    def parse(self, text: str) -> float:
        return _finite_number(text)


class Numbers(Option[float | Sequence[float] | Array | None, tuple[float, ...] | None]):
    metavar = "X[,X,X]"

    def convert(self, value: Any) -> tuple[float, ...]:
        return _checked_numbers(value, self.name)

    def parse(self, text: str) -> tuple[float, ...]:
        return tuple(map(_finite_number, text.split(",")))


class NumberOrAuto(Option[float | Literal["auto"] | None, float | str | None]):
    metavar = "X|auto"

    def convert(self, value: Any) -> float | str:
        return value if _is_auto(value) else _checked_number(value, self.name)

    def parse(self, text: str) -> float | str:
        return "auto" if _is_auto(text.lower()) else _finite_number(text)


class _Data(Option[Given, Held]):
    metavar = "FILE[:NAME]"

    def convert(self, value: Any) -> Any:
        import numpy as np

        if "auto" in self.metavar and _is_auto(value):
            return value
        if self.metavar.startswith("X") and not isinstance(value, FileName) and not np.ndim(value):
            return _checked_number(value, self.name)
        return ArrayFile.of(value, self.name)

    def parse(self, text: str) -> Any:
        if "auto" in self.metavar and _is_auto(text.lower()):
            return "auto"
        with contextlib.suppress(ValueError):
            if self.metavar.startswith("X"):
                return float(text)
        return ArrayFile.named(text)


class Counts(_Data[Array | FileName, ArrayFile]): ...


class Data(_Data[Array | FileName | None, ArrayFile | None]): ...


class Map(_Data[float | Array | FileName | None, float | ArrayFile | None]):
    metavar = "X|FILE"


class MapOrAuto(_Data[float | Array | FileName | None, float | str | ArrayFile | None]):
    metavar = "X|FILE|auto"


class Psf(
    Option[
        Array | FileName | Sequence[Array | FileName] | None,
        ArrayFile | str | tuple[ArrayFile, ...] | None,
    ]
):
    metavar = "FILE|KIND"

    def convert(self, value: Any) -> Any:
        first = value[0] if isinstance(value, list | tuple) and value else None
        if isinstance(first, FileName) or getattr(first, "ndim", 0) > 1:
            return tuple(ArrayFile.of(psf, self.name) for psf in value)
        return self.parse(value) if isinstance(value, str) else ArrayFile.of(value, self.name)

    def parse(self, text: str) -> ArrayFile | str:
        return text if text in MICROSCOPES else ArrayFile.named(text)


class Angles(Option[Sequence[float] | Array | FileName | None, Path | tuple[float, ...] | None]):
    def convert(self, value: Any) -> Any:
        return Path(value) if isinstance(value, FileName) else _checked_numbers(value, self.name)


class Beam(Option[_Beam, Any]):
    def convert(self, value: Any) -> Any:
        from torchpwp.operators.tomography.geometry import Geometry

        if not isinstance(value, Geometry | FileName):
            raise TypeError(
                f"geometry must be a file, a ParallelBeam, FanBeam or ConeBeam, not {value!r}"
            )
        return value if isinstance(value, Geometry) else Path(value)


class Rows(Option[int | slice | range | str | None, tuple[int | None, ...] | None]):
    metavar = "A:B"

    def convert(self, value: Any) -> tuple[int | None, ...]:
        if isinstance(value, slice | range):
            return value.start, value.stop, value.step
        return self.parse(str(value)) if isinstance(value, numbers.Integral | str) else tuple(value)

    def parse(self, text: str) -> tuple[int | None, ...]:
        if re.fullmatch(r"-?\d+", text):
            return int(text), int(text) + 1 or None
        if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", text):
            raise ValueError(f"{text!r} is not a range such as 100:110")
        return tuple(int(part) if part else None for part in text.split(":"))


class PriorName(Option[_Prior, "Module | str | None"]):
    metavar = "NAME|FILE"

    def convert(self, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, FileName) else value


class Folder(Option[FileName | None, Path | None]):
    def convert(self, value: Any) -> Path | None:
        return Path(value) if value else None


class NewFile(Option[FileName | None, Path | None]):
    metavar = "FILE"

    def convert(self, value: Any) -> Path:
        return Path(value)

    def parse(self, text: str) -> Path:
        return Path(text)


class Cameras(Option[_Cameras, Any]):
    metavar = "FILE"

    def convert(self, value: Any) -> Any:
        if isinstance(value, FileName):
            return Path(value)
        return tuple(value) if isinstance(value, list | tuple) else (value,)

    def parse(self, text: str) -> Path:
        return Path(text)


class Size(Option[float | str | None, float | None]):
    metavar = "SIZE"

    def convert(self, value: Any) -> float:
        return self.parse(value) if isinstance(value, str) else value

    def parse(self, text: str) -> float:
        if not (match := re.fullmatch(r"(\d+\.?\d*) ?([KMGT])I?B?", text.upper())):
            raise ValueError(f"{text!r} is not a size such as 500M or 8G")
        return float(match[1]) * 1024 ** (1 + "KMGT".index(match[2]))


class Device(Option[_Device, str]):
    def convert(self, value: Any) -> str:
        from torchpwp._backend.devices import checked_device

        return str(checked_device(value))


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _finite_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    if not math.isfinite(number):
        raise ValueError(f"{text} is not finite")
    return number


def _checked_number(value: Any, name: str) -> float:
    from torchpwp._backend.checks import check_number

    return check_number(value, name, sign="any")


def _checked_numbers(value: Any, name: str) -> tuple[float, ...]:
    from torchpwp._backend.checks import as_float

    return tuple(as_float(value, name).cpu().double().flatten().tolist())
