"""The network's view of a scan, and of any other operator that is no convolution."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp._backend.tables import table, white_noise
from torchpwp.solvers.assembly import pilot
from torchpwp.solvers.network.evidence import DARK, TRAITS, Evidence
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.start import damped_inverse

# Heuristics that the shipped weights depend on.
_DAMPINGS = (0.1, 8.0)  # Nearly filtered back-projection, and a much smoother one.
_START_ITERATIONS = 30  # Of TV. Twenty leave a limited angle's image 2 dB short.
_EMITTED_MU = 1.2  # Over the first guess, which is far too smooth for PET and SPECT.
_LEAST_VARIANCE = 0.05  # Of an emitted ray, over the mean rate.


class ScanView:
    """A view that starts from a quick TV image, which copes with few views and few photons."""

    def __init__(self, problem: Problem, pooled: float = 0.0) -> None:
        """`pooled` is the width of a Gaussian along the image's first axis, in pixels."""
        self.operator, self.likelihood = problem.operator, problem.likelihood
        self.periodic, self.stages, self.problem = problem.basis.periodic, 3, problem
        counts, shape = problem.likelihood.counts, problem.basis.shape
        self._filters = [damped_inverse(problem.operator_majorant, d) for d in _DAMPINGS]
        if pooled:
            passed = np.exp(-((pooled * problem.basis.frequencies()[0]) ** 2) / 2)
            self._filters = [f * table(passed, counts) for f in self._filters]
        everything = self.operator.adjoint(counts.new_ones(1, *counts.shape[1:]))
        self._full = per_sample(everything.flatten(1).amax(1), everything)
        self._seen = self.operator.adjoint(self.likelihood.masked(torch.ones_like(counts)))

        # White probes measure how much noise each filter passes, and how much of an image.
        rays, image = white_noise(0, counts, counts.shape[1:], shape)
        spread = self.operator.adjoint(rays)
        self._noise_gains = [
            per_sample(sample_mean(problem.basis.filter(spread, f) ** 2).sqrt(), spread)
            for f in self._filters
        ]
        normal = self.operator.adjoint(self.operator.forward(image))
        back = problem.basis.filter(normal, self._filters[0])
        passed, power = sample_mean(back * image), sample_mean(back * back)
        logs = passed.abs().log(), (passed**2 / power).log()
        traits = [torch.ones_like(passed), *(0.5 * log for log in logs)]
        self.traits = torch.nn.functional.pad(torch.stack(traits, 1), (0, TRAITS - 3))

    def start(self) -> Tensor:
        if self.likelihood.linear and not self.problem.starter.convolves:
            return pilot(self.problem, _START_ITERATIONS, _EMITTED_MU)
        return pilot(self.problem, _START_ITERATIONS)

    def evidence(self, x: Tensor) -> Evidence:
        likelihood, adjoint, basis = self.likelihood, self.operator.adjoint, self.problem.basis
        rate = self.problem.rate(x)
        slope, misfit = likelihood.slope(rate), likelihood.masked(likelihood.counts - rate)
        # A ray that expects no photon would otherwise get all the weight.
        floor = _LEAST_VARIANCE * per_sample(likelihood.mean(rate), rate) * (slope > 0)
        variance = rate + DARK + floor
        weights = likelihood.masked(slope**2 / variance)
        least = 1e-3 * per_sample(sample_mean(weights), x) + torch.finfo(x.dtype).tiny ** 0.25
        spread = (adjoint(weights) / (self._seen + 1e-3 * self._full) + least).rsqrt()

        pull = adjoint(slope * misfit / variance) * spread
        weighted = [
            basis.filter(pull, f) / g for f, g in zip(self._filters, self._noise_gains, strict=True)
        ]
        white = adjoint(slope.sign() * misfit * variance.rsqrt())
        plain = adjoint(slope.sign() * misfit * likelihood.sensitivity(rate)) / spread
        others = [basis.filter(t, self._filters[0]) / self._noise_gains[0] for t in (white, plain)]
        scores, noise = weighted + others, spread * self._noise_gains[0]
        counts = adjoint(likelihood.masked((rate + DARK).log())) / (self._seen + 1e-3 * self._full)
        return Evidence(noise, [noise * s for s in scores], scores, counts, self._seen / self._full)

    def data_consistent(self, x: Tensor) -> Tensor:
        return x


# The width in slices over which the misfit is averaged, to lower its noise. Set on the
# development scans of experiments.cones.
_POOLED = 1.5


class SliceView:
    """A view of a volume as a batch of its slices, which are (samples · slices, H, W)."""

    def __init__(self, problem: Problem) -> None:
        self._whole, self.shape = ScanView(problem, _POOLED), problem.start.shape
        self.operator, self.likelihood = problem.operator, problem.likelihood
        self.periodic, self.stages, self.problem = False, self._whole.stages, problem
        self.traits = self._flat(self._whole.traits[:, None].expand(*self.shape[:2], -1))

    def start(self) -> Tensor:
        return self._flat(self._whole.start())

    def evidence(self, x: Tensor) -> Evidence:
        def flat(values: Tensor) -> Tensor:
            return self._flat(values.expand(self.shape))

        noise, steps, scores, *others = self._whole.evidence(x.reshape(self.shape))
        return Evidence(flat(noise), [*map(flat, steps)], [*map(flat, scores)], *map(flat, others))

    def data_consistent(self, x: Tensor) -> Tensor:
        return x

    @staticmethod
    def _flat(values: Tensor) -> Tensor:
        """Merge the axes of the samples and the slices."""
        return values.reshape(-1, *values.shape[2:])
