"""What OME, Zeiss LSM and ImageJ say of a TIFF's pixels."""

from __future__ import annotations

import re
from typing import Any
from xml.etree import ElementTree

import tifffile

from torchpwp.io.source import Metadata, Optics, number
from torchpwp.io.units import in_microns, ratio

UNITS = {2: "inch", 3: "cm"}
# Between the objective's image and the pinhole: in an LSM 510, and in an LSM 710 or later.
_LSM_510, _LSM_710 = 3.33, 1.9048


def described(file: tifffile.TiffFile, page: Any, series: int) -> Metadata:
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

    unit = spelled("unit", UNITS.get(page.resolutionunit, "")).replace("µ", "u")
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
