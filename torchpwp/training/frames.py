"""Draw the batches for training and for validation from one source of frames."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.batches import map_tensors
from torchpwp._backend.devices import generator_on
from torchpwp._backend.modes import to_numpy
from torchpwp.training.batch import Batch, grouped
from torchpwp.training.crops import Crops, Patches, random_index
from torchpwp.training.items import Reader
from torchpwp.training.sources import Stream, generator_for, source_of

# Photons that training never sees. Unlike held-out frames, they exist for a single frame too.
VALIDATION_SHARE = 0.2
# A stream cannot be asked for a frame again, so its first crops are kept to validate on.
_STREAM_CROPS = 128
_STREAM_PIXELS = 1 << 22


class Frames:
    """The crops of one source, for each step of training and for validation.

    Every draw depends only on the seed, the step and its slot in the batch. So a resumed run, and a
    run shared among ranks, see what a plain one would.

    `holds_back` keeps a share of the photons for validation. `role` is "training" if there is a
    validation set, "validation" for that set, and "both" if there is none.
    """

    def __init__(
        self,
        counts: Any,
        truth: Any,
        reader: Reader,
        crop: int | None,
        seed: int,
        *,
        holds_back: bool,
        role: str = "both",
    ) -> None:
        self._seed, self._holds_back, self._role, self._reader = seed, holds_back, role, reader
        self._crops = Crops(crop)
        # A loss of the user's own may use maps that we would not know how to cut to a patch.
        self._patches = Patches(crop) if crop and not reader.keeps_extras else None
        source = source_of(counts, truth, reader, self._held_back, seed)
        self._source: Any = source
        self._kept = self._first_crops() if isinstance(source, Stream) else []
        self.first = self._kept[0] if isinstance(source, Stream) else source[0]
        if role != "both":
            reader.check_same_for_all(self._source.ndim, "the validation set has other items")

    def __len__(self) -> int:
        return len(self._kept or self._source)

    def is_cropped(self) -> bool:
        """Whether a draw is only a part of a frame, so that another draw of it tells more."""
        if self._kept:
            return False
        return self._cropped(0, generator_for(0), (0,)).unseen.shape != self.first.unseen.shape

    def take_scans_whole(self) -> None:
        """Stop cutting large scans into patches."""
        self._patches = None

    def fingerprint(self) -> str:
        """A digest of the frames and their physics. It reads a dataset through."""
        digest = hashlib.sha256()
        for frame in self._kept or self._source:
            seen = frame.seen
            tensors = [seen.counts, seen.scale, seen.background, frame.truth, frame.guide]
            if self._reader.fixed is None:
                tensors += frame.operator.buffers()
            for tensor in tensors:
                if tensor is not None and tensor.layout == torch.strided:
                    digest.update(to_numpy(tensor).tobytes())
        return digest.hexdigest()

    def training(self, step: int, slots: Iterable[int], thinning: float, drawn: int) -> list[Batch]:
        """The crops of one step, with a share `thinning` of their photons held out.

        `drawn` counts the crops of all the earlier steps that used these frames.
        """
        crops = []
        for slot in slots:
            generator = generator_for(self._seed, 1, step, slot)
            if self._kept:
                first = len(self._kept) if self._role == "both" else 0
                crop = self._crops.cut(self._source.at(first + drawn + slot), generator)
            else:
                crop = self._cropped(
                    random_index(len(self), generator), generator, (self._seed, 3, step)
                )
            # Zeros stand in for the validation photons, so that no objective can see them.
            blind = replace(crop, unseen=torch.zeros_like(crop.unseen))
            if thinning:  # On the crop's device, since a draw on the CPU would wait for it twice.
                blind = blind.split(thinning, generator_on(crop.unseen.device, generator))
            crops.append(blind)
        return grouped(crops)

    def validation(self, slots: Iterable[int], number: int = 0) -> list[Batch]:
        """The crops of one validation batch. A validation set's frames take turns."""
        if self._kept:
            return grouped([self._kept[slot % len(self)] for slot in slots])
        crops = []
        for slot in slots:
            generator = generator_for(self._seed, 2, slot)
            index = random_index(len(self), generator) if self._role == "both" else slot % len(self)
            crops.append(self._cropped(index, generator, (self._seed, 4, number)))
        return grouped(crops)

    def _held_back(self, frame: Batch, number: int) -> Batch:
        """Set a frame's photons for validation aside, if this source does so."""
        if not self._holds_back:
            return frame
        return frame.split(VALIDATION_SHARE, generator_for(self._seed, 0, number))

    def _cropped(self, index: int, generator: torch.Generator, keys: tuple[int, ...]) -> Batch:
        """Return a random crop of frame `index`, or a patch if it is a large scan."""
        frame = self._source[index]
        if self._patches is not None and self._patches.suit(frame):
            return self._patches.cut(frame, index, keys)
        return self._crops.cut(frame, generator)

    def _first_crops(self) -> list[Batch]:
        """Crops of the first frames of a stream."""
        if self._role == "validation":
            frames = self._source.once()
        else:
            frames = map(self._source.at, range(_STREAM_CROPS if self._role == "both" else 1))
        kept, pixels = [], 0
        for slot, frame in zip(itertools.count(), frames):
            crop = self._crops.cut(frame, generator_for(self._seed, 2, slot))
            kept.append(map_tensors(Tensor.clone, crop))
            pixels += crop.unseen.numel()
            if pixels + crop.unseen.numel() > _STREAM_PIXELS:
                break
        return kept
