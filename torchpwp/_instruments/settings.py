"""The options of a command, as plain values."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class ArrayFile:
    """FILE, or FILE:NAME for one array of several."""

    path: Path
    name: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.name is None else f"{self.path}:{self.name}"


def array_file(text: str) -> ArrayFile:
    for cut in [len(text), *(colon.start() for colon in re.finditer(":", text))]:
        if Path(text[:cut]).is_file():
            return ArrayFile(Path(text[:cut]), text[cut + 1 :] or None)
    raise ValueError(
        f"{text} is a folder" if Path(text).is_dir() else f"the file {text} does not exist"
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

    def inputs(self) -> list[Path]:
        values = [*vars(self).values(), Path(self.prior) if self.prior else None]
        paths = (value.path if isinstance(value, ArrayFile) else value for value in values)
        return [path for path in paths if isinstance(path, Path) and path.is_file()]

    def as_json(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {k: str(v) if isinstance(v, ArrayFile | Path) else v for k, v in values.items()}
