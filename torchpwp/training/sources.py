"""Where frames come from, and how their photons are split into some to fit and some to score."""

from __future__ import annotations

import contextlib
import itertools
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torchpwp._backend import checks
from torchpwp._backend.batches import map_tensors, take
from torchpwp._backend.devices import made_current
from torchpwp._backend.modes import to_numpy
from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.base import LinearOperator


@dataclass(frozen=True)
class Batch:
    """Photons to fit, and independent ones to judge the fit by."""

    seen: Likelihood
    unseen: Tensor  # Scaled to have the same mean as the counts in `seen`.
    truth: Tensor | None
    frames: Tensor  # The index of the frame that each sample comes from.
    operator: LinearOperator | None = None  # If it is not that of the whole frames.


def split(batch: Batch, share: float, generator: torch.Generator) -> Batch:
    seen, unseen = batch.seen.split(share, generator)
    return replace(batch, seen=seen, unseen=unseen)


def generator_for(*keys: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))


@contextlib.contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """For first weights, dropout and datasets. The caller's random state comes back afterwards."""
    with torch.random.fork_rng(devices=[]), contextlib.ExitStack() as also:
        torch.default_generator.manual_seed(seed)
        if device is not None and device.type != "cpu":
            backend = getattr(torch, device.type)
            also.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            with made_current(device):
                backend.manual_seed(seed)
        yield


# Photons that training never sees. Unlike held-out frames, they exist for a single frame too.
_VALIDATION_SHARE = 0.2
_CACHED_PIXELS = 1 << 22


class InMemory(list[Batch]):
    """The frames of an array, or of a list of arrays."""

    def __init__(self, counts: Any, model: CountModel, truth: Any, seed: int) -> None:
        stacks = _stacks(counts, "counts")
        truths = [None] * len(stacks) if truth is None else _stacks(truth, "truth")
        if len(truths) != len(stacks):
            raise ValueError(f"counts has {len(stacks)} arrays, but truth has {len(truths)}")
        frames = [f for pair in zip(stacks, truths, strict=True) for f in _frames(model, *pair)]
        super().__init__(_held_back(frame, seed, index) for index, frame in enumerate(frames))
        ndim = model.operator.data_ndim
        self.leading = tuple(stacks[0].shape[:-ndim]) if len(stacks) == 1 else (len(frames),)


class OnDemand:
    """The frames of a map-style dataset, numbered as if its items were stacked in memory."""

    def __init__(self, dataset: Any, model: CountModel, truth: Any, seed: int) -> None:
        if len(dataset) == 0:
            raise ValueError("counts holds no frames")
        if truth is not None and len(truth) != len(dataset):
            raise ValueError(f"counts has {len(dataset)} items, but truth has {len(truth)}")
        self._dataset, self._model, self._truth, self._seed = dataset, model, truth, seed
        self._cache: dict[int, Batch] = {}
        first = self._item(0)[0]
        self.leading = (len(dataset), *first.shape[: -model.operator.data_ndim])

    def __len__(self) -> int:
        return math.prod(self.leading)

    def __iter__(self) -> Iterator[Batch]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Batch:
        if index in self._cache:
            return self._cache[index]
        item, within = divmod(index, math.prod(self.leading[1:]))
        counts, truth = self._item(item)
        frames = _frames(self._model.for_entry(item, counts.ndim), counts, truth)
        if len(frames) != math.prod(self.leading[1:]):
            raise ValueError(
                f"item {item} of the dataset holds {len(frames)} frames, but the first holds "
                f"{math.prod(self.leading[1:])}"
            )
        frame = _held_back(frames[within], self._seed, index)
        if (len(self._cache) + 1) * counts.numel() <= _CACHED_PIXELS:
            self._cache[index] = frame
        return frame

    def _item(self, index: int) -> tuple[Tensor, Tensor | None]:
        with seeded(hash((self._seed, index))):
            counts, truth = _unpacked(self._dataset[index], self._model)
            if self._truth is not None:
                truth = _unpacked(self._truth[index], self._model)[0]
        return counts, truth


class Stream:
    """The frames of a `DataLoader` or another iterable, in its own order, over and over."""

    def __init__(self, items: Iterable[Any], model: CountModel, truth: Any, seed: int) -> None:
        if truth is not None:
            raise ValueError("a stream must yield (counts, truth) pairs, and not have truth apart")
        self._items, self._model, self._seed = items, model, seed
        self._frames, self._position = self._endless(), 0

    def at(self, position: int) -> Batch:
        """Positions only rise. Frames in between are read and dropped, as on resuming."""
        frame = next(itertools.islice(self._frames, position - self._position, None))
        self._position = position + 1
        # A frame is known by its content, so that every epoch holds back the same photons.
        return _held_back(frame, self._seed, zlib.crc32(to_numpy(frame.unseen).tobytes()))

    def _endless(self) -> Iterator[Batch]:
        for epoch in itertools.count():
            if hasattr(sampler := getattr(self._items, "sampler", None), "set_epoch"):
                sampler.set_epoch(epoch)  # type: ignore[union-attr]
            with seeded(hash((self._seed, epoch))):
                items = iter(self._items)
            for number in itertools.count():
                with seeded(hash((self._seed, epoch, number))):
                    item = next(items, None)
                if item is None:
                    break
                yield from _frames(self._model, *_unpacked(item, self._model))
            if number == 0:
                raise ValueError(
                    "counts holds no frames"
                    if epoch == 0
                    else "the stream of counts ran out; give one that can be iterated again"
                )


def source_of(counts: Any, model: CountModel, truth: Any, seed: int) -> Any:
    if isinstance(counts, list | tuple):
        pairs = len(counts) > 0 and all(type(c) is tuple and _is_packed(c, model) for c in counts)
        return (OnDemand if pairs else InMemory)(counts, model, truth, seed)
    if hasattr(counts, "__array__") or isinstance(counts, str | Mapping):
        return InMemory(counts, model, truth, seed)
    if hasattr(counts, "__getitem__") and not isinstance(counts, IterableDataset):
        return OnDemand(counts, model, truth, seed)
    return (Stream if isinstance(counts, Iterable) else InMemory)(counts, model, truth, seed)


def _held_back(frame: Batch, seed: int, index: int) -> Batch:
    numbered = replace(frame, frames=torch.tensor([index], device="cpu"))
    return split(numbered, _VALIDATION_SHARE, generator_for(seed, 0, index))


def _is_packed(item: Any, model: CountModel) -> bool:
    """Whether it is (counts,) or (counts, truth), and not the rows of one array."""
    if not isinstance(item, list | tuple) or len(item) == 0:
        return False
    return getattr(item[0], "ndim", 0) >= model.operator.data_ndim and len(item) <= 2


def _unpacked(item: Any, model: CountModel) -> tuple[Tensor, Tensor | None]:
    truth = None
    if isinstance(item, Mapping):
        raise TypeError("each item must be counts or a (counts, truth) pair, not a mapping")
    if _is_packed(item, model):
        item, truth = (*item, None)[:2]
    counts = checks.as_float(item, "counts").detach()
    return counts, None if truth is None else checks.as_float(truth, "truth").detach()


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
    whole = Batch(likelihood, likelihood.counts, truth, torch.zeros(1, device="cpu"))
    return [take(whole, slice(index, index + 1)) for index in range(len(likelihood.counts))]
