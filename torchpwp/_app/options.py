"""Each option, declared once for Python's keywords, the command's flags and the report.

Conversions import what they need, since PyTorch and NumPy would slow down `--help`.
"""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Literal, Self, TypeVar

from torchpwp._backend.aliases import Array, FileName
from torchpwp.io.named import ArrayFile, number_or_map

if TYPE_CHECKING:
    import torch
    from torch.nn import Module

    from torchpwp.calibration.camera.camera import Camera
    from torchpwp.operators.base import LinearOperator
    from torchpwp.operators.tomography.cone import ConeBeam
    from torchpwp.operators.tomography.geometry import FanBeam, ParallelBeam

    Given = TypeVar("Given")
    Held = TypeVar("Held")

    class Converted(Generic[Given, Held]):
        """Tells type checkers that a field takes a `Given`, and then holds a `Held`."""

        def __get__(self, options: object, owner: type) -> Held: ...
        def __set__(self, options: object, value: Given) -> None: ...

else:
    Converted = Annotated  # At run time, the field's type is the given one.

Numbers = Converted[float | Sequence[float] | Array | None, tuple[float, ...] | None]
Data = Converted[Array | FileName | None, ArrayFile | None]
Map = Converted[float | Array | FileName | None, float | ArrayFile | None]
MapOrAuto = Converted[float | Array | FileName | None, float | str | ArrayFile | None]
NewPath = Converted[FileName | None, Path | None]
Psfs = Converted[
    Array | FileName | Sequence[Array | FileName] | None,
    ArrayFile | str | tuple[ArrayFile, ...] | None,
]
Angles = Converted[Sequence[float] | Array | FileName | None, Path | tuple[float, ...] | None]
Rows = Converted[int | slice | range | str | None, tuple[int | None, ...] | None]

_WRITTEN = ("logdir", "save_prior", "save_camera")


@dataclass(frozen=True, eq=False)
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
    """Return a finite number of either sign."""
    from torchpwp._backend.checks import check_number

    return check_number(value, name, sign="any")


def _flag(value: Any, name: str) -> bool:
    """Refuse text, since "false" would count as true."""
    if isinstance(value, str):
        raise TypeError(f"{name} must be True or False, not the text {value!r}")
    return bool(value)


def _parse_number(text: str) -> float:
    """Read a finite number."""
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    if not math.isfinite(number):
        raise ValueError(f"{text} is not finite")
    return number


def _numbers(value: Any, name: str) -> tuple[float, ...]:
    """Return a number or an array as a flat tuple."""
    from torchpwp._backend.checks import as_float

    return tuple(as_float(value, name).cpu().double().flatten().tolist())


def _parse_map(text: str) -> float | ArrayFile:
    """Read a number, or else a file's name."""
    with contextlib.suppress(ValueError):
        return float(text)
    return ArrayFile.named(text)


def _psf(value: Any, name: str) -> ArrayFile | str | tuple[ArrayFile, ...]:
    """Return one PSF, one for each channel, or the kind that is to be computed."""
    first = value[0] if isinstance(value, list | tuple) and value else None
    if isinstance(first, FileName | ArrayFile) or getattr(first, "ndim", 0) > 1:
        return tuple(ArrayFile.of(psf, name) for psf in value)
    return _parse_psf(value) if isinstance(value, str) else ArrayFile.of(value, name)


def _parse_psf(text: str) -> ArrayFile | str:
    """Read the kind of a computed PSF, or else a file's name."""
    return text if text in ("widefield", "confocal", "auto") else ArrayFile.named(text)


def _operator(value: Any, name: str) -> Any:
    """Refuse anything but a `LinearOperator`."""
    from torchpwp.operators.base import LinearOperator

    if not isinstance(value, LinearOperator):
        raise TypeError(f"{name} must be a LinearOperator, not {type(value).__name__}")
    return value


def _angles(value: Any, name: str) -> Path | tuple[float, ...]:
    """Return the angles, or the file that lists them."""
    return Path(value) if isinstance(value, FileName) else _numbers(value, name)


def _geometry(value: Any, name: str) -> Any:
    """Return a geometry, or the file that describes one."""
    from torchpwp.operators.tomography.geometry import Geometry

    if not isinstance(value, Geometry | FileName):
        raise TypeError(
            f"{name} must be a file, a ParallelBeam, FanBeam or ConeBeam, not {value!r}"
        )
    return Path(value) if isinstance(value, FileName) else value


def _rows(value: Any, name: str) -> tuple[int | None, ...]:
    """Return the arguments of a slice."""
    if isinstance(value, slice | range):
        return value.start, value.stop, value.step
    return _parse_rows(str(value)) if isinstance(value, numbers.Integral | str) else tuple(value)


def _parse_rows(text: str) -> tuple[int | None, ...]:
    """Read one row, or a range such as 100:110, as the arguments of a slice."""
    if re.fullmatch(r"-?\d+", text):
        return int(text), int(text) + 1 or None
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", text):
        raise ValueError(f"{text!r} is not a range such as 100:110")
    return tuple(int(part) if part else None for part in text.split(":"))


def _bin(value: Any, name: str) -> int:
    """Return a whole number of at least 1."""
    from torchpwp._backend.checks import check_integer

    return check_integer(value, name)


def _region(value: Any, name: str) -> tuple[int, ...]:
    """Return the top, the bottom, the left and the right of a rectangle."""
    sides = tuple(value) if isinstance(value, Iterable) else ()
    if len(sides) != 4 or not all(isinstance(side, numbers.Integral) for side in sides):
        raise ValueError(f"{name} must be four whole numbers: top, bottom, left and right")
    if not (0 <= sides[0] < sides[1] and 0 <= sides[2] < sides[3]):
        raise ValueError(f"{name} needs 0 <= top < bottom and 0 <= left < right, not {value}")
    return tuple(map(int, sides))


def _parse_region(text: str) -> tuple[int, ...]:
    """Read four whole numbers, joined by commas."""
    return _region([int(s) if s.strip().isdigit() else s for s in text.split(",")], "the region")


def _priors(value: Any, name: str) -> Any:
    """Return a prior, or a tuple of them, with each path as text."""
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
    """Return a tuple of cameras, or the file that holds them."""
    if isinstance(value, FileName):
        return Path(value)
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _parse_size(text: str) -> float:
    """Read a size such as 8G, in bytes."""
    if not (match := re.fullmatch(r"(\d+\.?\d*) ?([KMGT])I?B?", text.upper())):
        raise ValueError(f"{text!r} is not a size such as 500M or 8G")
    return float(match[1]) * 1024 ** (1 + "KMGT".index(match[2]))


def _device(value: Any, name: str) -> str:
    """Return the name of a device that exists."""
    from torchpwp._backend.devices import checked_device

    return str(checked_device(value))


TEXT = Kind()
COUNT = Kind()
FLAG = Kind(convert=_flag)
NUMBER = Kind("X", _number, _parse_number)
NUMBERS = Kind("X[,X,X]", _numbers, lambda text: tuple(map(_parse_number, text.split(","))))
DATA = Kind("FILE[:NAME]", ArrayFile.of, ArrayFile.named)
MAP = Kind("X|FILE", number_or_map, _parse_map)
PSF = Kind("FILE|KIND", _psf, _parse_psf, repeats=True)
OPERATOR = Kind(convert=_operator)
ANGLES = Kind(convert=_angles)
GEOMETRY = Kind(convert=_geometry)
ROWS = Kind("A:B", _rows, _parse_rows)
BIN = Kind(convert=_bin)
REGION = Kind("TOP,BOTTOM,LEFT,RIGHT", _region, _parse_region)
PRIORS = Kind("NAME|FILE", _priors, _parse_priors, repeats=True)
CAMERAS = Kind("FILE", _cameras, Path)
NEW_FILE = Kind("FILE", lambda value, _: Path(value), Path)
FOLDER = Kind(convert=lambda value, _: Path(value) if value else None)
SIZE = Kind(
    "SIZE", lambda size, _: _parse_size(size) if isinstance(size, str) else size, _parse_size
)
DEVICE = Kind(convert=_device)


def option(kind: Kind, help: str, default: Any = None) -> Any:
    """Return a dataclass field that carries its kind and its help."""
    return field(default=default, metadata={"kind": kind, "help": help})


def one_of(help: str, *choices: str) -> Any:
    """Return a field that takes one of some words, and by default the first."""
    return option(Kind(choices=choices), help, choices[0])


@dataclass(kw_only=True)
class BlurOptions:
    """The options that describe the PSF."""

    psf: Psfs = option(
        PSF,
        "A 2-D or 3-D PSF on the image's pixels, a grid of them, or one for each channel. Or "
        "compute one: widefield, confocal, or auto for the kind that the file names.",
    )
    sigma: Numbers = option(
        NUMBERS, "A Gaussian PSF's standard deviation in pixels; Z,Y,X for 3-D."
    )
    boundary: str = one_of("What lies beyond the image's edges.", "reflect", "periodic")
    center_psf: bool | None = option(
        FLAG,
        "Move the PSF's peak to its centre. By default that is done to a PSF from a file, and to "
        "one in FFT order.",
    )
    na: float | None = option(NUMBER, "For a computed PSF: the numerical aperture.")
    wavelength: Numbers = option(NUMBERS, "For a computed PSF: the emission in nm, by channel.")
    refractive_index: float | None = option(
        NUMBER, "For a computed PSF: the refractive index of the immersion medium."
    )
    pinhole: float | None = option(
        NUMBER, "For a confocal PSF: the pinhole in Airy units. By default the file's, or 1."
    )
    spacing: Numbers = option(NUMBERS, "The voxel size Z,Y,X in um. By default the file's.")


@dataclass(kw_only=True)
class ScanOptions:
    """The options that describe a scan."""

    geometry: Converted[ParallelBeam | FanBeam | ConeBeam | FileName | None, Any] = option(
        GEOMETRY,
        "The beam, its TOML file, or a scanner's .xtekct or .log. With angles alone, a parallel "
        "beam, in cells. With neither, the scanner's file in the counts' folder.",
    )
    angles: Angles = option(ANGLES, "The angle of each view, in degrees.")
    center: float | Literal["auto"] | None = option(
        NUMBER.or_auto(), "The rotation axis' column, counted from 0. By default it is checked."
    )
    flux: Map = option(
        MAP, "Photons per cell in air. By default from the flats, or from the edges."
    )
    rows: Rows = option(ROWS, "Only these detector rows, or slices of a cone, as a Python slice.")
    hardening: float | Literal["auto"] | None = option(
        NUMBER.or_auto(),
        "Undo beam hardening: a line integral q becomes q + X q^2. auto finds X, and so "
        "does the default if held-out views agree.",
    )
    emission: bool = option(FLAG, "The sinogram counts emitted photons: PET or SPECT.", False)
    logged: bool | None = option(
        FLAG, "The sinogram holds -log(counts / flux) already. By default that is recognised."
    )


@dataclass(kw_only=True)
class DetectorOptions:
    """The options that take the file's values to photons."""

    exposure: Map = option(MAP, "The result is in counts per unit of this. Not for transmission.")
    gain: MapOrAuto = option(
        MAP.or_auto(),
        "Camera units per photon, or auto. The result is then in photons, and else in the file's "
        "units.",
    )
    read_noise: MapOrAuto = option(
        MAP.or_auto(), "The read noise's standard deviation in photons. By default it is measured."
    )
    offset: MapOrAuto = option(
        MAP.or_auto(), "Camera units at no light, or auto. It is taken off the result."
    )
    flats: Data = option(DATA, "Frames of the bare beam or field, in camera units.")
    darks: Data = option(DATA, "Frames with no light, in camera units.")
    mask: Data = option(DATA, "A map that is zero where a pixel is to be left out.")
    saturation: float | None = option(NUMBER, "The camera's value at which pixels are clipped.")
    background: Map = option(MAP, "Stray light per pixel, in the result's units or photons.", 0.0)
    axes: str | None = option(
        TEXT, "A letter per axis, if the file is unclear: ZYX, YXC, or VX for views."
    )


@dataclass(kw_only=True)
class CameraOptions:
    """The options that only a camera's frames have."""

    camera: Converted[Camera | Sequence[Camera] | FileName | None, Any] = option(
        CAMERAS, "A saved camera, or a Camera, to use in place of fitting one."
    )
    calibrate: bool = option(
        FLAG,
        "Measure the noise, and find defects and bright sources. Without it, or with a given mu, "
        "the counts are plain Poisson counts.",
        True,
    )


@dataclass(kw_only=True)
class MethodOptions:
    """The options that choose the prior and μ."""

    prior: Converted[Module | FileName | Sequence[Module | FileName] | None, Any] = option(
        PRIORS,
        "auto chooses the best of network, tv, weighted-tv, gaussian, points and mlem. You can "
        "also name one of those, the small priors restore and ct, or a trained prior's file. fbp "
        "is a first look at a scan, and adapt first trains the network on these counts. Of "
        "several, as a list or joined by commas, the best is chosen. The default is auto, except "
        "that it is tv for ct or if mu, criterion or method is given.",
    )
    adapt_steps: int = option(COUNT, "The most steps that the prior adapt trains for.", 200)
    save_prior: NewPath = option(NEW_FILE, "Also write the adapted network here.")
    mu: float | None = option(
        NUMBER, "Use this weight of the data, and do not search. A larger one smooths less."
    )
    independent: bool = option(FLAG, "Under the network, keep frames and slices apart.", False)
    shared_mu: bool = option(FLAG, "Use one weight for all slices.", False)
    criterion: str | None = option(
        Kind(choices=("whiteness", "risk", "held-out", "adp", "nedp")),
        "What chooses the weight: the residual's whiteness, which is the default, the estimated "
        "error, held-out views or photons, or the approximate or the nearly exact discrepancy "
        "principle.",
    )
    method: str | None = option(
        Kind(choices=("auto", "grid", "gradient")),
        "How the weight is searched for. By default auto.",
    )
    max_iterations: int = option(COUNT, "The most steps of each solve.", 2000)
    debias: bool = option(FLAG, "Give an emission image back the counts that the prior took.", True)
    errors: bool = option(FLAG, "Also give each pixel's expected error, as NAME-errors.", False)


@dataclass(kw_only=True)
class MachineOptions:
    """The options that say where and how a job runs."""

    logdir: NewPath = option(FOLDER, "A folder for TensorBoard's logs.")
    max_memory: Converted[float | str | None, float | None] = option(
        SIZE,
        "The memory limit in bytes, such as 8G. A larger image is solved in tiles, and a larger "
        "cone in slabs. By default it is the machine's memory.",
    )
    device: Converted[str | torch.device, str] = option(
        DEVICE,
        "Where to compute: cpu, cuda, cuda:1 or mps. Under torchrun, cuda is each rank's own GPU.",
        "cpu",
    )


@dataclass
class Options(MachineOptions, MethodOptions, DetectorOptions):
    """All that `restore` and `ct` share."""

    tomography: ClassVar[bool] = False
    counts: Converted[Array | FileName, ArrayFile] = option(
        DATA,
        "The raw data, in camera units or photons: an array, a file, a folder or a pattern. "
        "FILE:NAME names one array of several.",
        MISSING,
    )

    def __post_init__(self) -> None:
        for each in fields(self):
            if (value := getattr(self, each.name)) is not None:
                setattr(self, each.name, each.metadata["kind"].convert(value, each.name))

    @classmethod
    def parsed(cls, **values: Any) -> Self:
        """Take the command's values as they are, so that PyTorch is not imported yet.

        Those that are no option of this class are ignored.
        """
        options = cls.__new__(cls)
        vars(options).update({f.name: values[f.name] for f in fields(cls) if f.name in values})
        return options

    @property
    def transmission(self) -> bool:
        return isinstance(self, CtOptions) and not self.emission

    @property
    def fits_noise(self) -> bool:
        return False

    @property
    def search(self) -> dict[str, Any]:
        """The prior, the criterion and the method, with the default of each that is not given."""
        asks_for_tv = any(value is not None for value in (self.mu, self.criterion, self.method))
        usual = "tv" if asks_for_tv or self.tomography else "auto"
        return {
            "prior": usual if self.prior is None else self.prior,
            "criterion": "whiteness" if self.criterion is None else self.criterion,
            "method": "auto" if self.method is None else self.method,
        }

    @property
    def binning(self) -> int:
        return getattr(self, "bin", 1)

    def binned(self, start: int | None, stop: int | None) -> slice:
        """Return the binned pixels that cover these unbinned ones."""
        factor = self.binning
        return slice(start and start // factor, stop and (-(-stop // factor) or None))

    def unbinned(self, column: float) -> float:
        """Return the place on the detector of a binned column."""
        return column * self.binning + (self.binning - 1) / 2

    def inputs(self) -> list[Path]:
        """Return every file that the job reads, by any link."""
        from torchpwp.io.arrays import paths_read  # It would slow down `--help`.

        given = []
        for name, held in vars(self).items():
            for value in held if isinstance(held, tuple) else (held,):
                if isinstance(value, ArrayFile):  # Its array may be a memory map.
                    given.append(Path(getattr(value.array, "filename", None) or value.path))
                elif isinstance(value, str if name == "prior" else Path) and name not in _WRITTEN:
                    given.append(Path(value))
        return [read for path in given for read in paths_read(path)]

    def as_json(self) -> dict[str, Any]:
        """Return everything that decides the result. Both commands report the same keys."""
        settings = {
            each.name: _plain(getattr(self, each.name, each.default))
            for each in (*fields(RestoreOptions), *fields(CtOptions))
            if each.init and each.name not in (*_WRITTEN, "max_memory", "operator")
        }
        if (operator := getattr(self, "operator", None)) is not None:
            settings["operator"] = textwrap.shorten(repr(operator), 200)
        settings |= {name: _plain(value) for name, value in self.search.items()}
        return settings | {
            "tomography": self.tomography,
            "debias": self.debias and not self.transmission,
        }


@dataclass(kw_only=True)
class RestoreOptions(Options, CameraOptions, BlurOptions):
    """All the options of `restore`."""

    save_camera: NewPath = option(NEW_FILE, "Also write the camera here.")
    operator: LinearOperator | None = option(
        OPERATOR,
        "Any operator from an image to one sample of the counts, in place of psf or sigma.",
    )

    @property
    def fits_noise(self) -> bool:
        return self.calibrate and self.mu is None


@dataclass(kw_only=True)
class CtOptions(Options, ScanOptions):
    """All the options of `ct`."""

    tomography: ClassVar[bool] = True
    # The files that the geometry came from, if a scanner's settings gave it.
    scanner_file: Path | None = field(default=None, init=False)
    angle_file: Path | None = field(default=None, init=False)
    bin: int = option(
        BIN,
        "Sum so many detector cells along each axis, and take pixels as much larger. The units "
        "stay, and other options still count the unbinned cells and pixels.",
        1,
    )
    region: Converted[Sequence[int] | None, tuple[int, ...] | None] = option(
        REGION, "Give only this part of each slice, in pixels of the full image, as Python slices."
    )
    hounsfield: float | None = option(
        NUMBER, "Give CT numbers. This is water's attenuation, per unit of the geometry's length."
    )
    calibrate: bool = option(
        FLAG,
        "Check the axis, the direction, the gain and the cupping. Correct stripes, an unsteady "
        "beam, dead pixels and a cut-off object. Let held-out views choose the weight.",
        True,
    )


def _plain(value: Any) -> Any:
    """Return a value as JSON can hold it."""
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)
