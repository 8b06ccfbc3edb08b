"""Point sources on a smooth sky, as a whole method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import take
from torchpwp._backend.modes import to_numpy
from torchpwp.operators.blur import gaussian_psf
from torchpwp.solvers.gaussian import gaussian_filtered
from torchpwp.solvers.point_fit import Frame, fit_sources, outshone, significance
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Acquisition, Answer, Reconstructor, Request

_LEAST = 3.7  # Standard deviations. Noise passes that about once in 10,000 pixels.
# Of the Gaussians to try if there is no PSF, in pixels; and a variance to take off the best.
_SIDE, _WIDTHS, _NARROWER = 25, np.sqrt(np.arange(0.6, 9, 0.25)), 0.2


class PointSources(Reconstructor):
    """The PSF fitted to each peak of over 3.7/μ standard deviations, and the rest smoothed.

    With no PSF it fits a Gaussian, and the sources keep their width.
    """

    mu_choice, bytes_per_pixel = "own", 20

    def _refusal(self, acquisition: Acquisition) -> str | None:
        if acquisition.operator.image_ndim == 2 and acquisition.is_blurred_emission:
            return None
        return "it is for 2-D Emission under a convolution or none"

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        problem, mu = acquisition.problem(), request.mu or 1.0
        images = [_image(take(problem, [sample]), _LEAST / mu) for sample in acquisition.samples]
        return Answer(torch.cat(images), torch.full_like(problem.noise, mu))


def _image(problem: Problem, least: float) -> Tensor:
    """Return one sample's sources and sky."""
    likelihood = problem.likelihood.unclipped()
    counts, ones = likelihood.counts, torch.ones_like(likelihood.counts)
    maps = counts - likelihood.background, likelihood.background, likelihood.scale
    light, floor, scale = (to_numpy(values * ones)[0] for values in maps)
    used = to_numpy(likelihood.masked(ones))[0] > 0
    frame = Frame.of(light, floor, scale, used, np.zeros_like(used))
    if problem.denoises:
        psf = _likeliest_gaussian(frame)
    else:
        impulse = torch.zeros_like(counts)
        impulse[0, counts.shape[1] // 2, counts.shape[2] // 2] = 1
        psf = to_numpy(problem.operator.forward(impulse))[0]
    if (sources := fit_sources(frame, psf, least)) is None:
        return gaussian_filtered(problem, None)[0]
    # The sky under a source is that round it, and not what the fit has left there.
    clear = used & ~outshone(frame, sources) & (sources.light < light + floor - sources.light + 1)
    rest = replace(
        likelihood,
        background=likelihood.background + counts.new_tensor(sources.light),
        mask=counts.new_tensor(clear if clear.any() else used)[None],
    )
    sky = gaussian_filtered(replace(problem, likelihood=rest), None)[0]
    if problem.denoises:
        return sky + counts.new_tensor(sources.light / np.where(used, scale, scale.max()))
    return sky + counts.new_tensor(sources.image)


def _likeliest_gaussian(frame: Frame) -> np.ndarray:
    """Return a Gaussian a little narrower than the clearest peak, since the fit can widen it."""

    def psf(width: float) -> np.ndarray:
        return gaussian_psf(_SIDE, width).double().numpy()

    peak = np.unravel_index(significance(frame, psf(1.5)).argmax(), frame.light.shape)
    window = tuple(slice(max(at - _SIDE, 0), at + _SIDE) for at in peak)
    near = Frame._make(values[window] for values in frame)
    best = max(_WIDTHS, key=lambda width: significance(near, psf(width)).max())
    return psf((best**2 - _NARROWER) ** 0.5)
