"""TIFF: plain, multi-page, ImageJ, OME and Zeiss LSM, with what each says of its pixels."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchpwp._backend.diagnostic import finding
from torchpwp.io.formats.tiff_metadata import RESOLUTION_UNITS, described, imagej_tags, ome_tags
from torchpwp.io.source import (
    Index,
    Result,
    Source,
    pick,
    read_planes,
    rescaled,
)

_MOST_BYTES = 2**32 - 2**25  # Of pixels in a classic TIFF, with room for tags, as in tifffile.
_DAMAGED = "it is truncated or damaged"
_BYTE_COUNTS = ("StripByteCounts", "TileByteCounts", "JPEGInterchangeFormatLength")


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open one series of a TIFF file, or all its pages as a stack."""
    file = files.enter_context(_opened(path))
    everything = file.series[:1] if file.is_lsm else file.series  # The rest are thumbnails.
    _check_whole(file)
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
            stored = np.memmap(
                keyframe.parent.filehandle.path, dtype, "r", series.dataoffset, shape
            )
            return np.array(stored[index])
        outer = next(n for n in range(len(shape)) if math.prod(shape[n:]) == keyframe.size)
        return read_planes(lambda n: _pixels(pages[n]), shape, outer, index)

    source = Source(
        (*shape[:-1], 3) if alpha else shape,
        series.dtype,
        read_part,
        axes,
        described(file, keyframe, [other is series for other in everything].index(True), axes),
        notes=(finding("alpha-dropped"),) if alpha else (),
    )
    return _calibrated(source, file.imagej_metadata or {})


def _check_whole(file: Any) -> None:
    """Raise if pages are missing. tifffile only logs that, and goes on with the rest."""
    handle, width = file.filehandle, file.tiff.offsetsize
    handle.seek(file.pages.next_page_offset)
    # The pages of an old ScanImage file are counted from its size, and not followed.
    if handle.read(width) != bytes(width) and not (file.is_scanimage and file.pages[-1].is_virtual):
        raise ValueError(f"{_DAMAGED}: its list of pages breaks off after {len(file.pages)}")
    for series in file.series:
        # Only the pages of a generic series have all been parsed by now.
        for page in series if series.kind == "generic" else [series.keyframe]:
            _check_page(page)
            levels = page.subifds if series.kind == "generic" else None
            if levels and all(levels) and len(list(page.aspage().pages)) < len(levels):
                raise ValueError(f"{_DAMAGED}: a page lacks a level of its pyramid")
        if _lacks_frames(file, series):
            raise ValueError(f"{_DAMAGED}: its frames are not those that its metadata describe")


def _check_page(page: Any) -> None:
    """Raise if the page does not say where its pixels are."""
    sized = page.is_frame or any(name in page.tags for name in _BYTE_COUNTS)
    if not (page.dataoffsets and sized):
        raise ValueError(f"{_DAMAGED}: a page does not say where its pixels are")


def _lacks_frames(file: Any, series: Any) -> bool:
    """Whether the series has fewer frames than the file's metadata describe."""
    if series.kind == "mmstack":
        summary = file.micromanager_metadata["Summary"]
        sizes = (int(summary.get(key, 1)) for key in ("Positions", "Frames", "Slices", "Channels"))
        if len(series) < math.prod(sizes):
            return True
    if series.kind in ("ome", "mmstack"):
        return any(page is None for page in series)
    if series.kind == "generic" and file.is_shaped:
        # A shape that does not even fit the page was left behind by an editor, and does no harm.
        first = file.pages.first
        shape = re.findall(r"shape\W+([\d, ]*)", first.shaped_description)[0]
        return math.prod(map(int, re.findall(r"\d+", shape))) % first.size == 0
    return series.kind == "generic" and file.is_imagej


def linked(path: Path) -> Iterator[Path]:
    """The other files of an OME or Micro-Manager set, and the one that holds its metadata."""
    folder = path.resolve().parent  # As tifffile looks for them.
    with _opened(path) as file:
        if file.is_micromanager:
            prefix = glob.escape(re.split("_MMStack|_?NDTiffStack", file.filename)[0])
            for pattern in f"{prefix}_MMStack*.tif", f"{prefix}*NDTiffStack*.tif", "NDTiff.index":
                yield from folder.glob(pattern)
        if not file.is_ome:
            return
        root = ElementTree.fromstring(file.ome_metadata or "")
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        yield (companion := folder / pointer.attrib["MetadataFile"])
        if companion.suffix.lower() == ".ome":
            root = ElementTree.parse(companion).getroot()
        else:
            with _opened(companion) as file:
                root = ElementTree.fromstring(file.ome_metadata or "")
    for name in {uuid.get("FileName", "") for uuid in root.iterfind(".//{*}UUID")} - {""}:
        yield folder / name


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open the file, and keep tifffile's log from being printed."""
    logger, handler = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(handler)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(handler)


def _pixels(page: Any) -> np.ndarray:
    """Read one page's pixels.

    A page of an OME set may lie in another file, which is not open.
    """
    _check_page(page)
    if not (handle := page.parent.filehandle).closed:
        return page.asarray()
    handle.open()
    try:
        return page.asarray()
    finally:
        handle.close()


def _calibrated(source: Source, imagej: dict[str, Any]) -> Source:
    """Apply ImageJ's linear calibration, which is also how it holds signed integers."""
    if "cf" not in imagej or source.dtype.kind != "u":
        return source
    if imagej["cf"] != 0:
        return dataclasses.replace(source, notes=(*source.notes, finding("calibration-ignored")))
    return rescaled(source, float(imagej.get("c1", 1)), float(imagej.get("c0", 0)))


def write(path: Path, result: Result) -> None:
    """Write an OME, an ImageJ or a plain TIFF file, whichever suits the axes and the metadata."""
    result = (result.without_one_colour() if result.axes[-1] == "S" else result).with_planes_last()
    spacing, unit, names = result.metadata.spacing, result.metadata.unit, result.channel_names()
    axes = re.sub("^[QI]YX$", "ZYX", result.axes) if spacing else result.axes
    bigtiff, placing = 4 * math.prod(result.shape) > _MOST_BYTES, imagej_tags(result.metadata)
    axes = re.sub("^[QI]YX$", "ZYX", axes) if placing else axes
    imagej = bool(re.fullmatch("T?Z?C?YX", axes)) and not bigtiff
    ome = result.metadata.ome or (bool(placing) and not imagej)
    ome = ome and bool(re.fullmatch("[TZC]*(S?YX|YXS)", result.microscope_axes()))
    axes = result.microscope_axes() if ome else axes
    interleaved, planar = axes.endswith("YXS"), axes.endswith("SYX") and result.shape[-3] == 3
    tags: dict[str, Any] = {"axes": axes}
    options: dict[str, Any] = {"bigtiff": bigtiff, "ome": False}
    if "X" in spacing and "Y" in spacing:
        options["resolution"] = (1 / spacing["X"], 1 / spacing["Y"])
        options["resolutionunit"] = {name: code for code, name in RESOLUTION_UNITS.items()}.get(
            unit, 1
        )
    if ome:
        options["ome"] = True
        tags |= ome_tags(result.metadata, dict(zip(axes, result.shape, strict=True)))
        tags |= {"Channel": {"Name": names}} if names else {}
    elif spacing or names or placing:
        options["imagej"] = imagej
        tags |= placing
        tags |= {"unit": unit} if unit else {}
        tags |= {"spacing": spacing["Z"]} if "Z" in spacing else {}
        tags |= {"Labels": names * (math.prod(result.shape[:-2]) // len(names))} if names else {}
    elif result.metadata.fits_header:
        tags["fits_header"] = result.metadata.fits_header
    page = result.shape[-3 if interleaved or planar else -2 :]
    pages = (plane for block in result.blocks for plane in block.reshape(-1, *page[planar:]))
    with path.open("wb") as file:
        tifffile.imwrite(
            file,
            map(np.stack, zip(pages, pages, pages, strict=True)) if planar else pages,
            shape=result.shape,
            dtype="float32",
            photometric="rgb" if planar or (interleaved and page[-1] == 3) else "minisblack",
            planarconfig="contig" if interleaved else "separate" if planar else None,
            metadata=tags,
            **options,
        )
