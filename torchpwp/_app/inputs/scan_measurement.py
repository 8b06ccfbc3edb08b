"""Turn a scan's values into photons: its gain, its flux and its scatter."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchpwp._app.inputs.aside import Aside
from torchpwp._app.inputs.blur import Grid
from torchpwp._app.inputs.measurement import Measurement, Sample
from torchpwp._app.options import CtOptions
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan import sinogram
from torchpwp.calibration.scan.survey import air_level
from torchpwp.io.named import ArrayFile
from torchpwp.io.stack import Samples
from torchpwp.operators.base import LinearOperator

# A flux is in camera units if the gain is far from 1, and dividing by it brings the brightest
# counts near the flux. Both are logs, set by hand.
_FAR_FROM_ONE, _NEAR_THE_FLUX = 0.4, 0.35


class ScanMeasurement(Measurement):
    """Reads a scan's sinograms in photons."""

    options: CtOptions
    scatter = 0.0  # The share of the counts in air that is an even background.

    def __init__(
        self,
        options: CtOptions,
        stack: Samples,
        operators: Sequence[LinearOperator],
        grid: Grid,
        files: contextlib.ExitStack,
        notes: list[Diagnostic],
    ) -> None:
        _check_options(options)
        super().__init__(options, stack, operators, grid, files, notes)
        self.hardening = options.hardening if isinstance(options.hardening, float) else 0.0
        self._order = sinogram.by_angle(np.array(sinogram.geometry_of(operators[0]).angles))
        if (logged := self._if_logged(notes)) is not None:
            self._logged, self._flux = logged, lambda _: np.array(logged.flux)
            return
        is_converted = self._find_gain(notes) and options.flux is not None
        if options.transmission and self._flat is None and not is_converted:
            self._check_flux(options.flux is not None, notes)

    def _find_gain(self, notes: list[Diagnostic]) -> bool:
        """Take the gain from the views' noise unless an option speaks of photons. Say if it did."""
        options, stated, middle = self.options, self.detector.stated, len(self.stack) // 2
        mu = None if options.prior == "fbp" else options.mu  # That one only smooths.
        in_photons = options.gain, mu, options.read_noise, options.background or None
        if stated.knows_gain or any(value is not None for value in in_photons):
            return False
        if not (options.transmission and options.calibrate):
            return False
        raw = self.stack.read(middle)
        used = self._used(middle) & (raw < (options.saturation or np.inf))
        values = np.where(used, self.detector.photons(raw, middle), np.nan)
        if (gain := sinogram.gain_of(values, self._order)) == 1:
            return False
        stated.gain, stated.knows_gain, given = (lambda _: np.array(gain)), True, self._flux
        self._flux = lambda sample: given(sample) / gain
        vars(self.detector).pop("typical", None)
        notes.append(finding("gain-from-views", gain=gain))
        return True

    def _if_logged(self, notes: list[Diagnostic]) -> sinogram.Logged | None:
        """Return the way back to counts if the scan holds line integrals, and else None."""
        options, middle = self.options, len(self.stack) // 2
        of_counts = options.emission or self._flat is not None or self.detector.stated.has_offset
        if of_counts or options.gain is not None or isinstance(options.flux, ArrayFile):
            if options.logged:
                raise ValueError(
                    "--logged takes line integrals, which have no gain, offset, flats, darks or "
                    "map of the flux, and are not for --emission"
                )
            return None
        if options.logged is False:
            return None
        values = self.stack.read(middle)
        if not (options.logged or sinogram.looks_logged(values)):
            return None
        values = np.where(self._used(middle), values, np.nan)
        found = sinogram.fit_logged(values, self._order, options.flux)
        surprising = options.flux is not None and not options.logged
        notes.append(finding("looks-logged" if surprising else "logged", flux=found.flux))
        return found

    def _check_flux(self, is_given: bool, notes: list[Diagnostic]) -> None:
        """Measure a flux that was not given, or convert one that is in camera units."""
        middle = len(self.stack) // 2
        if not is_given:
            # A cone's rows are solved together, so they must agree.
            rows = np.linspace(0, len(self.stack) - 1, 9).astype(int) if self._is_cone else [middle]
            if not (levels := list(filter(None, map(self._air, rows)))):
                raise ValueError(
                    "the flux is unknown, as no column at either edge sees only air: "
                    "give --flux or --flats, or --logged if these are line integrals"
                )
            flux = float(np.median(levels))
            self._flux = lambda i: np.array(flux if self._is_cone else self._air(i) or flux)
            notes.append(finding("flux-from-air", flux=flux))
        elif abs(math.log(gain := self.detector.typical["gain"])) > _FAR_FROM_ONE:
            counts = self.detector.photons(self.stack.read(middle), middle)
            brightest = np.nanquantile(counts / self._flux(middle), 0.98)
            if brightest > 0 and abs(math.log(brightest * gain)) < _NEAR_THE_FLUX * abs(
                math.log(gain)
            ):
                given = self._flux
                self._flux = lambda sample: given(sample) / gain
                notes.append(finding("flux-in-camera-units", gain=gain))

    def _air(self, index: int) -> float | None:
        """Return the photons per cell in the air beside the object, if there is any."""
        counts = self.detector.photons(self.stack.read(index), index) - self._background(index)
        return air_level(np.where(self._used(index), counts.clip(0), np.nan))

    def sample(self, index: int) -> Sample:
        sample = super().sample(index)
        if not self.scatter:
            return sample
        background = sample.background + self.scatter * sample.scale
        return sample._replace(scale=(1 - self.scatter) * sample.scale, background=background)

    def in_result_units(self, image: Tensor, index: int, aside: Aside | None = None) -> Tensor:
        """Take an image to the unit of the line integrals, or to Hounsfield units."""
        image = image if self._logged is None else image * self._logged.unit
        return 1000 * (image / water - 1) if (water := self.options.hounsfield) else image


def _check_options(options: CtOptions) -> None:
    """Refuse the options that do not go with the kind of scan."""
    hardening, water = options.hardening, options.hounsfield
    is_negative = not isinstance(hardening, str | None) and hardening < 0
    if hardening is not None and (is_negative or not options.transmission):
        raise ValueError("--hardening is for transmission, and must not be negative")
    if water is not None and not (options.transmission and water > 0):
        raise ValueError("--hounsfield is water's attenuation, above 0, and is for transmission")
    if options.flux is not None and not options.transmission:
        raise ValueError("--flux is for transmission; with --emission, give --exposure")
    if options.transmission and options.exposure is not None:
        raise ValueError("--exposure goes with --emission; give --flux or --flats")
