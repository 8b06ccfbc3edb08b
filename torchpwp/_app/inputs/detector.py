"""The camera of each sample of a job: what the user gave, and the rest fitted for each channel."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch

from torchpwp._app.inputs.maps import Maps
from torchpwp._app.inputs.stack import Reader, image_stack
from torchpwp._app.options.declared import Options, RestoreOptions
from torchpwp._app.options.kinds import ArrayFile
from torchpwp._backend import checks
from torchpwp._backend.diagnostic import Diagnostic, finding, located
from torchpwp.calibration.camera import series
from torchpwp.calibration.camera.blocks import SIDE
from torchpwp.calibration.camera.camera import Camera, read_cameras
from torchpwp.calibration.camera.estimate import Known, NoiseFrames, estimate
from torchpwp.calibration.camera.fitted import CameraFit, described, fitted
from torchpwp.io.source import Source, in_memory

_FRAMES_MEASURED, _BLANKS_MEASURED, _LATER = 4, 8, 5  # The last is in frames.
# A scan is in camera units if its flats and its views agree on a gain that is not 1. Logs, by hand.
_AGREE, _NOT_ONE = 0.5, 0.2


class Detector:
    def __init__(self, maps: Maps, flats: Source | None, notes: list[Diagnostic]) -> None:
        options, self._maps, self._flats = maps.options, maps, flats
        self.mask = maps.reader(options.mask or 1.0, "mask")
        self._darks = darks = maps.frames("darks", "offset")
        self.has_offset = darks is not None or options.offset is not None
        offset = (
            0.0 if options.offset is None or isinstance(options.offset, str) else options.offset
        )
        self._offset = maps.reader(*((maps.mean(darks), "darks") if darks else (offset, "offset")))
        self._gain = self._given(options.gain, "--gain", "positive", 1.0)
        self._read_noise = self._given(options.read_noise, "--read-noise", "non-negative", 0.0)
        self._dark_variance = maps.reader(0.0, "darks")  # In camera units.
        if darks is not None and maps.count(darks) > 1 and options.read_noise in (None, "auto"):
            variance = series.variance_of_darks(maps.each(darks))
            given = in_memory(variance) if variance.ndim else float(variance)
            self._dark_variance = maps.reader(given, "darks")
        self._middle = len(maps.stack) // 2
        self._loaded = _loaded(options, maps.stack.channels)
        self._gain_is_known = options.gain not in (None, "auto")
        self.fits: list[CameraFit] = []  # For each channel, unless all was given.
        if not self._loaded:
            self._measure(notes)
        darks_are_noisy = self._dark_variance(self._middle).any()
        if options.read_noise == "auto" or darks_are_noisy:
            origin, level = "darks" if darks_are_noisy else "data", self.typical["read_noise"]
            notes.append(finding("read-noise-estimated", origin=origin, read_noise=level))

    def camera(self, sample: int) -> Camera:
        channel = self._maps.stack.channel(sample)
        if self._loaded:
            return self._loaded[channel % len(self._loaded)]
        gain, offset = self._gain(sample), self._offset(sample)
        read_noise: Any = np.hypot(
            self._read_noise(sample), self._dark_variance(sample) ** 0.5 / gain
        )
        if not self.fits:
            return Camera(gain, offset, read_noise)
        fit = self.fits[channel].camera
        if self._maps.options.read_noise in (None, "auto"):  # A fit cannot better the darks' map.
            is_map = self._dark_variance(sample).ndim > 0
            read_noise = read_noise / fit.gain if is_map else fit.read_noise
        offset = offset + gain * fit.offset if fit.offset else offset
        return dataclasses.replace(fit, gain=gain * fit.gain, offset=offset, read_noise=read_noise)

    def cameras(self) -> list[Camera]:
        """One for each channel."""
        return [self.camera(samples[len(samples) // 2]) for samples in self._by_channel()]

    def described(self) -> list[dict[str, Any]]:
        """For the report."""
        fits = itertools.zip_longest(self.cameras(), self.fits)
        return [
            described(camera) | (fit.transfer_curve(camera) if fit else {}) for camera, fit in fits
        ]

    def is_as_stated(self, sample: int) -> bool:
        channel = self._maps.stack.channel(sample)
        return not self._loaded and (not self.fits or self.fits[channel].is_as_stated)

    def units(self, camera: Camera) -> tuple[Any, Any]:
        """The result is (raw − offset) / gain for these. What was not asked for stays in it."""
        in_photons = self._gain_is_known or self._maps.options.gain == "auto"
        return camera.gain if in_photons else 1.0, camera.offset if self.has_offset else 0.0

    def photons(self, raw: np.ndarray, sample: int) -> np.ndarray:
        return self.camera(sample)._photons(raw)

    @functools.cached_property
    def typical(self) -> dict[str, float]:
        camera = self.camera(self._middle)
        values = zip(
            ("gain", "offset", "read_noise"), (*self.units(camera), camera.read_noise), strict=True
        )
        return {name: float(np.nanmedian(value)) for name, value in values}

    def _given(
        self, given: float | str | ArrayFile | None, name: str, sign: str, default: float
    ) -> Reader:
        read = self._maps.reader(
            default if given is None or isinstance(given, str) else given, name
        )

        def checked(sample: int) -> np.ndarray:
            values = read(sample)
            if values.ndim:  # A dead pixel's may be anything, if it is masked.
                values = np.where(np.nan_to_num(self.mask(sample)) != 0, values, default)
            checks.check_values(torch.tensor(values), name, sign=sign)
            return values

        checked(0)
        return checked

    def _measure(self, notes: list[Diagnostic]) -> None:
        options = self._maps.options
        if not options.fits_noise and (gain := self._gain_of_flats()) is not None:
            self._gain, self._gain_is_known = (lambda _: np.array(gain)), True
            code = "gain-estimated" if options.gain == "auto" else "gain-from-flats"
            notes.append(finding(code, origin="flats", gain=gain))
        known = self._known()
        if not known.white or not (known.gain and known.offset) or known.read_noise is None:
            for channel, samples in enumerate(by_channel := self._by_channel()):
                fit = fitted(self._frames(samples), known)
                self.fits.append(fit)
                found = fit.diagnostics(self.camera(samples[0]))
                notes += [located(d, channel=channel) for d in found] if by_channel[1:] else found

    def _known(self) -> Known:
        """Unless the noise is to be fitted, what is not "auto" has its default."""
        options, white = self._maps.options, not self._maps.options.fits_noise
        gain = float(np.median(self._gain(self._middle)))
        dark_variance = float(np.mean(self._dark_variance(self._middle))) / gain**2
        is_free = not white if options.read_noise is None else options.read_noise == "auto"
        is_free &= not (white and dark_variance > 0)
        read_noise = float(np.sqrt(np.mean(self._read_noise(self._middle) ** 2)))
        wants_gain = options.gain == "auto" and not self._gain_is_known
        return Known(
            gain=self._gain_is_known or (white and not wants_gain),
            offset=options.offset != "auto" and (white or self.has_offset),
            read_noise=None if is_free else read_noise,
            dark_variance=dark_variance,
            wants_gain=wants_gain,
            white=white,
        )

    def _gain_of_flats(self) -> float | None:
        """Attenuation does not depend on the gain, so a scan need not be told it."""
        maps, options, middle = self._maps, self._maps.options, self._middle
        in_photons = (options.gain, options.mu, options.read_noise, options.background or None)
        untold = options.transmission and all(value is None for value in in_photons)
        if self._flats is None or maps.count(self._flats) < 2 + untold:
            return None
        if not untold and (options.gain != "auto" or options.offset == "auto"):
            return None
        floor, noise = (
            float(np.median(f(middle))) for f in (self._dark_variance, self._read_noise)
        )
        offset = float(np.nanmean(self._offset(middle)))
        gain = series.gain_from_flats(maps.each(self._flats), offset, floor, noise)
        if gain is None or not untold:
            return gain
        known = self._known()._replace(gain=False, wants_gain=True)
        check = estimate(self._frames(self._by_channel()[0]), known).law.slope
        return (
            gain
            if abs(math.log(gain / check)) < _AGREE and abs(math.log(gain)) > _NOT_ONE
            else None
        )

    def _by_channel(self) -> list[list[int]]:
        stack = self._maps.stack
        if stack.channels == 1:
            return [list(range(len(stack)))]
        channels = np.array([stack.channel(sample) for sample in range(len(stack))])
        return [np.flatnonzero(channels == c).tolist() for c in range(stack.channels)]

    def _frames(self, samples: Sequence[int]) -> NoiseFrames:
        """Some planes of these samples, as they were stated."""
        maps, shape = self._maps, self._maps.stack.sample_shape
        depth, middle = math.prod(shape[:-2]), samples[len(samples) // 2]

        def planes(raw: np.ndarray, sample: int) -> np.ndarray:
            used = np.nan_to_num(self.mask(sample)) != 0
            if maps.options.saturation is not None:
                used = used & (raw < maps.options.saturation)
            stated = (raw - self._offset(sample)) / self._gain(sample)
            stated = stated if used.all() else np.where(used, stated, np.nan)
            return np.broadcast_to(stated, shape).reshape(-1, *shape[-2:])

        read = functools.lru_cache(1)(lambda sample: planes(maps.stack.read(sample), sample))
        count = len(samples) * depth
        # Neighbouring rows of a scan share their light, so their differences hold too little noise.
        lags = [0] if count == 1 or maps.options.tomography else [0, 1, min(_LATER, count - 1)]
        firsts = np.unique(np.linspace(0, count - 1 - lags[-1], _FRAMES_MEASURED).astype(int))
        wanted = sorted({int(first) + lag for first in firsts for lag in lags})
        got = {i: read(samples[i // depth])[i % depth].copy() for i in wanted}
        blank = []
        for source in () if maps.options.tomography else (self._darks, self._flats):
            if source is not None and maps.count(source) > 1:
                each = itertools.islice(maps.each(source), _BLANKS_MEASURED)
                raws = (maps.reader(in_memory(frame), "darks or flats")(middle) for frame in each)
                blank.append([planes(raw, middle)[depth // 2] for raw in raws])
        some, *others = ([got[first + lag] for first in firsts] for lag in lags)
        if self._flats is not None and self.has_offset and not maps.options.tomography:
            flat = planes(maps.reader(maps.mean(self._flats), "flats")(middle), middle)[depth // 2]
            with np.errstate(all="ignore"):  # The pixels' own pattern would pass for noise.
                pattern = flat / scipy.ndimage.uniform_filter(np.nan_to_num(flat), SIDE + 1)
                some, *others = ([f / pattern for f in frames] for frames in (some, *others))
        return NoiseFrames(some, *others)._replace(blank=blank)


def _loaded(options: Options, channels: int) -> Sequence[Camera]:
    given = getattr(options, "camera", None)
    if given is None:
        return ()
    for name in "gain", "offset", "read_noise", "darks":
        if getattr(options, name) not in (None, "auto"):
            raise ValueError(f"give --camera or --{name.replace('_', '-')}, not both")
    cameras = given if isinstance(given, tuple) else read_cameras(given)
    if not all(isinstance(camera, Camera) for camera in cameras):
        raise TypeError("camera must be a Camera, one for each channel, or a saved camera's file")
    if len(cameras) not in (1, channels):
        raise ValueError(
            f"there are {len(cameras)} cameras, but the counts have {channels} channels"
        )
    return cameras


def camera_of_frames(**given: Any) -> Camera:
    options = RestoreOptions(**given)
    with contextlib.ExitStack() as files:
        stack = image_stack(options.counts.open(files), None, 2, [])
        if stack.channels > 1:
            raise ValueError(f"raw has {stack.channels} channels; fit a camera to each of them")
        maps = Maps(options, stack, files)
        detector = Detector(maps, maps.frames("flats", "flux"), [])
        if not len(detector.fits[0].levels):
            raise ValueError(
                "cannot measure the noise: raw needs four blocks of 8×8 pixels that are finite, "
                "not masked and not constant"
            )
        return detector.cameras()[0]
