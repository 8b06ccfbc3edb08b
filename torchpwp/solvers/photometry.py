"""Give an emission image back the counts that a prior took from it, and not the noise.

Each step fits only a few numbers for each neighbourhood, and only where the counts can pin them.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp.models.base import Likelihood
from torchpwp.operators.blur import smoothed
from torchpwp.operators.maps import LinearMap
from torchpwp.operators.probing import impulse_response

# Set by hand. `experiments.cameras` measures the counts that come back.
_CONTRADICTION, _CLEAR_FEATURE, _CLEAR_DEFICIT = 3.0, 3.0, 1.0  # Standard deviations.
_REACH = 8  # In pixels: how far a compact feature extends from its middle.
_POINTS_APART = 12  # Pixels between the places at which a varying PSF is measured.
_WINDOW, _APERTURE, _WIDE = 3.0, 4.5, 8.0  # The σ of Gaussian windows, in pixels.
_ALONE = 0.65  # The share of a wide neighbourhood's features that lies in the window.
_SOFT, _FIRM, _SHARP = 2, 4, 8  # Exponents of `_gate`.
_LEAST_RATE, _LEAST_BASE, _FAINTEST_SOURCE = 0.01, 0.02, 4  # Counts.
_LEAST_EXPOSURE, _BACKGROUND_SHARE, _SKY_SHARE = 1e-3, 0.1, 0.5
_MOST_CONTRAST, _MOST_FLUX, _MOST_OVER_BASE = 4, 2, 3  # To add, in multiples of what is there.


def debiased(
    operator: LinearMap,
    likelihood: Likelihood,
    x: Tensor,
    periodic: bool,
    *,
    shrunk: bool = True,
    level_kept: bool = False,
    varies: bool = False,
) -> Tensor:
    """Return the image with the counts that its prior took away.

    `shrunk` says that the prior takes contrast from every feature, as TV does. `level_kept` says
    that it seldom misses a wide region's level, so that a slight deficit there is only noise.
    `varies` says that the PSF may differ from place to place.
    """
    fit = _Photometer(operator, likelihood.unclipped(), x, periodic)
    if x.shape == likelihood.counts.shape:
        x = fit.with_lost_sources(x, fit.local_share(x) if varies else fit.share)
    if shrunk:
        x = fit.with_full_contrast(x, everywhere=True)
    x = fit.with_local_level(x, _CONTRADICTION if level_kept else _CLEAR_DEFICIT)
    x = fit.with_full_contrast(x, everywhere=False)
    return fit.with_total(fit.with_aperture_counts(x))


class _Photometer:
    """The steps of `debiased`, each of which returns a corrected image."""

    def __init__(
        self, operator: LinearMap, likelihood: Likelihood, like: Tensor, periodic: bool
    ) -> None:
        self.operator, self.likelihood, self.periodic = operator, likelihood, periodic
        response = impulse_response(operator, like.shape[1:], like).flatten(1)
        self.tiny = torch.finfo(like.dtype).tiny ** 0.25
        self.gain = per_sample(response.sum(1).abs() + self.tiny, like)
        # The share of a pixel's noise that is left in a mean over one PSF.
        self.share = per_sample(response.square().sum(1), like) / self.gain**2

    def rate(self, x: Tensor) -> Tensor:
        """Return the counts that `x` predicts, with the background."""
        return self.likelihood.rate(self.operator.forward(x))

    def light(self, x: Tensor) -> Tensor:
        """Return the counts that `x` predicts, without the background."""
        return self.likelihood.scale * self.operator.forward(x)

    def back(self, values: Tensor) -> Tensor:
        """A mean over the pixels that each pixel of the image lights."""
        return self.operator.adjoint(self.likelihood.masked(values)) / self.gain

    def smooth(self, values: Tensor, sigma: float) -> Tensor:
        return smoothed(values, sigma, self.periodic)

    def local_share(self, like: Tensor) -> Tensor:
        """`share` at each pixel, interpolated from the energy of a lattice of points."""
        lattice, tables = like.new_ones(1), []
        for size in like.shape[1:]:
            count = max(size // _POINTS_APART, 1)
            places, pixels = (2 * np.arange(count) + 1) * size // (2 * count), np.arange(size)
            hats = np.array([np.interp(pixels, places, own) for own in np.eye(count)])
            lattice = lattice[..., None] * like.new_tensor(np.isin(pixels, places))
            tables.append((like.new_tensor(places[:, None] == pixels), like.new_tensor(hats)))
        energy = self.operator.adjoint(self.operator.forward(lattice)).clamp_min(0)
        for points, weights in tables:
            energy = torch.tensordot(energy, points, dims=([1], [1])) @ weights
        # Wide PSFs overlap and add to the energy, so only its change from the centre is used.
        centre = energy.movedim(0, -1)[tuple(size // 2 for size in like.shape[1:])]
        return self.share * energy / (per_sample(centre, energy) + self.tiny**2)

    def with_lost_sources(self, x: Tensor, share: Tensor) -> Tensor:
        """A Richardson–Lucy step, where the counts contradict the image."""
        counts, rate, exposure = self.likelihood.counts, self.rate(x), self.likelihood.scale
        deficit = self.back(counts - rate)
        variance = share * (self.back(counts + rate).clamp_min(0) / 2 + 2 * share)
        energy = self.smooth(deficit**2 / (variance + self.tiny), 1.0)
        seen = self.back(exposure.expand_as(rate)).clamp_min(0)
        seen = seen + _LEAST_EXPOSURE * per_sample(sample_mean(seen), seen)
        # The floor lets light return to where the image is black.
        background = self.back(self.likelihood.background.expand_as(rate)).clamp_min(0)
        lifted = x + (_LEAST_RATE + _BACKGROUND_SHARE * background) / (seen * self.gain)
        predicted = self.rate(lifted)
        step = lifted * self.back(exposure * counts / (predicted + 1e-6)) / seen - x
        return (x + _gate(energy / _CONTRADICTION**2, _FIRM) * step).clamp_min(0)

    def with_full_contrast(self, x: Tensor, *, everywhere: bool) -> Tensor:
        """Refit the height of what stands clearly above its surroundings, or stands alone."""
        feature, rate = x - _opened(x), self.rate(x)
        gain = self.gain.reshape(-1, *[1] * (rate.ndim - 1))
        weights = self.likelihood.scale / (rate + _LEAST_RATE) * gain
        light = self.light(feature)
        area = (2 * torch.pi * _WINDOW**2) ** ((x.ndim - 1) / 2)
        gradient, precision = (
            area * self.smooth(feature * self.back(weights * values), _WINDOW)
            for values in (self.likelihood.counts - rate, light)
        )
        precision = precision.clamp_min(0)
        odds = precision / _CLEAR_FEATURE**2
        # What is left of a source may be faint, and the counts still clear.
        odds = odds + gradient**2 / (precision + 1) / (2 * _CLEAR_FEATURE) ** 2
        factor = _gate(odds, _SOFT) * gradient / (precision + 1e-3)
        if not everywhere:
            energy = feature * self.back(weights * light)
            wide = (_WIDE / _WINDOW) ** (x.ndim - 1) * area * self.smooth(energy, _WIDE)
            factor = factor * _gate(precision / (wide.clamp_min(0) + 1e-3) / _ALONE, _SHARP)
        return x + factor.clamp(-1, _MOST_CONTRAST) * feature

    def with_local_level(self, x: Tensor, deviations: float) -> Tensor:
        """Scale what lies under the features, where a wide neighbourhood clearly misses counts."""
        likelihood, rate = self.likelihood, self.rate(x)
        exposure = per_sample(likelihood.mean(likelihood.scale.expand_as(rate)), x) * self.gain
        base = _opened(x) + _LEAST_BASE / exposure  # A black region can get light too.
        shape = base + torch.minimum(x - base, _MOST_OVER_BASE * base).clamp_min(0)
        light = self.light(shape)
        # A bright source's noise must not be spread over its surroundings.
        weights = (light + likelihood.background + 1) / (light + rate + 1)
        terms = likelihood.counts - rate, light, weights * (likelihood.counts + rate) / 2
        deficit, light, variance = (self.smooth(self.back(weights * t), _WIDE) for t in terms)
        area = (4 * torch.pi * _WIDE**2) ** ((x.ndim - 1) / 2)
        odds = area * deficit**2 / (variance.clamp_min(0) + 1 / area) / deviations**2
        factor = _gate(odds, _SOFT) * deficit / (light.clamp_min(0) + 1e-4)
        return (x + factor.clamp_min(-1) * shape).clamp_min(0)

    def with_aperture_counts(self, x: Tensor) -> Tensor:
        """Give each lone source on a dark sky the counts in its aperture.

        A fit of the height would miss the flux if the source's shape is off.
        """
        feature, rate = x - _opened(x), self.rate(x)
        light = self.light(feature)
        area, lit = (2 * torch.pi * _APERTURE**2) ** ((x.ndim - 1) / 2), self.back(light)
        deficit, flux, sky = (
            area * self.smooth(values, _APERTURE)
            for values in (self.back(self.likelihood.counts - rate), lit, self.back(rate - light))
        )
        flux = flux.clamp_min(0) + 1e-3
        wide = (_WIDE / _APERTURE) ** (x.ndim - 1) * area * self.smooth(lit, _WIDE)
        outshines = _gate(flux / (_SKY_SHARE * sky.clamp_min(0) + _FAINTEST_SOURCE), _FIRM)
        alone = _gate(flux / (wide.clamp_min(0) + 1e-3) / _ALONE, _SHARP)
        return x + (outshines * alone * deficit / flux).clamp(-1, _MOST_FLUX) * feature

    def with_total(self, x: Tensor) -> Tensor:
        """Scale the image so that it predicts the total of the counts."""
        likelihood = self.likelihood
        light = likelihood.mean(self.light(x))
        seen = likelihood.mean(likelihood.counts - likelihood.background).clamp_min(0)
        return x * per_sample(seen / (light + self.tiny), x)


def _gate(odds: Tensor, steepness: int) -> Tensor:
    """Return a weight that rises from 0 to 1 with `odds`, and is a half where they are 1."""
    power = odds.clamp_max(100) ** steepness
    return power / (1 + power)


def _opened(x: Tensor) -> Tensor:
    """The image without the bright features that fit inside `_REACH`."""
    for extreme in torch.minimum, torch.maximum:
        for dim in range(1, x.ndim):
            size, reach = x.shape[dim], 0
            while reach < _REACH:
                step = min(2 * reach + 1, _REACH - reach)
                first, last = x.narrow(dim, 0, 1), x.narrow(dim, size - 1, 1)
                padded = torch.cat([first] * step + [x] + [last] * step, dim)
                before, after = (padded.narrow(dim, start, size) for start in (0, 2 * step))
                x, reach = extreme(x, extreme(before, after)), reach + step
    return x
