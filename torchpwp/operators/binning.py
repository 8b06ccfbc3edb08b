"""A detector whose pixels are coarser than the image's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from torch import Tensor

from torchpwp._backend import checks
from torchpwp.operators.base import LinearOperator


class Bin(LinearOperator):
    """Sums blocks of pixels. `Bin(2) @ blur` restores on pixels of half the detector's size.

    Args:
        factor: The block's side in the image's pixels: one value for a 2-D image, or one per axis.

    >>> Bin(2)(torch.ones(2, 4))
    tensor([[4., 4.]])
    """

    def __init__(self, factor: int | Sequence[int]) -> None:
        super().__init__()
        sides = checks.check_shape(factor, "factor")
        self.factor = sides if isinstance(factor, Sequence) or len(sides) > 1 else 2 * sides
        self.image_ndim = self.data_ndim = len(self.factor)

    def forward(self, x: Tensor) -> Tensor:
        x = checks.as_float(x, "image")
        checks.check_ndim(x, self.image_ndim, "image")
        shape = tuple(x.shape[-self.image_ndim :])
        if any(size % side for size, side in zip(shape, self.factor, strict=True)):
            raise ValueError(f"an image of shape {shape} does not divide into {self.factor} bins")
        for dim, side in enumerate(self.factor, -self.image_ndim):
            x = x.unflatten(dim, (-1, side)).sum(dim)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        y = checks.as_float(y, "data")
        checks.check_ndim(y, self.data_ndim, "data")
        for dim, side in enumerate(self.factor, -self.data_ndim):
            y = y.repeat_interleave(side, dim)
        return y

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _convolves(self) -> bool | None:
        return None if self._overrides(Bin) else False

    def matrix_key(self) -> Hashable | None:
        return None if self._overrides(Bin) else ("bin", self.factor)
