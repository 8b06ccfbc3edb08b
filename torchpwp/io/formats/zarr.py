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

from torchpwp.io.source import Metadata, Result, Source, pick
from torchpwp.io.units import in_microns, microns

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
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
    pyramid = attributes["multiscales"][0]
    axes = [
        axis if isinstance(axis, dict) else {"name": axis}
        for axis in pyramid.get("axes", "tczyx"[-array.ndim :])
    ]
    letters = _letters(axes)
    steps = [
        *pyramid["datasets"][0].get("coordinateTransformations", []),
        *pyramid.get("coordinateTransformations", []),
    ]
    scale = np.prod([np.ones(array.ndim), *(step["scale"] for step in steps if "scale" in step)], 0)
    sizes = zip(letters, scale, axes, strict=True)
    spacing = in_microns(
        {letter: (size, axis.get("unit") or "") for letter, size, axis in sizes if letter in "ZYX"}
    )
    names = tuple(
        channel.get("label", "") for channel in (attributes.get("omero") or {}).get("channels", [])
    )
    metadata = Metadata(spacing, "um" if spacing else "", ome=True, channels=names)
    return Source(
        array.shape, array.dtype, lambda index: np.asarray(array[index]), letters, metadata
    )


def _letters(axes: list[dict[str, Any]]) -> str:
    """By their type. Only where that is missing, or names all of space as we do, by their name."""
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
    return dict(group.attrs.get("ome", group.attrs))


def _images_in(group: Any) -> dict[str, Any]:
    """The series of a converted file, or the fields of a plate."""
    found: dict[str, Any] = {}
    for key, child in sorted(group.groups()):
        inner = {"": child} if "multiscales" in _attributes(child) else _images_in(child)
        found |= {f"{key}/{rest}".rstrip("/"): image for rest, image in inner.items()}
    return found


def check(shape: tuple[int, ...], axes: str) -> None:
    named = Result(shape, axes, iter(()), Metadata()).microscope_axes().replace("S", "C")
    if len(set(named)) < len(named) or not set(named) <= set(_KINDS):
        raise ValueError(f"OME-Zarr cannot hold the axes {axes}")


def write(path: Path, result: Result) -> None:
    axes, metadata = result.microscope_axes().replace("S", "C"), result.metadata
    ordered = sorted(axes, key=list(_KINDS).index)
    shape = [result.shape[axes.index(axis)] for axis in ordered]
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
            array[tuple(map(where.get, ordered))] = block[tuple(cuts)].transpose(order)
    spacing = {
        axis: size * (microns(metadata.unit) or 1) for axis, size in metadata.spacing.items()
    }
    unit = {"unit": "micrometer"} if microns(metadata.unit) else {}
    scale = {"type": "scale", "scale": [spacing.get(axis, 1.0) for axis in ordered]}
    described = [
        {"name": a.lower(), "type": _KINDS[a], **(unit if a in spacing else {})} for a in ordered
    ]
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": described, "datasets": datasets}]
    if names := result.channel_names():
        window = {"min": 0, "max": 65535, "start": 0, "end": 255}
        group.attrs["omero"] = {
            "channels": [{"label": n, "color": "FFFFFF", "window": window} for n in names]
        }
