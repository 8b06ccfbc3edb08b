"""From a law of the noise to a `Camera`, and what is to be said of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.camera import lines, spectrum
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.camera.estimate import Estimate, Known, NoiseFrames, estimate

# All set by hand.
_MOST_CAUTION = 0.15  # The log of the factor by which an unsure variance is raised.
_UNSURE_GAIN, _EXCESS = 0.25, 1.3  # A relative error, and a factor, that are worth a warning.
_LAGS_REPORTED = 4
_MISFIT, _DOUBT = 0.2, 2.0  # The same, for the spectrum and for the variance.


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
    down, across = spectrum.correlations(camera.spectrum, _LAGS_REPORTED).tolist()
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
    power = None if found.spectrum is None else found.spectrum.clip(spectrum.LOWEST)
    line_noise = [0.0, 0.0]
    if len(levels) and not known.white:
        variance = float(np.average(law.variance(levels), weights=found.bins.blocks))
        frame = frames.some[len(frames.some) // 2]
        line_noise = [lines.row_variance(f, variance) ** 0.5 / gain for f in (frame, frame.T)]
    read_noise = (caution * found.floor) ** 0.5 / gain
    camera = Camera(gain, found.offset, read_noise, caution * law.slope / gain, power, *line_noise)
    return CameraFit(camera, known, found)
