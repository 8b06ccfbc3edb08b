"""The base class of linear operators, and the identity."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import Each
from torchpwp._backend.checks import aligned, as_float, check_integer, check_ndim
from torchpwp._backend.constants import Movable, as_it_is_now, shallow_copy
from torchpwp._backend.distributed import rank_local
from torchpwp._backend.linear import TensorMap, transposed
from torchpwp.operators import probing
from torchpwp.operators.basis import Basis
from torchpwp.operators.majorant import measured_majorant
from torchpwp.operators.maps import LinearMap, Shared, WholeBatch
from torchpwp.operators.tomography.geometry import Geometry


@rank_local
class LinearOperator(Movable):
    """A linear map H from images to data. Subclass it and write `forward`.

    `adjoint` comes from autograd, unless you write a faster one, which is then checked. Both must
    accept any leading dimensions and treat each index as its own sample. Set the attributes below
    where the defaults do not fit.

    Operators compose, add and scale: `A @ B` applies B and then A, and the factor in `2 * A` may be
    a tensor that trains.

    The library never asks for an operator's class. It asks for its facts: `scan_geometry`,
    `psf_at`, `convolution_kernel`, `cropped` and `folds`. Each has a default that probes `forward`,
    and that a subclass may replace.

    Attributes:
        image_ndim: How many trailing dimensions make one image.
        data_ndim: How many trailing dimensions make one measurement.
        image_shape: The shape of one image, in pixels. Set it if the data have another shape and
            you write no `adjoint`.
        periodic: Whether the image wraps round its edges, and TV with it.
        per_sample_shape: The leading dimensions along which H differs, if it does. Both methods
            then always get the counts' own leading dimensions, and must keep them.

    >>> class Binning(LinearOperator):
    ...     def forward(self, x):
    ...         return x.unflatten(-1, (-1, 2)).sum(-1)
    ...     def adjoint(self, y):
    ...         return y.repeat_interleave(2, -1)
    >>> Binning()(torch.ones(1, 4))
    tensor([[2., 2.]])
    """

    image_ndim: int = 2
    data_ndim: int = 2
    periodic: bool = False
    per_sample_shape: tuple[int, ...] = ()
    __array_ufunc__ = None  # A NumPy number times an operator is left to `__rmul__`.

    def forward(self, x: Tensor) -> Tensor:
        """Hx, for images `x` with any leading dimensions."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Hᵀy, for data `y` with any leading dimensions."""
        y = as_float(y, "data")
        check_ndim(y, self.data_ndim, "data")
        shape = getattr(self, "image_shape", None) or y.shape[-self.data_ndim :]

        def forward(x: Tensor) -> Tensor:
            if (data := self(x)).shape != y.shape:
                raise ValueError(
                    f"{type(self).__name__} takes shape {tuple(x.shape)} to {tuple(data.shape)}, "
                    f"and not to the data's {tuple(y.shape)}; set its image_shape, or define "
                    "adjoint(y)"
                )
            return data

        return transposed(forward, (*y.shape[: -self.data_ndim], *shape), y)

    def __matmul__(self, inner: LinearOperator) -> LinearOperator:
        from torchpwp.operators.algebra import Product

        return Product(self, inner) if isinstance(inner, LinearOperator) else NotImplemented

    def __add__(self, other: LinearOperator) -> LinearOperator:
        from torchpwp.operators.algebra import Sum

        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: Any) -> LinearOperator:
        from torchpwp.operators.algebra import Scaled

        if isinstance(factor, LinearOperator):
            raise TypeError("operators compose with @, not with *")
        return Scaled(self, factor)

    __rmul__ = __mul__

    def scan_geometry(self) -> Geometry | None:
        """The scan whose sinograms this operator gives, or None if it is no scan.

        A scan is calibrated, and is cross-validated on its views. By default it is that of a
        projector among the operator's submodules, if probing shows that the data follow it.
        """
        for part in self._parts().values():
            if (geometry := part.scan_geometry()) is not None:
                return geometry if self._follows(geometry) else None
        return None

    def with_geometry(self, geometry: Geometry) -> LinearOperator | None:
        """The same physics on another scan, or None if the operator fits only its own.

        Args:
            geometry: A variant of `scan_geometry()`, with a wider image or only some of the rays.
        """
        moved = shallow_copy(self)
        for name, part in self._parts().items():
            if part.scan_geometry() is not None:
                if (other := part.with_geometry(geometry)) is None:
                    return None
                setattr(moved, name, other)
        if hasattr(self, "image_shape"):
            vars(moved)["image_shape"] = geometry.image_shape
        return moved if moved.scan_geometry() == geometry else None

    def folds(self) -> np.ndarray | None:
        """For cross-validation, a number for each index along the data's first axis, or None.

        Those that share a number are held out together, and neighbouring numbers should measure
        nearly the same. For a scan it is the rank of each view's direction. With None, photons are
        held out instead.
        """
        geometry = self.scan_geometry()
        return None if geometry is None else geometry._directions

    def psf_at(self, place: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
        """The data that one unit of light gives, as `(samples or 1, *data)`.

        Args:
            place: The index of the lit pixel.
            shape: Of the image, in pixels.
        """
        like = probing.blank_for(self)
        ready = self.as_linear_map(shape, like, self._sample_shape())
        return probing.impulse_response(ready, shape, like, place)

    def is_convolution(self, shape: tuple[int, ...], like: Tensor | None = None) -> bool:
        """Whether the PSF is the same at every place.

        Args:
            shape: Of the image, in pixels.
            like: A tensor with the precision and device to probe in. None means the operator's.
        """
        if (stated := self._convolves()) is not None:
            return stated

        def probe() -> bool:
            blank = probing.blank_for(self) if like is None else like
            ready = self.as_linear_map(shape, blank, self._sample_shape())
            return probing.convolves(ready, shape, blank)

        return probing.remembered(self, ("convolves", *shape), probe)

    def convolution_kernel(self, shape: tuple[int, ...]) -> Tensor | None:
        """The PSF of a convolution, as `(samples or 1, *PSF)`, and None for any other operator.

        Args:
            shape: Of the image, in pixels.
        """
        if not self.is_convolution(shape):
            return None
        return probing.trimmed(self.psf_at(tuple(size // 2 for size in shape), shape))

    def is_identity(self) -> bool:
        """Whether Hx = x, so that the problem is denoising."""
        return False

    def cropped(
        self, shape: tuple[int, ...], window: tuple[slice, ...] | None = None
    ) -> LinearOperator | None:
        """The operator from a window of the image to the same window of the data, or None.

        It is exact but for the light that comes in across the window's edges.

        Args:
            shape: Of the whole image, in pixels.
            window: A slice for each axis. None asks for an operator that suits a window at any
                place, which only a convolution has.
        """
        from torchpwp.operators.algebra import Windowed
        from torchpwp.operators.blur import Blur

        if self._convolves():
            return self
        if window is None:
            if (kernel := self.convolution_kernel(shape)) is None:
                return None
            psf = kernel.detach().reshape(*self._sample_shape(), *kernel.shape[1:])
            return Blur(psf, "periodic" if self.periodic else "reflect", ndim=self.image_ndim)
        if self.scan_geometry() or self.psf_at((0,) * len(shape), shape).shape[1:] != shape:
            return None
        return Windowed(self, shape, window)

    def _parts(self) -> dict[str, LinearOperator]:
        """Return the operators among its direct submodules, by name."""
        return {name: m for name, m in self.named_children() if isinstance(m, LinearOperator)}

    def _sample_shape(self) -> tuple[int, ...]:
        """The leading dimensions along which this operator, or any part of it, differs."""
        return max((getattr(part, "per_sample_shape", ()) for part in self.modules()), key=len)

    def _follows(self, geometry: Geometry) -> bool:
        """Whether probing shows that its data are sinograms of this geometry."""
        question = "scans", geometry.image_shape, geometry.sinogram_shape
        return probing.remembered(self, question, lambda: probing.scans(self, geometry))

    def _convolves(self) -> bool | None:
        """Whether it is a convolution on images of any size. None leaves that to probing."""
        return None if self.image_ndim == self.data_ndim else False

    def _shared_psfs(self, shape: tuple[int, ...]) -> Tensor | None:
        """The PSFs that a blur is made of, as (places, *PSF). None if they differ by sample."""
        kernel = self.convolution_kernel(shape)
        return None if kernel is None or len(kernel) > 1 else kernel

    def _deepened(self, shape: tuple[int, ...], planes: int) -> LinearOperator | None:
        """The same blur on a volume of this shape with more planes at both ends, or None."""
        return self if self._convolves() else None

    # The rest is for the solver. `leading` are the counts' leading dimensions.

    def check_data_shape(self, data: Tensor) -> None:
        """Raise if the shape is wrong, before a model's arrays are blamed for it."""

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        """Return the shape of one image, for `data` with any leading dimensions."""
        data = data.detach()
        if not self.per_sample_shape:
            data = data.reshape(-1, *data.shape[-self.data_ndim :])[:1]
        return tuple(self.adjoint(data).shape[-self.image_ndim :])

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        """H and Hᵀ for a flat batch of this shape, with the precision and device of `like`."""
        operator = as_it_is_now(self)
        whole = Shared(operator, operator.adjoint)
        if not self.per_sample_shape:
            return whole
        aligned(self.per_sample_shape, leading, "the operator")
        return WholeBatch(whole, leading, Each(range(math.prod(leading))))

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        """A diagonal in `basis` that is at least HᵀH: one row for each sample, or one for all."""
        ready = functools.partial(self.as_linear_map, basis.shape, like, leading)
        return measured_majorant(ready, basis, like, self.matrix_key())

    def quick_inverse(self) -> TensorMap | None:
        """A better way from data to a first image than the bound gives, up to a factor."""
        return None

    def matrix_key(self) -> Hashable | None:
        """A value that fixes this operator's matrix, if there is one."""
        return None

    def gram_is_diagonal(self) -> bool:
        """Whether `gram_bound` is HᵀH itself."""
        return False

    def _overrides(self, parent: type[LinearOperator]) -> bool:
        """A subclass that changes `forward` must not inherit its parent's shortcuts."""
        return type(self).forward is not parent.forward


class Identity(LinearOperator):
    """H = I, for denoising.

    Args:
        ndim: How many trailing dimensions make one image: 3 for volumes.

    >>> Identity()(torch.ones(1, 2))
    tensor([[1., 1.]])
    """

    def __init__(self, *, ndim: int = 2) -> None:
        super().__init__()
        self.image_ndim = self.data_ndim = check_integer(ndim, "ndim")

    def forward(self, x: Tensor) -> Tensor:
        x = as_float(x, "image")
        check_ndim(x, self.image_ndim, "image")
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return Identity.forward(self, y)

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        if self._overrides(Identity):
            return super().gram_bound(basis, like, leading)
        return like.new_ones((1,) * (1 + self.image_ndim))

    def gram_is_diagonal(self) -> bool:
        return self.is_identity()

    def is_identity(self) -> bool:
        return not self._overrides(Identity)

    def convolution_kernel(self, shape: tuple[int, ...]) -> Tensor | None:
        if self._overrides(Identity):
            return super().convolution_kernel(shape)
        return torch.ones((1,) * (1 + self.image_ndim))

    def _convolves(self) -> bool | None:
        return None if self._overrides(Identity) else True
