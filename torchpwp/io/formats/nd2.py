"""Nikon ND2. Each stage position is a scene."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Optics, Source, by_planes, number, pick


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    file = files.enter_context(nd2.ND2File(path))
    sizes = {axis: size for axis, size in file.sizes.items() if axis != "P"}
    scene = int(pick({str(i): tuple(sizes.values()) for i in range(file.sizes.get("P", 1))}, name))
    loops = {axis: size for axis, size in file.sizes.items() if axis not in "CYXS"}

    def plane(place: dict[str, int]) -> np.ndarray:
        where = [(place | {"P": scene})[axis] for axis in loops]
        frame = file.read_frame(
            int(np.ravel_multi_index(where, list(loops.values()))) if where else 0
        )
        return np.array(frame[place["C"]] if "C" in place else frame)

    return by_planes(sizes, file.dtype, plane, _metadata(file))


def _metadata(file: Any) -> Metadata:
    if not (channels := getattr(file.metadata, "channels", None)):
        return Metadata(ome=True)
    known, scope = channels[0].volume.axesCalibrated, channels[0].microscope
    spacing = {
        axis: size for axis, size, ok in zip("XYZ", file.voxel_size(), known, strict=True) if ok
    }
    optics = Optics(
        number(scope.objectiveNumericalAperture),
        number(scope.immersionRefractiveIndex),
        tuple(number(entry.channel.emissionLambdaNm) for entry in channels),
        tuple(number(entry.channel.excitationLambdaNm) for entry in channels),
        any("onfocal" in flag for flag in scope.modalityFlags),
        pinhole_sizes=tuple(number(entry.microscope.pinholeDiameterUm) for entry in channels),
        magnification=number(scope.objectiveMagnification),
        multiphoton="multiphoton" in scope.modalityFlags,
    )
    names = tuple(entry.channel.name for entry in channels)
    unit, placement = "um" if spacing else "", Placement()
    for times in (loop.parameters for loop in file.experiment if loop.type == "TimeLoop"):
        placement = placement.timed(times.periodDiff.avg or times.periodMs, times.startMs, 1e-3)
    return Metadata(spacing, unit, ome=True, channels=names, optics=optics, placement=placement)
