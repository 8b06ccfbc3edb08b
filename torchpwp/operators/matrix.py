"""An explicit system matrix."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.constants import register
from torchpwp._backend.linear import TensorMap, paired
from torchpwp._backend.matmul import matmul
from torchpwp._backend.modes import (
    building_constants,
    call_opaque,
    edit_count,
    full_precision,
    needs_grad,
    tracing,
)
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
        return self._products(like)

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        """Apply H, or Hᵀ if `transposed`."""
        products = self._products(x)
        return (products.adjoint if transposed else products.forward)(x)

    def _products(self, like: Tensor) -> LinearMap:
        """Return H and Hᵀ in the precision and on the device of `like`."""
        constant = self.matrix.is_sparse and not needs_grad(self.matrix)
        if constant and not tracing() and not self.matrix.is_meta:
            pair = self._compressed_rows(like)
        else:
            pair = [matrix := self.matrix.to(like), matrix.t()]
        forward = _product(pair[0], self.image_ndim, self.data_shape)
        adjoint = _product(pair[1], self.data_ndim, self.image_shape)
        return Shared(*paired(forward, adjoint)) if constant else Shared(forward, adjoint)

    @building_constants()
    def _compressed_rows(self, like: Tensor) -> list[Tensor]:
        """H and Hᵀ in the layout that multiplies fastest, kept until the matrix changes."""
        matrix = self.matrix.detach()
        indices, values = matrix._indices(), matrix._values()
        key = indices.data_ptr(), edit_count(matrix), values.dtype, like.dtype, like.device
        # An edit through `.data` or NumPy is not counted, so the values are compared too.
        if (kept := _kept.get(self)) and kept.key == key and kept.values.equal(values):
            return kept.pair
        matrix = matrix.to(like.device, like.dtype, copy=True)
        # For this module alone. Undoing the filter would not be safe in threads.
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta", module=__name__)
        pair = [_narrow_indices(each.to_sparse_csr()) for each in (matrix, matrix.t())]
        _kept[self] = _Kept(key, indices, values.clone(), pair)
        return pair


class _Kept(NamedTuple):
    """A sparse matrix's cached CSR forms, with what shows whether it has changed since."""

    key: Hashable
    indices: Tensor  # Held, so that no others can take their address.
    values: Tensor
    pair: list[Tensor]


_kept = weakref.WeakKeyDictionary[Matrix, _Kept]()


def _narrow_indices(rows: Tensor) -> Tensor:
    """Return the CSR matrix with 32-bit indices, if they fit.

    With 64-bit indices, every product would convert them.
    """
    if max(rows.values().numel(), *rows.shape) >= 1 << 31:
        return rows
    parts = rows.crow_indices().int(), rows.col_indices().int(), rows.values()
    return torch.sparse_csr_tensor(*parts, rows.shape, device=rows.device, check_invariants=False)


def _product(matrix: Tensor, ndim: int, shape: tuple[int, ...]) -> TensorMap:
    """Return a function that multiplies its last `ndim` dimensions by the matrix, into `shape`."""

    def multiply(x: Tensor) -> Tensor:
        columns = x.reshape(-1, matrix.shape[1]).t()
        if matrix.layout == torch.sparse_csr:
            with full_precision(x.device):  # A vector takes a third of the time of one column.
                product = matrix @ columns.squeeze(1)
        else:
            product = matrix @ columns if matrix.is_sparse else matmul(matrix, columns)
        return product.t().reshape(*x.shape[:-ndim], *shape)

    return multiply


def _dense_or_coordinates(matrix: Any) -> Any:
    """Return the matrix as a dense tensor, or as a sparse one in the COO layout.

    Of the sparse layouts, only coordinates survive `deepcopy` and `state_dict`.
    """
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        values = checks.as_float(entries.data, "the matrix")
        matrix = torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True)
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        trainable = isinstance(matrix, torch.nn.Parameter) and matrix.is_sparse
        return matrix if trainable else matrix.to_sparse_coo().coalesce()
    return matrix
