"""An explicit system matrix."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.constants import register
from torchpwp._backend.linear import TensorMap, apply_linear
from torchpwp._backend.modes import building_constants, call_opaque, needs_grad
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.maps import LinearMap, Shared


class Matrix(LinearOperator):
    """A dense or sparse matrix, from PyTorch, NumPy or SciPy, acting on row-major images.

    Args:
        matrix: H, with a row for each measurement and a column for each pixel.
        image_shape: Of one image, in pixels.
        data_shape: Of one measurement, in detector cells.

    >>> Matrix([[1.0, 1.0, 0.0, 0.0]], image_shape=(2, 2), data_shape=(1,))(torch.ones(2, 2))
    tensor([2.])
    """

    matrix: Tensor

    def __init__(self, matrix: Any, image_shape: Sequence[int], data_shape: Sequence[int]) -> None:
        super().__init__()
        self.image_shape = checks.check_shape(image_shape, "image_shape")
        self.data_shape = checks.check_shape(data_shape, "data_shape")
        self.image_ndim, self.data_ndim = len(self.image_shape), len(self.data_shape)
        matrix = register(self, "matrix", _dense_or_coordinates(matrix))
        needed = (math.prod(self.data_shape), math.prod(self.image_shape))
        if tuple(matrix.shape) != needed:
            raise ValueError(
                f"the matrix has shape {tuple(matrix.shape)}, but data_shape {self.data_shape} "
                f"and image_shape {self.image_shape} need {needed}"
            )
        checks.check_values(matrix._values() if matrix.is_sparse else matrix, "the matrix")

    def forward(self, x: Tensor) -> Tensor:
        x = checks.as_float(x, "image", self.matrix.dtype)
        checks.check_trailing(x, self.image_shape, "image")
        return call_opaque(self, "_multiply", x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        y = checks.as_float(y, "data", self.matrix.dtype)
        checks.check_trailing(y, self.data_shape, "data")
        return call_opaque(self, "_multiply", y, True)

    def extra_repr(self) -> str:
        return f"{self.image_shape} -> {self.data_shape}, sparse={self.matrix.is_sparse}"

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        if self._overrides(Matrix):
            return super().as_linear_map(shape, like, leading)
        return self._products(like, compress=True)

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        products = self._products(x, compress=False)
        return (products.adjoint if transposed else products.forward)(x)

    def _products(self, like: Tensor, *, compress: bool) -> LinearMap:
        """Compressed rows multiply faster, which repays the conversion over a whole solve."""
        opaque = self.matrix.is_sparse and not needs_grad(self.matrix)
        if opaque:
            with building_constants(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                matrix = self.matrix.to(like.device, like.dtype)
                pair = [m.to_sparse_csr() if compress else m for m in (matrix, matrix.t())]
        else:
            matrix = self.matrix.to(like)
            pair = [matrix, matrix.t()]
        forward = _product(pair[0], self.image_ndim, self.data_shape)
        adjoint = _product(pair[1], self.data_ndim, self.image_shape)
        if not opaque:
            return Shared(forward, adjoint)
        return Shared(
            lambda x: apply_linear(x, forward, adjoint), lambda y: apply_linear(y, adjoint, forward)
        )


def _product(matrix: Tensor, ndim: int, shape: tuple[int, ...]) -> TensorMap:
    def multiply(x: Tensor) -> Tensor:
        columns = x.reshape(-1, matrix.shape[1]).t()
        return (matrix @ columns).t().reshape(*x.shape[:-ndim], *shape)

    return multiply


def _dense_or_coordinates(matrix: Any) -> Any:
    """Of the sparse layouts, only coordinates survive `deepcopy` and `state_dict`."""
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        values = checks.as_float(entries.data, "the matrix")
        matrix = torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True)
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        trainable = isinstance(matrix, torch.nn.Parameter) and matrix.is_sparse
        return matrix if trainable else matrix.to_sparse_coo().coalesce()
    return matrix
