"""From raw frames, and what is stated of their camera, to a fitted `Camera` and its notes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch

from torchpwp._backend import checks
from torchpwp._backend.aliases import Array, FileName
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.camera import clipping, whitening
from torchpwp.calibration.camera.blanks import blanks
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.camera.estimate import Estimate, Known, NoiseFrames, estimate
from torchpwp.criteria.checks.blocks import SIDE
from torchpwp.io.named import ArrayFile, number_or_map
from torchpwp.io.source import Source, in_memory, transposed
from torchpwp.io.stack import Maps, Reader, Samples, image_stack
from torchpwp.operators.base import Identity

_FRAMES_MEASURED, _BLANKS_MEASURED, _LATER = 4, 8, 5  # The last is in frames.
# All set by hand.
_MOST_PAIRS = 20  # Of flats.
_HOTTEST = 50  # The most that one pixel's variance counts for, over the mean.
_LEAST_TRUST = 0.3  # The share of the variances' scatter that must be real, for a map.
_MOST_CAUTION = 0.15  # The log of the factor by which an unsure variance is raised.
_UNSURE_GAIN, _EXCESS = 0.25, 1.3  # A relative error, and a factor, that are worth a warning.
_LAGS_REPORTED = 4
_MISFIT = 0.2  # A share of the spectrum that is worth a warning.


Given = float | str | ArrayFile | None  # None and the word auto leave it to the fit.


class Stated:
    """What the user and the darks say of the camera behind each sample of a stack.

    `names` are what errors call the gain and the read noise.
    """

    def __init__(
        self,
        maps: Maps,
        gain: Given,
        offset: Given,
        read_noise: Given,
        mask: ArrayFile | Source | None,
        darks: Source | None,
        flats: Source | None,
        saturation: float | None = None,
        names: tuple[str, str] = ("gain", "read_noise"),
    ) -> None:
        self._maps, self._darks, self._flats, self._saturation = maps, darks, flats, saturation
        self._middle = len(maps.stack) // 2
        self.has_offset = darks is not None or offset is not None
        self.knows_gain = gain not in (None, "auto")
        self._knows_offset = self.has_offset and offset != "auto"
        self._knows_read_noise = read_noise not in (None, "auto")
        self._mask = maps.reader(mask, "mask", 1.0)
        self._offset = (
            maps.reader(maps.mean(darks), "darks") if darks else maps.reader(offset, "offset")
        )
        self.gain = self._checked(gain, names[0], "positive", 1.0)
        self._read_noise = self._checked(read_noise, names[1], "non-negative", 0.0)  # In photons.
        self.dark_variance = maps.reader(0.0, "darks")  # In camera units.
        if darks and maps.count(darks) > 1 and not self._knows_read_noise:
            variance = _variance_of_darks(maps.each(darks))
            given = in_memory(variance) if variance.ndim else float(variance)
            self.dark_variance = maps.reader(given, "darks")

    def used(self, sample: int) -> np.ndarray:
        """Return True for each pixel that the mask keeps."""
        return np.nan_to_num(self._mask(sample)) != 0

    def known(self) -> Known:
        """Return the constraints on a fit, which are those of the middle sample."""
        middle, noise = self._middle, None
        if self._knows_read_noise:
            noise = float(np.sqrt(np.mean(self._read_noise(middle) ** 2)))
        gain = float(np.median(self.gain(middle)))
        dark_variance = float(np.mean(self.dark_variance(middle))) / gain**2
        return Known(self.knows_gain, self._knows_offset, noise, dark_variance)

    def camera(self, sample: int, fit: Camera | None = None) -> Camera:
        """Return the stated camera, corrected by any `fit` to the planes of `noise_frames`."""
        gain, offset, variance = self.gain(sample), self._offset(sample), self.dark_variance(sample)
        read_noise: Any = np.hypot(self._read_noise(sample), variance**0.5 / gain)
        if fit is None:
            return Camera(gain, offset, read_noise)
        if not self._knows_read_noise:  # A fit cannot better the darks' map.
            read_noise = read_noise / fit.gain if variance.ndim else fit.read_noise
        offset = offset + gain * fit.offset if fit.offset else offset
        return dataclasses.replace(fit, gain=gain * fit.gain, offset=offset, read_noise=read_noise)

    def noise_frames(
        self, samples: Sequence[int], *, is_scan: bool = False, unclips: bool = False
    ) -> NoiseFrames:
        """Choose the few planes of these samples that the noise is measured on.

        `unclips` gives back the noise that a floor has cut off.
        """
        maps, flats, middle = self._maps, self._flats, samples[len(samples) // 2]
        depth = math.prod(maps.stack.sample_shape[:-2])

        @functools.lru_cache(1)
        def measured(sample: int) -> np.ndarray:
            raw, used = maps.stack.read(sample), self.used(sample)
            used = used if is_scan else used & ~blanks(raw, used).found
            return raw if used.all() else np.where(used, raw, np.nan)

        unclips = unclips and self.known().read_noise != 0
        floor = clipping.floor(measured(middle)) if unclips else None

        @functools.lru_cache(1)
        def read(sample: int) -> np.ndarray:
            raw = measured(sample)
            raw = raw if floor is None else clipping.below_floor(raw, np.isfinite(raw), floor)
            return self._planes(raw, sample)

        def blank(frame: Source) -> np.ndarray:
            return self._planes(maps.reader(frame, "darks or flats")(middle), middle)[depth // 2]

        count = len(samples) * depth
        # Neighbouring rows of a scan share their light, so their differences hold too little noise.
        lags = [0] if is_scan or count == 1 else [0, 1, min(_LATER, count - 1)]
        firsts = np.unique(np.linspace(0, count - 1 - lags[-1], _FRAMES_MEASURED).astype(int))
        wanted = sorted({int(first) + lag for first in firsts for lag in lags})
        planes = {n: read(samples[n // depth])[n % depth].copy() for n in wanted}
        if flats and self.has_offset and not is_scan:  # Their fine pattern would pass for noise.
            flat = blank(maps.mean(flats))
            with np.errstate(all="ignore"):
                pattern = flat / scipy.ndimage.uniform_filter(np.nan_to_num(flat), SIDE + 1)
                planes = {number: values / pattern for number, values in planes.items()}
        some, *others = ([planes[first + lag] for first in firsts] for lag in lags)
        following, later = others or ([], [])
        empty = [
            [blank(in_memory(one)) for one in itertools.islice(maps.each(series), _BLANKS_MEASURED)]
            for series in (self._darks, flats)
            if series and maps.count(series) > 1 and not is_scan
        ]
        return NoiseFrames(some, following, later, empty, floor)

    def gain_of_flats(self, flats: Source) -> float | None:
        """Return the root of variance = gain · signal + darks' variance + (gain · read noise)².

        It takes differences of successive frames. Differencing pixels too removes the beam's
        flicker. The result is None if there is no root.
        """
        offset = float(np.nanmean(self._offset(self._middle)))
        dark_variance = float(np.median(self.dark_variance(self._middle)))
        read_noise = float(np.median(self._read_noise(self._middle)))
        variance = signal = count = 0.0
        for pair in itertools.islice(itertools.pairwise(self._maps.each(flats)), _MOST_PAIRS):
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

    def _planes(self, raw: np.ndarray, sample: int) -> np.ndarray:
        """Return (raw − offset) / gain as 2-D planes, with NaN where a pixel is not used."""
        used, shape = self.used(sample), self._maps.stack.sample_shape
        if self._saturation is not None:
            used = used & (raw < self._saturation)
        photons = (raw - self._offset(sample)) / self.gain(sample)
        photons = photons if used.all() else np.where(used, photons, np.nan)
        return np.broadcast_to(photons, shape).reshape(-1, *shape[-2:])

    def _checked(self, given: Given, name: str, sign: str, default: float) -> Reader:
        """Return a reader that checks what it reads. A map may hold anything where it is masked."""
        read = self._maps.reader(given, name, default)

        def checked(sample: int) -> np.ndarray:
            if (values := read(sample)).ndim:
                values = np.where(self.used(sample), values, default)
            checks.check_values(torch.tensor(values), name, sign=sign)
            return values

        checked(0)
        return checked


def _variance_of_darks(frames: Iterable[np.ndarray]) -> np.ndarray:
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


def fit_camera(raw: Array | FileName, **given: Any) -> Camera:
    """Do the work of `Camera.fit`. `given` holds those of its keywords that are not None."""
    if "darks" in given and "offset" in given:
        raise ValueError("give offset or darks, not both")
    gain, offset, read_noise = (
        number_or_map(given[name], name) if name in given else None
        for name in ("gain", "offset", "read_noise")
    )
    with contextlib.ExitStack() as files:
        stack = image_stack(ArrayFile.of(raw, "raw").open(files), None, 2, [])
        if stack.channels > 1:
            raise ValueError(f"raw has {stack.channels} channels; fit a camera to each of them")
        # The maps have their frames first, whatever the order of the file's axes.
        order = tuple(sorted(range(len(stack.axes)), key=lambda at: "YX".find(stack.axes[at])))
        mask = ArrayFile.of(given["mask"], "mask").open(files) if "mask" in given else None
        if mask is not None and mask.shape == stack.source.shape:  # It is laid out as the file is.
            mask = transposed(mask, order)
        stack = Samples(transposed(stack.source, order), stack.outer + "YX", "YX")
        darks, flats = (
            ArrayFile.of(given[name], name).open(files) if name in given else None
            for name in ("darks", "flats")
        )
        stated = Stated(Maps(stack, files), gain, offset, read_noise, mask, darks, flats)
        fit = without_outliers(stated.noise_frames(range(len(stack))), stated.known())[1]
        if not len(fit.found.bins.level):
            raise ValueError(
                "cannot measure the noise: raw needs four blocks of 8×8 pixels that are finite, "
                "not masked and not constant"
            )
        return stated.camera(len(stack) // 2, fit.camera)


@dataclass(frozen=True)
class CameraFit:
    """A fitted camera and its evidence, for frames that come over the stated gain and offset."""

    camera: Camera
    known: Known
    found: Estimate
    floor: clipping.Floor | None = None

    @property
    def is_as_stated(self) -> bool:
        return self.found.is_as_stated and not (self.camera.row_noise or self.camera.column_noise)

    def variance(self, level: float) -> float:
        """Return the noise's variance at low frequencies, at a level of the frames."""
        return float(self.found.law.variance(level))

    def for_means_of(self, side: int) -> Camera:
        """Return the camera of the means of so many pixels each way, without any caution."""
        if side == 1:
            return self.camera
        gain = self.found.law.slope / side**2
        return Camera(gain, self.found.offset, self.found.floor**0.5 / side / gain)

    def diagnostics(self, whole: Camera) -> list[Diagnostic]:
        """Return what is to be said of the fit. The camera `whole` includes what was stated."""
        law, known, found = self.found.law, self.known, []
        gain, offset, noise = (
            np.nanmedian(v) for v in (whole.gain, whole.offset, whole.read_noise)
        )
        if known.wants_gain:
            found.append(finding("gain-estimated", origin="data", gain=gain))
            if law.slope_error > _UNSURE_GAIN:
                found.append(finding("gain-unsure", gain=gain))
        if not self.found.is_as_stated and not (known.white and known.offset):
            found.append(finding("noise-fitted", gain=gain, offset=offset, read_noise=noise))
        if known.gain and abs(math.log(law.slope)) > math.log(_EXCESS) + 2 * law.slope_error:
            found.append(finding("excess-noise", excess=law.slope))
        if whole.spectrum is not None and self.found.binning == 1:
            found.append(finding("noise-whitened", correlation=whole.correlation))
        for kind, size in ("row", whole.row_noise), ("column", whole.column_noise):
            if size > 0:
                found.append(finding("line-noise", kind=kind, size=size))
        if not known.white and not self.found.is_as_stated:
            if self.found.binning > 1:
                found.append(finding("noise-binned", side=self.found.binning))
            elif law.misfit > _MISFIT:
                found.append(finding("noise-not-white"))
            elif self.found.kept_a_texture:
                found.append(finding("noise-or-texture", factor=self.found.doubt))
        return found

    def transfer_curve(self, whole: Camera) -> dict[str, list[float]]:
        """A pixel's variance against its mean, in camera units, by the blocks' finest detail."""
        law, bins = self.found.law, self.found.bins
        gain = float(np.median(whole.gain)) / float(self.camera.gain)
        offset = float(np.nanmedian(whole.offset)) - gain * float(self.camera.offset)
        expected = law.pixel_variance(bins.level)
        finest = bins._replace(energy=law.energies(bins.level)).finest
        curves = {
            "means": offset + gain * bins.level,
            "variances": gain**2 * bins.finest * expected / finest.clip(1e-30),
            "fitted_variances": gain**2 * expected,
        }
        return {name: values.tolist() for name, values in curves.items()}


def described(camera: Camera) -> dict[str, Any]:
    """Return the camera's figures for a report. Maps are given by their medians."""
    figures = {k: float(np.nanmedian(v)) for k, v in vars(camera).items() if k != "spectrum"}
    down, across = whitening.correlations(camera.spectrum, _LAGS_REPORTED).tolist()
    return figures | {"correlation": {"down": down, "across": across}}


def without_outliers(frames: NoiseFrames, known: Known) -> tuple[NoiseFrames, CameraFit]:
    """Return the frames without their hot and dead pixels, and the fit to those."""
    fit = fitted(frames, known)
    if known.white:
        return frames, fit
    camera, marks = fit.camera, []
    for frame in frames.some:
        found = camera._outliers(camera._photons(frame), np.isfinite(frame), Identity())
        marks.append(np.any(found, 0))
    if not np.any(marks):
        return frames, fit
    frames = frames._replace(
        some=[np.where(bad, np.nan, frame) for bad, frame in zip(marks, frames.some, strict=True)]
    )
    return frames, fitted(frames, known)


def fitted(frames: NoiseFrames, known: Known, found: Estimate | None = None) -> CameraFit:
    """Fit all that is not `known` of the camera that took the frames, or take the law `found`."""
    found = estimate(frames, known) if found is None else found
    law, levels = found.law, found.bins.level
    if not len(levels) and known.wants_gain:
        raise ValueError("cannot estimate the gain from the data, which show no noise; give --gain")
    gain = 1.0 if known.gain else law.slope
    # Too little noise costs the network far more than too much.
    unsure = law.hypothesis.fits_slope and not known.white
    caution = math.exp(min(law.variance_error, _MOST_CAUTION)) if unsure else 1.0
    if unsure and not found.kept_a_texture:  # A weak correlation may have been missed.
        caution *= found.doubt
    power = None if found.spectrum is None else found.spectrum.clip(whitening.LOWEST)
    line_noise = [0.0, 0.0]
    if len(levels) and not known.white and found.binning == 1:
        variance = float(np.average(law.variance(levels), weights=found.bins.blocks))
        frame = frames.some[len(frames.some) // 2]
        line_noise = [whitening.row_variance(f, variance) ** 0.5 / gain for f in (frame, frame.T)]
    read_noise = (caution * found.floor) ** 0.5 / gain
    camera = Camera(gain, found.offset, read_noise, caution * law.slope / gain, power, *line_noise)
    return CameraFit(camera, known, found, frames.floor)
