"""The blur operator, its PSFs, and Gaussian smoothing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.batches import flatten_samples, per_sample, restore_leading, sample_mean
from torchpwp._backend.constants import KEEP_POSITIVE, describe, register
from torchpwp._backend.messages import warn
from torchpwp._backend.modes import cached_constants, call_opaque, readable
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.convolution import convolution, is_mirror_symmetric, response
from torchpwp.operators.maps import LinearMap


class Blur(LinearOperator):
    """Hx = psf ∗ x, as `scipy.ndimage.convolve` in mode "reflect" or "wrap".

    Args:
        psf: A 2-D or 3-D kernel on the image's pixels, centred on index `size // 2` of each axis.
            It is used as given, without normalizing. An `nn.Parameter` trains.
        boundary: "reflect" or "periodic".
        ndim: How many trailing dimensions make one PSF. Those before them are samples, and go
            with the images' first dimensions. None means that `psf` is a single PSF.

    >>> Blur([[0.0, 0.0, 1.0]], boundary="periodic")(torch.tensor([[1.0, 2.0, 3.0]])).round()
    tensor([[3., 1., 2.]])
    """

    psf: Tensor

    def __init__(self, psf: Any, boundary: str = "reflect", *, ndim: int | None = None) -> None:
        super().__init__()
        self.boundary = checks.check_choice(boundary, "boundary", ("reflect", "periodic"))
        psf = register(self, "psf", psf)
        self._ndim_given = ndim is not None
        ndim = psf.ndim if ndim is None else checks.check_integer(ndim, "ndim")
        if ndim not in (2, 3) or psf.ndim < ndim or psf.numel() == 0:
            hint = "; for one PSF per sample, give ndim=2 or ndim=3" if psf.ndim > 3 else ""
            given = f" and ndim={ndim}" if self._ndim_given else ""
            raise ValueError(
                f"the PSF must be 2-D or 3-D, but has shape {tuple(psf.shape)}{given}{hint}"
            )
        self.image_ndim = self.data_ndim = ndim
        check_psfs(psf, ndim)
        self._began_non_negative = not goes_negative(psf)
        if psf.requires_grad and not self._began_non_negative:
            warn(f"the trained PSF has negative values{KEEP_POSITIVE}", stacklevel=2)

    @property
    def per_sample_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.psf.shape[: -self.image_ndim])

    @property
    def periodic(self) -> bool:  # type: ignore[override]
        return self.boundary == "periodic"

    def forward(self, x: Tensor) -> Tensor:
        return call_opaque(self, "_convolve", checks.as_float(x, "image", self.psf.dtype), False)

    def adjoint(self, y: Tensor) -> Tensor:
        return call_opaque(self, "_convolve", checks.as_float(y, "data", self.psf.dtype), True)

    def extra_repr(self) -> str:
        ndim = f", ndim={self.image_ndim}" if self.per_sample_shape else ""
        return f"psf={describe(self.psf)}, boundary={self.boundary!r}{ndim}"

    def _convolve(self, x: Tensor, adjoint: bool) -> Tensor:
        """Apply H, or Hᵀ if `adjoint`, to images with any leading dimensions."""
        shape, leading = self._fitting_shape(x), tuple(x.shape[: -self.image_ndim])
        flat = x.reshape(-1, *shape)
        if len(flat) == 1 and math.prod(samples := self.per_sample_shape) > 1:
            # One image under a batch of PSFs gives a batch.
            leading = samples + leading[len(samples) :]
        ready = convolution(self._flat_psfs(x, leading), shape, self.periodic)
        return restore_leading((ready.adjoint if adjoint else ready.forward)(flat), leading)

    def _flat_psfs(self, like: Tensor, leading: tuple[int, ...]) -> Tensor:
        """Return one PSF for each sample of the flat batch, or one for all."""
        psf, ndim = self.psf, self.image_ndim
        if psf.requires_grad and self._began_non_negative and goes_negative(psf):
            raise ValueError(f"the PSF has gone negative in training{KEEP_POSITIVE}")
        samples = checks.aligned(psf.shape[:-ndim], leading, "the PSF")
        return flatten_samples(psf.to(like).reshape(samples + psf.shape[-ndim:]), leading, ndim)

    def _fitting_shape(self, image: Tensor) -> tuple[int, ...]:
        """Return the shape of one image, and raise if the PSF is larger."""
        checks.check_ndim(image, self.image_ndim, f"an image under a {self.image_ndim}-D PSF")
        psf, shape = self.psf, tuple(image.shape[-self.image_ndim :])
        sizes = tuple(psf.shape[-self.image_ndim :])
        suspect = psf.ndim == 3 == self.image_ndim and not self._ndim_given
        hint = "; if it holds one 2-D PSF for each image, give ndim=2"
        if any(side > size for side, size in zip(sizes, shape, strict=True)):
            hint = hint if suspect and planes_sum_to_one(psf) else ""
            raise ValueError(f"the PSF {sizes} is larger than the image {shape}{hint}")
        if suspect and sizes[0] == shape[0] > 1 and planes_sum_to_one(psf):
            warn(
                f"the PSF {sizes} is read as one 3-D PSF, but it is as deep as the data and each "
                f"of its planes sums to 1{hint}, and otherwise ndim=3",
                stacklevel=2,
            )
        return shape

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        if self._overrides(Blur):
            return super().image_shape_for(data)
        return self._fitting_shape(data)

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        if self._overrides(Blur):
            return super().as_linear_map(shape, like, leading)
        return convolution(self._flat_psfs(like, leading), shape, self.periodic)

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        if self._overrides(Blur):
            return super().gram_bound(basis, like, leading)
        psfs = self._flat_psfs(like, leading)
        if self.periodic:
            transfer = torch.fft.rfftn(psfs, s=basis.shape)
            return transfer.real**2 + transfer.imag**2
        # Cosines diagonalize the PSF's mirror-symmetric part. The rest is bounded through the
        # mirrored image, which has 2^d times the energy, and Young's inequality joins the two.
        waves = itertools.product((np.cos, np.sin), repeat=self.image_ndim)
        others = (response(psfs, basis, choice) ** 2 for choice in waves)
        even = next(others)
        odd = 2**self.image_ndim * sum(others, torch.zeros_like(even))
        ratio = sample_mean(odd) / sample_mean(even)
        balance = per_sample((ratio + torch.finfo(psfs.dtype).eps).sqrt(), even)
        return (1 + balance) * even + (1 + 1 / balance) * odd

    def convolution_kernel(self, shape: tuple[int, ...]) -> Tensor | None:
        if self._overrides(Blur):
            return super().convolution_kernel(shape)
        return self.psf.reshape(-1, *self.psf.shape[-self.image_ndim :])

    def _convolves(self) -> bool | None:
        return None if self._overrides(Blur) else True

    def gram_is_diagonal(self) -> bool:
        if self._overrides(Blur):
            return False
        psf = readable(self.psf)
        return self.periodic or psf is None or is_mirror_symmetric(psf, self.image_ndim, 1e-6)


# Heuristics that only decide on warnings: how far off centre a peak, and off 1 a sum, may be.
_FAR_SHARE, _FAR_PIXELS, _SUM_TOLERANCE = 1 / 8, 1.5, 0.02


def gaussian_psf(
    size: int | Sequence[int],
    sigma: float | Sequence[float] | Tensor,
    *,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """exp(−r² / 2σ²), scaled to sum to 1 and centred on index `size // 2` of each axis.

    Args:
        size: The side in pixels: one value, or one per axis.
        sigma: σ in pixels: one value, or one per axis. Gradients reach a tensor.
        dtype: None means that of a tensor `sigma`, or else PyTorch's default.

    >>> gaussian_psf(5, 1.0).shape, gaussian_psf((3, 5, 5), (2.0, 1.0, 1.0)).shape
    (torch.Size([5, 5]), torch.Size([3, 5, 5]))
    """
    if dtype is None:
        floating = isinstance(sigma, Tensor) and sigma.is_floating_point()
        dtype = sigma.dtype if floating else torch.get_default_dtype()  # type: ignore[union-attr]
    sizes = checks.check_shape(size, "size")
    sigmas = checks.as_float(sigma, "sigma").reshape(-1)
    checks.check_values(sigmas, "sigma", sign="positive")
    ndim = max(len(sizes), len(sigmas), 2)
    if not {len(sizes), len(sigmas)} <= {1, ndim}:
        raise ValueError(f"size has {len(sizes)} values, but sigma has {len(sigmas)}")
    psf = sigmas.new_ones(())
    for length, width in zip(sizes * (ndim // len(sizes)), sigmas.expand(ndim), strict=True):
        offsets = torch.arange(length, dtype=sigmas.dtype, device=sigmas.device) - length // 2
        psf = psf[..., None] * torch.exp(-0.5 * (offsets / width) ** 2)
    return (psf / psf.sum()).to(dtype)


def check_psfs(psf: Tensor, ndim: int) -> None:
    """Raise if a PSF passes no light, and warn if it is far off centre."""
    checks.check_values(psf, "the PSF")
    if (values := readable(psf)) is None or values.shape != psf.shape:  # Not under `vmap`.
        return
    psfs = values.reshape(-1, *psf.shape[-ndim:])
    for index, one in enumerate(psfs):
        name = f"the PSF of sample {index}" if len(psfs) > 1 else "the PSF"
        if not one.sum() > 0:
            fault = "has no positive sum" if one.any() else "is all zero"
            raise ValueError(f"{name} {fault}, so no light would reach the detector")
        if shift := _large_shift(one):
            warn(
                f"{name}'s peak is {shift} pixels off its centre, index size // 2, so the image "
                "will shift by as much; centre the PSF, for example with fftshift",
                stacklevel=3,
            )


def goes_negative(psf: Tensor) -> bool:
    """Return whether the PSF is negative by more than a finite difference would make it."""
    values = readable(psf)
    return values is not None and bool(values.min() < -1e-3 * values.max())


def planes_sum_to_one(psf: Tensor) -> bool:
    """Whether each plane sums to 1, as in a stack of 2-D PSFs."""
    values = readable(psf)
    return values is not None and bool(((values.sum((-2, -1)) - 1).abs() < _SUM_TOLERANCE).all())


def _large_shift(psf: Tensor) -> tuple[int, ...] | None:
    """Return the peak's offset if the PSF's bright part lies far off centre, or else None.

    A ring or a streak may straddle the centre, and is then not shifted.
    """
    bright = torch.nonzero(psf >= 0.5 * psf.max()).cpu().double()
    sizes = torch.tensor(psf.shape, device="cpu")
    offsets, far = bright - sizes // 2, (_FAR_SHARE * sizes).clamp_min(_FAR_PIXELS)
    at_a_corner = (offsets.abs() >= sizes // 2 - 1).all(1).any()
    in_corners = at_a_corner and offsets.norm(dim=1).min() > 2 * far.max()
    if in_corners or (offsets.mean(0).abs() > far).any():
        peak = torch.unravel_index(psf.argmax(), psf.shape)
        return tuple(int(index) - size // 2 for index, size in zip(peak, psf.shape, strict=True))
    return None


def smoothed(x: Tensor, sigma: float, periodic: bool = False) -> Tensor:
    """Filter a flat batch by a Gaussian of `sigma` pixels, which is cut to fit the images."""
    shape = tuple(x.shape[1:])
    return convolution(_bell(shape, sigma, x.dtype, x.device), shape, periodic).forward(x)


@cached_constants(64)
def _bell(shape: tuple[int, ...], sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the Gaussian PSF of `smoothed`."""
    sizes = [2 * min(math.ceil(3 * sigma), (size - 1) // 2) + 1 for size in shape]
    width = torch.tensor(sigma, dtype=torch.float64, device="cpu")
    return gaussian_psf((1, *sizes), width, dtype=dtype).to(device)
