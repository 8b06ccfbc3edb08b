"""The options of a command, as plain values."""

from __future__ import annotations

import dataclasses
import glob
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class ArrayFile:
    """FILE, or FILE:NAME for one array of several. A folder or a pattern is a stack of files."""

    path: Path
    name: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.name is None else f"{self.path}:{self.name}"


def array_file(text: str) -> ArrayFile:
    for cut in [len(text), *(colon.start() for colon in re.finditer(":", text))]:
        if Path(text[:cut]).exists() or (glob.has_magic(text[:cut]) and glob.glob(text[:cut])):
            return ArrayFile(Path(text[:cut]), text[cut + 1 :] or None)
    raise ValueError(
        f"no file matches {text}" if glob.has_magic(text) else f"the file {text} does not exist"
    )


@dataclass(frozen=True)
class Settings:
    """Everything that decides the result."""

    counts: ArrayFile
    tomography: bool = False
    axes: str | None = None

    psf: ArrayFile | None = None
    sigma: tuple[float, ...] | None = None
    boundary: str = "reflect"
    spacing: tuple[float, ...] | None = None

    geometry: Path | None = None
    angles: Path | None = None
    center: float | str | None = None
    emission: bool = False
    rows: tuple[int | None, ...] | None = None
    calibrate: bool = True
    flux: float | ArrayFile | None = None

    gain: float | str | ArrayFile | None = None
    read_noise: float | str | ArrayFile | None = None
    exposure: float | ArrayFile | None = None
    offset: float | ArrayFile | None = None
    flats: ArrayFile | None = None
    darks: ArrayFile | None = None
    background: float | ArrayFile = 0.0
    mask: ArrayFile | None = None
    saturation: float | None = None

    prior: str | None = None
    debias: bool = False
    mu: float | None = None
    shared_mu: bool = False
    criterion: str = "whiteness"
    method: str = "auto"
    max_iterations: int = 2000

    @property
    def transmission(self) -> bool:
        return self.tomography and not self.emission

    def inputs(self) -> list[Path]:
        from torchpwp._io.arrays import files_of  # It would slow down `--help`.

        values = [*vars(self).values(), Path(self.prior) if self.prior else None]
        paths = (value.path if isinstance(value, ArrayFile) else value for value in values)
        given = [path for path in paths if isinstance(path, Path)]
        return [own for path in given for own in files_of(path)]

    def as_json(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {k: str(v) if isinstance(v, ArrayFile | Path) else v for k, v in values.items()}
