"""Leica LIF. Each image of a project is a scene."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import liffile

from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Optics, Source, by_planes, number, pick
from torchpwp.io.units import in_microns


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open one scene of a LIF file."""
    file = files.enter_context(liffile.LifFile(path))
    images = [image for image in file.images if not image.is_flim]
    names = [image.name for image in images]
    named = {
        scene.name if names.count(scene.name) == 1 else str(i): scene
        for i, scene in enumerate(images)
    }
    if name is not None and name not in named and name.isdecimal() and int(name) < len(images):
        name = list(named)[int(name)]
    image = named[pick({key: scene.shape for key, scene in named.items()}, name)]
    block = image.memory_block
    if block.offset + block.size > path.stat().st_size:
        raise ValueError("it is cut off")
    source = by_planes(
        image.sizes, image.dtype, lambda place: image.frame(**place), _metadata(image)
    )
    if "Y" in source.axes:
        return source
    # An XZ scan is a picture too, with the depth for its rows.
    spacing = {axis.replace("Z", "Y"): size for axis, size in source.metadata.spacing.items()}
    metadata = dataclasses.replace(source.metadata, spacing=spacing, optics=Optics())
    return dataclasses.replace(source, axes=source.axes.replace("Z", "Y"), metadata=metadata)


def _metadata(image: Any) -> Metadata:
    """Read a scene's voxel size, channels, optics and times."""
    places = {
        axis: centres
        for axis, centres in image.coords.items()
        if axis in tuple("ZYX") and len(centres) > 1
    }
    spacing = in_microns({axis: (centres[1] - centres[0], "m") for axis, centres in places.items()})

    def setting(key: str) -> str | None:
        found = image.xml_element.find(f".//*[@{key}]")
        return None if found is None else found.get(key)

    optics = Optics(
        number(setting("NumericalAperture")),
        number(setting("RefractionIndex")),
        confocal=setting("Pinhole") is not None,
        pinhole=number(setting("PinholeAiry")),
    )
    channels = image.xml_element.findall(
        "./Data/Image/ImageDescription/Channels/ChannelDescription"
    )
    names = tuple(channel.get("LUTName", "") for channel in channels) if "C" in image.sizes else ()
    unit, placement = "um" if spacing else "", Placement()
    if len(times := image.coords.get("T", ())) > 1:
        placement = placement.timed(times[1] - times[0], times[0], 1)
    return Metadata(spacing, unit, ome=True, channels=names, optics=optics, placement=placement)
