"""Turn each sample of a file into photon counts and their model."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.inputs.aside import Aside, bright_sources
from torchpwp._app.inputs.blur import Grid
from torchpwp._app.inputs.detector import Detector
from torchpwp._app.options import Options
from torchpwp._backend.diagnostic import Diagnostic, finding, once_each
from torchpwp.calibration.camera import clipping, suspicions
from torchpwp.calibration.camera.blanks import blanks
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.scan import sinogram
from torchpwp.calibration.scan.hardening import linearized
from torchpwp.io.stack import Maps, Samples
from torchpwp.models.base import CountModel
from torchpwp.models.emission import Emission
from torchpwp.models.transmission import Transmission
from torchpwp.operators.base import LinearOperator
from torchpwp.solvers.point_fit import Frame


class Sample(NamedTuple):
    """One slice in photons, with the arrays of its model."""

    counts: Tensor
    scale: Tensor  # The flux or the exposure.
    background: Tensor
    mask: Tensor | None
    read_noise: Tensor
    warnings: list[Diagnostic]
    transmission: bool = False
    judged: Tensor | None = None  # A narrower mask, for whiteness alone.

    @property
    def used(self) -> Tensor:
        """True for each pixel that is not masked."""
        return torch.ones_like(self.counts, dtype=torch.bool) if self.mask is None else self.mask

    @property
    def is_masked(self) -> bool:
        """Whether no pixel is used."""
        return self.mask is not None and not self.mask.any()

    def map(self, function: Callable[[Tensor], Tensor]) -> Sample:
        """Apply a function to each of the arrays, which broadcast against the counts."""
        return Sample._make(function(v) if isinstance(v, Tensor) else v for v in self)

    @staticmethod
    def stacked(samples: Sequence[Sample], axis: int = 0) -> Sample:
        """Stack samples of one shape along a new axis. A number that they share stays a number."""

        def stack(arrays: list[Tensor]) -> Tensor:
            if all(array.ndim == 0 and array == arrays[0] for array in arrays):
                return arrays[0]
            ndim = samples[0].counts.ndim
            padded = [array.reshape((1,) * (ndim - array.ndim) + array.shape) for array in arrays]
            return torch.stack(torch.broadcast_tensors(*padded), axis)

        names = "counts", "scale", "background", "read_noise"
        arrays: dict[str, Any] = {n: stack([getattr(s, n) for s in samples]) for n in names}
        if any(sample.mask is not None for sample in samples):
            arrays["mask"] = stack([sample.used for sample in samples])
        warnings = once_each(warning for sample in samples for warning in sample.warnings)
        return samples[0]._replace(warnings=warnings, judged=None, **arrays)

    def model(self, operator: LinearOperator) -> CountModel:
        """Return the model of these counts under an operator."""
        shared = {"background": self.background, "mask": self.mask, "read_noise": self.read_noise}
        if self.transmission:
            return Transmission(operator, self.scale, **shared)
        return Emission(operator, exposure=self.scale, **shared)


def training_set(
    samples: Sequence[Sample], operator: LinearOperator, device: torch.device
) -> tuple[Tensor | list[Tensor], CountModel | list[CountModel]]:
    """Return the counts and the model for `train`, as lists where the frames' shapes differ."""
    samples = [sample.map(lambda values: values.to(device)) for sample in samples]
    frames, first = [sample.counts for sample in samples], samples[0]
    if all(frame.shape == first.counts.shape for frame in frames):
        whole = Sample.stacked(samples)
        return whole.counts, whole.model(operator)
    if all(s.mask is None and torch.equal(s.read_noise, first.read_noise) for s in samples):
        return frames, first.model(operator)
    return frames, [sample.model(operator) for sample in samples]


class Measurement:
    """Reads a file's samples in photons, and takes their images to the user's units."""

    hardening = 0.0  # The X of q + X·q².
    _logged: sinogram.Logged | None = None  # The way back to counts from line integrals.

    def __init__(
        self,
        options: Options,
        stack: Samples,
        operators: Sequence[LinearOperator],
        grid: Grid,
        files: contextlib.ExitStack,
        notes: list[Diagnostic],
    ) -> None:
        self.options, self.stack, self.grid, self._operators = options, stack, grid, operators
        maps, self._all_in_the_solve = Maps(stack, files), set[int]()
        self._latest = -1, Aside()  # The slice that was read last, and what its solve is spared.
        self._blank: dict[int, bool] = {}
        self._is_cone = options.tomography and operators[0].image_ndim == 3
        self.detector = Detector(options, maps, notes)
        self._used, flats = self.detector.stated.used, self.detector.flats
        self._flat = None if flats is None else maps.reader(maps.mean(flats), "flats")
        self._flux = maps.reader(getattr(options, "flux", None), "flux", 1.0)
        self._exposure = maps.reader(options.exposure, "exposure", 1.0)
        self._background = maps.reader(options.background, "background")
        if not options.tomography:
            self._note_what_stays_out(notes)

    def _note_what_stays_out(self, notes: list[Diagnostic]) -> None:
        """Say what of the camera has no counterpart on the operator's image."""
        cameras = self.detector.cameras()
        has_level = any(np.any(self._units(camera, 0)[1]) for camera in cameras)
        if has_level and self.grid.gain is None:
            step, reason = "the camera's offset", "the operator takes no flat image to flat data"
            notes.append(finding("step-skipped", step=step, reason=reason))
        if self.grid.zoom is None and any(camera.spectrum is not None for camera in cameras):
            step, reason = "the camera's own blur", "the counts are no picture of the image"
            notes.append(finding("step-skipped", step=step, reason=reason))

    def is_blank(self, index: int) -> bool:
        """Whether all of a slice's pixels are NaN, masked, unexposed or saturated."""
        if index not in self._blank:
            used, top = self._used(index) & (self._exposure(index) > 0), self.options.saturation
            if top is not None or self.stack.source.dtype.kind == "f":
                raw = self.stack.read(index)
                used = used & (~np.isnan(raw) if top is None else raw < top)
            self._blank[index] = not used.any()
        return self._blank[index]

    def sample(self, index: int) -> Sample:
        """Read one slice, take it to photons, and mask what cannot be used."""
        raw, camera = self.stack.read(index), self.detector.camera(index)
        with np.errstate(over="ignore"):
            raw = raw if self._logged is None else self._logged.counts(raw)
            counts = camera._photons(raw).astype(np.float32, order="C")
        background, read_noise = self._units(camera, index)[2], camera.read_noise
        warnings, aside = [], Aside()
        used = np.broadcast_to(self._used(index), raw.shape)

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
        if self._flat is None and scale.ndim:
            leave_out(scale == 0, "masked-unexposed")
        unknown = [np.isnan(values) for values in (counts, scale, background) if values.ndim]
        leave_out(np.logical_or.reduce(np.broadcast_arrays(*unknown)), "masked-nan")
        if self._flat is not None:
            leave_out(scale <= 0, "masked-dark-flat")
        mends = self.options.fits_noise and bool(self.grid.zoom) and raw.ndim > 1
        if (top := self.options.saturation) is not None and (not mends or self.is_blank(index)):
            leave_out(raw >= top, "masked-saturated")
        if not used.any() and self._is_cone:
            nothing, one = torch.zeros(raw.shape), torch.ones(())
            kind = self.options.transmission
            return Sample(nothing, one, 0 * one, nothing > 0, 0 * one, warnings, kind)
        if not used.any():
            raise ValueError(
                f"every pixel is masked or NaN in slice {index}, so nothing can be fitted"
            )
        if self._flat is not None and not self.options.transmission:
            scale = scale / np.broadcast_to(scale, raw.shape)[used].mean()
        scale = scale * exposure
        if np.isinf(raw[used]).any():
            raise ValueError("the counts must be finite, but hold infinite values")
        if raw.dtype.kind == "f" and raw.dtype.itemsize > 4:
            largest = np.abs(raw / self.detector.units(camera)[0])[used].max()
            if largest > np.finfo(np.float32).max:
                raise ValueError(
                    f"the counts reach {largest:.2g}, which overflows a float32 result; give --gain"
                )
        light = None
        if mends:
            used, aside, light = self._mend(index, raw, counts, used, scale, warnings)
        elif self._logged is None and (top := clipping.ceiling(raw[used])) is not None:
            count = int((raw[used] == top).sum())
            warnings.append(finding("looks-saturated", count=count, level=top))
        self._latest = index, aside
        if aside.is_empty:
            self._all_in_the_solve.add(index)
        if not self.detector.is_as_stated(index):
            # Whitening would make a source sharper than the PSF.
            counts -= 0 if light is None else light * camera.excess
            counts, read_noise = camera._whitened(counts, used)
            counts += 0 if light is None else light * used
            scale, background = scale / camera.excess, background / camera.excess
        else:
            counts[~used] = 0
            if not np.any(read_noise) and (below := int((counts < 0).sum())):
                has_offset = self.detector.stated.has_offset or (mends and raw[used].min() >= 0)
                warnings.append(suspicions.clipping(below, int(used.sum()), has_offset=has_offset))
                counts = counts.clip(0)
            warnings += suspicions.not_counts(raw[used], counts[used])
        background = background if light is None else background + light
        if self.hardening:
            factor, on_flux = linearized(counts, scale, background, used, self.hardening)
            counts, scale = (counts * factor).astype(np.float32), scale * on_flux
            background = background * factor if background.any() else background
            read_noise = read_noise * factor if np.any(read_noise) else read_noise
        mask = None if used.all() else torch.tensor(used.copy())
        arrays = torch.from_numpy(counts), _tensor(scale), _tensor(background), mask
        return Sample(*arrays, _tensor(read_noise), warnings, self.options.transmission)

    def _mend(
        self,
        index: int,
        raw: np.ndarray,
        counts: np.ndarray,
        used: np.ndarray,
        scale: np.ndarray,
        notes: list[Diagnostic],
    ) -> tuple[np.ndarray, Aside, np.ndarray | None]:
        """Find a frame's defects and bright sources, and replace its clipped `counts` in place.

        Returns the pixels that are left to fit, what is set aside, and the sources' light.
        """
        camera, aside, light = self.detector.camera(index), Aside(), None
        background, excess = self._units(camera, index)[2], camera.excess
        operator = self._operators[self.stack.channel(index) % len(self._operators)]
        has_a_place = self.grid.shape == raw.shape  # In the image, to put a pixel back.
        blank, kept = blanks(raw, used)
        used = used & ~(blank := blank if has_a_place else blank & ~kept)
        if floor := self.detector.floor(index, raw, used):
            counts[used] = camera._photons(clipping.below_floor(raw, used, floor))[used]
        hot, dead, lone = camera._outliers(counts, used, operator, scale, background)
        for code, pixels in ("masked-blank", blank), ("masked-spikes", used & (hot | dead)):
            if pixels.any():
                notes.append(finding(code, count=pixels.sum()))
        used &= ~(hot | dead)
        if has_a_place:
            aside, used = Aside.of(kept | lone, counts, background, scale, excess), used & ~lone
        top = self.options.saturation or clipping.ceiling(raw[used])
        clipped = np.zeros_like(used) if top is None else used & (raw >= top)
        maps = counts - background, background + np.square(camera.read_noise) / excess, scale
        frame = Frame.of(*(values / excess for values in maps), used & ~clipped, clipped)
        if has_a_place and (bright := bright_sources(frame, operator)) is not None:
            sources, hidden = bright
            noise = sources.variance() if self.options.errors else 0.0
            aside, light = aside._replace(sources=sources.image, noise=noise), sources.light
            used &= ~hidden
            notes.append(finding("bright-sources", count=sources.number))
        if (clipped := clipped & used).any():
            counts[clipped] = camera._above_ceiling(counts, used, clipped)
        return used, aside, light

    def _aside(self, index: int) -> Aside:
        """Return what a slice's solve was spared."""
        if not self.options.fits_noise or index in self._all_in_the_solve:
            return Aside()
        if self._latest[0] != index:
            self.sample(index)
        return self._latest[1]

    def errors_in_result_units(self, errors: Tensor, index: int) -> Tensor:
        """Take a solve's expected errors to those of the result, which has no offset in them."""
        if not (aside := self._aside(index)).is_empty:
            errors = _tensor(aside.added_to_errors(errors.numpy()))
        upper, lower = (self.in_result_units(v, index, Aside()) for v in (errors, 0 * errors))
        return (upper - lower).abs()

    def in_result_units(self, image: Tensor, index: int, aside: Aside | None = None) -> Tensor:
        """Take an image from photons, before the camera spread them, to the user's units."""
        aside = self._aside(index) if aside is None else aside
        if self.detector.is_as_stated(index):
            return image if aside.is_empty else _tensor(aside.put_back(image.numpy(), 0))
        camera = self.detector.camera(index)
        factor, level, _ = self._units(camera, index)
        values, (shape, zoom, gain) = image.numpy(), self.grid
        if shape != self.stack.sample_shape or zoom is None:  # The camera's maps do not apply.
            factor, level = np.mean(factor), np.mean(level)
        if zoom and len(zoom) > 1 and camera.spectrum is not None:
            # Finer pixels reach frequencies beyond the camera's.
            beyond = (np.array(camera.spectrum.shape) - 1) * (np.array(zoom[-2:]) - 1)
            spectrum = np.pad(camera.spectrum, [(0, points) for points in beyond], "edge")
            values = dataclasses.replace(camera, spectrum=spectrum)._spread(values)
        level = np.float32(level / gain if gain else 0)
        return _tensor(aside.put_back(values, -level / factor) * np.float32(factor) + level)

    def _units(self, camera: Camera, index: int) -> tuple[Any, Any, np.ndarray]:
        """Return the factor and level from photons to the result, and the background in photons."""
        (gain, offset), background = self.detector.units(camera), self._background(index)
        factor, level = camera.gain / gain, (camera.offset - offset) / gain
        if np.ndim(level) and np.isnan(level).any():  # The darks had dead pixels.
            level = np.where(np.isnan(level), np.nanmedian(level), level)
        if background.any():  # What the user takes off may include the offset.
            background, level = (background - level).clip(0), (level - background).clip(0)
        exposure = self._exposure(index)
        typical = exposure[exposure > 0].mean() if (exposure > 0).any() else 1
        return factor, level / typical, background / factor


def _tensor(values: np.ndarray | float) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32, order="C"))
