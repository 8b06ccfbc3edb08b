"""See a file's array as a sequence of samples, whatever the order of its axes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.io.named import ArrayFile
from torchpwp.io.source import Source, in_memory

Reader = Callable[[int], np.ndarray]
_DATA_AXES = "UWZYX"


@dataclass(frozen=True)
class Samples:
    """`axes` has a letter for each axis of the source. `inner` names those of one sample."""

    source: Source
    axes: str
    inner: str
    rows: range | None = None  # The only ones to read, along the last axis outside a sample.

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape[self.axes.index(axis)] for axis in self.inner)

    @property
    def outer(self) -> str:
        """The letters of the leading axes, which lie outside a sample."""
        return "".join(axis for axis in self.axes if axis not in self.inner)

    @property
    def leading(self) -> tuple[int, ...]:
        pairs = zip(self.axes, self.source.shape, strict=True)
        sizes = tuple(size for axis, size in pairs if axis not in self.inner)
        return sizes if self.rows is None else (*sizes[:-1], len(self.rows))

    def __len__(self) -> int:
        return math.prod(self.leading)

    def only_rows(self, chosen: slice) -> Samples:
        if not self.leading:
            raise ValueError("--rows needs several detector rows, but the counts are one sinogram")
        if not (rows := range(self.leading[-1])[chosen]):
            raise ValueError(f"--rows chooses none of the {self.leading[-1]} detector rows")
        return replace(self, rows=rows)

    @property
    def channels(self) -> int:
        return next((self.source.shape[self.axes.index(a)] for a in "CS" if a in self.axes), 1)

    def channel(self, sample: int) -> int:
        place = np.unravel_index(sample, self.leading)
        return next((int(place[self.outer.index(axis)]) for axis in "CS" if axis in self.outer), 0)

    def read(self, sample: int) -> np.ndarray:
        return self._read(self.source, self.axes, sample)

    @property
    def frames(self) -> Samples:
        """The samples as the file lays them out, which a subclass may cut up further."""
        return self

    def as_stored(self, images: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield an image for each of `frames`, given one for each sample."""
        return images

    def beside(self, other: Source, name: str) -> Reader:
        """Match a mask, flux or background to the file, to one sample, or to one colour plane."""
        sizes = dict(zip(self.axes, self.source.shape, strict=True))
        plain = "".join(axis for axis in self.axes if axis not in "CSV")
        orders = [self.axes, self.inner, plain]
        if other.column_major and "V" in self.inner:
            orders.append(self.inner[::-1])
        elif len(other.shape) == 1:
            orders.insert(0, self.inner)
        for order in (
            order[len(order) - len(other.shape) :]
            for order in orders
            if len(order) >= len(other.shape)
        ):
            whole = self.source.shape if order == self.axes else [sizes[axis] for axis in order]
            if all(n in (1, size) for n, size in zip(other.shape, whole, strict=True)):
                self._check_unambiguous(other.shape, order, name)
                return lambda sample: self._read(other, order, sample)
        hint = "; it looks transposed" if other.shape == self.sample_shape[::-1] else ""
        raise ValueError(
            f"{name} has shape {other.shape}, which does not fit the counts "
            f"{self.source.shape}{hint}"
        )

    def _check_unambiguous(self, shape: tuple[int, ...], order: str, name: str) -> None:
        """Refuse a list that is read along a sample's axis, but fits the frames too."""
        whole = self.source.shape
        is_list = 0 < len(shape) < len(whole) and 1 < shape[0] == math.prod(shape)
        # A scan's other axis is the detector's rows, which are often as many as its columns.
        frames = self.axes[: 1 if "V" in self.axes else None]
        fitting = [
            at
            for at, axis in enumerate(frames)
            if is_list
            and order[0] in self.inner
            and axis not in self.inner
            and whole[at] == shape[0]
        ]
        if fitting:
            by_frame, as_read = (
                tuple(shape[0] if at == own else 1 for at in range(len(whole)))
                for own in (fitting[0], self.axes.index(order[0]))
            )
            raise ValueError(
                f"{name} of shape {shape} is ambiguous against the counts {whole}: give it the "
                f"shape {by_frame} for one value per frame, or {as_read} for the same in each frame"
            )

    def _read(self, source: Source, axes: str, sample: int) -> np.ndarray:
        """Read one sample from `source`, whose `axes` are all of the stack's or some of them."""
        place = list(zip(self.outer, np.unravel_index(sample, self.leading), strict=True))
        if self.rows is not None:
            place[-1] = self.outer[-1], np.intp(self.rows[place[-1][1]])
        index: list[int | slice] = []
        for axis, size in zip(reversed(axes), reversed(source.shape), strict=True):
            if axis in self.inner:
                index.insert(0, slice(None))
            else:  # Unnamed axes share a letter, and pair up from the right.
                last = max(i for i, (letter, _) in enumerate(place) if letter == axis)
                index.insert(0, int(place.pop(last)[1]) % size)
        kept = [axis for axis in axes if axis in self.inner]
        absent = [axis for axis in self.inner if axis not in kept]
        values = np.asarray(source.read(tuple(index)))
        values = values.reshape(values.shape + (1,) * len(absent))
        return values.transpose([(kept + absent).index(axis) for axis in self.inner])


@dataclass(frozen=True)
class Maps:
    """Reads the arrays that go with a stack: flats, darks, masks and other maps."""

    stack: Samples
    files: contextlib.ExitStack

    def reader(
        self, given: float | str | ArrayFile | Source | None, name: str, default: float = 0.0
    ) -> Reader:
        """Return a reader of each sample's part. None and the word auto read as `default`."""
        if isinstance(given, ArrayFile):
            given = given.open(self.files)
        if not isinstance(given, Source):
            return lambda _: np.array(given if isinstance(given, float) else default)
        read = self.stack.beside(given, name)
        return lambda sample: read(sample).astype(float)

    def count(self, frames: Source) -> int:
        """Return how many frames the flats or the darks have."""
        return 1 if (axis := self._frame_axis(frames)) is None else frames.shape[axis]

    def each(self, frames: Source) -> Iterator[np.ndarray]:
        """Yield the frames one at a time, each shaped as a map."""
        if (axis := self._frame_axis(frames)) is None:
            yield frames.whole().astype(float)
            return
        for number in range(frames.shape[axis]):
            index = tuple(number if a == axis else slice(None) for a in range(len(frames.shape)))
            frame = frames.read(index).astype(float)
            yield np.expand_dims(frame, axis) if "V" in self.stack.axes else frame

    def mean(self, frames: Source) -> Source:
        if self._frame_axis(frames) is None:
            return frames
        return in_memory(np.asarray(sum(self.each(frames))) / self.count(frames))

    def _frame_axis(self, frames: Source) -> int | None:
        """Return the axis along which flats or darks repeat, or None for a single frame."""
        axes = self.stack.axes
        if "V" in axes:
            return axes.index("V") if len(frames.shape) == len(axes) else None
        if len(frames.shape) <= len(self.stack.inner) + axes.endswith("S"):
            return None
        return len(frames.shape) - 1 if frames.column_major else 0


def _given_axes(axes: str, source: Source, needed: str) -> str:
    """Check the user's letters for the axes, and return them in upper case."""
    axes = axes.upper()
    if (
        len(axes) != len(source.shape)
        or not axes.isalpha()
        or any(axes.count(a) != 1 for a in needed)
    ):
        raise ValueError(
            f"--axes {axes} must have one letter for each axis of shape {source.shape}, "
            f"with {' and '.join(needed)} once each"
        )
    return axes


def _unnamed(source: Source, last: str) -> str:
    if len(source.shape) < len(last):
        raise ValueError(
            f"the counts have shape {source.shape}, but need at least {len(last)} axes"
        )
    return last.rjust(len(source.shape), "Q")


def image_stack(source: Source, axes: str | None, ndim: int, notes: list[Diagnostic]) -> Samples:
    """See a file's array as a stack of images with `ndim` dimensions."""
    inner, shape = "ZYX"[-ndim:], source.shape
    if axes is not None:
        return Samples(source, _given_axes(axes, source, inner), inner)
    axes = source.axes.replace("V", "Q")
    if "X" not in axes or "Y" not in axes:
        colour = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4
        if colour:
            notes.append(finding("colour-axis", size=shape[-1]))
        colour = colour or (len(shape) > 2 and shape[-1] == 1 < min(shape[-3:-1]))
        axes = _unnamed(source, "YXS" if colour else "YX")
        # SciPy writes such files too, with the frames first.
        first = len(shape) == 3 and (
            shape[0] <= 4 < min(shape[1:]) or shape[0] < shape[1] == shape[2]
        )
        if source.column_major and len(shape) > 2 and not (colour or first):
            axes = "YX".ljust(len(shape), "Q")
            notes.append(finding("matlab-frames"))
    if ndim == 3 and "Z" not in axes:
        depth = max(axes.rfind("Q"), axes.rfind("I"))
        if depth < 0:
            raise ValueError(
                f"a 3-D PSF needs a depth axis, but the counts {shape} have axes {axes}; "
                "if one of them is depth, name it Z with --axes"
            )
        axes = f"{axes[:depth]}Z{axes[depth + 1 :]}"
    return Samples(source, axes, inner)


def data_stack(source: Source, axes: str | None, ndim: int) -> Samples:
    """See the source as an operator's data, which have `ndim` axes and need not be an image."""
    if ndim > len(_DATA_AXES):
        raise ValueError(f"an operator's data may have up to {len(_DATA_AXES)} axes, not {ndim}")
    inner = _DATA_AXES[-ndim:]
    axes = _unnamed(source, inner) if axes is None else _given_axes(axes, source, inner)
    return Samples(source, axes, inner)


def sinogram_stack(
    source: Source, axes: str | None, views: int, detectors: int | None, notes: list[Diagnostic]
) -> Samples:
    """See a file's array as a stack of sinograms with so many views."""
    shape = source.shape
    if axes is not None:
        axes = _given_axes(axes, source, "VX")
    elif "V" in source.axes:
        axes = source.axes
    elif source.axes.endswith("S"):
        raise ValueError(f"the counts {shape} are a colour image, not a sinogram")
    elif len(shape) == 3 and source.one_file_each and (shape[0] == views or shape[1] != views):
        axes = "VYX"
    elif len(shape) == 3 and abs(shape[0] - views) < abs(shape[1] - views):
        axes = "VYX"
        notes.append(finding("projections"))
    elif source.column_major and len(shape) > 1 and shape[1] == views != shape[0]:
        axes = "XV".ljust(len(shape), "Q")
        notes.append(finding("matlab-sinogram"))
    else:
        axes = _unnamed(source, "VX")
    stack = Samples(source, axes, "VX")
    found = stack.sample_shape
    if found != (expected := (views, detectors or found[1])):
        swapped = found[1] == views and detectors in (None, found[0])
        hint = "; it looks transposed, which --axes XV would undo" if swapped else ""
        if not swapped and found[0] != views:
            hint = (
                f": there are {found[0]} views and {views} angles; {_why_unequal(found[0], views)}"
            )
        raise ValueError(
            f"the sinogram has shape {found}, but (views, detectors) is {expected}{hint}"
        )
    return stack


def projection_stack(source: Source, axes: str | None, shape: tuple[int, ...]) -> Samples:
    """A cone's (views, rows, columns). Its samples are the rows, which come last outside them."""
    views, rows, columns = shape
    if axes is not None:
        axes = _given_axes(axes, source, "VX")
    elif "V" in source.axes:
        axes = source.axes
    else:
        orders = {(columns, rows, views): "XYV", (rows, views, columns): "YVX", shape: "VYX"}
        axes = _unnamed(source, orders.get(source.shape[-3:], "VYX"))
    stack = Samples(source, axes, "VX")
    found = stack.sample_shape[0], *stack.leading[-1:], stack.sample_shape[1]
    if found != shape:
        hint = f"; {_why_unequal(found[0], views)}" if found[1:] == shape[1:] else ""
        raise ValueError(
            f"the counts have shape {found}, but the cone's (views, rows, columns) is {shape}{hint}"
        )
    return stack


def _why_unequal(views: int, angles: int) -> str:
    if views == angles + 1:
        return "the list lacks one angle, as when the last view repeats the first"
    if views == angles - 1:
        return "one view is missing, or the list includes its end point"
    if views > angles:
        return "flats or darks are likely among the views, or the angles are another scan's"
    return "views are likely missing, or the list has angles for flats and darks too"
