"""FITS, plain, gzipped or tile-compressed."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from torchpwp._io.source import Index, Metadata, Result, Source, pick

# These describe the stored numbers, and would be wrong for the result.
_STALE = "BSCALE BZERO BLANK BUNIT CHECKSUM DATASUM DATAMIN DATAMAX EXTNAME EXTVER INHERIT"
_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    units = files.enter_context(fits.open(path, memmap=False))
    images = {str(i): unit for i, unit in enumerate(units) if unit.is_image and unit.shape}
    names = [unit.name for unit in images.values()]
    labelled = {u.name if u.name and names.count(u.name) == 1 else i: u for i, u in images.items()}
    unit = images.get(name or "")
    if unit is None:
        unit = labelled[pick({key: u.shape for key, u in labelled.items()}, name and name.upper())]
    header = unit.header.copy(strip=True)
    if unit is not units[0] and not units[0].shape:
        header.extend(units[0].header, strip=True, unique=True)
    for key in _STALE.split():
        header.remove(key, ignore_missing=True, remove_all=True)

    def read_part(index: Index) -> np.ndarray:
        # An integer on the last axis would make astropy read pixel by pixel.
        return np.asarray(unit.section[(*index[:-2], ...)][(..., *index[-2:])])

    dtype = np.dtype(_TYPES[unit.header["BITPIX"]])
    return Source(unit.shape, dtype, read_part, metadata=_metadata(header))


def _metadata(header: Any) -> Metadata:
    sizes = {axis: header.get(f"CDELT{n}") for n, axis in enumerate("XYZ", 1)}
    spacing = {
        axis: abs(size) for axis, size in sizes.items() if isinstance(size, int | float) and size
    }
    if header.get("CUNIT3") != header.get("CUNIT1"):
        spacing.pop("Z", None)
    return Metadata(spacing, str(header.get("CUNIT1", "")), header.tostring(padding=False))


def write(path: Path, result: Result) -> None:
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(result.shape)})
    for number, size in enumerate(reversed(result.shape), 1):
        header[f"NAXIS{number}"] = size
    if result.metadata.fits_header:
        header.extend(fits.Header.fromstring(result.metadata.fits_header), strip=True)
    else:
        for number, axis in enumerate(reversed(result.axes), 1):
            if axis in result.metadata.spacing:
                header[f"CDELT{number}"] = result.metadata.spacing[axis]
                header[f"CUNIT{number}"] = result.metadata.unit.replace("µ", "u").replace(
                    "micron", "um"
                )
    with path.open("wb") as file:
        file.write(header.tostring().encode("ascii"))
        for block in result.blocks:
            file.write(block.astype(">f4").tobytes())
        file.write(bytes(-file.tell() % 2880))
