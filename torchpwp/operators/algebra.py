"""Products, sums, multiples and stacks of operators."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.constants import describe, register
from torchpwp._backend.linear import TensorMap
from torchpwp._backend.modes import readable
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.operators.tomography.geometry import Geometry


def _joint_key(kind: str, *parts: LinearOperator) -> Hashable | None:
    """Return a `matrix_key` for these parts together, or None if one of them has none."""
    keys = [part.matrix_key() for part in parts]
    return None if None in keys else (kind, *keys)


def _all_convolve(*parts: LinearOperator) -> bool | None:
    """Whether all the parts state that they are convolutions. None means unknown."""
    stated = [part._convolves() for part in parts]
    return False if False in stated else all(stated) or None


class Product(LinearOperator):
    """The operator `outer @ inner`, which applies `inner` first."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        if inner.data_ndim != outer.image_ndim:
            raise ValueError(
                f"cannot compose: {type(inner).__name__} gives {inner.data_ndim}-D data, but "
                f"{type(outer).__name__} takes {outer.image_ndim}-D images"
            )
        self.outer, self.inner = outer, inner
        self.image_ndim, self.data_ndim = inner.image_ndim, outer.data_ndim
        self.periodic = inner.periodic

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def check_data_shape(self, data: Tensor) -> None:
        self.outer.check_data_shape(data)

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        between = (*data.shape[: -self.data_ndim], *self.outer.image_shape_for(data))
        blank = data.new_zeros(between)
        self.inner.check_data_shape(blank)
        return self.inner.image_shape_for(blank)

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        inner = self.inner.as_linear_map(shape, like, leading)
        between = tuple(inner.forward(like.new_zeros(1, *shape)).shape[1:])
        return _Chained(self.outer.as_linear_map(between, like, leading), inner)

    def matrix_key(self) -> Hashable | None:
        return _joint_key("product", self.outer, self.inner)

    def _convolves(self) -> bool | None:
        return _all_convolve(self.outer, self.inner)


class Sum(LinearOperator):
    """The operator `first + second`."""

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        ndims = [(part.image_ndim, part.data_ndim) for part in (first, second)]
        if ndims[0] != ndims[1]:
            raise ValueError(
                f"cannot add operators whose (image_ndim, data_ndim) are {ndims[0]} and {ndims[1]}"
            )
        self.first, self.second = first, second
        self.image_ndim, self.data_ndim = ndims[0]
        # The identity wraps round as much as it reflects.
        self.periodic = first.periodic or second.periodic

    def forward(self, x: Tensor) -> Tensor:
        return _added(self.first(x), self.second(x), self.data_ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return _added(self.first.adjoint(y), self.second.adjoint(y), self.image_ndim)

    def check_data_shape(self, data: Tensor) -> None:
        self.first.check_data_shape(data)
        self.second.check_data_shape(data)

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        return _same_shape(self.first.image_shape_for(data), self.second.image_shape_for(data))

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        return _Added(*(p.as_linear_map(shape, like, leading) for p in (self.first, self.second)))

    def matrix_key(self) -> Hashable | None:
        return _joint_key("sum", self.first, self.second)

    def _convolves(self) -> bool | None:
        return _all_convolve(self.first, self.second)


def _same_shape(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape that both terms of a sum give, or raise if they differ."""
    if first != second:
        raise ValueError(f"the operators of a sum give the different shapes {first} and {second}")
    return first


def _added(first: Tensor, second: Tensor, ndim: int) -> Tensor:
    """Add two results, after checking that their last `ndim` dimensions agree."""
    _same_shape(tuple(first.shape[-ndim:]), tuple(second.shape[-ndim:]))
    return first + second


class Scaled(LinearOperator):
    """The operator `factor * operator`, whose factor may train."""

    factor: Tensor

    def __init__(self, operator: LinearOperator, factor: Any) -> None:
        super().__init__()
        self.operator = operator
        if register(self, "factor", factor).numel() != 1:
            raise ValueError(
                f"an operator's factor must be a single number, not of shape "
                f"{tuple(self.factor.shape)}; for a map, use the model's exposure"
            )
        checks.check_values(self.factor, "an operator's factor")
        self.image_ndim, self.data_ndim = operator.image_ndim, operator.data_ndim
        self.periodic = operator.periodic

    def forward(self, x: Tensor) -> Tensor:
        return _times(self.factor, self.operator(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _times(self.factor, self.operator.adjoint(y))

    def extra_repr(self) -> str:
        return f"factor={describe(self.factor)}"

    def check_data_shape(self, data: Tensor) -> None:
        self.operator.check_data_shape(data)

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        return self.operator.image_shape_for(data)

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        return _Multiplied(
            self.operator.as_linear_map(shape, like, leading), self.factor.reshape(1)
        )

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        square = self.factor.to(like) ** 2
        checks.check_values(square, "the square of the operator's factor", sign="positive")
        return _times(square, self.operator.gram_bound(basis, like, leading))

    def gram_is_diagonal(self) -> bool:
        return self.operator.gram_is_diagonal()

    def quick_inverse(self) -> TensorMap | None:
        return self.operator.quick_inverse()

    def scan_geometry(self) -> Geometry | None:
        return self.operator.scan_geometry()

    def folds(self) -> np.ndarray | None:
        return self.operator.folds()

    def convolution_kernel(self, shape: tuple[int, ...]) -> Tensor | None:
        kernel = self.operator.convolution_kernel(shape)
        return None if kernel is None else _times(self.factor, kernel)

    def is_identity(self) -> bool:
        factor = None if self.factor.requires_grad else readable(self.factor)
        return self.operator.is_identity() and factor is not None and bool((factor == 1).all())

    def _convolves(self) -> bool | None:
        return self.operator._convolves()


class Windowed(LinearOperator):
    """An operator on a window of its image, which is continued outwards by its edge pixels."""

    def __init__(
        self, operator: LinearOperator, shape: tuple[int, ...], window: tuple[slice, ...]
    ) -> None:
        super().__init__()
        self.operator, self.shape = operator, shape
        self.image_ndim = self.data_ndim = len(shape)
        self.spans = [range(size)[part] for size, part in zip(shape, window, strict=True)]

    def forward(self, x: Tensor) -> Tensor:
        for dim in range(-self.image_ndim, 0):
            x = x.index_select(dim, self._nearest(dim, x))
        return self.operator(x)[(..., *(slice(span.start, span.stop) for span in self.spans))]

    def adjoint(self, y: Tensor) -> Tensor:
        margins = [(s.start, size - s.stop) for s, size in zip(self.spans, self.shape, strict=True)]
        x = self.operator.adjoint(nn.functional.pad(y, sum(reversed(margins), ())))
        for dim in range(-self.image_ndim, 0):
            blank = torch.zeros_like(x.narrow(dim, 0, len(self.spans[dim])))
            x = blank.index_add(dim, self._nearest(dim, x), x)
        return x

    def _nearest(self, dim: int, like: Tensor) -> Tensor:
        """Return the window's nearest place to each place along one axis of the image."""
        places = torch.arange(self.shape[dim], device=like.device) - self.spans[dim].start
        return places.clamp(0, len(self.spans[dim]) - 1)


def _times(factor: Tensor, values: Tensor) -> Tensor:
    """Multiply by a single number, in the precision and on the device of `values`."""
    return factor.reshape(()).to(values) * values


@dataclass(frozen=True)
class _Chained:
    """The linear map of a `Product`."""

    outer: LinearMap
    inner: LinearMap

    def forward(self, x: Tensor) -> Tensor:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))


@dataclass(frozen=True)
class _Added:
    """The linear map of a `Sum`."""

    first: LinearMap
    second: LinearMap

    def forward(self, x: Tensor) -> Tensor:
        return self.first.forward(x) + self.second.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)


@dataclass(frozen=True)
class _Multiplied:
    """The linear map of a `Scaled`."""

    operator: LinearMap
    factor: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return _times(self.factor, self.operator.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _times(self.factor, self.operator.adjoint(y))


class Stack(LinearOperator):
    """Hx = [H₁x, H₂x, …], along a new dimension before those of one measurement.

    So 2-D views give counts (..., views, H, W), and an exposure for each view is (views, 1, 1).

    Args:
        operators: The views. They take the same images, and give data of one shape.

    >>> Stack([Identity(), 2 * Identity()])(torch.ones(1, 2))
    tensor([[[1., 1.]],
    <BLANKLINE>
            [[2., 2.]]])
    """

    def __init__(self, operators: Iterable[LinearOperator]) -> None:
        super().__init__()
        views = list(operators)
        if not views or not all(isinstance(view, LinearOperator) for view in views):
            raise TypeError("operators must be a list of one LinearOperator or more")
        if len(ndims := {(view.image_ndim, view.data_ndim) for view in views}) > 1:
            raise ValueError(f"cannot stack operators whose (image_ndim, data_ndim) are {ndims}")
        self.operators = nn.ModuleList(views)
        self.image_ndim, self.data_ndim = views[0].image_ndim, views[0].data_ndim + 1
        self.periodic = any(view.periodic for view in views)

    @property
    def _views(self) -> list[LinearOperator]:
        return list(self.operators)  # type: ignore[arg-type]

    def forward(self, x: Tensor) -> Tensor:
        return _stacked([view(x) for view in self._views], self.data_ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        images = [view.adjoint(part) for view, part in self._pairs(checks.as_float(y, "data"))]
        return _stacked(images, self.image_ndim + 1).sum(-self.image_ndim - 1)

    def check_data_shape(self, data: Tensor) -> None:
        for view, part in self._pairs(data):
            view.check_data_shape(part)

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        if len(shapes := {view.image_shape_for(part) for view, part in self._pairs(data)}) > 1:
            raise ValueError(f"the stacked operators take images of the different shapes {shapes}")
        return shapes.pop()

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        first, *others = (view.as_linear_map(shape, like, leading) for view in self._views)
        joined = _Joined(first, None)
        for other in others:
            joined = _Joined(other, joined)
        return joined

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        if any(view.periodic != basis.periodic for view in self._views):
            return super().gram_bound(basis, like, leading)
        first, *others = (view.gram_bound(basis, like, leading) for view in self._views)
        return sum(others, first)

    def matrix_key(self) -> Hashable | None:
        return _joint_key("stack", *self._views)

    def _pairs(self, data: Tensor) -> list[tuple[LinearOperator, Tensor]]:
        """Return each view with its part of the data."""
        if data.ndim < self.data_ndim or data.shape[-self.data_ndim] != len(self.operators):
            raise ValueError(
                f"the data have shape {tuple(data.shape)}, but a Stack of {len(self.operators)} "
                f"needs that many along dimension {-self.data_ndim}"
            )
        return list(zip(self._views, data.unbind(-self.data_ndim), strict=True))


def _stacked(parts: Sequence[Tensor], ndim: int) -> Tensor:
    """Stack the views' results along dimension `-ndim`, and raise if their shapes differ."""
    if len(shapes := {tuple(part.shape[1 - ndim :]) for part in parts}) > 1:
        raise ValueError(f"the stacked operators give the different shapes {shapes}")
    return torch.stack(torch.broadcast_tensors(*parts), -ndim)


@dataclass(frozen=True)
class _Joined:
    """The linear map of a `Stack`. It is a chain, so that `take` reaches every view's tensors."""

    last: LinearMap
    before: _Joined | None

    def _maps(self) -> list[LinearMap]:
        return [*(self.before._maps() if self.before else []), self.last]

    def forward(self, x: Tensor) -> Tensor:
        parts = [view.forward(x) for view in self._maps()]
        return _stacked(parts, parts[0].ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        first, *others = (
            m.adjoint(part) for m, part in zip(self._maps(), y.unbind(1), strict=True)
        )
        return sum(others, first)
