"""Read files of frames, to train on."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import torchpwp as pwp
from torchpwp._instruments.job import find_center, open_job
from torchpwp._instruments.measurement import Sample
from torchpwp._instruments.scan import centred
from torchpwp._instruments.settings import ArrayFile, Settings, array_file
from torchpwp._io.arrays import is_array_file


def array_files(name: str) -> list[ArrayFile]:
    if not Path(name).is_dir():
        return [array_file(name)]
    found = [
        p for p in sorted(Path(name).iterdir()) if is_array_file(p) and not p.name.startswith(".")
    ]
    if not found:
        raise ValueError(f"the folder {name} holds no image or array files")
    return [ArrayFile(path) for path in found]


def read_samples(
    jobs: list[Settings], limit: float | None, warn: Callable[[str], None]
) -> tuple[list[Sample], pwp.LinearOperator]:
    samples: list[Sample] = []
    operators: list[pwp.LinearOperator] = []
    for settings in jobs:
        with contextlib.ExitStack() as files:
            job = open_job(settings, files, limit, whole=True)
            if job.by_channel:
                raise ValueError(
                    "train takes one PSF for all channels; train on each channel apart"
                )
            if settings.center == "auto" and isinstance(job.operator, pwp.Radon):
                job.operator = centred(job.settings, job.operator, find_center(job)["center"])
            own = [job.measurement.sample(index) for index in range(len(job.measurement.stack))]
        for text in dict.fromkeys(
            job.warnings + [text for sample in own for text in sample.warnings]
        ):
            warn(f"{settings.counts}: {text}")
        samples += own
        operators.append(job.operator)
    if len({operator.geometry for operator in operators if isinstance(operator, pwp.Radon)}) > 1:
        raise ValueError("the scans differ in geometry or rotation axis, and cannot train together")
    return samples, operators[0]


def together(
    samples: list[Sample], operator: pwp.LinearOperator
) -> tuple[Tensor | list[Tensor], pwp.Emission | pwp.Transmission]:
    frames = [sample.counts for sample in samples]
    if len({frame.shape for frame in frames}) > 1:
        if any(sample.mask is not None for sample in samples):
            raise ValueError("frames with masked or NaN pixels must all have the same shape")
        read_noise = torch.stack([sample.read_noise for sample in samples]).amax(0)
        return frames, samples[0]._replace(read_noise=read_noise).model(operator)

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
