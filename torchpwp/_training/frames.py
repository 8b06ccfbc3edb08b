"""Draw batches of crops from frames of counts."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.batches import concatenate, map_tensors, take
from torchpwp._core.modes import to_numpy
from torchpwp._criteria.risk import photons_taken
from torchpwp._models.base import CountModel, Likelihood
from torchpwp._operators.base import Identity
from torchpwp._operators.blur.operator import Blur

# Photons that training never sees. Unlike held-out frames, they exist for a single frame too.
_VALIDATION_SHARE = 0.2


@dataclass(frozen=True)
class Batch:
    """Photons to fit, and independent ones to judge the fit by."""

    seen: Likelihood
    unseen: Tensor  # Scaled to have the same mean as the counts in `seen`.
    truth: Tensor | None


def _split(batch: Batch, share: float, generator: torch.Generator) -> Batch:
    counts = batch.seen.counts
    taken = photons_taken(counts, share, generator)
    rest = batch.seen.share((counts - taken).clamp_min(0), 1 - share)
    return Batch(rest, taken * (1 - share) / share, batch.truth)


def _generator(*keys: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))


class Frames:
    """Every draw depends only on the seed, the step and its slot in the batch.

    So a resumed run, and a run shared among ranks, see what a plain one would.
    """

    def __init__(
        self, counts: Any, model: CountModel, truth: Any, crop: int | None, seed: int
    ) -> None:
        if not isinstance(model, CountModel):
            raise TypeError(
                f"model must be an Emission or a Transmission, not {type(model).__name__}"
            )
        self.operator = copy.deepcopy(model.operator).requires_grad_(False)
        stacks = _stacks(counts, "counts")
        truths = [None] * len(stacks) if truth is None else _stacks(truth, "truth")
        if len(truths) != len(stacks):
            raise ValueError(f"counts has {len(stacks)} arrays, but truth has {len(truths)}")
        frames = [f for pair in zip(stacks, truths, strict=True) for f in _frames(model, *pair)]
        self._frames = [
            _split(f, _VALIDATION_SHARE, _generator(seed, 0, i)) for i, f in enumerate(frames)
        ]
        self._seed = seed
        self.device = stacks[0].device
        shapes = np.array([frame.unseen.shape[1:] for frame in frames])
        # Only a convolution acts on a crop as it does on the whole.
        self._shape, self.margins = shapes.min(0), [0] * shapes.shape[1]
        if crop is not None and type(model.operator) in (Identity, Blur):
            self._shape = np.minimum(self._shape, crop)
        elif (shapes != self._shape).any():
            raise ValueError(
                "frames of different shapes need crop, and a Blur or Identity operator"
            )
        if isinstance(model.operator, Blur) and (shapes != self._shape).any():
            self.margins = [
                min(k // 2, int(n) // 4)
                for k, n in zip(model.operator.psf.shape, self._shape, strict=True)
            ]

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for frame in self._frames:
            for tensor in frame.seen.counts, frame.seen.scale, frame.seen.background, frame.truth:
                digest.update(b"" if tensor is None else to_numpy(tensor).tobytes())
        return digest.hexdigest()

    def training(self, step: int, slots: Iterable[int], thinning: float) -> Batch:
        batches = []
        for slot in slots:
            generator = _generator(self._seed, 1, step, slot)
            crop = self._crop(generator)
            # Zeros stand in for the validation photons, so that no objective can see them.
            blind = Batch(crop.seen, torch.zeros_like(crop.unseen), crop.truth)
            batches.append(_split(blind, thinning, generator) if thinning else blind)
        return concatenate(batches)

    def validation(self, slots: Iterable[int]) -> Batch:
        return concatenate([self._crop(_generator(self._seed, 2, slot)) for slot in slots])

    def _crop(self, generator: torch.Generator) -> Batch:
        def below(limit: int) -> int:
            return int(torch.randint(limit, (), generator=generator))

        frame = self._frames[below(len(self._frames))]
        whole = frame.unseen.shape[1:]
        if tuple(self._shape) == whole:
            return frame
        corner = [
            below(size - int(side) + 1) for size, side in zip(whole, self._shape, strict=True)
        ]

        def cut(tensor: Tensor) -> Tensor:
            for dim, (start, side) in enumerate(zip(corner, self._shape, strict=True), 1):
                tensor = tensor.narrow(dim, start, int(side)) if tensor.shape[dim] > 1 else tensor
            return tensor

        return map_tensors(cut, frame)


def frames_by_model(
    counts: Any, model: Any, truth: Any, crop: int | None, seed: int
) -> list[Frames]:
    if not isinstance(model, list | tuple):
        return [Frames(counts, model, truth, crop, seed)]
    truths = [None] * len(model) if truth is None else truth
    for name, given in ("counts", counts), ("truth", truths):
        if not isinstance(given, list | tuple) or not 0 < len(given) == len(model):
            raise ValueError(f"with a list of {len(model)} models, {name} must be a list as long")
    return [Frames(y, own, x, crop, seed) for y, own, x in zip(counts, model, truths, strict=True)]


def _stacks(values: Any, name: str) -> list[Any]:
    parts = values if isinstance(values, list | tuple) else [values]
    if len(parts) == 0:
        raise ValueError(f"{name} holds no frames")
    return [checks.as_float(part, name).detach() for part in parts]


def _frames(model: CountModel, counts: Tensor, truth: Tensor | None) -> list[Batch]:
    operator = model.operator
    checks.check_ndim(counts, operator.data_ndim, "counts")
    likelihood = map_tensors(Tensor.detach, model.likelihood_of(counts))
    if truth is not None:
        shape = (*counts.shape[: -operator.data_ndim], *operator.image_shape_for(counts))
        if truth.shape != shape:
            raise ValueError(f"truth has shape {tuple(truth.shape)}, but the images have {shape}")
        checks.check_values(truth, "truth")
        truth = truth.reshape(-1, *shape[-operator.image_ndim :]).to(counts)
    whole = Batch(likelihood, likelihood.counts, truth)
    return [take(whole, slice(index, index + 1)) for index in range(len(likelihood.counts))]
