"""NIfTI-1 and 2. Their first axis runs fastest, so an array's axes come in reverse."""

from __future__ import annotations

import contextlib
import dataclasses
import gzip
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np

from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Result, Source, check_length, transposed
from torchpwp.io.units import microns, seconds

_UNITS = {"meter": "m", "mm": "mm", "micron": "um"}
_MOST_PACKED = 1032  # Deflate's greatest ratio.
_LONGEST = 2**15 - 1  # Of an axis in NIfTI-1.
_PLACING = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "pixdim", "xyzt_units", "toffset"),
    *("dim_info", "slice_code", "slice_start", "slice_end", "slice_duration"),
)


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open a NIfTI file, with its axes in reverse."""
    image: Any = nibabel.load(path)
    shape, data, header = image.shape, image.dataobj, image.header
    scaled = (data.slope, data.inter) != (1, 0)
    packing = _MOST_PACKED if path.suffix.lower() == ".gz" else 1
    check_length(packing * path.stat().st_size - data.offset, shape, data.dtype)
    axes = "XYZT".ljust(len(shape), "Q")[: len(shape)]
    spacing = {a: float(size) for a, size in zip("XYZ", header.get_zooms(), strict=False)}
    unit = _UNITS.get(header.get_xyzt_units()[0], "")
    metadata = Metadata(spacing, unit, placement=_placement(header, spacing))
    dtype = np.dtype(float) if scaled else data.dtype
    stored = Source(shape, dtype, lambda index: np.asarray(data[index]), axes[::-1], metadata)
    return transposed(stored, tuple(range(len(shape)))[::-1])


def _placement(header: Any, spacing: dict[str, float]) -> Placement:
    """Read the placement from the sform, or else from the qform.

    With neither, the standard only scales the indices.
    """
    space = int(header["sform_code"] or header["qform_code"])
    native = {key: header[key].tolist() for key in _PLACING}
    placement = Placement(space=space, native={"nifti": native}).at({}, spacing)
    if space:
        placement = dataclasses.replace(placement, affine=header.get_best_affine().tolist())
    if header["dim"][0] < 4:
        return placement
    unit = seconds(header.get_xyzt_units()[1])
    return placement.timed(header["pixdim"][4], header["toffset"], unit)


def check(shape: tuple[int, ...], axes: str) -> None:
    """Raise if NIfTI cannot hold an array with these axes."""
    if len(shape) > 7 or axes[-1] != "X":
        raise ValueError(f"NIfTI holds up to 7 axes that end in X, and not {axes}")


def write(path: Path, result: Result, *, packed: bool = False) -> None:
    """Write a NIfTI file, which is gzipped if `packed`."""
    if not packed:
        with path.open("wb") as file:
            return _write(file, result)
    # The planes may come out of order, and gzip cannot seek.
    with tempfile.TemporaryFile(dir=path.parent) as plain, gzip.open(path, "wb", 1) as packing:
        _write(plain, result)
        plain.seek(0)
        return shutil.copyfileobj(plain, packing)


def _write(file: IO[bytes], result: Result) -> None:
    """Write the header, and each plane at its place in NIfTI's order of axes."""
    result, native = result.without_one_colour(), result.metadata.placement.native.get("nifti")
    result = result if native else result.with_planes_last()
    shape, axes = result.shape, result.axes
    order = list(range(len(shape)))
    if not native and len(shape) > 2:
        # The third axis is always space, and the fourth time.
        is_placed = result.metadata.placement.affine or result.metadata.placement.interval
        if is_placed and len(shape) < 7 and "Z" not in axes and axes[-3] in "TC":
            shape, axes = (*shape[:-2], 1, *shape[-2:]), f"{axes[:-2]}ZYX"
        order = sorted(range(len(shape)), key=lambda index: "TZYX".find(axes[index]))
    stored = [shape[index] for index in order]
    header = (nibabel.Nifti1Header if max(shape) <= _LONGEST else nibabel.Nifti2Header)()
    header.set_data_dtype(np.float32)
    header.set_data_shape(stored[::-1])
    if native:
        for key in _PLACING:
            header[key] = native[key]
    else:
        _place(header, result.metadata, has_time="T" in axes[:-2] and len(shape) > 3)
    header.write_to(file)
    start = file.tell()
    places = np.arange(np.prod(stored[:-2], dtype=int)).reshape(stored[:-2])
    places = places.transpose(np.argsort(order[:-2]).tolist())
    planes = (plane for block in result.blocks for plane in block.reshape(-1, *shape[-2:]))
    for place, plane in zip(places.ravel().tolist(), planes, strict=True):
        file.seek(start + 4 * place * plane.size)
        file.write(np.ascontiguousarray(plane, np.float32).data)


def _place(header: Any, metadata: Metadata, *, has_time: bool) -> None:
    """Write the affine and the times. An unplaced image is centred, with y against its rows."""
    spacing, placement, factor = metadata.spacing, metadata.placement, microns(metadata.unit)
    if placement.affine is None:
        sizes = [spacing.get(axis, spacing.get("X", 1)) for axis in "XYZ"]
        affine = np.diag([sizes[0], -sizes[1], sizes[2], 1.0])
        affine[:3, 3] = -affine[:3, :3] @ (header["dim"][1:4] - 1) / 2
    else:
        affine = np.array(placement.affine)
    affine[:3] *= (factor or 1000) / 1000
    header.set_sform(affine, placement.space)
    header.set_qform(affine, placement.space)
    if not np.allclose(header.get_qform(), affine, atol=1e-4 * np.abs(affine[:3, :3]).max()):
        header["qform_code"] = 0  # A qform holds no shear.
    is_timed = has_time and placement.interval is not None
    header.set_xyzt_units("mm" if factor else "unknown", "sec" if is_timed else "unknown")
    if is_timed:
        header["pixdim"][4], header["toffset"] = placement.interval, placement.start
