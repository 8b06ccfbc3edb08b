"""Whether and how a stack's slices are pooled, by held-out photons, and a slice with its pool."""

from __future__ import annotations

import collections
import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.pooling import Way, pooled
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.reconstruction import comparison, steps
from torchpwp.reconstruction.folds import PHOTONS, split_photons
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.reconstructor import Reconstructor, Request

# The span, the tolerance and whether to follow the drift. Set by hand, as in `pooling`. In time, a
# neighbour that differs is never mixed in, whatever that would gain.
_IN_TIME = ((30.0, 3.0, False), (30.0, 3.0, True), (3.0, 3.0, True))
_IN_SPACE = ((0.6, None, False), (1.2, 10.0, False), (4.0, 4.0, False))
_SLICES_TRIED, _KEPT_PIXELS = 4, 1 << 24


def may_pool(job: Job) -> bool:
    learned, stack = _network(job) is not None, job.measurement.stack
    whole = job.tiling is None and not job.cone and len(stack.sample_shape) == 2
    return learned and whole and not job.options.independent and bool(_ways(job))


def _network(job: Job) -> Reconstructor | None:
    """The candidate that pooling is tried with."""
    return next((one for one in job.method.candidates.values() if one._is_network), None)


class Pools:
    """Reads each slice with its neighbours, and keeps the latest for the next slice."""

    def __init__(self, job: Job) -> None:
        self._job, self._kept = job, collections.OrderedDict[int, Sample]()

    def sample(self, index: int) -> Sample:
        way = self._job.pooling
        return self.alone(index) if way is None else self.around(self.alone(index), index, way)

    def with_its_own_light(self, image: Tensor, index: int) -> Tensor:
        """A faint flash hides in the differences. So each feature's height is fitted anew, to this
        frame's photons alone.
        """
        job = self._job
        if job.pooling is None or not job.method.debias or not _is_time(job, job.pooling.axis):
            return image
        task = job.task(self.alone(index), index)
        with steps.without_gradients(counts := task.likelihood.counts):
            operator = task.operator.as_linear_map(tuple(image.shape), counts)
            refitted = debiased(
                operator, task.likelihood, image[None].to(counts), task.operator.periodic
            )
        return refitted[0].cpu()

    def alone(self, index: int) -> Sample:
        if index not in self._kept:
            self._kept[index] = self._job.measurement.sample(index)
        self._kept.move_to_end(index)
        sample = self._kept[index]
        most = 2 * self._job.pooling.reach + 2 if self._job.pooling else 1
        while len(self._kept) > min(most, _KEPT_PIXELS / sample.counts.numel()):
            self._kept.popitem(last=False)
        return sample

    def around(self, frame: Sample, index: int, way: Way) -> Sample:
        leading = self._job.measurement.stack.leading
        place, stride = (
            int(np.unravel_index(index, leading)[way.axis]),
            math.prod(leading[way.axis + 1 :]),
        )
        offsets = range(max(-way.reach, -place), min(way.reach + 1, leading[way.axis] - place))
        return pooled(frame, ((abs(k), self.alone(index + k * stride)) for k in offsets if k), way)


def best_way(job: Job) -> tuple[Way | None, list[Diagnostic]]:
    """Each slice alone is the first candidate, and so keeps a tie."""
    ways: dict[str, Way | None] = {"alone": None} | {repr(way): way for way in _ways(job)}
    verdicts = [_verdict(job, index, ways) for index in job.spread(_SLICES_TRIED)]
    if (way := ways[comparison.pooled(verdicts).winner]) is None:
        return None, []
    return way, [
        finding("pooled", axis=_letters(job)[way.axis], reach=way.reach, drift=way.follows)
    ]


def _letters(job: Job) -> list[str]:
    stack = job.measurement.stack
    return [axis for axis in stack.axes if axis not in stack.inner]


def _is_time(job: Job, axis: int) -> bool:
    """An axis of frames with no name may be, so it is taken for that."""
    letter = _letters(job)[axis]
    return letter == "T" or (letter != "Z" and not job.options.tomography)


def _ways(job: Job) -> list[Way]:
    ways = []
    for axis, letter in enumerate(_letters(job)):
        if letter not in "CS" and job.measurement.stack.leading[axis] > 1:
            for span, tolerance, follows in _IN_TIME if _is_time(job, axis) else _IN_SPACE:
                ways.append(Way(axis, span, tolerance, follows and not job.options.tomography))
    return list(dict.fromkeys(ways))


def _verdict(job: Job, index: int, ways: dict[str, Way | None]) -> comparison.Verdict:
    pools = Pools(job)
    frame = pools.alone(index)
    task = job.task(frame, index)
    seen, unseen = split_photons(task.likelihood)
    rest, network, search = 1 - PHOTONS, _network(job), job.method.search
    assert network is not None
    part = frame._replace(
        counts=seen.measured()[0].cpu(),
        scale=rest * frame.scale,
        background=rest * frame.background,
        read_noise=rest**0.5 * frame.read_noise,
    )

    def image(name: str) -> Tensor:
        way = ways[name]
        joined = (
            job.task(pools.around(part, index, way), index)
            if way
            else replace(task, likelihood=seen)
        )
        return network._solve_once(
            joined, Request(None, None, search.tol, search.max_iterations)
        ).images

    with steps.without_gradients(unseen):
        problem = job.task(part, index).problem()
        return comparison.score(problem, unseen, list(ways), image)[0]
