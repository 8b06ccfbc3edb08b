"""What the network sees of emitted counts in denoising and deblurring."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample
from torchpwp._backend.numerics import fast_length
from torchpwp._backend.tables import table
from torchpwp.models.base import Likelihood
from torchpwp.operators.blur import smoothed
from torchpwp.operators.maps import LinearMap
from torchpwp.solvers.network.evidence import DARK, TRAITS, Evidence

# Heuristics that the shipped weights depend on, as they do on the scales of the features below.
_DAMPINGS = (1.0, 0.05, 0.003)  # Of the inverse filters, relative to the PSF's mean gain.
_MARGIN = 16  # Pixels mirrored round the image for those filters.
_CONTRADICTION = 9.0  # A local squared misfit, where noise gives 1.
_BRIGHT = 2000.0  # Above so many counts, Richardson–Lucy is a better start than smoothing.
_START_SIGMAS, _START_STEPS = (8, 3, 1.2), 4  # Of that smoothing, and of Richardson–Lucy.


class BlurView:
    """A view that starts from the smoothed counts, and deconvolves the residual."""

    problem = None

    def __init__(
        self, operator: LinearMap, likelihood: Likelihood, psfs: Tensor | None, periodic: bool
    ) -> None:
        """`psfs` are as large as the image and centred on it. None means that there is no blur."""
        self.operator, self.periodic, self.stages = operator, periodic, 1 if psfs is None else 2
        self.denoises, self._confines = psfs is None, False
        self.likelihood = likelihood = _filled(likelihood)
        counts, exposure = likelihood.counts, likelihood.scale
        square = exposure**2
        if exposure.shape[1:].numel() > 1:
            # Dividing by an exposure far below its neighbours' would spread noise over them.
            square = (square + 0.05 * self._smooth(square.expand_as(counts), 4)) / 1.05
        self._inverse = likelihood.masked(exposure / square)
        self._seen = likelihood.masked(exposure.expand_as(counts))
        self._sensitivity = operator.adjoint(self._seen)
        self._gain, self._norm = counts.new_ones(2, 1, 1, 1)
        self._filters, self.traits = None, counts.new_zeros(1, TRAITS)
        if psfs is not None:
            self._gain = psfs.sum((1, 2), keepdim=True)
            self._design_filters(psfs / self._gain)
        self._variance = 1 / (square * self._gain**2)
        self._floor = 1e-3 * self._sensitivity.mean((1, 2), keepdim=True)

    def confined(self) -> BlurView:
        """A view in which a bright star leaves the far sky alone.

        The inverse filters ring far, so they take the residual over its noise. The start takes
        nothing from the frame's mean where it has data.
        """
        view = copy.copy(self)
        view._confines = True
        return view

    def start(self) -> Tensor:
        likelihood = self.likelihood
        light = self.operator.adjoint(likelihood.masked(likelihood.counts - likelihood.background))
        weight = self._sensitivity * self._gain
        x = light.sum((1, 2), keepdim=True) / weight.sum((1, 2), keepdim=True)
        # Each finer scale takes over where it has data, which fills the holes of a mask.
        for sigma in _START_SIGMAS if likelihood.mask is not None else _START_SIGMAS[-1:]:
            slack, near = self._floor * self._gain, self._smooth(weight, sigma)
            slack = (slack - near).clamp_min(0) if self._confines else slack
            x = (self._smooth(light, sigma) + slack * x) / (near + slack)
        x = x.clamp_min(0)
        bright = (x * weight) ** 2
        for _ in range(_START_STEPS):
            x = x + bright / (bright + _BRIGHT**2) * x * self._excess(self._rate(x)).clamp_min(-1)
        return x

    def evidence(self, x: Tensor) -> Evidence:
        rate = self._rate(x)
        level = self._smooth(rate, 1.5).clamp_min(0) + DARK
        noise = (level * self._variance).sqrt()
        misfit = (self.likelihood.counts - rate) * self._inverse / self._gain
        if self._filters is None:
            raw = x + misfit
            steps = [misfit, raw - self._smooth(raw, 3), 2 * (raw - self._smooth(raw, 0.7))]
            scores = [step / noise for step in steps]
        else:
            scale = noise if self._confines else 1
            unit = scale * self._deconvolved(misfit / scale)
            steps = [u * g.clamp_max(1) for u, g in zip(unit, self._noise_gains, strict=True)]
            scores = [u / noise for u in unit]
        excess = self._excess(rate)
        steps, scores = [*steps, x * excess], [*scores, excess * level.sqrt() / self._norm]
        coverage = (self._inverse * self.likelihood.scale).expand_as(x)
        return Evidence(noise, steps, scores, level.log(), coverage)

    def data_consistent(self, x: Tensor) -> Tensor:
        """A Richardson–Lucy step, which keeps counts, where the misfit is far beyond the noise."""
        positive, likelihood = x.clamp_min(0), self.likelihood
        rate = self._rate(positive)
        z = likelihood.masked(likelihood.counts - rate) * (likelihood.counts + rate + 4).rsqrt()
        energy = 2 * self._smooth((self.operator.adjoint(z) / (self._gain * self._norm)) ** 2, 1.5)
        odds = (energy / _CONTRADICTION).clamp_max(100).square().square()
        return x + odds / (1 + odds) * positive * self._excess(rate).clamp_min(-1)

    def _smooth(self, x: Tensor, sigma: float) -> Tensor:
        return smoothed(x, sigma, self.periodic)

    def _rate(self, x: Tensor) -> Tensor:
        return self.likelihood.rate(self.operator.forward(x))

    def _excess(self, rate: Tensor) -> Tensor:
        """Richardson–Lucy's factor, less 1."""
        ratio = self._seen * (self.likelihood.counts - rate) / (rate + DARK)
        return self.operator.adjoint(ratio) / (self._sensitivity.clamp_min(0) + self._floor)

    def _design_filters(self, psfs: Tensor) -> None:
        """Compute the damped inverse filters of the PSFs, and the blur's traits."""
        shape = psfs.shape[1:]
        self._margin = margin = 0 if self.periodic else _MARGIN
        self._lengths = [n if self.periodic else fast_length(n + 2 * margin) for n in shape]
        self._sources = [
            table(np.pad(range(n), (margin, m - n - margin), "symmetric"), psfs, torch.int64)
            for n, m in zip(shape, self._lengths, strict=True)
        ]
        padding = (0, self._lengths[1] - shape[1], 0, self._lengths[0] - shape[0])
        centred = torch.nn.functional.pad(psfs, padding).roll([-(n // 2) for n in shape], (1, 2))
        transfer = torch.fft.rfft2(centred)
        power, mean = transfer.real**2 + transfer.imag**2, (psfs**2).sum((1, 2), keepdim=True)
        gains = torch.stack([(1 + d * mean) / (power + d * mean) for d in _DAMPINGS])
        self._norm = mean.sqrt()
        self._noise_gains = _spectral_mean(gains**2 * power, self._lengths[1]).sqrt()
        self._filters = transfer.conj() * (gains / self._noise_gains)

        # The passband's shape tells the network along which direction the blur is worst.
        rows = table(2 * np.pi * np.fft.fftfreq(self._lengths[0]), psfs)[:, None]
        columns = table(2 * np.pi * np.fft.rfftfreq(self._lengths[1]), psfs)
        passed = power * gains[1]
        waves = (torch.ones_like(rows), rows.cos() - columns.cos(), rows.sin() * columns.sin())
        band, *tilts = (_spectral_mean(passed * wave, self._lengths[1]) for wave in waves)
        logs = [0.3 * mean.log(), 0.5 * band.log(), *(0.5 * self._noise_gains[1:].log())]
        traits = [torch.zeros_like(band), *logs, *(2 * tilt / band for tilt in tilts)]
        self.traits = torch.cat(traits, 1)[..., 0]

    def _deconvolved(self, misfit: Tensor) -> Tensor:
        """Apply each filter to the misfit, scaled so that white noise keeps its size."""
        (height, width), margin = misfit.shape[1:], self._margin
        padded = misfit.index_select(1, self._sources[0]).index_select(2, self._sources[1])
        filtered = torch.fft.irfft2(torch.fft.rfft2(padded) * self._filters, self._lengths)
        return filtered[..., margin : margin + height, margin : margin + width]


def _spectral_mean(half: Tensor, width: int) -> Tensor:
    """Return the mean over a whole spectrum, from the half that a real FFT holds."""
    twice = 2 - (2 * torch.arange(half.shape[-1], device=half.device) % width == 0).to(half)
    return (half * twice).sum((-2, -1), keepdim=True) / (width * half.shape[-2])


def _filled(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood with typical values under its mask, where the model's may be NaN."""
    if (mask := likelihood.mask) is None:
        return likelihood

    def fill(values: Tensor) -> Tensor:
        if values.shape[1:].numel() == 1:
            return values
        whole = replace(likelihood, mask=mask.expand_as(likelihood.counts))
        return torch.where(mask > 0, values, per_sample(whole.mean(values), values))

    return replace(likelihood, scale=fill(likelihood.scale), background=fill(likelihood.background))
