"""Richardson–Lucy deconvolution, which emission tomography knows as MLEM, and when to stop it.

See Richardson, "Bayesian-based iterative method of image restoration" (1972), and Shepp and
Vardi, "Maximum likelihood reconstruction for emission tomography" (1982).
"""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean, take
from torchpwp.models.base import Likelihood
from torchpwp.operators.maps import LinearMap
from torchpwp.solvers.reconstructor import Acquisition, Answer, Reconstructor, Request

_HELD_OUT = 0.2  # The share of the photons that the second run lacks.
# The squared bias that further steps remove, over the squared change of the signal, when they
# multiply the count of steps by e. Set on the emission problems of `experiments.family`.
_BIAS_PER_CHANGE = 2.5
_LEAST_SENSITIVITY = 1e-3  # Over the mean. A pixel that is hardly seen takes shorter steps.
_LEAST_LIGHT = 0.01  # The share of the counts that the first image explains, at least.
_BLACK = 1e-12  # Over the first image. Denormal numbers are slow.


class MLEM(Reconstructor):
    """μ steps of MLEM from a flat image. By default, photons that are held out say how many."""

    mu_choice, bytes_per_pixel = "own", 20

    def _refusal(self, acquisition: Acquisition) -> str | None:
        if not acquisition.likelihood.linear:
            return "it is for Emission alone"
        operator, ones = _map_of(acquisition), torch.ones_like(acquisition.likelihood.counts)
        sums = operator.adjoint(ones), operator.forward(ones.new_ones(1, *acquisition.image_shape))
        if any(values.min() < -0.1 * values.max() for values in sums):
            return "it needs an operator with no negative entries"
        return None

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        operator, images, counts, unconverged = _map_of(acquisition), [], [], []
        for sample in acquisition.samples:
            physics = take(operator, [sample]), take(acquisition.likelihood, [sample])
            if request.mu is None:
                image, steps = _stopped(*physics, request.tol, request.max_iterations)
                if steps == request.max_iterations:
                    unconverged.append(sample)
            else:
                steps = max(1, round(request.mu))
                image = next(itertools.islice(iterates(*physics), steps - 1, None))
            images.append(image)
            counts.append(steps)
        mu = torch.tensor(counts, dtype=torch.float64, device="cpu")
        return Answer(torch.cat(images), mu, unconverged)


def iterates(operator: LinearMap, likelihood: Likelihood) -> Iterator[Tensor]:
    """Yield the image after each step. A pixel that no count sees keeps the first image's level."""
    counts, limits = likelihood.counts, torch.finfo(likelihood.counts.dtype)
    exposure = likelihood.masked(likelihood.scale.expand_as(counts))
    seen = operator.adjoint(exposure)
    seen = seen.maximum(per_sample(_LEAST_SENSITIVITY * sample_mean(seen) + limits.tiny, seen))
    light = sample_mean(likelihood.masked(counts - likelihood.background))
    light = light.maximum(_LEAST_LIGHT * sample_mean(counts))
    level = light * counts[0].numel() / seen.flatten(1).sum(1)
    x = per_sample(level, seen).expand_as(seen)
    least_rate = per_sample(limits.eps * sample_mean(counts) + limits.tiny, counts)
    while True:
        rate = likelihood.rate(operator.forward(x)).maximum(least_rate)
        slope = operator.adjoint(exposure * (counts / rate - 1))
        x = torch.addcmul(x, x, slope / seen).maximum(per_sample(_BLACK * level, x))
        yield x


def _stopped(
    operator: LinearMap, likelihood: Likelihood, tol: float, most: int
) -> tuple[Tensor, int]:
    """Return one sample's image and count of steps, once more would add more noise than detail.

    A second run lacks the held-out photons, so the two differ by a known share of the noise. That
    measures the noise in the image itself. How well an image predicts those photons says too
    little of its finest detail, where the noise grows, and scatters far more.
    """
    rest = likelihood.split(_HELD_OUT, torch.Generator().manual_seed(0))[0].counts
    both = replace(likelihood, counts=torch.cat([likelihood.counts, rest / (1 - _HELD_OUT)]))
    # Each quarter of an octave is compared with the next but one.
    checked = {round(2 ** (quarter / 4)) for quarter in range(4 * most.bit_length())}
    recent = collections.deque[tuple[int, Tensor]](maxlen=3)
    for steps, later in enumerate(itertools.islice(iterates(operator, both), most), 1):
        if steps not in checked:
            continue
        recent.append((steps, later))
        first, earlier = recent[0]
        if len(recent) == recent.maxlen:
            change = later - earlier
            squared = float(change[0].double().square().mean())
            gain = _BIAS_PER_CHANGE * (squared - _variance(change)) / math.log(steps / first)
            settled = squared <= tol**2 * float(later[0].double().var(correction=0))
            if settled or gain <= _variance(later) - _variance(earlier):
                return earlier[:1].clone(), first
    return later[:1].clone(), most


def _variance(pair: Tensor) -> float:
    """Return the mean variance of the first run's pixels, from its difference with the second."""
    return float((pair[0] - pair[1]).double().square().mean()) * (1 - _HELD_OUT) / _HELD_OUT


def _map_of(acquisition: Acquisition) -> LinearMap:
    """Return the acquisition's operator, made ready for its flat batch."""
    counts = acquisition.likelihood.counts
    return acquisition.operator.as_linear_map(acquisition.image_shape, counts, acquisition.leading)
