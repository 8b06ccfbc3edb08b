"""Read the metadata of ImageJ, OME and Zeiss LSM files, and write those of ImageJ and OME."""

from __future__ import annotations

import itertools
import re
from typing import Any
from xml.etree import ElementTree

import tifffile

from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Optics, number
from torchpwp.io.units import in_ascii, in_microns, microns, ratio, seconds

RESOLUTION_UNITS = {2: "inch", 3: "cm"}
# Between the objective's image and the pinhole: in an LSM 510, an LSM 700, and a 710 or later.
_LSM_510, _LSM_700, _LSM_710 = 3.33, 1.53, 1.9048
_SQUARE = 2 * 0.564  # The diameter of the circle that has the area of a square of side 1.
_IMAGEJ_PLACING = ("xorigin", "yorigin", "zorigin", "finterval", "tunit", "fps")
_PLANE_PLACING = ("DeltaT", "ExposureTime", "PositionX", "PositionY", "PositionZ")


def described(file: tifffile.TiffFile, page: Any, series: int, axes: str) -> Metadata:
    """Return the metadata of one series, which has these axes and begins with this page."""
    if file.is_ome:
        return _ome(ElementTree.fromstring(file.ome_metadata or ""), series, axes)
    if lsm := file.lsm_metadata:
        spacing = in_microns({axis: (lsm.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"})
        names = tuple((lsm.get("ChannelColors") or {}).get("ColorNames", ()))
        optics, placement = _lsm_optics(lsm), Placement().timed(lsm.get("TimeIntervall"), 0, 1)
        return Metadata(spacing, "um", ome=True, channels=names, optics=optics, placement=placement)
    return _imagej(file.imagej_metadata or {}, page)


def _ome(root: ElementTree.Element, series: int, axes: str) -> Metadata:
    """Read one image's voxel size, channels, optics and placement from the OME XML."""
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
    placement = _ome_placement(images[series], pixels, axes, spacing)
    return Metadata(spacing, "um", ome=True, channels=names, optics=optics, placement=placement)


def _ome_placement(
    image: ElementTree.Element, pixels: ElementTree.Element, axes: str, spacing: dict[str, float]
) -> Placement:
    """Read an OME image's place and time.

    The first plane's position is the origin, and its time the start.
    """
    planes = {
        tuple(int(plane.get(f"The{axis}", 0)) for axis in "TZC"): plane
        for plane in pixels.findall("{*}Plane")
    }

    def value(key: str, frame: int = 0, depth: int = 0) -> float | None:
        plane = planes.get((frame, depth, 0))
        if plane is None or key not in plane.attrib:
            return None
        unit = plane.get(f"{key}Unit")
        factor = seconds(unit or "s") if key == "DeltaT" else microns(unit or "um")
        return factor and factor * float(plane.attrib[key])

    sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in axes if axis in "TZC"}
    native: dict[str, Any] = {
        key: text for key, text in pixels.items() if key.startswith("TimeIncrement")
    }
    if date := image.findtext("{*}AcquisitionDate"):
        native["AcquisitionDate"] = date
    if planes:
        in_order = [planes.get(tuple(at.get(a, 0) for a in "TZC")) for at in _planes(sizes)]
        native["Plane"] = [
            {}
            if plane is None
            else {k: v for k, v in plane.items() if k.startswith(_PLANE_PLACING)}
            for plane in in_order
        ]
    placement = Placement(native={"ome": native})
    origin = {a: place for a in "XYZ" if (place := value(f"Position{a}")) is not None}
    if origin:
        second = value("PositionZ", depth=1)
        falls = second is not None and second < origin.get("Z", second)
        placement = placement.at(origin, spacing | ({"Z": -spacing.get("Z", 1)} if falls else {}))
    start, last = value("DeltaT") or 0.0, sizes.get("T", 1) - 1
    if step := number(
        native.get("TimeIncrement"), seconds(native.get("TimeIncrementUnit", "s")) or 0
    ):
        return placement.timed(step, start, 1)
    end = value("DeltaT", frame=last)
    return placement.timed((end - start) / last, start, 1) if last and end else placement


def _planes(sizes: dict[str, int]) -> list[dict[str, int]]:
    """Return the indices of each plane, in the order of the pages."""
    places = itertools.product(*map(range, sizes.values()))
    return [dict(zip(sizes, place, strict=True)) for place in places]


def ome_tags(metadata: Metadata, sizes: dict[str, int]) -> dict[str, Any]:
    """Return the voxel's size, the place and the time, for an array with these axes."""
    placement, factor = metadata.placement, microns(metadata.unit)
    tags: dict[str, Any] = {}
    if factor:
        tags |= {f"PhysicalSize{axis}": size * factor for axis, size in metadata.spacing.items()}
    places = _planes({axis: size for axis, size in sizes.items() if axis in "TZC"})
    native = placement.native.get("ome")
    if native is not None and len(native.get("Plane", places)) == len(places):
        return tags | native
    origin, steps = placement.upright(factor) if factor else ({}, {})
    if origin and min(steps["X"], steps["Y"]) < 0:  # Only the planes can run backwards.
        origin = {}
    if "Z" not in metadata.spacing and sizes.get("Z", 1) > 1:  # Their step is unknown.
        origin = {axis: at for axis, at in origin.items() if axis != "Z"}
    planes: list[dict[str, Any]] = [{} for _ in places]
    for plane, place in zip(planes, places, strict=True):
        for axis, first in origin.items():
            plane[f"Position{axis}"] = first + place.get(axis, 0) * steps[axis]
            plane[f"Position{axis}Unit"] = "µm"
        if placement.interval:
            plane["DeltaT"] = placement.start + place.get("T", 0) * placement.interval
    tags |= {"TimeIncrement": placement.interval} if placement.interval else {}
    return tags | ({"Plane": planes} if any(planes) else {})


def _lsm_optics(lsm: dict[str, Any]) -> Optics:
    """Read the objective, the wavelengths and the pinholes of an LSM file."""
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
    # The file does not name its model, but its beam splitters do. Only a 510 has round pinholes.
    tracks = str(scan.get("Tracks"))
    relay, shape = (_LSM_700 if "555/639" in tracks else _LSM_710), _SQUARE
    if "HFT" in tracks:
        relay, shape = _LSM_510, 1.0
    return Optics(
        number(lens[2]) if lens else None,
        {"oil": 1.518, "w": 1.333, "water": 1.333}.get(lens[3].lower()) if lens else None,
        tuple(emission),
        tuple(excitation),
        confocal=True,
        pinhole_sizes=tuple(number(d.get("PinholeDiameter"), shape) for d in detectors),
        magnification=number(lens[1], relay) if lens else None,
    )


def _imagej(imagej: dict[str, Any], page: Any) -> Metadata:
    """Read the voxel size, the channels and the placement of an ImageJ or a plain TIFF file."""

    def spelled(key: str, default: str) -> str:
        text = str(imagej.get(key, default))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), text)

    unit = spelled("unit", RESOLUTION_UNITS.get(page.resolutionunit, "")).replace("µ", "u")
    time_unit, (across, down) = spelled("tunit", "sec"), page.resolution
    labels = imagej.get("Labels", ())
    labels = [labels] if isinstance(labels, str) else labels
    names = tuple(labels[: imagej["channels"]]) if "channels" in imagej else ()
    if not (across > 0 and down > 0) or (
        across == down == 1 and "unit" not in imagej and "spacing" not in imagej
    ):
        return Metadata(channels=names, placement=_imagej_placement(imagej, {}, time_unit))
    # ImageJ leaves out a z-step of 1.
    step = imagej.get("spacing") or ("unit" in imagej and imagej.get("slices", 1) > 1)
    spacing = {"X": 1 / across}
    for axis, size in ("Y", 1 / down), ("Z", abs(float(step))):
        other = spelled(f"{axis.lower()}unit", unit)
        if size and (factor := 1 if other == unit else ratio(other, unit)):
            spacing[axis] = size * factor
    placement = _imagej_placement(imagej, spacing, time_unit)
    return Metadata(dict(reversed(spacing.items())), unit, channels=names, placement=placement)


def _imagej_placement(
    imagej: dict[str, Any], spacing: dict[str, float], time_unit: str
) -> Placement:
    """Read ImageJ's frame interval, and its origin: the pixel whose coordinates are 0."""
    native = {key: imagej[key] for key in _IMAGEJ_PLACING if key in imagej}
    if "tunit" in native:
        native["tunit"] = in_ascii(time_unit)
    placement = Placement(native={"imagej": native} if native else {})
    zeros = {axis: native.get(f"{axis.lower()}origin") for axis in "XYZ"}
    origin = {a: -at * spacing.get(a, 1) for a, at in zeros.items() if isinstance(at, int | float)}
    if origin:
        placement = placement.at(origin, spacing)
    return placement.timed(native.get("finterval"), 0, seconds(time_unit))


def imagej_tags(metadata: Metadata) -> dict[str, Any]:
    """Return the origin and the frame interval. ImageJ has no time of the first frame."""
    placement = metadata.placement
    if native := placement.native.get("imagej"):
        return native
    origin, steps = placement.upright(mirrors=False)
    tags = {f"{axis.lower()}origin": -at / steps[axis] for axis, at in origin.items() if at}
    return tags | ({"finterval": placement.interval} if placement.interval else {})
