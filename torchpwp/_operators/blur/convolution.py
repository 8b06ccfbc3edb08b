"""Two ways to convolve: by FFT for any PSF and device, and directly for small PSFs on the CPU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpwp._core.linear import apply_linear
from torchpwp._core.modes import needs_grad
from torchpwp._kernels.dispatch import array, blank, can_compile, can_fuse, run_ranges, scratch
from torchpwp._operators.base import LinearMap

# Past this many multiplications per pixel, the FFT is faster.
_MOST_TAPS = 130


def convolution(psf: Tensor, shape: tuple[int, ...], periodic: bool) -> LinearMap:
    if psf.ndim == 2 and sum(psf.shape) <= _MOST_TAPS and can_fuse(psf) and not needs_grad(psf):
        values = array(psf)
        direct = _direct(values.tobytes(), values.dtype, values.shape, shape, periodic)
        if direct is not None:
            return direct
    return _spectral(psf, shape, periodic)


def _spectral(psf: Tensor, shape: tuple[int, ...], periodic: bool) -> LinearMap:
    """Convolve circularly. Under "reflect" the mirrored margins absorb the wrap-around."""
    from scipy.fft import next_fast_len

    dims = tuple(range(-psf.ndim, 0))
    margins = [(0, 0) if periodic else ((size - 1) // 2, size // 2) for size in psf.shape]
    padded = [size + sum(margin) for size, margin in zip(shape, margins, strict=True)]
    lengths = padded if periodic else [next_fast_len(size, real=True) for size in padded]
    embedded = _zero_pad(psf, [(0, n - size) for n, size in zip(lengths, psf.shape, strict=True)])
    transfer = torch.fft.rfftn(embedded.roll([-(size // 2) for size in psf.shape], dims))

    def filtered(x: Tensor, gain: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(x, lengths, dims) * gain, lengths, dims)

    def forward(x: Tensor) -> Tensor:
        for dim, margin in zip(dims, margins, strict=True):
            x = _mirror(x, dim, *margin)
        x = filtered(x, transfer)
        for dim, (before, _) in zip(dims, margins, strict=True):
            x = x.narrow(dim, before, shape[dim])
        return x.contiguous()

    def adjoint(y: Tensor) -> Tensor:
        y = filtered(y if periodic else _zero_pad(y, margins), transfer.conj())
        for dim, margin in zip(dims, margins, strict=True):
            y = _fold(y.narrow(dim, 0, padded[dim]), dim, *margin)
        return y.contiguous()

    return LinearMap(forward, adjoint)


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


@functools.lru_cache(maxsize=16)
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
    return LinearMap(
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
