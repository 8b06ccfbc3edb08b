"""Signs that the model does not describe the counts.

A prior leaves a residual even under the right model. So each sign is something that no image could
explain, and the reconstruction at hand only says where to look.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp.criteria import fit
from torchpwp.criteria.checks import outliers, variance
from torchpwp.operators import probing
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.convergence import converge
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import Scheme
from torchpwp.solvers.state import state_at

_ONE_PIXEL = 0.9  # The share of a PSF's light in its peak, from which it does not blur.


class Diagnosis(NamedTuple):
    """What the checks found wrong with one sample's model."""

    warnings: list[Diagnostic]
    noise_factor: float | None  # The variance over the model's. None if no one factor describes it.


def diagnose(problem: Problem, image: Tensor, *, refit: bool = True) -> Diagnosis:
    """Check one sample's model. A flaw shows in later checks too, so the first found ends them."""
    if not problem.likelihood.measured().any():
        return Diagnosis([], None)
    response = impulse_response(problem)
    denoises = problem.denoises
    if response is not None and not problem.likelihood.linear:
        # The counts' peaks need not have the PSF's shape. But if that is a pixel, nothing blurs.
        denoises, response = bool(response.max() > _ONE_PIXEL * response.sum()), None
    noise, factor = variance.check(problem, image, denoises)
    # Under too low a gain, all noise looks like outliers.
    spikes = outliers.check(problem, response, max(factor or 1, 1))
    found = [warning for warning in (spikes, noise) if warning]
    if found:
        return Diagnosis(found, factor)
    shape = check_sharpness(problem, image, response)
    if refit and not shape:
        shape = check_fit(problem, image)
    return Diagnosis([shape], None) if shape else Diagnosis([], factor)


# All set by hand, so that the clean cases of experiments.warnings_table draw no warning.
_RINGS, _FIRST_RING = 24, 5  # Of the spectrum.
_SMALLEST = 32  # Pixels across. Fewer have too coarse a spectrum.
_RISE = 4.0  # Of the deconvolved spectrum, over its coarser rings,
_STOPBAND = 0.05  # where the PSF passes less than this share of the power.
_NOISE_SLACK, _SURE = 1.3, 5  # A factor on the noise's power, and standard errors.
_COMPACT = 0.8  # The share of a PSF's light that lies in the middle of the image.
_FREE_MU = 30  # Over the first guess: the prior hardly holds the image back.
_FREE_ITERATIONS = (10, 20, 70, 200)  # The sign is looked for after each round.
_SMALL_MISFIT = 0.01  # Of the rate. A solver that has not quite converged leaves as much.
# Between neighbours. A right model leaves less, though a measured scan's stripes drift a little.
_CORRELATION, _SCAN_CORRELATION = 0.12, 0.15


def impulse_response(problem: Problem) -> Tensor | None:
    """Return the operator's PSF, if it is compact and the counts have the image's shape."""
    start = problem.start
    if start.shape != problem.likelihood.counts.shape or start.ndim < 3:
        return None
    if problem.likelihood.attenuates:
        return None
    response = probing.impulse_response(problem.operator, start.shape[1:], start)
    middle = response[0][tuple(slice(n // 4, n - n // 4) for n in start.shape[1:])]
    return response if middle.sum() > _COMPACT * response.sum() > 0 else None


def check_sharpness(problem: Problem, image: Tensor, response: Tensor | None) -> Diagnostic | None:
    """Warn of too wide a PSF, which makes the scene's spectrum rise. A true one does not."""
    if response is None or problem.denoises or min(image.shape[-2:]) < _SMALLEST:
        return None
    likelihood = problem.likelihood.unclipped()
    clean = likelihood.scale.mean() * problem.operator.forward(image)
    signal = clean + likelihood.masked(likelihood.counts - problem.rate(image))
    planes = tuple(range(image.ndim - 2))  # A volume is judged by its projection.
    signal, variance, psf = (
        to_numpy(t).sum(planes, float) for t in (signal, likelihood.counts, response)
    )
    window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in signal.shape))
    noise = (variance * window**2).sum()
    power = np.abs(np.fft.rfft2((signal - np.average(signal, weights=window)) * window)) ** 2
    passed = np.abs(np.fft.rfft2(psf / psf.sum())) ** 2
    radius = np.hypot(np.fft.fftfreq(len(signal))[:, None], np.fft.rfftfreq(signal.shape[1]))
    rings = np.rint(2 * _RINGS * radius).astype(int).ravel()
    sizes = np.bincount(rings).clip(1)
    power, passed = (np.bincount(rings, values.ravel()) / sizes for values in (power, passed))
    # Where the light is in a few places, the frequencies are far from independent.
    lit = (
        (variance * window**2).sum() ** 2 / ((variance * window**2) ** 2).mean() / variance.size**2
    )
    least = (power - noise * (_NOISE_SLACK + _SURE / np.sqrt(sizes * lit))) / passed.clip(1e-12)
    scene = power / passed.clip(1e-12)
    for ring in range(_FIRST_RING, _RINGS):
        coarser = scene[max(2, ring // 3) : ring - 1]
        rises = least[ring : ring + 2].min() > _RISE * np.median(coarser)
        if rises and passed[ring] < _STOPBAND and power[ring] > 1e-7 * power.max():
            return finding("psf-too-wide")
    return None


def check_fit(problem: Problem, image: Tensor) -> Diagnostic | None:
    """Warn of a residual whose neighbours correlate even when the prior is nearly off."""
    if residual_correlation(problem, image) is None:
        return None
    # The prior may be to blame, so let go of it.
    splitting = Scheme().split(problem, _FREE_MU * problem.mu_guess)
    state = state_at(splitting, image)
    for iterations in _FREE_ITERATIONS:
        outcome = converge(splitting, state, 1e-3, iterations)
        free, state = outcome.image, outcome.state
        if problem.likelihood.linear:
            free = debiased(problem.operator, problem.likelihood, free, problem.basis.periodic)
        if (correlation := residual_correlation(problem, free)) is None:
            return None
        if outcome.converged.all():
            break
    if problem.likelihood.linear:
        physics = "denoising" if problem.denoises else "blur"
    else:
        physics = "transmission" if problem.likelihood.attenuates else "response"
    return finding("misfit", correlation=correlation, physics=physics)


def residual_correlation(problem: Problem, image: Tensor) -> float | None:
    """Return the residual's worst correlation along an axis, or None if noise could explain it."""
    likelihood, rate = problem.likelihood.unclipped(), problem.rate(image)
    variance = (
        (rate + problem.likelihood.counts) / 2
        + 1
        + (_SMALL_MISFIT * (rate + smoothed(rate, 3))) ** 2
    )
    z = likelihood.masked(likelihood.counts - rate) * variance.rsqrt()
    z = likelihood.destriped(z).clamp(-3, 3)  # One bright source is not enough.
    # Where the fit follows the noise, what is left must not be taken for all that there is.
    expected = rate if likelihood.linear else variance - 1  # No other model is exact.
    power = max(float((z * z).mean()), 0.5 * float(likelihood.mean(expected / variance)), 1e-6)
    products = list(fit.neighbour_products(z))
    is_scan = likelihood.attenuates or (not likelihood.linear and rate.shape != image.shape)
    if len(products) == 3 and is_scan:
        del products[1]  # A cone's rows share the error of square voxels.
    worst = max((float(product.mean()) for product in products), default=0) / power
    usual = _SCAN_CORRELATION if is_scan else _CORRELATION
    return worst if worst > usual + 4 / z.numel() ** 0.5 else None
