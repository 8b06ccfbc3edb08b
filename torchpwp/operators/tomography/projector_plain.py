"""The projector in plain tensor code: the reference, and the path for other devices.

Poses of an image share their rays. Where the weights of those rays fit a budget they are kept, and
otherwise they are computed as they are needed, a few rays at a time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._backend.modes import cached_constants, is_ordinary
from torchpwp.operators.tomography import weights
from torchpwp.operators.tomography.geometry import Geometry
from torchpwp.operators.tomography.rays import Symmetry, plan

_TURNED_AT_ONCE = 1 << 23  # Pixels.
_MOST_VIEWS = 1.5  # Traced under symmetry, for each view wanted. A heuristic, for speed alone.


class _Sharing(NamedTuple):
    symmetric: bool
    symmetries: tuple[Symmetry, ...]
    rays: int
    entries: Tensor  # Where each value of a sinogram lies in (symmetries, rays).


def project(geometry: Geometry, x: Tensor) -> Tensor:
    sharing, parts = _sharing(geometry, x.device), []
    apply = _weights(geometry, sharing, x, transposed=False)
    for images in x.reshape(-1, *geometry.image_shape).split(_together(geometry, sharing)):
        turned = torch.stack([_turned(images, symmetry) for symmetry in sharing.symmetries], 1)
        rays = apply(turned.reshape(-1, *geometry.image_shape))  # Batched gradients lack `flatten`.
        parts.append(rays.reshape(len(images), -1).index_select(1, sharing.entries))
    return torch.cat(parts).reshape(*x.shape[:-2], *geometry.sinogram_shape)


def back_project(geometry: Geometry, y: Tensor) -> Tensor:
    sharing, parts = _sharing(geometry, y.device), []
    apply = _weights(geometry, sharing, y, transposed=True)
    for sinograms in y.reshape(-1, len(sharing.entries)).split(_together(geometry, sharing)):
        values = y.new_zeros(len(sinograms), len(sharing.symmetries) * sharing.rays)
        turned = apply(values.index_add(1, sharing.entries, sinograms).view(-1, sharing.rays))
        each = turned.reshape(len(sinograms), -1, *geometry.image_shape).unbind(1)
        parts.append(functools.reduce(torch.add, map(_upright, each, sharing.symmetries)))
    return torch.cat(parts).reshape(*y.shape[:-2], *geometry.image_shape).contiguous()


def _weights(
    geometry: Geometry, sharing: _Sharing, like: Tensor, *, transposed: bool
) -> Callable[[Tensor], Tensor]:
    """From (images, rows, columns) to (images, rays), or back."""
    key = geometry, sharing.symmetric, like.dtype, like.device
    if is_ordinary(like) and (matrices := weights.matrices(*key)) is not None:
        return matrices[transposed].times
    tracer = weights.tracer(*key)
    return tracer.back_project if transposed else tracer.project


def _turned(images: Tensor, symmetry: Symmetry) -> Tensor:
    turned = images.rot90(-symmetry.quarter_turns, (1, 2))
    return turned.flip(2) if symmetry.mirrored else turned


def _upright(images: Tensor, symmetry: Symmetry) -> Tensor:
    return (images.flip(2) if symmetry.mirrored else images).rot90(symmetry.quarter_turns, (1, 2))


def _together(geometry: Geometry, sharing: _Sharing) -> int:
    size = max(math.prod(geometry.image_shape), sharing.rays)
    return max(1, _TURNED_AT_ONCE // (size * len(sharing.symmetries)))


@cached_constants(8)
def _sharing(geometry: Geometry, device: torch.device) -> _Sharing:
    views = plan(geometry, True)
    symmetric = len(views.angles) * len(views.symmetries) <= _MOST_VIEWS * len(geometry.angles)
    if not symmetric:
        views = plan(geometry, False)
    rays = len(views.angles) * geometry.detectors
    entries = views.symmetry_of_view[:, None] * rays + views.slots(geometry.detectors)
    entries = torch.from_numpy(entries.ravel()).to(device)
    return _Sharing(symmetric, views.symmetries, rays, entries)
