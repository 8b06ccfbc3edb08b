"""OME-Zarr: the finest level of an image. It is written in version 0.4, which most viewers read."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Result, Source, pick
from torchpwp.io.units import in_microns, microns, seconds

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open the finest level of one image, or a plain Zarr array."""
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return Source(root.shape, root.dtype, lambda index: np.asarray(root[index]))
    images = {"0": root} if "multiscales" in _attributes(root) else _images_in(root)
    arrays = {
        key: image[_attributes(image)["multiscales"][0]["datasets"][0]["path"]]
        for key, image in images.items()
    }
    chosen = pick({key: array.shape for key, array in arrays.items()}, name)
    array, attributes = arrays[chosen], _attributes(images[chosen])
    axes, steps = _coordinates(attributes, array.ndim)
    letters = _letters(axes)
    channels = (attributes.get("omero") or {}).get("channels", [])
    names = tuple("" if (label := c.get("label")) is None else str(label) for c in channels)
    spacing, placement = _placed(letters, [axis.get("unit") or "" for axis in axes], steps)
    metadata = Metadata(
        spacing, "um" if spacing else "", ome=True, channels=names, placement=placement
    )
    return Source(
        array.shape, array.dtype, lambda index: np.asarray(array[index]), letters, metadata
    )


def _coordinates(attributes: dict[str, Any], ndim: int) -> tuple[list[Any], list[Any]]:
    """Return the axes of the finest level, and the steps that take its indices to them."""
    pyramid = attributes["multiscales"][0]
    steps = list(pyramid["datasets"][0].get("coordinateTransformations", []))
    if systems := pyramid.get("coordinateSystems"):  # From 0.6 on. Further steps lead elsewhere.
        output = steps[0]["output"]
        name = output["name"] if isinstance(output, dict) else output
        axes = {system["name"]: system["axes"] for system in systems}[name]
        return axes, steps[0].get("transformations", steps)
    version = str(attributes.get("version") or pyramid.get("version", "0.1"))
    if "axes" not in pyramid and version not in ("0.1", "0.2"):
        raise ValueError(f"it is OME-Zarr {version}, and does not name its axes as 0.3 to 0.6 do")
    axes = pyramid.get("axes", "tczyx"[-ndim:])
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    return axes, steps + pyramid.get("coordinateTransformations", [])


def _placed(letters: str, units: list[str], steps: list[Any]) -> tuple[dict[str, float], Placement]:
    """Return the voxel's size and the placement, in µm along each axis that has a unit."""
    scale, shift = np.ones(len(letters)), np.zeros(len(letters))
    for step in steps:
        factor = np.array(step.get("scale", 1))
        scale, shift = scale * factor, shift * factor + step.get("translation", 0)
    native = dict(
        zip(letters, zip(scale.tolist(), shift.tolist(), units, strict=True), strict=True)
    )
    space = {axis: native[axis] for axis in "ZYX" if axis in native}
    spacing = in_microns({axis: (size, unit) for axis, (size, _, unit) in space.items()})
    placement = Placement(native={"zarr": native})
    if any(own != (1, 0, "") for own in space.values()):
        placement = placement.at(
            {axis: start * (microns(unit) or 1) for axis, (_, start, unit) in space.items()},
            {axis: size * (microns(unit) or 1) for axis, (size, _, unit) in space.items()},
        )
    interval, start, unit = native.get("T", (1, 0, ""))
    return spacing, placement.timed(interval, start, seconds(unit))


def _letters(axes: list[dict[str, Any]]) -> str:
    """Return a letter for each axis, chosen by its type.

    The name decides only where the type is missing, or where all spatial axes are named as ours
    are.
    """
    names = [name if (name := str(axis["name"]).upper()) in _KINDS else "Q" for axis in axes]
    kinds = [axis.get("type") or _KINDS.get(name) for axis, name in zip(axes, names, strict=True)]
    space = [name for name, kind in zip(names, kinds, strict=True) if kind == "space"]
    if sorted(space) != sorted(usual := "ZYX"[-len(space) :]):
        space = list(usual.rjust(len(space), "Q"))
    others, places = {"time": "T", "channel": "C"}, iter(space)
    return "".join(
        next(places) if kind == "space" else others.get(kind or "", "Q") for kind in kinds
    )


def linked(path: Path) -> Iterator[Path]:
    """Every folder and file of the store. Any of them may be a link to somewhere else."""
    seen = set()
    for folder, folders, names in os.walk(path, followlinks=True):
        yield Path(folder)
        folders.sort()
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
        else:
            seen.add(real)
            yield from (Path(folder, name) for name in names)


def _attributes(group: Any) -> dict[str, Any]:
    """Return a group's OME attributes, in any version."""
    return dict(group.attrs.get("ome", group.attrs))


def _images_in(group: Any) -> dict[str, Any]:
    """The series of a converted file, or the fields of a plate."""
    found: dict[str, Any] = {}
    for key, child in sorted(group.groups()):
        inner = {"": child} if "multiscales" in _attributes(child) else _images_in(child)
        found |= {f"{key}/{rest}".rstrip("/"): image for rest, image in inner.items()}
    return found


def check(shape: tuple[int, ...], axes: str) -> None:
    """Raise if OME-Zarr cannot hold an array with these axes."""
    named = Result(shape, axes, iter(()), Metadata()).microscope_axes().replace("S", "C")
    if len(set(named)) < len(named) or not set(named) <= set(_KINDS):
        raise ValueError(f"OME-Zarr cannot hold the axes {axes}")


def write(path: Path, result: Result) -> None:
    """Write an OME-Zarr image of one level."""
    axes = result.microscope_axes().replace("S", "C")
    ordered = sorted(axes, key=list(_KINDS).index)
    shape = [result.shape[axes.index(axis)] for axis in ordered]
    if path.is_file():
        path.unlink()
    group = zarr.open_group(path, mode="w", zarr_format=2)
    array = group.create_array(
        "0",
        shape=shape,
        dtype="float32",
        chunks=[
            min(size, 1024) if axis in "YX" else 1
            for axis, size in zip(ordered, shape, strict=True)
        ],
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    channels = shape[ordered.index("C")] if "C" in axes else 1
    extremes = np.full((channels, 2), np.nan)
    for count, block in enumerate(result.blocks):
        outer, inner = axes[: -block.ndim], axes[-block.ndim :]
        place = dict(
            zip(outer, map(int, np.unravel_index(count, result.shape[: len(outer)])), strict=True)
        )
        # One chunk at a time: after a failure, others would go on writing in their threads.
        steps = [array.chunks[ordered.index(axis)] for axis in inner]
        for corner in itertools.product(*map(range, itertools.repeat(0), block.shape, steps)):
            cuts = [slice(first, first + step) for first, step in zip(corner, steps, strict=True)]
            where = place | dict(zip(inner, cuts, strict=True))
            order = [inner.index(axis) for axis in ordered if axis in inner]
            array[tuple(map(where.get, ordered))] = chunk = block[tuple(cuts)].transpose(order)
            seen = extremes[where.get("C", 0)].reshape(2)
            seen[0] = np.fmin.reduce(chunk, None, initial=seen[0])
            seen[1] = np.fmax.reduce(chunk, None, initial=seen[1])
    group.attrs["multiscales"] = [_pyramid(ordered, result.metadata)]
    if names := result.channel_names():
        group.attrs["omero"] = {"channels": list(map(_channel, names, np.nan_to_num(extremes)))}


def _pyramid(axes: list[str], metadata: Metadata) -> dict[str, Any]:
    """Return the entry for `multiscales`: the axes with their scales and translations."""
    placement, factor = metadata.placement, microns(metadata.unit)
    known = placement.native.get("zarr")
    if known is None:
        origin, steps = placement.upright(factor or 1)
        sizes = {axis: size * (factor or 1) for axis, size in metadata.spacing.items()}
        known = {
            axis: (size, origin.get(axis, 0.0), "micrometer" if factor and axis in sizes else "")
            for axis, size in {**sizes, **steps}.items()
        }
        if placement.interval:
            known["T"] = placement.interval, placement.start, "second"
    scale, shift, units = zip(*(known.get(axis, (1.0, 0.0, "")) for axis in axes), strict=True)
    moves = [{"type": "scale", "scale": list(scale)}]
    if any(shift):
        moves.append({"type": "translation", "translation": list(shift)})
    described = [
        {"name": axis.lower(), "type": _KINDS[axis], **({"unit": unit} if unit else {})}
        for axis, unit in zip(axes, units, strict=True)
    ]
    datasets = [{"path": "0", "coordinateTransformations": moves}]
    return {"version": "0.4", "axes": described, "datasets": datasets}


def _channel(name: str, extremes: np.ndarray) -> dict[str, Any]:
    """Return a channel's entry, whose window viewers take as their limits of contrast."""
    low, high = extremes.tolist()
    high = high if high > low else low + 1
    window = {"min": min(low, 0), "max": high, "start": low, "end": high}
    return {"label": name, "color": "FFFFFF", "window": window}
