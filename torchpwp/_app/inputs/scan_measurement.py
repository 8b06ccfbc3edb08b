"""Turn a scan's values into photons: its gain, its flux and its scatter."""

from __future__ import annotations

import numpy as np

from torchpwp._app.inputs.measurement import Measurement, Sample
from torchpwp._app.options import CtOptions
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan import sinogram


class ScanMeasurement(Measurement):
    """Reads a scan's sinograms in photons."""

    scatter = 0.0  # The share of the counts in air that is an even background.
    _found_gain = 1.0

    def _if_logged(self, notes: list[Diagnostic]) -> sinogram.Logged | None:
        if (logged := super()._if_logged(notes)) is None:
            self._find_gain(notes)
        return logged

    def _find_gain(self, notes: list[Diagnostic]) -> None:
        """Take the gain from the views' noise, unless any option speaks of photons."""
        options, stated, middle = self.options, self.detector.stated, len(self.stack) // 2
        mu = None if options.prior == "fbp" else options.mu  # That one only smooths.
        in_photons = options.gain, mu, options.read_noise, options.background or None
        if stated.knows_gain or any(value is not None for value in in_photons):
            return
        if not (isinstance(options, CtOptions) and options.transmission and options.calibrate):
            return
        raw, geometry = self.stack.read(middle), sinogram.geometry_of(self._operators[0])
        used = self._used(middle) & (raw < (options.saturation or np.inf))
        values = np.where(used, self.detector.photons(raw, middle), np.nan)
        if (gain := sinogram.gain_of(values, sinogram.by_angle(np.array(geometry.angles)))) != 1:
            stated.gain, stated.knows_gain, given = (lambda _: np.array(gain)), True, self._flux
            self._flux, self._found_gain = (lambda sample: given(sample) / gain), gain
            vars(self.detector).pop("typical", None)
            notes.append(finding("gain-from-views", gain=gain))

    def _check_flux(self, is_given: bool, notes: list[Diagnostic]) -> None:
        if not is_given or self._found_gain == 1:
            super()._check_flux(is_given, notes)

    def sample(self, index: int) -> Sample:
        sample = super().sample(index)
        if not self.scatter:
            return sample
        background = sample.background + self.scatter * sample.scale
        return sample._replace(scale=(1 - self.scatter) * sample.scale, background=background)
