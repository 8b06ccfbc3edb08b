"""The basis that diagonalizes the image update: Fourier if edges wrap, cosine if they reflect."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels.dispatch import can_fuse
from torchpwp._backend.kernels.fusion import Kernels, fused
from torchpwp._backend.modes import cached_constants, needs_grad

# By the number of dimensions, and whether the edges wrap. On a GPU, a plain FFT serves if they do.
_KERNELS = {
    (2, False): Kernels("spectral", "spectral"),
    (2, True): Kernels("spectral", None),
    (3, False): Kernels("volume_spectral", None),
    (3, True): Kernels("spectral", None),
}


class CosineAxis(NamedTuple):
    """Makhoul's cosine transform along one axis: reorder, FFT, then turn each coefficient."""

    order: Tensor
    inverse_order: Tensor
    turn: Tensor


class Basis(NamedTuple):
    """The Fourier basis of images of this shape if `periodic`, and otherwise the cosine basis."""

    shape: tuple[int, ...]
    periodic: bool

    @property
    def dims(self) -> tuple[int, ...]:
        """The image's dimensions, counted from the end."""
        return tuple(range(-len(self.shape), 0))

    def frequencies(self) -> list[np.ndarray]:
        """Radians per pixel along each axis, laid out as `filter` expects its gain."""
        if self.periodic:
            cycles = [*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])]
            axes = [2 * math.pi * axis for axis in cycles]
        else:
            # Real parts hold the cosines 0 … n/2, and imaginary parts n … n/2.
            halves = [math.pi * np.arange(size // 2 + 1) / size for size in self.shape]
            axes = [np.concatenate([half, math.pi - half]) for half in halves]
        return list(np.meshgrid(*axes, indexing="ij", sparse=True))

    def filter(self, x: Tensor, gain: Tensor) -> Tensor:
        """Scale each basis coefficient of `x` by `gain`."""
        if x.ndim == 4 == len(self.shape) + 1 and not self.periodic and _suits_the_kernel(x, gain):
            from torchpwp._backend.kernels.volume_spectral import filtered

            sizes = [size // 2 * 2 + 2 for size in self.shape]
            return filtered(x, gain.reshape(-1, *gain.shape[-3:]).expand(-1, *sizes)).neg_()
        if self.periodic:
            spectrum = torch.fft.rfftn(x, dim=self.dims) * gain
            return torch.fft.irfftn(spectrum, s=self.shape, dim=self.dims)
        axes = {dim: cosine_axis(self.shape[dim], dim, x.dtype, x.device) for dim in self.dims}
        for dim, axis in axes.items():
            spectrum = torch.fft.rfft(x.index_select(dim, axis.order), dim=dim) * axis.turn
            x = torch.cat([spectrum.real, spectrum.imag], dim)
        x = x * gain
        for dim, axis in reversed(axes.items()):
            spectrum = torch.complex(*x.chunk(2, dim)) * axis.turn.conj()
            x = torch.fft.irfft(spectrum, self.shape[dim], dim)
            x = x.index_select(dim, axis.inverse_order)
        return x

    def descend(self, x: Tensor, force: Tensor, gain: Tensor) -> Tensor:
        """x less the filtered force."""
        if gain.shape[1:].numel() == 1:
            return x - gain * force

        def plain(x: Tensor, force: Tensor, gain: Tensor) -> tuple[Tensor]:
            return (x - self._replace(shape=tuple(x.shape[1:])).filter(force, gain),)

        kernels = _KERNELS.get((len(self.shape), self.periodic), Kernels(None, None))
        return fused(kernels, plain, (x, force, gain), self.periodic)[0]


def _suits_the_kernel(x: Tensor, gain: Tensor) -> bool:
    """Whether the compiled filter of volumes can take these arguments."""
    fits = gain.ndim >= 3 and gain.shape[:-3].numel() in (1, len(x)) and gain.dtype == x.dtype
    return fits and can_fuse(x, gain) and not needs_grad(x, gain)


@cached_constants(64)
def cosine_axis(size: int, dim: int, dtype: torch.dtype, device: torch.device) -> CosineAxis:
    """Return the tables of the cosine transform along dimension `dim`."""
    order = np.concatenate([np.arange(0, size, 2), np.arange(1, size, 2)[::-1]])
    turn = np.exp(-0.5j * math.pi * np.arange(size // 2 + 1) / size).reshape(-1, *[1] * (-1 - dim))
    return CosineAxis(
        torch.as_tensor(order, device=device),
        torch.as_tensor(np.argsort(order), device=device),
        torch.complex(
            *(torch.tensor(t, dtype=dtype, device=device) for t in (turn.real, turn.imag))
        ),
    )
