"""Temporal and axial pooling: add to a frame its neighbours' photons, where they show the same.

A neighbour's weight falls with its distance, and with its local difference from the frame, as in
Polzehl and Spokoiny, "Propagation-separation approach for local likelihood estimation" (2006).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.operators.blur import smoothed
from torchpwp.reconstruction import comparison, steps
from torchpwp.reconstruction.folds import PHOTONS, split_photons
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.reconstructor import Request

if TYPE_CHECKING:
    from torchpwp._app.job import Job

# Set by hand, on the development stacks of experiments.stacks. The widths are in pixels.
_WIDTHS, _STEEPNESS, _DARK = (1.5, 3.5), 3, 0.05
_BAND, _FARTHEST = (1.2, 8.0), 0.25  # For following the drift. The second is a share of a side.
_MOST_REACH = 16
# The span, the tolerance and whether to follow the drift. In time, a neighbour that differs
# is never mixed in, whatever that would gain.
_IN_TIME = ((30.0, 3.0, False), (30.0, 3.0, True), (3.0, 3.0, True))
_IN_SPACE = ((0.6, None, False), (1.2, 10.0, False), (4.0, 4.0, False))
_SLICES_TRIED, _KEPT_PIXELS = 4, 1 << 24


class Pooling(NamedTuple):
    """How a slice is pooled with its neighbours."""

    axis: int  # Among the stack's leading ones.
    span: float  # The distance, in frames, at which the weight has fallen by e.
    tolerance: float | None  # The squared difference that halves it, where noise gives 1.
    follows: bool = False  # Whether neighbours are shifted onto the frame.

    @property
    def reach(self) -> int:
        """How many neighbours on either side take part."""
        return min(math.ceil(2.5 * self.span), _MOST_REACH)


def pooled(frame: Sample, neighbours: Iterable[tuple[int, Sample]], way: Pooling) -> Sample:
    """Return the frame summed with its neighbours, as Poisson counts of a longer exposure.

    Each neighbour comes with its distance.
    """
    here = _layers(frame)
    pattern = _pattern(here) if way.follows else None
    sums, weights, squares = here[:4] * here[4], here[4].clone(), here[4].clone()
    for distance, neighbour in neighbours:
        there = _layers(neighbour)
        if pattern is not None:
            there = _shifted(there, _drift(pattern, _pattern(there), there.shape[1:]))
        weight = math.exp(-distance / way.span) * there[4]
        if way.tolerance is not None:
            weight = weight / (1 + (_difference(here, there) / way.tolerance) ** _STEEPNESS)
        sums[:3] += weight * there[:3]
        sums[3] += weight**2 * there[3]
        weights += weight
        squares += weight**2
    # With this factor the sum's variance is its mean again.
    factor, used = weights / squares.clamp_min(1e-12), weights > 1e-3
    counts, scale, background = factor * sums[:3]
    read_noise = factor * sums[3].sqrt() if sums[3].any() else frame.read_noise
    return frame._replace(
        counts=counts,
        scale=scale.where(used, 1),
        background=background,
        mask=None if used.all() else used,
        read_noise=read_noise,
    )


def _layers(sample: Sample) -> Tensor:
    """Stack the counts, the exposure, the background, the read noise's variance and the mask."""
    used = sample.used
    maps = sample.counts, sample.scale, sample.background, sample.read_noise**2, used.float()
    return torch.stack(torch.broadcast_tensors(*maps)).where(used, 0)


def _difference(here: Tensor, there: Tensor) -> Tensor:
    """Return the local mean square difference over the noise's, at the width that shows most."""
    both, ratio = here[4] * there[4], here[1] / there[1].clamp_min(1e-30)
    ratio = ratio.where(both > 0, 0)
    change = ratio * (there[0] - there[2]) - both * (here[0] - here[2])
    variance = ratio**2 * (there[0] + there[3]) + both * (here[0] + here[3])
    scores = []
    for width in _WIDTHS:
        noise = (smoothed(variance[None], width + 1).clamp_min(0) + _DARK) / (
            4 * math.pi * width**2
        )
        scores.append(smoothed(smoothed(change[None], width) ** 2 / noise, width)[0])
    return torch.maximum(*scores).clamp_min(0)


def _pattern(layers: Tensor) -> Tensor:
    """Return the spectrum of the scene's detail, without what is fixed to the detector."""
    light = (layers[0] - layers[2]) / layers[1].clamp_min(1e-30)
    light = light.where(layers[4] > 0, light.sum() / layers[4].sum().clamp_min(1))
    fine, coarse = (smoothed(light[None], width)[0] for width in _BAND)
    return torch.fft.rfft2((fine - coarse) / (coarse.clamp_min(0) + _DARK).sqrt())


def _drift(here: Tensor, there: Tensor, shape: torch.Size) -> list[int]:
    """Return the drift in whole pixels, since interpolation would correlate the noise."""
    matches = torch.fft.irfft2(here * there.conj(), shape)
    down, across = (torch.fft.fftfreq(size, device=here.device) for size in shape)
    near = (down.abs()[:, None] <= _FARTHEST) & (across.abs() <= _FARTHEST)
    best = divmod(int(matches.where(near, -math.inf).argmax()), shape[1])
    return [(at + size // 2) % size - size // 2 for at, size in zip(best, shape, strict=True)]


def _shifted(layers: Tensor, shift: list[int]) -> Tensor:
    """Shift the layers, and mask what comes in at an edge."""
    down, across = shift
    return torch.nn.functional.pad(layers, (across, -across, down, -down))


class Pools:
    """Reads each slice with its neighbours, and keeps the latest for the next slice."""

    def __init__(self, job: Job) -> None:
        most = 2 * job.pooling.reach + 2 if job.pooling else 1
        kept = min(most, _KEPT_PIXELS // math.prod(job.measurement.stack.sample_shape))
        self._job, self.alone = job, functools.lru_cache(kept)(job.measurement.sample)

    def sample(self, index: int) -> Sample:
        """Return a slice, pooled as the job says."""
        return self.around(self.alone(index), index, self._job.pooling)

    def debiased(self, image: Tensor, index: int) -> Tensor:
        """Refit each feature's height to this frame's own photons, or a faint flash would fade."""
        job = self._job
        if job.pooling is None or not job.method.debias or not _is_time(job, job.pooling.axis):
            return image
        task = job.task(self.alone(index), job.operator(index))
        with steps.without_gradients(counts := task.likelihood.counts):
            operator = task.operator.as_linear_map(tuple(image.shape), counts)
            x, varies = image[None].to(counts), not task.operator._convolves()
            refitted = debiased(operator, task.likelihood, x, task.operator.periodic, varies=varies)
        return refitted[0].cpu()

    def around(self, frame: Sample, index: int, way: Pooling | None) -> Sample:
        """Return `frame` pooled with the neighbours of this slice."""
        if way is None:
            return frame
        leading = self._job.measurement.stack.leading
        place = int(np.unravel_index(index, leading)[way.axis])
        stride = math.prod(leading[way.axis + 1 :])
        offsets = range(max(-way.reach, -place), min(way.reach + 1, leading[way.axis] - place))
        others = [k for k in offsets if k and not self._job.is_blank(index + k * stride)]
        return pooled(frame, ((abs(k), self.alone(index + k * stride)) for k in others), way)


def is_possible(job: Job) -> bool:
    """Whether the job has a network, and whole 2-D slices with neighbours."""
    whole = job.tiling is None and not job.cone and len(job.measurement.stack.sample_shape) == 2
    learned = any(candidate._is_network for candidate in job.method.candidates.values())
    apart = job.options.independent or job.measurement.detector.fits_each_file
    return learned and whole and not apart and bool(_candidates(job))


def cross_validated(job: Job, found: list[Diagnostic]) -> Pooling | None:
    """Return the pooling that best predicts held-out photons. None wins a tie."""
    ways = {repr(way): way for way in (None, *_candidates(job))}
    verdicts = [_verdict(job, index, ways) for index in job.spread(_SLICES_TRIED)]
    if way := ways[comparison.pooled(verdicts).winner]:
        axis = job.measurement.stack.outer[way.axis]
        found.append(finding("pooled", axis=axis, reach=way.reach, drift=way.follows))
    return way


def _is_time(job: Job, axis: int) -> bool:
    """Whether a leading axis is time. One with no name is taken for that, except in a scan."""
    letter = job.measurement.stack.outer[axis]
    return letter == "T" or (letter != "Z" and job.operators[0].scan_geometry() is None)


def _candidates(job: Job) -> list[Pooling]:
    """Return the poolings to try. Drift is followed only in counts that are a picture."""
    stack, is_picture, ways = job.measurement.stack, bool(job.measurement.grid.zoom), []
    for axis, letter in enumerate(stack.outer):
        if letter not in "CS" and stack.leading[axis] > 1:
            for span, tolerance, follows in _IN_TIME if _is_time(job, axis) else _IN_SPACE:
                ways.append(Pooling(axis, span, tolerance, follows and is_picture))
    return list(dict.fromkeys(ways))


def _verdict(job: Job, index: int, ways: dict[str, Pooling | None]) -> comparison.Verdict:
    """Score each pooling on photons that are held out of one slice."""
    pools, operator, search = Pools(job), job.operator(index), job.method.search
    network = next(one for one in job.method.candidates.values() if one._is_network)
    task = job.task(frame := pools.alone(index), operator)
    (seen, unseen), rest = split_photons(task.likelihood), 1 - PHOTONS
    part = frame._replace(
        counts=seen.measured()[0].cpu(),
        scale=rest * frame.scale,
        background=rest * frame.background,
        read_noise=rest**0.5 * frame.read_noise,
    )
    request = Request(None, None, search.tol, search.max_iterations)

    def image(name: str) -> Tensor:
        if ways[name] is None:
            return network._solve_once(replace(task, likelihood=seen), request).images
        joined = job.task(pools.around(part, index, ways[name]), operator)
        return network._solve_once(joined, request).images

    with steps.without_gradients(unseen):
        return comparison.score(job.task(part, operator).problem(), unseen, list(ways), image)[0]
