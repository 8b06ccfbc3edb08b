"""Turn each sample of a file into photon counts and their model."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from torchpwp._calibration.calibrate import air_level
from torchpwp._instruments.camera import Camera, suspicions
from torchpwp._instruments.maps import Maps
from torchpwp._instruments.settings import Settings
from torchpwp._instruments.stack import Stack


class Sample(NamedTuple):
    counts: Tensor
    scale: Tensor  # The flux or the exposure.
    background: Tensor
    mask: Tensor | None
    read_noise: Tensor
    warnings: list[str]
    transmission: bool = False
    judged: Tensor | None = None  # A narrower mask, for whiteness alone.

    def to(self, device: torch.device) -> Sample:
        return Sample(*(own.to(device) if isinstance(own, Tensor) else own for own in self))  # type: ignore[arg-type]

    def model(self, operator: pwp.LinearOperator) -> pwp.Emission | pwp.Transmission:
        shared = {"background": self.background, "mask": self.mask, "read_noise": self.read_noise}
        if self.transmission:
            return pwp.Transmission(operator, self.scale, **shared)
        return pwp.Emission(operator, exposure=self.scale, **shared)


class Measurement:
    def __init__(
        self, settings: Settings, stack: Stack, files: contextlib.ExitStack, notes: list[str]
    ) -> None:
        self.settings, self.stack = settings, stack
        maps = Maps(settings, stack, files)
        flats = maps.frames("flats", "flux")
        if settings.emission and settings.flux is not None:
            raise ValueError("--flux is for transmission; with --emission, give --exposure")
        if settings.transmission and settings.exposure is not None:
            raise ValueError("--exposure goes with --emission; give --flux or --flats")
        self.warnings = []
        if (
            flats is not None
            and flats.shape == stack.source.shape
            and maps.count(flats) > 1
            and not settings.tomography
        ):
            self.warnings.append(
                "--flats has the shape of the counts, and its frames were averaged into one; if it "
                "holds a map for each slice or band, give it as --exposure"
            )
        self._flat = None if flats is None else maps.reader(maps.mean(flats), "flats")
        self._flux = maps.reader(1.0 if settings.flux is None else settings.flux, "flux")
        self._exposure = maps.reader(
            1.0 if settings.exposure is None else settings.exposure, "exposure"
        )
        self._background = maps.reader(settings.background, "background")
        self._mask = maps.reader(settings.mask or 1.0, "mask")
        self.camera = Camera(maps, flats, self._mask, notes)
        if settings.transmission and flats is None:
            self._check_flux(notes)

    def _check_flux(self, notes: list[str]) -> None:
        middle = len(self.stack) // 2
        if self.settings.flux is None:
            if (flux := self._air(middle)) is None:
                raise ValueError(
                    "the flux is unknown, as no column at either edge sees only air: "
                    "give --flux or --flats"
                )
            self._flux = lambda i: np.array(self._air(i) or flux)
            notes.append(
                f"with no flats, the flux comes from the columns that see only air: {flux:.5g}"
            )
        elif abs(math.log(gain := self.camera.typical_gain)) > 0.4:
            counts = self.camera.photons(self.stack.read(middle), middle)
            brightest = np.nanquantile(counts / self._flux(middle), 0.98)
            if brightest > 0 and abs(math.log(brightest * gain)) < 0.35 * abs(math.log(gain)):
                given = self._flux
                self._flux = lambda sample: given(sample) / gain
                notes.append(
                    f"--flux looks like camera units, and not photons, so it was divided by the "
                    f"gain, {gain:.4g}"
                )

    def _air(self, index: int) -> float | None:
        counts = self.camera.photons(self.stack.read(index), index) - self._background(index)
        return air_level(np.where(np.nan_to_num(self._mask(index)) != 0, counts.clip(0), np.nan))

    def sample(self, index: int) -> Sample:
        raw, background = self.stack.read(index), self._background(index)
        with np.errstate(over="ignore"):
            counts = self.camera.photons(raw, index).astype(np.float32, order="C")
        read_noise = self.camera.read_noise(index)
        warnings = []
        used = np.broadcast_to(np.nan_to_num(self._mask(index)) != 0, raw.shape)

        def leave_out(pixels: np.ndarray, reason: str) -> None:
            nonlocal used
            if count := int((pixels & used).sum()):
                warnings.append(f"{count} pixels were masked because {reason}")
                used = used & ~pixels

        scale, exposure = self._flux(index), self._exposure(index)
        if self._flat is not None:
            scale = self.camera.photons(self._flat(index), index)
        if exposure.ndim:
            leave_out(~(exposure > 0), "they have no exposure")
        unknown = [np.isnan(values) for values in (counts, scale, background) if values.ndim]
        leave_out(np.logical_or.reduce(np.broadcast_arrays(*unknown)), "they are NaN")
        if self._flat is not None:
            leave_out(scale <= 0, "their flat is no brighter than their dark")
        if self.settings.saturation is not None:
            leave_out(raw >= self.settings.saturation, "they are saturated")
        if not used.any():
            raise ValueError(
                f"every pixel is masked or NaN in slice {index}, so nothing can be fitted"
            )
        if self._flat is not None and not self.settings.transmission:
            scale = scale / np.broadcast_to(scale, raw.shape)[used].mean()
        scale = scale * exposure
        if np.isinf(counts[used]).any():
            raise ValueError("the counts must be finite, but hold infinite values")
        counts[~used] = 0
        if not read_noise.any() and (below := int((counts < 0).sum())):
            warnings.append(self.camera.clipping(below, int(used.sum())))
            counts = counts.clip(0)
        flux = np.broadcast_to(scale, raw.shape)[used] if self.settings.transmission else None
        warnings += suspicions(raw[used], counts[used], flux)
        mask = None if used.all() else torch.tensor(used.copy())
        return Sample(
            torch.from_numpy(counts),
            _tensor(scale),
            _tensor(background),
            mask,
            _tensor(read_noise),
            warnings,
            self.settings.transmission,
        )


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32, order="C"))
