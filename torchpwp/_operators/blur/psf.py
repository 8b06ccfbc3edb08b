"""Make a PSF, and check one."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpwp._core import checks


def gaussian_psf(
    size: int | Sequence[int],
    sigma: float | Sequence[float] | Tensor,
    *,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """A Gaussian that sums to 1, centred on index `size // 2` of each axis.

    `size` and `sigma` are in pixels: one value, or one per axis. Gradients reach a tensor `sigma`.

    >>> gaussian_psf(5, 1.0).shape, gaussian_psf((3, 5, 5), (2.0, 1.0, 1.0)).shape
    (torch.Size([5, 5]), torch.Size([3, 5, 5]))
    """
    if dtype is None:
        own = isinstance(sigma, Tensor) and sigma.is_floating_point()
        dtype = sigma.dtype if own else torch.get_default_dtype()  # type: ignore[union-attr]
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


def large_shift(psf: Tensor) -> tuple[int, ...] | None:
    """Where the bright part lies, if far from the centre. A ring or a streak may straddle it."""
    bright = torch.nonzero(psf >= 0.5 * psf.max()).cpu().double()
    sizes = torch.tensor(psf.shape, device="cpu")
    offsets, far = bright - sizes // 2, (sizes / 8).clamp_min(1.5)
    in_corners = (offsets.abs() >= sizes // 2 - 1).all(1).any() and offsets.norm(
        dim=1
    ).min() > 2 * far.max()
    if in_corners or (offsets.mean(0).abs() > far).any():
        peak = torch.unravel_index(psf.argmax(), psf.shape)
        return tuple(int(index) - size // 2 for index, size in zip(peak, psf.shape, strict=True))
    return None
