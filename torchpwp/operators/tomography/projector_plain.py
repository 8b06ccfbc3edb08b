"""The projector in plain tensor code: the reference, and the path for other devices.

Poses of an image share their rays. Where the weights of those rays fit a budget they are kept, and
otherwise they are computed as they are needed, a few rays at a time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchpwp._backend.modes import cached_constants, is_ordinary, to_numpy
from torchpwp.operators.tomography.geometry import Geometry
from torchpwp.operators.tomography.rays import FRACTION_BITS, NARROWEST_SLOPE, Symmetry, plan, rays

_TURNED_AT_ONCE = 1 << 23  # Pixels.
_MOST_VIEWS = 1.5  # Traced under symmetry, for each view wanted. A heuristic, for speed alone.


class _Sharing(NamedTuple):
    """How the views of a scan share their rays."""

    symmetric: bool
    symmetries: tuple[Symmetry, ...]
    rays: int
    entries: Tensor  # Where each value of a sinogram lies in (symmetries, rays).


def project(geometry: Geometry, x: Tensor) -> Tensor:
    """Return the sinograms of images with any leading dimensions."""
    sharing, parts = _sharing(geometry, x.device), []
    apply = _weights(geometry, sharing, x, transposed=False)
    for images in x.reshape(-1, *geometry.image_shape).split(_together(geometry, sharing)):
        turned = torch.stack([_turned(images, symmetry) for symmetry in sharing.symmetries], 1)
        rays = apply(turned.reshape(-1, *geometry.image_shape))  # Batched gradients lack `flatten`.
        parts.append(rays.reshape(len(images), -1).index_select(1, sharing.entries))
    return torch.cat(parts).reshape(*x.shape[:-2], *geometry.sinogram_shape)


def back_project(geometry: Geometry, y: Tensor) -> Tensor:
    """Return the adjoint of `project`."""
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
    """Return the map from (images, rows, columns) to (images, rays), or its transpose."""
    key = geometry, sharing.symmetric, like.dtype, like.device
    if is_ordinary(like) and (kept := matrices(*key)) is not None:
        return kept[transposed].times
    return tracer(*key).back_project if transposed else tracer(*key).project


def _turned(images: Tensor, symmetry: Symmetry) -> Tensor:
    """Apply a symmetry to a batch of images."""
    turned = images.rot90(-symmetry.quarter_turns, (1, 2))
    return turned.flip(2) if symmetry.mirrored else turned


def _upright(images: Tensor, symmetry: Symmetry) -> Tensor:
    """Undo `_turned`."""
    return (images.flip(2) if symmetry.mirrored else images).rot90(symmetry.quarter_turns, (1, 2))


def _together(geometry: Geometry, sharing: _Sharing) -> int:
    """Return how many images to project at once."""
    size = max(math.prod(geometry.image_shape), sharing.rays)
    return max(1, _TURNED_AT_ONCE // (size * len(sharing.symmetries)))


@cached_constants(8)
def _sharing(geometry: Geometry, device: torch.device) -> _Sharing:
    """Decide whether to use the scan's symmetry, and return where each view's rays then lie."""
    views = plan(geometry, True)
    symmetric = len(views.angles) * len(views.symmetries) <= _MOST_VIEWS * len(geometry.angles)
    if not symmetric:
        views = plan(geometry, False)
    rays = len(views.angles) * geometry.detectors
    entries = views.symmetry_of_view[:, None] * rays + views.slots(geometry.detectors)
    entries = torch.from_numpy(entries.ravel()).to(device)
    return _Sharing(symmetric, views.symmetries, rays, entries)


_SAMPLES_AT_ONCE = {"cpu": 1 << 19}  # These stay in its cache.
_SAMPLES_AT_ONCE_ELSEWHERE = 1 << 23


class Bundle(NamedTuple):
    """Rays that step down the rows of the image, or of its transpose."""

    transposed: bool
    slots: Tensor
    lengths: Tensor
    # The whole and the fractional position on the middle line, the slope, and the sharpness.
    numbers: Tensor

    def crossings(
        self, images: int, lines: int, length: int
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield chunks of rays, with where they cross each bordered line.

        A crossing is the nearer pixel and the farther one's share, each as (lines, rays).
        """
        most = _SAMPLES_AT_ONCE.get(self.slots.device.type, _SAMPLES_AT_ONCE_ELSEWHERE)
        steps = torch.arange(lines, dtype=self.numbers.dtype, device=self.slots.device) - lines // 2
        size = max(1, most // (lines * images))
        for first in range(0, len(self.slots), size):
            chunk = slice(first, first + size)
            whole, fraction, slope, sharpness = self.numbers[:, chunk]
            position = torch.addcmul(fraction, steps[:, None], slope)
            near = position.floor()
            # Within one step the ray moves `slope` across. This share of that lies past the border.
            share = position.sub_(near).sub_(0.5).mul_(sharpness).add_(0.5).clamp_(0, 1)
            near = near.add_(whole + 1).clamp_(0, length + 2).long()
            yield chunk, near.expand(images, -1, -1), share


class Tracer(NamedTuple):
    """The projector that computes its weights as it goes.

    Each line gets two zeros at each end, so a ray outside the image meets only those.
    """

    shape: tuple[int, ...]
    rays: int
    bundles: list[Bundle]

    def project(self, images: Tensor) -> Tensor:
        """Return the sums along the rays, as (images, rays)."""
        out = images.new_zeros(len(images), self.rays)
        for bundle in self.bundles:
            lines = images.mT if bundle.transposed else images
            bordered = pad(lines, (2, 2)).contiguous()
            sums = [
                bordered.gather(2, near).lerp(bordered[..., 1:].gather(2, near), share).sum(1)
                for _, near, share in bundle.crossings(*lines.shape)
            ]
            out = out.index_copy(1, bundle.slots, torch.cat(sums, 1) * bundle.lengths)
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        """Return the adjoint of `project`."""
        out = sinograms.new_zeros(len(sinograms), *self.shape)
        for bundle in self.bundles:
            count, lines, length = (out.mT if bundle.transposed else out).shape
            values = (sinograms.index_select(1, bundle.slots) * bundle.lengths)[:, None]
            sums = sinograms.new_zeros(count, lines, length + 4)
            for chunk, near, share in bundle.crossings(count, lines, length):
                whole = values.narrow(2, chunk.start, near.shape[2])
                far = whole * share
                sums.scatter_add_(2, near, whole - far)
                sums[..., 1:].scatter_add_(2, near, far)
            out = out + (sums[..., 2:-2].mT if bundle.transposed else sums[..., 2:-2])
        return out


@cached_constants(4)
def tracer(geometry: Geometry, symmetric: bool, dtype: torch.dtype, device: torch.device) -> Tracer:
    """Return the scan's `Tracer`, with its tables on the device."""
    (*tables, lengths), unit, bundles = rays(geometry, symmetric), 1 << FRACTION_BITS, []
    for transposed, table in enumerate(tables):
        start, slope, _, _, slots = table.T
        whole, fraction = np.divmod(start + geometry.image_shape[transposed] // 2 * slope, unit)
        sharpness = 1 / np.maximum(np.abs(slope / unit), NARROWEST_SLOPE)
        floats = lengths[slots], np.stack([whole, fraction / unit, slope / unit, sharpness])
        moved = (torch.from_numpy(values).to(dtype).to(device) for values in floats)
        if len(table):
            bundles.append(Bundle(bool(transposed), torch.tensor(slots, device=device), *moved))
    return Tracer(geometry.image_shape, len(lengths), bundles)


_BUDGET = 512 << 20  # Bytes.


class SparseWeights(NamedTuple):
    """A matrix in compressed rows. More devices have `embedding_bag` than sparse tensors."""

    columns: Tensor
    starts: Tensor
    weights: Tensor

    def times(self, batch: Tensor) -> Tensor:
        """Multiply each sample of the batch by the matrix."""
        # A lone column counts as contiguous with any stride, and would take a slow path.
        table = batch.flatten(1).T.clone(memory_format=torch.contiguous_format)
        return embedding_bag(
            self.columns, table, self.starts, mode="sum", per_sample_weights=self.weights
        ).T


@cached_constants(2)
def matrices(
    geometry: Geometry, symmetric: bool, dtype: torch.dtype, device: torch.device
) -> tuple[SparseWeights, SparseWeights] | None:
    """Return H and Hᵀ as stored weights, or None if they do not fit the budget or the device."""
    table = np.concatenate(rays(geometry, symmetric)[:2])
    pixels = (table[:, 3] - table[:, 2]) @ (1 + np.abs(table[:, 1]) / 2**FRACTION_BITS)
    if not 0 < 2 * pixels * (4 + dtype.itemsize) <= _BUDGET or not _has_bags(dtype, device):
        return None
    by_ray = _on_the_cpu(geometry, symmetric, dtype)
    forward, backward = (
        SparseWeights(*(torch.from_numpy(a).to(device) for a in (m.indices, m.indptr[:-1], m.data)))
        for m in (by_ray, by_ray.tocsc())
    )
    return forward, backward


def _has_bags(dtype: torch.dtype, device: torch.device) -> bool:
    """Whether the device has `embedding_bag` in this precision."""
    index = torch.zeros(1, dtype=torch.int32, device=device)
    try:
        SparseWeights(index, index, index.to(dtype)).times(index.to(dtype)[None])
    except NotImplementedError:
        return False
    return True


def _on_the_cpu(geometry: Geometry, symmetric: bool, dtype: torch.dtype) -> scipy.sparse.csr_matrix:
    """Return the weights of the traced rays as a SciPy matrix."""
    shape, count, bundles = tracer(geometry, symmetric, torch.float64, torch.device("cpu"))
    rows, columns, weights = [], [], []
    for bundle in bundles:
        (lines, length), strides = shape, (shape[1], 1)
        if bundle.transposed:
            lines, length, strides = length, lines, strides[::-1]
        for chunk, near, share in bundle.crossings(1, lines, length):
            for place, part in (to_numpy(near[0]) - 2, 1 - share), (to_numpy(near[0]) - 1, share):
                values = to_numpy((part * bundle.lengths[chunk]).to(dtype))
                line, ray = np.nonzero((values > 0) & (place >= 0) & (place < length))
                rows.append(to_numpy(bundle.slots[chunk])[ray].astype(np.int32))
                columns.append((line * strides[0] + place[line, ray] * strides[1]).astype(np.int32))
                weights.append(values[line, ray])
    places = np.concatenate(rows), np.concatenate(columns)
    del rows, columns
    return scipy.sparse.csr_matrix((np.concatenate(weights), places), (count, shape[0] * shape[1]))
