"""From raw frames, and what is stated of their camera, to a fitted `Camera` and its notes."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from torchpwp._backend import checks
from torchpwp._backend.aliases import Array, FileName
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.camera import whitening
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.camera.estimate import Estimate, Known, NoiseFrames, estimate
from torchpwp.calibration.camera.series import Frames, as_source, variance_of_darks
from torchpwp.criteria.checks.blocks import SIDE

_FRAMES_MEASURED, _BLANKS_MEASURED, _LATER = 4, 8, 5  # The last is in frames.
# All set by hand.
_MOST_CAUTION = 0.15  # The log of the factor by which an unsure variance is raised.
_UNSURE_GAIN, _EXCESS = 0.25, 1.3  # A relative error, and a factor, that are worth a warning.
_LAGS_REPORTED = 4
_MISFIT, _DOUBT = 0.2, 2.0  # The same, for the spectrum and for the variance.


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
    following, later = others or ([], [])
    blank = [list(itertools.islice(series, _BLANKS_MEASURED)) for series in blanks]
    return NoiseFrames(some, following, later, blank)


def fit_camera(raw: Array | FileName, **given: Any) -> Camera:
    """Do the work of `Camera.fit`. `given` holds those of its keywords that are not None."""
    if "darks" in given and "offset" in given:
        raise ValueError("give offset or darks, not both")
    with contextlib.ExitStack() as files:
        frames = Frames.of(raw, "raw", files)
        blanks = {n: Frames.of(given[n], n, files) for n in ("darks", "flats") if n in given}
        maps = {"gain": np.array(1.0), "offset": np.array(0.0), "mask": np.array(1.0)}
        maps |= {
            n: np.asarray(as_source(v, n, files).whole())
            for n, v in given.items()
            if n not in blanks
        }
        maps |= {name: series.mean() for name, series in blanks.items()}
        if "offset" in given and not maps["offset"].ndim:  # A map may have dead pixels.
            checks.check_values(torch.tensor(maps["offset"]), "offset")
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


@dataclass(frozen=True)
class CameraFit:
    """A fitted camera and its evidence, for frames that come over the stated gain and offset."""

    camera: Camera
    known: Known
    found: Estimate

    @property
    def is_as_stated(self) -> bool:
        return self.found.is_as_stated and not (self.camera.row_noise or self.camera.column_noise)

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
        if whole.spectrum is not None:
            found.append(finding("noise-whitened", correlation=whole.correlation))
        for kind, size in ("row", whole.row_noise), ("column", whole.column_noise):
            if size > 0:
                found.append(finding("line-noise", kind=kind, size=size))
        if not known.white and not self.found.is_as_stated:
            if law.misfit > _MISFIT or self.found.binned:
                found.append(finding("noise-not-white"))
            elif self.found.doubt > _DOUBT:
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


def fitted(frames: NoiseFrames, known: Known) -> CameraFit:
    """Fit all that is not `known` of the camera that took the frames."""
    found = estimate(frames, known)
    law, levels = found.law, found.bins.level
    if not len(levels) and known.wants_gain:
        raise ValueError("cannot estimate the gain from the data, which show no noise; give --gain")
    gain = 1.0 if known.gain else law.slope
    # Too little noise costs the network far more than too much.
    unsure = law.hypothesis.fits_slope and not known.white
    caution = math.exp(min(law.variance_error, _MOST_CAUTION)) if unsure else 1.0
    power = None if found.spectrum is None else found.spectrum.clip(whitening.LOWEST)
    line_noise = [0.0, 0.0]
    if len(levels) and not known.white:
        variance = float(np.average(law.variance(levels), weights=found.bins.blocks))
        frame = frames.some[len(frames.some) // 2]
        line_noise = [whitening.row_variance(f, variance) ** 0.5 / gain for f in (frame, frame.T)]
    read_noise = (caution * found.floor) ** 0.5 / gain
    camera = Camera(gain, found.offset, read_noise, caution * law.slope / gain, power, *line_noise)
    return CameraFit(camera, known, found)
