"""MRC, with the angle list that lies beside a tilt series."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from torchpwp.io.angles import read_angle_list
from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Result, Source, in_memory
from torchpwp.io.units import microns

_IMOD_FIELDS, _IMOD_STAMP = 152, int.from_bytes(b"IMOD", "little")
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4  # IMOD's flags.
_ANGLE_LISTS = (".tlt", ".rawtlt")  # The refined angles first.
_MICRONS = 1e-4  # In an ångström.
_PLACING = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb"),
    *("mapc", "mapr", "maps", "origin"),
)


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open an MRC file. With a list of angles beside it, it is a tilt series."""
    file = files.enter_context(
        mrcfile.mmap(path, "r", permissive=True) if _lacks_stamp(path) else mrcfile.mmap(path, "r")
    )
    if (data := file.data) is None:
        raise ValueError("it is cut off, or not an MRC file")
    if data.dtype == np.int8 and _holds_unsigned_bytes(file.header):
        data = data.view(np.uint8)
    axes, companions = "Q" * (data.ndim - 3) + "ZYX"[-min(data.ndim, 3) :], {}
    tilt_axis = _tilt_axis(path, file.header)
    metadata = _metadata(file.header, axes, tilt_axis)
    if (lists := linked(path)) and data.ndim == 3:
        axes, companions = "VYX", {"angles": in_memory(np.deg2rad(read_angle_list(lists[0])))}
    source = Source(data.shape, data.dtype, lambda i: np.array(data[i]), axes, metadata)
    return dataclasses.replace(source, companions=companions, tilt_axis=tilt_axis)


def _metadata(header: Any, axes: str, tilt_axis: float | None) -> Metadata:
    """Read the voxel size and the placement from the header.

    The first voxel lies at the origin, or if that is zero, at the start indices.
    """
    native = {key: header[key].tolist() for key in _PLACING}
    if (flags := _imod_flags(header)) is not None and not (
        flags & _STANDARD_ORIGIN or header.nversion in (20140, 20141)
    ):
        native["origin"] = tuple(-value for value in native["origin"])
    # The world's axis of the columns, the rows and the sections.
    world = [native[key] - 1 for key in ("mapc", "mapr", "maps")]
    if sorted(world) != [0, 1, 2]:
        world, native = [0, 1, 2], native | {"mapc": 1, "mapr": 2, "maps": 3}
    cells = np.array([native[key] for key in ("mx", "my", "mz")]).clip(1)
    sizes = (_MICRONS * np.array(native["cella"]) / cells)[world].tolist()
    spacing = {
        a: size for a, size in zip("ZYX", sizes[::-1], strict=True) if a in axes and size > 0
    }
    placement = Placement(native={"mrc": native | {"tilt_axis": tilt_axis}})
    if spacing and set(native["cellb"]) <= {0, 90}:
        affine = np.eye(4)
        affine[:3, :3] = np.eye(3)[:, world] * [size if size > 0 else 1 for size in sizes]
        start = affine[:3, :3] @ [native[f"n{axis}start"] for axis in "xyz"]
        affine[:3, 3] = _MICRONS * np.array(native["origin"]) if any(native["origin"]) else start
        placement = dataclasses.replace(placement, affine=affine.tolist())
    return Metadata(spacing, "um" if spacing else "", placement=placement)


def _tilt_axis(path: Path, header: Any) -> float | None:
    """Return the tilt axis in degrees from SerialEM's label, or None.

    An aligned stack keeps the label, though its axis has been turned upright, so it gets None.
    """
    labels = b"\n".join(header.label[: header.nlabl]).decode("ascii", "replace")
    was_transformed = "transformed" in labels and "preali" not in path.name
    if was_transformed or path.suffix.lower() == ".ali" or path.stem.endswith("_ali"):
        return None
    stated = re.search(r"Tilt axis angle *= *([+-]?\d+\.?\d*)", labels)
    return float(stated[1]) if stated else None


def check(shape: tuple[int, ...], axes: str) -> None:
    """Raise if MRC cannot hold an array with these axes."""
    if len(shape) > 4 or axes[-1] != "X":
        raise ValueError(f"MRC holds up to 4 axes that end in X, and not {axes}")


def write(path: Path, result: Result) -> None:
    """Write an MRC file, with the statistics that its header needs."""
    result = result.without_one_colour()
    result = result if "mrc" in result.metadata.placement.native else result.with_planes_last()
    with mrcfile.new_mmap(path, result.shape, mrc_mode=2, overwrite=True) as file:
        values, done, extremes, sums = file.data.reshape(-1), 0, [], np.zeros(3)
        for block in result.blocks:
            values[done : (done := done + block.size)] = block.ravel()
            if (known := block[np.isfinite(block)]).size:
                extremes += [known.min(), known.max()]
                sums += known.size, known.sum(dtype=float), np.square(known, dtype=float).sum()
        mean, square = sums[1:] / max(sums[0], 1)
        file.header.dmin, file.header.dmax = min(extremes, default=0), max(extremes, default=0)
        file.header.dmean, file.header.rms = mean, max(square - mean**2, 0) ** 0.5
        _place(file, result.metadata)


def _place(file: Any, metadata: Metadata) -> None:
    """Write the voxel size and the origin into the header.

    A length with no unit is written as it is.
    """
    if native := metadata.placement.native.get("mrc"):
        for key in _PLACING:
            file.header[key] = tuple(native[key]) if np.ndim(native[key]) else native[key]
        if native["tilt_axis"] is not None:
            file.add_label(f"Tilt axis angle = {native['tilt_axis']:g}")
        return
    factor = (microns(metadata.unit) or _MICRONS) / _MICRONS
    file.voxel_size = tuple(factor * metadata.spacing.get(axis, 0) for axis in "XYZ")
    if origin := metadata.placement.upright(factor, mirrors=False)[0]:
        file.header.origin = tuple(origin.values())


def linked(path: Path) -> list[Path]:
    """Return the lists of angles beside a tilt series.

    IMOD names the stacks that it makes of NAME.mrc NAME_preali.mrc and NAME_ali.mrc.
    """
    stems = dict.fromkeys([path.stem, re.sub("_(pre)?ali$", "", path.stem)])
    lists = (path.with_name(stem + suffix) for stem in stems for suffix in _ANGLE_LISTS)
    return list(filter(Path.is_file, lists))


def _imod_flags(header: Any) -> int | None:
    """Return IMOD's flags, or None if IMOD did not write the file."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_FIELDS)
    return int(flags) if stamp == _IMOD_STAMP else None


def _holds_unsigned_bytes(header: Any) -> bool:
    """Return whether the file's bytes should be read as unsigned.

    The standard's bytes are signed. IMOD says which they are, and older programs do not.
    """
    if (flags := _imod_flags(header)) is not None:
        return not flags & _SIGNED_BYTES
    return bool(header.dmin >= 0 and header.dmax > 127)


def _lacks_stamp(path: Path) -> bool:
    """Whether the header lacks the word "MAP" or the byte order, as older ones do."""
    with path.open("rb") as file:
        header = file.read(216)
    return header[208:211] != b"MAP" or not any(header[212:216])
