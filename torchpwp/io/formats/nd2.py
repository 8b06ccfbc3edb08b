"""Nikon ND2. Each stage position is a scene."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Optics, Source, by_planes, number, pick


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open one stage position of an ND2 file."""
    file = files.enter_context(nd2.ND2File(path))
    sizes = {axis: size for axis, size in file.sizes.items() if axis != "P"}
    scene = int(pick({str(i): tuple(sizes.values()) for i in range(file.sizes.get("P", 1))}, name))
    loops = {axis: size for axis, size in file.sizes.items() if axis not in "CYXS"}

    def frame_at(place: dict[str, int]) -> int:
        where = [(place | {"P": scene}).get(axis, 0) for axis in loops]
        return int(np.ravel_multi_index(where, list(loops.values()))) if where else 0

    def plane(place: dict[str, int]) -> np.ndarray:
        frame = file.read_frame(frame_at(place))
        return np.array(frame[place["C"]] if "C" in place else frame)

    metadata = _metadata(file)
    if metadata.channels and (steps := loops.get("T", 1) - 1):
        # The frames' own times, since the planned period is 0 for "as fast as possible".
        with contextlib.suppress(LookupError):  # A run that was stopped lacks its last frames.
            frames = (file.frame_metadata(frame_at({"T": at})) for at in (0, steps))
            first, last = (frame.channels[0].time.relativeTimeMs for frame in frames)
            placement = Placement().timed((last - first) / steps, first, 1e-3)
            metadata = dataclasses.replace(metadata, placement=placement)
    return by_planes(sizes, file.dtype, plane, metadata)


def _metadata(file: Any) -> Metadata:
    """Read the voxel size, the channels and the optics."""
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
    return Metadata(spacing, "um" if spacing else "", ome=True, channels=names, optics=optics)
