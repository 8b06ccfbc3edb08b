"""A job's slices as frames to train on, and the network adapted to them."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

import torchpwp as pwp
from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.scheduler import Progress
from torchpwp._app.tiles import as_much_as_fits
from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.models.base import CountModel
from torchpwp.reconstruction.solving import check_search
from torchpwp.training.adapt import adapted, check_adaptable

_MOST_PIXELS = 1 << 23  # Of counts: more than 200 steps can look at.


def adapted_to(job: Job, progress: Progress) -> tuple[nn.Module, Diagnostic]:
    check_search(job.method)
    check_adaptable(job.operators[0])
    stack, steps = job.measurement.stack, job.options.adapt_steps
    by_channel: dict[int, list[Sample]] = {}
    for index in job.spread(max(1, _MOST_PIXELS // math.prod(stack.sample_shape))):
        channel = stack.channel(index) if len(job.operators) > 1 else 0
        by_channel.setdefault(channel, []).append(as_much_as_fits(job, index).to(job.device))
    pairs = [together(samples, job.operators[c]) for c, samples in by_channel.items()]
    counts, models = zip(*pairs, strict=True)

    def show(step: int, _: float) -> None:
        progress.train(step, steps)

    return adapted(counts, models, steps, calibrate=job.method.calibrate, callback=show)


def together(
    samples: list[Sample], operator: pwp.LinearOperator
) -> tuple[Tensor | list[Tensor], CountModel | list[CountModel]]:
    frames = [sample.counts for sample in samples]
    if len({frame.shape for frame in frames}) > 1:
        first = samples[0]
        if all(s.mask is None and torch.equal(s.read_noise, first.read_noise) for s in samples):
            return frames, first.model(operator)
        return frames, [sample.model(operator) for sample in samples]

    def stacked(arrays: list[Tensor]) -> Tensor:
        if all(array.ndim == 0 and array == arrays[0] for array in arrays):
            return arrays[0]
        padded = [a.reshape((1,) * (frames[0].ndim - a.ndim) + a.shape) for a in arrays]
        return torch.stack(torch.broadcast_tensors(*padded))

    masks = [
        torch.ones_like(s.counts, dtype=torch.bool) if s.mask is None else s.mask for s in samples
    ]
    mask = stacked(masks) if any(sample.mask is not None for sample in samples) else None
    scale, background, read_noise = (
        stacked([getattr(sample, name) for sample in samples])
        for name in ("scale", "background", "read_noise")
    )
    whole = Sample(
        torch.stack(frames), scale, background, mask, read_noise, [], samples[0].transmission
    )
    return whole.counts, whole.model(operator)
