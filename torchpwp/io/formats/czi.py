"""Zeiss CZI. The tiles of a mosaic come stitched, with NaN where there is none."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Optics, Source, by_planes, number, pick
from torchpwp.io.units import in_microns

_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open one scene of a CZI file."""
    file = files.enter_context(czi.open_czi(str(path)))
    scenes = file.scenes_bounding_rectangle_no_pyramid or {
        None: file.total_bounding_rectangle_no_pyramid
    }
    named = {str(scene or 0): (scene, area) for scene, area in scenes.items()}
    scene, area = named[pick({key: (box.h, box.w) for key, (_, box) in named.items()}, name)]
    tiles = _tiles(file, scene, area)
    # Any axis may start at any number, and skip some.
    order = sorted({axis for tile in tiles for axis in tile.place}, key="TCZ".find)
    numbers = {axis: sorted({tile.place.get(axis, 0) for tile in tiles}) for axis in order}
    sizes = {axis: len(found) for axis, found in numbers.items() if len(found) > 1}
    planes: dict[tuple[int, ...], list[_Tile]] = {}
    for tile in tiles:
        planes.setdefault(tuple(tile.place.get(axis, 0) for axis in order), []).append(tile)
    layouts = {frozenset(tile.box for tile in found) for found in planes.values()}
    whole = len(planes) == math.prod(sizes.values()) and all(_covers(b, area) for b in layouts)
    dtype = np.result_type(*(_TYPES[tile.kind] for tile in tiles))
    if not whole:  # The gaps are NaN.
        dtype = np.result_type(dtype, "f4")
    sizes |= {"Y": area.h, "X": area.w} | ({"S": 3} if tiles[0].kind.startswith("Bgr") else {})

    def plane(place: dict[str, int]) -> np.ndarray:
        where = {axis: found[place.get(axis, 0)] for axis, found in numbers.items()}
        found = planes.get(tuple(where.values()), [])
        kind = (found or tiles)[0].kind
        pixels = file.read(roi=area, plane=where, scene=scene, pixel_type=kind)[..., ::-1]
        if whole:
            return pixels
        seen = np.full(pixels.shape, np.nan, dtype)
        for top, bottom, left, right in (tile.box for tile in found):
            seen[top:bottom, left:right] = pixels[top:bottom, left:right]
        return seen

    return by_planes(sizes, dtype, plane, _metadata(ElementTree.fromstring(file.raw_metadata)))


class _Tile(NamedTuple):
    """One block of pixels, with its plane and its place in the scene."""

    place: dict[str, int]
    box: tuple[int, int, int, int]  # Top, bottom, left and right, within the scene.
    kind: str


def _tiles(file: Any, scene: int | None, area: Any) -> list[_Tile]:
    """Return the scene's tiles at the pyramid's finest level."""
    tiles = []

    def add(_: int, block: Any) -> bool:
        place, box = block.coordinate.to_dict(), block.logicalRect
        if place.pop("S", scene) == scene and block.physicalSize.w >= box.w:
            top, left = box.y - area.y, box.x - area.x
            tiles.append(_Tile(place, (top, top + box.h, left, left + box.w), block.pixelType.name))
        return True

    file.enumerate_subblocks(add)
    if not tiles:
        raise ValueError("it holds no pixels")
    return tiles


def _covers(boxes: frozenset[tuple[int, int, int, int]], area: Any) -> bool:
    """Whether the boxes cover the whole area.

    This is tested on the grid of the tiles' edges, which is far smaller than the mosaic.
    """
    edges = np.array([*boxes, (0, area.h, 0, area.w)])
    rows, columns = (
        np.unique(e, return_inverse=True)[1].reshape(-1, 2) for e in np.hsplit(edges, 2)
    )
    covered = np.zeros((rows.max(), columns.max()), bool)
    for down, across in zip(rows[:-1], columns[:-1], strict=True):
        covered[slice(*down), slice(*across)] = True
    return bool(covered.all())


def _metadata(root: ElementTree.Element) -> Metadata:
    """Read the voxel size, the channels, the optics and the times from the file's XML."""
    distances = root.findall(".//Scaling/Items/Distance")
    spacing = in_microns({step.get("Id", ""): (step.findtext("Value"), "m") for step in distances})
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    modes = " ".join(channel.findtext("AcquisitionMode", "") for channel in channels)
    optics = Optics(
        number(root.findtext(".//Information/Instrument/Objectives/Objective/LensNA")),
        number(
            root.findtext(".//ObjectiveSettings/RefractiveIndex")
            or root.findtext(".//ImmersionRefractiveIndex")
        ),
        tuple(number(channel.findtext("EmissionWavelength")) for channel in channels),
        tuple(number(channel.findtext("ExcitationWavelength")) for channel in channels),
        "Confocal" in modes if modes.strip() else None,
        number(root.findtext(".//Channel/PinholeSizeAiry")),
        multiphoton="MultiPhoton" in modes,
    )
    names = tuple(channel.get("Name", "") for channel in channels)
    times = ".//Information/Image/Dimensions/T/Positions/Interval"
    interval, start = (root.findtext(f"{times}/{key}") for key in ("Increment", "Start"))
    unit, placement = "um" if spacing else "", Placement().timed(interval, start, 1)
    return Metadata(spacing, unit, ome=True, channels=names, optics=optics, placement=placement)
