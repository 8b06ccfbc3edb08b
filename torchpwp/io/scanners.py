"""Files that describe a scan: our TOML, Nikon's .xtekct and Bruker SkyScan's .log.

The keys of a TOML file are the geometry's arguments. For the scanners' files, units and signs
follow the readers of CIL and TIGRE. A view's first row is its top, so the volume's first slice is
its top too. Lengths are in millimetres.
"""

from __future__ import annotations

import dataclasses
import glob
import math
import re
import tomllib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from torchpwp._backend import checks
from torchpwp._backend.messages import nearest
from torchpwp.io.angles import read_angle_list
from torchpwp.io.arrays import DIGITS, members
from torchpwp.io.text import read_text
from torchpwp.operators.tomography.cone import ConeBeam, turned
from torchpwp.operators.tomography.geometry import FanBeam, ParallelBeam
from torchpwp.operators.tomography.radon import Beam

SUFFIXES = (".xtekct", ".log")
_RECONSTRUCTED = "_recon"
_LARGEST = 1 << 20  # Bytes. A longer log is something else.
_BEAMS: dict[str, type[Beam]] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
_KEYS = {
    beam: {field.name: field for field in dataclasses.fields(kind) if field.name[0] != "_"}
    for beam, kind in _BEAMS.items()
}


class Scanner(NamedTuple):
    """What a scanner's settings file says of its scan."""

    geometry: ConeBeam
    white: float | None  # The value of the bare beam.
    knows_its_axis: bool
    angle_file: Path | None = None


class _Fields:
    """A settings file's fields. Keys ignore case and spaces, and the first of two values counts."""

    def __init__(self, path: Path) -> None:
        self.values, self.sections, section = dict[str, str](), set[str](), ""
        for line in map(str.strip, read_text(path).split("\n")):
            if line.startswith("["):
                self.sections.add(section := _plain(line.partition("]")[0][1:]))
            elif "=" in line and section in ("xtekct", "system", "acquisition"):
                key, _, value = line.partition("=")
                self.values.setdefault(_plain(key), value.strip())

    def text(self, key: str, default: str = "") -> str:
        """Return a field's text, or `default` if it is missing or empty."""
        return self.values.get(_plain(key)) or default

    def number(self, key: str, default: float | None = None) -> float:
        """Return a field as a number. It must be there unless it has a `default`."""
        if not (text := self.text(key)):
            if default is None:
                raise ValueError(f"the field {key} is missing")
            return default
        if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text):
            raise ValueError(f"the field {key} is {text!r}, and no number")
        return float(text.replace(",", "."))

    def size(self, key: str) -> float:
        """Return a field that must be a positive number."""
        if not (value := self.number(key)) > 0:
            raise ValueError(f"the field {key} must be positive, but is {value:g}")
        return value

    def count(self, key: str) -> int:
        """Return a field that must be a positive whole number."""
        if (value := self.size(key)) % 1 or value > 1e6:
            raise ValueError(
                f"the field {key} must be a whole number up to a million, not {value:g}"
            )
        return int(value)


def _plain(key: str) -> str:
    """Return the key in lower case, without spaces."""
    return "".join(key.lower().split())


def settings_in(path: Path) -> list[Path]:
    """A folder's settings files, one for each scan.

    Bruker's reconstructions have logs too. Nikon's NAME_recon takes the place of NAME, since it
    holds the axis that the scanner's software found.
    """
    scans: dict[str, Path] = {}
    for file in members(path, lambda f: f.suffix.lower() in SUFFIXES and f.is_file()):
        if file.stat().st_size > _LARGEST or file.stem.endswith("_rec"):
            continue
        fields = _Fields(file)
        if file.suffix.lower() == ".xtekct" or "acquisition" in fields.sections:
            scan = fields.text("Filename Prefix", file.stem.removesuffix(_RECONSTRUCTED))
            if scan not in scans or file.stem.endswith(_RECONSTRUCTED):
                scans[scan] = file
    return list(scans.values())


def views_of(settings: Path, where: Path | None = None) -> tuple[Path, list[int]]:
    """A pattern for the scan's views, and their numbers. Previews and slices lie there too."""
    fields, where = _Fields(settings), where or settings.parent
    inner = where.joinpath(*fields.text("InputFolderName").split("\\"))
    where = inner if inner.is_dir() and any(inner.glob("*.[tT][iI][fF]*")) else where
    named = fields.text("InputName") or fields.text("Name", "\0").removesuffix(_RECONSTRUCTED)
    prefix = fields.text("Filename Prefix") or named + fields.text("InputSeparator", "_")
    groups: dict[tuple[str, str], list[int]] = {}
    for file in where.iterdir():
        if match := re.fullmatch(r"([^.].*?|)\d+(\.tiff?)", file.name, re.IGNORECASE):
            start = prefix if re.fullmatch(re.escape(prefix) + r"\d+\.\w+", file.name) else match[1]
            groups.setdefault((start, match[2]), []).append(int(file.stem.removeprefix(start)))
    if not groups:
        raise ValueError(f"{where} holds no numbered TIFF views for {settings.name}")
    start, suffix = max(groups, key=lambda group: (group[0] == prefix, len(groups[group])))
    pattern = Path(glob.escape(str(where / f"{start}0"))[:-1] + f"{DIGITS}{suffix}")
    return pattern, sorted(groups[start, suffix])


def read_scanner(path: Path, angles: np.ndarray | None, files: Sequence[int] = ()) -> Scanner:
    """Read a cone's geometry from a Nikon or a Bruker settings file.

    `angles`, in radians, replace the file's. `files` numbers the views that were found.
    """
    try:
        if path.suffix.lower() == ".xtekct":
            return _nikon(path, _Fields(path), angles, files)
        return _bruker(_Fields(path), angles, files)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _steps(fields: _Fields, key: str, files: Sequence[int], spare: int = 0) -> np.ndarray:
    """Return the indices of the views, after checking their number against the field `key`.

    Some scanners end with one more view, where they began. Some count a `spare` file too.
    """
    stated = fields.count(key)
    if files and not stated - spare <= len(files) <= stated + 1:
        raise ValueError(f"the field {key} is {stated}, but there are {len(files)} views")
    if len(files) < stated and (gaps := np.flatnonzero(np.diff(files) > 1)).size:
        raise ValueError(f"the field {key} is {stated}, and view {files[gaps[0]] + 1} is missing")
    return np.arange(len(files) or stated)


def _distances(fields: _Fields, to_axis: str, to_detector: str) -> tuple[float, float]:
    """Return the source's distances to the axis and to the detector."""
    near, far = fields.size(to_axis), fields.size(to_detector)
    if far < near:
        raise ValueError(f"the field {to_detector} is less than {to_axis}")
    return near, far


def _nikon(path: Path, fields: _Fields, angles: np.ndarray | None, files: Sequence[int]) -> Scanner:
    """Read the cone from the fields of a Nikon .xtekct file."""
    if (unit := fields.text("Units", "mm")).lower() != "mm":
        raise ValueError(f"the field Units is {unit!r}, but only mm is known")
    near, far = _distances(fields, "SrcToObject", "SrcToDetector")
    rows, columns = (fields.count(f"DetectorPixels{axis}") for axis in "YX")
    height, width = (fields.size(f"DetectorPixelSize{axis}") for axis in "YX")
    angle_file = None
    if angles is None:
        steps, step = _steps(fields, "Projections", files), fields.number("AngularStep")
        steps, angle_file = _nikons_list(path, len(steps), step) or (steps * step, None)
        angles = -np.radians(fields.number("InitialAngle", 0) + steps)
    top, bottom = (fields.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    offset = fields.number("ObjectOffsetX", (top + bottom) / 2 * near / far)
    roll = fields.number("ObjectRoll", -math.degrees(math.atan2(top - bottom, rows * height)))
    across, up = (fields.number(f"DetectorOffset{axis}", 0) for axis in "XY")
    view = [[-offset, -near, 0], [across - offset, far - near, -up], [width, 0, 0], [0, 0, height]]
    leaning = scipy.spatial.transform.Rotation.from_euler(
        "yx", [roll, fields.number("ObjectTilt", 0)], degrees=True
    )
    poses = turned(leaning.inv().apply(view), angles)
    shape, voxel = (rows, columns, columns), width * near / far
    sizes = [fields.number(f"VoxelSize{axis}", 0) for axis in "ZYX"]
    centred = not any(fields.number(f"Offset{axis}", 0) for axis in "XYZ")
    if centred and min(sizes) > 0.999 * max(sizes) > 0:  # Otherwise, all that the detector sees.
        shape, voxel = tuple(fields.count(f"Voxels{axis}") for axis in "ZYX"), sizes[0]  # type: ignore[assignment]
    cone = ConeBeam.from_vectors(shape, poses.reshape(-1, 12), (rows, columns), pixel_size=voxel)
    white = fields.number("WhiteLevel", 0) or None
    return Scanner(cone, white, bool(offset or roll or across), angle_file)


def _nikons_list(settings: Path, views: int, step: float) -> tuple[np.ndarray, Path] | None:
    """Return the degrees that the stage has turned by at each view, if a file lists them all.

    An .ang file counts the other way round. Readers disagree on that, so a list that simply runs
    against the settings' `step` is given its sign.
    """
    name = settings.stem.removesuffix(_RECONSTRUCTED).lower()
    beside = {file.name.lower(): file for file in settings.parent.iterdir()}
    for own, sign in (f"{name}_ctdata.txt", 1), ("_ctdata.txt", 1), (f"{name}.ang", -1):
        file = beside.get(own)
        if file and views > 1 and len(listed := _listed(file)) in (views, views + 1):
            turned_by = sign * (np.array(listed[:views]) - listed[0])
            usual = np.median((np.diff(turned_by) + 180) % 360 - 180)
            return -turned_by if abs(usual + step) < abs(step) / 2 else turned_by, file
    return None


def _listed(file: Path) -> list[float]:
    """Return the column that is named as angles, or else the one after the views' numbers."""
    if not re.search("angle|time", text := read_text(file), re.IGNORECASE):
        table = re.split(r"(?m)^.*[A-Za-z]{2}.*$", text)[-1]  # After the last line of the header.
        if words := re.findall(r"(?m)^ *\d+:?[ \t] *([+-]?\d+[.,]?\d*)(?=\s|$)", table):
            return [float(word.replace(",", ".")) for word in words]
    try:
        return read_angle_list(file)
    except ValueError as error:
        raise ValueError(f"{error}; without that file, the views are evenly spaced") from None


def _bruker(fields: _Fields, angles: np.ndarray | None, files: Sequence[int]) -> Scanner:
    """Read the cone from the fields of a Bruker .log file."""
    if (path := fields.text("Scanning Trajectory", "ROUND")).upper() != "ROUND":
        raise ValueError(f"the field Scanning Trajectory is {path}; use ConeBeam.from_vectors")
    if fields.number("Number Of Horizontal Offset Positions", 1) > 1:
        raise ValueError("the field Number Of Horizontal Offset Positions must be 1")
    near, far = _distances(fields, "Object to Source (mm)", "Camera to Source (mm)")
    rows, columns = fields.count("Number Of Rows"), fields.count("Number Of Columns")
    voxel = fields.size("Image Pixel Size (um)") / 1000
    # That is rounded. The camera's pixel is more exact, where it tells the same story.
    binning = re.match(r"\d*", fields.text("Camera binning", "1"))[0] or 1  # type: ignore[index]
    exact = fields.number("Camera Pixel Size (um)", 0) * int(binning) / 1000 * near / far
    voxel = exact if abs(exact - voxel) <= 5e-6 else voxel
    if angles is None:
        steps = _steps(fields, "Number Of Files", files, spare=1)
        steps = steps * fields.number("Rotation Step (deg)")
        angles = np.radians(steps) * (
            -1 if fields.text("Rotation Direction").upper() == "CW" else 1
        )
    # The line is counted from the bottom. The volume lies where the detector looks.
    shift = fields.number("Optical Axis (line)", rows / 2) - rows / 2
    cell, lift = voxel * far / near, shift * voxel
    view = [[0, -near, -lift], [0, far - near, shift * cell - lift], [cell, 0, 0], [0, 0, cell]]
    vectors = turned(np.array(view), angles).reshape(-1, 12)
    cone = ConeBeam.from_vectors(
        (rows, columns, columns), vectors, (rows, columns), pixel_size=voxel
    )
    return Scanner(cone, fields.number("Reference Intensity", 0) or None, False)


def read_geometry(path: Path, angles: Any = None) -> Beam:
    """Read a scan's geometry from a TOML file.

    `angles`, in radians, serve when the file lists none.
    """
    try:
        return _geometry(tomllib.loads(read_text(path)), angles)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _geometry(table: dict[str, Any], angles: Any) -> Beam:
    """Build the geometry that a TOML table describes."""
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
        if table["angles"].size and (span := np.ptp(table["angles"])) > 4 * math.pi + 1e-3:
            raise ValueError(
                f"angles is in radians, but spans {span:g}; give degrees as angles_deg"
            )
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
    """Raise if the table has an unknown key, and suggest the nearest known one."""
    for key in table:
        if key not in known:
            hint = nearest(key, known) or f"; the keys are {', '.join(known)}"
            raise ValueError(f"unknown key {key!r}{hint}")


def _angles(value: Any) -> np.ndarray:
    """Return the angles of a TOML list, or of a range without its end point."""
    if isinstance(value, list):
        return checks.as_tensor(value, "angles").double().numpy()
    if not isinstance(value, dict):
        raise ValueError("angles must be a list, or { start = 0, stop = 180, count = 90 }")
    _check_keys(value, ("start", "stop", "count"))
    if missing := [key for key in ("stop", "count") if key not in value]:
        raise ValueError(f"the range of angles lacks its {missing[0]}")
    start, stop = (checks.check_number(value.get(k, 0), k, sign="any") for k in ("start", "stop"))
    return np.linspace(start, stop, checks.check_integer(value["count"], "count"), endpoint=False)
