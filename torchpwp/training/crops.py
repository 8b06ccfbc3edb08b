"""Cut random crops from a sample, with the physics that explains them."""

from __future__ import annotations

import collections
import functools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.batches import map_tensors
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.geometry import Geometry
from torchpwp.operators.tomography.radon import PatchRadon, Radon
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem, pilot
from torchpwp.training.batch import Batch
from torchpwp.training.sources import generator_for

_KEPT_PIXELS = 1 << 26


def random_index(limit: int, generator: torch.Generator) -> int:
    """Return a random index below `limit`."""
    return int(torch.randint(limit, (), generator=generator))


class Crops:
    """Windows of a frame or a volume. Only a convolution acts on one as it does on the whole."""

    def __init__(self, side: int | None) -> None:
        self._side, self._physics = side, functools.lru_cache(64)(self._physics_of_a_crop)

    def cut(self, sample: Batch, generator: torch.Generator) -> Batch:
        """A random window, or the whole sample if it is small or under no convolution."""
        whole = tuple(sample.unseen.shape[1:])
        if self._side is None or max(whole) <= self._side:
            return sample
        if sample.operator.image_shape_for(sample.unseen) != whole:
            return sample
        sides = tuple(min(size, self._side) for size in whole)
        if (physics := self._physics(sample.operator, whole, sides)) is None:
            return sample
        corner = [
            random_index(n - side + 1, generator) for n, side in zip(whole, sides, strict=True)
        ]

        def window(array: Any) -> Any:
            spans = zip(array.shape[-len(whole) :], corner, sides, strict=True)
            return array[(..., *(slice(at, at + n) if m > 1 else slice(1) for m, at, n in spans))]

        if (mask := sample.seen.mask) is not None and not window(mask).any():
            # Nothing there was measured, so move the window onto a pixel that was.
            used = mask.amax(0).expand(whole).nonzero()
            pixel = used[random_index(len(used), generator)].tolist()
            spans = zip(pixel, whole, sides, strict=True)
            corner = [min(max(at - side // 2, 0), n - side) for at, n, side in spans]

        def if_a_map(value: Any) -> Any:
            return window(value) if getattr(value, "shape", ())[-len(whole) :] == whole else value

        extras = tuple({key: if_a_map(v) for key, v in own.items()} for own in sample.extras)
        crop = map_tensors(window, sample)
        return replace(crop, operator=physics[0], margins=physics[1], extras=extras)

    @staticmethod
    def _physics_of_a_crop(
        operator: LinearOperator, whole: tuple[int, ...], sides: tuple[int, ...]
    ) -> tuple[LinearOperator, tuple[int, ...]] | None:
        """Return a crop's operator and margins, or None if it cannot be cropped."""
        if (cropped := operator.cropped(whole)) is None:
            return None
        kernel: Any = operator.convolution_kernel(whole)
        sizes = zip(kernel.shape[1:], sides, strict=True)
        return cropped, tuple(min(size // 2, side // 4) for size, side in sizes)


class Patches:
    """Squares of a large scan's image, with the rays that cross them."""

    def __init__(self, side: int) -> None:
        self._side, self._patch = side, functools.lru_cache(64)(self._drawn)
        self._pilots = collections.OrderedDict[int, tuple[Tensor, Tensor]]()

    def suit(self, sample: Batch) -> bool:
        """Return whether this sample is a scan that should train on patches.

        A small scan is as quick whole, and a patch would lose an operator's weights.
        """
        scan: Any = sample.operator.scan_geometry()
        plain = scan is not None and sample.operator.matrix_key() == scan
        if not (plain and (sample.seen.linear or sample.seen.attenuates)):
            return False
        return len(scan.image_shape) == 2 and min(scan.image_shape) > 2 * self._side

    @torch.no_grad()
    def cut(self, sample: Batch, index: int, keys: tuple[int, ...]) -> Batch:
        """The patch that `keys` draw, of frame `index`. The rest of each ray joins the model."""
        patch = self._patch(sample.operator.scan_geometry(), keys)
        image, integrals = self._pilot(sample, index)
        outside = (patch.rays_of(integrals) - patch(patch.pixels_of(image))).clamp_min(0)
        seen = map_tensors(patch.rays_of, sample.seen)
        if seen.linear:
            seen = replace(seen, background=seen.rate(outside))
        else:
            seen = replace(seen, scale=seen.scale * torch.exp(-outside))
        truth, guide = (
            x if x is None else patch.pixels_of(x) for x in (sample.truth, sample.guide)
        )
        unseen = patch.rays_of(sample.unseen)
        return replace(sample, seen=seen, unseen=unseen, truth=truth, guide=guide, operator=patch)

    def _drawn(self, geometry: Geometry, keys: tuple[int, ...]) -> PatchRadon:
        """Return the projector of a random square inside the circle that every view sees.

        The samples of a batch share the square, and so its rays.
        """
        room = torch.tensor(geometry.image_shape, device="cpu") - self._side
        square, turn = torch.rand(2, generator=generator_for(*keys), device="cpu")
        angle = 2 * torch.pi * turn
        place = (1 + square.sqrt() * torch.stack([angle.sin(), angle.cos()])) / 2
        return PatchRadon(geometry, tuple((place * room).round().int().tolist()), self._side)

    def _pilot(self, sample: Batch, index: int) -> tuple[Tensor, Tensor]:
        """A quick image and its line integrals. It has not seen the photons for validation."""
        if index not in self._pilots:
            radon = Radon(sample.operator.scan_geometry())  # type: ignore[arg-type]
            image = pilot(build_problem(radon, sample.seen, TotalVariation(), (sample.channels,)))
            while self._pilots and len(self._pilots) * image.numel() > _KEPT_PIXELS:
                self._pilots.popitem(last=False)
            self._pilots[index] = image, radon(image)
        return self._pilots[index]
