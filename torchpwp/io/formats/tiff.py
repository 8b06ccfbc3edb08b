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
from torchpwp.io.source import (
    Index,
    Metadata,
    Optics,
    Result,
    Source,
    number,
    pick,
    read_planes,
    rescaled,
)
from torchpwp.io.units import in_microns, microns, ratio

_MOST_BYTES = 2**32 - 2**25  # Of pixels in a classic TIFF, with room for tags, as in tifffile.
_DAMAGED = "it is truncated or damaged"
_BYTE_COUNTS = ("StripByteCounts", "TileByteCounts", "JPEGInterchangeFormatLength")
_UNITS = {2: "inch", 3: "cm"}
# Between the objective's image and the pinhole: in an LSM 510, and in an LSM 710 or later.
_LSM_510, _LSM_710 = 3.33, 1.9048


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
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
        _described(file, keyframe, [other is series for other in everything].index(True)),
        notes=(finding("alpha-dropped"),) if alpha else (),
    )
    return _calibrated(source, file.imagej_metadata or {})


def _check_whole(file: Any) -> None:
    """tifffile only logs these faults, and goes on with the pages that are left."""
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
    sized = page.is_frame or any(name in page.tags for name in _BYTE_COUNTS)
    if not (page.dataoffsets and sized):
        raise ValueError(f"{_DAMAGED}: a page does not say where its pixels are")


def _lacks_frames(file: Any, series: Any) -> bool:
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
    """With no handler at all, what tifffile logs would be printed."""
    logger, handler = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(handler)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(handler)


def _pixels(page: Any) -> np.ndarray:
    """A page of an OME set may lie in another file, which is not open."""
    _check_page(page)
    if not (handle := page.parent.filehandle).closed:
        return page.asarray()
    handle.open()
    try:
        return page.asarray()
    finally:
        handle.close()


def _calibrated(source: Source, imagej: dict[str, Any]) -> Source:
    """ImageJ's function from stored to true values. That is how it holds signed integers."""
    if "cf" not in imagej or source.dtype.kind != "u":
        return source
    if imagej["cf"] != 0:
        return dataclasses.replace(source, notes=(*source.notes, finding("calibration-ignored")))
    return rescaled(source, float(imagej.get("c1", 1)), float(imagej.get("c0", 0)))


def write(path: Path, result: Result) -> None:
    result = result.with_planes_last()
    spacing, unit, names = result.metadata.spacing, result.metadata.unit, result.channel_names()
    axes = re.sub("^[QI]YX$", "ZYX", result.axes) if spacing else result.axes
    ome = result.metadata.ome and re.fullmatch("[TZC]*(S?YX|YXS)", result.microscope_axes())
    axes = result.microscope_axes() if ome else axes
    interleaved, planar = axes.endswith("YXS"), axes.endswith("SYX") and result.shape[-3] == 3
    tags: dict[str, Any] = {"axes": axes}
    options: dict[str, Any] = {"bigtiff": 4 * math.prod(result.shape) > _MOST_BYTES, "ome": False}
    if "X" in spacing and "Y" in spacing:
        options["resolution"] = (1 / spacing["X"], 1 / spacing["Y"])
        options["resolutionunit"] = {name: code for code, name in _UNITS.items()}.get(unit, 1)
    if ome:
        options["ome"] = True
        if factor := microns(unit):
            tags |= {f"PhysicalSize{axis}": size * factor for axis, size in spacing.items()}
        tags |= {"Channel": {"Name": names}} if names else {}
    elif spacing or names:
        options["imagej"] = bool(re.fullmatch("T?Z?C?YX", axes)) and not options["bigtiff"]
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


def _described(file: tifffile.TiffFile, page: Any, series: int) -> Metadata:
    if file.is_ome:
        return _ome(ElementTree.fromstring(file.ome_metadata or ""), series)
    if lsm := file.lsm_metadata:
        spacing = in_microns({axis: (lsm.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"})
        names = tuple((lsm.get("ChannelColors") or {}).get("ColorNames", ()))
        return Metadata(spacing, "um", ome=True, channels=names, optics=_lsm_optics(lsm))
    return _imagej(file.imagej_metadata or {}, page)


def _ome(root: ElementTree.Element, series: int) -> Metadata:
    images = [
        image for image in root.findall("{*}Image") if image.find(".//{*}TiffData") is not None
    ]
    if series >= len(images) or (pixels := images[series].find("{*}Pixels")) is None:
        return Metadata(ome=True)
    spacing = in_microns(
        {
            a: (pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm"))
            for a in "ZYX"
        }
    )
    channels = pixels.findall("{*}Channel")
    settings = images[series].find("{*}ObjectiveSettings")
    used = {} if settings is None else settings.attrib
    lenses = [
        lens for lens in root.findall(".//{*}Objective") if used.get("ID") in (None, lens.get("ID"))
    ]
    lens = lenses[0].attrib if len(lenses) == 1 else {}

    def lengths(key: str, unit: str) -> tuple[float | None, ...]:
        return tuple(
            number(channel.get(key), ratio(channel.get(f"{key}Unit", unit), unit) or 0)
            for channel in channels
        )

    modes = "".join(channel.get("AcquisitionMode", "") for channel in channels)
    pinholes = lengths("PinholeSize", "um")
    optics = Optics(
        number(lens.get("LensNA")),
        number(used.get("RefractiveIndex")),
        lengths("EmissionWavelength", "nm"),
        lengths("ExcitationWavelength", "nm"),
        "Confocal" in modes if modes else any(pinholes) or None,
        pinhole_sizes=pinholes,
        magnification=number(lens.get("CalibratedMagnification", lens.get("NominalMagnification"))),
        multiphoton="MultiPhoton" in modes,
    )
    names = tuple(channel.get("Name", "") for channel in channels)
    return Metadata(spacing, "um", ome=True, channels=names, optics=optics)


def _lsm_optics(lsm: dict[str, Any]) -> Optics:
    scan, detectors, lines = lsm.get("ScanInformation") or {}, [], []
    for track in (track for track in scan.get("Tracks", ()) if track.get("Acquire", 1)):
        lasers = [
            laser for laser in track.get("IlluminationChannels", ()) if laser.get("Aquire", 1)
        ]
        for detector in (d for d in track.get("DetectionChannels", ()) if d.get("Acquire", 1)):
            detectors.append(detector)
            lines.append([laser.get("Wavelength", 0) for laser in lasers])
    bands = [(d.get("SpiWavelengthStart", 0), d.get("SpiWavelengthStop", 0)) for d in detectors]
    emission = [number(sum(band) / 2) if all(band) else None for band in bands]
    # Of several lasers, a dye takes the nearest below its own colour.
    excitation = [
        number(max([w for w in lit if w < (colour or 0)] or lit or [0]))
        for lit, colour in zip(lines, emission, strict=True)
    ]
    lens = re.search(r"([\d.]+)x/([\d.]+)\s*(\w*)", scan.get("Objective", ""))
    relay = _LSM_510 if "HFT" in str(scan.get("Tracks")) else _LSM_710  # Its beam splitters' name.
    return Optics(
        number(lens[2]) if lens else None,
        {"oil": 1.518, "w": 1.333, "water": 1.333}.get(lens[3].lower()) if lens else None,
        tuple(emission),
        tuple(excitation),
        confocal=True,
        pinhole_sizes=tuple(number(detector.get("PinholeDiameter")) for detector in detectors),
        magnification=number(lens[1], relay) if lens else None,
    )


def _imagej(imagej: dict[str, Any], page: Any) -> Metadata:
    def spelled(key: str, default: str) -> str:
        text = str(imagej.get(key, default))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), text)

    unit = spelled("unit", _UNITS.get(page.resolutionunit, "")).replace("µ", "u")
    across, down = page.resolution
    labels = imagej.get("Labels", ())
    labels = [labels] if isinstance(labels, str) else labels
    names = tuple(labels[: imagej["channels"]]) if "channels" in imagej else ()
    if not (across > 0 and down > 0) or (
        across == down == 1 and "unit" not in imagej and "spacing" not in imagej
    ):
        return Metadata(channels=names)
    # ImageJ leaves out a z-step of 1.
    step = imagej.get("spacing") or ("unit" in imagej and imagej.get("slices", 1) > 1)
    spacing = {"X": 1 / across}
    for axis, size in ("Y", 1 / down), ("Z", abs(float(step))):
        other = spelled(f"{axis.lower()}unit", unit)
        if size and (factor := 1 if other == unit else ratio(other, unit)):
            spacing[axis] = size * factor
    return Metadata(dict(reversed(spacing.items())), unit, channels=names)
