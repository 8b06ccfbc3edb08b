"""NIfTI-1 and 2. Their first axis runs fastest, so an array's axes come in reverse."""

from __future__ import annotations

import contextlib
import gzip
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torchpwp.io.source import Metadata, Result, Source, check_length, transposed
from torchpwp.io.units import microns

_UNITS = {"meter": "m", "mm": "mm", "micron": "um"}
_MOST_PACKED = 1032  # Deflate's greatest ratio.
_LONGEST = 2**15 - 1  # Of an axis in NIfTI-1.


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    image: Any = nibabel.load(path)
    shape, data = image.shape, image.dataobj
    scaled = (data.slope, data.inter) != (1, 0)
    packing = _MOST_PACKED if path.suffix.lower() == ".gz" else 1
    check_length(packing * path.stat().st_size - data.offset, shape, data.dtype)
    axes = "XYZT".ljust(len(shape), "Q")[: len(shape)]
    spacing = {a: float(size) for a, size in zip("XYZ", image.header.get_zooms(), strict=False)}
    metadata = Metadata(spacing, _UNITS.get(image.header.get_xyzt_units()[0], ""))
    dtype = np.dtype(float) if scaled else data.dtype
    stored = Source(shape, dtype, lambda index: np.asarray(data[index]), axes[::-1], metadata)
    return transposed(stored, tuple(range(len(shape)))[::-1])


def check(shape: tuple[int, ...], axes: str) -> None:
    if len(shape) > 7 or axes[-1] != "X":
        raise ValueError(f"NIfTI holds up to 7 axes that end in X, and not {axes}")


def write(path: Path, result: Result, *, packed: bool = False) -> None:
    """Our rows run against y, which the affine says."""
    result = result.with_planes_last()
    spacing, factor = result.metadata.spacing, microns(result.metadata.unit)
    sizes = [spacing.get(axis, spacing.get("X", 1)) * (factor or 1000) / 1000 for axis in "XYZ"]
    header = (nibabel.Nifti1Header if max(result.shape) <= _LONGEST else nibabel.Nifti2Header)()
    header.set_data_dtype(np.float32)
    header.set_data_shape(result.shape[::-1])
    header.set_xyzt_units("mm" if factor else "unknown")
    affine = np.diag([sizes[0], -sizes[1], sizes[2], 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array([*result.shape[::-1], 1][:3]) - 1) / 2
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    with gzip.open(path, "wb", 1) if packed else path.open("wb") as file:
        header.write_to(file)
        for block in result.blocks:
            file.write(np.ascontiguousarray(block, np.float32).data)
