"""From raw frames, and what is stated of their camera, to a fitted `Camera`."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from torchpwp._backend import checks
from torchpwp._backend.aliases import Array, FileName
from torchpwp._backend.modes import to_numpy
from torchpwp.calibration.camera.blocks import SIDE
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.camera.estimate import Known, NoiseFrames
from torchpwp.calibration.camera.fitted import fitted
from torchpwp.calibration.camera.series import variance_of_darks
from torchpwp.io.arrays import open_array
from torchpwp.io.source import Source, in_memory, transposed

_FRAMES_MEASURED, _BLANKS_MEASURED, _LATER = 4, 8, 5  # The last is in frames.


class Stated(NamedTuple):
    """What the user and the darks say of one sample's camera. Each is a number or a map."""

    gain: np.ndarray
    offset: np.ndarray
    read_noise: np.ndarray | None  # In photons. None leaves it to the fit.
    dark_variance: np.ndarray  # In camera units.

    def photons(self, raw: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return (raw − offset) / gain, with NaN where a pixel is not used."""
        photons = (raw - self.offset) / self.gain
        return photons if used.all() else np.where(used, photons, np.nan)

    def known(self, *, gain: bool, offset: bool) -> Known:
        """Return the constraints on a fit. The flags say whether those two were really given."""
        noise = None if self.read_noise is None else float(np.sqrt(np.mean(self.read_noise**2)))
        dark_variance = float(np.mean(self.dark_variance)) / float(np.median(self.gain)) ** 2
        return Known(gain, offset, noise, dark_variance)

    def camera(self, fit: Camera | None = None) -> Camera:
        """Return the stated camera, corrected by any `fit` to the output of `photons`."""
        given = 0.0 if self.read_noise is None else self.read_noise
        read_noise: Any = np.hypot(given, self.dark_variance**0.5 / self.gain)
        if fit is None:
            return Camera(self.gain, self.offset, read_noise)
        if self.read_noise is None:  # A fit cannot better the darks' map.
            read_noise = read_noise / fit.gain if self.dark_variance.ndim else fit.read_noise
        offset = self.offset + self.gain * fit.offset if fit.offset else self.offset
        gain = self.gain * fit.gain
        return dataclasses.replace(fit, gain=gain, offset=offset, read_noise=read_noise)


def checked_map(values: np.ndarray, used: np.ndarray, name: str, *, is_gain: bool) -> np.ndarray:
    """Return a valid gain or read noise. Where a map's pixel is not used, it may hold anything."""
    if values.ndim:
        values = np.where(used, values, 1.0 if is_gain else 0.0)
    checks.check_values(torch.tensor(values), name, sign="positive" if is_gain else "non-negative")
    return values


def noise_frames(
    plane: Callable[[int], np.ndarray],
    count: int,
    *,
    differences: bool = True,
    blanks: Sequence[Iterable[np.ndarray]] = (),
    flat: np.ndarray | None = None,
) -> NoiseFrames:
    """Choose the few planes that the noise is measured on. All come from `Stated.photons`.

    Args:
        plane: Reads one plane by its number.
        count: How many planes there are.
        differences: Whether neighbouring planes have independent noise.
        blanks: Series of planes with no scene in them: the darks, and the flats.
        flat: The flats' mean. Its fine pattern is divided out, as it would pass for noise.
    """
    lags = [0, 1, min(_LATER, count - 1)] if differences and count > 1 else [0]
    firsts = np.unique(np.linspace(0, count - 1 - lags[-1], _FRAMES_MEASURED).astype(int))
    wanted = sorted({int(first) + lag for first in firsts for lag in lags})
    planes = {number: plane(number) for number in wanted}
    if flat is not None:
        with np.errstate(all="ignore"):
            pattern = flat / scipy.ndimage.uniform_filter(np.nan_to_num(flat), SIDE + 1)
            planes = {number: values / pattern for number, values in planes.items()}
    some, *others = ([planes[first + lag] for first in firsts] for lag in lags)
    blank = [list(itertools.islice(series, _BLANKS_MEASURED)) for series in blanks]
    return NoiseFrames(some, *others)._replace(blank=blank)


def fit_camera(raw: Array | FileName, **given: Any) -> Camera:
    """Do the work of `Camera.fit`. `given` holds those of its keywords that are not None."""
    if "darks" in given and "offset" in given:
        raise ValueError("give offset or darks, not both")
    with contextlib.ExitStack() as files:
        frames = _Frames.of(raw, "raw", files)
        blanks = {n: _Frames.of(given[n], n, files) for n in ("darks", "flats") if n in given}
        maps = {"gain": np.array(1.0), "offset": np.array(0.0), "mask": np.array(1.0)}
        maps |= {
            n: np.asarray(_source(v, n, files).whole()) for n, v in given.items() if n not in blanks
        }
        maps |= {name: series.mean() for name, series in blanks.items()}
        for name, values in maps.items():
            checks.check_broadcasts(torch.empty(values.shape, device="meta"), frames.shape, name)
        dark_variance = np.array(0.0)
        if len(blanks.get("darks", ())) > 1 and "read_noise" not in given:
            dark_variance = variance_of_darks(blanks["darks"])

        def stated_at(number: int) -> tuple[Stated, np.ndarray]:
            here = {name: frames.part_of(values, number) for name, values in maps.items()}
            used = np.nan_to_num(here["mask"]) != 0
            gain = checked_map(here["gain"], used, "gain", is_gain=True)
            if (noise := here.get("read_noise")) is not None:
                noise = checked_map(noise, used, "read_noise", is_gain=False)
            return Stated(gain, here.get("darks", here["offset"]), noise, dark_variance), used

        def photons(frame: np.ndarray, number: int = len(frames) // 2) -> np.ndarray:
            stated, used = stated_at(number)
            return np.broadcast_to(stated.photons(frame, used), frames.shape[-2:])

        has_offset = "offset" in given or "darks" in given
        measured = noise_frames(
            lambda number: photons(frames[number], number),
            len(frames),
            blanks=[map(photons, series) for series in blanks.values()],
            flat=photons(maps["flats"]) if has_offset and "flats" in maps else None,
        )
    stated, _ = stated_at(len(frames) // 2)
    fit = fitted(measured, stated.known(gain="gain" in given, offset=has_offset))
    if not len(fit.found.bins.level):
        raise ValueError(
            "cannot measure the noise: raw needs four blocks of 8×8 pixels that are finite, "
            "not masked and not constant"
        )
    return stated.camera(fit.camera)


class _Frames:
    """The planes of one channel, read one at a time, so that a long file is never loaded."""

    def __init__(self, source: Source) -> None:
        self._source, self.shape = source, source.shape

    @staticmethod
    def of(given: Array | FileName, name: str, files: contextlib.ExitStack) -> _Frames:
        source = _source(given, name, files)
        axes, shape = source.axes, source.shape
        if len(shape) < 2:
            raise ValueError(f"{name} has shape {shape}, but needs at least 2 axes")
        if "X" not in axes or "Y" not in axes:
            axes = unnamed_axes(source)
        for axis, size in zip(axes, shape, strict=True):
            if axis in "CS" and size > 1:
                raise ValueError(f"{name} has {size} channels; fit a camera to each of them")
        order = sorted(range(len(axes)), key=lambda place: "YX".find(axes[place]))
        return _Frames(transposed(source, tuple(order)))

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


def _source(given: Any, name: str, files: contextlib.ExitStack) -> Source:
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
