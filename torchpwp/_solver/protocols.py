"""All that the solver asks of an operator, a model and a prior.

`LinearOperator`, `CountModel` and `Prior` answer these from the few methods that a user writes.
Each hands over a record of tensors for one flat batch, which `take` can cut by sample.
"""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from torchpwp._models.base import Likelihood
from torchpwp._operators.basis import Basis
from torchpwp._operators.maps import LinearMap
from torchpwp._priors.base import Regularizer, Scene


class OperatorProtocol(Protocol):
    image_ndim: int
    data_ndim: int
    periodic: bool

    def check_data_shape(self, data: Tensor) -> None:
        """Raise if the shape is wrong, before a model's arrays are blamed for it."""

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        """The shape of one image behind `data`. Raises if no image gives such data."""

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...]
    ) -> LinearMap:
        """H and Hᵀ for images of this shape, in the precision and on the device of `like`.

        `leading` are the counts' leading dimensions, which the map sees flattened.
        """

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...]) -> Tensor:
        """A diagonal in `basis` that is at least HᵀH: one row for each sample, or one for all."""

    def gram_is_diagonal(self) -> bool:
        """Whether `gram_bound` is HᵀH itself."""


class ModelProtocol(Protocol):
    @property
    def operator(self) -> OperatorProtocol: ...

    def likelihood_of(self, counts: Tensor) -> Likelihood:
        """Check the counts against the model, and flatten both into one batch."""


class PriorProtocol(Protocol):
    def regularizer_for(self, scene: Scene) -> Regularizer:
        """R for the images to come."""
