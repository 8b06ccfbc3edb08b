"""Draw batches of crops from frames of counts."""

from __future__ import annotations

import collections
import copy
import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import concatenate, map_tensors, take
from torchpwp._backend.modes import to_numpy
from torchpwp.models.base import CountModel
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.operators.tomography.radon import PatchRadon, Radon
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem, pilot
from torchpwp.solvers.inputs import checked_model
from torchpwp.training.sources import Batch, InMemory, Stream, generator_for, source_of, split

# A stream cannot be asked for a frame again, so its first crops are kept to validate on.
_STREAM_CROPS = 128
_STREAM_PIXELS = 1 << 22


class Frames:
    """Every draw depends only on the seed, the step and its slot in the batch.

    So a resumed run, and a run shared among ranks, see what a plain one would.
    """

    def __init__(
        self, counts: Any, model: CountModel, truth: Any, crop: int | None, seed: int
    ) -> None:
        self.operator = copy.deepcopy(checked_model(model).operator).requires_grad_(False)
        self._source, self._seed = source_of(counts, model, truth, seed), seed
        streams = isinstance(self._source, Stream)
        first = self._source.at(0) if streams else self._source[0]
        known = self._source if isinstance(self._source, InMemory) else [first]
        self.device, self.has_truth = first.unseen.device, first.truth is not None
        shapes = np.array([frame.unseen.shape[1:] for frame in known])
        # Only a convolution acts on a crop as it does on the whole.
        self._shape, self.margins = shapes.min(0), [0] * shapes.shape[1]
        whole = tuple(shapes[0].tolist())
        alike = crop is not None and _is_same_shape(self.operator, first.unseen)
        cropped = self.operator.cropped(whole) if alike else None
        self._crops = cropped is not None
        if self._crops and crop:
            self._shape = np.minimum(self._shape, crop)
        elif (shapes != self._shape).any():
            raise ValueError(_UNLIKE)
        if cropped is not None and (shapes != self._shape).any():
            kernel: Any = self.operator.convolution_kernel(whole)
            self.margins = np.minimum(np.array(kernel.shape[1:]) // 2, self._shape // 4).tolist()
            self.operator = cropped
        self._by_frame = None
        if self.operator._sample_shape():
            if streams:
                raise ValueError("an operator that differs by frame needs an array or a Dataset")
            self._by_frame = _ByFrame(self.operator, self._source.leading)
        self.patches = None
        # A small scan is as quick whole.
        splits = first.seen.linear or first.seen.attenuates  # The rest of a ray joins the model.
        scan: Any = None if streams or not splits else self.operator.scan_geometry()
        plain = scan and self.operator.matrix_key() == scan  # A patch would lose any weights.
        if (
            crop
            and scan
            and plain
            and len(scan.image_shape) == 2
            and min(scan.image_shape) > 2 * crop
        ):
            self.patches = Patches(Radon(scan), crop)
        self._kept: list[Batch] = []
        if streams:
            count = int(np.clip(_STREAM_PIXELS // self._shape.prod(), 1, _STREAM_CROPS))
            for slot in range(count):
                frame = self._source.at(slot) if slot else first
                piece = self._crop(frame, generator_for(seed, 2, slot))
                self._kept.append(map_tensors(Tensor.clone, piece))

    def operator_for(self, batch: Batch) -> LinearOperator:
        if self._by_frame is None:
            return batch.operator or self.operator
        return self._by_frame.of(batch.frames.tolist())

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for frame in self._kept or self._source:
            for tensor in frame.seen.counts, frame.seen.scale, frame.seen.background, frame.truth:
                digest.update(b"" if tensor is None else to_numpy(tensor).tobytes())
        return digest.hexdigest()

    def training(self, step: int, slots: Iterable[int], thinning: float, drawn: int) -> Batch:
        """`drawn` counts the crops of all the earlier steps that used these frames."""
        batches, patch = [], self._patch(3, step)
        for slot in slots:
            generator = generator_for(self._seed, 1, step, slot)
            if self._kept:
                crop = self._crop(self._source.at(len(self._kept) + drawn + slot), generator)
            else:
                crop = self._random_crop(generator, patch)
            # Zeros stand in for the validation photons, so that no objective can see them.
            blind = replace(crop, unseen=torch.zeros_like(crop.unseen))
            batches.append(split(blind, thinning, generator) if thinning else blind)
        return replace(concatenate(batches), operator=patch)

    def validation(self, slots: Iterable[int], number: int = 0) -> Batch:
        if self._kept:
            return concatenate([self._kept[slot % len(self._kept)] for slot in slots])
        patch = self._patch(4, number)
        crops = [self._random_crop(generator_for(self._seed, 2, slot), patch) for slot in slots]
        return replace(concatenate(crops), operator=patch)

    def _patch(self, *keys: int) -> PatchRadon | None:
        return self.patches.draw(generator_for(self._seed, *keys)) if self.patches else None

    def _random_crop(self, generator: torch.Generator, patch: PatchRadon | None) -> Batch:
        frame = self._source[_below(len(self._source), generator)]
        if self.patches and patch:
            return self.patches.cut(frame, patch)
        return self._crop(frame, generator)

    def _crop(self, frame: Batch, generator: torch.Generator) -> Batch:
        whole, sides = tuple(frame.unseen.shape[1:]), tuple(self._shape.tolist())
        if sides == whole:
            return frame
        if not self._crops:
            raise ValueError(_UNLIKE)
        if (self._shape > whole).any():
            raise ValueError(
                f"a frame of shape {whole} is smaller than the crop {sides}; lower crop"
            )
        corner = [_below(n - side + 1, generator) for n, side in zip(whole, sides, strict=True)]

        def cut(tensor: Tensor) -> Tensor:
            for dim in range(1, tensor.ndim):
                if tensor.shape[dim] > 1:
                    tensor = tensor.narrow(dim, corner[dim - 1], sides[dim - 1])
            return tensor

        return map_tensors(cut, frame)


_UNLIKE = "frames of different shapes need crop, and an operator that is a convolution"


def _is_same_shape(operator: LinearOperator, data: Tensor) -> bool:
    """Whether the image has the shape of one frame of these data."""
    frames = data[0].expand(*operator._sample_shape(), *data.shape[1:])
    return operator.image_shape_for(frames) == data.shape[1:]


def _below(limit: int, generator: torch.Generator) -> int:
    return int(torch.randint(limit, (), generator=generator))


class _ByFrame(LinearOperator):
    """An operator that differs by frame. It is made ready for all once, and cut for each batch."""

    def __init__(self, operator: LinearOperator, leading: tuple[int, ...]) -> None:
        super().__init__()
        self.operator, self.leading = operator, leading
        self.image_ndim, self.data_ndim = operator.image_ndim, operator.data_ndim
        self.periodic = operator.periodic
        self.frames: list[int] = []
        self._ready: dict[str, Any] = {}

    def of(self, frames: list[int]) -> _ByFrame:
        chosen = copy.copy(self)
        chosen.frames = frames
        return chosen

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        return self.operator.image_shape_for(data[0].expand(*self.leading, *data.shape[1:]))

    def _convolves(self) -> bool | None:
        return self.operator._convolves()

    def as_linear_map(self, shape: tuple[int, ...], like: Tensor, leading: Any = ()) -> LinearMap:
        if "map" not in self._ready:
            self._ready["map"] = self.operator.as_linear_map(shape, like, self.leading)
        return take(self._ready["map"], self.frames)

    def gram_bound(self, basis: Basis, like: Tensor, leading: Any = ()) -> Tensor:
        if "bound" not in self._ready:
            self._ready["bound"] = self.operator.gram_bound(basis, like, self.leading)
        return take(self._ready["bound"], self.frames)


def frames_by_model(
    counts: Any, model: Any, truth: Any, crop: int | None, seed: int
) -> list[Frames]:
    if not isinstance(model, list | tuple):
        return [Frames(counts, model, truth, crop, seed)]
    truths = [None] * len(model) if truth is None else truth
    for name, given in ("counts", counts), ("truth", truths):
        if not isinstance(given, list | tuple) or not 0 < len(given) == len(model):
            raise ValueError(f"with a list of {len(model)} models, {name} must be a list as long")
    return [Frames(y, m, x, crop, seed) for y, m, x in zip(counts, model, truths, strict=True)]


_KEPT_PIXELS = 1 << 26


class Patches:
    def __init__(self, radon: Radon, side: int) -> None:
        self.radon, self.side = radon, side
        self._pilots = collections.OrderedDict[int, tuple[Tensor, Tensor]]()

    def draw(self, generator: torch.Generator) -> PatchRadon:
        """Inside the circle that every view sees. A batch shares it, and so its rays."""
        geometry = self.radon.geometry
        room = torch.tensor(geometry.image_shape, device="cpu") - self.side
        square, turn = torch.rand(2, generator=generator, device="cpu")
        angle = 2 * torch.pi * turn
        place = (1 + square.sqrt() * torch.stack([angle.sin(), angle.cos()])) / 2
        return PatchRadon(geometry, tuple((place * room).round().int().tolist()), self.side)

    @torch.no_grad()
    def cut(self, frame: Batch, patch: PatchRadon) -> Batch:
        image, integrals = self._pilot(frame)
        outside = (patch.rays_of(integrals) - patch(patch.pixels_of(image))).clamp_min(0)
        seen = map_tensors(patch.rays_of, frame.seen)
        if seen.linear:
            seen = replace(seen, background=seen.rate(outside))
        else:
            seen = replace(seen, scale=seen.scale * torch.exp(-outside))
        truth = None if frame.truth is None else patch.pixels_of(frame.truth)
        return Batch(seen, patch.rays_of(frame.unseen), truth, frame.frames)

    def _pilot(self, frame: Batch) -> tuple[Tensor, Tensor]:
        """It has not seen the photons for validation."""
        if (index := int(frame.frames)) not in self._pilots:
            image = pilot(build_problem(self.radon, frame.seen, TotalVariation(), (1,)))
            while self._pilots and len(self._pilots) * image.numel() > _KEPT_PIXELS:
                self._pilots.popitem(last=False)
            self._pilots[index] = image, self.radon(image)
        return self._pilots[index]
