"""A blur whose PSF changes over the field, or with depth."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.batches import flatten_samples, per_sample, restore_leading
from torchpwp._backend.constants import KEEP_POSITIVE, describe, register, shallow_copy
from torchpwp._backend.modes import call_opaque, readable
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.blur import check_psfs, goes_negative
from torchpwp.operators.convolution import response
from torchpwp.operators.majorant import measured_majorant
from torchpwp.operators.maps import LinearMap
from torchpwp.operators.varying_convolution import varying_convolution

# These set the step sizes, and not the solution.
_LOWEST_RESPONSE = 1e-3  # Over the highest. The changing weights leak into every frequency.
_SHARPNESS = 16  # Of the power mean that stands for a maximum, and is smooth where PSFs tie.


class VaryingBlur(LinearOperator):
    """Hx = Σₖ psfₖ ∗ (wₖ · x): each source spreads by the PSF of its own place.

    The PSFs lie on an even grid whose corners are the image's corner pixels, and the weights wₖ
    interpolate linearly between them. Edges reflect, as under `Blur`. This is the efficient filter
    flow of Hirsch, Sra, Schölkopf and Harmeling, "Efficient filter flow for space-variant
    multiframe blind deconvolution".

    Args:
        psfs: `(rows, columns, h, w)` for images, or `(planes, rows, columns, d, h, w)` for volumes.
            The grid has length 1 along an axis where nothing changes. Each PSF is on the image's
            pixels, centred on index `size // 2`, and used as given. An `nn.Parameter` trains.
        ndim: How many dimensions make one PSF. Those before the grid's are samples, and go with
            the images' first dimensions. None means that `psfs` is a single grid.

    >>> sharp, soft = gaussian_psf(9, 0.5), gaussian_psf(9, 2.0)
    >>> tilted = VaryingBlur(torch.stack([sharp, soft])[:, None])  # from the top to the bottom
    >>> tilted(torch.ones(3, 32, 32)).shape
    torch.Size([3, 32, 32])
    """

    psfs: Tensor

    def __init__(self, psfs: Any, *, ndim: int | None = None) -> None:
        super().__init__()
        psfs = register(self, "psfs", psfs)
        ndim = psfs.ndim // 2 if ndim is None and psfs.ndim in (4, 6) else ndim
        if ndim not in (2, 3) or psfs.ndim < 2 * ndim or psfs.numel() == 0:
            raise ValueError(
                "the PSFs must have shape (rows, columns, h, w) or (planes, rows, columns, d, h, "
                f"w), but have {tuple(psfs.shape)}; for one grid per sample, give ndim=2 or ndim=3"
            )
        self.image_ndim = self.data_ndim = checks.check_integer(ndim, "ndim")
        self._spans = tuple((0.0, nodes - 1.0) for nodes in self._grid)
        _check_grid(psfs, ndim)
        self._began_non_negative = not goes_negative(psfs)
        if psfs.requires_grad and not self._began_non_negative:
            warnings.warn(f"the trained PSFs have negative values{KEEP_POSITIVE}", stacklevel=2)

    @property
    def per_sample_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.psfs.shape[: -2 * self.image_ndim])

    @property
    def _grid(self) -> tuple[int, ...]:
        """The number of PSFs along each axis."""
        return tuple(self.psfs.shape[-2 * self.image_ndim : -self.image_ndim])

    def forward(self, x: Tensor) -> Tensor:
        return call_opaque(self, "_blur", checks.as_float(x, "image", self.psfs.dtype), False)

    def adjoint(self, y: Tensor) -> Tensor:
        return call_opaque(self, "_blur", checks.as_float(y, "data", self.psfs.dtype), True)

    def extra_repr(self) -> str:
        ndim = f", ndim={self.image_ndim}" if self.per_sample_shape else ""
        return f"psfs={describe(self.psfs)}{ndim}"

    def _blur(self, x: Tensor, adjoint: bool) -> Tensor:
        """Apply H, or Hᵀ if `adjoint`, to images with any leading dimensions."""
        shape, leading = self._shape_of(x), tuple(x.shape[: -self.image_ndim])
        flat = x.reshape(-1, *shape)
        if len(flat) == 1 and math.prod(samples := self.per_sample_shape) > 1:
            leading = samples + leading[len(samples) :]  # One image gives a batch.
        ready = varying_convolution(self._flat_psfs(x, leading), shape, self._spans)
        return restore_leading((ready.adjoint if adjoint else ready.forward)(flat), leading)

    def _shape_of(self, image: Tensor) -> tuple[int, ...]:
        """Return the shape of one image."""
        checks.check_ndim(image, self.image_ndim, f"an image under {self.image_ndim}-D PSFs")
        return tuple(image.shape[-self.image_ndim :])

    def _flat_psfs(self, like: Tensor, leading: tuple[int, ...]) -> Tensor:
        """Return one grid for each sample of the flat batch, or one for all."""
        psfs, ndim = self.psfs, 2 * self.image_ndim
        if psfs.requires_grad and self._began_non_negative and goes_negative(psfs):
            raise ValueError(f"the PSFs have gone negative in training{KEEP_POSITIVE}")
        samples = checks.aligned(psfs.shape[:-ndim], leading, "the grid of PSFs")
        return flatten_samples(psfs.to(like).reshape(samples + psfs.shape[-ndim:]), leading, ndim)

    def psf_at(self, place: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
        if self._overrides(VaryingBlur):
            return super().psf_at(place, shape)
        ends, margins = [], list[int]()
        for at, size, taps in zip(place, shape, self.psfs.shape[-len(shape) :], strict=True):
            ends.append((max(range(size)[at] - taps, 0), min(range(size)[at] + taps, size - 1)))
            margins = [ends[-1][0], size - 1 - ends[-1][1], *margins]
        inside = tuple(at % n - end[0] for at, n, end in zip(place, shape, ends, strict=True))
        near = tuple(last - first + 1 for first, last in ends)
        light = LinearOperator.psf_at(self._between(shape, ends), inside, near)
        return torch.nn.functional.pad(light, margins)

    def cropped(
        self, shape: tuple[int, ...], window: tuple[slice, ...] | None = None
    ) -> LinearOperator | None:
        if window is None or self._overrides(VaryingBlur):
            return super().cropped(shape, window)
        pixels = [range(size)[part] for size, part in zip(shape, window, strict=True)]
        return self._between(shape, [(along[0], along[-1]) for along in pixels])

    def _between(self, shape: tuple[int, ...], ends: list[tuple[int, int]]) -> VaryingBlur:
        """The blur from each axis' first to its last pixel.

        It keeps the whole grid, so that all tiles get the same bound, which the network goes by.
        """
        part, spans = shallow_copy(self), []
        for size, (start, stop), pixels in zip(shape, self._spans, ends, strict=True):
            first, last = (start + at * (stop - start) / max(size - 1, 1) for at in pixels)
            spans.append((first, last))
        part._spans = tuple(spans)
        return part

    def _convolves(self) -> bool | None:
        if self._overrides(VaryingBlur):
            return None
        if math.prod(self._grid) == 1:
            return True
        if self.psfs.requires_grad or (values := readable(self.psfs)) is None:
            return False
        psfs = values.flatten(-2 * self.image_ndim, -self.image_ndim - 1).flatten(-self.image_ndim)
        return bool((psfs == psfs[..., :1, :]).all())

    def _shared_psfs(self, shape: tuple[int, ...]) -> Tensor | None:
        if self._overrides(VaryingBlur):
            return super()._shared_psfs(shape)
        if math.prod(self.per_sample_shape) > 1:
            return None
        return self.psfs.reshape(-1, *self.psfs.shape[-self.image_ndim :])

    def _deepened(self, shape: tuple[int, ...], planes: int) -> LinearOperator | None:
        if self._overrides(VaryingBlur):
            return None
        ends = [(-planes, shape[0] - 1 + planes), *((0, size - 1) for size in shape[1:])]
        return self._between(shape, ends)

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        if self._overrides(VaryingBlur):
            return super().image_shape_for(data)
        return self._shape_of(data)

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        if self._overrides(VaryingBlur):
            return super().as_linear_map(shape, like, leading)
        return varying_convolution(self._flat_psfs(like, leading), shape, self._spans)

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        if self._overrides(VaryingBlur):
            return super().gram_bound(basis, like, leading)
        ready = functools.partial(self.as_linear_map, basis.shape, like, leading)
        psfs = self._flat_psfs(like, leading).flatten(1, self.image_ndim)
        return measured_majorant(ready, basis, like, envelope=lambda: _envelope(psfs, basis))


def _envelope(psfs: Tensor, basis: Basis) -> Tensor:
    """The most power that any of the (samples, nodes, *PSF) passes at each frequency.

    It is smooth, so it is found at twice as many frequencies as a PSF has taps, and interpolated.
    """
    coarse = Basis(tuple(2 * size for size in psfs.shape[2:]), False)
    waves = itertools.product((np.cos, np.sin), repeat=len(basis.shape))
    terms = (response(psfs.flatten(0, 1), coarse, choice) ** 2 for choice in waves)
    powers = functools.reduce(torch.add, terms).unflatten(0, psfs.shape[:2])
    at_zero = per_sample(powers.flatten(2)[..., 0].mean(1), powers)
    logs = (powers / at_zero + _LOWEST_RESPONSE).log()
    envelope = ((_SHARPNESS * logs).logsumexp(1) / _SHARPNESS).exp()
    for known, wanted, size in zip(
        coarse.frequencies(), basis.frequencies(), coarse.shape, strict=True
    ):
        near = (1 - abs(known.reshape(-1, 1) - abs(wanted).ravel()) * size / np.pi).clip(0)
        weights = torch.as_tensor(near / near.sum(0)).to(envelope)
        envelope = torch.tensordot(envelope, weights, dims=([1], [0]))
    return envelope


def _check_grid(psfs: Tensor, ndim: int) -> None:
    """Raise if a PSF of the grid passes no light, and warn if their mean is off centre."""
    checks.check_values(psfs, "the PSFs")
    if (values := readable(psfs)) is None or values.shape != psfs.shape:  # Not under `vmap`.
        return
    if (is_dark := ~(values.flatten(-ndim).sum(-1) > 0)).any():
        raise ValueError(
            f"the PSF at index {tuple(is_dark.nonzero()[0].tolist())} has no positive sum, so no "
            "light would reach the detector from there"
        )
    check_psfs(values.reshape(-1, *values.shape[-ndim:]).mean(0), ndim)  # It warns if off centre.
