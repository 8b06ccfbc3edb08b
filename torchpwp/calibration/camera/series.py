"""Read a series of frames, and measure a camera on darks and flats. NaN marks an unused pixel."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch

from torchpwp._backend import checks
from torchpwp._backend.aliases import Array, FileName
from torchpwp._backend.modes import to_numpy
from torchpwp.io.arrays import open_array
from torchpwp.io.source import Source, in_memory, transposed

# Set by hand.
_MOST_PAIRS = 20
_HOTTEST = 50  # The most that one pixel's variance counts for, over the mean.
_LEAST_TRUST = 0.3  # The share of the variances' scatter that must be real, for a map.


class Frames:
    """The planes of one channel, read one at a time, so that a long file is never loaded."""

    def __init__(self, source: Source) -> None:
        self._source, self.shape = source, source.shape

    @staticmethod
    def of(given: Array | FileName, name: str, files: contextlib.ExitStack) -> Frames:
        source = as_source(given, name, files)
        axes, shape = source.axes, source.shape
        if len(shape) < 2:
            raise ValueError(f"{name} has shape {shape}, but needs at least 2 axes")
        if "X" not in axes or "Y" not in axes:
            axes = unnamed_axes(source)
        for axis, size in zip(axes, shape, strict=True):
            if axis in "CS" and size > 1:
                raise ValueError(f"{name} has {size} channels; fit a camera to each of them")
        order = sorted(range(len(axes)), key=lambda place: "YX".find(axes[place]))
        return Frames(transposed(source, tuple(order)))

    def __len__(self) -> int:
        return math.prod(self.shape[:-2])

    def __getitem__(self, number: int) -> np.ndarray:
        place = map(int, np.unravel_index(number, self.shape[:-2]))
        return self._source.read((*place, slice(None), slice(None))).astype(float)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[number] for number in range(len(self)))

    def mean(self) -> np.ndarray:
        return np.asarray(sum(self)) / len(self)

    def part_of(self, values: np.ndarray, number: int) -> np.ndarray:
        """Return what goes with one plane, of a number or a map that broadcasts against all."""
        if values.ndim:
            values = np.broadcast_to(values, (*self.shape[:-2], *np.atleast_2d(values).shape[-2:]))
            values = values[np.unravel_index(number, self.shape[:-2])]
        return np.array(values, float)


def unnamed_axes(source: Source) -> str:
    """Guess a letter for each axis of an image that names none: Y, X, S for colour, or else Q."""
    shape = source.shape
    if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4:
        return "YXS".rjust(len(shape), "Q")
    # MATLAB users keep the frames last. SciPy writes such files too, with the frames first.
    first = len(shape) == 3 and (shape[0] <= 4 < min(shape[1:]) or shape[0] < shape[1] == shape[2])
    if source.column_major and not first:
        return "YX".ljust(len(shape), "Q")
    return "YX".rjust(len(shape), "Q")


def as_source(given: Any, name: str, files: contextlib.ExitStack) -> Source:
    """Return an array, or the one in FILE or FILE:NAME, as a source."""
    if isinstance(given, str | os.PathLike):
        file, _, inner = os.fspath(given).rpartition(":")
        if file and os.path.exists(file) and not os.path.exists(given):
            return open_array(Path(file), inner or None, files)
        return open_array(Path(given), None, files)
    if not isinstance(given, np.ndarray) or given.dtype.kind not in "biuf":
        given = to_numpy(checks.as_float(given, name, torch.float64))
    if given.size == 0:
        raise ValueError(f"{name} is empty: its shape is {given.shape}")
    return in_memory(given)


def variance_of_darks(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Return the variance of a frame less the darks' mean: a map if the pixels clearly differ."""
    count, mean, squares = 0, np.zeros(()), np.zeros(())
    for count, frame in enumerate(frames, 1):
        step = frame - mean
        mean = mean + step / count
        squares = squares + step * (frame - mean)
    variances = squares / (count - 1) * (1 + 1 / count)
    known = variances[np.isfinite(variances)]
    if not known.any():
        return np.zeros(())
    typical = known.clip(max=_HOTTEST * known[known > 0].mean()).mean()
    logs = np.log(np.nan_to_num(variances, nan=typical, posinf=typical).clip(1e-3 * typical))
    # So few frames scatter each pixel's variance by this much, even if all pixels are alike.
    trust = 1 - scipy.special.polygamma(1, (count - 1) / 2) / max(logs.var(), 1e-30)
    if trust < _LEAST_TRUST:
        return np.asarray(typical)
    shrunk = np.exp(trust * (logs - logs.mean()))
    return shrunk * np.mean(np.exp(logs) / shrunk)


def gain_from_flats(
    flats: Iterable[np.ndarray], offset: float, dark_variance: float, read_noise: float
) -> float | None:
    """The root of variance = gain · signal + `dark_variance` + (gain · `read_noise`)², if any.

    It takes differences of successive frames. Differencing pixels too removes the beam's flicker.
    """
    variance = signal = count = 0.0
    for pair in itertools.islice(itertools.pairwise(flats), _MOST_PAIRS):
        first, second = (frame - offset for frame in pair)
        change, total = second - first * np.nansum(second) / np.nansum(first), second + first
        # Two pixels apart, since a scintillator shares light between neighbours.
        squares = (change[..., 2:] - change[..., :-2]) ** 2
        variance += np.nansum(squares)
        signal += np.nansum(total[..., 2:] + total[..., :-2])
        count += 4 * np.isfinite(squares).sum()
    if not (signal > 0 and (variance := variance / count - dark_variance) > 0):
        return None
    signal /= count
    return float(2 * variance / (signal + np.sqrt(signal**2 + 4 * read_noise**2 * variance)))
