"""Turn each sample of a file into photon counts and their model."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from torchpwp._core import checks
from torchpwp._instruments import camera
from torchpwp._instruments.settings import ArrayFile, Settings
from torchpwp._instruments.stack import Reader, Stack
from torchpwp._io.arrays import open_array
from torchpwp._io.source import Source, in_memory


class Sample(NamedTuple):
    counts: Tensor
    scale: Tensor  # The flux or the exposure.
    background: Tensor
    mask: Tensor | None
    warnings: list[str]

    def model(self, operator: pwp.LinearOperator) -> pwp.Emission | pwp.Transmission:
        if isinstance(operator, pwp.Radon):
            return pwp.Transmission(
                operator, self.scale, background=self.background, mask=self.mask
            )
        return pwp.Emission(
            operator, exposure=self.scale, background=self.background, mask=self.mask
        )


class Measurement:
    def __init__(
        self, settings: Settings, stack: Stack, files: contextlib.ExitStack, notes: list[str]
    ) -> None:
        self.settings, self.stack, self._files = settings, stack, files
        darks, flats = self._frames("darks", "offset"), self._frames("flats", "flux")
        if settings.tomography and flats is None and settings.flux is None:
            raise ValueError("the flux is unknown: give --flux or --flats")
        dark = None if darks is None else self._mean(darks)
        self._has_offset = dark is not None or settings.offset is not None
        self._offset = self._reader(
            dark or settings.offset or 0.0, "offset" if dark is None else "darks"
        )
        self._flat = None if flats is None else self._reader(self._mean(flats), "flats")
        self._flux = self._reader(1.0 if settings.flux is None else settings.flux, "flux")
        self._background = self._reader(settings.background, "background")
        self._mask = self._reader(settings.mask or 1.0, "mask")
        self.gain = self._gain(flats, notes)

    def _frames(self, name: str, rival: str) -> Source | None:
        """Flats or darks: the user's, or else the scan's own unless `rival` takes their place."""
        file, replaced = getattr(self.settings, name), getattr(self.settings, rival) is not None
        if file is not None and replaced:
            raise ValueError(f"give --{rival} or --{name}, not both")
        if file is not None:
            return self._open(file)
        if replaced or not self.settings.tomography:
            return None
        return self.stack.source.companions.get(name)

    def _gain(self, flats: Source | None, notes: list[str]) -> float:
        given, stack = self.settings.gain, self.stack
        if given != "auto":
            return 1.0 if given is None else checks.check_number(given, "--gain")
        axis = None if flats is None else self._frame_axis(flats)
        if flats is not None and axis is not None and flats.shape[axis] > 1:
            level = np.nanmean(self._offset(len(stack) // 2))
            origin, gain = "flats", camera.gain_from_flats(flats, axis, float(level))
        else:
            samples = np.unique(np.linspace(0, len(stack) - 1, 5).round().astype(int)).tolist()
            gains = [camera.gain_from_data(stack.read(i) - self._offset(i)) for i in samples]
            origin, gain = "data", float(np.median(gains))
        notes.append(f"the gain was estimated from the {origin} as {gain:.4g}")
        return gain

    def _open(self, file: ArrayFile) -> Source:
        return open_array(file.path, file.name, self._files)

    def _reader(self, given: float | ArrayFile | Source, name: str) -> Reader:
        if isinstance(given, float):
            return lambda _: np.array(given)
        read = self.stack.beside(given if isinstance(given, Source) else self._open(given), name)
        return lambda sample: read(sample).astype(float)

    def _frame_axis(self, frames: Source) -> int | None:
        """Where flats or darks repeat. None for a single frame."""
        axes = self.stack.axes
        if "V" in axes:
            return axes.index("V") if len(frames.shape) == len(axes) else None
        return 0 if len(frames.shape) > len(self.stack.inner) + axes.endswith("S") else None

    def _mean(self, frames: Source) -> Source:
        if (axis := self._frame_axis(frames)) is None:
            return frames
        mean = camera.mean_frame(frames, axis)
        return in_memory(mean if self.settings.tomography else mean[0])

    def sample(self, index: int) -> Sample:
        raw, offset, background = (
            self.stack.read(index),
            self._offset(index),
            self._background(index),
        )
        counts, warnings = (raw.astype(float) - offset) / self.gain, []
        used = np.broadcast_to(np.nan_to_num(self._mask(index)) != 0, raw.shape)

        def leave_out(pixels: np.ndarray, reason: str) -> None:
            nonlocal used
            if count := int((pixels & used).sum()):
                warnings.append(f"{count} pixels were masked because {reason}")
                used = used & ~pixels

        scale = (
            self._flux(index) if self._flat is None else (self._flat(index) - offset) / self.gain
        )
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
        if self._flat is not None and not self.settings.tomography:
            scale = scale / np.broadcast_to(scale, raw.shape)[used].mean()
        if np.isinf(counts[used]).any():
            raise ValueError("the counts must be finite, but hold infinite values")
        if below := int((counts[used] < 0).sum()):
            if not self._has_offset:
                raise ValueError(
                    f"the counts must not be negative, but {below} are; they may be "
                    "log-transformed or have a bias subtracted, and --offset 0 clips them"
                )
            warnings.append(
                f"{below} pixels were below the offset, and were clipped to zero counts"
            )
        counts = np.where(used, counts, 0).clip(0)
        flux = np.broadcast_to(scale, raw.shape)[used] if self.settings.tomography else None
        warnings += camera.suspicions(raw[used], counts[used], flux)
        mask = None if used.all() else torch.tensor(used.copy())
        return Sample(_tensor(counts), _tensor(scale), _tensor(background), mask, warnings)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32, order="C"))
