"""The camera of each sample of a job: what the user gave, and the rest fitted for each channel."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpwp._app.inputs.maps import Maps
from torchpwp._app.inputs.stack import Reader
from torchpwp._app.options import Options
from torchpwp._backend.diagnostic import Diagnostic, finding, located
from torchpwp.calibration.camera import series
from torchpwp.calibration.camera.camera import Camera, read_cameras
from torchpwp.calibration.camera.estimate import Known, NoiseFrames, estimate
from torchpwp.calibration.camera.fitting import (
    CameraFit,
    Stated,
    checked_map,
    described,
    fitted,
    noise_frames,
)
from torchpwp.io.source import Source, in_memory

# A scan is in camera units if its flats and its views agree on a gain that is not 1. Logs, by hand.
_AGREE, _NOT_ONE = 0.5, 0.2


class Detector:
    """Reads what the options state of the camera, and fits the rest for each channel."""

    def __init__(self, maps: Maps, flats: Source | None, notes: list[Diagnostic]) -> None:
        options, self._maps, self._flats = maps.options, maps, flats
        self.mask = maps.reader(options.mask or 1.0, "mask")
        self._darks = darks = maps.frames("darks", "offset")
        self.has_offset = darks is not None or options.offset is not None
        offset = (
            0.0 if options.offset is None or isinstance(options.offset, str) else options.offset
        )
        self._offset = maps.reader(*((maps.mean(darks), "darks") if darks else (offset, "offset")))
        self._gain = self._given(options.gain, "--gain", is_gain=True)
        self._read_noise = self._given(options.read_noise, "--read-noise", is_gain=False)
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
        return self._stated(sample).camera(self.fits[channel].camera if self.fits else None)

    def cameras(self) -> list[Camera]:
        """Return one camera for each channel."""
        return [self.camera(samples[len(samples) // 2]) for samples in self._by_channel()]

    def described(self) -> list[dict[str, Any]]:
        """Return the figures of each channel's camera, for the report."""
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

    def _stated(self, sample: int) -> Stated:
        is_given = self._maps.options.read_noise not in (None, "auto")
        noise = self._read_noise(sample) if is_given else None
        return Stated(self._gain(sample), self._offset(sample), noise, self._dark_variance(sample))

    def _used(self, sample: int) -> np.ndarray:
        return np.nan_to_num(self.mask(sample)) != 0

    def _given(self, given: Any, name: str, *, is_gain: bool) -> Reader:
        """Return a reader of the gain or the read noise, which checks what it reads."""
        if given is None or isinstance(given, str):
            return self._maps.reader(1.0 if is_gain else 0.0, name)
        read = self._maps.reader(given, name)

        def checked(sample: int) -> np.ndarray:
            values = read(sample)
            used = self._used(sample) if values.ndim else np.array(True)
            return checked_map(values, used, name, is_gain=is_gain)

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
        """Return the constraints on the fit. Unless the noise is fitted, only "auto" is free."""
        options = self._maps.options
        known = self._stated(self._middle).known(
            gain=self._gain_is_known, offset=self.has_offset and options.offset != "auto"
        )
        known = known._replace(wants_gain=options.gain == "auto" and not self._gain_is_known)
        if options.fits_noise:
            return known
        is_free = options.read_noise == "auto" and not known.dark_variance > 0
        return known._replace(
            gain=not known.wants_gain,
            offset=options.offset != "auto",
            read_noise=None if is_free else known.read_noise or 0.0,
            white=True,
        )

    def _gain_of_flats(self) -> float | None:
        """Return the gain that the flats show. A scan's attenuation does not depend on it."""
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
        """Return some planes of these samples, over the stated gain and offset."""
        maps, shape = self._maps, self._maps.stack.sample_shape
        depth, middle = math.prod(shape[:-2]), samples[len(samples) // 2]

        def planes(raw: np.ndarray, sample: int) -> np.ndarray:
            used = self._used(sample)
            if maps.options.saturation is not None:
                used = used & (raw < maps.options.saturation)
            photons = self._stated(sample).photons(raw, used)
            return np.broadcast_to(photons, shape).reshape(-1, *shape[-2:])

        read = functools.lru_cache(1)(lambda sample: planes(maps.stack.read(sample), sample))

        def plane(number: int) -> np.ndarray:
            return read(samples[number // depth])[number % depth].copy()

        def blank(frame: Source) -> np.ndarray:
            return planes(maps.reader(frame, "darks or flats")(middle), middle)[depth // 2]

        count, flats = len(samples) * depth, self._flats
        # Neighbouring rows of a scan share their light, so their differences hold too little noise.
        if maps.options.tomography:
            return noise_frames(plane, count, differences=False)
        repeated = [frames for frames in (self._darks, flats) if frames and maps.count(frames) > 1]
        blanks = [map(blank, map(in_memory, maps.each(frames))) for frames in repeated]
        flat = blank(maps.mean(flats)) if flats and self.has_offset else None
        return noise_frames(plane, count, blanks=blanks, flat=flat)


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
