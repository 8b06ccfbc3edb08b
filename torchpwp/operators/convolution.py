"""Choose how to convolve: directly, in the cosine basis, or by FFT for any PSF and device."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import Each
from torchpwp._backend.kernels.dispatch import (
    array,
    blank,
    can_compile,
    can_fuse,
    run_ranges,
    scratch,
)
from torchpwp._backend.linear import paired
from torchpwp._backend.matmul import matmul
from torchpwp._backend.modes import cached_constants, full_precision, needs_grad
from torchpwp._backend.numerics import fast_length
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap, OneByOne, Shared

# Below this, one FFT of the batch is faster than a call for each sample's own PSF.
_FEWEST_PIXELS_ONE_BY_ONE = 96 * 96


def convolution(psfs: Tensor, shape: tuple[int, ...], periodic: bool) -> LinearMap:
    """Return a convolution with these PSFs, by the method that suits them.

    `psfs` has one row for each sample, or one for all.
    """
    if not can_fuse(psfs) or needs_grad(psfs):
        return _spectral(psfs, shape, periodic)
    small = psfs.ndim in (3, 4) and sum(psfs.shape[-2:]) <= MOST_TAPS
    if small and (len(psfs) == 1 or math.prod(shape) >= _FEWEST_PIXELS_ONE_BY_ONE):
        maps = Each(direct(p.tobytes(), p.dtype, p.shape, shape, periodic) for p in array(psfs))
        if None not in maps:
            return maps[0] if len(maps) == 1 else OneByOne(maps)
    eps = torch.finfo(psfs.dtype).eps
    if len(shape) == 3 and not periodic and is_mirror_symmetric(psfs, 3, eps):
        basis = Basis(shape, False)
        return _Cosine(basis, response(psfs, basis, [np.cos] * 3))
    return _spectral(psfs, shape, periodic)


def response(psfs: Tensor, basis: Basis, waves: Sequence[Any]) -> Tensor:
    """Σ psf · Π wave(frequency · offset), with one wave for each axis."""
    for axis, wave in enumerate(waves):
        table = _wave_table(basis, axis, psfs.shape[1], wave, psfs.dtype, psfs.device)
        lines = psfs.movedim(1, -1)
        with full_precision(psfs.device):
            psfs = matmul(lines.reshape(-1, len(table)), table).reshape(*lines.shape[:-1], -1)
    return psfs


@cached_constants(32)
def _wave_table(
    basis: Basis, axis: int, size: int, wave: Any, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return wave(offset · frequency) along one axis, as (offsets, frequencies)."""
    values = wave(np.outer(np.arange(size) - size // 2, basis.frequencies()[axis]))
    return torch.tensor(values, dtype=dtype, device=device)


def _spectral(psfs: Tensor, shape: tuple[int, ...], periodic: bool) -> LinearMap:
    """Return the convolution by FFT, which serves any PSF and device."""
    sizes, dims = psfs.shape[1:], tuple(range(-len(shape), 0))
    margins = [(0, 0) if periodic else ((size - 1) // 2, size // 2) for size in sizes]
    padded = [size + sum(margin) for size, margin in zip(shape, margins, strict=True)]
    lengths = padded if periodic else [fast_length(size) for size in padded]
    embedded = _zero_pad(psfs, [(0, n - size) for n, size in zip(lengths, sizes, strict=True)])
    transfer = torch.fft.rfftn(embedded.roll([-(size // 2) for size in sizes], dims), dim=dims)
    return _Spectral(transfer, shape, dims, margins, lengths)


@dataclass(frozen=True)
class _Spectral:
    """Convolve circularly. Under "reflect" the mirrored margins absorb the wrap-around."""

    transfer: Tensor
    shape: tuple[int, ...]
    dims: tuple[int, ...]
    margins: list[tuple[int, int]]
    lengths: list[int]

    def forward(self, x: Tensor) -> Tensor:
        for dim, margin in zip(self.dims, self.margins, strict=True):
            x = _mirror(x, dim, *margin)
        x = self._filtered(x, self.transfer)
        for dim, (before, _) in zip(self.dims, self.margins, strict=True):
            x = x.narrow(dim, before, self.shape[dim])
        return x.contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        y = _zero_pad(y, self.margins) if any(map(any, self.margins)) else y
        y = self._filtered(y, self.transfer.conj())
        for dim, margin in zip(self.dims, self.margins, strict=True):
            y = _fold(y.narrow(dim, 0, self.shape[dim] + sum(margin)), dim, *margin)
        return y.contiguous()

    def _filtered(self, x: Tensor, gain: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(x, self.lengths, self.dims) * gain
        return torch.fft.irfftn(spectrum, self.lengths, self.dims)


def _zero_pad(x: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    """Pad the last dimensions with zeros, by (before, after) for each."""
    return torch.nn.functional.pad(x, [pad for margin in reversed(margins) for pad in margin])


def _mirror(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Pad one dimension with the mirror image of its ends."""
    if before + after == 0:
        return x
    head, tail = x.narrow(dim, 0, before), x.narrow(dim, x.shape[dim] - after, after)
    return torch.cat([head.flip(dim), x, tail.flip(dim)], dim)


def _fold(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """The transpose of `_mirror`. The margins never overlap, since the PSF fits in the image."""
    if before + after == 0:
        return x
    inner = x.shape[dim] - 2 * (before + after)
    outside, head, middle, tail, beyond = x.split([before, before, inner, after, after], dim)
    return torch.cat([head + outside.flip(dim), middle, tail + beyond.flip(dim)], dim)


@dataclass(frozen=True)
class _Cosine:
    """Cosines diagonalize a mirror-symmetric PSF under "reflect", so it needs no margins."""

    basis: Basis
    transfer: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return self.basis.filter(x, self.transfer)

    adjoint = forward


# Past this many multiplications per pixel, the FFT is faster. It affects only the speed.
MOST_TAPS = 130


@dataclass(frozen=True)
class _Banded:
    """A convolution on the CPU, as a sum of separable terms in banded matrices."""

    vertical: np.ndarray
    horizontal: np.ndarray
    deep: np.ndarray | None = None  # For a volume: one band along the depth, for all the terms.

    def __call__(self, x: Tensor) -> Tensor:
        if not can_compile(x):
            return self._apply_with_tensors(x)
        convolve, bands = self._compiled
        rank, taps, width = self.horizontal.shape
        out = blank(x)
        images = array(x).reshape(-1, self.vertical.shape[2], width)
        target = out.numpy().reshape(images.shape)

        def part(start: int, stop: int) -> None:
            line = np.zeros(width + 2 * taps + 16, images.dtype)
            plane = () if self.deep is None else (scratch((1, *images.shape[1:]), images.dtype),)
            convolve(images, target, *bands, line, *plane, start, stop)

        parts = images.size // width if self.deep is None else len(images)
        run_ranges(part, parts, images.size * rank * taps * 3)
        return out

    @functools.cached_property
    def _compiled(self) -> tuple[Callable[..., None], tuple[object, ...]]:
        """The Numba kernel, and the bands in the layout that it reads."""
        from torchpwp._backend.kernels import banded

        def in_groups(band: np.ndarray) -> np.ndarray:
            return np.pad(band, [(0, 0), (0, -band.shape[1] % banded.GROUP), (0, 0)])

        def with_sources(band: np.ndarray) -> tuple[np.ndarray, ...]:
            _, taps, size = (grouped := in_groups(band)).shape
            return grouped, (np.arange(taps)[:, None] + np.arange(size) - band.shape[1] // 2) % size

        horizontal = in_groups(self.horizontal)
        aligned = scratch(horizontal.shape, horizontal.dtype)
        aligned[:] = horizontal
        bands = (*with_sources(self.vertical), aligned, self.horizontal.shape[1] // 2)
        if self.deep is None:
            return banded.convolve, bands
        return banded.convolve_volumes, (*with_sources(self.deep), *bands)

    def _apply_with_tensors(self, x: Tensor) -> Tensor:
        """Convolve in plain tensor code.

        This serves wrapped tensors, such as the batched gradients of a vectorized Jacobian.
        """

        def along_rows(x: Tensor, band: np.ndarray) -> Tensor:
            taps = torch.as_tensor(band, device=x.device)
            shifted = [tap * x.roll(len(band) // 2 - k, -1) for k, tap in enumerate(taps)]
            return torch.stack(shifted).sum(0)

        if self.deep is not None:
            x = along_rows(x.transpose(-3, -1), self.deep[0]).transpose(-3, -1)
        terms = zip(self.vertical, self.horizontal, strict=True)
        return torch.stack([along_rows(along_rows(x.mT, v).mT, h) for v, h in terms]).sum(0)


@functools.lru_cache(maxsize=128)
def direct(
    content: bytes,
    dtype: np.dtype,
    psf_shape: tuple[int, ...],
    shape: tuple[int, ...],
    periodic: bool,
) -> LinearMap | None:
    """Split the PSF into separable terms. The cache is keyed on its values, so is never stale."""
    psf = np.frombuffer(content, dtype).reshape(psf_shape).astype(float)
    if not np.isfinite(psf).all():
        return None
    deep = []
    if psf.ndim == 3:
        profile, planes = _terms(psf.reshape(len(psf), -1), dtype)
        if len(planes) != 1:
            return None
        deep = [_band(profile, shape[0], periodic).astype(dtype)]
        psf = planes.reshape(psf_shape[1:])
    factors = _terms(psf, dtype)
    if not 0 < len(factors[0]) * sum(psf.shape) <= MOST_TAPS:
        return None
    bands = [_band(f, n, periodic).astype(dtype) for f, n in zip(factors, shape[-2:], strict=True)]
    bands += deep
    return Shared(*paired(_Banded(*bands), _Banded(*map(_transposed, bands))))


def _terms(matrix: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Factor a matrix into the fewest outer products that this precision can tell apart."""
    left, strengths, right = np.linalg.svd(matrix, full_matrices=False)
    rank = int((strengths > np.finfo(dtype).eps * strengths[0]).sum())
    return (left * strengths).T[:rank], right[:rank]


def _band(filters: np.ndarray, size: int, periodic: bool) -> np.ndarray:
    """band[term, reach + d, i] is the weight of pixel i + d in output i."""
    reach = filters.shape[1] // 2
    band = np.zeros((len(filters), 2 * reach + 1, size))
    outputs = np.arange(size)
    for tap in range(filters.shape[1]):
        sources = outputs + reach - tap
        if not periodic:
            sources = np.minimum(np.maximum(sources, -1 - sources), 2 * size - 1 - sources)
        band[:, reach + sources - outputs, outputs] += filters[:, tap, None]
    return band


def _transposed(band: np.ndarray) -> np.ndarray:
    """Return the bands of the transposed matrices."""
    reach = band.shape[1] // 2
    diagonals = [np.roll(band[:, reach + d], d, -1) for d in range(reach, -reach - 1, -1)]
    return np.stack(diagonals, 1)


def is_mirror_symmetric(psf: Tensor, ndim: int, tolerance: float) -> bool:
    """Whether the PSF is symmetric about its centre along its last `ndim` axes."""
    pads = [pad for size in reversed(psf.shape[-ndim:]) for pad in (0, 1 - size % 2)]
    odd_sized = torch.nn.functional.pad(psf, pads)
    asymmetry = max((odd_sized - odd_sized.flip(dim)).abs().max() for dim in range(-ndim, 0))
    return bool(asymmetry <= tolerance * psf.abs().max())
