"""Geometry files: TOML whose keys are the geometry's arguments."""

from __future__ import annotations

import dataclasses
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from torchpwp._backend import checks
from torchpwp._backend.messages import nearest
from torchpwp.io.text import read_text
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import FanBeam, ParallelBeam
from torchpwp.operators.tomography.radon import Beam

_BEAMS: dict[str, type[Beam]] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
_KEYS = {
    beam: {field.name: field for field in dataclasses.fields(kind) if field.name[0] != "_"}
    for beam, kind in _BEAMS.items()
}


def read_geometry(path: Path, angles: Any = None) -> Beam:
    """`angles`, in radians, serve when the file lists none."""
    try:
        return _geometry(tomllib.loads(read_text(path)), angles)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _geometry(table: dict[str, Any], angles: Any) -> Beam:
    _check_keys(table, ["beam", "angles_deg", *(_KEYS["fan"] | _KEYS["cone"]), "vectors"])
    if "beam" not in table:
        raise ValueError('the key beam is missing; it is "parallel", "fan" or "cone"')
    beam = checks.check_choice(str(table.pop("beam")).lower(), "beam", _BEAMS)
    if beam == "cone" and "vectors" in table:
        needed = ["image_shape", "vectors", "detectors"]
        _check_keys(table, [*needed, "pixel_size"])
        if missing := [key for key in needed if key not in table]:
            raise ValueError(f"the key {missing[0]} is missing")
        return ConeBeam.from_vectors(**table)
    if "angles_deg" in table:
        if "angles" in table:
            raise ValueError("give angles_deg or angles (in radians), not both")
        table["angles"] = np.deg2rad(_angles(table.pop("angles_deg")))
    elif "angles" in table:
        table["angles"] = _angles(table["angles"])
    elif angles is not None:
        table["angles"] = angles
    fields = _KEYS[beam]
    if extra := [key for key in table if key not in fields]:
        owner = "fan" if extra[0] in _KEYS["fan"] else "cone"
        raise ValueError(f'{extra[0]} belongs to beam = "{owner}", but the beam is {beam}')
    for name, field in fields.items():
        if name not in table and field.default is dataclasses.MISSING:
            raise ValueError(f"the key {'angles_deg' if name == 'angles' else name} is missing")
    return _BEAMS[beam](**table)


def _check_keys(table: dict[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            hint = nearest(key, known) or f"; the keys are {', '.join(known)}"
            raise ValueError(f"unknown key {key!r}{hint}")


def _angles(value: Any) -> np.ndarray:
    if isinstance(value, list):
        return checks.as_tensor(value, "angles").double().numpy()
    if not isinstance(value, dict):
        raise ValueError("angles must be a list, or { start = 0, stop = 180, count = 90 }")
    _check_keys(value, ("start", "stop", "count"))
    if missing := [key for key in ("stop", "count") if key not in value]:
        raise ValueError(f"the range of angles lacks its {missing[0]}")
    start, stop = (checks.check_number(value.get(k, 0), k, sign="any") for k in ("start", "stop"))
    return np.linspace(start, stop, checks.check_integer(value["count"], "count"), endpoint=False)
