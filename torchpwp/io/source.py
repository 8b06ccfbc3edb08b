"""An array in a file, known from its header and read piece by piece."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchpwp._backend.diagnostic import Diagnostic
from torchpwp._backend.messages import nearest
from torchpwp.io.placement import Placement

Index = tuple[int | slice, ...]
_NOWHERE = Placement()  # A default on the class serves the pickles that have no placement too.


@dataclass(frozen=True)
class Optics:
    """What a microscope's file says of its PSF. Wavelengths are in nm, one for each channel."""

    aperture: float | None = None
    refractive_index: float | None = None
    emission: tuple[float | None, ...] = ()
    excitation: tuple[float | None, ...] = ()
    confocal: bool | None = None
    pinhole: float | None = None  # In Airy units.
    pinhole_sizes: tuple[float | None, ...] = ()  # Or each channel's own diameter, in µm,
    magnification: float | None = None  # with that from the sample to the pinhole.
    multiphoton: bool = False


def number(text: Any, factor: float = 1.0) -> float | None:
    """A positive value of a header, which may be missing or anything."""
    try:
        value = float(text) * factor
    except (TypeError, ValueError):
        return None
    return value if 0 < value < np.inf else None


@dataclass(frozen=True)
class Metadata:
    """What a file says about its array, beyond the values and their axes."""

    spacing: dict[str, float] = field(default_factory=dict)  # A pixel's size, by axis letter.
    unit: str = ""
    fits_header: str = ""  # It holds the sky coordinates.
    ome: bool = False
    channels: tuple[str, ...] = ()
    optics: Optics = Optics()
    placement: Placement = _NOWHERE


@dataclass(frozen=True)
class Source:
    """An array that is read in parts, by `read(index)`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    axes: str = ""  # One letter per axis, if the file names them.
    metadata: Metadata = field(default_factory=Metadata)
    streams: bool = True  # False if any read loads the whole array.
    column_major: bool = False  # MATLAB users keep a sinogram as (detectors, views).
    companions: dict[str, Source] = field(default_factory=dict)  # Flats, darks and angles.
    notes: tuple[Diagnostic, ...] = ()
    one_file_each: bool = False  # The first axis runs over the files of a folder.
    tilt_axis: float | None = None  # Of a tilt series: in degrees, anticlockwise from y.

    def whole(self) -> np.ndarray:
        """Read the whole array."""
        return self.read((slice(None),) * len(self.shape))


def in_memory(array: np.ndarray) -> Source:
    """Return a source that reads from this array."""
    return Source(array.shape, array.dtype, array.__getitem__)


def rescaled(source: Source, factor: float, level: float) -> Source:
    """Return a source that reads each stored value as factor · value + level."""
    if (factor, level) == (1, 0):
        return source
    whole = source.dtype.kind in "ui" and factor == 1 and level % 1 == 0
    dtype = np.dtype(float)
    if whole:  # The narrowest type, whose largest value still marks saturation.
        ends = (
            int(level) + end for end in (np.iinfo(source.dtype).min, np.iinfo(source.dtype).max)
        )
        low, high = ends
        dtype = np.result_type(*map(np.min_scalar_type, (low, -high - 1 if low < 0 else high)))

    def read(index: Index) -> np.ndarray:
        return (source.read(index).astype(float) * factor + level).astype(dtype)

    return replace(source, dtype=dtype, read=read)


def check_length(stored: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise if the `stored` bytes after the header are too few for this array."""
    if stored < (needed := math.prod(shape) * dtype.itemsize) and not dtype.hasobject:
        raise ValueError(
            f"it is truncated: the shape {shape} needs {needed} bytes, and it has {stored}"
        )


def read_planes(
    plane: Callable[[int], np.ndarray], shape: tuple[int, ...], outer: int, index: Index
) -> np.ndarray:
    """Part of an array whose planes are numbered along its first `outer` axes."""
    numbers = np.arange(math.prod(shape[:outer])).reshape(shape[:outer])[index[:outer]]
    parts = [
        np.array(plane(int(n)).reshape(shape[outer:])[index[outer:]]) for n in np.ravel(numbers)
    ]
    return np.stack(parts).reshape(np.shape(numbers) + parts[0].shape)


def by_planes(
    sizes: dict[str, int],
    dtype: Any,
    plane: Callable[[dict[str, int]], np.ndarray],
    metadata: Metadata,
) -> Source:
    """Return a source that assembles its array from single planes.

    For a library that reads one plane at a time: the last two axes, and then any colours.
    """
    axes, shape = list(sizes), tuple(sizes.values())
    outer = len(axes) - 2 - (axes[-1] == "S")

    def numbered(number: int) -> np.ndarray:
        place = map(int, np.unravel_index(number, shape[:outer]))
        return np.asarray(plane(dict(zip(axes, place, strict=False))), dtype)

    letters = "".join(axis if axis in tuple("TZCYXS") else "Q" for axis in axes)
    return Source(
        shape, np.dtype(dtype), partial(read_planes, numbered, shape, outer), letters, metadata
    )


def frames_of(source: Source, frames: np.ndarray) -> Source:
    """Return a source with only these indices of the first axis."""

    def read(index: Index) -> np.ndarray:
        chosen = frames[index[0]]
        if np.ndim(chosen) == 0:
            return source.read((int(chosen), *index[1:]))
        runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
        return np.concatenate([source.read((slice(r[0], r[-1] + 1), *index[1:])) for r in runs])

    return replace(source, shape=(len(frames), *source.shape[1:]), read=read)


def transposed(source: Source, order: tuple[int, ...]) -> Source:
    """Return the source with its axes in this order."""

    def read(index: Index) -> np.ndarray:
        values = source.read(tuple(index[order.index(axis)] for axis in range(len(order))))
        kept = [axis for axis, part in zip(order, index, strict=True) if isinstance(part, slice)]
        return values.transpose([sorted(kept).index(axis) for axis in kept])

    return replace(source, shape=tuple(source.shape[axis] for axis in order), read=read)


class Result(NamedTuple):
    """A float32 array to write. `blocks` follow each other in row-major order."""

    shape: tuple[int, ...]
    axes: str
    blocks: Iterator[np.ndarray]
    metadata: Metadata

    def with_planes_last(self) -> Result:
        """Return the result with its rows and columns as the last two axes.

        An xzy scan has its depth between the rows and the columns, which few formats allow.
        """
        if not (match := re.fullmatch("(.*)Y(.+)X", self.axes)):
            return self
        sizes, rows = list(self.shape), -len(match[2]) - 2
        sizes.insert(-1, sizes.pop(rows))
        blocks = (np.moveaxis(block, rows, -2) for block in self.blocks)
        return Result(tuple(sizes), f"{match[1]}{match[2]}YX", blocks, self.metadata)

    def without_one_colour(self) -> Result:
        """Drop the last axis of (H, W, 1), for a format whose last axis is X."""
        if self.axes[-1] == "X" or self.shape[-1] > 1:
            return self
        blocks = (block[..., 0] for block in self.blocks)
        return Result(self.shape[:-1], self.axes[:-1], blocks, self.metadata)

    def microscope_axes(self) -> str:
        """Return the axes, with each unnamed one called Z, T or C if that name is free."""
        free, axes = [axis for axis in "ZTC" if axis not in self.axes], list(self.axes)
        for index in reversed(range(len(axes))):
            if axes[index] not in "TZCYXS" and free:
                axes[index] = free.pop(0)
        return "".join(axes)

    def channel_names(self) -> list[str]:
        """Return the channels' names, or none if they do not match the array."""
        count = self.shape[self.axes.index("C")] if "C" in self.axes else 1
        names = self.metadata.channels
        return list(names) if len(names) == count and any(names) else []


def pick(shapes: dict[str, tuple[int, ...]], name: str | None) -> str:
    """The named array, or the only one that can be meant."""
    listing = ", ".join(f"{key} {shape}" for key, shape in shapes.items()) or "none"
    if name is not None:
        if name in shapes:
            return name
        raise ValueError(f"it has no array {name!r}{nearest(name, shapes)}; its arrays: {listing}")
    images: Collection[str] = [k for k, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
    if len(candidates := images or shapes) == 1:
        return next(iter(candidates))
    if not shapes:
        raise ValueError("it holds no numeric array")
    raise ValueError(f"it holds several arrays, so name one as FILE:NAME: {listing}")
