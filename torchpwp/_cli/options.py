"""The options that commands share."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click import option

from torchpwp._instruments.settings import MICROSCOPES, ArrayFile, array_file, bytes_in, rows_in

Decorator = Callable[[Any], Any]
TEXT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class _Parsed(click.ParamType):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    if not math.isfinite(number):
        raise ValueError(f"{text} is not finite")
    return number


def _number_or_file(text: str) -> float | ArrayFile:
    try:
        return float(text)
    except ValueError:
        return array_file(text)


FILE = _Parsed("FILE[:NAME]", array_file)
NUMBER = _Parsed("X", _number)
NUMBERS = _Parsed("X[,X,X]", lambda text: tuple(map(_number, text.split(","))))
NUMBER_OR_FILE = _Parsed("X|FILE", _number_or_file)
NUMBER_OR_AUTO = _Parsed("X|auto", lambda text: "auto" if text.lower() == "auto" else _number(text))
NUMBER_FILE_OR_AUTO = _Parsed(
    "X|FILE|auto", lambda text: "auto" if text.lower() == "auto" else _number_or_file(text)
)


def _group(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for add in reversed(options):
            command = add(command)
        return command

    return decorate


def _choice(flag: str, choices: str, text: str) -> Decorator:
    """The first choice is the default."""
    words = choices.split()
    return option(flag, type=click.Choice(words), default=words[0], show_default=True, help=text)


blur = _group(
    option(
        "--psf",
        type=_Parsed("FILE|KIND", lambda text: text if text in MICROSCOPES else array_file(text)),
        multiple=True,
        callback=lambda _, __, given: given if len(given) > 1 else next(iter(given), None),
        help="A 2-D or 3-D PSF, repeated for each channel if they differ. Or compute one: "
        "widefield, confocal, or auto for the kind that the file names.",
    ),
    option("--center-psf", is_flag=True, help="Move the PSF's peak to its centre."),
    option("--na", type=NUMBER, help="For a computed PSF: the numerical aperture."),
    option("--wavelength", type=NUMBERS, help="Its emission wavelengths in nm, by channel."),
    option("--refractive-index", type=NUMBER, help="Of its immersion medium."),
    option("--pinhole", type=NUMBER, help="Its confocal pinhole, in Airy units.  [default: 1]"),
    option("--sigma", type=NUMBERS, help="A Gaussian PSF's width in pixels; Z,Y,X for 3-D."),
    _choice("--boundary", "reflect periodic", "What lies beyond the image's edges."),
    option("--exposure", type=NUMBER_OR_FILE, help="The result is in counts per unit of this."),
)
scan = _group(
    option("--geometry", type=TEXT_FILE, help="A TOML file. Without it, a parallel beam."),
    option("--angles", type=TEXT_FILE, help="A list of angles, in degrees."),
    option(
        "--flux", type=NUMBER_OR_FILE, help="Photons per cell in air.  [default: from the edges]"
    ),
    option("--center", type=NUMBER_OR_AUTO, help="The rotation axis' column, counted from 0."),
    option(
        "--rows", type=_Parsed("A:B", rows_in), help="Only these detector rows, as a Python slice."
    ),
    option("--emission", is_flag=True, help="The sinogram counts emitted photons: PET or SPECT."),
)
camera = _group(
    option("--axes", help="A letter per axis, if the file is unclear: ZYX, YXC, or VX for views."),
    option("--gain", type=NUMBER_FILE_OR_AUTO, help="Camera units per photon."),
    option(
        "--read-noise",
        type=NUMBER_FILE_OR_AUTO,
        help="Its standard deviation, in photons.  [default: from several --darks, or none]",
    ),
    option("--offset", type=NUMBER_OR_FILE, help="Camera units at no light."),
    option("--flats", type=FILE, help="Frames of the bare beam or field, in camera units."),
    option("--darks", type=FILE, help="Frames with no light, in camera units."),
    option("--background", type=NUMBER_OR_FILE, default=0.0, help="Stray photons per pixel."),
    option("--mask", type=FILE, help="Zero where a pixel is to be left out."),
    option("--saturation", type=NUMBER, help="Leave out pixels at or above this raw value."),
)
device = option(
    "--device",
    metavar="NAME",
    default="cpu",
    show_default=True,
    help="Where to compute: cpu, cuda, cuda:1 or mps. Under torchrun, cuda is each rank's own GPU.",
)
output = _group(
    option("-o", "--output", required=True, type=click.Path(path_type=Path), help="The result."),
    option("--force", is_flag=True, help="Overwrite existing outputs."),
    option("--logdir", type=click.Path(file_okay=False, path_type=Path), help="For TensorBoard."),
    option(
        "--max-memory",
        type=_Parsed("SIZE", bytes_in),
        help="Such as 8G. A larger image is solved in tiles, and a larger scan refused.  "
        "[default: the machine's memory]",
    ),
    device,
)
selection = _group(
    option("--mu", type=NUMBER, help="Use this weight, and do not search."),
    option("--shared-mu", is_flag=True, help="One weight for all slices."),
    _choice("--criterion", "whiteness risk adp nedp", "What chooses the weight."),
    _choice("--method", "auto grid gradient", "How the weight is searched for."),
    option(
        "--prior",
        metavar="NAME|FILE",
        help="auto chooses the best of network, tv and weighted-tv. Or name one of those, restore, "
        "ct, or a trained prior's file.  [default: tv]",
    ),
    option("--max-iterations", type=click.IntRange(min=1), default=2000, help="For each solve."),
)
training = _group(
    option(
        "--prior",
        metavar="NAME|FILE",
        help="What to start from: network, restore, ct, or a trained prior's file.  "
        "[default: a new filter bank]",
    ),
    _choice("--objective", "whiteness thinning whiteness+thinning supervised", "The loss."),
    option("--truth", metavar="FILE|FOLDER", help="Clean images, for the supervised objective."),
    option("--steps", type=click.IntRange(min=1), default=1000, show_default=True),
    option("--batch-size", type=click.IntRange(min=1), default=8, show_default=True),
    option("--crop", type=click.IntRange(min=1), default=64, show_default=True),
    option("--learning-rate", type=NUMBER, default=8e-3, show_default=True),
    option("--seed", type=click.IntRange(min=0), default=0, show_default=True),
)
