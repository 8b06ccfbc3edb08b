"""The base class of linear operators, and the identity."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor, nn

from torchpwp._core.checks import as_float, check_integer, check_ndim
from torchpwp._core.constants import as_it_is_now
from torchpwp._core.linear import TensorMap
from torchpwp._operators.basis import Basis
from torchpwp._operators.majorant import measured_majorant


class LinearMap(NamedTuple):
    """An operator made ready for one shape, dtype and device, with no checks left to run."""

    forward: TensorMap
    adjoint: TensorMap


class LinearOperator(nn.Module):
    """A linear map H from images to data. Subclass it and write `forward` and `adjoint`.

    Both must accept any leading dimensions and treat each index as its own sample. Set the
    attributes below where the defaults do not fit.

    Attributes:
        image_ndim: How many trailing dimensions make one image.
        data_ndim: How many trailing dimensions make one measurement.
        periodic: Whether the image wraps round its edges, and TV with it.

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

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    # The rest is for the solver. `OperatorProtocol` describes it.

    def check_data_shape(self, data: Tensor) -> None:
        pass

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        sample = data.detach().reshape(-1, *data.shape[-self.data_ndim :])[:1]
        return tuple(self.adjoint(sample).shape[-self.image_ndim :])

    def as_linear_map(self, shape: tuple[int, ...], like: Tensor) -> LinearMap:
        operator = as_it_is_now(self)
        return LinearMap(operator, operator.adjoint)

    def gram_bound(self, basis: Basis, like: Tensor) -> Tensor:
        return measured_majorant(self, self, self.adjoint, basis, like, self.matrix_key())

    def matrix_key(self) -> Hashable | None:
        """A value that fixes this operator's matrix, if there is one."""
        return None

    def gram_is_diagonal(self) -> bool:
        return False

    def _overrides(self, parent: type[LinearOperator]) -> bool:
        """A subclass that changes `forward` must not inherit its parent's shortcuts."""
        return type(self).forward is not parent.forward


class Identity(LinearOperator):
    """H = I, for denoising. `ndim=3` makes each sample a volume."""

    def __init__(self, *, ndim: int = 2) -> None:
        super().__init__()
        self.image_ndim = self.data_ndim = check_integer(ndim, "ndim")

    def forward(self, x: Tensor) -> Tensor:
        x = as_float(x, "image")
        check_ndim(x, self.image_ndim, "image")
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return Identity.forward(self, y)

    def gram_bound(self, basis: Basis, like: Tensor) -> Tensor:
        if self._overrides(Identity):
            return super().gram_bound(basis, like)
        return like.new_ones((1,) * self.image_ndim)

    def gram_is_diagonal(self) -> bool:
        return not self._overrides(Identity)
