"""TIFF: plain, multi-page, ImageJ and OME."""

from __future__ import annotations

import contextlib
import logging
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchpwp._io.source import Index, Metadata, Result, Source, pick

_UNITS = {2: "inch", 3: "cm"}
_MICRONS = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "micron": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}


class _Complaints(logging.Handler):
    """tifffile logs a cut-off stack and goes on with the pages that are left."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(re.sub("<.*?> ", "", record.getMessage()))


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    files.callback(logger.removeHandler, complaints)
    file = files.enter_context(tifffile.TiffFile(path))
    everything, _ = file.series, len(file.pages)
    if damage := [m for m in complaints.messages if re.search("page offset|corrupt|missing", m)]:
        raise ValueError(f"it is truncated or damaged: {damage[0]}")
    alike = len({(series.shape, series.dtype) for series in everything}) == 1
    if name is None and len(everything) == len(file.pages) > 1 and alike and not file.is_ome:
        series = everything[0]  # Frames that were appended one by one.
        pages: Any = file.pages
        shape, axes = (len(everything), *series.shape), "I" + series.axes
    else:
        series = everything[int(pick({str(i): s.shape for i, s in enumerate(everything)}, name))]
        pages, shape, axes = series, tuple(series.shape), series.axes
    keyframe, last = series.keyframe, pages[-1]
    ends = [] if last is None else np.add(last.dataoffsets, last.databytecounts)
    if last is not None and max(ends, default=0) > last.parent.filehandle.size:
        raise ValueError("it is truncated: its pixels reach beyond its end")
    alpha = "S" in axes and keyframe.photometric == 2 and keyframe.extrasamples in ((1,), (2,))
    # NumPy arrays of four frames are saved as planar RGBA by default, and have no alpha.
    alpha = alpha and axes.endswith("S")

    def read_part(index: Index) -> np.ndarray:
        if alpha and isinstance(index[-1], slice):
            index = (*index[:-1], slice(3))
        if pages is series and series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(file.byteorder)
            return np.array(np.memmap(path, dtype, "r", series.dataoffset, shape)[index])
        outer = next(n for n in range(len(shape)) if math.prod(shape[n:]) == keyframe.size)
        numbers = np.arange(math.prod(shape[:outer])).reshape(shape[:outer])[index[:outer]]
        parts = [
            np.array(pages[int(n)].asarray().reshape(shape[outer:])[index[outer:]])
            for n in np.ravel(numbers)
        ]
        return np.stack(parts).reshape(np.shape(numbers) + parts[0].shape)

    return Source(
        (*shape[:-1], 3) if alpha else shape,
        series.dtype,
        read_part,
        axes,
        _metadata(file, keyframe),
        notes=("the alpha channel was left out",) if alpha else (),
    )


def _metadata(file: tifffile.TiffFile, page: Any) -> Metadata:
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata or "").find(".//{*}Pixels")
        given = {} if pixels is None else pixels.attrib
        spacing = {
            axis: float(size) * _MICRONS.get(given.get(f"PhysicalSize{axis}Unit", "µm"), 1.0)
            for axis in "ZYX"
            if (size := given.get(f"PhysicalSize{axis}"))
        }
        return Metadata(spacing, "um", ome=True)
    imagej = file.imagej_metadata or {}
    unit = imagej.get("unit", _UNITS.get(page.resolutionunit, "")).replace("\\u00B5", "u")
    across, down = page.resolution
    if not (across > 0 and down > 0) or (
        across == down == 1 and "unit" not in imagej and "spacing" not in imagej
    ):
        return Metadata()
    depth = {"Z": abs(float(imagej["spacing"]))} if imagej.get("spacing") else {}
    return Metadata({**depth, "Y": 1 / down, "X": 1 / across}, unit)


def write(path: Path, result: Result) -> None:
    spacing, unit = result.metadata.spacing, result.metadata.unit
    axes = re.sub("^[QI]YX$", "ZYX", result.axes) if spacing else result.axes
    colour = axes.endswith("YXS")
    tags: dict[str, Any] = {"axes": axes}
    options: dict[str, Any] = {"bigtiff": 4 * math.prod(result.shape) > 2**32 - 2**25, "ome": False}
    if "X" in spacing and "Y" in spacing:
        options["resolution"] = (1 / spacing["X"], 1 / spacing["Y"])
        options["resolutionunit"] = {name: code for code, name in _UNITS.items()}.get(unit, 1)
    if result.metadata.ome and set(axes) <= set("TZCYXS"):
        options["ome"] = True
        tags |= {f"PhysicalSize{axis}": size for axis, size in spacing.items()}
    elif spacing:
        options["imagej"] = bool(re.fullmatch("T?Z?C?YX", axes)) and not options["bigtiff"]
        tags |= {"unit": unit.replace("µ", "u")} if unit else {}
        tags |= {"spacing": spacing["Z"]} if "Z" in spacing else {}
    elif result.metadata.fits_header:
        tags["fits_header"] = result.metadata.fits_header
    page = result.shape[-3 if colour else -2 :]
    with path.open("wb") as file:
        tifffile.imwrite(
            file,
            (plane for block in result.blocks for plane in block.reshape(-1, *page)),
            shape=result.shape,
            dtype="float32",
            photometric="rgb" if colour and page[-1] == 3 else "minisblack",
            planarconfig="contig" if colour else None,
            metadata=tags,
            **options,
        )
