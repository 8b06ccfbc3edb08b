"""The blur operator, and its spectral bound."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.constants import describe, register
from torchpwp._core.modes import readable, untraced
from torchpwp._operators.base import LinearMap, LinearOperator
from torchpwp._operators.basis import Basis
from torchpwp._operators.blur.convolution import convolution
from torchpwp._operators.blur.psf import large_shift


class Blur(LinearOperator):
    """Convolution, as `scipy.ndimage.convolve` in mode "reflect" or "wrap".

    Args:
        psf: A 2-D or 3-D kernel, centred on index `size // 2` of each axis. It is used as given,
            without normalizing. An `nn.Parameter` trains.
        boundary: "reflect" or "periodic".

    >>> Blur([[0.0, 0.0, 1.0]], boundary="periodic")(torch.tensor([[1.0, 2.0, 3.0]])).round()
    tensor([[3., 1., 2.]])
    """

    psf: Tensor

    def __init__(self, psf: Any, boundary: str = "reflect") -> None:
        super().__init__()
        self.boundary = checks.check_choice(boundary, "boundary", ("reflect", "periodic"))
        psf = register(self, "psf", psf)
        if psf.ndim not in (2, 3) or psf.numel() == 0:
            raise ValueError(f"the PSF must be 2-D or 3-D, but has shape {tuple(psf.shape)}")
        checks.check_values(psf, "the PSF")
        if (values := readable(psf)) is not None and not values.sum() > 0:
            fault = "has no positive sum" if values.any() else "is all zero"
            raise ValueError(f"the PSF {fault}, so no light would reach the detector")
        if values is not None and (shift := large_shift(values)):
            warnings.warn(
                f"the PSF's peak is {shift} pixels off its centre, index size // 2, so the image "
                "will shift by as much; centre the PSF, for example with fftshift",
                stacklevel=2,
            )
        self.image_ndim = self.data_ndim = psf.ndim

    @property
    def periodic(self) -> bool:  # type: ignore[override]
        return self.boundary == "periodic"

    def forward(self, x: Tensor) -> Tensor:
        x = checks.as_float(x, "image", self.psf.dtype)
        return untraced(self._convolution)(self._fitting_shape(x), x).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        y = checks.as_float(y, "data", self.psf.dtype)
        return untraced(self._convolution)(self._fitting_shape(y), y).adjoint(y)

    def extra_repr(self) -> str:
        return f"psf={describe(self.psf)}, boundary={self.boundary!r}"

    def _fitting_shape(self, image: Tensor) -> tuple[int, ...]:
        checks.check_ndim(image, self.image_ndim, f"an image under a {self.image_ndim}-D PSF")
        shape = tuple(image.shape[-self.image_ndim :])
        if any(own > size for own, size in zip(self.psf.shape, shape, strict=True)):
            raise ValueError(f"the PSF {tuple(self.psf.shape)} is larger than the image {shape}")
        return shape

    def _convolution(self, shape: tuple[int, ...], like: Tensor) -> LinearMap:
        return convolution(self.psf.to(like), shape, self.periodic)

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        if self._overrides(Blur):
            return super().image_shape_for(data)
        return self._fitting_shape(data)

    def as_linear_map(self, shape: tuple[int, ...], like: Tensor) -> LinearMap:
        if self._overrides(Blur):
            return super().as_linear_map(shape, like)
        return self._convolution(shape, like)

    def gram_bound(self, basis: Basis, like: Tensor) -> Tensor:
        if self._overrides(Blur):
            return super().gram_bound(basis, like)
        psf = self.psf.to(like)
        if self.periodic:
            transfer = torch.fft.rfftn(psf, s=basis.shape)
            return transfer.real**2 + transfer.imag**2
        # Cosines diagonalize the PSF's mirror-symmetric part. The rest is bounded through the
        # mirrored image, which has 2^d times the energy, and Young's inequality joins the two.
        waves = itertools.product((np.cos, np.sin), repeat=psf.ndim)
        even, *others = (_response(psf, basis, choice) ** 2 for choice in waves)
        odd = 2**psf.ndim * torch.stack(others).sum(0)
        balance = (odd.sum() / even.sum() + torch.finfo(psf.dtype).eps).sqrt()
        return (1 + balance) * even + (1 + 1 / balance) * odd

    def gram_is_diagonal(self) -> bool:
        if self._overrides(Blur):
            return False
        psf = readable(self.psf)
        if self.periodic or psf is None:
            return True
        odd_sized = torch.nn.functional.pad(
            psf, [pad for size in reversed(psf.shape) for pad in (0, 1 - size % 2)]
        )
        asymmetry = max((odd_sized - odd_sized.flip(dim)).abs().max() for dim in range(psf.ndim))
        return bool(asymmetry <= 1e-6 * psf.abs().max())


def _response(psf: Tensor, basis: Basis, waves: Sequence[Any]) -> Tensor:
    """Σ psf · Π wave(frequency · offset), with one wave for each axis."""
    for size, frequencies, wave in zip(psf.shape, basis.frequencies(), waves, strict=True):
        table = wave(np.outer(np.arange(size) - size // 2, frequencies))
        psf = torch.tensordot(psf, torch.as_tensor(table).to(psf), dims=([0], [0]))
    return psf
