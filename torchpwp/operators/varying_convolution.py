"""Convolve with a grid of PSFs, block by block.

A block of sources lies inside one cell of the grid, so it needs only the PSFs at that cell's
corners. The cost therefore hardly grows with the number of PSFs. A few PSFs blur the whole image.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.linear import apply_linear
from torchpwp._backend.modes import cached_constants, is_ordinary, needs_grad, transformed
from torchpwp._backend.numerics import fast_length
from torchpwp.operators.convolution import convolution
from torchpwp.operators.maps import LinearMap

Span = tuple[float, float]  # Where an axis' first and last pixels lie, in the grid's indices.

# These affect only the speed.
_FEW_PSFS = 6  # Blocks cost about as much as so many convolutions by FFT.
_OTHER_PASSES = 8  # The work around an FFT, in its own passes over the data.
_CACHED_VALUES = 1 << 18


def varying_convolution(psfs: Tensor, shape: tuple[int, ...], spans: Sequence[Span]) -> LinearMap:
    """The blur of a flat batch, for `psfs` of shape (samples or 1, *grid, *PSF)."""
    ndim = len(shape)
    psfs, spans = _needed(psfs, spans)
    grid, sizes = psfs.shape[1:-ndim], psfs.shape[-ndim:]
    fits = all(taps <= size for taps, size in zip(sizes, shape, strict=True))
    if fits and math.prod(grid) <= _FEW_PSFS:
        terms = None
        shares = _shares(shape, tuple(grid), tuple(spans), psfs.dtype, psfs.device)
        for psf, share in zip(psfs.flatten(1, ndim).unbind(1), shares, strict=True):
            terms = _Terms(convolution(psf, shape, False), share[None], terms)
        assert terms is not None
        return terms
    axes = tuple(
        _axis(*plan, psfs.dtype, psfs.device)
        for plan in zip(shape, sizes, grid, spans, strict=True)
    )
    transfers = torch.fft.rfftn(psfs.flatten(1, ndim), [axis.length for axis in axes])
    return _OverlapAdd(transfers, axes)


def _needed(psfs: Tensor, spans: Sequence[Span]) -> tuple[Tensor, list[Span]]:
    """The part of the grid that reaches these spans, and the spans within it."""
    within = []
    for dim, (first, last) in enumerate(spans, 1):
        start, stop = (
            min(max(k, 0), psfs.shape[dim] - 1) for k in (math.floor(first), math.ceil(last))
        )
        psfs = psfs.narrow(dim, start, stop - start + 1)
        within.append((first - start, last - start))
    return psfs, within


def _neighbours(places: np.ndarray, size: int, nodes: int, span: Span) -> tuple[np.ndarray, ...]:
    """Return each pixel's nearest nodes along one axis, and their shares, as (2, pixels)."""
    position = (span[0] + places * (span[1] - span[0]) / max(size - 1, 1)).clip(0, nodes - 1)
    below = np.floor(position).astype(int).clip(0, max(nodes - 2, 0))
    share = position - below
    return np.stack([below, below + 1])[:nodes], np.stack([1 - share, share])[:nodes]


@cached_constants(1)
def _shares(
    shape: tuple[int, ...],
    grid: tuple[int, ...],
    spans: tuple[Span, ...],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """Each node's share in each pixel, as (nodes, *shape), but 1 long where nothing changes."""
    shares = np.ones(1)
    for size, count, span in zip(shape, grid, spans, strict=True):
        places = np.arange(size if count > 1 else 1)
        along = np.zeros((count, len(places)))
        nodes, near = _neighbours(places, size, count, span)
        along[nodes, places] = near
        shares = np.einsum("a...,bc->ab...c", shares, along).reshape(
            -1, *shares.shape[1:], len(places)
        )
    return torch.tensor(shares, dtype=dtype, device=device)


@dataclass(frozen=True)
class _Terms:
    """A sum of weighted convolutions. It is a chain, so that `take` reaches each one's tensors."""

    blur: LinearMap
    share: Tensor
    others: _Terms | None

    def forward(self, x: Tensor) -> Tensor:
        data = self.blur.forward(self.share * x)
        return data if self.others is None else data + self.others.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        others = None if self.others is None else self.others.adjoint(y)
        return _plus(others, self.share, self.blur.adjoint(y))


class _Axis(NamedTuple):
    """The blocks along one axis, each padded to the length of its FFT."""

    sources: Tensor  # (blocks, length): the image's pixels,
    targets: Tensor  # and the data's. Light that leaves goes to a spare pixel, at index `size`.
    shares: Tensor  # (sides, blocks, length): of the node on either side. They are 0 in padding.
    nodes: Tensor  # (sides, blocks)
    size: int
    grid: int

    @property
    def length(self) -> int:
        """The length of each block's FFT."""
        return self.sources.shape[1]

    def part(self, blocks: slice) -> _Axis:
        """Return the tables of only these blocks."""
        tables = self.sources[blocks], self.targets[blocks]
        return _Axis(*tables, self.shares[:, blocks], self.nodes[:, blocks], self.size, self.grid)


@cached_constants(64)
def _axis(
    size: int, taps: int, grid: int, span: Span, dtype: torch.dtype, device: torch.device
) -> _Axis:
    """Cut one axis into blocks that each lie inside a cell of the grid."""
    places = np.arange(-((taps - 1) // 2), size + taps // 2)
    mirrored = np.minimum(places % (2 * size), (-1 - places) % (2 * size))
    nodes, shares = _neighbours(mirrored, size, grid, span)
    edges = np.array([0, *(np.flatnonzero(np.diff(nodes[0])) + 1), len(places)])
    length = _cheapest_length(np.diff(edges), taps)
    step = length - taps + 1
    starts, stops = np.transpose(
        [
            (a, min(a + step, b))
            for first, b in itertools.pairwise(edges)
            for a in range(first, b, step)
        ]
    )
    slots = starts[:, None] + np.arange(length)
    targets = places[0] + slots - taps // 2
    targets[(targets < 0) | (targets >= size)] = size
    is_source, slots = slots < stops[:, None], slots.clip(max=len(places) - 1)
    return _Axis(
        torch.tensor(mirrored[slots], device=device),
        torch.tensor(targets, device=device),
        torch.tensor(shares[:, slots] * is_source, dtype=dtype, device=device),
        torch.tensor(nodes[:, starts], device=device),
        size,
        grid,
    )


def _cheapest_length(cells: np.ndarray, taps: int) -> int:
    """The length of FFT that covers cells of these sizes with the least work."""
    lengths = [fast_length(taps)]
    while lengths[-1] < cells.max() + taps - 1:
        lengths.append(fast_length(lengths[-1] + 1))

    def work(length: int) -> float:
        blocks = np.ceil(cells / (length - taps + 1)).sum()
        return blocks * length * (math.log2(length) + _OTHER_PASSES)

    return min(lengths, key=work)


@dataclass(frozen=True)
class _OverlapAdd:
    """The varying blur by overlap-add, with an FFT for each block."""

    transfers: Tensor  # (samples or 1, nodes, *frequencies)
    axes: tuple[_Axis, ...]

    def forward(self, x: Tensor) -> Tensor:
        return (
            self._spread(x) if self._is_followed() else apply_linear(x, self._spread, self._collect)
        )

    def adjoint(self, y: Tensor) -> Tensor:
        return (
            self._collect(y)
            if self._is_followed()
            else apply_linear(y, self._collect, self._spread)
        )

    def _is_followed(self) -> bool:
        """Whether autograd must see each step. Otherwise each map is the other's backward pass."""
        return needs_grad(self.transfers) or transformed() or not is_ordinary(self.transfers)

    def _spread(self, x: Tensor) -> Tensor:
        """Apply H."""
        lengths, data = [axis.length for axis in self.axes], None
        for axes in self._bands(x):
            blocks = _cut(x, [axis.sources for axis in axes])
            spectrum = None
            for shares, transfers in self._corners(axes):
                spectrum = _plus(spectrum, torch.fft.rfftn(blocks * shares, lengths), transfers)
            blurred = torch.fft.irfftn(spectrum, lengths)
            data = _added(data, blurred, [(axis.targets, axis.size + 1) for axis in axes])
        assert data is not None
        return data[(slice(None), *(slice(axis.size) for axis in self.axes))].contiguous()

    def _collect(self, y: Tensor) -> Tensor:
        """Apply Hᵀ."""
        lengths, image = [axis.length for axis in self.axes], None
        y = torch.nn.functional.pad(y, (0, 1) * len(lengths))
        for axes in self._bands(y):
            spectrum = torch.fft.rfftn(_cut(y, [axis.targets for axis in axes]), lengths)
            blocks = None
            for shares, transfers in self._corners(axes):
                blocks = _plus(
                    blocks, torch.fft.irfftn(spectrum * transfers.conj(), lengths), shares
                )
            assert blocks is not None
            image = _added(image, blocks, [(axis.sources, axis.size) for axis in axes])
        assert image is not None
        return image

    def _bands(self, x: Tensor) -> Iterator[tuple[_Axis, ...]]:
        """The axes, with a few blocks of the first at a time."""
        first, *others = self.axes
        values = len(x) * first.length * math.prod(axis.sources.numel() for axis in others)
        step = (
            max(1, _CACHED_VALUES // values) if x.is_cpu and is_ordinary(x) else len(first.sources)
        )
        for start in range(0, len(first.sources), step):
            yield first.part(slice(start, start + step)), *others

    def _corners(self, axes: Sequence[_Axis]) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each corner of a cell, as its share in each source and each block's PSF there."""
        ndim = len(axes)
        for sides in itertools.product(*(range(len(axis.nodes)) for axis in axes)):
            shares, nodes = axes[0].shares.new_ones(()), axes[0].nodes.new_zeros(())
            for dim, (axis, side) in enumerate(zip(axes, sides, strict=True)):
                shape = [1] * (2 * ndim)
                shape[dim], shape[ndim + dim] = axis.sources.shape
                shares = shares * axis.shares[side].reshape(shape)
                nodes = nodes[..., None] * axis.grid + axis.nodes[side]
            yield shares, self.transfers.index_select(1, nodes.flatten()).unflatten(1, nodes.shape)


def _plus(total: Tensor | None, first: Tensor, second: Tensor) -> Tensor:
    """Return total + first · second, where None counts as zero."""
    return first * second if total is None else torch.addcmul(total, first, second)


def _cut(x: Tensor, tables: Sequence[Tensor]) -> Tensor:
    """Images as (samples, *blocks, *lengths), from the pixels that each axis' table names."""
    for dim, table in enumerate(tables, 1):
        x = x.index_select(dim, table.flatten())
    x = x.reshape(len(x), *(size for table in tables for size in table.shape))
    return x.permute(0, *range(1, x.ndim, 2), *range(2, x.ndim, 2)).contiguous()


def _added(total: Tensor | None, blocks: Tensor, tables: Sequence[tuple[Tensor, int]]) -> Tensor:
    """The transpose of `_cut`, added to `total`. Each table comes with the size of its axis."""
    ndim = len(tables)
    x = blocks.permute(0, *(dim + k for dim in range(1, ndim + 1) for k in (0, ndim)))
    x = x.reshape(len(x), *(table.numel() for table, _ in tables))
    for dim in range(ndim, 0, -1):
        table, size = tables[dim - 1]
        shape = *x.shape[:dim], size, *x.shape[dim + 1 :]
        into = total if dim == 1 and total is not None else x.new_zeros(shape)
        x = into.index_add_(dim, table.flatten(), x)
    return x
