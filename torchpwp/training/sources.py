"""Where frames come from: arrays, a dataset that is read on demand, or a stream."""

from __future__ import annotations

import contextlib
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler

from torchpwp._backend.devices import made_current
from torchpwp._backend.modes import to_numpy
from torchpwp.training.batch import Batch
from torchpwp.training.items import Item, Reader, as_dict, collated, is_packed

# It takes a frame and a number that is its own, and holds back the photons for validation.
HoldBack = Callable[[Batch, int], Batch]

_CACHED_PIXELS = 1 << 22


def generator_for(*keys: int) -> torch.Generator:
    """Return a random generator whose seed depends only on `keys`."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))


@contextlib.contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators inside the block, and restore the caller's state afterwards."""
    with torch.random.fork_rng(devices=[]), contextlib.ExitStack() as also:
        torch.default_generator.manual_seed(seed)
        if device is not None and device.type != "cpu":
            backend = getattr(torch, device.type)
            also.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            with made_current(device):
                backend.manual_seed(seed)
        yield


class InMemory(list[Batch]):
    """The frames of an array, of a list of arrays, or of a dict of arrays."""

    def __init__(self, counts: Any, truth: Any, reader: Reader, hold_back: HoldBack) -> None:
        arrays = counts if isinstance(counts, list) else [counts]
        truths = truth if isinstance(truth, list | tuple) else [truth]
        truths = [None] * len(arrays) if truth is None else truths
        if len(truths) != len(arrays):
            raise ValueError(f"counts has {len(arrays)} arrays, but truth has {len(truths)}")
        items = [_with_truth(as_dict(y), x) for y, x in zip(arrays, truths, strict=True)]
        self.ndim = max((item["counts"].ndim for item in items), default=0)
        if len(items) > 1 and reader.fixed is not None and reader.fixed.operator._sample_shape():
            self.ndim += 1
            entries = ((collated([item]), (i, len(items))) for i, item in enumerate(items))
            samples = [reader.samples(*entry) for entry in entries]
        else:
            samples = [reader.samples(item) for item in items]
        frames = itertools.chain.from_iterable(samples)
        super().__init__(hold_back(frame, index) for index, frame in enumerate(frames))
        if not self:
            raise ValueError("counts holds no frames")


class OnDemand:
    """The frames of a map-style dataset, numbered as if its items were stacked in memory."""

    def __init__(
        self, dataset: Any, truth: Any, reader: Reader, hold_back: HoldBack, seed: int
    ) -> None:
        if len(dataset) == 0:
            raise ValueError("counts holds no frames")
        if truth is not None and len(truth) != len(dataset):
            raise ValueError(f"counts has {len(dataset)} items, but truth has {len(truth)}")
        self._dataset, self._truth, self._reader = dataset, truth, reader
        self._hold_back, self._seed = hold_back, seed
        self._cache: dict[int, Batch] = {}
        first = self._item(0)
        self.ndim = first["counts"].ndim
        self._each = len(reader.samples(first, (0, len(dataset))))

    def __len__(self) -> int:
        return len(self._dataset) * self._each

    def __iter__(self) -> Iterator[Batch]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Batch:
        if index in self._cache:
            return self._cache[index]
        number, within = divmod(index, self._each)
        item = self._item(number)
        frames = self._reader.samples(item, (number, len(self._dataset)))
        if len(frames) != self._each:
            raise ValueError(
                f"item {number} of the dataset holds {len(frames)} frames, but the first holds "
                f"{self._each}; for volumes, give the model a 3-D operator"
            )
        frame = self._hold_back(frames[within], index)
        if (len(self._cache) + 1) * item["counts"].numel() <= _CACHED_PIXELS:
            self._cache[index] = frame
        return frame

    def _item(self, index: int) -> Item:
        """One item, as a batch of one."""
        with seeded(hash((self._seed, index))):
            item = as_dict(self._dataset[index])
            if self._truth is not None:
                item = _with_truth(item, as_dict(self._truth[index])["counts"])
        return collated([item])


class Stream:
    """The frames of a `DataLoader` or another iterable, in its own order, over and over."""

    def __init__(
        self, items: Iterable[Any], reader: Reader, hold_back: HoldBack, seed: int
    ) -> None:
        self._items, self._reader, self._hold_back, self._seed = items, reader, hold_back, seed
        self._frames, self._position, self.ndim = self._endless(), 0, 0

    def at(self, position: int) -> Batch:
        """Return the frame at `position`, which never falls from call to call.

        Frames in between are read and dropped, as on resuming.
        """
        if position >= self._position:
            self._last = next(itertools.islice(self._frames, position - self._position, None))
            self._position = position + 1
        return self._held_back(self._last)

    def once(self) -> Iterator[Batch]:
        """The frames of the first epoch."""
        return map(self._held_back, self._epoch(0))

    def _held_back(self, frame: Batch) -> Batch:
        """Hold back some of a frame's photons for validation.

        The frame's content gives the seed, so that every epoch holds back the same photons.
        """
        return self._hold_back(frame, zlib.crc32(to_numpy(frame.unseen).tobytes()))

    def _endless(self) -> Iterator[Batch]:
        """Yield the frames of one epoch after another."""
        return itertools.chain.from_iterable(map(self._epoch, itertools.count()))

    def _epoch(self, epoch: int) -> Iterator[Batch]:
        """Yield the frames of one pass through the items, with a seed for each."""
        if hasattr(sampler := getattr(self._items, "sampler", None), "set_epoch"):
            sampler.set_epoch(epoch)  # type: ignore[union-attr]
        with seeded(hash((self._seed, epoch))):
            items = iter(self._items)
        for number in itertools.count():
            with seeded(hash((self._seed, epoch, number))):
                item = next(items, None)
            if item is None:
                break
            batch = as_dict(item)
            batch = collated([batch]) if isinstance(self._items, IterableDataset) else batch
            self.ndim = batch["counts"].ndim
            if not self._keeps_rows():
                self._reader.check_same_for_all(self.ndim, "a stream may bring them in any order")
            yield from self._reader.samples(batch)
        if number == 0:
            raise ValueError(
                "counts holds no frames"
                if epoch == 0
                else "the stream of counts ran out; give one that can be iterated again"
            )

    def _keeps_rows(self) -> bool:
        """Whether each item is known to come at the same place of the same batch."""
        if not isinstance(loader := self._items, DataLoader):
            return False
        return isinstance(loader.sampler, SequentialSampler) and len(loader) == 1


def source_of(
    counts: Any, truth: Any, reader: Reader, hold_back: HoldBack, seed: int
) -> InMemory | OnDemand | Stream:
    """Return the source that suits `counts`: arrays in memory, a dataset, or a stream."""
    if isinstance(counts, tuple) and not any(map(is_packed, counts)):
        raise ValueError(
            "a tuple of arrays is ambiguous; give a list if all are counts, or a dict with the "
            'keys "counts" and "truth"'
        )
    if isinstance(counts, list | tuple):
        if reader.fixed is not None and not any(map(is_packed, counts)):
            return InMemory(counts, truth, reader, hold_back)
    elif hasattr(counts, "__array__") or isinstance(counts, str | Mapping):
        return InMemory(counts, truth, reader, hold_back)
    if hasattr(counts, "__getitem__") and not isinstance(counts, IterableDataset):
        return OnDemand(counts, truth, reader, hold_back, seed)
    if not isinstance(counts, Iterable):
        return InMemory(counts, truth, reader, hold_back)
    if truth is not None:
        raise ValueError("a stream must yield (counts, truth) pairs, and not have truth apart")
    return Stream(counts, reader, hold_back, seed)


def _with_truth(item: Item, truth: Any) -> Item:
    """Return the item with this truth, unless that is None."""
    if truth is not None and item.get("truth") is not None:
        raise ValueError("the items hold a truth already, so leave the argument truth out")
    return item if truth is None else item | {"truth": truth}
