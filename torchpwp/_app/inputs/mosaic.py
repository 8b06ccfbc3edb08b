"""See each raw frame of a colour camera as four planes, one for each place in its 2×2 filter."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from torchpwp._app.options import RestoreOptions
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.io.source import Source
from torchpwp.io.stack import Reader, Samples
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.blur import Blur

# All set by hand.
_SMALLEST, _LOOKED_AT = 16, 256  # Pixels along a side.
_SURE, _MATTERS = 8, 0.15  # The mean of the pixels' votes: in standard errors, and as it is.


class ColourPlanes(Samples):
    """Samples whose last leading axis runs over the four planes of a frame."""

    @property
    def frames(self) -> Samples:
        return Samples(self.source, self.axes, self.inner)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple((size + 1) // 2 for size in self.frames.sample_shape)

    @property
    def outer(self) -> str:
        return self.frames.outer + "C"

    @property
    def leading(self) -> tuple[int, ...]:
        return (*self.frames.leading, 4)

    @property
    def channels(self) -> int:
        return 4

    def channel(self, sample: int) -> int:
        return sample % 4

    def read(self, sample: int) -> np.ndarray:
        return _plane(self.frames.read(sample // 4), sample % 4)

    def beside(self, other: Source, name: str) -> Reader:
        read = self.frames.beside(other, name)
        return lambda sample: _plane(read(sample // 4), sample % 4)

    def as_stored(self, images: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        rows, columns = self.frames.sample_shape
        while planes := list(itertools.islice(images, 4)):
            woven = np.reshape(planes, (2, 2, *self.sample_shape)).transpose(2, 0, 3, 1)
            yield woven.reshape(2 * len(woven), -1)[:rows, :columns]


def by_colour(
    options: RestoreOptions,
    stack: Samples,
    operators: Sequence[LinearOperator],
    notes: list[Diagnostic],
) -> tuple[Samples, list[LinearOperator]]:
    """Return the planes and their operator if the frames are mosaics, and else what was given."""
    shape = stack.sample_shape
    may_be = len(shape) == 2 and min(shape) >= _SMALLEST and stack.channels == 1
    if not (may_be and options.operator is None and options.calibrate):
        return stack, list(operators)
    is_stated = "BAYERPAT=" in stack.source.metadata.fits_header
    shows = options.flats is None and (options.fits_noise or options.camera is not None)
    if not (is_stated or (shows and _has_a_pattern(stack))):
        return stack, list(operators)
    (operator,) = operators
    if (kernel := operator.convolution_kernel(shape)) is None:
        return stack, [operator]
    if not operator.is_identity():
        rows, columns = (slice(size // 2 % 2, None, 2) for size in kernel.shape[1:])
        psf = kernel[0, rows, columns]
        operator = Blur(psf / psf.sum(), options.boundary)
    notes.append(finding("colour-mosaic"))
    return ColourPlanes(stack.source, stack.axes, stack.inner), [operator]


def _plane(frame: np.ndarray, colour: int) -> np.ndarray:
    """Return every other pixel. In a frame of odd size, a short plane repeats its last line."""
    for axis, (first, size) in enumerate(zip(divmod(colour, 2), frame.shape, strict=True)):
        places = first + 2 * np.arange((size + 1) // 2)
        frame = frame.take(np.where(places < size, places, places - 2), axis)
    return frame


def _has_a_pattern(stack: Samples) -> bool:
    """Whether the middle of the stack has a clear pattern of period 2, both down and across."""
    index = tuple(
        slice(max(size - _LOOKED_AT, 0) // 2, (size + _LOOKED_AT) // 2)
        if axis in stack.inner
        else size // 2
        for axis, size in zip(stack.axes, stack.source.shape, strict=True)
    )
    with np.errstate(all="ignore"):
        part = np.asarray(stack.source.read(index), float)
        return all(
            any(_alternates(turned[first::2]) for first in (0, 1)) for turned in (part, part.T)
        )


def _alternates(rows: np.ndarray) -> bool:
    """Whether every other pixel along these rows tends to lie above its neighbours, or below."""
    votes = np.sign(np.nan_to_num(np.diff(rows, 2))) * (-1) ** np.arange(rows.shape[1] - 2)
    return bool(abs(votes.mean()) > max(_MATTERS, _SURE / votes.size**0.5))
