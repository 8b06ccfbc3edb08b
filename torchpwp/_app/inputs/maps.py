"""Read the arrays that go with a stack: flats, darks, masks and other maps."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from torchpwp._app.inputs.stack import Reader, Samples
from torchpwp._app.options import Options
from torchpwp._app.paths import ArrayFile
from torchpwp.io.source import Source, in_memory


class Maps:
    """Opens the arrays that the options name, and fits them to the samples of a stack."""

    def __init__(self, options: Options, stack: Samples, files: contextlib.ExitStack) -> None:
        self.options, self.stack, self._files = options, stack, files

    def frames(self, name: str, rival: str) -> Source | None:
        """Flats or darks: the user's, or else the scan's own unless `rival` takes their place."""
        file, replaced = getattr(self.options, name), getattr(self.options, rival, None) is not None
        if file is not None and replaced:
            raise ValueError(f"give --{rival} or --{name}, not both")
        if file is not None:
            return self._open(file)
        if replaced or not self.options.tomography:
            return None
        return self.stack.source.companions.get(name)

    def reader(self, given: float | ArrayFile | Source, name: str) -> Reader:
        if isinstance(given, float):
            return lambda _: np.array(given)
        read = self.stack.beside(given if isinstance(given, Source) else self._open(given), name)
        return lambda sample: read(sample).astype(float)

    def count(self, frames: Source | None) -> int:
        if frames is None:
            return 0
        return 1 if (axis := self._frame_axis(frames)) is None else frames.shape[axis]

    def each(self, frames: Source) -> Iterator[np.ndarray]:
        """Yield the frames one at a time, each shaped as a map."""
        if (axis := self._frame_axis(frames)) is None:
            yield frames.whole().astype(float)
            return
        for number in range(frames.shape[axis]):
            index = tuple(number if a == axis else slice(None) for a in range(len(frames.shape)))
            frame = frames.read(index).astype(float)
            yield np.expand_dims(frame, axis) if self.options.tomography else frame

    def mean(self, frames: Source) -> Source:
        if self._frame_axis(frames) is None:
            return frames
        return in_memory(np.asarray(sum(self.each(frames))) / self.count(frames))

    def _open(self, file: ArrayFile) -> Source:
        return file.open(self._files)

    def _frame_axis(self, frames: Source) -> int | None:
        """Where flats or darks repeat. None for a single frame."""
        axes = self.stack.axes
        if "V" in axes:
            return axes.index("V") if len(frames.shape) == len(axes) else None
        if len(frames.shape) <= len(self.stack.inner) + axes.endswith("S"):
            return None
        return len(frames.shape) - 1 if frames.column_major else 0
