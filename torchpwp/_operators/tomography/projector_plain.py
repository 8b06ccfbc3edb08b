"""The projector in plain tensor code: the reference, and the path for other devices."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._core.modes import building_constants
from torchpwp._operators.tomography.geometry import Geometry
from torchpwp._operators.tomography.rays import FRACTION_BITS, NARROWEST_CROSSING, rays

_SAMPLES_AT_ONCE = 1 << 22


class _Samples(NamedTuple):
    """For some rays: the two pixels at each step, as indices into the padded image."""

    slots: Tensor
    pixels: Tensor
    weights: Tensor


def project(geometry: Geometry, x: Tensor) -> Tensor:
    height, width = geometry.image_shape
    padded = torch.nn.functional.pad(x, (1, 1, 1, 1)).reshape(-1, (height + 2) * (width + 2))
    sinogram = x.new_zeros(len(padded), len(geometry.angles) * geometry.detectors)
    for part in _samples(geometry, padded):
        sinogram.index_add_(1, part.slots, (padded[:, part.pixels] * part.weights).sum(-1))
    return sinogram.reshape(*x.shape[:-2], *geometry.sinogram_shape)


def back_project(geometry: Geometry, y: Tensor) -> Tensor:
    height, width = geometry.image_shape
    sinogram = y.reshape(-1, len(geometry.angles) * geometry.detectors)
    padded = y.new_zeros(len(sinogram), (height + 2) * (width + 2))
    for part in _samples(geometry, padded):
        spread = sinogram[:, part.slots].unsqueeze(-1) * part.weights
        padded.index_add_(1, part.pixels.reshape(-1), spread.reshape(len(padded), -1))
    return padded.reshape(*y.shape[:-2], height + 2, width + 2)[..., 1:-1, 1:-1].contiguous()


@functools.lru_cache(maxsize=2)
def _tables(geometry: Geometry, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    steep, shallow, lengths = rays(geometry, False)
    with building_constants():
        return [
            torch.as_tensor(steep, device=device),
            torch.as_tensor(shallow, device=device),
            torch.as_tensor(lengths, dtype=dtype, device=device),
        ]


def _samples(geometry: Geometry, padded: Tensor) -> Iterator[_Samples]:
    height, width = geometry.image_shape
    steep, shallow, lengths = _tables(geometry, padded.dtype, padded.device)
    unit = 1 << FRACTION_BITS
    for table, count, along, across in (
        (steep, height, width + 2, 1),
        (shallow, width, 1, width + 2),
    ):
        steps = torch.arange(count, device=padded.device)
        for part in table.split(max(1, _SAMPLES_AT_ONCE // (count * len(padded)))):
            start, slope, first, last, slots = part[:, :, None].unbind(1)
            inside = (steps >= first) & (steps < last)
            position = (start + steps * slope) * inside
            pixel = (steps + 1) * along + (position >> FRACTION_BITS) * across
            # Within one step the ray moves `slope` across. This share of that lies past the border.
            past = ((position & (unit - 1)) - unit // 2).to(padded.dtype)
            share = (past / slope.abs().clamp_min(NARROWEST_CROSSING) + 0.5).clamp(0, 1)
            length = lengths[slots] * inside
            yield _Samples(
                slots[:, 0],
                torch.cat([pixel, pixel + across], 1),
                torch.cat([(1 - share) * length, share * length], 1),
            )
