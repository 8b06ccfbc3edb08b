"""MRC, with the angle list that lies beside a tilt series."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from torchpwp.io.source import Metadata, Result, Source, in_memory
from torchpwp.io.text import read_angle_list
from torchpwp.io.units import microns

_IMOD_FIELDS, _IMOD_STAMP = 152, int.from_bytes(b"IMOD", "little")
_ANGLE_LISTS = (".tlt", ".rawtlt")  # The refined angles first.


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    file = files.enter_context(
        mrcfile.mmap(path, "r", permissive=True) if _lacks_stamp(path) else mrcfile.mmap(path, "r")
    )
    if (data := file.data) is None:
        raise ValueError("it is cut off, or not an MRC file")
    if data.dtype == np.int8 and _holds_unsigned_bytes(file.header):
        data = data.view(np.uint8)
    sizes = {axis: float(file.voxel_size[axis.lower()]) for axis in "ZYX"[-min(data.ndim, 3) :]}
    spacing = {axis: 1e-4 * size for axis, size in sizes.items() if size > 0}  # From ångströms.
    axes, companions = "Q" * (data.ndim - 3) + "ZYX"[-min(data.ndim, 3) :], {}
    if (lists := linked(path)) and data.ndim == 3:
        axes, companions = "VYX", {"angles": in_memory(np.deg2rad(read_angle_list(lists[0])))}
    metadata = Metadata(spacing, "um" if spacing else "")
    return Source(
        data.shape, data.dtype, lambda i: np.array(data[i]), axes, metadata, companions=companions
    )


def check(shape: tuple[int, ...], axes: str) -> None:
    if len(shape) > 4 or axes[-1] != "X":
        raise ValueError(f"MRC holds up to 4 axes that end in X, and not {axes}")


def write(path: Path, result: Result) -> None:
    """A size with no unit is written as it is."""
    result = result.with_planes_last()
    spacing, factor = result.metadata.spacing, 1e4 * (microns(result.metadata.unit) or 1e-4)
    with mrcfile.new_mmap(path, result.shape, mrc_mode=2, overwrite=True) as file:
        values, done, extremes, sums = file.data.reshape(-1), 0, [], np.zeros(2)
        for block in result.blocks:
            values[done : (done := done + block.size)] = block.ravel()
            extremes += [block.min(), block.max()]
            sums += block.sum(dtype=float), np.square(block).sum(dtype=float)
        mean, square = sums / done
        file.header.dmin, file.header.dmax = min(extremes), max(extremes)
        file.header.dmean, file.header.rms = mean, max(square - mean**2, 0) ** 0.5
        file.voxel_size = tuple(factor * spacing.get(axis, 0) for axis in "XYZ")


def linked(path: Path) -> list[Path]:
    return list(filter(Path.is_file, map(path.with_suffix, _ANGLE_LISTS)))


def _holds_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed. IMOD says which they are, and older programs do not."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_FIELDS)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(header.dmin >= 0 and header.dmax > 127)


def _lacks_stamp(path: Path) -> bool:
    """Older microscopes leave out the word "MAP" and the byte order."""
    with path.open("rb") as file:
        header = file.read(216)
    return header[208:211] != b"MAP" or not any(header[212:216])
