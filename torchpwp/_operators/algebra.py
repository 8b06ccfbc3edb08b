"""Products, sums and multiples of operators."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.constants import describe, register
from torchpwp._operators.base import LinearOperator
from torchpwp._operators.basis import Basis
from torchpwp._operators.maps import LinearMap


def _joint_key(kind: str, *parts: LinearOperator) -> Hashable | None:
    keys = [part.matrix_key() for part in parts]
    return None if None in keys else (kind, *keys)


class Product(LinearOperator):
    """`outer @ inner`."""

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


class Sum(LinearOperator):
    """`first + second`."""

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


def _same_shape(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    if first != second:
        raise ValueError(f"the operators of a sum give the different shapes {first} and {second}")
    return first


def _added(first: Tensor, second: Tensor, ndim: int) -> Tensor:
    _same_shape(tuple(first.shape[-ndim:]), tuple(second.shape[-ndim:]))
    return first + second


class Scaled(LinearOperator):
    """`factor * operator`."""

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


def _times(factor: Tensor, values: Tensor) -> Tensor:
    return factor.reshape(()).to(values) * values


@dataclass(frozen=True)
class _Chained:
    outer: LinearMap
    inner: LinearMap

    def forward(self, x: Tensor) -> Tensor:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))


@dataclass(frozen=True)
class _Added:
    first: LinearMap
    second: LinearMap

    def forward(self, x: Tensor) -> Tensor:
        return self.first.forward(x) + self.second.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)


@dataclass(frozen=True)
class _Multiplied:
    operator: LinearMap
    factor: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return _times(self.factor, self.operator.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _times(self.factor, self.operator.adjoint(y))
