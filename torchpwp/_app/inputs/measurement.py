"""Turn each sample of a file into photon counts and their model."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from torchpwp._app.inputs.detector import Detector
from torchpwp._app.inputs.maps import Maps
from torchpwp._app.inputs.stack import Samples
from torchpwp._app.options.declared import CtOptions, Options
from torchpwp._app.options.kinds import ArrayFile
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.camera import suspicions
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.psf.haze import extended
from torchpwp.calibration.scan import logged
from torchpwp.calibration.scan.hardening import linearized
from torchpwp.calibration.scan.sinogram import by_angle
from torchpwp.calibration.scan.survey import air_level

# A flux is in camera units if the gain is far from 1, and dividing by it brings the brightest
# counts near the flux. Both are logs, set by hand.
_FAR_FROM_ONE, _NEAR_THE_FLUX = 0.4, 0.35


class Sample(NamedTuple):
    counts: Tensor
    scale: Tensor  # The flux or the exposure.
    background: Tensor
    mask: Tensor | None
    read_noise: Tensor
    warnings: list[Diagnostic]
    transmission: bool = False
    judged: Tensor | None = None  # A narrower mask, for whiteness alone.

    def to(self, device: torch.device) -> Sample:
        return Sample(*(v.to(device) if isinstance(v, Tensor) else v for v in self))  # type: ignore[arg-type]

    def with_unseen_planes(self, planes: int) -> Sample:
        def masked(mask: Tensor | None) -> Tensor:
            whole = torch.ones_like(self.counts, dtype=torch.bool)
            return torch.nn.functional.pad(
                whole if mask is None else whole & mask, (0, 0, 0, 0, planes, planes)
            )

        names = "counts", "scale", "background", "read_noise"
        maps: dict[str, Any] = {name: extended(getattr(self, name), planes) for name in names}
        judged = None if self.judged is None else masked(self.judged)
        return self._replace(mask=masked(self.mask), judged=judged, **maps)

    def model(self, operator: pwp.LinearOperator) -> pwp.Emission | pwp.Transmission:
        shared = {"background": self.background, "mask": self.mask, "read_noise": self.read_noise}
        if self.transmission:
            return pwp.Transmission(operator, self.scale, **shared)
        return pwp.Emission(operator, exposure=self.scale, **shared)


class _Units(NamedTuple):
    """The result is factor · photons + level."""

    factor: Any
    level: Any
    background: np.ndarray  # In photons.


class Measurement:
    def __init__(
        self,
        options: Options,
        stack: Samples,
        operators: Sequence[pwp.LinearOperator],
        files: contextlib.ExitStack,
        notes: list[Diagnostic],
    ) -> None:
        self.options, self.stack, self._operators = options, stack, operators
        maps = Maps(options, stack, files)
        self._is_cone = options.tomography and operators[0].image_ndim == 3
        given = getattr(options, "hardening", None)
        if given is not None and (options.transmission is False or (given != "auto" and given < 0)):
            raise ValueError("--hardening is for transmission, and must not be negative")
        if (water := getattr(options, "hounsfield", None)) is not None and not (
            options.transmission and water > 0
        ):
            raise ValueError(
                "--hounsfield is water's attenuation, above 0, and is for transmission"
            )
        self.hardening = given if isinstance(given, float) else 0.0
        flats = maps.frames("flats", "flux")
        flux = options.flux if isinstance(options, CtOptions) else None
        if flux is not None and not options.transmission:
            raise ValueError("--flux is for transmission; with --emission, give --exposure")
        if options.transmission and options.exposure is not None:
            raise ValueError("--exposure goes with --emission; give --flux or --flats")
        if (
            flats is not None
            and flats.shape == stack.source.shape
            and maps.count(flats) > 1
            and not options.tomography
        ):
            notes.append(finding("flats-averaged"))
        self._flat = None if flats is None else maps.reader(maps.mean(flats), "flats")
        self._flux = maps.reader(1.0 if flux is None else flux, "flux")
        self._exposure = maps.reader(
            1.0 if options.exposure is None else options.exposure, "exposure"
        )
        self._background = maps.reader(options.background or 0.0, "background")
        self.detector = Detector(maps, flats, notes)
        self._mask = self.detector.mask
        self._logged = self._if_logged(notes) if isinstance(options, CtOptions) else None
        if self._logged is not None:
            self._flux = maps.reader(self._logged.flux, "flux")
        elif options.transmission and flats is None:
            self._check_flux(flux is not None, notes)

    def _if_logged(self, notes: list[Diagnostic]) -> logged.Logged | None:
        options, radon, middle = self.options, self._operators[0], len(self.stack) // 2
        assert isinstance(options, CtOptions) and isinstance(radon, pwp.Radon)
        of_counts = options.emission or self._flat is not None or self.detector.has_offset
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
        if not (options.logged or logged.looks_logged(values)):
            return None
        values = np.where(np.nan_to_num(self._mask(middle)) != 0, values, np.nan)
        found = logged.fitted(values, by_angle(np.array(radon.geometry.angles)), options.flux)
        surprising = options.flux is not None and not options.logged
        notes.append(finding("looks-logged" if surprising else "logged", flux=found.flux))
        return found

    def _check_flux(self, is_given: bool, notes: list[Diagnostic]) -> None:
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
        counts = self.detector.photons(self.stack.read(index), index) - self._background(index)
        return air_level(np.where(np.nan_to_num(self._mask(index)) != 0, counts.clip(0), np.nan))

    def sample(self, index: int) -> Sample:
        raw, camera = self.stack.read(index), self.detector.camera(index)
        with np.errstate(over="ignore"):
            raw = raw if self._logged is None else self._logged.counts(raw)
            counts = camera._photons(raw).astype(np.float32, order="C")
        background, read_noise = self._units(camera, index).background, camera.read_noise
        warnings = []
        used = np.broadcast_to(np.nan_to_num(self._mask(index)) != 0, raw.shape)

        def leave_out(pixels: np.ndarray, code: str) -> None:
            nonlocal used
            if count := int((pixels & used).sum()):
                warnings.append(finding(code, count=count))
                used = used & ~pixels

        scale, exposure = self._flux(index), self._exposure(index)
        if self._flat is not None:
            scale = (self._flat(index) - self.detector.units(camera)[1]) / camera.gain
        if exposure.ndim:
            leave_out(~(exposure > 0), "masked-unexposed")
        unknown = [np.isnan(values) for values in (counts, scale, background) if values.ndim]
        leave_out(np.logical_or.reduce(np.broadcast_arrays(*unknown)), "masked-nan")
        if self._flat is not None:
            leave_out(scale <= 0, "masked-dark-flat")
        if self.options.saturation is not None:
            leave_out(raw >= self.options.saturation, "masked-saturated")
        if not used.any() and self._is_cone:
            nothing, one = torch.zeros(raw.shape), torch.ones(())
            return Sample(
                nothing, one, 0 * one, nothing > 0, 0 * one, warnings, self.options.transmission
            )
        if not used.any():
            raise ValueError(
                f"every pixel is masked or NaN in slice {index}, so nothing can be fitted"
            )
        if self._flat is not None and not self.options.transmission:
            scale = scale / np.broadcast_to(scale, raw.shape)[used].mean()
        scale = scale * exposure
        if np.isinf(counts[used]).any():
            raise ValueError("the counts must be finite, but hold infinite values")
        if self.options.fits_noise:
            operator = self._operators[self.stack.channel(index) % len(self._operators)]
            leave_out(camera._spikes(counts, used, operator), "masked-spikes")
        counts[~used] = 0
        if not self.detector.is_as_stated(index):
            counts, read_noise = camera._whitened(counts, used)
            scale, background = scale / camera.excess, background / camera.excess
        else:
            if not np.any(read_noise) and (below := int((counts < 0).sum())):
                has_offset = self.detector.has_offset
                warnings.append(suspicions.clipping(below, int(used.sum()), has_offset=has_offset))
                counts = counts.clip(0)
            warnings += suspicions.not_counts(raw[used], counts[used])
        if self._logged is None:
            warnings += suspicions.saturation(raw[used])
        if self.hardening:
            factor, on_flux = linearized(counts, scale, background, used, self.hardening)
            counts, scale = (counts * factor).astype(np.float32), scale * on_flux
            background = background * factor if background.any() else background
            read_noise = read_noise * factor if np.any(read_noise) else read_noise
        mask = None if used.all() else torch.tensor(used.copy())
        return Sample(
            torch.from_numpy(counts),
            _tensor(scale),
            _tensor(background),
            mask,
            _tensor(read_noise),
            warnings,
            self.options.transmission,
        )

    def in_result_units(self, image: Tensor, index: int) -> Tensor:
        """From photons before the camera spread them, to what the user asked for."""
        if self._logged is not None:
            image = image * self._logged.unit
        if water := getattr(self.options, "hounsfield", None):
            return 1000 * (image / water - 1)
        if self.options.tomography or self.detector.is_as_stated(index):
            return image
        camera = self.detector.camera(index)
        factor, level, _ = self._units(camera, index)
        return _tensor(camera._spread(image.numpy()) * np.float32(factor) + np.float32(level))

    def _units(self, camera: Camera, index: int) -> _Units:
        (gain, offset), background = self.detector.units(camera), self._background(index)
        factor, level = camera.gain / gain, (camera.offset - offset) / gain
        if np.ndim(level) and np.isnan(level).any():  # The darks had dead pixels.
            level = np.where(np.isnan(level), np.nanmedian(level), level)
        if background.any():  # What the user takes off may include the offset.
            background, level = (background - level).clip(0), (level - background).clip(0)
        exposure = self._exposure(index)
        typical = exposure[exposure > 0].mean() if (exposure > 0).any() else 1
        return _Units(factor, level / typical, background / factor)


def _tensor(values: np.ndarray | float) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32, order="C"))
