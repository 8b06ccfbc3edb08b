"""Two ways to convolve: by FFT for any PSF and device, and directly for small PSFs on the CPU."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpwp._core.batches import Each
from torchpwp._core.fft import fast_length
from torchpwp._core.linear import apply_linear
from torchpwp._core.modes import needs_grad
from torchpwp._kernels.dispatch import array, blank, can_compile, can_fuse, run_ranges, scratch
from torchpwp._operators.maps import LinearMap, OneByOne, Shared

# Past this many multiplications per pixel, the FFT is faster.
_MOST_TAPS = 130
# Below this, one FFT of the batch is faster than a call for each sample's own PSF.
_FEWEST_PIXELS_ONE_BY_ONE = 96 * 96


def convolution(psfs: Tensor, shape: tuple[int, ...], periodic: bool) -> LinearMap:
    """`psfs` has one row for each sample, or one for all."""
    small = psfs.ndim == 3 and sum(psfs.shape[1:]) <= _MOST_TAPS
    worthwhile = len(psfs) == 1 or math.prod(shape) >= _FEWEST_PIXELS_ONE_BY_ONE
    if small and worthwhile and can_fuse(psfs) and not needs_grad(psfs):
        direct = Each(_direct(p.tobytes(), p.dtype, p.shape, shape, periodic) for p in array(psfs))
        if None not in direct:
            return direct[0] if len(direct) == 1 else OneByOne(direct)
    return _spectral(psfs, shape, periodic)


def _spectral(psfs: Tensor, shape: tuple[int, ...], periodic: bool) -> LinearMap:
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
    return torch.nn.functional.pad(x, [pad for margin in reversed(margins) for pad in margin])


def _mirror(x: Tensor, dim: int, before: int, after: int) -> Tensor:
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
class _Banded:
    vertical: np.ndarray
    horizontal: np.ndarray

    def __call__(self, x: Tensor) -> Tensor:
        if not can_compile(x):
            return self._apply_with_tensors(x)
        convolve, bands = self._compiled
        rank, taps, width = self.horizontal.shape
        out = blank(x)
        images = array(x).reshape(-1, self.vertical.shape[2], width)
        target = out.numpy().reshape(images.shape)

        def rows(start: int, stop: int) -> None:
            line = np.zeros(width + 2 * taps + 16, images.dtype)
            convolve(images, target, *bands, line, start, stop)

        run_ranges(rows, images.size // width, images.size * rank * taps * 3)
        return out

    @functools.cached_property
    def _compiled(self) -> tuple[Callable[..., None], tuple[object, ...]]:
        from torchpwp._kernels.banded import GROUP, convolve

        vertical, horizontal = (
            np.pad(band, [(0, 0), (0, -band.shape[1] % GROUP), (0, 0)])
            for band in (self.vertical, self.horizontal)
        )
        _, taps, height = vertical.shape
        sources = (
            np.arange(taps)[:, None] + np.arange(height) - self.vertical.shape[1] // 2
        ) % height
        aligned = scratch(horizontal.shape, horizontal.dtype)
        aligned[:] = horizontal
        return convolve, (vertical, sources, aligned, self.horizontal.shape[1] // 2)

    def _apply_with_tensors(self, x: Tensor) -> Tensor:
        """For wrapped tensors, such as the batched gradients of a vectorized Jacobian."""

        def along_rows(x: Tensor, band: np.ndarray) -> Tensor:
            taps = torch.as_tensor(band, device=x.device)
            shifted = [tap * x.roll(len(band) // 2 - k, -1) for k, tap in enumerate(taps)]
            return torch.stack(shifted).sum(0)

        terms = zip(self.vertical, self.horizontal, strict=True)
        return torch.stack([along_rows(along_rows(x.mT, v).mT, h) for v, h in terms]).sum(0)


@functools.lru_cache(maxsize=128)
def _direct(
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
    left, strengths, right = np.linalg.svd(psf, full_matrices=False)
    rank = int((strengths > np.finfo(dtype).eps * strengths[0]).sum())
    if not 0 < rank * sum(psf_shape) <= _MOST_TAPS:
        return None
    factors = ((left * strengths).T[:rank], right[:rank])
    bands = [_band(f, n, periodic).astype(dtype) for f, n in zip(factors, shape, strict=True)]
    forward, adjoint = _Banded(*bands), _Banded(*map(_transposed, bands))
    return Shared(
        lambda x: apply_linear(x, forward, adjoint), lambda y: apply_linear(y, adjoint, forward)
    )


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
    reach = band.shape[1] // 2
    diagonals = [np.roll(band[:, reach + d], d, -1) for d in range(reach, -reach - 1, -1)]
    return np.stack(diagonals, 1)
