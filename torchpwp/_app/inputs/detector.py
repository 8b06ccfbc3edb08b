"""The camera of each sample of a job: what the user gave, and the rest fitted for each channel."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpwp._app.inputs.camera_choice import differ, judged_fit
from torchpwp._app.options import Options
from torchpwp._backend.diagnostic import Diagnostic, finding, located
from torchpwp.calibration.camera import clipping
from torchpwp.calibration.camera.camera import Camera, read_cameras
from torchpwp.calibration.camera.estimate import Known, estimate
from torchpwp.calibration.camera.fitting import CameraFit, Stated, described
from torchpwp.io.source import Source
from torchpwp.io.stack import Maps

# A scan is in camera units if its flats and its views agree on a gain that is not 1. Logs, by hand.
_AGREE, _NOT_ONE = 0.5, 0.2
_FILES_COMPARED = 6  # Of a folder, to see whether they share a camera.


class Detector:
    """Reads what the options state of the camera, and fits the rest for each channel."""

    def __init__(self, options: Options, maps: Maps, notes: list[Diagnostic]) -> None:
        self._options, self._maps, self._middle = options, maps, len(maps.stack) // 2
        self.flats = flats = self._frames("flats", "flux")
        is_one_each = flats and flats.shape == maps.stack.source.shape and maps.count(flats) > 1
        if is_one_each and not options.tomography:
            notes.append(finding("flats-averaged"))
        self.stated = Stated(
            maps,
            options.gain,
            options.offset,
            options.read_noise,
            options.mask,
            self._frames("darks", "offset"),
            flats,
            options.saturation,
            names=("--gain", "--read-noise"),
        )
        self._loaded = _loaded(options, maps.stack.channels)
        self.fits: list[CameraFit] = []  # For each channel, unless all was given.
        self.fits_each_file = False
        self._own: dict[int, CameraFit] = {}  # By the first sample of a file's channel.
        if not self._loaded:
            self._measure(notes)
        darks_are_noisy = self.stated.dark_variance(self._middle).any()
        if options.read_noise == "auto" or darks_are_noisy:
            origin, level = "darks" if darks_are_noisy else "data", self.typical["read_noise"]
            notes.append(finding("read-noise-estimated", origin=origin, read_noise=level))

    def camera(self, sample: int) -> Camera:
        channel = self._maps.stack.channel(sample)
        if self._loaded:
            return self._loaded[channel % len(self._loaded)]
        return self.stated.camera(sample, self._fit(sample).camera if self.fits else None)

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
        return not self._loaded and (not self.fits or self._fit(sample).is_as_stated)

    def floor(self, sample: int, raw: np.ndarray, used: np.ndarray) -> clipping.Floor | None:
        """Return where the camera clips its read noise. A channel's frames share the fit's."""
        return self._fit(sample).floor if self.fits else clipping.floor(np.where(used, raw, np.nan))

    def units(self, camera: Camera) -> tuple[Any, Any]:
        """Return the gain and the offset that define the result, as (raw − offset) / gain.

        A gain or an offset that the user did not ask for stays in the result.
        """
        in_photons = self.stated.knows_gain or self._options.gain == "auto"
        return camera.gain if in_photons else 1.0, camera.offset if self.stated.has_offset else 0.0

    def photons(self, raw: np.ndarray, sample: int) -> np.ndarray:
        return self.camera(sample)._photons(raw)

    @functools.cached_property
    def typical(self) -> dict[str, float]:
        camera = self.camera(self._middle)
        values = zip(
            ("gain", "offset", "read_noise"), (*self.units(camera), camera.read_noise), strict=True
        )
        return {name: float(np.nanmedian(value)) for name, value in values}

    def _frames(self, name: str, rival: str) -> Source | None:
        """Open flats or darks: the user's, or the scan's own unless `rival` takes their place."""
        file, replaced = getattr(self._options, name), getattr(self._options, rival, None)
        if file is not None and replaced is not None:
            raise ValueError(f"give --{rival} or --{name}, not both")
        if file is not None:
            return file.open(self._maps.files)
        if replaced is not None or not self._options.tomography:
            return None
        return self._maps.stack.source.companions.get(name)

    def _measure(self, notes: list[Diagnostic]) -> None:
        """Measure what the options leave unknown of the camera, for each channel."""
        options = self._options
        if not options.fits_noise and (gain := self._gain_of_flats()) is not None:
            self.stated.gain, self.stated.knows_gain = (lambda _: np.array(gain)), True
            code = "gain-estimated" if options.gain == "auto" else "gain-from-flats"
            notes.append(finding(code, origin="flats", gain=gain))
        known = self._known()
        if not known.white or not (known.gain and known.offset) or known.read_noise is None:
            for channel, samples in enumerate(by_channel := self._by_channel()):
                middle = samples[len(samples) // 2]
                if options.fits_noise and self._files_differ(samples):
                    self.fits_each_file, fit = True, self._fit_of_its_file(middle)
                    found = [finding("camera-per-file")]
                else:
                    frames = self.stated.noise_frames(
                        samples, is_scan=options.tomography, unclips=options.fits_noise
                    )
                    fit, found = judged_fit(frames, known), []
                self.fits.append(fit)
                found += fit.diagnostics(self.camera(middle))
                notes += [located(d, channel=channel) for d in found] if by_channel[1:] else found

    def _fit(self, sample: int) -> CameraFit:
        if self.fits_each_file:
            return self._fit_of_its_file(sample)
        return self.fits[self._maps.stack.channel(sample)]

    def _fit_of_its_file(self, sample: int) -> CameraFit:
        """Return the fit to this sample's channel, in its own file of a folder."""
        stack = self._maps.stack
        size = len(stack) // stack.leading[0]
        in_file = range(sample - sample % size, sample - sample % size + size)
        samples = [other for other in in_file if stack.channel(other) == stack.channel(sample)]
        if samples[0] not in self._own:
            frames = self.stated.noise_frames(samples, unclips=True)
            self._own[samples[0]] = judged_fit(frames, self._known())
        return self._own[samples[0]]

    def _files_differ(self, samples: list[int]) -> bool:
        """Whether these samples come from a folder whose files have different noise."""
        stack = self._maps.stack
        if not stack.source.one_file_each or stack.axes[0] in stack.inner:
            return False
        some = np.linspace(0, len(samples) - 1, _FILES_COMPARED).round().astype(int)
        first, *others = (self._fit_of_its_file(samples[place]) for place in some)
        return any(differ(first, other) for other in others)

    def _known(self) -> Known:
        """Return the constraints on the fit. Unless the noise is fitted, only "auto" is free."""
        options = self._options
        known = self.stated.known()
        known = known._replace(wants_gain=options.gain == "auto" and not known.gain)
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
        options = self._options
        in_photons = (options.gain, options.mu, options.read_noise, options.background or None)
        untold = options.transmission and all(value is None for value in in_photons)
        if self.flats is None or self._maps.count(self.flats) < 2 + untold:
            return None
        if not untold and (options.gain != "auto" or options.offset == "auto"):
            return None
        gain = self.stated.gain_of_flats(self.flats)
        if gain is None or not untold:
            return gain
        known = self._known()._replace(gain=False, wants_gain=True)
        frames = self.stated.noise_frames(self._by_channel()[0], is_scan=True)
        check = estimate(frames, known).law.slope
        agrees = abs(math.log(gain / check)) < _AGREE
        return gain if agrees and abs(math.log(gain)) > _NOT_ONE else None

    def _by_channel(self) -> list[list[int]]:
        stack = self._maps.stack
        if stack.channels == 1:
            return [list(range(len(stack)))]
        channels = np.array([stack.channel(sample) for sample in range(len(stack))])
        return [np.flatnonzero(channels == c).tolist() for c in range(stack.channels)]


def _loaded(options: Options, channels: int) -> Sequence[Camera]:
    """Return the cameras that were given, as objects or as a file."""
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
