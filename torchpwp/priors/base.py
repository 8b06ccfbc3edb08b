"""The base class of priors, and what the solver asks of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample
from torchpwp._backend.constants import Movable, as_it_is_now
from torchpwp._backend.devices import without_tf32
from torchpwp._backend.numerics import BOUND_CEILING, relax
from torchpwp.operators.basis import Basis
from torchpwp.operators.majorant import measured_majorant
from torchpwp.operators.maps import Shared


@dataclass(frozen=True)
class Scene:
    """What a prior may know of the images to come. None of it depends on μ."""

    basis: Basis
    leading: tuple[int, ...]  # The user's leading dimensions, before they were flattened.
    start: Tensor  # A noisy least-squares reconstruction of each sample.
    noise: Tensor  # The noise in one pixel, in the image's units.
    pilot: Callable[[], Tensor]  # A quick TV reconstruction, made only if asked for.

    def guide(self) -> Tensor:
        """What a weight network sees: (samples, 2, *image), in units of the noise."""
        both = torch.stack([self.pilot(), self.start], 1)
        return both / per_sample(self.noise, both)


@dataclass(frozen=True)
class Regularizer:
    """A prior R(x) = f(Kx), made ready for one flat batch. K is the identity unless overridden."""

    memory_bound: ClassVar[bool] = False  # Whether `update` waits on memory, and not on arithmetic.
    takes_any_penalty: ClassVar[bool] = False  # Whether β leaves the solution as it is.

    @property
    def channels(self) -> int:
        """How many successive samples it couples. They must stay together in a batch."""
        return 1

    def transform(self, x: Tensor) -> Tensor:
        """Return Kx."""
        return x

    def adjoint(self, t: Tensor) -> Tensor:
        """Return Kᵀt."""
        return t

    def multiplier(self, t: Tensor, old: Tensor, beta: Tensor) -> Tensor:
        """β · (q − prox(q)) at q = t + old/β, where prox is that of f/β."""
        raise NotImplementedError

    def update(
        self, x: Tensor, old: Tensor, bound: Tensor, force: Tensor, beta: Tensor, bound_beta: Tensor
    ) -> tuple[Tensor, ...]:
        """Take ADMM's step for R and for x ≥ 0.

        Return the two new multipliers, and `force` with both blocks' terms added. They are one
        block so that a kernel can read x once.
        """
        kept, push = relax(old, self.multiplier(self.transform(x), old, per_sample(beta, old)))
        # Relaxing towards exactly 0 would end in denormal numbers, which are slow on CPUs.
        projected = torch.addcmul(bound, per_sample(bound_beta, x), x).clamp_max(BOUND_CEILING)
        bound, bound_push = relax(bound, projected)
        return kept, bound, force + self.adjoint(push) + bound_push

    def majorant(self, basis: Basis, like: Tensor) -> Tensor:
        """A diagonal in `basis` that is at least KᵀK."""
        return like.new_ones((1,) * len(basis.shape))

    def penalty(self, automatic: Tensor) -> Tensor:
        """Return the β to use for this block, given the solver's own choice."""
        return automatic


class Prior(Movable):
    """A regularizer R(x) = f(Kx). A subclass writes `prox`, and K if it is not the identity.

    Every method sees a flat batch: images are (samples, H, W), or (samples, D, H, W).

    >>> class Sparsity(Prior):  # R(x) = ‖x‖₁
    ...     def prox(self, t, step):
    ...         return t.sign() * (t.abs() - step).clamp_min(0)
    >>> Sparsity().prox(torch.tensor([3.0, 0.5]), torch.tensor(1.0))
    tensor([2., 0.])
    """

    def prox(self, t: Tensor, step: Tensor) -> Tensor:
        """argmin over u of f(u) + ‖u − t‖² / (2 · step).

        Args:
            t: A point with the shape and the units of Kx.
            step: One positive value per sample, which broadcasts against `t`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox(t, step)")

    def transform(self, x: Tensor) -> Tensor:
        """Kx, for images `x`. The first dimension stays the samples."""
        return x

    def adjoint(self, t: Tensor) -> Tensor:
        """Kᵀt, for `t` with the shape of Kx."""
        if type(self).transform is not Prior.transform:
            raise NotImplementedError(f"{type(self).__name__} defines transform, but not adjoint")
        return t

    def regularizer_for(self, scene: Scene) -> Regularizer:
        """Return this prior as the solver uses it, for the batch that `scene` describes."""
        return _ByProx(as_it_is_now(self))


@dataclass(frozen=True)
class _ByProx(Regularizer):
    """The regularizer of a user's `Prior`, computed from its `prox`."""

    prior: Prior

    def transform(self, x: Tensor) -> Tensor:
        with without_tf32(self.prior):
            return self.prior.transform(x)

    def adjoint(self, t: Tensor) -> Tensor:
        with without_tf32(self.prior):
            return self.prior.adjoint(t)

    def multiplier(self, t: Tensor, old: Tensor, beta: Tensor) -> Tensor:
        q = torch.addcdiv(t, old, beta)
        with without_tf32(self.prior):
            return beta * (q - self.prior.prox(q, 1 / beta))

    def majorant(self, basis: Basis, like: Tensor) -> Tensor:
        if type(self.prior).transform is Prior.transform:
            return super().majorant(basis, like)
        return measured_majorant(lambda: Shared(self.transform, self.adjoint), basis, like)[0]
